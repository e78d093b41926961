"""A model in the PRISM language, from its file to its rules."""

import codecs
import gzip
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from lark import Token, Tree

from rarely.models.language._graph import TRUE, Node
from rarely.models.language._machine import Op
from rarely.models.language._rules import (
    UNBOUNDED,
    Action,
    Branch,
    Command,
    Reward,
    Rules,
    Variable,
)
from rarely.models.language._scope import Scope, Term
from rarely.models.language._syntax import MAX_CHARACTERS, SlipError, nearest, parse


class _Module(NamedTuple):
    name: str  # empty for the global variables
    body: list[Any]
    renaming: Mapping[str, Token]

    def items(self, kind: str) -> Iterator[list[Any]]:
        return (item.children for item in self.body if item.data == kind)

    def renamed(self, name: Token) -> Token:
        return self.renaming.get(name, name)


def read_text(path: Path) -> str:
    """The text of a file. Outside its comments it is ASCII, so a stray byte does no harm."""
    try:
        with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
            data = file.read(2 * MAX_CHARACTERS + 4)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"it cannot be unpacked: {error}") from None
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", "replace")
    if "\0" in text:
        raise ValueError("it is no text file")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def declare(scope: Scope, item: Any) -> None:
    """Take note of a constant, a formula or a label."""
    *kind, name, expression = item.children
    if item.data == "constant":
        typed = {"rate": "double", "prob": "double", None: "const"}.get(kind[0], kind[0])
        scope.define(name, str(typed), expression)
    else:
        scope.define(name, "formula", expression)


def prism_rules(text: str, constants: Mapping[str, Any]) -> tuple[Rules, Scope]:
    items: dict[str, list[Any]] = {}
    for item in parse(text, "model").children:
        items.setdefault("module" if item.data == "copy" else item.data, []).append(item)
    modules = _modules(items)
    continuous = _is_continuous([item.children[0] for item in items.get("kind", [])])
    scope = Scope(counts_truths=False)
    for item in (*items.get("constant", []), *items.get("formula", []), *items.get("label", [])):
        declare(scope, item)
    _give(scope, constants)
    owners: dict[str, str] = {}
    for module in modules:
        for name, kind, _ in module.items("variable"):
            scope.claim(name := module.renamed(name))
            scope.terms[str(name)] = Term(scope.graph.variable(), kind == "bool")
            owners[str(name)] = module.name
    variables = [_variable(scope, m, *parts) for m in modules for parts in m.items("variable")]
    for item in items.get("initial", []):
        variables = _started(scope, variables, *item.children)
    actions = _actions(scope, modules, owners)
    rewards = [_rewards(scope, actions, *item.children) for item in items.get("rewards", [])]
    for item in items.get("label", []):
        scope.condition(item.children[0])
    scope.settle()
    return Rules(continuous, variables, actions, rewards), scope


def _is_continuous(kinds: list[Token]) -> bool:
    if not kinds:
        raise ValueError(
            "it does not say dtmc or ctmc, and PRISM takes such a model for a decision process "
            "(mdp), which is not supported. Write dtmc or ctmc at its top."
        )
    if len(kinds) > 1:
        raise SlipError(kinds[1], f"the model is already declared a {kinds[0]}")
    return kinds[0] in ("ctmc", "stochastic")


def _give(scope: Scope, constants: Mapping[str, Any]) -> None:
    kinds = {name: d.kind for name, d in scope.definitions.items() if d.kind != "formula"}
    for name, value in constants.items():
        if name not in kinds:
            hint = nearest(str(name), kinds) or f" It has {', '.join(kinds) or 'none':.200}."
            raise ValueError(f"the model has no constant {name!r}.{hint}")
        scope.give(name, kinds[name], value)


def _modules(items: Mapping[str, list[Any]]) -> list[_Module]:
    found = items.get("module", [])
    if not found:
        raise ValueError("it holds no module")
    bodies = {item.children[0]: item.children[1:] for item in found if item.data == "module"}
    modules = {"": _Module("", [item.children[0] for item in items.get("shared", [])], {})}
    for item in found:
        name, *rest = item.children
        if name in modules:
            raise SlipError(name, f"there is already a module {name}")
        if item.data == "module":
            modules[name] = _Module(str(name), rest, {})
            continue
        base, old, new = rest[0], rest[1::2], rest[2::2]
        if base not in bodies:
            raise SlipError(base, f"no module {base} is written out.{nearest(base, bodies)}")
        if len(set(old)) < len(old):
            raise SlipError(name, f"module {name} renames {max(old, key=old.count)} twice")
        modules[name] = _Module(str(name), bodies[base], dict(zip(old, new, strict=True)))
        for variable, *_ in modules[name].items("variable"):
            if variable not in old:
                raise SlipError(name, f"module {name} must rename the variable {variable}")
    return list(modules.values())


