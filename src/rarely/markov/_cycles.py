"""The regenerative method: estimates from the cycles between visits to one state of a chain.

The long run is a cycle's mean cost over its mean length (Crane and Iglehart, 1975). The mean cost
until a target is a cycle's mean cost over its chance of entering the target (Goyal and others,
1992). Either way a path stays short, however rare the event.

The state is one that a pilot path visits often, or the start under a user's scheme. That scheme
draws the mean that is rare, and the other is drawn crudely. In the long run it gives way to the
model once a cycle has met the target, so that the cycle ends. The two means share `rel_error`, or
each takes `n` samples, and the divisor's are shown as tuning.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy

from rarely._deadline import limited
from rarely._estimate import Estimate, held_against
from rarely._jit import Bools, Floats, Ints, stream
from rarely._logfloat import LogFloat
from rarely._logs import log
from rarely._options import Plan
from rarely._problem import Crude, never
from rarely._ratio import Ratio, Term
from rarely._sampling import Sampler
from rarely._solver._linear import averages
from rarely._solver._ordering import TooLargeError
from rarely.markov._chain import Chain
from rarely.markov._kernels import Walk, draw_walks, in_steps
from rarely.markov._method import Method
from rarely.markov._moves import Moves
from rarely.markov._passage import Passage
from rarely.markov._paths import Paths
from rarely.markov._steps import FOR_EVER
from rarely.markov._task import Reward, Task

_FEW_STATES = 1000  # up to here, an estimate under a user's scheme is held against the exact value
_ACCURACY = 1e-8  # relative, of the exact value
_PILOT_STEPS = 200_000  # to find the states that are visited most
_START_PREFERRED = 4  # as a regeneration state, unless another has so many times its visits
_STEP_COST = 8  # in moves of a first passage


@dataclass(frozen=True)
class SteeredCycles:
    """Theorem 1's scheme for the cycles, and for the way into each closed class."""

    _is_default = True


class Regenerative(Method):
    """A method whose samples need the mean of other samples first."""

    @abstractmethod
    def _ratio(self, scheme: Any, rng: np.random.Generator) -> Ratio:
        """The means that make up the value, each with its sampler under `scheme`."""

    def optimal_scheme(self) -> SteeredCycles:
        return SteeredCycles()

    def relative_variance(self, scheme: Any) -> float | LogFloat:
        raise ValueError(
            "this value is estimated as a ratio of two means, so no single sample has a variance; "
            "an estimate's n * relative_error**2 serves in its place"
        )

    def _sampler(self, scheme: Any, rng: np.random.Generator) -> Sampler:
        return self._ratio(scheme, rng).sampler(rng)

    def _estimate(self, scheme: Any, plan: Plan, rng: np.random.Generator) -> Estimate:
        """A ratio has no true variance to hold the error bar against, so take the true value."""
        found = self._ratio(scheme, rng).estimate(plan, rng)
        if scheme is None or found.warnings or self.size > _FEW_STATES:
            return found
        with limited(math.inf):
            return held_against(found, self.exact(), _ACCURACY)

    @cached_property
    def _loopless(self) -> Chain:
        """The chain `without_loops`."""
        return without_loops(self.chain)

    def _chance(self, start: int, goal: Bools, stop: Any) -> Passage:
        """Of entering `goal` before `stop`."""
        return Passage(self._loopless, Task(start, Reward.HIT, log(goal), stop, spares_start=True))

    def _total(self, start: int, log_cost: Floats, stop: Bools, scheme: Any) -> Sampler:
        """Of the cost until `stop` is next entered: steered (None), crude, or under a chain.

        A chain is followed only up to the first cost, unless that is met at once.
        """
        task = Task(start, Reward.RUNNING, log_cost, stop, spares_start=True)
        paths = Paths(self._loopless, task)
        walk = _walk(paths, paths.log_cost + paths.log_stay, stop | ~paths.live)
        releases = stop[:0]
        warnings: tuple[str, ...] = ()
        if isinstance(scheme, Chain):
            walk = walk._replace(q=paths.bias_of(scheme).q)
            releases = (log_cost > -np.inf) & (log_cost[start] == -np.inf)
            before = paths.inner & ~releases[paths.source]
            before &= (paths.distances(paths.origins, before) < np.inf)[paths.source]
            paths.refuse(before & (walk.q == 0))
        elif scheme is None:
            try:
                walk = walk._replace(log_ahead=np.where(stop, -np.inf, paths.log_values)[None])
            except TooLargeError:
                warnings = (
                    "The chain is too large to solve, so its cycles were drawn crudely. The error "
                    "bar knows nothing of a part of the chain that is seldom entered and long "
                    "stayed in.",
                )
        arguments = walk, FOR_EVER, True, paths.p, releases, paths.first[:0]
        return Sampler(
            partial(draw_walks, in_steps, arguments, start),
            scheme,
            step_cost=_STEP_COST,
            ceiling=math.inf,
            zero_variance=len(walk.log_ahead) > 0 or not paths.live[start],
            warnings=warnings,
        )


