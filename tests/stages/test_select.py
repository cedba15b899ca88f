import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom, expon, false_discovery_control, norm, t

from muse_empbh.fdr import _strongest, empbh, origin_rule
from muse_empbh.stages.products import Extrema, Peaks
from muse_empbh.stages.select import SelectParameters, select


def extrema_of(test, null, volumes=(300, 200)):
    def peaks(scores):
        y, x = np.divmod(np.arange(len(scores)), 1000)
        zeros = np.zeros(len(scores), np.int16)
        return Peaks(
            np.float32(scores), x.astype(np.int16), y.astype(np.int16), zeros, zeros.astype(np.uint8)
        )

    return Extrema(peaks(test), peaks(null), *volumes, np.ones((1, 1), np.int32))


def rows_of(selection):
    return selection.peaks.y.astype(int) * 1000 + selection.peaks.x


@given(
    st.lists(st.integers(0, 15), max_size=40),
    st.lists(st.integers(0, 10), max_size=40),
    st.sampled_from([0.05, 0.2, 0.25, 0.5, 0.9]),
    st.sampled_from(["empbh", "origin"]),
)
def test_the_tail_gives_what_the_procedures_give_on_all_scores(test, null, alpha, method):
    with pytest.MonkeyPatch.context() as patch:
        # So that ties straddle blocks, and most scores are outside the tail.
        patch.setattr(_strongest, "_BLOCK", 3)
        found = select(
            extrema_of(test, null), SelectParameters(alpha=alpha, method=method, candidates=4, obvious=None)
        )
    full = {"empbh": empbh(test, null, alpha), "origin": origin_rule(test, null, alpha, 300, 200)}
    rows = rows_of(found)

    assert sorted(rows[: found.count]) == list(np.flatnonzero(full[method].rejected))
    assert list(found.peaks.score) == sorted(test, reverse=True)[: found.count + 4]
    np.testing.assert_allclose(found.pvalues, full["empbh"].pvalues[rows], rtol=1e-12)
    np.testing.assert_allclose(found.qvalues, full["empbh"].qvalues[rows], rtol=1e-12)
    np.testing.assert_allclose(found.origin_qvalues, full["origin"].qvalues[rows], rtol=1e-12)
    for name, expected in full.items():
        assert found.summary[f"{name}_count"] == expected.count
        assert found.summary.get(f"{name}_threshold", np.inf) == expected.threshold


@pytest.mark.parametrize("signals", [0, 300, 40_000])
def test_qvalues_of_a_large_sample_are_scipys(signals):
    rng = np.random.default_rng(signals)
    test, null = rng.standard_normal(100_000, np.float32), rng.standard_normal(70_000, np.float32)
    test[:signals] += 4
    expected = false_discovery_control((1 + len(null) - np.sort(null).searchsorted(test)) / (len(null) + 1))

    found = select(extrema_of(test, null))
    assert found.count == np.count_nonzero(expected <= 0.2)
    np.testing.assert_allclose(found.qvalues, expected[rows_of(found)], rtol=1e-12)


@pytest.mark.parametrize(("bright", "kept"), [(4, 0), (5, 5)])
def test_the_floor_is_explained_when_it_empties_the_list(bright, kept):
    # m = n + 1, so at alpha = 1/5 five lines are exactly enough.
    found = select(extrema_of([50] * bright + [0] * (100 - bright), [1] * 99), SelectParameters(obvious=None))
    assert found.count == kept
    assert found.summary["floor"] == 5
    assert ["resolution floor" in note and "4 maxima" in note for note in found.notes] == [True] * (not kept)


def test_the_floor_is_not_blamed_when_nothing_beats_the_null_sample():
    found = select(extrema_of([1, 2, 3], [1, 2, 4]))
    assert (found.count, found.notes) == (0, ())


@pytest.mark.parametrize(("ratio", "kept"), [(1.5, 2), (2, 1), (None, 0)])
def test_maxima_that_tower_over_the_null_sample_are_kept_under_the_floor(ratio, kept):
    null = np.linspace(0, 5, 1000)
    found = select(extrema_of([*null[:-10], 7.4, 7.6, 40], null), SelectParameters(obvious=ratio))
    assert (found.count, found.summary["obvious_count"], found.summary["empbh_count"]) == (kept, kept, 0)
    assert found.qvalues.min() > 0.2
    assert bool(found.notes) == (not kept)


@pytest.mark.parametrize("law", [norm, expon, t(3)], ids=["gaussian", "exponential", "student"])
def test_noise_alone_seldom_gives_an_obvious_maximum_however_heavy_its_tail(law):
    rng, runs = np.random.default_rng(0), 1000
    samples = law.rvs(size=(runs, 2, 500), random_state=rng)
    false = sum(select(extrema_of(*pair)).summary["obvious_count"] > 0 for pair in samples)
    # A plain factor of 1.5 would pass 230 of Student's.
    assert false <= binom.ppf(0.999, runs, 0.015)


def test_no_maximum_under_the_least_score_is_kept():
    test, null = [50] * 10 + [1.5] * 30 + [0] * 60, np.linspace(0, 1, 99)
    found = select(extrema_of(test, null), SelectParameters(min_score=3))
    assert (found.count, found.summary["empbh_count"]) == (10, 40)
    assert "select.min_score = 3" in found.notes[0]
    assert select(extrema_of([4] * 4 + test[10:], null), SelectParameters(min_score=3)).count == 0
