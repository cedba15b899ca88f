"""A narrow-band image and a spectrum for each row of the report's table."""

import base64
import io
from functools import cache
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from matplotlib import colormaps
from numpy.typing import NDArray
from PIL import Image
from scipy.ndimage import gaussian_filter

from muse_empbh.cube.cutouts import Box, map_cutouts
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.resources import Resources
from muse_empbh.stages.line_table import fsf_spaxels, measured, peak_voxels

__all__ = ["CHANNELS", "Stamp", "data_uri", "make_stamps", "png", "stamp_spaxels"]

CHANNELS = 40
"""How far a spectrum reaches to each side of its line."""
_LEVELS = 63
_NO_DATA = (150, 156, 166)


class Stamp(NamedTuple):
    """``image`` is a data URI. The others are SVG paths, one unit wide per channel and 100 units high."""

    image: str
    spectrum: str
    noise: str
    zero: int


def data_uri(png_bytes: bytes) -> str:
    """A PNG file as the source of an image that needs no other file."""
    return "data:image/png;base64," + base64.b64encode(png_bytes).decode()


def png(values: NDArray, valid: NDArray[np.bool_], colours: str) -> str:
    """An image of values from 0 to 1, with y upward and one pixel per value, as a data URI."""
    levels = np.where(valid, np.rint(np.clip(np.nan_to_num(values), 0, 1) * (_LEVELS - 1)), _LEVELS)
    image = Image.fromarray(levels.astype(np.uint8)[::-1])
    image.putpalette(_palette(colours))
    buffer = io.BytesIO()
    image.save(buffer, "PNG")
    return data_uri(buffer.getvalue())


@cache
def _palette(colours: str) -> bytes:
    return colormaps[colours](np.linspace(0, 1, _LEVELS), bytes=True)[:, :3].tobytes() + bytes(_NO_DATA)


def stamp_spaxels(cube: Cube) -> int:
    """How far an image reaches to each side of its line."""
    return int(np.clip(np.ceil(3.5 * np.median(cube.fsf.fwhm) / cube.pixel_scale), 6, 20))


def make_stamps(cube: Cube, rows: Table, resources: Resources) -> list[Stamp]:
    """The stamps of ``rows``, from a cube without its continuum."""
    z, y, x = peak_voxels(rows)
    fsf = fsf_spaxels(cube, z, y, x)
    width = (
        measured(rows, "FWHM", measured(rows, "TEMPLATE_FWHM", 3 * cube.channel_width)) / cube.channel_width
    )
    reach = stamp_spaxels(cube)
    boxes = [Box.around(*peak, CHANNELS, reach) for peak in zip(z, y, x, strict=True)]

    def stamp(row: int, flux: Floats, weight: Floats) -> Stamp:
        return _stamp(flux, weight, fsf[row], max(width[row], 1))

    return map_cutouts(cube, boxes, stamp, resources)


def _stamp(flux: Floats, weight: Floats, fsf: float, width: float) -> Stamp:
    weighted = flux * weight

    line = _bell(np.arange(len(flux)) - CHANNELS, width)
    image, image_weight = np.tensordot(line, weighted, 1), np.tensordot(line**2, weight, 1)
    valid = image_weight > 0
    significance = gaussian_filter(
        image / np.sqrt(np.where(valid, image_weight, 1)), fsf / 5, mode="constant"
    )
    reach = len(image) // 2
    top = max(significance[reach - 2 : reach + 3, reach - 2 : reach + 3].max(), 1e-6)

    along = _bell(np.arange(len(image)) - reach, 1.2 * fsf)
    information = np.maximum(weight @ along**2 @ along**2, np.finfo(np.float32).tiny)
    spectrum = weighted @ along @ along / information
    noise = np.where(information > np.finfo(np.float32).tiny, information**-0.5, np.nan)
    return Stamp(
        png((significance / top + 0.25) / 1.25, valid, "magma"),
        *spectrum_paths(spectrum, noise, slice(CHANNELS - 2, CHANNELS + 3)),
    )


def _bell(offsets: NDArray, fwhm: float) -> Floats:
    return np.exp2(-((2 * offsets / fwhm) ** 2)).astype(np.float32)


def spectrum_paths(spectrum: NDArray, noise: NDArray, line: slice) -> tuple[str, str, int]:
    """The spectrum as steps, broken where there is no data, its ±1σ band, and the height of zero."""
    valid = np.isfinite(noise)
    if not valid.any():
        return "", "", 50
    # The scale follows the line and the quiet channels; a sky residual may run off the frame.
    typical = np.median(noise[valid])
    quiet = valid & (noise < 1.5 * typical)
    top = 1.08 * max(spectrum[line].max(), spectrum[quiet].max(), 3 * typical)
    bottom = min(-2.5 * typical, -0.08 * top, 1.05 * spectrum[quiet].min())
    sigma = np.nan_to_num(noise)
    heights = np.rint(np.clip((top - np.stack([spectrum, sigma, -sigma])) / (top - bottom) * 100, -9, 109))
    steps, upper, lower = heights.astype(int).tolist()
    trace = "".join(
        (f"V{height}h1" if k and valid[k - 1] else f"M{k} {height}h1")
        for k, height in enumerate(steps)
        if valid[k]
    )
    band = f"M0 {upper[0]}" + "".join(f"V{v}h1" for v in upper) + "".join(f"V{v}h-1" for v in lower[::-1])
    return trace, band + "z", round(100 * top / (top - bottom))
