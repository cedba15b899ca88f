"""A FITS file of keywords and tables."""

import contextlib
import math
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.table import Table
from astropy.utils.exceptions import AstropyUserWarning

from muse_empbh._text import fits_text
from muse_empbh._version import __version__
from muse_empbh.catalogue.columns import FORMAT_VERSION, KEYWORDS
from muse_empbh.catalogue.files import check_version
from muse_empbh.catalogue.hdus import table_hdu
from muse_empbh.catalogue.stamp import stamp
from muse_empbh.errors import InputError

__all__ = ["CREATOR", "write_tables"]

CREATOR = f"muse-empbh {__version__}"
_WARNING, _COMMENT_WIDTH = "WARNING: ", 72


def write_tables(
    path: Path,
    cards: Mapping[str, tuple[Any, str]],
    tables: Mapping[str, Table | None],
    images: Sequence[fits.ImageHDU] = (),
    notes: Sequence[str] = (),
) -> None:
    """Write ``{keyword: (value, comment)}``, the tables that are not None and any images, with checksums."""
    primary = fits.PrimaryHDU()
    primary.header["FORMATV"] = FORMAT_VERSION, KEYWORDS["FORMATV"]
    primary.header["CREATOR"] = CREATOR, KEYWORDS["CREATOR"]
    for key, (value, comment) in {**stamp(), **cards}.items():
        if isinstance(value, float) and not math.isfinite(value):
            value = None  # FITS has no infinity
        primary.header[key] = fits_text(value) if isinstance(value, str) else value, comment
    for note in notes:
        for line in textwrap.wrap(
            f"{_WARNING}{fits_text(note)}", _COMMENT_WIDTH, subsequent_indent="  ", break_on_hyphens=False
        ):
            primary.header.add_comment(line)
    hdus = [table_hdu(table, name) for name, table in tables.items() if table is not None]
    fits.HDUList([primary, *hdus, *images]).writeto(path, checksum=True)


@contextlib.contextmanager
def checked_file(path: Path, remedy: str) -> Iterator[fits.HDUList]:
    """Open a file of `write_tables`. A failed checksum, or a part that is missing, gives one error."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", AstropyUserWarning)
            with fits.open(path, memmap=False, checksum=True) as hdus:
                if "FORMATV" in hdus[0].header:
                    check_version(hdus[0].header, path)
                yield hdus
    except (OSError, KeyError, AstropyUserWarning, fits.VerifyError) as error:
        raise InputError(f"{path} is damaged, or is another kind of file ({error}). {remedy}") from error


def read_cards(hdus: fits.HDUList) -> tuple[dict[str, tuple[Any, str]], tuple[str, ...]]:
    """The cards and the notes that `write_tables` was given."""
    header = hdus[0].header.copy(strip=True)
    # Earlier releases filled each card, and so cut their notes within words.
    text = "".join(line.ljust(_COMMENT_WIDTH) for line in header.get("COMMENT", ()))
    notes = " ".join(text.split()).split(_WARNING)
    skipped = ("COMMENT", "CHECKSUM", "DATASUM")
    cards = {key: (header[key], header.comments[key]) for key in header if key not in skipped}
    return cards, tuple(note.strip() for note in notes if note)
