"""Recognise a file by its content, and read it as a table."""

import codecs
import gzip
import io
import os
import re
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.utils.exceptions import AstropyWarning
from numpy.typing import NDArray

from muse_empbh.errors import InputError, MuseEmpbhWarning
from muse_empbh.tables.text import parse_text

__all__ = ["read_table"]

MAX_BYTES = 2 * 1024**3
MAX_TEXT_BYTES = 256 * 1024**2

_FORMATS = "Save it as a FITS table, ECSV, CSV, plain text or .npy."
_REFUSED = {
    b"PK\x03\x04": "a spreadsheet, an .npz or another zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x89HDF": "an HDF5 file",
    b"PAR1": "a Parquet file",
    b"\x80": "a pickle, which could run code when read",
}
# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    hdu: int | str | None = None,
    prefer: Sequence[str] = (),
    decimal: str | None = None,
    hdu_option: str = "hdu=",
) -> Table:
    """Read a table, whatever the file is called, gzipped or not.

    Parameters
    ----------
    path
        The file.
    hdu
        The FITS extension, by name or number. Needed if there are several tables and none is preferred.
    prefer
        Names of FITS extensions to take, in this order, when ``hdu`` is not given.
    decimal
        ``"."`` or ``","``: the decimal mark of a text file. Needed only if the file leaves it in doubt.
    hdu_option
        How the caller's user sets ``hdu``, for error messages.

    Returns
    -------
    Table
        Columns without a name in the file are ``col1``, ``col2``… Empty cells are masked. A column of
        text that is not all numbers stays text: `numeric_column` names the cell at fault.
    """
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark is {decimal!r}. Give '.' or ','.")
    content = _content(path)
    if content.startswith(b"SIMPLE  ="):
        with _reading(path, "FITS"):
            return _from_fits(content, path, hdu, prefer, hdu_option)
    if hdu is not None:
        raise InputError(f"{path} is not a FITS file, so it has no extension {hdu}. Leave out {hdu_option}.")
    if content.startswith(b"\x93NUMPY"):
        with _reading(path, ".npy"):
            return _from_npy(content, path)
    text = _decode(content, path)
    start = text[:2000].lstrip()
    if start.startswith("# %ECSV"):
        with _reading(path, "ECSV"):
            return Table.read(text.lstrip().splitlines(), format="ascii.ecsv")
    if re.match(r"# +1 +[A-Z]\w*\b.*\s+# +[2-9] +[A-Z]", start):
        with _reading(path, "SExtractor"):
            return Table.read(text.splitlines(), format="ascii.sextractor", guess=False)
    if start.startswith("<") and "<VOTABLE" in start:
        with _reading(path, "VOTable"):
            return Table.read(io.BytesIO(content), format="votable", use_names_over_ids=True)
    if re.match(r"<[?!a-zA-Z]|\{\s*\"|\[\s*[-\d\[{]", start):
        raise InputError(f"{path} looks like HTML, XML, JSON or a printed list, not a table. {_FORMATS}")
    return parse_text(text, str(path), decimal)


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    """The libraries raise many types of error on a damaged file, and warn of details that do not matter."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)
            yield
    except InputError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path} cannot be read as {kind} ({reason}). Copy or save it again.") from error


def _content(path: Path) -> bytes:
    """The size of a file is checked before any of it is held. That of a pipe cannot be."""
    try:
        with open(path, "rb") as file:
            packed = file.peek(2).startswith(b"\x1f\x8b")
            with gzip.open(file) if packed else file as stream:
                binary = stream.peek(9).startswith((b"SIMPLE  =", b"\x93NUMPY"))
                size = (MAX_BYTES if binary else min(MAX_BYTES, MAX_TEXT_BYTES)) + 1
                if path.is_file():
                    size = stream.seek(size) if packed else path.stat().st_size
                    _check_size(path, size, binary)
                    stream.seek(0)
                content = stream.read(size)
                _check_size(path, len(content), binary)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}). Copy it again.") from error
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Give the path of a table.") from error
    return content


def _check_size(path: Path, size: int, binary: bool) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{path} holds more than {MAX_BYTES >> 30} GiB. Save only the columns that are needed."
        )
    if not binary and size > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over {MAX_TEXT_BYTES >> 20} MiB of text. Save it as FITS or .npy.")


def _decode(content: bytes, path: Path) -> str:
    for signature, kind in _REFUSED.items():
        if content.startswith(signature):
            raise InputError(f"{path} is {kind}. {_FORMATS}")
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and content[:4].count(0) == 2:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Code pages agree on digits, signs and separators, so a wrong guess cannot change a number.
        text = content.decode("cp1252", errors="replace")
    text = text.rstrip("\x1a").replace("\ufeff", "")
    if re.search(r"[\x00-\x08\x0e-\x1a]", text):
        raise InputError(f"{path} is neither text nor a known kind of table. {_FORMATS}")
    return text


def _from_fits(
    content: bytes, path: Path, choice: int | str | None, prefer: Sequence[str], option: str
) -> Table:
    with fits.open(io.BytesIO(content), lazy_load_hdus=False, ignore_missing_end=False) as hdus:
        tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
        usable = tables or [hdu for hdu in hdus if hdu.is_image and hdu.shape]
        if not usable:
            raise InputError(f"{path} holds no table. Check that it is the right file, and complete.")
        labels = [(str(hdus.index(hdu)), hdu.name.upper()) for hdu in usable]
        listing = ", ".join(f"{number} {name}".strip() for number, name in labels)
        for wanted in prefer if choice is None else [str(choice)]:
            if named := [hdu for hdu, label in zip(usable, labels, strict=True) if wanted.upper() in label]:
                usable = named
                break
        else:
            if choice is not None:
                raise InputError(f"{path} has no table {choice}. Give {option} one of: {listing}.")
        if len(usable) > 1:
            raise InputError(f"{path} holds several tables ({listing}). Choose one with {option}.")
        [hdu] = usable
        if hdu.fileinfo()["datLoc"] + hdu.size > len(content):
            raise InputError(f"{path} is shorter than its header declares. Copy it again.")
        if not hdu.verify_datasum():  # that is 2 if the file states none
            note = (
                f"{path} fails its checksum: it was damaged or changed. Unless you changed it, copy it again."
            )
            warnings.warn(note, MuseEmpbhWarning, stacklevel=3)
        if tables:
            table = Table.read(hdu, unit_parse_strict="silent")
            table.convert_bytestring_to_unicode()
            return table
        if sum(length > 1 for length in hdu.shape) > 1:
            raise InputError(f"{path} is an image or a cube of shape {hdu.shape}, not a table. {_FORMATS}")
        return _from_array(hdu.data.ravel(), path)


def _from_npy(content: bytes, path: Path) -> Table:
    if re.search(rb"'[|<>]O\d*'", content[:10_000].partition(b"\n")[0]):
        raise InputError(
            f"{path} holds Python objects, which could run code when read. Save it with dtype=float."
        )
    return _from_array(np.load(io.BytesIO(content), allow_pickle=False), path)


def _from_array(array: NDArray[Any], path: Path) -> Table:
    if array.dtype.names:
        return Table(array.ravel(), copy=False)
    if sum(length > 1 for length in array.shape) <= 1:
        return Table([array.ravel()], names=["col1"], copy=False)
    if array.ndim > 2 or array.shape[1] > array.shape[0]:
        raise InputError(
            f"{path} holds an array of shape {array.shape}. Save one list, or one row for each object."
        )
    return Table(list(array.T), names=[f"col{index + 1}" for index in range(array.shape[1])], copy=False)
