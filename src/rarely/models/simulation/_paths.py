"""Weighted paths: a change of measure by the importance function γ̂, within a weight window.

An event is taken in proportion to rate × γ̂(next state)^tempering, which without tempering is
Theorem 1 of Kuruganti and Strickland. Waiting times are forced so as to keep weight × γ̂ level. Were
γ̂ exact, that product would stay as it began. Where it has doubled the path splits, and where it has
halved the path plays roulette. A root with all its offspring is one sample, which is unbiased
whatever γ̂ is.

A defensive share of the steps is drawn from the model itself. A path that γ̂ would not have sent
that way has its window lowered for a while, so that it can show whether γ̂ was wrong.
"""

import math
from typing import NamedTuple

import numpy as np

from rarely._jit import Floats, Ints, inlined, kernel
from rarely.models.language._machine import Machine, assign, refresh
from rarely.models.listing._events import EventTable, fire, random
from rarely.models.listing._task import Reward
from rarely.models.simulation._importance import Importance, cell_of, learnt, log_value, row_of

# A path is a row: these columns, its variables, and its cell in each clause's small system.
TIME, WEIGHT, LOWERED, AGE, SPAN, STATE = range(6)
# A record of a jump has other columns in place of the last three, and ends with the variables.
DWELL, SLOPE, LOG_GUESS = LOWERED, AGE, SPAN
BORN, ALIVE, STEPS, ROOT_STEPS, INSTRUCTIONS, JUMPS, CUT = range(7)  # the tally
ENDED, GOES_ON, FAULT, ENDLESS, ABSORBED, _UNSPLIT = range(6)

_WINDOW = math.log(2)
_MOST_COPIES = 16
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
    width: float = _WINDOW  # on each side of the centre
    most_steps: float = math.inf  # of a root's family, after which it splits no more
    most_age: float = math.inf  # moves, after which a path is taken for endless


class Run(NamedTuple):
    """All that changes, so that a run can pause and go on."""

    starts: Floats
    log_values: Floats  # by root
    paths: Floats  # a stack, whose top is under way
    tally: Ints
    records: Floats  # an even sample of the jumps, in their order until it is full
    outlooks: Floats  # by record, each event's tilted rate, and f after it; the last f is its own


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
    shares: Floats  # of the clauses in e^f
    rows: Ints  # of the learnt terms: now, and after an event
    outlook: Floats  # as a record's


@kernel
def advance(s: Scene, pause: int) -> int:
    """Run the roots' families one by one, depth first, until all have ended or `pause` steps."""
    run, tally, status = s.run, s.run.tally, ENDED
    variables, clauses = run.starts.shape[1], len(s.cells)
    while tally[STEPS] < pause:
        if not tally[ALIVE]:
            if tally[BORN] == len(run.log_values):
                return ENDED
            for k in range(STATE):
                run.paths[0, k] = 0.0
            for v in range(variables):
                run.paths[0, STATE + v] = run.starts[tally[BORN] % len(run.starts), v]
            for c in range(clauses):
                run.paths[0, STATE + variables + c] = s.importance.starts[c]
            tally[ALIVE], tally[ROOT_STEPS] = 1, 0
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


@inlined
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
    if path[AGE] and (abs(excess) > s.controls.width or path[LOWERED]):
        status = _window(s, path, excess)
        if status != _UNSPLIT:
            return status

    total, idle = 0.0, r[s.table.rates[0]]
    for event in range(1, len(s.table.rates)):
        total += r[s.table.rates[event]]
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
        path[TIME] += 1
        total = norm
    elif end < np.inf or not has_begun:  # otherwise the time no longer matters
        slope = _wait(s, path, hazard, log_guess)
        if slope != slope:
            return GOES_ON
    if path[TIME] != time:
        log_guess = _log_guess(s, path, path[TIME])
    tilted = _tilt(s, path, int(waits), log_guess)
    if len(s.run.records):
        _record(s, path, norm / total, slope, log_guess)
    return _jump(s, path, int(waits), total, tilted)


@inlined
def _earn(s: Scene, path: Floats, amount: float) -> int:
    if amount > 0:
        values, root = s.run.log_values, s.run.tally[BORN] - 1
        values[root] = np.logaddexp(values[root], path[WEIGHT] + math.log(amount))
    return ENDED


@inlined
def _locate(s: Scene, path: Floats) -> None:
    """Find the state's cells, and the rows of its learnt terms."""
    r, tracked, clauses = s.machine.r, s.table.tracked, len(s.cells)
    for c in range(clauses):
        column = len(path) - clauses + c
        s.cells[c] = cell_of(s.importance, r[tracked[c]], int(path[column]))
        path[column] = s.cells[c]
    for j in range(s.rows.shape[1]):
        s.rows[0, j] = s.rows[1, j] = row_of(s.importance, j, r[tracked[clauses + j]])


@inlined
def _passed(times: Floats, path: Floats, time: float) -> float:
    span = int(path[SPAN])
    return (time - times[span]) / (times[span + 1] - times[span])


@inlined
def _log_guess(s: Scene, path: Floats, time: float) -> float:
    """ln γ̂ at a time in the path's present span. It leaves f and the clauses' shares in `s`."""
    times, shares, f = s.importance.times, s.shares, -np.inf
    while path[TIME] >= times[int(path[SPAN]) + 1] and path[SPAN] + 2 < len(times):
        path[SPAN] += 1
    passed = _passed(times, path, time)
    for c in range(len(shares)):
        shares[c] = log_value(s.importance, s.cells[c], int(path[SPAN]), passed)
        f = max(f, shares[c])
    if len(shares) > 1:
        total = 0.0
        for c in range(len(shares)):
            shares[c] = math.exp(shares[c] - f)
            total += shares[c]
        for c in range(len(shares)):
            shares[c] /= total
        f += math.log(total)
    elif len(shares):
        shares[0] = 1.0
    else:
        f = 0.0
    s.outlook[1, -1] = f
    return f + learnt(s.importance, s.rows[0], f, time) if s.rows.shape[1] else f


