"""The decisions: that none is lost, where they land in a new run, and the catalogue that they give."""

import csv
import os
import shutil
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from muse_empbh import InputError, read_result
from muse_empbh.cube import LoadParameters, load_cube
from muse_empbh.inspection.inspection import open_inspection
from muse_empbh.inspection.ledger import Ledger

pytestmark = pytest.mark.filterwarnings("ignore::muse_empbh.MuseEmpbhWarning")

TESTS = Path(__file__).parents[1]
NO_LOCKS = """
#define _GNU_SOURCE
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

int fcntl(int file, int command, void *argument) {
    char link[64], path[4096] = "";
    sprintf(link, "/proc/self/fd/%d", file);
    int is_lock = command >= 5 && command <= 7;
    if (is_lock && readlink(link, path, 4095) > 0 && strstr(path, "FOLDER/")) return errno = ENOSYS, -1;
    return syscall(SYS_fcntl, file, command, argument);
}
int fcntl64(int file, int command, void *argument) { return fcntl(file, command, argument); }
"""


def ledger_of(run, blind=False):
    return open_inspection(run, blind, None).ledger


def decide(ledger, inspector, index, **changes):
    ledger.decide(inspector, index, changes)


def test_a_decision_is_in_the_file_with_its_place_its_author_and_its_time(run):
    decide(ledger_of(run), "Åsa", 2, grade=3, z=3.1, line="LYALPHA", comment="two peaks")
    with closing(sqlite3.connect(run / "decisions.sqlite")) as database:
        query = "SELECT inspector, grade, z, comment, ra, dec, wavelength, time FROM decisions"
        [(*decision, ra, dec, wavelength, time)] = database.execute(query)
    lines = read_result(run).lines
    lead = lines[lines["SOURCE_ID"] == 3][0]
    assert decision == ["Åsa", 3, 3.1, "two peaks"]
    assert (ra, dec, wavelength) == pytest.approx((lead["RA"], lead["DEC"], lead["LBDA_OBS"]), abs=1e-8)
    assert datetime.fromisoformat(time).tzinfo == UTC


def test_two_tabs_of_one_inspector_keep_each_others_changes(run):
    first, second = ledger_of(run), ledger_of(run)
    decide(first, "a", 0, comment="check the wing")
    decide(second, "a", 0, grade=2)
    opinion = ledger_of(run).opinions(0)["a"]
    assert (opinion.grade, opinion.comment) == (2, "check the wing")


def test_inspectors_who_start_and_write_at_once_lose_nothing(run):
    def work(name):
        ledger = ledger_of(run)
        for index in range(10):
            decide(ledger, name, index, grade=index % 4)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, "abc"))
    ledger = ledger_of(run)
    assert [{n: o.grade for n, o in ledger.opinions(k).items()} for k in range(10)] == [
        dict.fromkeys("abc", k % 4) for k in range(10)
    ]


def test_undo_takes_back_ones_own_decisions_one_by_one(run):
    ledger = ledger_of(run)
    for name, index, grade in (("a", 0, 1), ("a", 4, 2), ("a", 0, 3), ("b", 5, 0)):
        decide(ledger, name, index, grade=grade)
    assert (ledger.undo("a"), ledger.grades()[0]) == (0, 1)
    assert [ledger_of(run).undo("a"), ledger.undo("a")] == [4, 0]
    assert np.flatnonzero(np.isfinite(ledger_of(run).grades())).tolist() == [5]
    with pytest.raises(InputError, match="no decision to undo"):
        ledger.undo("a")


def test_a_disagreement_takes_the_lower_grade_until_it_is_settled(run):
    ledger = ledger_of(run)
    for index, (one, other) in enumerate(
        [((3, 3.0), (1, 3.0)), ((2, 3.0), (2, 0.3)), ((2, 3.0), (2, 3.003)), ((0, 3.0), (0, 0.3))]
    ):
        decide(ledger, "a", index, grade=one[0], z=one[1])
        decide(ledger, "b", index, grade=other[0], z=other[1])
    assert [ledger.verdict(index).disputed for index in range(4)] == [True, True, False, False]
    assert ledger.grades()[0] == 1

    ledger.settle("a", 0, ledger.revision)
    decide(ledger, "b", 0, comment="agreed")
    assert (ledger.grades()[0], ledger.verdict(0).disputed) == (3, False)
    decide(ledger, "b", 0, grade=0)
    assert ledger.verdict(0).disputed
    with pytest.raises(InputError, match="Grade the source first"):
        ledger.settle("c", 1, ledger.revision)


