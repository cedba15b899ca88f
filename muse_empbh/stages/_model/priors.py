"""What galaxies are expected to be like: the tables in ``data``, as arrays."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from muse_empbh._data import read_data
from muse_empbh.cube import instruments
from muse_empbh.cube.model import Cube
from muse_empbh.errors import InputError
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA
from muse_empbh.stages.rest_lines import BLUEST, LIGHT_SPEED, REST_LINES, air_to_vacuum, vacuum_to_air

Array = NDArray[np.float64]

COUNT_SLOPE = 0.8
"""The number of sources brighter than a flux falls as this power of it, over all types together."""
_STRAYS = 0.01
"""How common a type is outside its triangle of redshifts, over how common at the peak."""
_CONTINUUM_SLOPE = -1.3
"""The power of wavelength in a typical continuum, which gives every line's equivalent width from one."""
_TYPE_COLUMNS = ("SHARE", "SLOPE", "Z_LOW", "Z_PEAK", "Z_HIGH", "DISPERSION", "EW")
"""The numbers that a table of types must have."""

NAMES = REST_LINES["NAME"].value
LYMAN_ALPHA = NAMES.tolist().index("LYALPHA")
LOG_REST = np.log(REST_LINES["WAVELENGTH"].value)
SPLIT, SHIFT, BLUR = (REST_LINES[name].value / LIGHT_SPEED for name in ("SPLIT", "SHIFT", "BLUR"))
"""These velocities of each line are in units of c, as all are in the model."""
RED_SHARE = REST_LINES["RED"].value / (1 + REST_LINES["RED"].value)
GROUP = np.unique(REST_LINES["GROUP"], return_inverse=True)[1]


def line_numbers(names: np.ndarray) -> NDArray[np.intp]:
    """The place of each name in the list of lines."""
    order = np.argsort(NAMES)
    return order[np.searchsorted(NAMES, names.astype(str), sorter=order)]


class Axis(NamedTuple):
    """For each channel: ln of its vacuum wavelength, its width over c, and the LSF's σ in channels."""

    log_wavelength: Array
    step: Array
    lsf: Array

    @classmethod
    def of(cls, cube: Cube, lsf_fwhm: float | None = None) -> "Axis":
        """Without a FWHM in Å, the line-spread function is the instrument's."""
        lsf = np.full(cube.shape[0], lsf_fwhm) if lsf_fwhm else instruments.lsf_fwhm(cube)
        sigma = np.maximum(lsf / cube.channel_width / FWHM_PER_SIGMA, 0.5)
        return cls(log_vacuum(cube, cube.wavelength), cube.channel_width / cube.wavelength, sigma)

    def channel(self, log_wavelength: Array) -> Array:
        """The fractional channel, or NaN outside the cube."""
        return np.interp(log_wavelength, self.log_wavelength, np.arange(len(self.step)), np.nan, np.nan)


def log_vacuum(cube: Cube, wavelength: Array) -> Array:
    """The logarithm of the vacuum wavelength, for wavelengths as the cube gives them."""
    return np.log(air_to_vacuum(wavelength) if cube.air else wavelength)


def as_in_cube(cube: Cube, log_wavelength: Array) -> Array:
    """The reverse of `log_vacuum`."""
    return vacuum_to_air(np.exp(log_wavelength)) if cube.air else np.exp(log_wavelength)


class Priors(NamedTuple):
    """For each type of galaxy and line, and for each type."""

    ratio: Array
    equivalent_width: Array
    dispersion: Array
    slope: Array
    abundance: Array
    """(channels, lines, types): how often that line of that type falls in a channel. They sum to about 1."""
    covered: tuple[float, float]
    """The wavelengths that they were made for: those of the main line of the commonest type."""


@cache
def _shipped_types() -> Table:
    return read_data("galaxy_types")


def load_types(path: Path | None) -> Table:
    """The shipped types of galaxy, or those of an edited copy."""
    return _shipped_types() if path is None else _own_types(path, _shipped_types()["TYPE"].tolist())


def make_priors(log_wavelength: Array, types: Table) -> Priors:
    """The priors for a cube with these vacuum wavelengths."""
    rest, ratio = np.exp(LOG_REST), np.array([REST_LINES[name] for name in types["TYPE"]], float)
    share, slope, low, peak, high, dispersion, width = (
        types[name].value.astype(float) for name in _TYPE_COLUMNS
    )

    z = (np.exp(log_wavelength)[:, None] / rest - 1)[:, :, None]
    triangle = np.clip(np.minimum((z - low) / (peak - low), (high - z) / (high - peak)), _STRAYS, 1)
    abundance = share / (high - low) * triangle / rest[:, None] * (z > BLUEST) * ratio.T**COUNT_SLOPE
    reference = rest[np.abs(ratio - 1).argmin(axis=1)]
    return Priors(
        ratio,
        width[:, None] * ratio * (rest / reference[:, None]) ** -_CONTINUUM_SLOPE,
        dispersion / LIGHT_SPEED,
        slope,
        np.ascontiguousarray(abundance / max(abundance.sum(axis=(1, 2)).mean(), 1e-30), np.float32),
        (float((reference * (1 + low))[share.argmax()]), float((reference * (1 + high))[share.argmax()])),
    )


def _own_types(path: Path, known: list[str]) -> Table:
    remedy = "Edit a copy of the package's data/galaxy_types.ecsv."
    try:
        types = Table.read(path, format="ascii.ecsv")
        share, slope, low, peak, high, *scales = (
            np.ma.filled(types[n].astype(float), np.nan) for n in _TYPE_COLUMNS
        )
        unknown = set(types["TYPE"].tolist()) - set(known)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is not a table of galaxy types ({error}). {remedy}") from None
    if unknown or not len(types):
        raise InputError(f"{path}: each TYPE must be one of {', '.join(known)}. {remedy}")
    sound = (low < peak) & (peak < high) & (np.min([share, slope, *scales], axis=0) > 0)
    if not np.all(sound & np.isfinite([share, slope, low, high, *scales])):
        raise InputError(
            f"{path}: row {np.argmin(sound) + 1} needs Z_LOW < Z_PEAK < Z_HIGH, and a positive SHARE, "
            "SLOPE, DISPERSION and EW. Mend it."
        )
    return types
