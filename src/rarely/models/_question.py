"""A problem of a model: solved on a list of its states, or simulated from its rules."""

import hashlib
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from rarely._estimate import Estimate
from rarely._jit import Floats
from rarely._logfloat import LogFloat
from rarely._options import Plan, planned, with_options
from rarely._problem import Crude, Problem, announced, constant_draw, no_variance, wrong_scheme
from rarely._sampling import Sampler, progress_bar, run
from rarely._solver._ordering import Ordering, TooLargeError
from rarely._sparse import MAX_STATES
from rarely.markov import Chain, Guess, Hitting, Splitting
from rarely.markov._cycles import Quotient
from rarely.markov._moves import Moves
from rarely.models.language._analysis import ranges, sliced
from rarely.models.language._graph import FALSE, Graph, Node
from rarely.models.language._machine import Op
from rarely.models.language._program import Program, evaluate
from rarely.models.language._rules import Rules
from rarely.models.language._scope import Scope, expression_of, within
from rarely.models.listing._clauses import levels
from rarely.models.listing._events import Dynamics
from rarely.models.listing._projection import truncation
from rarely.models.listing._task import Reward, Task
from rarely.models.listing._whole import listed, values
from rarely.models.simulation._simulation import LostError, Simulation
from rarely.models.simulation._walker import EndlessError

_ADVICE = {
    EndlessError: "Give a time, or a set to avoid at which paths stop",
    LostError: "It may be out of reach; if not, pass a guess of how near it is to Splitting",
}
_QUICK_LISTING = 0.005  # of the limits of exact(): 50,000 states
_QUICK_WORK, _BOUNDS_WORK = 1e9, 2e10  # of a solution, in moves of a sparse product
_TRUNCATIONS = (2000, 16_000, 128_000)  # states
_ACCURACY = 1e-9  # relative, of the exact solvers


class Listing(NamedTuple):
    """A chain that stands for a model."""

    chain: Chain
    start: int
    values: Callable[[Sequence[Node]], Floats]  # of expressions, a row each, in its states


