"""Tuning: small systems are tried from the finest on, and a pilot judges each."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rarely.models.language._analysis import ranges
from rarely.models.language._program import Program
from rarely.models.listing._projection import Projections
from rarely.models.listing._search import SmallSystem
from rarely.models.listing._task import Reward
from rarely.models.simulation._importance import solved
from rarely.models.simulation._learning import improved, with_features
from rarely.models.simulation._paths import STATE
from rarely.models.simulation._pilots import ENOUGH, Pilot, Pilots
from rarely.models.simulation._walker import Walker

# Work is counted as by `Walker.work`.
_CRUDE_WORK, _PILOT_WORK, _LEARNING_WORK, _MOST_WORK = 2e7, 3e8, 3e8, 6e9
_CHEAP = 5e8  # a final run that needs no more tuning
_NOT_RARE = 0.01  # of the most that a path can earn
_FINE_CELLS, _COARSE_CELLS = 40_000, 400
_SAMPLED = 20_000  # states over which a small system is averaged
_AVERAGINGS, _TURNS = 3, 10
_MOST_EVENTS = 200  # for learning
_MOST_VARIANCE = 30  # relative, of a scheme that is sound

from rarely.models.listing._projection import say


class Tuner:
    """The search for one task's scheme."""

    def __init__(self, projections: Projections, pilots: Pilots, rel_error: float) -> None:
        self._projections, self._pilots, self._rel_error = projections, pilots, rel_error
        self._dynamics, self._task = projections.dynamics, projections.task
        self._keys: list[int] = []  # of the last systems
        self._other_work = 0.0

    def tune(self) -> None:
        """Run pilots until more would not pay."""
        projections, pilots = self._projections, self._pilots
        crude = pilots.run(Walker.of(self._dynamics, self._task), _CRUDE_WORK)
        if self._is_common(crude) and self._is_sound(pilots.run(crude.walker, _PILOT_WORK)):
            return
        projections.usual = crude.sample(_SAMPLED // 4)
        systems, sees_all = projections.finest
        pilots.log_bound = projections.log_bound
        say(f"bound {pilots.log_bound/2.302585:.2f} sees_all {sees_all}")
        if self._is_sound(self._try(systems)) and sees_all:
            return
        self._average(_FINE_CELLS, projections.fits)
        if self._is_worthwhile():
            self._average(_COARSE_CELLS, lambda system: system.is_complete)
            self._learn()
        # Tilting can collapse where fast moves go to and fro; splitting alone is then better.
        for last, tempering in [(1.0, 0.5), (0.5, 0.0)]:
            best = pilots.best.walker
            if self._keys and self._is_worthwhile() and best.controls.tempering == last:
                pilots.run(best.controlled(tempering=tempering), _PILOT_WORK)

    def _is_common(self, crude: Pilot) -> bool:
        """Whether crude paths earn so much of the most they can that nothing rare could matter."""
        task, dynamics = self._task, self._dynamics
        [(_, most)] = ranges(dynamics.rules, dynamics.graph, [task.cost])
        most *= task.end - task.begin if task.reward == Reward.RUNNING else 1
        return bool(crude.total.value > _NOT_RARE * most)

    def _average(self, cells: int, fits: Callable[[SmallSystem], bool]) -> None:
        """Try the systems that keep what fits, each averaged over the pilot of the last."""
        kept, samples = self._projections.affordable(cells, fits), []
        say(f"kept {kept[:5]}")
        for _ in range(_AVERAGINGS):
            pilot = self._try(self._projections.keeping(kept, cells, samples))
            if pilot is None or not self._is_worthwhile():
                break
            samples = [pilot.sample(_SAMPLED)]

    def _try(self, systems: Sequence[SmallSystem]) -> Pilot | None:
        say(f"solving {sum(len(s.keys) for s in systems)}")
        importance = solved(systems, self._task, self._dynamics.rules.continuous)
        if importance is None:
            return None
        self._keys = [int(system.key_nodes[0]) for system in systems]
        walker = Walker.of(self._dynamics, self._task, importance, self._keys)
        return self._pilots.run(walker, _PILOT_WORK)

    def _learn(self) -> None:
        """Add learnt terms to the last importance function, for as long as that pays."""
        pilot, features = self._pilots.runs[-1], self._projections.features
        if not (self._keys and features and len(pilot.records)):
            return
        values = Program(self._dynamics.graph, features)(features, pilot.records[:, STATE:])
        importance, hats = with_features(pilot.walker.importance, values)
        walker = Walker.of(self._dynamics, self._task, importance, [*self._keys, *features])
        for _ in range(_TURNS * (len(walker.table.rates) <= _MOST_EVENTS)):
            if not self._is_worthwhile():
                break
            pilot = self._pilots.run(walker, _PILOT_WORK)
            walker = replace(walker, importance=improved(pilot, hats))
            walker = walker.controlled(centre=walker.log_start())
            self._other_work += _LEARNING_WORK

    def _is_sound(self, pilot: Pilot | None) -> bool:
        """Whether a pilot's weights are even, and its value agrees with all that is known."""
        if pilot is None or not pilot.finished:
            return False
        is_even = pilot.total.effective_samples > max(ENOUGH, pilot.total.n / _MOST_VARIANCE)
        return is_even and self._pilots.shortfall(pilot) < 0.1

    def _is_worthwhile(self) -> bool:
        pilots, best = self._pilots, self._pilots.best
        spent = pilots.work + self._other_work
        needed = pilots.cost(best) / self._rel_error**2
        return spent < _MOST_WORK and not (self._is_sound(best) and needed < _CHEAP + 2 * spent)
