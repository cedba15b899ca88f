"""Each peak's flux in the single exposures, as a small chart."""

from typing import NamedTuple

import numpy as np
from astropy.table import Table

from muse_empbh.catalogue.result import ResultData
from muse_empbh.stages.products import rows_at

_MOST_DROPPED = 24


class Chart(NamedTuple):
    """SVG paths, 10 units wide for each exposure and 100 high."""

    bars: str
    left_out: str
    """The bars of the exposures that disagree."""
    errors: str
    zero: int
    title: str


def draw_fluxes(result: ResultData, rows: Table) -> list[Chart | None]:
    """For each row, or None if it was not examined."""
    if not (sightings := result.extrema.sightings):
        return [None] * len(rows)
    seen = sightings.maxima
    flux, error, left_out = (seen[name].value for name in ("FLUX", "FLUX_ERR", "LEFT_OUT"))
    return [
        _chart(flux[row], error[row], left_out[row], sightings.names) if row >= 0 else None
        for row in rows_at(seen, rows)
    ]


def dropped_maxima(result: ResultData) -> Table:
    """The strongest of those that the exposures dropped, with the columns that a stamp needs."""
    assert result.extrema.sightings
    rows = result.extrema.sightings.dropped
    rows = rows[rows["SIGN"] > 0]
    rows = rows[np.argsort(-rows["SCORE"], kind="stable")[:_MOST_DROPPED]]
    rows["LBDA_OBS"] = result.grid.wavelength[rows["Z_PIX"]]
    return rows


def _chart(flux: np.ndarray, error: np.ndarray, left_out: np.ndarray, names: tuple[str, ...]) -> Chart | None:
    known = np.flatnonzero(np.isfinite(flux))
    if not len(known):
        return None
    flux, error, left_out = flux[known], error[known], left_out[known]
    # The error of an exposure that barely covers the peak may run off the frame.
    shown = error <= 2 * np.median(error)
    top, bottom = max((flux + error)[shown].max(), 0), min((flux - error)[shown].min(), 0)
    levels = np.array([0 * flux, flux, flux + error, flux - error])
    zero, height, high, low = np.rint(3 + 94 * (top - levels) / (top - bottom)).clip(-9, 109).astype(int)
    bars = np.array([f"M{10 * k + 1} {z}V{h}h8V{z}z" for k, z, h in zip(known, zero, height, strict=True)])
    errors = "".join(f"M{10 * k + 5} {a}V{b}" for k, a, b in zip(known, high, low, strict=True))
    title = ", ".join(names[k] for k in known[left_out])
    return Chart("".join(bars[~left_out]), "".join(bars[left_out]), errors, int(zero[0]), title)
