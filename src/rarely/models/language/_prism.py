"""A model in the PRISM language, from its file to its rules.

The language is that of the PRISM manual, chapter "The PRISM Language".
"""

import codecs
import gzip
import zlib
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from lark import Token, Tree

from rarely.models.language._analysis import limits, states_where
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
from rarely.models.language._scope import Scope
from rarely.models.language._syntax import MAX_CHARACTERS, SlipError, nearest, parse


class _Module(NamedTuple):
    """A module, whose scope renames if it is a copy."""

    name: str  # empty for the global variables
    body: Tree[Any]
    scope: Scope


def _items(tree: Tree[Any], kind: str) -> list[list[Any]]:
    """The children of each child of `tree` that is of this kind."""
    return [item.children for item in tree.children if item.data == kind]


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


def prism_rules(
    text: str, constants: Mapping[str, Any], spare: Iterable[str] = ()
) -> tuple[Rules, Scope]:
    """The rules of a model and the meaning of its names, with these values for its constants.

    The `spare` ones are for a property, and the model need not declare them.
    """
    tree = parse(text, "model")
    scope = Scope(counts_truths=False)
    if not _items(tree, "module"):
        raise ValueError("it holds no module")
    continuous = _is_continuous([kind for [kind] in _items(tree, "kind")])
    for definition in _items(tree, "definition"):
        scope.define(*definition)
    scope.give(constants, spare)
    modules = _modules(tree, scope)
    declared = [
        (module, module.scope.rename(name), kind, start)
        for module in modules
        for name, kind, start in _items(module.body, "variable")
    ]
    owned: dict[str, set[str]] = {module.name: set() for module in modules}
    for module, name, kind, _ in declared:
        scope.variable(name, kind == "bool")
        owned[module.name].add(name)
    variables = [_variable(module.scope, *rest) for module, *rest in declared]
    actions = _actions(modules, owned)
    rewards = [_rewards(scope, actions, *items) for items in _items(tree, "rewards")]
    names = [name for name, _ in rewards if name]
    if len(set(names)) < len(names):
        raise ValueError(f'two rewards have the name "{max(names, key=names.count)}"')
    rules = Rules(continuous, variables, actions, rewards)
    has_start = any(start for *_, start in declared)
    for place, condition in _items(tree, "initial"):
        if has_start:
            raise SlipError(
                place, "the start is given twice: by this init ... endinit, and by another init"
            )
        has_start = True
        rules = _started(scope, rules, place, condition)
    scope.settle()
    return rules, scope


def _is_continuous(kinds: list[Token]) -> bool:
    """From the model's declarations of its kind, of which there must be one."""
    if not kinds:
        raise ValueError(
            "it does not say dtmc or ctmc, and PRISM takes such a model for a decision process "
            "(mdp), which is not supported. Write dtmc or ctmc at its top."
        )
    if len(kinds) > 1:
        raise SlipError(kinds[1], f"the model is already declared a {kinds[0]}")
    return kinds[0] in ("ctmc", "stochastic")


def _modules(tree: Tree[Any], scope: Scope) -> list[_Module]:
    """The global variables as a module, and then the model's own."""
    found = _items(tree, "module")
    known = {name: _Module(name, body, scope) for name, body in found if body.data == "body"}
    modules = {"": _Module("", Tree("body", [item for [item] in _items(tree, "shared")]), scope)}
    for name, body in found:
        if name in modules:
            raise SlipError(name, f"there is already a module {name}")
        if body.data == "copy":
            base, *pairs = body.children
            if base not in known:
                raise SlipError(base, f"there is no module {base} to copy.{nearest(base, known)}")
            known[name] = _copy(name, known[base], pairs)
        modules[name] = known[name]
    return list(modules.values())


def _copy(name: Token, base: _Module, pairs: list[Token]) -> _Module:
    """`base`, which may be a copy itself, renamed. `pairs` holds old and new names in turn."""
    _, body, scope = base
    renaming = {}
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        if old in renaming:
            raise SlipError(name, f"module {name} renames {old} twice")
        if old in scope.definitions and scope.definitions[old].kind == "formula":
            message = f"the formula {old} cannot be renamed, as formulas are written out first"
            raise SlipError(old, message)
        renaming[str(old)] = new
    for variable in (scope.rename(variable) for variable, *_ in _items(body, "variable")):
        if variable not in renaming:
            raise SlipError(name, f"module {name} must rename the variable {variable}")
    renaming |= {old: renaming.get(new, new) for old, new in scope.renaming.items()}
    return _Module(name, body, scope.renamed(renaming))


