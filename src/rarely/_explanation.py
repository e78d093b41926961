"""What a value owes to each rate, and the likeliest ways in which it comes about.

A way is a path whose loops are erased (Lawler, 1980), drawn backwards from where it earns.
"""

import html
import random
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import accumulate, groupby, islice
from textwrap import shorten
from typing import Any, NamedTuple

import numpy as np

from rarely._checks import warn
from rarely._jit import Bools, Floats, Ints
from rarely._logfloat import LogFloat

_WALKS = 10_000  # so that a share is good to half a percentage point
_MOST_STEPS = 10**6  # of all walks together: a second or so
_LONGEST_LOOP = 50  # events of a detour, so that a long way takes no quadratic time
_SHOWN = 10  # rows of a table
_WIDTH = 80  # characters of a way
_NUMBER = re.compile(r"(?<!line )\b\d+|(?<=[^\W\d])\d+")  # that tells like parts apart


class Flows(NamedTuple):
    """How often the paths that earn make each move, and where they begin and earn."""

    source: Ints
    target: Ints
    counts: Floats  # by move, in any unit for each target
    events: Sequence[Any]
    hashes: Floats  # by state, linear in its variables, so that moves which undo another cancel it
    origins: Bools
    earned: Floats

    def ways(self, seed: int) -> Counter[tuple[Any, ...]]:
        """How many of some walks take each way."""
        choices = random.Random(seed).choices
        order = np.argsort(self.target)
        first = np.searchsorted(self.target[order], np.arange(len(self.hashes) + 1))

        @cache
        def entries(state: int) -> tuple[list[Any], list[float]]:
            """The moves into a state, and their cumulative counts."""
            k = order[first[state] : first[state + 1]]
            changes = self.hashes[state] - self.hashes[self.source[k]]
            moves = zip(k.tolist(), self.source[k].tolist(), changes.tolist(), strict=True)
            return list(moves), self.counts[k].cumsum().tolist()

        found: Counter[tuple[Any, ...]] = Counter()
        steps = 0
        for state in choices(range(len(self.earned)), self.earned.tolist(), k=_WALKS):
            way: list[Any] = []
            changes: list[float] = []
            while not self.origins[state]:
                if (steps := steps + 1) > _MOST_STEPS:
                    return found
                moves, counts = entries(state)
                [(k, state, change)] = choices(moves, cum_weights=counts)
                way.insert(0, self.events[k])
                changes.insert(0, change)
                if 0 in (sums := list(accumulate(changes[:_LONGEST_LOOP]))):
                    del way[: sums.index(0) + 1], changes[: sums.index(0) + 1]
                elif -change in changes[:_LONGEST_LOOP]:  # undone, with other events between
                    i = changes.index(-change)
                    del way[i], changes[i], way[0], changes[0]
            found[tuple(way)] += 1
        return found


