"""The choice of an importance function: small systems are tried from the finest on.

A pilot run judges each, and gives the states over which the next is averaged.
"""

import numpy as np

from rarely._deadline import OutOfTimeError, time_left
from rarely.models.language import Program, ranges
from rarely.models.listing._phases import Phases
from rarely.models.listing._projection import AVERAGED, MANY_CELLS, Projections
from rarely.models.listing._small_system import SmallSystem
from rarely.models.listing._task import Reward
from rarely.models.simulation._importance import solved
from rarely.models.simulation._learning import improved, with_features
from rarely.models.simulation._paths import STATE
from rarely.models.simulation._pilots import ENOUGH, GOOD, Pilot, Pilots
from rarely.models.simulation._walker import Walker
from rarely.models.simulation._warm_start import Tuning

# Work is counted as by `Walker.work`, so 1e9 is about a second.
_CRUDE_WORK = 2e7  # of a first look at the usual states
_PILOT_WORK = 3e8  # of a pilot, and about that of a step of learning
_CHECK_WORK = 1.5e9  # of crude paths, before a warning
_USUAL_WORK = 5e9  # of all tuning
_MOST_WORK = 1.2e10  # where the final run will be long
_STEP_SECONDS = 0.5  # of a time limit, that a further pilot needs
_PHASES_WORK = 1e9  # of making and solving a stand-in with more phases
_CLOSE = 1.0  # in ln of the value, between a stand-in and its pilot: more phases would add little
_MOST_PHASES = 64  # of a law
_CHEAP = 5e8  # a final run that needs no more tuning
_NOT_RARE = 0.01  # of the most that a path can earn
_COARSE_CELLS = 400  # so few that pilots visit each often, as a base for learning
_AVERAGINGS = 6  # at most; each pilot gets further than the last
_FORETOLD = 2.0  # in ln of the value, between a system and its pilot: then it has got far enough
_NEARLY = 100  # times the value, that may escape from a system which all but fits
_LEARNING_STEPS = 10  # which take half of the most work
_WORSE = 10  # times the cost, at which a step of learning is undone
_STALE = 3  # times as uneven, at which an earlier scheme is no start
_MOST_EVENTS = 200  # for learning, whose work grows with them
_AGREES = 0.02  # a shortfall of a pilot that chance explains
_SOUND = 30  # samples for an effective one, in a scheme whose variance can be believed
_EVEN = 3  # the same in one that is not to be bettered


