"""The calls of a score: counted, shown, and shared among the workers if they are slow.

An estimate begins with a check for mixed rows: two calls of five rows, three of them the same. If
those three's scores move by over 5% of their spread, plus the lesser of 0.1% of their size and 5%
of their way to the threshold (for a quantile, of their spread), both calls are repeated up to nine
times. The score is refused only if the move comes back each time. So a score usually pays 10 rows
and a noisy one 20, which count as `tuning_samples`.

There is no check for a fitted scheme that is passed back, or where `budget` leaves tuning under 100
calls. It misses mixing that is weaker than that, that shows only within the event, or in a score
that fails on the two other rows, whose inputs lie up to 6 normal standard deviations out.
"""

import math
import time
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from rarely._deadline import pause, time_left
from rarely._jit import Bools, Floats
from rarely._logs import quiet
from rarely._options import Plan
from rarely._workers import executor_of, worker_count
from rarely.tails._event import AXES, Event, gathered

_SLOW = 5e-4  # seconds a row, from which handing rows to a worker pays
_PIECE = 1.0  # seconds of work between signs of life
_PROBE = 7  # rows that are timed first
_TUNING_SHARE = 0.65  # of a budget, at most: the rest must still give an error bar
# The check that a score does not mix its rows:
_ROWS = 5  # of a call
_CHANGED = [0, 2]  # rows, placed so that a shift, a reversal or a sort moves them onto kept ones
_KEPT = [1, 3, 4]
_REPEATS = 9  # of both calls; noise like a coin's passes them all less than once in 100,000
_SLACK = 0.05  # of the scores' spread: a solver that steps all rows at once may move them so far
_ROUNDING = 1e-3  # and of their size: the default tolerance of SciPy's ODE solvers


class Calls:
    """`Event.margins` for one run. Tuning may make `cap` calls, out of the `budget`.

    The first few check the score, and tell how many more a time limit leaves room for.
    """

    def __init__(self, event: Event, plan: Plan, budget: float = math.inf) -> None:
        self.event = event
        self.plan = plan
        self.budget = self.allowed = budget  # the second is the user's, whatever the time
        self.cap = budget - plan.n if plan.n else _TUNING_SHARE * budget
        self.count = 0
        self._half_time = time_left() / 2
        self._pace = math.inf  # seconds a row: the least seen, since a call has its overhead
        is_tried = event.vectorized or self._half_time < math.inf
        if event.score and is_tried and self.cap >= 2 * _ROWS * (1 + _REPEATS):
            self._require_separate_rows()
        if self._pace < math.inf:
            timely = self._half_time * self._width / max(self._pace, 1e-9)
            self.cap = min(self.cap, timely)
            self.budget = min(budget, 2 * timely)

    @property
    def is_late(self) -> bool:
        """Whether tuning has had its half of a time limit."""
        return time_left() < self._half_time

    @property
    def _width(self) -> int:
        """How many rows can be worked on at once."""
        workers = self.plan.workers if self.slow else 1
        return worker_count(workers) if isinstance(workers, Executor) else workers

    @quiet
    def _require_separate_rows(self) -> None:
        """Refuse a score whose value for one sample depends on the other samples of its call.

        Two calls share some rows, and have the others low in one and high in the other. If the
        shared rows' scores differ, repeats of both calls tell whether that is only noise.
        """
        rng = np.random.default_rng(0)  # a fixed design, so that the verdict is too
        low = rng.standard_normal((len(self.event.laws), _ROWS))
        high = low.copy()
        low[:, _CHANGED] = -rng.uniform(1, 4, (len(low), len(_CHANGED)))
        high[:, _CHANGED] = rng.uniform(2, 6, (len(low), len(_CHANGED)))

        def scores() -> Floats:
            """By call, margin and kept row; NaN where the score fails."""
            both = [self(u, np.ones(_ROWS, bool), whole=True)[:, _KEPT] for u in (low, high)]
            return np.array(np.broadcast_arrays(*both))

        first = scores()
        change = abs(first[1] - first[0])
        spread = np.ptp(first, axis=2, keepdims=True).min(axis=0)
        # A large size excuses no move that is a fair part of the way to the threshold.
        threshold = self.event.threshold
        way = abs(first[0] - threshold) if math.isfinite(threshold) else spread
        moved = change > _SLACK * spread + np.minimum(_ROUNDING * abs(first[0]), _SLACK * way)
        if moved.any() and all(
            (abs(scores() - first) < change / 4).all(where=moved) for _ in range(_REPEATS)
        ):
            before, after = self.event.sign * first[:, moved][:, 0]
            raise ValueError(
                f"score mixes its rows: its value for one sample went from {before:.6g} to "
                f"{after:.6g} when only the other samples of the call changed. {AXES} "
                "To have it called on one sample at a time, pass vectorized=False."
            )

    @property
    def slow(self) -> bool:
        """Whether the score is known to take so long that its rows go to the workers."""
        return _SLOW < self._pace < math.inf

    def __call__(self, u: Floats, far: Bools, whole: bool = False) -> Floats:
        """The margins at `u`. Unless it must go `whole`, a slow score gets it in pieces."""
        n = len(far)
        if not self.count and n > _PROBE:
            halves = slice(_PROBE), slice(_PROBE, n)
            return gathered([(half, self(u[:, half], far[half])) for half in halves], n)
        pieces = [slice(n)]
        width = 1  # pieces that are worked on at once
        if self.slow and not whole:
            width = min(n, self._width)
            size = math.ceil(n / width / math.ceil(n / width * self._pace / _PIECE))
            pieces = [slice(start, start + size) for start in range(0, n, size)]
        started = time.perf_counter()
        results = self._mapped([u[:, at] for at in pieces], [far[at] for at in pieces])
        parts = []
        for piece, values in zip(pieces, results, strict=True):
            parts.append((piece, values))
            self.count += values.shape[1]
            pause(f"{self.count:,} calls")
        margins = gathered(parts, n) if len(parts) > 1 else values
        if not np.isnan(margins).any():  # a score that fails may do so at once
            self._pace = min(self._pace, (time.perf_counter() - started) * width / n)
        return margins

    def _mapped(self, *pieces: list[Any]) -> Iterator[Floats]:
        """The margins of each piece in turn. An error or Ctrl-C cancels those that wait."""
        workers = self.plan.workers
        work: Any = self.event.margins
        if workers == 1 or not self.slow:
            yield from map(work, *pieces)
            return
        with executor_of(workers) as executor:
            if not isinstance(executor, ThreadPoolExecutor):  # its own pickle may refuse a lambda
                work = partial(_unpacked, cloudpickle.dumps(work))
            yield from executor.map(work, *pieces)


def _unpacked(payload: bytes, u: Floats, far: Bools) -> Floats:
    """On a worker: the margins, by the function that is pickled in `payload`."""
    return cloudpickle.loads(payload)(u, far)
