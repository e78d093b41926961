"""The long-run blocking of an optical network by RESTART splitting (Villén-Altamirano, 1991).

One sample is a run from the empty network, with all its retrials, so samples are independent. A
run that climbs to a level is doubled, and the retrial is dropped when it falls below that level.
Exactly 2ᵏ runs then stand for one at level k, whatever the levels are. The importance function is
a sum over the pairs, each by its number of free lightpaths, and a pilot learns it.

The first fifth of a run is not counted. That warm-up lasts at least 12 holding times, and is
doubled until, halfway through it, a network that began full looks like one that began empty.

The pilot learns, for each pair, the chance of having so few free lightpaths. It follows a pair
until that blocks or is shown not to matter, and the estimate warns if it falls short. There is a
level wherever the importance function doubles.

A split run counts the share of calls that would be lost in each state, so a pair need not call for
its losses to show. Where blocking is common there are no levels, and lost calls are counted, as
with `Crude()`. A sample that takes the work of some 300 plain runs for each level splits no
further. That adds no bias either, and the estimate warns.
"""

import math
from dataclasses import dataclass

import numpy as np

from rarely._jit import Floats, Stream, inlined, kernel, stream, uniform
from rarely._logs import log
from rarely._summary import Batch
from rarely.loss.optical._topology import REFUSAL, Policy, Topology
from rarely.loss.optical._traffic import (
    FUNCTION,
    LISTED,
    USAGE,
    Copies,
    Net,
    advance,
    choose,
    count_free,
    restore,
    rule_of,
)

_WARM_UPS = 12, 24, 48, 96, 192  # holding times, tried in turn
_TRIALS = 32  # runs from empty and from full, whose means judge a warm-up
_ALIKE = 4  # standard errors by which those means may differ
_FILL = 4  # calls offered for each place, to fill a network or a pair's routes
_SPANS = 5  # a run lasts so many warm-ups
_CHEAP_LOOK = 40  # pairs that can be looked at in the time of one call
_ASKED = 6  # pairs about which a Python policy is asked at one look
_NAMED_COST = 8  # of an event under a named policy, in moves of a chain
_PYTHON_COST = 1000  # and under one in Python
_SPARED = 3  # the first halvings of the chance, which are not worth a level
_PSEUDO_COUNT = 4.0  # successes added to each count, so that the pilot errs on the high side
_SETTLED = 0.4  # the pilot ends when this share of its estimate stands without them
_PILOT_ROUND = 3e5  # events of a named policy: hundredths of a second
_PILOT = 2e8  # of all rounds: seconds
_GROWTH = 8  # the most by which a round of the pilot exceeds the last in samples
_MOST_WORK = 300  # plain runs for each level, after which a sample splits no more
_SHORTEST = 1000  # events that a plain run counts for there, at least


@dataclass(frozen=True)
class Restart:
    """Splitting. Pair p with c free lightpaths asks for `runs[p][c]` runs, and the pairs add up."""

    runs: tuple[tuple[float, ...], ...] = ()
    _is_default = True

    @property
    def levels(self) -> int:
        return int(math.log2(np.max(self.runs, initial=1)))

    def __repr__(self) -> str:
        return f"<Splitting on {self.levels} levels>"


