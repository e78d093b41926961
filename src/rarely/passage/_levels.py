"""The pilot run that sets the levels of splitting, for each step and each score.

The pilot is a weighted ensemble (Huber and Kim, 1996) without bins. With G(t, s) the chance of a
score of s or more at step t, it keeps as many paths in each factor e of G, so it climbs at any
scale and through ties and jumps. Tracing the hits back then shows where the successful paths were
at each step, as Booth's weight-window generator (1982) does. The levels put most paths there: one
of score s gets the weight G(t, s) / (the paths wanted in that factor e of G).

A score may give no hint of some way to the event. So half of the pilot climbs the state's own
columns instead, both up and down. The hits that it finds and splitting would not are a warning.
"""

import math
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import scipy

from rarely._deadline import OutOfTimeError, limited, pause, time_left
from rarely._jit import Floats, Ints
from rarely._logs import log_sum
from rarely.passage._simulator import Simulator
from rarely.passage._splitting import Levels, endless

_FIRST_SIZE = 1000  # paths, and as many again for each two of the columns
_MOST_COLUMNS = 8  # that are climbed; of more, a random few
_MOST_SIZE = 100_000
_SIZE_FACTOR = 2  # times ln(p)², for which ln G is right to about 1
_RETRY = 4  # times the paths, after a pilot without hits
_RETRIES = 2
_ROWS = 32  # of levels, while the time from the start or to the deadline changes by a factor e
_LATE_SHARE = 0.02  # of the hits: what may be still to come, or else have come in the later half
_LONGEST_PILOT = 200_000  # steps, where there is no deadline
_PATHS = 4.0  # of one start on average, beside the one that is not split
_DEFENSIVE = 0.05  # paths in each factor e of G, also where no successful path was seen
_SMOOTHING = 4.0, 1.5  # of where those were seen: in rows, and in factors e


class _Row(NamedTuple):
    """The pilot's paths at one step, by falling score."""

    time: int
    scores: Floats
    log_weights: Floats
    rarity: Floats  # −ln G
    parent: Ints  # in the row before
    log_hits: Floats  # the weight of each one's hits before the next row


class Pilot(NamedTuple):
    rows: list[_Row]
    log_value: float  # its estimate
    work: int
    best: float  # the highest score


def tuned(simulator: Simulator, rng: np.random.Generator) -> tuple[Levels, int, int]:
    """The levels, and the paths and steps that they took."""
    columns = rng.permutation(simulator.columns)[:_MOST_COLUMNS]
    size = _FIRST_SIZE * (2 + len(columns)) // 2
    paths = work = 0
    has_hit = False
    for _ in range(_RETRIES + 1):
        try:  # a larger pilot is only worth half of the time
            with limited(time_left() / (1 + has_hit)):
                pilot = _run(simulator, columns, size, rng)
        except OutOfTimeError:
            if has_hit:
                break
            raise
        has_hit = pilot.log_value > -math.inf
        paths += size
        work += pilot.work
        wanted = min(_SIZE_FACTOR * pilot.log_value**2, _MOST_SIZE)
        if wanted < 2 * size:
            break
        size = int(wanted) if has_hit else _RETRY * size
    if not has_hit:
        raise ValueError(
            f"no pilot path reached the threshold {simulator.threshold:g}: the highest score was "
            f"{pilot.best:g}. It may be out of reach. If not, give a score that rises by small "
            "steps as the event comes nearer; if it comes by one great jump, give a biased step."
        )
    return _levels(pilot), paths, work


