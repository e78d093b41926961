"""Multilevel splitting at fixed levels, as in RESTART with prolonged retrials (Villén-Altamirano).

A path of depth k has the weight 2^−k. It splits in two on reaching level k + 1. On falling below
level k − 1 it ends if it is the copy that was made at level k, and otherwise takes over that copy's
weight. Neither changes the mean, whatever the levels. A sample is the weight that reaches the
threshold out of one start, so samples are independent. All paths take their steps together, which
keeps the user's calls few and large.
"""

import copy
import math
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from rarely._deadline import pause
from rarely._jit import Bools, Floats, Ints, kernel
from rarely._logfloat import LogFloat
from rarely._summary import Batch, Summary
from rarely.passage._simulator import Simulator

LONGEST_PATH = 1_000_000  # steps, where there is no deadline
_PATH = np.dtype([("depth", float), ("born", np.int32), ("root", np.int32)])
_UNSEEN = 0.01  # paths of a run for one of the pilot, which has some dozens of each kind
_GROWTH = 4  # of all the paths in one step; splits beyond it wait for the next
_MOST_COPIES = 4096  # of one start at one time; more would fill the memory to little use


@dataclass(frozen=True, eq=False, repr=False)
class Levels:
    """Row j of `scores` holds the levels 0, 1, ... from step `times[j]` on, up to infinity."""

    times: Ints
    scores: Floats
    #: The pilot's hits in columns: ln of how many such paths a start gives at the step where they
    #: are fewest, and ln of the hit's weight.
    _hits: Any = None
    _is_default = True

    def _review(self, total: Summary) -> str | None:
        """A warning if the pilot found much in ways that a run of this length hardly takes."""
        if self._hits is None or not total.hits:
            return None
        log_reach, log_weights = self._hits
        unseen = log_weights[log_reach < math.log(_UNSEEN / total.n)]
        missed = LogFloat.from_log(np.logaddexp.reduce(unseen)) / total.value
        if missed < total.relative_error:
            return None
        return (
            "The score gives no hint of some ways to the event, so the value may be far too low: "
            f"a pilot that followed the state itself found about {missed:.2g} times as much on "
            "them. Give a score that rises on every way there."
        )

    def __repr__(self) -> str:
        return f"<splitting at up to {self.scores.shape[1] - 2} levels>"


NO_LEVELS = Levels(np.zeros(1, int), np.zeros((1, 0)))


def endless(steps: int) -> ValueError:
    return ValueError(
        f"some paths never end: after {steps:,} steps they had neither reached the threshold nor "
        "stopped. Give steps=, or a stop that every path meets."
    )


def split(
    simulator: Simulator, levels: Levels, rng: np.random.Generator, n: int, history: Any = None
) -> Batch:
    """`n` samples. A list `history` gets each step's states, paths, scores and survivors."""
    states = simulator.starts(n)
    paths = np.zeros(n, _PATH)
    paths["root"] = np.arange(n)
    logs = np.full(n, -np.inf)
    work = 0
    for time in count(1):
        pause()
        work += len(states)
        states, log_ratios = simulator.advance(states, rng)
        if simulator.is_biased:
            paths["depth"] -= log_ratios / math.log(2)
        scores = simulator.scores(states)
        row = levels.scores[levels.times.searchsorted(time, "right") - 1]
        index, later = _branch(
            paths, scores, simulator.stops(states), simulator.threshold, row, logs
        )
        if history is not None:
            history.append((copy.deepcopy(states), paths["depth"], scores, index))
        if not len(index) or time == simulator.steps:
            break
        if time == LONGEST_PATH and simulator.steps == math.inf:
            raise endless(time)
        states = simulator.rows(states, index)
        paths = later
    return Batch(logs, work)


@kernel
def _branch(
    paths: Any, scores: Floats, stops: Bools, threshold: float, levels: Floats, logs: Floats
) -> tuple[Ints, Any]:
    """Add the hits to `logs`, and give the rows that go on, copies too, and their records."""
    index = np.empty(_GROWTH * len(paths) + _MOST_COPIES, np.int64)
    later = np.empty(len(index), _PATH)
    size = first = 0
    for i, path in enumerate(paths):
        if path["root"] != paths[i - 1]["root"]:
            first = size
        if scores[i] >= threshold:
            logs[path["root"]] = np.logaddexp(logs[path["root"]], -path["depth"] * math.log(2))
        if scores[i] >= threshold or stops[i]:
            continue
        index[size] = i
        later[size] = path
        copies = 1
        if len(levels):
            k = int(path["depth"])
            while k and scores[i] < levels[k - 1]:
                k -= 1
            if k < path["born"]:
                continue
            room = min(_MOST_COPIES + first, len(index) - len(paths) + i + 1) - size
            while scores[i] >= levels[k + 1] and 2 * copies <= room:
                k += 1
                for j in range(size + copies, size + 2 * copies):
                    index[j] = i
                    later[j] = path
                    later[j]["born"] = k
                copies *= 2
            for j in range(size, size + copies):
                later[j]["depth"] = k
        size += copies
    return index[:size], later[:size]
