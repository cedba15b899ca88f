import numpy as np
import pytest
from scipy.stats import false_discovery_control

from muse_empbh import empbh
from muse_empbh.survey import pooled_qvalues

ALPHA = 0.2


def draw_fields(rng, signals):
    """Each field has its own noise scale and null size. The real lines come first."""
    for count in signals:
        scale, n = rng.uniform(0.5, 2), rng.integers(100, 200)
        test = scale * np.r_[rng.normal(4, 1, count), rng.standard_normal(150)]
        yield empbh(test, scale * rng.standard_normal(n), ALPHA)


def pool(fields):
    pvalues = [field.pvalues[field.rejected] for field in fields]
    return pooled_qvalues(pvalues, [len(f.pvalues) for f in fields], [f.null_size for f in fields])


def test_it_is_scipys_bh_with_dropped_maxima_at_one():
    fields = list(draw_fields(np.random.default_rng(0), [30, 0, 12, 50]))
    kept = np.concatenate([field.rejected for field in fields])
    pvalues = np.where(kept, np.concatenate([field.pvalues for field in fields]), 1)
    np.testing.assert_allclose(pool(fields), false_discovery_control(pvalues)[kept])


def test_one_field_keeps_its_own_catalogue():
    [field] = draw_fields(np.random.default_rng(1), [30])
    np.testing.assert_allclose(pool([field]), field.qvalues[field.rejected])


def test_a_qvalue_of_exactly_alpha_is_kept():
    # 0.1 * 6 / 3 is above 0.2 in floating point.
    assert list(pooled_qvalues([[0.1, 0.1], [0.1]], [3, 3], [9, 9])) == [0.2] * 3


@pytest.mark.parametrize(
    ("signals", "union_holds"), [([25] * 8, True), ([60] * 2 + [0] * 6, True), ([0] * 20, False)]
)
def test_the_merged_table_holds_alpha_even_where_the_union_does_not(signals, union_holds):
    rng, shares, found = np.random.default_rng(2), [], 0
    for _ in range(250):
        fields = list(draw_fields(rng, signals))
        false = np.concatenate(
            [np.flatnonzero(f.rejected) >= k for f, k in zip(fields, signals, strict=True)]
        )
        merged = false[pool(fields) <= ALPHA]
        shares.append([rows.sum() / max(len(rows), 1) for rows in (false, merged)])
        found += np.sum(~merged) / 250
    lowest = np.mean(shares, axis=0) - 3 * np.std(shares, axis=0) / np.sqrt(len(shares))
    assert list(lowest <= ALPHA) == [union_holds, True]
    assert found >= 0.8 * sum(signals)
