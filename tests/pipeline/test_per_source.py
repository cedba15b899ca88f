"""A test of sources, or of a part of the cube, from the command to its files."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from muse_empbh import InputError, empbh, read_result
from muse_empbh.completeness import CompletenessParameters, measure_completeness
from muse_empbh.cube import from_arrays
from muse_empbh.pipeline import load_recipe, reselect, run_recipe
from muse_empbh.simulate import inject, match_sources, simulate
from muse_empbh.survey import run_survey

SHAPE = (1500, 48, 48)


def deep(seed):
    return simulate(SHAPE, seed, "deep", population=4, first_wavelength=6200)


@pytest.fixture(scope="module")
def fields(tmp_path_factory):
    """The cube, the truth and the saved run per source of each of a few crowded fields."""
    folder, made = tmp_path_factory.mktemp("deep"), []
    for seed in range(3):
        mock, cube, run = deep(seed), folder / f"{seed}.fits", folder / f"run{seed}"
        mock.write(cube)
        run_recipe(cube, load_recipe(per="source")).write(run)
        made.append((cube, mock, run))
    return made


def test_the_sources_are_as_pure_as_stated_and_most_have_their_redshift(fields):
    true = false = right = 0
    for _, mock, run in fields:
        result = read_result(run)
        outcome = match_sources(result.lines, mock.truth)
        z = dict(mock.objects.iterrows("OBJECT_ID", "REDSHIFT"))
        true_z = np.array([z[number] for number in mock.truth["OBJECT_ID"][outcome.line]])
        close = np.abs(result.sources["Z_BEST"] - true_z) < 0.002 * (1 + true_z)
        right += np.sum(close & (outcome.line >= 0) & ~outcome.repeated)
        true, false = true + outcome.n_true, false + outcome.n_false
        assert np.isfinite(result.sources["Z_BEST"]).all()
    assert true > 60
    assert false <= 0.25 * true + 2 * np.sqrt(2 * 0.25 * true)
    assert right / true > 0.85 - 2 * np.sqrt(0.85 * 0.15 / true)


def test_the_sources_are_those_that_empbh_keeps_of_the_saved_scores(fields):
    run = fields[0][2]
    result = read_result(run)
    test, null = (fits.getdata(run / "extrema.fits", name)["SOURCE_SCORE"] for name in ("MAXIMA", "MINIMA"))
    test, null = test[np.isfinite(test)].astype(float), null[np.isfinite(null)].astype(float)
    kept = np.sort(test[empbh(test, null, 0.2).rejected])[::-1]
    np.testing.assert_array_equal(result.sources["SOURCE_SCORE"], kept)
    assert (result.header["PER"], result.header["NTEST"]) == ("source", len(test))
    np.testing.assert_array_equal(np.bincount(result.lines["SOURCE_ID"])[1:], result.sources["N_LINES"])
    assert len(result.lines) > len(result.sources) > result.header["MAXFALSE"] > 0
    assert np.all(np.diff(result.sources["P_REAL"]) <= 0)
    assert result.sources["P_REAL"][0] > 0.97 > 0.6 > result.candidates["P_REAL"][0]


def test_select_goes_from_lines_to_sources_and_back(fields, cli, tmp_path, assert_same_tables):
    cube, _, run = fields[0]
    lines = cli("detect", cube, "-o", tmp_path / "lines", "--no-report")
    count = len(read_result(run).sources)
    assert f"That keeps {count} of them" in lines.out
    assert "With 90% confidence" in lines.out
    sources = cli("select", tmp_path / "lines", "-o", tmp_path / "sources", "--per", "source")
    assert f"Found: {count} sources with" in sources.out
    assert f"of the {count} sources." in sources.out
    assert "The stated FDR is that of this table" in (tmp_path / "sources" / "report.html").read_text()
    tables = "lines", "sources", "candidates", "expected"
    assert_same_tables(read_result(tmp_path / "sources"), read_result(run), tables)
    assert_same_tables(reselect(read_result(run), per="line"), read_result(tmp_path / "lines"), tables)


def test_without_the_cube_the_redshifts_and_the_old_measurements_remain(fields, tmp_path):
    shutil.copy(fields[0][0], cube := tmp_path / "cube.fits")
    result = run_recipe(cube, load_recipe(per="source"))
    cube.unlink()
    again = reselect(result, per="line", wavelength=(7000, 9000))
    assert "SOURCE_SCORE" not in again.lines.colnames
    assert np.isfinite(again.sources["Z_PROB"]).all()
    flux = {tuple(row[:3]): row[3] for row in result.lines.iterrows("X_PIX", "Y_PIX", "Z_PIX", "FLUX")}
    carried = [flux.get(row, np.nan) for row in again.lines.iterrows("X_PIX", "Y_PIX", "Z_PIX")]
    assert np.isfinite(carried).sum() > 10
    np.testing.assert_array_equal(again.lines["FLUX"], carried)


def test_a_part_is_tested_against_its_own_null_scores(fields, cli, tmp_path):
    whole, mask = read_result(fields[1][2]), np.zeros(SHAPE[1:], np.uint8)
    mask[:, :12] = 1
    fits.writeto(tmp_path / "mask.fits", mask)
    part = "--per", "line", "--wavelength", 6500, 7600, "--mask", tmp_path / "mask.fits"
    assert "6500-7600 Å, without 576" in cli("select", fields[1][2], "-o", tmp_path / "part", *part).said
    result = read_result(tmp_path / "part")
    test, null = (
        peaks.score[(peaks.x >= 12) & (peaks.z >= 240) & (peaks.z <= 1120)]
        for peaks in (whole.extrema.maxima, whole.extrema.minima)
    )
    np.testing.assert_array_equal(result.lines["SCORE"], np.sort(test[empbh(test, null, 0.2).rejected])[::-1])
    assert (result.header["NTEST"], result.header["NNULL"]) == (len(test), len(null))
    assert result.header["VOLTEST"] == pytest.approx(whole.header["VOLTEST"] * 881 / 1500 * 0.75, rel=0.05)
    assert (len(result.extrema.maxima), result.extrema.test_volume) == (
        len(whole.extrema.maxima),
        whole.extrema.test_volume,
    )
    (tmp_path / "mask.fits").unlink()
    assert cli("report", tmp_path / "part").status == 0


def test_ranges_may_be_repeated_and_excluded_in_detect_and_select_alike(fields, cli, tmp_path):
    cube, _, run = fields[1]
    ranges = "--wavelength", 6300, 6800, "--wavelength", 7000, 8000
    ranges += "--exclude-wavelength", 7100, 7200, "--exclude-wavelength", 7900, 9000
    assert cli("select", run, "-o", tmp_path / "again", "--per", "line", "--no-report", *ranges).status == 0
    assert cli("detect", cube, "-o", tmp_path / "anew", "--no-report", *ranges).status == 0
    whole, again, anew = map(read_result, (run, tmp_path / "again", tmp_path / "anew"))
    wave = 6200 + 1.25 * np.arange(SHAPE[0])
    tested = (abs(wave - 6550) <= 250) | (abs(wave - 7500) <= 500) & (abs(wave - 7150) > 50) & (wave < 7900)
    test, null = (peaks.score[tested[peaks.z]] for peaks in (whole.extrema.maxima, whole.extrema.minima))
    called = reselect(
        whole,
        per="line",
        wavelength=[(6300, 6800), (7000, 8000)],
        exclude_wavelength=[(7100, 7200), (7900, 9000)],
    )
    for result in (again, anew, called):
        assert sorted(result.lines["SCORE"]) == sorted(test[empbh(test, null, 0.2).rejected]) != []
        assert result.header["LBDAGAPS"] == "6801.25-6998.75, 7100.00-7200.00"
        assert result.header["VOLTEST"] == pytest.approx(whole.header["VOLTEST"] * tested.mean(), rel=0.01)
        assert result.scope.gaps == (range(481, 640), range(720, 801))


def test_the_vetoed_peaks_are_stored_and_survive_a_new_test(fields, cli, tmp_path):
    stored = Table.read(fields[1][2] / "extrema.fits", "VETOED", mask_invalid=False)
    out = cli("select", fields[1][2], "-o", tmp_path / "again", "--alpha", 0.1, "--no-report").out
    again = read_result(tmp_path / "again").extrema.vetoed
    assert set(stored["SIGN"]) == {1, -1}
    for name in stored.colnames:
        np.testing.assert_array_equal(again[name].tolist(), stored[name].tolist())
    assert f"dropped {np.isnan(stored['SCORE_LEFT'][stored['SIGN'] > 0]).sum()} maxima" in out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--exclude-wavelength", 600, 700), "Give --exclude-wavelength in Å"),
        (("--exclude-wavelength", 6000, 9000), "leaves no channel to test"),
        (("--exclude-wavelength", 6500, "red"), "select.exclude_wavelength"),
        (("--wavelength", 600, 700), "No channel lies between 600 and 700"),
        (("--wavelength", 7000, 6500), "two wavelengths, rising"),
        (("--mask", "all.fits"), "leaves out every spaxel"),
        (("--mask", "small.fits"), "small.fits"),
        (("--mask", "none.fits"), "none.fits"),
        (("--per", "galaxy"), "select.per is 'galaxy'"),
    ],
)
def test_a_bad_part_is_refused_and_nothing_is_written(fields, cli, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    fits.writeto("all.fits", np.ones(SHAPE[1:]))
    fits.writeto("small.fits", np.zeros((5, 5)))
    run = cli("select", fields[0][2], "-o", "part", *options)
    assert (run.status, (tmp_path / "part" / "catalogue.fits").exists()) == (2, False)
    assert message in " ".join(run.err.split())


def test_a_recipe_without_the_evidence_gets_it_or_is_refused(small_cube, tmp_path):
    names = [name for name in load_recipe().names if name != "evidence"]
    (tmp_path / "old.toml").write_text(f"stages = {names}")
    assert load_recipe(tmp_path / "old.toml", per="source").names == load_recipe().names
    old = run_recipe(small_cube, load_recipe(tmp_path / "old.toml"))
    assert old.expected is None
    assert np.isfinite(old.sources["Z_BEST"]).all()
    with pytest.raises(InputError, match="needs the stage 'evidence'"):
        reselect(old, per="source")


def test_source_files_hold_the_redshift_and_the_expected_lines(fields, cli, tmp_path):
    from mpdaf.sdetect import Source

    result = read_result(fields[0][2])
    assert cli("sources", fields[0][2], "-o", tmp_path, "--id", 1).status == 0
    source = Source.from_file(str(tmp_path / "source-00001.fits"))
    assert (source.PER, len(source.lines)) == ("source", result.sources["N_LINES"][0])
    assert source.z["Z"][source.z["Z_DESC"] == "BEST"][0] == pytest.approx(result.sources["Z_BEST"][0])
    assert len(source.tables["EXPECTED"]) == np.sum(result.expected["SOURCE_ID"] == 1) > 0


def test_completeness_uses_the_threshold_of_the_sources(fields):
    params = CompletenessParameters(count=24, flux_levels=2, flux_range=(10, 3e4))
    measured = measure_completeness(fields[0][0], load_recipe(per="source"), params)
    assert measured.threshold == read_result(fields[0][2]).sources["SOURCE_SCORE"].min()
    bright = measured.injected["FLUX"] > 1000
    assert (
        measured.injected["RECOVERED"][bright].mean()
        > 0.9
        > 0.2
        > measured.injected["RECOVERED"][~bright].mean()
    )


def test_a_survey_pools_sources_and_lists_their_lines(fields, tmp_path):
    from scipy.stats import false_discovery_control

    survey = run_survey([cube for cube, *_ in fields[:2]], tmp_path, per="source", report=False)
    results = [read_result(run) for *_, run in fields[:2]]
    pvalues = np.ones(sum(result.header["NTEST"] for result in results))
    own = np.concatenate(
        [r.lines["PVALUE"][np.unique(r.lines["SOURCE_ID"], return_index=True)[1]] for r in results]
    )
    pvalues[: len(own)] = own
    qvalues = np.sort(false_discovery_control(pvalues))
    np.testing.assert_allclose(survey.sources["SURVEY_QVALUE"], qvalues[qvalues <= 0.2])
    assert len(survey.lines) == survey.sources["N_LINES"].sum() > len(survey.sources) > 30
    assert fits.getval(tmp_path / "survey.fits", "PER") == "source"
    assert len(Table.read(tmp_path / "survey.fits", "SOURCES")) == len(survey.sources)


def test_a_cube_that_no_known_line_can_reach_still_gives_sources(tmp_path):
    noise = np.random.default_rng(0).standard_normal((200, 24, 24))
    cube = from_arrays(noise, 1.0, wavelength=1000 + 0.5 * np.arange(200), fsf=0.7)
    cube = inject(cube, Table({"X_PIX": [12], "Y_PIX": [12], "Z_PIX": [100], "SNR": [30]}))
    run_recipe(cube, load_recipe(per="source")).write(tmp_path)
    again = reselect(read_result(tmp_path), alpha=0.1)
    assert (len(again.sources), len(again.expected)) == (1, 0)
    assert np.isnan(again.sources["Z_PROB"][0])
