"""The coordinates of a small system: which variables count as one, and which matter most.

The first is symmetry reduction by counter abstraction, and the second a ranking by permutation
importance. Both try the rules on many states, so they do not depend on how a rule is worded.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from typing import TypeAlias

import numpy as np
import scipy

from rarely._jit import Floats
from rarely.models.language import FALSE, TRUE, Node, Op, Program, bits, occurrences, supports
from rarely.models.listing._dynamics import FEW_VALUES, Dynamics

Group: TypeAlias = tuple[int, ...]  # variables, by their indices

CROWD = 8  # from so many members on, each has only its share of the group's influence
_LEAST_GROUP = 4  # members of a sum; fewer are cheap to keep apart
_PROBES = 96  # states of each kind: found by search, and drawn at random
_WIDE = 1000  # a range of values that paths may well not fill
_MOST_SWAPPED = 128  # members that are tried in pairs, each by a run of all rules
_MOST_RANKED = 100  # groups, likewise
_DECISIVE = 5.0  # the influence of what turns a rate on or off
_FAINT = 1e-4  # an influence that may be rounding
_DAMPING = 0.9  # of influence, at each remove from the clause
_EXTREME = 0.2  # by which a leaning passes 0 and 1, so that some probes are all at one end
_SAME = 1e-9  # relative: values that differ by rounding alone


class Probes:
    """Some states, and the rates at which each variable rises and falls in them."""

    def __init__(self, dynamics: Dynamics, found: Floats, rng: np.random.Generator) -> None:
        """`found` are states that can be reached, and show how far large counts go."""
        self._graph = dynamics.graph
        self._rules = dynamics.rules
        self._rng = rng
        self._nodes = _flows(dynamics)
        self._program = Program(self._graph, self._nodes)
        limits = self._rules.limits
        widths = np.ptp(limits, axis=0)
        self._low, self._high = np.where(widths < _WIDE, limits, np.quantile(found, [0, 1], axis=0))
        # Each state leans its own way, so that sums of many flags take all their values.
        shape = _PROBES, len(widths)
        leaning = rng.uniform(-_EXTREME, 1 + _EXTREME, (_PROBES, 1))
        ends = rng.random(shape) < leaning
        places = np.where(rng.random(shape) < (widths > 1) / 2, rng.random(shape), ends)
        self._states = np.vstack([rng.choice(found, _PROBES), self._at(places)])
        self._flows = self._flows_in(self._states)

    def _at(self, places: Floats) -> Floats:
        """The states at these `places` in the variables' ranges, from 0 to 1."""
        return np.rint(self._low + places * (self._high - self._low))

    def _flows_in(self, states: Floats) -> Floats:
        """A row for each variable: its rates of rising in `states`, and then those of falling."""
        flows = self._program(self._nodes, states).reshape(len(self._low), -1)
        return np.nan_to_num(flows, posinf=0)

    def symmetric_groups(
        self, variables: list[int], nodes: list[Node], state: Floats
    ) -> list[Group]:
        """`variables` in groups, where an exchange alters no rule, nor `nodes` or `state`."""
        program = Program(self._graph, nodes)
        values = program(nodes, self._states)
        # One more mention tells a variable apart, though no probe meets the state where it counts.
        mentions = occurrences(self._graph, nodes + self._rules.expressions)

        def is_symmetry(members: list[int]) -> bool:
            """Whether the probes cannot tell that `members` have been rotated."""
            order = np.arange(len(state))
            order[members] = np.roll(members, 1)
            states = self._states[:, order]
            same = np.allclose(program(nodes, states), values, _SAME, 0, equal_nan=True)
            return same and np.allclose(self._flows_in(states), self._flows[order], _SAME, 0)

        # Where all like variables have one value, those of a group have the same rates too.
        even = self._flows_in(self._at(np.linspace(0, 1, 5)[:, None])).astype(np.float32)
        alike = defaultdict(list)
        for i in variables:
            _, low, high, *_ = self._rules.variables[i]
            alike[low, high, state[i], mentions[i], even[i].tobytes()].append(i)
        groups = []
        for (low, high, *_), members in alike.items():
            while len(members) > 1 and high - low < FEW_VALUES:
                mates = members[:1]
                if is_symmetry(self._rng.permutation(members).tolist()):
                    mates = members
                elif len(members) <= _MOST_SWAPPED:
                    mates += [i for i in members[1:] if is_symmetry([members[0], i])]
                if len(mates) == 1:  # the others are unlikely to do better
                    break
                groups.append(tuple(mates))
                members = sorted(set(members) - set(mates))
            groups += [(i,) for i in members]
        return groups

    def ranked(self, groups: Sequence[Group], read: Group) -> dict[Group, float]:
        """The `groups` that bear on the variables `read`, with their influence, by rank.

        A group's influence on another is the largest change that it makes in ln of the other's
        rate of rising or falling. That of a chain of groups is the least along it.
        """
        groups = sorted(groups, key=len, reverse=True)[:_MOST_RANKED]
        indices = np.arange(len(self._low))
        members = scipy.sparse.csr_array([np.isin(indices, x) for x in [*groups, read]])
        influence = np.zeros((len(groups), len(groups) + 1))
        for row, group in enumerate(groups):
            states = self._states.copy()
            states[:, group] = self._rng.permutation(states[:, group])
            with np.errstate(all="ignore"):
                changes = np.log(members @ self._flows_in(states) / (members @ self._flows))
            influence[row] = np.nan_to_num(abs(changes)).max(axis=1).clip(max=_DECISIVE)
        score = np.where([set(read).isdisjoint(g) for g in groups], influence[:, -1], _DECISIVE)
        for _ in groups:
            score = np.maximum(score, _DAMPING * np.minimum(influence[:, :-1], score).max(axis=1))
        crowds = [set(group) for group in groups if len(group) >= CROWD]
        for row, group in enumerate(groups):
            if len(group) < _LEAST_GROUP:
                score[row] *= min(
                    (len(group) / len(x) for x in crowds if x > set(group)), default=1
                )
        return {groups[i]: score[i] for i in np.argsort(-score, kind="stable") if score[i] > _FAINT}

    def counts(self, groups: Sequence[Group]) -> list[Node]:
        """For each group, how many members reach each of their few values; or else their sum."""
        graph = self._graph
        counts = []
        for group in groups:
            nodes = [graph.variables[i] for i in group]
            values = range(int(self._low.take(group).min()), int(self._high.take(group).max()))
            if len(group) > 1 and 1 < len(values) < FEW_VALUES:
                counts += [[graph.apply(Op.LT, graph.number(k), x) for x in nodes] for k in values]
            else:
                counts.append(nodes)
        return [graph.sum(terms) for terms in counts]


