"""The coordinates of a small system: which variables count as one, and which matter most.

Both are found by trying the rules on many states, so they do not depend on how a rule is worded.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy

from rarely._jit import Floats
from rarely.models.language import FALSE, TRUE, Node, Op, Program, bits, occurrences, supports
from rarely.models.listing._dynamics import Dynamics

Group: TypeAlias = tuple[int, ...]  # variables, by their indices

_PROBES = 96  # states of each kind: found by search, and drawn at random
_FEW_VALUES = 8  # up to which a group is counted by value; above it, the values are added up
_LEAST_GROUP = 4  # members of a sum
CROWD = 8  # from so many members on, each has only its share of the group's influence
_MOST_SWAPPED = 128  # members that are tried in pairs
_MOST_RANKED = 100
_DECISIVE = 5.0  # the influence of what turns a rate on or off
_FAINT = 1e-4  # an influence that may be rounding
_DAMPING = 0.9  # of influence, at each remove from the clause


class Probes:
    """Some states, and the rates at which each variable rises and falls in them."""

    def __init__(self, dynamics: Dynamics, found: Floats, rng: np.random.Generator) -> None:
        """`found` are states that can be reached, and show how far large counts go."""
        self._dynamics, self._rng = dynamics, rng
        self._nodes = _flows(dynamics)
        self._program = Program(dynamics.graph, self._nodes)
        low, high = dynamics.rules.limits
        self._is_small = high - low < _FEW_VALUES
        is_bounded = high - low < 1000
        self._low = np.where(is_bounded, low, found.min(axis=0))
        self._high = np.where(is_bounded, high, found.max(axis=0))
        # Each state leans its own way, so that sums of many flags take all their values.
        shape, leaning = (_PROBES, len(low)), rng.uniform(-0.2, 1.2, (_PROBES, 1))
        ends = rng.random(shape) < leaning
        places = 0.5 * (high - low > 1)
        places = np.where(rng.random(shape) < places, rng.random(shape), ends)
        self._states = np.vstack([rng.choice(found, _PROBES), self._at(places)])
        self._flows = self._flows_in(self._states)

    def _at(self, places: Floats) -> Floats:
        return np.rint(self._low + places * (self._high - self._low))

    def _flows_in(self, states: Floats) -> Floats:
        """By variable, direction and state."""
        flows = self._program(self._nodes, states).reshape(states.shape[1], 2, len(states))
        return np.nan_to_num(flows, posinf=0)

    def symmetric_groups(
        self, variables: Sequence[int], nodes: Sequence[Node], state: Sequence[float]
    ) -> list[Group]:
        """`variables` in groups, where an exchange alters no rule, nor `nodes` or `state`."""
        graph, rules = self._dynamics.graph, self._dynamics.rules
        program = Program(graph, nodes)
        # One more mention tells a variable apart, though no probe meets the state where it counts.
        mentions = occurrences(graph, [*nodes, *rules.expressions])
        values = program(nodes, self._states)

        def is_symmetry(members: Sequence[int]) -> bool:
            order = np.arange(len(rules.variables))
            order[list(members)] = np.roll(members, 1)
            states = self._states[:, order]
            same = np.allclose(program(nodes, states), values, 1e-9, 0, equal_nan=True)
            return same and np.allclose(self._flows_in(states), self._flows[order], 1e-9, 0)

        # Where all like variables have one value, those of a group have the same rates too.
        even = self._flows_in(self._at(np.linspace(0, 1, 5)[:, None])).astype(np.float32)
        alike: dict[object, list[int]] = {}
        for i in variables:
            traits = rules.variables[i][1:3], state[i], mentions[i], even[i].tobytes()
            alike.setdefault(traits, []).append(i)
        groups: list[Group] = []
        for members in alike.values():
            while members:
                mates = members[:1]
                if len(members) == 1 or not self._is_small[members[0]]:  # too many values to count
                    pass
                elif is_symmetry(self._rng.permutation(members).tolist()):
                    mates = members
                elif len(members) <= _MOST_SWAPPED:
                    mates += [i for i in members[1:] if is_symmetry([members[0], i])]
                if len(mates) == 1:  # the others are unlikely to do better
                    groups += [(i,) for i in members]
                    break
                groups.append(tuple(mates))
                members = sorted(set(members) - set(mates))
        return groups

    def ranked(self, groups: Sequence[Group], read: Group) -> dict[Group, float]:
        """The `groups` that bear on the variables `read`, with their influence, by rank.

        A group's influence on another is the largest change that it makes in ln of the other's
        rate of rising or falling. That of a chain of groups is the least along it.
        """
        groups = sorted(groups, key=len, reverse=True)[:_MOST_RANKED]
        members = scipy.sparse.lil_array((len(groups) + 1, len(self._low)))
        for row, group in enumerate([*groups, read]):
            members[row, list(group)] = 1
        members = members.tocsr()
        before = members @ self._flows.reshape(len(self._low), -1)
        influence = np.zeros((len(groups), len(groups) + 1))
        for row, group in enumerate(groups):
            states = self._states.copy()
            states[:, group] = self._rng.permutation(states[:, group])
            after = members @ self._flows_in(states).reshape(len(self._low), -1)
            with np.errstate(divide="ignore", invalid="ignore"):
                changes = np.nan_to_num(np.abs(np.log(after / before)))
            influence[row] = np.minimum(changes.max(axis=1), _DECISIVE)
        score = np.where([set(read).isdisjoint(g) for g in groups], influence[:, -1], _DECISIVE)
        for _ in groups:
            score = np.maximum(score, _DAMPING * np.minimum(influence[:, :-1], score).max(axis=1))
        crowds = [set(group) for group in groups if len(group) >= CROWD]
        for row, group in enumerate(groups):
            shares = [len(group) / len(crowd) for crowd in crowds if crowd > set(group)]
            score[row] *= min(shares, default=1) if len(group) < _LEAST_GROUP else 1
        return {groups[i]: score[i] for i in np.argsort(-score, kind="stable") if score[i] > _FAINT}

    def counts(self, group: Group) -> list[Node]:
        """A group's coordinates: how many members reach each of their few values, or their sum."""
        graph = self._dynamics.graph
        nodes = [graph.variables[i] for i in group]
        low, high = int(self._low[list(group)].min()), int(self._high[list(group)].max())
        if len(group) == 1 or not 1 < high - low < _FEW_VALUES:
            return [graph.join(Op.ADD, nodes)]
        return [
            graph.join(Op.ADD, (graph.apply(Op.LT, graph.number(x), node) for node in nodes))
            for x in range(low, high)
        ]


