"""The one sampling loop: streams, batches, stopping and progress.

Batch i has the i-th stream of the seed, and a size that depends only on the batches before it.
Batches are added up in order, so the result does not depend on where they ran.
"""

import math
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from itertools import accumulate, repeat
from typing import Any, TypeAlias

import numpy as np

from rarely._deadline import BAR, CUT, OutOfTimeError, pause, progress_bar, setting, time_left
from rarely._diagnostics import tail_index, uneven_weights
from rarely._estimate import Estimate, Record
from rarely._logfloat import LogFloat, plain
from rarely._options import Plan
from rarely._summary import Batch, Summary
from rarely._workers import Draw, summaries, summarise

Trace: TypeAlias = list[tuple[int, LogFloat, float]]  # samples, value, relative error

_BATCH_STEPS = 8_000_000  # some hundredths of a second, so that Ctrl-C is answered
_BATCH_SAMPLES = 2**17  # at most, which bounds the memory
_LEAST_BATCH = 512  # samples that outweigh the cost of a batch itself
_GROWTH = 4  # the samples so far, over the next batch: few batches, and a small overshoot
_FIRST_BATCH = 2**14  # of `batches`, which has seen only
_PROBE = 4  # so many samples by then
_SIZING = 128  # samples whose steps set the size of a run's batches
_CACHED_VALUES = 2**18  # that a processor keeps near
_NARROWEST = 16  # samples, below which NumPy's calls cost more than the cache saves
_DEFAULT_MAX_N = 10**8
_DEFAULT_MAX_STEPS = 10**10  # a minute on a chain, and a few on a network
_TIMED_SHARE = 0.25  # of the time left, that a batch may take
_LEAST_N = 1000  # before a reported error is believed
_LEAST_EFFECTIVE = 100  # likewise
_LEAST_ALIKE = 16  # and where the samples agree by construction
_UNEVEN_RUN = 4  # times the samples that gave the error asked for, if a few weights carry it
_SKEWED_RUN = 8  # and if the mean is skewed
_TRACE_STEP = 1.05  # the growth of a run between points of its plot, so that they stay few


@dataclass(frozen=True)
class Sampler:
    """What a subject hands to the loop: a problem under a scheme that is tuned and frozen."""

    draw: Draw  # (generator, n) -> Batch; no side effects, since it may run anywhere
    scheme: Any
    batch: int | None = None  # most samples at once; None: from the steps of the first few
    step_cost: float = 1.0  # for that, where a step is far dearer than a move of a chain
    ceiling: float = 1.0  # math.inf for a mean that is no probability
    binomial: bool = False  # crude sampling of a probability
    zero_variance: bool = False  # by construction, so agreement among samples is no accident
    margin: float = 0.0  # relative mass known to be drawn too rarely to show in the error
    most_skew: float = math.inf  # of the mean, above which a run samples on
    tuning_samples: int = 0
    tuning_steps: int = 0
    warnings: tuple[str, ...] = ()
    review: Callable[[Summary], str | None] | None = None  # the subject's own warning of a result
    wave: int | None = None  # if no sample may go unused: how many precede a look at the error
    precise: Callable[[Summary], bool] | None = None  # the stopping rule, if not for the mean

    @property
    def budget(self) -> int:
        """The steps of a batch, if `batch` is None."""
        return int(_BATCH_STEPS / self.step_cost)


