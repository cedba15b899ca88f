"""Take out the stars and quasars, each by its own image.

The continuum fit cannot follow a quasar's broad lines or a star's bands. What it leaves of them, spread over
the wings of the FSF, would pass for a nebula, and hide a real one.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy import ndimage

from muse_empbh.cube.blocks import channel_ranges, map_blocks
from muse_empbh.cube.cutouts import Box, map_cutouts
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.scratch import scratch_array
from muse_empbh.stages._numerics.discs import disc_profile
from muse_empbh.stages._numerics.robust import reciprocal, running_quantile, spread
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Stars

__all__ = ["StarsParameters", "subtract_stars"]

Array = NDArray[np.float64]

_BIN, _BAND = 24, 16
"""Channels in a bin, about a nebula's line; and bins in a band, over which the FSF changes by a few per
cent."""
_MOST_STARS = 100
"""The brightest that are taken out. Each adds to the time of every later pass."""
_CORE, _OWN_IMAGE = 1.5, 2.5
"""FWHM of the FSF: the radius that gives a star's spectrum, and that beyond which its image is taken as
round."""
_OWN_SIDE = 0.4
"""Share of the way to another star, up to which the light is this one's."""
_FAINTEST_WING, _FURTHEST = 0.003, 20
"""Where a star's image ends: at this share of a voxel's noise, or at this many FWHM of the FSF."""
_CLEAR = 3
"""The wings' brightness over the scatter of the sky, down to which they are measured, and not the FSF's."""
_MOST_WINGS = 4
"""Factor by which wings may exceed the FSF's. More is a galaxy under the star."""
_STEADY = 0.25
"""Share of the continuum by which a bin may stand out and still give the image. A nebula lies at a quasar's
lines."""
_LEAST_SNR = 30
"""That a band's image must have. A quasar may be dark in the blue."""
_NARROW_CHANNELS = 15
"""Channels in the running median above which a feature is narrow."""
_RESOLVED, _STARBURST = 1.08, 2.0
"""An object this much wider than the FSF, with a narrow line this many times its continuum and noise, is a
galaxy."""
_DOUBT = (0.1, 1.5)
"""Shares of a star's light, and of its narrow features, that count as noise. A residual is far smaller, but
the same over some hundred voxels; and a compact galaxy's lines do not follow its stars. Fitted."""


class StarsParameters(Parameters):
    """Which objects are taken out."""

    brightness: float = Field(
        2.0, gt=0, description="The least continuum in an object's brightest spaxel, over a voxel's noise."
    )
    size: float = Field(1.35, ge=1, le=5, description="The largest FWHM of an object, over that of the FSF.")


class _Star(NamedTuple):
    window: tuple[slice, slice]
    images: Floats
    """One for each band, with a peak near 1."""
    band: Array
    """(nz,): each channel's place among the bands."""
    spectrum: Floats

    def light(self, start: int, amplitude: Floats) -> Floats:
        """Its image in the channels from ``start`` on, times ``amplitude``."""
        place = self.band[start : start + len(amplitude)]
        below = np.clip(place.astype(int), 0, max(len(self.images) - 2, 0))
        above, share = np.minimum(below + 1, len(self.images) - 1), (place - below).astype(np.float32)
        return (
            self.images[below] * (amplitude * (1 - share))[:, None, None]
            + self.images[above] * (amplitude * share)[:, None, None]
        )


