"""Every procedure against its definition, worked out slowly in exact fractions."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import false_discovery_control, norm

from muse_empbh import fdr

quick = settings(derandomize=True, deadline=None, max_examples=150, database=None)
# Few distinct values and simple levels, so that ties and equality at the boundary are common.
scores = st.one_of(st.integers(-3, 6).map(float), st.floats(allow_nan=False))
tests = st.lists(scores, max_size=12)
nulls = st.lists(scores, max_size=40)
levels = st.one_of(
    st.integers(1, 19).map(lambda twentieths: twentieths / 20),
    st.sampled_from([1 / 3, 2 / 3, 1 / 7]),
    st.fractions(Fraction(1, 12), Fraction(11, 12), max_denominator=12),
)


def algorithm_1(test, null, alpha):
    """The paper's walk from the lowest score up. In a tie, null scores count as the larger."""
    m, n = len(test), len(null)
    merged = sorted([(x, False) for x in test] + [(y, True) for y in null])
    estimate, v, k = Fraction(1), n, m
    while estimate > alpha and k >= 1:
        _, from_null = merged.pop(0)
        v, k = v - from_null, k - (not from_null)
        estimate = Fraction(v + 1, n + 1) * m / k if k else Fraction(1)
    return [k > 0 and x >= sorted(test)[-k] for x in test]


def bh_qvalues(pvalues):
    m = len(pvalues)
    estimates = {p: p * m / sum(other <= p for other in pvalues) for p in pvalues}
    return [min(1, *(value for at, value in estimates.items() if at >= p)) for p in pvalues]


def reaching(null, score):
    return sum(y >= score for y in null)


def check(found, test, pvalues, qvalues, alpha):
    kept = [q <= Fraction(str(alpha)) for q in qvalues]
    assert found.rejected.tolist() == kept
    assert (found.qvalues <= float(alpha)).tolist() == kept
    assert found.count == sum(kept)
    assert found.threshold == min((x for x, keep in zip(test, kept, strict=True) if keep), default=np.inf)
    assert found.pvalues.tolist() == [float(p) for p in pvalues]
    np.testing.assert_allclose(found.qvalues, [float(q) for q in qvalues], rtol=1e-15)


def empirical_pvalues(test, null):
    return [Fraction(1 + reaching(null, x), len(null) + 1) for x in test]


@quick
@given(tests, nulls, levels)
def test_empbh_is_algorithm_1_and_bh_on_the_empirical_pvalues(test, null, alpha):
    found = fdr.empbh(test, null, alpha)
    assert found.rejected.tolist() == algorithm_1(test, null, Fraction(str(alpha)))
    pvalues = empirical_pvalues(test, null)
    check(found, test, pvalues, bh_qvalues(pvalues), alpha)
    assert found.count == 0 or found.count >= fdr.resolution_floor(len(test), len(null), alpha)


@quick
@given(tests, nulls.filter(len), levels, st.integers(1, 6), st.integers(1, 12))
def test_origin_rule_keeps_the_longest_list_of_sufficient_purity(test, null, alpha, searched, for_null):
    estimates = {t: Fraction(reaching(null, t) * searched, reaching(test, t) * for_null) for t in test}
    qvalues = [min(1, *(value for t, value in estimates.items() if t <= x)) for x in test]
    found = fdr.origin_rule(test, null, alpha, searched, for_null)
    check(found, test, empirical_pvalues(test, null), qvalues, alpha)


@quick
@given(tests, nulls, levels)
def test_empby_divides_the_level_by_the_harmonic_number(test, null, alpha):
    harmonic = sum(Fraction(1, k + 1) for k in range(len(test)))
    pvalues = empirical_pvalues(test, null)
    check(
        fdr.empby(test, null, alpha),
        test,
        pvalues,
        [min(1, q * harmonic) for q in bh_qvalues(pvalues)],
        alpha,
    )


@quick
@given(tests, nulls.filter(len), levels)
def test_naive_bh_is_bh_on_uncorrected_pvalues(test, null, alpha):
    pvalues = [Fraction(reaching(null, x), len(null)) for x in test]
    check(fdr.naive_bh(test, null, alpha), test, pvalues, bh_qvalues(pvalues), alpha)


@quick
@given(tests.filter(len), nulls, levels)
def test_split_bh_gives_each_score_its_own_share(test, null, alpha):
    share = len(null) // len(test)
    pvalues = [empirical_pvalues([x], null[i * share : (i + 1) * share])[0] for i, x in enumerate(test)]
    check(fdr.split_bh(test, null, alpha), test, pvalues, bh_qvalues(pvalues), alpha)


