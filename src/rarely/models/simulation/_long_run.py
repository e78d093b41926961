"""The regenerative method for a model: the long run, and the mean cost until a rare target.

Both are ratios over the cycles between visits to a regeneration state, which is one that is often
visited. A model that has none gets a window of time in place of a cycle, after a burn-in.

The small systems of a cycle's length see a failure that is seldom entered and takes years to
repair. A window is taken if the model returns to no state within about 2,000 moves. Its burn-in
lasts three correlation times of a plain path, and until the small systems are within 0.2% of their
own long run. With clocks, cycles begin in a state in which no clock has aged, and a window begins
after the ages have settled.
"""

import math
from collections import Counter
from functools import reduce
from operator import and_

import numpy as np

from rarely._jit import Floats
from rarely._ratio import Ratio, Term
from rarely.models.language import FALSE, TRUE, Node, Op, Program
from rarely.models.listing._dynamics import Dynamics
from rarely.models.listing._task import Reward, Task
from rarely.models.simulation._paths import DWELL, JUMPS, STATE, TIME
from rarely.models.simulation._simulation import Simulation
from rarely.models.simulation._walker import EndlessError

_FIRST_LOOK = 40_000  # steps of a plain path
_RECORDED = 8_000_000  # its steps × variables at most
_RETURNS = 5  # to a regeneration state, in each quarter of that first path
_SHORT = 8000  # steps to a target that need no cycles
_CORRELATED = 0.2  # an autocorrelation that noise does not explain
_LAGS = 40  # correlation times that a plain path must span
_LEAST_LAGS = 8  # or else the model is refused
_GRID = 2**14  # times at which a path is looked at for its autocorrelation
_BURN_IN = 3  # correlation times
_AGEING = 2  # times that of a clock's age, since a rare event takes a power of its hazard
_LONGEST_BURN_IN = 50_000  # steps
_WINDOWS = 4  # in the length of the burn-in
_PERIODS = 12  # a window's steps are a multiple of this, and so of any short period
_RARE_SHARE = 0.85  # of the squared error, that goes to the rare one of the two means
_LOOKS = _FIRST_LOOK, 4 * _FIRST_LOOK, 32 * _FIRST_LOOK  # tried in turn for a correlation time


def long_run(simulation: Simulation, cost: Node) -> Ratio:
    """A cycle's cost over its length."""
    whole = Task(simulation.dynamics.rules.start, Reward.RUNNING, cost)
    cycle = _cycle(simulation, whole, _plain_path(simulation, FALSE, _FIRST_LOOK))
    earned = simulation.sampler(cycle)
    if cycle.begin:
        return Ratio([Term([earned], math.log(cycle.end - cycle.begin))])
    duration = simulation.sampler(cycle._replace(cost=TRUE))
    return Ratio([Term([earned], duration)], 1 - _RARE_SHARE)


def until(simulation: Simulation, target: Node, cost: Node) -> Ratio:
    """The cost before the cycles, and then a cycle's cost over its chance of a hit."""
    rules = simulation.dynamics.rules
    whole = Task(rules.start, Reward.RUNNING, cost, target)
    paths = sorted((_plain_path(simulation, target, _FIRST_LOOK) for _ in range(3)), key=len)
    is_cut = len(paths[0]) == len(paths[2])
    if len(paths[1]) < _SHORT or not (is_cut or _regeneration_state(simulation.dynamics, paths[2])):
        simulation.check_ends(whole)
        return Ratio([Term([simulation.sampler(whole)])])
    cycle = _cycle(simulation, whole, paths[2])
    entering = cycle._replace(reward=Reward.HIT, cost=target)
    if cycle.begin:  # a step that is paid for at one time arrives at the next
        entering = entering._replace(begin=cycle.begin + (not rules.continuous))
        way = whole._replace(end=cycle.begin)
        arriving = way._replace(reward=Reward.FINAL, cost=TRUE)
    else:
        entering = entering._replace(stop=simulation.dynamics.graph.at(cycle.start))
        way = whole._replace(stop=cycle.stop)
        arriving = whole._replace(reward=Reward.HIT, cost=entering.stop)
    divisor = simulation.sampler(entering)
    later = simulation.sampler(cycle)
    if cycle.spares_start and cycle.start == whole.start:
        return Ratio([Term([later], divisor)], _RARE_SHARE)
    first = Term([simulation.sampler(way)])
    return Ratio([first, Term([simulation.sampler(arriving), later], divisor)], _RARE_SHARE)


