"""The maps and the spectrum of a nebula, for the report."""

from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from muse_empbh.cube.model import Cube
from muse_empbh.report.field import round_length
from muse_empbh.report.stamps import png, spectrum_paths
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA
from muse_empbh.stages.products import Nebula

_LEAST_SPEED = 50.0
"""km/s: the least that a colour scale spans to each side, or it would show only noise."""


class Map(NamedTuple):
    """An image as a data URI, and its colour scale."""

    image: str
    low: float
    high: float
    colours: list[str]


class Panel(NamedTuple):
    """Lengths are in spaxels, with y downward as in SVG. The outlines and the spectrum are SVG paths."""

    left: int
    top: int
    width: int
    height: int
    maps: tuple[Map, Map, Map]
    isophote: str
    aperture: str
    bar_arcsec: float
    spectrum: tuple[str, str, int]
    channels: int
    line: tuple[int, int]
    """The first channel of the aperture within the spectrum, and how many it has."""


def draw_nebula(grid: Cube, nebula: Nebula, smoothing: float) -> Panel:
    """``smoothing`` is the FWHM, in arcseconds, at which the brightness is shown."""
    (z, y, x), (channels, ny, nx) = nebula.corner, nebula.mask.shape
    valid, level = np.isfinite(nebula.brightness), nebula.mask.max(axis=0)
    sigma = smoothing / grid.pixel_scale / FWHM_PER_SIGMA
    signal, share = gaussian_filter(
        [np.nan_to_num(nebula.brightness), valid], (0, sigma, sigma), mode="constant"
    )
    brightness = np.where(valid, signal / np.maximum(share, 1e-6), np.nan)
    top = abs(_quantile(brightness[level > 0], 1)) or 1
    speed = max(_quantile(np.abs(nebula.velocity), 0.95), _LEAST_SPEED)
    narrow, broad = (_quantile(nebula.width, share) for share in (0.05, 0.95))
    maps = (
        _map(brightness, -top / 5, top, "magma"),
        _map(nebula.velocity, -speed, speed, "RdBu_r"),
        _map(nebula.width, narrow, max(broad, narrow + _LEAST_SPEED), "viridis"),
    )
    wavelength, flux, error = nebula.spectrum
    first = z - round((wavelength[0] - grid.wavelength[0]) / grid.channel_width)
    spectrum = spectrum_paths(flux, np.where(error > 0, error, np.nan), slice(first, first + channels))
    bar = round_length(nx * grid.pixel_scale / 3)
    outlines = _outline(level > 1), _outline(level > 0)
    return Panel(
        x, grid.shape[1] - y - ny, nx, ny, maps, *outlines, bar, spectrum, len(flux), (first, channels)
    )


def _quantile(values: NDArray, share: float) -> float:
    values = values[np.isfinite(values)]
    return float(np.quantile(values, share)) if values.size else 0.0


def _map(values: NDArray, low: float, high: float, colours: str) -> Map:
    stops = [to_hex(colour) for colour in colormaps[colours](np.linspace(0, 1, 9))]
    return Map(
        png((values - low) / (high - low), np.isfinite(values), colours), float(low), float(high), stops
    )


def _outline(inside: NDArray[np.bool_]) -> str:
    """The edges between the spaxels ``inside`` and the others."""
    padded = np.pad(inside[::-1], 1)
    across, down = np.argwhere(np.diff(padded, axis=0)), np.argwhere(np.diff(padded, axis=1))
    return "".join(
        [*(f"M{x - 1} {y}h1" for y, x in across.tolist()), *(f"M{x} {y - 1}v1" for y, x in down.tolist())]
    )
