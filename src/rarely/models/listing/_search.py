"""The likeliest states, best first, as a chain on the values of some coordinates.

States that agree in the coordinates are one *cell*. A cell moves as the states that were sampled
in it do on average, or else as the first state that the search finds there. With every variable
for a coordinate, the cells are the states and the chain is a truncation.

The search is Dijkstra's, by the likeliest path. But a state that is among the likeliest with some
pair of values comes sooner, so the search also spreads along ways that begin with rare moves.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rarely._jit import Bools, Floats, Ints, internal, kernel, stream
from rarely.models.language import Machine, Node, Op, assign, ranges, refresh
from rarely.models.listing._dynamics import Dynamics
from rarely.models.listing._events import Events, EventTable, fire
from rarely.models.listing._task import Task

OUTSIDE = -1  # where a move leads that leaves the cells
_MOVES_A_CELL = 12  # on average, that a budget of cells allows
_MOST_VALUES = 5_000_000  # cells × variables
_STEP_COST = 0.1  # of even the likeliest move, so that the search does not follow it for ever
# The part of a path's cost that is waived if it is the best to a value, or to a pair of values.
_NEW_VALUE, _NEW_PAIR = 0.97, 0.8
_CROWDING = 0.05  # by which that waiver shrinks with each use
_BUCKETS, _BUCKETS_A_UNIT = 2**16, 16  # of the priority queue
_PAIR_SLOTS = 2**18
_MOST_PARTNERS = 12  # values that a change is paired with
_GREATEST_COST = 1e100  # beside which others can still be solved for in doubles
_NEVER = 70.0  # the cost of a path that is not worth a thought
_USUAL_SIZE = 2**20  # of a coordinate without bounds
# The columns of what the kernel finds in a state, and of a move. The first two are common.
_KEY, _CHECK, _COST, _STOP, _HALT, _NORM, _PATH_COST, _TIME, _STAY = range(9)
_EARLY, _LATE, _SOURCE, _EVENT, _RATE, _MOVE_COST = range(2, 8)


class Sample(NamedTuple):
    """States, with ln of the time that paths spend in each."""

    states: Floats
    log_weights: Floats

    def thinned(self, count: int) -> "Sample":
        """At most so many of them."""
        stride = 1 + len(self.states) // count
        return Sample(self.states[::stride], self.log_weights[::stride] + math.log(stride))


class SmallSystem(NamedTuple):
    """A chain on cells, without its self-loops."""

    sample: Sample  # a state of each cell
    keys: Floats
    cost: Floats  # averaged over the cell, as are the next two
    stop: Floats
    stay: Floats  # in discrete time, the probability of staying
    source: Ints  # by move
    target: Ints
    rate: Floats
    lost: Bools  # by move, whether it ends the path before the task's beginning, and after it
    starts: Ints  # the start's cell; one for each system that was joined to this
    key_nodes: Ints  # likewise, the expression of a state's key
    usual_rate: float  # of leaving a cell, over the sample
    continuous: bool  # also for a model in steps, if its system is not true to them
    is_true: bool = False  # to the modules that move together

    @property
    def is_complete(self) -> bool:
        return not ((self.target == OUTSIDE) & ~self.lost.all(axis=1)).any()

    @property
    def is_credible(self) -> Bools:
        """By cell, whether the likeliest path there is worth a thought."""
        return self.sample.log_weights > -_NEVER


def cell_key(dynamics: Dynamics, coordinates: Sequence[Node], seed: Sequence[int]) -> Node:
    """A hash of the coordinates: a random linear form, whose values a float holds exactly."""
    rng, rules, graph = np.random.default_rng(seed), dynamics.rules, dynamics.graph
    largest = max(_USUAL_SIZE, 4 * max(map(abs, rules.start)))
    terms = [graph.number(int(rng.integers(2**50, 2**51)))]
    for node, (low, high) in zip(coordinates, ranges(rules, graph, coordinates), strict=True):
        size = max(-low, high, 1)
        top = int(2**50 / len(coordinates) / (size if size < 2**27 else largest)) + 2
        terms.append(graph.apply(Op.MUL, graph.number(int(rng.integers(top // 2, top))), node))
    return graph.join(Op.ADD, terms)


def explore(
    dynamics: Dynamics,
    task: Task,
    coordinates: Sequence[Node],
    cells: int,
    sample: Sample | None = None,
    spread: Sequence[Node] = (),
    seed: int = 0,
) -> SmallSystem:
    """The chain on about so many `cells`. The search spreads over the values of `spread` too.

    `seed` is that of the cells' keys.
    """
    keys = [cell_key(dynamics, coordinates, [seed, k]) for k in range(2)]
    graph = dynamics.graph.branch()
    watched, outputs = (
        [*keys, *task.losses(graph)],
        [*keys, task.cost, task.stop, task.won, dynamics.norm],
    )
    tracked = list(dict.fromkeys([*spread, *coordinates]))
    events = Events(dynamics, graph, watched, tracked, outputs, marginal=True)
    given, log_weights = sample or (np.zeros((0, len(task.start))), np.zeros(0))
    # The start has a weight only where nothing else is known of its cell.
    log_weights = np.append(log_weights.min(initial=0) - 10, log_weights)
    count, branching = len(log_weights), len(events.table.rates)
    cells = min(cells, _MOST_VALUES // len(task.start))
    states = np.empty((count + cells, len(task.start)))
    states[:count] = np.vstack([task.start, given])
    found = np.zeros((len(states), 9))
    moves = np.empty((cells * _MOVES_A_CELL + (count + 1) * branching, 8))
    machine = events.program.machine(task.start)
    search = _Search(
        np.zeros(table_size(len(states))),
        np.full(_BUCKETS, -1),
        np.empty(len(moves), np.int64),
        np.append(0, np.full(_PAIR_SLOTS - 1, np.inf)),
        machine.r[events.table.tracked],
        np.zeros(_MOST_PARTNERS, np.int64),
        np.empty(len(events.table.tree) + len(task.start), np.int64),
        np.array(stream(np.random.default_rng(0))),
        float(task.end),
    )
    size, made = _search(events.table, machine, events.outputs, states, count, found, moves, search)
    log_weights = np.append(log_weights, -found[count:size, _PATH_COST])
    visited = Sample(states[:size], log_weights)
    is_jump = (moves[:made, _EVENT] > 0) | (not dynamics.rules.continuous)
    continuous = dynamics.rules.continuous or events.has_products
    system = _aggregated(visited, count, found[:size], moves[:made][is_jump], continuous, keys[0])
    return system._replace(is_true=not events.has_products)


def _aggregated(
    sample: Sample, given: int, found: Floats, moves: Floats, continuous: bool, key: Node
) -> SmallSystem:
    """The averages over each cell's states. The first `given` states were not found by search."""
    keys, first, cell = np.unique(found[:, _KEY], return_index=True, return_inverse=True)
    size, row, rate = len(keys), moves[:, _SOURCE].astype(int), moves[:, _RATE]
    tops = np.full(size, -np.inf)
    np.maximum.at(tops, cell, sample.log_weights)
    share = np.exp(sample.log_weights - tops[cell])
    share /= np.bincount(cell, share)[cell]
    rate, source = rate / found[row, _NORM] * share[row], cell[row]
    target = np.minimum(np.searchsorted(keys, moves[:, _KEY]), size - 1)
    # Two hashes must agree, so that no move is taken to a wrong cell.
    target[(found[first[target], :2] != moves[:, :2]).any(axis=1)] = OUTSIDE
    lost = moves[:, _EARLY : _LATE + 1] == 1
    stay = np.where(found[:, _NORM] > 0, found[:, _STAY] / (found[:, _NORM] + 1e-300), 1.0)
    kept = np.flatnonzero(rate > 0)
    codes = (source * (size + 1) + target + 1) * 4 + lost @ [1, 2]
    _, distinct, which = np.unique(codes[kept], return_index=True, return_inverse=True)
    rate, kept = np.bincount(which, rate[kept]).astype(float), kept[distinct]
    exits = np.bincount(source[kept], rate, size)[cell[:given]]
    weights = np.exp(sample.log_weights[:given] - sample.log_weights[:given].max())
    cost = np.nan_to_num(found[:, _COST], posinf=0).clip(0)  # a wrong one is reported by a path
    cost, stop, stay = (
        np.bincount(cell, share * x).astype(float) for x in (cost, found[:, _STOP], stay)
    )
    return SmallSystem(
        Sample(sample.states[first], tops),
        keys,
        cost,
        stop,
        stay,
        source[kept],
        target[kept],
        rate,
        lost[kept],
        cell[:1],
        np.array([key]),
        float(np.average(exits, weights=weights)),
        continuous,
    )


