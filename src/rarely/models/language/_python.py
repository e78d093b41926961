"""A model written in Python, from its arguments to its rules."""

import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from lark import Token, Tree

from rarely._checks import whole
from rarely.models.language._graph import Node
from rarely.models.language._machine import Op
from rarely.models.language._prism import assignments
from rarely.models.language._rules import (
    UNBOUNDED,
    Action,
    Branch,
    Command,
    Reward,
    Rules,
    Variable,
)
from rarely.models.language._scope import Scope, Term, expression_of, within
from rarely.models.language._syntax import parse

_LARGEST = 2**53 - 1  # that a float holds exactly


def python_rules(
    variables: Any, events: Any, continuous: bool, definitions: Mapping[str, Any]
) -> tuple[Rules, Scope]:
    """`definitions` holds the arguments constants, formulas, labels and rewards."""
    scope = Scope(counts_truths=True)
    graph, given = scope.graph, {key: named(key, value) for key, value in definitions.items()}
    for kind in ("constants", "formulas", "labels"):
        for name, value in given[kind].items():
            with within(f"{kind}[{name!r}]"):
                token = _token(f'"{name}"') if kind == "labels" else _name(name)
                kind_of = "const" if kind == "constants" else "formula"
                scope.define(token, kind_of, expression_of(value))
    declared = []
    for name, description in named("variables", variables).items():
        with within(f"variables[{name!r}]"):
            scope.claim(_name(name))
            declared.append(_variable(scope, name, description))
            scope.terms[name] = Term(graph.variable(), declared[-1].boolean)
    if not declared:
        raise ValueError("variables is empty; a model needs at least one")
    for kind in ("constants", "formulas", "labels"):
        for name in given[kind]:
            with within(f"{kind}[{name!r}]"):
                scope.condition(_token(f'"{name}"')) if kind == "labels" else scope.term(
                    _name(name)
                )
    scope.settle()
    names = {variable.name for variable in declared}
    branches = [_event(scope, names, rule, event) for rule, event in _events(events)]
    # In discrete time it is the enabled events together whose probabilities sum to 1.
    groups = [[branch] for branch in branches] if continuous else [branches]
    commands = [Command("", graph.join(Op.OR, (b.guard for b in group)), group) for group in groups]
    rewards = []
    for name, value in given["rewards"].items():
        with within(f"rewards[{name!r}]"):
            rewards.append((name, [Reward(None, scope.number(expression_of(value)))]))
    return Rules(continuous, declared, [Action("", [commands])], rewards), scope


def named(argument: str, value: Any) -> dict[str, Any]:
    """A mapping from names, or None for an empty one."""
    if value is None:
        return {}
    if not hasattr(value, "items") or not all(isinstance(name, str) for name, _ in value.items()):
        raise TypeError(f"{argument} must be a dict with names for keys, not {value!r:.80}")
    return dict(value.items())


def _token(name: str) -> Token:
    return Token("NAME", name, line=1, column=1)


def _name(name: str) -> Token:
    if not re.fullmatch(r"[^\W\d]\w*", name) or name in ("and", "or", "not", "if", "else"):
        raise ValueError("a name is letters, digits and underscores, and no word such as 'and'")
    return _token(name)


def _variable(scope: Scope, name: str, description: Any) -> Variable:
    def integer(value: Any) -> int:
        if isinstance(value, str):
            return int(scope.value(expression_of(value), "int"))
        if abs(number := whole("a bound or start", value, minimum=-_LARGEST)) > _LARGEST:
            raise ValueError(f"{value} is too large; None stands for no bound")
        return number

    if isinstance(description, bool | np.bool_):
        return Variable(name, 0, 1, int(description), boolean=True)
    if isinstance(description, numbers.Real | str):
        description = (None, None, description)
    elif isinstance(description, range) and description.step == 1:
        description = (description.start, description.stop - 1)
    if not isinstance(description, tuple | list) or len(description) not in (2, 3):
        raise TypeError(
            f"variables[{name!r}] must be (low, high), (low, high, start), the start of a whole "
            f"number without bounds, or True or False; not {description!r:.80}"
        )
    low, high = (
        limit if end is None or end == limit * np.inf else integer(end)
        for end, limit in zip(description, UNBOUNDED, strict=False)
    )
    start = min(0, high) if low == UNBOUNDED[0] else low
    start = integer(description[2]) if len(description) == 3 else start
    if not low <= start <= high:
        raise ValueError(f"it starts at {start}, outside its range {low}..{high}")
    return Variable(name, low, high, start)


def _events(events: Any) -> list[tuple[str, Any]]:
    if isinstance(events, str) or not isinstance(events, Iterable):
        raise TypeError(
            f"events must be a list or dict of (guard, rate, update), not {events!r:.80}"
        )
    pairs = events.items() if isinstance(events, Mapping) else enumerate(events)
    return [(f"events[{key!r}]", event) for key, event in pairs]


def _event(scope: Scope, variables: set[str], rule: str, event: Any) -> Branch:
    if not isinstance(event, tuple | list) or len(event) != 3:
        raise TypeError(
            f"{rule} must be (guard, rate, update), such as ('x > 0', 2.5, {{'x': 'x - 1'}}), "
            f"not {event!r:.80}"
        )
    with within(f"the guard of {rule}"):
        guard = scope.condition(expression_of(event[0]))
    with within(f"the rate of {rule}"):
        rate = scope.number(expression_of(event[1]))
    with within(f"the update of {rule}"):
        return Branch(rule, guard, rate, _update(scope, variables, event[2]))


def _update(scope: Scope, variables: set[str], update: Any) -> dict[Node, Node]:
    if isinstance(update, str):
        return assignments(scope, parse(update, "update"), variables, {})
    pairs = [(_token(name), expression_of(x)) for name, x in named("an update", update).items()]
    return assignments(scope, Tree("update", [x for pair in pairs for x in pair]), variables, {})
