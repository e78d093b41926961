"""Pilot runs, which record the states that they visit and show what a scheme costs.

The cost is the work-normalised relative variance (Glynn and Whitt, 1992), with penalties for what
a short run cannot show.
"""

import math
from typing import NamedTuple

import numpy as np

from rarely._deadline import END
from rarely._jit import Floats
from rarely._summary import Batch, Summary
from rarely.models.listing._search import Sample
from rarely.models.simulation import _paths
from rarely.models.simulation._paths import BORN, DWELL, STATE, WEIGHT
from rarely.models.simulation._walker import LONGEST_PATH, Walker

ENOUGH = 30  # effective samples, from which a pilot's figures count
GOOD = 100  # effective samples, at which a pilot may stop
_LEAST_WORK = 1e7  # of a pilot, in the units of `Walker.work`
_PATIENCE = 5  # times its work, for a pilot that is good but for its long paths
_PROMISING = 10  # samples for an effective one, in such a pilot
_OVERRUN = 20  # times its work, at which a pilot is cut off within a batch
_SHORTEST_CUT = 2e4  # steps, before which no path of a pilot is taken for endless
_RECORDS = 20_000  # jumps that a pilot keeps
_RECORDED_VALUES = 2_000_000  # and the most numbers in them
_DEFENSIVE_STEPS = 0.03  # of a path on average, so that they add little variance
_DEFENSIVE_ROOTS = 0.03  # of the final run, likewise
_FIRST_LENGTH = 100  # steps of a path, until a pilot has shown how many it takes
_OFTEN_OUTSIDE = 0.002  # of the steps: about once in some paths
_MISSED = 30  # by which ln of a cost grows with a shortfall: 10% too low costs twenty times
_LEAST_VARIANCE = 0.1  # relative: below it a run is not shorter, since it needs so many samples
_MOST_LOG_PENALTY = 300  # lest a cost overflow
_PARTS = 4  # of a pilot's work, of which one family gets at most one, and so does one batch
_LARGEST_FAMILY = 1000  # times the usual steps, after which a root's family splits no more
_OLDEST = 200  # times the same, after which a path is taken for endless


class Pilot(NamedTuple):
    """A short run under one scheme."""

    walker: Walker
    total: Summary
    finished: bool  # no path was cut short
    escapes: bool  # paths often leave the one small system, beyond which γ̂ is flat
    records: Floats
    tilted: Floats
    log_scale: float  # ln of the jumps of a root that one record stands for
    work: float

    @property
    def is_whole(self) -> bool:
        """Whether its variance can be believed, for all that its paths show."""
        return self.finished and not self.escapes

    @property
    def length(self) -> float:
        """The steps of a root's family."""
        return self.total.steps / self.total.n

    @property
    def unevenness(self) -> float:
        """Its samples for an effective one."""
        return self.total.n / self.total.effective_samples if self.total.hits else math.inf

    def sample(self, count: int) -> Sample:
        """At most so many of the recorded states."""
        records = self.records
        log_times = records[:, WEIGHT] + np.log(records[:, DWELL]) + self.log_scale
        return Sample(records[:, STATE:], log_times).thinned(count)


