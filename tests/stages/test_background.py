import numpy as np
import pytest
from astropy.io import fits

from muse_empbh.stages.correct import estimate_continuum
from muse_empbh.stages.correct.background import BackgroundParameters, find_background


def background(field, **params):
    cube = field.cube()
    return find_background(cube, estimate_continuum(cube), BackgroundParameters(**params))


@pytest.mark.parametrize("sky", [0, 30])
def test_objects_are_left_out_of_the_background(scene, sky):
    field = scene((300, 40, 40))
    field.flux += sky + 3 * field.image(10, 10) + 3 * field.image(28, 30, 5)
    found = background(field)
    assert found.summary["objects"] == 2
    assert not found.mask[[10, 28], [10, 30]].any()
    assert found.mask.mean() > 0.6
    assert not found.notes


def test_a_field_without_sky_uses_its_fainter_half_and_says_so(scene):
    field = scene((300, 30, 30))
    field.flux += 100 * field.image(15, 15, 25)
    found = background(field)
    assert found.mask.mean() == pytest.approx(0.5, abs=0.01)
    assert found.mask[0, 0]
    assert not found.mask[15, 15]
    assert "fainter 50%" in found.notes[0]


def test_a_given_segmentation_map_is_obeyed(scene, tmp_path):
    labels = np.zeros((20, 24), np.int16)
    labels[3:8, 5:9] = 7
    fits.writeto(tmp_path / "segmap.fits", labels)
    found = background(scene((100, 20, 24)), segmap=str(tmp_path / "segmap.fits"))
    np.testing.assert_array_equal(found.segmentation, labels)
    np.testing.assert_array_equal(found.mask, labels == 0)


def test_scattered_light_is_sky_and_a_galaxy_on_it_is_not(scene):
    field = scene((600, 64, 64))
    field.flux += 30 * (np.hypot(field.y - 20, field.x + 50) / 80) ** -1.5 + 3 * field.image(40, 30, 6)
    cube = field.cube()
    background = find_background(cube, estimate_continuum(cube))
    assert (background.mask[40, 30], background.notes) == (False, ())
    assert background.mask.mean() > 0.8


def test_a_halo_too_bright_to_be_fitted_well_is_reported_and_a_galaxy_on_it_is_no_sky(scene):
    field = scene((600, 64, 64))
    field.flux += 12000 * (np.hypot(field.y + 12, field.x - 5) / 12) ** -2 + 10 * field.image(50, 50, 6)
    cube = field.cube()
    background = find_background(cube, estimate_continuum(cube))
    assert not background.mask[50, 50]
    assert "little or no empty sky" in background.notes[0]
    assert background.mask.mean() > 0.4


def test_a_steep_halo_of_a_star_just_outside_the_field_is_sky(scene):
    field = scene((600, 64, 64))
    field.flux += 3000 * (np.hypot(field.y + 12, field.x - 5) / 12) ** -2
    cube = field.cube()
    background = find_background(cube, estimate_continuum(cube))
    assert background.notes == ()
    assert background.mask.mean() > 0.4  # the polynomial's errors near the star count as objects
