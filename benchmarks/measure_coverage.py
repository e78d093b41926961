"""How often the 95% intervals hold the exact value. Writes the tables of docs/coverage.md.

`python benchmarks/measure_coverage.py [group ...]` runs on every core, and exits with an error at
the end if a test fails. `--scale` multiplies the counts of runs. Each run that is far off or gives
no answer is named on stderr with its seed.
"""

import argparse
import math
import multiprocessing
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import clock_cases
import large_cases
import model_cases
import numpy as np
import passage_cases
import random_clocks
import random_models
import report
from interval_coverage import ESTIMATORS, HARD
from scipy import stats

from rarely import Estimate, LogFloat, RarelyWarning, markov

FIRST_SEED = 5000  # of the random models; the simulator was tuned on earlier ones
PATIENCE = 60  # seconds for a run
LEVEL = 0.004  # of the tests: with 400 runs, a coverage below 92% fails
WIDE_LEVEL = 0.001  # and one above 98%
WIDE = 0.8  # actual / reported error, below which the intervals are too wide
FAR, TOO_FAR = 4, 4.5  # standard errors: chance may give a few runs the first, but none the second
TROUBLED = 0.05  # the share of runs that may warn, and that may give no answer
ROUNDING = 1e-9  # the relative error of an exact value


class Case(NamedTuple):
    """A problem by its source and name, so that a worker can make it."""

    source: str
    name: str
    error: float
    runs: int


class Trial(NamedTuple):
    covers: bool = False
    warns: bool = False
    z: float = math.nan  # the error over the reported one; NaN without an answer
    varies: bool = False  # samples that all agree have no variance to misjudge
    crashed: bool = False
    seconds: float = 0


def _cases(source: str, names: Any, error: float, runs: int) -> list[Case]:
    return [Case(source, name, error, runs) for name in names]


def _defaults() -> dict[str, list[Case]]:
    """The default estimators, by their part of the package."""
    titles = {"markov": "chains", "loss": "loss systems"}
    exact = ["gambler's ruin", "sum of costs", "long-run share of blackout"]
    exact.append("mean time to blackout")
    rows = defaultdict(list)
    for name, (estimate, _) in ESTIMATORS.items():
        part = type(getattr(estimate, "func", estimate).__self__).__module__.split(".")[1]
        if name not in exact:
            rows[titles.get(part, part)].append(Case("estimator", name, 0.01, 200))
    return rows | {"chains, at zero variance": _cases("estimator", exact, 0.01, 200)}


def _large(runs: int, *names: str) -> list[Case]:
    return _cases("large", names, 0.05, runs)


_PORTFOLIOS = [name for name in HARD if name.startswith("portfolio")]

#: By group, the rows of the table. The dearer a problem, the fewer its runs.
GROUPS: dict[str, dict[str, list[Case]]] = {
    "defaults": _defaults(),
    "hard_tails": {
        "hard tails": _cases("estimator", [x for x in HARD if x not in _PORTFOLIOS], 0.05, 60),
        "loan portfolios": _cases("estimator", _PORTFOLIOS, 0.1, 40),
    },
    "simulators": {
        "simulator of ruin": _cases("simulator", ["ruin"], 0.05, 400),
        "other simulators": [
            *_cases("simulator", ["queue, 200 slots", "tight deadline"], 0.05, 100),
            *_cases("simulator", ["queue, 10,000 slots", "double well"], 0.05, 12),
        ],
    },
    "small_models": {"small models": _cases("small", model_cases.PROBLEMS, 0.05, 60)},
    "large_models": {
        "large models": [
            *_large(30, "flooding after a hidden power cut", "fire after three silent faults"),
            *_large(30, "enzymatic futile cycle", "64 disks, loss in a year"),
            *_large(30, "54 machines, one crew", "30 wearing bearings", "60 parts, one crew"),
            *_large(12, "gene regulation", "64 disks, long run", "pipeline of 50 pumps"),
            *_large(3, "five queues in a row"),
        ]
    },
    "random_models": {"random models": [Case("random", "random models", 0.05, 100)]},
    "clocks": {
        "models with clocks": _cases(
            "clocks",
            ["PFD, 1 of 2, staggered", "14 disks, one rebuilder", "lognormal queue, K = 30"],
            0.05,
            100,
        ),
        "random models with clocks": [Case("random clocks", "random models with clocks", 0.05, 34)],
    },
}
_GENERATORS = {"random": random_models.case, "random clocks": random_clocks.case}


