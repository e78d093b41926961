"""How often each default estimator's 95% interval holds the exact value. Prints Markdown.

`python benchmarks/interval_coverage.py [seeds [rel_error]]` fails if a case has fewer than 92% of
runs that cover or warn, or if 5% or more of its runs warn. Hard tails follow, with fewer seeds and
their own errors. Those fail on a miss that chance would give once in 100 times.
Last come the simulators and some models with clocks, to 5% with half the seeds.
`interval_coverage.py simulators [seeds]` and `interval_coverage.py clocks [seeds]` run only those.
"""

import multiprocessing
import sys
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import clock_cases
import numpy as np
import passage_cases
from scipy import special, stats
from tail_cases import CASES, SYSTEMS

from rarely import (
    Blocking,
    Chain,
    Detector,
    Estimate,
    FalseAlarm,
    Hitting,
    HorizonCost,
    Link,
    LogFloat,
    Network,
    Occupancy,
    Overflow,
    Quantile,
    RarelyWarning,
)
from rarely.loss import OpticalNetwork

_FEEDBACK = Network([1, 0.5, 0], [4, 3, 5], [[0, 0.5, 0.3], [0, 0, 0.6], [0.2, 0, 0]])
_RUIN = Chain.explore(1, lambda k: {k + 1: 0.1, k - 1: 0.9} if 0 < k < 50 else {})
_POWER = Chain.read(Path(__file__).parents[1] / "data/examples/power-supply.csv")
_BLACKOUT = Hitting(_POWER, "normal", "blackout", time=8760)
_COUNTER = Chain.explore(0, lambda k: {k + 1: 2} if k < 300 else {})
_PROBLEMS = {
    "false alarm, cell averaging": FalseAlarm(Detector(16), 21.94198),
    "false alarm, greatest of": FalseAlarm(Detector(16, "go"), 19.35562),
    "false alarm, smallest of": FalseAlarm(Detector(16, "so"), 41.05667),
    "false alarm, order statistic": FalseAlarm(Detector(16, "os", rank=12), 20.95416),
    "gambler's ruin": Hitting(_RUIN, 1, 50),
    "sum of costs": HorizonCost(Chain([[0.7, 0.3], [0.4, 0.6]]), 0, 5, [1, 3]),
    "blackout within a year": _BLACKOUT,
    "a count of 300 by time 1.5": Hitting(_COUNTER, 0, 300, time=1.5),
    "blackout at a year's end": Occupancy(_POWER, "normal", "blackout", time=8760),
    "long-run share of blackout": Occupancy(_POWER, "normal", "blackout"),
    "hours of blackout in a year": HorizonCost(
        _POWER, "normal", time=8760, cost=lambda state: state == "blackout"
    ),
    "light tandem, N = 300": Overflow(Network.tandem(0.05, [0.5, 0.45]), 300),
    "heavy tandem, N = 100": Overflow(Network.tandem(0.3, [0.35, 0.35]), 100),
    "network with feedback": Overflow(_FEEDBACK, 30),
    "stiff network": Overflow(Network([0.02, 1], [0.04, 10], [[0, 0], [0, 0]]), 30),
    "very light tandem": Overflow(Network.tandem(0.003, [0.5, 0.5]), 30),
    "lost calls, 16 servers": Blocking(Link(10, 1, 16), 5, 1),
    "lost calls, 40 servers": Blocking(Link(10, 1, 40), 5, 1),
    "optical line at 2e-5": OpticalNetwork([(0, 1), (1, 2)], 6, 0.25).blocking(),
    "optical ring": OpticalNetwork([(0, 1), (1, 2), (2, 3), (3, 0)], 2, 0.3).blocking("most-used"),
}

#: By name: the call that estimates, and the call that gives the truth.
ESTIMATORS: dict[str, tuple[Callable[..., Estimate], Callable[[], LogFloat]]] = {
    **{name: (tail.estimate, partial(LogFloat, exact)) for name, (tail, exact) in CASES.items()},
    **{name: (problem.estimate, problem.exact) for name, problem in _PROBLEMS.items()},
    "radar multiplier": (
        partial(Detector(16).multiplier, 1e-6),
        lambda: LogFloat(16 * (1e6 ** (1 / 16) - 1)),
    ),
    "mean time to blackout": (_BLACKOUT.mean_time, _BLACKOUT.mean_time),
    "mean time to overflow": (Overflow(_FEEDBACK, 30).mean_time, Overflow(_FEEDBACK, 30).mean_time),
}

_WORST, _LEVEL = Quantile([stats.expon()] * 10, 1e-9), special.gammainccinv(10, 1e-9)
_HARD = {
    **{name: (tail.estimate, partial(LogFloat, exact)) for name, (tail, exact) in SYSTEMS.items()},
    "quantile of 10 exponentials": (_WORST.estimate, partial(LogFloat, _LEVEL)),
    "shortfall of 10 exponentials": (
        _WORST.shortfall,
        partial(LogFloat, 1e10 * special.gammaincc(11, _LEVEL)),
    ),
}

