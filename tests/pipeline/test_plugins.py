import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from muse_empbh import InputError, MuseEmpbhWarning, detect
from muse_empbh.pipeline import Recipe, load_recipe


@pytest.fixture(scope="module", autouse=True)
def _installed_plugin(tmp_path_factory):
    site = tmp_path_factory.mktemp("site")
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", site]
    subprocess.run(build, cwd=Path(__file__).parent / "plugin", check=True, capture_output=True)
    with zipfile.ZipFile(next(site.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(site)
        yield


def default_with(tmp_path, stage, before):
    stages = load_recipe().names
    stages.insert(stages.index(before), stage)
    (tmp_path / "mine.toml").write_text(f"stages = {stages}")
    return tmp_path / "mine.toml"


def test_an_added_stage_runs_and_is_recorded_like_ours(small_cube, small_mock, tmp_path):
    middle = float(small_mock.cube.wavelength[100])
    result = detect(
        small_cube, recipe=default_with(tmp_path, "red_only", "null"), set={"red_only.start": middle}
    )
    assert small_mock.truth["LBDA_OBS"].min() < middle <= result.lines["LBDA_OBS"].min()

    (row,) = result.provenance[result.provenance["STAGE"] == "red_only"]
    assert row["FUNCTION"] == "tiny_stages:red_only (tiny-stages 1.2)"
    assert json.loads(row["PARAMETERS"]) == {"start": middle}
    assert json.loads(row["COUNTS"]) == {"kept": result.header["NTEST"]}
    assert (row["READS"], row["MAKES"]) == ("cube, extrema", "extrema")


def test_a_stage_can_be_replaced(small_cube):
    with pytest.warns(MuseEmpbhWarning, match="All is sky"):
        result = detect(small_cube, set=["background.use=whole_field"])
    assert result.background.mask.all()
    assert Recipe.from_toml(result.recipe)["background"].use == "whole_field"


def test_a_stage_that_drops_lines_after_the_test_is_stopped(small_cube, tmp_path):
    with pytest.raises(InputError, match="'best_three' changed the rows"):
        detect(small_cube, recipe=default_with(tmp_path, "best_three", "sources"))


def test_a_plugin_gets_the_same_checks_before_the_run(tmp_path):
    with pytest.raises(InputError, match="nearest is 'start'"):
        load_recipe(default_with(tmp_path, "red_only", "null"), ["red_only.strat=1"])
    with pytest.raises(InputError, match="must be annotated"):
        load_recipe(default_with(tmp_path, "untyped", "null"))