class Runs:
    """Runs that warm up, and are then measured.

    Attributes:
        shape: The pairs, and the numbers of free lightpaths that a call can find.
        table: A `Restart`'s runs, of that shape; empty for crude runs.
        warm_up: In holding times. In half of it, an empty and a full network have grown alike.
        settled: False if they never did.
        early_calls: Those of the warm-up.
    """

    def __init__(self, topology: Topology, policy: Policy, rng: np.random.Generator) -> None:
        self.topology = topology
        self.policy = policy
        self.in_python = rule_of(topology, policy) == FUNCTION
        self.step_cost = _PYTHON_COST if self.in_python else _NAMED_COST
        widest = topology.wavelengths * int(np.diff(topology.first).max())
        self.shape = len(topology.loads), widest + 1
        self.table = np.empty((0, 0))
        for warm_up in _WARM_UPS:
            self.warm_up = warm_up
            lit = np.array([[self._lit(rng, fill) for _ in range(_TRIALS)] for fill in (0.0, 1.0)])
            error = math.sqrt(lit.var(axis=1, ddof=1).sum() / _TRIALS)
            self.settled = np.ptp(lit.mean(axis=1)) <= _ALIKE * error
            if self.settled:
                break
        # A light network needs some calls to fill, however long they take.
        self.early_calls = math.ceil(warm_up * topology.rate) + _FILL * widest

    def _lit(self, rng: np.random.Generator, fill: float) -> int:
        """The wavelengths in use on all links, after overload for `fill` and half a warm-up."""
        topology = self.topology
        copies = Copies(topology, [self.policy])
        copies.run(rng, fill, alpha=max(_FILL * topology.capacity / topology.rate, 1.0))
        copies.run(rng, self.warm_up / 2)
        return copies.rows[0, USAGE : USAGE + topology.wavelengths].sum()

    @property
    def sightings(self) -> float:
        """About how many independent states a run measures: one a holding time, or a call."""
        return (_SPANS - 1) * self.early_calls / max(self.topology.rate, 1)

    def draw(self, rng: np.random.Generator, n: int, seen: Floats | None = None) -> Batch:
        """Keeps how many samples ran out of work. Adds to `seen`, as `_look` does."""
        rate = self.topology.rate
        pairs = len(self.table)
        top = int(math.log2(self.table.max(initial=1)))
        # Look as often as the fullest link changes, unless looking would cost more than running.
        apart = max(rate / self.topology.wavelengths, min(pairs / _CHEAP_LOOK, rate / 4), 1)
        interval = round(apart) if pairs else self.early_calls
        begin = math.ceil(self.early_calls / interval)
        stride = math.ceil(pairs / _ASKED) if self.in_python else 1
        most = _MOST_WORK * (top + 1) * max(2 * _SPANS * self.early_calls, _SHORTEST)
        copies = Copies(self.topology, [self.policy])
        values = np.zeros(n)  # numba turns Ctrl-C into a SystemError if it must return an array
        steps, stopped = _restart(
            copies.net, stream(rng), values, self.table, top, interval, begin, stride, most, seen
        )
        return Batch(log(values), steps, kept=stopped)

    def tune(self, rng: np.random.Generator) -> tuple[int, int, bool]:
        """Set the table in proportion to the losses that each pair can expect from where it is.

        The pilot learns each pair's chance of so few free lightpaths, one step down at a time. A
        step that it has hardly tried counts as likely, so a pair is followed until it blocks or is
        shown not to matter. Returns the samples, the steps, and whether it got that far.
        """
        self.table = np.zeros(self.shape)
        pooled = np.zeros((3, *self.shape))
        shares = self.topology.shares
        speed = _NAMED_COST / self.step_cost
        samples = steps = 0
        n = 1
        while steps < _PILOT * speed:
            looks, lost = seen = np.zeros((2, *self.shape))
            work = self.draw(rng, n, seen).steps
            samples += n
            steps += work
            tried = looks.cumsum(axis=1)
            # Count only the runs that a pair asked for: those of other pairs may be untypical.
            pooled += np.maximum(self.table, 1) * [tried, tried - looks, lost]
            tails, losing = _chances(pooled, _PSEUDO_COUNT)
            blocking = shares @ losing
            # A step down of chance q is best tried 1/√q times as often as an easy one.
            tails[:, 1:] = np.sqrt(tails[:, 1:]) * np.sqrt(tails[:, :-1])
            ahead = np.minimum(losing[:, None] / tails, 1)
            self.table = shares[:, None] * ahead / blocking / 2**_SPARED
            if shares @ _chances(pooled, 0)[1] >= _SETTLED * blocking and pooled[2].any():
                if self.table.max() < 2:  # blocking is common, and looking for it is a waste
                    self.table = np.empty((0, 0))
                return samples, steps, True
            n = min(_GROWTH * n, math.ceil(n * max(_PILOT_ROUND * speed, steps / _GROWTH) / work))
        return samples, steps, False