_CLOCKS = ("PFD, 1 of 2, staggered", "14 disks, one rebuilder", "lognormal queue, K = 30")


def _estimator(name: str) -> tuple[Callable[..., Estimate], Callable[[], LogFloat]]:
    """A simulator's case is made on demand, since that finds its exact value."""
    if name in _CLOCKS:
        make, answer, _ = clock_cases.CASES[name]
        return make().estimate, partial(LogFloat, answer)
    if name not in passage_cases.CASES:
        return (ESTIMATORS | _HARD)[name]
    problem, exact = passage_cases.CASES[name]()
    return problem.estimate, partial(LogFloat, exact)


def trials(name: str, seeds: range, rel_error: float) -> tuple[list[Estimate], np.ndarray]:
    """A run for each seed, and whether its interval holds the exact value."""
    estimate, truth = _estimator(name)
    exact = truth()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RarelyWarning)
        runs = [estimate(rel_error=rel_error, rng=seed, progress=False) for seed in seeds]
    return runs, np.array([low <= exact <= high for low, high in (run.interval() for run in runs)])


def shares(name: str, seeds: int, rel_error: float) -> tuple[float, float, bool]:
    """The shares of runs that cover and that warn, and whether the scheme has a variance."""
    runs, covers = trials(name, range(seeds), rel_error)
    warns = np.array([bool(run.warnings) for run in runs])
    return covers.mean(), warns.mean(), runs[0].relative_error > 1e-9


def hard_row(name: str, seeds: int) -> tuple[str, bool]:
    """A line of the table of hard tails, and whether it passes."""
    rel_error = 0.1 if name.startswith("portfolio") else 0.05
    runs, covers = trials(name, range(max(seeds // 10, 1)), rel_error)
    exact, n = _HARD[name][1](), len(runs)
    ratios = np.array([float(run.value / exact) for run in runs])
    warns = np.array([bool(run.warnings) for run in runs])
    wrong = (abs(ratios - 1) > 4 * ratios * [run.relative_error for run in runs]) & ~warns
    counts = f"{covers.sum()} | {warns.sum()} | {wrong.sum()}"
    passes = covers.sum() >= stats.binom.ppf(0.01, n, 0.92)
    passes &= warns.sum() <= stats.binom.isf(0.01, n, 0.05)
    passes &= wrong.sum() <= stats.binom.isf(0.01, n, 2 * stats.norm.sf(4))
    return f"| {name} | {rel_error:.0%} | {n} | {counts} | {ratios.mean():.3f} |", passes


def tuned_row(name: str, seeds: int) -> tuple[str, bool]:
    """A line of the table of simulators or of clocks, and whether it passes."""
    runs, covers = trials(name, range(max(seeds // 2, 1)), 0.05)
    exact = _estimator(name)[1]()
    warns = np.mean([bool(run.warnings) for run in runs])
    ratio = np.mean([float(run.value / exact) for run in runs])
    line = f"| {name} | {len(runs)} | {covers.mean():.1%} | {warns:.1%} | {ratio:.3f} |"
    return line, 0.92 <= covers.mean() <= 0.98 and warns < 0.05


def tuned_table(title: str, names: Iterable[str], seeds: int = 400) -> bool:
    """Print a table of problems that are tuned anew in each run, and say whether all pass."""
    print(f"\n| {title}, to 5% | runs | covers | warns | mean / exact |\n" + "| --- " * 5 + "|")
    honest = True
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for line, passes in pool.map(partial(tuned_row, seeds=seeds), names):
            print(line, flush=True)
            honest &= passes
    return honest


TUNED = {
    "simulators": partial(tuned_table, "simulator", passage_cases.CASES),
    "clocks": partial(tuned_table, "model with clocks", _CLOCKS),
}


def main(seeds: int = 400, rel_error: float = 0.01) -> bool:
    print("| problem | covers | warns |\n| --- | --- | --- |")
    honest = True
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        results = pool.map(partial(shares, seeds=seeds, rel_error=rel_error), ESTIMATORS)
        for name, (covers, warns, varies) in zip(ESTIMATORS, results, strict=True):
            print(f"| {name} | {covers:.1%} | {warns:.1%} |", flush=True)
            honest &= 0.92 <= covers <= (0.98 if varies else 1) and warns < 0.05
        print("\n| problem | error | runs | cover | warn | silently wrong | mean / exact |")
        print("| --- " * 7 + "|")
        for line, passes in pool.map(partial(hard_row, seeds=seeds), _HARD):
            print(line, flush=True)
            honest &= passes
    for table in TUNED.values():
        honest &= table(seeds)
    return honest


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1] in TUNED:
        honest = TUNED[sys.argv[1]](*map(int, sys.argv[2:]))
    else:
        honest = main(*(kind(text) for kind, text in zip((int, float), sys.argv[1:], strict=False)))
    if not honest:
        sys.exit("Some intervals cover too seldom or too often, or some runs warn too often.")
