"""The three compiled loops that draw a chain's paths, with their likelihood ratios.

`_first_passages` has no clock and is the fastest. `in_steps` and `in_time` run up to a horizon,
add up costs, and can follow a scheme that changes with the time left.

A path that can no longer reach the target ends at once, and a self-loop that the scheme leaves
alone is skipped, however long it would last.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rarely._jit import Bools, Floats, Ints, Stream, kernel, stream, uniform
from rarely._summary import Batch
from rarely._workers import Draw

HIT = -1  # in place of the next state
MISS = -2
MAX_LOG_RATE = 650.0  # of a steered move, so that sums of rates stay finite
UNSTEERED = np.empty((0, 0))  # in place of a table of values
_LANES = 32  # paths advanced in turn, so that one's wait for memory overlaps the others' work
_BATCH_BUDGET = 200_000_000  # steps: a second or two, and far above a batch's usual work
_PATH_BUDGET = 2000  # further steps for each of its paths

# Walker's alias method: a state has a row of slots, and a slot has two outcomes. They lie together,
# since on a large chain the time goes on fetching them.
_SLOT = np.dtype(
    [
        ("threshold", float),  # below it the first outcome is taken
        ("row", np.int64, 2),  # the next state's first slot · 2³² + its slots; or HIT, or MISS
        ("log_ratio", float, 2),
    ]
)


class Walk(NamedTuple):
    """A task and a scheme as flat arrays, which is what compiled code can take."""

    first: Ints
    target: Ints
    log_weight: Floats  # the model's probability or rate; -inf where a path loses its value
    log_running: Floats  # the cost of a step, or of a unit of time
    log_final: Floats  # the cost of the state in which the path ends
    stops: Bools  # the states on entering which it ends
    q: Floats  # the scheme's probability or rate of each move
    log_ahead: Floats = UNSTEERED  # in place of q: [time left, state] → ln of the value to come


def _within_budget(loop: Callable[..., int], n: int, *arguments: Any) -> int:
    """The steps that `loop` takes over `n` paths. It gives -1 once they pass its budget."""
    budget = _BATCH_BUDGET + _PATH_BUDGET * n
    steps = loop(*arguments, budget)
    if steps < 0:
        raise ValueError(
            f"the paths are too long to simulate: {n:,} of them had not ended after "
            f"{budget:,} steps. Use a shorter time= or within=, a scheme that leads to the target "
            "faster, or, if the chain is small enough to solve, exact()."
        )
    return steps


def passage_draw(start: int, source: Ints, target: Ints, q: Floats, log_ratio: Floats) -> Draw:
    """First passages by moves of probability q, each to a state that has moves, HIT or MISS."""
    order = np.argsort(source, kind="stable")
    width = np.bincount(source)
    first = np.append(0, np.cumsum(width))
    rows = np.append(first[:-1] << 32 | width, [MISS, HIT])
    slots = np.empty(len(q), _SLOT)
    slots["threshold"], alias = _alias(first, q[order])
    outcomes = np.column_stack([order, order[alias]])
    slots["row"] = rows[target[outcomes]]
    slots["log_ratio"] = log_ratio[outcomes]
    return partial(_draw_passages, slots, rows[start])


def _draw_passages(slots: NDArray[np.void], start: int, rng: np.random.Generator, n: int) -> Batch:
    logs = np.empty(n)
    return Batch(logs, _within_budget(_first_passages, n, slots, start, logs, stream(rng)))


def draw_walks(
    loop: Callable[..., int],
    arguments: tuple[Any, ...],
    start: int,
    rng: np.random.Generator,
    n: int,
) -> Batch:
    """A batch from `in_steps` or `in_time`, given their `arguments` up to the starts."""
    logs = np.empty((2, n))
    steps = _within_budget(loop, n, *arguments, np.full(n, start), logs, stream(rng))
    return Batch(logs[0], steps, logs[1])


@kernel
def _alias(first: Ints, q: Floats) -> tuple[Floats, Ints]:
    """Each slot's threshold and second outcome, row by row, by Vose's method (1991)."""
    threshold = np.empty(len(q))
    alias = np.arange(len(q))
    small = alias.copy()  # stacks of the slots below and above their even share
    large = alias.copy()
    for state in range(len(first) - 1):
        begin = first[state]
        end = first[state + 1]
        total = q[begin:end].sum()
        smalls = larges = 0
        for k in range(begin, end):
            threshold[k] = q[k] / total * (end - begin)
            if threshold[k] < 1:
                small[smalls] = k
                smalls += 1
            else:
                large[larges] = k
                larges += 1
        while smalls and larges:
            donor = large[larges - 1]
            alias[small[smalls - 1]] = donor
            threshold[donor] -= 1 - threshold[small[smalls - 1]]
            if threshold[donor] < 1:
                small[smalls - 1] = donor
                larges -= 1
            else:
                smalls -= 1
    return threshold, alias


@kernel
def _first_passages(
    slots: NDArray[np.void], start: int, logs: Floats, state: Stream, budget: int
) -> int:
    """Fill `logs` with ln of each path's likelihood ratio, or -inf for a miss."""
    lanes = started = min(_LANES, len(logs))
    at = np.full(lanes, start)
    log_ratio = np.zeros(lanes)
    sample = np.arange(lanes)
    chosen = np.empty(lanes, np.uint64)
    rest = np.empty(lanes)
    steps = 0
    while lanes:
        ended = 0
        for lane in range(lanes):
            state, u = uniform(state)
            u *= at[lane] & 0xFFFFFFFF
            chosen[lane] = (at[lane] >> 32) + int(u)
            rest[lane] = u - int(u)
        for lane in range(lanes):  # short and without a branch, so that many fetches overlap
            slot = slots[chosen[lane]]
            outcome = np.uint64(rest[lane] >= slot["threshold"])
            at[lane] = row = slot["row"][outcome]
            log_ratio[lane] += slot["log_ratio"][outcome]
            ended |= row
        steps += lanes
        if steps > budget:
            return -1
        if ended >= 0:
            continue
        for lane in range(lanes - 1, -1, -1):
            if at[lane] >= 0:
                continue
            logs[sample[lane]] = log_ratio[lane] if at[lane] == HIT else -np.inf
            if started < len(logs):
                at[lane] = start
                log_ratio[lane] = 0.0
                sample[lane] = started
                started += 1
            else:  # the last lane takes its place
                lanes -= 1
                at[lane] = at[lanes]
                log_ratio[lane] = log_ratio[lanes]
                sample[lane] = sample[lanes]
    return steps


