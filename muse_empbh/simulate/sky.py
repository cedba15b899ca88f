"""What sky subtraction leaves: errors of flux, wavelength and line width in each slice and IFU."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, percentile_filter

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.simulate.instrument import GAIN, sky_variance

__all__ = ["SkyResiduals"]

_SKY_CONTINUUM = 100.0
"""About 20.5 magnitudes per square arcsecond."""
_SLICE_LENGTH = 75
_SLICES_PER_IFU = 12
_DRIFT_STEP = 400.0
"""The errors change over this many Å, so that no single spectrum describes them."""
_ERRORS = np.array([0.006, 0.008, 0.015, 0.008])
"""The rms error on the sky's continuum and lines (relative), centre (channels) and width (channels²)."""


class SkyResiduals:
    """The residuals of two exposures turned by 90°, so that stripes run along both axes."""

    def __init__(self, cube: Cube, rng: np.random.Generator, strength: float = 1.0) -> None:
        _, ny, nx = cube.shape
        # The variance is the sky's photon noise, so it gives the sky's lines too.
        wavelength = np.arange(4750, 9351, cube.channel_width)
        sky = sky_variance(wavelength) / GAIN
        lines = np.maximum(sky - gaussian_filter1d(percentile_filter(sky, 25, 121), 30), 0)
        continuum = np.full_like(lines, _SKY_CONTINUUM)
        terms = continuum, lines, np.gradient(lines), np.diff(lines, 2, prepend=0, append=0)
        self._terms = _ERRORS * np.array([np.interp(cube.wavelength, wavelength, term) for term in terms]).T
        self._terms *= strength
        self._knot = (cube.wavelength - cube.wavelength[0]) / _DRIFT_STEP
        knots = int(self._knot[-1]) + 2

        def errors(*shape: int) -> Floats:
            steady = rng.standard_normal((1, len(_ERRORS), *shape), np.float32)
            return 0.8 * steady + 0.6 * rng.standard_normal((knots, len(_ERRORS), *shape), np.float32)

        self._orientations = []
        for across, along in ((ny, nx), (nx, ny)):
            stack = (np.arange(along) + rng.integers(_SLICE_LENGTH)) // _SLICE_LENGTH
            ifu = (np.arange(across) + rng.integers(_SLICES_PER_IFU)) // _SLICES_PER_IFU
            by_slice = 0.5 * errors(across, stack[-1] + 1) + 0.5 * errors(ifu[-1] + 1, 1)[:, :, ifu]
            self._orientations.append((by_slice + 0.2 * errors(1, 1), stack))

    def add_to(self, flux: Floats, start: int) -> None:
        """Add the residuals to whole planes from channel ``start`` on."""
        channels = slice(start, start + len(flux))
        knot = self._knot[channels].astype(int)
        fraction = (self._knot[channels] - knot)[:, None, None, None]
        for turned, (by_slice, stack) in enumerate(self._orientations):
            errors = (1 - fraction) * by_slice[knot] + fraction * by_slice[knot + 1]
            residual = (errors * self._terms[channels, :, None, None]).sum(axis=1).astype(np.float32)
            flux += residual.transpose(0, 2, 1)[:, stack] if turned else residual.take(stack, axis=2)
