"""The event that a margin of the score reaches the threshold, and the checks on the score.

A search may try absurd inputs. The default scheme takes a NaN or an exception as a miss where one
input is 3 normal standard deviations further out than the event, or where the whole point is so far
out that a millionth of the event's probability lies beyond.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from rarely._jit import Bools, Floats
from rarely._laws._law import Law
from rarely._logs import quiet
from rarely._sampling import cached_batch
from rarely.tails._inputs import Inputs

_ONE_BY_ONE = "For a score of one sample at a time, pass vectorized=False."
AXES = (
    "Samples are rows, so a sum, mean, max, sort or cumsum needs its axis: np.sum(a, axis=1) over "
    "an array's columns, and np.max([a, b], axis=0) over several arrays."
)


@dataclass(frozen=True)
class Event:
    """Some margin of sign · score(inputs) is at least `threshold`."""

    inputs: Inputs
    threshold: float  # times `sign`, as all scores are here
    score: Callable[..., Any] | None
    sign: int = 1  # -1 for a lower tail
    vectorized: bool = True

    @property
    def laws(self) -> list[Law]:
        """The law of each random variable."""
        return self.inputs.laws

    @property
    def batch(self) -> int:
        """How many points to handle at once, so that their arrays stay in the cache."""
        return cached_batch(len(self.laws) + 3)

    @property
    def is_sum(self) -> bool:
        """Whether this is the upper tail of the inputs' sum."""
        return self.score is None and self.sign > 0

    def hits(self, x: Floats, excused: bool = False) -> Bools:
        """Which of the points `x` are in the event. A NaN is an error, or if `excused` a miss."""
        return np.fmax.reduce(self._checked(x, excused)) >= self.threshold

    def margins(self, u: Floats, far: Bools) -> Floats:
        """The margins in rows, at normal points. Where `far`, a score that fails gives NaN."""
        x = self.inputs.at(u)
        if not far.any():
            return self._checked(x)
        near = np.flatnonzero(~far)
        rows = np.flatnonzero(far)
        parts = [(near, self._checked(x[:, near]))] if len(near) else []
        for part in [rows] if self.vectorized else rows[:, None]:
            with suppress(Exception):  # whatever a solver raises on absurd inputs
                parts.append((part, self._checked(x[:, part], excused=True)))
        return gathered(parts, len(far))

    def _checked(self, x: Floats, excused: bool = False) -> Floats:
        """The margins in rows, times `sign`, at the variables `x`."""
        n = x.shape[1]
        values = np.asarray(self._called(self.inputs.table(x)))
        shaped = values.shape[:1] == (n,) and values.ndim <= 2 and values.size
        if not shaped or values.dtype.kind not in "biuf":
            raise ValueError(
                "score must map an (n, d) array to n real numbers, or to (n, m) margins, but for "
                f"shape {(n, len(self.inputs.columns))}, with first row {self.row(x, 0)}, it gave "
                f"shape {values.shape} of {values.dtype}. Take input i as x[:, i], and join "
                f"margins with np.column_stack. {AXES} {_ONE_BY_ONE}"
            )
        values = np.multiply(values.reshape(n, -1).T, self.sign, dtype=float, order="C")
        wrong = np.isnan(values).any(axis=0)
        if not excused and wrong.any():
            raise ValueError(
                f"score returned NaN for the input {self.row(x, wrong.argmax())}; it must give a "
                f"number wherever the inputs can fall ({-self.sign * math.inf} for a sure miss)"
            )
        return values

    @quiet
    def _called(self, table: Floats) -> Any:
        """What the score returns for the points that are the columns of `table`."""
        score = self.score
        if score is None:
            return table.sum(axis=0)

        def applied(table: Floats) -> Any:
            if self.inputs.named:
                return score(**{key: table[at].T for key, at in self.inputs.keywords.items()})
            return score(table.T)

        if not self.vectorized:
            return [applied(point) for point in table.T]
        try:
            return applied(table)
        except (TypeError, ValueError) as error:
            if "array" in str(error) or "unpack" in str(error):
                error.add_note(
                    f"The score was given {table.shape[1]} samples. {AXES} {_ONE_BY_ONE}"
                )
            raise

    def row(self, x: Floats, i: Any) -> str:
        """Point i as the score saw it, for a message."""
        pairs = zip(self.inputs.columns, self.inputs.table(x[:, [i]])[:, 0], strict=True)
        return f"[{', '.join(f'{name}=' * self.inputs.named + f'{v:.6g}' for name, v in pairs)}]"


def gathered(parts: list[tuple[Any, Floats]], n: int) -> Floats:
    """The margins of `n` points, from those of some sets of them; NaN for the others."""
    margins = np.full((max((len(values) for _, values in parts), default=1), n), math.nan)
    for columns, values in parts:
        margins[:, columns] = values
    return margins
