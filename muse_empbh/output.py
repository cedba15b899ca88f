"""Locked, all-or-nothing writing. Every command writes through these two context managers.

New files are made in a hidden scratch folder beside their destination, and put in place only when
all are complete. The destination folder itself is never renamed or emptied, so it may be the current
folder or a mount point, and may hold other files.
"""

import contextlib
import errno
import fcntl
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from muse_empbh.errors import InputError

__all__ = ["PathLike", "output_file", "output_folder", "written_by_us"]

PathLike = str | os.PathLike[str]
_SCRATCH = ".muse-empbh-scratch"


@contextlib.contextmanager
def output_folder(
    folder: PathLike, overwrite: bool = False, *, names: Sequence[str] = (), inputs: Iterable[PathLike] = ()
) -> Iterator[Path]:
    """Yield an empty folder whose files all appear in ``folder`` at one instant, if the block succeeds.

    Enter it before the long work: an unusable, busy or occupied folder is refused on entry.

    Parameters
    ----------
    folder
        Created if absent.
    overwrite
        Whether an earlier result may be replaced.
    names
        Glob patterns for every file that this kind of result can have. Only these count as an earlier
        result, and those of them that are `written_by_us` and not written again are removed with it.
        Without patterns, any folder that is not empty needs ``overwrite``.
    inputs
        Files that must not be replaced or removed, even with ``overwrite``.
    """
    folder, inputs = Path(folder).expanduser(), list(inputs)
    with _scratch(folder / _SCRATCH, folder) as new:
        earlier = sorted({path for pattern in names for path in folder.glob(pattern)})
        if not names and not overwrite and any(_SCRATCH not in path.name for path in folder.iterdir()):
            raise InputError(f"{folder} is not empty. Choose another output folder, or pass --overwrite.")
        _check_replaceable(earlier, overwrite, inputs)
        yield new
        written = {path.relative_to(new) for path in new.rglob("*") if path.is_file()}
        _check_replaceable([folder / name for name in written], overwrite, inputs)
        stale = {path.relative_to(folder) for path in earlier if written_by_us(path)} - written
        _swap(folder, sorted(written), sorted(stale))


@contextlib.contextmanager
def output_file(
    path: PathLike, overwrite: bool = False, *, inputs: Iterable[PathLike] = ()
) -> Iterator[Path]:
    """Yield a path of the same name, which replaces ``path`` if the block succeeds. See `output_folder`."""
    path, inputs = Path(path).expanduser(), list(inputs)
    _check_replaceable([path], overwrite, inputs)
    with _scratch(path.with_name(f".{path.name[:48]}{_SCRATCH}"), path) as new:
        yield new / path.name
        _check_replaceable([path], overwrite, inputs)
        _flush(new / path.name)
        os.replace(new / path.name, path)


def written_by_us(path: PathLike) -> bool:
    """Whether a file names this program near its start, as every file of a result does."""
    with open(path, "rb") as file:
        return b"muse-empbh" in file.read(8640)


def _is_database(path: Path) -> bool:
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return file.read(15) == b"SQLite format 3"
    return False


def _check_replaceable(paths: Iterable[Path], overwrite: bool, inputs: Sequence[PathLike]) -> None:
    for path in filter(os.path.exists, paths):
        if not path.is_file():
            raise InputError(f"{path} exists and is not an ordinary file. Choose another output.")
        if any(os.path.exists(source) and path.samefile(source) for source in inputs):
            raise InputError(f"{path} is an input, and the output would replace it. Choose another output.")
        if _is_database(path):
            raise InputError(
                f"{path} is a database, and may hold inspectors' decisions. Choose another output."
            )
        if not overwrite:
            raise InputError(f"{path} already exists. Choose another output, or pass --overwrite.")


