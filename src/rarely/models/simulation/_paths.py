"""Weighted paths: a change of measure by the importance function γ̂, within a weight window.

An event is taken in proportion to rate × γ̂(next state)^tempering, which without tempering is the
h-transform of Theorem 1 of Kuruganti and Strickland. Waiting times are forced so as to keep
weight × γ̂ level. Were γ̂ exact, that product would stay as it began. Where it has doubled the path
splits, and where it has halved the path plays Russian roulette. A root with all its offspring is
one sample, which is unbiased whatever γ̂ is.

There are two defensive mixtures (Hesterberg, 1995). A share of the roots follows the model itself,
and all are weighed by that mixture. And so does a share of the steps: a path that γ̂ would not have
sent that way has its window lowered for a while, so that it can show whether γ̂ was wrong.
"""

import math
from typing import NamedTuple

import numpy as np

from rarely._jit import Floats, Ints, inlined, internal
from rarely.models.language import Machine, refresh
from rarely.models.listing._events import EventTable, fire, load
from rarely.models.listing._kernels import copy, members, random
from rarely.models.listing._task import Reward
from rarely.models.simulation._clocks import (
    Clocks,
    elapse,
    event_of,
    exposure,
    mean_hazard,
    race,
    set_phases,
)
from rarely.models.simulation._importance import Importance, between, cell_of, learnt
from rarely.models.simulation._scores import STAYING, Scores, add, earn, jump, note

# A path is a row: these columns, its variables, and its cell in each clause's small system.
# With clocks, before the cells come two columns for each, and a count of firings in no time.
# Its weight is its likelihood ratio times what the window has made of it; both are logarithms.
TIME, WEIGHT, RATIO, LOWERED, AGE, SPAN, STATE = range(7)
# A record of a jump has these in place of the last three, and ends with the variables.
DWELL, SLOPE, LOG_GAMMA = range(LOWERED, STATE)
BORN, ALIVE, STEPS, ROOT_STEPS, INSTRUCTIONS, JUMPS, CUT, PLAIN, OUTSIDE = range(9)  # the tally
# What has become of a path:
ENDED, GOES_ON, FAULT, UNDEFINED, ENDLESS, ABSORBED, LOOPS, _UNSPLIT = range(8)

_WINDOW = math.log(2)  # half the width of the weight window
_MOST_COPIES = 16  # at one step, lest one error of γ̂ flood the stack
_SETBACK = 0.5  # of its rate, that a block's setback keeps beside another's sure gain
_DEFENSIVE_FALL = 5.0  # of ln γ̂, before a defensive root plays roulette
_FADING = 10.0  # of a lowered window in a step, over the defensive share: it lasts a few paths
_MOST_LOG_RATIO = 300.0  # of γ̂ over one move, lest a rate overflow
_MOST_AT_ONCE = 100_000  # firings in no time, which are then taken for a loop


class Controls(NamedTuple):
    """What a scheme is made of, beside its importance function."""

    tempering: float = 1.0
    centre: float = 0.0  # of the weight window for ln(weight × γ̂)
    defensive: float = 0.0  # the share of steps that the model draws
    plain: float = 0.0  # the share of roots that it draws
    most_steps: float = math.inf  # of a root's family, after which it splits no more
    most_age: float = math.inf  # moves, after which a path is taken for endless
    closely: float = 0.0  # 1 for a step in every phase of a clock, so that records show them all


class Run(NamedTuple):
    """All that a step needs and all that it changes, so that a run can pause and go on."""

    table: EventTable  # it tracks the clauses' keys, and watches the features and then the losses
    importance: Importance
    controls: Controls
    clauses: int
    reward: Reward  # the task's, as are the next three
    begin: float
    stops_early: bool
    spares_start: bool
    continuous: bool
    root: Floats  # a new path
    paths: Floats  # a stack, whose top is under way
    tally: Ints
    records: Floats  # an even sample of the jumps, in their order until it is full
    tilted: Floats  # by record, the tilted rates
    work: Ints
    shares: Floats  # of the clauses in Σ F, and last ln Σ F
    rates: Floats  # by event, in the model (row 0) and tilted (row 1)
    of_blocks: Floats  # their sums by block
    of_actions: Floats  # and the products of those
    log_values: Floats  # by root
    machine: Machine
    bits: Ints  # the random stream
    scores: Scores


