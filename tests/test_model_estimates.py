"""Estimates from a model's rules alone, against exact answers."""

import functools
import json
import math
import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from model_cases import (
    PROBLEMS,
    QUEUE,
    SERVERS,
    WRECK,
    counter,
    parts,
    plant,
)
from support import assert_agrees, public_problem, public_rows

from rarely import Crude, Hitting, Model, RarelyWarning, markov
from rarely.cli import main
from rarely.models.listing import _projection

RULES = markov.Splitting()  # the route of a model that cannot be listed


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_rules_agree_with_the_list_of_states(name):
    problem = PROBLEMS[name]
    estimate = problem.estimate(RULES, rel_error=0.05, rng=1)
    assert estimate.tuning_samples
    assert estimate.relative_error <= 0.05
    assert_agrees(estimate, problem.exact())


@pytest.mark.parametrize("seed", range(3))
def test_a_tight_deadline_in_discrete_time_does_not_spoil_tuning(seed):
    """Thirty of the sixty steps are needed, so late states have no chance at all."""
    problem = PROBLEMS["discrete tandem"]
    estimate = problem.estimate(RULES, rel_error=0.02, max_n=10**6, rng=seed)
    assert estimate.relative_error <= 0.02
    assert_agrees(estimate, problem.exact())


def test_the_last_step_of_an_interval_counts():
    events = [*counter("n", 30, 0.1, 0.3), (True, "0.6 + 0.3 * (n == 0) + 0.1 * (n == 30)", {})]
    problem = Model({"n": (0, 30)}, events, kind="dtmc").query("P=? [ F[25,27] n=20 ]")
    assert_agrees(problem.estimate(RULES, rel_error=0.05, max_n=10**5, rng=1), problem.exact())


@pytest.mark.parametrize(
    ("repair", "times"), [(0.05, "<=10"), (0.05, "=10"), (0.05, "<=3"), (0.9, "<=20")]
)
def test_modules_that_fail_in_the_same_step(tmp_path, repair, times):
    """Their ways to move together are too many to be steered one by one."""
    path = tmp_path / "bank.pm"
    path.write_text(
        f"""dtmc
        module m0
            x0 : [0..1];
            [tick] x0=0 -> 0.002 : (x0'=1) + 0.998 : true;
            [tick] x0=1 -> {repair} : (x0'=0) + 1 - {repair} : true;
        endmodule
        """
        + "".join(f"module m{i} = m0 [x0=x{i}] endmodule\n" for i in range(1, 8))
    )
    failed = "+".join(f"x{i}" for i in range(8))
    problem = Model.read(path).query(f"P=? [ F{times} {failed}>=5 ]")
    assert_agrees(problem.estimate(RULES, rel_error=0.05, rng=1), problem.exact())


@pytest.mark.parametrize("trip", ["30 * (lost < 3)", "10 * (3 - lost)"])
def test_a_way_that_dodges_the_set_to_avoid(trip):
    """A trip stops nearly every climb, unless all three sensors are lost."""
    events = [*counter("n", 15, 0.3, 1), *counter("lost", 3, 1e-4, 0.1)]
    events.append(("n > 4", trip, {"tripped": True}))
    model = Model({"n": (0, 15), "lost": (0, 3), "tripped": False}, events)
    problem = model.hitting("n == 15", "tripped", time=100)
    assert_agrees(problem.estimate(RULES, rel_error=0.1, rng=1), problem.exact())


@pytest.mark.parametrize(
    ("inflow", "outflow"), [("0.3 * (not tripped)", 1), (0.3, "1 + 20 * tripped")]
)
def test_a_way_that_disables_a_protection(inflow, outflow):
    events = [*counter("n", 15, inflow, outflow), *counter("lost", 3, 1e-4, 0.1)]
    events.append(("n > 4 and lost < 3", 30, {"tripped": True}))
    events.append(("tripped and n == 0", 1, {"tripped": False}))
    problem = Model({"n": (0, 15), "lost": (0, 3), "tripped": False}, events).occupancy("n == 15")
    assert_agrees(problem.estimate(RULES, rel_error=0.1, rng=1), problem.exact())


