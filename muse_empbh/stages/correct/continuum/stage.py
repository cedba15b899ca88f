"""The stage ``continuum``: its parameters, and the function that a recipe runs."""

import math

import numpy as np
from pydantic import Field

from muse_empbh.cube.blocks import scan_channels
from muse_empbh.cube.model import Cube, Floats, RowWise, Spans
from muse_empbh.errors import InputError
from muse_empbh.jit import kernel, uint64
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.scratch import scratch_array
from muse_empbh.stages._numerics.convolve import fold
from muse_empbh.stages._numerics.profiles import typical_profile
from muse_empbh.stages.correct.continuum.broad_light import BroadLight, find_broad_light
from muse_empbh.stages.correct.continuum.long import fit_long
from muse_empbh.stages.correct.continuum.running import HALF_WINDOW, sum_over_bins
from muse_empbh.stages.correct.continuum.short import MOST_BINS, fit_short
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Continuum, Summary


class ContinuumParameters(Parameters):
    """Parameters of the continuum fit."""

    window: int = Field(153, ge=9, description="Channels in the flexible fit, used on continuum objects.")
    sky_window: int = Field(
        765,
        ge=9,
        le=100_000,
        description="Channels in the stiff fit, used where the spectrum shows no structure.",
    )


@in_phase(Phase.CORRECT)
def estimate_continuum(
    cube: Cube, params: ContinuumParameters = ContinuumParameters(), resources: Resources = Resources()
) -> Continuum:
    """Fit the continuum of every spaxel, leaving out lines of either sign.

    Sky that was left in the cube, and scattered light, are fitted first and subtracted with it.

    Parameters
    ----------
    cube : Cube
        As loaded.
    params : ContinuumParameters, optional
        The stage's parameters.
    resources : Resources, optional
        The threads and memory to use. They never change the result.

    Returns
    -------
    Continuum
        Its ``apply(cube)`` is the cube less the continuum, and ``white`` the white-light image.

    Examples
    --------
    >>> from muse_empbh.cube import example_path, load_cube
    >>> estimate_continuum(load_cube(example_path("udf"))).white.shape
    (30, 30)
    """
    nz = cube.shape[0]
    short = nz < params.window
    width = math.ceil(nz / MOST_BINS) if short else params.window // (2 * HALF_WINDOW + 1)
    edges = np.linspace(0, nz, round(nz / width) + 1).astype(int)
    centres = (edges[:-1] + edges[1:] - 1) / 2

    broad_light = find_broad_light(cube)
    mean, weight = _bin_channels(cube, edges, broad_light, resources)
    filled = np.flatnonzero(resources.map(np.any, weight))
    if not len(filled):
        raise InputError(
            f"{cube.name}: no voxel holds valid data. Check the cube, its variance and the mask."
        )
    fsf = fold(typical_profile(cube))
    if short:
        knots, flexible = fit_short(mean, weight, fsf), np.zeros_like(mean[0])
    else:
        knots, flexible = fit_long(mean, weight, filled, fsf, params.sky_window // (2 * width), resources)
    white, white_weight = _white_light(knots, weight, resources)

    # Each channel's place among the knots. Beyond the outermost ones, the continuum goes on at their slope.
    position = np.zeros(nz)
    if len(centres) > 1:
        extended = np.r_[2 * centres[0] - centres[1], centres, 2 * centres[-1] - centres[-2]]
        position = np.interp(np.arange(nz), extended, np.arange(-1, len(centres) + 1))

    def subtract(start: int, flux: Floats, weight: Floats, spans: Spans) -> None:
        _subtract(flux, weight, spans, knots, position[start:])

    correction = RowWise(subtract)
    if broad_light:
        correction = broad_light.correction(params.window).then(correction)
    summary: Summary = {
        "knots": len(knots),
        "flexible_share": round(float((flexible[white_weight > 0] > 0.5).mean()), 3),
        "sky_left_in": broad_light is not None,
        "scattered_light": broad_light is not None and bool(broad_light.image.any()),
    }
    return Continuum(correction, summary, knots, centres, white, white_weight)


def _bin_channels(
    cube: Cube, edges: np.ndarray, broad_light: BroadLight | None, resources: Resources
) -> tuple[Floats, Floats]:
    """The weighted mean above the broad light, and the total weight, of each bin of channels."""
    mean, total = (scratch_array((len(edges) - 1, *cube.shape[1:]), resources.max_memory) for _ in range(2))

    def fill(b: int) -> None:
        # These are summed here and stored once, since each write to an array on disk is slow.
        sums, weights = np.zeros((2, *cube.shape[1:]), np.float32)

        def add(start: int, flux: Floats, weight: Floats) -> None:
            if broad_light:
                broad_light.measure_and_subtract(start, flux, weight)
            _accumulate(flux, weight, sums, weights)

        scan_channels(cube, add, resources, edges[b], edges[b + 1])
        np.divide(sums, np.where(weights > 0, weights, np.float32(1)), out=mean[b])
        total[b] = weights

    resources.map(fill, range(len(mean)))
    return mean, total


def _white_light(knots: Floats, weight: Floats, resources: Resources) -> tuple[Floats, Floats]:
    """The weighted mean of the continuum over wavelength, and its weight."""

    def weighted(b: int) -> Floats:
        return np.abs(weight[b]) * np.array([knots[b], np.ones_like(knots[b])])

    white, white_weight = sum_over_bins(weighted, np.arange(len(knots)), resources)
    np.divide(white, white_weight, out=white, where=white_weight > 0)
    return white, white_weight


@kernel
def _accumulate(flux: Floats, weight: Floats, sums: Floats, totals: Floats) -> None:
    """Add each channel's weighted flux to ``sums``, and its weight to ``totals``."""
    s, t = sums.reshape(-1), totals.reshape(-1)
    for z in range(len(flux)):
        f, w = flux[z].reshape(-1), weight[z].reshape(-1)
        for i in range(uint64(len(f))):
            s[i] += f[i] * w[i]
            t[i] += w[i]


@kernel
def _subtract(flux: Floats, weight: Floats, spans: Spans, knots: Floats, position: np.ndarray) -> None:
    """Subtract the straight line between the two nearest knots. A voxel without data is set to zero."""
    for z in range(len(flux)):
        b = max(min(int(position[z]), len(knots) - 2), 0)
        share = np.float32(position[z] - b)
        f, w = flux[z].reshape(-1), weight[z].reshape(-1)
        left, right = knots[b].reshape(-1), knots[min(b + 1, len(knots) - 1)].reshape(-1)
        for span in range(len(spans)):
            for i in range(uint64(spans[span, 0]), uint64(spans[span, 1])):
                rest = f[i] - (left[i] + share * (right[i] - left[i]))
                f[i] = rest if w[i] > 0 else np.float32(0)