@inlined
def advance(run: Run, clocks: Clocks | None, pause: int) -> int:
    """Run the roots' families one by one, depth first, until all have ended or `pause` steps.

    It is compiled apart for None, so that a model without clocks pays nothing for them.
    """
    tally = run.tally
    status = ENDED
    while tally[STEPS] < pause:
        if not tally[ALIVE]:
            if tally[BORN] == len(run.log_values):
                return ENDED
            copy(run.root, run.paths[0])
            run.scores.paths[:1] = 0.0
            tally[BORN] += 1
            tally[ALIVE] = 1
            tally[ROOT_STEPS] = 0
            tally[PLAIN] = random(run.bits) < run.controls.plain
        path = run.paths[tally[ALIVE] - 1]
        if status == ENDED:  # this is another path than the last
            load(run.machine, path[STATE : STATE + run.table.limits.shape[1]])
        tally[INSTRUCTIONS] += refresh(run.machine)
        tally[STEPS] += 1
        tally[ROOT_STEPS] += 1
        status = _step(run, clocks, path)
        if status == ENDED:
            tally[ALIVE] -= 1
        elif status != GOES_ON:
            return status
    return GOES_ON


@internal
def _step(run: Run, clocks: Clocks | None, path: Floats) -> int:
    """Earn what the state gives, keep the weight in its window, wait, and jump."""
    table = run.table
    r = run.machine.r
    time = path[TIME]
    end = run.importance.times[-1]
    if clocks is not None:
        own = path[STATE + table.limits.shape[1] : len(path) - run.clauses]
        until_look = set_phases(
            clocks, run.machine, path[STATE:], own, time, run.controls.closely > 0
        )
        run.tally[INSTRUCTIONS] += refresh(run.machine)
    cost = r[table.outputs[0]]
    final_cost = cost * (run.reward == Reward.FINAL)
    is_running = run.reward == Reward.RUNNING
    has_begun = time >= run.begin
    stop = r[table.outputs[1]]
    stops = stop != 0 and (has_begun or run.stops_early)
    if run.reward == Reward.HIT and cost > 0 and has_begun:
        return _earn(run, path, 1.0, 0.0, False)
    if np.isnan(stop if is_running else stop + cost):
        return UNDEFINED
    if stops and (path[AGE] or not run.spares_start):
        return ENDED
    if not 0 <= cost < np.inf:
        return FAULT
    if time >= end:
        return _earn(run, path, final_cost, 0.0, False)
    if path[AGE] > run.controls.most_age:
        run.tally[CUT] += 1
        return ENDED if len(run.records) else ENDLESS

    for c in range(run.clauses):
        cell = cell_of(run.importance, r[table.tracked[c]], -1)
        if cell < 0:
            run.tally[OUTSIDE] += 1
        else:
            path[c - run.clauses] = cell
    log_sum = _log_sum(run, path, time)
    terms = learnt(run.importance, r, table.watched[0])
    status = _weight_window(run, path, log_sum + terms)
    if status != _UNSPLIT:
        return status

    for event in range(len(table.rates)):
        run.rates[0, event] = r[table.rates[event]]
    idle = run.rates[0, 0]
    run.rates[0, 0] = 0.0
    total = _total(run, 0)
    if not total + idle < np.inf:
        return FAULT
    if not total and end == np.inf and has_begun:
        return ABSORBED if is_running else _earn(run, path, final_cost, 0.0, False)
    if clocks is not None:
        return _race(run, clocks, path, own, until_look, log_sum, terms)
    norm = 1.0
    hazard = total
    waits = True
    if total and not run.continuous:  # likely self-loops are skipped as one stay
        norm = total + idle
        waits = total < idle and not stops
        hazard = -math.log1p(-total / norm) if waits else total
    if is_running and has_begun and cost:
        dwell = -math.expm1(-hazard * (end - time)) * norm / total if total else end - time
        stay = 0.0  # the mean of that before an instant which earns
        if waits and total and len(run.scores.fired):
            stay = 1 / (hazard if run.continuous else math.expm1(hazard))
            stay -= (end - time) / math.expm1(hazard * (end - time)) if end < np.inf else 0.0
        _earn(run, path, cost * dwell if waits else cost, stay, True)

    slope = 0.0
    if not waits:
        run.rates[0, 0] = idle
        total = _total(run, 0)
        # Blocks are tilted each by itself, and would all leap at once on the very last step.
        path[TIME] += len(table.blocks_of) == 2
    elif end < np.inf or not has_begun:  # otherwise the time no longer matters
        slope = _wait(run, path, hazard, log_sum, terms)
        _stay(run, path[TIME] - time - (not (run.continuous or np.isnan(slope))))
        if np.isnan(slope):
            return GOES_ON
    else:
        _stay(run, (1.0 if run.continuous else idle) / total)
    if path[TIME] != time:
        log_sum = _log_sum(run, path, path[TIME])
    tilted = _tilt(run, path, terms) if run.clauses else 0.0
    if len(run.records):
        _record(run, path, norm, total, slope, log_sum + terms)
    if not waits:
        path[TIME] = time + 1
    return _jump(run, path, total, tilted)


