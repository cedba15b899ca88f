"""The position, size, width and flux of one line, from a small box of voxels centred on its peak.

The line's image is fitted with an elliptical Moffat profile, which then weights the extraction of its
spectrum. The flux is the sum of that spectrum, so it does not assume that the line is Gaussian, scaled to
the total that the radial profile of a wider image gives. Every other estimate is linear in the noise to first
order, which gives its error under any correlation.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA
from muse_empbh.stages._numerics.robust import reciprocal
from muse_empbh.stages.measure.models import (
    GAUSSIAN,
    MOFFAT,
    WINGS_PER_SIZE,
    WINGS_START,
    Fit,
    evaluate,
    fit_profile,
    moffat_total,
    wings_at,
)
from muse_empbh.stages.measure.peaks import fit_shape
from muse_empbh.stages.measure.records import Correlation, Guess, Image, LineFit
from muse_empbh.stages.measure.spectrum import (
    LEAST_QUIET,
    away_from,
    fit_spectrum,
    integrate,
    own_channels,
    window,
)
from muse_empbh.stages.measure.surroundings import look_around
from muse_empbh.stages.measure.voxels import Voxels

Array = NDArray[np.float64]
_SIZE_PRIOR, _WINGS_PRIOR, _ELLIPTICITY_PRIOR = 0.5, 0.03, 0.12
"""Standard deviations of ln(size), 1/β and each ellipticity before the fit. Fitted, on injected lines.

They keep a faint line's shape sensible, and a bright line overrides them.
"""
_WINGS_BOUNDS = (0.03, 0.5)
"""The range of 1/β in which a fit may end. Beyond, most of the flux would be extrapolated."""
_MOST_ELLIPTICITY = 0.68
"""Bound on each of the two ellipticities, under 1/√2 so that together they still make an ellipse."""
_SMALLEST, _LARGEST, _LARGEST_RIGID = 0.2, 0.75, 0.6
"""Bounds on the HWHM, as shares of the FSF's FWHM, of the box's reach, and of the guessed FWHM. Fitted."""
_NOISE_BIAS = 2.0
"""Over (S/N)²: the share by which fitting the centre and the width to noise raises the flux. Fitted."""
_LEAST_SNR = 4
"""S/N below which that term means nothing, and stops growing."""
_PROFILE_ERROR = 0.02
"""Share of a resolved object's flux, which is never quite a Moffat profile. Fitted, on injected lines."""
_OWN_WIDTHS, _NEIGHBOUR_WIDTHS = 1.5, 1.2
"""FWHM on each side of the line, and of another in its spectrum, that give no baseline. Fitted."""
_BUSY_SNR = 5
"""S/N of one channel from which it holds an unlisted line, and gives no baseline."""
_SAME_SPECTRUM = 1.5
"""Spatial FWHM within which a line at another wavelength shares this one's spectrum. Fitted."""
_BLENDED = 2.5
"""FWHM, on the sky and in wavelength, within which a neighbour's light matters. Fitted."""
_SAME_LINE = 600
"""km/s within which a second peak that is no row of its own adds to the flux. [N II] is 675 from Hα."""
_SECOND_REACH = 2.5
"""Standard deviations of that peak that are then summed."""


def fit_line(flux: Floats, weight: Floats, guess: Guess, correlation: Correlation) -> LineFit | None:
    """Measure the line at the centre of a box, or return None if the data do not allow it."""
    try:
        with np.errstate(all="ignore"):
            fit = _fit_line(flux, weight, guess, correlation)
    except np.linalg.LinAlgError:
        return None
    return fit if fit and np.isfinite(fit[: LineFit._fields.index("halo")]).all() else None


def light_of(fit: LineFit, offset: Array, beta: float, shape: tuple[int, ...]) -> Floats:
    """A round model of a fitted line whose peak lies at ``offset`` from the centre of another's box."""
    nz, side, _ = shape
    z, y, x = offset + np.array([fit.z, fit.y, fit.x]) + np.array(shape) // 2
    moffat = np.array([1, x, y, np.log(fit.size / 2), min(1 / beta, WINGS_START[1]), 0, 0, 0])
    image = evaluate(MOFFAT, moffat, side * side) / moffat_total(moffat)
    sigma = fit.width / FWHM_PER_SIGMA
    spectrum = evaluate(GAUSSIAN, np.array([fit.flux / sigma / np.sqrt(2 * np.pi), z, np.log(sigma)]), nz)
    return np.outer(spectrum, image).reshape(shape).astype(np.float32)


