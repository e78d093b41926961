"""A model's rules written out again, to be read in a notebook."""

import html
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from rarely.models.language._graph import FALSE, TRUE, Node
from rarely.models.language._machine import Op
from rarely.models.language._rules import UNBOUNDED, Rules
from rarely.models.language._scope import Scope

_ROWS, _DEPTH, _WIDTH = 20, 12, 120
_SIGNS = {Op.OR: "|", Op.AND: "&", Op.EQ: "=", Op.NE: "!=", Op.LT: "<", Op.LE: "<="}
_SIGNS |= {Op.ADD: "+", Op.SUB: "-", Op.MUL: "*", Op.DIV: "/"}
_BINDING = dict(zip(_SIGNS, (1, 2, 3, 3, 4, 4, 5, 5, 6, 6), strict=True))


class _Writer:
    def __init__(self, scope: Scope) -> None:
        self._graph = scope.graph
        self._names = {t.node: name for name, t in reversed(scope.terms.items()) if name[0] != '"'}

    def __call__(self, node: Node, boolean: bool = False) -> str:
        if boolean and node in (FALSE, TRUE):
            return "true" if node else "false"
        text = self._written(node, 0, _DEPTH)
        return text if len(text) <= _WIDTH else text[:_WIDTH] + " …"

    def _written(self, node: Node, outer: float, depth: int) -> str:
        graph = self._graph
        op, operands = graph.ops[node], graph.operands[node]
        if op == Op.CONSTANT:
            return f"{graph.values[node]:.10g}"
        if node in self._names or not depth:
            return self._names.get(node, "…")
        if op in _SIGNS:
            sign, binding = _SIGNS[op], _BINDING[op]
            if "<" in sign and operands[0] in graph.values:
                sign, operands = sign.replace("<", ">"), operands[::-1]
            left = self._written(operands[0], binding, depth - 1)
            right = self._written(operands[1], binding + (sign not in "|&+*") / 2, depth - 1)
            return f"({left} {sign} {right})" if binding < outer else f"{left} {sign} {right}"
        if op == Op.NOT:
            return "!" + self._written(operands[0], 7, depth - 1)
        parts = [self._written(operand, 0, depth - 1) for operand in operands]
        if op == Op.WHERE:
            return "({} ? {} : {})".format(*parts)
        return f"{op.name.lower()}({', '.join(parts)})"


def tables(rules: Rules, scope: Scope) -> str:
    """HTML tables of the variables, the events and the labels."""
    write = _Writer(scope)

    def events() -> Iterator[list[str]]:
        for action, parts in rules.actions:
            for command in (command for part in parts for command in part):
                for rule, guard, rate, update in command.branches:
                    name = rule.removeprefix("the command of ").removeprefix("events[").strip("']")
                    changes = ", ".join(f"{write(old)} ← {write(x)}" for old, x in update.items())
                    when = write(command.guard if guard == TRUE else guard, boolean=True)
                    yield [name + f" [{action}]" * bool(action), when, write(rate), changes]

    def variables() -> Iterator[list[str]]:
        for name, low, high, start, boolean in rules.variables:
            span = (
                f"{'−∞' if low == UNBOUNDED[0] else low} to {'∞' if high == UNBOUNDED[1] else high}"
            )
            yield [name, "bool", str(bool(start))] if boolean else [name, span, str(start)]

    labels = ([name, write(t.node, True)] for name, t in scope.terms.items() if name[0] == '"')
    return (
        _table(["variable", "range", "start"], variables())
        + _table(
            ["event", "when", "rate" if rules.continuous else "probability", "update"], events()
        )
        + _table(["label", "holds when"], labels)
    )


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    shown = list(islice(rows, _ROWS + 1))
    shown[_ROWS:] = [["…"] * len(head)] * (len(shown) > _ROWS)

    def line(tag: str, cells: Sequence[str]) -> str:
        parts = (f'<{tag} style="text-align: left">{html.escape(cell)}</{tag}>' for cell in cells)
        return f"<tr>{''.join(parts)}</tr>"

    body = "".join(line("td", row) for row in shown)
    return f'<table class="dataframe"><thead>{line("th", head)}</thead>{body}</table>' * bool(shown)
