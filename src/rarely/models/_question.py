"""A problem of a model: solved on a list of its states, or simulated from its rules."""

import hashlib
import math
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from rarely._estimate import Estimate
from rarely._logfloat import LogFloat
from rarely._options import Plan, planned, with_options
from rarely._problem import Crude, Problem, announced, constant_draw, no_variance, wrong_scheme
from rarely._sampling import Sampler, progress_bar, run
from rarely._solver._ordering import TooLargeError
from rarely.markov import Guess, Hitting, Splitting
from rarely.markov._cycles import Quotient
from rarely.models.language import (
    Graph,
    Node,
    Op,
    Rules,
    Scope,
    evaluate,
    expression_of,
    ranges,
    within,
)
from rarely.models.listing._clauses import levels
from rarely.models.listing._dynamics import Dynamics
from rarely.models.listing._listings import Listing, Listings
from rarely.models.listing._task import Reward, Task
from rarely.models.simulation._simulation import LostError, Simulation
from rarely.models.simulation._walker import EndlessError

_ADVICE = {
    EndlessError: "Give a time, or a set to avoid at which paths stop",
    LostError: "It may be out of reach; if not, pass a guess of how near it is to Splitting",
}
_QUICK_WORK = 1e9  # of a solution that is worth it for an estimate: about a second
_ACCURACY = 1e-9  # relative, of the exact solvers
_WIDE = 1000  # a range of values that paths may well not fill
_CLOSING = 0.9  # of the gap between the bounds, that more states must leave at most


