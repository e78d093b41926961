"""Whether a sample's own error bar can be believed.

The tail index is Hill's, from the largest √hits weights (at most 255). It warns from 1.5 of its
standard errors above 0.5, if fewer than about 30 weights hold the variance. It and the effective
sample size see only the weights that were drawn. A scheme's true variance has no such blind spot,
so one that the user names is held against it wherever that takes about a second or less:

- `Hitting`, `Overflow`: up to 25,000 states, unless they are densely linked or `within` is very
  long; with a deadline in continuous time, up to 100.
- `HorizonCost`, `Occupancy` at a time: steps × (moves + 1,000) below 25 million; in continuous
  time, up to 100 states.
- `Blocking`: up to 1,000 servers.
- `FalseAlarm`: up to 256 cells, where `exact()` applies.
- `Tail`: a sum of inputs of up to three laws, where `exact()` applies.
"""

import math

import numpy as np

from rarely._estimate import _percent
from rarely._logfloat import LogFloat
from rarely._summary import Summary

_FEW = 30  # effective samples, below which the normal approximation fails
_HEAVY = 0.5  # the tail index from which the variance is infinite
_SEVERAL = 3  # times the reported error, from where the true one is pointed out
_TAIL_SHARE = 5  # the tail is at most one in so many hits,
_LEAST_TAIL = 5  # and fewer weights than this tell nothing
_NOISE = 1.5  # standard errors by which Hill's estimate must pass the limit


def tail_index(summary: Summary) -> float:
    """The index k of a Pareto tail, P(weight > w) ∝ w^(−1/k), by Hill's estimator over the hits.

    NaN when there are too few hits to tell.
    """
    count = _tail_size(summary)
    if count < _LEAST_TAIL:
        return math.nan
    return float(np.mean(summary.log_largest[-count:]) - summary.log_largest[-count - 1])


def uneven_weights(summary: Summary) -> str | None:
    """A sentence if a few weights carry the estimate, of a sample with hits."""
    effect = "so the value may be far too low and its error bar far too small."
    if summary.effective_samples < _FEW:
        return (
            f"A few weights carry the estimate (effective sample size "
            f"{summary.effective_samples:.1f}, from {summary.hits:,} hits), {effect}"
        )
    index = tail_index(summary)
    beyond_noise = _HEAVY * (1 + _NOISE / math.sqrt(_tail_size(summary)))  # Hill's error is k/√size
    if index > beyond_noise and _few_carry_variance(summary):
        return (
            f"A few weights carry the estimate's variance (those drawn have a Pareto tail index "
            f"of {index:.2f}, and below {_HEAVY} is safe), {effect}"
        )
    return None


def understated(summary: Summary, relative_variance: float | LogFloat | None) -> str | None:
    """A sentence if the scheme's true variance is known, and the samples show far less of it."""
    if relative_variance is None or not summary.hits:
        return None
    true = (LogFloat(relative_variance) / summary.n) ** 0.5
    reported = summary.cautious_error
    if not true > _SEVERAL * reported:
        return None
    size = "infinite" if true == math.inf else _percent(true, digits=3)
    return (
        f"The true relative error of {summary.n:,} samples under this scheme is {size}, not the "
        f"{_percent(reported)} that they report: large weights are drawn too rarely to show, so "
        "the value may be too low."
    )


def _tail_size(summary: Summary) -> int:
    """How many of the largest weights Hill's estimator takes."""
    return min(
        summary.hits // _TAIL_SHARE, int(math.sqrt(summary.hits)), len(summary.log_largest) - 1
    )


def _few_carry_variance(summary: Summary) -> bool:
    """Bounded weights of very different sizes can look Pareto; then many share the variance."""
    squares = np.square(summary.largest - summary.mean)
    return bool(summary.squared_deviations**2 < _FEW * np.square(squares).sum())
