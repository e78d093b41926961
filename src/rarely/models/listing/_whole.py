"""All the states that a model can reach, by breadth-first search with a hash table.

Random walks show within seconds that most models of far more states than the limit do not fit: the
walks seldom meet. The chance that they refuse one that fits is below 1e-8.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import scipy

from rarely._deadline import pause, progress_bar
from rarely._jit import Floats, Ints, inlined, internal
from rarely._solver._ordering import TooLargeError
from rarely._sparse import MAX_STATES, MAX_TRANSITIONS
from rarely.models.language import UNBOUNDED, Graph, Node, Program, Rules, execute, offsets
from rarely.models.listing._kernels import hashed, members, table_size
from rarely.models.listing._states import ListedChain, Packing, States

_MAX_KEY_BYTES = 2**29  # half a gigabyte
_MAX_WORK = 16e9  # instructions × lanes, worth some 15 s
_WORK_AT_ONCE = 10**8  # so that Ctrl-C is answered
_LANES = 120  # states whose rules are worked out together
_REPEATS = 50  # that are due among random walkers, at least, if the states fit
_FEW_REPEATS = 12  # of which so few come about once in 10¹⁰ times
_SPREADING = 0.9  # of the repeats, that doubling the walks must leave at most
_STATES_A_WALKER = 10  # that are listed first, so that the walks add little work
_WALKERS_MOVES = 2**16  # that are listed at once
_DONE, _COUNT, _WORK = range(3)  # the tally: states whose moves are listed, states found, and work
_PAUSED, _STATES_FULL, _MOVES_FULL, _FAULT = range(4)  # why the kernel returns


class _Layout(NamedTuple):
    """The rules for the kernel. Each `*_of` holds where the runs of the next level begin."""

    code: Ints
    table: Floats
    parts_of: Ints  # by action
    moves_of: Ints  # by part
    rates: Ints  # the register of each move's rate
    changes_of: Ints  # by move
    changed: Ints  # the variable of each change
    values: Ints  # the register of its new value
    halts: Ints  # the registers of the condition to halt: at the start, and elsewhere
    lows: Floats  # by variable
    highs: Floats
    continuous: bool
    # Room for the enabled moves, of which a part's begin where all its moves do; and by part, for
    # where they end and for the one that it takes.
    work: Ints


def listed(
    rules: Rules, graph: Graph, halt: Node, halt_at_start: Node, effort: float = 1.0
) -> ListedChain:
    """The chain of the states reached from the start, in which those with `halt` are absorbing.

    It gives up at the share `effort` of the usual limits.
    """
    layout, registers = _laid_out(rules, graph, [halt_at_start, halt])
    packing = Packing.of(rules.variables)
    # For random walkers, none of which is spared as the start.
    expand = partial(_expand, layout._replace(halts=layout.halts[[1, 1]]), registers, packing)
    keys = np.array([packing.pack(rules.start)])  # a row for each state, and one spare
    most = int(effort * min(MAX_STATES, _MAX_KEY_BYTES // keys.nbytes))
    # The moves, as the three arrays of a CSR matrix.
    rates = np.zeros(1024)
    columns = np.zeros(1024, np.int32)
    first = np.zeros(1, np.int32)
    tally = np.array([0, 1, 0])
    done, count, work = tally.tolist()
    status = _STATES_FULL
    with progress_bar(None if effort == 1 else False, unit=" states", desc="listing") as bar:
        while done < count:
            if status == _FAULT:
                error = rules.fault(graph, packing.unpack(keys[done]).tolist())
                raise _too_large(str(error)) if f"range {UNBOUNDED[0]}.." in str(error) else error
            if status == _STATES_FULL:
                if count >= most or _surely_exceed(most, keys[:count], expand):
                    raise _too_large(f"it has more than {most:,} states")
                size = min(4 * count + 1024, most) + 1
                keys = _grown(keys, size)
                first = _grown(first, size)
                slots = np.full(table_size(size // 2), -1, np.int32)
                _enter(keys[:count], slots)
            elif status == _MOVES_FULL:
                if len(rates) >= effort * MAX_TRANSITIONS:
                    raise _too_large(f"it has more than {MAX_TRANSITIONS:,} transitions")
                rates = _grown(rates, min(4 * len(rates), MAX_TRANSITIONS))
                columns = _grown(columns, len(rates))
            elif work > effort * _MAX_WORK:
                raise _too_large(f"its rules are too many to try on {count:,} states or more")
            status = _expand(layout, registers, packing, keys, slots, rates, columns, first, tally)
            done, count, work = tally.tolist()
            bar.update(count - bar.n)
            pause()
    matrix = scipy.sparse.csr_array((rates, columns, first[: count + 1]), (count, count))
    matrix.sum_duplicates()
    states = States(rules.variables, keys[:count].copy())
    return cast(ListedChain, ListedChain._build(matrix, states, continuous=rules.continuous))


def values(graph: Graph, nodes: Sequence[Node], chain: ListedChain, kind: type = float) -> Floats:
    """The values of `nodes`, a row each, in the states of `chain`."""
    program = Program(graph, nodes)
    return np.hstack([program(nodes, block).astype(kind) for block in chain.states._blocks()])


def _laid_out(rules: Rules, graph: Graph, halts: list[Node]) -> tuple[_Layout, Floats]:
    """The program of the moves and of `halts`, and its registers."""
    actions = rules.moves(graph)
    parts = [part for action in actions for part in reversed(action)]  # the last varies fastest
    moves = [move for part in parts for move in part]
    rates = [move.rate for move in moves]
    updates = [move.update for move in moves]
    new_values = [value for update in updates for value in update.values()]
    program = Program(graph, rates + new_values + halts)
    lows, highs = rules.limits
    layout = _Layout(
        program.code,
        program.table,
        offsets(actions).astype(np.uint32),  # unsigned indices need no test for a negative one
        offsets(parts),
        program.places(rates),
        offsets(updates).astype(np.uint32),
        program.places(variable for update in updates for variable in update),
        program.places(new_values),
        program.places(halts),
        lows,
        highs,
        rules.continuous,
        np.zeros((3, len(moves) + len(parts)), np.uint32),
    )
    return layout, program.registers(_LANES)


def _surely_exceed(most: int, found: Ints, expand: Callable[..., int]) -> bool:
    """Whether there are over `most` states, by the birthday problem.

    Of m independent states out of N, about m²/2N repeat another, or more if some are likelier. So
    random walkers set out from the states `found`, for as long as they spread.
    """
    count = math.isqrt(2 * _REPEATS * most)
    if len(found) < _STATES_A_WALKER * count:
        return False
    rng = np.random.default_rng(0)
    walkers = rng.choice(found, count)
    last = count
    steps = 1
    while _FEW_REPEATS < (repeats := count - len(np.unique(walkers, axis=0))) < _SPREADING * last:
        for _ in range(steps):
            moved = 0
            while moved < count and (done := _step(walkers[moved:], expand, rng)):
                moved += done
        last = repeats
        steps *= 2
    return repeats <= _FEW_REPEATS


def _step(walkers: Ints, expand: Callable[..., int], rng: np.random.Generator) -> int:
    """Let the first walkers each take any of their moves, and tell how many: none at a fault."""
    keys = _grown(walkers, len(walkers) + _WALKERS_MOVES)
    slots = np.full(table_size(_WALKERS_MOVES), -1, np.int32)
    columns, first = np.zeros((2, len(keys)), np.int32)
    tally = np.array([0, len(walkers), 0])
    expand(keys, slots, np.empty(_WALKERS_MOVES), columns, first, tally)
    done = min(tally[_DONE], len(walkers))
    [free] = np.diff(first[: done + 1]).nonzero()
    walkers[free] = keys[columns[rng.integers(first[free], first[free + 1])]]
    return done


def _too_large(why: str) -> TooLargeError:
    advice = "Use estimate(), which simulates the model from its rules."
    return TooLargeError(f"the model cannot be listed, as {why}", advice)


def _grown(array: np.ndarray, size: int) -> np.ndarray:
    """A copy with room for so many rows. The new ones take no memory until they are written."""
    larger = np.empty((size, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


@inlined
def _enter(keys: Ints, slots: Ints) -> None:
    """Enter all `keys` in an empty hash table."""
    for state in range(len(keys)):
        _index(keys, slots, state)


@internal
def _index(keys: Ints, slots: Ints, new: int) -> int:
    """The index of the state whose key is in the row `new`, which is `new` if it was unknown.

    `slots` is a hash table of the indices, with -1 where it is free.
    """
    slot = 0
    for word in range(keys.shape[1]):
        slot = hashed(slot, keys[new, word])
    while True:
        slot = (slot + 1) & (len(slots) - 1)
        if slots[slot] < 0:
            slots[slot] = new
        same = True
        for word in range(keys.shape[1]):
            same &= keys[slots[slot], word] == keys[new, word]
        if same:
            return slots[slot]


@inlined
def _expand(
    layout: _Layout,
    r: Floats,
    packing: Packing,
    keys: Ints,
    slots: Ints,
    rates: Floats,
    columns: Ints,
    first: Ints,
    tally: Ints,
) -> int:
    """List the moves of further states, until there is a reason to return to Python."""
    word, shift, mask, low = packing
    enabled, ends, picks = layout.work
    enough = tally[_WORK] + _WORK_AT_ONCE
    while tally[_DONE] < tally[_COUNT] and tally[_WORK] < enough:
        lanes = min(r.shape[1], tally[_COUNT] - tally[_DONE])
        for v in range(len(word)):
            for lane in range(lanes):
                r[v, lane] = (keys[tally[_DONE] + lane, word[v]] >> shift[v] & mask[v]) + low[v]
        execute(layout.code, layout.table, r, lanes)
        tally[_WORK] += (
            len(layout.code) * (lanes // 2 + 4) + (len(layout.rates) + len(word)) * lanes
        )
        for lane in range(lanes):
            state = tally[_DONE]
            end = first[state]
            total = 0.0
            halts = r[layout.halts[min(state, 1)], lane]
            for action in range(0 if halts else len(layout.parts_of) - 1):
                parts = members(layout.parts_of, action)
                is_done = False
                for part in parts:
                    picks[part] = found = layout.moves_of[part]
                    for move in members(layout.moves_of, part):
                        enabled[found] = move
                        found += r[layout.rates[move], lane] != 0
                    ends[part] = found
                    is_done = found == picks[part]
                    if is_done:
                        break
                while not is_done:  # each choice of one move a part, as an odometer counts
                    new = tally[_COUNT]
                    if new == len(keys) - 1:
                        return _STATES_FULL
                    if end == len(rates):
                        return _MOVES_FULL
                    for w in range(keys.shape[1]):
                        keys[new, w] = keys[state, w]
                    rate = 1.0
                    for part in parts:
                        move = enabled[picks[part]]
                        rate *= r[layout.rates[move], lane]
                        for change in members(layout.changes_of, move):
                            v = layout.changed[change]
                            value = r[layout.values[change], lane]
                            if not layout.lows[v] <= value <= layout.highs[v] or value != np.floor(
                                value
                            ):
                                return _FAULT
                            at = np.uint64(word[v])
                            others = keys[new, at] & ~(mask[v] << shift[v])
                            keys[new, at] = others | int(value) - low[v] << shift[v]
                    total += rate
                    if not (rate > 0 and total < np.inf):
                        return _FAULT
                    columns[end] = _index(keys, slots, new)
                    rates[end] = rate
                    tally[_COUNT] += columns[end] == new
                    end += 1
                    for part in parts:
                        picks[part] += 1
                        is_done = picks[part] == ends[part]
                        if not is_done:
                            break
                        picks[part] = layout.moves_of[part]
            if not layout.continuous:
                for k in range(first[state], end):
                    rates[k] /= total
                if not total:  # a deadlock is a self-loop
                    if end == len(rates):
                        return _MOVES_FULL
                    columns[end] = state
                    rates[end] = 1.0
                    end += 1
            first[state + 1] = end
            tally[_DONE] += 1
    return _PAUSED