def summed_groups(dynamics: Dynamics, *nodes: Node) -> list[Group]:
    """The variables that the rules or `nodes` add up, multiply or join, each in its own term."""
    graph = dynamics.graph
    roots = [*nodes, *dynamics.rules.expressions]
    masks = supports(graph, roots)
    tops = set(roots)  # of the nests of one operator
    for node in graph.below(roots):
        tops.update(x for x in graph.operands[node] if graph.ops[x] != graph.ops[node])
    groups = []
    for node in sorted(tops):
        if graph.ops[node] in (Op.ADD, Op.MUL, Op.AND, Op.OR):
            terms = {masks[term] for term in graph.terms(graph.ops[node], node)}
            groups.append(tuple(bits(sum(mask for mask in terms if mask.bit_count() == 1))))
    return [group for group in dict.fromkeys(groups) if len(group) >= _LEAST_GROUP]


def like_groups(dynamics: Dynamics, variables: Group) -> list[Group]:
    """`variables` by their range and start, which stand for their roles in copies of a part."""
    groups = defaultdict(list)
    for i in variables:
        groups[dynamics.rules.variables[i][1:]].append(i)
    return [tuple(group) for group in groups.values() if len(group) >= CROWD]


def _flows(dynamics: Dynamics) -> list[Node]:
    """For each variable, the mean rates at which it rises and falls."""
    graph = dynamics.graph
    terms = defaultdict(list)
    for parts in dynamics.actions:
        total = dynamics.rate(parts)
        for part in parts:
            others = graph.apply(Op.DIV, total, dynamics.rate([part])) if len(parts) > 1 else TRUE
            for rate, changes, _ in part:
                flow = graph.apply(Op.JOINT, rate, others)
                for variable, sign in product(changes, (-1, 1)):
                    step = graph.apply(
                        Op.MAX, graph.apply(Op.SUB, *changes[variable][::sign]), FALSE
                    )
                    if step != FALSE:
                        terms[variable, sign].append(graph.apply(Op.JOINT, flow, step))
    sides = (graph.sum(terms[side]) for side in product(graph.variables, (-1, 1)))
    return [graph.apply(Op.DIV, side, dynamics.norm) for side in sides]
