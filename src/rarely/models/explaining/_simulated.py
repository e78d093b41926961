"""Sensitivities from weighted paths, by the score function method (see `_scores`)."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy

from rarely._deadline import limited, time_left
from rarely._explanation import Explanation, Flows, checked_value, combined
from rarely._logfloat import LogFloat
from rarely._logs import quiet
from rarely._options import Plan
from rarely._ratio import Ratio
from rarely._sampling import Sampler, cached_batch, run
from rarely._summary import Batch
from rarely.markov._task import Reward
from rarely.models.explaining._parameters import Parameters
from rarely.models.language import FALSE, TRUE, Node, Op, in_pairs, offsets
from rarely.models.listing._events import _LEAF, _SUM, Events
from rarely.models.simulation._scores import Scores
from rarely.models.simulation._walker import _STACK, Walker

_UNSEEN = 1.5  # over the effective samples: the error of an event that none has shown
_TRACED = 10**6  # jumps from which the ways are drawn
_TRACED_ROOTS = 20_000


class _Scored(Events):
    """Events whose program also gives the terms of the scores."""

    def __init__(self, parameters: Parameters, pays: bool, *arguments: Any) -> None:
        self._parameters = parameters
        self._pays = pays
        self.places: dict[int, Any] = {}  # by leaf
        super().__init__(*arguments)
        marks = [self._marks.get(self.places.get(row), {}) for row in range(len(self._rows))]
        places = self.program.places
        pairs = [(p, *places([x])) for own in marks for p, x in own.items()]
        scores = Scores(
            places(self._terms_added[:-1]).reshape(3, -1),
            offsets(marks),
            np.array(pairs, int).reshape(-1, 2),
            int(places(self._terms_added)[-1]),
        )
        self.scoring = scores, self.places

    def _move(self, move: Any, mark: int = 0) -> Any:
        block = super()._move(move, mark)
        self.places |= {tree.row: move.place for tree in block.values()}
        return block

    def _slopes(self, weight: Callable[[Any], Node]) -> list[dict[int, Node]]:
        """By row of the tree and parameter, d rate / d ln(parameter), with a weight by place."""
        joint = partial(self._graph.apply, Op.JOINT)
        slopes: list[dict[int, Node]] = []
        for row, (kind, left, right, rate) in enumerate(self._rows):
            place = self.places.get(row)
            terms = [(self._marks.get(place, {}), joint(rate, weight(place)))]
            if kind != _LEAF:
                terms = [
                    (slopes[a], TRUE if kind == _SUM else self._rows[b][-1])
                    for a, b in ((left, right), (right, left))
                ]
            slopes.append({})
            for own, factor in terms:
                for p, x in own.items():
                    total = slopes[-1].get(p, FALSE)
                    slopes[-1][p] = self._graph.apply(Op.ADD, total, joint(x, factor))
        return slopes

    def _further(self, actions: Any) -> list[Node]:
        """What the scores gain in a unit of time, at a jump, and from a cost that is paid."""
        graph = self._graph
        parameters = self._parameters
        question = parameters.question
        rules = question._rules
        self._marks = parameters.marks(graph)
        sums = [[in_pairs(self._sum, [*block.values()]) for block in x] for x in actions]
        whole = in_pairs(self._sum, [in_pairs(self._product, blocks) for blocks in sums])
        idle = actions[0][0][None]
        # In discrete time a probability is a weight over their sum, and a stay is idle steps.
        norm, idling = (TRUE if rules.continuous else tree.rate for tree in (whole, idle))
        usual = FALSE if rules.continuous else rules.cost(graph, rules.paid)
        slopes = self._slopes(lambda _: TRUE)
        paying = self._slopes(
            lambda x: graph.apply(Op.SUB, graph.sum(parameters.pays.get(x, ())), usual) * self._pays
        )
        cost = graph.apply(Op.MUL, question._task.cost, norm)

        def over(row: dict[int, Node], divisor: Node) -> list[Node]:
            inverse = graph.where(divisor, graph.apply(Op.DIV, TRUE, divisor))
            return [
                graph.apply(Op.JOINT, row.get(p, FALSE), inverse)
                for p in range(len(parameters.names))
            ]

        tries = over(slopes[whole.row], norm)
        self._terms_added = [
            *map(partial(graph.apply, Op.SUB), over(slopes[idle.row], idling), tries),
            *(FALSE if rules.continuous else graph.minus(x) for x in tries),
            *over(paying[whole.row], cost),
            parameters.hashed(graph),
        ]
        return self._terms_added + [x for own in self._marks.values() for x in own.values()]


def _scored_run(walker: Any, roots: int, traced: int = 0) -> Any:
    """A new run with room for scores, and for so many jumps."""
    scores = walker.scoring[0]
    count = scores.terms.shape[1]
    scores = scores._replace(
        paths=np.zeros((_STACK, count + 1)),
        means=np.zeros((roots, count)),
        trace=np.zeros((traced, 4)),
        fired=np.zeros(len(walker.table.tree) + 2, int),
    )
    return walker.new_run(roots)._replace(scores=scores)


def _draw(walker: Any, rng: np.random.Generator, n: int) -> Batch:
    """Samples w, which keep the sums of w s, w² s and w² s² over their scores s; and of s = 1."""
    logs = []
    steps = moments = 0
    size = cached_batch(1 + walker.scoring[0].terms.shape[1])
    for done in range(0, n, size):
        part = _scored_run(walker, min(size, n - done))
        steps += max(walker.running(part, rng))
        logs.append(part.log_values)
        weights = np.exp(part.log_values - walker.controls.centre)[:, None]
        scores = np.hstack([weights * part.scores.means, weights])
        moments += np.array([(scores * x).sum(axis=0) for x in (1, weights, scores)])
    return Batch(np.concatenate(logs), steps, kept=[moments])


def _ways(walker: Any, names: dict[Any, Any], seed: int) -> Counter[tuple[Any, ...]]:
    """From the trace of a short run of its own."""
    part = _scored_run(walker, _TRACED_ROOTS, _TRACED)
    for _ in walker.running(part, np.random.default_rng(seed)):
        if part.scores.fired[0] > _TRACED:
            break
    parent, leaf, hashes, earned = part.scores.trace[: part.scores.fired[0] + 1].T
    events = [names.get(walker.scoring[1].get(row)) for row in leaf.tolist()]
    rows = np.arange(len(leaf))
    return Flows(
        parent.astype(int), rows, np.ones(len(leaf)), events, hashes, hashes == hashes[0], earned
    ).ways(seed)


def _mean(
    parameters: Parameters, sampler: Sampler, pays: bool, plan: Plan, rng: np.random.Generator
) -> Explanation:
    """Of one sampler. Each sensitivity is a ratio of two means, with the delta method's error."""
    old: Any = sampler.draw
    if not isinstance(old, Walker):  # its value is known
        zeros = np.zeros(len(parameters.names))
        return parameters.result(run(sampler, plan, rng).value, 0.0, zeros, zeros, Counter)
    walker = old.with_events(partial(_Scored, parameters, pays))
    found = run(replace(sampler, draw=partial(_draw, walker)), plan, rng)
    sums, products, squares = np.sum(found._record.summary.kept, axis=0)
    means = sums / (sums[-1] or 1)
    spread = (squares - 2 * means * products + means**2 * squares[-1]).clip(0) ** 0.5
    # An event that no path has shown counts for a constant as much as its rate depends on that.
    scores = walker.scoring[0]
    [marks] = walker.program.read(scores.marks[:, 1], np.array([walker.task.start])).T
    sizes = np.ones(len(sums))
    np.fmax.at(sizes, scores.marks[:, 0], np.where(np.isfinite(marks), abs(marks), 0))
    errors = np.hypot(spread / (sums[-1] or 1), sizes * _UNSEEN / (found.effective_samples or 1))
    ways = partial(_ways, walker, parameters.events, int(rng.integers(2**63)))
    return parameters.result(
        found.value, found.relative_error, means[:-1], errors[:-1], ways, warnings=found.warnings
    )


