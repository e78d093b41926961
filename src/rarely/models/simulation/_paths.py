"""Weighted paths: a change of measure by the importance function γ̂, within a weight window.

An event is taken in proportion to rate × γ̂(next state)^tempering, which without tempering is
Theorem 1 of Kuruganti and Strickland. Waiting times are forced so as to keep weight × γ̂ level. Were
γ̂ exact, that product would stay as it began. Where it has doubled the path splits, and where it has
halved the path plays roulette. A root with all its offspring is one sample, which is unbiased
whatever γ̂ is.

There are two defences. A share of the roots follows the model itself, and all are weighed by that
mixture (Hesterberg, 1995). And so does a share of the steps: a path that γ̂ would not have sent
that way has its window lowered for a while, so that it can show whether γ̂ was wrong.
"""

import math
from typing import NamedTuple

import numpy as np

from rarely._jit import Floats, Ints, internal, kernel
from rarely.models.language import Machine, assign, refresh
from rarely.models.listing._events import EventTable, fire, random
from rarely.models.listing._task import Reward
from rarely.models.simulation._importance import Importance, cell_of, learnt, log_value, row_of

# A path is a row: these columns, its variables, and its cell in each clause's small system.
# Its weight is its likelihood ratio times what the window has made of it; both are logarithms.
TIME, WEIGHT, RATIO, LOWERED, AGE, SPAN, STATE = range(7)
# A record of a jump has other columns in place of the last three, and ends with the variables.
DWELL, SLOPE, LOG_GUESS = LOWERED, AGE, SPAN
BORN, ALIVE, STEPS, ROOT_STEPS, INSTRUCTIONS, JUMPS, CUT, PLAIN, OUTSIDE = range(9)  # the tally
ENDED, GOES_ON, FAULT, ENDLESS, ABSORBED, _UNSPLIT = range(6)

_WINDOW = math.log(2)
_MOST_COPIES = 16
_BYSTANDER = 0.5  # of its rate, that a setback keeps beside a sure gain
_ASTRAY = 5.0  # by which ln γ̂ has fallen
_FADING = 10.0  # of a lowered window in a step, over the defensive share: it lasts a few paths
_MOST_LOG_RATIO = 300.0  # of γ̂ over one move, lest a rate overflow


class Goal(NamedTuple):
    """A task as the kernel takes it."""

    cost: int  # a register, as is the next
    stop: int
    reward: int
    begin: float
    stops_early: bool
    spares_start: bool
    continuous: bool


class Controls(NamedTuple):
    tempering: float = 1.0
    centre: float = 0.0  # of the window for ln(weight × γ̂)
    defensive: float = 0.0  # the share of steps that the model draws
    plain: float = 0.0  # the share of roots that it draws
    most_steps: float = math.inf  # of a root's family, after which it splits no more
    most_age: float = math.inf  # moves, after which a path is taken for endless


class Run(NamedTuple):
    """All that changes, so that a run can pause and go on."""

    start: Floats
    log_values: Floats  # by root
    paths: Floats  # a stack, whose top is under way
    tally: Ints
    records: Floats  # an even sample of the jumps, in their order until it is full
    tilted: Floats  # by record, the tilted rates


class Scene(NamedTuple):
    """All that a step needs."""

    table: EventTable
    machine: Machine
    goal: Goal
    importance: Importance
    controls: Controls
    run: Run
    bits: Ints  # the random stream
    work: Ints
    cells: Ints  # by clause
    shares: Floats  # of the clauses in Σ F, and last ln Σ F
    rows: Ints  # of the learnt terms: now, and after an event
    rates: Floats  # by event, in the model and tilted; and their sums by block and by action
    of_blocks: Floats
    of_actions: Floats


@kernel
def advance(s: Scene, pause: int) -> int:
    """Run the roots' families one by one, depth first, until all have ended or `pause` steps."""
    run, tally, status = s.run, s.run.tally, ENDED
    variables, clauses = len(run.start), len(s.cells)
    while tally[STEPS] < pause:
        if not tally[ALIVE]:
            if tally[BORN] == len(run.log_values):
                return ENDED
            for k in range(STATE):
                run.paths[0, k] = 0.0
            for v in range(variables):
                run.paths[0, STATE + v] = run.start[v]
            for c in range(clauses):
                run.paths[0, STATE + variables + c] = s.importance.starts[c]
            tally[ALIVE], tally[ROOT_STEPS] = 1, 0
            tally[PLAIN] = random(s.bits) < s.controls.plain
            tally[BORN] += 1
        path = run.paths[tally[ALIVE] - 1]
        if status == ENDED:  # this is another path than the last
            for v in range(variables):
                assign(s.machine, v, path[STATE + v])
        tally[INSTRUCTIONS] += refresh(s.machine)
        tally[STEPS] += 1
        tally[ROOT_STEPS] += 1
        status = _step(s, path)
        if status == ENDED:
            tally[ALIVE] -= 1
        elif status != GOES_ON:
            return status
    return GOES_ON


