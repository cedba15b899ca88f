"""A source on the sky: an elliptical exponential disc and a round exponential halo, blurred by the FSF.

The blurring is a product of Fourier transforms. A disc of no size is the FSF, and the model goes on to FSFs
that are narrower than the stated one, so that neither noise nor a wrong FSF biases the flux.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from muse_empbh.cube.model import Floats

Array = NDArray[np.float64]

CORE, HALO, PEDESTAL, X, Y, GROWTH, STRETCH, SHEAR, HALO_SCALE = range(9)
"""The parameters: two fluxes and a level; the centre, from the middle of the image; about ln(size / FSF), and
two ellipticities of the disc; and the logarithm of the halo's scale length. Lengths are in spaxels."""
PARAMETERS = 9
"""Their number."""
_DISC_AREA = 0.075
"""A disc whose squared scale length is this share of the squared FWHM widens a Moffat FSF as much as doubling
that square does, at first order."""


def moffat(side: int, fwhm: Array, beta: Array) -> Floats:
    """(sources, side, side): the share of a point source's flux in each spaxel."""
    squares = ((np.arange(side) - side // 2) ** 2).astype(np.float32)
    steep = (4 * (2 ** (1 / beta) - 1) / fwhm**2).astype(np.float32)[:, None, None]
    power = beta.astype(np.float32)[:, None, None]
    image = np.exp(-power * np.log(1 + steep * (squares[:, None] + squares)))
    image *= np.maximum(power - 1, 0.1) * steep / np.float32(np.pi)
    return image / np.maximum(image.sum(axis=(1, 2), keepdims=True), 1)


def noise_area(fwhm: Array, beta: Array) -> Array:
    """The spaxels whose noise a point source's flux has: one over the sum of the FSF's squares."""
    return np.pi * fwhm**2 / (4 * (2 ** (1 / beta) - 1)) * (2 * beta - 1) / np.maximum(beta - 1, 0.1) ** 2


class Profiles:
    """The models of some sources, each with its own FSF, as flat images of ``side`` by ``side`` spaxels."""

    def __init__(self, side: int, fwhm: Array, beta: Array) -> None:
        self.side, self._fwhm, self.fsf = side, fwhm, moffat(side, fwhm, beta)
        transform = fft.rfft2(fft.ifftshift(self.fsf, axes=(1, 2))).real
        self._log_fsf = np.log(np.maximum(transform, np.float32(1e-6)))
        self._ky = (2 * np.pi * fft.fftfreq(side)).astype(np.float32)[:, None]
        self._kx = (2 * np.pi * fft.rfftfreq(side)).astype(np.float32)

    def parts(self, values: Array) -> Floats:
        """(sources, 2, spaxels): the core and the halo, each of unit flux."""
        return self._images(self._transforms(values, np.arange(len(values)), 2))

    def evaluate(self, values: Array, rows: NDArray[np.intp]) -> tuple[Floats, Floats]:
        """The models and their derivatives, as `fit_many` wants them."""
        jacobian = self._images(self._transforms(values, rows, PARAMETERS))
        linear = values[:, None, : PEDESTAL + 1].astype(np.float32)
        return (linear @ jacobian[:, : PEDESTAL + 1])[:, 0], jacobian

    def _images(self, transforms: NDArray[np.complex64]) -> Floats:
        return fft.irfft2(transforms, (self.side, self.side)).reshape(*transforms.shape[:2], -1)

    def _transforms(self, values: Array, rows: NDArray[np.intp], count: int) -> NDArray[np.complex64]:
        """Those of the model's derivative by each parameter, or by the two fluxes if ``count`` is 2."""
        p, log_fsf = values.T[:, :, None, None].astype(np.float32), self._log_fsf[rows]
        kx, ky = self._kx, self._ky
        round_, stretched, sheared, middle = kx**2 + ky**2, kx**2 - ky**2, 2 * kx * ky, self.side // 2
        shift = np.exp(-1j * ky * (p[Y] + middle)) * np.exp(-1j * kx * (p[X] + middle))

        area = np.exp(2 * p[GROWTH])
        per_area = (_DISC_AREA * self._fwhm[rows, None, None] ** 2).astype(np.float32)
        disc = per_area * np.maximum(area - 1, 0)
        ellipse = round_ + p[STRETCH] * stretched + p[SHEAR] * sheared
        of_disc, of_halo = 1 / (1 + disc * ellipse), 1 / (1 + np.exp(2 * p[HALO_SCALE]) * round_)

        out = np.zeros((len(values), count, *round_.shape), np.complex64)
        out[:, CORE] = shift * (np.exp(log_fsf * np.minimum(area, 1)) * of_disc * np.sqrt(of_disc))
        out[:, HALO] = shift * (np.exp(log_fsf) * of_halo * np.sqrt(of_halo))
        if count < PARAMETERS:
            return out
        out[:, PEDESTAL, 0, 0] = self.side**2
        core, halo, by_disc = p[CORE] * out[:, CORE], p[HALO] * out[:, HALO], -1.5 * of_disc
        out[:, X], out[:, Y] = (-1j * k * (core + halo) for k in (kx, ky))
        out[:, GROWTH] = core * (2 * area * np.where(area < 1, log_fsf, by_disc * per_area * ellipse))
        out[:, STRETCH], out[:, SHEAR] = (core * (by_disc * disc * term) for term in (stretched, sheared))
        out[:, HALO_SCALE] = halo * (3 * of_halo - 3)
        return out
