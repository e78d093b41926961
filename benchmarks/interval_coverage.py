"""The default estimators whose intervals the tests and `make coverage` check, with true values."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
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
#: The same for tails that are harder to find or dearer.
HARD = {
    **{name: (tail.estimate, partial(LogFloat, exact)) for name, (tail, exact) in SYSTEMS.items()},
    "quantile of 10 exponentials": (_WORST.estimate, partial(LogFloat, _LEVEL)),
    "shortfall of 10 exponentials": (
        _WORST.shortfall,
        partial(LogFloat, 1e10 * special.gammaincc(11, _LEVEL)),
    ),
}


def trials(name: str, seeds: range, rel_error: float) -> tuple[list[Estimate], np.ndarray]:
    """A run for each seed, and whether its interval holds the exact value."""
    estimate, truth = ESTIMATORS[name]
    exact = truth()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RarelyWarning)
        runs = [estimate(rel_error=rel_error, rng=seed, progress=False) for seed in seeds]
    return runs, np.array([low <= exact <= high for low, high in (run.interval() for run in runs)])
