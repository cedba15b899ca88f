"""NaN, flags, padding and the user's mask."""

import numpy as np
import pytest
from astropy.io import fits

from muse_empbh.cube import LoadParameters, load_cube, read_image
from muse_empbh.errors import InputError


def border_and_gap(shape):
    """A border that drifts with wavelength, a dead spaxel, and the sodium gap."""
    z, y, x = np.indices(shape)
    return (x < 1 + z // 24) | (x + y > 21) | (y == 0) | ((x == 7) & (y == 6)) | ((z >= 20) & (z < 30))


@pytest.mark.parametrize(
    ("flux", "variance"), [(np.nan, np.nan), (0, 0), (0, 200), (np.inf, 200), (-3e38, 1)]
)
def test_borders_spaxels_and_planes_without_data(field, flux, variance):
    invalid = border_and_gap(field.flux.shape)
    field.flux[invalid], field.variance[invalid] = flux, variance
    field.check(field.load(), invalid)


@pytest.mark.parametrize("need_variance", [True, False])
def test_padding_is_invalid_when_there_is_no_variance(field, need_variance):
    invalid = border_and_gap(field.flux.shape)
    field.flux[invalid] = 0
    cube = load_cube(field.save(field.data()), need_variance=need_variance)
    np.testing.assert_array_equal(cube.read()[1] == 0, invalid)


def test_padding_survives_scaling_to_integers(field):
    invalid = border_and_gap(field.flux.shape)
    data = field.data(np.where(invalid, 0, field.flux))
    data.scale("int32", bscale=1e-4, bzero=0.123456)
    field.check(field.load(data, field.stat()), invalid, tolerance=1e-5)


def test_true_zeros_of_quantised_data_stay_valid(field):
    field.flux = np.rint(field.flux / 4) * 4
    field.flux[..., [0, -1]] = 4
    assert np.mean(field.flux == 0) > 0.05
    field.check(field.load())


def test_padding_can_be_kept(field):
    field.flux[:, :2] = 0
    field.check(field.load(zero_padding=False))


def test_a_few_valid_channels_are_found_between_the_sampled_ones(large_field):
    invalid = np.ones(large_field.flux.shape, bool)
    invalid[3:9] = False
    large_field.flux[invalid] = np.nan
    large_field.check(large_field.load(), invalid)


@pytest.mark.parametrize("dtype", ["uint8", "int32", "uint32", "float32"])
def test_dq_flags(field, dtype):
    quality = (np.random.default_rng(1).random(field.flux.shape) < 0.1).astype(dtype) * 64
    hdus = field.data(), field.stat(), fits.ImageHDU(quality, name="DQ")
    field.check(field.load(*hdus), quality != 0)
    field.check(field.load(*hdus, use_dq=False))


def test_flags_that_may_mark_the_good_voxels_are_noted(field):
    good = np.ones(field.flux.shape, np.uint8)
    good[:, :3] = 0
    (note,) = field.load(field.data(), field.stat(), field.stat(good, "MASK")).notes
    assert "75%" in note
    assert "load.use_dq=false" in note


@pytest.mark.parametrize("value", [1, -2, 0.5, np.nan])
@pytest.mark.parametrize("where", [np.s_[2:5, 3:9], np.s_[10:20, 2:5, 3:9]])
def test_the_mask_leaves_out_what_is_nonzero(field, where, value):
    mask = np.zeros(field.flux.shape[-len(where) :], type(value))
    mask[where] = value
    params = LoadParameters(mask=field.save_image(mask))
    for source in (field.save(), field.load()):
        field.check(load_cube(source, params), mask != 0)


def test_a_mask_that_may_be_inverted_is_explained(field):
    mask = np.ones((12, 14), np.uint8)
    assert "nonzero where it is left out" in field.refusal(mask=field.save_image(mask))
    mask[:3] = 0
    (note,) = field.load(mask=field.save_image(mask)).notes
    assert "75%" in note
    assert "nonzero where it is left out" in note


@pytest.mark.parametrize(
    ("shape", "cards", "cause"),
    [
        ((14, 12), {}, "12×14 but the cube is 14×12"),
        ((12, 14), {"CRPIX1": 7.0}, "3.0 pixels away"),
        ((12, 14), {"CD1_1": 0.2 / 3600}, "pixels away"),
        ((12, 14), {"CRVAL1": 330.0, "CRVAL2": -60.0}, "far from"),
    ],
)
def test_an_image_on_another_grid_is_refused(field, shape, cards, cause):
    path = field.save_image(np.zeros(shape), **cards)
    assert cause in field.refusal(mask=path)
    with pytest.raises(InputError, match=cause):
        read_image(path, field.load())


def test_an_image_without_coordinates_is_taken_by_its_shape(field):
    labels = np.arange(12 * 14, dtype=np.uint16).reshape(12, 14)
    path = field.save(fits.ImageHDU(labels), name="labels.fits.gz")
    np.testing.assert_array_equal(read_image(path, field.load()), labels)