def _variable(scope: Scope, module: _Module, name: Token, kind: Any, start: Any) -> Variable:
    name, boolean = module.renamed(name), kind == "bool"
    if kind == "double":
        raise SlipError(kind, "a variable is a whole number or a bool, not a double")
    low, high = (0, 1) if boolean else UNBOUNDED
    if isinstance(kind, Tree):
        low, high = (int(scope.value(end, "int", module.renaming)) for end in kind.children)
    first = 0 if kind == "int" else low
    if start is not None:
        first = int(scope.value(start, "bool" if boolean else "int", module.renaming))
    if not low <= first <= high:
        raise SlipError(name, f"{name} starts at {first}, outside its range {low}..{high}")
    return Variable(str(name), low, high, first, boolean)


def _started(scope: Scope, variables: list[Variable], place: Token, start: Any) -> list[Variable]:
    """The variables with the start that init ... endinit gives, if it plainly is one state."""
    graph = scope.graph
    fixed: list[tuple[Node, float]] = []
    for node in graph.terms(Op.AND, scope.condition(start)):
        op, operands = graph.ops[node], sorted(graph.operands[node], key=graph.values.__contains__)
        if op == Op.EQ and operands[1] in graph.values:
            fixed.append((operands[0], graph.values[operands[1]]))
        else:
            fixed.append((operands[0], 0) if op == Op.NOT else (node, 1))
    if sorted(node for node, _ in fixed) != graph.variables:
        message = "several starts are not supported: init ... endinit must set each variable once"
        raise SlipError(place, message)
    for variable, (_, value) in zip(variables, sorted(fixed), strict=True):
        if not variable.low <= value <= variable.high or value % 1:
            raise SlipError(place, f"{variable.name} starts at {value:g}, outside its range")
    return [v._replace(start=int(x)) for v, (_, x) in zip(variables, sorted(fixed), strict=True)]


def _actions(scope: Scope, modules: list[_Module], owners: Mapping[str, str]) -> list[Action]:
    parts: dict[str, dict[str, list[Command]]] = {}
    writers: dict[tuple[str, Node], str] = {}
    for module in modules:
        for place, label, guard, *choices in module.items("command"):
            action = str(module.renaming.get(label, label or ""))
            rule = f"the command of line {place.line} in module {module.name}"
            branches = [_branch(scope, module, owners, rule, choice) for choice in choices]
            for variable in (variable for branch in branches for variable in branch.update):
                if action and writers.setdefault((action, variable), module.name) != module.name:
                    raise SlipError(place, f"two modules set the same variable in [{action}]")
            command = Command(rule, scope.condition(guard, module.renaming), branches)
            part = module.name if action else ""  # commands without an action act alone
            parts.setdefault(action, {}).setdefault(part, []).append(command)
    return [Action(name, list(by_module.values())) for name, by_module in parts.items()]


def _branch(
    scope: Scope, module: _Module, owners: Mapping[str, str], rule: str, item: Any
) -> Branch:
    if not isinstance(item, Tree):
        if item != "true":
            raise SlipError(item, "an update such as (x'=x+1), or true, should come after ->")
        return Branch(rule, TRUE, TRUE, {})
    rate, *updates = item.children if item.data == "branch" else (None, item)
    own = {name for name, owner in owners.items() if owner in ("", module.name)}
    update = assignments(scope, updates[0], own, module.renaming) if updates else {}
    return Branch(rule, TRUE, TRUE if rate is None else scope.number(rate, module.renaming), update)


def assignments(
    scope: Scope, item: Any, variables: set[str], renaming: Mapping[str, str]
) -> dict[Node, Node]:
    """The update that (x'=...) & (y'=...) makes of these `variables`."""
    update = {}
    for place, value in zip(item.children[::2], item.children[1::2], strict=True):
        name = place.rstrip("'").strip()
        name = renaming.get(name, name)
        if name not in variables:
            message = f"{name} is no variable that can be set here.{nearest(name, variables)}"
            raise SlipError(place, message)
        node, boolean, _ = scope.terms[name]
        if node in update:
            raise SlipError(place, f"{name} is set twice")
        update[node] = scope.typed(value, boolean, renaming)
    return update


def _rewards(
    scope: Scope, actions: list[Action], name: Token | None, *items: Any
) -> tuple[str, list[Reward]]:
    known, rewards = [action.name for action in actions], []
    for bracket, action, guard, value in (item.children for item in items):
        if action and action not in known:
            raise SlipError(action, f"no command has the action {action}.{nearest(action, known)}")
        earned = scope.graph.where(scope.condition(guard), scope.number(value))
        rewards.append(Reward(None if bracket is None else str(action or ""), earned))
    return (name or "").strip('"'), rewards
