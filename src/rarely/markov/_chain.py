"""A finite Markov chain, and the ways of naming its states."""

import copy
import numbers
import os
from array import array
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from rarely._arguments import Vector, is_boolean, mask, names_in_order
from rarely._checks import BEYOND, choice, is_beyond, rounding_of, warn, whole
from rarely._jit import Bools, Floats, Ints
from rarely._sparse import MAX_TRANSITIONS, Sparse, row_sums
from rarely.markov import _matrix
from rarely.markov._matrix import Where

_ROUNDING = 1e-12  # of a sum of probabilities
_MOVES_A_STATE = 10  # that `explore` allows on average,
_SPARE_MOVES = 10**6  # and beyond those
_SHOWN = 20  # states that an error lists


class Chain:
    """A finite Markov chain in discrete or continuous time.

    Args:
        probabilities: A square nested list, array, sparse matrix or labelled DataFrame, whose
            rows sum to 1 up to rounding.
        states: A name for each state; by default the DataFrame's, or 0, 1, 2, ...

    Attributes:
        states: The names of the states, in the order of the rows.
        probabilities: The sparse transition matrix; in continuous time, that of the jumps.
        labels: For a chain from a file, each label with the indices of its states.

    >>> Chain([[0.7, 0.3], [0.4, 0.6]], states=["dry", "wet"])
    <Chain in discrete time: 2 states, 4 transitions>
    """

    states: Sequence[Hashable]
    probabilities: Sparse
    labels: Mapping[str, Ints]
    _exit_rates: Floats | None  # None in discrete time
    _loops: Any = 0  # by state, the rate of a move to itself, which a chain of rates drops
    _steps: Any = None  # the same chain in discrete time, if its rates could be probabilities

    def __init__(self, probabilities: Any, *, states: Iterable[Hashable] | None = None) -> None:
        matrix, names = _named("probabilities", probabilities, states)
        self._fill(matrix, names, continuous=False)

    @classmethod
    def from_rates(cls, rates: Any, *, states: Iterable[Hashable] | None = None) -> "Chain":
        """A continuous-time chain, from a generator or a matrix of the rates between states."""
        return cls._build(*_named("rates", rates, states), continuous=True)

    @classmethod
    def explore(
        cls,
        start: Hashable,
        moves: Callable[[Any], Mapping[Any, float]],
        *,
        max_states: int = 2_000_000,
        kind: str | None = None,
    ) -> "Chain":
        """The chain of all states that can be reached from `start`.

        Args:
            start: The first state.
            moves: Gives `{next_state: rate}` for a state, or `{}` if it is never left.
            max_states: Give up beyond so many.
            kind: "dtmc" if those are probabilities, "ctmc" if rates. By default time is continuous,
                but if all rows sum to 1, a move from a state to itself still counts as a step.

        >>> Chain.explore(0, lambda k: {k + 1: 1.0, 0: 2.0} if k < 3 else {})
        <Chain in continuous time: 4 states, 6 transitions>
        """
        if kind is not None:
            choice("kind", kind, ("ctmc", "dtmc"))
        max_states = whole("max_states", max_states, minimum=1)
        max_moves = min(_MOVES_A_STATE * max_states + _SPARE_MOVES, MAX_TRANSITIONS)
        states = [start]
        index = {start: 0}
        first = array("q", [0])
        columns = array("q")
        rates = array("d")
        for state in states:
            out = moves(state)
            try:
                for successor, rate in out.items():
                    if type(rate) is not float and is_beyond(rate):
                        raise ValueError(f"a rate of moves({state!r:.80}) {BEYOND}")
                    rates.append(rate)
                    # A move of rate 0 leads nowhere, so it adds no state.
                    column = index.setdefault(successor, len(states)) if rate else 0
                    columns.append(column)
                    if column == len(states):
                        states.append(successor)
            except (AttributeError, TypeError):
                message = f"moves({state!r}) must give {{next_state: rate}}, not {out!r:.80}"
                raise TypeError(message) from None
            first.append(len(columns))
            if len(states) > max_states or len(columns) > max_moves:
                raise ValueError(
                    f"explore passed its limit of {max_states:,} states or {max_moves:,} moves "
                    f"at state {state!r:.80}. Make moves() return {{}} at the target and at the "
                    "edge of the model, or raise max_states."
                )
        matrix = scipy.sparse.csr_array((rates, columns, first), shape=(len(states),) * 2)
        matrix, _ = _matrix.square("moves", matrix)
        sums = row_sums(matrix)
        steps: Any = None
        could_step = (
            kind is None
            and matrix.diagonal().any()
            and np.allclose(sums[sums != 0], 1, rounding_of(matrix.data, _ROUNDING), 0)
        )
        if kind == "dtmc" or could_step:
            staying = scipy.sparse.diags_array(1.0 * (np.diff(matrix.indptr) == 0))
            hint = 'If these are rates, leave out kind="dtmc".'
            steps, _ = _matrix.square("moves", matrix + staying)
            steps = cls._build(steps, states, continuous=False, rates_hint=hint)
        if kind == "dtmc":
            return steps
        chain = cls._build(matrix, states, continuous=True)
        chain._steps = steps
        return chain

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        *,
        kind: str | None = None,
        labels: str | os.PathLike[str] | None = None,
    ) -> "Chain":
        """Read a chain from text, a workbook, Matrix Market, or a file of PRISM or Storm.

        Args:
            path: The file.
            kind: "dtmc" if it holds probabilities, "ctmc" if rates; needed where it does not say.
            labels: The label file, if it is not the one of the same name beside `path`.

        The manual's page on files, ``docs/formats.md``, describes each format. A file that may hold
        a slip is treated as follows.

        In a list:

        - A move that is listed twice has its entries added, with a warning.
        - A state that no line leaves is never left, with a warning. A move to itself says that this
          is meant.
        - A state that no line enters, and whose name is close to another, draws a warning in chains
          of up to 2,000 states.
        - Names that differ only in letter case are one state, with a warning, in chains of up to
          100,000 states. They are two if each is both entered and left, as AA, Aa and aa may be.
        - A move that lacks a state or its number is an error, unless the row is a total or the cell
          is merged with the one above.

        In a matrix:

        - A named column without a row is a state that is never left, with a warning. It is an error
          if the column looks like a count or a misspelling.
        - A named row without a column is an error. In a pivot it is a state that is never entered,
          with a warning.
        - NA and n/a are zero, with a warning.

        In any table:

        - Notes beside the entries that give different units, such as FIT and per hour, are refused
          under any heading. Units that are less sure, such as those within a sentence, give a
          warning. So does a unit in a list that is not the heading's, or that only some entries
          have.
        - A code page that resembles Windows-1252 is read as that, with its warning.
        - XlsxWriter stores 0 for a formula that was never calculated, so in its workbooks a formula
          with the result 0 is refused: recalculate and save.
        - In the old xls, an error is read as an empty cell and a percent format cannot be seen,
          which gives a warning where it may matter.

        A truncated file shows in an archive, a workbook, a count in a header, a missing row, a
        row's sum or the last exit rate of a DRN file. A matrix that lost whole rows under named
        columns gives only a warning, as does an export of rates with no last line end. Three cuts
        leave a valid file and cannot be seen: one in a label file, one within the last number of a
        table of rates, and one between the lines of a list or Storm .tra of rates in which every
        state keeps a move.
        """
        from rarely._files import read_chain

        return cls._build(**read_chain(path, kind, labels))

    @classmethod
    def _build(cls, matrix: Sparse, states: Sequence[Hashable], **options: Any) -> "Chain":
        """A chain from a sparse matrix of our own, which it keeps. The options are `_fill`'s."""
        chain = cls.__new__(cls)
        chain._fill(matrix, states, **options)
        return chain

    def _fill(
        self,
        matrix: Sparse,
        states: Sequence[Hashable],
        *,
        continuous: bool,
        labels: Mapping[str, Ints] | None = None,
        label_note: str = "",
        where: Where | None = None,
        rates_hint: str = "If these are rates, use Chain.from_rates.",
    ) -> None:
        """Check and normalise `matrix`. The last three arguments word the errors for a file."""
        self.states = states
        self.labels = labels or {}
        self._label_note = label_note
        where = where or (lambda row: f"state {states[row]!r}")
        if continuous:
            loops = matrix.diagonal()
            self.probabilities, self._exit_rates = _matrix.embedded(matrix, where)
            self._loops = loops * (self._exit_rates > 0)
        else:
            self.probabilities = _matrix.stochastic(matrix, where, rates_hint)
            self._exit_rates = None

    def _in_steps(self) -> "Chain":
        """The chain in discrete time; in continuous time, that of the jumps."""
        chain = copy.copy(self._steps or self)
        chain._exit_rates = None
        return chain

    def _warn_of_loops(self, counted: Bools, what: str) -> None:
        """Where a move from a `counted` state to itself would have changed an answer."""
        for i in np.flatnonzero(counted & (self._loops > 0))[:1]:
            warn(
                f"The move from {self.states[i]!r} to itself does not count as {what}, since in a "
                "chain of rates it is no jump. If the numbers are probabilities, make the chain "
                'with Chain(matrix) or kind="dtmc"; if they are rates, leave that move out.'
            )

    def _warn_of_returns(self, counted: Bools) -> None:
        """To stay is to return only if the numbers are probabilities, so only if they sum to 1."""
        if self._exit_rates is not None:
            gaps = np.abs(self._exit_rates + self._loops - 1)
            self._warn_of_loops(counted & (gaps < _matrix.ROUNDED_GAP), "a return")

    def __len__(self) -> int:
        return len(self.states)

    def __repr__(self) -> str:
        time = "discrete" if self._exit_rates is None else "continuous"
        size = f"{len(self):,} states, {self.probabilities.nnz:,} transitions"
        return f"<Chain in {time} time: {size}>"

    def moves(self, state: Any) -> dict[Hashable, float]:
        """`{next_state: probability}` for the next step or jump from `state`."""
        row = self.probabilities[[self._one("state", state)]]
        return {self.states[j]: float(p) for j, p in zip(row.indices, row.data, strict=True)}

    @cached_property
    def _indices(self) -> dict[Hashable, int]:
        """By name."""
        return {state: i for i, state in enumerate(self.states)}

    @cached_property
    def _has_numbers_for_names(self) -> bool:
        return any(isinstance(state, numbers.Real) for state in self.states)

    def _find(self, state: Any) -> int | None:
        """The index of the state with this name, or else with this index."""
        if type(state).__hash__ is None:
            return None
        if is_boolean(state) and not any(map(is_boolean, self.states)):
            return None  # though True == 1
        is_index = isinstance(state, numbers.Integral) and 0 <= int(state) < len(self)
        if self.states == range(len(self)):
            return int(state) if is_index else None
        try:
            if state in self._indices:
                return self._indices[state]
        except TypeError:  # a tuple that holds a list
            return None
        return int(state) if is_index and not self._has_numbers_for_names else None

    def _select(self, name: str, which: Any) -> Bools:
        """The states meant by a state, a label, a predicate, or a collection of these."""
        chosen = np.zeros(len(self), dtype=bool)
        pending = [which]
        for item in pending:
            if (index := self._find(item)) is not None:
                chosen[index] = True
            elif isinstance(item, str) and item in self.labels:
                chosen[self.labels[item]] = True
            elif callable(item):
                chosen |= np.fromiter((bool(item(state)) for state in self.states), bool, len(self))
            elif self._is_collection(item):
                item = list(item) if isinstance(item, Iterator) else item
                if (picked := mask(name, item, self.states)) is None:
                    pending.extend(item)
                else:
                    chosen |= picked
            else:
                note = self._label_note if isinstance(item, str) else ""
                raise ValueError(f"{name} {item!r:.80} is not in the chain. {self._known()}{note}")
        return chosen

    def _is_collection(self, item: Any) -> bool:
        """Whether `item` stands for several states, and is no name of one."""
        if isinstance(item, tuple) and item and isinstance(self.states[0], tuple):
            # Among states that are tuples, (9, 9) is an unknown state and not two indices.
            return all(self._find(part) is not None and isinstance(part, tuple) for part in item)
        return isinstance(item, Iterable) and not isinstance(item, str | bytes)

    def _one(self, name: str, which: Any) -> int:
        """The index of the single state that is meant."""
        indices = np.flatnonzero(self._select(name, which))
        if len(indices) != 1:
            some = ", ".join(repr(self.states[i]) for i in indices[:5])
            raise ValueError(
                f"{name} must be one state, but {which!r:.80} stands for {len(indices):,}"
                + (f", such as {some}" if some else "")
            )
        return int(indices[0])

    def _known(self) -> str:
        """The chain's states and labels, for an error."""
        if self.states == range(len(self)):
            states = f"0 to {len(self) - 1}"
        else:
            states = ", ".join(repr(self.states[i]) for i in range(min(len(self), _SHOWN)))
            states += ", ..." if len(self) > _SHOWN else ""
        labels = f"; its labels are {', '.join(map(repr, self.labels))}" if self.labels else ""
        return f"Its states are {states}{labels}."


def _named(
    name: str, matrix: Any, states: Iterable[Hashable] | None
) -> tuple[Sparse, Sequence[Hashable]]:
    """A user's matrix in sparse form, with its rows in the order of the states' names."""
    matrix, names = _matrix.square(name, matrix)
    size = matrix.shape[0]
    if states is not None:
        own = names
        names = names_in_order("states", states)
        if len(names) != size or len(set(names)) != size:
            raise ValueError(f"states must be {size} different names, not {names!r:.80}")
        if own is not None and set(own) == set(names) and list(own) != list(range(size)):
            order = Vector(name, list(range(size)), list(own)).ordered(names, "states")
            matrix = matrix[order][:, order].sorted_indices()
    return matrix, range(size) if names is None else names
