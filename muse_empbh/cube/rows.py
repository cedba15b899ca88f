"""Reading only some rows of each plane, where that is all a pass needs."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Cube, Floats, RowWise

_FEWEST_ROWS = 16
"""That a sample is spread over. Two thirds of the strips of MUSE's 24 spectrographs then have one."""
_SPACING = 3
"""Spaxels of a row for each that is sampled, so that their noise is independent."""
_MOST_ROWS = 0.3
"""Share of the rows beyond which keeping a sample to them is not worth it."""


def runs_of(chosen: NDArray[np.bool_]) -> NDArray[np.intp]:
    """(runs, 2): the first index and the end of each run of true values."""
    padded = np.concatenate([[False], chosen, [False]])
    return np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2)


def only_rows(cube: Cube, wanted: NDArray[np.bool_]) -> Cube:
    """``cube``, but with anything at all outside the ``wanted`` rows: (ny,), or (nz, ny) for each channel."""
    if not isinstance(reader := cube.read_into, RowWise):
        return cube
    wanted = np.broadcast_to(wanted, cube.shape[:2])

    def read_into(start: int, flux: Floats, weight: Floats) -> None:
        rows = np.logical_or.reduce(wanted[start : start + len(flux)], axis=0)
        reader.on_spans(start, flux, weight, runs_of(rows) * cube.shape[2])

    return replace(cube, read_into=read_into)


def rows_with(spaxels: NDArray[np.intp], shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """(ny,): the rows that hold any of these flat indices."""
    return np.bincount(spaxels.ravel() // shape[-1], minlength=shape[-2]) > 0


def in_few_rows(spaxels: NDArray[np.intp], nx: int, count: int) -> NDArray[np.intp]:
    """Of ascending flat indices, those in enough rows to draw a sample of ``count`` from, spread over all."""
    rows = spaxels // nx
    held = len(np.unique(rows))
    needed = max(_FEWEST_ROWS, math.ceil(_SPACING * count * held / max(len(spaxels), 1)))
    if needed > _MOST_ROWS * held:
        return spaxels
    return spaxels[np.isin(rows, rows[((np.arange(needed) + 0.5) * len(rows) / needed).astype(np.intp)])]
