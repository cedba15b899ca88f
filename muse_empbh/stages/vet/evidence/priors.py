"""What galaxies are expected to be like: the tables in ``data``, as arrays for the kernels."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from muse_empbh._data import read_data
from muse_empbh.errors import InputError
from muse_empbh.stages.rest_lines import BLUEST, LIGHT_SPEED

Array = NDArray[np.float64]

COUNT_SLOPE = 0.8
"""The number of sources brighter than a flux falls as this power of it, over all types together."""
_STRAYS = 0.01
"""How common a type is outside its triangle of redshifts, over how common at the peak."""
_CONTINUUM_SLOPE = -1.3
"""The power of wavelength in a typical continuum, which gives every line's equivalent width from one."""
_TYPE_COLUMNS = ("SHARE", "SLOPE", "Z_LOW", "Z_PEAK", "Z_HIGH", "DISPERSION", "EW")
"""The numbers that a table of types must have."""


class Priors(NamedTuple):
    """For each line; for each type of galaxy and line; and for each type. Velocities are in units of c."""

    log_rest: Array
    split: Array
    red: Array
    shift: Array
    blur: Array
    group: NDArray[np.intp]
    lyman_alpha: int
    ratio: Array
    equivalent_width: Array
    dispersion: Array
    slope: Array
    abundance: Array
    """(channels, lines, types): how often that line of that type falls in a channel. They sum to about 1."""


@cache
def _shipped() -> tuple[Table, Table]:
    return read_data("galaxy_lines"), read_data("galaxy_types")


def load_priors(log_wavelength: Array, types_file: Path | None) -> tuple[list[str], Priors]:
    """The names of the lines, and the priors for a cube with these vacuum wavelengths."""
    lines, types = _shipped()
    if types_file is not None:
        types = _own_types(types_file, types["TYPE"].tolist())
    names, rest = lines["NAME"].tolist(), lines["WAVELENGTH"].value
    ratio = np.array([lines[name] for name in types["TYPE"]], float)
    share, slope, low, peak, high, dispersion, width = (
        types[name].value.astype(float) for name in _TYPE_COLUMNS
    )

    z = (np.exp(log_wavelength)[:, None] / rest - 1)[:, :, None]
    triangle = np.clip(np.minimum((z - low) / (peak - low), (high - z) / (high - peak)), _STRAYS, 1)
    abundance = share / (high - low) * triangle / rest[:, None] * (z > BLUEST) * ratio.T**COUNT_SLOPE
    reference = rest[np.abs(ratio - 1).argmin(axis=1)]
    return names, Priors(
        np.log(rest),
        lines["SPLIT"].value / LIGHT_SPEED,
        lines["RED"].value.astype(float),
        lines["SHIFT"].value / LIGHT_SPEED,
        lines["BLUR"].value / LIGHT_SPEED,
        np.unique(lines["GROUP"], return_inverse=True)[1].astype(np.intp),
        names.index("LYALPHA"),
        ratio,
        width[:, None] * ratio * (rest / reference[:, None]) ** -_CONTINUUM_SLOPE,
        dispersion / LIGHT_SPEED,
        slope,
        np.ascontiguousarray(abundance / max(abundance.sum(axis=(1, 2)).mean(), 1e-30), np.float32),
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
