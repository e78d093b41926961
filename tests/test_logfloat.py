import math
import operator
import pickle
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rarely import LogFloat, RarelyWarning

numbers = st.floats(1e-30, 1e30) | st.floats(-1e30, -1e-30) | st.just(0.0)


@given(numbers, numbers, st.sampled_from([operator.add, operator.sub, operator.mul]))
def test_arithmetic_matches_fractions(a, b, operation):
    exact = float(operation(Fraction(a), Fraction(b)))
    scale = abs(exact) if operation is operator.mul else abs(a) + abs(b)
    for result in (operation(LogFloat(a), b), operation(a, LogFloat(b))):
        assert abs(float(result) - exact) <= 1e-13 * scale


@given(numbers, numbers)
def test_order_matches_floats(a, b):
    if a == b or abs(a - b) > 1e-12 * abs(a):
        for compare in (operator.lt, operator.le, operator.gt, operator.ge, operator.eq):
            assert compare(LogFloat(a), b) == compare(a, b) == compare(np.float64(a), LogFloat(b))


@pytest.mark.parametrize(
    ("text", "spec", "shown"),
    [
        ("4.5769961558e-953", ".3e", "4.577e-953"),
        ("9.9999e-953", ".2e", "1.00e-952"),
        ("-2e900", ">12.1e", "   -2.0e+900"),
        ("0.7", "", "0.7"),
        ("1e-5", ".3e", "1.000e-05"),
        ("0", ".1e", "0.0e+00"),
        ("0.25", ".0%", "25%"),
    ],
)
def test_formats(text, spec, shown):
    assert format(LogFloat(text), spec) == shown


def test_float_warns_only_out_of_range():
    assert float(LogFloat(0)) == 0
    with pytest.warns(RarelyWarning, match="underflows"):
        assert float(LogFloat("1e-900")) == 0
    with pytest.warns(RarelyWarning, match="overflows"):
        assert float(LogFloat("1e900")) == math.inf


def test_keeps_its_value_through_pickle_and_html():
    tiny = pickle.loads(pickle.dumps(LogFloat("3e-900")))
    assert tiny.log10 == pytest.approx(math.log10(3) - 900, abs=1e-12)
    assert tiny._repr_html_().endswith("× 10<sup>-900</sup>")


def test_bad_input():
    with pytest.raises(ValueError, match="'tiny'"):
        LogFloat("tiny")
    with pytest.raises(ZeroDivisionError):
        1 / LogFloat(0)
