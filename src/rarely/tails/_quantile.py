"""Srinivasan's inverse problem for any score: the threshold that has a given probability.

The default scheme is tuned for a floor somewhat below the quantile, which is then read from the
weighted hits above that floor.

That floor is about three times as likely to be reached. Of the ties at the quantile t, a shortfall
counts only as many as fill the tail. Where the score is flat at t, as a loss is that is nearly
always zero, a further search looks for what lies beyond.
"""

import math
import uuid
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from rarely._checks import fraction, warn
from rarely._deadline import CUT
from rarely._estimate import Estimate
from rarely._logfloat import LogFloat
from rarely._logs import log, log_sum
from rarely._options import planned, with_options
from rarely._problem import Crude, Problem, wrong_scheme
from rarely._sampling import Sampler
from rarely._summary import Summary
from rarely.tails import _exact, _run
from rarely.tails._calls import Calls
from rarely.tails._curve import MIDDLE, SURELY, Curve, ScoreEstimate
from rarely.tails._fitted._large_losses import widened
from rarely.tails._fitted._mixture import effective
from rarely.tails._fitted._search import LEAST_CALLS, USEFUL_CALLS, Search
from rarely.tails._fitted._subset import SUBSET_SHARE
from rarely.tails._fitted._tuning import NotFoundError
from rarely.tails._report import recast
from rarely.tails._tail import described, event_of, sum_terms

_MARGIN = math.log(3)  # the floor is reached about this much more often than the quantile
_MOST_MARGIN = 3.5  # beyond which too few hits reach the quantile; up to it crude sampling will do
_FLOORS = 6  # that are tried after the first, at most
_FIRST_SHARE = (
    0.7  # of tuning's calls, for the first floor: the rest is for pilots and other floors
)
_LATER_SHARE = 0.8  # of those left, for each of these
_MOST_DROP = 4  # of ln p from one floor to the next, as when a pilot has no hit
_PILOT = 1000  # samples
_MOST = 10**7  # samples by default, since their hits are kept
_FEW = 30  # effective samples
_CONFIDENCE = 0.9  # a probability from which a confidence level is more likely meant
_FLAT = (
    "The score is flat at this quantile, and too few samples lie beyond, so the value may be far "
    "off. Allow more calls, or use a score that keeps moving."
)
_HEAVY = (
    "The score's tail falls about as slowly as 1/t, or more slowly, so the shortfall may be "
    "infinite whatever the samples' mean is."
)


class Quantile(Problem):
    """The highest threshold t with P(score(X) ≥ t) ≥ `probability`.

    The other arguments are those of `Tail`. With `below` it is the lowest t with
    P(score(X) ≤ t) ≥ `probability`. Of several margins the score is the largest, or the least.

    >>> from scipy import stats
    >>> quantile = Quantile([stats.expon()] * 10, 1e-9)
    >>> f"{quantile.exact():.3f}, {quantile.estimate(rng=1):.0f}"
    '41.740, 42'
    """

    def __init__(
        self,
        inputs: Any,
        probability: float,
        score: Callable[..., Any] | None = None,
        *,
        correlation: Any = None,
        below: bool = False,
        vectorized: bool = True,
    ) -> None:
        self._event = event_of(inputs, 0, score, correlation, below, vectorized)
        if not (isinstance(probability, LogFloat) and 0 < probability < 1):
            probability = fraction("probability", probability)
        self._probability = LogFloat(probability)
        if probability >= _CONFIDENCE and not below:
            warn(
                f"probability={probability:.12g} asks for a threshold that the score nearly always "
                f"reaches. For a value at risk, pass the tail's probability, "
                f"{1 - probability:.6g}; for the low end, pass that with below=True."
            )

    @cached_property
    def _key(self) -> uuid.UUID:
        """What tells a scheme that it was tuned for this very problem."""
        return uuid.uuid4()

    def __repr__(self) -> str:
        return f"Quantile({described(self._event, f'probability={self._probability:g}')})"

    def exact(self) -> LogFloat:
        """The true value, wherever `Tail.exact` applies."""
        laws, constant = sum_terms(self._event)
        sign = self._event.sign

        def surplus(t: float) -> float:
            return max(_exact.log_tail(laws, t, sign), -1e300) - self._probability.log

        # A bracket, by steps that double from the sum of the medians.
        low = high = sign * sum(float(law.ppf(0.5)) for law in laws)
        step = sum(float(law.ppf(0.75) - law.ppf(0.25)) for law in laws) or 1.0
        while surplus(low) < 0:
            low -= step
            step *= 2
        while surplus(high) >= 0:
            high += step
            step *= 2
        if not all(law.discrete for law in laws):
            root = scipy.optimize.brentq(surplus, low, high, xtol=1e-15 * step, rtol=1e-13)
            return LogFloat(sign * root + constant)
        # Bisection to the last bit, which ends on the jump itself.
        while low < (middle := (low + high) / 2) < high and high - low > 1e-30:
            if surplus(middle) >= 0:
                low = middle
            else:
                high = middle
        return LogFloat(sign * low + constant)

    def relative_variance(self, scheme: Any) -> float:
        """Refused: a quantile is no mean of samples."""
        raise ValueError(
            "a quantile is no mean of samples, so no scheme has a relative variance for it. "
            "Ask for that of a Tail at its value."
        )

    def _sampler(self, scheme: Any, rng: np.random.Generator) -> Sampler:
        raise ValueError("a quantile is no mean of samples. Use those of a Tail at its value.")

    @with_options
    def estimate(
        self, scheme: Any = None, *, budget: int | None = None, **options: Any
    ) -> Estimate:
        """Estimate the threshold. The options are those of `Tail.estimate`.

        `scheme` is None, `Crude()` or an earlier estimate's. Sampling goes on until both the
        threshold and its probability have the relative error `rel_error`.
        """
        return _Run(self, False, budget, options).estimate(scheme)

    @with_options
    def shortfall(
        self, scheme: Any = None, *, budget: int | None = None, **options: Any
    ) -> Estimate:
        """Estimate the mean of the score over its worst `probability`: t + E[(score − t)⁺] / p."""
        return _Run(self, True, budget, options).estimate(scheme)