@contextlib.contextmanager
def _scratch(scratch: Path, destination: Path) -> Iterator[Path]:
    """Hold the lock on ``scratch``, and clear it before and after: a killed run may have left it."""
    created: list[Path] = []
    try:
        created = [parent for parent in scratch.parents if not parent.exists()]
        lock = _lock(scratch, destination)
    except OSError as error:
        _remove_empty([scratch, *created])
        reason = "a file is in the way" if error.errno in (errno.EEXIST, errno.ENOTDIR) else error.strerror
        raise InputError(f"cannot write {destination}: {reason}. Choose another output.") from error
    try:
        _settle(scratch)
        (scratch / "new").mkdir()
        yield scratch / "new"
    except OSError as error:
        if error.filename and _SCRATCH not in str(error.filename):
            raise
        raise InputError(
            f"could not finish writing {destination}: {error.strerror or error}. Any earlier result is "
            "intact. Free some disk space, or choose another output."
        ) from error
    finally:
        try:
            _settle(scratch)
            (scratch / "lock").unlink(missing_ok=True)
        finally:
            os.close(lock)
        _remove_empty([scratch, *created])


def _lock(scratch: Path, destination: Path) -> int:
    """An exclusive lock, which the system releases however the process ends."""
    while True:
        scratch.mkdir(parents=True, exist_ok=True)
        try:
            descriptor = os.open(scratch / "lock", os.O_RDWR | os.O_CREAT, 0o666)
        except FileNotFoundError:  # another run has just finished and removed the scratch folder
            continue
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise InputError(
                f"another run is writing {destination}. Wait for it to end, or choose another output."
            ) from None
        except OSError:  # some cluster file systems are mounted without locks
            return descriptor
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), os.stat(scratch / "lock")):
                return descriptor
        os.close(descriptor)


def _swap(folder: Path, written: Sequence[Path], stale: Sequence[Path]) -> None:
    """Switch many files from old to new with one rename.

    Each name first becomes a symbolic link through ``current``, which leads to hard links of the old
    files, so nothing seems to change. Pointing ``current`` at the new files then changes all at once.
    `_settle` turns the links back into ordinary files.
    """
    scratch = folder / _SCRATCH
    for name in written:
        _flush(scratch / "new" / name)
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
    try:
        os.symlink("old", scratch / "current")
        for name in (*written, *stale):
            (scratch / "old" / name).parent.mkdir(parents=True, exist_ok=True)
            if (folder / name).exists():
                os.link((folder / name).resolve(), scratch / "old" / name)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        _swap_without_links(folder, written, stale)
        return
    for name in (*written, *stale):
        _point(folder / name, _link_target(name), scratch)
    _point(scratch / "current", Path("new"), scratch)


def _swap_without_links(folder: Path, written: Sequence[Path], stale: Sequence[Path]) -> None:
    """On FAT and some network disks: all the old files go before a new one comes, so there is no mix."""
    for name in (*written, *stale):
        (folder / name).unlink(missing_ok=True)
    for name in written:
        os.replace(folder / _SCRATCH / "new" / name, folder / name)


def _link_target(name: Path) -> Path:
    return Path(*[".."] * (len(name.parts) - 1), _SCRATCH, "current", name)


def _point(link: Path, target: Path, scratch: Path) -> None:
    os.symlink(target, scratch / "link")
    os.replace(scratch / "link", link)


def _settle(scratch: Path) -> None:
    """Replace the links of `_swap` by whichever files they lead to, and empty the scratch folder."""
    sides = [scratch / "old", scratch / "new"]
    if (scratch / "current").is_symlink():
        for name in {path.relative_to(side) for side in sides for path in side.rglob("*")}:
            link = scratch.parent / name
            if link.is_symlink() and link.readlink() == _link_target(name):
                if link.exists():
                    os.replace(scratch / "current" / name, link)
                else:
                    link.unlink()
    for name in (Path("current"), Path("link")):
        (scratch / name).unlink(missing_ok=True)
    for side in sides:
        shutil.rmtree(side, ignore_errors=True)


def _flush(path: Path) -> None:
    """A full network disk may only say so now, and a power cut must not leave an empty file in place."""
    with open(path, "rb") as file:
        os.fsync(file.fileno())


def _remove_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with contextlib.suppress(OSError):
            folder.rmdir()
