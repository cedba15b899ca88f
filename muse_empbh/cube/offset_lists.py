"""The pointing corrections of ESO's pipeline: an ``OFFSET_LIST``, and the cards that record its use."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from muse_empbh.cube.headers import Cards, number, text
from muse_empbh.cube.model import Cube
from muse_empbh.errors import InputError
from muse_empbh.tables import find_column, read_table
from muse_empbh.tables.objects import ObjectList

_COLUMNS = ("DATE_OBS", "RA_OFFSET", "DEC_OFFSET", "FLUX_SCALE")
_LARGEST_LISTED = 0.05
"""Degrees. A larger offset is most likely in arcseconds."""
_APPLIED = re.compile(r"ESO DRS MUSE OFFSET(\d+) DATE-OBS")


class Offset(NamedTuple):
    """The pipeline subtracts the two angles, in degrees and without cos δ, and multiplies by the scale."""

    ra: float = 0.0
    dec: float = 0.0
    scale: float = 1.0


Offsets = dict[str, Offset]
"""By the `_moment` of each exposure."""


def read_offsets(path: Path) -> Offsets:
    """The rows of an ``OFFSET_LIST``. A blank stands for no correction."""
    table, name = read_table(path), str(path)
    date, ra, dec, scale = (find_column(table, [column]) for column in _COLUMNS)
    if not (date and ra and dec):
        raise InputError(
            f"{name} is no OFFSET_LIST, which has the columns DATE_OBS, RA_OFFSET and DEC_OFFSET. Give "
            "the file that muse_exp_align wrote."
        )
    numbers = ObjectList(table, name, "").numbers
    angles = np.nan_to_num([numbers(ra), numbers(dec)])
    scales = np.nan_to_num(numbers(scale), nan=1) if scale else np.ones(len(table))
    if np.abs(angles).max(initial=0) > _LARGEST_LISTED or not np.all(scales > 0):
        raise InputError(
            f"{name}: its offsets must be in degrees and under {_LARGEST_LISTED:g}, and its FLUX_SCALE "
            "must be positive. Correct it."
        )
    dates = map(_moment, np.asarray(table[date]).astype(str).tolist())
    return dict(zip(dates, map(Offset, *angles.tolist(), scales.tolist()), strict=True))


def _moment(date: str) -> str:
    """A DATE-OBS to the second, since tables and headers round the rest differently."""
    return date.strip()[: len("2014-12-08T02:48:56")]


def pending_correction(cube: Cube, cards: Cards, offsets: Offsets, notes: list[str]) -> tuple[Cube, float]:
    """The exposure with its coordinates corrected, and the factor for its flux. Neither is applied twice."""
    if (date := _moment(text(cards, "DATE-OBS"))) not in offsets:
        notes.append("The offset list has no row for its DATE-OBS, so it gets no correction from there.")
        return cube, 1.0
    if cube.wcs is None:
        raise InputError("it has no sky coordinates for the offset list to correct. Leave out --offset-list.")
    wanted, applied, wcs = offsets[date], _applied(cards, date), cube.wcs.deepcopy()
    wcs.wcs.crval -= (wanted.ra - applied.ra, wanted.dec - applied.dec)
    return replace(cube, wcs=wcs), wanted.scale / applied.scale


def _applied(cards: Cards, date: str) -> Offset:
    for key in cards:
        if (found := _APPLIED.fullmatch(key)) and _moment(text(cards, key)) == date:
            ra, dec = (
                number(cards, f"ESO DRS MUSE OFFSET{found[1]} {axis}") or 0 for axis in ("DRA", "DDEC")
            )
            return Offset(ra, dec, number(cards, f"ESO DRS MUSE FLUX SCALE{found[1]}") or 1)
    return Offset()
