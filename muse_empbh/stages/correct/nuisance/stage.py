"""The stage ``nuisance``: its parameters, and the function that a recipe runs."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy import ndimage

from muse_empbh._blas import blas_threads
from muse_empbh._data import fitted
from muse_empbh.cube.blocks import map_blocks, scan_channels
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.cube.rows import runs_of
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.profiles import spatial_variance
from muse_empbh.stages._numerics.refit import nearby_sky
from muse_empbh.stages._numerics.robust import evenly
from muse_empbh.stages._wording import wavelengths_of
from muse_empbh.stages.correct.nuisance.cells import CELL, add_projection, subtract_model, sum_cells
from muse_empbh.stages.correct.nuisance.patterns import (
    CLIP_SIGMA,
    channel_scatter,
    continuum_bias,
    fit_amplitudes,
    learn_spectra,
)
from muse_empbh.stages.correct.nuisance.spikes import spike_remover
from muse_empbh.stages.correct.nuisance.zero_level import zero_level
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Background, Noise, Nuisance, Summary

_SKY_MARGIN = 2
"""This many channels beside a sky line count as part of it, since a shift leaves a residual on its flanks."""
_STRONG_SKY = fitted("nuisance.strong_sky")
"""A sky line with this many times the noise between the sky lines may itself fill a channel."""
_GAS_SCATTER = fitted("nuisance.gas_scatter")
"""Gas fills a channel whose sky cells scatter by this many times their noise. On a sky line, whose residuals
grow faster than its noise, the limit rises as the cube of that noise."""
_FEWEST_GAS_CELLS = 30
"""With fewer sky cells than this, one galaxy or mere chance would pass for such gas."""
_PARTIAL_SUMS = 4
"""A sum is split into a fixed number of parts, so that it adds up in one order on any number of threads."""
_SAMPLED_CELLS = 1000
"""This many cells give a channel's zero level or its scatter, to 4 % of one cell's noise."""
_SKY_COVER = fitted("nuisance.sky_cover")
"""A cell counts as sky if this share of its spaxels is background."""


class NuisanceParameters(Parameters):
    """Parameters of the nuisance model."""

    spike_threshold: float = Field(
        4.5,
        ge=0,
        description="Mask a voxel this many standard deviations too sharp for any source; 0 masks none.",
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
    despiked, has_data = cube.then(despike), np.isfinite(noise.spectrum)
    on_sky_line = np.zeros(nz, bool)
    if params.components:
        on_sky_line = ndimage.binary_dilation(noise.sky_level > params.sky_level, iterations=_SKY_MARGIN)
    channels, sky_cells = np.flatnonzero(on_sky_line & has_data), _sky_cells(background.mask)
    sample = evenly(sky_cells, _SAMPLED_CELLS)
    cell_noise = math.sqrt(spatial_variance(np.ones(CELL), noise.correlation))
    cells = _measure_cells(despiked, sample, channels, cell_noise, params.zero_level, resources)

    # A nebula that fills the field has many lines, which would be learnt as a pattern of the sky.
    weak = nearby_sky(cube, noise) < _STRONG_SKY
    kept = np.flatnonzero(~(ndimage.binary_dilation(cells.nebular, iterations=_SKY_MARGIN) & weak)[channels])
    for new, old in enumerate(kept):  # in place, since a mosaic's cells take much memory
        cells.on_sky_lines[new] = cells.on_sky_lines[old]
    channels, cells = channels[kept], cells._replace(on_sky_lines=cells.on_sky_lines[: len(kept)])

    # The model of a channel, in units of its noise, is its row of ``loadings`` times ``maps``.
    loadings, maps = np.zeros((nz, 0), np.float32), np.zeros((0, ny * nx), np.float32)
    with blas_threads(1):  # a threaded product adds up in another order
        spectra = learn_spectra(cells.on_sky_lines, sky_cells, channels, params.components, resources)
        if len(spectra):
            amplitudes = fit_amplitudes(cells.on_sky_lines, spectra, resources)
            maps = _pattern_maps(despiked, cells, channels, spectra, amplitudes, cell_noise, resources)
            between = has_data & ~on_sky_line
            stretches, mixtures = continuum_bias(cells.sampled, amplitudes[:, sample], between)
            loadings = np.hstack([np.zeros((nz, len(spectra)), np.float32), stretches])
            loadings[channels, : len(spectra)] = spectra.T
            maps = np.vstack([maps, mixtures @ maps])
    zero = cells.zero

    def remove(start: int, flux: Floats, weight: Floats) -> None:
        subtract_model(flux, weight, zero[start:], loadings[start:], maps)
        despike(start, flux, weight)

    summary: Summary = {
        "components": len(spectra),
        "sky_channels": len(channels),
        "levelled_channels": int(np.count_nonzero(zero)),
    }
    patterns = maps[: len(spectra)].reshape(-1, ny, nx)
    return Nuisance(
        remove, summary, patterns, loadings[:, : len(spectra)], zero != 0, _gas_notes(cube, cells, noise)
    )


def _gas_notes(cube: Cube, cells: "_Cells", noise: Noise) -> tuple[str, ...]:
    """A warning, if the empty sky is more uneven in some channels than any sky line there can explain."""
    uneven = channel_scatter(cells.sampled)[:, 0] > _GAS_SCATTER * nearby_sky(cube, noise) ** 3
    if not uneven.any() or cells.sampled.shape[1] < _FEWEST_GAS_CELLS:
        return ()
    return (
        f"Gas seems to cover much of the field, at {wavelengths_of(cube, uneven)}. It may be a foreground "
        "nebula, or belong to a large galaxy. Its flux may be too low, since part of it is subtracted with "
        "the sky. The default recipe can list its knots as separate lines, which --recipe extended joins. To "
        "leave it out, pass --exclude-wavelength LOW HIGH.",
    )


class _Cells(NamedTuple):
    """The flux in the cells, less each channel's zero level and over its noise. It is zero without data."""

    zero: Floats
    on_sky_lines: Floats
    """Every cell, in the channels that hold sky lines."""
    sampled: Floats
    """A sample of the sky's cells, in every channel."""
    nebular: NDArray[np.bool_]
    """Whether uneven flux of one sign fills the sky in each channel."""


