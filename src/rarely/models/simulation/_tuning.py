"""Tuning: small systems are tried from the finest on, and a pilot judges each."""

from collections.abc import Sequence

import numpy as np

from rarely.models.language import Program, ranges
from rarely.models.listing._projection import Projections
from rarely.models.listing._search import SmallSystem
from rarely.models.listing._task import Reward
from rarely.models.simulation._importance import solved
from rarely.models.simulation._learning import improved, with_features
from rarely.models.simulation._paths import STATE
from rarely.models.simulation._pilots import ENOUGH, GOOD, Pilot, Pilots
from rarely.models.simulation._walker import Walker

# Work is counted as by `Walker.work`.
_CRUDE_WORK, _PILOT_WORK, _LEARNING_WORK = 2e7, 3e8, 3e8
_USUAL_WORK, _MOST_WORK = 5e9, 1.2e10  # of all tuning; the more where the final run will be long
_CHEAP = 5e8  # a final run that needs no more tuning
_NOT_RARE = 0.01  # of the most that a path can earn
_FINE_CELLS, _COARSE_CELLS = 40_000, 400
_SAMPLED = 20_000  # states over which a small system is averaged
_AVERAGINGS, _TURNS = 6, 10
_FORETOLD = 2.0  # in ln of the value
_NEARLY = 100  # times the value, that may escape from a system which all but fits
_WORSE = 10  # times the cost, at which a step of learning is undone
_AGREES = 0.02  # a shortfall of a pilot that chance explains
_MOST_EVENTS = 200  # for learning
_SOUND, _EVEN = 30, 3  # samples for an effective one: in a sound scheme, and one not to be bettered


class Tuner:
    """The search for one task's scheme."""

    def __init__(self, projections: Projections, pilots: Pilots, rel_error: float) -> None:
        self._projections, self._pilots, self._rel_error = projections, pilots, rel_error
        self._dynamics, self._task = projections.dynamics, projections.task
        self._keys: list[int] = []  # of the last systems
        self._other_work = 0.0
        self._is_partial = False  # no system holds all strong influences
        self._crude = pilots.run(Walker.of(self._dynamics, self._task), _CRUDE_WORK)
        projections.usual = self._crude.sample(_SAMPLED // 4)

    def tune(self) -> None:
        """Run pilots until more would not pay."""
        projections, pilots = self._projections, self._pilots
        if self.is_common() and self._is_sound(pilots.run(self._crude.walker, _PILOT_WORK)):
            return
        systems, sees_all = projections.finest
        pilots.log_bound = projections.log_bound
        if projections.is_impossible or (self._is_sound(self._try(systems)) and sees_all):
            return
        if not sees_all and (systems := projections.by_causes()):
            is_sound = self._is_sound(self._try(systems))
            if is_sound and all(map(projections.fits, systems)):
                return
        kept = projections.affordable(_FINE_CELLS, projections.fits)
        self._is_partial = not (
            projections.leaves_out_little(kept)
            or projections.fits(projections.finest[0][0], _NEARLY)
        )
        self.average(kept, _FINE_CELLS)
        if self._is_worthwhile():
            kept = projections.affordable(_COARSE_CELLS, lambda system: system.is_complete)
            self.average(kept, _COARSE_CELLS)
            self._learn()
        if pilots.shortfall(pilots.best) > _AGREES:  # the truncation knows a way that they miss
            self._try([projections.likeliest])
        # Tilting can collapse where fast moves go to and fro; splitting alone is then better.
        for last, tempering in [(1.0, 0.5), (0.5, 0.0)]:
            best = pilots.best.walker
            if self._keys and self._is_worthwhile() and best.controls.tempering == last:
                pilots.run(best.controlled(tempering=tempering), _PILOT_WORK)

    @property
    def may_be_blind(self) -> bool:
        """Whether the best scheme may miss a way to a rare target.

        Strong influences that are left out make weights uneven, unless no path ever meets them.
        """
        best = self._pilots.best
        return not self._crude.total.hits and (best.strays or (self._is_partial and _is_even(best)))

    def is_common(self) -> bool:
        """Whether crude paths earn so much of the most they can that nothing rare could matter."""
        task, dynamics = self._task, self._dynamics
        [(_, most)] = ranges(dynamics.rules, dynamics.graph, [task.cost])
        most *= task.end - task.begin if task.reward == Reward.RUNNING else 1
        return bool(self._crude.total.value > _NOT_RARE * most)

    def average(self, kept: Sequence[int], cells: int) -> list[SmallSystem]:
        """Try the systems that keep so many groups, each averaged over the pilot of the last."""
        for turn in range(_AVERAGINGS):
            samples = [pilot.sample(_SAMPLED) for pilot in self._pilots.runs[1:][-2:]]
            systems = self._projections.keeping(kept, cells, samples)
            pilot = self._try(systems)
            if pilot is None or not self._is_worthwhile():
                break
            # Each pilot gets further than the last, until the systems foretell what it finds.
            if turn and abs(pilot.total.value.log - pilot.walker.importance.log_start) < _FORETOLD:
                break
        return systems

    def _try(self, systems: Sequence[SmallSystem]) -> Pilot | None:
        importance = solved(systems, self._task, self._dynamics.rules.continuous)
        if importance is None:
            return None
        self._keys = [int(system.key_nodes[0]) for system in systems]
        walker = Walker.of(self._dynamics, self._task, importance, self._keys)
        return self._pilots.run(walker, _PILOT_WORK)

    def _learn(self) -> None:
        """Add learnt terms to the last importance function, for as long as that pays."""
        pilot, features = self._pilots.runs[-1], self._projections.features
        if not (self._keys and features[1:] and len(pilot.records)):
            return
        values = Program(self._dynamics.graph, features)(features, pilot.records[:, STATE:])
        importance, hats = with_features(pilot.walker.importance, values)
        walker = Walker.of(self._dynamics, self._task, importance, [*self._keys, *features])
        if not walker.table.events_of[1] == len(walker.table.rates) <= _MOST_EVENTS:
            return
        pilots, first = self._pilots, len(self._pilots.runs)
        for _ in range(_TURNS):
            if not self._is_worthwhile():
                break
            pilot = pilots.run(walker, _PILOT_WORK)
            best = min(reversed(pilots.runs[first:]), key=pilots.cost)
            is_telling = best.total.effective_samples > ENOUGH
            if is_telling and pilots.cost(pilot) > _WORSE * pilots.cost(best):
                pilot = pilots.run(best.walker, _PILOT_WORK)  # the last step went astray
            walker = improved(pilot, hats)
            self._other_work += _LEARNING_WORK

    def _is_sound(self, pilot: Pilot | None) -> bool:
        """Whether a pilot's weights are even, and its value agrees with all that is known."""
        if pilot is None or not pilot.is_whole:
            return False
        is_even = pilot.total.effective_samples > np.clip(pilot.total.n / _SOUND, ENOUGH, GOOD)
        return is_even and self._pilots.shortfall(pilot) < _AGREES

    def _is_worthwhile(self) -> bool:
        pilots, best = self._pilots, self._pilots.best
        spent = pilots.work + self._other_work
        needed = pilots.cost(best) / self._rel_error**2
        is_done = self._is_sound(best) and (_is_even(best) or needed < _CHEAP + 2 * spent)
        return not is_done and spent < min(_MOST_WORK, max(_USUAL_WORK, needed / 4))


def _is_even(pilot: Pilot) -> bool:
    return pilot.total.n < _EVEN * pilot.total.effective_samples