@internal
def _race(
    run: Run, clocks: Clocks, path: Floats, own: Floats, left: float, log_sum: float, terms: float
) -> int:
    """Wait and jump where clocks run. Each hazard is tilted as its event is in the stand-in.

    That holds for the time that is `left` until a phase or a span ends. Fixed delays just run.
    """
    table = run.table
    r = run.machine.r
    earns = run.reward == Reward.RUNNING and path[TIME] >= run.begin
    later = run.importance.times[int(path[SPAN]) + 1]
    defensive = run.controls.defensive if run.clauses else 1.0
    if run.clauses:
        _tilt(run, path, terms)
    if len(run.records):
        rise = _log_sum(run, path, later) - log_sum if later < np.inf else 0.0
        slope = rise / (later - path[TIME])
        _record(run, path, 1.0, run.of_actions[0, 0], slope, log_sum + terms)
    for j in range(len(clocks.guards)):
        event = event_of(clocks, own, j)
        ratio = 1.0
        if run.rates[0, event] and clocks.is_random[j]:
            ratio = run.rates[1, event] / run.rates[0, event]
            if earns and r[clocks.earnings[j]]:
                ratio += r[clocks.earnings[j]] * math.exp(min(-log_sum - terms, _MOST_LOG_RATIO))
        # Where the stand-in is blind to a high hazard, keep to its pace. Atoms have none.
        if ratio > 1 and not clocks.slack[j]:
            hazard = mean_hazard(clocks, own, j, min(1 / run.of_actions[1, 0], later - path[TIME]))
            ratio = max(ratio * min(run.rates[0, event] / hazard, 1.0), 1.0)
        clocks.work[0, j] = defensive + (1 - defensive) * ratio
    run.rates[:, clocks.first_event :] = 0.0
    total = _total(run, 0)
    tilted = _total(run, 1)
    factor = defensive + (1 - defensive) * tilted / total if total else 1.0

    is_plain = run.tally[PLAIN] > 0
    more, jumps = exposure(factor, is_plain, run.bits)
    wait = min(
        later - path[TIME], left if run.clauses or run.controls.closely else np.inf, more / total
    )
    jumps &= wait == more / total
    wait, winner, fires = race(clocks, r, own, wait, is_plain, run.bits)
    if earns and r[table.outputs[0]]:  # the integral of the weight, from one random time
        part = wait * random(run.bits)
        log_ratio = (factor - 1) * total * part + elapse(clocks, r, own, part, len(own), False)
        _weigh(path, log_ratio)
        _earn(run, path, r[table.outputs[0]] * wait, part, True)
        _weigh(path, -log_ratio)
    _weigh(path, (factor - 1) * total * wait + elapse(clocks, r, own, wait, winner, True))
    path[TIME] = later if wait == later - path[TIME] else path[TIME] + wait
    _stay(run, wait)
    own[-1] = 0.0 if wait else own[-1] + 1
    if fires:
        _weigh(path, -math.log(clocks.work[0, winner]))
        _earn(run, path, r[clocks.earnings[winner]] * earns, 0.0, False)
        run.work[0] = table.roots[clocks.rows[winner, 1]]
        own[2 * winner] = own[2 * winner + 1] = 0.0
        path[AGE] += 1
        if own[-1] > _MOST_AT_ONCE:
            return LOOPS
        return FAULT if _fire(run, path, 1) < 0 else GOES_ON
    if jumps and winner == len(clocks.guards):
        _weigh(path, -math.log(factor))
        return _jump(run, path, total, tilted)
    return GOES_ON