class Tuner(Pilots):
    """Pilots that are chosen in turn, in the search for one task's scheme."""

    def __init__(self, projections: Projections, rel_error: float = 1.0) -> None:
        super().__init__(projections.rng)
        self._projections = projections
        self._dynamics = projections.dynamics
        self._task = projections.task
        self._rel_error = rel_error
        self.others: list[Pilot] = []  # the pilots of other stand-ins
        self._sees_all = False
        self._is_partial = False  # no system holds all strong influences
        self._crude = self.run(Walker(self._dynamics, self._task), _CRUDE_WORK)
        projections.usual = self._crude.sample(AVERAGED // 4)

    def tune(self, briefly: bool = False) -> None:
        """Run pilots until more would not pay; or `briefly`, up to the finest systems."""
        projections = self._projections
        self.closely = not briefly
        if self.is_common() and self._is_sound(self.run(self._crude.walker, _PILOT_WORK)):
            return
        finest, sees_all = projections.finest
        self._sees_all = sees_all
        self.log_bound = projections.log_bound
        self.log_least = max(self.log_least, self.log_bound)
        if projections.is_impossible or (self._is_sound(self._try(finest)) and sees_all):
            return
        if briefly or (sees_all and self._dynamics.rules.clocks):  # only more phases can do better
            return
        self._sees_all = False
        systems = [] if sees_all else projections.by_causes()
        if systems and self._is_sound(self._try(systems)) and all(x.fits() for x in systems):
            return
        kept = projections.affordable(MANY_CELLS)
        self._is_partial = not (projections.leaves_out_little(kept) or finest[0].fits(_NEARLY))
        self.average(kept, MANY_CELLS)
        if self._is_worthwhile():
            kept = projections.affordable(_COARSE_CELLS, lambda system: system.is_complete)
            self.average(kept, _COARSE_CELLS)
            self._learn()
        if self.shortfall(self.best) > _AGREES:  # the truncation knows a way that they miss
            self._try([projections.likeliest])
        # Tilting can collapse where fast moves go to and fro. Tempering then leaves more to the
        # weight window, and at last all.
        for last in (1.0, 0.5):
            best = self.best.walker
            if best.clauses and best.controls.tempering == last and self._is_worthwhile():
                self.run(best.controlled(tempering=last - 0.5), _PILOT_WORK)

    def refined(self) -> "Tuner":
        """The best of this and of tuners with ever more phases, for as long as those may pay."""
        best = last = self
        while isinstance(last._dynamics, Phases) and last._dynamics.count < _MOST_PHASES:
            pilot = best.best
            sees_all = self._projections.finest[1]
            gap = abs(pilot.walker.importance.log_start - pilot.total.value.log)
            is_close = gap < (_CLOSE if sees_all else 2 * _FORETOLD)
            if best._is_sound(pilot) and (is_close or best._needed < _PHASES_WORK + last.work):
                break
            projections = Projections(
                *last._dynamics.finer(last._task), self._projections.guesses, self._rng
            )
            try:
                last = Tuner(projections, self._rel_error)
                last.log_least = best.log_least
                last.tune(briefly=sees_all)
            except OutOfTimeError:
                break
            best.log_least = last.log_least
            self.others += last.runs
            if last._needed > best._needed and (best._is_sound(pilot) or not sees_all):
                break
            best = min(last, best, key=lambda tuner: tuner._needed)
        return best

    @property
    def _needed(self) -> float:
        """The work of a final run."""
        return self.cost(self.best) / self._rel_error**2

    @property
    def may_be_blind(self) -> bool:
        """Whether the best scheme may miss a way to a rare target.

        Strong influences that are left out make weights uneven, unless no path ever meets them.
        """
        best = self.best
        if self._crude.total.hits or not (best.escapes or (self._is_partial and _is_even(best))):
            return False
        # Crude paths that reach it with more work would show a way that counts for much more.
        return not self.run(self._crude.walker, _CHECK_WORK).total.hits

    @property
    def tuning(self) -> Tuning:
        """What another problem can start from."""
        best = self.best
        return Tuning(best.walker, best.unevenness, self._sees_all, self.may_be_blind)

    def is_common(self) -> bool:
        """Whether crude paths earn so much of the most they can that nothing rare could matter."""
        task = self._task
        [(_, most)] = ranges(self._dynamics.rules, self._dynamics.graph, [task.cost])
        if task.reward == Reward.RUNNING:
            most *= task.end - task.begin
        return self._crude.total.value > _NOT_RARE * most

    def average(self, kept: list[int], cells: int) -> list[SmallSystem]:
        """Try the systems that keep so many groups, each averaged over the last pilots."""
        for turn in range(_AVERAGINGS):
            samples = [pilot.sample(AVERAGED) for pilot in self.runs[1:][-2:]]
            systems = self._projections.keeping(kept, cells, samples)
            pilot = self._try(systems)
            if not (pilot and self._is_worthwhile()):
                break
            if turn and abs(pilot.total.value.log - pilot.walker.importance.log_start) < _FORETOLD:
                break
        return systems

    def _try(self, systems: list[SmallSystem]) -> Pilot | None:
        """A pilot with the systems' values for an importance function, if they give one."""
        importance = solved(systems, self._dynamics)
        origins = [system.origin for system in systems]
        return importance and self.run(
            Walker(self._dynamics, self._task, importance, (), origins), _PILOT_WORK
        )

    def _learn(self) -> None:
        """Add learnt terms to the last importance function, for as long as that pays."""
        pilot = self.runs[-1]
        features = self._projections.features
        if not (pilot.walker.clauses and features[1:] and len(pilot.records)):
            return
        values = Program(self._dynamics.graph, features)(features, pilot.records[:, STATE:])
        importance, hats = with_features(pilot.walker.importance, values)
        walker = Walker(self._dynamics, self._task, importance, features, pilot.walker.origins)
        if not walker.table.events_of[1] == len(walker.table.rates) <= _MOST_EVENTS:
            return
        first = len(self.runs)
        for _ in range(_LEARNING_STEPS):
            if not self._is_worthwhile():
                break
            pilot = self.run(walker, _PILOT_WORK)
            best = min(reversed(self.runs[first:]), key=self.cost)
            is_worse = self.cost(pilot) > _WORSE * self.cost(best)
            if is_worse and best.total.effective_samples > ENOUGH:
                pilot = self.run(best.walker, _PILOT_WORK)
            walker = improved(pilot, hats)
            self.work += _PILOT_WORK

    def _is_sound(self, pilot: Pilot | None) -> bool:
        """Whether a pilot's weights are even, and its value agrees with all that is known."""
        if not (pilot and pilot.is_whole):
            return False
        is_even = pilot.total.effective_samples > np.clip(pilot.total.n / _SOUND, ENOUGH, GOOD)
        return is_even and self.shortfall(pilot) < _AGREES

    def _is_worthwhile(self) -> bool:
        """Whether more tuning may save more work in the final run than it takes."""
        best = self.best
        needed = self._needed
        is_done = self._is_sound(best) and (_is_even(best) or needed < _CHEAP + 2 * self.work)
        is_done |= time_left() < _STEP_SECONDS
        return not is_done and self.work < np.clip(needed / 4, _USUAL_WORK, _MOST_WORK)


def warm_pilots(tuning: Tuning, projections: Projections) -> Pilots | None:
    """A pilot of the scheme that `tuning` suggests, if it does about as well as that did."""
    walker = tuning.adapted(projections.dynamics, projections.task)
    if not walker:
        return None
    pilots = Pilots(projections.rng)
    if not tuning.sees_all:
        pilots.log_least = pilots.log_bound = projections.log_of_likeliest
    pilot = pilots.run(walker, _PILOT_WORK)
    is_whole = pilot.finished and (tuning.may_be_blind or not pilot.escapes)
    is_alike = pilot.unevenness < _STALE * tuning.unevenness
    return pilots if is_whole and is_alike and pilots.shortfall(pilot) < _AGREES else None


def _is_even(pilot: Pilot) -> bool:
    """Whether its weights are so even that no scheme would do much better."""
    return pilot.unevenness < _EVEN
