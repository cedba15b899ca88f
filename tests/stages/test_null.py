import numpy as np
import pytest

from muse_empbh.errors import InputError
from muse_empbh.pipeline import load_recipe, run_stages
from muse_empbh.stages.null import take_null_sample
from muse_empbh.stages.products import Background, Extrema, Peaks


def sample(mask):
    x, y, z = np.array([[0, 2, 1, 2], [0, 0, 1, 1], [5, 6, 7, 8]], np.int16)
    peaks = Peaks(np.array([1, 2, 3, 4], np.float32), x, y, z, np.zeros(4, np.uint8))
    extrema = Extrema(peaks, peaks, 150, 150, np.array([[10, 0, 20], [30, 40, 50]], np.int32))
    return take_null_sample(extrema, Background(np.array(mask, bool), np.zeros((2, 3), np.int32), {}))


def test_only_the_minima_and_their_volume_are_restricted_to_the_background():
    extrema = sample([[0, 1, 1], [1, 1, 0]])
    assert (extrema.minima.score.tolist(), extrema.minima.z.tolist()) == ([2, 3], [6, 7])
    assert (extrema.null_volume, extrema.test_volume, len(extrema.maxima)) == (90, 150, 4)


def test_a_background_without_data_is_refused():
    with pytest.raises(InputError, match="--segmap"):
        sample([[0, 1, 0], [0, 0, 0]])


@pytest.mark.parametrize(("features", "halo"), [("blobs", 0), ("absorption", 0), ("absorption", 60)])
def test_minima_on_an_object_join_the_null_sample_unless_they_are_its_absorption_lines(scene, features, halo):
    field = scene((900, 64, 64))
    field.flux += halo * (1 + field.x / 200)
    if features == "blobs":
        field.flux[:, 8:40, 8:40] += 0.7
        for z in range(20, 900, 20):
            field.add_line(z, *field.rng.integers(12, 36, 2), field.rng.choice([-7, 7]))
    else:
        field.flux += 30 * field.image(24, 24, 6) * (1 - 0.5 * sum(map(field.profile, range(20, 900, 20))))
    made = run_stages(field.cube(), load_recipe(), until="null")
    extrema, sky = made["extrema"], made["background"].mask
    widened = extrema.null_volume > 900 * sky.sum()
    assert (widened, bool(extrema.notes), np.sum(extrema.minima.score > 6) > 10) == (features == "blobs",) * 3


def test_sky_line_residuals_on_an_object_do_not_bring_its_minima_into_the_null_sample(scene):
    field = scene((900, 64, 64))
    field.add_sky_lines(range(20, 900, 20))
    field.flux[:, 8:40, 8:40] += 0.7
    for z in range(20, 900, 20):
        field.add_line(z, *field.rng.integers(12, 36, 2), -7)
    made = run_stages(field.cube(), load_recipe(), until="evidence")
    arguments = {name: made[name] for name in ("extrema", "background", "cube", "continuum")}
    assert take_null_sample(**arguments).notes
    assert not take_null_sample(**arguments, noise=made["noise"]).notes
