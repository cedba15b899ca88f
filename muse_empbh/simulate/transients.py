"""What only some exposures see: smeared cosmic rays, a satellite's trail, and a moving object."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from muse_empbh.simulate.dithers import Dither
from muse_empbh.simulate.features import Features
from muse_empbh.simulate.lines import log_uniform
from muse_empbh.simulate.objects import absorbed
from muse_empbh.simulate.patches import Patch
from muse_empbh.simulate.profiles import FWHM_PER_SIGMA

_BANDS = 6
"""Of emission, in a moving object: a comet's."""
_STEP = (0.4, 2.0)
"""Arcseconds that it moves from one exposure to the next. It trails over half of that."""
_TRAIL_PEAK = (3, 30)
"""The continuum on a satellite's trail, in standard deviations of a voxel of the stack."""
_COLUMNS = ("KIND", "EXPOSURE", "X_PIX", "Y_PIX", "Z_PIX", "ANGLE")
_Event = tuple[tuple[Any, ...], Patch]


def draw_transients(
    dithers: Sequence[Dither], rng: np.random.Generator, features: Features, cosmic_rays: int
) -> tuple[Table, list[list[Patch]]]:
    """A row for each event in each exposure, which count from 1, and the light in each exposure."""
    own = rng.spawn(3)
    events = [_cosmic_ray(dithers, own[0]) for _ in range(cosmic_rays)]
    events += [_satellite(dithers, own[1]) for _ in range(features.satellites)]
    events += [event for _ in range(features.movers) for event in _mover(dithers, own[2])]
    patches = [[patch for row, patch in events if row[1] == number] for number in range(1, len(dithers) + 1)]
    rows = [row for row, _ in events]
    return Table(rows=rows or None, names=_COLUMNS, dtype=[str, int] + [float] * 4), patches


def _stack_noise(dithers: Sequence[Dither], channel: float) -> float:
    """That of a typical voxel of the stack, as a flux in one exposure."""
    return math.sqrt(dithers[0].depth.sky_variance[round(channel)]) * len(dithers)


def _place(dithers: Sequence[Dither], rng: np.random.Generator) -> tuple[int, NDArray[np.float64]]:
    return int(rng.integers(len(dithers))), rng.uniform(0, np.subtract(dithers[0].grid.shape, 1))


def _blob(centre: Sequence[float], fwhm: Sequence[float], angle: float, snr: float, noise: float) -> Patch:
    """A Gaussian with these widths along z, its major axis and its minor one."""
    sigma = np.divide(fwhm, FWHM_PER_SIGMA)
    reach = np.ceil(4 * np.array([sigma[0], *[sigma[1:].max()] * 2])).astype(int)
    corner = np.rint(centre).astype(int) - reach
    z, y, x = (first + np.arange(2 * r + 1) - c for first, r, c in zip(corner, reach, centre, strict=True))
    along = x * math.cos(angle) + y[:, None] * math.sin(angle)
    across = y[:, None] * math.cos(angle) - x * math.sin(angle)
    image = np.exp(-0.5 * ((along / sigma[1]) ** 2 + (across / sigma[2]) ** 2))
    spectrum = np.exp(-0.5 * (z / sigma[0]) ** 2)
    spectrum *= snr * noise / np.linalg.norm(spectrum) / np.linalg.norm(image)
    return Patch(tuple(corner.tolist()), spectrum.astype(np.float32), image.astype(np.float32))


def _cosmic_ray(dithers: Sequence[Dither], rng: np.random.Generator) -> _Event:
    """As resampling and a failed rejection leave it: about as large as a source."""
    (number, (z, y, x)), angle = _place(dithers, rng), rng.uniform(0, math.pi)
    fwhm = rng.uniform(2, 6), rng.uniform(3, 6), rng.uniform(2.2, 4)
    patch = _blob((z, y, x), fwhm, angle, log_uniform(rng, 5, 40), _stack_noise(dithers, z))
    return ("cosmic ray", number + 1, x, y, z, math.degrees(angle)), patch


def _satellite(dithers: Sequence[Dither], rng: np.random.Generator) -> _Event:
    """Sunlight, with its absorption lines, along a line through the field."""
    (number, (_, y, x)), angle = _place(dithers, rng), rng.uniform(0, math.pi)
    grid = dithers[number].grid
    v, u = np.ogrid[: grid.shape[1], : grid.shape[2]]
    sigma = float(np.median(grid.fsf.fwhm)) / grid.pixel_scale / FWHM_PER_SIGMA
    image = np.exp(-0.5 * (((v - y) * math.cos(angle) - (u - x) * math.sin(angle)) / sigma) ** 2)
    peak = log_uniform(rng, *_TRAIL_PEAK) * math.sqrt(np.median(dithers[0].depth.sky_variance)) * len(dithers)
    sun = absorbed(peak * 7000 / grid.wavelength, grid.wavelength, rng, {"REDSHIFT": 0, "DISPERSION": 0})
    patch = Patch((0, 0, 0), sun.astype(np.float32), image.astype(np.float32))
    return ("satellite", number + 1, x, y, np.nan, math.degrees(angle)), patch


def _mover(dithers: Sequence[Dither], rng: np.random.Generator) -> list[_Event]:
    """Each band would have an S/N of 8 to 40 in the stack, had it stood still for up to four exposures."""
    (middle, (_, y, x)), angle = _place(dithers, rng), rng.uniform(0, 2 * math.pi)
    grid = dithers[0].grid
    step = log_uniform(rng, *_STEP) / grid.pixel_scale
    events = []
    for z in rng.uniform(0, grid.shape[0] - 1, _BANDS):
        snr, width = log_uniform(rng, 8, 40), rng.uniform(2.5, 6)
        for number, dither in enumerate(dithers):
            u, v = (c + (number - middle) * step * f(angle) for c, f in ((x, math.cos), (y, math.sin)))
            fwhm = float(dither.grid.fsf.fwhm[0, round(z)]) / grid.pixel_scale
            shape, noise = (width, math.hypot(fwhm, step / 2), fwhm), _stack_noise(dithers, z)
            patch = _blob((z, v, u), shape, angle, snr / min(len(dithers), 4), noise)
            events.append((("mover", number + 1, u, v, z, math.degrees(angle)), patch))
    return events
