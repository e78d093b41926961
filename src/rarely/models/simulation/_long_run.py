"""The long run, and the mean cost until a rare target, from paths that stay short.

Both are ratios over the cycles between visits to a regeneration state, which is one that is often
visited. A model that has none gets a window of time in place of a cycle, after a burn-in.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from rarely._jit import Floats
from rarely._logs import log, log_sum
from rarely._sampling import Sampler
from rarely._summary import Batch, Summary
from rarely._workers import Draw
from rarely.markov._accrual import Accrual
from rarely.markov._cycles import Quotient
from rarely.markov._moves import Moves
from rarely.models.language._graph import FALSE, TRUE, Node
from rarely.models.language._machine import Op
from rarely.models.listing._search import OUTSIDE, Sample, SmallSystem
from rarely.models.listing._task import Reward, Task
from rarely.models.listing._values import log_escape
from rarely.models.simulation._paths import CUT, DWELL, JUMPS, STATE, STEPS
from rarely.models.simulation._simulation import Simulation
from rarely.models.simulation._walker import EndlessError

_FIRST_LOOK, _RECORDED = 40_000, 8_000_000  # steps of a plain path; and the most × variables
_LONGEST_CYCLE = 4000  # steps, on average
_TRIALS = 32  # paths that show how long cycles are
_CORRELATED = 0.2  # an autocorrelation that noise does not explain
_LAGS = 40  # correlation times that a plain path must span
_BURN_IN = 4  # correlation times
_CELLS = 4000  # of the small systems that show when the cost has settled
_SETTLED = 0.002  # relative
_LONGEST_WINDOW = 100_000  # steps


def long_run(simulation: Simulation, cost: Node) -> Quotient:
    """A cycle's cost over its length."""
    start, graph = simulation.dynamics.rules.start, simulation.dynamics.graph
    path = _plain_path(simulation, FALSE, _FIRST_LOOK)
    state = _regeneration_state(simulation, path, FALSE)
    if state is None:
        window = _window(simulation, Task(start, Reward.RUNNING, cost))
        earned = _over(simulation.sampler(window), [math.log(window.begin)])
        return Quotient([], partial(_over, earned))
    cycle = Task(state, Reward.RUNNING, cost, graph.at(state), spares_start=True)
    if state != start:  # it may settle elsewhere on the way
        way = Task(start, Reward.RUNNING, TRUE, cycle.stop)
        simulation.check_ends(simulation.projections(way))
    duration = simulation.sampler(cycle._replace(cost=TRUE))
    return Quotient([duration], partial(_over, simulation.sampler(cycle)))


def until(simulation: Simulation, target: Node, cost: Node) -> Quotient:
    """The cost before the cycles, and then a cycle's cost over its chance of entering the target."""
    start, graph = simulation.dynamics.rules.start, simulation.dynamics.graph
    whole = Task(start, Reward.RUNNING, cost, target)
    trials = simulation.plain(whole, np.tile(start, (_TRIALS, 1)), 2 * _LONGEST_CYCLE)
    if trials.tally[CUT] < _TRIALS / 2:
        return Quotient([], partial(_over, simulation.sampler(whole)))
    state = _regeneration_state(simulation, _plain_path(simulation, target, _FIRST_LOOK), target)
    if state is None:
        window = _window(simulation, Task(start, Reward.HIT, target))
        entering = window._replace(stop=target)
        cycle = whole._replace(begin=window.begin, end=window.end)
        way = whole._replace(end=window.begin)
        arriving = way._replace(reward=Reward.FINAL, cost=TRUE)
    else:
        back = graph.at(state)
        either = graph.apply(Op.OR, back, target)
        entering = Task(state, Reward.HIT, target, back, spares_start=True)
        cycle = Task(state, Reward.RUNNING, cost, either, spares_start=True)
        way = whole._replace(stop=either)
        arriving = Task(start, Reward.HIT, back, target)
    divisor, later = simulation.sampler(entering), simulation.sampler(cycle)
    if state == start:
        return Quotient([divisor], partial(_over, later))
    first = simulation.sampler(way).draw, simulation.sampler(arriving).draw
    return Quotient([divisor], partial(_joined, *first, later))


def _over(sampler: Sampler, log_divisors: list[float]) -> Sampler:
    shift = sum(log_divisors)

    def draw(rng: np.random.Generator, n: int) -> Batch:
        batch = sampler.draw(rng, n)
        return batch._replace(log_values=batch.log_values - shift)

    def review(total: Summary) -> str | None:
        undivided = replace(total, log_unit=total.log_unit + shift)
        return sampler.review(undivided) if sampler.review else None

    return replace(sampler, draw=draw, review=review)


def _joined(way: Draw, arriving: Draw, cycle: Sampler, log_divisors: list[float]) -> Sampler:
    def draw(rng: np.random.Generator, n: int) -> Batch:
        first, chance, later = way(rng, n), arriving(rng, n), cycle.draw(rng, n)
        rest = chance.log_values + later.log_values - log_divisors[0]
        return Batch(np.logaddexp(first.log_values, rest), first.steps + chance.steps + later.steps)

    return replace(cycle, draw=draw, review=None)