@cache
def _prepared(source: str, name: str) -> tuple[Callable[..., Estimate], Any]:
    """The call that tunes anew and estimates, and the true value."""
    if source == "estimator":
        estimate, truth = (ESTIMATORS | HARD)[name]
        return estimate, truth()
    if source == "simulator":
        problem, exact = passage_cases.CASES[name]()
        return problem.estimate, exact
    if source == "clocks":
        make, answer, _ = clock_cases.CASES[name]
        return make().estimate, answer
    if source == "small":
        problem = model_cases.PROBLEMS[name]
        exact = problem.exact()
    else:
        problem, exact = (make() for make in large_cases.CASES[name])
    return partial(problem.estimate, markov.Splitting()), exact


def trial(case: Case, seed: int) -> Trial:
    """One run. A refusal or a run that takes too long is no answer, and other errors a crash."""
    warnings.simplefilter("ignore", RarelyWarning)
    name, began = case.name, time.process_time()
    try:
        if case.source in _GENERATORS:
            seed += FIRST_SEED
            name, problem, exact = _GENERATORS[case.source](seed)
            estimate = problem.estimate
        else:
            estimate, exact = _prepared(case.source, name)
        with report.time_limit(PATIENCE):
            run = estimate(rel_error=case.error, rng=seed, progress=False)
        low, high = run.interval()
        z = (run.value / exact).log / max(run.relative_error, ROUNDING)
    except Exception as error:
        print(f"  {name}, seed {seed}: {error!r:.200}", file=sys.stderr)
        crashed = not isinstance(error, TimeoutError | ValueError)
        return Trial(crashed=crashed, seconds=time.process_time() - began)
    if abs(z) > FAR:
        print(f"  {name}, seed {seed}: {z:+.1f} standard errors off", file=sys.stderr)
    varies = run.relative_error > ROUNDING and run.effective_samples < 0.9999 * run.n
    covers = low <= LogFloat(exact) <= high
    return Trial(covers, bool(run.warnings), z, varies, False, time.process_time() - began)


class Tally:
    """The counts of some runs. Those without an answer are left out of the coverage."""

    def __init__(self, trials: list[Trial]) -> None:
        covers, warns, z, varies, crashed, _ = map(np.array, zip(*trials, strict=True))
        self.runs, self.answered = len(z), int((~np.isnan(z)).sum())
        self.covered, self.warned, self.crashed = covers.sum(), warns.sum(), crashed.sum()
        self.share = self.covered / max(self.answered, 1)
        self.squares, self.varied = np.nansum(z[varies] ** 2), varies.sum()
        self.far, self.too_far = (((abs(z) > limit) & ~warns).sum() for limit in (FAR, TOO_FAR))

    def is_narrow(self) -> bool:
        return stats.binom.cdf(self.covered, self.answered, 0.95) < LEVEL

    def faults(self) -> Iterator[str]:
        """What honest 95% intervals would all but never show."""
        of = f"of {self.runs} runs"
        if self.is_narrow():
            yield f"only {self.covered} of {self.answered} intervals cover"
        always = stats.binom.sf(self.covered - 1, self.answered, 0.95) < WIDE_LEVEL
        if self.varied and (
            always or stats.chi2.cdf(self.squares / WIDE**2, self.varied) < WIDE_LEVEL
        ):
            yield "the intervals are too wide"
        if self.too_far or stats.binom.sf(self.far - 1, self.runs, 2 * stats.norm.sf(FAR)) < LEVEL:
            yield f"{self.far} {of} far off"
        if self.warned > TROUBLED * self.runs:
            yield f"{self.warned} {of} warned"
        if self.crashed:
            yield f"{self.crashed} {of} crashed"
        elif self.runs - self.answered > TROUBLED * self.runs:
            yield f"{self.runs - self.answered} {of} gave no answer"


