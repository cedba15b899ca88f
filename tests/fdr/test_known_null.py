from fractions import Fraction

import numpy as np
import pytest
from scipy.stats import norm

from muse_empbh import InputError, fdr


@pytest.mark.parametrize("alpha", ["0.2", "0.05", "0.15", "0.3", "1/3", "0.5", "0.7"])
@pytest.mark.parametrize("m", [1, 2, 3, 7, 30])
def test_blackbox_bh_draws_the_smallest_sample_that_wastes_no_level(m, alpha):
    expected = next(n for n in range(1, 1000) if (Fraction(alpha) * (n + 1) / m).denominator == 1)
    asked = []
    found = fdr.blackbox_bh(np.ones(m), lambda n: asked.append(n) or np.zeros(n), alpha)
    assert asked == [expected]
    assert found.pvalues.tolist() == [1 / (expected + 1)] * m


def test_blackbox_bh_refuses_an_absurd_sample_before_drawing_and_offers_a_level():
    with pytest.raises(InputError, match=r"more than max_draws.*'1/9'"):
        fdr.blackbox_bh(np.ones(100), lambda n: pytest.fail("drew"), 0.123456789)


def test_blackbox_bh_refuses_a_sampler_that_returns_another_size():
    with pytest.raises(InputError, match="must return 9 scores"):
        fdr.blackbox_bh([1.0, 2.0], lambda n: np.zeros(n + 1), 0.2)


def test_no_test_scores_give_an_empty_result():
    assert fdr.blackbox_bh([], lambda n: pytest.fail("drew"), 0.2).rejected.size == 0
    assert fdr.oracle_bh([], norm.sf, 0.2).rejected.size == 0
    assert fdr.randomized_bh([], -0.1, 0.2).rejected.size == 0


@pytest.mark.parametrize("survival", [lambda x: x, lambda x: x[:1] * 0, lambda x: x * np.nan])
def test_oracle_bh_refuses_what_is_not_one_probability_a_score(survival):
    with pytest.raises(InputError):
        fdr.oracle_bh([0.5, 2.0], survival, 0.2)


@pytest.mark.parametrize(("rho", "n"), [(-0.2, 3), (-0.15, 4)])
def test_the_extension_has_the_conditional_gaussian_distribution(rho, n):
    test, runs = np.array([1.5, -0.2, 0.9]), 4000
    joint = np.full((3 + n, 3 + n), rho) + (1 - rho) * np.eye(3 + n)
    gain = joint[3:, :3] @ np.linalg.inv(joint[:3, :3])
    rng = np.random.default_rng(4)
    draws = np.array([fdr.equicorrelated_null(test, rho, rng=rng) for _ in range(runs)])
    # No variance exceeds 1, which bounds the standard errors of a mean and of a covariance.
    np.testing.assert_allclose(draws.mean(axis=0), gain @ test, atol=4 / np.sqrt(runs))
    np.testing.assert_allclose(
        np.cov(draws.T), joint[3:, 3:] - gain @ joint[:3, 3:], atol=4 * np.sqrt(2 / runs)
    )


@pytest.mark.parametrize(
    ("rho", "total"), [(-0.1, 11), (-0.05, 21), (-0.001, 1001), ("-1/49", 50), ("-1/3", 4)]
)
def test_at_the_strongest_correlation_the_whole_vector_sums_to_zero(rho, total):
    test = [0.3, 1.1, -2.0]
    null = fdr.equicorrelated_null(test, rho, rng=0)
    assert null.size == total - 3
    assert null.sum() + sum(test) == pytest.approx(0, abs=1e-11)


@pytest.mark.parametrize(
    ("rho", "cause"), [(0, "negative"), (0.1, "negative"), (-0.51, "-1/2"), (-1e-12, "max_draws")]
)
def test_randomized_bh_refuses_a_correlation_that_it_cannot_extend(rho, cause):
    with pytest.raises(InputError, match=cause):
        fdr.randomized_bh([0.0, 1.0], rho, 0.2)


def test_randomized_bh_repeats_with_its_seed():
    first, again, other = (fdr.randomized_bh([0.0, 1.0], -0.001, 0.2, rng=seed).pvalues for seed in (1, 1, 2))
    assert first.tolist() == again.tolist() != other.tolist()