@pytest.mark.parametrize("stages", [2, 3])
def test_a_way_that_disables_a_protection_of_several_stages(stages):
    flags = [*(f"alarm{i}" for i in range(1, stages)), "tripped"]
    events = [*counter("n", 15, "0.3 * (not tripped)", 1), *counter("lost", 3, 1e-4, 0.1)]
    guards = ["n > 4 and lost < 3", *flags[:-1]]
    events += [(guard, 30, {flag: True}) for guard, flag in zip(guards, flags, strict=True)]
    events.append(("tripped and n == 0", 1, dict.fromkeys(flags, False)))
    model = Model({"n": (0, 15), "lost": (0, 3), **dict.fromkeys(flags, False)}, events)
    problem = model.hitting("n == 15", time=100)
    assert_agrees(problem.estimate(RULES, rel_error=0.1, rng=1), problem.exact())


def burn_in(*events):
    """It soon ends in grade 1, and very seldom in grade 2."""
    own = counter("flaws", 9, "0.1 * (grade == 0)", "1 * (grade == 0)")
    own += [(f"grade == 0 and flaws == {k}", 1, {"grade": g}) for k, g in [(0, 1), (9, 2)]]
    return Model({"n": (0, 20), "grade": (0, 2), "flaws": (0, 9, 1)}, [*own, *events])


def test_a_rare_closed_class_on_the_way_from_the_start():
    problem = burn_in(*counter("n", 20, "0.1 if grade < 2 else 0.8", 1)).occupancy("n == 20")
    with pytest.raises(ValueError, match="does not come back"):
        problem.estimate(markov.Splitting(), rng=1)


def test_a_rare_delay_on_the_way_from_the_start():
    model = burn_in(*counter("n", 20, "0.1 * (grade == 1)", 1), ("grade == 2", 1e-15, {"grade": 1}))
    problem = model.query("T=? [ F n=5 ]")
    assert_agrees(problem.estimate(RULES, rel_error=0.1, rng=1), problem.exact())


def test_two_to_the_sixty_states():
    chance = 1e-3 / (1 + 1e-3)
    model = parts(60, 1e-3)
    assert_agrees(
        model.occupancy("failed >= 8").estimate(rel_error=0.05, rng=1),
        scipy.stats.binom.sf(7, 60, chance),
    )
    assert_agrees(
        model.occupancy("failed >= 8", time=2).estimate(rel_error=0.05, rng=1),
        scipy.stats.binom.sf(7, 60, chance * -math.expm1(-2 * (1 + 1e-3))),
    )


@pytest.mark.parametrize(
    "problem",
    [
        SERVERS.occupancy("n == 25"),
        SERVERS.query("T=? [ F n=25 ]"),
        WRECK.occupancy("n == 8"),
        WRECK.query("R=? [ S ]"),
        WRECK.query("R=? [ I=10 ]"),
        Model({"n": (0, 12)}, counter("n", 12, 0.1, 1), rewards={"r": "20 ** n"}).query(
            "R=? [ S ]"
        ),
        Model({"n": (0, 200)}, counter("n", 200, 1, 0)).occupancy("n <= 10", time=100),
        Model(
            {"n": (0, 10), "h": (0, 4)},
            [*counter("n", 10, "2 * (h < 4)", 1), *counter("h", 4, 0.01, "1 * (h < 4)")],
        ).query("P=? [ G<=300 n<10 ]"),
        Model(
            {"n": (0, 8, 1), "off": False},
            [
                *counter("n", 8, 0.1, "1 * (not off)"),
                ("n == 8", 1, {"off": True}),
                ("off", 1e-9, {"off": False, "n": 0}),
            ],
        ).query("T=? [ F n=0 ]"),
    ],
    ids=repr,
)
def test_what_the_usual_paths_never_show(problem):
    assert_agrees(problem.estimate(RULES, rel_error=0.05, rng=1), problem.exact())


