"""Listing the states that a model can reach, breadth first."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from rarely._jit import Floats, Ints, internal, kernel
from rarely._solver._ordering import TooLargeError
from rarely._sparse import MAX_STATES, MAX_TRANSITIONS
from rarely.models.language import UNBOUNDED, Graph, Node, Program, Rules, execute, offsets
from rarely.models.listing._states import ListedChain, Packing, States

_MAX_KEY_BYTES = 2**29
_MAX_WORK = 16 * 10**9  # instructions × lanes, worth some 15 s
_WORK_AT_ONCE = 10**8  # so that Ctrl-C is answered
_DONE, _COUNT, _WORK = range(3)
_PAUSED, _STATES_FULL, _MOVES_FULL, _FAULT = range(4)


class _Layout(NamedTuple):
    """Moves for the kernel. Each `*_of` holds where the runs of the next level begin."""

    parts_of: Ints  # by action
    moves_of: Ints  # by part
    rates: Ints  # the register of each move's rate
    changes_of: Ints  # by move
    changed: Ints  # the variable of each change
    values: Ints  # the register of its new value
    low: Floats
    high: Floats


class _Lists(NamedTuple):
    keys: Ints  # a row of words for each state, and one spare
    slots: Ints  # a hash table of their indices, -1 where free
    first: Ints  # the moves, as the three arrays of a CSR matrix
    columns: Ints
    rates: Floats


def listed(
    rules: Rules, graph: Graph, halt: Node, halt_at_start: Node, effort: float = 1.0
) -> ListedChain:
    """The chain of the states reached from the start, in which those with `halt` are absorbing.

    It gives up at the share `effort` of the usual limits.
    """
    program, layout = _laid_out(rules, graph, [halt, halt_at_start])
    registers, halts = program.registers(120), program.places([halt_at_start, halt])
    packing = Packing.of(rules.variables)
    start = packing.pack(rules.start)
    empty = np.zeros(1, np.int32)
    lists = _more_states(_Lists(start[None], empty, empty, empty, np.zeros(1)), 1, 1024)
    tally = np.array([0, 1, 0])
    most = int(effort * min(MAX_STATES, _MAX_KEY_BYTES // start.nbytes))
    while tally[_DONE] < tally[_COUNT]:
        machine = program.code, program.table, registers
        status = _expand(*machine, layout, packing, halts, rules.continuous, lists, tally)
        if status == _FAULT:
            state = packing.unpack(lists.keys[[tally[_DONE]]])[0].tolist()
            error = rules.fault(graph, state)
            if any(f"range {UNBOUNDED[0]}.." in text for text in error.args):
                raise _too_large(f"{error}")
            raise error
        if status == _STATES_FULL:
            if tally[_COUNT] >= most:
                raise _too_large(f"it has more than {most:,} states")
            lists = _more_states(lists, tally[_COUNT], min(4 * tally[_COUNT], most))
        elif status == _MOVES_FULL:
            if len(lists.rates) >= effort * MAX_TRANSITIONS:
                raise _too_large(f"it has more than {MAX_TRANSITIONS:,} transitions")
            size = min(4 * len(lists.rates) + 4096, MAX_TRANSITIONS)
            lists = lists._replace(
                columns=_grown(lists.columns, size), rates=_grown(lists.rates, size)
            )
        elif tally[_WORK] > effort * _MAX_WORK:
            raise _too_large(f"its rules are too many to try on {tally[_COUNT]:,} states or more")
    size = tally[_COUNT]
    end = lists.first[size]
    parts = lists.rates[:end], lists.columns[:end], lists.first[: size + 1]
    matrix = scipy.sparse.csr_array(parts, shape=(size, size))
    matrix.sum_duplicates()
    states = States(rules.variables, lists.keys[:size].copy())
    chain = ListedChain.__new__(ListedChain)
    chain._fill(matrix, states, continuous=rules.continuous)
    return chain


def _laid_out(rules: Rules, graph: Graph, outputs: Sequence[Node]) -> tuple[Program, _Layout]:
    """The program that computes the moves and further `outputs`, and where it puts the moves."""
    actions = rules.moves(graph)
    parts = [part for action in actions for part in action]
    moves = [move for part in parts for move in part]
    rates = [move.rate for move in moves]
    new_values = [value for move in moves for value in move.update.values()]
    program = Program(graph, [*rates, *new_values, *outputs])
    return program, _Layout(
        offsets(actions),
        offsets(parts),
        program.places(rates),
        offsets(move.update for move in moves),
        program.places(variable for move in moves for variable in move.update),
        program.places(new_values),
        *rules.limits,
    )


def values(graph: Graph, nodes: Sequence[Node], chain: ListedChain, kind: type = float) -> Floats:
    """The values of `nodes`, a row each, in the states of `chain`."""
    program = Program(graph, nodes)
    return np.hstack([program(nodes, block).astype(kind) for block in chain.states._blocks()])


def _too_large(why: str) -> TooLargeError:
    advice = "Use estimate(), which simulates the model from its rules."
    return TooLargeError(f"the model cannot be listed, as {why}", advice)


def _grown(array: np.ndarray, size: int) -> np.ndarray:
    larger = np.empty((size, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def _more_states(lists: _Lists, count: int, size: int) -> _Lists:
    keys, first = _grown(lists.keys, size + 1), _grown(lists.first, size + 1)
    slots = np.full(2 ** int(3 * size // 2).bit_length(), -1, np.int32)
    _enter(keys, slots, count)
    return lists._replace(keys=keys, slots=slots, first=first)


@kernel
def _enter(keys: Ints, slots: Ints, count: int) -> None:
    for state in range(count):
        _index(keys, slots, state)


@internal
def _index(keys: Ints, slots: Ints, new: int) -> int:
    """The index of the state whose key is in the row `new`, which is `new` if it was unknown."""
    mixed = np.uint64(0)
    for word in range(keys.shape[1]):
        mixed = (mixed ^ keys[new, word]) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
        mixed ^= mixed >> np.uint64(32)
    last = np.uint64(len(slots) - 1)
    slot = mixed & last
    while slots[slot] >= 0:
        same = True
        for word in range(keys.shape[1]):
            same &= keys[slots[slot], word] == keys[new, word]
        if same:
            return slots[slot]
        slot = (slot + np.uint64(1)) & last
    slots[slot] = new
    return new


@kernel
def _expand(
    code: Ints,
    table: Floats,
    r: Floats,
    layout: _Layout,
    packing: Packing,
    halts: Ints,
    continuous: bool,
    lists: _Lists,
    tally: Ints,
) -> int:
    """List the moves of further states, until there is a reason to return to Python."""
    parts_of, moves_of, rate_at, changes_of, changed, value_at, low, high = layout
    keys, slots, first, columns, rates = lists
    word, shift, mask, offset = packing
    enabled = np.empty(len(rate_at), np.uint32)
    begin, pick = np.zeros(len(moves_of), np.int64), np.zeros(len(moves_of), np.int64)
    pause = tally[_WORK] + _WORK_AT_ONCE
    while tally[_DONE] < tally[_COUNT] and tally[_WORK] < pause:
        lanes = min(r.shape[1], tally[_COUNT] - tally[_DONE])
        for v in range(len(word)):
            for lane in range(lanes):
                bits = keys[tally[_DONE] + lane, word[v]] >> shift[v] & mask[v]
                r[v, lane] = np.int64(bits) + offset[v]
        execute(code, table, r, lanes)
        tally[_WORK] += len(code) * (lanes // 2 + 4) + (len(rate_at) + len(word)) * lanes
        for lane in range(lanes):
            state = tally[_DONE]
            end, total = first[state], 0.0
            for action in range(0 if r[halts[min(state, 1)], lane] else len(parts_of) - 1):
                parts, found = np.int64(parts_of[action + 1] - parts_of[action]), 0
                for k in range(parts):
                    part = parts_of[action] + k
                    for move in range(moves_of[part], moves_of[part + 1]):
                        enabled[found] = move
                        found += r[rate_at[move], lane] != 0
                    pick[k], begin[k + 1] = begin[k], found
                    if found == begin[k]:
                        parts = np.int64(0)
                        break
                turning = parts - 1
                while turning >= 0:  # each choice of one move a part, as an odometer counts
                    new, rate = tally[_COUNT], 1.0
                    if new == len(keys) - 1:
                        return _STATES_FULL
                    if end == len(rates):
                        return _MOVES_FULL
                    for w in range(keys.shape[1]):
                        keys[new, w] = keys[state, w]
                    for k in range(parts):
                        move = enabled[pick[k]]
                        rate *= r[rate_at[move], lane]
                        for change in range(changes_of[move], changes_of[move + 1]):
                            v, value = changed[change], r[value_at[change], lane]
                            if not (low[v] <= value <= high[v] and value == np.floor(value)):
                                return _FAULT
                            bits = np.uint64(np.int64(value) - offset[v]) << shift[v]
                            keys[new, word[v]] = keys[new, word[v]] & ~(mask[v] << shift[v]) | bits
                    total += rate
                    if not (rate > 0 and total < np.inf):
                        return _FAULT
                    columns[end], rates[end] = _index(keys, slots, new), rate
                    tally[_COUNT] += columns[end] == new
                    end += 1
                    turning = parts - 1
                    while turning >= 0 and pick[turning] + 1 == begin[turning + 1]:
                        pick[turning] = begin[turning]
                        turning -= 1
                    if turning >= 0:
                        pick[turning] += 1
            if not continuous:
                if end == len(rates):
                    return _MOVES_FULL
                for k in range(first[state], end):
                    rates[k] /= total
                if not total:
                    columns[end], rates[end] = state, 1.0
                    end += 1
            first[state + 1] = end
            tally[_DONE] += 1
    return _PAUSED