def _fit_line(flux: Floats, weight: Floats, guess: Guess, correlation: Correlation) -> LineFit | None:
    nz, wide, _ = flux.shape
    side, middle = 2 * guess.reach + 1, slice(wide // 2 - guess.reach, wide // 2 + guess.reach + 1)
    matrices = [_matrix(lags, n) for lags, n in zip(correlation, (nz, side, side), strict=True)]
    spaxels, in_line, beside = _share_out(guess, wide)
    inner = [np.ascontiguousarray(box[:, middle, middle]).reshape(nz, -1) for box in (flux, weight)]
    voxels = Voxels(inner[0], inner[1], spaxels[middle, middle].ravel())
    offsets = np.arange(nz) - nz // 2
    to_neighbour = np.abs(offsets[:, None] - in_line).min(axis=1, initial=np.inf)
    line = np.exp(-0.5 * (offsets * FWHM_PER_SIGMA / guess.width) ** 2) * (np.abs(offsets) < to_neighbour)
    taken = to_neighbour <= _NEIGHBOUR_WIDTHS * guess.width

    busy = taken | (np.abs(offsets) < _OWN_WIDTHS * guess.width)
    image = _measure_image(voxels, line, busy, guess, matrices)
    if image is None:
        return None
    spatial = image.fit
    spectrum, information, seen = voxels.extract(image.profile)
    sigma = np.sqrt(reciprocal(information) * image.inflation)
    first, last = own_channels(spectrum, in_line + nz // 2)
    spectral = fit_spectrum(spectrum, sigma, guess.width, first, last)
    start, stop, crowded = window(spectrum, sigma, spectral, first, last)
    shape = fit_shape(spectrum, sigma, spectral, slice(first, last), guess.speed, matrices[0])
    other, width = shape.second
    if shape.separation * guess.speed < _SAME_LINE and first < other < last:
        start, stop = (
            max(min(start, round(other - _SECOND_REACH * width)), first),
            min(max(stop, round(other + _SECOND_REACH * width) + 1), last),
        )
    line_flux, response = integrate(spectrum, sigma, spectral, start, stop, taken)
    whitened = np.vstack([response, spectral.influence[1:]]) * sigma
    flux_variance, z_variance, width_variance = (whitened * (whitened @ matrices[0])).sum(axis=1)

    size, sigma_z = 2 * np.exp(spatial.values[3]), np.exp(spectral.values[2])
    faintness = min(image.faintness, 1 / _LEAST_SNR**2)
    whole = Voxels(flux.reshape(nz, -1), weight.reshape(nz, -1), spaxels.ravel())
    total, growth = look_around(whole, image, spectral, slice(start, stop), guess, correlation)
    # The unseen outskirts of a point source are the FSF's, but those of a resolved object are a guess.
    outskirts = (1 - seen.max() + _PROFILE_ERROR) * max(1 - (guess.fsf / size) ** 2, 0)
    flux_variance += line_flux**2 * (total.shape_variance + outskirts**2)
    factor = total.flux / (1 + _NOISE_BIAS * faintness)
    return LineFit(
        x=spatial.values[1] - side // 2,
        y=spatial.values[2] - side // 2,
        position_error=np.sqrt(image.position_variance),
        z=spectral.values[1] - nz // 2,
        z_error=np.sqrt(z_variance),
        flux=factor * line_flux,
        flux_error=factor * np.sqrt(flux_variance),
        width=FWHM_PER_SIGMA * sigma_z,
        width_error=FWHM_PER_SIGMA * sigma_z * np.sqrt(width_variance),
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
        coverage=spectral.jacobian[0] @ seen / (spectral.jacobian[0].sum() * image.profile.sum()),
        blended=crowded or bool((beside < _BLENDED * size).any()),
        at_bound=guess.rigid or bool(spatial.at_bound[1:4].any() or spectral.at_bound.any()),
    )


def _measure_image(
    voxels: Voxels, line: Array, busy: NDArray[np.bool_], guess: Guess, correlation: list[Array]
) -> Image | None:
    """Fit the image that the spectrum ``line`` picks out. The ``busy`` channels are known to hold lines."""
    c_z, c_y, c_x = correlation
    side = len(c_x)
    wings = float(wings_at(guess.size, guess.fsf, guess.beta))
    start = np.array([1, side // 2, side // 2, np.log(guess.size / 2), wings, 0, 0, 0])
    profile = evaluate(MOFFAT, start, side * side)
    spectrum, information, _ = voxels.extract(profile)
    quiet = away_from(busy | (spectrum**2 * information > _BUSY_SNR**2)) & (information > 0)
    quiet &= quiet.sum() >= LEAST_QUIET
    image, weight = voxels.narrow_band(line, quiet)
    start[0] = (profile * weight) @ image / (profile**2 @ weight)
    fit = _fit_moffat(image, weight, start, guess)
    peak = fit.values[0]
    if not peak > 0:
        return None
    total = moffat_total(fit.values)
    profile = fit.jacobian[0] / total

    held = weight * (profile - weight @ profile / weight.sum())
    held_weight = held @ profile
    held /= held_weight
    maps = np.vstack([held, fit.influence[1:4]]) * np.sqrt(reciprocal(weight))
    maps = maps.reshape(-1, side, side)
    variances = (maps * (c_y @ maps @ c_x)).sum(axis=(1, 2))
    whitened = line * np.sqrt(information)
    flux, x, y, log_size = variances * (whitened @ c_z @ whitened) / (whitened @ whitened)
    return Image(
        fit,
        profile,
        variances[0] * held_weight,
        flux / (peak * total) ** 2,
        held,
        quiet,
        (x + y) / 2,
        log_size,
    )


@lru_cache(256)
def _matrix(lags: tuple[float, ...], size: int) -> Array:
    steps = np.arange(size)
    return np.append(lags, np.zeros(size))[np.abs(steps[:, None] - steps)]


def _share_out(guess: Guess, side: int) -> tuple[NDArray[np.bool_], Array, Array]:
    """Sort the neighbours into lines of the same spectrum, and lines beside this one on the sky.

    Returns the spaxels nearer to this line than to those beside it, the offsets in z of the
    first kind, and the distances of the second.
    """
    dz, dy, dx = guess.neighbours.T
    distance = np.hypot(dx, dy)
    in_line = (
        (distance < _SAME_SPECTRUM * guess.size)
        & (np.abs(dz) / guess.width > distance / guess.size)
        & (abs(dz) > 1)
    )
    beside = ~in_line & (np.abs(dz) < _BLENDED * guess.width) & (distance > 2)
    if not beside.any():
        return np.ones((side, side), bool), dz[in_line], distance[beside]
    y, x = np.indices((side, side)).reshape(2, -1, 1) - side // 2
    nearer = (x * dx[beside] + y * dy[beside] <= distance[beside] ** 2 / 2).all(axis=1)
    return nearer.reshape(side, side), dz[in_line], distance[beside]


def _fit_moffat(image: Array, weight: Array, start: Array, guess: Guess) -> Fit:
    centre, wings, shift = start[1], start[4], max(guess.size, 2)
    root = np.diag(
        [0, 1 / shift, 1 / shift, 1 / _SIZE_PRIOR, 1 / _WINGS_PRIOR, *[1 / _ELLIPTICITY_PRIOR] * 2, 0]
    )
    root[4, 3] = WINGS_PER_SIZE / _WINGS_PRIOR
    smallest, largest = np.log([_SMALLEST * guess.fsf, max(_LARGEST * centre, guess.size)])
    if guess.rigid:
        shift, largest = shift / 2, np.log(_LARGEST_RIGID * guess.size)
    weakest, strongest = _WINGS_BOUNDS[0], max(_WINGS_BOUNDS[1], wings + WINGS_START[0])
    low = [-np.inf, centre - shift, centre - shift, smallest, weakest, *[-_MOST_ELLIPTICITY] * 2, -np.inf]
    high = [np.inf, centre + shift, centre + shift, largest, strongest, *[_MOST_ELLIPTICITY] * 2, np.inf]
    return fit_profile(MOFFAT, image, weight, start, root.T @ root, np.array([low, high]))
