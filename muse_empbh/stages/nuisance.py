"""What is neither noise nor a line: spikes, each channel's zero level, and the patterns of sky lines."""

import functools
import math

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy import ndimage
from threadpoolctl import threadpool_limits

from muse_empbh.cube.blocks import channel_ranges, map_blocks
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.jit import kernel, uint64
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.stages._patterns import OUTLIER, fit_amplitudes, learn_spectra
from muse_empbh.stages._profiles import variance_factor
from muse_empbh.stages._robust import evenly, row_median, significant
from muse_empbh.stages._spikes import spike_remover
from muse_empbh.stages.products import Background, Correction, Noise, Summary

__all__ = ["NuisanceParameters", "model_nuisance"]

_CELL = 4  # spaxels on a side
_SKY_MARGIN = 2  # channels: a shifted or broadened sky line leaves its residual on its flanks
_GROUPS = 4  # fixed, so that sums add up in one order whatever the number of threads
_STRIP = 1024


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


def model_nuisance(
    cube: Cube,
    background: Background,
    noise: Noise,
    params: NuisanceParameters = NuisanceParameters(),
    resources: Resources = Resources(),
) -> Correction:
    """Model the nuisance in a continuum-subtracted cube whose weights match its noise."""
    nz, ny, nx = cube.shape
    despike = spike_remover(cube, params.spike_threshold or np.inf)
    despiked = cube.then(despike)
    is_sky = ndimage.binary_dilation(noise.sky_level > params.sky_level, iterations=_SKY_MARGIN)
    channels = np.flatnonzero(is_sky & np.isfinite(noise.spectrum) & (params.components > 0))
    row_of = np.full(nz, -1)
    row_of[channels] = np.arange(len(channels))

    padded = np.pad(background.mask, ((0, -ny % _CELL), (0, -nx % _CELL)))
    coverage = padded.reshape(-1, _CELL, padded.shape[1] // _CELL, _CELL).sum(axis=(1, 3)).ravel()
    sky_cells = np.flatnonzero(coverage >= 0.75 * coverage.max())
    cell_noise = math.sqrt(math.prod(variance_factor(np.ones(_CELL), row) for row in noise.correlation[1:]))
    zero, cells = _measure_cells(despiked, sky_cells, row_of, cell_noise, params.zero_level, resources)

    with threadpool_limits(1):  # a threaded product adds up in another order
        spectra = learn_spectra(cells, sky_cells, channels, params.components, resources)
        maps = np.zeros((0, ny * nx), np.float32)
        if len(spectra):
            amplitudes = fit_amplitudes(cells, spectra, resources)
            maps = _project(despiked, zero, channels, spectra, cells, amplitudes, cell_noise, resources)
    loadings = np.ascontiguousarray(spectra.T)

    def remove(start: int, flux: Floats, weight: Floats) -> None:
        block = slice(start, start + len(flux))
        _subtract(flux, weight, zero[block], row_of[block], loadings, maps)
        despike(start, flux, weight)

    summary: Summary = {
        "components": len(spectra),
        "sky_channels": len(channels),
        "levelled_channels": int(np.count_nonzero(zero)),
    }
    return Correction(remove, summary)


def _measure_cells(
    cube: Cube,
    sky_cells: NDArray[np.intp],
    row_of: NDArray[np.intp],
    cell_noise: float,
    level: bool,
    resources: Resources,
) -> tuple[Floats, Floats]:
    """Each channel's zero level, and the cells of the sky channels in units of their noise."""
    nz, ny, nx = cube.shape
    count = -(-ny // _CELL) * -(-nx // _CELL)
    cells = np.empty((row_of.max() + 1, count), np.float32)
    zero = np.zeros(nz, np.float32)
    sample = evenly(sky_cells, 1000)

    def measure(start: int, flux: Floats, weight: Floats) -> None:
        sums = np.zeros((len(flux), 3, count), np.float32)
        _sum_cells(flux, weight, sums)
        value, inverse_error, voxels = sums.swapaxes(0, 1)
        unit = np.float32(cell_noise) * np.sqrt(np.maximum(voxels, 1))
        block = slice(start, start + len(flux))
        if level:
            sampled = np.where(voxels[:, sample] > 0, inverse_error[:, sample], np.float32(np.nan))
            zero[block] = _zero_level(value[:, sample] / sampled, unit[:, sample] / sampled)
        rows = row_of[block]
        cells[rows[rows >= 0]] = ((value - zero[block, None] * inverse_error) / unit)[rows >= 0]

    map_blocks(cube, measure, resources)
    return zero, cells


def _zero_level(means: np.ndarray, errors: np.ndarray) -> NDArray[np.float64]:
    """Each row's median, unless it is within its error or within the cells' scatter beyond noise.

    A nebula that fills the field moves the median too, but unevenly.
    """
    count = np.isfinite(means).sum(axis=1)
    median = row_median(means.copy())
    scatter = 1.4826 * row_median(np.abs(means - median[:, None].astype(np.float32)) / errors)
    limit = 2.5 * scatter / np.sqrt(np.maximum(count, 1)) + 2 * np.sqrt(np.maximum(scatter**2 - 1.3, 0))
    return significant(median, row_median(errors) * limit) * (count >= 8)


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
            scatter = 1.4826 * row_median(residual[:, :: 1 + residual.shape[1] // 1000].copy())
            outlier = residual > OUTLIER * np.maximum(scatter, 1)[:, None]
            model *= cell_noise / _CELL
            _add_projection(flux, weight, zero[z:], outlier, model, loadings, maps)

        runs = np.split(group, np.flatnonzero(np.diff(group) > 1) + 1)
        blocks = [block for run in runs for block in channel_ranges(cube, resources, run[0], run[-1] + 1)]
        map_blocks(cube, add, one_thread, blocks)
        return maps

    groups = np.array_split(channels, min(_GROUPS, len(channels)))
    return functools.reduce(np.add, resources.map(project, groups))


@kernel
def _sum_cells(flux: Floats, weight: Floats, sums: Floats) -> None:
    """For each cell: the sums of flux over its error, of the inverse errors, and of the valid voxels."""
    nz, ny, nx = flux.shape
    across = -(-nx // _CELL)
    strip = np.zeros((3, across * _CELL), np.float32)
    value, inverse, valid = strip[0], strip[1], strip[2]
    for z in range(nz):
        for y in range(ny):
            f, w = flux[z, y], weight[z, y]
            for x in range(uint64(nx)):
                root = np.sqrt(w[x])
                value[x] += f[x] * root
                inverse[x] += root
                valid[x] += np.float32(root > 0)
            if y % _CELL == _CELL - 1 or y == ny - 1:
                for k in range(3):
                    columns, out = strip[k], sums[z, k, (y // _CELL) * across :]
                    for c in range(uint64(across)):
                        for j in range(uint64(_CELL)):
                            out[c] += columns[c * uint64(_CELL) + j]
                    for x in range(uint64(nx)):
                        columns[x] = 0


@kernel
def _add_projection(
    flux: Floats,
    weight: Floats,
    zero: Floats,
    outlier: np.ndarray,
    model: Floats,
    loadings: Floats,
    maps: Floats,
) -> None:
    nz, ny, nx = flux.shape
    across = -(-nx // _CELL)
    for z in range(nz):
        f, w, level = flux[z].reshape(-1), weight[z].reshape(-1), zero[z]
        for i in range(uint64(len(f))):
            f[i] = (f[i] - level) * np.sqrt(w[i])
        for cell in range(outlier.shape[1]):
            if outlier[z, cell]:
                top, left = cell // across * _CELL, cell % across * _CELL
                for y in range(top, min(top + _CELL, ny)):
                    for x in range(left, min(left + _CELL, nx)):
                        flux[z, y, x] = model[z, cell]
    for begin in range(0, ny * nx, _STRIP):
        for k in range(len(maps)):
            out = maps[k, begin : begin + _STRIP]
            for z in range(nz):
                f, factor = flux[z].reshape(-1)[begin:], loadings[z, k]
                for i in range(uint64(len(out))):
                    out[i] += factor * f[i]


@kernel
def _subtract(
    flux: Floats, weight: Floats, zero: Floats, rows: np.ndarray, loadings: Floats, maps: Floats
) -> None:
    model = np.empty(_STRIP, np.float32)
    # Channels innermost, so that a strip of the maps is fetched from memory once for the whole block.
    for begin in range(0, maps.shape[1], _STRIP):
        for z in range(len(flux)):
            components, level = len(maps) if rows[z] >= 0 else 0, zero[z]
            if components == 0 and level == 0:
                continue
            f = flux[z].reshape(-1)[begin : begin + _STRIP]
            w = weight[z].reshape(-1)[begin:]
            for i in range(uint64(len(f))):
                model[i] = 0
            for k in range(components):
                pattern, factor = maps[k, begin:], loadings[rows[z], k]
                for i in range(uint64(len(f))):
                    model[i] += factor * pattern[i]
            for i in range(uint64(len(f))):
                cleaned = f[i] - level - model[i] / np.sqrt(w[i])
                f[i] = cleaned if w[i] > 0 else np.float32(0)
