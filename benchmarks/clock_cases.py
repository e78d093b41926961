"""Models with fixed, periodic, Weibull and lognormal times, each with an answer by another method.

Times are in hours, but for the two queues, whose unit is the mean service.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from scipy import stats

from rarely import Model
from rarely.models import Fixed

YEAR = 8760
MISSION = 10 * YEAR
REBUILD = 24


class Known(NamedTuple):
    """A function that makes a problem, its answer, and the relative accuracy of that."""

    make: Callable[[], Any]
    answer: float
    accuracy: float


def safety_system(needed: int, channels: int, staggered: bool) -> Model:
    """Channels with a yearly proof test, as in IEC 61508, of which `needed` must work.

    A channel works (0), is in repair (1), or has a fault that its next test finds (2) or that none
    does (3). A common cause puts all that work into the same one of these states.
    """
    names = [f"channel{c}" for c in range(1, channels + 1)]
    modes = {1: (1.8e-6, 0.01), 2: (0.9 * 2e-7, 0.02), 3: (0.1 * 2e-7, 0.02)}  # rate, common share
    events: dict[str, Any] = {}
    trips = {}
    for mode, (rate, common) in modes.items():
        everyone = {x: f"{mode} if {x} == 0 else {x}" for x in names}
        events[f"common fault {mode}"] = ("working > 0", rate * common, everyone)
        trips[f"common fault {mode}"] = f"1 if working >= {needed} else 0"
        for x in names:
            events[f"fault {mode} of {x}"] = (f"{x} == 0", rate * (1 - common), {x: mode})
            trips[f"fault {mode} of {x}"] = f"1 if working == {needed} else 0"
    for c, x in enumerate(names, 1):
        period = Fixed(YEAR, first=YEAR * c / channels) if staggered else Fixed(YEAR)
        events[f"test of {x}"] = (True, period, {x: f"1 if {x} == 2 else {x}"})
        events[f"repair of {x}"] = (f"{x} == 1", 1 / 8, {x: 0})
    return Model(
        dict.fromkeys(names, (0, 3)),
        events,
        formulas={"working": " + ".join(f"({x} == 0)" for x in names)},
        rewards={"PFD": f"1 if working < {needed} else 0", "PFH": trips},
    )


def proof_tests(measure: str, needed: int, channels: int, staggered: bool) -> Any:
    """Over the mission: the share of time down, "PFD", or the failures per hour, "PFH"."""
    model = safety_system(needed, channels, staggered)
    return model.query(f'R{{"{measure}"}}=? [ C<={MISSION} ] / {MISSION}')


def erasure_code(disks: int, parity: int, shape: float, scale: float) -> Any:
    """The loss of data, where disks have Weibull lives and are rebuilt side by side."""
    names = [f"down{i}" for i in range(disks)]
    life = stats.weibull_min(shape, scale=scale)
    events = [(f"not {x}", life, {x: True}) for x in names]
    events += [(x, Fixed(REBUILD), {x: False}) for x in names]
    model = Model(dict.fromkeys(names, False), events, formulas={"failed": " + ".join(names)})
    return model.hitting(f"failed > {parity}", time=MISSION)


def one_rebuilder(disks: int, parity: int, rate: float = 2e-6) -> Any:
    """The loss of data, where disks fail at a constant rate and wait their turn to be rebuilt."""
    events = {
        "failure": (f"failed < {disks}", f"{rate} * ({disks} - failed)", {"failed": "failed + 1"}),
        "rebuild": ("failed > 0", Fixed(REBUILD), {"failed": "failed - 1"}),
    }
    return Model({"failed": (0, disks)}, events).hitting(f"failed > {parity}", time=MISSION)


def switch(room: int, sources: int = 16) -> Any:
    """The long-run share of packets lost, from on-off sources at a server of fixed pace."""
    events = {
        "wake": ("on < sources", "(sources - on) / 100", {"on": "on + 1"}),
        "sleep": ("on > 0", "on / 50", {"on": "on - 1"}),
        "arrival": ("on > 0 and packets < room", "0.1 * on", {"packets": "packets + 1"}),
        "drop": ("on > 0 and packets == room", "0.1 * on", {}),
        "service": ("packets > 0", Fixed(1), {"packets": "packets - 1"}),
    }
    model = Model(
        {"on": (0, "sources"), "packets": (0, "room")},
        events,
        constants={"sources": sources, "room": room},
        rewards={"lost": {"drop": 1}, "sent": {"arrival": 1, "drop": 1}},
    )
    return model.query('R{"lost"}=? [ S ] / R{"sent"}=? [ S ]')


def lognormal_queue(room: int, load: float = 0.5, deviation: float = 1) -> Any:
    """The share lost by M/G/1/K. Poisson arrivals find it full as often as it is."""
    variance = math.log1p(deviation**2)
    service = stats.lognorm(math.sqrt(variance), scale=math.exp(-variance / 2))
    events = {
        "arrival": (f"n < {room}", load, {"n": "n + 1"}),
        "service": ("n > 0", service, {"n": "n - 1"}),
    }
    return Model({"n": (0, room)}, events).occupancy(f"n == {room}")


def pipeline(pumps: int = 20, neighbours: int = 3) -> Any:
    """The long-run share of time with some neighbouring pumps all down (Villén-Altamirano, 2010).

    `crew` is the pump in repair, or 0. Of the calls that are due at once, the first written wins.
    """
    life, repair = stats.rayleigh(scale=729), stats.lognorm(0.8, scale=math.exp(1.21))
    names = [f"down{i}" for i in range(1, pumps + 1)]
    events = {}
    for i, x in enumerate(names, 1):
        events[f"failure {i}"] = (f"not {x}", life, {x: True})
        events[f"call {i}"] = (f"{x} and crew == 0", Fixed(0), {"crew": i})
        events[f"repair {i}"] = (f"crew == {i}", repair, {x: False, "crew": 0})
    model = Model(dict.fromkeys(names, False) | {"crew": (0, pumps)}, events)
    starts = range(pumps - neighbours + 1)
    return model.occupancy([" and ".join(names[i : i + neighbours]) for i in starts])


_DIGITS = 1e-6  # of an answer that is good to its seven figures

#: The answers are by matrix exponentials for the proof tests, by the renewal equation for the
#: erasure codes, and by embedded chains for the rest. The pipeline's is the test value of FIG.
CASES = {
    "PFD, 1 of 2": Known(partial(proof_tests, "PFD", 1, 2, False), 3.653676e-5, _DIGITS),
    "PFH, 1 of 2": Known(partial(proof_tests, "PFH", 1, 2, False), 2.849197e-8, _DIGITS),
    "PFD, 1 of 2, staggered": Known(partial(proof_tests, "PFD", 1, 2, True), 2.834052e-5, _DIGITS),
    "PFH, 1 of 2, staggered": Known(partial(proof_tests, "PFH", 1, 2, True), 2.844693e-8, _DIGITS),
    "PFD, 2 of 3, staggered": Known(partial(proof_tests, "PFD", 2, 3, True), 4.169309e-5, _DIGITS),
    "PFH, 2 of 3, staggered": Known(partial(proof_tests, "PFH", 2, 3, True), 4.121483e-8, _DIGITS),
    "14 disks, shape 1.12": Known(partial(erasure_code, 14, 4, 1.12, 461386), 5.371e-15, 0.003),
    "20 disks, shape 1.12": Known(partial(erasure_code, 20, 3, 1.12, 461386), 2.382e-10, 0.003),
    "14 disks, shape 2": Known(partial(erasure_code, 14, 4, 2, 150000), 6.277e-13, 0.003),
    "20 disks, shape 2": Known(partial(erasure_code, 20, 3, 2, 150000), 9.409e-9, 0.003),
    "14 disks, shape 0.7": Known(partial(erasure_code, 14, 4, 0.7, 2e6), 3.998e-14, 0.003),
    "20 disks, shape 0.7": Known(partial(erasure_code, 20, 3, 0.7, 2e6), 4.467e-10, 0.003),
    "14 disks, one rebuilder": Known(partial(one_rebuilder, 14, 4), 9.326e-15, 0.001),
    "20 disks, one rebuilder": Known(partial(one_rebuilder, 20, 3), 3.757e-10, 0.001),
    "switch, K = 50": Known(partial(switch, 50), 4.847163e-8, _DIGITS),
    "switch, K = 67": Known(partial(switch, 67), 8.239195e-10, _DIGITS),
    "lognormal queue, K = 30": Known(partial(lognormal_queue, 30), 8.483319e-7, _DIGITS),
    "lognormal queue, K = 100": Known(partial(lognormal_queue, 100), 1.295960e-10, _DIGITS),
    "pipeline": Known(pipeline, 2.02e-5, 0.1),
}