def _variable(scope: Scope, name: Token, kind: Any, start: Any) -> Variable:
    """A declaration, whose `kind` is a type or a range."""
    boolean = kind == "bool"
    if kind == "double":
        raise SlipError(kind, "a variable is a whole number or a bool, not a double")
    low, high = (0, 1) if boolean else UNBOUNDED
    if isinstance(kind, Tree):
        low, high = (int(scope.value(end, "int")) for end in kind.children)
    first = 0 if kind == "int" else low
    if start is not None:
        first = int(scope.value(start, "bool" if boolean else "int"))
    return started(Variable(str(name), low, high, 0, boolean), first, name)


def started(variable: Variable, start: float, place: Token) -> Variable:
    """`variable` with this start, if it lies in its range."""
    name, low, high, *_ = variable
    if not low <= start <= high:
        raise SlipError(place, f"{name} starts at {start:.15g}, outside its range {low}..{high}")
    return variable._replace(start=int(start))


def _started(scope: Scope, rules: Rules, place: Token, expression: Any) -> Rules:
    """`rules` with the one state that meets init ... endinit as their start."""
    graph = scope.graph
    condition = scope.condition(expression)
    box = limits(rules, graph)
    for term in graph.terms(Op.AND, condition):  # most settle their variables by themselves
        found = list(islice(states_where(graph, term, {x: box[x] for x in graph.reads([term])}), 2))
        if len(found) == 1:
            box |= found[0]
    found = list(islice(states_where(graph, condition, box), 2))
    if not found:
        raise SlipError(place, "no state within the variables' ranges meets init ... endinit")
    if found[1:]:
        raise SlipError(place, "several starts are not supported, and init ... endinit has them")
    starts = zip(rules.variables, found[0].values(), strict=True)
    return replace(rules, variables=[started(v, x, place) for v, (x, _) in starts])


def _actions(modules: list[_Module], owned: Mapping[str, set[str]]) -> list[Action]:
    """The commands, grouped by action and module. `owned` names each module's variables."""
    parts: dict[str, dict[str, list[Command]]] = {}
    writers: dict[tuple[str, Node], str] = {}
    seen: Counter[str] = Counter()  # the branches of each line
    for name, body, scope in modules:
        settable = owned[name] | owned[""]
        for place, label, guard, *choices in _items(body, "command"):
            action = str(scope.rename(label) or "")
            rule = f"the command of line {place.line} in module {name}"
            branches = []
            for choice in choices:
                line = f"{name}, line {place.line}"
                seen[line] += 1
                line += f" ({seen[line]})" * (seen[line] > 1 or len(choices) > 1)
                branches.append(Branch(rule, TRUE, *_branch(scope, settable, choice), line))
            for variable in (variable for branch in branches for variable in branch.update):
                if action and writers.setdefault((action, variable), name) != name:
                    raise SlipError(place, f"two modules set the same variable in [{action}]")
            command = Command(rule, scope.condition(guard), branches)
            part = name if action else ""  # commands without an action act alone
            parts.setdefault(action, {}).setdefault(part, []).append(command)
    return [Action(name, list(by_module.values())) for name, by_module in parts.items()]


def _branch(scope: Scope, settable: set[str], item: Any) -> tuple[Node, dict[Node, Node]]:
    """The rate and the update of one choice of a command."""
    if not isinstance(item, Tree):
        if item != "true":
            raise SlipError(item, "an update such as (x'=x+1), or true, should come after ->")
        return TRUE, {}
    rate, update = item.children if item.data == "branch" else (None, item)
    changes = assignments(scope, update.children, settable)
    return TRUE if rate is None else scope.number(rate), changes


def assignments(scope: Scope, pairs: Iterable[Any], settable: Collection[str]) -> dict[Node, Node]:
    """The update that pairs of a variable's name and its new value make."""
    update = {}
    for place, value in pairs:
        name = scope.rename(place)
        if name not in settable:
            message = f"{name} is no variable that can be set here.{nearest(name, settable)}"
            raise SlipError(place, message)
        node, boolean, _ = scope.outer.terms[name]
        if node in update:
            raise SlipError(place, f"{name} is set twice")
        update[node] = scope.typed(value, boolean)
    return update


def _rewards(
    scope: Scope, actions: list[Action], name: Token | None, *items: Any
) -> tuple[str, list[Reward]]:
    """The name and the items of one rewards ... endrewards."""
    known = {action.name: None for action in actions}
    rewards = []
    for bracket, action, guard, value in (item.children for item in items):
        if action and action not in known:
            raise SlipError(action, f"no command has the action {action}.{nearest(action, known)}")
        earned = scope.graph.where(scope.condition(guard), scope.number(value))
        rewards.append(Reward(bracket and str(action or ""), earned))
    return (name or "").strip('"'), rewards
