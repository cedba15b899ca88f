"""The kernels that no other test compares with NumPy, value by value."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.interpolate import make_interp_spline

from muse_empbh.stages.correct.continuum import broad_light
from muse_empbh.stages.correct.continuum import stage as continuum
from muse_empbh.stages.correct.noise import stage as noise
from muse_empbh.stages.correct.nuisance import cells, spikes
from muse_empbh.stages.search import extrema

SHAPE = (4, 37, 41)  # more spaxels than a strip, and no whole number of cells
ALL_ROWS = np.array([[0, 5], [5, SHAPE[1]]]) * SHAPE[2]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def block(rng):
    flux = 2 * rng.standard_normal(SHAPE, np.float32)
    weight = rng.uniform(0.5, 2, SHAPE).astype(np.float32)
    gaps = rng.uniform(size=SHAPE) < 0.1
    flux[gaps] = weight[gaps] = 0
    return flux, weight


def test_the_continuum_is_subtracted_linearly_between_its_knots(block, rng):
    flux, weight = block
    knots, position = rng.standard_normal((3, *SHAPE[1:]), np.float32), np.array([-0.4, 0.25, 1.6, 2.3])
    fit = make_interp_spline(range(3), knots, k=1)(position)
    expected = (flux - fit) * (weight > 0)
    continuum._subtract(flux, weight, ALL_ROWS, knots, position)
    np.testing.assert_allclose(flux, expected, atol=1e-5)


def test_the_broad_light_is_a_level_plus_an_amplitude_times_an_image(block, rng):
    flux, terms, image = block[0], rng.standard_normal((4, 2), np.float32), rng.random(SHAPE[1:], np.float32)
    expected = flux - terms[:, :1, None] - terms[:, 1:, None] * image
    broad_light._subtract(flux, ALL_ROWS, terms, image.ravel())
    np.testing.assert_allclose(flux, expected, atol=1e-5)


def test_the_weights_are_rescaled_and_decoupled(block, rng):
    flux, weight = block
    by_channel = np.float32(
        [[1.5, 0, 0, 4, 0], [0.7, 0.1, 0.05, 2, 1], [1, 0.6, 0.2, 8, 0], [2, -0.2, -0.1, 3, -2]]
    )
    by_spaxel = rng.uniform(0.5, 2, (2, SHAPE[1] * SHAPE[2])).astype(np.float32)
    (factor, slope, bias, reach, offset), (scale, depth) = (
        by_channel.T[:, :, None, None],
        by_spaxel.reshape(2, 37, 41),
    )
    change = np.clip(slope * np.clip(flux - offset, -reach * depth, reach * depth), -0.5, 1)
    expected = (flux - bias * depth**2) * (weight > 0), weight * factor * scale * (1 + change)
    noise._correct(flux, weight, ALL_ROWS, by_channel, by_spaxel)
    np.testing.assert_allclose([flux, weight], expected, atol=1e-5)


def test_the_projection_takes_the_model_in_outlying_cells(block, rng):
    flux, weight = block
    zero, loadings = rng.standard_normal(4, np.float32), rng.standard_normal((4, 3), np.float32)
    outlier, model = rng.uniform(size=(4, 110)) < 0.2, rng.standard_normal((4, 110), np.float32)
    y, x = np.indices(SHAPE[1:])
    cell = y // 4 * 11 + x // 4
    used = np.where(outlier[:, cell], model[:, cell], (flux - zero[:, None, None]) * np.sqrt(weight))
    maps = np.ones((3, cell.size), np.float32)
    cells.add_projection(flux, weight, zero, outlier, model, loadings, maps)
    np.testing.assert_allclose(maps, 1 + loadings.T @ used.reshape(4, -1), atol=1e-4)


@pytest.mark.parametrize("components", [0, 3])
def test_the_nuisance_model_is_subtracted_in_units_of_the_noise(block, rng, components):
    flux, weight = block
    zero, loadings = np.float32([0, 1, -2, 0]), rng.standard_normal((4, components), np.float32)
    loadings[0] = 0
    maps = rng.standard_normal((components, 37 * 41), np.float32)
    model = (loadings @ maps).reshape(SHAPE) / np.sqrt(np.where(weight > 0, weight, 1))
    expected = (flux - zero[:, None, None] - model) * (weight > 0)
    cells.subtract_model(flux, weight, zero, loadings, maps)
    np.testing.assert_allclose(flux, expected, atol=1e-5)


def test_spikes_are_those_that_exceed_the_median_of_their_neighbours(block, rng):
    flux, weight = block
    flux /= 4
    flux[2] += 2 * (weight[2] > 0)  # a pedestal, which shelters spikes of its own sign
    flux[:, ::2, ::4] = rng.uniform(-20, 20, (4, 19, 11)) * (weight[:, ::2, ::4] > 0)
    contrast, ring = np.array([1.5, 2, 2.5, 3]), np.pad([[False]], 1, constant_values=True)[None]
    valid = np.where(weight > 0, flux, np.nan)
    median = ndimage.generic_filter(valid, np.nanmedian, footprint=ring, mode="constant", cval=np.nan)
    median = np.maximum(np.sign(flux) * median, 0)
    allowed = median * contrast[:, None, None]
    is_spike = (np.abs(flux) - allowed) * np.sqrt(weight) > 4.5
    assert 100 < is_spike.sum() < (np.abs(flux) * np.sqrt(weight) > 4.5).sum() - 10

    silenced = ndimage.binary_dilation(is_spike, np.ones((1, 3, 3)))
    expected = np.where(silenced, 0, flux), np.where(silenced, 1e-6 * weight, weight)
    spikes._silence_spikes(flux, weight, contrast, 4.5)
    np.testing.assert_allclose([flux, weight], expected, rtol=1e-6)


def test_valid_voxels_are_counted(block):
    flux, weight = block
    counts = np.ones(SHAPE[1:], np.int32)
    extrema._count_valid(np.where(weight > 0, flux, np.float32(-np.inf)), counts)
    np.testing.assert_array_equal(counts, 1 + (weight > 0).sum(axis=0))
