"""The same problems for other tools. Each function prepares a run, and returns it to be timed.

A missing peer raises ImportError.
"""

import ctypes
import itertools
import math
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from rarely import LogFloat, Overflow


class Answer(NamedTuple):
    value: LogFloat
    error: float = 0.0  # relative; 0 for an exact method
    work: float = 0  # steps, events or calls of the score


Run = Callable[[], Answer]


def c_loop(p: list[float], q: list[float], capacity: int, n: int) -> Run:
    if not (compiler := shutil.which("cc")):
        raise ImportError("a C compiler", name="cc")
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("tandem.c"), Path(folder, "tandem.so")
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run([compiler, *flags, source, "-o", library, "-lm"], check=True)
        simulate = ctypes.CDLL(str(library)).simulate
    array = np.ctypeslib.ndpointer(float)
    simulate.argtypes = [array, array, ctypes.c_int, ctypes.c_long, array]
    simulate.restype = ctypes.c_long

    def run() -> Answer:
        logs = np.empty(n)
        steps = simulate(np.array(p), np.array(q), capacity, n, logs)
        weights = np.exp(logs - logs.max())
        value = LogFloat.from_log(special.logsumexp(logs)) / n
        return Answer(value, weights.std() / weights.mean() / math.sqrt(n), steps)

    return run


def storm(problem: Overflow) -> Run:
    """Only the solve is timed: the model is built beforehand."""
    import stormpy

    matrix = problem.chain().probabilities
    size, builder = matrix.shape[0], stormpy.datastructures.SparseMatrixBuilder()
    for row, (begin, end) in enumerate(itertools.pairwise(matrix.indptr.tolist())):
        for k in range(begin, end):
            builder.add_next_value(row, int(matrix.indices[k]), matrix.data[k])
    labels = stormpy.models.StateLabeling(size)
    for label, state in {"empty": 0, "init": 2, "full": size - 1}.items():  # 2 is (1, 0)
        labels.add_label(label)
        labels.add_label_to_state(label, state)
    model = stormpy.models.SparseDtmc(stormpy.models.SparseModelComponents(builder.build(), labels))
    (formula,) = stormpy.parse_properties('P=? [!"empty" U "full"]')
    environment = stormpy.environments.Environment()
    environment.solver().set_linear_equation_solver_type(
        stormpy.environments.EquationSolverType.EIGEN
    )
    environment.solver().force_exact = True  # on a model of doubles, this selects Eigen's LU
    return lambda: Answer(
        LogFloat(stormpy.model_checking(model, formula, environment=environment).get_value(2))
    )


def storm_listing(path: Path, constants: dict[str, int]) -> Run:
    """Reading a model and listing its states; the answer is their number."""
    import stormpy

    stormpy.developer.set_log_level(stormpy.developer.LogLevel.ERR)  # or it writes in the table
    text = path.read_text("latin-1")
    for name, value in constants.items():
        text = text.replace(f"const int {name};", f"const int {name} = {value};")

    def run() -> Answer:
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder, path.name)).write_text(text)
            program = stormpy.parse_prism_program(copy, prism_compatibility=True)
        return Answer(LogFloat(stormpy.build_model(program).nr_states))

    return run


def splu(problem: Overflow) -> Run:
    """On unknowns scaled by ρ^(N − population), which keeps them in a double's range."""
    chain, log_load = problem.chain(), math.log(problem.network.loads.max())
    levels = np.array([*map(sum, chain.states[1:-1]), problem.capacity])
    moves = chain.probabilities[1:, 1:].tocoo()
    moves.data *= np.exp(log_load * (levels[moves.row] - levels[moves.col]))
    moves = moves.tocsc()
    system = sparse.eye_array(len(levels) - 1, format="csc") - moves[:-1, :-1]
    right = moves[:-1, [-1]].toarray().ravel()
    scale = LogFloat.from_log(log_load * (problem.capacity - 1))
    return lambda: Answer(scale * sparse.linalg.splu(system).solve(right)[1])


def ciw_link(arrival_rate: float, servers: int, horizon: float) -> Run:
    """The calls lost in one long run from an empty link, as a share of those offered."""
    import ciw

    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(arrival_rate)],
        service_distributions=[ciw.dists.Exponential(1)],
        number_of_servers=[servers],
        queue_capacities=[0],
    )
    ciw.seed(0)

    def run() -> Answer:
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(horizon)
        records = simulation.get_all_records()
        lost = np.array([r.arrival_date for r in records if r.record_type == "rejection"])
        parts = np.histogram(lost, 30, (0, horizon))[0]
        error = parts.std(ddof=1) / parts.mean() / math.sqrt(30)
        events = 2 * len(records) - len(lost)
        return Answer(LogFloat(len(lost) / (arrival_rate * horizon)), error, events)

    return run


OPENTURNS_METHODS = ("FORM sampling", "directional", "cross-entropy", "subset", "crude")


def openturns(method: str, law: str, size: int, formula: str, threshold: float) -> Run:
    """One of its methods on P(formula ≥ threshold), asked for an error of 1%.

    The score is a compiled symbolic function, the fastest kind that OpenTURNS has.
    """
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()  # one core, as ours
    ot.RandomGenerator.SetSeed(0)
    inputs = ot.JointDistribution([getattr(ot, law)()] * size)
    score = ot.SymbolicFunction([f"x{i}" for i in range(size)], [formula])
    output = ot.CompositeRandomVector(score, ot.RandomVector(inputs))
    event = ot.ThresholdEvent(output, ot.Greater(), threshold)

    def timed(make: Callable[[], Any], *, stops: bool = True) -> Run:
        def run() -> Answer:
            calls, algorithm = score.getEvaluationCallsNumber(), make()
            if stops:
                algorithm.setMaximumOuterSampling(10**7)
                algorithm.setMaximumCoefficientOfVariation(0.01)
                algorithm.setMaximumTimeDuration(1e9)
            algorithm.run()
            result, calls = algorithm.getResult(), score.getEvaluationCallsNumber() - calls
            value = LogFloat(result.getProbabilityEstimate())
            return Answer(value, result.getCoefficientOfVariation(), calls)

        return run

    def blocks(algorithm: Any, size: int = 1000) -> Any:
        algorithm.setBlockSize(size)
        return algorithm

    def form() -> Any:
        solver = ot.Cobyla()
        solver.setStartingPoint(inputs.getMean() + ot.Point(np.linspace(0.1, 0.3, size)))
        solver.setMaximumCallsNumber(10_000)
        analysis = ot.FORM(solver, event)
        analysis.run()
        return blocks(ot.PostAnalyticalImportanceSampling(analysis.getResult()))

    def directional() -> Any:
        roots, directions = ot.RiskyAndFast(), ot.RandomDirection()
        return blocks(ot.DirectionalSampling(event, roots, directions), 100)

    def staged(make: Callable[[], Any]) -> Run:
        """For methods of a fixed size: find the size that gives 1%, off the clock."""
        samples = 10_000

        def sized() -> Any:
            algorithm = blocks(make(), samples)
            algorithm.setMaximumOuterSampling(1)
            return algorithm

        run = timed(sized, stops=False)
        while run().error > 0.01:
            samples = samples * 3 // 2
        return run

    if method == "cross-entropy":
        return staged(lambda: ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.25))
    if method == "subset":
        return staged(lambda: ot.SubsetSampling(event))
    crude = ot.ProbabilitySimulationAlgorithm
    makers = {"FORM sampling": form, "directional": directional}
    return timed(
        makers.get(method, lambda: blocks(crude(event, ot.MonteCarloExperiment()), 10_000))
    )
