"""The long run, and the mean cost until a rare target, from paths that stay short.

Both are ratios over the cycles between visits to a regeneration state, which is one that is often
visited. A model that has none gets a window of time in place of a cycle, after a burn-in.
"""

import math
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from rarely._jit import Floats
from rarely._sampling import Sampler
from rarely._summary import Batch, Summary
from rarely._workers import Draw
from rarely.markov._cycles import Quotient
from rarely.models.language._graph import FALSE, TRUE, Node
from rarely.models.language._machine import Op
from rarely.models.listing._task import Reward, Task
from rarely.models.simulation._paths import CUT, DWELL, JUMPS, STATE, STEPS
from rarely.models.simulation._simulation import Simulation
from rarely.models.simulation._walker import EndlessError

_FIRST_LOOK, _RECORDED = 40_000, 8_000_000  # steps of a plain path; and the most × variables
_LONGEST_CYCLE = 4000  # steps, on average
_SHORT = 8000  # steps to a target that need no cycles
_TRIALS = 32  # paths that show how long cycles are
_CORRELATED = 0.2  # an autocorrelation that noise does not explain
_LAGS = 40  # correlation times that a plain path must span
_BURN_IN = 3  # correlation times
_LONGEST_BURN_IN = 50_000  # steps
_WINDOWS = 4  # in the length of the burn-in
_PERIODS = 12  # a window's steps are a multiple of this, and so of any short period
_RARE_SHARE = 0.85  # of the squared error, that goes to the rare one of the two means


def long_run(simulation: Simulation, cost: Node) -> Quotient:
    """A cycle's cost over its length."""
    start, graph = simulation.dynamics.rules.start, simulation.dynamics.graph
    path = _plain_path(simulation, FALSE, _FIRST_LOOK)
    state = _regeneration_state(simulation, path, FALSE)
    if state is None:
        window = _window(simulation, Task(start, Reward.RUNNING, cost))
        earned = _over(simulation.sampler(window), [math.log(window.end - window.begin)])
        return Quotient([], partial(_over, earned))
    cycle = Task(state, Reward.RUNNING, cost, graph.at(state), spares_start=True)
    if state != start:  # it may settle elsewhere on the way
        way = Task(start, Reward.RUNNING, TRUE, cycle.stop)
        simulation.check_ends(simulation.projections(way))
    duration = simulation.sampler(cycle._replace(cost=TRUE))
    return Quotient([duration], partial(_over, simulation.sampler(cycle)), 1 - _RARE_SHARE)


def until(simulation: Simulation, target: Node, cost: Node) -> Quotient:
    """The cost before the cycles, and then a cycle's cost over its chance of entering the target."""
    start, graph = simulation.dynamics.rules.start, simulation.dynamics.graph
    whole = Task(start, Reward.RUNNING, cost, target)
    paths = sorted((_plain_path(simulation, target, _FIRST_LOOK) for _ in range(3)), key=len)
    is_long = len(paths[1]) > _SHORT
    state = _regeneration_state(simulation, paths[2], target) if is_long else None
    if state is None and len(paths[0]) < len(paths[2]) or not is_long:  # paths end soon enough
        return Quotient([], partial(_over, simulation.sampler(whole)))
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
        return Quotient([divisor], partial(_over, later), _RARE_SHARE)
    first = simulation.sampler(way).draw, simulation.sampler(arriving).draw
    return Quotient([divisor], partial(_joined, *first, later), _RARE_SHARE)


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
    steps = min(steps, max(_RECORDED // (STATE + len(start)), 2 * _SHORT))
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
    """`task` from a time by which the model has forgotten its start, for a while."""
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

    def from_time(time: float) -> Task:
        begin = (
            time
            if rules.continuous
            else _PERIODS * _WINDOWS * math.ceil(time / _PERIODS / _WINDOWS)
        )
        return task._replace(begin=begin, end=begin + begin / _WINDOWS)

    window = from_time(_BURN_IN * memories.max())
    settled = simulation.settling_time(window)
    if settled < max(window.begin, _LONGEST_BURN_IN * span / len(path)):
        return from_time(max(window.begin, settled))
    window = from_time(_BURN_IN * window.begin)
    simulation.warnings.append(
        "The model returns to no state often, so this is taken from the time between "
        f"{window.begin:.3g} and {window.end:.3g}. It may not have settled by then."
    )
    return window


def _memories(path: Floats) -> Floats:
    """By variable, the time until its autocorrelation has faded and stays so for as long again."""
    times = np.cumsum(path[:, DWELL])
    size = min(len(path), 2**14)
    values = path[np.searchsorted(times, np.arange(size) * (times[-1] / size)), STATE:]
    values = values - values.mean(axis=0)
    power = np.abs(np.fft.rfft(values, 2 * size, axis=0)) ** 2
    covariances = np.fft.irfft(power, axis=0)[:size]
    counts = np.cumsum(np.abs(covariances) > _CORRELATED * covariances[0] + 1e-6, axis=0)
    faded = counts[: size // 2] == counts[1::2][: size // 2]
    lags = np.where(faded.any(axis=0), faded.argmax(axis=0) + 1, size)
    return lags * (times[-1] / size)
