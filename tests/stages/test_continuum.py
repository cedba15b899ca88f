import numpy as np
import pytest

from muse_empbh.resources import Resources
from muse_empbh.stages.correct import estimate_continuum
from muse_empbh.stages.correct.continuum import running
from muse_empbh.stages.correct.continuum import stage as module


def fitted(field):
    cube = field.cube()
    return field.flux - estimate_continuum(cube).apply(cube).read()[0]


@pytest.fixture
def bins():
    rng = np.random.default_rng(0)
    mean = rng.standard_normal((14, 5, 37), np.float32) * 2
    weight = rng.uniform(0.5, 2, mean.shape).astype(np.float32)
    weight[rng.uniform(size=mean.shape) < 0.2] = 0
    return mean, weight


@pytest.mark.parametrize("b", [0, 6, 13])
def test_window_kernels_equal_numpy(bins, b):
    mean, weight = bins
    window = slice(max(b - 4, 0), b + 5)
    values = np.ma.array(mean[window], mask=weight[window] == 0)
    median, out = np.ma.median(values, axis=0), np.empty_like(mean)
    running.running_median(mean, weight, b, out[b])
    np.testing.assert_allclose(out[b], median.filled(0), atol=1e-6)

    used = weight[window] * (np.abs(values - median) * np.sqrt(weight[window]) < 3.5)
    running.clipped_mean(mean, weight, b, out[b])
    expected = np.ma.where(used.sum(axis=0) > 0, (used * values).sum(axis=0) / used.sum(axis=0), median)
    np.testing.assert_allclose(out[b], expected.filled(0), atol=1e-5)

    running.running_mean(mean, weight, 4, out, Resources(threads=3))
    np.testing.assert_allclose(out[b], values.mean(axis=0).filled(0), atol=1e-5)


@pytest.mark.parametrize("missing", [0, 0.3, 0.9])
def test_the_running_median_is_right_with_ties_and_any_number_of_gaps(missing):
    rng = np.random.default_rng(1)
    mean = rng.integers(-3, 4, (9, 30, 70)).astype(np.float32)  # more spaxels than a strip
    weight = rng.choice(np.float32([0, 1, -1]), mean.shape, p=[missing, *[(1 - missing) / 2] * 2])
    out = np.empty_like(mean[0])
    running.running_median(mean, weight, 4, out)
    np.testing.assert_array_equal(out, np.ma.median(np.ma.array(mean, mask=weight == 0), axis=0).filled(0))


def test_bins_are_weighted_means(scene):
    field = scene((20, 4, 5))
    field.variance = field.rng.uniform(0.5, 2, field.flux.shape)
    mean, total = module._bin_channels(field.cube(), np.array([0, 9, 20]), None, Resources(block=4))
    np.testing.assert_allclose(mean[1], np.average(field.flux[9:], 0, 1 / field.variance[9:]), atol=1e-6)
    np.testing.assert_allclose(total[0], (1 / field.variance[:9]).sum(axis=0), rtol=1e-6)


def test_empty_sky_gets_the_stiff_fit(scene):
    # The mean of 765 channels scatters by 0.036, and near the ends by more; that of 153 by 0.081.
    assert fitted(scene((2000, 24, 24))).std() < 0.045


def test_a_bright_sloped_continuum_with_a_break_is_followed(scene):
    field = scene((1500, 20, 20))
    truth = 200 * (1 + field.z / 1000) * np.where(field.z < 700, 0.6, 1) * field.image(10, 10)
    field.flux += truth
    error = (fitted(field) - truth)[:, 9:12, 9:12].mean(axis=(1, 2))
    # A ninth of a voxel's noise, on a continuum of 200, but for the two bins at the break.
    assert np.sqrt(np.mean(np.delete(error, slice(680, 720)) ** 2)) < 0.11