@internal
def _total(run: Run, side: int) -> float:
    """The total rate in the model (0) or tilted (1): sums within blocks, and products over them."""
    total = 0.0
    for action in range(len(run.table.blocks_of) - 1):
        product = 1.0
        for block in members(run.table.blocks_of, action):
            own = 0.0
            for event in members(run.table.events_of, block):
                own += run.rates[side, event]
            run.of_blocks[side, block] = own
            product = product * own if product != 0 and own != 0 else 0.0
        run.of_actions[side, action] = product
        total += product
    return total


@internal
def _earn(run: Run, path: Floats, amount: float, stay: float, pays: bool) -> int:
    """Add `amount` to the root's value, weighed against the defensive mixture of the roots.

    For the scores, it is earned after a `stay`, and `pays` if it is a running cost.
    """
    if amount > 0:
        root = run.tally[BORN] - 1
        mixture = 1 + run.controls.plain * math.expm1(min(path[RATIO], _MOST_LOG_RATIO))
        log_amount = path[WEIGHT] + math.log(amount / mixture)
        run.log_values[root] = np.logaddexp(run.log_values[root], log_amount)
        if len(run.scores.fired):
            share = math.exp(log_amount - run.log_values[root])
            depth = run.tally[ALIVE] - 1
            earn(run.scores, run.machine.r, depth, root, share, stay, pays)
            note(run.scores, run.machine.r, depth, math.exp(log_amount - run.controls.centre))
    return ENDED


@internal
def _stay(run: Run, time: float) -> None:
    """Score so much time in a state, or so many idle steps."""
    add(run.scores, run.machine.r, run.tally[ALIVE] - 1, STAYING, time)


@internal
def _fire(run: Run, path: Floats, pending: int) -> int:
    """`fire`, and score that."""
    changes = fire(
        run.table, run.machine, pending, path[STATE:], run.work, run.bits, run.scores.fired
    )
    jump(run.scores, run.machine.r, run.tally[ALIVE] - 1)
    return changes


@internal
def _passed(times: Floats, path: Floats, time: float) -> float:
    """The part of the path's present span that has passed at `time`."""
    span = int(path[SPAN])
    return (time - times[span]) / (times[span + 1] - times[span])


@internal
def _log_sum(run: Run, path: Floats, time: float) -> float:
    """ln γ̂ less its learnt terms, at a time in the path's present span. It fills in `shares`."""
    times = run.importance.times
    shares = run.shares
    while path[TIME] >= times[int(path[SPAN]) + 1] and path[SPAN] + 2 < len(times):
        path[SPAN] += 1
    if not run.clauses:
        return 0.0
    passed = _passed(times, path, time)
    top = -np.inf
    total = 0.0
    for c in range(run.clauses):
        shares[c] = between(run.importance.logs, path[c - run.clauses], path[SPAN], passed)
        top = max(top, shares[c])
    for c in range(run.clauses):
        shares[c] = math.exp(shares[c] - top) if shares[c] < top else 1.0
        total += shares[c]
    for c in range(run.clauses):
        shares[c] /= total
    shares[-1] = top + math.log(total) if total > 1 else top
    return min(shares[-1], run.importance.top)


