import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table

from muse_empbh import InputError, MuseEmpbhWarning
from muse_empbh.catalogue import read_result
from muse_empbh.pipeline import load_recipe
from muse_empbh.resources import Resources
from muse_empbh.survey import run_survey
from muse_empbh.survey.fields import Task, name_fields, run_task
from muse_empbh.survey.merging import merge_lines

OPTIONS = {"recipe": "processed", "report": False}


def statuses(survey):
    return list(survey.fields["STATUS"])


def task_for(cube, folder):
    return Task(
        cube.stem, cube, folder / cube.stem, load_recipe("processed").to_toml(), Resources(1), False, False
    )


def test_every_row_of_every_field_stands_once_in_the_merged_file(cli, cubes, tmp_path):
    out = tmp_path / "out"
    assert cli("survey", *cubes, "-o", out, "--recipe", "processed", "--no-report").status == 0
    lines, candidates = (Table.read(out / "survey.fits", name) for name in ("LINES", "CANDIDATES"))
    merged = [row for table in (lines, candidates) for row in table.iterrows("FIELD", "FIELD_ID", "SCORE")]
    own = [(n, *row) for n in "abcd" for row in read_result(out / "fields" / n).lines.iterrows("ID", "SCORE")]
    assert sorted(merged) == sorted(own)
    assert np.sum(lines["SCORE"] >= 10) == 4 * 14
    assert not lines["OVERLAP"].any()
    with fits.open(out / "survey.fits", checksum=True) as hdus:
        hdus.verify("exception")


def test_overlaps_and_repeated_lines_are_flagged(write_field, tmp_path):
    # The fields share columns 12 to 23 of the first, which are 0 to 11 of the second.
    apart = [(3, 4 + k, 2 + 4 * k) for k in range(12)]
    east = write_field("east.fits", 0, [*apart, (20, 5, 30), (15, 20, 50)])
    west = write_field("west.fits", 1, [*[(20, y, z) for _, y, z in apart], (8, 5, 31)], shift=12)
    lines = run_survey([east, west], tmp_path / "out", **OPTIONS).lines
    bright = {(r["FIELD"], r["X_PIX"], r["Z_PIX"]): r for r in lines[lines["SCORE"] >= 10]}
    assert {key for key, row in bright.items() if row["OVERLAP"]} == {
        ("east", 20, 30),
        ("east", 15, 50),
        ("west", 8, 31),
    }
    first, second = sorted([bright["east", 20, 30], bright["west", 8, 31]], key=lambda row: row["ID"])
    assert [(row["ID"], row["DUPLICATE_OF"]) for row in bright.values() if row["DUPLICATE_OF"]] == [
        (second["ID"], first["ID"])
    ]


def test_a_few_lines_among_empty_fields_are_candidates_and_the_floor_is_explained(write_field, tmp_path):
    cubes = [write_field("full.fits", 0), *(write_field(f"{s}.fits", s, [], 100 * s) for s in range(1, 6))]
    with pytest.warns(MuseEmpbhWarning, match="at least .* lines or none"):
        survey = run_survey(cubes, tmp_path / "out", set=["select.obvious=none"], **OPTIONS)
    assert (len(survey.lines), np.sum(survey.candidates["SCORE"] >= 10)) == (0, 14)


def test_fields_without_any_line_give_empty_tables(write_field, tmp_path):
    run_survey([write_field("a.fits", 1, [])], tmp_path / "out", 0.01, **OPTIONS)
    assert [len(Table.read(tmp_path / "out/survey.fits", n)) for n in ("LINES", "FIELDS")] == [0, 1]


def test_bad_cubes_are_reported_and_stop_nothing(cli, cubes, tmp_path):
    cubes[0].write_bytes(cubes[0].read_bytes()[:9000])
    copy = shutil.copy(cubes[1], tmp_path / "copy.fits")
    arguments = *cubes[:3], tmp_path / "absent.fits", copy, "-o", tmp_path / "out"
    outcome = cli("survey", *arguments, "--recipe", "processed", "--no-report")
    assert outcome.status == 2
    assert all(name in outcome.err for name in ("a.fits", "absent.fits", "copy of field b", "3 of 5"))
    fields = Table.read(tmp_path / "out/survey.fits", "FIELDS")
    assert list(fields["STATUS"]) == ["failed", "done", "done", "failed", "failed"]
    assert set(Table.read(tmp_path / "out/survey.fits", "LINES")["FIELD"]) == {"b", "c"}