def summed_groups(dynamics: Dynamics, nodes: Sequence[Node]) -> list[Group]:
    """The variables that the rules or `nodes` add up, multiply or join, each in its own term."""
    graph = dynamics.graph
    roots = [*nodes, *dynamics.rules.expressions]
    masks = supports(graph, roots)
    tops = set(roots)
    for node in graph.below(roots):
        tops.update(x for x in graph.operands[node] if graph.ops[x] != graph.ops[node])
    groups = []
    for node in sorted(tops):
        if graph.ops[node] in (Op.ADD, Op.MUL, Op.AND, Op.OR):
            terms = {masks[term] for term in graph.terms(graph.ops[node], node)}
            groups.append(tuple(bits(sum(mask for mask in terms if mask.bit_count() == 1))))
    return [group for group in dict.fromkeys(groups) if len(group) >= _LEAST_GROUP]


def like_groups(dynamics: Dynamics, variables: Sequence[int]) -> list[Group]:
    """`variables` by their range and start, which stand for their roles in copies of a part."""
    groups: dict[object, Group] = {}
    for i in variables:
        role = dynamics.rules.variables[i][1:]
        groups[role] = (*groups.get(role, ()), i)
    return [group for group in groups.values() if len(group) >= CROWD]


def _flows(dynamics: Dynamics) -> list[Node]:
    """For each variable, the mean rates at which it rises and falls."""
    graph = dynamics.graph
    terms: dict[Node, tuple[list[Node], list[Node]]] = {v: ([], []) for v in graph.variables}
    for parts in dynamics.actions:
        total = dynamics.rate(parts)
        for part in parts:
            others = graph.apply(Op.DIV, total, dynamics.rate([part])) if len(parts) > 1 else TRUE
            for rate, changes in part:
                flow = graph.apply(Op.JOINT, rate, others)
                for variable, (old, new) in changes.items():
                    for side, ends in zip(terms[variable], [(new, old), (old, new)], strict=True):
                        step = graph.apply(Op.MAX, graph.apply(Op.SUB, *ends), FALSE)
                        side += [graph.apply(Op.JOINT, flow, step)] * (step != FALSE)
    sides = (graph.join(Op.ADD, side) for pair in terms.values() for side in pair)
    return [graph.apply(Op.DIV, side, dynamics.norm) for side in sides]
