"""Properties in the PRISM language, and the problems that they ask for.

They are formulas of PCTL and CSL with rewards: see Kwiatkowska, Norman and Parker,
Stochastic model checking (2007).
"""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lark import Token, Tree

from rarely.models._formula import Formula, complement
from rarely.models._question import Question
from rarely.models._with_clocks import question
from rarely.models.language import (
    FALSE,
    TRUE,
    Node,
    Op,
    Reward,
    Rules,
    Scope,
    Term,
    within,
)
from rarely.models.language._prism import read_text
from rarely.models.language._syntax import (
    DEFINITION,
    Expression,
    SlipError,
    offer,
    parse,
    statements,
)
from rarely.models.listing._task import Reward as Earns
from rarely.models.listing._task import Task

_JUST_BEFORE = 1 - 1e-8  # times a strict bound, so that a clock which is due then does not count
_NAMED = re.compile(r'(?:\s*("[^"\n]*")\s*:)?(.*)', re.DOTALL)


def asking(rules: Rules, scope: Scope, text: str) -> Scope:
    """A scope for a question, with those of PRISM's own labels that `text` may mention."""
    scope = scope.branch()
    if "init" in text:
        scope.terms.setdefault('"init"', Term(scope.graph.at(rules.start), True))
    if "deadlock" in text:
        scope.terms.setdefault('"deadlock"', Term(rules.deadlock(scope.graph), True))
    return scope


class Properties:
    """The properties in a text or a file, with its constants, formulas and labels."""

    def __init__(self, source: str | Path) -> None:
        self._source = "the query" if isinstance(source, str) else str(source)
        self._definitions: list[Any] = []
        self.asked = []
        with within(self._source):
            self.text = source if isinstance(source, str) else read_text(source)
            for part in statements(self.text):
                if DEFINITION.match(part):
                    self._definitions.append(parse(part, "definition").children)
                else:
                    self.asked.append(part)
            if not self.asked:
                raise ValueError('it holds no property, such as P=? [ F<=100 "down" ]')
        self.constants = {name for kind, name, _ in self._definitions if kind != "formula"}

    def needed(self, asked: str, scope: Scope) -> dict[str, str]:
        """`asked` and the properties that it refers to, with their names. A label comes first."""
        found = {asked: ""}
        pending = [asked]
        while pending:
            _, body = _NAMED.findall(pending.pop())[0]
            for other in self.asked if '"' in body else ():
                name, _ = _NAMED.findall(other)[0]
                is_label = name in scope.terms or name in self.constants
                if name and name in body and not is_label and other not in found:
                    found[other] = name
                    pending.append(other)
        return found

    def problem(
        self, asked: str, rules: Rules, scope: Scope, constants: dict[str, Any]
    ) -> Question | Formula:
        """The problem of one of `asked`, with values for the text's own `constants`."""
        scope = asking(rules, scope, self.text)
        with within(self._source):
            for definition in self._definitions:
                scope.define(*definition)
            scope.give(constants, spare=constants)
            names = {*scope.terms, *scope.definitions}
            for statement, name in reversed(self.needed(asked, scope).items()):
                _, expression = parse(statement, "statement", names).children
                if name:
                    scope.define("formula", Token("QUOTED", name), expression)
            return _problem(rules, scope, one_line(asked), expression)


def one_line(statement: str) -> str:
    return " ".join(statement.split()).rstrip("; ")


def _problem(rules: Rules, scope: Scope, text: str, expression: Expression) -> Question | Formula:
    """A property as an expression with a new variable for each P, S, T or R in it."""
    top = scope.branch()
    graph = top.graph
    questions = {}

    def variable(asked: Question) -> Node:
        node = graph.variable()
        graph.whole.remove(node)
        questions[node] = asked
        return node

    def operator(item: Expression) -> Term:
        asked, negated = _question(rules, scope.branch(), text, *item)
        other = complement(asked) if negated else asked
        node = variable(other or asked)
        return Term(node if other else graph.apply(Op.SUB, TRUE, node), False)

    # Outside an operator, the model's variables have their values at the start.
    start = dict(zip(graph.variables, map(graph.number, rules.start), strict=True))
    top.operator = operator
    root, is_bound, _ = top.term(expression)
    if root in questions:
        return questions[root]
    if not questions:  # an estimate needs a run
        variable(Question(rules, scope, text, Task(rules.start, Earns.FINAL, FALSE, end=0)))
    root = graph.after([root], [start])[0].get(root, root)
    return Formula(text, graph, root, is_bound, questions)


def _question(
    rules: Rules, scope: Scope, text: str, op: Token, which: Any, path: Any, threshold: Any
) -> tuple[Question, bool]:
    """The question of an operator, and whether its complement is meant. Pmax and Pmin mean P."""
    is_chance = op[0] not in "RT"
    if which and op[0] != "R":
        raise SlipError(op, "only R takes the name of rewards")
    if is_chance and threshold and not 0 <= scope.value(threshold, "double") <= 1:
        raise SlipError(threshold, "a bound on a probability lies between 0 and 1")
    negated = False
    if op[0] == "P":
        rules, task, negated = _path(rules, scope, path)
    elif is_chance:
        task = Task(rules.start, Earns.FINAL, scope.condition(path))
    else:
        rewards = _rewards(rules, scope, which) if op[0] == "R" else [Reward(None, TRUE)]
        task = _total(rules, scope, rewards, path)
        if task.reward == Earns.RUNNING or task.end == math.inf:
            rules = rules.earning(rewards)
    return question(rules, scope, text, task, is_chance), negated