def _sky_cells(background: NDArray[np.bool_]) -> NDArray[np.intp]:
    """The flat indices of the cells that lie mostly in the background."""
    ny, nx = background.shape
    padded = np.pad(background, ((0, -ny % CELL), (0, -nx % CELL)))
    coverage = padded.reshape(-1, CELL, padded.shape[1] // CELL, CELL).sum(axis=(1, 3))
    return np.flatnonzero(coverage >= _SKY_COVER * coverage.max())


def _measure_cells(
    cube: Cube,
    sample: NDArray[np.intp],
    channels: NDArray[np.intp],
    cell_noise: float,
    find_zero: bool,
    resources: Resources,
) -> _Cells:
    """Sum the cube in cells, in one pass. ``channels`` lists those with sky lines."""
    nz, ny, nx = cube.shape
    count = math.ceil(ny / CELL) * math.ceil(nx / CELL)
    shapes = nz, (len(channels), count), (nz, len(sample))
    zero, on_sky_lines, sampled = (np.zeros(shape, np.float32) for shape in shapes)
    cells = _Cells(zero, on_sky_lines, sampled, np.zeros(nz, bool))

    def measure(start: int, flux: Floats, weight: Floats) -> None:
        block, sums = slice(start, start + len(flux)), np.zeros((len(flux), 3, count), np.float32)
        sum_cells(flux, weight, sums)
        value, inverse_error, voxels = sums.swapaxes(0, 1)
        noise = np.float32(cell_noise) * np.sqrt(np.maximum(voxels, 1))
        total = np.where(voxels[:, sample] > 0, inverse_error[:, sample], np.float32(np.nan))
        level, cells.nebular[block] = zero_level(value[:, sample] / total, noise[:, sample] / total)
        if find_zero:
            cells.zero[block] = level
        levelled = (value - cells.zero[block, None] * inverse_error) / noise
        rows = slice(*np.searchsorted(channels, [block.start, block.stop]))
        cells.on_sky_lines[rows], cells.sampled[block] = levelled[channels[rows] - start], levelled[:, sample]

    map_blocks(cube, measure, resources)
    return cells


def _pattern_maps(
    cube: Cube,
    cells: _Cells,
    channels: NDArray[np.intp],
    spectra: Floats,
    amplitudes: Floats,
    cell_noise: float,
    resources: Resources,
) -> Floats:
    """Each spectrum's amplitude in each spaxel. In a cell that holds a line, the cell's fit stands in."""
    nz, ny, nx = cube.shape

    def project(group: NDArray[np.intp]) -> Floats:
        maps = np.zeros((len(spectra), ny * nx), np.float32)

        def add(z: int, flux: Floats, weight: Floats) -> None:
            first = np.searchsorted(channels, z)
            rows = slice(first, first + len(flux))
            loadings = np.ascontiguousarray(spectra[:, rows].T)
            # This goes row by row, since the rounding of a matrix product depends on its shape.
            model = np.array([loading @ amplitudes for loading in loadings])
            residual = np.abs(cells.on_sky_lines[rows] - model)
            scatter = channel_scatter(residual[:, :: 1 + residual.shape[1] // _SAMPLED_CELLS])
            model *= cell_noise / CELL
            add_projection(
                flux, weight, cells.zero[z:], residual > CLIP_SIGMA * scatter, model, loadings, maps
            )

        for start, stop in runs_of(np.isin(np.arange(nz), group)).tolist():
            scan_channels(cube, add, resources, start, stop)
        return maps

    groups = np.array_split(channels, min(_PARTIAL_SUMS, len(channels)))
    return functools.reduce(np.add, resources.map(project, groups))
