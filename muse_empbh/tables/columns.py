"""Pick a column of a user's table and take its numbers, or make a table of described columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table
from numpy.typing import NDArray

from muse_empbh.errors import InputError
from muse_empbh.tables.numbers import MISSING, is_number, parse_column

__all__ = ["find_column", "numeric_column"]


def described_table(columns: Mapping[str, tuple[Any, str]]) -> Table:
    """A table from ``{name: (values, description)}``. Values that are quantities keep their unit."""
    return Table(
        [
            (MaskedColumn if np.ma.is_masked(values) else Column)(values, name, description=text)
            for name, (values, text) in columns.items()
        ]
    )


def find_column(table: Table, names: Sequence[str]) -> str | None:
    """The first of ``names`` that the table has, in any letter case, as the table spells it."""
    for name in names:
        if name in table.colnames:
            return name
        alike = [column for column in table.colnames if column.strip().casefold() == name.casefold()]
        if len(alike) == 1:
            return alike[0]
    return None


def numeric_column(table: Table, name: str, source: str) -> NDArray[Any]:
    """A column as a plain 1-D array. A cell that is empty, NaN or text is an error that names its row."""
    values, missing = numbers_and_gaps(table, name, source)
    refuse_gaps(missing, name, source)
    return values


def numbers_and_gaps(table: Table, name: str, source: str) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """A column as a plain 1-D array, and where it is empty or NaN. Text is an error that names its row."""
    column = table[name]
    values, missing = np.asarray(column), np.ma.getmaskarray(column)
    # IDL writes a whole list into the one row of a table.
    if values.ndim > 1 and values.size not in values.shape:
        raise InputError(f"{source}: column {name} holds an array in each row. Choose one of single numbers.")
    values, missing = values.ravel(), missing.ravel()
    if values.dtype.kind in "SU":
        cells = [cell.strip() for cell in values.astype(str).tolist()]
        parsed = parse_column(cells, name, source, decimal=None)
        if parsed.dtype.kind == "U":
            raise InputError(f"{source}: in column {name}, {_first_fault(cells)}")
        values, missing = np.asarray(parsed), missing | np.ma.getmaskarray(parsed)
    if values.dtype.kind not in "fiu":
        raise InputError(f"{source}: column {name} is of type {values.dtype}. Choose one of real numbers.")
    return values, missing | np.isnan(values)


def refuse_gaps(missing: NDArray[np.bool_], name: str, source: str) -> None:
    """Name the first row of a column that lacks its value."""
    if missing.any():
        raise InputError(
            f"{source}: column {name} is empty or NaN in {np.count_nonzero(missing)} of {missing.size} rows, "
            f"first in row {missing.argmax() + 1}. Fill or remove those rows."
        )


def _first_fault(cells: list[str]) -> str:
    filled = [(row, cell) for row, cell in enumerate(cells, 1) if cell.lower() not in MISSING]
    for row, cell in filled:
        if not is_number(cell):
            return f"row {row} is '{cell[:60]}', which is not a number. Mend or remove that row."
    point, comma = (next(cell for _, cell in filled if not is_number(cell, mark)) for mark in ",.")
    return f"'{point}' has a decimal point but '{comma}' a decimal comma. Use one mark throughout."