def test_a_common_cause_among_too_many_states_to_list():
    pumps, spares = [f"x{i}" for i in range(40)], ["g0", "g1", "g2"]
    events = [(f"not {x}", 1e-3 if x in spares else 1e-4, {x: True}) for x in pumps + spares]
    events += [(x, 1, {x: False}) for x in pumps + spares]
    events.append((" and ".join(spares), 10, dict.fromkeys(pumps, True)))
    plant = Model(dict.fromkeys(pumps + spares, False), events)
    lumped = Model(
        {"x": (0, 40), "g": (0, 3)},
        [
            *counter("x", 40, "1e-4 * (40 - x)", "x"),
            *counter("g", 3, "1e-3 * (3 - g)", "g"),
            ("g == 3", 10, {"x": 40}),
        ],
    )
    estimate = plant.hitting(" + ".join(pumps) + " >= 6", time=100).estimate(rel_error=0.05, rng=1)
    assert_agrees(estimate, lumped.hitting("x >= 6", time=100).exact())


def test_a_second_well_is_found_and_refused():
    model = Model(
        {"n": 0}, [(True, "0.2 if n < 12 else 3", {"n": "n + 1"}), ("n > 0", 1, {"n": "n - 1"})]
    )
    with pytest.raises(ValueError, match="does not come back|go on and on"):
        model.occupancy("n == 3").estimate(markov.Splitting(), rng=1)


@settings(max_examples=8)
@given(st.floats(0.05, 0.6), st.integers(1, 3), st.integers(6, 25), st.floats(1, 100))
def test_any_queue_with_batches(load, batch, level, time):
    events = [(True, load / batch, {"n": f"n + {batch}"}), ("n > 0", 1, {"n": "n - 1"})]
    problem = Model({"n": 0}, events).hitting(f"n >= {level}", time=time)
    assert_agrees(problem.estimate(RULES, rel_error=0.05, rng=2), problem.exact())


@pytest.mark.parametrize(
    "row",
    [row for row in public_rows("large") if row["file"] in ("database.sm", "wear.sm")],
    ids=lambda row: row["query"],
)
def test_public_models_from_the_shell(row, capsys):
    options = ["--estimate", "--rel-error", "0.05", "--seed", "1", "--json"]
    assert main(["query", row["path"], row["query"], *options]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["method"], result["warnings"]) == ("estimate", [])
    assert abs(float(result["value"]) / float(row["answer"]) - 1) < 4 * result["relative_error"]


@pytest.mark.parametrize(
    "scheme", ["n", "3 ** n", markov.Splitting("2 * n + 1"), markov.Guess("n")]
)
def test_a_guess_of_the_users(scheme):
    problem = QUEUE.hitting("n >= 20", time=20)
    assert_agrees(problem.estimate(scheme, rel_error=0.05, rng=1), problem.exact())


@pytest.mark.parametrize("query", ["P=? [ F<=5 n>=4 ]", "S=? [ n>=2 ]", "T=? [ F n=4 ]"])
def test_crude(query):
    problem = QUEUE.query(query)
    assert_agrees(problem.estimate(Crude(), rel_error=0.02, rng=1), problem.exact())


@pytest.mark.parametrize("query", ["P=? [ F<=20 n>=20 ]", "S=? [ n>=20 ]"])
@pytest.mark.parametrize("first", [None, RULES])
def test_a_tuned_scheme_is_reused_and_gives_the_same_bits_anywhere(query, first):
    scheme = QUEUE.query(query).estimate(first, rel_error=0.1, rng=1).scheme
    problem, scheme = pickle.loads(pickle.dumps((QUEUE.query(query), scheme)))
    alone = problem.estimate(scheme, n=5000, rng=2)
    assert isinstance(alone.scheme, markov.Splitting)
    assert_agrees(alone, problem.exact())
    assert problem.estimate(scheme, n=5000, rng=2, workers=2).value == alone.value
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert problem.estimate(scheme, n=5000, rng=2, workers=pool).value == alone.value
    other = QUEUE.hitting("n >= 19", time=20)  # which is tuned anew
    assert_agrees(other.estimate(scheme, rel_error=0.05, rng=3), other.exact())


@pytest.mark.parametrize("limit", [{"avoid": "init"}, {"time": 30}, {"within": 80}])
def test_splitting_on_a_listed_chain(limit):
    problem = Hitting(QUEUE.chain(), (0,), [(25,)], **limit)
    assert_agrees(problem.estimate(markov.Splitting(), rel_error=0.05, rng=1), problem.exact())


