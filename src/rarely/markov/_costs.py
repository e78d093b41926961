"""The costs and times that a problem on a chain is given."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from rarely._checks import duration
from rarely._jit import Bools, Floats
from rarely.markov._chain import Chain
from rarely.markov._moves import Moves, log_number


def log_costs(chain: Chain, cost: Any) -> Floats:
    """ln of the cost per unit of time in each state. That of a move is paid at the move's rate."""
    moves = Moves(chain)
    if isinstance(cost, numbers.Real):
        return np.full(moves.size, log_number("cost", cost))
    if is_on_moves(chain, cost):
        return moves.log_sums(moves.log_rates + _move_logs(moves, cost))
    return moves.state_logs("cost", cost, np.ones(moves.size, dtype=bool))


def log_paid(chain: Chain, cost: Any) -> Any:
    """ln of what each move pays."""
    return _move_logs(Moves(chain), cost) if is_on_moves(chain, cost) else -np.inf


def is_on_moves(chain: Chain, cost: Any) -> bool:
    """Whether `cost` maps pairs of states. A pair that is itself a state's name is that state."""
    if not isinstance(cost, Mapping) or not (cost or type(cost) is dict):
        return False
    pairs = all(isinstance(key, tuple) and len(key) == 2 for key in cost)
    return pairs and all(chain._find(key) is None for key in cost)


def _move_logs(moves: Moves, cost: Mapping[Any, Any]) -> Floats:
    """ln of the cost of each move, from a mapping of pairs of states."""
    chain = moves.chain
    logs = np.full(len(moves.p), -np.inf)
    for pair, value in cost.items():
        i, j = (
            chain._one("cost: the state", end) if (found := chain._find(end)) is None else found
            for end in pair
        )
        move = f"{pair[0]!r} → {pair[1]!r}"
        k = moves.first[i] + np.flatnonzero(moves.target[moves.first[i] : moves.first[i + 1]] == j)
        if not len(k) or moves.log_rates[k[0]] == -np.inf:
            raise ValueError(f"cost is given for the move {move}, which the chain does not have")
        logs[k] = log_number(f"cost of the move {move}", value)
    return logs


def checked_time(chain: Chain, time: Any) -> float:
    """`time` from 0 to infinity; for a chain of probabilities, a whole number of steps."""
    return duration(time, chain._exit_rates is None, "a chain of probabilities")


def checked_target(chain: Chain, target: Any) -> Bools:
    """The states of `target`. Only a file's label or a mask may be empty: else it is a slip."""
    goal = chain._select("target", target)
    is_mask = isinstance(target, np.ndarray) and target.dtype == bool
    if not (goal.any() or is_mask or isinstance(target, str)):
        raise ValueError(f"target {target!r:.80} holds none of the chain's states")
    return goal
