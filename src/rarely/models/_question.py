"""A problem of a model: solved on a list of its states, or simulated from its rules."""

import hashlib
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rarely._estimate import Estimate, amended
from rarely._explanation import Explanation
from rarely._logfloat import LogFloat
from rarely._options import Plan, planned, with_options
from rarely._problem import Crude, Problem, known, no_variance, wrong_scheme
from rarely._ratio import Ratio, Term
from rarely._sampling import Sampler
from rarely._solver._ordering import TooLargeError
from rarely.markov import Chain, Guess, Hitting, Splitting
from rarely.models._on_chain import on_chain, under_model
from rarely.models.explaining._listed import listed
from rarely.models.explaining._parameters import Parameters
from rarely.models.explaining._simulated import simulated
from rarely.models.language import (
    FALSE,
    Graph,
    Node,
    Op,
    Rules,
    Scope,
    evaluate,
    expression_of,
    ranges,
    undefined,
    within,
)
from rarely.models.listing._clauses import levels
from rarely.models.listing._dynamics import Dynamics
from rarely.models.listing._listings import Listings
from rarely.models.listing._task import Reward, Task
from rarely.models.simulation._long_run import long_run, until
from rarely.models.simulation._simulation import LostError, Simulation
from rarely.models.simulation._walker import EndlessError

_ADVICE = {
    EndlessError: "Give a time, or a set to avoid at which paths stop",
    LostError: "It may be out of reach; if not, pass a guess of how near it is to Splitting",
}
_QUICK_WORK = 1e9  # of a solution that is worth it for an estimate: about a second
_EXPLAINED_WORK = 2e10  # and for exact sensitivities
_FEW_PATHS = 100  # of a run that is made only for its ways, which are drawn apart
_ACCURACY = 1e-9  # relative, of the exact solvers
_WIDE = 1000  # a range of values that paths may well not fill
_TUNING_ERROR = 0.03  # that tuning aims at, for a run of a fixed number of samples
_LEAST_GUESS = 1e-300  # whose logarithm is taken
_CLOSING = 0.9  # of the gap between the bounds, that more states must leave at most


