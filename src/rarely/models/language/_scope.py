"""The symbol table and type checker: from the syntax of an expression to a node of the graph."""

import math
import numbers
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from lark import Token

from rarely._checks import BEYOND, is_beyond, reads_beyond, warn
from rarely.models.language._graph import FALSE, TRUE, Graph, Node
from rarely.models.language._machine import Op
from rarely.models.language._syntax import FUNCTIONS, Expression, SlipError, nearest, offer, parse

MAX_TERMS = 10_000_000  # formulas that double each other would else never be written out
LARGEST_WHOLE = 2**53 - 1  # that a float holds exactly

BINARY = {"&": Op.AND, "and": Op.AND, "|": Op.OR, "or": Op.OR, "<=>": Op.EQ}
BINARY |= {"=": Op.EQ, "==": Op.EQ, "!=": Op.NE, "<": Op.LT, "<=": Op.LE}
BINARY |= {"+": Op.ADD, "-": Op.SUB, "*": Op.MUL, "/": Op.DIV, "%": Op.MOD, "mod": Op.MOD}
BINARY |= {"^": Op.POW, "**": Op.POW, "pow": Op.POW}
_TRUTHS = {"true": TRUE, "false": FALSE, "True": TRUE, "False": FALSE}
_KINDS = {True: "a condition", False: "a number"}


class Term(NamedTuple):
    """An expression with its type."""

    node: Node
    boolean: bool
    size: int = 1  # with its formulas written out


class Definition(NamedTuple):
    """A constant, a formula or a label that is yet to be worked out."""

    kind: str | None  # "formula", "label", or a constant's type, if it has one
    name: Token
    expression: Expression | None


# A recursive call that is made by yielding it, so that nesting is not bounded by Python's stack.
_Call: TypeAlias = Generator["_Call", Any, Term]


