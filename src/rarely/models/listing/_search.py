"""The likeliest cells of a small system, by best-first search.

A cell moves as the states that were sampled in it do on average, or else as the first state that
the search finds there.

The search is Dijkstra's, by the likeliest path, with Dial's buckets for a priority queue. But a
state that is among the likeliest with some value or pair of values gets a *novelty bonus*, as in
width-based search (Lipovetzky and Geffner, 2012). So it also spreads along ways that begin with
rare moves.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from rarely._deadline import pause
from rarely._jit import Floats, Ints, internal, kernel, stream
from rarely.models.language import Machine, Node, Op, ranges, refresh
from rarely.models.listing._dynamics import Dynamics
from rarely.models.listing._events import Events, EventTable, fire, load
from rarely.models.listing._kernels import copy, hashed, members, slot_of, table_size
from rarely.models.listing._small_system import SmallSystem
from rarely.models.listing._task import Task

UNSAMPLED = 10.0  # by which ln of a state's weight is less, if no path has visited it
_MOVES_A_CELL = 12  # on average, that a budget of cells allows
_MOST_VALUES = 5_000_000  # cells × variables, which bounds the memory
_STEP_COST = 0.1  # of even the likeliest move, so that the search does not follow it for ever
_NEW_VALUE = 0.97  # the bonus of the best path to a value, as a part of its cost
_NEW_PAIR = 0.8  # the same for a pair of values, of which there are far more
_CROWDING = 0.05  # by which a bonus shrinks with each use
_BUCKETS = 2**16  # of the priority queue
_BUCKETS_A_UNIT = 16  # of cost, so that the paths in one differ by 6% in chance
_PAIR_SLOTS = 2**18  # of the table of bonuses, where a collision costs only time
_MOST_PARTNERS = 12  # values that a change is paired with
_GREATEST_COST = 1e100  # beside which others can still be solved for in doubles
_KEY_SIZE = 2**50  # of a key's constant and of its other terms, so that their sum stays exact
_USUAL_SIZE = 2**20  # of a coordinate without bounds
_UNBOUNDED_SIZE = 2**27  # from which a coordinate's bounds say nothing of its size
# The columns of what the kernel finds in a state, and of a move. The first two are common.
_KEY, _CHECK, _COST, _STOP, _HALT, _NORM, _PATH_COST, _TIME, _STAY = range(9)
_EARLY, _LATE, _SOURCE, _EVENT, _RATE, _MOVE_COST, _NEXT = range(2, 9)


class Sample(NamedTuple):
    """States, with ln of the time that paths spend in each."""

    states: Floats
    log_weights: Floats

    def thinned(self, count: int) -> "Sample":
        """At most so many of them."""
        stride = 1 + len(self.states) // count
        return Sample(self.states[::stride], self.log_weights[::stride] + math.log(stride))


def cell_key(dynamics: Dynamics, coordinates: Sequence[Node], seed: Sequence[int]) -> Node:
    """A hash of the coordinates: a random linear form, whose values a float holds exactly."""
    rng = np.random.default_rng(seed)
    graph = dynamics.graph
    usual = max(_USUAL_SIZE, 4 * max(map(abs, dynamics.rules.start)))
    terms = [graph.number(int(rng.integers(_KEY_SIZE, 2 * _KEY_SIZE)))]
    sizes = (max(-low, high, 1) for low, high in ranges(dynamics.rules, graph, coordinates))
    for node, size in zip(coordinates, sizes, strict=True):
        top = int(_KEY_SIZE / len(coordinates) / (size if size < _UNBOUNDED_SIZE else usual)) + 2
        terms.append(graph.apply(Op.MUL, graph.number(int(rng.integers(top // 2, top))), node))
    return graph.sum(terms)


def explore(
    dynamics: Dynamics,
    task: Task,
    coordinates: Sequence[Node],
    cells: int,
    spread: Sequence[Node],
    sample: Sample | None = None,
    seed: int = 0,
) -> SmallSystem:
    """The chain on about so many `cells`. The search spreads over the values of `spread` too.

    `seed` is that of the cells' keys.
    """
    keys = [cell_key(dynamics, coordinates, [seed, k]) for k in range(2)]
    events = Events(
        dynamics,
        watched=keys + task.losses(dynamics.graph),
        tracked=list(dict.fromkeys([*spread, *coordinates])),
        outputs=[*keys, task.cost, task.stop, task.won, dynamics.norm],
        marginal=True,
    )
    pause("searching for the likeliest states")
    states, log_weights = sample or (np.zeros((0, len(task.start))), np.zeros(0))
    # The start has a weight only where nothing else is known of its cell.
    log_weights = np.append(log_weights.min(initial=0) - UNSAMPLED, log_weights)
    given = len(log_weights)
    cells = min(cells, _MOST_VALUES // len(task.start))
    states = np.vstack([task.start, states, np.zeros((cells, len(task.start)))])
    found = np.zeros((len(states), _STAY + 1))
    moves = np.empty((cells * _MOVES_A_CELL + (given + 1) * len(events.table.rates), _NEXT + 1))
    seen = np.zeros(table_size(len(states)))
    bits = np.array(stream(np.random.default_rng(0)))
    machine = events.program.machine(task.start)
    found, moves = _search(
        events.table, machine, float(task.end), states, given, found, moves, seen, bits
    )
    log_weights = np.append(log_weights, -found[given:, _PATH_COST])
    if dynamics.rules.continuous:  # where a move that changes nothing is no step
        moves = moves[moves[:, _EVENT] > 0]

    # Each state has a share in its cell, by its weight.
    cell_keys, first, cell = np.unique(found[:, _KEY], return_index=True, return_inverse=True)
    size = len(first)
    tops = np.full(size, -np.inf)
    np.maximum.at(tops, cell, log_weights)
    share = np.exp(log_weights - tops[cell])
    share /= np.bincount(cell, share)[cell]
    norm = found[:, _NORM]
    cost = np.nan_to_num(found[:, _COST], posinf=0).clip(0)  # a wrong one is reported by a path
    stay = np.divide(found[:, _STAY], norm, out=np.ones_like(norm), where=norm > 0)
    cost, stop, stay = (
        np.bincount(cell, share * x).astype(float) for x in (cost, found[:, _STOP], stay)
    )

    # Moves between the same two cells are added up.
    row = moves[:, _SOURCE].astype(int)
    rate = moves[:, _RATE] / norm[row] * share[row]
    source = cell[row]
    target = np.searchsorted(cell_keys, moves[:, _KEY]) % size
    # Two hashes must agree, so that no move is taken to a wrong cell.
    leaves = (found[first[target], :_COST] != moves[:, :_COST]).any(axis=1)
    lost = moves[:, _EARLY:_SOURCE] == 1
    codes = (source * (size + 1) + (target + 1) * ~leaves) * 4 + lost @ [1, 2]
    kept = np.flatnonzero(rate > 0)
    _, distinct, which = np.unique(codes[kept], return_index=True, return_inverse=True)
    rate = np.bincount(which, rate[kept]).astype(float)
    kept = kept[distinct]
    exits = np.bincount(source[kept], rate, size)[cell]
    log_times = log_weights[:given]
    if dynamics.rules.clocks and given == 1:  # the start's phases may be far briefer than most
        log_times = log_weights - np.log(np.where(exits, exits + 1 / task.end, np.inf))
        log_times[0] = np.fmax(log_times[0] + UNSAMPLED, -_GREATEST_COST)
    return SmallSystem(
        states[first],
        tops,
        cell_keys,
        cost,
        stop,
        stay,
        source[kept],
        np.where(leaves, source, target)[kept],
        rate,
        leaves[kept],
        lost[kept],
        cell[:1],
        np.array(keys[:1]),
        exits[: len(log_times)] @ scipy.special.softmax(log_times),
        dynamics.rules.continuous or events.has_products,
        not events.has_products,
        task,
        (task, coordinates, cells, spread, sample, seed, 0.0),
    )


@kernel
def _search(
    table: EventTable,
    machine: Machine,
    end: float,
    states: Floats,
    given: int,
    found: Floats,
    moves: Floats,
    seen: Floats,
    bits: Ints,
) -> tuple[Floats, Floats]:
    """Fill in `states` after the `given` ones, and give the filled rows of `found` and `moves`.

    `end` is the task's, and `seen` is an empty hash table for the cells' keys.
    """
    r = machine.r
    heads = np.full(_BUCKETS, -1)  # by priority, the last move that waits; each names the `_NEXT`
    bonuses = np.full(_PAIR_SLOTS, np.inf)  # by the hash of a pair of values
    bonuses[0] = 0.0  # for an event that brings none
    partners = np.full(_MOST_PARTNERS, 0)  # hashes of the state's values that are not the start's
    work = np.full(len(table.tree) + states.shape[1], 0)
    at_start = r.copy()
    size = made = 0
    bucket = _BUCKETS
    while size < len(states) and made + len(table.rates) <= len(moves):
        here = found[size]
        parent = size
        pending = int(size >= given)
        if pending:
            while bucket < _BUCKETS and heads[bucket] < 0:
                bucket += 1
            if bucket == _BUCKETS:
                break
            move = moves[heads[bucket]]
            heads[bucket] = move[_NEXT]
            if seen[slot_of(seen, move[_KEY])]:
                continue
            parent = int(move[_SOURCE])
            work[0] = table.roots[int(move[_EVENT])]
            here[_PATH_COST] = move[_MOVE_COST]
        copy(states[parent], states[size])
        load(machine, states[size])
        refresh(machine)
        if fire(table, machine, pending, states[size], work, bits, work[:0]) < 0:
            continue
        refresh(machine)
        for k, register in enumerate(table.outputs):
            here[k] = r[register]
        fastest = total = 0.0
        for event, register in enumerate(table.rates):
            total += r[register]
            fastest = max(fastest, r[register] * (event > 0))
        halts = here[_HALT] != 0
        is_sound = (halts or total < np.inf) and here[_COST] + here[_STOP] < _GREATEST_COST
        if size and not is_sound:  # it stays outside; only a path that gets here reports a fault
            continue
        seen[slot_of(seen, here[_KEY])] = here[_KEY]
        # A path whose mean stays add up to more than the mission must hurry, which is unlikely.
        stay = min(here[_NORM] / (total - r[table.rates[0]]), end / 2)
        here[_TIME] = found[parent, _TIME] * pending + stay
        haste = here[_TIME] / end
        step_cost = _STEP_COST + (math.log(haste) if haste > 1 else 0.0)
        count = 0
        for k, register in enumerate(table.tracked):
            if r[register] != at_start[register] and count < _MOST_PARTNERS:
                partners[count] = hashed(k, r[register])
                count += 1
        here[_STAY] = here[_NORM] * halts
        for event in range(0 if halts else len(table.rates)):
            rate = r[table.rates[event]]
            if not 0 < rate < np.inf:
                continue
            move = moves[made]
            for k, register in enumerate(table.watched[event]):
                move[k] = r[register]
            if move[_KEY] == here[_KEY] and not (move[_EARLY] or move[_LATE]):
                here[_STAY] += rate
                continue
            move[_SOURCE] = size
            move[_EVENT] = event
            move[_RATE] = rate
            move[_MOVE_COST] = cost = here[_PATH_COST] + math.log(fastest / rate) + step_cost
            goes_on = not (move[_EARLY] and move[_LATE])
            if event and goes_on and not seen[slot_of(seen, move[_KEY])]:
                cost -= _bonus(table, r, event, cost, bonuses, partners[:count])
                place = int(min(max(cost * _BUCKETS_A_UNIT, 0.0), _BUCKETS - 1.0))
                move[_NEXT] = heads[place]
                heads[place] = made
                bucket = min(bucket, place)
            made += 1
        size += 1
    return found[:size], moves[:made]


@internal
def _bonus(
    table: EventTable, r: Floats, event: int, cost: float, bonuses: Floats, partners: Ints
) -> float:
    """The greatest novelty bonus for a value or a pair that this event brings, at this `cost`."""
    best = 0
    for k in members(table.effects_of, event):
        own = hashed(table.affected[k], r[table.effects[k]])
        for j in range(len(partners) + 1):
            is_pair = j < len(partners)
            slot = (own + (partners[j] if is_pair else 0)) % _PAIR_SLOTS
            bonuses[slot] = min(bonuses[slot], cost * (_NEW_PAIR if is_pair else _NEW_VALUE))
            if bonuses[slot] > bonuses[best]:
                best = slot
    bonuses[best] -= _CROWDING
    return bonuses[best]
