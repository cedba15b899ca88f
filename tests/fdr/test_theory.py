"""The theorem, and the values that the paper states. Tolerances are four standard errors."""

from fractions import Fraction
from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import multivariate_normal, norm

from muse_empbh import InputError, fdr


def tail(scores):
    return ndtr(-scores)


def independent(rng, size):
    return rng.standard_normal(size)


def negatively_correlated(rng, size):
    draws = rng.standard_normal(size)
    return (draws - draws.mean()) * np.sqrt(size / (size - 1))


def simulate(procedure, m, n, m1=0, mu=0.0, runs=2000, noise=independent):
    """The FDP and the TDP of each run."""
    rng = np.random.default_rng([m, n, m1])
    shift = mu * (np.arange(m) < m1)
    kept = np.array(
        [procedure(z[:m] + shift, z[m:]).rejected for z in (noise(rng, m + n) for _ in range(runs))]
    )
    return kept[:, m1:].sum(axis=1) / np.maximum(kept.sum(axis=1), 1), kept[:, :m1].sum(axis=1) / max(m1, 1)


def margin(values):
    return 4 * values.std() / np.sqrt(values.size)


def empbh_at(alpha):
    return lambda test, null: fdr.empbh(test, null, alpha)


def exact_full_null_fdr(procedure, m, n, alpha):
    """Exchangeable scores make every placing of the test scores among the null ones equally likely."""
    placings = list(combinations_with_replacement(np.arange(n + 1) - 0.5, m))
    return Fraction(sum(procedure(test, range(n), alpha).count > 0 for test in placings), len(placings))


def test_the_papers_illustration_stops_at_twelve():
    origins = np.array(list("XXXXXYXXXXYXXX" + "YYYYYYXYYYYYXYYYY"))
    scores = -np.arange(origins.size)
    test, null = scores[origins == "X"], scores[origins == "Y"]
    found = fdr.empbh(test, null, 0.2)
    assert (test.size, null.size, found.count, np.sum(null >= found.threshold)) == (14, 17, 12, 2)


@pytest.mark.parametrize("m", [1, 2, 3])
def test_the_exact_fdr_without_signal_lies_between_the_bounds(m):
    for n in range(13):
        lower, upper = fdr.fdr_bounds(m, n, 0.5)
        assert lower <= float(exact_full_null_fdr(fdr.empbh, m, n, 0.5)) <= upper


@pytest.mark.parametrize("n", [3, 7, 11, 15])
def test_two_null_tests_spend_exactly_a_half(n):
    assert exact_full_null_fdr(fdr.empbh, 2, n, 0.5) == Fraction(1, 2)
    assert exact_full_null_fdr(fdr.naive_bh, 2, n, 0.5) == Fraction(1, 2)
    assert exact_full_null_fdr(fdr.naive_bh, 2, n + 1, 0.5) > Fraction(1, 2)
    for noise in (independent, negatively_correlated):
        fdp, _ = simulate(empbh_at(0.5), 2, n, noise=noise)
        assert fdp.mean() == pytest.approx(0.5, abs=margin(fdp))


def test_under_negative_correlation_the_oracle_overspends_and_randomized_bh_does_not():
    rho, strict = -1 / 2, norm.isf(0.25)
    below = multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf
    # BH rejects unless both scores are below the strict cut and not both above zero.
    exact = 1 - below([strict, strict]) + below([strict, strict], lower_limit=[0, 0])
    fdp, _ = simulate(
        lambda x, _: fdr.oracle_bh(x, tail, 0.5), 2, 1, runs=30_000, noise=negatively_correlated
    )
    assert fdp.mean() == pytest.approx(exact, abs=margin(fdp))
    assert fdp.mean() > 0.5 + margin(fdp) / 2

    rng = np.random.default_rng(5)
    fdp, _ = simulate(
        lambda x, _: fdr.randomized_bh(x, -0.25, 0.5, rng=rng), 2, 3, noise=negatively_correlated
    )
    assert fdp.mean() == pytest.approx(0.5, abs=margin(fdp))


@pytest.mark.parametrize(
    ("m", "m1", "mu", "limit"), [(10, 5, 1, 0.25), (100, 50, 2, 0.25), (10, 1, 3, 0.45), (100, 1, 3, 0.495)]
)
def test_the_fdr_reaches_the_papers_limits(m, m1, mu, limit):
    assert fdr.fdr_bounds(m, 2 * m - 1, 0.5, m - m1) == (limit, limit)
    fdp, _ = simulate(empbh_at(0.5), m, 2 * m - 1, m1, mu)
    assert fdp.mean() == pytest.approx(limit, abs=margin(fdp))


@pytest.mark.parametrize("n", [30, 130, 260])
def test_with_signals_and_heavy_tails_the_fdr_lies_between_the_bounds(n):
    fdp, _ = simulate(empbh_at(0.2), 20, n, 6, 5, noise=lambda rng, size: rng.standard_t(3, size))
    lower, upper = fdr.fdr_bounds(20, n, 0.2, 14)
    assert lower - margin(fdp) <= fdp.mean() <= upper + margin(fdp)


def test_blackbox_bh_spends_exactly_its_share():
    rng = np.random.default_rng(6)
    fdp, _ = simulate(lambda x, _: fdr.blackbox_bh(x, rng.standard_normal, 0.3), 10, 0, 4, 2.5)
    assert fdp.mean() == pytest.approx(0.3 * 6 / 10, abs=margin(fdp))


@pytest.mark.parametrize(("m1", "mu", "k", "n"), [(500, 1.86, 250, 20), (10, 3.72, 8, 625)])
def test_power_rises_to_the_oracles_around_the_rule_of_thumb(m1, mu, k, n):
    assert fdr.rule_of_thumb(1000, 0.2, k) == n
    _, best = simulate(lambda x, _: fdr.oracle_bh(x, tail, 0.2), 1000, 0, m1, mu, runs=400)
    few, at, many = (simulate(empbh_at(0.2), 1000, size, m1, mu, 400)[1] for size in (n // 10, n, 10 * n))
    assert few.mean() + margin(few) < best.mean() / 4
    assert at.mean() - margin(at) > best.mean() / 2
    assert many.mean() + margin(many - best) > 0.95 * best.mean()


@pytest.mark.parametrize(("m", "n", "floor"), [(1000, 1000, 5), (1000, 999, 5), (1000, 998, 6), (35, 24, 7)])
def test_the_floor_is_the_fewest_bright_scores_that_are_kept(m, n, floor):
    assert fdr.resolution_floor(m, n, 0.2) == floor
    for bright, kept in ((floor - 1, 0), (floor, floor)):
        assert fdr.empbh(np.where(np.arange(m) < bright, 99, -99), np.zeros(n), 0.2).count == kept


def test_sizes_are_exact_where_floats_round_up():
    assert 21 / 0.35 > 60
    assert fdr.rule_of_thumb(21, 0.35) == fdr.rule_of_thumb(np.int32(21), 0.35, detectable=0) == 60
    assert fdr.rule_of_thumb(3.3e6, 0.2, 50) == 330_000


def test_the_phase_constants_match_a_case_worked_by_hand():
    # α(1 − η) = 1/9, so the bracket is 4.
    assert fdr.phase_constants("2/9", 0.5) == pytest.approx((1 / 4096, 756 * np.log(2)))


@pytest.mark.parametrize("sizes", [(0, 5, 0), (2.5, 5, 0), (5, -1, 0), (5, 5, 6)])
def test_impossible_sizes_are_refused(sizes):
    m, n, m0 = sizes
    with pytest.raises(InputError):
        fdr.fdr_bounds(m, n, 0.2, m0)
