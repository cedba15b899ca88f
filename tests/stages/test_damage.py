import re

import numpy as np
import pytest

from muse_empbh.pipeline import load_recipe, run_stages
from muse_empbh.stages.correct import VarianceParameters, model_variance

SHAPE = (640, 40, 40)


def examined(field, **params):
    """The stage's product, and the variance that it leaves. That is infinite where a voxel is masked."""
    cube = field.cube()
    model = model_variance(cube, VarianceParameters(**params))
    with np.errstate(divide="ignore"):
        return model, 1 / model.apply(cube).read()[1]


def masked_channels(variance):
    return np.flatnonzero(np.isinf(variance).all(axis=(1, 2))).tolist()


def test_spoilt_channels_are_masked_and_named(scene):
    field, spoilt = scene(SHAPE), [0, 1, 300, 301, 302, 639]
    field.flux[spoilt] *= 30
    model, variance = examined(field)
    assert masked_channels(variance) == spoilt
    np.testing.assert_array_equal(np.delete(variance, spoilt, axis=0), 1)
    assert "7275 to 7278 Å" in model.notes[0]
    assert masked_channels(examined(field, damage=0)[1]) == []


@pytest.mark.parametrize("sign", [1, -1])
def test_an_offset_is_damage_at_the_ends_and_may_be_a_nebula_elsewhere(scene, sign):
    field = scene(SHAPE)
    field.flux[[0, 1, 2, 300, 301, 302]] += sign * 50
    assert masked_channels(examined(field)[1]) == [0, 1, 2]


@pytest.mark.parametrize("fault", ["low STAT", "high noise"])
def test_a_slice_that_is_noisier_than_stat_says_gets_the_variance_that_it_shows(scene, fault):
    field, part = scene(SHAPE), np.s_[128:448, 20:22]
    if fault == "low STAT":
        field.variance[part] /= 1000
    else:
        field.flux[part] *= 10
    model, variance = examined(field)
    # A cell is measured to a third, and takes the largest of three such measures.
    assert np.median(variance[part]) == pytest.approx(np.var(field.flux[part]), rel=0.5)
    np.testing.assert_allclose(np.delete(variance, [20, 21], axis=1), 1, rtol=0.01)
    assert "x 0 to 39, y 20 to 21" in model.notes[0]


def test_a_faded_border_does_not_outweigh_the_field_but_a_deep_pointing_does(scene):
    field = scene(SHAPE)
    for part in (np.s_[:, :, :2], np.s_[:, 12:30, 15:33]):
        field.flux[part] /= 5
        field.variance[part] /= 25
    _, variance = examined(field)
    assert np.median(variance[:, :, :2]) == pytest.approx(1, rel=0.01)
    np.testing.assert_allclose(variance[:, :, 2:], field.variance[:, :, 2:], rtol=0.01)


def test_light_and_a_constant_error_of_stat_are_no_damage(scene):
    field = scene(SHAPE, correlated=True)
    field.flux *= 4
    field.flux += 3000 * field.image(10, 10) + 200 * field.profile(300, 2) * (1 + np.sin(field.x / 3))
    field.add_line(500, 30, 30, 5000)
    model, variance = examined(field)
    assert (model.notes, model.summary["masked_channels"], model.summary["damaged_spaxels"]) == ((), 0, 0)
    np.testing.assert_array_equal(variance, 1)


def test_the_rest_of_a_damaged_cube_keeps_its_lines_and_gains_no_peak(scene):
    field = scene(SHAPE)
    places = np.column_stack([np.arange(40, 620, 30), [8, 32] * 10, field.rng.integers(5, 35, 20)])
    for place in places:
        field.add_line(*place, 10)
    field.flux[[0, 1, 637, 638, 639]] *= 1000
    field.variance[100:500, 20:22] /= 1000
    extrema = run_stages(field.cube(), load_recipe(), until="veto")["extrema"]
    peaks = extrema.maxima[extrema.maxima.score > 5.7]  # noise stays under this in 99 such fields of 100
    matches = (np.abs(np.column_stack([peaks.z, peaks.y, peaks.x])[:, None] - places) <= 2).all(axis=2)
    assert (matches.any(axis=0).all(), len(peaks), extrema.minima.score.max() < 5.7) == (True, 20, True)


def test_gas_over_the_whole_field_is_named_even_if_its_mean_went_into_the_sky(scene):
    field = scene((640, 48, 48))
    field.add_sky_lines([100, 500])
    assert run_stages(field.cube(), load_recipe(), until="nuisance")["correction"].notes == ()
    field.flux += 2 * field.profile(300) * np.sin(field.x / 5) * np.cos(field.y / 7)
    (note,) = run_stages(field.cube(), load_recipe(), until="nuisance")["correction"].notes
    blue, red = map(float, re.search(r"Gas seems .* at (\d+) to (\d+) Å\.", note).groups())
    assert 7265 < blue < 7275 < red < 7285
