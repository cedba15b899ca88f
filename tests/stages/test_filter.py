import numpy as np
import pytest
from scipy import ndimage, signal

from muse_empbh.cube import FSF, from_arrays
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.convolve import filter_plane, fold
from muse_empbh.stages._numerics.profiles import line_profile, mirror, spatial_profile
from muse_empbh.stages.correct import measure_noise
from muse_empbh.stages.search import FilterParameters, matched_filter
from muse_empbh.stages.vet.veto.probes import Places, Probes, gather

ONE = FilterParameters(line_fwhm=(4.0,), sizes=(1.0,))


def whole(scores, name="high"):
    return np.concatenate([getattr(block, name).copy() for block in scores.blocks()])


@pytest.mark.parametrize("shape", [(1, 1), (3, 70), (64, 64), (41, 5)])
@pytest.mark.parametrize("half", [0, 3, 9])
def test_plane_filter_equals_scipy(shape, half):
    rng = np.random.default_rng(half)
    profile = rng.uniform(size=half + 1)
    for _ in range(2):
        image = expected = rng.standard_normal(shape, np.float32)
        for axis in (0, 1):
            expected = ndimage.convolve1d(expected.astype(float), mirror(profile), axis, mode="constant")
        np.testing.assert_allclose(filter_plane(image, fold(profile)), expected, atol=1e-5)


@pytest.mark.parametrize(("fwhm", "beta"), [(2.5, 2.8), (3.5, 2.8), (6.0, 2.0)])
def test_the_separable_template_keeps_99_percent_of_a_moffat(fwhm, beta):
    squares = np.arange(-60, 61) ** 2
    moffat = (1 + (squares[:, None] + squares) * 4 * (2 ** (1 / beta) - 1) / fwhm**2) ** -beta
    taps = mirror(spatial_profile(fwhm, beta))
    taps = np.pad(taps, 60 - len(taps) // 2)
    assert taps @ moffat @ taps / (taps @ taps) / np.linalg.norm(moffat) > 0.99


def test_scores_equal_a_direct_convolution(scene):
    field = scene((70, 19, 23))
    field.variance = field.rng.uniform(0.5, 3, field.flux.shape)
    field.flux[field.rng.uniform(size=field.flux.shape) < 0.05] = np.nan
    fsf = FSF(np.full((1, 70), 0.7), np.full((1, 70), 2.8), "test")
    cube = from_arrays(field.flux, field.variance, fsf=fsf)
    flux, weight = cube.read()
    scores = matched_filter(cube, field.whole_field(), resources=Resources(block=16))

    expected = []
    for template in scores.templates:
        across = mirror(spatial_profile(template.size * 3.5, 2.8))
        kernel = np.einsum("i,j,k", mirror(line_profile(template.line_fwhm / 1.25)), across, across)
        norm = np.sqrt(signal.fftconvolve(weight.astype(float), kernel**2, "same"))
        expected.append(signal.fftconvolve(flux.astype(float) * weight, kernel, "same") / norm)
    valid = weight > 0
    for name, best in (("high", np.max(expected, axis=0)), ("low", -np.min(expected, axis=0))):
        found = whole(scores, name)
        # The variance leaves out the outermost taps, whose squares hold under 1 % of it.
        np.testing.assert_allclose(found[valid], best[valid], rtol=0.01, atol=0.003)
        assert np.isneginf(found[~valid]).all()
    assert np.mean((whole(scores, "high_template") == np.argmax(expected, axis=0))[valid]) > 0.98


def test_correlated_noise_gives_scores_of_unit_spread(scene):
    field = scene((600, 48, 48), correlated=True)
    cube, sky = field.cube(), field.whole_field()
    uncorrected = whole(matched_filter(cube, sky, params=ONE)).std()
    scores = matched_filter(cube, sky, measure_noise(cube, sky), ONE)
    measured = whole(scores).std()
    assert uncorrected > 1.4
    # 1.4e6 voxels hold about 1e4 independent scores (0.7 %), and the measured correlation adds 1 %.
    assert measured == pytest.approx(1, abs=0.04)
    assert np.mean(scores.spread.by_spaxel[0]) == pytest.approx(measured, abs=0.02)


def test_each_field_of_a_mosaic_is_filtered_with_its_own_fsf(scene):
    field = scene((30, 30, 60))
    field.flux[:] = 0
    field.add_line(15, 15, 14, 100, fwhm=2.5)
    field.add_line(15, 15, 45, 100, fwhm=6.0)
    field_map = np.repeat([[0] * 30 + [1] * 30], 30, axis=0).astype(np.int16)
    fsf = FSF(np.repeat([[0.5], [1.2]], 30, axis=1), np.full((2, 30), 2.8), "test", field_map)
    high = whole(matched_filter(from_arrays(field.flux, 1.0, fsf=fsf), field.whole_field(), params=ONE))
    assert high[15, 15, [14, 45]] == pytest.approx([100, 100], rel=0.015)


def test_probes_equal_weighted_sums(scene):
    field = scene((20, 12, 14))
    field.variance = field.rng.uniform(0.5, 2, field.flux.shape)
    cube = field.cube()
    flux, weight = (np.pad(a, 4) for a in cube.read())
    x, y, z = np.array([0, 7, 13, 15]), np.array([0, 5, 11, 3]), np.array([18, 18, 1, 1])
    profiles, ones = np.float32([[1, 0.6, 0.2], [1, 0.5, 0]]).repeat(2, axis=0), np.ones(4)
    probes = Probes(Places(ones, x, y, z, ones, ones, ones, profiles, np.ones((4, 7)), ones, ones))
    gather(cube, [probes], Resources(block=3))
    for row in range(4):
        kernel = np.outer(mirror(profiles[row]), mirror(profiles[row]))
        box = np.s_[z[row] + 1 : z[row] + 8, y[row] + 2 : y[row] + 7, x[row] + 2 : x[row] + 7]
        signals, weights = ((a * weight[box] * kernel).sum(axis=(1, 2)) for a in (flux[box], kernel))
        np.testing.assert_allclose(probes.signal[row], signals, atol=1e-5)
        np.testing.assert_allclose(probes.weight[row], weights, atol=1e-5)