@internal
def _step(s: Scene, path: Floats) -> int:
    """Earn what the state gives, keep the weight in its window, wait, and jump."""
    goal, r, times = s.goal, s.machine.r, s.importance.times
    time, cost, end = path[TIME], r[goal.cost], times[-1]
    has_begun = time >= goal.begin
    stopped = r[goal.stop] != 0 and (has_begun or goal.stops_early)
    spared = stopped and goal.spares_start and not path[AGE]
    earned, status = 0.0, ENDED
    if goal.reward == Reward.HIT.value and cost and has_begun:
        earned = 1.0
    elif stopped and not spared:
        return ENDED
    elif not 0 <= cost < np.inf:
        return FAULT
    elif time >= end:
        earned = cost * (goal.reward == Reward.FINAL.value)
    elif path[AGE] > s.controls.most_age:
        s.run.tally[CUT] += 1
        return ENDED if len(s.run.records) else ENDLESS
    else:
        status = GOES_ON
    if status == ENDED:
        return _earn(s, path, earned)

    _locate(s, path)
    log_guess = _log_guess(s, path, time)
    excess = path[WEIGHT] + log_guess - s.controls.centre
    if s.run.tally[PLAIN]:  # it never splits, and plays roulette only once it is far astray
        excess = min(excess - path[RATIO] + _ASTRAY, 0.0)
    if path[AGE] and (abs(excess) > _WINDOW or path[LOWERED]):
        status = _window(s, path, excess)
        if status != _UNSPLIT:
            return status

    for event in range(1, len(s.table.rates)):
        s.rates[0, event] = r[s.table.rates[event]]
    s.rates[0, 0] = 0.0
    total, idle = _total(s, 0), r[s.table.rates[0]]
    if not total + idle < np.inf:
        return FAULT
    norm = 1.0 if goal.continuous or not total else total + idle
    # In discrete time, likely self-loops are skipped as one stay.
    waits = goal.continuous or not total or (total < norm / 2 and not spared)
    hazard = total if goal.continuous or not waits else -math.log1p(-total / norm)
    if not total and end == np.inf and has_begun:
        if goal.reward == Reward.RUNNING.value:
            return ABSORBED
        return _earn(s, path, cost * (goal.reward == Reward.FINAL.value))
    if goal.reward == Reward.RUNNING.value and has_begun and cost:
        dwell = -math.expm1(-hazard * (end - time)) * norm / total if total else end - time
        _earn(s, path, cost * dwell if waits else cost)

    slope = 0.0
    if not waits:
        s.rates[0, 0] = idle
        total = _total(s, 0)
        # Blocks are tilted each by itself, and would all leap at once on the very last step.
        path[TIME] += len(s.of_blocks[0]) == 1
    elif end < np.inf or not has_begun:  # otherwise the time no longer matters
        slope = _wait(s, path, hazard, log_guess)
        if slope != slope:
            return GOES_ON
    if path[TIME] != time:
        log_guess = _log_guess(s, path, path[TIME])
    tilted = _tilt(s, path, log_guess) if len(s.cells) else 0.0
    if len(s.run.records):
        _record(s, path, norm, total, slope, log_guess)
    if not waits:
        path[TIME] = time + 1
    return _jump(s, path, total, tilted)


@internal
def _total(s: Scene, side: int) -> float:
    """The total rate in the model (0) or tilted (1): sums within blocks, and products over them."""
    table, total = s.table, 0.0
    for action in range(len(table.blocks_of) - 1):
        product = 1.0
        for block in range(table.blocks_of[action], table.blocks_of[action + 1]):
            own = 0.0
            for event in range(table.events_of[block], table.events_of[block + 1]):
                own += s.rates[side, event]
            s.of_blocks[side, block] = own
            product = product * own if product != 0 and own != 0 else 0.0
        s.of_actions[side, action] = product
        total += product
    return total


@internal
def _earn(s: Scene, path: Floats, amount: float) -> int:
    if amount > 0:
        values, root = s.run.log_values, s.run.tally[BORN] - 1
        mixture = 1 + s.controls.plain * math.expm1(min(path[RATIO], _MOST_LOG_RATIO))
        values[root] = np.logaddexp(values[root], path[WEIGHT] + math.log(amount / mixture))
    return ENDED