@inlined
def _window(s: Scene, path: Floats, excess: float) -> int:
    """Roulette or splitting, by how far ln(weight × γ̂) exceeds the window's centre."""
    paths, tally, width = s.run.paths, s.run.tally, s.controls.width
    path[LOWERED] = min(path[LOWERED] * (1 - _FADING * s.controls.defensive), max(-excess, 0.0))
    excess += path[LOWERED]
    if excess < -width:
        path[WEIGHT] -= excess
        return _UNSPLIT if random(s.bits) < math.exp(excess) else ENDED
    copies = int(min(math.exp(min(excess, _MOST_COPIES)) + 0.5, _MOST_COPIES))
    is_full = tally[ALIVE] + copies > len(paths) or tally[ROOT_STEPS] > s.controls.most_steps
    if excess <= width or is_full:
        return _UNSPLIT
    path[WEIGHT] -= math.log(copies)
    for _ in range(copies - 1):
        for k in range(len(path)):
            paths[tally[ALIVE], k] = path[k]
        tally[ALIVE] += 1
    return GOES_ON


@inlined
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
            onward = _tilt(s, path, 1, _log_guess(s, path, path[TIME]))
            pace = max(pace, min(onward, hazard) / 2, hazard * s.controls.defensive)
        stay = -math.log(1 - random(s.bits)) / pace
        if 0 <= stay < left:
            if pace != hazard:
                path[WEIGHT] += math.log(hazard / pace) + (pace - hazard) * stay
            path[TIME] += stay if s.goal.continuous else np.floor(stay) + 1
            return slope
        path[WEIGHT] += (pace - hazard) * left
        path[TIME], log_guess = later, log_later
        if later == times[-1] or later == s.goal.begin:
            return np.nan
        path[SPAN] += 1


@inlined
def _tilt(s: Scene, path: Floats, first: int, log_guess: float) -> float:
    """Fill in rate × (γ̂ after the event / γ̂ now)^tempering, from the `first` event, and add up."""
    table, r, importance, clauses = s.table, s.machine.r, s.importance, len(s.cells)
    f, time, tempering = s.outlook[1, -1], path[TIME], s.controls.tempering
    passed, phase, total = _passed(importance.times, path, time), int(time >= s.goal.begin), 0.0
    s.outlook[0, 0] = 0.0
    for event in range(first, len(table.rates)):
        tilted = r[table.rates[event]]
        if tilted and clauses:
            ratio, rest, log_ratio = 0.0, 1.0, 0.0
            for k in range(table.effects_of[event], table.effects_of[event + 1]):
                c, value = np.int64(table.effects[k, 0]), r[table.effects[k, 1]]
                if c >= clauses:
                    s.rows[1, c - clauses] = row_of(importance, c - clauses, value)
                    continue
                cell = cell_of(importance, value, s.cells[c])
                log_ratio = log_value(importance, cell, int(path[SPAN]), passed) - f
                ratio += math.exp(min(log_ratio, _MOST_LOG_RATIO))
                rest -= s.shares[c]
            ratio += max(rest, 0.0)
            if s.rows.shape[1]:
                after = s.outlook[1, event] = f + (math.log(ratio) if clauses > 1 else log_ratio)
                ratio *= math.exp(learnt(importance, s.rows[1], after, time) + f - log_guess)
                for j in range(s.rows.shape[1]):
                    s.rows[1, j] = s.rows[0, j]
            if r[table.watched[event, phase]] == 1:  # the path would be lost
                ratio = 0.0
            tilted *= ratio if tempering == 1 or not ratio else ratio**tempering
        s.outlook[0, event] = tilted
        total += tilted
    return total


@inlined
def _jump(s: Scene, path: Floats, first: int, total: float, tilted: float) -> int:
    """Draw an event from the mixture of the tilted rates and the model's, and make its move."""
    table, r = s.table, s.machine.r
    defensive = s.controls.defensive if 0 < tilted < np.inf else 1.0
    is_defensive = defensive > 0 and random(s.bits) < defensive
    event, mark = first, random(s.bits) * (total if is_defensive else tilted)
    for k in range(first, len(table.rates)):
        rate = r[table.rates[k]] if is_defensive else s.outlook[0, k]
        if rate > 0:
            event, mark = k, mark - rate
            if mark < 0:
                break
    if defensive < 1 and len(s.cells):
        steered = s.outlook[0, event] / tilted * (total / r[table.rates[event]])
        mixed = (1 - defensive) * steered + defensive
        path[WEIGHT] -= math.log(mixed)
        if mixed > 2 * steered:
            path[LOWERED] += math.log(mixed / (steered + 1e-300))
    path[AGE] += 1
    return FAULT if fire(table, s.machine, event, path[STATE:], s.work, s.bits) < 0 else GOES_ON


@inlined
def _record(s: Scene, path: Floats, dwell: float, slope: float, log_guess: float) -> None:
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
        record[DWELL], record[SLOPE], record[LOG_GUESS] = dwell, slope, log_guess
        for k in range(run.outlooks.shape[2]):
            run.outlooks[row, 0, k], run.outlooks[row, 1, k] = s.outlook[0, k], s.outlook[1, k]