@dataclass(frozen=True)
class ListedOptimum:
    """The optimal scheme on the list of a model's states."""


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
    def _sliced(self) -> tuple[Rules, Graph, Task]:
        """The rules that have a bearing on the question, and its task."""
        graph = self._graph.branch()
        task = self._task(graph)
        roots = [task.cost, task.stop]
        if task.spares_start and evaluate(graph, [task.stop], task.start)[0]:
            roots += graph.variables  # a move of any of them may end the path
        return sliced(self._rules, graph, roots), graph, task

    def _dynamics(self, graph: Graph) -> tuple[Dynamics, Task]:
        rules, _, task = self._sliced
        dynamics = Dynamics(rules, graph, [task.cost, task.stop])
        equal = dynamics.equal
        return dynamics, task._replace(cost=equal[task.cost], stop=equal[task.stop])

    def _listing(self, effort: float) -> Listing:
        """All the states that matter."""
        rules, graph, task = self._sliced
        graph = graph.branch()
        won = task.cost if task.reward == Reward.HIT and not task.begin else FALSE
        halt = graph.apply(Op.OR, won, task.stop if task.stops_early else FALSE)
        chain = listed(rules, graph, halt, won if task.spares_start else halt, effort)
        return Listing(chain, 0, partial(values, graph, chain=chain))

    @cached_property
    def _listed(self) -> Problem:
        return self._on_chain(self._listing(1.0))

    @cached_property
    def _quick_listing(self) -> Listing | None:
        with suppress(TooLargeError):
            return self._listing(_QUICK_LISTING)
        return None

    def _work(self, chain: Chain) -> float:
        """About what it takes to solve `chain`, in moves of a sparse product."""
        task, moves = self._sliced[2], Moves(chain)
        time = task.begin if task.end == math.inf else task.end
        ticks = time * (chain._exit_rates.max() if chain._exit_rates is not None else 10)
        work = ticks * (len(moves.p) + 10 * moves.size)
        if moves.continuous:
            work = min(work, 10 * moves.size**3)  # by squaring
        if task.end == math.inf:
            work += Ordering(moves.size, moves.source, moves.target).work / 2
        return work

    @cached_property
    def _small(self) -> Problem | None:
        """The problem on the list of states, if that is quickly made and solved."""
        with suppress(ValueError):  # a fault in a state that no path may come near
            listing = self._quick_listing
            if listing and self._work(listing.chain) < _QUICK_WORK:
                return self._on_chain(listing)
        return None

    def exact(self) -> LogFloat:
        """The true value, to a relative 1e-9, if the states that matter can be listed."""
        rules = self._sliced[0]
        if self._quick_listing:
            return self._on_chain(self._quick_listing).exact()
        if np.log(np.ptp(rules.limits, axis=0) + 1).sum() > math.log(MAX_STATES):
            for low, gap in self._truncations():
                if gap <= _ACCURACY * low:
                    return low
                if not gap < 1e-3:  # more states will not close it
                    break
        return self._listed.exact()

    def bounds(self) -> tuple[LogFloat, LogFloat]:
        """(low, high), which are sure to hold the value, though either may be far from it.

        The likeliest states are solved exactly. A path that leaves them counts as earning nothing
        more for the low end, and as earning the most that it can for the high end.
        """
        low, gap = LogFloat(0), LogFloat(self._ceiling)
        if self._small:
            low, gap = self._small.exact(), LogFloat(0)
        for low, gap in self._truncations() if gap else ():  # noqa: B020
            if gap <= _ACCURACY * low:
                break
        high = (low + gap) * (1 + _ACCURACY)
        return low * (1 - _ACCURACY), min(high, LogFloat(1)) if self._is_chance else high

    @property
    def _ceiling(self) -> float:
        """The most that the value can be."""
        rules, graph, task = self._sliced
        [(_, most)] = ranges(rules, graph, [task.cost])
        return float(most * task.end if most and task.reward == Reward.RUNNING else most)

    def _truncations(self) -> Iterator[tuple[LogFloat, LogFloat]]:
        """For ever more states, the value within them, and the most that the others can add."""
        dynamics, task = self._dynamics(self._sliced[1].branch())
        for states in _TRUNCATIONS:
            system = truncation(dynamics, task, states)
            outside, start = len(system.keys), int(system.starts[0])
            chain = system.chain(outside, self._rules.continuous)
            if self._work(chain) > _BOUNDS_WORK:
                return
            listing = Listing(chain, start, partial(_values, dynamics.graph, system.sample.states))
            escape = Hitting(chain, start, outside, time=task.end).exact()
            yield self._on_chain(listing).exact(), escape and escape * LogFloat(self._ceiling)

    def relative_variance(self, scheme: Any) -> float | LogFloat:
        if not isinstance(scheme, Crude):
            raise no_variance()
        return self._listed.relative_variance(scheme)

    @with_options
    def estimate(self, scheme: Any = None, **options: Any) -> Estimate:
        plan, rng = planned(**options)
        options["rng"] = rng
        if isinstance(scheme, ListedOptimum) or (scheme is None and self._small):
            return _relabelled((self._small or self._listed).estimate(**options))
        try:
            quotient = self._quotient(scheme, plan, rng)
            if quotient.divisors or not self._is_chance:
                return announced(quotient.estimate(plan, rng))
            return announced(run(quotient.sampler([]), plan, rng))
        except (EndlessError, LostError) as error:
            with suppress(TooLargeError):  # a list of the states shows which paths end, and where
                if scheme is None:
                    self._listed.exact()
                    return _relabelled(self._listed.estimate(**options))
            raise ValueError(
                f"{self._text} cannot be simulated: {error}. {_ADVICE[type(error)]}."
            ) from None

    estimate.__doc__ = Problem.estimate.__doc__

    def _sampler(self, scheme: Any, rng: np.random.Generator) -> Sampler:
        if isinstance(scheme, ListedOptimum) or (scheme is None and self._small):
            return (self._small or self._listed)._sampler(None, rng)
        return self._quotient(scheme, planned()[0], rng).alone(rng)

    def _log_trivial(self) -> float | None:
        """ln of the value, if the start or the variables' ranges settle it."""
        _, graph, task = self._sliced
        cost, stop = evaluate(graph, [task.cost, task.stop], task.start)
        if task.reward == Reward.HIT and cost and not task.begin:
            return 0.0
        if stop and task.stops_early and not task.spares_start:
            return -math.inf
        if not task.end and cost >= 0:
            return LogFloat(cost * (task.reward == Reward.FINAL)).log
        if ranges(self._rules, graph, [task.cost])[0] == (0, 0):
            _ = self._quick_listing  # which reports a rule that leads out of those ranges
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
        scope.graph = self._sliced[1].branch()
        guesses = [] if isinstance(scheme, Crude) else self._guesses(scope, scheme.guess)
        if (known := self._log_trivial()) is not None:
            sampler = Sampler(constant_draw(known), None, zero_variance=True)
            return self._labelled((Quotient([], lambda _: sampler), ()), scheme)
        dynamics, task = self._dynamics(scope.graph)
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
        (divisors, sampler), warnings = tuned
        ceiling = 1.0 if self._is_chance else math.inf
        label = partial(replace, scheme=scheme, ceiling=ceiling, warnings=warnings, **spent)
        return Quotient(divisors, lambda logs: label(sampler(logs)))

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


def _values(graph: Graph, states: Floats, nodes: Sequence[Node]) -> Floats:
    """Of `nodes` in the states of a truncation, and 0 outside it."""
    return np.pad(Program(graph, nodes)(nodes, states), [(0, 0), (0, 1)])


def _relabelled(estimate: Estimate) -> Estimate:
    """A chain's estimate, with a scheme that its model takes."""
    return replace(estimate, record=replace(estimate._record, scheme=ListedOptimum()))
