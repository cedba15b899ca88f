"""A FITS file of keywords and tables."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.table import Table

from muse_empbh._version import __version__
from muse_empbh.catalogue.columns import FORMAT_VERSION, KEYWORDS
from muse_empbh.catalogue.hdus import table_hdu
from muse_empbh.catalogue.stamp import stamp
from muse_empbh.catalogue.text import fits_text

__all__ = ["CREATOR", "write_tables"]

CREATOR = f"muse-empbh {__version__}"


def write_tables(
    path: Path, cards: Mapping[str, tuple[Any, str]], tables: Mapping[str, Table | None]
) -> None:
    """Write ``{keyword: (value, comment)}`` and the tables that are not None, with checksums."""
    primary = fits.PrimaryHDU()
    primary.header["FORMATV"] = FORMAT_VERSION, KEYWORDS["FORMATV"]
    primary.header["CREATOR"] = CREATOR, KEYWORDS["CREATOR"]
    for key, (value, comment) in {**stamp(), **cards}.items():
        if isinstance(value, float) and not math.isfinite(value):
            value = None  # FITS has no infinity
        primary.header[key] = fits_text(value) if isinstance(value, str) else value, comment
    hdus = [table_hdu(table, name) for name, table in tables.items() if table is not None]
    fits.HDUList([primary, *hdus]).writeto(path, checksum=True)
