"""Srinivasan's scaling and translation, and his recursion for their parameter.

Both are refused when the moved inputs cannot reach part of the event. For a sum that is decided
exactly, and for another score by 1,000 probes of the range left out.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from rarely._arguments import by_label
from rarely._checks import positive, real
from rarely._jit import Floats
from rarely._logs import quiet
from rarely._sampling import Sampler
from rarely._summary import Batch
from rarely.tails._event import Event
from rarely.tails._newton import PILOT, RESOLUTION, newton_step, settled, untuned

_ENOUGH_HITS = 0.1  # the share of a pilot from which the recursion can start
#: Where to look for that start, from mild to strong: ln a, or c in units of the inputs' spread.
_TRIALS = np.append(0, np.outer(np.geomspace(0.02, 1e6, 200), [1, -1]))
_SCALES = np.exp(_TRIALS[abs(_TRIALS) < 200])  # whose squares a float still holds
_WIDEST = 100  # times the inputs' own spread, up to which a gap is probed for the event


@dataclass(frozen=True)
class Scaling:
    """Sample aX in place of each input X, so that W(x) = a f(x) / f(x/a) (Srinivasan, §3.1).

    `a` is one number, or one for each input, as a list or a dict. If it is left out, one for all is
    tuned by the recursion (15).

    >>> from scipy import stats
    >>> from rarely import Tail
    >>> from rarely.tails import Scaling
    >>> f"{Tail(stats.expon(), 20).relative_variance(Scaling(20)):.4g}"
    '26.88'
    """

    a: Any = None

    def __post_init__(self) -> None:
        if self.a is not None:
            object.__setattr__(self, "a", _checked(positive, "a", self.a))


@dataclass(frozen=True)
class Translation:
    """Sample X + c in place of each input X, so that W(x) = f(x) / f(x − c) (Srinivasan, §3.2).

    `c` is one number, or one for each input, as a list or a dict. If it is left out, one for all is
    tuned by the recursion (15).

    >>> from scipy import stats
    >>> from rarely import Tail
    >>> from rarely.tails import Translation
    >>> f"{Tail(stats.norm(), 5).relative_variance(Translation(5)):.4g}"
    '5.677'
    """

    c: Any = None

    def __post_init__(self) -> None:
        if self.c is not None:
            object.__setattr__(self, "c", _checked(real, "c", self.c))


Affine: TypeAlias = Scaling | Translation


def _checked(check: Callable[[str, Any], float], name: str, value: Any) -> Any:
    """A number, or a tuple or a dict of them, each passed by `check`."""
    if (named := by_label(name, value)) is not None and not all(
        isinstance(key, int) for key in named
    ):
        return {key: _checked(check, f"{name}[{key!r}]", part) for key, part in named.items()}
    if np.ndim(value) == 1:
        return tuple(check(f"{name}[{i}]", part) for i, part in enumerate(value))
    return check(name, value)


def affine(event: Event, scheme: Affine) -> tuple[Floats, Floats]:
    """The (a, c) of x → ax + c, with a row for each input."""
    a, c = (scheme.a, 0.0) if isinstance(scheme, Scaling) else (1.0, scheme.c)
    if a is None or c is None:
        raise untuned(scheme)
    return event.inputs.spread("a", a, 1.0), event.inputs.spread("c", c, 0.0)


def sampler(event: Event, scheme: Affine, rng: np.random.Generator) -> Sampler:
    """Srinivasan's estimator (6), the mean of 1(event) W, after tuning the scheme if need be."""
    _require_densities(event, scheme)
    spent = 0
    if scheme in (Scaling(), Translation()):
        kind = type(scheme)
        start, searched = _start(event, kind, rng)
        theta, spent = settled(_iterates(event, kind, start, rng))
        spent += searched
        scheme = kind(theta)
    require_cover(event, scheme)
    d = len(event.laws)

    def draw(rng: np.random.Generator, n: int) -> Batch:
        x = _sample(event, scheme, rng, n)
        return Batch(np.where(event.hits(x), _log_weight(event, scheme, x), -math.inf), n * d)

    return Sampler(draw, scheme, event.batch, tuning_samples=spent, tuning_steps=spent * d)


def _sample(event: Event, scheme: Affine, rng: np.random.Generator, n: int) -> Floats:
    """`n` points under the scheme, as columns."""
    a, c = affine(event, scheme)
    return a * event.inputs.at(rng.standard_normal((len(event.laws), n))) + c


@quiet
def _log_weight(event: Event, scheme: Affine, x: Floats) -> Floats:
    """ln W = ln f(x) − ln f*(x), where f*(x) = f((x − c) / a) / a for each input."""
    a, c = affine(event, scheme)
    here = event.inputs.log_density(x)
    ratio = here - event.inputs.log_density((x - c) / a) + np.log(a).sum()
    return np.where(here > -math.inf, ratio, -math.inf)


