"""Large models, each with an answer from a structure that the simulator is not told of.

That is an independence, a symmetry, a product form, or a box that paths all but never leave.
A case is a pair of functions, so that building the problem can be timed without its answer.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from model_cases import counter, plant
from scipy import stats

from rarely import LogFloat, Model

CROWD = 30  # parts that bear a little on a small core, and so make it too large to list


class Large(NamedTuple):
    problem: Callable[[], Any]
    answer: Callable[[], LogFloat]


def _by_twin(make: Callable[..., Any]) -> Large:
    """`make(twin=True)` is a smaller model with the same answer, whose states can be listed."""
    return Large(make, lambda: make(twin=True).exact())


def _group(name: str, size: int, failure: float, repair: str, twin: bool) -> tuple[dict, ...]:
    """The variables, events and formula of like parts, of which `name` counts the failed.

    The twin keeps only that count. The rate `repair` is each failed part's.
    """
    if twin:
        moves = counter(name, size, f"{failure} * ({size} - {name})", f"{name} * ({repair})")
        return {name: (0, size)}, {f"{name} {k}": move for k, move in enumerate(moves)}, {}
    parts = [f"{name}_{i}" for i in range(size)]
    events = {f"{x} fails": (f"not {x}", failure, {x: True}) for x in parts}
    events |= {f"{x} is repaired": (x, repair, {x: False}) for x in parts}
    return dict.fromkeys(parts, False), events, {name: " + ".join(parts)}


def _with_crowd(variables: dict, events: list[tuple], twin: bool) -> Model:
    parts, moves, formulas = _group("idle", CROWD, 0.004, "0.2", twin)
    core = {f"core {k}": event for k, event in enumerate(events)}
    return Model(variables | parts, core | moves, formulas=formulas)


def flooding(twin: bool = False) -> Any:
    """A sump overflows, most likely while both of its power feeds are out."""
    drain = f"0.05 if feeds_out == 2 else 2 - idle / {CROWD}"
    events = counter("level", 18, 0.3, drain) + counter("feeds_out", 2, 2e-6, 0.04)
    model = _with_crowd({"level": (0, 18), "feeds_out": (0, 2)}, events, twin)
    return model.hitting("level == 18", time=200)


def silent_faults(twin: bool = False) -> Any:
    """Cells burn one after another once a sensor, then a relay, then a valve have failed unseen."""
    burning = f"(1.5 if breached == 3 else 0.004) * (1 + idle / {CROWD})"
    events = counter("burnt", 7, burning, 1) + counter("breached", 3, 4e-5, 0)
    events.append(("breached > 0", 0.05, {"breached": 0}))  # an inspection
    model = _with_crowd({"burnt": (0, 7), "breached": (0, 3)}, events, twin)
    return model.hitting("burnt == 7", time=150)


def _reactions(start: dict[str, int], reactions: list[tuple], box: dict[str, int]) -> Model:
    """Mass action, from (reactants, products, constant). No species grows beyond its `box`."""
    events = []
    for left, right, constant in reactions:
        used, made = left.split(), right.split()
        changes = {x: made.count(x) - used.count(x) for x in used + made}
        guards = [f"{x} > 0" for x in used] + [f"{x} < {box[x]}" for x in made if x in box]
        update = {x: f"{x} + {change}" for x, change in changes.items() if change}
        events.append((" and ".join(guards) or True, " * ".join([str(constant), *used]), update))
    return Model(start, events)


def futile_cycle() -> Any:
    """Two enzymes undo each other's work (Kuwahara and Mura, J. Chem. Phys. 129, 2008)."""
    start = {"S1": 1, "S2": 50, "S3": 0, "S4": 1, "S5": 50, "S6": 0}
    forward = [("S1 S2", "S3", 1), ("S3", "S1 S2", 1), ("S3", "S1 S5", 0.1)]
    reverse = [("S4 S5", "S6", 1), ("S6", "S4 S5", 1), ("S6", "S4 S2", 0.1)]
    return _reactions(start, forward + reverse, {}).hitting("S5 <= 25", time=100)


def motility(twin: bool = False, time: float = 10) -> Any:
    """Gene regulation in Bacillus subtilis (Gillespie and Golightly, J. Chem. Phys. 150, 2019).

    The twin stops SigD at 80, which its two promoters reach with a chance below 1e-15.
    """
    start = dict.fromkeys(["CodY", "SigD", "Hag"], 10)
    start |= dict.fromkeys(["flache", "hag", "SigD_hag", "CodY_flache", "CodY_hag"], 1)
    reactions = [
        ("", "CodY", 0.1),
        ("flache", "flache SigD", 1),
        ("SigD_hag", "SigD hag Hag", 1),
        *((protein, "", 0.0002) for protein in ("CodY", "SigD", "Hag")),
    ]
    for pair, binding in {"SigD hag": 0.01, "CodY flache": 0.02, "CodY hag": 0.01}.items():
        bound = pair.replace(" ", "_")
        reactions += [(pair, bound, binding), (bound, pair, 0.1)]
    model = _reactions(start, reactions, {"SigD": 80} if twin else {})
    return model.hitting("CodY >= 20", time=time)


def _independent(rates: dict[str, tuple[float, float]], down: list[str]) -> Model:
    """Parts that fail and are repaired, each at its own pair of rates."""
    events = [(f"not {x}", failure, {x: True}) for x, (failure, _) in rates.items()]
    events += [(x, repair, {x: False}) for x, (_, repair) in rates.items()]
    return Model(dict.fromkeys(rates, False), events, labels={"down": " or ".join(down)})


