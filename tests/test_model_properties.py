"""Arithmetic on results, bounds, total rewards, and conditions that hinge on NaN."""

import csv
import json
import math
import pickle
from pathlib import Path

import pytest
from support import assert_close

from rarely import Crude, LogFloat, Model, RarelyWarning
from rarely.cli import main
from rarely.markov import Splitting

SLIPS = Path(__file__).parents[1].parent / "shared" / "models" / "slips"
ANSWERS = SLIPS / "answers.csv"
ROWS = list(csv.DictReader(ANSWERS.read_text().splitlines())) if ANSWERS.exists() else []
ROWS = [row for row in ROWS if row["file"].split(".")[0] not in ("colony", "shuttle", "two-pools")]
SCHEMES = [None, Splitting(), Crude()]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['file']} {row['query']}")
def test_users_slips(row, capsys):
    query = str(SLIPS / "mirror.props") if "mirror.props" in row["query"] else row["query"]
    status = main(["query", str(SLIPS / row["file"]), query, "--const", row["constants"]])
    out, err = capsys.readouterr()
    if row["answer"] == "an error":
        assert (status, out) == (2, "")
    elif "refused by name" in row["answer"]:
        assert "not supported" in err
    elif row["answer"] == "true":
        assert out == "true (exact)\n"
    else:
        assert_close(out.split()[-2], row["answer"].split()[0], 1e-7)


def fuse(blow=1.0, other=0.0):
    """It blows (1) or wears out (2), and so ends."""
    events = [("s == 0", blow, {"s": 1}), ("s == 0", other, {"s": 2})]
    return Model({"s": (0, 2)}, events, rewards={"up": "s == 0", "thrice": "3 * (s == 0)"})


@pytest.mark.parametrize(
    ("blow", "other", "query", "value"),
    [
        (1, 0, "1 - P=? [ F<=50 s=1 ]", math.exp(-50)),
        (1, 0, "100 - 100 * P=? [ F<=2000 s=1 ]", 100 * LogFloat.from_log(-2000)),
        (1, 0, "1 - P=? [ F=50 s=1 ]", math.exp(-50)),
        (1, 1e-40, "1 - P=? [ F s=1 ]", 1e-40),
        (1, 1e-40, "1 - P=? [ s=0 U<=50 s=1 ]", 1e-40 + math.exp(-50)),
        (1, 1e-40, "1 - P=? [ X s=1 ]", 1e-40),
        (1, 1e-40, "1 - P=? [ s=0 W s=1 ]", 1e-40),
        (1, 1e-40, "1 - LRA=? [ s=1 ]", 1e-40),
        (1e-30, 0, "1 - P=? [ G<=2 s=0 ]", 2e-30),
        (1e-30, 0, "-log(P=? [ G<=2 s=0 ]) / 2", 1e-30),
        (1e-30, 0, "1 - pow(1 - P=? [ F<=2 s=1 ], 1000)", 2e-27),
        (1e-30, 0, "1 - P=? [ G<=2 s=0 ] * P=? [ G<=3 s=0 ]", 5e-30),
        (1e-30, 0, '1 - R{"up"}=? [ C<=0.3 ] / 0.3', 1.5e-31),
        (1e-30, 0, '3 - R{"thrice"}max=? [ I=2 ]', 6e-30),
        (1, 3, '"p": P=? [ F s=1 ]\n"odds": "p" / (1 - "p")\n"odds" + s', 1 / 3),
        (1, 3, "P>0.5 [ F s=1 ] ? 7 : T=? [ F s>0 ]", 0.25),
        (1, 0, "P>0 [ F s=2 ] ? 1 / P=? [ F s=2 ] * 0 : 4", 4),
        (1, 3, "P=? [ F s=1 ] - P=? [ F s=2 ]", -0.5),
        (1, 3, "R=? [ C ]", 0.25),
        (1, 3, "2^3 + s", 8),
        (1e-30, 0, '3 - R{"thrice"}=? [ C<=0.1 ] / 0.1', 1.5e-31),
        (1e-30, 0, '1 - R{"up"}=? [ C<=1/3 ] / (1/3)', 1e-30 / 6),
    ],
)
def test_arithmetic_keeps_its_digits(blow, other, query, value):
    problem = pickle.loads(pickle.dumps(fuse(blow, other).query(query)))
    assert abs(problem.exact() / value - 1) < 1e-9
    estimate = pickle.loads(pickle.dumps(problem.estimate(rng=0)))
    assert abs(estimate.value / value - 1) < 4 * estimate.relative_error + 1e-9
    assert estimate.relative_error < 0.012


