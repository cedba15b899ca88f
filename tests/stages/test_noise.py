import numpy as np
import pytest
from scipy import stats

from muse_empbh.stages.correct import NoiseParameters, estimate_continuum, measure_noise


def corrected(field, **params):
    cube = field.cube()
    cube = estimate_continuum(cube).apply(cube)
    noise = measure_noise(cube, field.whole_field(), NoiseParameters(**params))
    return noise, *noise.apply(cube).read()


def test_the_correlation_is_measured(scene):
    noise, _, _ = corrected(scene((400, 48, 48), correlated=True))
    # Of the kernel (0.1, 1, 0.1). The last lag along z rests on 48 planes: 0.004 for their median.
    np.testing.assert_allclose(noise.correlation, [[1, 0.2 / 1.02, 0.01 / 1.02, 0]] * 3, atol=0.016)
    assert not noise.summary["stat_follows_noise"]


def test_a_wrong_stat_is_rescaled_along_the_spectrum_and_across_the_field(scene):
    field = scene((900, 40, 40))
    field.variance /= (2 + field.z / 300) * np.where(field.x < 20, 1, 1.5)
    _, flux, weight = corrected(field)
    pulls = flux * np.sqrt(weight)
    for part in (np.s_[100:200], np.s_[700:800], np.s_[:, :, :12], np.s_[:, :, 28:]):
        assert pulls[part].std() == pytest.approx(1, abs=0.03)


def test_stat_that_follows_the_noise_no_longer_skews_the_weighted_flux(scene):
    field = scene((900, 40, 40))
    field.variance = 1 + 0.08 * field.flux
    skews = []
    for decouple in (False, True):
        _, flux, weight = corrected(field, decouple=decouple)
        skews.append(stats.skew((flux * weight).ravel()))
        assert np.mean(flux * weight) == pytest.approx(0, abs=0.005)
    # To first order the skewness of n / (1 + s n) is -6 s.
    assert skews == pytest.approx([-0.48, 0], abs=0.04)


def test_the_spectrum_and_depth_give_each_voxels_noise(scene):
    field = scene((400, 32, 32))
    field.add_sky_lines([100, 300])
    depth = np.where(field.y < 8, 2.0, 1.0)
    field.flux, field.variance = field.flux * depth, field.variance * depth**2
    noise, _, _ = corrected(field)
    np.testing.assert_allclose(noise.spectrum[:, None, None] * noise.depth, np.sqrt(field.variance), rtol=0.1)
    assert noise.sky_level[[100, 200]] == pytest.approx([3, 1], rel=0.05)


@pytest.mark.parametrize("counts", [10, 40, None])
def test_the_skew_is_that_of_the_counts_and_follows_the_noise(scene, counts):
    field = scene((1200, 40, 40))
    if counts:
        field.variance = np.broadcast_to(counts * np.where(field.z % 10, 1.0, 4.0), field.flux.shape)
        field.flux = field.rng.poisson(field.variance) - field.variance
    for z in range(50, 1200, 100):
        field.add_line(z, 20, 20, 10)
    skew = corrected(field)[0].skew
    # 600,000 voxels give it to 0.005, and the series that it rests on is good to a tenth.
    expected = np.array([1, 0.5]) / np.sqrt(counts or np.inf)
    assert [skew[601], skew[600]] == pytest.approx(expected, rel=0.1, abs=0.015)


def test_a_patch_whose_noise_stat_misses_is_found_even_on_an_object(scene):
    field = scene((900, 48, 48))
    patch = np.s_[:, 10:25, 20:40]
    field.flux[patch] *= 2
    sky = field.whole_field()
    sky.mask[patch[1:]] = False
    flux, weight = measure_noise(field.cube(), sky).apply(field.cube()).read()
    pulls = (flux * np.sqrt(weight)).std(axis=0)
    assert np.median(pulls[patch[1:]]) == pytest.approx(1, abs=0.05)
    # The smoothed map leaves a corner with a quarter of the patch's weight, and so 2 ** 0.75 of the noise.
    assert pulls.max() < 1.1 * 2**0.75