def _cycle(simulation: Simulation, whole: Task, path: Floats) -> Task:
    """`whole` from a regeneration state until it is back, or else within a window of time."""
    graph = simulation.dynamics.graph
    state = _regeneration_state(simulation.dynamics, path)
    if state is None:
        return _window(simulation, whole)
    stop = graph.apply(Op.OR, graph.at(state), whole.stop)
    cycle = whole._replace(start=state, stop=stop, spares_start=True)
    simulation.check_ends(cycle._replace(cost=TRUE))
    if state != whole.start:  # it may settle elsewhere on the way
        simulation.check_ends(whole._replace(cost=TRUE, stop=stop))
    return cycle


def _plain_path(simulation: Simulation, stop: Node, steps: int) -> Floats:
    """The records of one path, in their order."""
    start = simulation.dynamics.rules.start
    steps = min(steps, max(_RECORDED // (STATE + len(start)), 2 * _SHORT))
    task = Task(start, Reward.RUNNING, FALSE, stop)
    run = simulation.plain(task, steps - 1, steps)
    path = run.records[: run.tally[JUMPS]]
    if simulation.dynamics.rules.clocks:  # the mean stay is not known, but the true one is
        path[:, DWELL] = np.diff(path[:, TIME], append=path[-1:, TIME])
    return path


def _regeneration_state(dynamics: Dynamics, path: Floats) -> list[float] | None:
    """The state that all later parts of `path` visit most, or else the start, if that is often."""
    start = dynamics.rules.start
    fresh = Program(dynamics.graph, [dynamics.is_fresh])
    parts = np.array_split(path[len(path) // 4 :, STATE : STATE + len(start)], 3)
    parts = [part[fresh([dynamics.is_fresh], part)[0] > 0] for part in parts]
    counts = reduce(and_, (Counter(map(tuple, part.tolist())) for part in parts))
    [(busiest, most)] = counts.most_common(1) or [((), 0)]
    if most < _RETURNS:
        return None
    return list(start if 2 * counts[tuple(start)] > most else busiest)


def _window(simulation: Simulation, task: Task) -> Task:
    """`task` for a while after a burn-in, in which the model forgets its start."""
    rules = simulation.dynamics.rules
    for steps in _LOOKS:
        path = _plain_path(simulation, task.stop, steps)
        span = path[:, DWELL].sum()
        correlation = _correlation_times(path, *rules.period)
        correlation[len(rules.start) :] *= _AGEING
        if correlation.max() < span / _LAGS:
            break
    if correlation.max() > span / _LEAST_LAGS:
        names = dict(enumerate(variable.name for variable in rules.variables))
        name = names.get(int(correlation.argmax())) or "the age of a clock"
        raise EndlessError(f"it returns to no state often, and {name} does not settle")

    def from_time(time: float) -> Task:
        """The window that follows a burn-in of about this `time`."""
        unit = _WINDOWS * (rules.period[1] if rules.continuous else _PERIODS)
        begin = unit * math.ceil(time / unit) + rules.period[0] if unit else time
        return task._replace(begin=begin, end=begin + (begin - rules.period[0]) / _WINDOWS)

    window = from_time(_BURN_IN * correlation.max())
    hits = window._replace(reward=Reward.HIT, cost=task.stop, stop=FALSE, begin=0)
    settled = simulation.settling_time(hits if task.stop else window)
    if settled < max(window.begin, _LONGEST_BURN_IN * span / len(path)):
        return from_time(max(window.begin, settled))
    window = from_time(_BURN_IN * window.begin)
    simulation.warnings.append(
        "The model returns to no state often, so this is taken from the time between "
        f"{window.begin:.3g} and {window.end:.3g}. It may not have settled by then."
    )
    return window


def _correlation_times(path: Floats, first: float, period: float) -> Floats:
    """By variable, the time until its autocorrelation has faded and stays so for as long again.

    A model with a `period` is looked at only at whole periods after a `first` time.
    """
    times = np.cumsum(path[:, DWELL])
    size = min(len(path), _GRID)
    step = times[-1] / size
    if period:
        step = period * math.ceil(step / period)
        size = max(int((times[-1] - first) / step), 2)
    values = path[np.searchsorted(times[:-1], first + np.arange(size) * step), STATE:]
    values = values - values.mean(axis=0)
    power = np.abs(np.fft.rfft(values, 2 * size, axis=0)) ** 2
    covariances = np.fft.irfft(power, axis=0)[:size]
    counts = np.cumsum(np.abs(covariances) > _CORRELATED * covariances[0] + 1e-6, axis=0)
    faded = counts[: size // 2] == counts[1::2][: size // 2]
    lags = np.where(faded.any(axis=0), faded.argmax(axis=0) + 1, size)
    return lags * step
