"""Random models with delays that are not exponential, and rare answers that are known otherwise.

A family is a way to know the answer: a method of `clock_answers`, or a closed form.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache, partial, reduce
from random import Random
from typing import Any

import numpy as np
from clock_answers import System, Timing, embedded, expanded, periodic, race
from random_models import Case, between
from scipy import stats

from rarely.models import Fixed

RARE = 1e-20, 1e-4  # the range of an answer, or of its inverse if it is a mean until failure
QUERIES = {
    "F<=t": "P=? [ F<={t} down ]",
    "instant": "P=? [ F={t} down ]",
    "S": "S=? [ down ]",
    "T": "T=? [ F down ]",
    "R F, events": 'R{{"work"}}=? [ F down ]',
    "R C<=t": 'R{{"loss"}}=? [ C<={t} ]',
    "R C<=t, events": 'R{{"lost"}}=? [ C<={t} ]',
    "R I=t": 'R{{"loss"}}=? [ I={t} ]',
    "R S": 'R{{"loss"}}=? [ S ]',
    "R S, events": 'R{{"lost"}}=? [ S ]',
}
UNTIL_DOWN = ("T", "R F, events")
LONG_RUN = ("S", "R S", "R S, events")
MISSION = ("F<=t", "instant", "R C<=t", "R C<=t, events", "R I=t")
PHASE_TYPE = ("Erlang", "hyperexponential")
GENERAL = ("fixed", "uniform", "Weibull", "lognormal", "Pareto")
LIVES = ("Weibull", "lognormal")

Draw = tuple[System, float, float]  # a system, the time that is asked about, and the answer


@cache
def _exponential() -> Any:
    """In the form that a `stats.Mixture` takes."""
    return stats.make_distribution(stats.expon)()


def _timing(rng: Random, kinds: Iterable[str], mean: float) -> Timing:
    """A delay of this mean, of one of these kinds."""
    kind = rng.choice(list(kinds))
    if kind == "fixed":
        return Timing(kind, Fixed(mean), mean)
    if kind == "Erlang":
        shape = rng.randint(2, 4)
        phases = ((shape / mean, 0.0),) * (shape - 1) + ((0.0, shape / mean),)
        return Timing(kind, stats.gamma(shape, scale=mean / shape), mean, phases)
    if kind == "hyperexponential":
        share, ratio = between(rng, 0.02, 0.4), between(rng, 3, 15)  # of the slow branch
        fast = (1 - share + share * ratio) / mean
        slow = fast / ratio
        branches = [_exponential() / fast, _exponential() / slow]
        onward = share * (fast - slow)
        law = stats.Mixture(branches, weights=[1 - share, share])
        return Timing(kind, law, mean, ((onward, fast - onward), (0.0, slow)))
    if kind == "uniform":
        low = mean * rng.choice([0, 2 / 5, 2 / 3])  # so that the ends are octaves apart
        return Timing(kind, stats.uniform(low, 2 * (mean - low)), mean)
    family, shapes = {
        "Weibull": (stats.weibull_min, (0.5, 3)),
        "lognormal": (stats.lognorm, (0.3, 1.3)),
        "Pareto": (stats.pareto, (2.5, 8)),
    }[kind]
    shape = between(rng, *shapes)
    return Timing(kind, family(shape, scale=mean / family.mean(shape)), mean)


def _queue(rng: Random, kinds: Iterable[str], unit: float, notation: str, busy: bool) -> System:
    """One server with a finite room. Kendall's `notation` says which times are general."""
    load = between(rng, 0.7, 0.9) if busy else between(rng, 0.03, 0.5)
    room = rng.randint(35, 70) if busy else rng.randint(5, 30)
    arrival, service = (
        _timing(rng, kinds, mean) if letter == "G" else 1 / mean
        for letter, mean in zip(notation.split("/"), (unit / load, unit), strict=False)
    )
    events = {
        "arrival": ("True", arrival, {"n": f"min(n + 1, {room})"}),
        "service": ("n > 0", service, {"n": "n - 1"}),
    }
    rewards = {"loss": f"max(n - {room - 2}, 0)", "lost": {"arrival": f"n == {room}"}}
    return System({"n": room}, events, f"n == {room}", rewards | {"work": {"service": 1}})


