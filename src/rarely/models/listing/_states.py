"""The states of a listed model: packed into bits, and shown by the names of their variables."""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rarely._jit import Floats, Ints
from rarely.markov._chain import Chain
from rarely.models.language import Variable

_BLOCK_VALUES = 2**18


class Packing(NamedTuple):
    """Where each variable lies in the 64-bit words of a state's key."""

    word: Ints
    shift: Ints
    mask: Ints
    low: Ints

    @classmethod
    def of(cls, variables: Sequence[Variable]) -> "Packing":
        rows, word, used = [], 0, 0
        for variable in variables:
            bits = max(1, (variable.high - variable.low).bit_length())
            if used + bits > 64:
                word, used = word + 1, 0
            rows.append((word, used, 2**bits - 1))
            used += bits
        words, shifts, masks = np.array(rows, np.uint64).reshape(-1, 3).T.copy()
        return cls(words, shifts, masks, np.array([v.low for v in variables], np.int64))

    def pack(self, state: Sequence[int]) -> Ints:
        key = np.zeros(int(self.word.max(initial=0)) + 1, np.uint64)
        np.add.at(
            key, self.word, (np.array(state, np.int64) - self.low).astype(np.uint64) << self.shift
        )
        return key

    def unpack(self, keys: Ints) -> Ints:
        return (keys[:, self.word] >> self.shift & self.mask).astype(np.int64) + self.low


class State(tuple[int, ...]):
    """A tuple of the variables' values, which also gives them by name: `s.x` or `s["x"]`."""

    def __new__(cls, values: Sequence[int], places: Mapping[str, int]) -> "State":
        state = super().__new__(cls, values)
        vars(state)[""] = places  # under a key that is no variable's name
        return state

    def __getattribute__(self, name: str) -> Any:
        places = object.__getattribute__(self, "__dict__").get("", ())
        if name in places and not name.startswith("__"):  # before a tuple's count and index
            return tuple.__getitem__(self, places[name])
        return object.__getattribute__(self, name)

    def __getitem__(self, key: Any) -> Any:
        return tuple.__getitem__(self, vars(self)[""][key] if isinstance(key, str) else key)

    def __reduce__(self) -> tuple[Any, ...]:
        return State, (tuple(self), vars(self)[""])

    def __repr__(self) -> str:
        return "(" + ", ".join(f"{name}={self[name]}" for name in vars(self)[""]) + ")"


class States(Sequence[State]):
    """Millions of states in a few bytes each, which become Python objects only when asked for."""

    def __init__(self, variables: Sequence[Variable], keys: Ints) -> None:
        self._variables, self._keys, self._packing = variables, keys, Packing.of(variables)
        self._places = {variable.name: i for i, variable in enumerate(variables)}

    def __len__(self) -> int:
        return len(self._keys)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return self._named(self._packing.unpack(self._keys[index]))
        return self._named(self._packing.unpack(self._keys[[index]]))[0]

    def __iter__(self) -> Iterator[State]:
        return (state for block in self._blocks() for state in self._named(block))

    def __repr__(self) -> str:
        return f"<{len(self):,} states, the first of them {self[0]!r}>"

    def _blocks(self) -> Iterator[Ints]:
        size = 1 + _BLOCK_VALUES // (1 + len(self._variables))
        return (self._packing.unpack(self._keys[i : i + size]) for i in range(0, len(self), size))

    def _named(self, block: Ints | Floats) -> list[State]:
        rows = block.astype(object)
        truths = [i for i, variable in enumerate(self._variables) if variable.boolean]
        rows[:, truths] = block[:, truths].astype(bool).astype(object)
        return [State(row, self._places) for row in rows.tolist()]

    def _find(self, state: Sequence[Any]) -> int | None:
        if len(state) != len(self._variables):
            return None
        for value, variable in zip(state, self._variables, strict=True):
            known = isinstance(value, numbers.Real | np.bool_)
            if not (known and variable.low <= value <= variable.high and value == int(value)):
                return None
        found = np.flatnonzero((self._keys == self._packing.pack(state)).all(axis=1))
        return int(found[0]) if len(found) else None


class ListedChain(Chain):
    """A chain that finds a state without making an object of each."""

    states: States

    def _find(self, state: Any) -> int | None:
        if isinstance(state, Mapping) and set(state) == set(self.states._places):
            state = tuple(state[name] for name in self.states._places)
        if isinstance(state, tuple):
            return self.states._find(state)
        is_index = isinstance(state, numbers.Integral) and 0 <= int(state) < len(self)
        return int(state) if is_index else None
