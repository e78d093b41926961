"""A listed chain as rules of one variable, so that it can be simulated as a model is."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rarely._options import planned
from rarely._sampling import Sampler
from rarely.markov import DominantPath, Guess, Splitting
from rarely.markov._passage import Passage
from rarely.models._questions import Until
from rarely.models.language import (
    FALSE,
    TRUE,
    Action,
    Branch,
    Command,
    Node,
    Op,
    Rules,
    Scope,
    Variable,
)
from rarely.models.listing._clauses import levels

_MOST_MOVES = 20_000  # from one state, since every step works out as many


@dataclass(frozen=True, eq=False, repr=False)
class _Passage(Until):
    _guess: Node = FALSE

    def _guesses(self, scope: Scope, guess: Any) -> list[Node]:
        return [self._guess]


def split(scheme: Splitting, passage: Passage, end: float, rng: np.random.Generator) -> Sampler:
    """Without a guess, the likeliest path to the target serves as one."""
    if (most := np.diff(passage.first)[passage.live].max()) > _MOST_MOVES:
        raise ValueError(
            f"a state has {most:,} moves, and Splitting takes at most {_MOST_MOVES:,}; "
            "pass markov.DominantPath() or markov.Guess as the scheme"
        )
    logs = (DominantPath() if scheme.guess is None else Guess(scheme.guess))._log_gamma(passage)
    scope = Scope(counts_truths=False)
    graph, state = scope.graph, scope.graph.variable()
    steps = np.minimum(passage.steps_to_goal, passage.size)
    columns = {
        "first": passage.first,
        "target": passage.target,
        "rate": np.exp(passage.log_rates),
        "steps": steps,
        "avoid": passage.avoid | ~(passage.live | passage.goal),
        "guess": np.maximum(logs, logs[logs > -np.inf].min()),
    }
    begins = dict(zip(columns, np.cumsum([0, *map(len, columns.values())]), strict=False))
    graph.table = np.concatenate(list(columns.values()), dtype=float)

    def read(column: str, index: Node, offset: int = 0) -> Node:
        place = graph.apply(Op.ADD, index, graph.number(begins[column] + offset))
        return graph.apply(Op.LOOKUP, place)

    first = read("first", state)
    count = graph.apply(Op.SUB, read("first", state, 1), first)
    branches = [
        Branch(
            "a move",
            graph.apply(Op.LT, graph.number(k), count),
            read("rate", first, k),
            {state: read("target", first, k)},
        )
        for k in range(most)
    ]
    index = Variable("index", 0, passage.size - 1, passage.start)
    rules = Rules(passage.continuous, [index], [Action("", [[Command("", TRUE, branches)]])])
    target = graph.apply(Op.LE, graph.apply(Op.FLOOR, read("steps", state)), FALSE)
    avoid = graph.apply(Op.LT, FALSE, read("avoid", state))
    guess = levels(graph, read("guess", state), rules.start)
    problem = _Passage(rules, scope, "the chain", target, avoid, 0, end, True, guess)
    return problem._quotient(scheme, planned()[0], rng).alone(rng)
