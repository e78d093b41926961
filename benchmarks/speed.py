"""Time rarely beside its peers. Writes the tables of docs/speed.md.

`python benchmarks/speed.py [group ...]`, on an idle machine. A group yields rows of its table, and
sentences for the summary, which begin with "- ". One that crashes or gives a wrong answer is shown
as such, and makes the script exit with an error at the end.
"""

import argparse
import math
import multiprocessing
import os
import platform
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import count
from pathlib import Path
from statistics import fmean, median
from typing import Any, NamedTuple

import clock_cases
import large_cases
import passage_cases
import peers
import report
from peers import Answer, Run
from report import row
from scipy import sparse, stats
from tail_cases import CASES, FEW_CALLS

from rarely import (
    Blocking,
    Chain,
    Crude,
    Detector,
    FalseAlarm,
    Hitting,
    Link,
    LogFloat,
    Model,
    Network,
    Overflow,
    RarelyWarning,
    Tail,
    markov,
    queues,
    tails,
)
from rarely.loss import NSFNET, OpticalController, OpticalNetwork

REPEATS = 3
SEEDS = 20  # for a true error
PATIENCE = 20  # seconds for one run of a method of OpenTURNS
CLOCK_PATIENCE = 30  # seconds for one estimate of a model with clocks
GROUP_PATIENCE = 300  # seconds, after which a group counts as failed
WRONG = " **(wrong)**"  # after a time of ours
LIGHT, HEAVY = Network.tandem(0.05, [0.5, 0.45]), Network.tandem(0.3, [0.35, 0.35])


class Timing(NamedTuple):
    seconds: float
    work: float
    right: bool

    @property
    def rate(self) -> float:
        return self.work / self.seconds


def measure(*runs: Run, exact: Any, repeats: int = REPEATS, warm: bool = True) -> list[Timing]:
    """The runs take turns, so that a change in the machine's speed falls on all.

    With `warm`, a first turn holds any compiling and is not counted. An answer is right within 4
    of its own standard errors, or 1e-9 if it has none.
    """
    records: list[list[tuple[float, Answer]]] = [[] for _ in runs]
    for run in runs if warm else ():
        run()
    for _ in range(repeats):
        for run, record in zip(runs, records, strict=True):
            started, answer = time.perf_counter(), run()
            record.append((time.perf_counter() - started, answer))
    return [
        Timing(
            median(seconds for seconds, _ in record),
            median(answer.work for _, answer in record),
            all(abs(a.value / LogFloat(exact) - 1) <= 4 * a.error + 1e-9 for _, a in record),
        )
        for record in records
    ]


def ours(problem: Any, scheme: Any = None, **options: Any) -> Run:
    """Estimates with successive seeds. A `problem` that is a function is made in each run."""
    seeds = count()

    def run() -> Answer:
        made = problem() if callable(problem) else problem
        estimate = made.estimate(scheme, rng=next(seeds), progress=False, **options)
        return Answer(estimate.value, estimate.relative_error, estimate.steps)

    return run


def _rounded(number: float) -> str:
    """To two figures, which is all that a time is good for."""
    return f"{float(f'{number:.2g}'):,g}"


def _shown(*timings: Timing) -> str:
    times = ", ".join(_rounded(timing.seconds) for timing in timings)
    return f"{times} s" + WRONG * (not all(timing.right for timing in timings))


