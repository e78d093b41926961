"""Pilot runs, which record the states that they visit and show what a scheme costs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rarely._jit import Floats
from rarely._summary import Batch, Summary
from rarely.models.listing._search import Sample
from rarely.models.simulation._paths import (
    ALIVE,
    BORN,
    CUT,
    DWELL,
    JUMPS,
    OUTSIDE,
    STATE,
    STEPS,
    WEIGHT,
)
from rarely.models.simulation._walker import LONGEST_PATH, Walker

ENOUGH = 30  # effective samples, from which a pilot's figures count
GOOD = 100  # effective samples, at which a pilot may stop
_LEAST_WORK = 1e7  # of a pilot, in the units of `Walker.work`
_RECORDS, _RECORDED_VALUES = 20_000, 2_000_000
_DEFENSIVE = 0.03  # steps of a path, on average
_STRAYING = 0.002  # of the steps
_MISSED = 30  # by which ln of a cost grows with a shortfall: 10% too low costs twenty times
_PLAIN = 0.03  # of the final run's roots
_FIRST_LENGTH = 100  # steps of a path, until a pilot has shown how many it takes
_LEAST_VARIANCE = 0.1  # relative: below it a run is not shorter, since it needs so many samples


class Pilot(NamedTuple):
    walker: Walker
    total: Summary
    finished: bool  # no path was cut short
    strays: bool  # paths often leave the one small system, and are not steered out there
    work: float
    records: Floats
    tilted: Floats
    log_scale: float  # ln of the jumps of a root that one record stands for

    @property
    def is_whole(self) -> bool:
        """Whether its variance can be believed, for all that its paths show."""
        return self.finished and not self.strays

    @property
    def length(self) -> float:
        """The steps of a root's family."""
        return self.total.steps / self.total.n

    @property
    def log_least(self) -> float:
        """What ln of the value is at least. With few effective samples it may have been lucky."""
        total = self.total
        if not total.hits:
            return -math.inf
        return total.value.log - 2 * min(total.relative_error, 1) - 2 / total.effective_samples

    def sample(self, count: int) -> Sample:
        """At most so many of the recorded states."""
        records = self.records
        log_times = records[:, WEIGHT] + np.log(records[:, DWELL]) + self.log_scale
        return Sample(records[:, STATE:], log_times).thinned(count)


class Pilots:
    """The pilots of one task."""

    def __init__(self, rng: np.random.Generator, show: Callable[[int], None]) -> None:
        """`show` is told of further samples."""
        self._rng, self._show = rng, show
        self.runs: list[Pilot] = []
        self.log_bound = -math.inf  # a sure lower bound of the value

    @property
    def log_least(self) -> float:
        return max(self.log_bound, *(pilot.log_least for pilot in self.runs))

    @property
    def work(self) -> float:
        return sum(pilot.work for pilot in self.runs)

    def shortfall(self, pilot: Pilot) -> float:
        """By how much ln of a pilot's value is too low, beyond its error: it has missed a way."""
        error = min(pilot.total.relative_error, 1)
        return max(self.log_least - pilot.total.value.log - 2 * error, 0)

    def cost(self, pilot: Pilot) -> float:
        """The work for a relative error of 1, as if what the pilot has missed were all variance."""
        total = pilot.total
        if not total.hits:
            return math.inf
        variance = total.n / total.effective_samples - 1 if pilot.is_whole else total.n
        unsure = 1 + ENOUGH / total.effective_samples
        missed = math.exp(min(_MISSED * self.shortfall(pilot), 300))
        return (variance + _LEAST_VARIANCE) * unsure * missed * pilot.work / total.n

    @property
    def best(self) -> Pilot:
        """The cheapest. Crude paths are blind to what is rare, so they are the last resort."""
        steered = [p for p in self.runs if len(p.walker.importance.starts) and p.total.hits]
        best = min(reversed(self.runs), key=self.cost)
        good = [pilot for pilot in steered if pilot.total.effective_samples > ENOUGH]
        return best if len(best.walker.importance.starts) else min(good or [best], key=self.cost)

    def run(self, walker: Walker, work: float) -> Pilot:
        """Run roots until their figures are good or this `work` is done."""
        steered = [p.length for p in self.runs if p.total.hits and len(p.walker.importance.starts)]
        if len(walker.importance.starts):
            walker = walker.controlled(
                defensive=_DEFENSIVE / max([*steered[-1:], _FIRST_LENGTH]),
                centre=max(walker.controls.centre, self.log_least),
            )
        longest = work / (100 + len(walker.machine.code)) / 4
        limited = walker.controlled(most_steps=longest)
        if walker.controls.most_age < math.inf:
            limited = limited.controlled(most_age=max(longest, 2e4))
        size = min(_RECORDS, _RECORDED_VALUES // (len(walker.task.start) + len(walker.table.rates)))
        run, total, spent = walker.new_run(0, size), Summary(), 0.0
        while _needs_more(total, spent, work):
            count = 2 + int(total.n * min(1, work / 4 / (spent + 1)))
            run = run._replace(log_values=np.full(count, -np.inf))
            run.tally[BORN] = 0
            for _ in limited.running(run, self._rng):
                self._show(0)
                spent = walker.work(run.tally)
                if spent > 20 * work:
                    break
            steps = run.tally[STEPS] - total.steps
            total += Summary.of(Batch(run.log_values[: run.tally[BORN]], steps))
            self._show(int(run.tally[BORN]))
        kept = min(run.tally[JUMPS], size)
        log_scale = math.log((run.tally[JUMPS] + 1) / (kept + 1) / total.n)
        finished = not (run.tally[ALIVE] or run.tally[CUT])
        strays = len(walker.importance.starts) == 1 and run.tally[OUTSIDE] > _STRAYING * total.steps
        records = run.records[:kept], run.tilted[:kept]
        self.runs.append(Pilot(walker, total, finished, strays, spent, *records, log_scale))
        return self.runs[-1]

    def frozen(self) -> Walker:
        """The best pilot's scheme, for the final run."""
        best = self.best
        controls = best.walker.controls
        return best.walker.controlled(
            defensive=min(controls.defensive, _DEFENSIVE / best.length),
            plain=_PLAIN * bool(controls.defensive),
            most_steps=max(LONGEST_PATH, 1000 * best.length),
            most_age=max(controls.most_age, 200 * best.length),
        )


def _needs_more(total: Summary, spent: float, work: float) -> bool:
    """Whether a pilot should go on. One that is good but for its long paths may take more work."""
    if total.effective_samples > GOOD:
        return spent < _LEAST_WORK
    is_promising = total.n / 4 < total.effective_samples < 1.5 * ENOUGH
    return spent < work * (5 if is_promising else 1)
