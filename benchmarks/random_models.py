"""Random models that have too many states to list, and yet an exact answer.

A core of a few counters that act on one another is coupled to a crowd of parts. Parts of one kind
are exchangeable, so a small twin that only counts them has the same answer. Or many unequal copies
of a core run side by side, and independence gives the answer. The model is then reworded at random.
"""

import math
import re
import tempfile
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import product
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import binom

from rarely import LogFloat, Model

QUERIES = {
    "F<=t": "P=? [ F<={t} down ]",
    "U<=t": "P=? [ safe U<={t} down ]",
    "U": "P=? [ safe U down ]",
    "before init": "",
    "F[s,t]": "P=? [ F[{s},{t}] down ]",
    "G<=t": "P=? [ G<={t} calm ]",
    "instant": "P=? [ F={t} down ]",
    "S": "S=? [ down ]",
    "T": "T=? [ F down ]",
    "R F": 'R{{"upkeep"}}=? [ F down ]',
    "R C<=t": 'R{{"loss"}}=? [ C<={t} ]',
    "R I=t": 'R{{"loss"}}=? [ I={t} ]',
    "R S": 'R{{"loss"}}=? [ S ]',
}
SEPARABLE = ("F<=t", "F[s,t]", "instant", "S", "R C<=t", "R I=t", "R S")
STOPPING = ("F<=t", "U<=t", "U", "before init", "T", "R F")
CROWDS = {"flags": 1, "two kinds": 2, "three kinds": 3, "three-state parts": 1}
CORE_STATES = {"flags": 500, "two kinds": 100, "three kinds": 50, "three-state parts": 120}
LINKS = ("speed", "wear", "block", "purge", "trip", "gate", "feed", "spill", "common cause")
JUMPS = 3000  # of a typical path, at most


class Case(NamedTuple):
    """A question about a random model, and its answer."""

    name: str
    problem: Any
    exact: LogFloat | float


@dataclass
class Event:
    """A rule, with an upper bound on its rate."""

    guard: str
    rate: str
    update: dict[str, str]
    peak: float

    def speed(self, factor: Any, peak: float) -> None:
        """Multiply the rate by an expression that is at most `peak`."""
        self.rate += f" * {factor}"
        self.peak *= peak


@dataclass
class System:
    """A model as text, in rates. Its formulas `down`, `safe` and `calm` are asked about."""

    variables: dict[str, Any] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    formulas: dict[str, str] = field(default_factory=dict)

    def add(self, guard: str, rate: float, update: dict[str, str]) -> Event:
        """Add an event of constant rate."""
        self.events.append(Event(guard, str(rate), update, rate))
        return self.events[-1]

    def rewritten(self, pattern: str, new: Any) -> "System":
        """A copy, with `re.sub` applied to every name and expression."""

        def sub(text: Any) -> Any:
            if isinstance(text, dict):
                return {sub(name): sub(value) for name, value in text.items()}
            return re.sub(pattern, new, text) if isinstance(text, str) else text

        events = [Event(sub(e.guard), sub(e.rate), sub(e.update), e.peak) for e in self.events]
        return System(sub(self.variables), events, sub(self.formulas))


class Kind(NamedTuple):
    """Exchangeable parts, which go from state i to the next, cyclically, at `rates[i]`."""

    name: str
    size: int
    rates: list[Event]


class Clock(NamedTuple):
    """How rates become a model, and how many of its units of time make one of theirs."""

    kind: str
    scale: float

    def time(self, time: float) -> float:
        """A time in the model's units."""
        scaled = time * self.scale
        return float(f"{scaled:.3g}") if self.kind == "ctmc" else min(math.ceil(scaled), JUMPS)


def between(rng: Random, low: float, high: float) -> float:
    """Log-uniform, to three digits."""
    return float(f"{low * (high / low) ** rng.random():.3g}")


