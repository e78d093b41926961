"""Assertions shared by the tests."""

import math

from rarely import LogFloat

SIGMAS = 4  # a correct estimator is further off once in 16,000 tries


def assert_close(value, expected, rel=1e-9):
    """Relative agreement at any magnitude; `expected` may be a string such as "1e-900"."""
    value, expected = LogFloat(value), LogFloat(expected)
    assert abs(value - expected) <= rel * abs(expected), f"{value} is not {expected}"


def assert_agrees(estimate, exact, relative_variance=None):
    """Within SIGMAS standard errors: the true ones if the variance is given, else the reported."""
    if relative_variance is None:
        error = estimate.relative_error
    else:
        error = math.sqrt(relative_variance / estimate.n)
    assert error < 0.2, f"an error of {error:.0%} would let anything pass"
    assert_close(estimate.value, exact, rel=SIGMAS * error + 1e-9)