def test_what_the_start_settles():
    assert QUEUE.hitting("n == 0", time=1).estimate(rng=1).value == 1
    assert QUEUE.occupancy("n == 0", time=0).estimate(rng=1).value == 1


def test_a_fault_in_the_rules_is_named():
    model = Model({"n": (0, 5)}, {"arrival": (True, 1, {"n": "n + 1"})})
    with pytest.raises(ValueError, match="arrival"):
        model.hitting("n >= 9", time=100).estimate(rng=1)


@pytest.mark.parametrize(
    ("scheme", "error", "text"),
    [
        (markov.Myopic(2), TypeError, "Splitting"),
        ("m", ValueError, "the guess 'm'"),
        (markov.Splitting(len), TypeError, "expression as text"),
    ],
)
def test_a_wrong_scheme(scheme, error, text):
    with pytest.raises(error, match=text):
        QUEUE.hitting("n >= 20", time=20).estimate(scheme)


@pytest.mark.parametrize(
    "row",
    [row for row in public_rows("hidden", "published") if row["file"] != "p53.sm"],
    ids=lambda row: row["file"],
)
def test_public_models(row):
    assert_agrees(public_problem(row).estimate(rel_error=0.05, rng=1), row["answer"])


@pytest.mark.parametrize(
    "name",
    ["two groups both down", "long run", "mean time", "queue never empty in an interval", "reward"],
)
def test_a_small_model_is_listed_and_needs_no_tuning(name):
    estimate = PROBLEMS[name].estimate(rng=1)
    assert estimate.relative_error < 0.01
    assert estimate.tuning_samples <= 16  # the cycles of a ratio
    assert_agrees(estimate, PROBLEMS[name].exact())


def crowd(size=30, rate=0.002):
    """Variables, events and a formula of flags that make a model too large to list."""
    flags = [f"f{i}" for i in range(size)]
    events = [(f"not {f}", rate, {f: True}) for f in flags] + [(f, 0.1, {f: False}) for f in flags]
    return dict.fromkeys(flags, False), events, {"busy": " + ".join(flags)}


def test_variables_without_a_bearing_are_dropped():
    flags, events, _ = crowd()
    model = Model({"n": (0, 30), **flags}, [*counter("n", 30, 1, 3), *events])
    problem = model.hitting("n >= 20", time=20)
    assert problem.exact() == QUEUE.hitting("n >= 20", time=20).exact()
    assert not problem.estimate(rng=1).tuning_samples


def test_a_variable_without_a_bearing_still_leaves_the_start():
    """Its move ends a path that is to avoid n == 0, for only the start itself is spared."""
    events = [("n == 0", 1, {"n": 1}), ("not other", 3, {"other": True})]
    problem = Model({"n": (0, 1), "other": False}, events).hitting("n == 1", "n == 0")
    assert problem.exact() == pytest.approx(0.25)
    assert_agrees(problem.estimate(RULES, rng=1), 0.25)


def test_what_cannot_be_reached_is_zero_at_once():
    flags, events, formulas = crowd()
    large = Model(flags, events, formulas=formulas).hitting("busy > 30", time=10)
    even = Model({"n": (0, 10)}, [("n < 10", 1, {"n": "n + 2"})]).hitting("n == 5")
    for problem, scheme in [(large, None), (even, None), (even, RULES)]:
        with pytest.warns(RarelyWarning, match="exactly zero"):
            estimate = problem.estimate(scheme, rng=1)
        assert estimate.value == 0
        assert estimate.steps < 10**6


def test_one_member_of_a_crowd_is_special_in_a_state_that_no_probe_meets():
    flags, events, formulas = crowd(rate=1e-4)
    core = [*counter("n", 40, "0.5 + 0.001 * busy", 1), *counter("m", 40, 0.5, 1)]
    trip = "n == 3 and m == 5 and f7", 0.1, {"n": 40}
    model = Model({"n": (0, 40), "m": (0, 40), **flags}, [*core, trip, *events], formulas=formulas)
    rest = [*counter("f7", 1, 1e-4, 0.1), *counter("rest", 6, "1e-4 * (29 - rest)", "0.1 * rest")]
    variables = {"n": (0, 40), "m": (0, 40), "f7": (0, 1), "rest": (0, 6)}
    trip = "n == 3 and m == 5 and f7 == 1", *trip[1:]
    twin = Model(variables, [*core, trip, *rest], formulas={"busy": "f7 + rest"})
    estimate = model.hitting("n == 40", time=50).estimate(rel_error=0.05, rng=1)
    assert_agrees(estimate, twin.hitting("n == 40", time=50).exact())