@dataclass(frozen=True, eq=False, repr=False)
class Question(Problem):
    """The mean value of a task's paths, from the model's start."""

    _rules: Rules
    _scope: Scope
    _text: str
    _task: Task
    _is_chance: bool = True

    def __repr__(self) -> str:
        return f"<{self._text}>"

    @cached_property
    def _listings(self) -> Listings:
        return Listings(self._rules, self._scope.graph.branch(), self._task)

    @cached_property
    def _is_small(self) -> bool:
        """Whether its states are quickly listed and solved."""
        with suppress(ValueError):  # a fault in a state that no path may come near
            listing = self._listings.quick
            return listing is not None and self._listings.work(listing.chain) < _QUICK_WORK
        return False

    @cached_property
    def _ceiling(self) -> LogFloat:
        """The most that the value can be."""
        task = self._task
        [(_, most)] = ranges(self._rules, self._listings.graph, [task.cost])
        return LogFloat(most * task.end if most and task.reward == Reward.RUNNING else most)

    def _truncations(self) -> Iterator[tuple[Problem, LogFloat]]:
        """For ever more states, the problem within them and the most that the others can add."""
        for listing in self._listings.truncated():
            outside = len(listing.chain) - 1
            escape = Hitting(listing.chain, listing.start, outside, time=self._task.end).exact()
            yield on_chain(listing, self._task), escape and escape * self._ceiling

    @cached_property
    def _listed(self) -> Problem:
        """The problem on all states, or on the likeliest if the others cannot matter."""
        listings = self._listings
        last = LogFloat(math.inf)
        is_open = np.ptp(listings.rules.limits, axis=0).max() > _WIDE and not listings.quick
        for problem, gap in self._truncations() if is_open else ():
            if gap <= _ACCURACY * problem.exact():
                return problem
            if not gap < _CLOSING * last:
                break
            last = gap
        return on_chain(listings.quick or listings.whole(), self._task)

    def exact(self) -> LogFloat:
        """The true value, to a relative 1e-9, if the states that matter can be listed."""
        return self._listed.exact()

    def bounds(self) -> tuple[LogFloat, LogFloat]:
        """(low, high), which are sure to hold the value, though either may be far from it.

        The likeliest states are solved exactly. A path that leaves them counts as earning nothing
        more for the low end, and as earning the most that it can for the high end.
        """
        low = LogFloat(0)
        high = self._ceiling
        for problem, gap in [(self._listed, low)] if self._is_small else self._truncations():
            least = problem.exact()
            low = least * (1 - _ACCURACY)
            high = min((least + gap) * (1 + _ACCURACY), high)
            if gap <= _ACCURACY * least:
                break
        return low, high

    def relative_variance(self, scheme: Any) -> float | LogFloat:
        if under := self._under(scheme):
            return under[0].relative_variance(under[1])
        if not isinstance(scheme, Crude):
            raise no_variance()
        return self._listed.relative_variance(scheme)

    def _estimate(self, scheme: Any, plan: Plan, rng: np.random.Generator) -> Estimate:
        if under := self._under(scheme):
            return amended(under[0]._estimate(under[1], plan, rng), scheme=scheme)
        if not self._takes_list(scheme):
            try:
                return self._ratio(scheme, plan, rng).estimate(plan, rng)
            except (EndlessError, LostError) as error:
                if scheme is not None or not self._can_be_listed():
                    raise ValueError(
                        f"{self._text} cannot be simulated: {error}. {_ADVICE[type(error)]}."
                    ) from None
        estimate = self._listed._estimate(None, plan, rng)
        # It reports a scheme that the user can pass again, in place of the listed chain's.
        return amended(estimate, scheme=Splitting()._tuned_to(self._key, None))

    @with_options
    def explain(self, *, scheme: Any = None, **options: Any) -> Explanation:
        """The sensitivity of the value to each event and constant, and the likeliest ways to it.

        It is exact where the states are few, unless there is a `scheme`. Otherwise it is simulated
        with the options of `estimate`, whose `rel_error` is that of the value.
        """
        return self._explained(scheme, *planned(**options))._announced()

    def _explained(self, scheme: Any, plan: Plan, rng: np.random.Generator) -> Explanation:
        parameters = Parameters(self)
        if self._takes_list(scheme):
            scheme = None
        if scheme is None and not (self._task.begin or self._rules.clocks):
            with suppress(TooLargeError):
                listing = self._listings.quick
                if listing and self._listings.work(listing.chain) < _EXPLAINED_WORK:
                    return listed(parameters, listing, int(rng.integers(2**63)))
        ratio = self._ratio(scheme, plan, rng)
        found = simulated(parameters, ratio, plan, rng)
        task = self._task
        is_until = task.reward == Reward.RUNNING and task.end == math.inf and task.stop
        if is_until and not ratio.terms[-1].divisor:  # its paths earn all along, and end soon
            arriving = replace(self, _task=Task(task.start, Reward.HIT, task.stop))
            found._ways = arriving._explained(Crude(), planned(n=_FEW_PATHS)[0], rng)._ways
        return found

    def _under(self, scheme: Any) -> tuple[Problem, Chain] | None:
        """If `scheme` is a model, the problem and the scheme as listed chains."""
        if not hasattr(scheme, "occupancy"):
            return None
        return under_model(self._rules, self._scope.graph, self._task, scheme)

    def _can_be_listed(self) -> bool:
        """And solved, which shows which paths end, and where."""
        with suppress(TooLargeError):
            return self.exact() >= 0
        return False

    def _takes_list(self, scheme: Any) -> bool:
        """Whether to use the optimal scheme of the listed states, whose tuning is None."""
        if isinstance(scheme, Splitting) and scheme._tuned:
            return scheme._tuned[1] is None and (scheme._tuned[0] == self._key or self._is_small)
        return scheme is None and self._is_small

    def _sampler(self, scheme: Any, rng: np.random.Generator) -> Sampler:
        if under := self._under(scheme):
            return under[0]._sampler(under[1], rng)
        if self._takes_list(scheme):
            return self._listed._sampler(None, rng)
        return self._ratio(scheme, planned()[0], rng).sampler(rng)

    def _log_trivial(self) -> float | None:
        """ln of the value, if the start or the variables' ranges settle it."""
        graph = self._listings.graph
        task = self._task
        cost, stop = evaluate(graph, [task.cost, task.stop], task.start)
        if task.won and cost > 0:
            return 0.0
        if math.isnan(stop if task.reward == Reward.RUNNING else stop + cost):
            raise undefined(self._rules.show(task.start))
        if stop and task.stops_early and not task.spares_start:
            return -math.inf
        if not task.end and cost >= 0:
            return LogFloat(cost * (task.reward == Reward.FINAL)).log
        if ranges(self._rules, graph, [task.cost]) == [(0, 0)] and not self._ceiling:
            _ = self._listings.quick  # which reports a rule that leads out of those ranges
            return -math.inf
        return None

    def _ratio(self, scheme: Any, plan: Plan, rng: np.random.Generator) -> Ratio:
        """The samplers that estimate it from the rules, tuned unless `scheme` is already."""
        if scheme is None or isinstance(scheme, str | Guess):
            scheme = Splitting(scheme.gamma if isinstance(scheme, Guess) else scheme)
        if not isinstance(scheme, Splitting | Crude):
            raise wrong_scheme(
                self, scheme, "Splitting(), Crude(), a Model or a guess as an expression"
            )
        if isinstance(scheme, Splitting) and scheme._tuned and scheme._tuned[0] == self._key:
            return scheme._tuned[1].having(scheme=scheme)
        scope = self._scope.branch()
        scope.graph = self._listings.graph.branch()
        guesses = self._guesses(scope, getattr(scheme, "guess", None))
        ceiling = 1.0 if self._is_chance else math.inf
        if (log_value := self._log_trivial()) is not None:
            return Ratio([Term([known(log_value, scheme)])]).having(ceiling=ceiling)
        dynamics, task = self._dynamics(scope.graph)
        error = plan.rel_error or _TUNING_ERROR
        crude = isinstance(scheme, Crude)
        simulation = Simulation(dynamics, crude, guesses, error, rng)
        simulation.earlier = getattr(scheme, "_tunings", ())
        ratio = self._simulated(simulation, task)
        ratio = ratio.having(ceiling=ceiling, warnings=tuple(simulation.warnings))
        if isinstance(scheme, Splitting):
            scheme = scheme._tuned_to(self._key, ratio, simulation.tunings)
        return ratio.having(
            scheme=scheme, tuning_samples=simulation.samples, tuning_steps=simulation.steps
        )

    def _dynamics(self, graph: Graph) -> tuple[Dynamics, Task]:
        """The moves that are simulated, and the task on them."""
        return Dynamics(self._listings.rules, graph), self._task

    def _simulated(self, simulation: Simulation, task: Task) -> Ratio:
        """By regeneration where paths would be endless or very long, and otherwise path by path."""
        if task.is_total:
            graph = simulation.dynamics.graph
            is_free = graph.apply(Op.EQ, task.cost, FALSE)
            is_over = graph.apply(Op.AND, simulation.dynamics.rules.at_rest(graph), is_free)
            task = task._replace(stop=is_over)
        if task.end == math.inf and task.reward == Reward.RUNNING:
            return until(simulation, task.stop, task.cost)
        if task.end == math.inf and task.reward == Reward.FINAL and not task.stop:
            return long_run(simulation, task.cost)
        binomial = simulation.crude and self._is_chance
        return Ratio([Term([simulation.sampler(task)])]).having(binomial=binomial)

    def _guesses(self, scope: Scope, guess: Any) -> list[Node]:
        """As a coordinate: the guess, or its logarithm if it grows exponentially."""
        if guess is None:
            return []
        if not isinstance(guess, str):
            raise TypeError(f"a guess for a model is an expression as text, not {guess!r:.80}")
        graph = scope.graph
        with within(f"the guess {guess!r:.60}"):
            node = scope.number(expression_of(guess))
            [start] = evaluate(graph, [node], self._rules.start)
            if not math.isfinite(start):
                raise ValueError(f"it is {start} at the start")
        powers = (x for x in graph.below([node]) if graph.ops[x] in (Op.EXP, Op.POW))
        if start > 0 and any(graph.operands[x][-1] not in graph.values for x in powers):
            node = graph.apply(Op.LOG, graph.apply(Op.MAX, node, graph.number(_LEAST_GUESS)))
        return [levels(graph, node, self._rules.start)]

    @cached_property
    def _key(self) -> bytes:
        """What tells this problem from another, however often it is made or pickled."""
        graph = self._scope.graph
        task = [float(part) for part in self._task[1:]]
        text = repr((task, self._is_chance, self._rules, graph.ops, graph.operands, graph.values))
        return hashlib.sha256(text.encode() + graph.table.tobytes()).digest()
