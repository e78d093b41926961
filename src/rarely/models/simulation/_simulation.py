"""Samplers of a model's tasks: crude, or with an importance function that is tuned and frozen.

A result is checked against the lower bound of a truncation, and against the pilots.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from rarely._deadline import CLOCK, OutOfTimeError, limited, pause, time_left
from rarely._logfloat import LogFloat
from rarely._problem import Crude, never
from rarely._sampling import Sampler
from rarely._summary import Summary
from rarely.models.language import Node
from rarely.models.listing._dynamics import Dynamics
from rarely.models.listing._projection import Projections
from rarely.models.listing._task import Reward, Task
from rarely.models.simulation._paths import Run
from rarely.models.simulation._pilots import ENOUGH, Pilot, Pilots
from rarely.models.simulation._tuning import Tuner, warm_pilots
from rarely.models.simulation._walker import LONGEST_PATH, EndlessError, Walker
from rarely.models.simulation._warm_start import Tuning

_ADVICE = "Pass a guess of your own to Splitting, or check a smaller model with exact()."
_WORK_A_STEP = 15.0  # of a chain, which is the sampling loop's unit
_MOST_SKEW = 0.15  # of the mean of a run that may stop
_FAR = 4  # standard errors, which chance does not explain
_SETTLING_CELLS = 10_000  # few, as they are solved over a long time
_CHECKED = 4  # states from which paths must end
_SELF_EVIDENT = 1000  # effective samples of a run that needs no good pilot
_MARKOV = 1e-3  # by Markov's inequality, a pilot is 1,000 times too high at most once in 1,000


class LostError(ValueError):
    """No pilot has reached the target."""


@dataclass
class Simulation:
    """The making of samplers for one estimate."""

    dynamics: Dynamics
    crude: bool
    guesses: Sequence[Node]  # coordinates of the user's
    rel_error: float
    rng: np.random.Generator
    earlier: Sequence[Tuning] = ()  # for another time or other rates
    tunings: list[Tuning] = field(default_factory=list)
    samples: int = 0  # that were spent on this
    steps: int = 0
    warnings: list[str] = field(default_factory=list)

    def _projections(self, task: Task) -> Projections:
        return Projections(self.dynamics, task, self.guesses, self.rng)

    def plain(self, task: Task, most: float, kept: int = 1) -> Run:
        """A crude path of `most` steps at most, with up to `kept` of its jumps."""
        walker = Walker(self.dynamics, task).controlled(most_age=most)
        run = walker.new_run(1, kept)
        self.steps += max(walker.running(run, self.rng))
        return run

    def check_ends(self, task: Task) -> None:
        """Raise unless crude paths stop, from where that seems to take longest."""
        for state in () if self.crude else self._projections(task).costliest(_CHECKED):
            if self.plain(Task(state, Reward.HIT, task.stop), LONGEST_PATH).log_values[0] < 0:
                where = self.dynamics.rules.show(state)
                raise EndlessError(f"from the state {where:.200} it does not come back")

    def settling_time(self, task: Task) -> float:
        """By its small systems, when the mean cost of a task has come near its long run."""
        projections = self._projections(task)
        systems, sees_all = projections.finest
        if not sees_all:
            tuner = Tuner(projections)
            kept = projections.affordable(_SETTLING_CELLS)
            # Averaging a strong variable slows a system. Plain paths that often earn know better.
            if tuner.is_common() and not projections.leaves_out_little(kept):
                return 0.0
            systems = tuner.average(kept, _SETTLING_CELLS)
        return max(system.settling_time() for system in systems)

    def _tuned(self, projections: Projections) -> tuple[Tuning, Pilots, list[Pilot]]:
        """From an earlier tuning if one suits, or else anew: the result, its pilots, and all."""
        for tuning in self.earlier:
            if pilots := warm_pilots(tuning, projections):
                return tuning, pilots, pilots.runs
        first = Tuner(projections, self.rel_error)
        first.end = CLOCK.now() + time_left() / 2
        try:
            with limited(time_left()):
                first.tune()
                tuner = first.refined()
        except OutOfTimeError:
            pause()  # which raises again if the samples' time is gone too
            return first.tuning._replace(may_be_blind=True), first, first.runs
        return tuner.tuning, tuner, first.runs + first.others

    def sampler(self, task: Task) -> Sampler:
        """The sampler of a task's value, for which a scheme is tuned unless it is crude."""
        if self.crude:
            walker = Walker(self.dynamics, task)
            step_cost = 10 + len(walker.table.tree) / 10  # as measured
            return Sampler(walker, Crude(), step_cost=step_cost, ceiling=math.inf)
        projections = self._projections(task)
        tuning, tuner, runs = self._tuned(projections)
        best = tuner.best
        totals = [pilot.total for pilot in runs]
        self.samples += sum(total.n for total in totals)
        self.steps += sum(total.steps for total in totals)
        if not best.total.hits and projections.is_impossible:
            return never(None)
        if not best.finished and task.end == math.inf:
            raise EndlessError("its paths go on and on")
        if not best.total.hits:
            raise LostError(f"none of {self.samples:,} pilot paths has reached the target")
        self.tunings.append(tuning)
        if tuning.may_be_blind:
            timed = ", or there was too little time to finish tuning" * (time_left() < math.inf)
            self.warnings.append(
                f"Not all that bears strongly on the target fits into a small system{timed}, so a "
                f"way to it may be missed and the value be too low. {_ADVICE}"
            )
        return Sampler(
            tuner.frozen(),
            None,
            step_cost=best.work / best.total.steps / _WORK_A_STEP,
            ceiling=math.inf,
            review=partial(_review, totals, tuner.log_bound),
            most_skew=_MOST_SKEW,
        )


def _review(pilots: list[Summary], log_bound: float, total: Summary) -> str | None:
    """A warning if the result is below a lower bound, or far below a pilot, which is unbiased."""
    if not total.hits:
        return None
    high = total.value.log + _FAR * total.cautious_error
    if log_bound > high:
        return (
            f"The likeliest states alone give {LogFloat.from_log(log_bound) / total.value:.3g} "
            f"times this value, so the tuned scheme misses a way to the target. {_ADVICE}"
        )
    lows = [
        p.value.log + math.log(max(1 - _FAR * p.cautious_error, _MARKOV)) for p in pilots if p.hits
    ]
    if max(lows) > high:
        return (
            "Pilot runs gave far more than this value, so the tuned scheme may miss a way to the "
            f"target. {_ADVICE}"
        )
    if (
        max(p.effective_samples for p in pilots) < ENOUGH / 3
        and total.effective_samples < _SELF_EVIDENT
    ):
        return f"Tuning found no good scheme, so the value may be far too low. {_ADVICE}"
    return None