def test_decisions_follow_their_sources_into_a_new_run_of_a_cropped_cube(run, field, cli, tmp_path):
    old, ledger = read_result(run).sources, ledger_of(run)
    for index in range(len(old)):
        decide(ledger, "a", index, grade=2, comment=str(index))
    with fits.open(field) as hdus:
        for hdu in (hdus["DATA"], hdus["STAT"]):
            hdu.data = hdu.data[20:, 3:, 10:]
            for axis, cut in ((1, 10), (2, 3), (3, 20)):
                hdu.header[f"CRPIX{axis}"] -= cut
        hdus.writeto(tmp_path / "cropped.fits")
    assert cli("detect", tmp_path / "cropped.fits", "-o", run, "--overwrite", "--no-report").status == 0

    new, ledger = read_result(run).sources, ledger_of(run)
    carried = {k: int(ledger.opinions(k)["a"].comment) for k in range(len(new)) if ledger.opinions(k)}
    apart = np.hypot(
        *(new[axis].value[:, None] + cut - old[axis].value for axis, cut in (("X_PIX", 10), ("Y_PIX", 3)))
    )
    assert 8 <= len(carried) < len(old)
    assert all(apart[now, before] < 1.5 for now, before in carried.items())
    assert len(ledger.unplaced) == len(old) - len(carried)
    assert (
        f"{len(ledger.unplaced)} earlier decisions"
        in cli("inspect", run, "--export", tmp_path / "v.fits").err
    )


def test_decisions_stay_on_their_sources_when_the_cube_is_aligned(run):
    before = open_inspection(run, False, None)
    decide(before.ledger, "ana", 2, grade=3)
    aligned = load_cube(before.result.grid, LoadParameters(sky_offset=(1.5, -1)))
    assert Ledger(before.store, aligned, before.subjects, False).grades()[2] == 3


def test_when_two_sources_become_one_it_is_asked_for_again_and_they_keep_their_own_decisions(run):
    whole = open_inspection(run, False, None)
    parts = [replace(whole.subjects[0], lines=(one,)) for one in whole.subjects[0].lines]
    apart = Ledger(whole.store, whole.result.grid, parts, False)
    decide(apart, "a", 1, grade=0, z=3.0)
    decide(apart, "a", 0, grade=3)
    assert ledger_of(run).opinions(0) == {}
    decide(ledger_of(run), "b", 0, grade=2)
    assert {name: (own.grade, own.z) for name, own in ledger_of(run).opinions(0).items()} == {"b": (2, None)}
    apart.refresh()
    assert apart.opinions(1)["a"].z == 3.0


def test_only_a_redshift_that_someone_chose_counts(run):
    ledger = ledger_of(run)
    decide(ledger, "a", 0, grade=3)
    assert ledger.verdict(0).redshift is None
    decide(ledger, "b", 0, grade=3, z=3.2, line="LYALPHA")
    decide(ledger, "c", 0, grade=3)
    assert (ledger.verdict(0).redshift.z, ledger.verdict(0).disputed) == (3.2, False)
    decide(ledger, "c", 0, z=None, line="UNKNOWN")
    assert (ledger.verdict(0).redshift, ledger.verdict(0).disputed) == (None, True)
    with pytest.raises(InputError, match="Choose an identification"):
        ledger.settle("a", 0, ledger.revision)
    ledger.settle("b", 0, ledger.revision)
    assert {name: own.z for name, own in ledger.opinions(0).items()} == {"a": None, "b": 3.2, "c": 3.2}


def test_a_csv_is_a_csv_whose_text_stays_text(run, cli, tmp_path):
    decide(ledger_of(run), "@José", 0, grade=3, comment='=HYPERLINK("x"), Hγ at λ 4430\nréel')
    assert "End its name in .fits or .csv" in cli("inspect", run, "--export", tmp_path / "list.ecsv").err
    for name in ("list.csv", "list.fits"):
        assert cli("inspect", run, "--export", tmp_path / name).status == 0
    with open(tmp_path / "list.csv", encoding="utf-8-sig", newline="") as file:
        [row] = csv.DictReader(file)
    assert (row["INSPECTOR"], row["COMMENT"]) == ("'@José", '\'=HYPERLINK("x"), Hγ at λ 4430\nréel')
    assert (row["CONFID"], row["Z_VET"], float(row["DEC"]) < 0) == ("3", "", True)
    assert fits.getdata(tmp_path / "list.fits", "SOURCES")["COMMENT"][0].endswith(
        "Hgamma at lambda 4430 reel"
    )


