"""Time rarely beside its peers: `python benchmarks/speed.py [group ...]`. Prints Markdown.

Each figure is the median of repeats after a first call, which holds any compiling. Every answer is
checked against the exact one. Run it on an idle machine.
"""

import math
import multiprocessing
import os
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from pathlib import Path
from statistics import fmean, median
from typing import Any, NamedTuple
from unittest.mock import patch

import clock_cases
import passage_cases
import peers
from model_cases import MODELS, parts, plant, public_problem, public_rows
from model_coverage import time_limit
from peers import Answer, Run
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
    queues,
    tails,
)
from rarely.loss import NSFNET, OpticalController, OpticalNetwork

REPEATS = 5
SEEDS = 50  # for a true error
PATIENCE = 40  # seconds for one run of a method of OpenTURNS
CLOCK_PATIENCE = 60  # seconds for one estimate of a model with clocks
TAMS_RUNS = 3
TAMS_PATHS = 25  # in each; the extrapolation takes a run's time to be in proportion to them
LIGHT, HEAVY = Network.tandem(0.05, [0.5, 0.45]), Network.tandem(0.3, [0.35, 0.35])


class Timing(NamedTuple):
    seconds: float
    work: float
    right: bool

    @property
    def rate(self) -> float:
        return self.work / self.seconds


def measure(*runs: Run, exact: Any, repeats: int = REPEATS) -> list[Timing]:
    """The runs take turns, so that a change in the machine's speed falls on all.

    An answer is right within 4 of its own standard errors, or 1e-9 if it has none.
    """
    records: list[list[tuple[float, Answer]]] = [[] for _ in runs]
    for _ in range(1 + repeats):
        for run, record in zip(runs, records, strict=True):
            started, answer = time.perf_counter(), run()
            record.append((time.perf_counter() - started, answer))
    return [
        Timing(
            median(seconds for seconds, _ in record[1:]),
            median(answer.work for _, answer in record[1:]),
            all(abs(a.value / LogFloat(exact) - 1) <= 4 * a.error + 1e-9 for _, a in record[1:]),
        )
        for record in records
    ]


def ours(problem: Any, scheme: Any = None, **options: Any) -> Run:
    seeds = count()

    def run() -> Answer:
        estimate = problem.estimate(scheme, rng=next(seeds), progress=False, **options)
        return Answer(estimate.value, estimate.relative_error, estimate.steps)

    return run


def line(
    work: str, peer: str, us: Timing, them: Timing, target: float, *, rates: bool = False
) -> str:
    ratio = us.rate / them.rate if rates else them.seconds / us.seconds
    shown = [
        (f"{t.rate:.2g}/s" if rates else f"{t.seconds:.3g} s") + " (wrong answer)" * (not t.right)
        for t in (us, them)
    ]
    rounded = float(f"{ratio:.3g}")
    verdict = "met" if ratio >= target and us.right else "missed"
    return f"| {work} | {peer} | {shown[0]} | {shown[1]} | {rounded:,g}× | {target:g}×, {verdict} |"


def steps() -> Iterator[str]:
    # Rates at which PW's variance is small, so that the answers can be checked.
    p, q = [0.1, 0.7, 0.2], [0.2, 0.7, 0.1]
    for capacity, n in [(30, 1_000_000), (300, 150_000)]:
        problem = Overflow(Network.tandem(p[0], p[1:]), capacity)
        runs = ours(problem, queues.ParekhWalrand(), n=n), peers.c_loop(p, q, capacity, n)
        us, them = measure(*runs, exact=problem.exact())
        yield line(f"tandem steps, PW, N = {capacity}", "C at `-O3`", us, them, 1, rates=True)


