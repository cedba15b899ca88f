"""The stage ``stars``: its parameters, and the function that a recipe runs."""

import math
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy import ndimage

from muse_empbh._data import fitted
from muse_empbh.cube.blocks import map_blocks, scan_channels
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.scratch import scratch_array
from muse_empbh.stages._numerics.robust import reciprocal, running_quantile
from muse_empbh.stages.correct.stars.model import (
    BIN_CHANNELS,
    CORE_WIDTHS,
    around,
    fit_images,
    fit_spectrum,
    fsf_at,
    relative,
)
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Stars

Array = NDArray[np.float64]

_MOST_STARS = 100
"""Only this many of the brightest stars are taken out, since each adds to the time of every later pass."""
_NARROW_CHANNELS = 15
"""A feature is narrow if it stands above the running median of this many channels."""
_GALAXY_SIZE, _GALAXY_LINE = 1.08, 2.0
"""An object is a galaxy if it is this much wider than the FSF, and has a narrow line that is this many times
its continuum plus the noise."""
_LIGHT_AS_NOISE, _LINES_AS_NOISE = fitted("stars.light_as_noise"), fitted("stars.lines_as_noise")
"""These multiples of a star's light and of its narrow features count as noise. Its residual is far smaller,
but is the same over some hundred voxels, and a compact galaxy's lines do not follow its stars."""


class StarsParameters(Parameters):
    """Which objects are taken out."""

    brightness: float = Field(
        2.0, gt=0, description="Subtract a star only if its peak is this many times the noise of a voxel."
    )
    size: float = Field(
        1.35, ge=1, le=5, description="An object counts as a star up to this many times the FSF's width."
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
    edges = np.linspace(0, nz, max(round(nz / BIN_CHANNELS), 1) + 1).astype(int)
    mean, weight = _bin_channels(cube, edges, resources)
    total, signal = np.zeros((2, *cube.shape[1:]))
    for values, weights in zip(mean, weight, strict=True):
        total += weights
        signal += values * weights
    white, noise = signal * reciprocal(total), np.sqrt(nz * reciprocal(total))

    stars, errors = [], []
    image = np.zeros(cube.shape[1:], np.float32)
    sizes = _point_sources(cube, white, noise, params)
    cores = [around(cube, peak, math.ceil(CORE_WIDTHS * fsf_at(cube, *peak)[0])) for peak in sizes]
    for ((y, x), size), core, flux in zip(sizes.items(), cores, _read(cube, cores, resources), strict=True):
        star = fit_images(cube, mean, weight, edges, (y, x), list(sizes), abs(white[y, x]) / noise[y, x])
        if star is None:
            continue
        star = fit_spectrum(star, core, flux)
        narrow = star.spectrum - running_quantile(star.spectrum.astype(float), _NARROW_CHANNELS)
        if size > _GALAXY_SIZE and np.abs(narrow).max() > _GALAXY_LINE * (abs(white[y, x]) + noise[y, x]):
            continue
        # A neighbour's image must not hold this one's wings.
        for b, (first, last) in enumerate(pairwise(edges)):
            light = star.light((first + last) // 2, star.spectrum[first:last].mean(keepdims=True))[0]
            mean[b, *star.window] -= light * (weight[b, *star.window] > 0)
        stars.append(star)
        errors.append(np.hypot(_LIGHT_AS_NOISE * star.spectrum, _LINES_AS_NOISE * narrow).astype(np.float32))
        image[star.window] += star.images.mean(axis=0) * star.spectrum.mean()

    def subtract(start: int, flux: Floats, weight: Floats) -> None:
        for star in stars:
            light = star.light(start, star.spectrum[start : start + len(flux)])
            flux[:, *star.window] -= light * (weight[:, *star.window] > 0)

    def trusted(start: int, spaxels: tuple[slice, slice], weight: Floats) -> Floats:
        weight = weight.copy()
        for star, error in zip(stars, errors, strict=True):
            part = star.within(spaxels)
            own = weight[:, *relative(part.window, spaxels)]
            own /= 1 + own * part.light(start, error[start : start + len(weight)]) ** 2
        return weight

    return Stars(subtract, {"stars": len(stars)}, trusted, image)


def _read(cube: Cube, windows: list[tuple[slice, slice]], resources: Resources) -> list[Floats]:
    """Every channel of each window, NaN without data, from one pass."""
    boxes = [np.empty((cube.shape[0], y.stop - y.start, x.stop - x.start), np.float32) for y, x in windows]

    def copy(start: int, flux: Floats, weight: Floats) -> None:
        for box, window in zip(boxes, windows, strict=True):
            box[start : start + len(flux)] = np.where(weight[:, *window] > 0, flux[:, *window], np.nan)

    map_blocks(cube, copy, resources, None if windows else [])
    return boxes


def _bin_channels(cube: Cube, edges: NDArray[np.int_], resources: Resources) -> tuple[Floats, Floats]:
    """Each bin's mean above its median, and its weight. A star's bright channels count in full."""
    mean, total = (scratch_array((len(edges) - 1, *cube.shape[1:]), resources.max_memory) for _ in range(2))

    def fill(b: int) -> None:
        sums = np.zeros((3, *cube.shape[1:]), np.float32)

        def add(start: int, flux: Floats, weight: Floats) -> None:
            for values, weights in zip(flux, weight, strict=True):
                sums[...] += values, weights > 0, weights

        scan_channels(cube, add, resources, edges[b], edges[b + 1])
        if (valid := sums[1] > 0).any():
            values = sums[0] * reciprocal(sums[1])
            mean[b], total[b] = (values - np.median(values[valid])) * valid, sums[2]

    resources.map(fill, range(len(mean)))
    return mean, total


def _point_sources(
    cube: Cube, white: Array, noise: Array, params: StarsParameters
) -> dict[tuple[int, int], float]:
    """The bright, narrow peaks of either sign, brightest first, with their FWHM over the FSF's."""
    size = np.abs(white)
    fsf = float(np.median(cube.fsf.fwhm)) / cube.pixel_scale
    tops = size == ndimage.maximum_filter(size, 2 * math.ceil(CORE_WIDTHS * fsf) + 1)
    peaks = np.argwhere(tops & (size > params.brightness * noise) & (noise > 0))
    found = {}
    for y, x in peaks[np.argsort(-size[*peaks.T], kind="stable")].tolist():
        fwhm = fsf_at(cube, y, x)[0]
        window = around(cube, (y, x), math.ceil(fwhm))
        near, (dy, dx) = white[window] / white[y, x], np.indices(white[window].shape)
        core = np.maximum(near - 0.5, 0)
        radius = np.hypot(dy - np.average(dy, weights=core), dx - np.average(dx, weights=core))
        # Each spaxel on the flanks gives the width of a Gaussian, and their median ignores a neighbour.
        flank = (noise[window] > 0) & (radius > fwhm / 3) & (radius < 0.7 * fwhm)
        widths = 2 * radius[flank] / np.sqrt(-np.log2(np.clip(near[flank], 1e-3, 0.999)))
        if len(widths) and fwhm / 2 < np.median(widths) <= params.size * fwhm:
            found[y, x] = float(np.median(widths)) / fwhm
    return dict(list(found.items())[:_MOST_STARS])
