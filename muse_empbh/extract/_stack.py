"""The mean and the median of the targets' spectra in the rest frame, and of their line fluxes.

The errors are those of the bootstrap over the targets. For these two statistics the limit of infinitely many
resamples is known, so none is drawn. That of the median is the estimate of Maritz & Jarrett (1978).
"""

import numpy as np
from astropy.table import Table
from scipy.special import betainc

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.errors import InputError
from muse_empbh.extract._search import Search
from muse_empbh.extract._targets import Found
from muse_empbh.stages._model.priors import NAMES
from muse_empbh.stages._model.records import Array
from muse_empbh.stages.line_table import described_columns

_STATISTICS = {
    "MEAN": "Mean over the targets",
    "MEAN_ERR": "Its bootstrap error; NaN for one target",
    "MEDIAN": "Median over the targets",
    "MEDIAN_ERR": "Its bootstrap error; NaN for one target",
}
_COUNT = {"N": ("", "Number of targets that have data there")}
_PIXELS = 256
"""So many pixels of the rest frame are stacked at a time."""


def stack_targets(search: Search, found: Found, redshift: Array) -> tuple[Table, Table]:
    """``STACK`` and ``STACK_FLUXES``, of the targets whose ``redshift`` was given."""
    targets = found.targets
    stacked = targets["Z_KNOWN"].value & ~targets["OFF_FIELD"].value & ~targets["MASKED"].value
    if not stacked.any():
        raise InputError("No target that has a redshift lies on the cube's data. Leave out --stack.")
    rows, fluxes = np.flatnonzero(stacked), found.fluxes[stacked[found.fluxes["TARGET"] - 1]]
    return _spectra(search, found.spectra.flux, rows, np.log1p(redshift[rows])), _fluxes(search.cube, fluxes)


def _spectra(search: Search, spectra: Floats, rows: np.ndarray, stretch: Array) -> Table:
    cube, axis, resources = search.cube, search.axis, search.resources
    step = float(np.median(axis.step))
    first, last = axis.log_wavelength[0] - stretch.max(), axis.log_wavelength[-1] - stretch.min()
    log_rest = np.arange(first, last, step)

    def stack(pixels: Array) -> Array:
        own = (pixels[-1] + stretch >= axis.log_wavelength[0]) & (
            pixels[0] + stretch <= axis.log_wavelength[-1]
        )
        channel = axis.channel(pixels[:, None] + stretch[own])
        left = np.nan_to_num(channel).astype(np.intp).clip(max=spectra.shape[1] - 2)
        blue, red = spectra[rows[own], left], spectra[rows[own], left + 1]
        # The flux of a line is kept, so its flux per Å rises by 1 + z.
        return statistics((blue + (channel - left) * (red - blue)) * np.exp(stretch[own]))

    found = np.hstack(resources.map(stack, np.array_split(log_rest, 1 + len(log_rest) // _PIXELS)))
    first_column = {"LBDA_REST": ("Angstrom", "Wavelength in the rest frame, in vacuum")}
    return _table(cube, first_column, np.exp(log_rest), found, "density")


def _fluxes(cube: Cube, fluxes: Table) -> Table:
    flux, line = fluxes["FLUX"].value, fluxes["LINE"].value
    found = np.hstack([statistics(flux[None, line == name]) for name in NAMES])
    return _table(cube, {"LINE": ("", "Name of the line")}, NAMES, found, "flux")


def statistics(values: Array) -> Array:
    """For each row, in which NaN stands for no value: their number, and the four of `_STATISTICS`."""
    values, count = np.sort(values, axis=1), np.isfinite(values).sum(axis=1)
    found = np.full((5, len(values)), np.nan)
    found[0] = count
    for n in np.unique(count[count > 0]).tolist():
        own, rows = values[count == n, :n], count == n
        found[1, rows], found[3, rows] = own.mean(axis=1), (own[:, (n - 1) // 2] + own[:, n // 2]) / 2
        if n > 1:
            # This is the chance that each value is the median of a resample.
            chance = np.diff(betainc((n + 1) / 2, (n + 1) / 2, np.arange(n + 1) / n))
            found[2, rows] = own.std(axis=1) / np.sqrt(n)
            found[4, rows] = np.sqrt((chance * (own - (chance * own).sum(axis=1)[:, None]) ** 2).sum(axis=1))
    return found


def _table(cube: Cube, first: dict[str, tuple[str, str]], keys: np.ndarray, found: Array, unit: str) -> Table:
    meanings = first | _COUNT | {name: (unit, text) for name, text in _STATISTICS.items()}
    values = dict(zip(meanings, (keys, found[0].astype(np.int32), *found[1:]), strict=True))
    return Table(described_columns(cube, meanings, values))[found[0] > 0]