@internal
def _locate(s: Scene, path: Floats) -> None:
    """Find the state's cells, and the rows of its learnt terms."""
    r, tracked, clauses = s.machine.r, s.table.tracked, len(s.cells)
    for c in range(clauses):
        column = len(path) - clauses + c
        cell = cell_of(s.importance, r[tracked[c]], -1)
        s.run.tally[OUTSIDE] += cell < 0
        s.cells[c] = int(path[column]) if cell < 0 else cell
        path[column] = s.cells[c]
    for j in range(s.rows.shape[1]):
        s.rows[0, j] = s.rows[1, j] = row_of(s.importance, j, r[tracked[clauses + j]])


@internal
def _passed(times: Floats, path: Floats, time: float) -> float:
    span = int(path[SPAN])
    return (time - times[span]) / (times[span + 1] - times[span])


@internal
def _log_guess(s: Scene, path: Floats, time: float) -> float:
    """ln γ̂ at a time in the path's present span. It leaves the clauses' shares in `s`."""
    times, shares, clauses = s.importance.times, s.shares, len(s.cells)
    while path[TIME] >= times[int(path[SPAN]) + 1] and path[SPAN] + 2 < len(times):
        path[SPAN] += 1
    if not clauses:
        return 0.0
    passed, top, total = _passed(times, path, time), -np.inf, 0.0
    for c in range(clauses):
        shares[c] = log_value(s.importance, s.cells[c], int(path[SPAN]), passed)
        top = max(top, shares[c])
    for c in range(clauses):
        shares[c] = math.exp(shares[c] - top) if shares[c] < top else 1.0
        total += shares[c]
    for c in range(clauses):
        shares[c] /= total
    shares[-1] = top + math.log(total) if total > 1 else top
    return min(shares[-1], s.importance.top) + learnt(s.importance, s.rows[0])


@internal
def _window(s: Scene, path: Floats, excess: float) -> int:
    """Roulette or splitting, by how far ln(weight × γ̂) exceeds the window's centre."""
    paths, tally = s.run.paths, s.run.tally
    path[LOWERED] = min(path[LOWERED] * (1 - _FADING * s.controls.defensive), max(-excess, 0.0))
    excess += path[LOWERED]
    if excess < -_WINDOW:
        path[WEIGHT] -= excess
        return _UNSPLIT if random(s.bits) < math.exp(excess) else ENDED
    copies = int(min(math.exp(min(excess, _MOST_COPIES)) + 0.5, _MOST_COPIES))
    is_full = tally[ALIVE] + copies > len(paths) or tally[ROOT_STEPS] > s.controls.most_steps
    if excess <= _WINDOW or is_full:
        return _UNSPLIT
    path[WEIGHT] -= math.log(copies)
    for _ in range(copies - 1):
        for k in range(len(path)):
            paths[tally[ALIVE], k] = path[k]
        tally[ALIVE] += 1
    return GOES_ON


@internal
def _wait(s: Scene, path: Floats, hazard: float, log_guess: float) -> float:
    """Forcing: wait at the rate that keeps weight × γ̂ level.

    Gives the slope of ln γ̂ at the jump, or NaN if the task's beginning or its end comes first.
    """
    times = s.importance.times
    while True:
        later = times[int(path[SPAN]) + 1]
        left, log_later = later - path[TIME], _log_guess(s, path, later)
        slope = (log_later - log_guess) / left
        pace = hazard - s.controls.tempering * slope if hazard else 0.0
        if pace < hazard / 2:  # a difference of nearly equal numbers, so ask the events
            onward = _tilt(s, path, _log_guess(s, path, path[TIME]))
            pace = max(pace, min(onward, hazard) / 2, hazard * s.controls.defensive)
        stay = -math.log(1 - random(s.bits)) / (hazard if s.run.tally[PLAIN] else pace)
        if 0 <= stay < left:
            odds = hazard / pace
            if not s.goal.continuous:
                stay, odds = np.floor(stay), math.expm1(-hazard) / math.expm1(-pace)
            if pace != hazard:
                _weigh(path, math.log(odds) + (pace - hazard) * stay)
            path[TIME] += stay + (not s.goal.continuous)
            return slope
        _weigh(path, (pace - hazard) * left)
        path[TIME], log_guess = later, log_later
        if later == times[-1] or later == s.goal.begin:
            return np.nan
        path[SPAN] += 1


