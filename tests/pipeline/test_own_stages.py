"""A user's own functions as stages: the check of both signs, and what a stored result may import."""

import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from muse_empbh import InputError, MuseEmpbhWarning, detect, read_result
from muse_empbh.pipeline import check_signs, load_recipe, registry, run_recipe
from muse_empbh.stages.products import Extrema
from muse_empbh.survey import run_survey


def forget():
    """As in a new process."""
    registry.REGISTERED.clear()
    sys.modules.pop("mine", None)


@pytest.fixture(autouse=True)
def module(tmp_path, monkeypatch):
    """``mine.py``, in the current folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    yield Path(shutil.copy(Path(__file__).with_name("own_stages.py"), tmp_path / "mine.py"))
    forget()


@pytest.mark.parametrize(
    ("name", "replaces", "fault"),
    [
        ("shallow_minima", None, "of one sign become"),
        ("drop_brightest", None, "of one sign become"),
        ("boosted_sources", "evidence", "another source_score"),
        ("clipped", None, "flux is not negated"),
        ("dark_sky", "background", "another background"),
        ("skewed_scores", "filter", "scores are not swapped"),
    ],
)
def test_a_one_sided_stage_of_each_kind_is_named_before_the_run(small_cube, name, replaces, fault):
    options = {"set": {f"{replaces}.use": f"mine:{name}"}} if replaces else {"stage": f"mine:{name}"}
    steps = []
    with pytest.raises(InputError, match=f"mine:{name} .*{fault}.*--allow-asymmetric"):
        detect(small_cube, **options, progress=steps.append)
    assert "variance" not in steps


@pytest.mark.parametrize("name", ["far_corner", "own_map_for_minima"])
def test_a_stage_that_the_small_cube_does_not_suit_is_tried_on_the_real_one(small_cube, name):
    with pytest.raises(InputError, match=f"'{name}'.* does not treat both signs alike"):
        detect(small_cube, stage=f"mine:{name}")


def test_fair_stages_pass_and_only_the_unfair_one_among_them_is_blamed(small_cube):
    stages = ["mine:halved", "mine:shallow_minima", "mine:own_map", "mine:red"]
    recipe = load_recipe(stage=stages, allow_asymmetric=True)
    assert run_recipe(small_cube, recipe).header["ASYMSTG"] == "shallow_minima"


def test_the_flag_lets_the_run_go_on_and_the_warning_stays_with_the_catalogue(cli, small_cube, tmp_path):
    run = cli("detect", small_cube, "-o", "run", "--stage", "mine:shallow_minima", "--allow-asymmetric")
    assert run.status == 0
    assert "trusted? No. The sign check failed" in run.said
    assert "confidence" not in run.out
    forget()
    assert cli("select", "run", "-o", "again", "--alpha", 0.1).status == 0
    for folder in (tmp_path / "run", tmp_path / "again"):
        comments = " ".join(map(str.strip, fits.getheader(folder / "catalogue.fits")["COMMENT"]))
        assert "does not treat both signs alike" in comments
        assert "the stated FDR is void" in (folder / "report.html").read_text()


def test_changing_the_maxima_in_the_null_phase_does_not_escape_notice(small_cube):
    assert "'late' changed the maxima" in run_recipe(small_cube, load_recipe(stage="mine:late")).notes[0]


def test_authors_get_the_same_check():
    check_signs("mine:red", {"start": 7000})
    with pytest.raises(InputError, match="scores are not swapped"):
        check_signs("mine:skewed_scores", replaces="filter")
    with pytest.raises(InputError, match="no signs to check"):
        check_signs("mine:late")


def test_functions_of_one_name_stay_with_their_own_recipes(small_cube):
    def column(value):
        def label(lines: Table) -> Table:
            lines = lines.copy()
            lines["LABEL"] = value
            return lines

        return load_recipe(stage=label)

    recipes = {value: column(value) for value in (1, 2)}
    for value, recipe in recipes.items():
        assert set(detect(small_cube, recipe=recipe).lines["LABEL"]) == {value}


def test_an_added_stage_goes_where_its_phase_belongs():
    names = load_recipe(stage=["mine:red", "mine:halved", "mine:late"]).names
    following = [names[names.index(name) + 1] for name in ("halved", "red", "late")]
    assert following == ["filter", "evidence", "select"]

    def nothing(extrema: Extrema) -> Extrema:
        return extrema

    assert load_recipe({"stages": ["extrema", nothing, "mine:red", "select", "sources"]}).names[1:3] == [
        "nothing",
        "red",
    ]


@pytest.mark.parametrize(
    ("stage", "cause"),
    [
        ("mine.py:red", "without a folder or .py"),
        ("absent:red", "cannot load absent:red"),
        ("mine:blue", "cannot load mine:blue"),
        ("mine:np", "not a function"),
        ("mine:voxel_scores", "--set filter.use=mine:voxel_scores"),
        ("muse_empbh.stages.select:select", "name of another stage"),
    ],
)
def test_a_function_that_cannot_be_added_is_refused_with_the_cause(stage, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        load_recipe(stage=stage)


def test_a_stored_result_imports_nothing_and_keeps_its_pictures(cli, small_cube, tmp_path):
    assert cli("detect", small_cube, "-o", "run", "--stage", "mine:red", "--no-report").status == 0
    forget()
    report = cli("report", "run")
    assert (report.status, "warning" in report.err) == (0, False)
    assert '<img class="stamp"' in (tmp_path / "run" / "report.html").read_text()
    assert "'red' may have dropped" in " ".join(str(read_result("run").explain((3, 3), 4800)).split())
    for recipe in ("run/catalogue.fits", "run/recipe.toml"):
        assert "--plugin mine:red" in cli("detect", small_cube, "-o", "again", "--recipe", recipe).err
    assert "mine" not in sys.modules

    again = cli("--plugin", "mine:red", "detect", small_cube, "-o", "again", "--recipe", "run/catalogue.fits")
    assert (again.status, "warning" in again.err) == (0, False)
    np.testing.assert_array_equal(read_result("again").lines["SCORE"], read_result("run").lines["SCORE"])


def test_a_missing_correction_is_never_skipped_in_silence(cli, small_cube):
    assert cli("detect", small_cube, "-o", "run", "--stage", "mine:halved", "--no-report").status == 0
    forget()
    assert "--plugin mine:halved" in cli("export", "run", "cubes").err
    assert cli("--plugin", "mine:halved", "export", "run", "cubes").status == 0


def test_a_changed_plugin_is_named_on_a_replay_and_when_a_survey_resumes(small_cube, module):
    assert list(run_survey(small_cube, "survey", stage="mine:red", report=False).fields["STATUS"]) == ["done"]
    forget()
    assert list(run_survey(small_cube, "survey", stage="mine:red").fields["STATUS"]) == ["skipped"]
    forget()
    module.write_text(module.read_text().replace(">= params.start", "> params.start"))
    for name in ("catalogue.fits", "recipe.toml"):
        (note,) = load_recipe(f"survey/fields/mock/{name}", stage="mine:red").notes
        assert "'red' has changed since the run" in note
    with pytest.raises(InputError, match=r"survey.fits is out of date.*'red' has changed.*--overwrite"):
        run_survey(small_cube, "survey", stage="mine:red")
    Path("survey/survey.fits").unlink()  # as after a survey that was cut short
    with pytest.warns(MuseEmpbhWarning), pytest.raises(InputError, match="'red' has changed"):
        run_survey(small_cube, "survey", stage="mine:red")