def _any_of(chances: list[LogFloat]) -> LogFloat:
    """The chance of at least one of independent events."""
    return LogFloat(-math.expm1(sum(math.log1p(-float(chance)) for chance in chances)))


def database(arrays: range = range(8)) -> Model:
    """Arrays of eight unlike disks, in hours. Data are lost while four of one array are down."""
    rates, down = {}, []
    for a in arrays:
        disks = {f"disk{a}_{d}": ((1 + d / 4 + a / 8) / 20_000, 1 / (2 + d % 3)) for d in range(8)}
        rates |= disks
        down.append(f"{' + '.join(disks)} >= 4")
    return _independent(rates, down)


def _database_case(query: str) -> Large:
    def answer() -> LogFloat:
        return _any_of([database(range(a, a + 1)).query(query).exact() for a in range(8)])

    return Large(lambda: database().query(query), answer)


_PUMPS = {f"pump{i}": (2e-4 * (1 + i % 5 / 2), 0.5 + i % 3 / 4) for i in range(50)}
_NEIGHBOURS = 4


def pipeline() -> Any:
    """The flow stops while four neighbouring pumps of 50 are down."""
    names = list(_PUMPS)
    runs = (names[i : i + _NEIGHBOURS] for i in range(len(names) - _NEIGHBOURS + 1))
    return _independent(_PUMPS, [" and ".join(run) for run in runs]).occupancy("down")


def _pipeline_answer() -> LogFloat:
    """Along the line, with the law of the number of failed pumps just passed."""
    runs, stopped = np.eye(_NEIGHBOURS)[0], 0.0
    for failure, repair in _PUMPS.values():
        down = failure / (failure + repair)
        stopped += runs[-1] * down
        runs = np.array([runs.sum() * (1 - down), *runs[:-1] * down])
    return LogFloat(stopped)


def shared_crew(twin: bool = False, time: float = 300) -> Any:
    """Three kinds of 18 machines. One crew shares its time among all that have failed."""
    variables, events, formulas = {}, {}, {}
    for name, failure, pace in [("lathes", 3e-4, 1.5), ("mills", 6e-4, 2), ("drills", 1e-3, 3)]:
        group = _group(name, 18, failure, f"{pace} / (lathes + mills + drills)", twin)
        for whole, part in zip((variables, events, formulas), group, strict=True):
            whole |= part
    model = Model(variables, events, formulas=formulas)
    return model.hitting("lathes >= 5 or mills >= 6 or lathes + mills + drills >= 8", time=time)


def wear(bogies: range = range(10)) -> Any:
    """Bogies of three bearings, each new, worn, badly worn or seized. Two seized stop the train."""
    variables, events, down = {}, [], []
    for b in bogies:
        bearings = [f"bearing{b}_{k}" for k in range(3)]
        for k, x in enumerate(bearings):
            variables[x] = (0, 3)
            events.append((f"{x} < 3", f"{2e-4 * (1 + b / 10 + k / 3)} * (1 + {x})", {x: f"{x}+1"}))
            events.append((f"{x} > 0", f"0.5 if {x} == 3 else 0.01", {x: 0}))
        down.append(" + ".join(f"({x} == 3)" for x in bearings) + " >= 2")
    return Model(variables, events).hitting(down, time=400)


def _wear_answer() -> LogFloat:
    return _any_of([wear(range(b, b + 1)).exact() for b in range(10)])


_SERVICES, _BACKLOG = (2.6, 3.4, 2.2, 3.0, 2.4), 40


def line_of_queues() -> Any:
    """The long-run share of time with 40 customers in five queues in a row."""
    queues = [f"q{i}" for i in range(len(_SERVICES))]
    events = [(True, 1, {"q0": "q0 + 1"})]
    for i, (x, rate) in enumerate(zip(queues, _SERVICES, strict=True)):
        onward = {y: f"{y} + 1" for y in queues[i + 1 : i + 2]}
        events.append((f"{x} > 0", rate, {x: f"{x} - 1"} | onward))
    model = Model(dict.fromkeys(queues, (0, None)), events)
    return model.occupancy(f"{' + '.join(queues)} >= {_BACKLOG}")


def _line_answer() -> LogFloat:
    """By Jackson's product form the lengths are independent and geometric."""
    lengths = np.arange(10 * _BACKLOG)
    total = np.ones(1)
    for rate in _SERVICES:
        total = np.convolve(total, stats.geom.pmf(lengths + 1, 1 - 1 / rate))
    return LogFloat(total[_BACKLOG:].sum())


CASES = {
    "flooding after a hidden power cut": _by_twin(flooding),
    "fire after three silent faults": _by_twin(silent_faults),
    "enzymatic futile cycle": Large(futile_cycle, lambda: futile_cycle().exact()),
    "gene regulation": _by_twin(motility),
    "64 disks, loss in a year": _database_case('P=? [ F<=8760 "down" ]'),
    "64 disks, long run": _database_case('S=? [ "down" ]'),
    "pipeline of 50 pumps": Large(pipeline, _pipeline_answer),
    "54 machines, one crew": _by_twin(shared_crew),
    "30 wearing bearings": Large(wear, _wear_answer),
    "five queues in a row": Large(line_of_queues, _line_answer),
    "60 parts, one crew": Large(lambda: plant(60)[0], lambda: plant(60)[1]),
    "2,000 parts, one crew": Large(lambda: plant(2000)[0], lambda: plant(2000)[1]),
}
