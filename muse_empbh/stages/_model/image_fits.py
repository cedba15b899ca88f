"""The fit of `profile` to narrow-band images, and their curves of growth."""

from functools import lru_cache

import numpy as np
from scipy import ndimage, special

from muse_empbh._data import fitted
from muse_empbh.cube.model import Floats
from muse_empbh.stages._model.least_squares import Fit, Prior, fit_many, with_residual
from muse_empbh.stages._model.profile import (
    CORE,
    GROWTH,
    HALO,
    HALO_SCALE,
    PARAMETERS,
    PEDESTAL,
    SHEAR,
    STRETCH,
    Profiles,
    X,
    Y,
)
from muse_empbh.stages._model.records import Array, Images, Mask, Rows, Sites, put, take
from muse_empbh.stages._numerics.robust import SIGMA_PER_MAD, reciprocal, row_median

_VISIBLE = 3.0
"""An image with less than this S/N, of either sign, is not fitted for its shape. A fit to noise alone would
find a peak or a trough, and the flux would scatter more than its error says."""
_ROUGHNESS = 0.05
"""No real source follows the model more closely than this share of each spaxel's light, which counts as
noise."""
_PEDESTAL_SPREAD = 0.2
"""The prior spread of the sky's level, over a spaxel's noise. It decides only where a source fills its
image."""
_DISC_SPREAD, _CORE_SPREAD = fitted("image.disc_spread"), fitted("image.core_spread")
"""The prior spread of ln(size): for a disc alone, and for the core of a halo."""
_WINGS = fitted("image.wings")
"""A disc's wings hold about this share of its flux more or less than an exponential's."""
_HALO_CHANCE = fitted("image.halo_chance")
"""Lyα has a halo with this prior probability."""
_HALO_MEAN, _HALO_SPREAD = fitted("image.halo_mean"), fitted("image.halo_spread")
"""The prior mean and spread of a halo's flux, over the flux that a point source would have."""
_TIE = 0.25
"""Two fits are about as likely if the logarithm of their odds is under this."""
_UNLIKELY = 0.05
"""A halo is not tried where its prior probability is lower than this."""
_HALO_SCALE, _SCALE_SPREAD = fitted("image.halo_scale"), 0.45
"""A typical halo has this scale length in spaxels, and the logarithm of that has that prior spread."""
_ELLIPTICITY_SPREAD, _MOST_ELLIPTICITY = 0.35, 0.7
"""Each ellipticity has the spread of randomly inclined discs. Its bound keeps the two an ellipse."""
_NARROWEST = 0.35
"""A core may be this share of the stated FSF wide, in case that is wrong."""
_MISFIT = fitted("image.misfit")
"""The model misses about this share of the light that lies outside a point source."""
_OUTSIDE, _STRANGER, _PATCHY = 2.5, 4.5, 1.25
"""Beyond the first value times its size, an image should be empty. A patch there that stands out by the
second value times their scatter is something else. A scatter of the third value times the noise counts as
noise."""
_LEAST_RADIUS, _LOOK_AHEAD = 2.0, 1.5
"""The curve of growth starts at this many FWHM of the FSF, and goes on while a ring of that width adds more
than its error."""
_RUN = 8
"""The box of a spectrum is a multiple of this many spaxels wide, which the processor adds up at once."""
_HALO_SNR, _LEAST_HALO = 2.5, 0.15
"""A halo is reported if it and its core have this S/N, and it is that share of the whole."""


def typical_halo(fsf: Array) -> Array:
    """The scale length of a Lyα halo in spaxels: the typical one, but never far from the FSF."""
    return np.clip(_HALO_SCALE, 0.5 * fsf, 1.5 * fsf)


