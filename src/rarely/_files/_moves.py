"""What every reader fills in: the moves of a file, each with its line, and their checks."""

import re
from collections.abc import Hashable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import scipy

from rarely._checks import warn
from rarely._files._numbers import INTERVALS, SMALLEST, cell_number, number
from rarely._jit import Bools, Floats, Ints
from rarely._sparse import MAX_STATES, MAX_TRANSITIONS

BATCH = 20_000  # items of `pending`; text converts fastest in batches that fit the cache
KINDS = {"dtmc": "probabilities", "ctmc": "rates"}
ROUNDING = 0.02  # the relative gap in a row's sum that entries with two decimals may leave
_NOISE = 1e-9  # the same for entries that a program wrote in full


class Moves:
    """A chain as a file states it, before its rows are checked.

    A reader extends `pending` by the source, target, entry and line of each move, calls `flush`
    now and then, and at last `close`, which makes `sources`, `targets`, `values` and `lines`.
    """

    states: Sequence[Hashable] = ()
    declared: str | None = None  # the kind that the file states
    hint = 'If these are rates, say so with kind="ctmc" (--kind ctmc on the command line).'
    label_note = ""  # why a label may be unknown
    wants_labels = False  # from a file beside it
    is_typed = False  # by a person, who may use decimal commas and percent signs
    is_empty = True

    def __init__(self, name: str, asked: str | None = None, unit: str = "line") -> None:
        self.name = name
        self.asked = asked  # the kind that the user states
        self.unit = unit
        self.labels: dict[str, Ints] = {}
        self.pending: list[Any] = []
        self.encode: Any = partial(np.array, dtype=np.int64)  # from states' texts to numbers
        self._batches: list[Any] = []
        self._decimal_marks: set[str] = set()
        self._doubts: dict[str, ValueError] = {}  # by the mark that may separate thousands

    def at(self, line: int) -> str:
        """A place in the file, for a message; line 0 is the whole file."""
        return f"{self.name}, {self.unit} {line}" if line else self.name

    def error(self, line: int, fault: object) -> ValueError:
        """The error for a fault at a line."""
        return ValueError(f"{self.at(line)}: {fault}")

    @property
    def is_rates(self) -> bool:
        return (self.declared or self.asked) == "ctmc"

    def declare(self, line: int, kind: str) -> None:
        """Note the type of model that the file states."""
        self.declared = kind.lower()
        self.hint = "The file declares probabilities; for rates it must say rate, or CTMC, instead."
        if self.declared in ("idtmc", "imdp"):
            raise self.error(line, f"this is {INTERVALS}")
        if self.declared not in KINDS:
            what = "a decision process" if self.declared in ("mdp", "pomdp", "ma") else "a model"
            raise self.error(line, f"this is {what} of type {kind}, not a DTMC or a CTMC")

    def check_size(self, line: int, states: int, transitions: int = 0) -> None:
        """Refuse a chain beyond the limits."""
        if states > MAX_STATES:
            raise self.error(line, f"{states:,} states are more than the limit of {MAX_STATES:,}")
        if transitions > MAX_TRANSITIONS:
            raise self.error(
                line, f"{transitions:,} transitions are more than the limit of {MAX_TRANSITIONS:,}"
            )

    def flush(self) -> None:
        """Turn the pending text into numbers."""
        sources, targets, texts, lines = (self.pending[k::4] for k in range(4))
        self.pending.clear()
        try:
            ends = self.encode(sources), self.encode(targets)
        except (ValueError, OverflowError):
            for source, target, line in zip(sources, targets, lines, strict=True):
                if not re.fullmatch(r"\d{1,18} \s*\d{1,18}\s*", f"{source} {target}"):
                    raise self.error(
                        line, f"from {source} to {target:.40} is no move between states"
                    ) from None
            raise
        self.is_empty &= not texts
        self._batches.append((*ends, self.numbers(texts, lines), np.array(lines, np.int32)))

    def numbers(self, texts: list[str], lines: Any) -> Floats:
        """The entries: by `float` where that will do, and else by the full rules."""
        plain = self._as_plain(texts, lines) if self.is_typed else texts
        try:
            values = np.fromiter(map(float, plain), float, len(plain))
        except ValueError:
            values = np.zeros(len(texts))
        parse = cache(cell_number if self.is_typed else number)
        for k in np.flatnonzero(~np.isfinite(values) | (abs(values) < SMALLEST)).tolist():
            try:
                values[k] = parse(texts[k])
            except ValueError as fault:
                raise self.error(lines[k], f"{texts[k].strip()!r:.70} {fault}") from None
        return values

    def _as_plain(self, texts: list[str], lines: Any) -> list[str]:
        """Typed entries as `float` takes them. Notes which marks are decimal, or may not be."""
        joined = "\n".join(["", *texts, ""])
        for mark in filter(joined.__contains__, ".,"):
            grouped = re.findall(rf"\n *+(-?[1-9]\d?\d?[{mark}]\d\d\d) *(?=\n)", joined)
            if joined.count(mark) > len(grouped):
                self._decimal_marks.add(mark)
            if grouped and mark not in self._doubts:
                text = grouped[0]
                self._doubts[mark] = self.error(
                    next(lines[k] for k, entry in enumerate(texts) if text in entry.split()),
                    f"{text!r} may have a decimal mark or a thousands separator. "
                    f"Write {text.replace(mark, '')} or {text}0.",
                )
        if ("," in joined or "%" in joined) and joined.count("\n") == len(texts) + 1:
            return joined.replace(",", ".").replace("%\n", "e-2\n").split("\n")[1:-1]
        return texts

    def close(self) -> None:
        """Make arrays of all that was read. Refuse a 1,234 that the others leave in doubt."""
        self.flush()
        for mark, doubt in self._doubts.items():
            if (self._decimal_marks or {"."}) != {mark}:
                raise doubt
        columns = map(np.concatenate, zip(*self._batches, strict=True))
        self.sources, self.targets, self.values, self.lines = columns
        self._batches.clear()

    def describe(self, k: Any) -> str:
        """The k-th move, for a message."""
        return f"from {self.states[self.sources[k]]!r} to {self.states[self.targets[k]]!r}"

    def check(self) -> None:
        """Refuse a move to no state, or a negative one, before any are added together."""
        if not self.values.size:
            raise ValueError(f"{self.name} holds no transitions")
        size = len(self.states)
        self.check_size(self.lines[-1], size, self.values.size)
        for ends in self.sources, self.targets:
            for k in np.flatnonzero((ends < 0) | (ends >= size)):
                raise self.error(
                    self.lines[k], f"there is no state {ends[k]}; the states are 0 to {size - 1}"
                )
        for k in np.flatnonzero((self.values < 0) & (self.sources != self.targets)):
            raise self.error(
                self.lines[k], f"the entry {self.describe(k)} is negative, {self.values[k]:g}"
            )

    def check_matrix(self) -> None:
        """`check`, and tell a generator from probabilities, and either from its transpose."""
        self.check()
        by_row = self.tally(self.sources, self.values)
        by_column = self.tally(self.targets, self.values)
        transposed = "Each row must hold the moves out of one state: transpose the matrix."
        if self.values.min() < 0:
            scale = self.tally(self.sources, np.maximum(-self.values, 0)) + 1e-300  # never 0
            is_rounded = abs(by_row) <= (ROUNDING + _NOISE) * scale
            slack = _NOISE if is_rounded.all() else ROUNDING + _NOISE
            if (abs(by_row) > _NOISE * scale).any() and (abs(by_column) <= slack * scale).all():
                raise self.error(0, f"the columns sum to 0, not the rows. {transposed}")
            if is_rounded.mean() >= 0.5:
                self.declared = "ctmc"  # if some rows are off, the check of the rates will name one
        elif np.allclose(by_column, 1, atol=ROUNDING / 2):
            self.hint = f"The columns sum to 1. {transposed} {self.hint}"
        elif np.allclose(by_row[by_row > 0], 100, atol=1):
            self.hint = "Percentages need their % signs, or one % in the corner."

    def tally(self, ends: Ints, weights: Any = None) -> Any:
        """For each state, the number or the sum of the moves that have it as one of `ends`."""
        return np.bincount(ends, weights, len(self.states))

    def loops(self) -> Bools:
        """Which moves are positive entries on the diagonal."""
        return (self.sources == self.targets) & (self.values > 0)

    def warn_of_loops(self) -> None:
        """A list or a shifted block that was read as a matrix of rates shows on the diagonal."""
        for line in self.lines[self.loops()][:1]:
            warn(
                f"{self.at(line)}: a positive entry on the diagonal was ignored. Is this a matrix "
                "of rates? A list needs the header from,to,probability or from,to,rate."
            )

    def warn_of_dead_ends(self) -> None:
        """Name the states that no line leaves."""
        ends = np.flatnonzero(self.tally(self.sources) == 0)
        if ends.size:
            some = ", ".join(repr(self.states[i]) for i in ends[:5]) + ", ..." * (ends.size > 5)
            warn(
                f"{self.name} has no move out of {some}, taken as never left. If that is meant, a "
                "move from the state to itself says so; if not, a name is misspelt or the file "
                "is truncated."
            )

    def where(self, row: int) -> str:
        """A state and its first line, for a message."""
        line = next(iter(self.lines[self.sources == row]), 0)
        return f"state {self.states[row]!r} ({self.at(line)})"

    def arguments(self) -> dict[str, Any]:
        """The arguments of `Chain._build`. A state that no line leaves moves to itself."""
        if self.asked and self.declared and self.asked != self.declared:
            raise ValueError(
                f"kind is {self.asked!r}, but {self.name} holds {KINDS[self.declared]}"
            )
        ends = self.sources.astype(np.int32), self.targets.astype(np.int32)
        matrix = scipy.sparse.csr_array((self.values, ends), (len(self.states),) * 2)
        is_end = np.diff(matrix.indptr) == 0
        if is_end.any():
            matrix += scipy.sparse.diags_array(is_end, dtype=float, format="csr")
        matrix.eliminate_zeros()
        return {
            "matrix": matrix,
            "states": self.states,
            "continuous": self.is_rates,
            "labels": self.labels,
            "label_note": self.label_note,
            "where": self.where,
            "rates_hint": self.hint,
        }
