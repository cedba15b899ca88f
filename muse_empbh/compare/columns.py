"""Which columns of a catalogue hold the position and the wavelength."""

from __future__ import annotations

import difflib
import re
from collections.abc import Sequence

import numpy as np
from astropy.table import Table

from muse_empbh.errors import InputError
from muse_empbh.tables import find_column
from muse_empbh.tables.positions import UNIT_ALIASES, USUAL_NAMES, stated_unit, usual_columns

PLAUSIBLE = (2000.0, 30_000.0)
"""Å: outside this, numbers without a unit are probably in another."""

# A word of a name that hints at the quantity, and the units that do.
_HINTS = {
    "right ascension": (r"ra|raj|radeg|alpha|ascension", ("deg", "hourangle")),
    "declination": (r"de|dec|dej|decj|decl|decdeg|dedeg|delta|declination", ("deg",)),
    "wavelength": (r".*(lbda|lambda|wave).*|lam|wav|wl|wvl|λ", ("Angstrom", "nm", "um")),
}
_OTHER_QUANTITY = re.compile(r"e|err|error|unc|sigma|rest|min|max|fwhm|width|eqw|ew")
_LISTED = 40


def choose_columns(table: Table, given: Sequence[str] | None, name: str, side: str) -> tuple[str, ...]:
    """Right ascension, declination and wavelength: as given, or by their usual names."""
    if given is None:
        found = {what: usual_columns(table, what) for what in USUAL_NAMES}
        faults = [
            f"{'more than one' if columns else 'no'} column of {what}"
            for what, columns in found.items()
            if len(columns) != 1
        ]
        cause = f"{name} has {' and '.join(faults)}"
        likely = {what: columns or _likely(table, what) for what, columns in found.items()}
    else:
        named = [find_column(table, [column.strip()]) for column in given]
        cause = f"{name}: {','.join(given)} are not three of its columns"
        if len(named) != 3:
            given, named = [""] * 3, [None] * 3
        found = {
            what: [column] if column and named.count(column) == 1 else []
            for what, column in zip(USUAL_NAMES, named, strict=True)
        }
        likely = {
            what: found[what] or usual_columns(table, what) or _likely(table, what, typed)
            for what, typed in zip(USUAL_NAMES, given, strict=True)
        }
    doubtful = [what for what, columns in found.items() if len(columns) != 1]
    if not doubtful:
        return tuple(columns[0] for columns in found.values())

    parts = [f"{cause}. Name them with --columns-{side} RA,DEC,WAVELENGTH"]
    if all(likely.values()):
        parts[0] += f", as in --columns-{side} {','.join(columns[0] for columns in likely.values())}"
    parts += [f"Likely for {what}: {_listing(likely[what])}" for what in doubtful if likely[what]]
    if len(table.colnames) <= _LISTED or not all(likely.values()):
        parts.append(f"Its columns: {_listing(table.colnames)}")
    raise InputError(". ".join(parts) + ".")


def _likely(table: Table, what: str, typed: str = "") -> list[str]:
    """Columns whose name, or else unit, or else values suit the quantity.

    Those that resemble what was typed come first, then the fullest.
    """
    pattern, units = _HINTS[what]
    words = {column: re.findall(r"[^\W\d_]+", column.casefold()) for column in table.colnames}
    eligible = [column for column in words if not any(map(_OTHER_QUANTITY.fullmatch, words[column]))]
    likely = (
        [column for column in eligible if any(re.fullmatch(pattern, word) for word in words[column])]
        or [c for c in eligible if UNIT_ALIASES.get((stated_unit(table, c) or "").casefold()) in units]
        or [column for column in eligible if what == "wavelength" and _is_optical(_filled(table, column))]
    )
    likely.sort(key=lambda column: -len(_filled(table, column)))
    spelled = {column.casefold(): column for column in table.colnames}
    alike = difflib.get_close_matches(typed.strip().casefold(), spelled, n=1, cutoff=0.8)
    return list(dict.fromkeys([*(spelled[column] for column in alike), *likely]))


def _filled(table: Table, column: str) -> np.ndarray:
    values = np.asarray(table[column])[~np.ma.getmaskarray(table[column])]
    return values[np.isfinite(values)] if values.dtype.kind == "f" else values


def _is_optical(values: np.ndarray) -> bool:
    return values.dtype.kind == "f" and len(values) > 0 and PLAUSIBLE[0] < np.median(values) < PLAUSIBLE[1]


def _listing(columns: Sequence[str]) -> str:
    more = f" and {len(columns) - _LISTED} more" if len(columns) > _LISTED else ""
    return ", ".join(columns[:_LISTED]) + more
