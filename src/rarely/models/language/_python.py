"""A model written in Python, from its arguments to its rules."""

import numbers
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
from lark import Token

from rarely._checks import whole
from rarely._laws._law import Law
from rarely.models.language._delays import Delay, Fixed
from rarely.models.language._graph import TRUE
from rarely.models.language._machine import Op
from rarely.models.language._prism import assignments, started
from rarely.models.language._rules import (
    UNBOUNDED,
    Action,
    Branch,
    Command,
    Reward,
    Rules,
    Variable,
)
from rarely.models.language._scope import LARGEST_WHOLE, Scope, expression_of, within
from rarely.models.language._syntax import offer, parse

_KINDS = {"formulas": "formula", "labels": "label"}  # a constant from Python has no type


def python_rules(
    variables: Any, events: Any, continuous: bool, rewards: Any, **definitions: Any
) -> tuple[Rules, Scope]:
    """The rules and names of a `Model`. `definitions` are its constants, formulas and labels."""
    scope = Scope(counts_truths=True)
    defined = {}
    for argument, given in definitions.items():
        for name, value in named(argument, given).items():
            source = f"{argument}[{name!r}]"
            with within(source):
                defined[source] = (
                    Token("QUOTED", f'"{name}"') if argument == "labels" else _name(name)
                )
                scope.define(_KINDS.get(argument), defined[source], expression_of(value))
    declared = {}
    for name, description in named("variables", variables).items():
        with within(f"variables[{name!r}]"):
            declared[name] = _variable(scope, _name(name), description)
            scope.variable(_name(name), declared[name].boolean)
    if not declared:
        raise ValueError("variables is empty; a model needs at least one")
    for source, token in defined.items():
        with within(source):
            scope.term(token)
    scope.settle()
    scope.warn_of_twins(scope.labels)
    if isinstance(events, str) or not isinstance(events, Iterable):
        raise TypeError(
            f"events must be a list or dict of (guard, rate, update), not {events!r:.80}"
        )
    pairs = events.items() if isinstance(events, Mapping) else enumerate(events)
    delays: dict[Any, Delay] | None = {} if continuous else None
    keyed = {key: _event(scope, declared, key, x, delays) for key, x in pairs}
    commands = list(keyed.values())
    if not continuous:  # it is the enabled events together whose probabilities sum to 1
        branches = [command.branches[0] for command in commands]
        commands = [Command("", scope.graph.join(Op.OR, (b.guard for b in branches)), branches)]
    costs = []
    for name, value in named("rewards", rewards).items():
        with within(f"rewards[{name!r}]"):
            costs.append((name, _rewards(scope, keyed, value)))
    return Rules(continuous, list(declared.values()), [Action("", [commands])], costs), scope


def _rewards(scope: Scope, events: Mapping[Any, Command], value: Any) -> list[Reward]:
    """A cost per unit of time, or a dict by event of what it earns. The key None is for time."""
    rewards = []
    for key, amount in value.items() if isinstance(value, Mapping) else [(None, value)]:
        if key is not None and key not in events:
            raise ValueError(f"there is no event {key!r}.{offer(str(key), list(map(str, events)))}")
        rule = None if key is None else events[key].rule
        rewards.append(Reward(rule, scope.number(expression_of(amount))))
    return rewards


def named(argument: str, value: Any) -> dict[str, Any]:
    """A mapping from names, or None for an empty one."""
    if value is None:
        return {}
    if not hasattr(value, "items") or not all(isinstance(name, str) for name, _ in value.items()):
        raise TypeError(f"{argument} must be a dict with names for keys, not {value!r:.80}")
    return dict(value.items())


def _name(name: str) -> Token:
    """A user's name as a token, if an expression could hold it."""
    if not re.fullmatch(r"[^\W\d]\w*", name) or name in ("and", "or", "not", "if", "else"):
        raise ValueError("a name is letters, digits and underscores, and no word such as 'and'")
    return Token("NAME", name)


def _variable(scope: Scope, name: Token, description: Any) -> Variable:
    """One entry of `variables`, in any of its forms."""

    def integer(value: Any) -> int:
        if isinstance(value, str):
            return int(scope.value(expression_of(value), "int"))
        if whole("a bound or start", value, minimum=-LARGEST_WHOLE) > LARGEST_WHOLE:
            raise ValueError(f"{value} is too large; None stands for no bound")
        return int(value)

    if isinstance(description, bool | np.bool_):
        return Variable(str(name), 0, 1, int(description), boolean=True)
    if isinstance(description, numbers.Real | str):
        description = (None, None, description)
    elif isinstance(description, range) and description.step == 1:
        description = (description.start, description.stop - 1)
    if not isinstance(description, tuple | list) or len(description) not in (2, 3):
        raise TypeError(
            f"variables['{name}'] must be (low, high), (low, high, start), the start of a whole "
            f"number without bounds, or True or False; not {description!r:.80}"
        )
    low, high = (
        limit if end is None or end == limit * np.inf else integer(end)
        for end, limit in zip(description, UNBOUNDED, strict=False)
    )
    start = min(0, high) if low == UNBOUNDED[0] else low
    start = integer(description[2]) if len(description) == 3 else start
    return started(Variable(str(name), low, high, 0), start, name)


def _event(
    scope: Scope, variables: Collection[str], key: Any, event: Any, delays: dict[Any, Delay] | None
) -> Command:
    """One entry of `events`. A dtmc has None for the `delays` so far."""
    rule = f"events[{key!r}]"
    if not isinstance(event, tuple | list) or len(event) != 3:
        raise TypeError(
            f"{rule} must be (guard, rate, update), such as ('x > 0', 2.5, {{'x': 'x - 1'}}), "
            f"not {event!r:.80}"
        )
    guard, rate, update = event
    with within(f"the guard of {rule}"):
        guard = scope.condition(expression_of(guard))
    with within(f"the rate of {rule}"):
        if isinstance(rate, Fixed) or hasattr(rate, "support"):
            rate = _timing(rate, delays)
        delay = rate if isinstance(rate, Delay) else None
        rate = TRUE if delay else scope.number(expression_of(rate))
    with within(f"the update of {rule}"):
        if isinstance(update, str):
            pairs = parse(update, "update").children
        else:
            changes = named("an update", update).items()
            pairs = [(Token("NAME", name), expression_of(value)) for name, value in changes]
        update = assignments(scope, pairs, variables)
    if delay and not delay.mean and guard and scope.graph.reads([guard]).isdisjoint(update):
        raise ValueError(f"{rule} has a delay of zero and leaves its guard true, so it would loop")
    if delay and guard:
        return Command(rule, guard, [Branch(rule, TRUE, rate, update, key)], delay)
    return Command(rule, guard, [Branch(rule, guard, rate, update, key)])


def _timing(given: Any, delays: dict[Any, Delay] | None) -> Delay | float:
    """The rate of an exponential law, and the delay of any other. Equal laws share theirs."""
    if delays is None:
        raise ValueError('a delay needs kind="ctmc", since in a dtmc every event takes one step')
    law = None if isinstance(given, Fixed) else Law("a delay", given)
    if law and law.built_in and law.family == "expon" and not law.low:
        return 1 / law.moments[0]
    key = repr(law) if law and law.built_in else given
    if key not in delays:
        delays[key] = Delay(law or given)
    return delays[key]