class _Run:
    """One estimate of a quantile, or of its `shortfall`."""

    def __init__(self, problem: Quantile, shortfall: bool, budget: Any, options: Any) -> None:
        self.problem = problem
        self.shortfall = shortfall
        self.log_p = problem._probability.log
        plan, self.rng = planned(**options)
        self.plan = replace(plan, max_n=plan.max_n or _MOST)
        self.event = replace(problem._event, threshold=-math.inf)  # whose threshold is the floor
        self.calls = Calls(self.event, self.plan, _run.checked_budget(budget, plan))
        self.cap = self.calls.cap  # of all tuning
        self.error_wanted = budget is None or options.get("rel_error")
        self.scheme: _run.Fitted = Crude()
        self.warnings: list[str] = []
        self.plateau: float | None = None  # just below the floor, and no higher than the quantile
        self.highest = False  # the quantile is on a plateau, and a search found nothing beyond
        self.next_look = 0.0  # the samples before which the error cannot be small enough
        # The rarer side of a quantile counts.
        self.odds = 1 if shortfall else max(math.exp(self.log_p) / -math.expm1(self.log_p), 1)

    def estimate(self, scheme: Any) -> Estimate:
        """Tune, sample, read the value from the hits, and say what is doubtful about it."""
        if not isinstance(scheme, Crude | None):
            self._resume(scheme)
        common = self.log_p > -_MOST_MARGIN  # which may still have rare losses beyond it
        if scheme is None and self.cap >= USEFUL_CALLS and (self.shortfall or not common):
            pilot = self._tuned(common)
            if self.shortfall:
                self.scheme = widened(self.scheme, pilot, self.calls, self.rng, self.warnings)
        if scheme is None and not isinstance(self.scheme, Crude):
            tuning = self.problem._key, self.event.threshold, self.plateau, self.highest
            vars(self.scheme).update(_tuning=tuning, _serves_shortfall=self.shortfall)
        run = _run.sampled(self.calls, self.event, self.scheme, self.rng, self._precise)
        curve = self._curve(run._record.summary)
        ends, error, tail_error = curve.solved(self.shortfall)
        tail = curve.logs[curve.scores >= curve.quantile]

        size = carried = effective(tail) / self.odds
        if self.shortfall and curve.beyond.any() and curve.quantile > -math.inf:
            excesses = curve.scores[curve.beyond] - curve.quantile
            carried = min(size, effective(curve.logs[curve.beyond] + log(excesses)))
        if self.shortfall and curve.heavy():
            self.warnings.append(_HEAVY)
        # Ties count as hits, but only so many of them would fill the tail.
        few = self.shortfall or size * math.exp(self.log_p - log_sum(tail)) * run.n < _FEW
        if few and not self.highest and curve.beyond.sum() < _FEW and curve.tied():
            self.warnings.append(_FLAT)
        at_floor = self.event.threshold > -math.inf and curve.surplus < 3 * tail_error
        at_floor &= self.plateau is None
        if scheme is not None and at_floor and curve.surplus < -_MARGIN:
            raise ValueError("scheme was tuned for a threshold beyond this quantile; leave it out")
        if carried < _FEW or at_floor:
            self.warnings.append(
                f"The samples say too little of this tail ({carried:.1f} effective ones), so the "
                "value and its interval may be far off. Draw more samples."
            )
        elif self.error_wanted and not CUT.get() and self._shortage(error, tail_error) > 1:
            self.warnings.append(
                f"Stopped after {run.n:,} samples, short of rel_error={self.plan.rel_error:g}."
            )
        if len(tail) == 1:  # the highest sample, which bounds nothing
            ends[MIDDLE + 1 :] = error = math.inf

        ends = self.event.sign * ends + 0.0
        result = recast(
            run,
            ScoreEstimate,
            value=LogFloat(ends[MIDDLE]),
            relative_error=error,
            hits=len(tail),
            gain=math.nan,
            effective_samples=size,
            warnings=tuple(dict.fromkeys(self.warnings)),
        )
        shown = np.unique(np.geomspace(1, len(curve.scores), 200).astype(int)) - 1
        result._ends = ends
        result._tail = self.event.sign * curve.scores[shown], curve.log_tails[shown]
        return self.problem._announced(result, scheme)

    def _resume(self, scheme: Any) -> None:
        """Take up an earlier run's scheme with its floor. A plateau holds only for its problem."""
        if not hasattr(scheme, "_serves_shortfall") or self.shortfall > scheme._serves_shortfall:
            options = "None or Crude(), or that of an earlier call of this method"
            raise wrong_scheme(self.problem, scheme, options)
        key, floor, *plateau = scheme._tuning
        self.scheme = scheme
        self.event = replace(self.event, threshold=floor)
        if key == self.problem._key:
            self.plateau, self.highest = plateau

    def _curve(self, total: Summary) -> Curve:
        """The tail from all samples so far, if a value can be read from it."""
        if not total.hits:
            raise ValueError(f"none of {total.n:,} samples reached the tail. Allow more calls.")
        curve = Curve(total.kept, total.n, self.log_p, self.plateau)
        if self.shortfall and curve.scores[0] == math.inf:
            raise ValueError(
                f"the score can be {self.event.sign * math.inf}, so the shortfall is infinite"
            )
        return curve

    def _shortage(self, error: float, tail_error: float) -> float:
        """The samples that `rel_error` takes, over those that gave these errors."""
        # A value near zero has no relative error to speak of.
        worst = max(tail_error * self.odds, min(error, 10 * tail_error))
        return (worst / (self.plan.rel_error or math.inf)) ** 2

    def _precise(self, total: Summary) -> bool:
        """The stopping rule. A look sorts all the hits, so it waits until it may succeed."""
        if total.n < self.next_look:
            return False
        shortage = self._shortage(*self._curve(total).solved(self.shortfall)[1:])
        self.next_look = total.n * min(shortage, 4)  # a rough error may be far too large
        return shortage <= 1

    def _tuned(self, common: bool) -> Curve:
        """Move the floor until a pilot finds it a little below the quantile, or past its plateau.

        Returns that pilot.
        """
        calls = self.calls
        if common:
            pilot = self._pilot(self.scheme, -math.inf)
        else:
            calls.cap *= _FIRST_SHARE
            search = Search(calls, math.inf, self.rng)
            subset = search.subset_simulation()
            log_level = self.log_p + _MARGIN
            subset.run(log_level, SUBSET_SHARE * search.left)
            floor = subset.level_at(log_level)
            self.scheme, self.warnings = _run.tuned(calls, floor, self.rng)
            self.event = replace(self.event, threshold=floor)
            pilot = self._pilot(self.scheme, floor)
        for _ in range(_FLOORS):
            left = calls.cap - calls.count
            plateau = pilot.quantile if pilot.tied() else None
            floor = self.event.threshold
            if plateau is not None and left >= LEAST_CALLS:
                floor = math.nextafter(plateau, math.inf)
            elif common or left < USEFUL_CALLS:
                break
            elif pilot.surplus > _MOST_MARGIN:
                floor = float(pilot.threshold(self.log_p + _MARGIN))
            elif pilot.surplus < SURELY and self.plateau is None:
                log_level += min(_MARGIN - pilot.surplus, _MOST_DROP)
                floor = subset.level_at(log_level, below=floor)
            if floor == self.event.threshold:
                break
            try:
                scheme, warnings = _run.tuned(calls, floor, self.rng)
            except NotFoundError:  # believable of a cap, but not of a score that never moved
                self.highest = np.sum(pilot.scores == plateau) < pilot.n
                break
            new = self._pilot(scheme, floor, plateau)
            if plateau is not None and not new.scores.size:
                break
            pilot = new
            self.scheme = scheme
            self.warnings = warnings
            self.event = replace(self.event, threshold=floor)
            self.plateau = plateau
        return pilot

    def _pilot(self, scheme: _run.Fitted, floor: float, plateau: float | None = None) -> Curve:
        """A first look at the tail. What it leaves of the cap is mostly for further tuning."""
        calls = self.calls
        n = int(np.clip((self.cap - calls.count) / 4, 1, _PILOT))
        frozen = _run.sampler(replace(self.event, threshold=floor), scheme, calls, keep_hits=True)
        curve = Curve(frozen.draw(self.rng, n).kept, n, self.log_p, plateau)
        calls.cap = calls.count + _LATER_SHARE * (self.cap - calls.count)
        return curve