def test_a_second_run_skips_what_is_finished_and_gives_the_same_table(cubes, tmp_path):
    out = tmp_path / "out"
    run_survey(cubes[:2], out, **OPTIONS)
    before = (out / "fields/a/catalogue.fits").stat()
    assert statuses(run_survey(cubes[:3], out, **OPTIONS)) == ["skipped", "skipped", "done"]
    assert (out / "fields/a/catalogue.fits").stat().st_mtime_ns == before.st_mtime_ns
    run_survey(cubes[:3], tmp_path / "fresh", **OPTIONS)
    resumed, fresh = (fits.getdata(f / "survey.fits", "LINES") for f in (out, tmp_path / "fresh"))
    assert resumed.tobytes() == fresh.tobytes()


@pytest.mark.filterwarnings("ignore::muse_empbh.MuseEmpbhWarning")
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ("input", ["done", "skipped"]),
        ("damage", ["done", "skipped"]),
        ("level", ["done", "done"]),
        ("fewer", ["skipped"]),
    ],
)
def test_an_earlier_result_is_replaced_only_with_overwrite(cubes, write_field, tmp_path, change, expected):
    out, cubes, alpha = tmp_path / "out", cubes[:2], 0.1 if change == "level" else None
    run_survey(cubes, out, **OPTIONS)
    if change == "input":
        write_field("a.fits", 9)
    elif change == "damage":
        (out / "fields/a/extrema.fits").write_bytes(b"")
    elif change == "fewer":
        cubes = cubes[:1]
    saved = {path: path.read_bytes() for path in out.rglob("*.fits")}
    with pytest.raises(InputError, match="--overwrite"):
        run_survey(cubes, out, alpha, **OPTIONS)
    assert {path: path.read_bytes() for path in out.rglob("*.fits")} == saved
    assert statuses(run_survey(cubes, out, alpha, overwrite=True, **OPTIONS)) == expected


def test_fields_get_distinct_plain_names():
    paths = [
        "/n1/CUBE.fits",
        "/n2/cube.fits.gz",
        "/x/ADP.2016:05 é.fits",
        "/n1/../n1/CUBE.fits",
        "/x/...fits",
    ]
    assert list(name_fields(paths)) == ["n1_CUBE", "n2_cube", "ADP.2016_05", "field"]
    assert len(name_fields(["/p/n/c.fits", "/q/n/c.fits", "/q/n/c.fits.gz"])) == 3


def test_fluxes_in_different_units_are_converted(cubes, tmp_path):
    outcomes = [run_task(task_for(cube, tmp_path / "out")) for cube in cubes[:3]]
    for outcome, unit in zip(outcomes, ["1e-20 erg / (s cm2)", "1e-17 erg / (s cm2)", "ct"], strict=True):
        outcome.lines["FLUX"] = np.full(len(outcome.lines), 2.0) * units.Unit(unit)
    merged, notes = merge_lines(outcomes)
    np.testing.assert_allclose([merged["FLUX"][merged["FIELD"] == n][0] for n in "abc"], [2, 2000, np.nan])
    assert "FLUX" in notes[0]


def test_a_worker_is_sent_paths_and_returns_no_voxels_or_extrema(cubes, tmp_path):
    task = task_for(cubes[0], tmp_path / "out")
    outcome = run_task(task)
    extrema = Path(task.folder, "extrema.fits").stat().st_size
    assert outcome.status == "done"
    assert len(pickle.dumps(task)) + len(pickle.dumps(outcome)) < min(extrema, cubes[0].stat().st_size) / 3


@pytest.mark.filterwarnings("ignore:The merged table holds only the obvious")
def test_obvious_lines_are_merged_whatever_the_floor(write_field, tmp_path):
    cubes = [write_field("full.fits", 0), *(write_field(f"{s}.fits", s, [], 100 * s) for s in range(1, 6))]
    for alpha in (0.2, 0.01):  # the field's own test keeps them at the first level only
        lines = run_survey(cubes, tmp_path / str(alpha), alpha, **OPTIONS).lines
        assert (len(lines), lines["OBVIOUS"].all(), lines["EMPBH"].all()) == (14, True, alpha == 0.2)
        assert lines["SURVEY_QVALUE"].min() > alpha
