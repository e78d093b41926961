"""Exact sensitivities of a model, from those of the moves of its listed chain."""

from functools import partial
from typing import Any

import numpy as np

from rarely._explanation import Explanation, Flows
from rarely._logs import log, quiet
from rarely.markov._sensitivity import normalised, sensitivities
from rarely.models._on_chain import on_chain
from rarely.models.explaining._parameters import Parameters
from rarely.models.language import FALSE, TRUE, Move
from rarely.models.listing._whole import values

_MOST_LOG = 700  # whose exponential is finite


@quiet
def listed(parameters: Parameters, listing: Any, seed: int) -> Explanation:
    """The chain's sensitivities, shared out among the branches that make each of its moves."""
    listings = parameters.question._listings
    method = on_chain(listing, listings.task)
    slopes, by_cost, flows = sensitivities(method)
    graph = listings.graph.branch()
    marks = parameters.marks(graph)
    actions = listings.rules.moves(graph)
    still = Move(TRUE, {}, TRUE)  # of the parts that an action lacks
    moves = [*(move for parts in actions for part in parts for move in part), still]
    form = parameters.hashed(graph)
    table = partial(values, graph, chain=listing.chain)
    ahead = table([new.get(form, form) for new in graph.after([form], [x.update for x in moves])])
    hashes = ahead[-1]
    rates = table([move.rate for move in moves])

    found = []  # columns of a state, and a move of each part
    first = 0
    for parts in actions:
        picks: Any = np.flatnonzero(method.live)[None]
        for part in parts:
            move, column = np.nonzero(rates[first : first + len(part), picks[0]] > 0)
            picks = np.vstack([picks[:, column], first + move])
            first += len(part)
        found.append(
            np.vstack([picks, np.full((max(map(len, actions)) - len(parts), picks.shape[1]), -1)])
        )
    source, *picks = np.hstack(found)
    rate = rates[picks, source].prod(axis=0)
    if not method.continuous:
        rate /= np.bincount(source, rate)[source]
    order = np.argsort(hashes)
    keys = hashes[source] + (ahead - hashes)[picks, source].sum(axis=0)
    target = order[np.searchsorted(hashes[order][1:] + hashes[order][:-1], 2 * keys)]
    merged = np.searchsorted(
        method.source * np.int64(method.size) + method.target, source * method.size + target
    )
    merged = merged.clip(max=len(slopes) - 1)
    share = np.where(
        (source == target) & method.continuous, 0, rate / np.exp(method.log_rates[merged])
    )

    pays = table([graph.sum(parameters.pays.get(move.place, ())) for move in moves])
    paid = np.exp(by_cost[source].clip(max=_MOST_LOG)) * rate * pays[picks[0], source]
    slopes = normalised(method, share * slopes[merged] + paid, source, log(rate))
    by_move = np.zeros(rates.shape)
    np.add.at(by_move, (picks, source), slopes[None])
    rows = [(p, m, x) for m, move in enumerate(moves) for p, x in marks.get(move.place, {}).items()]
    index, move, nodes = np.array([*rows, (0, 0, FALSE)]).T
    sums = np.nansum(table(nodes.tolist()) * by_move[move], axis=1)
    means = np.bincount(index, sums, len(parameters.names))
    events = np.fromiter((parameters.events.get(move.place) for move in moves), object)
    counts = share * flows.counts[merged]
    flows = Flows(source, target, counts, events[picks[0]], hashes, *flows[-2:])
    return parameters.result(method.exact(), 0.0, means, 0 * abs(means), partial(flows.ways, seed))
