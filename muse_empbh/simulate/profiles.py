"""The shapes of simulated sources: inclined exponential discs, and skewed lines.

Neither is a template of the matched filter, so that a mock does not flatter it.
"""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.simulate.patches import Patch
from muse_empbh.stages._numerics.discs import HALF_LIGHT_PER_SCALE
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA

__all__ = ["FWHM_PER_SIGMA", "Shape", "channel_of", "line_patches", "lsf_fwhm", "seen_image"]

Shape = Mapping[str, float]
"""One row of a table of sources."""

_LARGEST_REACH = 200


def lsf_fwhm(wavelength: ArrayLike) -> NDArray[np.float64]:
    """The approximate width of MUSE's line-spread function, in Å."""
    return np.interp(np.asarray(wavelength, float), [4750, 6000, 7500, 9350], [3.0, 2.65, 2.45, 2.55])


def channel_of(cube: Cube, wavelength: ArrayLike) -> NDArray[np.float64]:
    """The fractional channel at each wavelength."""
    return (np.asarray(wavelength, float) - cube.wavelength[0]) / cube.channel_width


def seen_image(cube: Cube, source: Shape, channel: float, wings: float = 6.0) -> tuple[Floats, int, int]:
    """A source as the FSF blurs it, of unit sum, with the y and x of its first pixel.

    The image reaches ``wings`` times the FWHM of the FSF beyond the disc.
    """
    nz, ny, nx = cube.shape
    y, x = round(source["Y_PIX"]), round(source["X_PIX"])
    model = (
        cube.fsf.field_at(np.clip(y, 0, ny - 1), np.clip(x, 0, nx - 1)),
        np.clip(round(channel), 0, nz - 1),
    )
    fwhm, beta = cube.fsf.fwhm[model] / cube.pixel_scale, cube.fsf.beta[model]
    scale = source["SIZE"] / cube.pixel_scale / HALF_LIGHT_PER_SCALE
    reach = min(math.ceil(math.hypot(wings * fwhm, 10 * scale)), _LARGEST_REACH)
    steps = np.arange(-reach, reach + 1)
    squared = (steps + y - source["Y_PIX"])[:, None] ** 2 + (steps + x - source["X_PIX"]) ** 2
    image = (1 + squared * 4 * (2 ** (1 / beta) - 1) / fwhm**2) ** -beta
    if scale > 0:
        ky, kx = np.fft.fftfreq(len(steps))[:, None], np.fft.rfftfreq(len(steps))
        major, minor = _along_axes(ky, kx, source["ANGLE"])
        disc = (1 + (2 * np.pi * scale) ** 2 * (major**2 + (source["AXIS_RATIO"] * minor) ** 2)) ** -1.5
        image = np.fft.irfft2(np.fft.rfft2(image) * disc, image.shape)
    # A step at the rim of a bright source would be a feature that no real source has.
    rim = max(image[[0, -1]].max(), image[:, [0, -1]].max())
    image = np.maximum(image - rim, 0) if rim < 1e-3 * image.max() else np.maximum(image, 0)
    return (image / image.sum()).astype(np.float32), y - reach, x - reach


def line_patches(cube: Cube, line: Shape) -> list[Patch]:
    """One emission line, in the cube's flux unit."""
    if halo := line.get("HALO", 0):
        core = {**line, "HALO": 0, "FLUX": (1 - halo) * line["FLUX"]}
        glow = {**core, "FLUX": halo * line["FLUX"], "SIZE": line["HALO_SIZE"], "AXIS_RATIO": 1}
        return line_patches(cube, core) + line_patches(cube, glow)
    channel = float(channel_of(cube, line["LBDA_OBS"]))
    image, y0, x0 = seen_image(cube, line, channel)
    halves = [(0.0, image)]
    if line["ROTATION"] and line["SIZE"]:
        y, x = np.ogrid[: len(image), : len(image)]
        major, _ = _along_axes(y + y0 - line["Y_PIX"], x + x0 - line["X_PIX"], line["ANGLE"])
        turnover = math.sqrt(np.sum(image * major**2))
        receding = (image * (1 + np.tanh(major / turnover)) / 2).astype(np.float32)
        shift = line["ROTATION"] / cube.channel_width
        halves = [(shift, receding), (-shift, image - receding)]
    patches = []
    for shift, part in halves:
        shares, z0 = _spectral_shares(channel + shift, line["FWHM"] / cube.channel_width, line["SKEW"])
        spectrum = shares * line["FLUX"] / cube.channel_width
        patches.append(Patch((z0, y0, x0), spectrum.astype(np.float32), part))
    return patches


def _along_axes(y: NDArray, x: NDArray, angle: float) -> tuple[NDArray, NDArray]:
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    return x * cos + y * sin, y * cos - x * sin


def _spectral_shares(peak: float, fwhm: float, skew: float) -> tuple[NDArray[np.float64], int]:
    """The share of each channel in two half-Gaussians joined at their peak, and the first channel."""
    blue, red = (fwhm / FWHM_PER_SIGMA * (1 + sign * skew) for sign in (-1, 1))
    first = math.floor(peak - 5 * blue)
    edges = np.arange(first, math.ceil(peak + 5 * red) + 2) - 0.5 - peak
    width = np.where(edges < 0, blue, red)
    shares = np.diff(width * (ndtr(edges / width) - 0.5))
    return shares / shares.sum(), first