@internal
def _tilt(s: Scene, path: Floats, log_guess: float) -> float:
    """Fill in rate × (γ̂ after the event / γ̂ now)^tempering, and give the total."""
    table, r, importance, clauses = s.table, s.machine.r, s.importance, len(s.cells)
    log_sum, time, tempering = s.shares[-1], path[TIME], s.controls.tempering
    passed, phase = _passed(importance.times, path, time), int(time >= s.goal.begin)
    room = math.exp(importance.top - log_sum) if clauses > 1 else np.inf
    for event in range(len(table.rates)):
        tilted = s.rates[0, event]
        if tilted:
            ratio, rest = 0.0, 1.0
            for k in range(table.effects_of[event], table.effects_of[event + 1]):
                c, value = int(table.effects[k, 0]), r[table.effects[k, 1]]
                if c >= clauses:
                    s.rows[1, c - clauses] = row_of(importance, c - clauses, value)
                    continue
                cell = cell_of(importance, value, s.cells[c])
                log_ratio = log_value(importance, cell, int(path[SPAN]), passed) - log_sum
                ratio += math.exp(min(log_ratio, _MOST_LOG_RATIO))
                rest -= s.shares[c]
            ratio = min(ratio + max(rest, 0.0), room) / min(room, 1.0)
            if s.rows.shape[1]:
                ratio *= math.exp(
                    learnt(importance, s.rows[1]) + min(log_sum, importance.top) - log_guess
                )
                for j in range(s.rows.shape[1]):
                    s.rows[1, j] = s.rows[0, j]
            if event < table.events_of[1] and r[table.watched[event, phase]]:  # it would be lost
                ratio = 0.0
            tilted *= ratio if tempering == 1 or not ratio else ratio**tempering
        s.rates[1, event] = tilted
    if len(table.blocks_of) > 2:
        _spare_bystanders(s)
    return _total(s, 1)


@internal
def _spare_bystanders(s: Scene) -> None:
    """While one block gains, do not rule out the others' setbacks: the gain may make them moot."""
    table = s.table
    for action in range(1, len(table.blocks_of) - 1):
        all_gains = 1.0
        for turn in range(2):
            for block in range(table.blocks_of[action], table.blocks_of[action + 1]):
                gain = 1.0
                for event in range(table.events_of[block], table.events_of[block + 1]):
                    gain += max(s.rates[1, event] - s.rates[0, event], 0.0) / s.of_blocks[0, block]
                all_gains *= 1.0 if turn else gain
                least = _BYSTANDER * (1 - gain / all_gains) * turn
                for event in range(table.events_of[block], table.events_of[block + 1]):
                    s.rates[1, event] = max(s.rates[1, event], least * s.rates[0, event])


@internal
def _jump(s: Scene, path: Floats, total: float, tilted: float) -> int:
    """Draw events from the mixture of the tilted rates and the model's, and make their moves."""
    table, is_steered = s.table, 0 < tilted < np.inf
    side = int(is_steered and not s.run.tally[PLAIN] and random(s.bits) >= s.controls.defensive)
    action = _pick(s, s.of_actions[side], 0, len(table.blocks_of) - 1, tilted if side else total)
    steered, count = total / tilted, 0
    for block in range(table.blocks_of[action], table.blocks_of[action + 1]):
        first, last = table.events_of[block], table.events_of[block + 1]
        event = _pick(s, s.rates[side], first, last, s.of_blocks[side, block])
        steered *= s.rates[1, event] / s.rates[0, event]
        s.work[count] = table.roots[event]
        count += 1
    if is_steered:
        mixed = (1 - s.controls.defensive) * steered + s.controls.defensive
        _weigh(path, -math.log(mixed))
        if mixed > 2 * steered:
            path[LOWERED] += math.log(mixed / (steered + 1e-300))
    changes = fire(table, s.machine, count, path[STATE:], s.work, s.bits)
    path[AGE] += changes > 0 or not s.goal.continuous
    return FAULT if changes < 0 else GOES_ON


@internal
def _weigh(path: Floats, log_ratio: float) -> None:
    path[WEIGHT] += log_ratio
    path[RATIO] += log_ratio


@internal
def _pick(s: Scene, weights: Floats, first: int, last: int, total: float) -> int:
    """An index from `first` to before `last`, in proportion to its weight."""
    chosen, mark = first, total * random(s.bits) if last - first > 1 else 0.0
    for k in range(first, last):
        if weights[k] > 0:
            chosen, mark = k, mark - weights[k]
            if mark < 0:
                break
    return chosen


@internal
def _record(
    s: Scene, path: Floats, norm: float, total: float, slope: float, log_guess: float
) -> None:
    """Reservoir sampling of the jumps."""
    run = s.run
    row = run.tally[JUMPS]
    run.tally[JUMPS] += 1
    if row >= len(run.records):
        row = int(random(s.bits) * run.tally[JUMPS])
    if row < len(run.records):
        record = run.records[row]
        for k in range(len(record)):
            record[k] = path[k]
        record[DWELL], record[SLOPE], record[LOG_GUESS] = norm / total, slope, log_guess
        for k in range(run.tilted.shape[1]):
            run.tilted[row, k] = s.rates[1, k] / norm
