import errno
import itertools
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from muse_empbh import InputError
from muse_empbh.output import output_file, output_folder

NAMES = ("a", "b", "gone", "added", "sub/*")
OLD = dict.fromkeys(("a", "b", "gone", "sub/c"), "muse-empbh old")
NEW = dict.fromkeys(("a", "b", "added", "sub/c"), "muse-empbh new")
THEIRS = {"notes.txt": "mine", "plots/figure.png": "mine too"}

# Sends itself a real signal just before its n-th operation on the file system.
DYING_WRITER = f"""
import os, sys
from muse_empbh.output import output_folder
folder, countdown, number = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
def hook(event, _):
    global countdown
    if event in ("open", "os.rename", "os.link", "os.symlink", "os.remove"):
        countdown -= 1
        if countdown == -1:
            os.kill(os.getpid(), number)
sys.addaudithook(hook)
with output_folder(folder, True, names={NAMES}) as new:
    (new / "sub").mkdir()
    for name, text in {NEW}.items():
        (new / name).write_text(text)
"""


def fill(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def write(folder, files, overwrite=False, **options):
    with output_folder(folder, overwrite, **{"names": NAMES} | options) as new:
        fill(new, files)


def contents(folder, hidden=True):
    files = {str(path.relative_to(folder)): path for path in folder.rglob("*") if path.is_file()}
    return {name: path.read_text() for name, path in files.items() if hidden or not name.startswith(".")}


def is_tidy(folder):
    return not any(path.is_symlink() or path.name.startswith(".") for path in folder.rglob("*"))


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_a_signal_at_any_step_leaves_the_old_result_or_the_new(tmp_path, number):
    outcomes = []
    for step in itertools.count():
        folder = tmp_path / str(step)
        fill(folder, OLD | THEIRS)
        command = [sys.executable, "-S", "-c", DYING_WRITER, folder, str(step), str(number.value)]
        run = subprocess.run(command, cwd=Path(__file__).parent.parent, capture_output=True)
        if run.returncode == 0:
            break
        assert run.returncode == -number, run.stderr
        left = contents(folder, hidden=False)
        assert left in (OLD | THEIRS, NEW | THEIRS)
        outcomes.append(left == NEW | THEIRS)

        with pytest.raises(InputError, match="--overwrite"):
            write(folder, NEW)
        assert contents(folder) == left
        assert is_tidy(folder)
    assert outcomes == sorted(outcomes)
    assert set(outcomes) == {False, True}
    assert contents(folder) == NEW | THEIRS


def test_the_current_folder_stays_the_same_folder(tmp_path, monkeypatch):
    fill(tmp_path, THEIRS)
    monkeypatch.chdir(tmp_path)
    write(".", OLD)
    write(".", NEW, overwrite=True)
    assert Path().samefile(tmp_path)
    assert contents(tmp_path) == NEW | THEIRS
    assert is_tidy(tmp_path)


def test_a_file_that_we_did_not_write_is_not_removed_as_stale(tmp_path):
    fill(tmp_path, OLD | {"gone": "the user's own"})
    write(tmp_path, NEW, overwrite=True)
    assert contents(tmp_path) == NEW | {"gone": "the user's own"}


@pytest.mark.parametrize("names", [NAMES, ()])
def test_an_input_is_never_replaced(tmp_path, names):
    fill(tmp_path, OLD)
    with pytest.raises(InputError, match="is an input"):
        write(tmp_path, NEW, overwrite=True, names=names, inputs=[tmp_path / "sub" / ".." / "b"])
    assert contents(tmp_path) == OLD


def test_without_names_only_an_empty_folder_needs_no_overwrite(tmp_path):
    write(tmp_path, OLD, names=())
    with pytest.raises(InputError, match="not empty"):
        write(tmp_path, {"other": ""}, names=())


def test_a_failed_run_removes_the_folders_that_it_made(tmp_path):
    with pytest.raises(ZeroDivisionError), output_folder(tmp_path / "new" / "deep") as new:
        (new / "a").write_text(str(1 / 0))
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("context", [output_folder, output_file])
def test_a_second_writer_is_refused_and_disturbs_nothing(tmp_path, context):
    with context(tmp_path / "out") as new:
        (new / "a" if new.is_dir() else new).write_text("first")
        with pytest.raises(InputError, match="another run"), context(tmp_path / "out", True):
            pass
    assert list(contents(tmp_path).values()) == ["first"]


@pytest.mark.parametrize("below", ["", "deeper"])
def test_a_file_in_place_of_the_folder_is_refused(tmp_path, below):
    fill(tmp_path, {"out": "mine"})
    with pytest.raises(InputError, match="a file is in the way"):
        write(tmp_path / "out" / below, NEW, overwrite=True)
    assert contents(tmp_path) == {"out": "mine"}


def test_a_disk_without_links_still_takes_a_result(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    fill(tmp_path, OLD | THEIRS)
    monkeypatch.setattr(os, "symlink", refuse)
    write(tmp_path, NEW, overwrite=True)
    assert contents(tmp_path) == NEW | THEIRS


def test_a_single_file_is_replaced_only_when_asked_and_complete(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("old")
    with pytest.raises(InputError, match="--overwrite"), output_file(path):
        pass
    with pytest.raises(InputError, match="disk space"), output_file(path, True):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert contents(tmp_path) == {"table.csv": "old"}
    with output_file(path, True) as new:
        new.write_text("new")
        assert (new.suffix, path.read_text()) == (".csv", "old")
    assert contents(tmp_path) == {"table.csv": "new"}
