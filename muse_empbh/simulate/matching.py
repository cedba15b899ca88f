"""Which rows of a catalogue are real, given the truth."""

from dataclasses import dataclass

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from muse_empbh.errors import InputError
from muse_empbh.stages.line_table import strongest_lines

__all__ = ["Match", "match", "match_sources"]

MATCH_ARCSEC, MATCH_CHANNELS = 0.8, 5.0
_POSITION = ("X_PIX", "Y_PIX", "Z_PIX")


@dataclass(frozen=True, eq=False)
class Match:
    """Each row of a catalogue is true, a repeat of a true row, or false."""

    line: NDArray[np.intp]
    """For each row, the index of its line in the truth, or -1."""
    repeated: NDArray[np.bool_]
    """For each row, whether a stronger row already stands for its line."""
    found: NDArray[np.bool_]
    """For each line of the truth, whether a row stands for it."""

    @property
    def n_true(self) -> int:
        """The distinct lines that were found."""
        return int(self.found.sum())

    @property
    def n_repeated(self) -> int:
        """The further rows for lines that were already found."""
        return int(self.repeated.sum())

    @property
    def n_false(self) -> int:
        """The rows near no line."""
        return int((self.line < 0).sum())

    @property
    def fdp(self) -> float:
        """The false discovery proportion. Repeated rows do not dilute it."""
        return self.n_false / max(1, self.n_false + self.n_true)


def match(
    lines: Table,
    truth: Table,
    radius: float = MATCH_ARCSEC,
    channels: float = MATCH_CHANNELS,
    pixel_scale: float | None = None,
) -> Match:
    """Match the rows of a catalogue to the true lines.

    Rows choose in order of ``SCORE``, if there is one, each taking the nearest line that is still free.

    Parameters
    ----------
    lines, truth : Table
        With ``X_PIX``, ``Y_PIX`` and ``Z_PIX``.
    radius, channels : float
        The largest distance of a pair, in arcseconds and in channels.
    pixel_scale : float, optional
        In arcseconds. By default the one that the truth records, else 0.2.

    Returns
    -------
    Match
        A further row on a line that is already found is repeated: neither true nor false.

    Examples
    --------
    >>> names = ("X_PIX", "Y_PIX", "Z_PIX")
    >>> rows = Table(rows=[(10, 10, 100), (11, 10, 101), (30, 5, 700)], names=names)
    >>> outcome = match(rows, Table(rows=[(10, 10, 100)], names=names))
    >>> outcome.n_true, outcome.n_repeated, outcome.n_false, outcome.fdp
    (1, 1, 1, 0.5)
    """
    if not (radius > 0 and channels > 0):
        raise InputError(f"Cannot match within {radius}″ and {channels} channels. Give positive tolerances.")
    pixels = radius / (pixel_scale or truth.meta.get("PIXSCALE", 0.2))
    rows, targets = (_positions(table) / [pixels, pixels, channels] for table in (lines, truth))
    by_channel = np.argsort(targets[:, 2])
    first, last = np.searchsorted(targets[by_channel, 2], [rows[:, 2] - 1.001, rows[:, 2] + 1.001])
    line, repeated, found = np.full(len(rows), -1), np.zeros(len(rows), bool), np.zeros(len(targets), bool)
    score = np.asarray(lines["SCORE"]) if "SCORE" in lines.colnames else np.zeros(len(rows))
    for row in np.argsort(-score, kind="stable"):
        near = by_channel[first[row] : last[row]]
        dx, dy, dz = ((targets[near] - rows[row]) ** 2).T
        within = np.maximum(dx + dy, dz) <= 1 + 1e-9
        if within.any():
            near = near[within]
            line[row] = near[np.lexsort(((dx + dy + dz)[within], found[near]))[0]]
            repeated[row], found[line[row]] = found[line[row]], True
    return Match(line, repeated, found)


def match_sources(lines: Table, truth: Table, **tolerances: float) -> Match:
    """Match the sources of a catalogue to the true objects, each by its strongest line.

    Parameters
    ----------
    lines : Table
        As `match` takes them, with ``SOURCE_ID`` and ``SCORE``.
    truth : Table
        Lines with one ``OBJECT_ID`` are one object, and each whose ``OBJECT_ID`` is 0 is its own.
    **tolerances
        Those of `match`.

    Returns
    -------
    Match
        Its rows are the sources, by rising ID. A further source on an object that is found is repeated.

    Examples
    --------
    >>> names = ("X_PIX", "Y_PIX", "Z_PIX", "SCORE", "SOURCE_ID")
    >>> rows = Table(rows=[(10, 10, 100, 9, 1), (10, 10, 400, 6, 1), (30, 5, 700, 5, 2)], names=names)
    >>> truth = Table(rows=[(10, 10, 100, 1), (10, 10, 400, 1)], names=(*names[:3], "OBJECT_ID"))
    >>> outcome = match_sources(rows, truth)
    >>> outcome.n_true, outcome.n_false
    (1, 1)
    """
    lines = lines[np.lexsort((-lines["SCORE"], lines["SOURCE_ID"]))]
    leads = strongest_lines(lines)
    line = match(leads, truth, **tolerances).line
    owner = np.where(truth["OBJECT_ID"] > 0, truth["OBJECT_ID"], -1 - np.arange(len(truth)))
    true = np.flatnonzero(line >= 0)
    true = true[np.argsort(-leads["SCORE"][true], kind="stable")]
    first = true[np.unique(owner[line[true]], return_index=True)[1]]
    repeated = (line >= 0) & ~np.isin(np.arange(len(line)), first)
    return Match(line, repeated, np.isin(np.arange(len(truth)), line[first]))


def _positions(table: Table) -> NDArray[np.float64]:
    if missing := [name for name in _POSITION if name not in table.colnames]:
        raise InputError(
            f"A table to match has no column {missing[0]}. Give {', '.join(_POSITION)}, 0-based."
        )
    return np.column_stack([np.asarray(table[name], float) for name in _POSITION])
