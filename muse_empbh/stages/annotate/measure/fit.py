"""The position, size, width and flux of one line, from a small box of voxels centred on its peak.

The line's image is fitted with an elliptical Moffat profile, which then weights the extraction of its
spectrum. The flux is the sum of that spectrum, so it does not assume that the line is Gaussian, scaled to
the total that the radial profile of a wider image gives. Every other estimate is linear in the noise to first
order, which gives its error under any correlation.
"""

import math

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA
from muse_empbh.stages.annotate.measure.image import measure_image
from muse_empbh.stages.annotate.measure.models import WINGS_START
from muse_empbh.stages.annotate.measure.neighbours import BLENDED, share_out
from muse_empbh.stages.annotate.measure.peaks import Shape, fit_shape
from muse_empbh.stages.annotate.measure.records import Guess, LineFit
from muse_empbh.stages.annotate.measure.spectrum import Window, fit_spectrum, integrate
from muse_empbh.stages.annotate.measure.surroundings import look_around
from muse_empbh.stages.annotate.measure.voxels import Voxels

Array = NDArray[np.float64]

_NOISE_BIAS = 2.0
"""Over (S/N)²: the share by which fitting the centre and the width to noise raises the flux. Fitted."""
_LEAST_SNR = 4
"""S/N below which that term means nothing, and stops growing."""
_PROFILE_ERROR = 0.02
"""Share of a resolved object's flux, which is never quite a Moffat profile. Fitted, on injected lines."""
_SAME_LINE = 600
"""km/s within which a second peak that is no row of its own adds to the flux. [N II] is 675 from Hα."""
_SECOND_REACH = 2.5
"""Standard deviations of that peak that are then summed."""


def fit_line(
    flux: Floats, weight: Floats, guess: Guess, correlation: Array, inflation: float
) -> LineFit | None:
    """Measure the line at the centre of a box, or return None if the data do not allow it.

    ``correlation`` is that of `Noise`, which multiplies the variance of a sum on the sky by ``inflation``.
    """
    (nz, wide, _), lags = flux.shape, correlation[0]
    used, to_neighbour, beside = share_out(guess, nz, wide)
    box = Voxels(flux.reshape(nz, -1), weight.reshape(nz, -1), used)
    if not (spatial := measure_image(box, to_neighbour, guess, correlation)):
        return None
    image, spectrum = spatial
    if not (spectral := fit_spectrum(spectrum, to_neighbour, guess.width)):
        return None
    gaussian, window = spectral
    shape = fit_shape(spectrum, gaussian.values, window.first, window.last, guess.speed, lags)
    start, stop = _with_second_peak(window, shape, guess.speed)
    line = integrate(spectrum, gaussian, start, stop, to_neighbour, guess.width, lags)
    with np.errstate(all="ignore"):
        total, growth = look_around(box, image, gaussian.jacobian[0], start, stop, guess, lags, inflation)
        size, width = 2 * math.exp(image.moffat[3]), FWHM_PER_SIGMA * math.exp(gaussian.values[2])
        # The unseen outskirts of a point source are the FSF's, but those of a resolved object are a guess.
        outskirts = (1 - spectrum.seen.max() + _PROFILE_ERROR) * max(1 - (guess.fsf / size) ** 2, 0)
        flux_variance = line.flux_variance + line.flux**2 * (total.shape_variance + outskirts**2)
        factor = total.flux / (1 + _NOISE_BIAS * min(image.faintness, 1 / _LEAST_SNR**2))
        fit = LineFit(
            x=image.moffat[1] - guess.reach,
            y=image.moffat[2] - guess.reach,
            position_error=np.sqrt(image.position_variance),
            z=gaussian.values[1] - nz // 2,
            z_error=np.sqrt(line.centre_variance),
            flux=factor * line.flux,
            flux_error=factor * np.sqrt(flux_variance),
            width=width,
            width_error=width * np.sqrt(line.log_width_variance),
            size=size,
            size_error=size * np.sqrt(image.log_size_variance),
            halo=total.halo.share,
            halo_error=total.halo.share_error,
            halo_scale=total.halo.scale,
            halo_scale_error=total.halo.scale_error,
            growth_flux=growth.flux,
            growth_error=growth.error,
            growth_radius=growth.radius,
            asymmetry=shape.asymmetry,
            asymmetry_error=shape.asymmetry_error,
            separation=shape.separation,
            separation_error=shape.separation_error,
            coverage=line.seen / image.enclosed,
            blended=window.crowded or beside < BLENDED * size,
            at_bound=guess.rigid or image.at_bound or any(gaussian.at_bound),
        )
    return fit if all(map(math.isfinite, fit[: LineFit._fields.index("halo")])) else None


def light_of(fit: LineFit, offset: Array, beta: float, shape: tuple[int, ...]) -> Floats:
    """A round model of a fitted line whose peak lies at ``offset`` from the centre of another's box."""
    centre = offset + np.array([fit.z, fit.y, fit.x]) + np.array(shape) // 2
    z, y, x = (np.arange(length) - at for length, at in zip(shape, centre, strict=True))
    beta, sigma = max(beta, 1 / WINGS_START[1]), fit.width / FWHM_PER_SIGMA
    steep = 4 * (2 ** (1 / beta) - 1) / fit.size**2
    image = (beta - 1) * steep / np.pi * (1 + steep * (y[:, None] ** 2 + x**2)) ** -beta
    spectrum = fit.flux / (sigma * np.sqrt(2 * np.pi)) * np.exp(-0.5 * (z / sigma) ** 2)
    return spectrum.astype(np.float32)[:, None, None] * image.astype(np.float32)


def _with_second_peak(window: Window, shape: Shape, speed: float) -> tuple[int, int]:
    """The channels to sum."""
    first, last, start, stop, _ = window
    if not (shape.separation * speed < _SAME_LINE and first < shape.second_centre < last):
        return start, stop
    low, high = (round(shape.second_centre + sign * _SECOND_REACH * shape.deviation) for sign in (-1, 1))
    return max(min(start, low), first), min(max(stop, high + 1), last)
