"""Passes that need only some rows of each plane."""

import numpy as np
import pytest
from astropy.io import fits

from muse_empbh.cube import from_arrays, load_cube
from muse_empbh.cube.rows import in_few_rows, only_rows
from muse_empbh.pipeline import load_recipe, run_stages
from muse_empbh.simulate import simulate
from muse_empbh.stages.correct import measure_noise
from muse_empbh.stages.products import Background

SHAPE = (200, 150, 110)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("rows") / "cube.fits"
    simulate(SHAPE, seed=3, exposures=4).write(path)
    return path


def read_over_junk(cube):
    block = np.full((2, *cube.shape), -7, np.float32)
    cube.read_into(0, *block)
    return block


@pytest.mark.parametrize("dtype", [">f4", ">f8"])
def test_the_rows_of_a_corrected_cube_are_those_of_a_whole_read(path, tmp_path, dtype):
    with fits.open(path) as hdus:
        hdus["DATA"].data = hdus["DATA"].data.astype(dtype)
        hdus.writeto(tmp_path / "typed.fits")
    made = run_stages(tmp_path / "typed.fits", load_recipe(), until="noise")
    assert made["variance"].summary["trust"] < 0.5  # so that each weight depends on rows that are not wanted
    wanted = np.isin(np.arange(SHAPE[1]), [0, 40, 41, 42, 149])
    found = read_over_junk(only_rows(made["cube"], wanted))
    np.testing.assert_array_equal(found[:, :, wanted], np.array(made["cube"].read())[:, :, wanted])
    if dtype == ">f4":
        assert (found == -7).mean() > 0.8


def test_a_correction_that_knows_nothing_of_rows_gets_whole_planes(path):
    def level(start, flux, weight):
        flux -= flux.mean(axis=(1, 2), keepdims=True)

    cube = load_cube(path).then(level)
    np.testing.assert_array_equal(read_over_junk(only_rows(cube, np.arange(SHAPE[1]) == 5)), cube.read())


def test_a_sample_keeps_to_few_rows_only_where_there_are_many():
    field = np.arange(300 * 300)
    rows = np.unique(in_few_rows(field, 300, 1000) // 300)
    assert len(rows) == 16
    assert np.diff(np.r_[0, rows, 300]).max() <= 19
    strip = field[field % 300 < 20]
    assert len(in_few_rows(strip, 300, 1000)) == len(strip)
    assert len(in_few_rows(field[:0], 300, 1000)) == 0


def test_a_sample_in_few_rows_gives_each_channels_noise():
    true = np.where(np.arange(SHAPE[0]) % 20 == 7, 3.0, 1.5)
    flux = np.random.default_rng(5).normal(size=SHAPE) * true[:, None, None]
    all_sky = Background(np.ones(SHAPE[1:], bool), np.zeros(SHAPE[1:], np.int32), {})
    stated = np.broadcast_to((true[:, None, None] / 1.5) ** 2, SHAPE)
    # A median of 1000 absolute values is good to 3.7 %, and the median of 151 such channels to 0.4 %.
    np.testing.assert_allclose(measure_noise(from_arrays(flux, stated), all_sky).spectrum, true, rtol=0.02)