@kernel
def _pick(weight: Floats, begin: int, end: int, bound: float) -> int:
    """The first place from `begin` at which the weights add up to more than `bound`, or `end`."""
    for k in range(begin, end):
        bound -= weight[k]
        if bound < 0:
            return k
    return end


@kernel
def in_steps(
    walk: Walk,
    horizon: int,
    additive: bool,
    p: Floats,
    releases: Bools,
    visits: Ints,
    starts: Ints,
    logs: Floats,
    state: Stream,
    budget: int,
) -> int:
    """Fill `logs` with ln hL and ln h²L, for a path's cost h and its likelihood ratio L.

    If `releases` is not empty, each cost is weighted by the ratio so far, and from those states on
    the model's own `p` hold. If `visits` is not empty, it counts those to each state.
    """
    first, target, log_p, log_running, log_final, stops, q, log_ahead = walk
    weight = np.empty(len(q)) if len(log_ahead) else q
    steps = 0
    for sample, x in enumerate(starts):
        cost = -np.inf if additive else 0.0
        ratio = 0.0
        is_released = False
        for left in range(horizon - 1, -1, -1):
            steps += 1
            if steps > budget:
                return -1
            if len(visits):
                visits[x] += 1
            earned = log_running[x]
            if len(releases):
                earned += ratio
                is_released |= releases[x]
            cost = np.logaddexp(cost, earned) if additive else cost + earned
            begin = first[x]
            end = first[x + 1]
            total = 1.0
            if len(log_ahead):  # in proportion to p times the mean cost in all, given the move
                top = -np.inf
                for k in range(begin, end):
                    ahead = log_ahead[min(left, len(log_ahead) - 1), target[k]]
                    weight[k] = log_p[k] + (np.logaddexp(cost, ahead) if additive else ahead)
                    top = max(top, weight[k])
                total = 0.0
                for k in range(begin, end):
                    weight[k] = math.exp(weight[k] - top)
                    total += weight[k]
            state, u = uniform(state)
            k = _pick(p if is_released else weight, begin, end, u * total)
            if k == end:  # a move that the model does not have, or no move is of any use
                ratio = -np.inf
                break
            if not is_released:
                ratio += log_p[k] - math.log(weight[k] / total)
            x = target[k]
            if stops[x] or ratio == -np.inf:
                break
        cost = np.logaddexp(cost, log_final[x]) if additive else cost + log_final[x]
        logs[0, sample] = cost if len(releases) else cost + ratio
        logs[1, sample] = cost + logs[0, sample]
    return steps