@internal
def _weight_window(run: Run, path: Floats, log_gamma: float) -> int:
    """Russian roulette or splitting, by how far ln(weight × γ̂) is from the window's centre."""
    tally = run.tally
    excess = path[WEIGHT] + log_gamma - run.controls.centre
    if tally[PLAIN]:  # a defensive root never splits
        excess = min(excess - path[RATIO] + _DEFENSIVE_FALL, 0.0)
    if not (path[AGE] or path[TIME]) or (abs(excess) <= _WINDOW and not path[LOWERED]):
        return _UNSPLIT
    path[LOWERED] = min(path[LOWERED] * (1 - _FADING * run.controls.defensive), max(-excess, 0.0))
    excess += path[LOWERED]
    if excess < -_WINDOW:
        path[WEIGHT] -= excess
        return _UNSPLIT if random(run.bits) < math.exp(excess) else ENDED
    if excess <= _WINDOW:
        return _UNSPLIT
    copies = int(min(np.exp(excess) + 0.5, _MOST_COPIES))
    if tally[ALIVE] + copies > len(run.paths) or tally[ROOT_STEPS] > run.controls.most_steps:
        return _UNSPLIT
    path[WEIGHT] -= math.log(copies)
    for _ in range(copies - 1):
        copy(path, run.paths[tally[ALIVE]])
        if len(run.scores.fired):
            copy(run.scores.paths[tally[ALIVE] - 1], run.scores.paths[tally[ALIVE]])
        tally[ALIVE] += 1
    return GOES_ON


@internal
def _wait(run: Run, path: Floats, hazard: float, log_sum: float, terms: float) -> float:
    """Forcing: wait at the rate that keeps weight × γ̂ level, where ln γ̂ = `log_sum` + `terms`.

    Gives the slope of ln γ̂ at the jump, or NaN if the task's beginning or its end comes first.
    """
    times = run.importance.times
    while True:
        later = times[int(path[SPAN]) + 1]
        left = later - path[TIME]
        log_later = _log_sum(run, path, later)
        slope = (log_later - log_sum) / left
        pace = hazard - run.controls.tempering * slope if hazard else 0.0
        if pace < hazard / 2:  # a difference of nearly equal numbers, so ask the events
            _log_sum(run, path, path[TIME])
            pace = max(
                pace, min(_tilt(run, path, terms), hazard) / 2, hazard * run.controls.defensive
            )
        stay = -math.log(1 - random(run.bits)) / (hazard if run.tally[PLAIN] else pace)
        if 0 <= stay < left:
            odds = hazard / pace
            if not run.continuous:
                stay = np.floor(stay)
                odds = math.expm1(-hazard) / math.expm1(-pace)
            if pace != hazard:
                _weigh(path, math.log(odds) + (pace - hazard) * stay)
            path[TIME] += stay + (not run.continuous)
            return slope
        _weigh(path, (pace - hazard) * left)
        path[TIME] = later
        log_sum = log_later
        if later in (times[-1], run.begin):
            return np.nan
        path[SPAN] += 1