def test_some_of_many_unequal_pairs():
    rates = {f"{x}{i}": 1e-3 * (1 + i / 10) for i in range(20) for x in "ab"}
    events = [(f"not {x}", rate, {x: True}) for x, rate in rates.items()]
    model = Model(dict.fromkeys(rates, False), events + [(x, 1, {x: False}) for x in rates])
    chances = [(rates[f"a{i}"] / (1 + rates[f"a{i}"])) ** 2 for i in range(20)]
    law = functools.reduce(np.convolve, ([1 - p, p] for p in chances))
    target = " + ".join(f"(a{i} and b{i})" for i in range(20)) + " >= 3"
    assert_agrees(model.occupancy(target).estimate(rel_error=0.05, rng=1), law[3:].sum())


def test_a_tandem_that_no_small_system_holds_is_learnt():
    services = [2, 2.5, 2.2, 3, 2.1]
    moves = [{f"q{i}": f"q{i} - 1", f"q{i + 1}": f"q{i + 1} + 1"} for i in range(4)]
    moves.append({"q4": "q4 - 1"})
    events = [(f"q{i} > 0", services[i], move) for i, move in enumerate(moves)]
    model = Model({f"q{i}": (0, None) for i in range(5)}, [(True, 1, {"q0": "q0 + 1"}), *events])
    laws = (scipy.stats.geom.pmf(np.arange(1, 200), 1 - 1 / rate) for rate in services)
    exact = functools.reduce(np.convolve, laws)[30:].sum()
    problem = model.occupancy("q0 + q1 + q2 + q3 + q4 >= 30")
    assert_agrees(problem.estimate(rel_error=0.05, rng=1), exact)


@pytest.mark.parametrize("query", ["S=? [ n=12 ]", "T=? [ F n=12 ]", "R=? [ S ]"])
def test_a_slow_mode_where_no_state_recurs(query):
    """The crowd is never the same twice, and forgets its start far sooner than the wear does."""
    flags, events, formulas = crowd(rate=0.1)
    core = [*counter("n", 12, "0.1 + 0.001 * busy", "1 if worn < 2 else 0.1")]
    core += counter("worn", 2, 1e-5, 0.02)
    variables, rewards = {"n": (0, 12), "worn": (0, 2)}, {"cost": "1 + 1e8 * (n == 12)"}
    model = Model(variables | flags, core + events, formulas=formulas, rewards=rewards)
    counted = counter("busy", 30, "0.1 * (30 - busy)", "0.1 * busy")
    twin = Model(variables | {"busy": (0, 30)}, core + counted, rewards=rewards)
    assert_agrees(model.query(query).estimate(rel_error=0.05, rng=1), twin.query(query).exact())


def test_small_systems_that_miss_a_way_are_overruled_by_the_likeliest_states(monkeypatch):
    monkeypatch.setattr(_projection, "cone_of_influence", lambda *_: 1)  # blind to the servers
    problem = SERVERS.hitting("n == 25", time=1000)
    assert_agrees(problem.estimate(RULES, rel_error=0.05, rng=1), problem.exact())


def test_an_estimate_below_the_lower_bound_is_warned_of(monkeypatch):
    problem = QUEUE.hitting("n >= 20", time=20)
    monkeypatch.setattr(_projection.Projections, "log_bound", (1.5 * problem.exact()).log)
    with pytest.warns(RarelyWarning, match=r"likeliest states alone give 1\.[45]"):
        problem.estimate(RULES, rng=1)


def test_many_parts_are_a_few_events():
    problem, exact = plant(300)
    assert_agrees(problem.estimate(rel_error=0.05, rng=1), exact)


