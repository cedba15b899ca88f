"""A file of scores in, and the same rows out with the verdict on each."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Column, Table
from astropy.utils.exceptions import AstropyWarning
from numpy.typing import NDArray

from muse_empbh._text import fits_text
from muse_empbh._version import __version__
from muse_empbh.errors import InputError
from muse_empbh.fdr import Discoveries
from muse_empbh.tables.columns import find_column, numeric_column
from muse_empbh.tables.numbers import is_number

__all__ = ["ScoreTable", "output_format", "pick_scores", "write_discoveries"]

_FORMATS = {".fits": "fits", ".fit": "fits", ".ecsv": "ascii.ecsv", ".csv": "ascii.csv"}
_FORMATS |= {".txt": "ascii.basic", ".dat": "ascii.basic", ".npy": "npy"}


@dataclass(frozen=True)
class ScoreTable:
    """A user's table, the name of its column of scores, and that column as numbers."""

    table: Table
    name: str
    scores: NDArray[Any]

    def check_against(self, null: "ScoreTable", source: str) -> None:
        """Refuse a null sample, read from ``source``, that cannot be the one that was meant."""
        if null.scores.size == 0:
            raise InputError(f"{source} holds no score. A null sample is needed: `plan` says how large.")
        if np.array_equal(self.scores, null.scores):
            raise InputError(
                f"{source} gives the very scores that are under test. "
                "Choose another file, --null-column or --null-hdu."
            )
        unit, null_unit = self.table[self.name].unit, null.table[null.name].unit
        if unit is not None and null_unit is not None and unit != null_unit:
            raise InputError(f"{source} is in '{null_unit}' but the test scores in '{unit}'. Convert one.")


def pick_scores(
    table: Table, source: str, column: str | None, option: str, like: str = "SCORE"
) -> ScoreTable:
    """Take ``column``, a name or a position from 1. Else the one named ``like``, or the only candidate.

    ``source`` names the file in messages, and ``option`` is how the user sets ``column``.
    """
    if column is None and len(table) == 1 and all(re.fullmatch(r"col\d+", name) for name in table.colnames):
        row = [numeric_column(table, name, source) for name in table.colnames]
        table = Table([np.concatenate(row)], names=["col1"])
    name = _named(table, source, column, option) if column else _obvious(table, source, option, like)
    scores, unit = numeric_column(table, name, source), table[name].unit
    if table[name].ndim > 1 or len(table.columns) == 1:
        name = "SCORE" if name == "col1" else name
        table = Table([Column(scores, name, unit=unit)], copy=False)
    return ScoreTable(table, name, scores)


def _named(table: Table, source: str, column: str, option: str) -> str:
    positions = {str(position): name for position, name in enumerate(table.colnames, 1)}
    if name := find_column(table, [column]) or positions.get(column):
        return name
    raise InputError(f"{source} has no column {column}. Give {option} one of: {_listing(table.colnames)}.")


def _obvious(table: Table, source: str, option: str, like: str) -> str:
    if name := find_column(table, [like]):
        return name
    candidates = [name for name in table.colnames if _could_be_scores(table[name])] or table.colnames
    if len(candidates) != 1:
        raise InputError(
            f"{source}: say with {option} which column holds the scores: {_listing(candidates)}."
        )
    return candidates[0]


def _could_be_scores(column: Column) -> bool:
    if column.name.lower() in ("id", "index", "row", "name"):
        return False
    if column.dtype.kind in "SU":
        # One mistyped cell makes a column text. It must not hand the choice to another column.
        return any(is_number(cell.strip()) for cell in np.asarray(column[:200]).astype(str).ravel())
    counts_rows = any(np.array_equal(column, np.arange(len(column)) + first) for first in (0, 1))
    return column.dtype.kind in "fiu" and not (column.name == "col1" and counts_rows)


def _listing(names: list[str]) -> str:
    return ", ".join(names[:30]) + (", …" if len(names) > 30 else "")


def output_format(path: Path) -> str:
    """The format that the file's extension asks for."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"cannot tell a format from the name {path}. End it in {', '.join(_FORMATS)}.")
    return _FORMATS[path.suffix.lower()]


def write_discoveries(path: Path, tested: ScoreTable, found: Discoveries, method: str) -> None:
    """Write the tested rows in their order, with PVALUE, QVALUE and REJECTED added."""
    added = [
        Column(found.pvalues, "PVALUE", description="Empirical p-value"),
        Column(found.qvalues, "QVALUE", description="Lowest level at which the row is a discovery"),
        Column(found.rejected, "REJECTED", description="Whether the row is a discovery at ALPHA"),
    ]
    kind = output_format(path)
    table = Table(tested.table, copy=False)
    taken = {column.name for column in added}
    names = []
    for name in table.colnames:
        name = re.sub(r"\W+", "_", name, flags=re.ASCII)[:50] if kind in ("fits", "npy") else name
        while name.upper() in taken:
            name = f"INPUT_{name}"
        taken.add(name.upper())
        names.append(name)
    table = Table([*table.itercols(), *added], names=names + [column.name for column in added], copy=False)
    for column in table.itercols():
        column.format = None  # a display format of the input would round the text that is written
    table.meta = {
        "CREATOR": f"muse-empbh {__version__}",
        "METHOD": method,
        "ALPHA": found.alpha,
        "NTEST": len(table),
        "NNULL": found.null_size,
        "NREJECT": found.count,
    }
    if np.isfinite(found.threshold):
        table.meta["THRESH"] = float(found.threshold)
    write_table(table, path)


def write_table(table: Table, path: Path) -> None:
    """Write a table in the format that the file's extension asks for."""
    kind = output_format(path)
    if kind not in ("fits", "ascii.ecsv"):
        for column in table.itercols():
            if column.dtype.kind == "O" or column.ndim > 1:
                raise InputError(
                    f"{path.name} cannot hold column {column.name}. Write .fits or .ecsv instead."
                )
    if kind == "npy":
        with open(path, "wb") as file:
            np.save(file, np.ma.filled(table.as_array()), allow_pickle=False)
    elif kind == "fits":
        _spell_in_ascii(table)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)
            table.write(path, format=kind)
    else:
        with open(path, "w", encoding="utf-8", newline="") as text:
            table.write(text, format=kind)


def _spell_in_ascii(table: Table) -> None:
    for name, column in list(table.columns.items()):
        column.description = column.description and fits_text(column.description)
        if column.dtype.kind in "UO" and all(isinstance(cell, str) for cell in np.asarray(column)):
            cells = [fits_text(cell) for cell in np.ma.filled(column, "").tolist()]
            table[name] = Column(cells, dtype="S", description=column.description)