def solver() -> Iterator[str]:
    def fresh(network: Network, capacity: int, repeats: int) -> Run:
        problems = [Overflow(network, capacity) for _ in range(repeats + 1)]
        for problem in problems:
            problem.chain()  # built off the clock, as for the peers
        return lambda: Answer(problems.pop().exact())

    def row(
        name: str, network: Network, capacity: int, exact: str, peer: Any, target: float
    ) -> str:
        repeats = REPEATS if capacity < 1000 else 3
        runs = fresh(network, capacity, repeats), peer(Overflow(network, capacity))
        us, them = measure(*runs, exact=exact, repeats=repeats)
        label = "Storm, LU" if peer is peers.storm else "SciPy `splu`, rescaled"
        return line(f"exact α, {name} tandem, N = {capacity}", label, us, them, target)

    yield row("light", LIGHT, 1000, "4.5769961558e-953", peers.splu, 1)
    yield row("light", LIGHT, 300, "4.2691081323e-285", peers.storm, 2)
    yield row("heavy", HEAVY, 300, "4.0379337649e-19", peers.storm, 2)


def _public(name: str) -> Path:
    if not (path := MODELS / "language" / name).exists():
        raise ImportError("a model", name=name)
    return path


def listing() -> Iterator[str]:
    path = _public("cluster.prism")

    def count_states(n: int) -> Answer:
        return Answer(LogFloat(len(Model.read(path, constants={"N": n}).chain().states)))

    for n, size in [(64, 151_060), (170, 1_049_940)]:
        runs = partial(count_states, n), peers.storm_listing(path, {"N": n})
        us, them = measure(*runs, exact=size, repeats=3)
        yield line(f"reading `{path.name}` and listing {size:,} states", "Storm", us, them, 1)


def large_models() -> Iterator[str]:
    """Reading and tuning are included."""
    rows = public_rows("hidden", "published", "large")
    if not rows:
        raise ImportError("the large models", name="answers.csv")
    for row in rows:
        error, seeds = 0.02 if row["file"] in ("ftpp.sm", "p53.sm") else 0.01, count()

        def run(row: dict[str, str] = row, error: float = error, seeds: Any = seeds) -> Answer:
            problem = public_problem(row)
            estimate = problem.estimate(rel_error=error, rng=next(seeds), progress=False)
            return Answer(estimate.value, estimate.relative_error)

        (us,) = measure(run, exact=row["answer"], repeats=1)
        yield f"| `{row['file']}`, `{row['query']}`, to {error:.0%} | {_shown(us)} |"


def many_parts() -> Iterator[str]:
    times = []
    for size in (50, 100, 200, 400):
        problem = parts(size, 1e-4).occupancy("failed >= 6", time=10)
        exact = stats.binom.sf(5, size, -math.expm1(-10 * 1.0001) / 10_001)
        (us,) = measure(ours(problem), exact=exact, repeats=3)
        times.append(_shown(us))
    yield f"| six failed of 50, 100, 200, 400 parts, to 1% | {', '.join(times)} |"
    times = []
    for size in (60, 2000):
        problem, exact = plant(size)
        (us,) = measure(ours(problem), exact=exact, repeats=3)
        times.append(_shown(us))
    yield f"| six failed of 60 and of 2,000 parts with one crew, to 1% | {', '.join(times)} |"


def deadline() -> Iterator[str]:
    path, target, time = _public("majority.prism"), "(EE > 40) & (CC < 20)", 2100
    theirs = peers.storm_query(path, f"P=? [ F<={time} {target} ]")
    problems = [Model.read(path).hitting(target, time=time)._listed for _ in range(4)]
    runs = lambda: Answer(problems.pop().exact()), theirs
    us, them = measure(*runs, exact=0.054299193162503125, repeats=3)
    yield line("exact deadline, `majority.prism`, T = 2100", "Storm, uniformization", us, them, 1)


def stiff() -> Iterator[str]:
    """A slow counter of 999 stages beside a fast switch: 2,000 states that never settle."""
    counter = sparse.diags_array([1e-8] * 999, offsets=1)
    chain = Chain.from_rates(sparse.kronsum([[0, 1.0], [2, 0]], counter))
    for span, exact in [(8e10, "6.9031591103e-12"), (1e10, "1.0272111488e-610")]:

        def run(span: float = span) -> Answer:
            return Answer(Hitting(chain, 0, [1998, 1999], time=span).exact())

        (us,) = measure(run, exact=exact, repeats=1)
        work = f"exact deadline of {LogFloat(exact):.0e}, 2,000 stiff states, {2 * span:.0e} ticks"
        yield f"| {work} | {_shown(us)} |"


