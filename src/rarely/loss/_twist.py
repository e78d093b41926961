"""Hyytiä and Virtamo's twist of the arrival rate, and its tuning."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from rarely._checks import positive, whole
from rarely._jit import Floats
from rarely._logfloat import LogFloat, excess
from rarely._problem import Crude, Problem, wrong_scheme
from rarely._sampling import Sampler, generator
from rarely._summary import Batch
from rarely.loss._link import Link
from rarely.loss._transient import log_of

_BATCH_TICKS = 8e6  # some hundredths of a second
_TUNING_SAMPLES = 1000
_TUNING_TICKS = 2e8


@dataclass(frozen=True)
class Twist:
    """Make calls arrive `alpha` times as fast.

    A path with N arrivals in a time T has the likelihood ratio q = α^(−N) · exp((α − 1)λT).
    With `alpha` left out it is retuned after each of up to 1,000 paths, then frozen
    (Hyytiä and Virtamo, Example 5).
    """

    alpha: float | None = None

    def __post_init__(self) -> None:
        if self.alpha is not None:
            object.__setattr__(self, "alpha", positive("alpha", self.alpha))


@dataclass(frozen=True, eq=False)
class Paths:
    """What is kept of simulated paths, one entry each. `paths[:m]` are the first m.

    Attributes:
        losses: C, what the path lost.
        arrivals: N, its number of calls.
        offered: λT, the number to expect without a twist in the time T that it ran.
        alphas: The twist that it was drawn with.
        steps: Its arrivals and departures.
    """

    losses: Floats
    arrivals: Floats
    offered: Floats
    alphas: Floats
    steps: Floats

    def __getitem__(self, which: Any) -> "Paths":
        return Paths(*(column[which] for column in vars(self).values()))

    @property
    def values(self) -> Floats:
        """The samples q·C, each an unbiased estimate of the mean loss."""
        return np.exp(self._batch().log_values)

    def second_moment(self, alpha: float) -> LogFloat:
        """An estimate of E[(q·C)²] under the twist `alpha`, whatever twists drew these paths.

        It is the mean of q(α) · q(αᵢ) · C² (Hyytiä and Virtamo, Propositions 2 and 3).
        """
        terms = self._log_squares() + self._log_ratios(positive("alpha", alpha))
        return LogFloat.from_log(np.logaddexp.reduce(terms)) / len(terms)

    def best_alpha(self) -> float:
        """The twist with the least `second_moment`; NaN if no path lost anything.

        Newton's method, on the moment's logarithm against ln α, where it is convex. A step that
        leaves the bracket of the root gives way to bisection.
        """
        hits = self[self.losses > 0]
        if not len(hits.losses):
            return math.nan
        squares, own_best = hits._log_squares(), np.log(hits.arrivals / hits.offered)
        low, high = own_best.min(), own_best.max()
        theta = min(max(math.log(hits.alphas[-1]), low), high)
        for _ in range(100):
            expected = math.exp(theta) * hits.offered
            terms = squares + expected - hits.offered - theta * hits.arrivals
            shares, slopes = np.exp(terms - terms.max()), expected - hits.arrivals
            shares /= shares.sum()
            slope = shares @ slopes
            step = slope / (shares @ ((slopes - slope) ** 2 + expected))
            if abs(step) < 1e-4:  # the step squares the error
                return math.exp(theta - step)
            low, high = (low, theta) if slope > 0 else (theta, high)
            theta = theta - step if low < theta - step < high else (low + high) / 2
        return math.exp(theta)

    def _log_ratios(self, alpha: float | Floats) -> Floats:
        return (alpha - 1) * self.offered - self.arrivals * np.log(alpha)

    def _log_squares(self) -> Floats:
        return self._log_ratios(self.alphas) + 2 * log_of(self.losses)

    def _batch(self) -> Batch:
        log_losses = log_of(self.losses)
        log_values = log_losses + self._log_ratios(self.alphas)
        return Batch(log_values, int(self.steps.sum()), log_values + log_losses)


def filling_twist(link: Link, start: int, horizon: float) -> float:
    """The twist at which the mean number of calls would just exceed the servers at `horizon`."""
    gone = -math.expm1(-link.service_rate * horizon)
    room = link.servers + 1 - start * (1 - gone)
    return max(room / max(link.arrival_rate * gone / link.service_rate, 1e-300), 1.0)


class Twistable(Problem):
    """A mean loss over paths that Poisson arrivals drive."""

    _SCHEMES = "Crude() or loss.Twist(alpha)"

    @abstractmethod
    def _simulate(self, rng: np.random.Generator, alpha: float, n: int) -> Paths: ...

    @abstractmethod
    def _log_second_moment(self, alpha: float) -> float: ...

    @abstractmethod
    def _ticks(self, alpha: float) -> float:
        """About how much work a path is."""

    @abstractmethod
    def _filling_twist(self) -> float:
        """A twist under which losses are common."""

    def relative_variance(self, scheme: Any) -> float | LogFloat:
        """The true variance of one sample under `scheme`, over the squared value."""
        alpha = self._alpha(scheme)
        if alpha is None:
            raise ValueError(
                f"scheme must have its alpha, as in Twist(1.4), not be {scheme!r}: tuning is "
                "random. The tuned scheme of a run is estimate.scheme"
            )
        return excess(self._log_second_moment(alpha) - 2 * self.exact().log)

    def paths(self, scheme: Any, *, n: int, rng: Any = None) -> Paths:
        """Simulate `n` paths under `Crude()` or a `Twist`. `Twist()` retunes after each one."""
        if not isinstance(scheme, Crude | Twist):
            raise wrong_scheme(self, scheme, Twistable._SCHEMES)
        alpha, n, rng = self._alpha(scheme), whole("n", n, minimum=1), generator(rng)
        return self._adapt(rng, n) if alpha is None else self._simulate(rng, alpha, n)

    def _alpha(self, scheme: Any) -> float | None:
        if scheme is None or isinstance(scheme, Twist):
            return (scheme or Twist()).alpha
        if not isinstance(scheme, Crude):
            raise wrong_scheme(self, scheme, self._SCHEMES)
        return 1.0

    def _adapt(self, rng: np.random.Generator, n: int) -> Paths:
        columns, alpha, filling, seen = np.empty((5, n)), 1.0, self._filling_twist(), False
        for i in range(n):
            path = self._simulate(rng, alpha, 1)
            columns[:, i : i + 1] = list(vars(path).values())
            if path.losses[0]:  # a path without a loss does not move the best twist
                alpha, seen = Paths(*columns[:, : i + 1]).best_alpha(), True
            elif not seen:  # nothing to learn from yet: press harder
                alpha = min(alpha * filling**0.05, 2 * filling)
        return Paths(*columns)

    def _sampler(self, scheme: Any, rng: np.random.Generator) -> Sampler:
        alpha, samples, steps = self._alpha(scheme), 0, 0
        if alpha is None:
            affordable = _TUNING_TICKS / self._ticks(self._filling_twist())
            samples = int(min(_TUNING_SAMPLES, max(affordable, 30)))
            pilot = self._adapt(rng, samples)
            alpha = pilot.best_alpha() if pilot.losses.any() else float(pilot.alphas[-1])
            scheme, steps = Twist(alpha), int(pilot.steps.sum())
        return Sampler(
            lambda rng, n: self._simulate(rng, alpha, n)._batch(),
            scheme,
            batch=batch_size(self._ticks(alpha)),
            ceiling=math.inf,
            tuning_samples=samples,
            tuning_steps=steps,
        )


def batch_size(ticks: float) -> int:
    """How many paths of `ticks` ticks make a batch; setting one up is worth some more."""
    return max(1, int(_BATCH_TICKS / (ticks + 60)))
