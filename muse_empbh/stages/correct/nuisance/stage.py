"""The stage ``nuisance``: its parameters, and the function that a recipe runs."""

import functools
import math

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy import ndimage

from muse_empbh._blas import blas_threads
from muse_empbh.cube.blocks import channel_ranges, map_blocks
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.profiles import spatial_variance
from muse_empbh.stages._numerics.robust import SIGMA_PER_MAD, evenly, row_median
from muse_empbh.stages.correct.nuisance.cells import CELL, add_projection, subtract_model
from muse_empbh.stages.correct.nuisance.levels import measure_cells
from muse_empbh.stages.correct.nuisance.patterns import OUTLIER, continuum_echo, fit_amplitudes, learn_spectra
from muse_empbh.stages.correct.nuisance.scattered import take_out_scattered_light
from muse_empbh.stages.correct.nuisance.spikes import spike_remover
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Background, Noise, Nuisance, Summary

_SKY_MARGIN = 2
"""Channels beside a sky line that count as sky: a shift or a broadening leaves its residual on the flanks."""
_STRONG_SKY = 2.5
"""Noise over that between sky lines, from which a sky line's residual may be what fills a channel. Fitted."""
_GROUPS = 4
"""Partial sums. Their number is fixed, so that they add up in one order whatever the number of threads."""
_SAMPLED_CELLS = 1000
"""Cells that give a channel's zero level or scatter, to 4 % of one cell's noise."""
_SKY_COVER = 0.75
"""Share of a cell's spaxels that must be background for it to count as sky. Fitted."""


class NuisanceParameters(Parameters):
    """Parameters of the nuisance model."""

    spike_threshold: float = Field(
        4.5,
        ge=0,
        description="Standard deviations above any source's shape that make a spike; 0 keeps spikes.",
    )
    zero_level: bool = Field(True, description="Subtract each channel's median over the background.")
    components: int = Field(
        20, ge=0, le=200, description="The most sky-residual spectra to remove; fewer if fewer stand out."
    )
    sky_level: float = Field(
        1.08, ge=0, description="The noise, over its level between sky lines, that marks a channel as sky."
    )