def half_box(reach: Array) -> Rows:
    """Half the side of the box in which a spectrum is weighted, which is to ``reach`` so many spaxels."""
    return (np.maximum(np.rint(2 * reach / _RUN), 1) * _RUN // 2).astype(np.intp)


def fit_images(image: Floats, weight: Floats, sites: Sites, fsf: Array, beta: Array, reach: float) -> Images:
    """Fit (sites, side, side) images, whose middle spaxel is the nearest to each site.

    ``weight`` is the inverse of the variance that a spaxel has in a wide sum. Each spectrum will be weighted
    out to about ``reach`` times the size.
    """
    count, side, _ = image.shape
    profiles, image, weight = Profiles(side, fsf, beta), image.reshape(count, -1), weight.reshape(count, -1)
    guess = np.zeros((count, PARAMETERS))
    guess[:, X], guess[:, Y] = sites.x - np.rint(sites.x), sites.y - np.rint(sites.y)
    guess[:, GROWTH] = np.log(sites.size / fsf)
    guess[:, HALO_SCALE] = np.log(np.maximum(typical_halo(fsf), 0.5 * sites.size))
    flux, variance = _weighted_flux(profiles.parts(guess)[:, CORE], image, weight)
    held = ~(flux**2 > _VISIBLE**2 * variance) | sites.pinned
    light = ndimage.uniform_filter(image.reshape(count, side, side), 3, axes=(1, 2)).reshape(count, -1)
    tempering, noise = 1 / (1 + weight * (_ROUGHNESS * light) ** 2), np.sqrt(reciprocal(weight.max(axis=1)))

    of_other = np.zeros(count)

    def fit_rows(rows: Rows, halo: bool) -> Fit:
        prior = _prior(guess, flux, variance, noise, sites.size, fsf, held, side, halo).take(rows)
        data, trust = image[rows], weight[rows] * tempering[rows]
        return fit_many(lambda values, some: profiles.evaluate(values, rows[some]), data, trust, prior)

    def likelier(rows: Rows) -> Fit:
        chance = ~held[rows] * _HALO_CHANCE * sites.lyman_alpha[rows]
        fit, of_other[rows] = fit_rows(rows, halo=False), 0
        if len(tried := np.flatnonzero(chance > _UNLIKELY)):
            with_halo = fit_rows(rows[tried], halo=True)
            chosen, of_other[rows[tried]] = _choose(take(fit, tried), with_halo, chance[tried])
            put(fit, tried, chosen)
        return fit

    def wandered(fit: Fit) -> Mask:
        # The flux of a source that is wider than the data would be an extrapolation.
        too_wide = (np.exp(fit.values[:, GROWTH]) * fsf) ** 2 > np.count_nonzero(weight, axis=1)
        return (
            too_wide
            | fit.at_bound[:, X]
            | fit.at_bound[:, Y]
            | (fit.values[:, :PEDESTAL].sum(axis=1) * flux < 0)
        )

    fit = likelier(np.arange(count))
    trust = _trust_outside(
        image - fit.model, weight, _distance(side) / _size(fit, profiles, fsf)[0][:, None], fsf
    )
    weight, held = weight * trust, held | wandered(fit)
    if len(again := np.flatnonzero((trust < 1).any(axis=1) | wandered(fit))):
        put(fit, again, likelier(again))
    found = _describe(fit, of_other, profiles, image, weight, tempering, fsf, held, reach)
    found.values[:, [X, Y]] += np.rint([sites.x, sites.y]).T
    return found


def _prior(
    guess: Array,
    flux: Array,
    variance: Array,
    noise: Array,
    size: Array,
    fsf: Array,
    held: Mask,
    side: int,
    halo: bool,
) -> Prior:
    """``flux`` is that of the guessed shape, and ``noise`` that of a spaxel."""
    prior, free, shift = Prior.about(guess), ~held, np.maximum(size, 2)
    prior.mean[:, CORE], prior.mean[:, HALO] = flux, halo * _HALO_MEAN * flux
    prior.free(CORE, 100 * (np.abs(flux) + np.sqrt(variance)))
    prior.free(PEDESTAL, _PEDESTAL_SPREAD * noise)
    prior.free(HALO, free * np.abs(flux) * (_HALO_SPREAD if halo else _WINGS))
    if halo:  # one of the wrong sign, on a pedestal, could cancel the core
        prior.low[flux > 0, HALO] = prior.high[flux < 0, HALO] = 0
    for axis in (X, Y):
        prior.free(axis, free * shift, guess[:, axis] - shift, guess[:, axis] + shift)
    largest = np.maximum(np.log(0.75 * side / fsf), guess[:, GROWTH])
    prior.free(GROWTH, free * (_CORE_SPREAD if halo else _DISC_SPREAD), np.log(_NARROWEST), largest)
    for axis in (STRETCH, SHEAR):
        prior.free(axis, free * _ELLIPTICITY_SPREAD, -_MOST_ELLIPTICITY, _MOST_ELLIPTICITY)
    longest = np.maximum(np.log(side / 6), guess[:, HALO_SCALE])
    prior.free(HALO_SCALE, free * _SCALE_SPREAD, np.log(0.3 * fsf), longest)
    return prior


def _choose(disc: Fit, with_halo: Fit, chance: Array) -> tuple[Fit, Array]:
    """The likelier of two fits, for this prior ``chance`` of a halo; and what the other adds to its flux.

    Where they are about as likely, the flux lies between the two, or a little noise could make it jump.
    """
    log_odds = with_halo.log_evidence - disc.log_evidence + special.logit(chance)
    difference, halo = (with_halo.values - disc.values)[:, :PEDESTAL].sum(axis=1), log_odds > 0
    put(disc, halo, take(with_halo, halo))
    disc.covariance[:, HALO, HALO] += special.expit(-np.abs(log_odds)) * difference**2
    return disc, (special.expit(log_odds / _TIE) - halo) * difference


def _weighted_flux(shape: Floats, image: Floats, weight: Floats) -> tuple[Array, Array]:
    """The flux of a known shape on an unknown pedestal, and its variance. Both are 0 without data."""
    mean = (weight * shape).sum(axis=1, dtype=float) * reciprocal(weight.sum(axis=1, dtype=float))
    response = weight * (shape - mean[:, None].astype(np.float32))
    variance = reciprocal((response * shape).sum(axis=1, dtype=float))
    return (response * image).sum(axis=1, dtype=float) * variance, variance


def _trust_outside(residual: Floats, weight: Floats, distance: Array, fsf: Array) -> Floats:
    """A factor on the weights: 0 on other things in the image, and under 1 if the sky there is patchy."""
    count, side = len(residual), int(np.sqrt(residual.shape[1]))
    trust, widths = np.ones_like(weight), 2 * np.ceil(fsf / 2).astype(int) + 1
    for width in np.unique(widths):
        rows = np.flatnonzero(widths == width)
        sums = np.array([residual[rows] * weight[rows], weight[rows]]).reshape(2, -1, side, side)
        total, power = ndimage.uniform_filter(sums, width, mode="constant", axes=(2, 3)).reshape(
            2, len(rows), -1
        )
        outside = (distance[rows] > _OUTSIDE) & (weight[rows] > 0)
        snr = np.abs(total) * width * np.sqrt(reciprocal(power))
        scatter = np.fmax(SIGMA_PER_MAD * row_median(np.where(outside, snr, np.nan)[:, ::3]), 1)[:, None]
        strange = (outside & (snr > _STRANGER * scatter)).reshape(-1, side, side)
        if (some := strange.any(axis=(1, 2))).any():
            strange[some] = ndimage.maximum_filter(strange[some], 2 * width - 1, axes=(1, 2))
        patchy = np.where((scatter > _PATCHY) & (distance[rows] > 1), scatter, 1)
        trust[rows] = ~(strange.reshape(len(rows), -1) & outside) / patchy**2
    return trust.reshape(count, -1)


def _size(fit: Fit, profiles: Profiles, fsf: Array) -> tuple[Array, Array]:
    """The FWHM of the FSF that is as sharp as the model, and its error. Sharpness is Σ I⁴ / (Σ I²)²."""

    def sharpness(light: Floats) -> tuple[Array, Floats]:
        peak = np.abs(light).max(axis=1, keepdims=True)
        light = light * reciprocal(peak)
        squares = light * light
        second, fourth = squares.sum(axis=1, keepdims=True), (squares * squares).sum(axis=1, keepdims=True)
        by_spaxel = 4 * light * (squares * reciprocal(fourth) - reciprocal(second)) * reciprocal(peak)
        return (fourth * reciprocal(second**2))[:, 0].astype(float), by_spaxel

    own, by_spaxel = sharpness(fit.model - fit.values[:, PEDESTAL, None].astype(np.float32))
    gradient = (fit.jacobian @ by_spaxel[:, :, None])[..., 0] * (np.arange(PARAMETERS) != PEDESTAL)
    size = fsf * np.sqrt(sharpness(profiles.fsf.reshape(len(fsf), -1))[0] * reciprocal(own))
    return np.where(size > 0, size, fsf), size * np.sqrt(fit.variance(gradient)) / 2


def _describe(
    fit: Fit,
    of_other: Array,
    profiles: Profiles,
    image: Floats,
    weight: Floats,
    tempering: Floats,
    fsf: Array,
    held: Mask,
    reach: float,
) -> Images:
    values, errors, (size, size_error) = fit.values.copy(), fit.errors, _size(fit, profiles, fsf)
    modelled, valid = values[:, CORE] + values[:, HALO], weight > 0
    light = valid * (image - values[:, PEDESTAL, None].astype(np.float32))
    radius, circle = _curve_of_growth(light, reciprocal(weight), fsf, profiles.side)

    # The residuals in the circle are summed above those outside it, since the misfit moves the pedestal too.
    outside = (1 - circle) * weight
    response = valid * (
        circle - outside * ((circle * valid).sum(axis=1) * reciprocal(outside.sum(axis=1)))[:, None]
    )
    excess = (response * (image - fit.model)).sum(axis=1)
    noise = (response**2 * reciprocal(weight)).sum(axis=1)
    point, _ = _weighted_flux(profiles.fsf.reshape(len(fsf), -1), image, weight)
    added, doubt = with_residual(excess, noise, ~held * (_MISFIT * (modelled - point)) ** 2)
    whole = np.where(held, 1, modelled + added + of_other)

    # The spectrum's pedestal takes some of a halo, so the core is weighted here in the same box as there.
    half = half_box(reach * np.maximum(size, fsf)).clip(max=profiles.side // _RUN * _RUN // 2)
    steps = np.arange(profiles.side) - profiles.side // 2
    rows, columns = (np.abs(steps - np.rint(values[:, [axis]]) + 0.5) < half[:, None] for axis in (Y, X))
    in_box = weight * (rows[:, :, None] & columns[:, None]).reshape(len(half), -1)
    core = profiles.parts(values)[:, CORE]
    by_core, _ = _weighted_flux(core, image, in_box)
    _, core_variance = _weighted_flux(core, image, weight * tempering)
    both = np.zeros_like(values)
    both[:, :PEDESTAL] = 1
    total = np.where(held, 1, whole / np.where(held, 1, by_core))
    variance = np.maximum(fit.variance(both) + doubt - total**2 * core_variance, 0) / whole**2

    share = values[:, HALO] / whole
    by_share = np.zeros_like(values)
    by_share[:, CORE], by_share[:, HALO] = -share / whole, (1 - share) / whole
    # A halo without a core is only a disc.
    clear = np.abs(values[:, :PEDESTAL]) > _HALO_SNR * errors[:, :PEDESTAL]
    seen = np.where(clear.all(axis=1) & (share > _LEAST_HALO), 1, np.nan)
    scale, known = seen * np.exp(values[:, HALO_SCALE]), np.where(held, np.nan, 1)
    return Images(
        values=values,
        side=np.full(len(held), profiles.side),
        half=half,
        held=held,
        at_bound=fit.at_bound[:, X] | fit.at_bound[:, Y] | fit.at_bound[:, GROWTH],
        position_error=known * np.hypot(errors[:, X], errors[:, Y]) / np.sqrt(2),
        size=size,
        size_error=known * size_error,
        total=total,
        total_variance=~held * variance,
        halo=seen * np.minimum(share, 1),
        halo_error=seen * np.sqrt(fit.variance(by_share)),
        halo_scale=scale,
        halo_scale_error=scale * errors[:, HALO_SCALE],
        growth=known * (circle * light).sum(axis=1) / whole,
        growth_error=known * np.sqrt((circle * reciprocal(weight)).sum(axis=1)) / np.abs(whole),
        growth_radius=known * radius,
    )


def _curve_of_growth(light: Floats, variance: Floats, fsf: Array, side: int) -> tuple[Array, Floats]:
    """The radius at which each image's flux stops rising, and the share of each spaxel within it."""
    circles = _circles(side)
    radii, sign = np.arange(len(circles)), np.sign(light @ circles[min(2, len(circles) - 1)])[:, None]
    # One product for each image, so that its last bits do not depend on which others share the batch.
    flux, noise = ((values[:, None] @ circles.T)[:, 0] for values in (light, variance))
    ahead = np.minimum(radii + np.ceil(_LOOK_AHEAD * fsf).astype(int)[:, None], radii[-1])
    gain, gain_noise = (np.take_along_axis(sums, ahead, axis=1) - sums for sums in (flux, noise))
    rising = (sign * gain > np.sqrt(np.abs(gain_noise))) | (radii < np.rint(_LEAST_RADIUS * fsf)[:, None])
    radius = (rising & (radii < radii[-1])).argmin(axis=1)
    return radius.astype(float), circles[radius]


@lru_cache(8)
def _circles(side: int) -> Floats:
    """(radii, spaxels): the share of each spaxel within 0, 1, 2... spaxels of the middle one."""
    from photutils.aperture import CircularAperture

    apertures = (CircularAperture((side // 2, side // 2), radius) for radius in range(1, side // 2 + 1))
    shares = [aperture.to_mask(method="exact").to_image((side, side)).ravel() for aperture in apertures]
    return np.array([np.zeros(side * side), *shares], np.float32)


def _distance(side: int) -> Array:
    """Each spaxel's distance from the middle one."""
    return np.hypot(*(np.indices((side, side)).reshape(2, -1) - side // 2))