def _openturns(method: str, model: tuple[Any, ...], exact: LogFloat | None) -> Any:
    """One run, or with `exact` the whole measurement."""
    run = peers.openturns(method, *model)
    return run() if exact is None else measure(run, exact=exact)[0]


def best_of_openturns(model: tuple[Any, ...], exact: LogFloat) -> tuple[str, Timing] | None:
    """Each method runs in a process of its own, since some never end."""
    import openturns  # noqa: F401

    found, patience = [], PATIENCE
    for method in peers.OPENTURNS_METHODS:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            try:
                pool.apply_async(_openturns, (method, model, None)).get(patience)
                timing = pool.apply_async(_openturns, (method, model, exact)).get(10 * patience)
            except (multiprocessing.TimeoutError, TypeError, ValueError, RuntimeError) as error:
                print(f"  OpenTURNS, {method}: {error!r:.200}", file=sys.stderr)
                continue
        print(f"  OpenTURNS, {method}: {timing}", file=sys.stderr)
        if timing.right:
            found.append((method, timing))
            patience = min(patience, 4 + 4 * timing.seconds)  # a slower one cannot win
    return min(found, key=lambda pair: pair[1].seconds, default=None)


def tail_probabilities() -> Iterator[str]:
    total = "+".join(f"x{i}" for i in range(10))
    window = "+".join(f"x{i}" for i in range(1, 17))
    branches = "-min(3 + 0.1*(x0-x1)^2 - abs(x0+x1)/sqrt(2), 7/sqrt(2) - abs(x0-x1))"
    radar = FalseAlarm(Detector(16), 21.94198)
    cases = CASES | {"cell-averaging false alarm": (radar, radar.exact())}
    for name, model, target in [
        ("sum of 10 exponentials", ("Exponential", 10, total, 40), 10),
        ("cell-averaging false alarm", ("Exponential", 17, f"x0 - 21.94198*({window})/16", 0), 10),
        ("four regions", ("Normal", 2, "abs(x0*x1)", 12.5), 2),
        ("four branches", ("Normal", 2, branches, 0), 2),
    ]:
        problem, exact = cases[name]
        best, us = best_of_openturns(model, exact), measure(ours(problem), exact=exact)[0]
        if best is None:
            yield f"| {name}, to 1% | OpenTURNS | {us.seconds:.3g} s | none right in time | | |"
            continue
        yield line(f"{name}, to 1%", f"OpenTURNS, {best[0]}", us, best[1], target)
        if target == 2:
            calls = us.work / model[1], best[1].work
            verdict = "met" if calls[0] < calls[1] else "missed"
            shown = f"{calls[0]:,.0f} | {calls[1]:,.0f} | {calls[1] / calls[0]:.3g}×"
            yield f"| the same, calls of the score | | {shown} | 1×, {verdict} |"