@quiet
def simulated(
    parameters: Parameters, ratio: Ratio, plan: Plan, rng: np.random.Generator
) -> Explanation:
    """From an independent run for each of the ratio's means."""
    parts: list[Explanation] = []
    count = sum(len(factors) + isinstance(divisor, Sampler) for factors, divisor in ratio.terms)

    def mean(sampler: Sampler, pays: bool) -> None:
        with limited(time_left() / (count - len(parts))):
            parts.append(_mean(parameters, sampler, pays, plan, rng))

    signs = []  # a part's power in each term
    known = np.zeros(len(ratio.terms))
    for unit, (factors, divisor) in zip(np.eye(len(known)), ratio.terms, strict=True):
        for factor in factors:
            mean(factor, True)
        signs += [unit] * len(factors)
        main = len(parts) - 1
        if isinstance(divisor, Sampler):
            mean(divisor, False)
            signs.append(-unit)
            main += parameters.question._task.reward == Reward.RUNNING  # its ways are the hits
        else:
            known += unit * divisor
    powers = np.array(signs)
    logs = np.array([part.value.log for part in parts])
    terms = np.nansum(powers.T * logs, axis=1) - known
    value = checked_value(LogFloat.from_log(np.logaddexp.reduce(terms)))
    found = combined(
        value, lambda x: powers @ scipy.special.softmax(terms + np.log(x) @ powers), parts, main
    )
    found.warnings += ratio.settings.get("warnings", ())
    return found