def _crew(rng: Random, kinds: Iterable[str], unit: float) -> System:
    """Parts that fail at a constant rate and wait for one crew."""
    parts = rng.randint(4, 20)
    limit = rng.randint(3, min(parts, 7))
    rate = between(rng, 1e-3, 0.2) / parts / unit
    events = {
        "failure": (f"n < {parts}", f"{rate} * ({parts} - n)", {"n": "n + 1"}),
        "repair": ("n > 0", _timing(rng, kinds, unit), {"n": "n - 1"}),
    }
    rewards = {"loss": f"max(n - {limit - 1}, 0)", "lost": {"repair": f"n * (n >= {limit})"}}
    return System({"n": parts}, events, f"n >= {limit}", rewards | {"work": {"repair": "n"}})


def _watchdog(rng: Random, kinds: Iterable[str], unit: float) -> System:
    """A server that hangs is restarted after a timeout, which is dropped if it recovers first."""
    room = rng.randint(8, 30)
    events = {
        "arrival": ("True", between(rng, 0.05, 0.5) / unit, {"n": f"min(n + 1, {room})"}),
        "service": ("n > 0 and hung == 0", 1 / unit, {"n": "n - 1"}),
        "hang": ("hung == 0", between(rng, 1e-4, 0.02) / unit, {"hung": "1"}),
        "recovery": ("hung == 1", between(rng, 0.02, 0.5) / unit, {"hung": "0"}),
        "restart": ("hung == 1", _timing(rng, kinds, unit * between(rng, 2, 20)), {"hung": "0"}),
    }
    rewards = {"loss": f"(1 + hung) * (n == {room})", "lost": {"arrival": f"n == {room}"}}
    rewards["work"] = {"restart": 1, "recovery": 1}
    return System({"n": room, "hung": 1}, events, f"n == {room}", rewards)


def _tandem(rng: Random, kinds: Iterable[str], unit: float) -> System:
    """Two queues in a row, of which the second overflows."""
    room = rng.randint(6, 14)
    passing = {"a": "a - 1", "b": f"min(b + 1, {room})"}
    events = {
        "arrival": (f"a < {room}", between(rng, 0.05, 0.5) / unit, {"a": "a + 1"}),
        "first": ("a > 0", _timing(rng, kinds, unit * between(rng, 0.4, 1.5)), passing),
        "second": ("b > 0", _timing(rng, kinds, unit), {"b": "b - 1"}),
    }
    rewards = {"loss": f"(1 + a) * (b == {room})", "lost": {"first": f"b == {room}"}}
    return System({"a": room, "b": room}, events, f"b == {room}", rewards | {"work": {"second": 1}})


def _parts(lives: list[Timing], repairs: list[Timing], limit: int) -> System:
    """Parts with a repairer each, or with none, which are down while `limit` of them are."""
    names = [f"x{i}" for i in range(len(lives))]
    failed = " + ".join(names)
    events = {f"failure {x}": (f"{x} == 0", lives[i], {x: "1"}) for i, x in enumerate(names)}
    rewards = {
        "loss": f"max({failed} - {limit - 1}, 0)",
        "lost": dict.fromkeys(events, f"{failed} == {limit - 1}"),
        "work": dict.fromkeys(events, 1),
    }
    for x, repair in zip(names, repairs, strict=False):
        events[f"repair {x}"] = (f"{x} == 1", repair, {x: "0"})
    return System(dict.fromkeys(names, 1), events, f"{failed} >= {limit}", rewards)


def _ageing(rng: Random, kinds: Iterable[str], unit: float) -> System:
    """A few parts whose lives and repairs all have laws of their own."""
    parts = rng.randint(3, 4)
    life = unit * between(rng, 30, 3000)
    lives = [_timing(rng, kinds, life * between(rng, 0.5, 2)) for _ in range(parts)]
    repairs = [_timing(rng, kinds, unit * between(rng, 0.5, 2)) for _ in range(parts)]
    return _parts(lives, repairs, rng.randint(3, parts))


def _reward(system: System, question: str) -> Any:
    """The reward of which `question` asks a mean."""
    named = [reward for name, reward in system.rewards.items() if name in QUERIES[question]]
    return named[0] if named else 1 if question == "T" else system.down


def _by_phases(shape: Callable[..., System], rng: Random, question: str, unit: float) -> Draw:
    """The package solves the twin, which is a plain Markov chain."""
    system = shape(rng, PHASE_TYPE, unit)
    time = between(rng, 20 * unit, 500 * unit)
    twin = expanded(system).model()
    return system, time, float(twin.query(QUERIES[question].format(t=time)).exact())


def _by_embedding(shape: Callable[..., System], rng: Random, question: str, unit: float) -> Draw:
    system = shape(rng, GENERAL, unit)
    return system, math.inf, embedded(system, _reward(system, question), question in UNTIL_DOWN)


