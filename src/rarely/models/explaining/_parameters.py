"""What a problem can be sensitive to, and how each rate depends on that."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from rarely._explanation import Explanation, by_name
from rarely.markov._sensitivity import IN_STEPS
from rarely.models.language import CONDITIONS, TRUE, Graph, Node, Op, Rules

STEP = 1e-8  # relative, of a difference quotient


def _branches(rules: Rules) -> list[Any]:
    return [branch for command in rules.commands for branch in command.branches]


def _others(rules: Rules) -> list[Node]:
    """All expressions but the rates."""
    nodes = [value for _, rewards in rules.rewards for _, value in rewards]
    nodes += [command.guard for command in rules.commands]
    return nodes + [x for branch in _branches(rules) for x in branch.update.values()]


def _steps(graph: Graph, rates: list[Node]) -> list[Node]:
    """The conditions and roundings within `rates`, at which they have no derivative."""
    return [node for node in graph.below(rates) if graph.ops[node] in (*CONDITIONS, Op.FLOOR)]


class Parameters:
    """A question's events that have rates, and the constants that enter only those."""

    def __init__(self, question: Any) -> None:
        self.question = question
        model = question._scope.model
        self._rules = rules = model._rules
        self.events = {}  # the name of each branch's, by its place
        self._scaled = []  # pairs of a place and the name of an event whose rate multiplies it
        self.pays = {}  # by place, the rewards that a firing earns
        for action, parts in rules.actions:
            for command in (command for part in parts for command in part):
                for branch in command.branches:
                    name = self.events[branch.place] = action or branch.place
                    paid = question._rules.paid
                    self.pays[branch.place] = [x for key, x in paid if key in (action, branch.rule)]
                    if not command.delay and (len(parts) == 1 or command in parts[0]):
                        self._scaled.append((branch.place, name))
                    if action and len(command.branches) > 1:  # its outcomes matter each by itself
                        self.events[branch.place] = f"{action}: {branch.place}"
                        self._scaled.append((branch.place, self.events[branch.place]))
        self.names = list(dict.fromkeys(name for _, name in self._scaled))
        self._index = {name: i for i, name in enumerate(self.names)}
        self._moved = []  # for each constant, the model in which it is a little greater
        for name, value in model._constants.items():
            if value and not re.search(rf"\b{name}\b", question._text):
                with suppress(ValueError):  # it must be a whole number, or a condition
                    # A constant near 1 is mostly a chance, whose complement must move little too.
                    greater = value * (1 + STEP * min(abs(1 - value) or 1, 1) ** 0.5)
                    other = model.with_constants(**{name: greater})
                    graph = model._scope.graph.branch()
                    adopt = graph.adopter(other._scope.graph)
                    old, now = (
                        _others(x._rules) + list(x._scope.labels.values()) for x in (model, other)
                    )
                    rates = adopt([branch.rate for branch in _branches(other._rules)])
                    before = [branch.rate for branch in _branches(rules)]
                    is_smooth = _steps(graph, rates) == _steps(graph, before)
                    if rates != before and is_smooth and old == adopt(now):
                        self.names.append(f"constant {name}" if name in self._index else name)
                        self._moved.append((other, (greater - value) / value))
        delays = ", ".join(str(clock.branches[0].place) for clock in rules.clocks)
        self.notes = (
            f"An event with a delay has no rate, and no sensitivity: {delays:.200}.",
        ) * bool(delays)
        self.notes += (IN_STEPS,) * (not rules.continuous)

    def marks(self, graph: Graph) -> dict[Any, dict[int, Node]]:
        """By place and parameter, d ln(the branch's rate) / d ln(parameter) where it is not 0."""
        marks: dict[Any, dict[int, Node]] = {place: {} for place in self.events}
        for place, name in self._scaled:
            marks[place][self._index[name]] = TRUE
        for p, (other, growth) in enumerate(self._moved, len(self._index)):
            rates = graph.adopter(other._scope.graph)([x.rate for x in _branches(other._rules)])
            for old, rate in zip(_branches(self._rules), rates, strict=True):
                if rate != old.rate:
                    rise = graph.apply(Op.SUB, rate, old.rate)
                    step = graph.apply(Op.MUL, old.rate, graph.number(growth))
                    marks[old.place][p] = graph.apply(Op.DIV, rise, step)
        return marks

    def hashed(self, graph: Graph) -> Node:
        """A random linear form of the model's variables."""
        factors = np.random.default_rng(0).integers(2**36, size=len(self._rules.variables))
        terms = []
        for x, factor in zip(graph.variables, factors.tolist(), strict=False):
            terms.append(graph.apply(Op.MUL, graph.number(factor), x))
        return graph.sum(terms)

    def result(self, *fields: Any, warnings: tuple[str, ...] = ()) -> Explanation:
        """From the value and its error, the sensitivities and theirs, and the ways."""
        value, error, means, errors, ways = fields
        named = by_name(self.names, means), by_name(self.names, errors)
        return Explanation(value, error, *named, ways, warnings, self.notes)