def calls() -> Iterator[str]:
    """The true error under a budget: the root mean square over seeds."""
    for name, (tail, true, goal) in FEW_CALLS.items():
        for budget in (goal, 600) if goal == 2000 else (goal,):
            seeds = range(SEEDS // 5 if "spring" in name else SEEDS)  # those take seconds a run
            runs = [tail.estimate(budget=budget, rng=seed, progress=False) for seed in seeds]
            error = math.sqrt(fmean(float(run.value / true - 1) ** 2 for run in runs))
            reported = fmean(run.relative_error for run in runs)
            warned = sum(bool(run.warnings) for run in runs)
            shown = f"{error:.1%} | {reported:.1%} | {warned} of {len(runs)}"
            yield f"| {name} | {budget:,} | {shown} | 10%, {'met' if error <= 0.1 else 'missed'} |"


def _simulated(name: str, step: str) -> tuple[Timing, float]:
    """A simulator's time to 5%, and the share of it outside the function named `step`."""
    plain = getattr(passage_cases, step)
    inside = 0.0
    shares = []

    def clocked(x: Any, rng: Any) -> Any:
        nonlocal inside
        started = time.perf_counter()
        moved = plain(x, rng)
        inside += time.perf_counter() - started
        return moved

    with patch.object(passage_cases, step, clocked):
        problem, exact = passage_cases.CASES[name]()
    estimate = ours(problem, rel_error=0.05)

    def run() -> Answer:
        before = inside
        started = time.perf_counter()
        answer = estimate()
        shares.append(1 - (inside - before) / (time.perf_counter() - started))
        return answer

    (timing,) = measure(run, exact=exact, repeats=3)
    return timing, median(shares[1:])


def _tams(exact: float) -> Timing:
    """The time of pyREVS to 5%, extrapolated from short runs.

    A few runs cannot measure their variance, so it is granted the least that adaptive splitting
    with N paths can have, −ln(p) / N. Their mean is checked by p^(−1/N) − 1, that at this N.
    """
    run = peers.pyrevs_well(TAMS_PATHS)
    started = time.perf_counter()
    ratios = [float(run().value / exact) for _ in range(TAMS_RUNS)]
    seconds = (time.perf_counter() - started) / TAMS_RUNS
    shown = ", ".join(f"{ratio:.2f}" for ratio in ratios)
    print(f"  pyREVS: {seconds:.3g} s a run; estimate / exact: {shown}", file=sys.stderr)
    least = -math.log(exact) / TAMS_PATHS
    error = math.sqrt(math.expm1(least) / TAMS_RUNS)
    is_right = any(ratios) and abs(math.log(fmean(ratios))) <= 4 * error
    return Timing(seconds * least / 0.05**2, 0, is_right)


def simulators() -> Iterator[str]:
    """Tuning is included."""
    for name, step, target in [
        ("queue, 200 slots", "slot", 5),
        ("queue, 10,000 slots", "slot", 30),
        ("ruin", "claim", 5),
        ("double well", "well", 5),
    ]:
        us, outside = _simulated(name, step)
        quick = "met" if us.right and us.seconds <= target else "missed"
        lean = "met" if outside < 0.5 else "missed"
        yield f"| {name} | {_shown(us)} | {outside:.0%} | {target} s, {quick}; 50%, {lean} |"
    them = _tams(passage_cases.double_well()[1])
    ratio = them.seconds / us.seconds
    work = f"the same by pyREVS, extrapolated from {TAMS_RUNS} short runs at its least variance"
    shown = f"{them.seconds:,.0f} s" + " (wrong answer)" * (not them.right)
    verdict = "met" if ratio >= 10 and us.right else "missed"
    yield f"| {work} | {shown}, {ratio:,.0f}× ours | | 10×, {verdict} |"


def _clock_estimate(known: clock_cases.Known, error: float) -> tuple[str, float]:
    """One run: its time and true error as text, and its seconds, which are infinite if it fails."""
    started = time.perf_counter()
    try:
        with time_limit(CLOCK_PATIENCE):
            run = known.make().estimate(rel_error=error, rng=0, progress=False)
    except TimeoutError:
        return f"over {CLOCK_PATIENCE} s", math.inf
    seconds = time.perf_counter() - started
    off = float(run.value / known.answer) - 1
    is_right = abs(off) <= 4 * min(run.relative_error, error) + known.accuracy
    shown = f"{_shown(Timing(seconds, 0, is_right))}, {off:+.1%}" + " (warns)" * bool(run.warnings)
    return shown, seconds if is_right and run.relative_error <= error else math.inf


def clocks() -> Iterator[str]:
    """Building and tuning are included. A problem that fails at 5% is not tried at 1%."""
    clock_cases.one_rebuilder(3, 1).estimate(rel_error=0.2, rng=0, progress=False)  # compiles
    for name in [
        "PFD, 2 of 3, staggered",
        "PFH, 1 of 2",
        "14 disks, shape 0.7",
        "20 disks, shape 2",
        "14 disks, one rebuilder",
        "switch, K = 67",
        "lognormal queue, K = 100",
        "pipeline",
    ]:
        known = clock_cases.CASES[name]
        rough, seconds = _clock_estimate(known, 0.05)
        fine = _clock_estimate(known, 0.01)[0] if seconds < math.inf else ""
        yield f"| {name} | {rough} | {fine} | 20 s, {'met' if seconds <= 20 else 'missed'} |"


def exact_clocks() -> Iterator[str]:
    """Building is included."""
    for name in ("PFH, 2 of 3, staggered", "switch, K = 67", "lognormal queue, K = 100"):
        make, answer, accuracy = clock_cases.CASES[name]

        def solve(make: Callable[[], Any] = make, accuracy: float = accuracy) -> Answer:
            return Answer(make().exact(), accuracy / 4)  # `measure` allows four such errors

        (us,) = measure(solve, exact=answer, repeats=1)
        yield f"| {name}, exact to {accuracy:g} (target 2 s) | {_shown(us)} |"


def loss() -> Iterator[str]:
    link = Link(10, 1, 16)
    (them,) = measure(peers.ciw_link(10, 16, 3000), exact=link.blocking_probability())
    for horizon, n in [(1, 2_000_000), (100, 30_000)]:
        problem = Blocking(link, 10, horizon)
        (us,) = measure(ours(problem, Crude(), n=n), exact=problem.exact())
        yield line(f"loss-system events, horizon {horizon}", "Ciw", us, them, 300, rates=True)


def wavelengths() -> Iterator[str]:
    """NSFNET with 16 wavelengths. It has no exact answer, so the rows show their own."""
    busy, light = (OpticalNetwork(NSFNET, 16, load) for load in (0.59, 0.21))

    def timed(call: Callable[..., Any], **options: Any) -> tuple[Any, float]:
        return call(rng=0, **options), median(
            _seconds(partial(call, rng=k + 1, **options)) for k in range(3)
        )

    crude, seconds = timed(busy.blocking().estimate, scheme=Crude(), n=2000)
    yield f"| NSFNET, events (target 1e7/s) | {crude.steps / seconds:.2g}/s |"
    for network, error, target in [(busy, 0.01, 10), (light, 0.1, 60)]:
        found, seconds = timed(network.blocking().estimate, rel_error=error)
        work = f"NSFNET, blocking of {found:.1e} to {error:.0%} (target {target} s)"
        yield f"| {work} | {seconds:.1f} s |"
    run, seconds = timed(OpticalController(busy, replications=100).run, calls=300)
    rate = len(run.decisions) / seconds
    yield f"| NSFNET, decisions of 100 replications (target 100/s) | {rate:.0f}/s |"


def threads() -> Iterator[str]:
    problem = Overflow(HEAVY, 300)
    one, two = measure(
        *(ours(problem, n=600_000, workers=k) for k in (1, 2)), exact=problem.exact()
    )
    yield line("two threads, heavy tandem", "one thread", two, one, 1.8)


def start_up() -> Iterator[str]:
    first = "import rarely as r; r.Overflow(r.Network.tandem(.05, [.5, .45]), 300)"
    queue = "r.Model({'n': 0}, [(True, 1, {'n': 'n+1'}), ('n>0', 2, {'n': 'n-1'})])"
    model = f"import rarely as r; {queue}.hitting('n>20', time=9)"
    programs = {
        "`import rarely`": "import rarely",
        "import and a first tandem `estimate()`": f"{first}.estimate()",
        "import and a first tandem `exact()`": f"{first}.exact()",
        "import and a new model's `exact()`": f"{model}.exact()",
        "import and a new model's `estimate()`": f"{model}.estimate()",
        "the same with `markov.Splitting()`": f"{model}.estimate(r.markov.Splitting())",
    }
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        for name, program in programs.items():
            command = [sys.executable, "-c", program]
            run = partial(subprocess.run, command, env=environment, check=True)
            cold, *warm = (_seconds(run) for _ in range(1 + REPEATS))
            yield f"| {name} | {median(warm):.2f} s; {cold:.1f} s with compiling |"


def growth() -> Iterator[str]:
    for name, network in [("heavy tandem", HEAVY), ("20 queues", Network.tandem(1, [2] * 20))]:
        times = [
            median(
                _seconds(partial(Overflow(network, size).estimate, rng=k)) for k in range(REPEATS)
            )
            for size in (100, 1000, 10_000)
        ]
        yield f"| {name} to 1%, N = 100, 1,000, 10,000 | {', '.join(f'{t:.2f}' for t in times)} s |"


def heavy_loads() -> Iterator[str]:
    for load in (0.95, 0.98):
        problem = Overflow(Network.tandem(load, [1, 1]), 400)
        (us,) = measure(ours(problem), exact=problem.exact(), repeats=1)
        yield f"| tandem at load {load} to 1%, N = 400 | {_shown(us)} |"


def bridge() -> Iterator[str]:
    for rate, horizon in [(10, 1), (500, 10), (0.001, 1e9)]:
        problem = partial(Blocking, Link(rate, 1, 1000), 0, horizon)

        def solve(problem: Callable[[], Blocking] = problem) -> Answer:
            return Answer(problem().exact())

        def simulate(problem: Callable[[], Blocking] = problem) -> Answer:
            return ours(problem())()

        times = map(_shown, measure(solve, simulate, exact=(exact := problem().exact()), repeats=3))
        work = f"{exact:.0e} calls lost by 1,000 servers, λ = {rate}, horizon {horizon:g}"
        yield f"| {work}: exact; to 1% | {'; '.join(times)} |"


def dask() -> Iterator[str]:
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        executor = client.get_executor()
        empty = partial(_seconds, lambda: list(executor.map(math.sqrt, range(500))))
        yield f"| Dask, an empty task | {median(empty() for _ in range(3)) * 2:.1f} ms |"
        normal = Tail(stats.norm(), 5)
        for name, problem, scheme, n in [
            ("heavy tandem", Overflow(HEAVY, 300), None, 1_500_000),
            ("normal tail", normal, tails.Translation(5), 30_000_000),
        ]:
            runs = (ours(problem, scheme, n=n, workers=workers) for workers in (1, executor))
            one, two = measure(*runs, exact=problem.exact(), repeats=3)
            ratio = one.seconds / two.seconds
            yield f"| two Dask workers over one thread, {name} | {ratio:.2f}× |"


def _shown(timing: Timing) -> str:
    return f"{timing.seconds:.3g} s" + " (wrong answer)" * (not timing.right)


def _seconds(call: Callable[[], Any]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


TABLES = {
    "| work | against | rarely | peer | ratio | target |": [
        steps,
        solver,
        deadline,
        listing,
        tail_probabilities,
        loss,
        threads,
    ],
    "| work | rarely |": [
        start_up,
        stiff,
        growth,
        heavy_loads,
        bridge,
        large_models,
        many_parts,
        exact_clocks,
        wavelengths,
        dask,
    ],
    "| problem | budget | true error | reported | warned | target |": [calls],
    "| simulator | time to 5% | outside the step | targets |": [simulators],
    "| model with clocks | time to 5%, true error | the same to 1% | target at 5% |": [clocks],
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", RarelyWarning)
    names = [group.__name__ for groups in TABLES.values() for group in groups]
    if unknown := set(sys.argv[1:]) - set(names):
        sys.exit(f"no group {', '.join(unknown)}; there are {', '.join(names)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for header, groups in TABLES.items():
        print(f"\n{header}\n{'| --- ' * (header.count('|') - 1)}|")
        for group in groups:
            try:
                for text in group() if group.__name__ in (sys.argv[1:] or names) else ():
                    print(text, flush=True)
            except ImportError as error:
                print(f"| {group.__name__} | missing: {error.name} |", flush=True)