@dataclass(repr=False)
class Explanation:
    """Why a value is what it is. `pandas.DataFrame(explanation)` has a row for each sensitivity.

    Attributes:
        value: The problem's value, a `LogFloat`.
        relative_error: Its standard error over it; 0 if it is exact.
        sensitivity: d ln(value) / d ln(rate) by event, and the same by constant; the largest first.
        errors: Their standard errors, which are 0 if they are exact.
        notes: Sentences on what is left out, and on what the numbers mean.
        warnings: Sentences that say why the result may mislead.
    """

    value: LogFloat
    relative_error: float
    sensitivity: dict[Any, float]
    errors: dict[Any, float]
    _ways: Callable[[], Counter[tuple[Any, ...]]]
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @cached_property
    def ways(self) -> list[dict[str, Any]]:
        """The likeliest ways to the target, the largest first: each has its `share` and `events`.

        Where no few ways carry half of the value, those whose events differ only by the numbers
        in their names are pooled: `events` is then the likeliest, and `alike` counts those seen.
        """
        found = self._ways()
        is_spread = 2 * sum(count for _, count in found.most_common(_SHOWN)) < found.total()
        pools = defaultdict(list)
        for way, _ in found.most_common():
            pools[_NUMBER.sub("", str(way)) if is_spread else way].append(way)
        total = found.total()
        rows: list[dict[str, Any]] = [
            {"share": sum(map(found.__getitem__, x)) / total, "events": list(x[0]), "alike": len(x)}
            for x in pools.values()
        ]
        return sorted(rows, key=lambda row: -row["share"])

    def _announced(self) -> "Explanation":
        """With the largest sensitivity first, after raising its warnings."""
        self.sensitivity = dict(sorted(self.sensitivity.items(), key=lambda row: -abs(row[1])))
        if self.warnings:
            warn(" ".join(self.warnings))
        return self

    def __gt__(self, other: Any) -> bool:
        return self.value > other

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for name, x in self.sensitivity.items():
            yield {"name": name, "sensitivity": x, "error": self.errors[name]}

    def _bars(self) -> list[tuple[str, float]]:
        """The likeliest ways as text, with their shares."""
        bars = []
        for share, events, alike in map(dict.values, self.ways[:_SHOWN]):
            runs = ((name, len(list(run))) for name, run in groupby(events))
            text = ", ".join(f"{count} × " * (count > 1) + str(name) for name, count in runs)
            bars.append(
                (shorten(text or "no event", _WIDTH) + " and the like" * (alike > 1), share)
            )
        return bars

    def __repr__(self) -> str:
        error = f"± {self.relative_error:.2%}" if self.relative_error else "(exact)"
        lines = [f"{self.value:.5g} {error}", "", f"{'sensitivity':>11} {'error':>8}  to"]
        for name, x in islice(self.sensitivity.items(), _SHOWN):
            lines.append(f"{x:+11.4g} {self.errors[name]:8.2g}  {name}")
        if (rest := len(self.sensitivity) - _SHOWN) > 0:
            lines.append(f"{'':22}and {rest:,} more")
        lines += ["", f"{'share':>11}  way", *(f"{x:11.1%}  {way}" for way, x in self._bars())]
        return "\n".join([*lines, *self.notes, *(f"Warning: {x}" for x in self.warnings)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def plot(self) -> Any:
        """Draw the largest sensitivities and the likeliest ways. Returns the matplotlib figure."""
        from rarely._plot import plot_explanation

        return plot_explanation([row.values() for row in islice(self, _SHOWN)], self._bars())


def combined(
    value: LogFloat, slopes: Callable[[Floats], Floats], parts: Sequence[Explanation], main: int = 0
) -> Explanation:
    """The chain rule, for a function of independent `parts`. The ways are the `main` part's.

    `slopes` gives its d ln(value) / d ln(part), where the parts are greater by some factors.
    """
    table = np.array([[list(x.sensitivity.values()), list(x.errors.values())] for x in parts])
    means, errors = table.swapaxes(0, 1)
    relative = np.array([part.relative_error for part in parts])
    weights = slopes(np.ones(len(parts)))
    # A part's value moves the weights too. The two errors may go together, so they are added.
    shifts = np.array([slopes(1 + row) - weights for row in np.diag(relative)]) @ means
    errors = np.linalg.norm(abs(weights[:, None] * errors) + abs(shifts), axis=0)
    names = parts[main].sensitivity
    return replace(
        parts[main],
        value=value,
        relative_error=float(np.linalg.norm(weights * relative)),
        sensitivity=by_name(names, weights @ means),
        errors=by_name(names, errors),
        warnings=tuple(dict.fromkeys(note for part in parts for note in part.warnings)),
    )


def by_name(names: Iterable[Any], numbers: Floats) -> dict[Any, float]:
    return dict(zip(names, numbers.tolist(), strict=True))


def checked_value(value: LogFloat) -> LogFloat:
    """`value`, if it has a logarithm."""
    if not 0 < abs(value) < np.inf:
        raise ValueError(f"the value comes to {value}, so it has no sensitivities or ways")
    return value