def _factor(rng: Random, x: str, top: int, gain: float) -> str:
    """From 1 up to `gain` with `x`: linear, exponential, by a threshold, or by a resonance."""
    k = rng.randint((top + 1) // 2, top)
    smooth = [f"(1 + {gain - 1:.4g} * {x} / {top})", f"pow({gain}, {x} / {top})"]
    resonance = f"(1 + {gain - 1:.4g} / (1 + 200 * pow({x} - {k}, 2)))"
    return rng.choice([*smooth, resonance, *[f"(({x} >= {k}) ? {gain} : 1)"] * 2])


def _core(rng: Random, states: int, local: bool) -> System:
    """Counters that act on x0 in chains. If `local`, an event changes only one of them."""
    count = rng.randint(2, min(5, int(math.log2(states)) - 1))
    tops = [rng.randint(6, 25)] + [rng.choice([1, 1, 2, 3, 4, 6, 10]) for _ in range(count - 1)]
    while math.prod(top + 1 for top in tops) > states:
        tops[max(range(count), key=lambda i: tops[i] / (1 if i else 3.5))] -= 1
    core = System({f"x{i}": (0, top, 0) for i, top in enumerate(tops)})
    moves = []
    for i, (x, top) in enumerate(zip(core.variables, tops, strict=True)):
        phase = i > 0 and top > 1 and rng.random() < 0.12
        service = between(rng, 0.03, 1.5) if i else 1.0
        load = max(10 ** -(rng.uniform(*((0.5, 7) if i else (4, 22))) / top), 1e-4)
        batch = f"min({x} + {rng.randint(2, 3)}, {top})"
        higher = batch if top > 5 and rng.random() < 0.2 else f"{x} + 1"
        arrival = service if phase else between(rng, load * service, load * service)
        up = core.add(f"{x} < {top}", arrival, {x: higher if top > 1 else "1"})
        lower = {x: "0" if phase or top == 1 else f"{x} - 1"}
        down = core.add(f"{x} = {top}" if phase else f"{x} > 0", service, lower)
        if top > 2 and rng.random() < 0.2:
            down.speed(f"min({x}, 3) / 2", 1.5)
        moves.append((up, down))
    for i in range(1, count):
        for j in {rng.choice([i - 1, rng.randrange(i)]) for _ in range(rng.randint(1, 2))}:
            link = rng.choice(LINKS[: 6 if local else None] + LINKS[:3])
            _link(rng, core, link, f"x{i}", f"x{j}", moves[i][1], *moves[j])
        if rng.random() < 0.2:  # feedback
            moves[i][0].speed(_factor(rng, "x0", tops[0], 4), 4)
    return core


def _link(
    rng: Random, core: System, link: str, x: str, y: str, leave: Event, up: Event, down: Event
) -> None:
    """Let `x`, which falls by `leave`, act on `y`, which moves by `up` and `down`."""
    top, room = core.variables[x][1], core.variables[y][1]
    k = rng.randint((top + 1) // 2, top)
    if link == "speed":
        gain = between(rng, 2, max(3, min(2000, 3 / up.peak)))
        up.speed(_factor(rng, x, top, gain), gain)
    elif link == "wear":
        down.rate += f" / {_factor(rng, x, top, between(rng, 4, 200))}"
    elif link == "block":
        down.guard += f" & ({x} < {k})"
    elif link == "purge":  # a protection, without which y would soon be full
        core.add(f"{y} > 0 & ({x} < {k})", between(rng, 1, 5), {y: "0"})
        gain = between(rng, 1, max(1, min(30, 1 / up.peak)))
        up.speed(gain, gain)
    elif link == "trip":
        core.add(f"{y} < {room} & ({x} >= {k})", between(rng, 0.2, 2), {y: up.update[y]})
    elif link == "gate":
        up.guard += f" & ({x} >= {rng.randint(1, k)})"
    elif link == "feed":
        leave.update[y] = f"min({y} + 1, {room})"
    elif link == "spill":
        core.add(f"{x} > 0", between(rng, 1e-3, 0.1), {y: f"min({y} + {x}, {room})", x: "0"})
    else:
        both = {x: str(top), y: f"min({y} + {rng.randint(1, (room + 1) // 2)}, {room})"}
        core.add(f"{x} < {top}", between(rng, 1e-9, 1e-4), both)


def _aim(rng: Random, core: System, target: str) -> None:
    """Define the target and the other sets."""
    y, z = (rng.choice(list(core.variables)[1:]) for _ in range(2))
    top, room = core.variables["x0"][1], core.variables[y][1]
    down = {
        "sum": f"x0 + {y} >= {top + room // 2}",
        "conjunction": f"(x0 >= {top - 1}) & ({y} >= {rng.randint(1, room)})",
        "disjunction": f"(x0 >= {top}) | (x0 >= {(top + 1) // 2}) & ({y} >= {room})",
        "alarm": "(x9 >= 1)",
    }
    if target == "alarm":
        core.variables["x9"] = (0, 1, 0)
        core.add(f"x9 < 1 & (x0 >= {top - 1})", between(rng, 0.01, 2), {"x9": "1"})
        core.add("x9 > 0 & (x0 < 2)", between(rng, 0.1, 1), {"x9": "0"})
    core.formulas["down"] = down.get(target, f"(x0 >= {top})")
    core.formulas["safe"] = f"({z} < {rng.randint(1, core.variables[z][1])})"
    core.formulas["calm"] = f"(x0 < {rng.randint(1, 3)})"
    core.formulas["loss"] = rng.choice(["down ? 1 + x0 : 0", f"max(x0 - {top - 2}, 0)"])
    core.formulas["upkeep"] = rng.choice(["1 + x0", f"0.1 + {y}"])


def _crowd(rng: Random, core: System, family: str, size: int, traits: set[str]) -> list[Kind]:
    """Draw the kinds of part, and let the core read their counts: a1 for kind a in state 1."""
    others = [max(1, size // (3 * CROWDS[family] - 3 or 1))] * (CROWDS[family] - 1)
    names = [x for x in core.variables if x != "x9"]
    kinds = []
    for name, n in zip("abc", [size - sum(others), *others], strict=False):
        repair = between(rng, 0.03, 0.3)
        load = between(rng, 0.25, 0.8) if "busy" in traits else between(rng, 0.002, 0.05)
        rates = [repair * load, *[2 * repair] * (family == "three-state parts"), repair]
        kinds.append(Kind(name, n, [Event("", f"{rate:.3g}", {}, rate) for rate in rates]))
        if "driven" in traits:
            x, gain = rng.choice(names), between(rng, 2, max(3, 1.5 / load))
            kinds[-1].rates[0].speed(_factor(rng, x, core.variables[x][1], gain), gain)
        for count in (f"{name}{state}" for state in range(1, len(rates))):
            i = rng.choice([0, rng.randrange(len(names))])
            up, down = core.events[2 * i : 2 * i + 2]
            gain = between(rng, 1.3, 2) if "weak" in traits else between(rng, 3, 20)
            k = math.ceil(n * (rng.uniform(0.4, 0.7) if "busy" in traits else rng.uniform(0, 0.2)))
            reading = rng.choice(["sum", "product", "threshold", "each"])
            if reading == "sum":
                up.speed(f"(1 + {(gain - 1) / n:.3g} * {count})", gain)
            elif reading == "product":
                down.rate += f" * pow({gain ** (-0.5 / k):.3g}, {count})"
            elif reading == "threshold":
                down.rate += f" / (({count} >= {rng.choice([1, k])}) ? {gain} : 1)"
            else:
                rate = f"{count} * {(gain - 1) / n:.3g} * {up.rate}"
                core.events.append(Event(up.guard, rate, dict(up.update), up.peak * (gain - 1)))
    if "k of n" in traits:
        failed = " + ".join(f"{kind.name}{len(kind.rates) - 1}" for kind in kinds)
        k = math.ceil(size * rng.uniform(0.45, 0.7))
        core.formulas |= {"down": f"({failed} >= {k})", "loss": f"max({failed} - {k - 1}, 0)"}
    return kinds


def _counted(core: System, kinds: list[Kind], clock: Clock) -> System:
    """The twin, in which a kind is its counts."""
    twin = System(dict(core.variables), list(core.events), core.formulas)
    for name, n, rates in kinds:
        counts = [f"{name}{state}" for state in range(1, len(rates))]
        twin.variables |= dict.fromkeys(counts, (0, n, 0))
        if clock.kind == "tick":  # all flags move at once, so binomial numbers fail and recover
            fail, mend = (float(event.rate) / clock.scale for event in rates)
            for old in range(n + 1):
                stay = binom.pmf(range(old + 1), old, 1 - mend)
                law = np.convolve(stay, binom.pmf(range(n - old + 1), n - old, fail))
                for new in set(range(n + 1)) - {old}:
                    twin.add(f"{name}1 = {old}", law[new] * clock.scale, {f"{name}1": str(new)})
            continue
        for state, event in enumerate(rates):
            number = counts[state - 1] if state else f"({n} - {' - '.join(counts)})"
            update = _recount(name, state, len(rates))
            twin.events.append(Event(f"{number} > 0", f"{number} * {event.rate}", update, 0))
    return twin


def _recount(name: str, state: int, states: int) -> dict[str, str]:
    """The change of the counts as a part leaves `state`."""
    signs = {state: "-", (state + 1) % states: "+"}
    return {f"{name}{i}": f"{name}{i} {sign} 1" for i, sign in signs.items() if i}


def _spelt_out(rng: Random, system: System, kind: Kind, local: bool) -> System:
    """Add a variable for each part, and read the counts from those."""
    name, size, rates = kind
    parts = [f"{name}_{i}" for i in range(size)]
    kept_up = not local and rng.random() < 0.25
    for state in range(1, len(rates)):
        count = f"{name}{state}"
        tests = [f"{part} = {state}" for part in parts]
        powers = " * ".join(rf"({test} ? \1 : 1)" for test in tests)
        system = system.rewritten(rf"pow\(([\d.]+), {count}\)", powers)
        system = system.rewritten(rf"\({count} >= 1\)", f"({' | '.join(tests)})")
        for event in [e for e in system.events if e.rate.startswith(f"{count} * ")]:
            rate = event.rate.removeprefix(f"{count} * ")
            system.events.remove(event)
            system.events += [
                replace(event, guard=f"{event.guard} & {t}", rate=rate) for t in tests
            ]
        if kept_up:
            system.variables[count] = (0, size, 0)
        else:
            terms = parts if len(rates) == 2 else [f"({test} ? 1 : 0)" for test in tests]
            system.formulas[count] = " + ".join(terms)
    for part, (state, event) in product(parts, enumerate(rates)):
        system.variables[part] = (0, len(rates) - 1, 0)
        update = {part: str((state + 1) % len(rates))}
        update |= _recount(name, state, len(rates)) if kept_up else {}
        system.events.append(replace(event, guard=f"{part} = {state}", update=update))
    return system


def _reworded(rng: Random, system: System) -> System:
    """The same system, with other variables, other conditions and another order."""
    styles = {
        x[:2]: rng.choice(["plain", "plain", "downwards", "mirror"]) for x in system.variables
    }
    booleans, formulas, mirrored = rng.random() < 0.5, {}, set()

    def condition(match: re.Match[str]) -> str:
        x, sign, k = match[1], match[2], int(match[3])
        top = system.variables.get(x, (0, None))[1]
        if top and styles[x[:2]] == "mirror":
            mirrored.add(x)
            return f"({x}_mirror {'>' if sign == '<' else '<='} {top - k})"
        name = f"{x}_{'below' if sign == '<' else 'from'}_{k}"
        arithmetic = [f"(floor({x} / {k}) {sign} 1)", f"({x} * {x} {sign} {k * k})"]
        extremes = [f"(min({x}, {k}) {sign} {k})", f"(max({x} - {k - 1}, 0) {sign} 1)"]
        wording = rng.choice([*[match[0]] * 4, name, name, *arithmetic, *extremes])
        formulas.update({name: match[0]} if wording == name else {})
        return wording

    system = system.rewritten(r"\((\w+) (>=|<) (\d+)\)", condition)
    system.formulas |= formulas
    for x, (_, top, _) in list(system.variables.items()):
        updates = [event.update for event in system.events if x in event.update]
        if x in mirrored:
            system.variables[f"{x}_mirror"] = (0, top, top)
            for update in updates:
                update[f"{x}_mirror"] = f"{top} - ({update[x]})"
        elif top == 1 and booleans:
            del system.variables[x]
            system.variables[f"{x}_on"] = False
            system.formulas[x] = f"{x}_on ? 1 : 0"
            for update in updates:
                new = update.pop(x)
                update[f"{x}_on"] = {"0": "false", "1": "true"}.get(new, f"{new} > 0")
            system = system.rewritten(rf"(?<![*+] )\b{x} (= 1|> 0|>= 1)\b", f"{x}_on")
            system = system.rewritten(rf"(?<![*+] )\b{x} (= 0|< 1)\b", f"!{x}_on")
        elif top and styles[x[:2]] == "downwards":
            del system.variables[x]
            system.variables[f"{x}_left"] = (0, top, top)
            system.formulas[x] = f"{top} - {x}_left"
            steps = {f"{x} + 1": f"{x}_left - 1", f"{x} - 1": f"{x}_left + 1"}
            for update in updates:
                new = update.pop(x)
                update[f"{x}_left"] = steps.get(new, f"{top} - ({new})")
    if rng.random() < 0.5:
        rng.shuffle(system.events)
        system.variables = dict(rng.sample(list(system.variables.items()), len(system.variables)))
    return system


def _unbounded(system: System) -> System:
    """Free x0 of its bound. That changes nothing if paths stop when they reach it."""
    top = system.variables["x0"][1]
    system = system.rewritten(rf"^x0 < {top}\b", "true")
    system = system.rewritten(rf"^min\((x0 \+ \w+), {top}\)$", r"\1")
    system.variables["x0"] = (0, None, 0)
    return system


def _total(events: list[Event]) -> str:
    return " + ".join(f"({event.guard} ? {event.rate} : 0)" for event in events)


def _model(system: System, clock: Clock, rewards: tuple[str, ...] = ("loss", "upkeep")) -> Model:
    """In continuous time, uniformised, as a lazy jump chain, or with modules that move at once."""
    if clock.kind == "tick":
        return _synchronised(system, clock.scale, rewards)
    formulas = system.formulas | {"total": _total(system.events)}
    divisor = "(total + 0.1)" if clock.kind == "jump chain" else clock.scale
    events = [(e.guard, f"{e.rate} / {divisor}", e.update) for e in system.events]
    if clock.kind != "ctmc":
        events.append(("true", f"({divisor} - total) / {divisor}", {}))
    kind = "ctmc" if clock.kind == "ctmc" else "dtmc"
    costs = {name: name for name in rewards}
    return Model(system.variables, events, kind=kind, formulas=formulas, rewards=costs)


def _synchronised(system: System, scale: float, rewards: tuple[str, ...]) -> Model:
    """A PRISM file with a module for each variable, all of which move on every tick."""
    lines = ["dtmc", *(f"formula {name} = {text};" for name, text in system.formulas.items())]
    for owned in dict.fromkeys(tuple(event.update) for event in system.events):
        events = [event for event in system.events if tuple(event.update) == owned]
        lines.append(f"module of_{owned[0]}")
        for x in owned:
            bounds = system.variables[x]
            lines.append(f"{x} : {'[{}..{}] init {}'.format(*bounds) if bounds else 'bool'};")
        lines.append("[tick] true ->")
        for event in events:
            update = " & ".join(f"({x}' = {new})" for x, new in event.update.items())
            lines.append(f"{_total([event])} / {scale} : {update} +")
        lines += [f"1 - ({_total(events)}) / {scale} : true;", "endmodule"]
    lines += [f'rewards "{name}" true : {name}; endrewards' for name in rewards]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.prism")
        path.write_text("\n".join(lines))
        return Model.read(path)


def _clock(rng: Random, kind: str, peak: float) -> Clock:
    scales = {"ctmc": rng.choice([1, 1, 1, 1e-3, 60, 3600]), "jump chain": 2}
    return Clock(kind, scales.get(kind, math.ceil(1.05 * peak)))


def _ask(model: Model, question: str, time: float) -> Any:
    if question == "before init":
        return model.hitting("down", "init")
    begin = time // 2 if isinstance(time, int) else time / 2
    return model.query(QUERIES[question].format(s=begin, t=time))


def _solve(model: Model, question: str, time: float) -> float:
    return float(_ask(model, question, time).exact())


def _rarity(answer: float, question: str, time: float) -> float:
    """The answer on the scale of a probability."""
    if question in ("T", "R F"):
        return time / answer
    return answer / time if question == "R C<=t" else answer


def _span(twin: System, clock: Clock, peak: float) -> float:
    """A time in which a typical path makes at most some `JUMPS` jumps."""
    if clock.kind != "ctmc":
        return JUMPS
    pace = _model(twin, Clock("ctmc", 1), ("total",)).query("R=? [ I=30 ]").exact()
    return clock.time(min(JUMPS / float(pace), 4 * JUMPS / peak))


def _simulable(twin: Model, question: str, answer: float, span: float) -> bool:
    """Whether paths without a deadline end, or forget their start, within `span`."""
    if question == "U":
        return twin.hitting("down | !safe", time=span).exact() > 0.8
    if question == "before init":
        return twin.occupancy("init", time=span).exact() > 0.02
    if question in ("T", "R F"):  # failures then come as in a Poisson process
        expected = -math.expm1(-span / _solve(twin, "T", span))
        return 0.7 < _solve(twin, "F<=t", span) / expected < 1.3
    if question in ("S", "R S"):
        return 0.9 < _solve(twin, "instant" if question == "S" else "R I=t", span) / answer < 1.1
    return True


class Plan(NamedTuple):
    """What is kept from one draw to the next, so that rejection does not skew the mix."""

    family: str
    clock: str
    question: str
    target: str
    low: float
    high: float


def _coupled(rng: Random, plan: Plan, crowd: int | None) -> tuple[Any, float] | None:
    """A core with a crowd, unless it is unfit."""
    family, question, local = plan.family, plan.question, plan.clock == "tick"
    states = (80 if local else CORE_STATES[family]) // (2 if plan.target == "alarm" else 1)
    core = _core(rng, states, local)
    _aim(rng, core, plan.target)
    traits = {plan.target, rng.choice(["weak", "strong"])}
    traits |= {"busy"} if question != "before init" and rng.random() < 0.5 else set()
    traits |= {"driven"} if not local and (plan.target == "k of n" or rng.random() < 0.4) else set()
    size = rng.randint(16, 17) if family == "three-state parts" else rng.randint(25, 30)
    kinds = _crowd(rng, core, family, crowd or size, traits)
    peak = sum(event.peak for event in core.events)
    peak += sum(kind.size * max(event.peak for event in kind.rates) for kind in kinds)
    if peak > 40:
        return None
    clock = _clock(rng, plan.clock, peak)
    time = clock.time(between(rng, *((50, 500) if question == "G<=t" else (10, 300))))
    frozen = _model(core.rewritten(r"\b[abc][12]\b", "0"), clock)  # without the crowd
    if plan.target != "k of n":  # a cheap screen
        rarity = _rarity(_solve(frozen, question, time), question, time)
        if not plan.low * 1e-5 < rarity < plan.high * (1e3 if question == "G<=t" else 1):
            return None
    counted = _counted(core, kinds, clock)
    span = _span(counted, clock, peak)
    time, twin = min(time, span), _model(counted, clock)
    answer = _solve(twin, question, time)
    if not plan.low < _rarity(answer, question, time) < plan.high:
        return None
    bears = not 0.75 < _solve(frozen, question, time) / answer < 1.33
    if not bears or not _simulable(twin, question, answer, span):
        return None
    stops = question in STOPPING and plan.target in ("threshold", "disjunction")
    if stops and plan.clock in ("ctmc", "jump chain") and rng.random() < 0.5:
        core = _unbounded(core)
    for kind in kinds:
        core = _spelt_out(rng, core, kind, local)
    return _ask(_model(_reworded(rng, core), clock), question, time), answer


def _independent(rng: Random, plan: Plan, crowd: int | None) -> tuple[Any, float] | None:
    """Unequal groups of which any may fail, or any two at once, unless they are unfit."""
    core = _core(rng, 24 if plan.target == "alarm" else 48, plan.clock == "tick")
    _aim(rng, core, plan.target)
    question, peak = plan.question, 2 * sum(event.peak for event in core.events)
    clock, count = _clock(rng, plan.clock, peak), max(2, crowd // 2) if crowd else 16
    needed = rng.choice([1, 1, 2]) if question in ("instant", "S") else 1
    span = _span(core, clock, peak / count) / (count if plan.clock == "ctmc" else 1)
    time = min(clock.time(between(rng, 10, 300)), span)
    system, answers = System(), []
    for i in range(count):
        group = core.rewritten(r"\b(x\d|down|safe|calm|loss|upkeep)\b", rf"\1_{i}")
        for event in group.events:
            event.speed(between(rng, 0.75, 1.33), 1.33)
        alone = _model(group.rewritten(rf"_{i}\b", ""), clock)
        answers.append(_solve(alone, question, time))
        fit = plan.low < _rarity(answers[-1], question, time) ** needed < plan.high
        if not fit or not _simulable(alone, question, answers[-1], span):
            return None
        system.variables |= group.variables
        system.events += group.events
        system.formulas |= group.formulas
    law = reduce(np.convolve, ([1 - p, p] for p in answers))
    answer = sum(answers) if question.startswith("R") else float(law[needed:].sum())
    if max(answers) > sum(answers) * (0.9 if crowd else 0.4):
        return None
    if _rarity(answer, question, time) > plan.high:
        return None
    number = " + ".join(f"(down_{i} ? 1 : 0)" for i in range(count))
    either = " | ".join(f"down_{i}" for i in range(count))
    system.formulas["down"] = either if needed == 1 else f"{number} >= {needed}"
    system.formulas["loss"] = " + ".join(f"loss_{i}" for i in range(count))
    return _ask(_model(_reworded(rng, system), clock, ("loss",)), question, time), answer


def case(seed: int, crowd: int | None = None) -> Case:
    """The case of `seed`, whose model has at least 2^25 states.

    With `crowd=3` or 4 there are only so many parts, or two groups, and `problem.exact()` can check
    the answer. That case has the same name, but may be another draw.
    """
    rng = Random(seed)
    clock = rng.choices(["ctmc", "uniformised", "jump chain", "tick"], [75, 10, 8, 7])[0]
    families = {"ctmc": [*CROWDS, "flags", "groups"], "tick": ["flags", "flags", "groups"]}
    family = rng.choice(families.get(clock, [*CROWDS, "flags"]))
    question = rng.choice(SEPARABLE if family == "groups" else [*QUERIES, "F<=t", "F<=t"])
    targets = ["threshold", "threshold", "sum", "conjunction", "disjunction", "alarm", "k of n"]
    core_only = family == "groups" or question == "G<=t" or clock == "tick"
    target = rng.choice(targets[:-1] if core_only else targets)
    band = rng.choices([(1e-25, 1e-4), (1e-25, 1e-9), (1e-4, 0.5)], [60, 34, 6])[0]
    if crowd and target == "k of n":  # so few parts cannot make it very rare
        band = (1e-25, 0.5)
    plan = Plan(family, clock, question, target, *band)
    draw = _independent if family == "groups" else _coupled
    while not (found := draw(rng, plan, crowd)):
        pass
    time = clock if clock == "ctmc" else f"dtmc ({clock})"
    return Case(f"{family}, {target}, {time}, {question}", *found)