@quick
@given(st.lists(st.integers(0, 100), max_size=12), levels)
def test_oracle_bh_is_exact_on_decimal_pvalues(test, alpha):
    pvalues = [Fraction(100 - x, 100) for x in test]
    check(fdr.oracle_bh(test, lambda x: (100 - x) / 100, alpha), test, pvalues, bh_qvalues(pvalues), alpha)


@pytest.mark.parametrize("alpha", [0.2, "0.2", "1/5", Fraction(1, 5), np.float32(0.2), np.float64(0.2)])
@pytest.mark.parametrize(("m", "n"), [(3, 14), (7, 34), (40_000, 199_999)])
def test_an_estimate_equal_to_the_level_is_kept(alpha, m, n):
    test, null = np.r_[2.0, np.zeros(m - 1)], np.ones(n)
    assert fdr.empbh(test, null, alpha).count == 1
    assert fdr.empbh(test, null[1:], alpha).count == 0


def test_the_float_nearest_a_third_is_a_little_less_than_a_third():
    m = 100_000  # large enough for products with the 16-digit numerator to overflow int64
    test, null = np.r_[2.0, np.zeros(m - 1)], np.ones(3 * m - 1)
    assert fdr.empbh(test, null, "1/3").count == 1
    found = fdr.empbh(test, null, 1 / 3)
    assert found.count == 0
    assert found.qvalues[0] > 1 / 3
    assert fdr.empbh(test, np.ones(3 * m), 1 / 3).count == 1


LARGE = {
    "float64": lambda rng, size: rng.standard_normal(size),
    "float32": lambda rng, size: rng.standard_normal(size, np.float32),
    "big-endian": lambda rng, size: rng.standard_normal(size).astype(">f4"),
    "strided": lambda rng, size: rng.standard_normal(2 * size)[::-2],
    "ties and signed zeros": lambda rng, size: rng.standard_normal(size).round(),
    "closer than float32 resolves": lambda rng, size: 1 + 1e-12 * rng.standard_normal(size),
    "beyond float32's range": lambda rng, size: (
        rng.standard_normal(size) * 10 ** rng.uniform(-300, 300, size)
    ),
    "infinities": lambda rng, size: rng.choice([-np.inf, np.inf, 0, 1, 2, 3], size) + rng.random(size),
    "bytes": lambda rng, size: rng.integers(0, 256, size, np.uint8),
    "integers above 2**53": lambda rng, size: 2**62 + rng.integers(0, 1000, size),
}


@pytest.mark.parametrize("draw", LARGE.values(), ids=LARGE)
def test_large_samples_agree_with_searchsorted_and_scipy(draw):
    rng = np.random.default_rng(1)
    test, null = draw(rng, 70_000), draw(rng, 50_000)
    test[:3000] = np.sort(null)[-3000:].repeat(10)[-3000:]
    test.flags.writeable = null.flags.writeable = False
    pvalues = (1 + null.size - np.searchsorted(np.sort(null), test)) / (null.size + 1)
    found = fdr.empbh(test, null, 0.2)
    np.testing.assert_array_equal(found.pvalues, pvalues)
    np.testing.assert_allclose(found.qvalues, false_discovery_control(pvalues), rtol=1e-14)


@pytest.mark.parametrize("types", [(np.float32, np.float64), (np.float64, np.float32)])
def test_large_samples_of_two_precisions_are_compared_in_the_higher(types):
    values = np.random.default_rng(2).standard_normal(30_000)
    test, null = (values.astype(kind) for kind in types)
    below = np.searchsorted(np.sort(null.astype(float)), test.astype(float))
    np.testing.assert_array_equal(fdr.empbh(test, null, 0.2).pvalues, (30_001 - below) / 30_001)


def test_empby_and_oracle_bh_agree_with_scipy():
    rng = np.random.default_rng(3)
    test, null = rng.standard_normal(1001) + 4 * (rng.random(1001) < 0.2), rng.standard_normal(9000)
    found = fdr.empby(test, null, 0.1)
    np.testing.assert_allclose(found.qvalues, false_discovery_control(found.pvalues, method="by"), rtol=1e-13)
    expected = false_discovery_control(norm.sf(test))
    np.testing.assert_allclose(fdr.oracle_bh(test, norm.sf, 0.1).qvalues, expected, rtol=1e-13)
