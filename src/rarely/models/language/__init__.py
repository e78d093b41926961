"""From PRISM text or Python to rules, and from rules to a program that evaluates them."""

from rarely.models.language._analysis import (
    bits,
    cone_of_influence,
    occurrences,
    ranges,
    sliced,
    supports,
)
from rarely.models.language._delays import SAME_TIME, Delay, Fixed
from rarely.models.language._graph import FALSE, TRUE, Graph, Node, in_pairs
from rarely.models.language._machine import CONDITIONS, Machine, Op, assign, execute, refresh
from rarely.models.language._program import Program, evaluate
from rarely.models.language._rules import (
    UNBOUNDED,
    Action,
    Branch,
    Command,
    Move,
    Reward,
    Rules,
    Variable,
    offsets,
    undefined,
)
from rarely.models.language._scope import Scope, Term, expression_of, within
