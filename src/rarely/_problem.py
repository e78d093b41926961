"""The questions that every problem answers."""

import math
from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass, is_dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rarely._checks import warn, whole
from rarely._deadline import limited
from rarely._diagnostics import understated
from rarely._estimate import Estimate
from rarely._jit import Floats
from rarely._logfloat import LogFloat
from rarely._options import Plan, generator, planned, with_options
from rarely._portable import Portable
from rarely._sampling import Sampler, batches, run
from rarely._summary import Batch, Summary


@dataclass(frozen=True)
class Crude:
    """Plain Monte Carlo: sample the model as it is.

    >>> from rarely import Chain, Crude, Hitting
    >>> ruin = Chain.explore(1, lambda k: {k + 1: 0.1, k - 1: 0.9} if 0 < k < 3 else {})
    >>> f"{Hitting(ruin, start=1, target=3).relative_variance(Crude()):.4g}"  # 1/p − 1
    '90'
    """


class Problem(Portable, ABC):
    """A quantity to compute or to estimate."""

    @abstractmethod
    def exact(self) -> LogFloat:
        """The true value. Raises `ValueError` where no exact method applies or fits."""

    @abstractmethod
    def relative_variance(self, scheme: Any) -> float | LogFloat:
        """The true variance of one sample under `scheme`, over the squared value.

        It is `math.inf` only if infinite; a finite one beyond a float's range is a `LogFloat`.
        """

    @abstractmethod
    def _sampler(self, scheme: Any, rng: np.random.Generator) -> Sampler:
        """Check `scheme` (None for the default), tune it with `rng` if need be, and freeze it."""

    @with_options
    def estimate(self, scheme: Any = None, **options: Any) -> Estimate:
        """Estimate the value by simulation.

        Args:
            scheme: How to bias the sampling; by default the best way that the library has.
            n: Draw exactly this many samples.
            rel_error: Or sample until the relative standard error is this; 0.01 by default.
            max_n: Give up on `rel_error`, with a warning, after this many samples. By default
                that is 10⁸ or a fixed count of steps worth some minutes, whichever is first.
            seconds: Stop after this time, tuning included and compiling aside, if `n` or
                `rel_error` is not reached sooner. It replaces the default of `max_n`. If it is too
                little to tune in, a `ValueError` says so. A seed does not make such a run repeat.
            rng: A seed, a `numpy.random.Generator` or None.
            workers: A number of threads, or an executor. The result does not depend on it.
            progress: Show a progress bar; by default only on long interactive runs.
        """
        return self._announced(self._estimate(scheme, *planned(**options)), scheme)

    def _announced(self, estimate: Estimate, scheme: Any) -> Estimate:
        """`announced`, with the remedies that this problem has for a run under the user's `scheme`.

        No warning names them itself, for only here is it known whether they apply. A scheme says
        with `_is_default` that it is of the kind which `estimate` chooses.
        """
        if estimate.warnings and estimate._record.ceiling:  # a sure zero needs no remedy
            *others, last = estimate.warnings
            if not getattr(scheme, "_is_default", scheme is None):
                last += " Use the default scheme."
            if self._known_variance(Crude()) is not None:  # which takes the exact value
                last += " Check with exact()."
            vars(estimate)["warnings"] = *others, last
        return announced(estimate)

    def _estimate(self, scheme: Any, plan: Plan, rng: np.random.Generator) -> Estimate:
        """`estimate` with its options checked, and without raising its warnings."""
        return run(self._reviewed(scheme, rng), plan, rng)

    def _variance_is_cheap(self) -> bool:
        """Whether `relative_variance` takes a second or so, and can check every named scheme.

        Only then is `exact` advised, so a problem without an exact method need say nothing.
        """
        return False

    def _reviewed(self, scheme: Any, rng: np.random.Generator) -> Sampler:
        """`_sampler`, whose error bar is held against the true one where that is cheap."""
        sampler = self._sampler(scheme, rng)
        if scheme is None or sampler.binomial or sampler.zero_variance:
            return sampler

        def review(total: Summary) -> str | None:
            own = sampler.review(total) if sampler.review else None
            return own or understated(total, self._known_variance(sampler.scheme))

        return replace(sampler, review=review)

    @cached_property
    def _variances(self) -> deque[tuple[Any, float | LogFloat | None]]:
        """The last scheme, with its `_known_variance`."""
        return deque(maxlen=2)  # runs tend to repeat a scheme, and a warning asks for Crude()

    def _known_variance(self, scheme: Any) -> float | LogFloat | None:
        """The true relative variance, or None where that is not cheap to find."""
        for last, variance in list(self._variances):
            if last is scheme or (is_dataclass(last) and last == scheme):
                return variance
        try:
            with limited(math.inf):  # a check is worth its second
                variance = self.relative_variance(scheme) if self._variance_is_cheap() else None
        except ValueError:  # no exact method applies after all
            variance = None
        self._variances.append((scheme, variance))
        return variance

    def samples(self, scheme: Any = None, *, n: int, rng: Any = None) -> Floats:
        """`n` single samples (outcome × likelihood ratio) as floats, to look at one by one."""
        n = whole("n", n, minimum=1)
        rng = generator(rng)
        values = []
        largest = -math.inf
        for batch in batches(self._sampler(scheme, rng), n, rng):
            signs = 1 if batch.negative is None else np.where(batch.negative, -1, 1)
            values.append(signs * np.exp(batch.log_values))
            largest = max(largest, batch.log_values.max())
        float(LogFloat.from_log(largest))  # warns if they underflow
        return np.concatenate(values)


def announced(estimate: Estimate) -> Estimate:
    """`estimate`, after raising its warnings as one."""
    if estimate.warnings:
        warn(" ".join(estimate.warnings))
    return estimate


def nonzero(log_value: float) -> float:
    """`log_value`, for the questions that make no sense of a value of zero."""
    if log_value == -math.inf:
        raise ValueError(
            "the value is exactly zero, as for an impossible event, so it has no relative "
            "variance or best scheme"
        )
    return log_value


def wrong_scheme(problem: object, scheme: object, options: str) -> TypeError:
    """The error for a scheme that is none of the problem's `options`."""
    return TypeError(f"scheme for {type(problem).__name__} must be {options}, not {scheme!r:.80}")


def no_variance(of: str = "the default scheme") -> ValueError:
    """The error of `relative_variance` where only samples can tell it."""
    return ValueError(
        f"no exact method applies to the variance of {of}; "
        "an estimate's n * relative_error**2 estimates it"
    )


def known(log_value: float, scheme: Any) -> Sampler:
    """The sampler of a value that is known without sampling."""
    return Sampler(lambda rng, n: Batch(np.full(n, log_value), 0), scheme, zero_variance=True)


def never(scheme: Any) -> Sampler:
    """The sampler of an event that is known to be impossible."""
    return known(-math.inf, scheme)
