"""The picture of the field: a white-light image, and what the page draws over it."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from numpy.typing import ArrayLike, NDArray

from muse_empbh.cube import sky_position
from muse_empbh.report.stamps import png

if TYPE_CHECKING:
    from muse_empbh.catalogue.result import ResultData
    from muse_empbh.cube.model import Cube

__all__ = ["Field", "draw_field", "wavelength_colours"]

_FLAT = 0.12
"""The shade of an image that shows nothing."""


class Field(NamedTuple):
    """Lengths are in spaxels, with y downward as in SVG."""

    width: int
    height: int
    image: str
    caption: str
    bar_length: float
    bar_label: str
    compass: dict[str, tuple[float, float]]
    """Unit vectors toward north and east. Empty without a WCS."""
    colour_stops: list[str]


def wavelength_colours(grid: Cube, wavelength: ArrayLike) -> list[str]:
    """From blue at the cube's first channel to red at its last."""
    shade = np.interp(np.asarray(wavelength, float), grid.wavelength[[0, -1]], [0.12, 0.9])
    return [to_hex(colour) for colour in colormaps["turbo"](shade)]


def draw_field(result: ResultData) -> Field:
    """The white-light image or, for a result without one, the map of the spaxels that have data."""
    grid, valid = result.grid, result.extrema.valid_channels > 0
    _, ny, nx = grid.shape
    shade, caption = np.full((ny, nx), _FLAT), "This result has no white-light image."
    if result.white is not None and (valid := valid & np.isfinite(result.white)).any():
        shade, caption = stretch(result.white, valid), "White light."
    bar = round_length(nx * grid.pixel_scale / 5)
    stops = wavelength_colours(grid, np.linspace(grid.wavelength[0], grid.wavelength[-1], 9))
    image = png(shade, valid, "gray")
    return Field(nx, ny, image, caption, bar / grid.pixel_scale, f"{bar:g}″", _compass(grid), stops)


def stretch(image: np.ndarray, valid: NDArray[np.bool_]) -> np.ndarray:
    """Shades from 0 to 1 that show both the sky's noise and the objects."""
    low, middle, top = np.percentile(image[valid], [5, 40, 99.8]) if valid.any() else (0, 0, 0)
    if not top > low:
        return np.full(image.shape, _FLAT)
    soft = max(5 * (middle - low), 1e-3 * (top - low))
    return 0.04 + 0.9 * np.arcsinh((image - low) / soft) / np.arcsinh(max((top - low) / soft, 1.5))


def round_length(most: float) -> float:
    """The longest scale bar of 1, 2 or 5 times a power of ten."""
    return max(
        step * 10.0**power for power in range(-9, 9) for step in (1, 2, 5) if step * 10.0**power <= most
    )


def _compass(grid: Cube) -> dict[str, tuple[float, float]]:
    if grid.wcs is None:
        return {}
    ra, dec = sky_position(grid.wcs, [0, 1, 0], [0, 0, 1])
    east = ((ra[1:] - ra[0] + 180) % 360 - 180) * np.cos(np.radians(dec[0]))
    directions = {"N": dec[1:] - dec[0], "E": east}
    return {name: (x / np.hypot(x, y), -y / np.hypot(x, y)) for name, (x, y) in directions.items()}
