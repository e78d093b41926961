"""A search for rare states in which a Python policy refuses calls, and which the runs may miss.

The splitting steers only towards few free lightpaths, but a policy may refuse for any reason.

So the network is filled 32 times, with all pairs calling alike, and after a refusal the calls that
it does not depend on are ended. The estimate warns, and names the state, if the runs could have
missed it and it could add two standard errors. That is a bound: the value may still be right.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from rarely._summary import Summary
from rarely.loss.optical._splitting import Runs
from rarely.loss.optical._topology import REFUSAL, Policy, Topology

_FILLINGS = 32  # of the network
_FOLLOWED = 2  # refusals that are followed up in each
_UNSEEN = 3  # visits that a state may be due, and yet get none (the rule of three)


def missed(runs: Runs, total: Summary) -> str | None:
    """A warning if unseen refusals could add more than two standard errors to the value."""
    if isinstance(runs.policy, str) or not total.hits:
        return None
    topology = runs.topology
    bar = 2 * total.cautious_error * total.value
    unseen = _UNSEEN / (total.n * runs.sightings)
    if unseen <= bar:
        return None
    for calls in _refusing(topology, runs.policy):
        free = [topology.free(calls, pair) for pair in range(len(topology.loads))]
        refused = [own != [] and topology.ask(runs.policy, calls, own) == REFUSAL for own in free]
        split = sum(row[len(own)] for row, own in zip(runs.table, free, strict=False))
        # Even a network that loses nothing holds so many calls only with this Poisson chance.
        chance = scipy.special.gammainc(len(calls), topology.rate)
        if min(unseen / max(split, 1), chance) * (topology.shares @ refused) > bar:
            return (
                "The policy refuses calls in states that the runs may have met too seldom, so the "
                "value may be too low and its error bar too small: the splitting steers only "
                "towards few free lightpaths. Draw more samples. One such state has "
                f"{len(calls)} in use: {[topology.lightpaths[c] for c in calls]!r:.200}."
            )
    return None


def _refusing(topology: Topology, policy: Policy) -> Iterator[list[int]]:
    """States with a refusal, found by filling the network and then ending the needless calls."""
    rng = np.random.default_rng(0)  # so that the search neither uses nor depends on the seed
    for _ in range(_FILLINGS):
        calls: list[int] = []
        refusals = []
        # All pairs call alike here, since it may be a rare one that matters.
        for pair in rng.integers(len(topology.loads), size=topology.capacity + 1):
            free = topology.free(calls, pair)
            code = topology.ask(policy, calls, free)
            if code != REFUSAL:
                calls = [*calls, code]
            elif free:
                refusals.append((calls, pair))
        rng.shuffle(refusals)
        for calls, pair in refusals[:_FOLLOWED]:
            for ending in rng.permutation(calls):
                fewer = [call for call in calls if call != ending]
                if topology.ask(policy, fewer, topology.free(fewer, pair)) == REFUSAL:
                    calls = fewer
            yield calls