def table_size(count: int) -> int:
    """The length of a hash table for so many keys."""
    return 2 ** (3 * count).bit_length()


@internal
def slot_of(table: Floats, key: float) -> np.uint64:
    """Where `key` is in a hash table, or else the free slot for it, which holds 0."""
    last = np.uint64(len(table) - 1)
    slot = (np.uint64(np.int64(key)) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32) & last
    while table[slot] != key and table[slot] != 0:
        slot = (slot + np.uint64(1)) & last
    return slot


class _Search(NamedTuple):
    seen: Floats  # a hash table of the cells
    heads: Ints  # by priority, the last move that waits to be followed
    links: Ints  # by move, the one that waits before it
    waivers: Floats  # by the hash of a pair of values, from the best path to it; slot 0 has none
    usual: Floats  # the tracked values at the start
    partners: Ints  # hashes of the unusual values in the present state
    work: Ints
    bits: Ints
    end: float  # of the task


@kernel
def _search(
    table: EventTable,
    machine: Machine,
    outputs: Ints,
    states: Floats,
    given: int,
    found: Floats,
    moves: Floats,
    search: _Search,
) -> tuple[int, int]:
    """Fill in states and their moves, from the `given` ones on, and give the counts of both."""
    r, size, made, bucket = machine.r, 0, 0, _BUCKETS
    while size < len(states) and made + len(table.rates) <= len(moves):
        parent, pending = size, 0
        if size >= given:
            while bucket < _BUCKETS and search.heads[bucket] < 0:
                bucket += 1
            if bucket == _BUCKETS:
                break
            move = search.heads[bucket]
            search.heads[bucket] = search.links[move]
            if search.seen[slot_of(search.seen, moves[move, _KEY])]:
                continue
            parent, pending = int(moves[move, _SOURCE]), 1
            search.work[0] = table.roots[int(moves[move, _EVENT])]
            found[size, _PATH_COST] = moves[move, _MOVE_COST]
        for v in range(states.shape[1]):
            states[size, v] = states[parent, v]
            assign(machine, v, states[size, v])
        refresh(machine)
        if fire(table, machine, pending, states[size], search.work, search.bits) < 0:
            continue
        refresh(machine)
        fastest = total = 0.0
        for event in range(len(table.rates)):
            total += r[table.rates[event]]
            fastest = max(fastest, r[table.rates[event]] * (event > 0))
        halts = r[outputs[_HALT]] != 0
        is_sound = (halts or total < np.inf) and r[outputs[_COST]] < _GREATEST_COST
        if size and not is_sound:  # it stays outside; only a path that gets here reports a fault
            continue
        for k in range(len(outputs)):
            found[size, k] = r[outputs[k]]
        search.seen[slot_of(search.seen, found[size, _KEY])] = found[size, _KEY]
        # A path whose mean stays add up to more than the mission must hurry, which is unlikely.
        stay = min(found[size, _NORM] / (total - r[table.rates[0]]), search.end / 2)
        found[size, _TIME] = found[parent, _TIME] * pending + stay
        haste = found[size, _TIME] / search.end
        step_cost = _STEP_COST + (math.log(haste) if haste > 1 else 0.0)
        partners = 0
        for k in range(len(table.tracked)):
            if r[table.tracked[k]] != search.usual[k] and partners < _MOST_PARTNERS:
                search.partners[partners] = _hashed(k, r[table.tracked[k]])
                partners += 1
        found[size, _STAY] = found[size, _NORM] * halts
        for event in range(0 if halts else len(table.rates)):
            rate = r[table.rates[event]]
            if not 0 < rate < np.inf:
                continue
            for k in range(table.watched.shape[1]):
                moves[made, k] = r[table.watched[event, k]]
            key = moves[made, _KEY]
            if key == found[size, _KEY] and not (moves[made, _EARLY] or moves[made, _LATE]):
                found[size, _STAY] += rate
                continue
            cost = found[size, _PATH_COST] + math.log(fastest / rate) + step_cost
            moves[made, _SOURCE], moves[made, _EVENT] = size, event
            moves[made, _RATE], moves[made, _MOVE_COST] = rate, cost
            goes_on = not (moves[made, _EARLY] and moves[made, _LATE])
            if event and goes_on and not search.seen[slot_of(search.seen, key)]:
                waiver = _waiver(table, r, event, cost, search, partners)
                place = int(min(max((cost - waiver) * _BUCKETS_A_UNIT, 0.0), _BUCKETS - 1.0))
                search.links[made], search.heads[place] = search.heads[place], made
                bucket = min(bucket, place)
            made += 1
        size += 1
    return size, made


@internal
def _hashed(index: int, value: float) -> int:
    mixed = (index + 1) * 0x2545F4914F6CDD1D + int(value) * 0x1B03738712FAD5C9
    return (mixed ^ (mixed >> 29)) * 0x2545F4914F6CDD1D >> 32


@internal
def _waiver(
    table: EventTable, r: Floats, event: int, cost: float, search: _Search, partners: int
) -> float:
    """The greatest waiver for a value or a pair that this event brings, at this `cost`."""
    waivers, best = search.waivers, 0
    for k in range(table.effects_of[event], table.effects_of[event + 1]):
        own = _hashed(table.effects[k, 0], r[table.effects[k, 1]])
        for j in range(partners + 1):
            slot = (own + (search.partners[j] if j < partners else 0)) & (_PAIR_SLOTS - 1)
            waivers[slot] = min(waivers[slot], cost * (_NEW_PAIR if j < partners else _NEW_VALUE))
            best = slot if waivers[slot] > waivers[best] else best
    waivers[best] -= _CROWDING
    return waivers[best]
