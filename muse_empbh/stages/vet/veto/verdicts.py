"""The rules' verdicts are applied to the scores, and each one is put on record."""

from typing import NamedTuple

import numpy as np
from astropy.table import Column, Table
from numpy.typing import NDArray

from muse_empbh.cube import sky_position
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.stages._numerics.scale import Scale, carry_over
from muse_empbh.stages.products import Peaks

Array = NDArray[np.float64]

_SLIGHT = 0.01
"""A rule that would take less than this share off a peak's S/N leaves it alone."""


class Verdict(NamedTuple):
    """What one rule makes of each strong peak."""

    rule: str
    value: Array
    """The number that the rule went by."""
    left: Array
    """The share of the peak's S/N that it leaves. It is NaN for a peak that it drops."""


def apply_verdicts(
    verdicts: list[Verdict], cube: Cube, peaks: Peaks, sign: NDArray[np.int8], snr: Array, scale: Scale
) -> tuple[Floats, Table]:
    """The new scores, which are NaN for the dropped peaks, and the table `Extrema.vetoed`."""
    score, share, entries = peaks.score, np.ones(len(peaks)), []
    for rule, value, left in verdicts:
        hit = np.isfinite(share) & ~(left > 1 - _SLIGHT)
        share = np.where(hit, share * left, share)
        before, score = score, carry_over(peaks.score, snr, snr * share, scale)
        entries.append((np.flatnonzero(hit), np.full(hit.sum(), rule), value[hit], before[hit], score[hit]))

    row, rules, values, before, after = map(np.concatenate, zip(*entries, strict=True))
    vetoed = peaks[row]
    ra, dec = sky_position(cube.wcs, vetoed.x, vetoed.y)
    columns = [
        Column(sign[row], "SIGN", np.int16, description="1 for a maximum, -1 for a minimum"),
        Column(ra, "RA", unit="deg"),
        Column(dec, "DEC", unit="deg"),
        Column(cube.wavelength[vetoed.z], "LBDA_OBS", unit="Angstrom"),
        *(Column(getattr(vetoed, axis), f"{axis.upper()}_PIX", unit="pix") for axis in "xyz"),
        Column(rules, "RULE", description="sharp, repeat, wing or starlight"),
        Column(values, "VALUE", np.float32, description="The number that the rule went by"),
        Column(before, "SCORE", description="Before this rule acted"),
        Column(after, "SCORE_LEFT", description="After it acted; NaN if the peak was dropped"),
    ]
    return score, Table(columns)[vetoed.ranking()]
