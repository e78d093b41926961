"""A quick slice of the random models of `make coverage`."""

import pytest
from random_models import case
from support import assert_agrees, assert_close


@pytest.mark.parametrize("seed", range(20))
def test_the_generator_knows_the_answer(seed):
    _, problem, exact = case(seed, crowd=4)
    assert_close(problem.exact(), exact, rel=1e-8)


@pytest.mark.parametrize("seed", range(14))
def test_a_model_that_cannot_be_listed(seed):
    _, problem, exact = case(seed)
    assert_agrees(problem.estimate(rel_error=0.05, rng=seed), exact)
