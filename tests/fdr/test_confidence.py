"""The bound on the false rows of one list, and the probability of one row."""

import numpy as np
import pytest
from scipy import stats

from muse_empbh.fdr import empbh
from muse_empbh.fdr._bound import most_false
from muse_empbh.fdr._reality import estimate_reality


@pytest.mark.parametrize(("m", "n"), [(100_000, 80_000), (100_000, 600_000), (300, 200)])
def test_the_bound_holds_at_every_threshold_at_once(m, n):
    rng, steps, runs = np.random.default_rng(0), min(n - 1, 300), 2000
    bound = np.array([most_false(m if m < 1000 else 2000, v, m, n) for v in range(steps)])
    # The false scores above each null score, when all m are false: the highest of m + n are a random draw.
    failures = 0
    for _ in range(runs):
        is_test = rng.choice(m + n, min(m + n, 1500), replace=False) < m
        false = np.cumsum(is_test)[~is_test][:steps]
        failures += np.any(false > bound[: len(false)])
    assert 0.005 * (m > 1000) <= failures / runs <= 0.1 + 2 * np.sqrt(0.09 / runs)


@pytest.mark.parametrize("ratio", [0.2, 1.0, 1.25])
def test_fifty_expected_false_rows_are_bounded_by_eighty(ratio):
    assert 58 < most_false(250, round(50 / ratio) - 1, int(1e5 * ratio), 100_000) <= 80


def test_the_bound_is_never_more_than_the_list():
    assert [most_false(kept, 0, 1000, 1000) for kept in (0, 2)] == [0, 2]
    assert most_false(7, 0, 1000, 0) == 7


def test_the_probability_of_a_row_follows_the_true_densities():
    errors = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        test = np.r_[rng.standard_normal(200_000), rng.uniform(1, 12, 300)]
        null = rng.standard_normal(150_000)
        scores = np.array([3.2, 3.6, 3.9, 4.2, 4.6, 5.5, 40])
        true = 1 / (1 + 200_000 * stats.norm.pdf(scores) * 11 / 300)
        errors.append(estimate_reality(test, null, empbh(test, null, 0.2).count)(scores) - true)
    assert np.abs(np.mean(errors, axis=0)).max() < 0.1


def test_the_best_of_pure_noise_is_probably_false_and_a_lone_bright_line_is_real():
    best, bright = [], []
    for seed in range(20):
        test, null = np.random.default_rng(seed).standard_normal((2, 50_000))
        best.append(estimate_reality(test, null, 0)(test.max()))
        bright.append(estimate_reality(np.r_[test, 30], null, 1)(30))
    assert np.mean(best) < 0.25
    assert min(bright) > 0.9


def test_the_unit_of_the_scores_does_not_matter():
    rng = np.random.default_rng(0)
    test, null = np.r_[rng.standard_normal(20_000), rng.uniform(3, 9, 60)], rng.standard_normal(20_000)
    scaled = estimate_reality(1e3 * test - 5, 1e3 * null - 5, 60)(1e3 * test - 5)
    np.testing.assert_allclose(estimate_reality(test, null, 60)(test), scaled, atol=0.02)


@pytest.mark.parametrize("null", [np.arange(3.0), np.zeros(500)])
def test_without_a_tail_of_null_scores_nothing_is_estimated(null):
    assert np.isnan(estimate_reality(np.arange(50.0), null, 3)([1, 2])).all()