@pytest.mark.skipif(
    not (shutil.which("cc") and sys.platform == "linux"), reason="needs Linux and a C compiler"
)
def test_a_disk_without_locks_is_named_with_its_remedy(run, tmp_path):
    """A preloaded library refuses every lock in the result's folder, as Lustre does by default."""
    (source := tmp_path / "no_locks.c").write_text(NO_LOCKS.replace("FOLDER", str(run)))
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library := tmp_path / "no_locks.so", source], check=True)
    decide(open_inspection(run, False, local := tmp_path / "local.sqlite").ledger, "a", 0, grade=3)

    def inspect(*options):
        command = [sys.executable, "-c", "from muse_empbh.cli import main; main()", "inspect", run, *options]
        environment = os.environ | {"LD_PRELOAD": str(library)}
        return subprocess.run(
            command, env=environment, capture_output=True, text=True, check=False, timeout=60
        )

    refused = inspect()
    assert (refused.returncode, "no working locks" in refused.stderr) == (2, True)
    assert "on a local disk, with --decisions" in refused.stderr
    assert "1 of" in inspect("--decisions", local, "--export", run / "vetted.fits").stdout


def test_a_file_of_the_first_format_still_opens(run):
    with closing(sqlite3.connect(run / "decisions.sqlite")) as database:
        database.executescript((TESTS / "inspection" / "decisions-1.sql").read_text("utf-8"))
    opinion = ledger_of(run).verdict(0).entry
    assert (opinion.inspector, opinion.grade, opinion.line, opinion.comment) == ("b", 2, "OIII5007", "Hβ too")


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("CREATE TABLE stars (name)", "another program's database"),
        (
            "CREATE TABLE decisions (id); PRAGMA application_id = 1698842724; PRAGMA user_version = 3",
            "Upgrade",
        ),
        (None, "not a database"),
    ],
)
def test_a_file_that_is_not_ours_is_refused_and_left_as_it_is(run, cli, script, cause):
    path = run / "decisions.sqlite"
    if script:
        with closing(sqlite3.connect(path)) as database:
            database.executescript(script)
    else:
        path.write_text("Notes of the first night.\n" * 50)
    before, refused = path.read_bytes(), cli("inspect", run)
    assert (refused.status, cause in refused.err, path.read_bytes()) == (2, True, before)


def test_the_export_holds_the_accepted_sources_and_touches_nothing_else(run, cli, markup, tmp_path):
    assert "nothing was decided" in cli("inspect", run, "--export", tmp_path / "early.fits").err
    ledger = ledger_of(run)
    decide(ledger, "a", 0, grade=3, z=0.02, line="OIII5007", comment=f"{markup}\né")
    for name, index, grade in (("a", 1, -1), ("a", 2, 0), ("a", 3, 2), ("b", 3, 1)):
        decide(ledger, name, index, grade=grade)
    before = {path.name: path.read_bytes() for path in run.iterdir()}
    for name in before:
        assert cli("inspect", run, "--export", run / name, "--overwrite").status == 2
    assert cli("report", run, "-o", run / "decisions.sqlite", "--overwrite").status == 2
    done = cli("inspect", run, "--export", tmp_path / "vetted.fits")
    assert {path.name: path.read_bytes() for path in run.iterdir()} == before

    with fits.open(tmp_path / "vetted.fits", checksum=True) as hdus:
        hdus.verify("exception")
        header, kept, others = hdus[0].header, hdus["SOURCES"].data, hdus["OTHERS"].data
        assert (header["BLIND"], "ALPHA" in header, header["OBJECT"]) == (False, False, markup[:60])
        assert (kept["ID"].tolist(), kept["CONFID"].tolist()) == ([1, 4], [3, 1])
        assert (kept["DISPUTED"].tolist(), list(kept["INSPECTOR"])) == ([False, True], ["a", "b"])
        assert (kept["Z_VET"][0], kept["COMMENT"][0]) == (0.02, markup + " e")
        assert (others["CONFID"][:3].tolist(), others["ARTEFACT"][:3].tolist()) == (
            [0, 0, -1],
            [True, False, False],
        )
        assert set(hdus["LINES"].data["SOURCE_ID"]) == {1, 4}
        assert len(hdus["DECISIONS"].data) == 5
        assert (
            f"2 of {len(kept) + len(others)} sources kept, {len(others) - 2} not graded, 1 disputed"
            in done.out
        )


def test_a_result_of_the_first_release_can_be_vetted_but_not_blind(cli, tmp_path):
    run = shutil.copytree(TESTS / "catalogue" / "format-1", tmp_path / "old")
    assert "run detect again" in cli("inspect", run, "--blind").err
    decide(ledger_of(run), "a", 1, grade=3)
    assert cli("inspect", run, "--export", tmp_path / "vetted.fits").status == 0
    assert Table.read(tmp_path / "vetted.fits", "SOURCES")["ID"].tolist() == [2]