@internal
def _tilt(run: Run, path: Floats, terms: float) -> float:
    """Fill in rate × (γ̂ after the event / γ̂ now)^tempering, and give the total.

    `terms` are the learnt terms now, and `_log_sum` has given the clauses' shares.
    """
    table = run.table
    r = run.machine.r
    importance = run.importance
    log_sum = run.shares[-1]
    tempering = run.controls.tempering
    passed = _passed(importance.times, path, path[TIME])
    loss = len(importance.rows) + (path[TIME] >= run.begin)
    room = math.exp(importance.top - log_sum) if run.clauses > 1 else np.inf
    for event in range(len(table.rates)):
        ratio = 0.0
        # An event that would end the path empty-handed is ruled out; only a plain one tells that.
        if run.rates[0, event] and not (
            event < table.events_of[1] and r[table.watched[event, loss]]
        ):
            rest = 1.0  # the share of the clauses that the event leaves as they are
            for k in members(table.effects_of, event):
                c = table.affected[k]
                cell = cell_of(importance, r[table.effects[k]], path[c - run.clauses])
                log_ratio = between(importance.logs, cell, path[SPAN], passed) - log_sum
                ratio += math.exp(min(log_ratio, _MOST_LOG_RATIO))
                rest -= run.shares[c]
            ratio = min(ratio + max(rest, 0.0), room) / min(room, 1.0)
            if len(importance.rows):
                ratio *= math.exp(learnt(importance, r, table.watched[event]) - terms)
            if tempering != 1 and ratio:
                ratio **= tempering
        run.rates[1, event] = run.rates[0, event] * ratio
    # While one block gains, the others' setbacks are not ruled out: the gain may make them moot.
    for action in range(1, len(table.blocks_of) - 1):
        all_gains = 1.0
        for block in members(table.blocks_of, action):
            all_gains *= _gain(run, block)
        for block in members(table.blocks_of, action):
            least = _SETBACK * (1 - _gain(run, block) / all_gains)
            for event in members(table.events_of, block):
                run.rates[1, event] = max(run.rates[1, event], least * run.rates[0, event])
    return _total(run, 1)


@internal
def _gain(run: Run, block: int) -> float:
    """The factor by which a block's rate grows, if only the events that are tilted up count."""
    gain = 1.0
    for event in members(run.table.events_of, block):
        gain += max(run.rates[1, event] - run.rates[0, event], 0.0) / run.of_blocks[0, block]
    return gain


@internal
def _jump(run: Run, path: Floats, total: float, tilted: float) -> int:
    """Draw events from the defensive mixture of the tilted rates and the model's, and fire them."""
    table = run.table
    defensive = run.controls.defensive
    is_tilted = 0 < tilted < np.inf
    side = int(is_tilted and not run.tally[PLAIN] and random(run.bits) >= defensive)
    actions = range(len(table.blocks_of) - 1)
    action = _pick(run, run.of_actions[side], actions, tilted if side else total)
    ratio = total / tilted  # the tilted chance of what is drawn, over the model's
    blocks = members(table.blocks_of, action)
    for k, block in enumerate(blocks):
        event = _pick(
            run, run.rates[side], members(table.events_of, block), run.of_blocks[side, block]
        )
        ratio *= run.rates[1, event] / run.rates[0, event]
        run.work[k] = table.roots[event]
    if is_tilted:
        mixed = (1 - defensive) * ratio + defensive
        _weigh(path, -math.log(mixed))
        if mixed > 2 * ratio:
            path[LOWERED] += math.log(mixed / (ratio + 1e-300))
    changes = _fire(run, path, len(blocks))
    path[AGE] += changes > 0 or not run.continuous
    return FAULT if changes < 0 else GOES_ON


@internal
def _weigh(path: Floats, log_ratio: float) -> None:
    """Multiply a path's likelihood ratio, and its weight with it."""
    path[WEIGHT] += log_ratio
    path[RATIO] += log_ratio


@internal
def _pick(run: Run, weights: Floats, indices: range, total: float) -> int:
    """One of the `indices`, in proportion to its weight."""
    chosen = indices.start
    mark = total * random(run.bits) if len(indices) > 1 else 0.0
    for k in indices:
        if weights[k] > 0:
            chosen = k
            mark -= weights[k]
            if mark < 0:
                break
    return chosen


@internal
def _record(
    run: Run, path: Floats, norm: float, total: float, slope: float, log_gamma: float
) -> None:
    """Reservoir sampling of the jumps."""
    row = run.tally[JUMPS]
    run.tally[JUMPS] += 1
    if row >= len(run.records):
        row = int(random(run.bits) * (row + 1))
    if row < len(run.records):
        record = run.records[row]
        copy(path, record)
        record[DWELL] = norm / total
        record[SLOPE] = slope
        record[LOG_GAMMA] = log_gamma
        for event in range(len(run.table.rates)):
            run.tilted[row, event] = run.rates[1, event] / norm