def _start(event: Event, kind: type, rng: np.random.Generator) -> tuple[float, int]:
    """The mildest parameter that gives enough hits, or else the most; and the samples spent."""
    trials = _SCALES if kind is Scaling else _spread(event) * _TRIALS
    x = _sample(event, Scaling(1), rng, PILOT)
    best = 0.0
    spent = 0
    for trial in trials:
        if _missed(event, kind(trial)):
            continue
        a, c = affine(event, kind(trial))
        moved = a * x + c
        spent += PILOT
        inside = event.inputs.log_density(moved) > -math.inf
        share = (inside & event.hits(moved, excused=trial != trials[0])).mean()
        if share > best:
            best = share
            theta = trial
        if best >= _ENOUGH_HITS:
            break
    if best:
        return theta, spent
    # One input can be moved so that its range starts at the threshold.
    edge = event.threshold - event.laws[0].low - sum(event.inputs.constants.values())
    if kind is Translation and event.is_sum and len(x) == 1 and edge < math.inf:
        return edge, spent
    raise ValueError(
        f"no {kind.__name__} was found that reaches the event without missing part of it. "
        "Use the default scheme."
    )


def _iterates(event: Event, kind: type, theta: float, rng: np.random.Generator) -> Iterator[float]:
    """The recursion (15), θ ← θ − Î′/Î″, with steps cut short of missing part of the event."""

    def log_weight(x: Floats, theta: float) -> Floats:
        return _log_weight(event, kind(theta), x)

    while True:
        yield theta
        x = _sample(event, kind(theta), rng, PILOT)
        x = x[:, event.hits(x)]
        unit = theta if kind is Scaling else max(_spread(event), abs(theta))
        step = newton_step(log_weight(x, theta), partial(log_weight, x), theta, unit)
        while step and _missed(event, kind(theta + step)):
            step = step / 2 if abs(step) > RESOLUTION * unit else 0.0
        theta += step


def _spread(event: Event) -> float:
    """The least interquartile range of an input."""
    return min(law.axis.scale for law in event.laws)


def _require_densities(event: Event, scheme: Affine) -> None:
    """Refuse dependent inputs, and a scheme that moves a discrete one."""
    if not event.inputs.independent:
        raise ValueError(f"{scheme} is for independent inputs. Use the default scheme.")
    is_untuned = scheme in (Scaling(), Translation())
    for law, a, c in zip(
        event.laws, *affine(event, Scaling(2) if is_untuned else scheme), strict=True
    ):
        if law.discrete and (a != 1 or c):
            raise ValueError(
                f"{scheme} would move the discrete input {law} off its values. "
                "Use the default scheme."
            )


def require_no_tuning(event: Event, scheme: Affine) -> None:
    """For a budget: tuning these schemes, or probing what they leave out, takes untold calls."""
    _require_densities(event, scheme)
    if scheme in (Scaling(), Translation()) or (any(_gaps(event, scheme)) and not event.is_sum):
        raise ValueError(
            f"budget cannot cap the calls that {scheme} needs before it samples. Use the default "
            "scheme, or max_n."
        )


def require_cover(event: Event, scheme: Affine) -> None:
    """Refuse a scheme that would be biased, since f* is zero on part of the event."""
    _require_densities(event, scheme)
    if gap := _missed(event, scheme):
        raise ValueError(
            f"{scheme} never samples {gap}, where part of the event lies, so the estimate would "
            "be too low. Use a milder scheme or the default one."
        )


def _gaps(event: Event, scheme: Affine) -> Iterator[tuple[int, float, float]]:
    """Each (input, start, end) of values that the scheme never samples."""
    for i, (law, (a,), (c,)) in enumerate(zip(event.laws, *affine(event, scheme), strict=True)):
        below = law.low, min(a * law.low + c, law.high)
        above = max(a * law.high + c, law.low), law.high
        for start, end in below, above:
            if start < end:
                yield i, start, end


def _missed(event: Event, scheme: Affine) -> str | None:
    """A gap that the event needs: proved for a sum, else probed."""
    for i, start, end in _gaps(event, scheme):
        if event.is_sum:
            others = sum(other.high for j, other in enumerate(event.laws) if j != i)
            needed = end + others + sum(event.inputs.constants.values()) > event.threshold
        else:
            rng = np.random.default_rng(0)  # a fixed design, so that the verdict is too
            u = rng.standard_normal((len(event.laws), PILOT)) * np.geomspace(1, _WIDEST, PILOT)
            x = event.inputs.at(u)
            x[i] = rng.permutation(np.linspace(start, end, PILOT + 2)[1:-1])
            needed = any(event.hits(x, excused=True))
        if needed:
            return f"input {i} between {start:g} and {end:g}"
    return None