@dataclass(frozen=True, eq=False, repr=False)
class Question(Problem):
    """A quantity of a model, from its start."""

    _rules: Rules
    _scope: Scope
    _text: str
    _is_chance = False

    def __repr__(self) -> str:
        return f"<{self._text}>"

    @property
    def _graph(self) -> Graph:
        return self._scope.graph

    @abstractmethod
    def _task(self, graph: Graph) -> Task:
        """The paths whose mean it is; for the long run, those whose cost it averages."""

    @abstractmethod
    def _on_chain(self, listing: Listing) -> Problem:
        """The same problem on listed states. One in which all expressions are 0 earns nothing."""

    def _simulated(self, simulation: Simulation, task: Task) -> Quotient:
        """The samplers that estimate it from the rules."""
        sampler = replace(simulation.sampler(task), binomial=simulation.crude and self._is_chance)
        return Quotient([], lambda _: sampler)

    @cached_property
    def _listings(self) -> Listings:
        graph = self._graph.branch()
        return Listings(self._rules, graph, self._task(graph))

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
        task = self._listings.task
        [(_, most)] = ranges(self._rules, self._listings.graph, [task.cost])
        return LogFloat(most * task.end if most and task.reward == Reward.RUNNING else most)

    def _truncations(self) -> Iterator[tuple[Problem, LogFloat]]:
        """For ever more states, the problem within them and the most that the others can add."""
        for listing in self._listings.truncated():
            outside, end = len(listing.chain) - 1, self._listings.task.end
            escape = Hitting(listing.chain, listing.start, outside, time=end).exact()
            yield self._on_chain(listing), escape and escape * self._ceiling

    @cached_property
    def _listed(self) -> Problem:
        """The problem on all states, or on the likeliest if the others cannot matter."""
        listings, last = self._listings, LogFloat(math.inf)
        is_open = np.ptp(listings.rules.limits, axis=0).max() > _WIDE and not listings.quick
        for problem, gap in self._truncations() if is_open else ():
            if gap <= _ACCURACY * problem.exact():
                return problem
            if not gap < _CLOSING * last:
                break
            last = gap
        return self._on_chain(listings.quick or listings.whole())

    def exact(self) -> LogFloat:
        """The true value, to a relative 1e-9, if the states that matter can be listed."""
        return self._listed.exact()

    def bounds(self) -> tuple[LogFloat, LogFloat]:
        """(low, high), which are sure to hold the value, though either may be far from it.

        The likeliest states are solved exactly. A path that leaves them counts as earning nothing
        more for the low end, and as earning the most that it can for the high end.
        """
        low, high = LogFloat(0), self._ceiling
        for problem, gap in [(self._listed, low)] if self._is_small else self._truncations():
            least = problem.exact()
            low, high = least * (1 - _ACCURACY), min((least + gap) * (1 + _ACCURACY), high)
            if gap <= _ACCURACY * least:
                break
        return low, high

    def relative_variance(self, scheme: Any) -> float | LogFloat:
        if not isinstance(scheme, Crude):
            raise no_variance()
        return self._listed.relative_variance(scheme)

    @with_options
    def estimate(self, scheme: Any = None, **options: Any) -> Estimate:
        plan, rng = planned(**options)
        options["rng"] = rng
        if self._takes_list(scheme):
            return self._listed_estimate(options)
        try:
            quotient = self._quotient(scheme, plan, rng)
            if quotient.divisors or not self._is_chance:
                return announced(quotient.estimate(plan, rng))
            return announced(run(quotient.sampler([]), plan, rng))
        except (EndlessError, LostError) as error:
            with suppress(TooLargeError):  # a list of the states shows which paths end, and where
                if scheme is None:
                    self._listed.exact()
                    return self._listed_estimate(options)
            raise ValueError(
                f"{self._text} cannot be simulated: {error}. {_ADVICE[type(error)]}."
            ) from None

    estimate.__doc__ = Problem.estimate.__doc__

    def _takes_list(self, scheme: Any) -> bool:
        if isinstance(scheme, Splitting) and scheme._tuned:
            return scheme._tuned_for(self._key) is None
        return scheme is None and self._is_small

    def _listed_estimate(self, options: dict[str, Any]) -> Estimate:
        """Under the optimal scheme of the listed states, for which a tuning of None stands."""
        estimate = self._listed.estimate(**options)
        scheme = Splitting()._tuned_to(self._key, None)
        return replace(estimate, record=replace(estimate._record, scheme=scheme))

    def _sampler(self, scheme: Any, rng: np.random.Generator) -> Sampler:
        if self._takes_list(scheme):
            return self._listed._sampler(None, rng)
        return self._quotient(scheme, planned()[0], rng).alone(rng)

    def _log_trivial(self) -> float | None:
        """ln of the value, if the start or the variables' ranges settle it."""
        graph, task = self._listings.graph, self._listings.task
        cost, stop = evaluate(graph, [task.cost, task.stop], task.start)
        if task.won and cost:
            return 0.0
        if stop and task.stops_early and not task.spares_start:
            return -math.inf
        if not task.end and cost >= 0:
            return LogFloat(cost * (task.reward == Reward.FINAL)).log
        if ranges(self._rules, graph, [task.cost]) == [(0, 0)]:
            _ = self._listings.quick  # which reports a rule that leads out of those ranges
            return -math.inf
        return None

    def _quotient(self, scheme: Any, plan: Plan, rng: np.random.Generator) -> Quotient:
        if scheme is None or isinstance(scheme, str | Guess):
            scheme = Splitting(scheme.gamma if isinstance(scheme, Guess) else scheme)
        if not isinstance(scheme, Splitting | Crude):
            raise wrong_scheme(self, scheme, "Splitting(), Crude() or a guess as an expression")
        if isinstance(scheme, Splitting) and scheme._tuned:
            return self._labelled(scheme._tuned_for(self._key), scheme)
        scope, crude = self._scope.branch(), isinstance(scheme, Crude)
        scope.graph = self._listings.graph.branch()
        guesses = [] if isinstance(scheme, Crude) else self._guesses(scope, scheme.guess)
        if (known := self._log_trivial()) is not None:
            sampler = Sampler(constant_draw(known), None, zero_variance=True)
            return self._labelled((Quotient([], lambda _: sampler), ()), scheme)
        dynamics, task = Dynamics(self._listings.rules, scope.graph), self._listings.task
        with progress_bar(replace(plan, n=None), "tuning") as bar:
            bar.miniters = 0  # so that the clock runs while no sample ends
            error = plan.rel_error or 0.03
            simulation = Simulation(dynamics, crude, guesses, error, rng, bar.update)
            tuned = self._simulated(simulation, task), tuple(simulation.warnings)
        if isinstance(scheme, Splitting):
            scheme = scheme._tuned_to(self._key, tuned)
        spent = {"tuning_samples": simulation.samples, "tuning_steps": simulation.steps}
        return self._labelled(tuned, scheme, **spent)

    def _labelled(
        self, tuned: tuple[Quotient, tuple[str, ...]], scheme: Any, **spent: Any
    ) -> Quotient:
        quotient, warnings = tuned
        ceiling = 1.0 if self._is_chance else math.inf
        label = partial(replace, scheme=scheme, ceiling=ceiling, warnings=warnings, **spent)
        return quotient._replace(sampler=lambda logs: label(quotient.sampler(logs)))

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
            node = graph.apply(Op.LOG, graph.apply(Op.MAX, node, graph.number(1e-300)))
        return [levels(graph, node, self._rules.start)]

    @cached_property
    def _key(self) -> bytes:
        """What tells this problem from another, however often it is made or pickled."""
        own = [getattr(self, field.name) for field in fields(self)[3:]]
        own = [float(value) for value in own]
        graph = self._graph.ops, self._graph.operands, self._graph.values
        text = repr((type(self), own, self._rules, graph)).encode()
        return hashlib.sha256(text + self._graph.table.tobytes()).digest()
