"""What each catalogue says of its own lines and sources, which is carried into the comparison."""

import contextlib
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table, hstack
from numpy.typing import NDArray

from muse_empbh.errors import InputError, MuseEmpbhWarning
from muse_empbh.tables import find_column, read_table

_MOST_COLUMNS = 480
"""A FITS table holds 999, and one of ours has those of both sides."""
_OF_THE_SOURCE = ("Z_BEST", "Z_PROB")


def source_table(given: Any, path: Path | None) -> Table | None:
    """The table of sources that goes with a table of lines, in a result of ours or of ORIGIN's."""
    if path is None:
        return getattr(given, "sources", None)
    with contextlib.suppress(InputError):
        if path.name == "catalogue.fits":
            return read_table(path, hdu="SOURCES")
        if path.name.startswith("Cat3_lines."):
            return read_table(path.with_name(path.name.replace("lines", "sources", 1)))
    return None


def source_labels(lines: Table) -> NDArray | None:
    """The source of each line. ORIGIN and LSDCat give it as ``ID``, and a survey counts in each field."""
    name = find_column(lines, ["SOURCE_ID", "ID"])
    if name is None or not isinstance(lines[name], Column) or lines[name].ndim > 1:
        return None
    labels, blank = np.asarray(lines[name]), np.ma.getmaskarray(lines[name])
    if {"FIELD", "SOURCE_ID"} <= {*lines.colnames}:
        return np.array([f"{field} {label}" for field, label in lines.iterrows("FIELD", name)], str)
    if blank.any() or labels.dtype.kind == "O":
        return np.array([f"row {row}" if blank[row] else str(label) for row, label in enumerate(labels)], str)
    return labels


def own_columns(table: Table, without: Iterable[str | None], name: str) -> Table:
    """The columns that the comparison does not hold already. ORIGIN's ``comp`` is also given in words."""
    left_out = {*without}
    own = Table({key: column for key, column in table.columns.items() if key not in left_out}, copy=False)
    if not all(isinstance(column, Column) and column.dtype.kind != "O" for column in own.itercols()):
        from muse_empbh.cube.given import plain_table

        own = plain_table(own)
    if {"comp", "T_GLR"} <= {*own.colnames}:
        own["BRANCH"] = Column(np.where(own["comp"] == 0, "faint", "bright"), description="ORIGIN's branch")
    if len(own.columns) > _MOST_COLUMNS:
        note = (
            f"{name} has {len(table.columns)} columns, and only the first {_MOST_COLUMNS} are carried over."
        )
        warnings.warn(note, MuseEmpbhWarning, stacklevel=4)
    return own[own.colnames[:_MOST_COLUMNS]] if own.columns else own


def with_redshifts(own: Table, labels: NDArray | None, sources: Table | None) -> Table:
    """Our lines have no redshift of their own, so they take that of their source."""
    names = [name for name in _OF_THE_SOURCE if sources and name in sources.colnames]
    if labels is None or sources is None or not names:
        return own
    return joined(own, rows_with(sources, labels, names))


def rows_with(sources: Table, labels: NDArray, names: Iterable[str]) -> Table:
    """Some columns of the rows whose ``ID`` is each label. They are blank where no row has it."""
    row_of = {label: row for row, label in enumerate(sources["ID"].tolist())}
    rows = np.array([row_of.get(label, -1) for label in labels.tolist()], np.intp)
    found = sources[list(names)][rows]
    for name in found.colnames if (rows < 0).any() else ():
        found[name] = MaskedColumn(found[name])
        found[name].mask[rows < 0] = True
    return found


def joined(table: Table, own: Table, suffix: str = "") -> Table:
    """Both side by side. FITS ignores letter case, so a name that is taken gets the prefix ``INPUT_``."""
    taken, names = {name.upper() for name in table.colnames}, []
    for name in (column + suffix for column in own.colnames):
        while name.upper() in taken:
            name = f"INPUT_{name}"
        taken.add(name.upper())
        names.append(name)
    renamed = Table(list(own.itercols()), names=names, copy=False)
    return hstack([table, renamed], join_type="exact") if names else table
