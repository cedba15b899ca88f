"""The grid, image quality and depth of a mock observation."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from numpy.typing import NDArray

from muse_empbh.cube import example_path
from muse_empbh.cube.model import FSF, Cube, Floats
from muse_empbh.simulate.patches import Corner

__all__ = ["GAIN", "Exposure", "empty_cube", "plan_exposure", "sky_variance"]

GAIN = 0.27
"""The variance that a unit of flux adds: the slope of STAT against DATA in the Abell 478 cube."""

_PIXEL = 0.2
_CHANNEL = 1.25
_SODIUM_GAP = (5800, 5970)
FIELD_SEEING, FIELD_TIME = (1.0, 0.85, 1.2, 1.1), (1.0, 1.4, 0.7, 1.0)
"""The fields of a mosaic have these in turn, over the usual ones."""


def empty_cube(shape: tuple[int, int, int], first_wavelength: float, mosaic: bool) -> Cube:
    """A wide-field cube with no flux and unit weight. A mosaic has one field in each quadrant."""
    nz, ny, nx = shape
    wavelength = first_wavelength + _CHANNEL * np.arange(nz)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cunit = ["RA---TAN", "DEC--TAN"], ["deg", "deg"]
    wcs.wcs.crval, wcs.wcs.crpix = [53.16, -27.78], [(nx + 1) / 2, (ny + 1) / 2]
    wcs.wcs.cd = np.diag([-_PIXEL, _PIXEL]) / 3600
    fwhm = np.outer(FIELD_SEEING if mosaic else [1.0], np.maximum(0.78 - 4e-5 * (wavelength - 4750), 0.3))
    y, x = np.ogrid[:ny, :nx]
    field_map = (2 * (y >= ny // 2) + (x >= nx // 2)).astype(np.int16) if mosaic else None

    def read_into(start: int, flux: Floats, weight: Floats) -> None:
        flux[:], weight[:] = 0, 1

    fsf = FSF(fwhm, np.full_like(fwhm, 2.8), "simulated", field_map)
    return Cube(
        shape, read_into, wavelength, wcs, _PIXEL, fsf, "10**-20 Angstrom-1 erg s-1 cm-2", name="mock"
    )


def sky_variance(wavelength: NDArray[np.float64]) -> NDArray[np.float64]:
    """The variance of empty sky in the Abell 478 cube, held constant beyond its ends."""
    return np.interp(wavelength, *_real_variance())


@cache
def _real_variance() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    with fits.open(example_path("abell478")) as hdus:
        header = hdus["DATA"].header
        flux, variance = (hdus[name].data[:, 1::3, 1::3].astype(float) for name in ("DATA", "STAT"))
    # The galaxy fills the field, so its photon noise is taken out.
    spectrum = np.ma.median(np.ma.masked_invalid(variance - GAIN * flux).reshape(len(flux), -1), axis=1)
    return header["CRVAL3"] + header["CD3_3"] * np.arange(len(flux)), np.asarray(spectrum)


@dataclass(frozen=True, eq=False)
class Exposure:
    """Where there are data, and how deep they are."""

    sky_variance: Floats
    """(nz,), at unit exposure time."""
    time: Floats
    """(ny, nx)."""
    inset: Floats
    """(ny, nx): how far each spaxel lies inside the footprint, in pixels."""
    margin: Floats
    """(nz,): the inset below which a channel has no data. Refraction moves it with wavelength."""

    def weight(self, corner: Corner, light: Floats | None, shape: tuple[int, ...]) -> Floats:
        """The true inverse variance in a box, given the light whose photon noise counts."""
        z, y, x = (slice(first, first + size) for first, size in zip(corner, shape, strict=True))
        variance = self.sky_variance[z, None, None]
        if light is not None:
            variance = variance + np.float32(GAIN) * light
        weight = self.time[y, x] / variance
        weight *= self.inset[y, x] > self.margin[z, None, None]
        return weight


def plan_exposure(
    cube: Cube, rng: np.random.Generator, *, sky_lines: bool, edges: bool, gap: bool
) -> Exposure:
    """The depth of a field, with the noise of the real sky or its median."""
    nz, ny, nx = cube.shape
    variance = sky_variance(cube.wavelength)
    if not sky_lines:
        variance[:] = np.median(variance)
    time, inset, margin = np.ones((ny, nx)), np.full((ny, nx), np.inf), np.zeros(nz)
    if edges:
        scale = min(1.0, min(ny, nx) / 100)
        y, x = np.ogrid[:ny, :nx]
        left, right, bottom, top = (scale * _ragged(rng, size) for size in (ny, ny, nx, nx))
        inset = 0.5 + np.minimum(
            np.minimum(x - left[:, None], nx - 1 - x - right[:, None]),
            np.minimum(y - bottom, ny - 1 - y - top),
        )
        time = np.clip(np.ceil(inset / (1.5 * scale)), 1, 6) / 6  # six dithered exposures
        margin = scale * np.interp(cube.wavelength, [4750, 9350], [1, 0])
    if cube.fsf.field_map is not None:
        time = time * np.take(FIELD_TIME, cube.fsf.field_map)
    if gap:
        margin[(cube.wavelength > _SODIUM_GAP[0]) & (cube.wavelength < _SODIUM_GAP[1])] = np.inf
    return Exposure(*(values.astype(np.float32) for values in (variance, time, inset, margin)))


def _ragged(rng: np.random.Generator, length: int) -> NDArray[np.float64]:
    """The depth of the missing border along one side: a step for each IFU, and jitter."""
    steps = rng.uniform(0, 3, length // 12 + 1)
    return steps[np.arange(length) // 12] + rng.uniform(0, 1.2, length)