def _chances(pooled: Floats, pseudo_count: float) -> tuple[Floats, Floats]:
    """For each pair, the chances of at most c free lightpaths, and the chance to lose a call.

    Of the looks that `tried` at most c, some `fell` below c, and some at c `lost` a call.
    """
    tried, fell, lost = pooled
    tried = np.maximum(tried + pseudo_count, 1e-300)
    onward = (fell + pseudo_count) / tried
    tails = np.ones_like(onward)
    tails[:, :-1] = np.maximum(np.cumprod(onward[:, :0:-1], axis=1)[:, ::-1], 1e-300)
    return tails, tails[:, 0] + (tails * lost / tried)[:, 1:].sum(axis=1)


@inlined
def _look(
    net: Net, table: Floats, stride: int, turn: int, weight: float, seen: Floats | None
) -> tuple[float, float]:
    """The share of calls that would be lost now, and the runs that the pairs ask for.

    A policy without a name may refuse a call that fits, so it is asked about every `stride`-th
    pair. `seen` gains the `weight` by pair and number of free lightpaths, and again for a loss.
    """
    share = 0.0
    runs = 1e-300
    for pair in range(len(table)):
        count = count_free(net, net.rows[0], net.first[pair], net.first[pair + 1])
        lost = int(count == 0)
        if net.rules[0] >= LISTED and count and pair % stride == turn:
            lost = stride * (choose(net, 0, pair, 0.0) == REFUSAL)
        share += net.shares[pair] * lost
        runs += table[pair, count]
        if seen is not None:
            seen[0, pair, count] += weight
            seen[1, pair, count] += weight * lost
    return share, runs


@kernel
def _restart(
    net: Net,
    state: Stream,
    values: Floats,
    table: Floats,
    top: int,
    interval: int,
    begin: int,
    stride: int,
    most: int,
    seen: Floats | None,
) -> tuple[int, int]:
    """Add each sample's blocking to `values`. Gives the steps, and how many took over `most`.

    Looks are `interval` calls apart, and count after the first `begin`. One comes just before an
    arrival, which sees the network as it is on average over time. A run has a `level` up to `top`,
    the level of its `birth`, and the one that it `wanted` at its last look.
    """
    lost = np.zeros(1)
    empty = net.rows.copy()
    end = _SPANS * begin
    steps = stopped = 0
    for sample in range(len(values)):
        last = steps + most
        waiting = [(empty, 0, 0, 0, 0)]
        while waiting:
            rows, look, level, birth, wanted = waiting.pop()
            restore(net, rows)
            while look < end and wanted >= birth:
                if steps > last:  # a run that is not split keeps its weight, so there is no bias
                    wanted = min(wanted, level)
                while level < wanted:  # this run waits, and its retrial goes on
                    level += 1
                    waiting.append((net.rows.copy(), look, level, birth, wanted))
                    birth = level
                level = wanted
                lost[0] = 0.0
                state, calls, ends, _ = advance(net, state, lost, math.inf, interval, 1.0, 1.0)
                steps += calls + ends
                look += 1
                weight = 0.5**level * (look > begin)
                share = lost[0] / interval
                if table.size and 2 * look > begin:
                    state, u = uniform(state)
                    share, runs = _look(net, table, stride, int(u * stride), weight, seen)
                    steps += 1
                    # The levels open gradually, or a run that is high by luck would split vastly.
                    opened = top * (2 * look - begin) * 2 // begin
                    wanted = min(max(int(math.log2(runs)), 0), opened, top)
                values[sample] += weight * share / (end - begin)
        stopped += steps > last
    return steps, stopped
