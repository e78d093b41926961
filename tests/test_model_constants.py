"""The same model with other constants."""

import math
import pickle
from types import MappingProxyType

import pytest

from rarely import Model

TEXT = """ctmc
const int n; const double a = 1; const double b = 2 * a; const bool on = true; const int unused;
module m x : [0..n]; [] on & x < n -> b : (x'=x+1); endmodule
rewards true : 1; endrewards
"""


def mean_time(model):
    return float(model.query("T=? [ F x=n ]").exact())


def written(**constants):
    return Model(
        {"x": (0, "n")},
        (event for event in [("on & x < n", "b", MappingProxyType({"x": "x + 1"}))]),
        constants={"n": 3, "a": 1, "b": "2 * a", "on": True} | constants,
    )


@pytest.fixture(params=["python", "file"])
def build(request, tmp_path):
    def read(**constants):
        path = tmp_path / "m.prism"
        path.write_text(TEXT)
        model = Model.read(path, constants={"n": 3} | constants)
        path.unlink()
        return model

    return written if request.param == "python" else read


def test_changes_add_up_and_leave_the_model_as_it_was(build):
    model = build()
    other = pickle.loads(pickle.dumps(model.with_constants(n=8))).with_constants(a=5)
    assert other._constants == {"n": 8, "a": 5, "b": 10, "on": True}
    assert mean_time(other) == pytest.approx(0.8)
    assert mean_time(model) == pytest.approx(1.5)
    assert mean_time(model.with_constants(on=False)) == math.inf
    assert mean_time(model.with_constants(**other._constants)) == pytest.approx(0.8)


def test_a_constant_that_was_given_in_terms_of_another_follows_it(build):
    assert build(b="3 * a").with_constants(a=2)._constants["b"] == 6


def test_mistakes_are_named(build):
    with pytest.raises(ValueError, match="no constant 'x'"):
        build().with_constants(x=1)
    with pytest.raises(ValueError, match="whole number"):
        build().with_constants(n=2.5)


def test_later_changes_to_the_arguments_do_not_reach_it():
    variables, update, constants = {"x": [0, "n"]}, {"x": "x + 1"}, {"n": 3, "a": 2}
    events = [["x < n", "a", update]]
    model = Model(variables, events, constants=constants)
    variables["x"][1] = 1
    update["x"] = "n"
    events[0][1] = constants["a"] = 100
    assert mean_time(model.with_constants(n=4)) == pytest.approx(2)