def _path(rules: Rules, scope: Scope, path: Expression) -> tuple[Rules, Task, bool]:
    """The rules and the task of a path formula as a U b, and whether it is the negation of that."""
    graph = scope.graph
    negated = False
    while isinstance(path, tuple) and path[0] in ("!", "not"):
        negated = not negated
        path = path[1]
    if not isinstance(path, tuple) or path[0].type not in ("TEMPORAL", "UNTIL"):
        scope.term(path)  # which names what is wrong inside it
        raise SlipError(
            path, "P of a plain condition is not supported; it takes F, G, X, U, W or R"
        )
    op, bound, *sides = path
    allowed, target = map(scope.condition, sides)
    begin, end = _interval(rules, scope, bound)
    avoid = graph.negation(allowed)
    match op:
        case "G":  # ¬F ¬b
            target = graph.negation(target)
        case "R":  # ¬(¬a U ¬b)
            avoid = allowed
            target = graph.negation(target)
        case "W":  # ¬(a ∧ ¬b U ¬a ∧ ¬b)
            target, avoid = (
                graph.apply(Op.AND, avoid, graph.negation(target)),
                graph.apply(Op.OR, avoid, target),
            )
        case "X":  # ¬moved U b ∧ moved, where a deadlock counts as a move
            if bound:
                raise SlipError(op, "time bounds on X are not supported")
            avoid = graph.variable()
            target = graph.apply(Op.AND, target, graph.apply(Op.OR, avoid, rules.deadlock(graph)))
            rules = rules.flagged(graph, avoid)
    task = Task(rules.start, Earns.HIT, target, avoid, begin, end)
    if end < 0:  # fewer than 0 steps
        task = Task(rules.start, Earns.FINAL, FALSE, end=0)
    elif begin == end and not avoid:
        task = Task(rules.start, Earns.FINAL, target, end=end)
    return rules, task, negated != (op in "GRW")


def _total(rules: Rules, scope: Scope, rewards: Sequence[Reward], path: Expression) -> Task:
    """The task of what R holds in its brackets."""
    task = Task(rules.start, Earns.RUNNING, rules.cost(scope.graph, rewards))
    match path:
        case "F", None, _, target:
            return task._replace(stop=scope.condition(target))
        case "C":
            return task._replace(is_total=True)
        case "<=", "C", time:
            return task._replace(end=_time(rules, scope, time))
        case "=", "I", time:  # which, as in PRISM, takes no account of actions
            cost = rules.cost(scope.graph, [reward for reward in rewards if reward.action is None])
            return Task(rules.start, Earns.FINAL, cost, end=_time(rules, scope, time))
        case "S" | "LRA":
            return task._replace(reward=Earns.FINAL)
    raise SlipError(path, "rewards over other paths than F b, C, C<=t, I=t and S are not supported")


def _time(rules: Rules, scope: Scope, expression: Expression) -> float:
    time = scope.value(expression, "double" if rules.continuous else "int")
    if not 0 <= time < math.inf:
        raise SlipError(expression, f"a time must be finite and not negative, not {time:g}")
    return time


def _interval(rules: Rules, scope: Scope, bound: Tree[Any] | None) -> tuple[float, float]:
    """The first and the last time that a bound allows. The last is negative if it allows none."""
    if bound is None:
        return 0, math.inf
    first, last = bound.children
    time = _time(rules, scope, last)
    step = not rules.continuous
    match first:
        case "<":
            earlier = time * _JUST_BEFORE if rules.clocks else time - step
            return 0, earlier if time else -1
        case "<=":
            return 0, time
        case "=":
            return time, time
        case ">=":
            return time, math.inf
        case ">":
            return time + step, math.inf
    begin = _time(rules, scope, first)
    if begin > time:
        raise SlipError(first, f"the interval begins at {begin:g}, after its end at {time:g}")
    return begin, time


def _rewards(rules: Rules, scope: Scope, which: Expression | None) -> Sequence[Reward]:
    """The rewards of this name or number, or else the first."""
    names = [name for name, _ in rules.rewards]
    if not names:
        raise ValueError("the model has no rewards")
    if isinstance(which, Token) and which.type == "QUOTED":
        name = which.strip('"')
        if name not in names:
            raise SlipError(which, f"the model has no rewards {which}.{offer(name, names)}")
        return rules.rewards[names.index(name)][1]
    number = int(scope.value(which, "int")) if which else 1
    if not 1 <= number <= len(names):
        raise SlipError(which, f"the model's rewards are numbered from 1 to {len(names)}")
    return rules.rewards[number - 1][1]
