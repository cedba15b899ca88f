"""From injected lines to recovered fractions and flux limits."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from astropy.stats import binom_conf_interval
from astropy.table import Table
from numpy.typing import NDArray
from scipy.optimize import isotonic_regression

from muse_empbh.stages.line_table import measured

_RESAMPLES = 200
_BIN = {
    "BIN": "Wavelength bin from 1; 0 for the whole cube",
    "LBDA_MIN": "Start of the bin",
    "LBDA_MAX": "End of the bin",
}
_FRACTIONS = {
    **_BIN,
    "FLUX": "Total flux of the injected lines",
    "N_INJECTED": "Lines injected",
    "N_RECOVERED": "Those that reached the threshold",
    "FRACTION": "Recovered fraction",
    "FRACTION_LO": "Low end of its 68 % Wilson interval",
    "FRACTION_HI": "High end of that interval",
    "PREDICTED": "The fraction that the selection function predicts for these sources",
}
_LIMITS = {
    **_BIN,
    "FLUX_50": "Flux at which half are recovered",
    "FLUX_50_ERR": "Its bootstrap standard error",
    "FLUX_90": "Flux at which 90 % are recovered",
    "FLUX_90_ERR": "Its bootstrap standard error",
}


def recovered_fractions(lines: Table, edges: NDArray[np.float64]) -> Table:
    """One row for each flux in each wavelength bin, from the columns LBDA_OBS, FLUX, RECOVERED and CHANCE."""
    rows = [
        (*wavelengths, flux, injected, found, found / injected, *binom_conf_interval(found, injected), chance)
        for wavelengths, *counts in _counts(lines, edges)
        for flux, injected, found, chance in zip(*counts, strict=True)
    ]
    return _table(rows, _FRACTIONS, lines)


def flux_limits(lines: Table, edges: NDArray[np.float64], rng: np.random.Generator) -> Table:
    """The 50 % and 90 % limits of each wavelength bin: NaN where the injected fluxes do not bracket one."""
    rows = []
    for wavelengths, fluxes, injected, found, _ in _counts(lines, edges):
        resampled = rng.binomial(injected, _smoothed(injected, found), (_RESAMPLES, len(fluxes)))
        row = list(wavelengths)
        for level in (0.5, 0.9):
            limit = _crossing(fluxes, injected, found, level)
            others = np.array([_crossing(fluxes, injected, other, level) for other in resampled])
            row += [limit, np.nanstd(others) if np.isfinite(limit) else np.nan]
        rows.append(tuple(row))
    return _table(rows, _LIMITS, lines)


def _counts(lines: Table, edges: NDArray[np.float64]) -> Iterator[tuple[Any, ...]]:
    for number, (blue, red) in enumerate([(edges[0], edges[-1]), *pairwise(edges)]):
        inside = lines[(lines["LBDA_OBS"] >= blue) & (lines["LBDA_OBS"] < red)]
        fluxes, level, injected = np.unique(inside["FLUX"].value, return_inverse=True, return_counts=True)
        found = np.bincount(level[inside["RECOVERED"].value], minlength=len(fluxes))
        chance = np.bincount(level, measured(inside, "CHANCE", np.nan), len(fluxes)) / injected
        yield (number, blue, red), fluxes, injected, found, chance


def _smoothed(injected: NDArray, found: NDArray) -> NDArray[np.float64]:
    """The best rising curve. Each step gets half a count more, so that 0 and 1 are not taken as certain."""
    if not len(found):
        return np.zeros(0)
    step = np.unique(isotonic_regression(found / injected, weights=injected).x, return_inverse=True)[1]
    return ((np.bincount(step, found) + 0.5) / (np.bincount(step, injected) + 1))[step]


def _crossing(fluxes: NDArray, injected: NDArray, found: NDArray, level: float) -> float:
    """Where the best rising curve through the fractions reaches ``level``. No shape is assumed."""
    if len(fluxes) < 2:
        return np.nan
    rising = isotonic_regression(found / injected, weights=injected).x
    above = int(np.searchsorted(rising, level))
    if above in (0, len(rising)):
        return np.nan
    pair = slice(above - 1, above + 1)
    return float(np.exp(np.interp(level, rising[pair], np.log(fluxes[pair]))))


def _table(rows: list[tuple], columns: dict[str, str], lines: Table) -> Table:
    table = Table(rows=rows, names=list(columns), descriptions=columns)
    for column in table.itercols():
        if column.name.startswith(("FLUX", "LBDA")):
            column.unit = lines["FLUX" if column.name.startswith("FLUX") else "LBDA_OBS"].unit
    return table