@contextmanager
def within(source: str) -> Iterator[None]:
    """Say in what `source` a mistake lies."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


class Scope:
    """Names and their meanings. A label's name is kept with its quotes."""

    def __init__(self, *, counts_truths: bool) -> None:
        self.graph = Graph()
        self.terms: dict[str, Term] = {}
        self.definitions: dict[str, Definition] = {}
        self.constants: dict[str, str | None] = {}  # the type of each, if it has one
        self.model: Any = None  # whose names these are
        self.renaming: Mapping[str, Token] = {}
        self.operator: Callable[[Expression], Term] | None = None  # what P, S or R stands for
        self.outer = self  # where all names but the formulas are looked up, after the renaming
        self._unset: frozenset[str] = frozenset()  # the constants that were given no value
        self._open: set[str] = set()  # the definitions whose working out has begun
        self._counts_truths = counts_truths  # as Python does, in (x > 0) + (y > 0)

    def renamed(self, renaming: Mapping[str, Token]) -> "Scope":
        """The scope of a module's copy. A renaming reaches into formulas, as in PRISM."""
        other = copy(self)
        other.renaming = renaming
        other.terms = {}
        other._open = set()
        return other

    def rename(self, name: Token) -> Token:
        """The name as a module's copy has it."""
        return self.renaming.get(str(name), name)

    def branch(self) -> "Scope":
        """A copy to add to, so that a question leaves the model as it was."""
        other = self.renamed({})
        other.outer = other
        other.graph = self.graph.branch()
        other.terms |= self.terms
        other.definitions = dict(self.definitions)
        return other

    @property
    def labels(self) -> dict[str, Node]:
        """By their names without quotes."""
        return {name[1:-1]: term.node for name, term in self.terms.items() if name[0] == '"'}

    def _claim(self, name: Token) -> str:
        """`name`, if it is not yet in use."""
        if name in self.terms or name in self.definitions or name in _TRUTHS:
            raise SlipError(name, f"the name {name} is already in use")
        return str(name)

    def variable(self, name: Token, boolean: bool) -> None:
        """Declare a variable."""
        self.terms[self._claim(name)] = Term(self.graph.variable(), boolean)

    def define(self, kind: str | None, name: Token, expression: Expression | None) -> None:
        """Take note of a `Definition`."""
        if name in ('"init"', '"deadlock"'):
            if not self._counts_truths:
                raise SlipError(name, f"the label {name} is built in, and cannot be defined")
            warn(f"The label {name} takes the place of the one that is built in. Rename it.")
        self.definitions[self._claim(name)] = Definition(kind, name, expression)
        if kind not in ("formula", "label"):
            self.constants = self.constants | {str(name): kind}  # a branch shares the old dict
        if expression is None:
            self._unset |= {str(name)}

    def give(self, constants: Mapping[str, Any], spare: Iterable[str] = ()) -> None:
        """Set constants from Python, or from text as the command line has it.

        The `spare` ones among them need not have been declared.
        """
        for name in spare:
            if name not in self.definitions:
                self.define(None, Token("NAME", name), None)
        kinds = self.constants
        for name, value in constants.items():
            if name not in kinds:
                raise ValueError(
                    f"the model has no constant {name!r}.{offer(name, kinds)} "
                    "(A constant of a property is given to query().)"
                )
            with within(f"constant {name}"):  # all before any is used, since one may name another
                self.definitions[name] = Definition(
                    kinds[name], Token("NAME", name), expression_of(value)
                )
        for name in constants:
            with within(f"constant {name}"):
                self.term(Token("NAME", name))

    def warn_of_twins(self, names: Iterable[str]) -> None:
        """Warn of each of `names` that means one thing as a label, and another in an expression."""
        for name in names:
            label = self.terms.get(f'"{name}"')
            if label and self.terms.get(name, label).node != label.node:
                warn(
                    f"{name} is a label, and also a variable, constant or formula. By itself as a "
                    f'target, and as "{name}" in quotes, it means the label; in an expression such '
                    f"as ({name}) it means the other. Rename one of them."
                )

    def settle(self) -> None:
        """Work out every definition, so that no mistake stays hidden and no syntax is kept."""
        for _, name, expression in self.definitions.values():
            if expression is not None:
                self.term(name)
        self.definitions = {}

    def condition(self, expression: Expression) -> Node:
        return self.typed(expression, True)

    def number(self, expression: Expression) -> Node:
        return self.typed(expression, False)

    def typed(self, expression: Expression, boolean: bool) -> Node:
        """The node of what must be a condition, or must be a number."""
        node, found, _ = self.term(expression)
        if found != boolean and (boolean or not self._counts_truths):
            raise SlipError(expression, f"{_KINDS[boolean]} is needed here, not {_KINDS[found]}")
        return node

    def value(self, expression: Expression, kind: str) -> float:
        """The value of an expression that must be a constant of this type."""
        return self._check_constant(self.term(expression), kind, expression, "this")

    def _check_constant(self, term: Term, kind: str | None, place: Expression, what: str) -> float:
        """The value of `term`, which errors call `what`."""
        value = self.graph.values.get(term.node)
        if value is None:
            wanted = "constant, but it depends on a variable"
        elif kind and term.boolean != (kind == "bool"):
            wanted = "a number" if term.boolean else "true or false"
        elif kind == "int" and not (value.is_integer() and abs(value) <= LARGEST_WHOLE):
            wanted = f"a whole number, not {value:g}"
        elif math.isnan(value):
            wanted = "a number, not nan"
        else:
            return value
        raise SlipError(place, f"{what} must be {wanted}")

    def term(self, expression: Expression) -> Term:
        """The meaning of `expression`."""
        calls = [self._meaning(expression)]
        result: Any = None
        while calls:
            try:
                calls.append(calls[-1].send(result))
                result = None
            except StopIteration as returned:
                calls.pop()
                result = returned.value
        return result

    def _meaning(self, item: Expression) -> _Call:
        """The term of `item`. It yields a call for each operand, which `term` runs."""
        if isinstance(item, tuple):
            op, *operands = item
            if op.type == "OPERATOR":
                if not self.operator:
                    raise SlipError(
                        op, f"nested properties are not supported: {op} is not at the top"
                    )
                return self.operator(item)
            if op.type in ("TEMPORAL", "UNTIL"):
                raise SlipError(
                    op,
                    f"{op} must be the one path operator in P [ ... ]: those that are nested or "
                    "joined, as in LTL, are not supported",
                )
            if op.type == "POWER_OF_SIGNED" and self._counts_truths:
                warn(
                    "-a^b means (-a)^b, as in PRISM, and not -(a^b). Write -a**b for that, or add "
                    "brackets."
                )
            terms = []
            for operand in operands:
                terms.append((yield self._meaning(operand)))
            return self._apply(self.rename(op), terms)
        if item.type == "NUMBER":
            if reads_beyond(item):
                raise SlipError(item, f"{item:.40} {BEYOND}")
            return Term(self.graph.number(float(item)), False)
        if item in self.terms:
            return self.terms[item]
        kind, name, expression = self.definitions.get(item, (None, item, None))
        if self.renaming and kind != "formula":
            return (yield self.outer._meaning(self.rename(item)))
        if expression is None:
            return self._undefined(item)
        if item in self._open:
            raise SlipError(item, f"{item} is defined in terms of itself")
        self._open.add(str(name))
        term: Term = yield self._meaning(expression)
        if kind == "label" and not term.boolean:
            raise SlipError(name, "a condition is needed here, not a number")
        if kind not in ("formula", "label"):
            self._check_constant(term, kind, name, name)
            term = term._replace(size=1)
        self.terms[str(name)] = term
        return term

    def _undefined(self, name: Token) -> Term:
        """The meaning of a name without a definition: a truth value, or a label without quotes."""
        if name in _TRUTHS:
            return Term(_TRUTHS[name], True)
        if name in self._unset:
            raise SlipError(
                name,
                f"the constant {name} has no value. Give it one with constants={{'{name}': ...}}, "
                f"or with --const {name}=... on the command line.",
            )
        if f'"{name}"' in self.terms:
            return self.terms[f'"{name}"']
        hint = nearest(name, [*self.terms, *self.definitions, *self._unset])
        kind = "label" if name.type == "QUOTED" else "name"
        raise SlipError(name, f"unknown {kind} {name:.60}.{hint}")

    def _apply(self, op: Token, terms: list[Term]) -> Term:
        """`op` on `terms`, if their types suit it."""
        nodes, kinds, sizes = zip(*terms, strict=True)
        if sum(sizes) >= MAX_TERMS:
            message = f"with its formulas written out, this has over {MAX_TERMS:,} terms, the limit"
            raise SlipError(op, message)
        boolean = True
        hint = ""
        wanted: tuple[bool, ...]
        match op:
            case "?":
                boolean = all(kinds)
                wanted = (True, kinds[1], kinds[2 if self._counts_truths else 1])
            case "!" | "not" | "&" | "and" | "|" | "or" | "=>" | "<=>":
                wanted = (True,) * len(kinds)
            case "=" | "==" | "!=":
                wanted = kinds[:1] * 2
            case "<" | "<=" | ">" | ">=":
                wanted = (False, False)
                hint = ". For a < x < b, write a < x & x < b"
            case _:
                boolean = False
                wanted = kinds if self._counts_truths else (False,) * len(kinds)
        if kinds != wanted:
            got, needed = (" and ".join(_KINDS[kind] for kind in row) for row in (kinds, wanted))
            raise SlipError(op, f"{op} takes {needed}, not {got}{hint}")
        return Term(operation(self.graph, op, nodes), boolean, 1 + sum(sizes))


