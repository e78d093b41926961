"""What the names of a model mean: from syntax to nodes of the graph, with types checked."""

import math
import numbers
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from lark import Token

from rarely._checks import BEYOND, is_beyond, reads_beyond
from rarely.models.language._graph import FALSE, TRUE, Graph, Node
from rarely.models.language._machine import Op
from rarely.models.language._syntax import FUNCTIONS, Expression, SlipError, nearest, parse

MAX_TERMS = 10_000_000

_TRUTHS = {"true": TRUE, "false": FALSE, "True": TRUE, "False": FALSE}
_LOGIC = {"&": Op.AND, "and": Op.AND, "|": Op.OR, "or": Op.OR, "<=>": Op.EQ, "=>": Op.OR}
_EQUALITY = {"=": Op.EQ, "==": Op.EQ, "!=": Op.NE}
_ORDER = {"<": Op.LT, "<=": Op.LE, ">": Op.LT, ">=": Op.LE}
_BINARY = {"+": Op.ADD, "-": Op.SUB, "*": Op.MUL, "/": Op.DIV, "%": Op.MOD, "mod": Op.MOD}
_BINARY |= {"^": Op.POW, "**": Op.POW, "pow": Op.POW}
_KINDS = {True: "a condition", False: "a number"}


class Term(NamedTuple):
    node: Node
    boolean: bool
    size: int = 1  # with its formulas written out


