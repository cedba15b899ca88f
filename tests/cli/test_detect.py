import resource
import shutil
import signal
import subprocess
import sys

import pytest
from astropy.io import fits

from muse_empbh.catalogue import read_result

COMMAND = [sys.executable, "-c", "from muse_empbh.cli import main; main()"]
FILES = {"catalogue.fits", "extrema.fits", "recipe.toml", "detections.reg"}


@pytest.fixture
def earlier(small_run, tmp_path):
    return shutil.copytree(small_run, tmp_path / "out")


def contents(folder):
    return {path.name: path.read_bytes() if path.is_file() else None for path in folder.iterdir()}


def test_detect_shows_progress_and_a_summary(cli, small_cube, tmp_path):
    run = cli("detect", small_cube, "-o", tmp_path, "--threads", 1, "--max-memory", "64GB")
    header = fits.getheader(tmp_path / "catalogue.fits")
    assert run.status == 0
    assert set(contents(tmp_path)) == FILES | {"report.html"}
    assert "] nuisance" in run.err
    assert "warning" not in run.err
    said = run.said
    assert f"m = {header['NTEST']:,} maxima of the filtered cube with n = {header['NNULL']:,} null" in said
    assert f"Found: {header['NEMPBH']} emission lines" in said
    assert f"K = {header['NEMPBH']} maxima and V = {header['VEMPBH']} null" in said
    assert f"the threshold of {header['THREMPBH']:.2f}" in said
    places = [said.index(words) for words in ("Found:", "Expected to be false:", "trusted? Yes,", "Next:")]
    assert places == sorted(places)
    assert f"{fits.getdata(tmp_path / 'catalogue.fits', 'LINES')['LBDA_OBS'][0]:.1f}" in run.out


def test_a_memory_cap_that_cannot_be_kept_is_refused(cli, small_cube, tmp_path):
    run = cli("detect", small_cube, "-o", tmp_path, "--no-report", "--max-memory", "20MB")
    assert run.status == 2
    assert "--max-memory allows 0.02 GB" in run.err


def test_select_can_replace_the_result_that_it_reads(cli, earlier):
    (earlier / "report.html").write_text('<meta name="generator" content="muse-empbh">')
    assert cli("select", earlier, "-o", earlier, "--alpha", 0.5).status == 2
    assert cli("select", earlier, "-o", earlier, "--alpha", 0.5, "--overwrite", "--no-report").status == 0
    assert read_result(earlier).header["ALPHA"] == 0.5
    assert set(contents(earlier)) == FILES


def test_a_run_can_be_repeated_in_place_beside_its_cube(cli, small_cube, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(small_cube, "cube.fits")
    command = "detect", "cube.fits", "-o", ".", "--no-report"
    assert cli(*command).status == 0
    assert cli(*command, "--recipe", "recipe.toml", "--overwrite").status == 0
    assert set(contents(tmp_path)) == FILES | {"cube.fits"}
    assert (tmp_path / "cube.fits").read_bytes() == small_cube.read_bytes()

    (tmp_path / "recipe.toml").write_text("# my own\n")
    assert "is an input" in cli(*command, "--recipe", "recipe.toml", "--overwrite").err


def test_overwrite_keeps_a_copy_of_a_catalogue_that_is_not_ours(cli, small_cube, tmp_path):
    theirs = {"catalogue.fits": b"a year of work", "catalogue.fits.1.bak": b"older", "report.html": b"notes"}
    for name, data in theirs.items():
        (tmp_path / name).write_bytes(data)
    run = cli("detect", small_cube, "-o", tmp_path, "--overwrite", "--no-report")
    assert "kept as catalogue.fits.2.bak" in run.err
    assert set(theirs.values()) <= set(contents(tmp_path).values())
    assert len(read_result(tmp_path).lines)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "--overwrite"),
        (["--overwrite", "--alpha", "1"], "select.alpha"),
        (["--overwrite", "--set", "select.alfa=0.1"], "'alpha'"),
        (["--overwrite", "--segmap", "absent.fits"], "absent.fits"),
        (["--overwrite", "--null-cube", "absent.fits"], "absent.fits"),
        (["--overwrite", "--max-memory", "4"], "--max-memory"),
    ],
)
def test_bad_options_are_refused_before_the_cube_is_opened(cli, small_cube, earlier, options, cause):
    before = contents(earlier)
    run = cli("detect", small_cube, "-o", earlier, *options)
    (message,) = run.err.splitlines()
    assert (run.status, run.out) == (2, "")
    assert message.startswith("error: ")
    assert cause in message
    assert contents(earlier) == before


@pytest.mark.parametrize("command", ["detect", "completeness", "survey", "select", "report", "sources"])
def test_every_command_refuses_a_memory_cap_that_it_cannot_keep(
    cli, small_cube, small_run, tmp_path, command
):
    source = small_run if command in ("select", "report", "sources") else small_cube
    run = cli(command, source, "-o", tmp_path / "out", "--max-memory", "100MB")
    assert run.status == 2
    assert "--max-memory allows 0.10 GB" in run.err.splitlines()[-1]
    assert not list(tmp_path.rglob("*.*"))


def test_a_bad_cube_leaves_no_folder(cli, tmp_path):
    (tmp_path / "\x1b[2J.fits").write_text("not FITS")
    run = cli("detect", tmp_path / "\x1b[2J.fits", "-o", tmp_path / "out")
    assert run.status == 2
    assert "\x1b" not in run.err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT, signal.SIGTERM])
def test_a_stopped_run_keeps_the_old_result_and_frees_the_folder(cli, small_cube, earlier, number):
    before = contents(earlier)
    arguments = ["detect", str(small_cube), "-o", str(earlier), "--overwrite", "--alpha", "0.5"]
    with subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.PIPE, text=True) as process:
        try:
            next(line for line in process.stderr if "] write" in line)  # the report is still to be drawn
            process.send_signal(signal.SIGSTOP)
            assert "another run is writing" in cli(*arguments).err
        finally:
            process.send_signal(number)
            process.send_signal(signal.SIGCONT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
    scratch = {".muse-empbh-scratch": None} if number == signal.SIGKILL else {}
    assert contents(earlier) == before | scratch

    assert cli(*arguments, "--no-report").status == 0
    assert set(contents(earlier)) == FILES


def test_a_write_that_runs_out_of_room_keeps_the_old_result(cli, small_cube, earlier):
    before = contents(earlier)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        run = cli("detect", small_cube, "-o", earlier, "--overwrite")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert run.status == 2
    assert "disk space" in run.err
    assert contents(earlier) == before


def test_help_imports_no_scientific_library():
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "detect" in run.stdout
    assert "typer" in imported
    assert not imported & {"numpy", "astropy", "numba", "pydantic"}


def test_a_list_cut_at_the_least_score_says_so(cli, small_cube, tmp_path):
    outcome = cli("detect", small_cube, "-o", tmp_path / "run", "--set", "select.min_score=10", "--no-report")
    assert "The strongest" in outcome.out
    assert "select.min_score = 10" in outcome.err
