"""Assertions and public models shared by the tests."""

import csv
import math
import os
from pathlib import Path

from rarely import LogFloat, Model

MODELS = Path(os.environ.get("RARELY_MODELS", Path(__file__).parents[2] / "shared/models"))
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


def public_rows(*folders):
    """The path, query and answer of each model in these folders; none if they are absent."""
    rows = []
    for answers in (MODELS / folder / "answers.csv" for folder in folders):
        lines = answers.read_text().splitlines() if answers.exists() else []
        rows += [
            row | {"path": str(answers.with_name(row["file"]))} for row in csv.DictReader(lines)
        ]
    return rows


def public_problem(row):
    constants = dict(pair.split("=") for pair in row.get("constants", "").split(",") if pair)
    return Model.read(row["path"], constants=constants).query(row["query"])
