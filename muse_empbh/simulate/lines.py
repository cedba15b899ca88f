"""Tables of emission lines: drawing them at random, completing them, and adding them to a cube."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Table
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import affine_transform

from muse_empbh.cube.exposures import Exposure
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.errors import InputError
from muse_empbh.simulate.noise import MUSE_CORRELATION, filtered_variance
from muse_empbh.simulate.patches import Corner, Patches
from muse_empbh.simulate.profiles import Shape, channel_of, line_patches, lsf_fwhm
from muse_empbh.tables import find_column

__all__ = [
    "WeightReader",
    "all_patches",
    "complete_lines",
    "emitter_shapes",
    "inject",
    "log_uniform",
    "rows",
    "signal_to_noise",
    "truth_table",
    "with_snr",
]

WeightReader = Callable[[Corner, tuple[int, ...]], Floats]
"""``read(corner, shape)``: the inverse variance of the noise in a box."""

_COLUMNS = {
    "X_PIX": ("pix", "Centre along x, 0-based"),
    "Y_PIX": ("pix", "Centre along y, 0-based"),
    "Z_PIX": ("pix", "Channel of the peak, 0-based"),
    "RA": ("deg", "Right ascension"),
    "DEC": ("deg", "Declination"),
    "LBDA_OBS": ("Angstrom", "Wavelength of the peak"),
    "FLUX": (None, "Total flux: the cube's unit times Angstrom"),
    "FWHM": ("Angstrom", "Observed width, line-spread function included"),
    "SKEW": (None, "(red - blue) / (red + blue) of the half-widths"),
    "SIZE": ("arcsec", "Half-light radius before the FSF; 0 for a point"),
    "AXIS_RATIO": (None, "Minor over major axis"),
    "ANGLE": ("deg", "Major axis, from +x toward +y"),
    "ROTATION": ("Angstrom", "Shift of each end of the major axis"),
    "HALO": (None, "Share of the flux in a round exponential halo"),
    "HALO_SIZE": ("arcsec", "Half-light radius of the halo"),
    "SNR": (None, "Matched-filter S/N with the exact template"),
}
_SHAPE_DEFAULTS = {"SKEW": 0.0, "SIZE": 0.0, "AXIS_RATIO": 1.0, "ANGLE": 0.0, "ROTATION": 0.0}
_LIMITS = {
    "FWHM": (0.1, 500),
    "SKEW": (-0.95, 0.95),
    "SIZE": (0, 10),
    "AXIS_RATIO": (0, 1),
    "ROTATION": (-50, 50),
    "HALO": (0, 1),
    "HALO_SIZE": (0, 10),
}


def inject(cube: Cube, lines: Table) -> Cube:
    """Add emission lines to a cube.

    Parameters
    ----------
    cube : Cube
        It is not changed.
    lines : Table
        With a position (``X_PIX`` and ``Y_PIX``, or ``RA`` and ``DEC``), ``LBDA_OBS`` or ``Z_PIX``, and
        ``FLUX`` (the cube's unit times Å) or ``SNR``. Without ``FWHM``, ``SKEW``, ``SIZE``, ``AXIS_RATIO``,
        ``ANGLE``, ``ROTATION``, ``HALO`` and ``HALO_SIZE``, a line is an unresolved point source.

    Returns
    -------
    Cube
        It adds the lines as it is read, and has the same variance and invalid voxels.

    Examples
    --------
    >>> from muse_empbh.cube import from_arrays
    >>> empty = from_arrays(np.zeros((80, 60, 60)), 1.0, fsf=0.7)
    >>> line = Table({"X_PIX": [30], "Y_PIX": [30], "LBDA_OBS": [4800], "FLUX": [100]})
    >>> flux, _ = inject(empty, line).read()
    >>> round(float(flux.sum()) * empty.channel_width)
    100
    """
    lines = complete_lines(cube, lines)
    lines = lines if "FLUX" in lines.colnames else truth_table(cube, lines)
    return with_patches(cube, all_patches(cube, lines))


def exposure_with(exposure: Exposure, patches: Patches) -> Exposure:
    """An exposure with light added. The patches are on the grid of the stack."""
    to_stack = exposure.placement.inverse()

    def add_to(box: Floats, corner: ArrayLike) -> None:
        ends = to_stack.of(np.asarray(corner) + np.argwhere(np.ones((2, 2, 2))) * np.subtract(box.shape, 1))
        low, high = np.floor(ends.min(axis=0)).astype(int) - 1, np.ceil(ends.max(axis=0)).astype(int) + 2
        patches.add_to(light := np.zeros(high - low, np.float32), tuple(low))
        if light.any():
            box += affine_transform(light, to_stack.matrix, ends[0] - low, box.shape, order=1)

    def read_boxes(corners: NDArray[np.int64], shape: tuple[int, int, int]) -> Floats:
        boxes = exposure.read_boxes(corners, shape)
        for box, corner in zip(boxes, corners, strict=True):
            add_to(box, corner)
        return boxes

    def add(start: int, flux: Floats, weight: Floats) -> None:
        add_to(flux, (start, 0, 0))
        flux[weight == 0] = 0

    return replace(exposure, own=exposure.own.then(add), read_boxes=read_boxes)


def with_patches(cube: Cube, patches: Patches) -> Cube:
    """A cube with light added where it has data."""

    def add(start: int, flux: Floats, weight: Floats) -> None:
        patches.add_to(flux, (start, 0, 0))
        flux[weight == 0] = 0

    return cube.then(add)


def truth_table(cube: Cube, lines: Table, correlation: NDArray[np.float64] = MUSE_CORRELATION) -> Table:
    """Fill in every column of a table of lines.

    Parameters
    ----------
    cube : Cube
        Its variance relates ``SNR`` and ``FLUX``.
    lines : Table
        As `inject` takes them.
    correlation : ndarray, optional
        (3, lags): that of the noise along z, y and x. By default that of real MUSE cubes.

    Returns
    -------
    Table

    Examples
    --------
    >>> from muse_empbh.cube import from_arrays
    >>> empty = from_arrays(np.zeros((80, 60, 60)), 1.0, fsf=0.7)
    >>> lines = Table({"X_PIX": [30, 30], "Y_PIX": [30, 30], "Z_PIX": [40, 40], "SNR": [5, 10]})
    >>> faint, bright = truth_table(empty, lines)["FLUX"]
    >>> print(f"{bright / faint:.1f}")
    2.0
    """

    def weights(corner: Corner, shape: tuple[int, ...]) -> Floats:
        z, y, x = corner
        return cube.read(z, z + shape[0])[1][:, y : y + shape[1], x : x + shape[2]]

    return with_snr(cube, complete_lines(cube, lines), weights, correlation)


def with_snr(cube: Cube, lines: Table, weights: WeightReader, correlation: NDArray[np.float64]) -> Table:
    """Completed lines with ``SNR`` from ``FLUX``, or the reverse where there is no flux."""
    per_flux = np.zeros(len(lines))
    for index, line in enumerate(rows(lines)):
        profile, corner = Patches(line_patches(cube, {**line, "FLUX": 1.0})).draw(cube.shape)
        per_flux[index] = signal_to_noise(profile, weights(corner, profile.shape), correlation)
    lines = lines.copy()
    if "FLUX" in lines.colnames:
        lines["SNR"] = lines["FLUX"].value * per_flux
    else:
        _require(per_flux > 0, "falls where the cube has no data, so SNR gives it no flux. Move it")
        lines["FLUX"] = lines["SNR"].value / per_flux
    return _described(cube, lines)


def signal_to_noise(profile: Floats, weight: Floats, correlation: NDArray[np.float64]) -> float:
    """Of the inverse-variance filter matched to ``profile``, in correlated noise."""
    whitened = profile * np.sqrt(weight, dtype=np.float64)
    energy = float(np.sum(whitened**2))
    return energy / filtered_variance(whitened, correlation) ** 0.5 if energy else 0.0


def complete_lines(cube: Cube, lines: Table) -> Table:
    """A checked copy of ``lines`` with both kinds of coordinates, and defaults for the shape."""
    lines = Table(lines)
    for name in _COLUMNS:
        if spelled := find_column(lines, [name]):
            lines.rename_column(spelled, name)
            lines[name] = _numbers(cube, lines, name)
    given = set(lines.colnames)
    if not {"X_PIX", "Y_PIX"} <= given:
        if not {"RA", "DEC"} <= given or cube.wcs is None:
            raise InputError(
                "The lines have no position. Give X_PIX and Y_PIX, or RA and DEC if the cube has a WCS."
            )
        lines["X_PIX"], lines["Y_PIX"] = cube.wcs.world_to_pixel_values(lines["RA"].value, lines["DEC"].value)
    elif cube.wcs is not None:
        lines["RA"], lines["DEC"] = cube.wcs.pixel_to_world_values(lines["X_PIX"].value, lines["Y_PIX"].value)
    if "LBDA_OBS" in given:
        lines["Z_PIX"] = channel_of(cube, lines["LBDA_OBS"])
    elif "Z_PIX" in given:
        lines["LBDA_OBS"] = cube.wavelength[0] + lines["Z_PIX"].value * cube.channel_width
    else:
        raise InputError("The lines have no wavelength. Give a column LBDA_OBS (in Å) or Z_PIX.")
    if not given & {"FLUX", "SNR"}:
        raise InputError("The lines have no brightness. Give a column FLUX (the cube's unit times Å) or SNR.")
    for name, default in {"FWHM": lsf_fwhm(lines["LBDA_OBS"]), **_SHAPE_DEFAULTS}.items():
        if name not in given:
            lines[name] = np.full(len(lines), default)
    for name, size in zip(("Z_PIX", "Y_PIX", "X_PIX"), cube.shape, strict=True):
        inside = (lines[name] >= -0.5) & (lines[name] <= size - 0.5)
        _require(inside, f"lies outside the cube, where {name} runs from 0 to {size - 1}. Move or remove it")
    if "HALO" in given and "HALO_SIZE" not in given:
        raise InputError("The lines have a HALO but no HALO_SIZE. Give its half-light radius in arcseconds.")
    for name, (low, high) in _LIMITS.items():
        if name in lines.colnames:
            _require((lines[name] >= low) & (lines[name] <= high), f"needs {name} between {low} and {high}")
    return _described(cube, lines)


def all_patches(cube: Cube, lines: Table) -> Patches:
    """The light of completed lines."""
    return Patches([patch for line in rows(lines) for patch in line_patches(cube, line)])


def rows(table: Table) -> Iterator[Shape]:
    """Each row as a plain dictionary."""
    for values in table.as_array().tolist() if len(table) else ():
        yield dict(zip(table.colnames, values, strict=True))


def emitter_shapes(
    rng: np.random.Generator, wavelength: NDArray[np.float64]
) -> dict[str, NDArray[np.float64]]:
    """Shapes of faint emitters: most of them skewed to the red, and a little wider than the FSF."""
    count, lsf = len(wavelength), lsf_fwhm(wavelength)
    fwhm = np.hypot(lsf, wavelength * log_uniform(rng, 60, 400, count) / 299_792)
    return {
        "FWHM": fwhm,
        # No side of a line is steeper than the line-spread function.
        "SKEW": rng.uniform(0, 1, count) * (1 - lsf / fwhm),
        "SIZE": log_uniform(rng, 0.04, 0.4, count),
        "AXIS_RATIO": rng.uniform(0.4, 1, count),
        "ANGLE": rng.uniform(0, 180, count),
    }


def log_uniform(rng: np.random.Generator, low: float, high: float, count: int | None = None) -> Any:
    """Draws that are uniform in the logarithm."""
    return np.exp(rng.uniform(np.log(low), np.log(high), count))


def _unit(cube: Cube, name: str) -> units.UnitBase | None:
    if name != "FLUX":
        return None if _COLUMNS[name][0] is None else units.Unit(_COLUMNS[name][0])
    unit = units.Unit(cube.flux_unit, parse_strict="silent")
    return None if not cube.flux_unit or isinstance(unit, units.UnrecognizedUnit) else unit * units.AA


def _numbers(cube: Cube, lines: Table, name: str) -> NDArray[np.float64]:
    column, unit = lines[name], _unit(cube, name)
    try:
        values = np.ma.filled(np.ma.array(column.value).astype(float), np.nan).reshape(len(lines))
        if column.unit and unit:
            values = column.unit.to(unit, values)
    except ValueError as error:
        raise InputError(
            f"Column {name} of the lines cannot be read ({error}). Mend its values or unit."
        ) from None
    _require(np.isfinite(values), f"has no finite {name}. Fill it in")
    return values


def _require(holds: NDArray[np.bool_], problem: str) -> None:
    if not np.all(holds):
        raise InputError(f"Line {np.argmin(holds) + 1} of the table {problem}.")


def _described(cube: Cube, lines: Table) -> Table:
    known = [name for name in _COLUMNS if name in lines.colnames]
    for name in known:
        lines[name].unit, lines[name].description = _unit(cube, name), _COLUMNS[name][1]
    lines.meta["PIXSCALE"] = cube.pixel_scale
    return lines[known + [name for name in lines.colnames if name not in known]]
