"""Published models with known answers, where a folder of them stands beside the project."""

import csv
from pathlib import Path

import pytest
from support import assert_close

from rarely import Chain, Hitting

MODELS = Path(__file__).parents[1].parent / "shared" / "models"
if not (MODELS / "answers.csv").exists():
    pytest.skip("the public models are not here", allow_module_level=True)

SHIPPED = MODELS / "as-shipped"
ANSWERS = list(csv.DictReader((MODELS / "answers.csv").read_text().splitlines()))


@pytest.mark.parametrize(
    "row", ANSWERS, ids=lambda row: f"{Path(row['file']).name}-{row['target']}"
)
def test_benchmarks(row):
    chain = Chain.read(MODELS / row["file"], kind=row["kind"])
    problem = Hitting(chain, row["start"], row["target"], row["avoid"] or ())
    assert_close(problem.exact(), row["probability"], rel=1e-9)


@pytest.mark.parametrize(
    ("file", "start", "target", "answer"),
    [
        ("prism/dice.tra", "init", "six", 1 / 6),
        ("prism/dice.exact.tra", "init", "six", 1 / 6),
        ("prism/dice.noheader.tra", "init", "six", 1 / 6),
        ("prism/dice.pexp", "init", "six", 1 / 6),
        ("prism/rare.pm.tra", 0, 1, 1),
        ("prism/dtmc-deadlocks.tra", 0, 5, 0.5),
        ("storm/die.tra", "init", "one", 1 / 6),
        ("storm/ctmc.tra", 1, 5, 2 / 3),  # h = 1/2 + h/4
        ("storm/crowds5_5.tra", "init", "observe0Greater1", 0.33287974146714),
        ("storm/crowds-5-5.drn", "init", "observe0Greater1", 0.33287974146714),
    ],
)
def test_files_as_shipped(file, start, target, answer):
    assert_close(Hitting(Chain.read(SHIPPED / file), start, target).exact(), answer)


@pytest.mark.parametrize(
    ("file", "kind", "start"),
    [
        ("storm/cluster2.drn", None, 1),
        ("prism/cluster.sm.tra", None, 163),
        ("prism/cluster.sm.exact.tra", None, 163),
        ("prism/cluster.sm.rows.tra", "ctmc", 163),
    ],
)
def test_the_cluster_in_four_forms(file, kind, start):
    chain = Chain.read(SHIPPED / file, kind=kind)
    below = set(chain.states) - set(chain.labels["minimum"].tolist())
    assert_close(Hitting(chain, start, below, "init").exact(), 7.885188795174086e-07)


def test_the_tar_archive_holds_the_benchmark_of_its_name():
    packed = Chain.read(SHIPPED / "storm/brp-16-2.drn.gz")
    plain = Chain.read(MODELS / "benchmarks/brp_16_2.tra")
    assert len(packed) == len(plain) == 677
    assert sorted(packed.probabilities.data) == pytest.approx(sorted(plain.probabilities.data))


def test_a_first_jump_of_the_polling_system():
    chain = Chain.read(SHIPPED / "prism/poll2.tra")
    assert_close(Hitting(chain, "init", 6, within=1).exact(), 200 / 201)


@pytest.mark.parametrize(
    ("file", "message"),
    [("prism/robot.tra", "decision process"), ("prism/cluster.sm.rows.tra", 'kind="ctmc"')],
)
def test_refusals(file, message):
    with pytest.raises(ValueError, match=message):
        Chain.read(SHIPPED / file)