@kernel
def in_time(
    walk: Walk,
    exits: Floats,
    scheme_exits: Floats,
    edges: Floats,
    starts: Ints,
    logs: Floats,
    state: Stream,
    budget: int,
) -> int:
    """The same in continuous time, whose unit is the horizon.

    A path drawn at rates q instead of r has the likelihood ratio Π r/q over its jumps, times
    exp ∫ (Q − R) dt, where R and Q are the `exits` of the state that it is in. Row j of the table
    steers while the time left is between `edges[j]` and `edges[j + 1]`. A steered path is paid its
    running cost once, as a last move; any other all along, with the ratio of each moment.
    """
    first, target, log_rate, log_running, log_final, stops, q, log_ahead = walk
    weight = np.empty(len(q)) if len(log_ahead) else q
    steps = 0
    for sample, x in enumerate(starts):
        left = 1.0
        span = len(edges) - 2
        ratio = 0.0
        value = square = spent = -np.inf
        while span >= 0 and not stops[x] and ratio > -np.inf:
            steps += 1
            if steps > budget:
                return -1
            begin = first[x]
            end = first[x + 1]
            total = scheme_exits[x]
            paying = 0.0  # the rate of that last move
            if len(log_ahead):
                ahead = log_ahead[span]
                if ahead[x] == -np.inf:
                    ratio = -np.inf
                    break
                total = paying = math.exp(min(log_running[x] - ahead[x], MAX_LOG_RATE))
                for k in range(begin, end):
                    log_q = log_rate[k] + (ahead[target[k]] - ahead[x])
                    weight[k] = math.exp(min(log_q, MAX_LOG_RATE))
                    total += weight[k]
            state, u = uniform(state)
            stay = -math.log1p(-u) / total if total else np.inf
            held = min(stay, left - edges[span])
            drift = (total - exits[x]) * held
            if log_running[x] > -np.inf and held > 0:
                before = spent
                earned = log_running[x] + math.log(held)
                spent = np.logaddexp(spent, earned)
                if not len(log_ahead):
                    mean = -math.expm1(-abs(drift)) / abs(drift) if drift else 1.0
                    paid = ratio + earned + max(drift, 0.0) + math.log(mean)
                    value = np.logaddexp(value, paid)
                    square = np.logaddexp(square, paid + np.logaddexp(before, spent))
            ratio += drift
            if held < stay:
                left = edges[span]
                span -= 1
                continue
            left -= stay
            state, u = uniform(state)
            k = _pick(weight, begin, end, u * total)
            if k == end:
                if paying:
                    value = ratio + log_running[x] - math.log(paying)
                    square = value + math.log(2) + spent
                ratio = -np.inf
                break
            ratio += log_rate[k] - math.log(weight[k])
            x = target[k]
        logs[0, sample] = np.logaddexp(value, ratio + log_final[x])
        logs[1, sample] = np.logaddexp(square, ratio + 2 * log_final[x])
    return steps
