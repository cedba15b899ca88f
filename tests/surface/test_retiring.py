"""A stage or parameter can be deleted, given a row in ``_legacy``. These rows are made up for the test."""

import shutil
from dataclasses import replace

import pytest

from muse_empbh import InputError, MuseEmpbhWarning, detect
from muse_empbh._legacy.recipes import RETIRED_PARAMETERS, RETIRED_STAGES, RetiredParameter
from muse_empbh.pipeline import load_recipe, read_result, reselect
from muse_empbh.stages.correct import NoiseParameters, VarianceParameters

OLD_RECIPE = """
stages = ["background", "polish", "extrema", "null", "select", "sources"]
polish = {strength = 2}
select = {alpha = 0.1, depth = 3}
"""


@pytest.fixture(autouse=True)
def _retired(monkeypatch):
    monkeypatch.setitem(RETIRED_STAGES, "polish", "The stage 'noise' does its work.")
    monkeypatch.setitem(RETIRED_PARAMETERS, "select.depth", RetiredParameter("SelectParameters", 1))
    monkeypatch.setitem(RETIRED_PARAMETERS, "noise.rounds", RetiredParameter("NoiseParameters", 4))


def test_an_old_recipe_runs_without_them_and_the_result_says_so(small_cube, tmp_path):
    (tmp_path / "old.toml").write_text(OLD_RECIPE)
    with pytest.warns(MuseEmpbhWarning) as warned:
        result = detect(small_cube, recipe=tmp_path / "old.toml")
    assert "'polish' is retired" in str(warned[0].message)
    assert "select.depth is retired" in result.notes[1]
    assert result.header["ALPHA"] == 0.1
    assert "polish" not in result.recipe


def test_they_may_still_be_set_and_a_mistyped_name_may_not():
    recipe = load_recipe(set=["noise.rounds=2", "polish.strength=1", "noise.rescale=false"])
    assert (len(recipe.notes), recipe["noise"].params.rescale) == (2, False)
    assert load_recipe(recipe).notes == recipe.notes
    with pytest.raises(InputError, match="no parameter 'round'"):
        load_recipe(set=["noise.round=2"])


def test_a_stage_that_stands_in_under_a_retired_name_still_runs(tmp_path):
    (tmp_path / "old.toml").write_text(OLD_RECIPE.replace("strength = 2", "use = 'variance'"))
    assert "polish" in load_recipe(tmp_path / "old.toml").names


def test_a_program_may_still_pass_and_read_a_retired_parameter():
    with pytest.warns(MuseEmpbhWarning, match="noise.rounds is retired"):
        params = NoiseParameters(rounds=9, rescale=False)
    assert (params.rounds, params.rescale) == (4, False)
    with pytest.raises(ValueError, match="rounds"):
        VarianceParameters(rounds=9)


def test_a_stored_result_that_ran_them_can_be_tested_again(small_run, tmp_path, monkeypatch):
    monkeypatch.setitem(RETIRED_STAGES, "fsf", "")
    result = read_result(shutil.copytree(small_run, tmp_path / "run"))
    again = reselect(replace(result, recipe=result.recipe.replace("[select]", "[select]\ndepth = 3")))
    assert list(again.lines["FLUX"]) == list(result.lines["FLUX"])
    assert list(again.provenance["STAGE"]) == [name for name in result.provenance["STAGE"] if name != "fsf"]