def test_an_interval_is_as_wide_as_its_error_whatever_was_asked():
    estimate = PROBLEMS["two groups both down"].estimate(RULES, rel_error=0.2, rng=1)
    low, high = estimate.interval()
    assert (high / low).log / 2 == pytest.approx(1.96 * estimate.relative_error, rel=0.01)


def test_slow_steps_in_the_long_run():
    events = counter("x", 3, 1e-4, 0.01)
    events.append((True, "1 - 1e-4 * (x < 3) - 0.01 * (x > 0)", {}))
    problem = Model({"x": (0, 3)}, events, kind="dtmc").occupancy("x == 3")
    assert_agrees(problem.estimate(RULES, rel_error=0.05, rng=1), problem.exact())


@pytest.mark.filterwarnings("ignore:Not all that bears strongly")  # true: they do not all fit
def test_a_flag_behind_counters_without_bounds():
    events = [(True, rate, {x: f"{x} + 1"}) for x, rate in zip("xyz", (1, 1.5, 0.5), strict=True)]
    events += [("x >= 25 and y >= 25 and z >= 10", 1e6, {"down": True})]
    model = Model({"x": 0, "y": 0, "z": 0, "down": False}, [*events, (True, 1e-60, {"down": True})])
    exact = scipy.stats.poisson.sf([24, 24, 9], [3, 4.5, 1.5]).prod()
    assert_agrees(model.hitting("down", time=3).estimate(rel_error=0.05, rng=1), exact)


def test_a_reward_that_grows_beyond_a_float_where_no_path_goes():
    events = [(True, 1, {"n": "n + 1"}), ("n > 0", 3, {"n": "n - 1"})]
    problem = Model({"n": 0}, events, rewards={"r": "2 ** n"}).query("R=? [ S ]")
    assert_agrees(problem.estimate(rel_error=0.05, rng=1), 2)


def any_queue_sets_a_flag(rates, others=()):
    """The chance that one of some queues overflows, and the `others` flags are soon set too."""
    events = [(True, 1e-20, {"lost": True}), *((True, 1e6, {x: True}) for x in others)]
    total = 0
    for i, rate in enumerate(rates):
        events += [*counter(f"q{i}", 15, rate, 4), (f"q{i} == 15", rate, {"lost": True})]
        alone = Model({"q": (0, 16)}, counter("q", 16, rate, 4))
        total += alone.hitting("q == 16", time=10).exact()  # too rare for two to coincide
    flags = dict.fromkeys(["lost", *others], False)
    model = Model({f"q{i}": (0, 15) for i in range(len(rates))} | flags, events)
    return model.hitting(" and ".join(flags), time=10), total


@pytest.mark.parametrize(("first", "last", "others"), [(1, 1.5, ""), (1.5, 1, ""), (1, 1.5, "a")])
def test_a_flag_that_any_of_many_queues_can_set(first, last, others):
    problem, exact = any_queue_sets_a_flag(np.linspace(first, last, 12), others)
    assert_agrees(problem.estimate(rel_error=0.05, rng=1), exact)


def test_ways_that_are_left_out_are_warned_of(monkeypatch):
    monkeypatch.setattr(_projection.Projections, "by_causes", lambda _: [])
    problem, _ = any_queue_sets_a_flag(np.linspace(1, 1.5, 12))
    with pytest.warns(RarelyWarning, match="may be missed"):
        problem.estimate(n=1000, rng=1)


def test_flags_that_are_declared_without_a_range_still_count_as_one():
    def plant(sizes):
        parts = {"feed": (3, 1e-4)} | {f"v{i}": (size, 1.5e-4) for i, size in enumerate(sizes)}
        events = [
            (f"{x} < {n}", f"({n} - {x}) * {r}", {x: f"{x} + 1"}) for x, (n, r) in parts.items()
        ]
        events += [(f"{x} > 0", f"{x} / (feed + stuck)", {x: f"{x} - 1"}) for x in parts]
        model = Model(dict.fromkeys(parts, 0), events, formulas={"stuck": " + ".join([*parts][1:])})
        return model.hitting("feed == 3 or stuck >= 5", time=1000)

    found = plant([1] * 20).estimate(rel_error=0.003, rng=1)
    assert_agrees(found, plant([20]).exact())