@pytest.mark.parametrize(
    ("query", "value"),
    [
        ("1 - P=? [ F<=1 s=1 ]", 1 + math.expm1(-4) / 4),
        ("1 - P=? [ F<=1 s>0 ]", math.exp(-4)),
        ("P=? [ F s=1 ] / P=? [ F s=2 ]", 1 / 3),
        ("P=? [ F s=1 ] - P=? [ X s=2 ]", -0.5),
        ("R=? [ I=0.2 ]^2 / 2", math.exp(-1.6) / 2),
    ],
)
def test_the_error_is_carried_along(query, value):
    problem = fuse(1, 3).query(query)
    runs = [problem.estimate(Crude(), n=2000, rng=seed) for seed in range(100)]
    scores = [float(run.value / value - 1) / run.relative_error for run in runs]
    assert 0.7 < math.sqrt(sum(z**2 for z in scores) / 100) < 1.3  # 4 standard errors
    assert sum(run.interval()[0] < value < run.interval()[1] for run in runs) >= 86


def test_a_step_within_the_interval_gets_no_error_of_zero():
    problem = fuse(1, 1).query("P>0.5 [ F s=1 ] ? 1 : 2")
    errors = [problem.estimate(Crude(), n=999, rng=seed).relative_error for seed in range(50)]
    assert errors.count(0) <= 2


def test_an_availability_shows_the_digits_that_tell():
    estimate = fuse(1e-7).query("1 - P=? [ F<=1 s=1 ]").estimate(Splitting(), rng=0)
    assert repr(estimate).startswith(("0.9999999", "0.9999998"))


def test_what_arithmetic_cannot_give():
    with pytest.warns(RarelyWarning, match="Digits cancel"):
        fuse(1, 1 + 1e-13).query("P=? [ F s=1 ] - P=? [ F s=2 ]").exact()
    sevenths = fuse(1e-30).query("1 - 1/7 * R=? [ C<=7 ]")
    for call in sevenths.exact, lambda: sevenths.estimate(rng=0):
        with pytest.warns(RarelyWarning, match="Digits cancel"):
            call()
    with pytest.warns(RarelyWarning, match="Digits cancel"):
        fuse(1, 1).query("1 / (P=? [ F s=1 ] - 0.5)").exact()
    with pytest.warns(RarelyWarning, match="Rounding decides"):
        fuse(1, 2).query("P>=1/3 [ F s=1 ]").exact()
    with pytest.raises(ValueError, match="NaN"):
        fuse().query("P=? [ F s=2 ] / P=? [ F s=2 ] > 1").exact()


@pytest.mark.parametrize(
    ("query", "truth"),
    [
        ("P<1e-9 [ F s=2 ]", True),
        ("P>=1e-9 [ F s=2 ]", False),
        ("P>=1 [ F s=1 ]", False),
        ("P>=1 [ F s>0 ]", True),
        ("P>0 [ F s=2 ] & !(S<0.5 [ s=1 ])", True),
        ('R{"up"}<=2 [ F s>0 ]', True),
        ('R{"up"}max>2 [ F s>0 ]', False),
    ],
)
def test_bounds(query, truth):
    problem = fuse(1, 1e-40).query(query)
    assert problem.exact() is truth
    verdict = problem.estimate(rng=0)
    assert bool(verdict) is truth
    assert repr(verdict).startswith(str(truth).lower())


def test_a_simulation_leaves_a_bound_undecided():
    model = fuse(1, 1e-12)
    for query in ("P<1e-9 [ F s=2 ]", '"p": P=? [ F s=2 ]; "p" > 1e-13 & "p" < 1e-11'):
        with pytest.warns(RarelyWarning, match="No hits"):
            verdict = model.query(query).estimate(Crude(), n=1000, rng=0)
        assert repr(verdict).startswith("undecided")
        assert verdict.interval() == (0, 1)
        with pytest.raises(ValueError, match="undecided"):
            bool(verdict)
    assert model.query("P<1e-9 [ F s=2 ]").estimate(Splitting(), rng=0)
    even = fuse(1, 1).query("P<0.5 [ F s=2 ]")
    words = [repr(even.estimate(Crude(), n=1000, rng=seed)).split()[0] for seed in range(50)]
    assert words.count("undecided") >= 48


@pytest.mark.parametrize("kind", ["ctmc", "dtmc"])
def test_total_rewards(kind):
    events = [("n < 3", 0.5, {"n": "n + 1"}), ("n < 3", 0.5, {}), ("n == 3", 1, {"n": "n"})]
    model = Model({"n": (0, 3)}, events, kind=kind, rewards={"way": "n < 3", "end": "n == 3"})
    assert_close(model.query('R{"way"}=? [ C ]').exact(), 6)
    assert model.query('R{"end"}=? [ C ]').exact() == math.inf
    for scheme in SCHEMES:
        estimate = model.query('R{"way"}=? [ C ]').estimate(scheme, rng=0)
        assert abs(estimate.value / 6 - 1) < 4 * estimate.relative_error + 1e-9
    events = [("n < 2", 1, {"n": "n + 1"}), ("n == 2", 1, {"n": 1})]
    endless = Model({"n": (0, 2)}, events, kind=kind, rewards={"first": "n == 0"})
    assert_close(endless.query("R=? [ C ]").exact(), 1)


