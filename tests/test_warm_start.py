"""A tuned scheme as the start for another time or other rates."""

import clock_cases
import pytest

from rarely import Model, markov
from rarely.models.simulation._tuning import Tuner

PLANT = Model(
    {"failed": (0, 8), "flooded": False},
    {
        "failure": ("failed < 8", "rate * (8 - failed)", {"failed": "failed + 1"}),
        "repair": ("failed > 0", 1, {"failed": "failed - 1"}),
        "flood": (True, "flood", {"flooded": True}),
    },
    constants={"rate": 1e-3, "flood": 1e-20},
    labels={"down": "failed >= 6 or flooded"},
)


@pytest.fixture
def tunings(monkeypatch):
    """A list that grows with each tuning from nothing."""
    calls = []
    tune = Tuner.tune
    monkeypatch.setattr(Tuner, "tune", lambda *x, **y: calls.append(tune(*x, **y)))
    return calls


def agrees(problem, scheme, answer=None):
    found = problem.estimate(scheme, rel_error=0.03, rng=2)
    assert abs(found.value / (answer or problem.exact()) - 1) < 4 * found.relative_error
    return found.scheme


@pytest.mark.parametrize("query", ["P=? [ F<={} down ]", "S=? [ down & !flooded ]"])
def test_a_curve_is_tuned_once(query, tunings):
    model = PLANT.with_constants(flood=0) if query[0] == "S" else PLANT
    scheme = agrees(model.query(query.format(10)), markov.Splitting())
    tunings.clear()
    for time, rate in [(100, 1e-3), (1, 2e-3), (30, 4e-3)]:
        scheme = agrees(model.with_constants(rate=rate).query(query.format(time)), scheme)
    assert not tunings


def test_a_way_that_hardly_counted_is_found_when_it_does(tunings):
    scheme = agrees(PLANT.hitting("down", time=100), markov.Splitting())
    agrees(PLANT.with_constants(flood=1e-14).hitting("down", time=100), scheme)
    agrees(PLANT.hitting("down", time=0.03), scheme)
    assert len(tunings) == 1


def test_another_target_or_model_is_tuned_anew(tunings):
    scheme = agrees(PLANT.hitting("failed >= 6", time=100), markov.Splitting())
    agrees(PLANT.with_constants(flood=1e-14).hitting("down", time=100), scheme)
    queue = Model({"n": (0, 9)}, [("n < 9", 0.1, {"n": "n + 1"}), ("n > 0", 1, {"n": "n - 1"})])
    agrees(queue.hitting("n == 9", time=5), scheme)
    assert len(tunings) == 3


def test_delays_carry_over(tunings):
    scheme = clock_cases.erasure_code(14, 4, 2, 2e5).estimate(rel_error=0.03, rng=1).scheme
    tunings.clear()
    make, answer, _ = clock_cases.CASES["14 disks, shape 2"]
    agrees(make(), scheme, answer)
    assert not tunings