def operation(graph: Graph, op: Any, nodes: tuple[Node, ...]) -> Node:
    """The node of an operator or a function of the language, in terms of the machine's ops."""
    apply = graph.apply
    match op, *nodes:
        case _, x, y if op in BINARY:
            return graph.extend(BINARY[op], x, y)
        case ">" | ">=", x, y:
            return apply(BINARY[op.replace(">", "<")], y, x)
        case "=>", x, y:
            return graph.extend(Op.OR, graph.negation(x), y)
        case "?", *_:
            return graph.where(*nodes)
        case "!" | "not", x:
            return graph.negation(x)
        case "+" | "-", x:
            return apply(BINARY[op], FALSE, x)
        case "min" | "max", *_:
            return graph.join(Op[op.upper()], nodes)
        case "floor" | "log" | "exp", x:
            return apply(Op[op.upper()], x)
        case "log", x, base:
            return apply(Op.DIV, apply(Op.LOG, x), apply(Op.LOG, base))
        case "ceil", x:
            return graph.minus(apply(Op.FLOOR, graph.minus(x)))
        case "round", x:
            return apply(Op.FLOOR, apply(Op.ADD, x, graph.number(0.5)))
        case "abs", x:
            return graph.magnitude(x)
        case "sqrt", x:
            return apply(Op.POW, x, graph.number(0.5))
        case "func", *_:
            raise SlipError(op, f"func takes one of {', '.join(FUNCTIONS)}, and then its arguments")
    raise SlipError(op, f"{op} does not take {len(nodes)} argument{'s' * (len(nodes) > 1)}")


def expression_of(value: Any) -> Expression:
    """The syntax of text, a number or a truth value from Python."""
    if isinstance(value, bool | np.bool_):
        return Token("NAME", str(bool(value)))
    if isinstance(value, numbers.Real):
        if is_beyond(value):
            raise ValueError(f"a number {BEYOND}")
        return Token("NUMBER", repr(float(value)))
    if not isinstance(value, str):
        raise TypeError(f"an expression is text such as 'x > 0', or a number, not {value!r:.80}")
    if "//" in value:
        raise ValueError("// would start a comment; to divide and round down, write floor(a / b)")
    return parse(value, "text").children[0]
