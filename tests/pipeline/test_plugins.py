import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from benchmarks.scoreboard.purity import purity_holds
from muse_empbh import InputError, MuseEmpbhWarning, detect
from muse_empbh.completeness import CompletenessParameters, measure_completeness
from muse_empbh.cube import from_arrays
from muse_empbh.pipeline import Recipe, load_recipe, read_result, reselect, run_recipe
from muse_empbh.simulate import match, simulate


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


@pytest.fixture(scope="module")
def blank(tmp_path_factory):
    path = tmp_path_factory.mktemp("blank") / "blank.fits"
    simulate((400, 32, 32), 9, emitters=0).write(path)
    return path


def default_with(tmp_path, stage, before, **options):
    stages = load_recipe(**options).names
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


def test_lines_that_a_released_plugin_drops_do_not_come_back_with_their_sources(tmp_path):
    cube = simulate((3681, 24, 24), 3, "deep").cube.in_memory()
    whole = run_recipe(cube, load_recipe(per="source", alpha=0.4)).lines
    first = whole[whole["SOURCE_ID"] == 1]
    assert first["LBDA_OBS"].min() < first["LBDA_OBS"].max()
    start = float(np.mean([first["LBDA_OBS"].min(), first["LBDA_OBS"].max()]))
    recipe = load_recipe(
        default_with(tmp_path, "red_only", "null"), {"red_only.start": start}, alpha=0.4, per="source"
    )
    lines = run_recipe(cube, recipe).lines
    assert lines["LBDA_OBS"].min() >= start
    assert first["LBDA_OBS"].max() in lines["LBDA_OBS"]


def test_a_replay_finds_an_installed_plugin_and_names_its_earlier_version(small_cube, tmp_path):
    run_recipe(small_cube, load_recipe(set=["filter.use=bare_scores"])).write(tmp_path / "run")
    assert load_recipe(tmp_path / "run" / "catalogue.fits")["filter"].use == "bare_scores"
    saved = tmp_path / "run" / "recipe.toml"
    saved.write_text(saved.read_text().replace("tiny-stages 1.2", "tiny-stages 1.1"))
    assert re.search(r"was .*tiny-stages 1\.1.*now .*tiny-stages 1\.2", load_recipe(saved).notes[0])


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
    with pytest.raises(InputError, match=r"must declare Phase\.VET or"):
        load_recipe(default_with(tmp_path, "misdeclared", "null"))


@pytest.mark.parametrize("adder", ["null_cubes", "blackbox"])
def test_null_cubes_meet_a_scoring_stage_wherever_it_is_listed(blank, tmp_path, adder):
    cube = simulate((400, 32, 32), 10, emitters=0).cube
    usual = {"null_cube": blank} if adder == "null_cubes" else {"recipe": "blackbox"}
    results = []
    for before in ("null", adder, "select"):
        path = default_with(tmp_path, "stretch", before, **usual)
        results.append(run_recipe(cube, load_recipe(path, null_cube=usual.get("null_cube"))))
    for result in results:
        np.testing.assert_array_equal(result.extrema.minima.score, results[0].extrema.minima.score)
        # There is no line, so the two samples have one median. Skipping the stage would part them by 0.25.
        medians = [np.median(peaks.score) for peaks in (result.extrema.maxima, result.extrema.minima)]
        assert medians[0] == pytest.approx(medians[1], abs=0.1)


def test_a_stage_that_null_cubes_skip_may_not_change_the_maxima(small_cube, blank, tmp_path):
    with pytest.raises(InputError, match="'misplaced' changed the maxima"):
        detect(small_cube, recipe=default_with(tmp_path, "misplaced", "select"), null_cube=blank)
    with pytest.raises(InputError, match="'null' changed the maxima"):
        detect(small_cube, set=["null.use=stretch"], null_cube=blank)


def test_a_stage_that_enlarges_the_null_sample_is_not_repeated_for_null_cubes(small_cube, blank, tmp_path):
    recipe, usual = default_with(tmp_path, "more_nulls", "select"), detect(small_cube).header["NNULL"]
    assert detect(small_cube, recipe=recipe).header["NNULL"] == 2 * usual
    with pytest.raises(InputError, match=r"Phase\.NULL"):
        detect(small_cube, recipe=recipe, null_cube=blank)


def test_a_plugin_may_search_cubes_of_its_own(small_cube, tmp_path, assert_same_tables):
    wrapped = run_recipe(small_cube, load_recipe(default_with(tmp_path, "wrapped_blackbox", "select")))
    assert_same_tables(wrapped, run_recipe(small_cube, load_recipe("blackbox")))


