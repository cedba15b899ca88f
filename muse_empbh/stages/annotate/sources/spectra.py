"""What the sources' whole spectra say, joined to the lines that were kept."""

from typing import NamedTuple

import numpy as np
from astropy.table import Column, Table
from numpy.typing import NDArray

from muse_empbh.cube.model import Cube
from muse_empbh.stages._numerics.apertures import APERTURE
from muse_empbh.stages.line_table import fsf_spaxels, line_flux_unit, measured, peak_voxels
from muse_empbh.stages.products import Extrema, Identities, Peaks, rows_at
from muse_empbh.stages.rest_lines import LIGHT_SPEED

Rows = NDArray[np.intp]

EXPECTED_COLUMNS = {
    "SOURCE_ID": ("", "ID of the object in SOURCES"),
    "LINE": ("", "Name of the line; a close doublet is one line"),
    "LBDA_OBS": ("Angstrom", "Where it lies at Z_BEST, in air or vacuum as the cube"),
    "FLUX": ("", "Total flux there, with the strongest line's size and width"),
    "FLUX_ERR": ("", "1-sigma error of FLUX"),
    "FLUX_LIMIT": ("", "3-sigma upper limit; NaN if FLUX is above 3 sigma"),
    "LINE_ID": ("", "ID of its row in LINES; 0 for none"),
}
REDSHIFT_COLUMNS = (
    ("Z_BEST", "Z_PROB", "Z_LINE"),
    ("Z_2", "Z_PROB_2", "Z_LINE_2"),
    ("Z_3", "Z_PROB_3", "Z_LINE_3"),
)
"""For each of the likeliest redshifts: its value, its probability, and what the strongest line then is."""
_SIGNIFICANT = 3
"""Standard errors: of a flux that needs no upper limit, and of that limit above the flux."""
SAME_LINE = 450
"""km/s within which a row of LINES stands for an expected line: a doublet's half, and rotation."""


class Leads(NamedTuple):
    """For each line, the peak that leads its source, and that peak's row in `Identities`, or -1."""

    peaks: Peaks
    identity: Rows

    @property
    def label(self) -> Rows:
        """The same for the lines of one source."""
        return rows_at(self.peaks, self.peaks)


def find_leads(lines: Table, extrema: Extrema) -> Leads | None:
    """None unless the lines are maxima that a stage has grouped into sources."""
    if extrema.members is None or extrema.maxima.source_score is None:
        return None
    if ((rows := rows_at(extrema.maxima, lines)) < 0).any():
        return None
    member = rows_at(extrema.members.lines, lines)
    rows[member >= 0] = rows_at(extrema.maxima, extrema.members.sources[member[member >= 0]])
    peaks = extrema.maxima[rows]
    known = extrema.identities
    return Leads(peaks, np.full(len(rows), -1) if known is None else rows_at(known.sources, peaks))


def best_redshifts(known: Identities | None, identity: Rows, fallback: NDArray) -> dict[str, np.ndarray]:
    """The likeliest redshift and the runners-up. Without an identity, ``fallback`` stands in."""
    z, probability = np.full((2, len(identity), 3), np.nan)
    names, z[:, 0] = np.zeros(z.shape, "U9"), fallback
    if known is not None and (found := identity >= 0).any():
        rows = known.sources[identity[found]]
        z[found], probability[found], names[found] = rows["Z"], rows["PROBABILITY"], rows["LINE"]
    columns: dict[str, np.ndarray] = {}
    for rank, keys in enumerate(REDSHIFT_COLUMNS):
        columns |= dict(zip(keys, (z[:, rank], probability[:, rank], names[:, rank]), strict=True))
    return columns


def expected_lines(cube: Cube, lines: Table, groups: list[Rows], known: Identities, identity: Rows) -> Table:
    """Each source's lines at its likeliest redshift. ``identity`` is each group's row in ``known``."""
    spans = np.searchsorted(known.lines["ROW"], [identity, identity + 1]).T
    taken = np.concatenate([np.empty(0, int), *(np.arange(*span) for span in spans)])
    table, source = known.lines[taken], np.repeat(np.arange(len(groups)), spans[:, 1] - spans[:, 0])

    # The spectra hold the flux of a point source, and a larger one has more outside their weighting.
    first, typical = lines[[rows[0] for rows in groups]], np.median(cube.fsf.fwhm, axis=0) / cube.pixel_scale
    z, y, x = peak_voxels(first)
    size = np.maximum(measured(first, "SIZE", 0) / cube.pixel_scale, fsf_spaxels(cube, z, y, x))
    factor = ((size / typical[z]) ** 2 + APERTURE**2) / (1 + APERTURE**2)
    flux, error = table["FLUX"].value * factor[source], table["FLUX_ERR"].value * factor[source]
    limit = np.where(flux < _SIGNIFICANT * error, np.maximum(flux, 0) + _SIGNIFICANT * error, np.nan)

    wavelength, line_id = table["LBDA_OBS"].value, np.zeros(len(table), np.int32)
    ids, observed = measured(lines, "ID", 0), cube.wavelength[peak_voxels(lines)[0]]
    for number, rows in enumerate(groups):
        own = np.flatnonzero(source == number)
        for row in rows[::-1] if len(own) else ():  # the strongest comes last, and stays
            distance = np.abs(wavelength[own] / observed[row] - 1)
            if distance.min() < SAME_LINE / LIGHT_SPEED:
                line_id[own[distance.argmin()]] = ids[row]

    flux_unit = line_flux_unit(cube)
    columns = (source + 1).astype(np.int32), table["LINE"].value, wavelength, flux, error, limit, line_id
    return Table(
        [
            Column(values, name, unit=flux_unit if "FLUX" in name else unit or None, description=description)
            for (name, (unit, description)), values in zip(EXPECTED_COLUMNS.items(), columns, strict=True)
        ]
    )
