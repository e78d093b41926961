"""How often a model's 95% interval at an error of 5% holds the exact value. Prints Markdown.

`python benchmarks/model_coverage.py [random models] [seeds]` tunes anew for each run. A model from
a file has a fifth of the seeds, and there are a third as many random models with clocks. It fails
if the intervals of a row cover too seldom or are too wide, if a run is far off in silence, or if
too many warn or give no answer. `model_coverage.py clocks [models [first seed]]` runs only those
with clocks, and gives a line to each.
"""

import math
import multiprocessing
import signal
import sys
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import random_clocks
import random_models
from model_cases import PROBLEMS, public_problem, public_rows
from scipy import stats

from rarely import RarelyWarning, markov

FIRST_SEED = 5000  # of the random models; the simulator was tuned on earlier ones
PATIENCE, QUICK = 90, 20  # seconds
FAR = 4.5  # standard errors
HEADER = "| model | answered | covers | warns | ends in 20 s | actual / reported error | far off |"


class Clocked(NamedTuple):
    """A random model with clocks."""

    seed: int


class Trial(NamedTuple):
    covers: bool
    warns: bool
    z: float  # the error over the reported one; NaN without an answer
    seconds: float
    varies: bool = True  # samples that all agree still report the least error, 1.53 / n


def _give_up(*_: object) -> None:
    raise TimeoutError


@contextmanager
def time_limit(seconds: int) -> Iterator[None]:
    """Raise `TimeoutError` in the block once it has taken so long."""
    signal.signal(signal.SIGALRM, _give_up)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)


def trial(case: int | Clocked | str | dict[str, str], seed: int) -> Trial:
    """One run of a random model, of a small one from its rules, or of one from a file."""
    scheme: Any = None
    if isinstance(case, int):
        _, problem, exact = random_models.case(case)
    elif isinstance(case, Clocked):
        _, problem, exact = random_clocks.case(case.seed)
    elif isinstance(case, str):
        problem, exact, scheme = PROBLEMS[case], PROBLEMS[case].exact(), markov.Splitting()
    else:
        problem, exact = public_problem(case), float(case["answer"])
    warnings.simplefilter("ignore", RarelyWarning)
    began = time.perf_counter()
    try:
        with time_limit(PATIENCE):
            run = problem.estimate(scheme, rel_error=0.05, rng=seed, progress=False)
    except (TimeoutError, ValueError):
        return Trial(False, False, math.nan, math.inf)
    low, high = run.interval()
    z = (run.value / exact).log / run.relative_error
    seconds, varies = time.perf_counter() - began, run.effective_samples < 0.9999 * run.n
    return Trial(low <= exact <= high, bool(run.warnings), z, seconds, varies)


def row(name: str, trials: list[Trial]) -> bool:
    """Print a line of the table, and say whether it passes. Chance fails it once in 500 times."""
    covers, warns, z, seconds, varies = map(np.array, zip(*trials, strict=True))
    answered = ~np.isnan(z)
    count, spread = answered.sum(), math.sqrt(np.mean(z[answered] ** 2))
    far = (abs(z) > FAR) & ~warns
    shares = covers[answered].mean(), warns.mean(), (seconds < QUICK).mean()
    cells = " | ".join(f"{share:.1%}" for share in shares)
    print(f"| {name} | {count} of {len(z)} | {cells} | {spread:.2f} | {far.sum()} |", flush=True)
    is_narrow = covers.sum() < stats.binom.ppf(0.001, count, 0.95)
    is_wide = varies.any() and count * spread**2 < stats.chi2.ppf(0.001, count) * 0.8**2
    return (
        not (is_narrow or is_wide or far.any()) and max(warns.mean(), 1 - answered.mean()) <= 0.05
    )


def clocks(models: int = 100, first: int = FIRST_SEED) -> bool:
    """The random models with clocks alone, so that a miss can be traced to its seed."""
    print("| seed | model | exact | error / reported | warns | seconds |\n" + "| --- " * 6 + "|")
    trials = []
    for seed in range(first, first + models):
        name, _, exact = random_clocks.case(seed)
        trials.append(run := trial(Clocked(seed), seed))
        cells = f"{run.z:+.1f} | {'yes' if run.warns else 'no'} | {run.seconds:.1f}"
        print(f"| {seed} | {name} | {exact:.2e} | {cells} |", flush=True)
    print(f"\n{HEADER}\n" + "| --- " * 7 + "|")
    return row("random models with clocks", trials)


def main(models: int = 300, seeds: int = 100) -> bool:
    print(HEADER)
    print("| --- " * 7 + "|")
    numbers = range(FIRST_SEED, FIRST_SEED + models)
    rows: dict[str, list[Any]] = {"random models": [(k, k) for k in numbers]}
    rows["random models with clocks"] = [(Clocked(k), k) for k in numbers[: models // 3]]
    for name in PROBLEMS:
        rows[name] = [(name, seed) for seed in range(seeds)]
    for public in public_rows("hidden", "published", "large"):
        name = f"`{public['file']}`, `{public['query']}`"
        rows[name] = [(public, seed) for seed in range(seeds // 5)]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        results = {name: [pool.submit(trial, *run) for run in runs] for name, runs in rows.items()}
        passes = [row(name, [x.result() for x in runs]) for name, runs in results.items() if runs]
    return all(passes)


if __name__ == "__main__":
    only_clocks = sys.argv[1:2] == ["clocks"]
    if not (clocks if only_clocks else main)(*map(int, sys.argv[1 + only_clocks :])):
        sys.exit("Some intervals are too narrow or too wide, or some runs fail or warn too often.")
