"""The result of a simulation: a value with its error bar and its warnings."""

import html
import math
import operator
from collections.abc import Callable
from dataclasses import InitVar, dataclass, field, fields, replace
from functools import partialmethod
from typing import TYPE_CHECKING, Any

import scipy

from rarely._checks import fraction
from rarely._logfloat import LogFloat
from rarely._portable import Portable
from rarely._summary import Summary

_FAR = 5  # standard errors, which chance does not explain
_ROUNDING = 1e-10  # relative, of a product of many likelihood ratios


@dataclass(frozen=True)
class Record(Portable):
    """What an estimate keeps beyond its columns, for its interval and its plot."""

    summary: Summary
    trace: tuple[tuple[int, LogFloat, float], ...]  # samples, value, relative error
    scheme: Any
    ceiling: float  # the value is known not to exceed this
    binomial: bool  # every sample is 0 or 1
    unseen: float  # the relative weight of outcomes so rare that a run may hold none
    margin: float = 0.0  # relative, added to each side of the interval


@dataclass(frozen=True, repr=False)
class Estimate:
    """A simulated value. `pandas.DataFrame([a, b])` makes a table of several.

    It compares with a number, and is ordered among other estimates, by its value.

    Attributes:
        value: The sample mean, a `LogFloat`; for a probability, cut off at 1.
        relative_error: Its standard error over its value, as the sample itself reports it.
        n: The number of samples.
        hits: How many of them were not zero.
        gain: How many crude samples one of these is worth, as estimated from the sample.
        effective_samples: (Σw)² / Σw² over the weights w.
        tail_index: The Pareto index of the largest weights drawn; below 0.5 is safe.
        steps: The work, as moves simulated or random inputs drawn, tuning included.
        tuning_samples: Samples spent on choosing the scheme; they are not part of `n`.
        warnings: Sentences that say why the result may mislead. Empty if all is well.

    >>> from rarely import Blocking, Link
    >>> problem = Blocking(Link(10, 1, 16), start=5, horizon=1)
    >>> estimate = problem.estimate(n=1000, rng=1)
    >>> f"{estimate.value:.2g}", estimate.n, estimate.warnings
    ('0.013', 1000, ())
    >>> low, high = estimate.interval(0.9999)
    >>> low < problem.exact() < high
    True
    """

    value: LogFloat
    relative_error: float
    n: int
    hits: int
    gain: float | LogFloat = field(compare=False)  # may be NaN
    effective_samples: float
    tail_index: float = field(compare=False)
    steps: int
    tuning_samples: int
    warnings: tuple[str, ...]
    record: InitVar[Record]

    _ending = ""  # what follows the headline, if a time limit has ended the run

    if TYPE_CHECKING:
        _record: Record = field(init=False)

    def __post_init__(self, record: Record) -> None:
        # Not a field, so that it stays out of tables and comparisons.
        object.__setattr__(self, "_record", record)

    @property
    def scheme(self) -> Any:
        """The scheme that drew the samples, with its tuned parameters filled in."""
        return self._record.scheme

    @property
    def log10(self) -> float:
        """The value's logarithm to base 10."""
        return self.value.log10

    def interval(self, level: float = 0.95) -> tuple[LogFloat, LogFloat]:
        """A confidence interval, as (low, high).

        Crude sampling of a probability gets the exact binomial interval, which is one-sided if
        no sample or every sample hit. Otherwise it is Student's interval for ln(value). Without
        hits, a biased scheme bounds nothing, and the interval is all possible values.

        Student's degrees of freedom are the effective sample size. A weighted 95% interval is at
        least ±3/n wide, since an outcome that rare may be missing from samples that all agree, and
        so a relative error is at least 1.53/n. With k samples that miss, the width is at least ±(3
        + √k)/n. Only a scheme known to have zero variance is spared that. The interval of a
        probability stays in [0, 1].
        """
        level = fraction("level", level)
        record = self._record
        if record.binomial:
            return _clopper_pearson(self.hits, self.n, level)
        if not (self.value > 0 and math.isfinite(self.relative_error)):
            return LogFloat(0), LogFloat(record.ceiling)
        # However well the samples agree, an outcome of chance 3/n may not be among them.
        floor = -math.log1p(-level) / self.n * record.unseen
        width = LogFloat.from_log(
            max(self._student(level) * self.relative_error, floor, _ROUNDING) + record.margin
        )
        ceiling = LogFloat(record.ceiling)
        centre = min(self.value, ceiling)
        return centre / width, min(self.value * width, ceiling)

    def _student(self, level: float) -> float:
        """The standard errors on each side of an interval, by Student's t."""
        return scipy.special.stdtrit(max(self.effective_samples - 1, 1), (1 + level) / 2)

    def plot(self) -> Any:
        """Draw the running estimate with its interval, and the share of the largest weights.

        For a `FirstPassage` it also draws the levels of splitting. Returns the matplotlib figure.
        """
        from rarely._plot import plot_run

        return plot_run(self._record.trace, self._record.summary, self.scheme)

    def __float__(self) -> float:
        return float(self.value)

    def _compared(self, operation: Callable[..., Any], other: Any) -> Any:
        """A comparison by value."""
        return operation(self.value, other.value if isinstance(other, Estimate) else other)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Estimate):
            return self._compared(operator.eq, other)
        names = [column.name for column in fields(self) if column.compare]
        return all(getattr(self, name) == getattr(other, name) for name in names)

    def __hash__(self) -> int:
        return hash(self.value)

    __lt__ = partialmethod(_compared, operator.lt)
    __le__ = partialmethod(_compared, operator.le)
    __gt__ = partialmethod(_compared, operator.gt)
    __ge__ = partialmethod(_compared, operator.ge)

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else repr(self)

    def __repr__(self) -> str:
        return "\nWarning: ".join([self._headline() + self._ending, *self.warnings])

    def _repr_html_(self) -> str:
        notes = (f"<br><b>Warning:</b> {html.escape(sentence)}" for sentence in self.warnings)
        return self._headline() + self._ending + "".join(notes)

    def _headline(self) -> str:
        """The value, its error and interval, and the counts."""
        low, high = self.interval()
        error = f" ± {_percent(self.relative_error)}" if math.isfinite(self.relative_error) else ""
        tuning = f", after {self.tuning_samples:,} for tuning" if self.tuning_samples else ""
        return (
            f"{self.value:.5g}{error} (95% interval {low:.4g} to {high:.4g}; "
            f"{self.hits:,} hits in {self.n:,} samples{tuning})"
        )