@in_phase(Phase.CORRECT)
def subtract_stars(
    cube: Cube, params: StarsParameters = StarsParameters(), resources: Resources = Resources()
) -> Stars:
    """Find the bright point sources, and model each as its spectrum times its image in nearby channels.

    Parameters
    ----------
    cube : Cube
        With its continuum.
    params : StarsParameters, optional
        The stage's parameters.
    resources : Resources, optional
        The threads and memory to use. They never change the result.

    Returns
    -------
    Stars
        Its ``apply(cube)`` is the cube without them.

    Examples
    --------
    >>> from muse_empbh.simulate import simulate
    >>> subtract_stars(simulate((400, 60, 60), quasars=1).cube).summary
    {'stars': 1}
    """
    nz = cube.shape[0]
    edges = np.linspace(0, nz, max(round(nz / _BIN), 1) + 1).astype(int)
    mean, weight = _bin_channels(cube, edges, resources)
    total, signal = np.zeros((2, *cube.shape[1:]))
    for values, weights in zip(mean, weight, strict=True):
        total += weights
        signal += values * weights
    white, noise = signal * reciprocal(total), np.sqrt(nz * reciprocal(total))

    stars, doubts = [], []
    image = np.zeros(cube.shape[1:], np.float32)
    sizes = _point_sources(cube, white, noise, params)
    for (y, x), size in sizes.items():
        star = _model(cube, mean, weight, edges, (y, x), list(sizes), abs(white[y, x]) / noise[y, x])
        if star is None:
            continue
        star = _with_spectrum(cube, star, (y, x), resources)
        narrow = star.spectrum - running_quantile(star.spectrum.astype(float), _NARROW_CHANNELS)
        if size > _RESOLVED and np.abs(narrow).max() > _STARBURST * (abs(white[y, x]) + noise[y, x]):
            continue
        for b, (first, last) in enumerate(
            pairwise(edges)
        ):  # or a neighbour's image would hold this one's wings
            light = star.light((first + last) // 2, star.spectrum[first:last].mean(keepdims=True))[0]
            mean[b, *star.window] -= light * (weight[b, *star.window] > 0)
        stars.append(star)
        doubts.append(np.hypot(_DOUBT[0] * star.spectrum, _DOUBT[1] * narrow).astype(np.float32))
        image[star.window] += star.images.mean(axis=0) * star.spectrum.mean()

    def subtract(start: int, flux: Floats, weight: Floats) -> None:
        for star in stars:
            light = star.light(start, star.spectrum[start : start + len(flux)])
            flux[:, *star.window] -= light * (weight[:, *star.window] > 0)

    def trusted(start: int, spaxels: tuple[slice, slice], weight: Floats) -> Floats:
        weight = weight.copy()
        for star, doubt in zip(stars, doubts, strict=True):
            # The spaxels that the star and the box share, as each of them counts them.
            shared = [
                (max(a.start, b.start), min(a.stop, b.stop))
                for a, b in zip(star.window, spaxels, strict=True)
            ]
            if all(low < high for low, high in shared):
                of_star, of_box = (
                    [
                        slice(low - side.start, high - side.start)
                        for (low, high), side in zip(shared, window, strict=True)
                    ]
                    for window in (star.window, spaxels)
                )
                light = star._replace(images=star.images[:, *of_star]).light(
                    start, doubt[start : start + len(weight)]
                )
                weight[:, *of_box] /= 1 + weight[:, *of_box] * light**2
        return weight

    return Stars(subtract, {"stars": len(stars)}, trusted, image)


def _bin_channels(cube: Cube, edges: NDArray[np.int_], resources: Resources) -> tuple[Floats, Floats]:
    """Each bin's mean above its median, and its weight. A star's bright channels count in full."""
    mean, total = (scratch_array((len(edges) - 1, *cube.shape[1:]), resources.max_memory) for _ in range(2))

    def fill(b: int) -> None:
        sums = np.zeros((3, *cube.shape[1:]), np.float32)

        def add(start: int, flux: Floats, weight: Floats) -> None:
            for values, weights in zip(flux, weight, strict=True):
                sums[...] += values, weights > 0, weights

        map_blocks(cube, add, Resources(threads=1), channel_ranges(cube, resources, edges[b], edges[b + 1]))
        if (valid := sums[1] > 0).any():
            values = sums[0] * reciprocal(sums[1])
            mean[b], total[b] = (values - np.median(values[valid])) * valid, sums[2]

    resources.map(fill, range(len(mean)))
    return mean, total


def _fsf_at(cube: Cube, y: int, x: int, channels: slice = slice(None)) -> tuple[float, float]:
    field = cube.fsf.field_at(y, x)
    return float(cube.fsf.fwhm[field, channels].mean()) / cube.pixel_scale, float(
        cube.fsf.beta[field, channels].mean()
    )


def _point_sources(
    cube: Cube, white: Array, noise: Array, params: StarsParameters
) -> dict[tuple[int, int], float]:
    """The bright, narrow peaks of either sign, brightest first, with their FWHM over the FSF's."""
    size = np.abs(white)
    fsf = float(np.median(cube.fsf.fwhm)) / cube.pixel_scale
    tops = size == ndimage.maximum_filter(size, 2 * math.ceil(_CORE * fsf) + 1)
    peaks = np.argwhere(tops & (size > params.brightness * noise) & (noise > 0))
    found = {}
    for y, x in peaks[np.argsort(-size[*peaks.T], kind="stable")].tolist():
        fwhm = _fsf_at(cube, y, x)[0]
        reach = math.ceil(fwhm)
        window = np.s_[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1]
        near, (dy, dx) = white[window] / white[y, x], np.indices(white[window].shape)
        core = np.maximum(near - 0.5, 0)
        radius = np.hypot(dy - np.average(dy, weights=core), dx - np.average(dx, weights=core))
        # The width of the Gaussian through each spaxel on the flanks. Their median ignores a neighbour.
        flank = (noise[window] > 0) & (radius > fwhm / 3) & (radius < 0.7 * fwhm)
        widths = 2 * radius[flank] / np.sqrt(-np.log2(np.clip(near[flank], 1e-3, 0.999)))
        if len(widths) and fwhm / 2 < np.median(widths) <= params.size * fwhm:
            found[y, x] = float(np.median(widths)) / fwhm
    return dict(list(found.items())[:_MOST_STARS])


def _model(
    cube: Cube,
    mean: Floats,
    weight: Floats,
    edges: NDArray[np.int_],
    peak: tuple[int, int],
    peaks: list[tuple[int, int]],
    brightness: float,
) -> _Star | None:
    """A star without its spectrum. None if no band shows it well."""
    (y, x), (nz, ny, nx) = peak, cube.shape
    fwhm, beta = _fsf_at(cube, y, x)
    radii = np.arange(math.ceil(_FURTHEST * fwhm))
    wings = disc_profile(radii, 0, fwhm, beta)
    reach = max(
        int(np.count_nonzero(brightness * wings / wings[0] > _FAINTEST_WING)), math.ceil(_OWN_IMAGE * fwhm)
    )
    window = np.s_[max(y - reach, 0) : min(y + reach + 1, ny), max(x - reach, 0) : min(x + reach + 1, nx)]
    dy, dx = np.mgrid[window] - np.array(peak)[:, None, None]
    values, weights = np.array(mean[:, *window]), np.array(weight[:, *window])

    away_y, away_x = np.subtract(peaks, peak).T
    own = (dy[..., None] * away_y + dx[..., None] * away_x <= _OWN_SIDE * (away_y**2 + away_x**2)).all(
        axis=-1
    )

    core = np.exp2(-4 * (dy**2 + dx**2) / fwhm**2).astype(np.float32)
    seen = ((weights > 0) * core**2).sum(axis=(1, 2))
    amplitude = np.where(seen > seen.max() / 2, (values * core).sum(axis=(1, 2)) * reciprocal(seen), np.nan)
    level = running_quantile(np.abs(amplitude), _BAND) * np.sign(np.nansum(amplitude))
    amplitude = np.where(np.abs(amplitude - level) < _STEADY * np.abs(level), amplitude, 0)[:, None, None]

    images, centres = [], []
    for first, last in pairwise(np.linspace(0, len(mean), max(round(len(mean) / _BAND), 1) + 1).astype(int)):
        share = amplitude[first:last] * (weights[first:last] > 0)
        power = (share**2).sum(axis=0)
        if (core**2 * (share**2 * weights[first:last]).sum(axis=0)).sum() < _LEAST_SNR**2:
            continue
        image = (share * values[first:last]).sum(axis=0) * reciprocal(power)
        channels = slice(edges[first], edges[last])
        images.append(_with_round_wings(image, own & (power > 0), (dy, dx), *_fsf_at(cube, y, x, channels)))
        middles = (edges[first:last] + edges[first + 1 : last + 1] - 1) / 2
        centres.append(np.average(middles, weights=amplitude[first:last, 0, 0] ** 2))
    if not images:
        return None
    # Beyond the outermost bands the image goes on changing as it did, for half a band.
    half = _BIN * _BAND / 2 if len(images) > 1 else 0
    band = np.interp(
        np.arange(nz),
        [centres[0] - half, *centres, centres[-1] + half],
        np.r_[-0.5, : len(images), len(images) - 0.5],
    )
    return _Star(window, np.array(images, np.float32), band * (len(images) > 1), np.ones(nz, np.float32))


def _with_round_wings(
    image: Array, valid: NDArray[np.bool_], offsets: tuple[Array, Array], fwhm: float, beta: float
) -> Array:
    """The image near its peak, and further out its median in rings, which leaves out other objects."""
    dy, dx = offsets
    inner = valid * np.maximum(image, 0) ** 2 * (dy**2 + dx**2 <= (_CORE * fwhm) ** 2)
    radius = np.hypot(dy - np.average(dy, weights=inner), dx - np.average(dx, weights=inner))
    radii = np.arange(0, radius.max() + 1, 0.5)
    model = np.exp(np.interp(radius, radii, np.log(disc_profile(radii, 0, fwhm, beta))))
    model *= image[inner > 0].sum() / model[inner > 0].sum()
    ring, far = radius.astype(int), valid & (radius > _OWN_IMAGE * fwhm)
    clear = np.unique(ring[far & (model > _CLEAR * spread((image - model)[far]))])
    if len(clear):
        ratios = np.clip(ndimage.median(image / model, np.where(far, ring, -1), clear), 0, _MOST_WINGS)
        model *= np.interp(radius, np.add(clear, 0.5), ratios)
    return np.where(valid & ~far, image, np.maximum(model - model[[0, -1]].min(), 0))


def _with_spectrum(cube: Cube, star: _Star, peak: tuple[int, int], resources: Resources) -> _Star:
    """Fit the core in each channel on a pedestal, which takes up a nebula."""
    reach, (rows, columns) = math.ceil(_CORE * _fsf_at(cube, *peak)[0]), star.window
    y, x, side = peak[0] - rows.start, peak[1] - columns.start, 2 * reach + 1
    padded = np.pad(star.images, ((0, 0), (reach, reach), (reach, reach)))
    image = star._replace(images=padded[:, y : y + side, x : x + side]).light(0, star.spectrum)

    def fit(_: int, flux: Floats, weight: Floats) -> Floats:
        valid = weight > 0
        level = (image * valid).sum(axis=(1, 2), keepdims=True) * reciprocal(
            valid.sum(axis=(1, 2), keepdims=True)
        )
        shape = (image - level) * valid
        return ((shape * flux).sum(axis=(1, 2)) * reciprocal((shape**2).sum(axis=(1, 2)))).astype(np.float32)

    box = Box(0, peak[0] - reach, peak[1] - reach, (cube.shape[0], side, side))
    return star._replace(spectrum=map_cutouts(cube, [box], fit, resources)[0])
