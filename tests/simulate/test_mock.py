import tracemalloc

import numpy as np
import pytest
from astropy.io import fits
from scipy import stats

from muse_empbh import InputError
from muse_empbh.cube import example_path
from muse_empbh.simulate import KINDS, inject, simulate
from muse_empbh.simulate.noise import UnitNoise

SMALL = (300, 40, 44)
NOTHING = {"emitters": 0, "edges": False}


def whitened(cube):
    flux, weight = cube.read()
    return flux * np.sqrt(weight)


def lag_correlation(noise, axis, lag):
    noise = np.moveaxis(noise, axis, 0)
    return np.mean(noise[lag:] * noise[: len(noise) - lag])


@pytest.mark.parametrize("kind", KINDS)
def test_voxels_depend_on_the_seed_and_not_on_the_blocks(kind):
    whole = np.array(simulate(SMALL, 3, kind, first_wavelength=5550).cube.read())
    again = simulate(SMALL, 3, kind, first_wavelength=5550).cube
    pieces = np.concatenate([again.read(a, b) for a, b in [(0, 1), (1, 38), (38, 300)]], axis=1)
    np.testing.assert_array_equal(pieces, whole)
    assert np.isfinite(whole).all()
    assert not whole[0][whole[1] == 0].any()
    assert not np.array_equal(simulate(SMALL, 4, kind, first_wavelength=5550).cube.read()[0], whole[0])


@pytest.mark.parametrize(("correlated", "expected"), [(True, (0.17, 0.15, 0.15)), (False, (0, 0, 0))])
def test_noise_has_the_stated_variance_and_correlation(correlated, expected):
    noise = whitened(simulate(SMALL, 1, correlated=correlated, **NOTHING).cube)
    error = 1.3 / np.sqrt(noise.size)
    assert noise.std() == pytest.approx(1, abs=4 * error)
    for axis in range(3):
        assert lag_correlation(noise, axis, 1) == pytest.approx(expected[axis], abs=4 * error)
        assert lag_correlation(noise, axis, 2) == pytest.approx(0, abs=4 * error)


def test_unit_noise_follows_longer_correlations():
    wanted = np.array([[1, 0.5, 0.2, 0.05], [1, -0.2, 0, 0], [1, 0.3, -0.1, 0]])
    noise = UnitNoise(wanted, [5]).read(7, (200, 60, 60))
    measured = [[lag_correlation(noise, axis, lag) for lag in range(4)] for axis in range(3)]
    np.testing.assert_allclose(measured, wanted, atol=4 * 2.1 / np.sqrt(noise.size))


def test_noise_spectrum_is_that_of_the_real_cube():
    real = np.nanmedian(fits.getdata(example_path("abell478"), "STAT"), axis=(1, 2))
    ratio = 1 / simulate((3681, 4, 4), **NOTHING).cube.read()[1][:, 0, 0] / real
    assert np.percentile(ratio, [2, 98]) == pytest.approx(1, abs=0.25)
    assert np.ptp(simulate((3681, 4, 4), sky_lines=False, **NOTHING).cube.read()[1]) == 0


def test_a_plain_field_is_its_noise_plus_its_truth():
    mock = simulate(SMALL, 2, emitters=12)
    np.testing.assert_allclose(inject(mock.noise, mock.truth).read()[0], mock.cube.read()[0], atol=1e-4)
    assert len(mock.truth) == 12
    assert 3 <= mock.truth["SNR"].min() < mock.truth["SNR"].max() <= 12


def test_snr_is_what_a_matched_filter_measures():
    switches = {"emitters": 1, "min_snr": 8, "max_snr": 8, "first_wavelength": 5550, "photon_noise": False}
    mock = simulate((40, 24, 24), 0, **switches)
    flux, weight = mock.cube.read()
    line = flux - mock.noise.read()[0]
    draws = 1500
    noise = UnitNoise(mock.correlation, [9]).read(0, (40 * draws, 24, 24)).reshape(draws, -1)
    measured = np.sum(line**2 * weight) / np.std(noise @ (line * np.sqrt(weight)).ravel())
    assert measured == pytest.approx(8, rel=4 / np.sqrt(2 * draws))


def test_emitters_are_skewed_and_extended_unless_switched_off():
    truth = simulate(SMALL, emitters=40).truth
    assert (truth["SKEW"] > 0).all()
    assert (truth["SIZE"] > 0).all()
    points = simulate(SMALL, emitters=5, resolved=False).truth
    assert not np.any([points["SKEW"], points["SIZE"]])


def test_edges_are_ragged_and_shallow():
    weight = simulate((20, 100, 100), emitters=0).cube.read()[1][10]
    first_valid = (weight[20:80] > 0).argmax(axis=1)
    assert len(set(first_valid)) > 2
    assert weight[50, first_valid[30]] < weight[50, 50] / 2


def test_sources_add_photon_noise():
    field = {"shape": (600, 40, 40), "seed": 2, "galaxies": True, "stars": True, **NOTHING}
    mock = simulate(**field)
    flux, weight = mock.cube.read()
    light = flux - mock.noise.read()[0]
    extra = 1 / weight - 1 / simulate(**field, photon_noise=False).cube.read()[1]
    np.testing.assert_allclose(extra, 0.27 * light, rtol=1e-3, atol=0.01)
    assert light.max() > 100


def test_galaxy_lines_are_all_in_the_truth():
    field = {"shape": (3681, 30, 30), "seed": 1, "galaxies": True, "photon_noise": False, **NOTHING}
    mock, lineless = simulate(**field), simulate(**field, galaxy_lines=False)
    assert len(lineless.truth) == 0
    assert mock.truth["SNR"].max() > 1000
    np.testing.assert_allclose(
        inject(lineless.cube, mock.truth).read()[0], mock.cube.read()[0], rtol=1e-4, atol=1e-3
    )


