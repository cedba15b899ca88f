import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from muse_empbh import InputError, detect
from muse_empbh.catalogue import read_result
from muse_empbh.pipeline import load_recipe, reopen, reselect, result_from_extrema, run_recipe, run_stages
from muse_empbh.pipeline.reselection import as_searched
from muse_empbh.simulate import simulate


@pytest.fixture
def saved(small_run):
    return read_result(small_run)


@pytest.mark.filterwarnings("ignore:The catalogue is empty")
@pytest.mark.parametrize(("alpha", "method"), [(0.7, "empbh"), (0.05, "origin"), (0.001, "empbh")])
def test_selecting_again_equals_a_fresh_run_without_filtering(
    saved, small_cube, alpha, method, assert_same_tables
):
    stages = []
    again = reselect(saved, alpha, method, progress=stages.append)
    fresh = detect(small_cube, alpha, method=method)
    assert_same_tables(again, fresh)
    stamp = {"DATE": "", "COMMAND": ""}  # when and how each was made
    assert dict(again.header) | stamp == dict(fresh.header) | stamp
    assert (again.recipe, again.notes) == (fresh.recipe, fresh.notes)
    assert stages == ["select", "measure", "fsf", "sources"]


@pytest.mark.parametrize("fate", ["is not there", "differs"])
def test_measurements_are_carried_over_when_the_cube_is_gone_or_changed(saved, small_cube, tmp_path, fate):
    if fate == "differs":
        changed = bytearray(small_cube.read_bytes())
        changed[len(changed) // 4] ^= 1
        (tmp_path / "mock.fits").write_bytes(changed)
    again = reselect(replace(saved, input_path=tmp_path / "mock.fits"), 0.8)
    old = len(saved.lines)
    assert len(again.lines) > old
    assert again.lines.colnames == saved.lines.colnames
    np.testing.assert_array_equal(again.lines["FLUX"][:old], saved.lines["FLUX"])
    assert np.isnan(again.lines["FLUX"][old:]).all()
    assert (again.lines["FLAGS"][old:] == 16).all()
    assert fate in again.notes[-1]
    again.write(tmp_path / "out", report=True)


def test_a_moved_cube_can_be_pointed_to(saved, small_cube, tmp_path, assert_same_tables):
    moved = shutil.copy(small_cube, tmp_path / "moved.fits")
    lost = replace(saved, input_path=tmp_path / "absent.fits")
    again = reselect(lost, 0.8, cube=moved)
    assert_same_tables(again, reselect(saved, 0.8))
    assert again.input_path == moved
    with pytest.raises(InputError, match="is not there"):
        reselect(lost, cube=tmp_path / "wrong.fits")


def test_a_changed_mask_is_noticed(small_cube, tmp_path):
    fits.writeto(tmp_path / "mask.fits", np.zeros((32, 32), np.uint8))
    result = detect(small_cube, mask=tmp_path / "mask.fits")
    fits.writeto(tmp_path / "mask.fits", np.eye(32, dtype=np.uint8), overwrite=True)
    with pytest.raises(InputError, match=r"mask\.fits has changed"):
        reopen(result)


def test_bare_extrema_make_a_result_that_can_be_saved_and_selected_again(saved, tmp_path):
    bare = result_from_extrema(saved.extrema, saved.grid, 0.5)
    bare.header["ADDED"] = 1
    bare.write(tmp_path)
    again = reselect(read_result(tmp_path), 0.2)
    assert list(again.lines["SCORE"]) == list(saved.lines["SCORE"])
    assert (again.header["ADDED"], again.header["ALPHA"], again.notes) == (1, 0.2, ())


def test_a_saved_result_gives_back_the_cube_that_was_searched_under_scattered_light(tmp_path):
    simulate((300, 48, 48), 1, scattered_light=300).write(cube := tmp_path / "cube.fits")
    run_recipe(cube, load_recipe()).write(tmp_path / "run")
    searched = run_stages(cube, load_recipe(), until="nuisance")
    assert searched["continuum"].summary["scattered_light"]
    again = as_searched(read_result(tmp_path / "run"))
    np.testing.assert_array_equal(again["cube"].read(), searched["cube"].read())