def _plain_path(simulation: Simulation, stop: Node, steps: int) -> Floats:
    """The records of one path, in their order."""
    start = simulation.dynamics.rules.start
    steps = min(steps, _RECORDED // (STATE + len(start)))
    task = Task(start, Reward.RUNNING, FALSE, stop)
    run = simulation.plain(task, np.array([start]), steps - 1, steps)
    return run.records[: run.tally[JUMPS]]


def _regeneration_state(simulation: Simulation, path: Floats, stop: Node) -> list[int] | None:
    """The state that the later half of `path` visits most, if its cycles are short."""
    dynamics = simulation.dynamics
    counts = Counter(map(bytes, path[len(path) // 2 :, STATE:]))
    [(busiest, most)], start = counts.most_common(1), np.array(dynamics.rules.start, float)
    chosen = start if 2 * counts[bytes(start)] > most else np.frombuffer(busiest)
    state = chosen.astype(int).tolist()
    cycle = Task(state, Reward.HIT, stop, dynamics.graph.at(state), spares_start=True)
    tally = simulation.plain(cycle, np.tile(state, (_TRIALS, 1)), 10 * _LONGEST_CYCLE).tally
    return None if tally[CUT] or tally[STEPS] > _TRIALS * _LONGEST_CYCLE else state


def _window(simulation: Simulation, task: Task) -> Task:
    """`task` from a time by which the model has forgotten its start, until twice that."""
    rules = simulation.dynamics.rules
    stop = task.cost if task.reward == Reward.HIT else FALSE
    for steps in (_FIRST_LOOK, 4 * _FIRST_LOOK, 32 * _FIRST_LOOK):
        path = _plain_path(simulation, stop, steps)
        span, memories = path[:, DWELL].sum(), _memories(path)
        if memories.max() < span / _LAGS:
            break
    if memories.max() > span / 8:
        name = rules.variables[memories.argmax()].name
        raise EndlessError(f"it returns to no state often, and {name} does not settle")
    begin = _BURN_IN * memories.max()
    begin = begin if rules.continuous else math.ceil(begin)
    longest = max(begin, _LONGEST_WINDOW / 2 * span / len(path))
    accruals = _accruals(simulation, task._replace(end=2 * begin), path)
    while not _has_settled(accruals, begin):
        if 2 * begin > longest:
            simulation.warnings.append(
                "The model returns to no state often, so this is taken from the time between "
                f"{begin:.3g} and {2 * begin:.3g}. It may not have settled by then."
            )
            break
        begin *= 2
    return task._replace(begin=begin, end=2 * begin)


def _memories(path: Floats) -> Floats:
    """By variable, the time until its autocorrelation has faded and stays so for as long again."""
    times = np.cumsum(path[:, DWELL])
    size = min(len(path), 2**14)
    values = path[np.searchsorted(times, np.arange(size) * (times[-1] / size)), STATE:]
    values = values - values.mean(axis=0)
    covariances = scipy.signal.fftconvolve(values, values[::-1], axes=0)[size - 1 :]
    counts = np.cumsum(np.abs(covariances) > _CORRELATED * covariances[0] + 1e-9, axis=0)
    faded = counts[: size // 2] == counts[1::2][: size // 2]
    lags = np.where(faded.any(axis=0), faded.argmax(axis=0) + 1, size)
    return lags * (times[-1] / size)


def _accruals(simulation: Simulation, task: Task, path: Floats) -> list[Accrual]:
    """The cost in each clause's small system, which starts again on a hit or on leaving it."""
    projections, continuous = simulation.projections(task), simulation.dynamics.rules.continuous
    projections.usual = Sample(path[:, STATE:], np.log(path[:, DWELL]))

    def fits(system: SmallSystem) -> bool:
        return log_escape(system, task, continuous) < math.log(_SETTLED)

    accruals = []
    for system in projections.keeping(projections.affordable(_CELLS, fits), _CELLS):
        cost, size = system.cost, len(system.cost)
        if task.reward == Reward.HIT:
            hits = (cost[system.target] > 0.5) & (system.target != OUTSIDE)
            cost = np.bincount(system.source, system.rate * hits, size)
            system = system._replace(target=np.where(hits, OUTSIDE, system.target))
        moves = Moves(system.chain(system.starts[0], continuous))
        accruals.append(Accrual(moves, moves.only(system.starts[0]), log(np.append(cost, 0))))
    return accruals


def _has_settled(accruals: Sequence[Accrual], begin: float) -> bool:
    """Whether the mean cost from `begin` to twice that is the long run's."""
    until = [
        log_sum(np.array([accrual.at(time, summed=True).max() for accrual in accruals]))
        for time in (begin, 2 * begin)
    ]
    limit = log_sum(np.array([x.log_long_run[x._watch].max(initial=-np.inf) for x in accruals]))
    if limit == -np.inf:
        return True
    early, late = np.exp(np.minimum(np.array(until) - limit, 100)) / begin
    return abs(late - early - 1) < _SETTLED