class Definition(NamedTuple):
    """A constant of some type, or a formula, that is yet to be worked out."""

    name: Token
    kind: str  # "int", "double", "bool", "const" for any of these, or "formula"
    expression: Expression | None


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
        self.unset: dict[str, str] = {}  # constants that nothing has needed yet, with their types
        self._counts_truths = counts_truths  # as Python does, in (x > 0) + (y > 0)

    def branch(self) -> "Scope":
        """A copy to add to, so that a question leaves the model as it was."""
        other = copy(self)
        other.graph, other.terms = self.graph.branch(), dict(self.terms)
        other.definitions, other.unset = {}, dict(self.unset)
        return other

    def claim(self, name: Token) -> None:
        if name in self.terms or name in self.definitions or name in _TRUTHS:
            raise SlipError(name, f"the name {name} is already in use")

    def define(self, name: Token, kind: str, expression: Expression | None) -> None:
        self.claim(name)
        self.definitions[str(name)] = Definition(name, kind, expression)

    def give(self, name: str, kind: str, value: Any) -> None:
        """Set a constant from Python, or from text as the command line has it."""
        with within(f"constant {name}"):
            term = self.term(expression_of(value))
            self.terms[name] = self._as_constant(term, kind, f"the value {value!r:.40}")

    def settle(self) -> None:
        """Work out every definition, so that no mistake stays hidden and no syntax is kept."""
        for name, kind, expression in list(self.definitions.values()):
            if expression is not None:
                self.term(name)
            elif name not in self.terms:
                self.unset[str(name)] = kind
        self.definitions = {}

    def condition(self, expression: Expression, renaming: Mapping[str, str] | None = None) -> Node:
        return self.typed(expression, True, renaming)

    def number(self, expression: Expression, renaming: Mapping[str, str] | None = None) -> Node:
        return self.typed(expression, False, renaming)

    def typed(
        self, expression: Expression, boolean: bool, renaming: Mapping[str, str] | None = None
    ) -> Node:
        term = self.term(expression, renaming)
        if term.boolean != boolean and (boolean or not self._counts_truths):
            raise SlipError(
                expression, f"{_KINDS[boolean]} is needed here, not {_KINDS[not boolean]}"
            )
        return term.node

    def value(
        self, expression: Expression, kind: str, renaming: Mapping[str, str] | None = None
    ) -> float:
        """The value of an expression that must be a constant of this kind."""
        term = self.term(expression, renaming)
        try:
            return self.graph.values[self._as_constant(term, kind, "this").node]
        except ValueError as error:
            raise SlipError(expression, str(error)) from None

    def _as_constant(self, term: Term, kind: str, what: str) -> Term:
        value = self.graph.values.get(term.node)
        if value is None:
            raise ValueError(f"{what} must be constant, but it depends on a variable")
        if kind != "const" and term.boolean != (kind == "bool"):
            raise ValueError(f"{what} must be {'a number' if term.boolean else 'true or false'}")
        if math.isnan(value) or (kind == "int" and not (value.is_integer() and abs(value) < 2**53)):
            raise ValueError(f"{what} must be a {'whole ' * (kind == 'int')}number, not {value:g}")
        return Term(term.node, term.boolean)

    def term(self, expression: Expression, renaming: Mapping[str, str] | None = None) -> Term:
        """The meaning of `expression`. A renaming reaches into formulas, as in PRISM."""
        results: list[Term] = []
        renamed: dict[str, Term] = {}
        opened: set[tuple[str, bool]] = set()
        pending: list[tuple[Any, Mapping[str, str] | None, bool]] = [(expression, renaming, False)]
        while pending:
            item, names, ready = pending.pop()
            if isinstance(item, Definition):
                if item.kind != "formula":
                    with within(f"line {item.name.line}, column {item.name.column}"):
                        results[-1] = self._as_constant(results[-1], item.kind, item.name)
                (renamed if names else self.terms)[str(item.name)] = results[-1]
            elif ready:
                results[1 - len(item) :] = [self._apply(item[0], results[1 - len(item) :])]
            elif isinstance(item, tuple):
                pending.append((item, names, True))
                pending += [(operand, names, False) for operand in reversed(item[1:])]
            elif item.type == "NUMBER":
                if reads_beyond(item):
                    raise SlipError(item, f"{item:.40} {BEYOND}")
                results.append(Term(self.graph.number(float(item)), False))
            else:
                name, definition = item, self.definitions.get(item)
                if names and (definition is None or definition.kind != "formula"):
                    name, names = names.get(item, item), None
                    definition = self.definitions.get(name)
                if (known := (renamed if names else self.terms).get(name)) is not None:
                    results.append(known)
                elif definition is None or definition.expression is None:
                    results.append(self._other(name, item))
                elif (name, bool(names)) in opened:
                    raise SlipError(item, f"{name} is defined in terms of itself")
                else:
                    opened.add((name, bool(names)))
                    pending += [(definition, names, True), (definition.expression, names, False)]
        return results[0]

    def _other(self, name: str, place: Token) -> Term:
        if name in _TRUTHS:
            return Term(_TRUTHS[name], True)
        if name in self.definitions or name in self.unset:
            raise SlipError(
                place,
                f"the constant {name} has no value. Give it one with constants={{'{name}': ...}}, "
                f"or with --const {name}=... on the command line.",
            )
        if f'"{name}"' in self.terms:
            return self.terms[f'"{name}"']
        known = [*self.terms, *self.definitions, *self.unset]
        kind = "label" if name.startswith('"') else "name"
        raise SlipError(place, f"unknown {kind} {name:.60}.{nearest(name, known)}")

    def _apply(self, op: Token, terms: list[Term]) -> Term:
        graph, nodes = self.graph, [term.node for term in terms]
        size = 1 + sum(term.size for term in terms)
        if size > MAX_TERMS:
            message = f"with its formulas written out, this has over {MAX_TERMS:,} terms, the limit"
            raise SlipError(op, message)
        kinds = [term.boolean for term in terms]
        boolean = True
        if op == "?":
            boolean = kinds[1] and kinds[2]
            wanted = [True, *(kinds[1:] if self._counts_truths else [kinds[1]] * 2)]
            node = graph.where(*nodes)
        elif op in ("!", "not"):
            wanted, node = [True], graph.negation(nodes[0])
        elif op in _LOGIC:
            first = graph.negation(nodes[0]) if op == "=>" else nodes[0]
            wanted, node = [True, True], graph.extend(_LOGIC[op], first, nodes[1])
        elif op in _EQUALITY:
            wanted, node = [kinds[0]] * 2, graph.apply(_EQUALITY[op], *nodes)
        elif op in _ORDER:
            wanted, node = [False] * 2, graph.apply(_ORDER[op], *nodes[:: -1 if ">" in op else 1])
        else:
            wanted = kinds if self._counts_truths else [False] * len(kinds)
            boolean, node = False, self._arithmetic(op, nodes)
        if kinds != wanted:
            got, needed = (" and ".join(_KINDS[kind] for kind in row) for row in (kinds, wanted))
            hint = ". For a < x < b, write a < x & x < b" if op in _ORDER else ""
            raise SlipError(op, f"{op} takes {needed}, not {got}{hint}")
        return Term(node, boolean, size)

    def _arithmetic(self, op: Token, nodes: list[Node]) -> Node:
        graph, apply, x = self.graph, self.graph.apply, nodes[0]
        match str(op), len(nodes):
            case "min" | "max", _:
                return graph.join(Op.MIN if op == "min" else Op.MAX, nodes)
            case name, 2 if name in _BINARY:
                return graph.extend(_BINARY[name], *nodes)
            case "log", 2:
                return apply(Op.DIV, apply(Op.LOG, x), apply(Op.LOG, nodes[1]))
            case "+" | "-", 1:
                return apply(_BINARY[op], FALSE, x)
            case "floor" | "log" | "exp", 1:
                return apply(Op[op.upper()], x)
            case "ceil", 1:
                return apply(Op.SUB, FALSE, apply(Op.FLOOR, apply(Op.SUB, FALSE, x)))
            case "round", 1:
                return apply(Op.FLOOR, apply(Op.ADD, x, graph.number(0.5)))
            case "abs", 1:
                return graph.magnitude(x)
            case "sqrt", 1:
                return apply(Op.POW, x, graph.number(0.5))
        if op == "func":
            raise SlipError(op, f"func takes one of {', '.join(FUNCTIONS)}, and then its arguments")
        raise SlipError(op, f"{op} does not take {len(nodes)} argument{'s' * (len(nodes) > 1)}")


def expression_of(value: Any) -> Expression:
    """The syntax of text, a number or a truth value from Python."""
    if isinstance(value, bool | np.bool_):
        return Token("NAME", str(bool(value)), line=1, column=1)
    if isinstance(value, numbers.Real):
        if is_beyond(value):
            raise ValueError(f"a number {BEYOND}")
        return Token("NUMBER", repr(float(value)), line=1, column=1)
    if not isinstance(value, str):
        raise TypeError(f"an expression is text such as 'x > 0', or a number, not {value!r:.80}")
    if "//" in value:
        raise ValueError("// would start a comment; to divide and round down, write floor(a / b)")
    return parse(value, "text").children[0]
