"""Numbers as people and programs write them."""

import re
from collections.abc import Sequence

import numpy as np
from astropy.table import Column, MaskedColumn

from muse_empbh.errors import InputError

__all__ = ["MISSING", "is_number", "parse_column"]

MISSING = frozenset({"", "-", "--", "—", "...", "…", "na", "n/a", "#n/a", "null", "none", "<na>"})

# Typographic minus signs, Fortran's exponent, and the spaces and apostrophes that group thousands.
_PLAIN = str.maketrans("−–Dd\u00a0\u202f\u2009'’", "--ee     ")
_SPECIAL = re.compile(r"[-+]?(nan|inf|infinity)", re.IGNORECASE)
_GROUPING = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{group} ]\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, group in _GROUPING.items()
}


def is_number(cell: str, marks: str = ".,") -> bool:
    """Whether ``cell`` is a number with one of these decimal marks."""
    plain = cell.translate(_PLAIN)
    return bool(_SPECIAL.fullmatch(plain)) or any(_NUMBER[mark].fullmatch(plain) for mark in marks)


def parse_column(cells: Sequence[str], name: str, source: str, decimal: str | None) -> Column:
    """Integers or floats, with missing cells masked; or the text itself, if any cell is not a number."""
    if decimal != ",":
        try:
            return Column(_convert(cells), name)
        except ValueError:
            pass
    missing = [cell.lower() in MISSING for cell in cells]
    filled = ["0" if gap else cell for cell, gap in zip(cells, missing, strict=True)]
    marks = [mark for mark in decimal or ".," if all(is_number(cell, mark) for cell in filled)]
    if not marks:
        return Column(cells, name, dtype=str)
    if len(marks) > 1 and (doubtful := next((cell for cell in filled if "," in cell), None)):
        raise InputError(
            f"{source}: in column {name}, the comma of '{doubtful}' could mark decimals or thousands. "
            "Pass --decimal , or --decimal . to say which is the decimal mark."
        )
    to_plain = str.maketrans({_GROUPING[marks[0]]: None, " ": None, marks[0]: "."})
    values = _convert([cell.translate(_PLAIN).translate(to_plain) for cell in filled])
    return MaskedColumn(values, name, mask=missing) if any(missing) else Column(values, name)


def _convert(cells: Sequence[str]) -> np.ndarray:
    # Python would read the label 12_345 as a number.
    if any("_" in cell for cell in cells):
        raise ValueError("not a number")
    try:
        return np.fromiter(map(int, cells), np.int64, len(cells))
    except (ValueError, OverflowError):
        return np.fromiter(map(float, cells), np.float64, len(cells))