class Pilots:
    """The pilots of one task."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self.runs: list[Pilot] = []
        self.work = 0.0
        self.end = math.inf  # the time limit that holds once there is a scheme to fall back on
        self.closely = True  # as in `Controls`
        # What ln of the value is at least: for sure, and also by the pilots.
        self.log_bound = self.log_least = -math.inf
        self._length = 0.0  # in the last pilot with an importance function that has had a hit

    def shortfall(self, pilot: Pilot) -> float:
        """By how much ln of a pilot's value is too low, beyond its error: it has missed a way."""
        error = min(pilot.total.relative_error, 1)
        return max(self.log_least - pilot.total.value.log - 2 * error, 0)

    def cost(self, pilot: Pilot) -> float:
        """The work for a relative error of 1, as if what the pilot has missed were all variance."""
        total = pilot.total
        if not total.hits:
            return math.inf
        variance = pilot.unevenness - 1 if pilot.is_whole else total.n
        unsure = 1 + ENOUGH / total.effective_samples
        missed = math.exp(min(_MISSED * self.shortfall(pilot), _MOST_LOG_PENALTY))
        return (variance + _LEAST_VARIANCE) * unsure * missed * pilot.work / total.n

    @property
    def best(self) -> Pilot:
        """The cheapest. Crude paths are blind to what is rare, so they are the last resort."""
        best = min(reversed(self.runs), key=self.cost)
        good = [x for x in self.runs if x.walker.clauses and x.total.effective_samples > ENOUGH]
        return best if best.walker.clauses else min(good, key=self.cost, default=best)

    def run(self, walker: Walker, work: float) -> Pilot:
        """Run roots until their figures are good or this `work` is done."""
        if walker.clauses:
            walker = walker.controlled(
                defensive=_DEFENSIVE_STEPS / max(self._length, _FIRST_LENGTH),
                centre=max(walker.controls.centre, self.log_least),
            )
        longest = work / walker.most_work / _PARTS
        oldest = max(longest, _SHORTEST_CUT) if walker.task.end == math.inf else math.inf
        size = min(_RECORDS, _RECORDED_VALUES // (len(walker.task.start) + len(walker.table.rates)))
        run = walker.controlled(most_steps=longest, most_age=oldest, closely=self.closely).new_run(
            0, size
        )
        tally = run.tally
        total = Summary()
        spent = 0.0
        while spent < _allowance(total, work):
            count = 2 + int(total.n * min(1, work / _PARTS / (spent + 1)))
            run = run._replace(log_values=np.full(count, -np.inf))
            tally[BORN] = 0
            for _ in walker.running(run, self._rng):
                spent = walker.work(run)
                if spent > _OVERRUN * work:
                    break
            total += Summary.of(
                Batch(run.log_values[: tally[BORN]], tally[_paths.STEPS] - total.steps)
            )
        jumps = tally[_paths.JUMPS]
        pilot = Pilot(
            walker,
            total,
            not (tally[_paths.ALIVE] or tally[_paths.CUT]),
            walker.clauses == 1 and tally[_paths.OUTSIDE] > _OFTEN_OUTSIDE * total.steps,
            run.records[:jumps, : STATE + len(walker.task.start)],
            run.tilted[:jumps],
            math.log((jumps + 1) / (min(jumps, size) + 1) / total.n),
            spent,
        )
        self.runs.append(pilot)
        self.work += spent
        if pilot.finished and total.effective_samples > ENOUGH:
            END.set(min(END.get(), self.end))
        if total.hits:  # with few effective samples it may have been lucky
            luck = 2 * min(total.relative_error, 1) + 2 / total.effective_samples
            self.log_least = max(self.log_least, total.value.log - luck)
            if walker.clauses:
                self._length = pilot.length
        return pilot

    def frozen(self) -> Walker:
        """The best pilot's scheme for the final run, whose limits are far beyond a usual path."""
        best = self.best
        controls = best.walker.controls
        walker = best.walker.controlled(
            defensive=min(controls.defensive, _DEFENSIVE_STEPS / best.length),
            plain=_DEFENSIVE_ROOTS * bool(best.walker.clauses),
            most_steps=max(LONGEST_PATH, _LARGEST_FAMILY * best.length),
            most_age=max(controls.most_age, _OLDEST * best.length),
        )
        del walker.origins  # which would travel to every worker
        return walker


def _allowance(total: Summary, work: float) -> float:
    """The work up to which a pilot goes on, given its samples so far."""
    if total.effective_samples > GOOD:
        return _LEAST_WORK
    is_promising = total.n / _PROMISING < total.effective_samples < 1.5 * ENOUGH
    return _PATIENCE * work if is_promising else work