class MeanCost(Regenerative):
    """The mean cost until a stop; infinite if that may never come.

    A scheme is one of `Hitting`. It draws the cycles that tell how often the stop is entered.
    """

    @property
    def _is_infinite(self) -> bool:
        """Whether a path can reach a state from which it never stops."""
        return self.distances(self.stop, self.p > 0, back=True)[self.reached].max() == np.inf

    def exact(self) -> LogFloat:
        return LogFloat(math.inf) if self._is_infinite else super().exact()

    def _ratio(self, scheme: Any, rng: np.random.Generator) -> Ratio:
        """The cost on the way to the regeneration state, and that of all the cycles from there."""
        if self._is_infinite:
            raise ValueError("the target may never be entered, so the mean is infinite")
        if not self.live[self.start]:
            return Ratio([Term([never(scheme)])])
        state = self.start  # a scheme of the user's is made for it
        if scheme is None or isinstance(scheme, Crude):
            visits = pilot_visits(self._loopless, np.array([self.start]), self.stop, rng)
            if _START_PREFERRED * visits[state] <= visits.max():
                state = int(visits.argmax())
        back = self.only(state)
        entering = self._chance(state, self.stop, back)._reviewed(without_loops(scheme), rng)
        usual = None if scheme is None and entering.zero_variance else Crude()
        terms = []
        factors = [self._total(state, self.log_cost, self.stop | back, usual)]
        if state != self.start:
            terms = [Term([self._total(self.start, self.log_cost, self.stop | back, usual)])]
            factors.insert(0, self._chance(self.start, back, self.stop)._sampler(usual, rng))
        reported = scheme if isinstance(scheme, Chain) else entering.scheme
        return Ratio([*terms, Term(factors, entering)]).having(scheme=reported)


class LongRun(Regenerative):
    """The long-run average cost: over the closed classes, the chance of each times its average."""

    @cached_property
    def _classes(self) -> Ints:
        """For each state, the number of its closed class, or -1 if in none that has a cost."""
        graph = self.chain.probabilities
        part = scipy.sparse.csgraph.connected_components(graph, connection="strong")[1]
        left = part[self.source[part[self.source] != part[self.target]]]
        closed = self.live & ~np.isin(part, left)
        classes = np.full(self.size, -1)
        classes[closed] = np.unique(part[closed], return_inverse=True)[1]
        return classes

    def _on_entering(self, logs: Floats) -> Floats:
        """A reward for entering a closed class, as a running cost of the states before it."""
        return np.where(
            self._classes < 0, self.log_sums(self.log_rates + logs[self.target]), -np.inf
        )

    @cached_property
    def log_values(self) -> Floats:
        closed = self._classes >= 0
        logs = np.full(self.size, -np.inf)
        if not closed.any():
            return logs
        place = np.cumsum(closed) - 1
        inside = closed[self.source]
        moves = place[self.source[inside]], place[self.target[inside]], self.log_p[inside]
        stay = self.log_stay[closed]
        group = self._classes[closed]
        logs[closed] = averages(*moves, self.log_cost[closed] + stay, stay, group)[group]
        if not closed[self.start]:
            way = Task(self.start, Reward.RUNNING, self._on_entering(logs), closed)
            logs = Paths(self.chain, way).log_values
        return np.minimum(logs, log(self.ceiling))

    def _ratio(self, scheme: Any, rng: np.random.Generator) -> Ratio:
        if not isinstance(scheme, Crude | Chain | SteeredCycles | None):
            raise self.wrong_scheme(scheme)
        how = None if isinstance(scheme, SteeredCycles) else without_loops(scheme)
        classes = self._classes
        closed = classes >= 0
        is_sure = classes.max() == 0 and self.live[self.target[self.live[self.source]]].all()
        # States that are never left need no cycles, and are taken together.
        absorbing = closed & (np.bincount(classes + 1)[classes + 1] == 1)
        absorbing &= not (is_sure or closed[self.start])
        terms = []
        if absorbing.any() or not closed.any():
            log_cost = self._on_entering(np.where(absorbing, self.log_cost, -np.inf))
            terms = [Term([self._total(self.start, log_cost, closed, how)])]
        for state in self._regeneration_states(closed & ~absorbing, how, rng):
            back = self.only(state)
            factors = [self._total(state, self.log_cost, back, how)]
            if not is_sure:
                arriving = self._chance(self.start, classes == classes[state], False)
                factors.insert(0, arriving._sampler(how, rng))
            length = self._total(state, np.zeros(self.size), back, how and Crude())
            terms.append(Term(factors, length))
        return Ratio(terms).having(scheme=scheme or SteeredCycles(), ceiling=self.ceiling)

    def _regeneration_states(self, among: Bools, scheme: Any, rng: np.random.Generator) -> Ints:
        """For each class, the state that it visits most; the start, if a scheme is made for it."""

        def firsts(states: Ints) -> Ints:
            """The first of these states in each class."""
            return states[np.unique(self._classes[states], return_index=True)[1]]

        states = np.flatnonzero(among)
        visits = pilot_visits(self._loopless, firsts(states), ~among, rng)
        visits[self.start] += FOR_EVER * isinstance(scheme, Chain)
        return firsts(states[np.argsort(-visits[states], kind="stable")])


def without_loops(chain: Any) -> Any:
    """A chain in continuous time with the same mean stays, for a self-loop may last 1e13 steps.

    Whatever is no chain in discrete time is given back.
    """
    if not isinstance(chain, Chain) or chain._exit_rates is not None:
        return chain
    return Chain._build(chain.probabilities.copy(), chain.states, continuous=True)


def pilot_visits(chain: Chain, starts: Ints, ends: Bools, rng: np.random.Generator) -> Ints:
    """How often plain paths from `starts` visit each state. After an end, they begin again."""
    moves = Moves(chain)
    visits = np.zeros(moves.size, np.int64)
    length = 1 + _PILOT_STEPS // max(len(starts), 1)
    starts = np.tile(starts, length)
    walk = _walk(moves, np.zeros(moves.size), ends)
    logs = np.empty((2, len(starts)))
    in_steps(walk, length, False, moves.p, ends[:0], visits, starts, logs, stream(rng), len(starts))
    return visits


def _walk(moves: Moves, log_running: Floats, stops: Bools) -> Walk:
    """Under the chain's own probabilities, and without a final cost."""
    nothing = np.full(moves.size, -np.inf)
    return Walk(moves.first, moves.target, moves.log_p, log_running, nothing, stops, moves.p)