def cached_batch(width: float) -> int:
    """How many samples of `width` values each stay in the processor's cache."""
    return max(_NARROWEST, int(_CACHED_VALUES // width))


def root_seed(rng: np.random.Generator) -> np.random.SeedSequence:
    """The parent of a run's streams."""
    return np.random.SeedSequence(rng.integers(2**63, size=4).tolist())


def running(
    draw: Draw, sizes: Iterable[int], seed: np.random.SeedSequence, workers: int | Executor = 1
) -> Generator[Summary, None, None]:
    """The summary of all samples so far, after each batch of the given sizes."""
    tasks = ((seed.spawn(1)[0], size) for size in sizes)
    with closing(summaries(draw, tasks, workers)) as parts:
        yield from accumulate(parts)


def run(sampler: Sampler, plan: Plan, rng: np.random.Generator) -> Estimate:
    """Sample as `plan` says. The caller raises the estimate's warnings."""
    is_timed = time_left() < math.inf
    limit = plan.n or plan.max_n or (sys.maxsize if is_timed else _DEFAULT_MAX_N)
    totals = (_timed_totals if is_timed else _totals)(sampler, limit, root_seed(rng), plan.workers)
    trace: Trace = []
    first_reached = math.inf
    with (
        closing(totals),
        progress_bar(plan.progress, total=plan.n, unit=" samples") as bar,
        setting(BAR, None),
    ):
        for total in totals:
            note_progress(trace, total)
            _show(bar, total, plan)
            if plan.rel_error is None or total.n < (sampler.wave or 0):
                continue
            if _precise(total, sampler, plan.rel_error):
                # Uneven weights get more samples, to settle down or to show themselves.
                first_reached = min(first_reached, total.n)
                is_uneven = total.n < _UNEVEN_RUN * first_reached and _uneven(total, sampler)
                is_skewed = total.skewness > sampler.most_skew
                if not (is_uneven or (is_skewed and total.n < _SKEWED_RUN * first_reached)):
                    break
            if not (plan.max_n or is_timed) and total.steps >= _max_steps(sampler, total):
                break
    notes: tuple[str, ...] = ()
    is_spent = total.n >= limit or not is_timed
    if is_spent and plan.rel_error and total.hits and _error(total, sampler) > plan.rel_error:
        notes = (
            f"Stopped at max_n, after {total.n:,} samples, with a relative error of "
            f"{_error(total, sampler):.2g} instead of {plan.rel_error:g}. Raise max_n.",
        )
    return conclude(sampler, total, trace, notes)


def note_progress(trace: Trace, total: Summary) -> None:
    """Keep a point for the plot now and then."""
    if not trace or total.n > _TRACE_STEP * trace[-1][0]:
        trace.append((total.n, total.value, total.relative_error))


def conclude(
    sampler: Sampler,
    total: Summary,
    trace: Iterable[tuple[int, LogFloat, float]] = (),
    notes: tuple[str, ...] = (),
) -> Estimate:
    """The estimate that `total` gives."""
    trace = [point for point in trace if point[0] < total.n]
    trace.append((total.n, total.value, _error(total, sampler)))
    impossible = sampler.zero_variance and not total.hits
    record = Record(
        total,
        tuple(trace),
        sampler.scheme,
        0.0 if impossible else sampler.ceiling,
        sampler.binomial,
        0.0 if sampler.zero_variance else 1.0,
        sampler.margin,
    )
    problem = _uneven(total, sampler) if total.hits else _no_hits(total, sampler)
    reviewed = sampler.review(total) if sampler.review else None
    return Estimate(
        min(total.value, LogFloat(sampler.ceiling)),
        _error(total, sampler),
        total.n,
        total.hits,
        _gain(total, sampler),
        total.effective_samples,
        tail_index(total),
        total.steps + sampler.tuning_steps,
        sampler.tuning_samples,
        tuple(filter(None, (*sampler.warnings, problem, reviewed, *notes))),
        record,
    )


def batches(sampler: Sampler, n: int, rng: np.random.Generator) -> Iterator[Batch]:
    """`n` samples from one stream, in batches between which Ctrl-C is answered."""
    seen = Summary()
    size = sampler.batch or _FIRST_BATCH
    if sampler.batch is None:  # on a stream of its own, so that a short run is a single draw
        seen = summarise(sampler.draw, np.random.SeedSequence(0), min(n, _PROBE))
        size = min(size, _affordable(seen, sampler))
    while n:
        size = min(size, n)
        batch = sampler.draw(rng, size)
        yield batch
        seen += Summary(size, steps=batch.steps)
        n -= size
        size = sampler.batch or _affordable(seen, sampler)


def _error(total: Summary, sampler: Sampler) -> float:
    """The relative error to report."""
    if not sampler.zero_variance:
        return total.cautious_error
    return total.relative_error if total.hits and total.n > 1 else 0.0


def _totals(
    sampler: Sampler, limit: int, seed: np.random.SeedSequence, workers: int | Executor
) -> Generator[Summary, None, None]:
    """The summary of all samples so far, at each point where a run of `limit` may stop."""
    head = Summary()
    batch = sampler.batch
    if batch is None:
        # Paths may be of any length: grow eightfold, in this thread, before fixing a batch size.
        while head.n < min(limit, _SIZING) and head.steps < sampler.budget:
            size = min(max(2, 7 * head.n), limit - head.n, _affordable(head, sampler))
            head += summarise(sampler.draw, seed.spawn(1)[0], size)
            yield head
        batch = _affordable(head, sampler)
    while sampler.wave and head.n < limit:
        # A wave is a tenth of the run at least, and takes in a remainder of under half its size.
        left = limit - head.n
        size = max(
            sampler.wave // (_GROWTH if head.n else 1), min(head.n // _GROWTH, batch), head.n // 10
        )
        size = size if left > 1.5 * size else left
        parts = math.ceil(size / batch)
        sizes = [(size + i) // parts for i in range(parts)]
        start = head
        with closing(running(sampler.draw, sizes, seed, workers if parts > 1 else 1)) as totals:
            for total in totals:
                head = start + total
        yield head
    later = _sizes(head.n, limit, repeat(batch))
    with closing(running(sampler.draw, later, seed, workers)) as totals:
        yield from (head + total for total in totals)


def _timed_totals(
    sampler: Sampler, limit: int, seed: np.random.SeedSequence, workers: int | Executor
) -> Generator[Summary, None, None]:
    """The same until the time is up, in batches that fit into it at the pace so far."""
    total = Summary()
    allowed = time_left()

    def batch() -> int:
        left = max(time_left(), 0)
        growth = min(_GROWTH, _TIMED_SHARE * left / max(allowed - left, 1e-9))
        return min(2 + int(growth * total.n), sampler.batch or _affordable(total, sampler))

    sizes = _sizes(0, limit, iter(batch, None))
    try:
        with closing(running(sampler.draw, sizes, seed, workers)) as totals:
            for total in totals:
                yield total
                pause()
    except OutOfTimeError:
        if not total.n:
            raise
        CUT.set(True)


def _affordable(head: Summary, sampler: Sampler) -> int:
    """How many samples like those of `head` fit in a batch."""
    return max(1, min(_BATCH_SAMPLES, sampler.budget * max(head.n, 1) // max(head.steps, 1)))


def _sizes(done: int, limit: int, most: Iterator[int]) -> Iterator[int]:
    """Growing batches, each at most the next of `most`, from `done` samples up to `limit`."""
    while done < limit:
        size = min(max(_LEAST_BATCH, done // _GROWTH), next(most), limit - done)
        done += size
        yield size


def _max_steps(sampler: Sampler, total: Summary) -> float:
    """The work at which a run without `max_n` gives up."""
    # A subject that sets its own batch size has steps of its own price; allow as many batches.
    batch_steps = _BATCH_STEPS / sampler.step_cost
    if sampler.batch:
        batch_steps = sampler.batch * total.steps / total.n
    return max(batch_steps, 1) * _DEFAULT_MAX_STEPS / _BATCH_STEPS


def _precise(total: Summary, sampler: Sampler, rel_error: float) -> bool:
    """The stopping rule: the error is small enough, and can be believed."""
    if sampler.precise:
        return sampler.precise(total)
    if sampler.zero_variance:
        return total.n >= _LEAST_ALIKE and (not total.hits or total.relative_error <= rel_error)
    return (
        total.n >= max(_LEAST_N, 2 / rel_error)  # so that an unseen outcome is within the error
        and total.effective_samples >= _LEAST_EFFECTIVE
        and total.cautious_error <= rel_error
    )


def _uneven(total: Summary, sampler: Sampler) -> str | None:
    """A warning if a few weights carry the estimate."""
    return None if sampler.binomial or sampler.zero_variance else uneven_weights(total)


def _no_hits(total: Summary, sampler: Sampler) -> str:
    """The warning of a run without hits, with what can still be said."""
    if sampler.zero_variance:
        return "No hits, and none is possible: the value is exactly zero."
    if sampler.binomial:
        bound = -math.expm1(math.log(0.05) / total.n)
        return (
            f"No hits in {total.n:,} samples: all that is known is that the probability is below "
            f"{bound:.3g}, at 95% confidence. Draw more samples."
        )
    return (
        f"No hits in {total.n:,} samples, and under this scheme that gives no bound on the value. "
        "Draw more samples."
    )


def _gain(total: Summary, sampler: Sampler) -> float | LogFloat:
    """Crude Monte Carlo's variance over this scheme's, both estimated from these samples."""
    if sampler.binomial:
        return 1.0
    if not total.value > 0 or total.n < 2:
        return math.nan
    if sampler.zero_variance:
        return math.inf
    squares = LogFloat.from_log(total.log_crude_squares) / total.n or total.value
    crude = max(squares / total.value**2 - 1, LogFloat(0))
    if total.relative_variance < 1e-20:  # the samples agree, but only by chance
        return plain(crude / (total.n * total.cautious_error**2))
    return plain(crude / (total.relative_variance * (total.n - 1) / total.n))


def _show(bar: Any, total: Summary, plan: Plan) -> None:
    """Bring the bar up to date. Its end is where the error will be small enough."""
    if bar.disable:
        return
    if plan.rel_error is not None and math.isfinite(total.relative_error):
        bar.total = math.ceil(total.n * max(1, (total.relative_error / plan.rel_error) ** 2))
    bar.set_postfix_str(f"{total.value:.4g} ± {total.relative_error:.2%}", refresh=False)
    bar.update(total.n - bar.n)
