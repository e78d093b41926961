"""A model's task as a problem on its listed states."""

import math
from typing import Any

import numpy as np
import scipy

from rarely._logs import log
from rarely._solver._ordering import TooLargeError
from rarely.markov import Chain
from rarely.markov._method import Method
from rarely.markov._moves import Moves
from rarely.markov._problem import method_for
from rarely.markov._task import Reward, Task
from rarely.models.language import TRUE, Graph, Rules, undefined
from rarely.models.listing._listings import Listing, Listings


def on_chain(listing: Listing, task: Task) -> Method:
    """The same task, with arrays for its expressions. States outside a truncation earn nothing."""
    chain, start, values = listing
    moves = Moves(chain)
    cost, stop, is_inside = values([task.cost, task.stop, TRUE])
    # A hit counts whatever `stop` is, and the running cost of a stop does not.
    is_won = (cost > 0) & (task.reward == Reward.HIT and not task.begin)
    needed = stop if task.reward == Reward.RUNNING else stop + cost
    for state in np.flatnonzero(np.isnan(needed) & ~is_won).tolist():
        raise undefined(chain.states[state])
    stop = (stop > 0) | (is_inside == 0)
    if task.is_total:
        stop |= moves.distances(cost != 0, moves.p > 0, back=True) == np.inf
    if task.reward == Reward.RUNNING:
        cost = np.where(stop, 0.0, cost)
    log_cost = moves.state_logs("cost", cost, np.ones(moves.size, bool))
    late = task._replace(start=start, cost=log_cost, stop=stop, begin=0, end=task.end - task.begin)
    if task.reward == Reward.FINAL and late.end == math.inf and task.stop:
        # Never to stop is to reach a state from which no stop can be reached.
        safe = moves.distances(stop, moves.p > 0, back=True) == np.inf
        late = late._replace(reward=Reward.HIT, cost=log(safe))
    method = method_for(chain, late)
    if not task.begin:
        return method
    # By the Markov property, the value from `begin` on is a final cost of the time before it.
    ahead = type(method)(chain, late, everywhere=True).log_values
    time = task.begin
    if task.reward == Reward.HIT and not moves.continuous:  # the last step may enter a stop
        ahead = moves.log_sums(moves.log_p + ahead[moves.target])
        time -= 1
    return method_for(chain, Task(start, Reward.FINAL, np.where(stop, -np.inf, ahead), end=time))


def under_model(rules: Rules, graph: Graph, task: Any, scheme: Any) -> tuple[Method, Chain]:
    """A task on all its states, and the chain on them of `scheme`, a model with other rates."""
    if rules.clocks or scheme._rules.clocks:
        raise ValueError("a model can be a scheme only where neither it nor the problem has delays")
    if scheme._rules.variables != rules.variables:
        raise ValueError(
            "scheme must have the model's variables, in order, with their ranges and starts"
        )
    their_graph = scheme._scope.graph.branch()
    cost, stop = their_graph.adopter(graph)([task.cost, task.stop])
    try:
        listing = Listings(rules, graph, task, slices=False).whole()
        their_task = task._replace(cost=cost, stop=stop)
        theirs: Any = Listings(scheme._rules, their_graph, their_task, slices=False).whole().chain
    except TooLargeError as error:
        raise TooLargeError(
            error.reason, "A model can be a scheme only where it can be listed."
        ) from None
    own: Any = listing.chain
    size = len(own)
    keys = np.vstack([own.states._keys, theirs.states._keys])
    _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    place = first[which.ravel()[size:]]
    for state in np.flatnonzero(place >= size):
        raise ValueError(f"scheme reaches the state {theirs.states[state]}, and the model does not")
    moved = scipy.sparse.csr_array(
        (np.ones(len(place)), (place, np.arange(len(place)))), (size, len(place))
    )
    unreached = scipy.sparse.diags_array(1 - moved.sum(axis=1))
    chain = Chain(moved @ theirs.probabilities @ moved.T + unreached)
    if theirs._exit_rates is not None:
        chain._exit_rates = moved @ theirs._exit_rates
    return on_chain(listing, task), chain
