"""Some peaks in all the exposures, on one scale and with errors that match the exposures' scatter."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh._blas import blas_threads
from muse_empbh.cube.model import Cube
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.profiles import WHITE_NOISE
from muse_empbh.stages._numerics.refit import SKY_LINE
from muse_empbh.stages.products import UNRESOLVED, Exposures, Extrema, Noise, Peaks, Samples, Template
from muse_empbh.stages.vet.consistency.agreement import Measurements, extra_scatter, registered
from muse_empbh.stages.vet.consistency.fluxes import Array, measure_peaks, plan_apertures

_SKY_CLASSES = (SKY_LINE, 2.0)
"""These are levels of the noise over that between sky lines. The channels between two of them share a factor
on the errors, since the exposures keep the residuals of the sky."""
_CONTROLS = 1000
"""That factor comes from this many fluxes at random places in each class, which give it to 5 %."""
_CELL = 10
"""The lines in a square of this many spaxels on a side count as one object's."""


class Observation(NamedTuple):
    """What `observe` found."""

    seen: Measurements
    covering: NDArray[np.int16]
    """For each peak, the exposures that have data at its voxel."""
    scatter: Array
    """For each peak, the factor by which its errors were raised."""
    scales: Array
    """For each exposure, what its fluxes were divided by."""
    offsets: Array
    """(3, exposures): what was taken off its positions."""


def observe(
    cube: Cube,
    extrema: Extrema,
    peaks: Peaks,
    sign: NDArray[np.int8],
    exposures: Exposures,
    noise: Noise | None,
    resources: Resources,
) -> Observation:
    """Measure some of the peaks of ``extrema``, each negated if its ``sign`` is."""
    classes = np.digitize(noise.sky_level, _SKY_CLASSES) if noise else np.zeros(cube.shape[0], np.intp)
    groups = [peaks, *_controls(extrema, classes, math.ceil(_CONTROLS / len(exposures.members)))]
    seen, covering = _measure(cube, Peaks.concatenate(groups), extrema.templates, exposures, noise, resources)
    own, *blank = (seen.rows(slice(*ends)) for ends in pairwise(np.cumsum([0, *map(len, groups)])))
    scatter = np.maximum.accumulate([extra_scatter(each) for each in blank])[classes[peaks.z]]
    seen = Measurements(own.values * sign[:, None], own.weights / scatter[:, None] ** 2)
    cells = peaks.y.astype(np.intp) // _CELL * cube.shape[2] + peaks.x // _CELL
    seen, scales, offsets = registered(seen, cells)
    return Observation(seen, covering[: len(peaks)], scatter, scales, offsets)


def _measure(
    cube: Cube,
    peaks: Peaks,
    templates: tuple[Template, ...],
    exposures: Exposures,
    noise: Noise | None,
    resources: Resources,
) -> tuple[Measurements, NDArray[np.int16]]:
    """Each peak in each exposure, and how many of those cover it."""
    if not templates:
        peaks, templates = replace(peaks, template=np.zeros_like(peaks.template)), (UNRESOLVED,)
    spectrum = np.nan_to_num(noise.spectrum) if noise else np.ones(cube.shape[0])
    correlation = noise.correlation if noise else WHITE_NOISE
    batches = plan_apertures(cube, peaks, templates, spectrum, correlation, len(exposures.members))
    values, variances = np.empty((2, 4, len(peaks), len(exposures.members)))
    covered = np.empty(values.shape[1:], bool)

    def measure(task: tuple[int, int]) -> None:
        number, batch = task[0], batches[task[1]]
        own, variance, covered[batch.rows, number] = measure_peaks(exposures.members[number], batch)
        values[:, batch.rows, number], variances[:, batch.rows, number] = own.T, variance.T

    with blas_threads(1):  # a threaded product adds up in another order
        resources.map(measure, np.ndindex(len(exposures.members), len(batches)))
    return Measurements(values, 1 / variances), covered.sum(axis=1, dtype=np.int16)


def _controls(extrema: Samples, classes: NDArray[np.intp], count: int) -> list[Peaks]:
    """For each class of channels, places that owe nothing to the data."""
    rng, spaxels, controls = np.random.default_rng(0), np.argwhere(extrema.valid_channels > 0), []
    for own in range(classes.max() + 1):
        channels = np.flatnonzero(classes == own)
        size = count if len(channels) else 0
        y, x, z = (a.astype(np.int16) for a in (*rng.choice(spaxels, size).T, rng.choice(channels, size)))
        controls.append(Peaks(np.zeros(size, np.float32), x, y, z, np.zeros(size, np.uint8)))
    return controls
