"""The whole spectrum of each source, with the lines that its redshift predicts."""

from typing import NamedTuple

import numpy as np
from astropy.table import Table
from scipy.ndimage import gaussian_filter1d

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.apertures import Apertures
from muse_empbh.stages._numerics.profiles import WHITE_NOISE
from muse_empbh.stages._numerics.robust import spread
from muse_empbh.stages._numerics.spectra import unpack
from muse_empbh.stages.line_table import peak_voxels
from muse_empbh.stages.rest_lines import LABELS

BINS = 460
"""Across a spectrum. Each shows the range of the channels in it."""
_SMOOTHING = 1.6
"""Channels: the σ of a usual line."""
_LINEAR = 4.0
"""S/N up to which the scale is linear. Above, it is logarithmic."""
_NAMED = (
    "LYALPHA",
    "OII3727",
    "OIII5007",
    "HALPHA",
    "CIII1909",
    "HBETA",
    "MGII2796",
    "CIV1549",
    "HEII1640",
    "NEIII3869",
    "HGAMMA",
    "SII6717",
    "OI6300",
)
"""The lines that are named, in order of precedence where two names would touch."""
_LABEL_WIDTH = 6.5
"""Percent of the spectrum's width."""


class Mark(NamedTuple):
    """An expected line, ``place`` percent of the way along."""

    place: float
    name: str
    label: str
    seen: bool


def draw_spectra(cube: Cube, leads: Table, resources: Resources) -> list[str]:
    """For each row's spaxel, the S/N against wavelength as an SVG path of `BINS` by 100 units."""
    if not len(leads):
        return []
    _, y, x = peak_voxels(leads)
    snr, precision = np.empty((2, cube.shape[0]), np.float32)
    paths = []
    for packed in Apertures(cube, WHITE_NOISE).spectra(y, x, resources):
        unpack(packed, snr, precision)
        paths.append(_path(snr, precision / max(precision.max(), np.finfo(np.float32).tiny)))
    return paths


def _path(snr: Floats, precision: Floats) -> str:
    signal, weight = (gaussian_filter1d(v * precision, _SMOOTHING) for v in (snr, precision))
    smooth = np.where(precision > 0, signal / np.sqrt(np.where(precision > 0, weight, 1)), 0)
    scaled = np.arcsinh(smooth / (_LINEAR * (spread(smooth[precision > 0]) if smooth.any() else 1) or 1))
    heights = np.clip(100 - 100 * (scaled + 0.8) / (max(scaled.max(), 1.3) * 1.22 + 0.8), 0, 100)
    starts = np.arange(BINS) * len(snr) // BINS
    top, bottom = (np.rint(f.reduceat(heights, starts)).astype(int) for f in (np.minimum, np.maximum))
    steps = np.r_[np.diff(top), bottom[-1] - top[-1], np.diff(bottom[::-1])].tolist()
    across = [1] * (BINS - 1) + [0] + [-1] * (BINS - 1)
    return (
        f"M.5 {top[0]}l"
        + " ".join(f"{dx} {dy}" for dx, dy in zip(across, steps, strict=True)).replace(" -", "-")
        + "z"
    )


def mark_lines(grid: Cube, expected: Table | None) -> dict[int, list[Mark]]:
    """By source."""
    marks: dict[int, list[Mark]] = {}
    if expected is None:
        return marks
    places = 100 * (expected["LBDA_OBS"].value - grid.wavelength[0]) / np.ptp(grid.wavelength)
    rank = {name: index for index, name in enumerate(_NAMED)}
    columns = expected["SOURCE_ID"].tolist(), expected["LINE"].tolist(), places.round(2).tolist()
    rows = zip(*columns, np.isnan(expected["FLUX_LIMIT"]).tolist(), strict=True)
    for source, name, place, seen in sorted(rows, key=lambda row: rank.get(row[1], len(rank))):
        own = marks.setdefault(source, [])
        free = all(abs(place - mark.place) > _LABEL_WIDTH for mark in own if mark.label)
        if seen or name in rank:
            own.append(Mark(place, name, LABELS[name] * (free and name in rank), seen))
    return marks