def test_scores_without_templates_or_spread_reach_the_catalogue(small_cube, small_mock):
    with pytest.warns(MuseEmpbhWarning, match="not calibrated"):
        lines = detect(small_cube, set=["filter.use=bare_scores"]).lines
    outcome = match(lines, small_mock.truth)
    assert (outcome.n_true, outcome.n_repeated) == (len(small_mock.truth), 0)
    assert "TEMPLATE_FWHM" not in lines.colnames


def test_selecting_again_gives_a_later_stage_the_cube_of_the_first_run(tmp_path, assert_same_tables):
    simulate((400, 32, 32), 2, emitters=12, min_snr=9, sky_residuals=True, first_wavelength=7700).write(
        tmp_path / "cube.fits"
    )
    result = detect(tmp_path / "cube.fits", recipe=default_with(tmp_path, "peak_flux", "sources"))
    assert len(result.lines["PEAK"]) > 8
    assert_same_tables(reselect(result), result)


@pytest.fixture
def per_source(tmp_path):
    stages = ["background", "extrema", "by_position", "null", "symmetry", "select", "sources"]
    (tmp_path / "sources.toml").write_text(f"stages = {stages}")
    return load_recipe(tmp_path / "sources.toml", per="source")


def faint_sources(seed):
    """Scores with 40 sources of six lines each, none of which stands out from the noise alone."""
    rng = np.random.default_rng(seed)
    scores = rng.standard_normal((120, 80, 80), np.float32)
    y, x = 4 * np.array(np.divmod(rng.choice(400, 40, replace=False), 20)) + 1
    scores[10::20, y, x] = rng.normal(3.5, 0.1, (6, 40))
    return from_arrays(scores, 1.0), set(zip(y // 4, x // 4, strict=True))


def test_a_test_of_sources_holds_their_fdr_and_finds_what_single_peaks_miss(per_source):
    false, found, singly = [], [], []
    for seed in range(30):
        cube, truth = faint_sources(seed)
        sources = run_recipe(cube, per_source).sources
        true = [(y // 4, x // 4) in truth for y, x in sources.iterrows("Y_PIX", "X_PIX")]
        false.append(true.count(False))
        found.append(sum(true))
        singly.append(len(run_recipe(cube, load_recipe("processed")).lines))
    assert purity_holds(found, false, 0.2, errors=2)
    assert (np.median(found), np.median(singly)) == (40, 0)


def test_a_test_of_sources_lists_their_lines_and_survives_saving(
    per_source, cli, tmp_path, assert_same_tables
):
    cube, _ = faint_sources(0)
    result = run_recipe(cube, per_source)
    lines, sources, header = result.lines, result.sources, result.header
    assert (header["PER"], header["NEMPBH"]) == ("source", len(sources))
    assert np.median(sources["N_LINES"]) >= 6
    assert 0 < header["SRCFALSE"] <= 0.2
    np.testing.assert_array_equal(
        lines["SCORE"], cube.read()[0][lines["Z_PIX"], lines["Y_PIX"], lines["X_PIX"]]
    )
    for column in ("X_PIX", "Y_PIX"):
        np.testing.assert_array_equal(lines[column] // 4, sources[column][lines["SOURCE_ID"] - 1] // 4)
    np.testing.assert_array_equal(lines["QVALUE"], sources["QVALUE"][lines["SOURCE_ID"] - 1])

    result.write(tmp_path / "run")
    run = cli("select", tmp_path / "run", "-o", tmp_path / "strict", "--alpha", "0.1")
    assert_same_tables(read_result(tmp_path / "strict"), run_recipe(cube, load_recipe(per_source, alpha=0.1)))
    assert re.search(r"Found: \d+ sources with", run.out)
    assert " sources to be false" in (tmp_path / "strict" / "report.html").read_text()


def test_completeness_follows_another_packages_sources(small_cube, tmp_path):
    recipe = default_with(tmp_path, "by_position", "null")
    params = CompletenessParameters(count=24, flux_levels=2, flux_range=(10, 1e5))
    injected = measure_completeness(small_cube, load_recipe(recipe, alpha=0.4, per="source"), params).injected
    bright = injected["FLUX"] > 1000
    assert injected["RECOVERED"][bright].all()
    assert injected["RECOVERED"][~bright].mean() < 0.3