@in_phase(Phase.CORRECT)
def model_nuisance(
    cube: Cube,
    background: Background,
    noise: Noise,
    params: NuisanceParameters = NuisanceParameters(),
    resources: Resources = Resources(),
) -> Nuisance:
    """Model the spikes, each channel's zero level, and the residuals of sky lines.

    Parameters
    ----------
    cube : Cube
        With the continuum subtracted, and weights that match its noise.
    background : Background
        The spaxels from which the residuals are learnt.
    noise : Noise
        It tells which channels hold sky lines.
    params : NuisanceParameters, optional
        The stage's parameters.
    resources : Resources, optional
        The threads and memory to use. They never change the result.

    Returns
    -------
    Nuisance
        Its ``apply(cube)`` is the cube without them.

    Examples
    --------
    >>> from muse_empbh.cube import example_path
    >>> from muse_empbh.pipeline import load_recipe, run_stages
    >>> made = run_stages(example_path("udf"), load_recipe(), until="noise")
    >>> nuisance = model_nuisance(made["cube"], made["background"], made["noise"])
    >>> flux, weight = nuisance.apply(made["cube"]).read()
    """
    nz, ny, nx = cube.shape
    despike = spike_remover(cube, params.spike_threshold or np.inf)
    despiked = cube.then(despike)
    is_sky = ndimage.binary_dilation(noise.sky_level > params.sky_level, iterations=_SKY_MARGIN)
    if noise.uneven is not None:  # a nebula has many lines, which would be learnt as a pattern of the sky
        weak = ndimage.maximum_filter1d(noise.sky_level, 2 * _SKY_MARGIN + 1) < _STRONG_SKY
        is_sky &= ~(ndimage.binary_dilation(noise.uneven, iterations=_SKY_MARGIN) & weak)
    channels = np.flatnonzero(is_sky & np.isfinite(noise.spectrum) & (params.components > 0))
    row_of = np.full(nz, -1)
    row_of[channels] = np.arange(len(channels))

    padded = np.pad(background.mask, ((0, -ny % CELL), (0, -nx % CELL)))
    coverage = padded.reshape(-1, CELL, padded.shape[1] // CELL, CELL).sum(axis=(1, 3)).ravel()
    sky_cells = np.flatnonzero(coverage >= _SKY_COVER * coverage.max())
    cell_noise = math.sqrt(spatial_variance(np.ones(CELL), noise.correlation))
    sample = evenly(sky_cells, _SAMPLED_CELLS)
    measured = measure_cells(despiked, sample, row_of, cell_noise, params.zero_level, resources)
    scattered = None
    if isinstance(light := background.scattered_light, np.ndarray) and params.zero_level:
        scattered = take_out_scattered_light(light, noise, measured, sample, row_of, cell_noise)
        despiked = despiked.then(functools.partial(_subtract, np.zeros(nz, np.float32), *scattered))
    zero, cells, sampled = measured[:3]

    # The model of a channel, in units of its noise, is its row of ``loadings`` times ``maps``.
    loadings, maps = np.zeros((nz, 0), np.float32), np.zeros((0, ny * nx), np.float32)
    with blas_threads(1):  # a threaded product adds up in another order
        spectra = learn_spectra(cells, sky_cells, channels, params.components, resources)
        if len(spectra):
            amplitudes = fit_amplitudes(cells, spectra, resources)
            maps = _project(despiked, zero, channels, spectra, cells, amplitudes, cell_noise, resources)
            between = (row_of < 0) & np.isfinite(noise.spectrum)
            stretches, mixtures = continuum_echo(sampled, amplitudes[:, sample], between)
            loadings = np.hstack([np.zeros((nz, len(spectra)), np.float32), stretches])
            loadings[channels, : len(spectra)] = spectra.T
            maps = np.vstack([maps, mixtures @ maps])
    if scattered:
        loadings, maps = np.hstack([loadings, scattered[0]]), np.vstack([maps, scattered[1]])

    def remove(start: int, flux: Floats, weight: Floats) -> None:
        _subtract(zero, loadings, maps, start, flux, weight)
        despike(start, flux, weight)

    summary: Summary = {
        "components": len(spectra),
        "sky_channels": len(channels),
        "levelled_channels": int(np.count_nonzero(zero)),
    }
    patterns = maps[: len(spectra)].reshape(-1, ny, nx)
    return Nuisance(remove, summary, patterns, loadings[:, : len(spectra)], zero != 0)


def _subtract(zero: Floats, loadings: Floats, maps: Floats, start: int, flux: Floats, weight: Floats) -> None:
    subtract_model(flux, weight, zero[start:], loadings[start:], maps)


def _project(
    cube: Cube,
    zero: Floats,
    channels: NDArray[np.intp],
    spectra: Floats,
    cells: Floats,
    amplitudes: Floats,
    cell_noise: float,
    resources: Resources,
) -> Floats:
    """Each spectrum's amplitude in each spaxel. In a cell that holds a line, the cell's fit stands in."""
    _, ny, nx = cube.shape
    one_thread = Resources(threads=1)

    def project(group: NDArray[np.intp]) -> Floats:
        maps = np.zeros((len(spectra), ny * nx), np.float32)

        def add(z: int, flux: Floats, weight: Floats) -> None:
            rows = slice(first := np.searchsorted(channels, z), first + len(flux))
            loadings = np.ascontiguousarray(spectra[:, rows].T)
            # Row by row: the rounding of a matrix product depends on its shape.
            model = np.array([loading @ amplitudes for loading in loadings])
            residual = np.abs(cells[rows] - model)
            sample = residual[:, :: 1 + residual.shape[1] // _SAMPLED_CELLS]
            scatter = SIGMA_PER_MAD * row_median(sample.copy())
            outlier = residual > OUTLIER * np.maximum(scatter, 1)[:, None]
            model *= cell_noise / CELL
            add_projection(flux, weight, zero[z:], outlier, model, loadings, maps)

        runs = np.split(group, np.flatnonzero(np.diff(group) > 1) + 1)
        blocks = [block for run in runs for block in channel_ranges(cube, resources, run[0], run[-1] + 1)]
        map_blocks(cube, add, one_thread, blocks)
        return maps

    groups = np.array_split(channels, min(_GROUPS, len(channels)))
    return functools.reduce(np.add, resources.map(project, groups))
