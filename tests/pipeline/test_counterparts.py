"""Counterparts, on peaks that are drawn here with known scores and places."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from benchmarks.scoreboard.purity import purity_holds
from muse_empbh import MuseEmpbhWarning, read_result
from muse_empbh.pipeline import load_recipe, reselect, run_recipe
from muse_empbh.pipeline.counterparts import CounterpartParameters
from muse_empbh.simulate.instrument import empty_cube
from muse_empbh.stages.null import take_null_sample
from muse_empbh.stages.null.counterparts import weigh_counterparts
from muse_empbh.stages.products import Background, Extrema, Peaks
from muse_empbh.stages.select import select

SIDE, NOISE, OBJECTS, REAL = 150, 100_000, 200, 200
GRID = empty_cube((3000, SIDE, SIDE), 4750, False)


def peaks(rng, score, places=None):
    x, y = rng.integers(0, SIDE, (2, len(score))) if places is None else np.rint(places).clip(0, SIDE - 1)
    z, template = rng.integers(0, 3000, len(score)), np.zeros(len(score), np.uint8)
    return Peaks(score.astype(np.float32), *(v.astype(np.int16) for v in (x, y, z)), template)


def field(seed):
    """Real peaks have template 1, and two thirds lie on objects, where no minima are kept."""
    rng = np.random.default_rng(seed)
    objects = Table(dict(zip(("X_PIX", "Y_PIX"), rng.uniform(0, SIDE - 1, (2, OBJECTS)), strict=True)))
    objects["ID"], objects["MAG"] = np.arange(OBJECTS).astype(str), rng.uniform(24, 30, OBJECTS)
    places = rng.uniform(0, SIDE - 1, (2, REAL))
    places[:, :133] = np.array([objects["X_PIX"], objects["Y_PIX"]])[:, :133] + rng.normal(0, 0.8, (2, 133))
    real = peaks(rng, 3.5 * rng.uniform(size=REAL) ** -0.8 + rng.standard_normal(REAL), places)
    noise, minima = (peaks(rng, np.sqrt(rng.chisquare(3.5, NOISE))) for _ in range(2))
    maxima = Peaks.concatenate([noise, replace(real, template=real.template + 1)])
    valid = np.full((SIDE, SIDE), 3000, np.int32)
    y, x = np.indices(valid.shape)
    sky = np.min([np.hypot(x - u, y - v) for u, v in objects.iterrows("X_PIX", "Y_PIX")], axis=0) > 2.5
    extrema = Extrema(maxima, minima, valid.sum(), valid.sum(), valid)
    return extrema, objects, Background(sky, np.zeros_like(valid), {})


def kept(extrema, background):
    selection = select(take_null_sample(extrema, background))
    return np.bincount(selection.peaks.template[: selection.count], minlength=2)


def test_counterparts_find_more_at_the_same_purity_though_no_minimum_lies_on_one():
    counts = []
    for seed in range(16):
        extrema, objects, background = field(seed)
        counts.append([kept(e, background) for e in (extrema, weigh_counterparts(GRID, extrema, objects))])
    false, true = np.moveaxis(counts, 2, 0)
    assert purity_holds(true[:, 1], false[:, 1], 0.2, errors=2)
    assert true[:, 1].sum() > 1.03 * true[:, 0].sum()


def test_the_offset_is_learnt_without_regard_to_sign():
    extrema, objects, _ = field(0)
    objects["X_PIX"], objects["Y_PIX"] = objects["X_PIX"] + 7.4, objects["Y_PIX"] - 3.5
    found = weigh_counterparts(GRID, extrema, objects)
    assert (found.summary["offset_x"], found.summary["offset_y"]) == pytest.approx((-1.48, 0.7), abs=0.06)
    assert found.summary["without_counterpart"] == pytest.approx(1 / 3, abs=0.15)
    swapped = weigh_counterparts(
        GRID, replace(extrema, maxima=extrema.minima, minima=extrema.maxima), objects
    )
    np.testing.assert_array_equal(found.counterparts.weight, swapped.counterparts.weight)


def test_a_field_with_too_many_strong_peaks_learns_from_the_strongest(monkeypatch):
    extrema, objects, _ = field(0)
    monkeypatch.setattr("muse_empbh.stages.null.counterparts._MOST_PEAKS", 30)
    # The peaks on the objects become the brightest, so the weakest thirty would favour no object.
    score = extrema.maxima.score.copy()
    score[NOISE : NOISE + 133] += 1000
    found = weigh_counterparts(GRID, replace(extrema, maxima=replace(extrema.maxima, score=score)), objects)
    assert (found.summary["peaks"], found.notes) == (30, ())


@pytest.mark.parametrize("rows", [OBJECTS, 1, 0])
def test_an_unrelated_catalogue_changes_nothing_and_says_so(rows):
    (extrema, _, background), objects = field(0), field(1)[1][:rows]
    found = weigh_counterparts(GRID, extrema, objects)
    assert "raise no score" in found.notes[0]
    np.testing.assert_array_equal(kept(found, background), kept(extrema, background))


@pytest.fixture
def catalogue(small_mock, tmp_path):
    """Eight of the twelve emitters, 0.6″ to the north, in sexagesimal with one row that has no position."""
    sky = SkyCoord(small_mock.truth["RA"][:8], small_mock.truth["DEC"][:8].value + 0.6 / 3600, unit="deg")
    rows = [
        f"<b>{k}</b>,{text.replace(' ', ',')},99" for k, text in enumerate(sky.to_string("hmsdms", sep=":"))
    ]
    (tmp_path / "hst.csv").write_text("\n".join(["id,RAJ2000,DEJ2000,mag_f775w", *rows, "none,,,25"]))
    return tmp_path / "hst.csv"


def test_the_command_records_the_matches_and_they_survive_saving(
    small_mock, small_cube, catalogue, cli, tmp_path, assert_same_tables
):
    assert cli("detect", small_cube, "-o", tmp_path / "run", "--counterparts", catalogue).status == 0
    result = read_result(tmp_path / "run")
    for k, line in enumerate(small_mock.truth[:8]):
        row = result.lines[
            np.argmin(
                np.abs(result.lines["Z_PIX"] - line["Z_PIX"]) + np.abs(result.lines["X_PIX"] - line["X_PIX"])
            )
        ]
        assert (row["CP_ID"], row["CP_SEP"] < 0.35) == (f"<b>{k}</b>", True)
    assert np.sum(result.sources["CP_ID"] == "") >= 2
    assert "counterpart &lt;b&gt;" in (tmp_path / "run" / "report.html").read_text()
    fresh = run_recipe(small_cube, load_recipe(counterparts=catalogue, per="source"))
    catalogue.unlink()
    assert_same_tables(reselect(result, per="source"), fresh)


def test_a_limit_or_a_gap_costs_one_magnitude_and_a_blank_id_is_not_zero(tmp_path):
    rows = ["id,ra,dec,mag", "7,53.1,-27,25.5", ",53.1,-27,>29.5", "9,53.1,-27,...", "0,53.1,-27,27"]
    (tmp_path / "hst.csv").write_text("\n".join(rows))
    with pytest.warns(MuseEmpbhWarning, match="1 of 4 rows, first in row 2 .'>29.5'."):
        objects = CounterpartParameters(file=tmp_path / "hst.csv").read()
    assert objects["ID"].tolist() == ["7", "row 2", "9", "0"]
    np.testing.assert_array_equal(objects["MAG"], [25.5, np.nan, np.nan, 27])


@pytest.mark.parametrize(
    ("text", "message"),
    [("x,y\n1,2", "no column of RA"), ("ra,dec\n53.1,127", "beyond ±90"), ("ra,dec\n53.1,south", "row 1")],
)
def test_a_bad_catalogue_is_refused_before_the_cube_is_opened(cli, tmp_path, text, message):
    (tmp_path / "bad.csv").write_text(text)
    run = cli(
        "detect", tmp_path / "no-cube.fits", "-o", tmp_path / "run", "--counterparts", tmp_path / "bad.csv"
    )
    assert (run.status, message in " ".join(run.err.split())) == (2, True)