def amended(estimate: Estimate, **changes: Any) -> Estimate:
    """A copy with these changes to its columns and to its `Record`."""
    hidden = {name: changes.pop(name) for name in changes.keys() & vars(estimate._record)}
    return replace(estimate, record=replace(estimate._record, **hidden), **changes)


def held_against(estimate: Estimate, exact: LogFloat, accuracy: float) -> Estimate:
    """`estimate`, with a warning if the true value, of this relative `accuracy`, is far from it."""
    error = (_FAR * estimate.relative_error + accuracy) * estimate.value
    if estimate.warnings or abs(estimate.value - exact) <= error:
        return estimate
    note = (
        f"The exact value is {exact:.4g}, far outside the error bar: paths that are long or "
        "costly are drawn too rarely under this scheme to show."
    )
    return amended(estimate, warnings=(note,))


def transformed(
    estimate: Estimate, factor: LogFloat, power: float, *, other_error: float = 0.0, **changes: Any
) -> Estimate:
    """The estimate of factor · value^power, its error carried over to first order.

    `other_error` is the factor's own relative error, independent of the estimate's.
    """

    def carry(value: LogFloat, error: float) -> tuple[LogFloat, float]:
        return factor * value**power, math.hypot(power * error, other_error)

    old = estimate._record
    value, error = carry(estimate.value, estimate.relative_error)
    return amended(
        estimate,
        value=value,
        relative_error=error,
        trace=tuple((n, *carry(value, error)) for n, value, error in old.trace if value > 0),
        binomial=False,
        unseen=abs(power) * old.unseen,
        margin=abs(power) * old.margin,
        **{"ceiling": math.inf} | changes,
    )


def _percent(error: float | LogFloat, digits: int = 2) -> str:
    """A relative error as text, with an exponent only if it is tiny or huge; rounding is 0%."""
    if error < _ROUNDING:
        return "0%"
    is_whole = 10 ** (digits - 3) <= error < 1e4
    return f"{error:,.0%}" if is_whole else f"{100 * error:.{digits}g}%"


def _clopper_pearson(hits: int, n: int, level: float) -> tuple[LogFloat, LogFloat]:
    """The exact binomial interval, by quantiles of the beta distribution."""
    outside = (1 - level) / (2 if 0 < hits < n else 1)
    low = scipy.special.betaincinv(hits, n - hits + 1, outside) if hits else 0.0
    high = scipy.special.betainccinv(hits + 1, n - hits, outside) if hits < n else 1.0
    return LogFloat(low), LogFloat(high)