def _number(chances: Iterable[float]) -> Any:
    """The law of the number of independent events that happen."""
    return reduce(np.convolve, ([1 - p, p] for p in chances))


def _excess(chances: list[float], limit: int, question: str) -> float:
    """For `_parts` that are down with these chances: the mean loss if that is asked, or P(down)."""
    law = _number(chances)[limit:]
    return law @ np.arange(1, len(law) + 1) if "loss" in QUERIES[question] else law.sum()


def _makes(rng: Random, parts: int, kinds: Iterable[str], mean: float) -> list[Timing]:
    """A delay for each part, of up to three different laws."""
    laws = [_timing(rng, kinds, mean * between(rng, 0.5, 2)) for _ in range(rng.randint(1, 3))]
    return rng.choices(laws, k=parts)


def _repairer_each(rng: Random, question: str, unit: float) -> Draw:
    """Independent alternating renewal processes, whose long run depends only on the means."""
    parts = rng.randint(4, 20)
    limit = rng.randint(2, min(parts, 6))
    lives = _makes(rng, parts, LIVES, unit * parts * between(rng, 5, 500))
    repairs = _makes(rng, parts, GENERAL, unit)
    cycles = [life.mean + repair.mean for life, repair in zip(lives, repairs, strict=True)]
    down = [repair.mean / cycle for repair, cycle in zip(repairs, cycles, strict=True)]
    trips = sum(_number(down[:i] + down[i + 1 :])[limit - 1] / cycles[i] for i in range(parts))
    answer = trips if question == "R S, events" else _excess(down, limit, question)
    return _parts(lives, repairs, limit), math.inf, answer


def _no_repair(rng: Random, question: str, unit: float) -> Draw:
    """Independent lives. The system goes down at most once, and stays so."""
    parts = rng.randint(4, 25)
    limit = rng.randint(2, min(parts, 8))
    lives = _makes(rng, parts, LIVES, unit * between(rng, 5, 1000))
    answer = _excess([life.law.cdf(unit) for life in lives], limit, question)
    return _parts(lives, [], limit), unit, answer


def _erlang_loss(rng: Random, question: str, unit: float) -> Draw:
    """Calls take the first free line. Erlang's formula holds for any law of their lengths."""
    lines = rng.randint(5, 20)
    load = lines * between(rng, 0.03, 0.4)
    length = _timing(rng, GENERAL, unit)
    names = [f"x{i}" for i in range(lines)]
    full = f"{' + '.join(names)} == {lines}"
    events = {"refusal": (full, load / unit, {})}
    for i, x in enumerate(names):
        is_first = " and ".join([*(f"{y} == 1" for y in names[:i]), f"{x} == 0"])
        events[f"call {x}"] = (is_first, load / unit, {x: "1"})
        events[f"end {x}"] = (f"{x} == 1", length, {x: "0"})
    blocked = stats.poisson.pmf(lines, load) / stats.poisson.cdf(lines, load)
    system = System(dict.fromkeys(names, 1), events, full, {"lost": {"refusal": 1}})
    return system, math.inf, blocked * (1 if question == "S" else load / unit)