def _seconds(call: Callable[[], Any]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def versus(work: str, peer: str, us: Timing, them: Timing, *, rates: bool = False) -> str:
    ratio = us.rate / them.rate if rates else them.seconds / us.seconds
    a, b = (f"{t.rate:.2g}/s" if rates else f"{_rounded(t.seconds)} s" for t in (us, them))
    a, b = a + WRONG * (not us.right), b + " (wrong)" * (not them.right)
    return row(work, peer, a, b, f"{_rounded(ratio)}×")


def steps() -> Iterator[str]:
    # Rates at which PW's variance is small, so that the answers can be checked.
    p, q, capacity, n = [0.1, 0.7, 0.2], [0.2, 0.7, 0.1], 300, 150_000
    problem = Overflow(Network.tandem(p[0], p[1:]), capacity)
    runs = ours(problem, queues.ParekhWalrand(), n=n), peers.c_loop(p, q, capacity, n)
    us, them = measure(*runs, exact=problem.exact())
    yield versus("tandem steps under PW", "C", us, them, rates=True)
    yield f"- {us.rate:.1e} steps a second, {_rounded(us.rate / them.rate)} times a C loop."


def solver() -> Iterator[str]:
    def timed(capacity: int, exact: str, peer: Any, repeats: int) -> list[Timing]:
        problems = [Overflow(LIGHT, capacity) for _ in range(repeats)]
        for problem in problems:
            problem.chain()  # built off the clock, as for the peers
        runs = lambda: Answer(problems.pop().exact()), peer(Overflow(LIGHT, capacity))
        return measure(*runs, exact=exact, repeats=repeats, warm=False)

    Overflow(LIGHT, 300).exact()  # compiles
    us, them = timed(1000, "4.5769961558e-953", peers.splu, 1)
    yield versus("exact overflow, N = 1,000", "SciPy's `splu`, rescaled", us, them)
    yield f"- An exact 4.577e-953 on 500,500 states in {_shown(us)}."
    us, them = timed(300, "4.2691081323e-285", peers.storm, REPEATS)
    yield versus("exact overflow, N = 300", "Storm, LU", us, them)


def listing() -> Iterator[str]:
    path = Path(os.environ.get("QVBS", ""), "cluster.prism")
    if not path.exists():
        raise ImportError("a model of QVBS", name=path.name)

    def count_states(n: int = 170) -> Answer:
        return Answer(LogFloat(len(Model.read(path, constants={"N": n}).chain().states)))

    count_states(16)  # compiles
    runs, size = (count_states, peers.storm_listing(path, {"N": 170})), 1_049_940
    us, them = measure(*runs, exact=size, repeats=1, warm=False)
    yield versus(f"listing {size:,} states of `{path.name}`", "Storm", us, them)


def _openturns(method: str, model: tuple[Any, ...], exact: LogFloat, repeats: int) -> Timing:
    return measure(peers.openturns(method, *model), exact=exact, repeats=repeats, warm=False)[0]


def best_of_openturns(model: tuple[Any, ...], exact: LogFloat) -> tuple[str, Timing] | None:
    """Each method runs in a process of its own, since some never end."""
    import openturns  # noqa: F401

    found, patience = [], PATIENCE
    for method in peers.OPENTURNS_METHODS:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(_rounded, [0])  # the process starts off the clock
            try:
                timing = pool.apply_async(_openturns, (method, model, exact, 1)).get(patience)
                if timing.seconds < 2:
                    job = pool.apply_async(_openturns, (method, model, exact, REPEATS))
                    timing = job.get(2 * REPEATS * patience)
            except (multiprocessing.TimeoutError, TypeError, ValueError, RuntimeError) as error:
                print(f"  OpenTURNS, {method}: {error!r:.200}", file=sys.stderr)
                continue
        print(f"  OpenTURNS, {method}: {timing}", file=sys.stderr)
        if timing.right:
            found.append((method, timing))
            patience = min(patience, 2 + 4 * timing.seconds)  # a slower one cannot win
    return min(found, key=lambda pair: pair[1].seconds, default=None)


def tail_probabilities() -> Iterator[str]:
    total = "+".join(f"x{i}" for i in range(10))
    window = "+".join(f"x{i}" for i in range(1, 17))
    radar = FalseAlarm(Detector(16), 21.94198)
    cases, ratios = CASES | {"radar false alarm": (radar, radar.exact())}, []
    for name, model in [
        ("sum of 10 exponentials", ("Exponential", 10, total, 40)),
        ("radar false alarm", ("Exponential", 17, f"x0 - 21.94198*({window})/16", 0)),
        ("four regions", ("Normal", 2, "abs(x0*x1)", 12.5)),
    ]:
        problem, exact = cases[name]
        best, us = best_of_openturns(model, exact), measure(ours(problem), exact=exact)[0]
        if best is None:
            yield row(name, "OpenTURNS", _shown(us), "none right in time", "")
            continue
        yield versus(name, f"OpenTURNS, {best[0]}", us, best[1])
        ratios.append(best[1].seconds / us.seconds)
    if ratios:
        span = f"{_rounded(min(ratios))} to {_rounded(max(ratios))}"
        yield f"- Tails {span} times sooner than with OpenTURNS."


def loss() -> Iterator[str]:
    link = Link(10, 1, 16)
    (them,) = measure(peers.ciw_link(10, 16, 3000), exact=link.blocking_probability())
    problem = Blocking(link, 10, 1)
    (us,) = measure(ours(problem, Crude(), n=2_000_000), exact=problem.exact())
    yield versus("events of a loss system", "Ciw", us, them, rates=True)


def threads() -> Iterator[str]:
    problem = Overflow(HEAVY, 300)
    runs = (ours(problem, n=300_000, workers=k) for k in (1, 2))
    one, two = measure(*runs, exact=problem.exact())
    yield versus("tandem, two threads", "one thread", two, one)


def dask() -> Iterator[str]:
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        for name, problem, scheme, n in [
            ("tandem", Overflow(HEAVY, 300), None, 1_000_000),
            ("normal tail", Tail(stats.norm(), 5), tails.Translation(5), 20_000_000),
        ]:
            runs = (ours(problem, scheme, n=n, workers=k) for k in (1, client.get_executor()))
            one, two = measure(*runs, exact=problem.exact(), repeats=1)
            yield versus(f"{name}, two Dask workers", "one thread", two, one)


def stiff() -> Iterator[str]:
    """A slow counter of 999 stages beside a fast switch: 2,000 states that never settle."""
    counter = sparse.diags_array([1e-8] * 999, offsets=1)
    chain = Chain.from_rates(sparse.kronsum([[0, 1.0], [2, 0]], counter))

    def solve(span: float) -> Answer:
        return Answer(Hitting(chain, 0, [1998, 1999], time=span).exact())

    times = measure(partial(solve, 8e10), exact="6.9031591103e-12", repeats=1)
    times += measure(partial(solve, 1e10), exact="1.0272111488e-610", repeats=1, warm=False)
    yield row("exact 7e-12 and 1e-610 by a deadline, 2,000 stiff states", _shown(*times))


def growth() -> Iterator[str]:
    """Too large for an exact answer."""
    network = Network.tandem(1, [2] * 20)
    problems = (Overflow(network, size) for size in (100, 10_000))
    times = (median(_seconds(ours(problem)) for _ in range(REPEATS)) for problem in problems)
    yield row("20 queues, N = 100 and 10,000", f"{', '.join(map(_rounded, times))} s")


def heavy_loads() -> Iterator[str]:
    times = []
    for load in (0.95, 0.98):
        problem = Overflow(Network.tandem(load, [1, 1]), 400)
        times += measure(ours(problem), exact=problem.exact(), repeats=1, warm=not times)
    yield row("tandem at loads of 0.95 and 0.98, N = 400", _shown(*times))


def bridge() -> Iterator[str]:
    problem = partial(Blocking, Link(0.001, 1, 1000), 0, 1e9)
    exact = problem().exact()
    times = measure(lambda: Answer(problem().exact()), ours(problem), exact=exact)
    yield row(f"{exact:.0e} calls lost by 1,000 servers, exact and estimated", _shown(*times))


def wavelengths() -> Iterator[str]:
    """NSFNET with 16 wavelengths. It has no exact answer, so the rows show their own."""
    busy, light = (OpticalNetwork(NSFNET, 16, load) for load in (0.59, 0.21))
    for network, error in [(busy, 0.01), (light, 0.1)]:
        run = ours(network.blocking(), rel_error=error)
        work = f"NSFNET, blocking of {run().value:.0e} to {error:.0%}"
        yield row(work, f"{_rounded(_seconds(run))} s")
    decide = partial(OpticalController(busy, replications=100).run, calls=300, rng=0)
    rate = len(decide().decisions) / _seconds(decide)
    yield row("NSFNET, decisions from 100 replications", f"{_rounded(rate)}/s")


def simulators() -> Iterator[str]:
    times = []
    for name in ("ruin", "queue, 200 slots", "queue, 10,000 slots", "double well"):
        problem, exact = passage_cases.CASES[name]()
        times += measure(ours(problem, rel_error=0.05), exact=exact, repeats=1, warm=not times)
    work = "simulators to 5%: ruin, a queue for 200 and 10,000 slots, a double well"
    yield row(work, _shown(*times))


def large_models() -> Iterator[str]:
    """Building and tuning are included. The futile cycle could be listed, so is told not to."""
    for name, (problem, answer) in large_cases.CASES.items():
        is_slow = name == "five queues in a row"
        run = ours(problem, markov.Splitting(), rel_error=0.05 if is_slow else 0.01)
        (us,) = measure(run, exact=(exact := answer()), repeats=1, warm=not is_slow)
        yield row(name + ", to 5%" * is_slow, f"{exact:.1e}", _shown(us))
        if name in ("64 disks, loss in a year", "60 parts, one crew"):
            yield f"- {name}: {_shown(us)} to 1%."


def _curve(make: Callable[..., Any], times: Iterable[float]) -> str:
    """The cost of a curve in units of its last point alone. Each point is checked."""
    answers = {t: make(twin=True, time=t).exact() for t in times}
    last, points = max(answers), []
    (alone,) = measure(ours(partial(make, time=last)), exact=answers[last], repeats=1)
    scheme = None

    def point(t: float) -> Answer:
        nonlocal scheme
        estimate = make(time=t).estimate(scheme, rng=len(points), progress=False)
        scheme = estimate.scheme
        return Answer(estimate.value, estimate.relative_error)

    for t, exact in answers.items():
        points += measure(partial(point, t), exact=exact, repeats=1, warm=False)
    whole = Timing(sum(x.seconds for x in points), 0, all(x.right for x in points))
    return _multiple(whole, alone)


def _multiple(more: Timing, one: Timing) -> str:
    ratio = _rounded(more.seconds / one.seconds)
    return f"{ratio} × {_shown(one._replace(right=one.right and more.right))}"


def curves() -> Iterator[str]:
    for name, make, step in [
        ("gene regulation", large_cases.motility, 1),
        ("54 machines", large_cases.shared_crew, 30),
    ]:
        times = [step * k for k in range(1, 11)]
        yield row(f"curve of ten points, {name}", _curve(make, times))


def explanations() -> Iterator[str]:
    for name in ("gene regulation", "64 disks, loss in a year"):
        problem, answer = large_cases.CASES[name]

        def explain(problem: Callable[[], Any] = problem) -> Answer:
            found = problem().explain(rng=0, progress=False)
            return Answer(found.value, found.relative_error)

        both, value = measure(explain, ours(problem), exact=answer(), repeats=1)
        yield row(f"`explain()`, {name.split(',')[0]}", _multiple(both, value))


def start_up() -> Iterator[str]:
    first = "import rarely as r; r.Overflow(r.Network.tandem(.05, [.5, .45]), 300)"
    queue = "r.Model({'n': 0}, [(True, 1, {'n': 'n+1'}), ('n>0', 2, {'n': 'n-1'})])"
    model = f"import rarely as r; {queue}.hitting('n>20', time=9)"
    programs = {
        "`import rarely`": "import rarely",
        "a tandem's `estimate()`": f"{first}.estimate()",
        "a tandem's `exact()`": f"{first}.exact()",
        "a model under `markov.Splitting()`": f"{model}.estimate(r.markov.Splitting())",
    }
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        for name, program in programs.items():
            command = [sys.executable, "-c", program]
            run = partial(subprocess.run, command, env=environment, check=True)
            yield row(name, *(f"{_rounded(_seconds(run))} s" for _ in range(2)))


def _clock_estimate(known: clock_cases.Known, error: float) -> str:
    """The time of one run, and the error that it reached if it was cut short."""
    started = time.perf_counter()
    try:
        run = known.make().estimate(rel_error=error, seconds=CLOCK_PATIENCE, rng=0, progress=False)
    except ValueError as refusal:
        if "too little time" not in str(refusal):
            raise
        return f"no answer in {CLOCK_PATIENCE} s"
    seconds = time.perf_counter() - started
    is_right = abs(run.value / known.answer - 1) <= 4 * run.relative_error + known.accuracy
    reached = f", only to {run.relative_error:.1%}" * (run.relative_error > error)
    return _shown(Timing(seconds, 0, is_right)) + (reached or ", warns" * bool(run.warnings))


def clocks() -> Iterator[str]:
    """Building and tuning are included."""
    clock_cases.one_rebuilder(3, 1).estimate(rel_error=0.2, rng=0, progress=False)  # compiles
    for title, name, has_exact in [
        ("2 of 3 channels, staggered tests", "PFD, 2 of 3, staggered", True),
        ("1 of 2 channels, failure rate", "PFH, 1 of 2", True),
        ("14 disks that fail young", "14 disks, shape 0.7", False),
        ("20 disks that wear out", "20 disks, shape 2", False),
        ("14 disks, one rebuilder", "14 disks, one rebuilder", False),
        ("packet switch", "switch, K = 67", True),
        ("lognormal queue", "lognormal queue, K = 100", True),
        ("20 ageing pumps", "pipeline", False),
    ]:
        known, exact = clock_cases.CASES[name], "–"

        def solve(known: clock_cases.Known = known) -> Answer:
            return Answer(known.make().exact(), known.accuracy / 4)  # `measure` allows four

        if has_exact:
            exact = _shown(*measure(solve, exact=known.answer, repeats=1))
        rough = _clock_estimate(known, 0.05)
        yield row(
            title, rough, _clock_estimate(known, 0.01) if known.accuracy < 0.01 else "–", exact
        )


def calls() -> Iterator[str]:
    """The true error under a budget: the root mean square over seeds."""
    for name, budget, seeds in [
        ("RP8, a frame", 600, SEEDS),
        ("RP8, a frame", 2000, SEEDS),
        ("metaball", 3000, SEEDS),
        ("portfolio of 100", 10_000, SEEDS),
        ("Duffing spring, 500 inputs", 20_000, SEEDS // 4),  # seconds a run
    ]:
        tail, true, _ = FEW_CALLS[name]
        runs = [tail.estimate(budget=budget, rng=seed, progress=False) for seed in range(seeds)]
        error = math.sqrt(fmean(float(run.value / true - 1) ** 2 for run in runs))
        reported = fmean(run.relative_error for run in runs)
        warned = f"{sum(bool(run.warnings) for run in runs)}/{seeds}"
        title = name.replace("RP8, a frame", "frame, 6 inputs")
        yield row(title, f"{budget:,}", f"{error:.1%}", f"{reported:.1%}", warned)


#: By block of the page, its groups.
TABLES = {
    "peers": [steps, solver, listing, tail_probabilities, loss, threads, dask],
    "models": [large_models],
    "reuse": [curves, explanations],
    "clocks": [clocks],
    "others": [stiff, growth, heavy_loads, bridge, wavelengths, simulators],
    "calls": [calls],
    "start": [start_up],
}
GROUPS = {group.__name__: (block, group) for block, groups in TABLES.items() for group in groups}


def outcome(name: str) -> tuple[list[str], bool]:
    """A group's lines, as far as it gets, and whether it fails. A missing peer is no failure."""
    lines: list[str] = []
    try:
        with report.time_limit(GROUP_PATIENCE):
            for line in GROUPS[name][1]():
                lines.append(line)
    except ImportError as error:
        lines.append(row(f"`{name}`", f"missing: {error.name}"))
    except Exception as error:
        traceback.print_exc()
        return [*lines, row(f"`{name}`", f"**failed:** {type(error).__name__}")], True
    return lines, any(WRONG in line for line in lines)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.machine()
    return f"- On {os.cpu_count()} cores of {processor}, Python {platform.python_version()}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=", ".join(GROUPS))
    parser.add_argument("--page", type=Path, default=report.DOCS / "speed.md")
    options = parser.parse_args()
    warnings.simplefilter("ignore", RarelyWarning)
    names, failed = report.chosen(options.groups, GROUPS), []
    write = partial(report.write, options.page, order=[*GROUPS, "machine"])
    write("summary", "machine", [machine()])
    for name in names:
        started = time.perf_counter()
        lines, fails = outcome(name)
        write(GROUPS[name][0], name, [line for line in lines if line.startswith("|")])
        write("summary", name, [line for line in lines if line.startswith("-")])
        print(f"  {name}: {time.perf_counter() - started:.0f} s", file=sys.stderr)
        failed += [name] * fails
    print(report.shown(options.page, "summary"))
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