def _run(simulator: Simulator, columns: Ints, size: int, rng: np.random.Generator) -> Pilot:
    """The weighted ensemble, of `size` paths."""
    states = simulator.starts(size)
    log_weights = np.full(size, -math.log(size))
    parent = np.zeros(size, int)
    rows = [_Row(0, np.zeros(1), np.zeros(1), np.zeros(1), parent[:1], np.full(1, -np.inf))]
    log_values = [-math.inf]  # by step
    best = -math.inf
    for time in count(1):
        pause(f"step {time:,} of a pilot")
        states, _ = simulator.advance(states, rng)
        scores = simulator.scores(states)
        best = max(best, scores.max())
        hit = scores >= simulator.threshold
        np.logaddexp.at(rows[-1].log_hits, parent[hit], log_weights[hit])
        log_values.append(np.logaddexp.reduce(log_weights[hit], initial=log_values[-1]))
        alive = np.flatnonzero(~hit & ~simulator.stops(states))
        if not len(alive) or time == simulator.steps:
            break
        if log_weights[alive].max() + math.log(size / _LATE_SHARE) < log_values[-1]:
            break
        if simulator.steps == math.inf:
            if log_values[time // 2] > log_values[-1] + math.log1p(-_LATE_SHARE):
                break
            if time == _LONGEST_PILOT:
                raise endless(time)
        alive = alive[np.argsort(-scores[alive])]
        scores = scores[alive]
        log_weights = log_weights[alive]
        parent = parent[alive]
        # What is far rarer than the hits of one step cannot add much to them.
        floor = log_values[-1] - math.log(time)
        log_tails = _log_tails(scores, log_weights, floor)
        if time > rows[-1].time + min(time, simulator.steps - time) // _ROWS:
            log_hits = np.full(len(alive), -np.inf)
            rows.append(_Row(time, scores, log_weights, -log_tails, parent, log_hits))
            parent = np.arange(len(alive))
        log_copies = log_weights - log_tails
        if len(columns):
            values = states.reshape(size, -1)[np.ix_(alive, columns)].T.real * 1.0
            tails = [_log_tails(x, log_weights, floor) for x in (*values, *-values)]
            others = _normalised(log_weights - np.min(tails, axis=0))
            log_copies = np.logaddexp(_normalised(log_copies), others + math.log(len(columns) / 2))
        log_copies = _normalised(log_copies) + math.log(size)
        # Systematic resampling.
        picks = np.exp(log_copies).cumsum()[:-1].searchsorted(np.arange(size) + rng.random())
        states = simulator.rows(states, alive[picks])
        log_weights = (log_weights - log_copies)[picks]
        parent = parent[picks]
    return Pilot(rows, log_values[-1], time * size, best)


def _log_tails(values: Floats, log_weights: Floats, floor: float) -> Floats:
    """For each path, ln of the weight of those whose value is as high or higher."""
    order = np.argsort(-values, kind="stable")
    last_tied = np.searchsorted(-values[order], -values, "right") - 1
    return np.maximum(np.logaddexp.accumulate(log_weights[order])[last_tied], floor)


def _normalised(logs: Floats) -> Floats:
    return logs - log_sum(logs)


def _levels(pilot: Pilot) -> Levels:
    """From the last row back, where the hits came from; then from the first on, the levels."""
    rows = pilot.rows
    times = np.array([row.time for row in rows])
    rarities = np.arange(int(max(row.rarity[0] for row in rows)) + 2)
    seen = np.empty((len(rows), len(rarities)))  # the successful paths, by row and rarity
    later: Any = np.zeros(0)
    children = times[:0]
    for j, row in reversed(list(enumerate(rows))):
        later = np.bincount(children, later, len(row.scores)) + np.exp(
            row.log_hits - pilot.log_value
        )
        seen[j] = np.bincount(np.maximum(row.rarity, 0).astype(int), later, len(rarities))
        children = row.parent
    seen = scipy.ndimage.gaussian_filter(seen * (rarities > 0), _SMOOTHING, mode="nearest")
    busy = np.average(seen.sum(axis=1), weights=np.diff(times, prepend=-1))
    wanted = np.minimum(seen * _PATHS / max(busy, 1e-300), _PATHS) + _DEFENSIVE
    depths = np.arange((rarities[-1] + math.log(_PATHS)) / math.log(2) + 3)
    table = np.empty((len(rows), len(depths)))
    reach = np.zeros(1)
    hits = []
    for levels, row, paths in zip(table, rows, wanted, strict=True):
        rarity = row.rarity[::-1]
        # Common scores need no more paths than they have, and a higher one never needs fewer.
        more = np.minimum(np.interp(rarity, rarities + 0.5, np.log(paths)), rarity)
        depth = np.maximum.accumulate(rarity + more) / math.log(2)
        scores = np.concatenate([[-np.inf], row.scores[-2::-1], [np.inf]])
        levels[:] = scores[depth.searchsorted(depths)]
        reach = np.minimum(reach[row.parent], row.log_weights + depth[::-1] * math.log(2))
        hits.append(np.array([reach, row.log_hits])[:, row.log_hits > -np.inf])
    return Levels(times, table, np.hstack(hits))