def _inspections(rng: Random, question: str, _: float) -> Draw:
    """Hidden faults (1) that periodic tests send to repair (2). Whole times let tests coincide."""
    parts = rng.randint(2, 4)
    names = [f"x{i}" for i in range(parts)]
    limit = rng.randint(2, parts)
    period = 12 * rng.choice([1, 14, 60, 730])
    rate = between(rng, 1e-5, 0.03) / period
    failed = " + ".join(f"({x} > 0)" for x in names)
    events, lost = {}, {}
    if rng.random() < 0.3:
        shock = {x: f"max({x}, 1)" for x in names[:2]}
        events["common cause"] = ("True", rate * between(rng, 1e-4, 0.03), shock)
    for x in names:
        delay = period * rng.choice([1, 1, 2])
        test = Fixed(delay, first=rng.choice([None, delay * rng.randint(1, 3) // 4]))
        events[f"fault {x}"] = (f"{x} == 0", rate * between(rng, 0.5, 2), {x: "1"})
        events[f"test {x}"] = ("True", Timing("fixed", test, delay), {x: f"2 if {x} > 0 else 0"})
        events[f"repair {x}"] = (f"{x} == 2", between(rng, 3, 100) / period, {x: "0"})
        lost[f"test {x}"] = f"({x} == 1) * ({failed} >= {limit})"
    rewards = {"loss": f"max({failed} - {limit - 1}, 0)", "lost": lost}
    system = System(dict.fromkeys(names, 2), events, f"{failed} >= {limit}", rewards)
    end = period * rng.randint(2, 20) + rng.choice([0, rng.randrange(period)])
    last, total = periodic(system, _reward(system, question), end, question == "F<=t")
    return system, end, total if "C<=t" in question else last


def _escalation(rng: Random, question: str, unit: float) -> Draw:
    """At each stage a cure races a worsening, and the loser is dropped: a semi-Markov process."""
    top = rng.randint(2, 5)
    onset = _timing(rng, LIVES, unit * between(rng, 10, 1000))
    repair = _timing(rng, GENERAL, unit)
    events = {"onset": ("stage == 0", onset, {"stage": "1"})}
    reached, cured, spent = 1.0, 0.0, onset.mean  # in a cycle from stage 0 to stage 0
    for stage in range(1, top):
        is_timeout = rng.random() < 0.5
        cure = _timing(rng, (*LIVES, "Pareto") if is_timeout else GENERAL, unit)
        kinds, margins = (["fixed"], (3, 30)) if is_timeout else (LIVES, (10, 1000))
        worsening = _timing(rng, kinds, unit * between(rng, *margins))
        events[f"cure {stage}"] = (f"stage == {stage}", cure, {"stage": "0"})
        events[f"worsening {stage}"] = (f"stage == {stage}", worsening, {"stage": "stage + 1"})
        worse, better, stay = race(worsening, cure)
        spent += reached * stay
        cured += reached * better
        reached *= worse
    events["repair"] = (f"stage == {top}", repair, {"stage": "0"})
    cures = {f"cure {stage}": 1 for stage in range(1, top)}
    system = System({"stage": top}, events, f"stage == {top}", {"lost": {"repair": 1}})
    system.rewards["work"] = cures
    rate = reached / (spent + reached * repair.mean)
    if question in UNTIL_DOWN:
        total = spent if question == "T" else cured
        return system, math.inf, total / reached if reached else math.inf
    return system, math.inf, rate * (repair.mean if question == "S" else 1)


_ONE_CLOCK = {
    "M/G/1/K at low load": partial(_queue, notation="M/G", busy=False),
    "M/G/1/K at high load": partial(_queue, notation="M/G", busy=True),
    "G/M/1/K at low load": partial(_queue, notation="G/M", busy=False),
    "G/M/1/K at high load": partial(_queue, notation="G/M", busy=True),
    "one crew": _crew,
    "watchdog": _watchdog,
}
_PHASES = {
    "G/G/1/K at low load": partial(_queue, notation="G/G", busy=False),
    "G/G/1/K at high load": partial(_queue, notation="G/G", busy=True),
    "one crew, in phases": _crew,
    "watchdog, in phases": _watchdog,
    "tandem": _tandem,
    "ageing parts": _ageing,
}

#: By name: the function that draws, and the questions that it can answer.
FAMILIES: dict[str, tuple[Callable[[Random, str, float], Draw], tuple[str, ...]]] = {
    **{name: (partial(_by_embedding, x), LONG_RUN + UNTIL_DOWN) for name, x in _ONE_CLOCK.items()},
    **{name: (partial(_by_phases, x), (*QUERIES, "F<=t", "F<=t")) for name, x in _PHASES.items()},
    "a repairer each": (_repairer_each, LONG_RUN),
    "no repair": (_no_repair, ("F<=t", "instant", "R C<=t, events", "R I=t")),
    "Erlang loss": (_erlang_loss, ("S", "R S, events")),
    "periodic tests": (_inspections, MISSION),
    "races": (_escalation, ("S", "R S, events", *UNTIL_DOWN)),
}


def case(seed: int) -> Case:
    """The case of `seed`. Successive seeds take the families in turn."""
    rng = Random(seed)
    family = list(FAMILIES)[seed % len(FAMILIES)]
    draw, questions = FAMILIES[family]
    question = rng.choice(questions)
    low, high = (1 / RARE[1], 1 / RARE[0]) if question in UNTIL_DOWN else RARE
    answer = math.nan
    while not low < answer < high:
        system, time, answer = draw(rng, question, between(rng, 0.1, 30))
    laws = " and ".join(sorted({timing.name for timing in system.clocks.values()}))
    problem = system.model().query(QUERIES[question].format(t=time))
    return Case(f"{family}, {laws}, {question}", problem, float(answer))
