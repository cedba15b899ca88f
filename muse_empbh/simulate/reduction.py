"""What a reduction does to a mock: where its STAT comes from, what STAT gets wrong, and the light left in."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.simulate.features import Features
from muse_empbh.simulate.instrument import GAIN, sky_variance

_LOW_VARIANCE = (-5, -2)
"""The range of the decimal logarithm of the factor on a variance that is far too low."""
_PATCH_SIDE = (0.3, 0.45)
"""The range of each side of the noisy patch, as a share of the field's."""
_GLOW = 6.0
"""The flat continuum of a glowing patch: under the noise of one voxel, and well enough to be an object."""


def draw_patch(shape: tuple[int, int], rng: np.random.Generator) -> NDArray[np.bool_]:
    """A rectangle with sharp edges, as a bad slice or a missing exposure leaves."""
    sides = np.maximum(rng.uniform(*_PATCH_SIDE, 2) * shape, 1).astype(int)
    y, x = rng.integers(0, np.array(shape) - sides + 1)
    patch = np.zeros(shape, bool)
    patch[y : y + sides[0], x : x + sides[1]] = True
    return patch


@dataclass(frozen=True, eq=False)
class Stat:
    """Turns the true weights into those that the file states."""

    features: Features
    seed: Sequence[int]
    wavelength: NDArray[np.float64]
    time: Floats
    """(ny, nx): the exposure, 1 where it is typical."""
    patch: NDArray[np.bool_]
    gain: float
    """The flux of one photon at unit exposure."""

    def misstate(self, start: int, weight: Floats, noise: Floats, sigma: Floats) -> None:
        """Change ``weight`` in whole planes from ``start`` on, whose noise is ``noise`` times ``sigma``."""
        features = self.features
        if features.noisy_stat:
            weight /= np.maximum(1 + np.float32(self.gain) * noise * sigma * weight / self.time, 0.2)
        if features.wrong_stat:
            shortfall = 1.8 + 0.3 * np.sin(self.wavelength[start : start + len(weight)] / 500)
            weight *= shortfall.astype(np.float32)[:, None, None]
        for z, plane in enumerate(weight, start) if features.exposures or features.low_variances else ():
            rng = np.random.default_rng([*self.seed, z])
            if features.exposures:
                freedom = np.maximum(np.rint(features.exposures * self.time) - 1, 1)
                plane *= np.minimum(freedom / rng.chisquare(freedom), 1e7)
            low = rng.integers(plane.size, size=rng.poisson(features.low_variances * plane.size))
            plane.flat[low] /= 10 ** rng.uniform(*_LOW_VARIANCE, len(low))
        weight[:, self.patch] *= features.noisy_patch**2


class LightLeftIn:
    """The sky, the scattered light and the glow of the patch, each as a spectrum times an image."""

    def __init__(
        self, cube: Cube, rng: np.random.Generator, features: Features, patch: NDArray[np.bool_]
    ) -> None:
        _, ny, nx = cube.shape
        y, x = np.ogrid[:ny, :nx]
        # The halo of a star just outside the field, which falls to a fifth across it.
        angle, side = rng.uniform(0, 2 * np.pi), max(ny, nx)
        distance = np.hypot(y - ny / 2 - side * np.sin(angle), x - nx / 2 - side * np.cos(angle)) / side
        terms = [
            (features.sky_left * sky_variance(cube.wavelength) / GAIN, np.ones((ny, nx))),
            (features.scattered_light * (cube.wavelength / 7000) ** -2, distance**-1.5),
            (np.full(cube.shape[0], _GLOW * features.glowing_patch), patch),
        ]
        self._terms = [[np.asarray(part, np.float32) for part in term] for term in terms if term[0].any()]

    def add_to(self, flux: Floats, start: int) -> None:
        """Add the light to whole planes from channel ``start`` on."""
        for spectrum, image in self._terms:
            flux += spectrum[start : start + len(flux), None, None] * image