def judged(title: str, results: dict[Case, list[Trial]]) -> tuple[str, list[str]]:
    """A row of the table, and its failures: of each problem, and of all of them pooled."""
    each = {case.name: Tally(trials) for case, trials in results.items()}
    pool = Tally([run for trials in results.values() for run in trials])
    failures = [f"{name}: {fault}" for name, one in each.items() for fault in one.faults()]
    if len(each) > 1 and pool.is_narrow():
        failures.append(f"{title}, pooled: only {pool.covered} of {pool.answered} intervals cover")
    worst = min(each.values(), key=lambda one: one.share)
    line = report.row(
        f"{title} ({len(each)})" if len(each) > 1 else title,
        f"{next(iter(results)).error:.0%}",
        f"{pool.answered:,}" + f" of {pool.runs:,}" * (pool.answered < pool.runs),
        f"{pool.share:.1%}",
        f"{worst.covered}/{worst.answered}",
        pool.warned,
        f"{math.sqrt(pool.squares / pool.varied):.2f}" if pool.varied else "–",
        pool.far,
    )
    return line, [f"- **Fails:** {failure}." for failure in failures]


def summary(group: str, rows: dict[str, dict[Case, list[Trial]]]) -> list[str]:
    """A group's coverage in a sentence. Problems without variance would pad it."""
    results = [x for row in rows.values() for x in row.values() if any(run.varies for run in x)]
    if not results:
        return []
    pool = Tally([run for trials in results for run in trials])
    title = {"defaults": "default schemes", "clocks": "models with clocks"}.get(group, group)
    return [f"- {title.replace('_', ' ').capitalize()}: {pool.share:.1%} of {pool.answered:,}."]


def _result(future: Future) -> Trial:
    return Trial(crashed=True) if future.exception() else future.result()


def measured(groups: list[str], scale: float) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each group's trials, by row and case. All are queued at once, so that no core waits."""
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        queued = {
            case: [pool.submit(trial, case, seed) for seed in range(math.ceil(scale * case.runs))]
            for group in groups
            for cases in GROUPS[group].values()
            for case in cases
        }
        for done, group in enumerate(groups, 1):
            rows = GROUPS[group].items()
            yield group, {k: {case: [*map(_result, queued[case])] for case in v} for k, v in rows}
            last = [queued[case][-1] for _, cases in rows for case in cases]
            if any(isinstance(future.exception(), BrokenProcessPool) for future in last):
                yield from measured(groups[done:], scale)  # a worker died
                return


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=", ".join(GROUPS))
    parser.add_argument("--scale", type=float, default=1)
    parser.add_argument("--page", type=Path, default=report.DOCS / "coverage.md")
    options = parser.parse_args()
    failed = []
    for group, rows in measured(report.chosen(options.groups, GROUPS), options.scale):
        lines, faults = zip(*(judged(*row) for row in rows.items()), strict=True)
        failures = [failure for some in faults for failure in some]
        report.write(options.page, "table", group, list(lines), GROUPS)
        report.write(options.page, "summary", group, summary(group, rows) + failures, GROUPS)
        seconds = sum(run.seconds for row in rows.values() for x in row.values() for run in x)
        print(f"  {group}: {seconds:.0f} s of processor time", file=sys.stderr)
        failed += failures
    print(report.shown(options.page, "summary"))
    if failed:
        sys.exit(f"{len(failed)} failed")


if __name__ == "__main__":
    main()