def test_galaxies_have_a_break_and_absorption_at_their_redshift():
    mock = simulate((3681, 16, 16), 1, galaxies=True, galaxy_lines=False, **NOTHING)
    spectrum = (mock.cube.read()[0] - mock.noise.read()[0]).sum(axis=(1, 2))
    rest = mock.cube.wavelength / (1 + mock.objects["REDSHIFT"][0])
    assert rest[0] < 3850
    blue, calcium, red = np.interp([3865, 3934, 4050], rest, spectrum)
    assert calcium < 0.8 * blue < 0.75 * red


def test_sky_residuals_follow_sky_lines_and_are_not_rank_one():
    mock = simulate((3681, 24, 24), 0, sky_residuals=True, **NOTHING)
    residual = (mock.cube.read()[0] - mock.noise.read()[0]).reshape(3681, -1)
    residual -= np.median(residual, axis=0)
    spread = residual.std(axis=1)
    assert spread[np.abs(mock.cube.wavelength - 5577) < 3].max() > 10 * np.median(spread)
    power = np.linalg.svd(residual, compute_uv=False) ** 2
    assert power[3:].sum() > 0.05 * power.sum()


def test_hot_pixels_are_positive_and_listed():
    field = {"shape": (3681, 30, 30), **NOTHING}
    mock = simulate(**field, hot_pixels=True)
    excess = whitened(mock.cube) - whitened(simulate(**field).cube)
    voxels = tuple(mock.spikes[name] for name in ("Z_PIX", "Y_PIX", "X_PIX"))
    assert np.count_nonzero(excess) == len(mock.spikes) >= 10
    np.testing.assert_allclose(excess[voxels], mock.spikes["HEIGHT"], rtol=1e-3)
    assert excess.min() == 0


def test_the_sodium_gap_has_neither_data_nor_emitters():
    mock = simulate((300, 10, 10), sodium_gap=True, first_wavelength=5700, emitters=30)
    empty = mock.cube.wavelength[~mock.cube.read()[1].any(axis=(1, 2))]
    assert (empty[0], empty[-1]) == pytest.approx((5800, 5970), abs=1.3)
    assert not (np.abs(mock.truth["LBDA_OBS"] - 5885) < 84).any()


def test_a_wrong_stat_understates_the_noise_and_a_noisy_one_follows_it():
    assert whitened(simulate(SMALL, wrong_stat=True, **NOTHING).cube).std() > 1.2
    flux, weight = simulate(SMALL, noisy_stat=True, sky_lines=False, **NOTHING).cube.read()
    assert stats.linregress(flux.ravel(), 1 / weight.ravel()).slope == pytest.approx(0.27, rel=1e-3)


def test_a_mosaic_has_several_fsfs_that_narrow_to_the_red():
    fsf = simulate(SMALL, mosaic=True).cube.fsf
    assert len(set(fsf.fwhm[np.unique(fsf.field_map), 0])) == 4
    assert (np.diff(fsf.fwhm) < 0).all()


def test_reading_a_block_does_not_make_the_cube():
    cube = simulate((3681, 100, 100), 0, "hostile", emitters=5).cube
    tracemalloc.start()
    cube.read(2000, 2004)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * np.prod(cube.shape) / 20


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "hostil"}, "hostile"),
        ({"galaxys": True}, "galaxies"),
        ({"emitters": -1}, "emitters cannot be -1"),
        ({"min_snr": 20}, "above max_snr"),
        ({"shape": (0, 10, 10)}, "shape"),
        ({"seed": -1}, "seed"),
        ({"shape": (20, 10, 10), "sodium_gap": True, "first_wavelength": 5850}, "sodium gap"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(**arguments)


def pulls_and_stat(**switches):
    """The noise over its true error, and STAT over the true variance."""
    flat = {"emitters": 0, "edges": False, "sky_lines": False}
    mock = simulate((300, 40, 40), 1, **flat | switches)
    (flux, stated), true = mock.cube.read(), mock.noise.read()[1]
    np.testing.assert_array_equal(mock.cube.read(100, 107), [flux[100:107], stated[100:107]])
    return flux * np.sqrt(true), true / stated


def test_photon_noise_is_poisson_and_stat_can_be_its_counts():
    pulls, stat = pulls_and_stat(counts=25, correlated=False, noisy_stat=True)
    counts = 25 + 5 * pulls
    np.testing.assert_allclose(counts, np.rint(counts), atol=1e-3)
    np.testing.assert_allclose(stat, counts / 25, atol=0.05)
    assert (pulls.std(), np.mean(pulls**3)) == pytest.approx((1, 0.2), abs=0.02)  # 3.5 standard errors


def test_stat_from_the_scatter_of_exposures_is_a_chi_squared():
    stat = pulls_and_stat(exposures=5)[1]
    assert (stat.mean(), stat.var()) == pytest.approx((1, 2 / 4), abs=0.006)


def test_the_defects_are_as_large_as_asked():
    assert np.sum(pulls_and_stat(low_variances=1e-3)[1] < 0.011) == pytest.approx(480, abs=3 * np.sqrt(480))
    pulls, stat = pulls_and_stat(noisy_patch=3)
    assert np.unique(stat.round(3)) == pytest.approx([1 / 9, 1], abs=1e-3)
    assert pulls[stat < 0.5].std() == pytest.approx(1, abs=0.02)
    plain = simulate((300, 41, 41), 1, edges=False).cube.read()[0]
    halo = simulate((300, 41, 41), 1, edges=False, scattered_light=80).cube.read()[0] - plain
    assert halo[0, 20, 20] == pytest.approx(80 * (7000 / 4750) ** 2, rel=0.04)
    assert halo[0].max() > 3 * halo[0].min()
