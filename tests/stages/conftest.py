"""Small cubes made of plain arrays, with sources drawn here and not by the simulator."""

import numpy as np
import pytest
from scipy import ndimage

from muse_empbh.cube import from_arrays
from muse_empbh.stages.products import Background

FSF_PIXELS = 3.5


class Scene:
    """Unit Gaussian noise, to which a test adds what it needs."""

    def __init__(self, shape, seed=0, correlated=False):
        self.rng = np.random.default_rng(seed)
        self.flux = self.rng.standard_normal(shape)
        if correlated:
            for axis in range(3):
                self.flux = ndimage.convolve1d(self.flux, [0.1, 1, 0.1], axis, mode="wrap") / np.sqrt(1.02)
        self.variance = np.ones(shape)
        self.z, self.y, self.x = np.ogrid[: shape[0], : shape[1], : shape[2]]

    def image(self, y, x, fwhm=FSF_PIXELS):
        squared = (self.y - y) ** 2 + (self.x - x) ** 2
        return (1 + squared * 4 * (2 ** (1 / 2.8) - 1) / fwhm**2) ** -2.8

    def profile(self, z, sigma=1.3):
        return np.exp(-0.5 * ((self.z - z) / sigma) ** 2)

    def add_line(self, z, y, x, snr, fwhm=FSF_PIXELS, sigma=1.3):
        shape = self.profile(z, sigma) * self.image(y, x, fwhm)
        line = shape * snr / np.sqrt((shape**2 / self.variance).sum())
        self.flux += line
        return line

    def add_sky_lines(self, channels):
        """Triple the noise around ``channels``, and return the spectrum of the lines."""
        sky = sum(self.profile(z, 1.0) for z in channels)
        self.flux *= 1 + 2 * sky
        self.variance *= (1 + 2 * sky) ** 2
        return sky

    def cube(self, sign=1):
        wavelength = 6900 + 1.25 * np.arange(len(self.flux))
        return from_arrays(sign * self.flux, self.variance, wavelength=wavelength, fsf=0.2 * FSF_PIXELS)

    def whole_field(self):
        shape = self.flux.shape[1:]
        return Background(np.ones(shape, bool), np.zeros(shape, np.int32), {})


@pytest.fixture(scope="session")
def scene():
    return Scene