@pytest.mark.parametrize("kind", ["ctmc", "dtmc"])
@pytest.mark.parametrize(
    ("guard", "rate", "query", "message"),
    [
        ("x/x > 0", 1, "P=? [ F<=9 x=-2 ]", r"guard of events\[0\] hinges on NaN"),
        ("!(mod(5, x) = 7)", 1, "P=? [ F<=9 x=-2 ]", r"guard of events\[0\] hinges on NaN"),
        ("x > 0 | 0/0 > 1", 1, "P=? [ F<=9 x=-2 ]", r"guard of events\[0\] hinges on NaN"),
        ("x > -2", "x/x > 0 ? 1 : 2", "P=? [ F<=9 x=-2 ]", r"events\[0\] has a .* of nan"),
        ("x > -2", 1, "P=? [ F<=9 x/x > 1 ]", "hinges on NaN"),
        ("x > -2", 1, "P=? [ F<=2 !(x/x > 0) ]", "hinges on NaN"),
        ("x > -2", 1, "P=? [ x/x > 0 U x=-2 ]", "hinges on NaN"),
        ("x > -2", 1, "P=? [ G<=2 x/x > 0 ]", "hinges on NaN"),
        ("x > -2", 1, "P=? [ F=2 mod(5, x) = 1 ]", "hinges on NaN"),
        ("x > -2", 1, "T=? [ F x/x > 1 | x=-2 ]", "hinges on NaN"),
    ],
)
def test_nan_is_reported_with_its_state(kind, guard, rate, query, message):
    for start in (2, 0):
        model = Model({"x": (-2, 2, start)}, [(guard, rate, {"x": "x - 1"})], kind=kind)
        with pytest.raises(ValueError, match=rf"{message}.*\(x=0\)"):
            model.query(query).exact()
        for scheme in SCHEMES:
            with pytest.raises(ValueError, match=rf"{message}.*\(x=0\)"):
                model.query(query).estimate(scheme, n=2000, rng=0)


@pytest.mark.parametrize(
    "guard",
    ["x != 0 & x/x > 0", "x/x > 0 & x != 0", "!(x/x < 1 | x = 0)", "x = 0 ? false : x/x > 0"],
)
def test_nan_is_harmless_where_the_rest_decides(guard):
    model = Model({"x": (0, 2, 2)}, [(guard, 1, {"x": "x - x/x"})])
    problem = model.query(f"P=? [ F<=1 !({guard}) ]")
    assert_close(problem.exact(), 1 - 2 / math.e)
    for scheme in SCHEMES:
        estimate = problem.estimate(scheme, rng=0)
        assert abs(estimate.value / problem.exact() - 1) < 4 * estimate.relative_error + 1e-9


def test_a_label_that_hinges_on_nan():
    with pytest.raises(ValueError, match=r"hinges on NaN.*\(x=0\)"):
        Model({"x": (0, 1)}, [], labels={"odd": "x/x > 0"}).chain()


def test_constants_of_a_property(tmp_path, capsys):
    for text in ("const double T; P=? [ G<=T s=0 ]", "P=? [ G<=T s=0 ]"):
        assert_close(fuse().query(text, constants={"T": 2}).exact(), math.exp(-2))
    model = tmp_path / "m.sm"
    model.write_text("ctmc const double r; module M x : bool; [] !x -> r : (x'=true); endmodule")
    assert main(["query", str(model), "P=? [ G<=T/r !x ]", "--const", "r=2,T=3"]) == 0
    assert_close(capsys.readouterr().out.split()[0], math.exp(-3))
    for constants, message in {"r=2,T=3,t=1": "no constant 't'", "r=2,T=9:1": "no range"}.items():
        assert main(["query", str(model), "P=? [ G<=T !x ]", "--const", constants]) == 2
        assert message in capsys.readouterr().err


def test_each_warning_stands_beside_its_property(tmp_path, capsys):
    model, properties = tmp_path / "m.sm", tmp_path / "m.csl"
    model.write_text("ctmc module M x : bool; [] !x -> 1 : (x'=true); endmodule")
    properties.write_text(
        '/* two\nlines */ "p":\n  P=? [ F<=1 x ]\n"none": "p"\n  - P=? [ F<=1 x ]\n'
        "filter(max, P=? [ F x ])\nP>0.5 [ F<=1 x ]"
    )
    assert main(["query", str(model), str(properties), "--json"]) == 2
    out, err = capsys.readouterr()
    first, none, refused, bound = json.loads(out)
    assert "warnings" not in first
    assert "Digits cancel" in none["warnings"][0]
    assert "filtered" in refused["error"]
    assert bound["value"] == "true"
    assert err.startswith(f"rarely: warning: {none['query']}: Digits cancel")
    assert main(["query", str(model), "P>0.9 [ F<=1 x ]", "--estimate", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["value"] == "false"
