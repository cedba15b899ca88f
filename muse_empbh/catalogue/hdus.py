"""Tables to and from FITS extensions, with their units and descriptions."""

import json
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table
from astropy.units import UnitsWarning

from muse_empbh._text import fits_text
from muse_empbh.catalogue.ucds import ucd_of

__all__ = ["hdu_table", "table_hdu"]

UNDATED = "as the FITS standard defines it"
"""The comment of a checksum. astropy's own holds the time, which would give equal files unequal digests."""
_BEGIN_YAML, _END_YAML = (f"--{end}-ASTROPY-SERIALIZED-COLUMNS--" for end in ("BEGIN", "END"))
_YAML_WIDTH = 70
"""astropy joins a line to the next if it has this many characters and a backslash."""
_BLANKS: dict[str, Any] = {"f": np.nan, "U": "", "S": b"", "O": ""}


def table_hdu(table: Table, name: str) -> fits.BinTableHDU:
    """``table`` as an extension. Descriptions go in TCOMMn for TOPCAT, and in COMMENT cards for astropy."""
    plain = Table()
    for column in table.itercols():
        values = np.ma.filled(column, _BLANKS.get(column.dtype.kind, 0))
        if column.dtype.kind in "UO":
            values = _as_bytes(np.asarray(values))
        key = fits_text(column.name)
        plain[key] = Column(np.asarray(values), unit=column.unit)
        if column.dtype.kind in "iu" and np.ma.is_masked(column):
            blank = np.iinfo(np.int64).min  # it goes into TNULLn, so that a blank cell does not read as 0
            plain[key] = MaskedColumn(column.value, dtype=np.int64, unit=column.unit, fill_value=blank)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnitsWarning)
        hdu = fits.table_to_hdu(plain, character_as_bytes=True)
    hdu.name = name
    for number, column in enumerate(table.itercols(), start=1):
        if column.description:
            hdu.header[f"TCOMM{number}"] = fits_text(column.description)
        if ucd := ucd_of(column.name):
            hdu.header[f"TUCD{number}"] = ucd
    hdu.header.extend(("COMMENT", line) for line in _for_astropy(table))
    for key, value in table.meta.items():
        if len(key) <= 8 and key.isupper() and key not in hdu.header and value == value:
            hdu.header[key] = fits_text(value) if isinstance(value, str) else value
    return hdu


def _for_astropy(table: Table) -> list[str]:
    """The descriptions as the YAML that astropy reads back, in lines that fit a card. JSON is YAML too."""
    described = [
        {"name": fits_text(column.name), "description": fits_text(column.description)}
        for column in table.itercols()
        if column.description
    ]
    text = json.dumps({"datatype": described, "meta": {}})
    lines = [text[start : start + _YAML_WIDTH] for start in range(0, len(text), _YAML_WIDTH)]
    return [_BEGIN_YAML, *(f"{line}\\" for line in lines[:-1]), lines[-1], _END_YAML] if described else []


def hdu_table(hdu: fits.BinTableHDU) -> Table:
    """The table that `table_hdu` was given, in memory and in native byte order, with NaN left as NaN."""
    if _BEGIN_YAML in hdu.header.get("COMMENT", ()):  # parsing it is slow, and TCOMMn say the same
        del hdu.header["COMMENT"]
    table = Table.read(hdu, mask_invalid=False, unit_parse_strict="silent")
    for number, column in enumerate(list(table.itercols()), start=1):
        values = np.asarray(column)
        native = np.char.rstrip(values.astype(str)) if values.dtype.kind in "SU" else values
        for key in (f"TCOMM{number}", f"TUCD{number}"):
            table.meta.pop(key, None)
        native = native.astype(native.dtype.newbyteorder("="))
        about = {"unit": column.unit, "description": hdu.header.get(f"TCOMM{number}")}
        if f"TNULL{number}" in hdu.header:
            table[column.name] = MaskedColumn(native, mask=np.ma.getmaskarray(column), **about)
        else:
            table[column.name] = Column(native, **about)
    for key in ("EXTNAME", "CHECKSUM", "DATASUM"):
        table.meta.pop(key, None)
    return table


def with_checksums(hdus: Iterable[Any]) -> fits.HDUList:
    """The HDUs of a file, with checksums that do not change from one writing to the next."""
    listed = fits.HDUList(list(hdus))
    listed.update_extend()
    for hdu in listed:
        hdu.add_checksum(UNDATED)
    return listed


def _as_bytes(texts: np.ndarray) -> np.ndarray:
    distinct, which = np.unique(texts.astype(str), return_inverse=True)
    return np.array([fits_text(text) for text in distinct.tolist()], "S")[which].reshape(texts.shape)
