"""One small file for each spectrum, which both specutils and mpdaf read."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from muse_empbh.catalogue.spectra import Spectra, spectrum_hdus
from muse_empbh.catalogue.table_files import CREATOR
from muse_empbh.errors import InputError
from muse_empbh.stages.line_table import measured

_CARDS = {
    "RA": "[deg] right ascension",
    "DEC": "[deg] declination",
    "Z_BEST": "likeliest redshift",
    "Z_PROB": "its probability",
    "QVALUE": "smallest alpha at which it is detected",
}


def spectrum_name(kind: str, number: int | None) -> str:
    """The name of a source's or a target's file or, for None, a pattern that matches them all."""
    return f"spectrum-{kind}-{'*' if number is None else format(number, '05d')}.fits"


def chosen(ids: Sequence[int] | None, count: int, kind: str) -> list[int]:
    """The ``ids``, which count from 1, or all."""
    if unknown := sorted(set(ids or ()) - set(range(1, count + 1))):
        raise InputError(f"There is no {kind} {unknown[0]}: there are {count}. Check --id.")
    return sorted(set(ids)) if ids else list(range(1, count + 1))


def write_spectra(
    folder: Path, kind: str, spectra: Spectra, rows: Table, ids: Sequence[int], header: Mapping[str, Any]
) -> None:
    """Write those that have data. ``rows`` describe the spectra, and ``header`` is that of their result."""
    numbers = [name for name in _CARDS if name in rows.colnames and rows[name].dtype.kind == "f"]
    columns = {name: measured(rows, name, np.nan) for name in numbers}
    for number in ids:
        if not np.isfinite(spectra.flux[number - 1]).any():
            continue
        # specutils wants the flux in the primary HDU and the variance as VAR. mpdaf wants DATA and STAT.
        flux, *variances = spectrum_hdus(spectra, ("DATA", "STAT", "VAR"), number - 1)
        primary = fits.PrimaryHDU(flux.data, flux.header)
        primary.header.update(
            EXTNAME="DATA", CREATOR=CREATOR, OBJECT=f"{kind} {number}", INPUT=header["INPUT"]
        )
        if "SPECSYS" in header:
            primary.header["SPECSYS"] = header["SPECSYS"]
        for name, values in columns.items():
            if np.isfinite(values[number - 1]):
                primary.header[name] = values[number - 1], _CARDS[name]
        fits.HDUList([primary, *variances]).writeto(folder / spectrum_name(kind, number), checksum=True)
