"""A quick version of `make coverage`."""

from interval_coverage import ESTIMATORS, shares
from scipy import stats

SEEDS = 16


def test_intervals_of_the_default_estimators_cover():
    results = {name: shares(name, SEEDS, rel_error=0.03) for name in ESTIMATORS}
    # Bounds that honest 95% intervals break once in 10,000 times, singly and together.
    for name, (covers, _, _) in results.items():
        assert covers * SEEDS >= stats.binom.ppf(1e-4 / len(results), SEEDS, 0.95), name
    covered, warned, _ = (SEEDS * sum(column) for column in zip(*results.values(), strict=True))
    assert covered >= stats.binom.ppf(1e-4, SEEDS * len(results), 0.95)
    assert warned < 0.05 * SEEDS * len(results)