@pytest.mark.parametrize(
    ("snr", "fwhm", "sigma"), [(8, 3.5, 1.3), (40, 12, 4), (5000, 3.5, 1.3), (5000, 12, 5)]
)
def test_lines_are_not_taken_for_continuum(scene, snr, fwhm, sigma):
    field = scene((900, 30, 30))
    before = fitted(field)
    line = field.add_line(450, 15, 15, snr, fwhm, sigma)
    eaten = ((fitted(field) - before) * line).sum() / (line**2).sum()
    assert abs(eaten) < 0.03


def test_a_cube_shorter_than_the_window_is_fitted(scene):
    field = scene((10, 12, 12))
    field.flux += 50
    assert np.abs(fitted(field) - 50).max() < 2.5


@pytest.mark.parametrize("channels", [21, 60, 140])
def test_a_short_cube_keeps_a_line_that_fills_half_of_it_on_a_sloped_star(scene, channels):
    field = scene((channels, 24, 24))
    star = 200 * field.image(12, 12) * (1 + 0.001 * field.z)
    field.flux += star
    field.add_line(channels // 2, 12, 12, 50 * np.sqrt(channels), sigma=channels / 12)
    fit = fitted(field)
    assert np.abs(fit - star)[:, 12, 12].max() < 2  # the line's peak is about 50


def test_sky_that_was_left_in_is_subtracted_and_draws_no_object(scene):
    field = scene((600, 30, 30))
    sky = 300 + 200 * field.add_sky_lines(range(20, 600, 23))
    field.variance[:, :, :10] += 3  # so that these spaxels weigh the sky's lines differently
    line = field.add_line(308, 15, 15, 100, fwhm=40)
    field.flux += sky
    continuum = estimate_continuum(field.cube())
    assert continuum.summary["sky_left_in"]
    assert abs(continuum.white[:, :10].mean() - continuum.white[:, 10:].mean()) < 0.1
    residual = continuum.apply(field.cube()).read()[0].mean(axis=(1, 2))
    assert residual[308] == pytest.approx(line[308].mean(), rel=0.1)
    assert np.abs(residual[20::23]).max() < 0.5


@pytest.mark.parametrize("brightness", [30, -30, 300])
def test_scattered_light_is_subtracted_to_the_ends_of_the_cube_and_draws_no_object(scene, brightness):
    field = scene((600, 48, 48))
    field.add_sky_lines(range(20, 600, 25))
    image = (np.hypot(field.y - 20, field.x + 50) / 80) ** -1.5
    field.flux += brightness * image * (1 + field.z / 1500) ** -2
    continuum = estimate_continuum(field.cube())
    assert continuum.summary["scattered_light"]
    # The noise alone gives 0.045, and less than a thousandth of the light may be left.
    assert continuum.white.std() < 0.05 + 0.001 * abs(brightness)
    flux, weight = continuum.apply(field.cube()).read()
    # In standard errors of the mean over half of a channel, of which there are 1200.
    for half in np.split(flux * np.sqrt(weight), 2, axis=2):
        assert np.abs(half.mean(axis=(1, 2))).max() * np.sqrt(half[0].size) < 4.5


def test_a_halos_absorption_line_goes_with_it_and_a_bright_emitter_on_it_stays(scene):
    field = scene((600, 48, 48))
    field.flux += 30 * (np.hypot(field.y - 20, field.x + 50) / 80) ** -1.5 * (1 - 0.3 * field.profile(200))
    line = field.add_line(400, 10, 6, 1000)
    left = estimate_continuum(field.cube()).apply(field.cube()).read()[0] - line
    assert abs(left[200, :, :24].mean()) < 0.1  # three standard errors, where the line is 9 deep
    # Only the emitter's wings under the clipping limit may enter the fit, and they hold 6 % of its flux.
    assert abs(left[400, :, :24].mean()) < 0.1 * line[400, :, :24].mean()


def test_a_galaxy_that_fills_the_field_is_no_broad_light(scene):
    field = scene((300, 48, 48))
    field.flux += 100 * field.image(22, 26, 35)
    continuum = estimate_continuum(field.cube())
    assert not continuum.summary["sky_left_in"]
    assert continuum.white[22, 26] == pytest.approx(100, abs=1)
