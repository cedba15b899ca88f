"""What a grouping has found, as the tables that are stored with the peaks."""

import numpy as np
from astropy.table import Table

from muse_empbh.cube.model import Cube
from muse_empbh.stages._model.grouping import Grouper
from muse_empbh.stages._model.posterior import OPTIONS
from muse_empbh.stages._model.priors import LOG_REST, NAMES, SHIFT, Axis, as_in_cube, log_vacuum
from muse_empbh.stages.products import Identities, Members, Peaks
from muse_empbh.stages.rest_lines import LIGHT_SPEED

RANKED = 3
"""So many redshifts of each source are given with their probabilities."""
_PLAUSIBLE = 1e-3
"""A further identification is named if it has this share of the likeliest one's probability."""
_USUAL_DISPERSION = 60.0
"""This velocity dispersion, in km/s, is the first guess for the lines of a result that stored none."""


def members_of(peaks: Peaks, grouper: Grouper) -> Members:
    """The peaks of the sources that have several."""
    joined = np.flatnonzero(np.bincount(grouper.lead, minlength=1)[grouper.lead] > 1)
    return Members(peaks[joined], peaks[grouper.lead[joined]])


def identities_of(cube: Cube, peaks: Peaks, grouper: Grouper) -> Identities:
    """The redshifts of the sources, and the lines at the likeliest.

    A source outside the wavelengths of the priors has none, since its likeliest redshift would mean nothing.
    """
    found, (low, high) = grouper.posterior, grouper.model.priors.covered
    known = np.flatnonzero(
        (found.line[:, 0] >= 0) & ((low < cube.wavelength) & (cube.wavelength < high))[peaks.z]
    )
    leads = peaks[known]
    options = found.line[known]
    stretch = found.stretch[known]
    probability = found.probability[known]
    names, plausible = np.append(NAMES, "")[options], probability > _PLAUSIBLE * probability[:, :1]
    sources = {
        "X_PIX": leads.x,
        "Y_PIX": leads.y,
        "Z_PIX": leads.z,
        "Z": np.expm1(stretch[:, :RANKED]),
        "PROBABILITY": probability[:, :RANKED],
        "LINE": names[:, :RANKED],
        "PLAUSIBLE_Z": np.where(plausible, np.expm1(stretch), np.nan),
        "PLAUSIBLE_LINE": np.where(plausible, names, ""),
    }
    shown = np.isfinite(found.fluxes[..., 0])
    shown[grouper.lead[grouper.line >= 0], grouper.line[grouper.line >= 0]] = True
    row, line = np.nonzero(shown[known])
    flux, error = found.fluxes[known[row], line].T * np.float32(cube.channel_width)
    place, axis = LOG_REST[line] + SHIFT[line] + stretch[row, 0] - SHIFT[options[row, 0]], grouper.model.axis
    lsf = np.interp(place, axis.log_wavelength, axis.lsf * axis.step)
    lines = {
        "ROW": row.astype(np.int32),
        "LINE": NAMES[line],
        "LBDA_OBS": as_in_cube(cube, place),
        "FLUX": flux,
        "FLUX_ERR": error,
        "DISPERSION": found.dispersion[known[row], line] * np.float32(LIGHT_SPEED),
        "LSF": (lsf * LIGHT_SPEED).astype(np.float32),
    }
    return Identities(Table(sources), Table(lines))


def upgraded(cube: Cube, stored: Identities | None) -> Identities:
    """``stored`` with the columns that an earlier release did not write, or empty tables if it has no row."""
    if stored is None or not len(stored.sources):
        ranked = {
            name: np.empty((0, RANKED), kind)
            for name, kind in (("Z", float), ("PROBABILITY", float), ("LINE", "U9"))
        }
        voxels = {f"{axis}_PIX": np.empty(0, np.int16) for axis in "XYZ"}
        stored = Identities(
            Table(voxels | ranked),
            Table(
                names=("ROW", "LINE", "LBDA_OBS", "FLUX", "FLUX_ERR"), dtype=("i4", "U9", "f8", "f4", "f4")
            ),
        )
    sources, lines, axis = stored.sources.copy(False), stored.lines.copy(False), Axis.of(cube)
    if "PLAUSIBLE_Z" not in sources.colnames:
        more = (0, 0), (0, OPTIONS - RANKED)
        sources["PLAUSIBLE_Z"] = np.pad(sources["Z"].value, more, constant_values=np.nan)
        sources["PLAUSIBLE_LINE"] = np.pad(sources["LINE"].value, more, constant_values="")
        lines["DISPERSION"] = np.full(len(lines), _USUAL_DISPERSION)
        lines["LSF"] = LIGHT_SPEED * np.interp(
            log_vacuum(cube, lines["LBDA_OBS"].value), axis.log_wavelength, axis.lsf * axis.step
        )
    return Identities(sources, lines)
