"""The tests of agreement, on measurements whose distribution is known."""

import numpy as np
import pytest
from scipy import stats

from muse_empbh.stages.vet.consistency import agreement
from muse_empbh.stages.vet.consistency.agreement import Measurements

PEAKS = 20_000


def steady(count, snr, seed=0):
    """A source of this S/N in all the exposures together, whose errors differ and which miss one in ten."""
    rng = np.random.default_rng(seed)
    sigma = rng.uniform(0.7, 1.4, (PEAKS, count)) * np.array([1, 0.6, 0.6, 0.6])[:, None, None]
    values = sigma * rng.normal(size=sigma.shape)
    values[0] += snr / np.sqrt(count)
    return Measurements(values, (rng.random((PEAKS, count)) > 0.1) / sigma**2)


def at_most(flags, chance):
    return flags.mean() <= chance + 3 * np.sqrt(chance / len(flags))


@pytest.mark.parametrize("count", [2, 3, 4, 20])
@pytest.mark.parametrize("snr", [5, 300])
def test_the_p_values_of_a_steady_source_are_valid(count, snr):
    seen = steady(count, snr)
    for p in (agreement.excess(seen, 0)[1], agreement.motion(seen, 0, 0)):
        assert at_most(p < 0.02, 0.02)
        assert np.mean(p < 0.02) > 0.005
    chi2 = agreement.reduced_chi2(seen, 0)
    assert np.nanmean(chi2) == pytest.approx(1, abs=4 * np.nanstd(chi2) / np.sqrt(0.8 * PEAKS))


@pytest.mark.parametrize(("count", "lit"), [(3, [1]), (4, [0, 3]), (20, [7]), (20, [2, 3, 4, 11])])
def test_the_exposures_that_hold_the_flux_are_named(count, lit):
    seen = steady(count, 0)
    seen = Measurements(seen.values, np.where(seen.weights > 0, seen.weights, 0.3))
    seen.values[0][:, lit] += 25
    few, p = agreement.excess(seen, 0.2)
    assert (p < 1e-6).all()
    assert (few == np.isin(np.arange(count), lit)).all(axis=1).mean() > 0.99


def test_a_slow_drift_through_many_exposures_is_seen():
    seen = steady(20, 15)
    flux = 15 / np.sqrt(20)
    drift = flux * np.linspace(-0.4, 0.4, 20)
    seen.values[1] += drift

    def power(left_out):
        """That of a χ² test of the drift along three axes, at half the level, without the first exposures."""
        weights = (seen.weights[1] / (1 + seen.weights[1] * (0.1 * flux) ** 2))[:, left_out:]
        offsets = drift[left_out:] - (weights @ drift[left_out:] / weights.sum(axis=1))[:, None]
        return stats.ncx2.sf(stats.chi2.isf(0.0025, 3), 3, (weights * offsets**2).sum(axis=1)).mean()

    # The test leaves out the exposure that strays most, which lies near an end and whose noise adds to the
    # drift. That costs more than leaving out the first exposure, and less than leaving out the first two.
    assert power(2) < np.mean(agreement.motion(seen, 0.2, 0.1) < 0.005) < power(1)


def test_a_cosmic_ray_beside_a_line_is_no_motion():
    seen = steady(8, 8)
    seen.values[1][:, 5] += 20
    assert at_most((agreement.motion(seen, 0.2, 0.1) < 0.005)[(seen.weights[0] > 0).sum(axis=1) > 4], 0.005)


def test_a_cloudy_or_mispointed_exposure_counts_against_no_line():
    seen = steady(4, 60).rows(slice(400))
    seen.values[0][:, 1] -= 0.6 * 30
    seen.values[2][:, 3] += 0.7 * 30
    assert np.mean(agreement.motion(seen, 0.2, 0.1) < 0.005) > 0.5
    assert not agreement.registered(seen, np.arange(400) % 3)[2].any()  # those may be one moving object
    mended, scales, offsets = agreement.registered(seen, np.arange(400))
    np.testing.assert_allclose(scales, [1, 0.4, 1, 1], atol=0.04)
    assert offsets[1, 3] == pytest.approx(0.7, abs=0.04)
    assert at_most(agreement.motion(mended, 0.2, 0.1) < 0.005, 0.005)


def test_a_hole_in_one_exposure_does_not_make_the_others_an_excess():
    seen = steady(4, 8)
    seen = Measurements(seen.values, np.where(seen.weights > 0, seen.weights, 1))
    seen.values[0][:, 2] = -30
    assert np.mean(agreement.excess(seen, 0.2)[1] < 0.02) > 0.9
    assert at_most(agreement.excess(seen.without(agreement.holes(seen)), 0.2)[1] < 0.02, 0.02)
