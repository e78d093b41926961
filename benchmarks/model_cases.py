"""Models for the tests and the benchmarks: small ones that `exact()` checks, and like parts."""

from typing import Any

from rarely import LogFloat, Model


def plant(count: int) -> tuple[Any, LogFloat]:
    """The README's parts with one repair crew, and the answer from the chain of their count."""
    names = [f"down{i}" for i in range(count)]
    events = [(f"not {x}", 1e-4, {x: True}) for x in names]
    events += [(x, "1 / failed", {x: False}) for x in names]
    model = Model(dict.fromkeys(names, False), events, formulas={"failed": " + ".join(names)})
    twin = Model({"failed": (0, count)}, counter("failed", count, f"1e-4 * ({count} - failed)", 1))
    return model.hitting("failed >= 6", time=100), twin.hitting("failed >= 6", time=100).exact()


def tandem(arrival: float, first: float, second: float, kind: str = "ctmc") -> Model:
    events = [
        (True, arrival, {"a": "a + 1"}),
        ("a > 0", first, {"a": "a - 1", "b": "b + 1"}),
        ("b > 0", second, {"b": "b - 1"}),
    ]
    if kind == "dtmc":
        events.append((True, f"{first} * (a == 0) + {second} * (b == 0)", {}))
    return Model({"a": (0, None, 1), "b": (0, None)}, events, kind=kind)


def parts(count: int, failure: float, repair: float = 1.0) -> Model:
    names = [f"x{i}" for i in range(count)]
    events = [(f"not {x}", failure, {x: True}) for x in names]
    events += [(x, repair, {x: False}) for x in names]
    total = {"failed": " + ".join(names)}
    return Model(dict.fromkeys(names, False), events, formulas=total, rewards={"lost": "failed"})


QUEUE = Model(
    {"n": (0, 30)},
    [("n < 30", 1, {"n": "n + 1"}), ("n > 0", 3, {"n": "n - 1"})],
    rewards={"excess": "max(n - 20, 0)"},
)
TWO_GROUPS = Model(
    {"p": (0, 4), "q": (0, 5)},
    [
        ("p < 4", "0.002 * (4 - p)", {"p": "p + 1"}),
        ("q < 5", "0.005 * (5 - q)", {"q": "q + 1"}),
        ("p > 0", 1, {"p": "p - 1"}),
        ("q > 0 and p == 0", 2, {"q": "q - 1"}),
    ],
)
# The cooling fails very rarely, and the target mentions neither it nor anything that it changes.
COOLING = Model(
    {"n": (0, 20), "hot": False},
    [
        ("n < 20", "3 if hot else 0.1", {"n": "n + 1"}),
        ("n > 0", 1, {"n": "n - 1"}),
        ("not hot", 1e-9, {"hot": True}),
        ("hot", 0.2, {"hot": False}),
    ],
)
COMMON_CAUSE = Model(
    {"n": (0, 6)},
    [("n < 6", 0.01, {"n": "n + 1"}), ("n > 0", 1, {"n": "n - 1"}), ("n == 0", 1e-12, {"n": 6})],
)
ALARM = Model(
    {"n": (0, 12), "alarm": False},
    [
        ("n < 12", 0.2, {"n": "n + 1"}),
        ("n > 0", 1, {"n": "n - 1"}),
        ("n == 12 and not alarm", 0.5, {"alarm": True}),
    ],
)


def counter(name: str, top: int, up: float | str, down: float | str) -> list[tuple]:
    return [
        (f"{name} < {top}", up, {name: f"{name} + 1"}),
        (f"{name} > 0", down, {name: f"{name} - 1"}),
    ]


# The queue overflows once its servers have failed, which the target does not mention.
SERVERS = Model(
    {"n": (0, 25), "lost": (0, 4)},
    [*counter("n", 25, 0.1, "1 if lost < 4 else 0"), *counter("lost", 4, 1e-4, 0.01)],
)
WEAR_OUT = Model(
    {"n": (0, 6), "age": (0, 10)},
    [*counter("n", 6, "1e-3 * (1 + 999 * floor(age / 10))", 1), *counter("age", 10, 0.02, 0)],
)
# A wreck is rare, but costly, and takes most of the time to rebuild.
WRECK = Model(
    {"n": (0, 8)},
    [*counter("n", 8, 0.1, "1 if n < 8 else 0"), ("n == 8", 1e-8, {"n": 0})],
    rewards={"cost": "1 + 1e8 * (n == 7)"},
)
PROBLEMS = {
    "light tandem": tandem(0.05, 0.5, 0.45).hitting("a + b >= 40", "a + b == 0"),
    "discrete tandem": tandem(0.1, 0.5, 0.4, "dtmc").hitting("b >= 15", "a >= 50", time=60),
    "two groups both down": TWO_GROUPS.hitting("p >= 3 and q >= 3", time=100),
    "either of two groups down": TWO_GROUPS.hitting("p == 4 or q == 5", time=100),
    "before returning": TWO_GROUPS.hitting("p == 4", "init"),
    "long run": TWO_GROUPS.occupancy("p == 4"),
    "long queue at an instant": QUEUE.occupancy("n >= 20", time=15),
    "long queue within an interval": QUEUE.query("P=? [ F[20,30] n>=20 ]"),
    "queue length, until": QUEUE.query("P=? [ n<25 U<=10 n=20 ]"),
    "queue always short": QUEUE.query("P=? [ G<=30 n<2 ]"),
    "queue never empty in an interval": QUEUE.query("P=? [ G[5,30] n>0 ]"),
    "mean time": QUEUE.query("T=? [ F n=20 ]"),
    "reward": QUEUE.query("R=? [ C<=50 ]"),
    "hidden mode": COOLING.hitting("n == 20", time=100),
    "common cause": COMMON_CAUSE.hitting("n == 6", time=10),
    "hidden servers": SERVERS.hitting("n == 25", time=1000),
    "hidden wear": WEAR_OUT.hitting("n == 6", time=100),
    "slow rebuilding": WRECK.occupancy("n == 0"),
    "rare penalty": WRECK.query("R=? [ C<=20 ]"),
    "alarm at a full queue": ALARM.hitting("alarm", time=50),
    "beyond a float": Model({"n": 0}, [(True, 1, {"n": "n + 1"})]).hitting("n >= 200", time=0.5),
}
