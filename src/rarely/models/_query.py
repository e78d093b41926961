"""Properties in the PRISM language, and the problems that they ask for."""

import math
import re
from collections.abc import Mapping
from typing import Any

from lark import Token, Tree

from rarely.models._question import Question
from rarely.models._questions import Always, Instant, Total, TotalUntil, Until
from rarely.models.language import FALSE, TRUE, Reward, Rules, Scope, Term
from rarely.models.language._prism import declare
from rarely.models.language._syntax import Expression, SlipError, nearest, parse, statements

_DEFINITION = re.compile(r"\s*(const|rate|prob|formula|label)\b")


def asking(rules: Rules, scope: Scope, text: str) -> Scope:
    """A scope for a question, with those of PRISM's own labels that `text` may mention."""
    scope = scope.branch()
    if "init" in text:
        scope.terms.setdefault('"init"', Term(scope.graph.at(rules.start), True))
    if "deadlock" in text:
        scope.terms.setdefault('"deadlock"', Term(rules.deadlock(scope.graph), True))
    return scope


class Properties:
    """The properties in a text, and the constants, formulas and labels that it defines."""

    def __init__(self, text: str) -> None:
        self.asked = [part for part in statements(text) if not _DEFINITION.match(part)]
        if not self.asked:
            raise ValueError('it holds no property, such as P=? [ F<=100 "down" ]')
        defining = filter(_DEFINITION.match, statements(text))
        self._definitions = [parse(part, "statement").children[-1] for part in defining]
        self._text = text
        self.constants = {str(d.children[1]) for d in self._definitions if d.data == "constant"}

    def question(
        self, asked: str, rules: Rules, scope: Scope, constants: Mapping[str, Any]
    ) -> Question:
        """The problem of one of `asked`, with values for the text's own `constants`."""
        scope = asking(rules, scope, self._text)
        for item in self._definitions:
            declare(scope, item)
        for name, value in constants.items():
            scope.give(name, scope.definitions[name].kind, value)
        return _question(rules, scope, one_line(asked), parse(asked, "statement").children[-1])


def one_line(statement: str) -> str:
    return " ".join(statement.split()).rstrip("; ")


def _question(rules: Rules, scope: Scope, text: str, tree: Tree[Any]) -> Question:
    about, graph, last = (rules, scope, text), scope.graph, tree.children[-1]
    if tree.data == "share":
        return Instant(*about, scope.condition(last), math.inf, True)
    if tree.data == "time":
        return TotalUntil(*about, scope.condition(last))
    if tree.data == "mean":
        rewards = _rewards(rules, scope, tree.children[0])
        if last.data == "instant":  # which, as in PRISM, takes no account of actions
            cost = rules.cost(graph, [reward for reward in rewards if reward.action is None])
            return Instant(*about, cost, _time(rules, scope, last.children[0]), False)
        cost = rules.cost(graph, rewards)
        if last.data == "reach":
            return TotalUntil(*about, scope.condition(last.children[0]), cost)
        if last.data == "sum":
            return Total(*about, cost, _time(rules, scope, last.children[0]))
        return Instant(*about, cost, math.inf, False)
    *allowed, bound, condition = last.children
    begin, end = _interval(rules, scope, bound)
    target = scope.condition(condition)
    if end < 0:  # fewer than 0 steps
        return Instant(*about, TRUE if last.data == "always" else FALSE, 0, True)
    if begin == end and not allowed:
        return Instant(*about, target, end, True)
    if last.data == "always":
        return Always(*about, target, begin, end)
    avoid = graph.negation(scope.condition(allowed[0])) if allowed else FALSE
    return Until(*about, target, avoid, begin, end)


def _time(rules: Rules, scope: Scope, expression: Expression) -> float:
    time = scope.value(expression, "double" if rules.continuous else "int")
    if not 0 <= time < math.inf:
        raise SlipError(expression, f"a time must be finite and not negative, not {time:g}")
    return time


def _interval(rules: Rules, scope: Scope, bound: Tree[Any] | None) -> tuple[float, float]:
    if bound is None:
        return 0, math.inf
    first, last = bound.children
    time, step = _time(rules, scope, last), int(not rules.continuous)
    if isinstance(first, Token) and first.type == "COMPARISON":
        lower = {">": time + step, ">=": time, "=": time}.get(first, 0)
        return lower, {"<": time - step if time else -1, "<=": time, "=": time}.get(first, math.inf)
    if (begin := _time(rules, scope, first)) > time:
        raise SlipError(first, f"the interval begins at {begin:g}, after its end at {time:g}")
    return begin, time


def _rewards(rules: Rules, scope: Scope, which: Expression | None) -> list[Reward]:
    names = [name for name, _ in rules.rewards]
    if not names:
        raise ValueError("the model has no rewards")
    index = 0
    if isinstance(which, Token) and which.type == "QUOTED":
        if (name := which.strip('"')) not in names:
            hint = nearest(name, names) or f" It has {', '.join(map(repr, names)):.200}."
            raise SlipError(which, f"the model has no rewards {which}.{hint}")
        index = names.index(name)
    elif which is not None:
        index = int(scope.value(which, "int")) - 1
        if not 0 <= index < len(names):
            raise SlipError(which, f"the model's rewards are numbered from 1 to {len(names)}")
    return list(rules.rewards[index][1])
