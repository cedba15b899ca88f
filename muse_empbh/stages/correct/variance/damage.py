"""Channels, slices and borders where STAT is far from the truth.

Light moves a voxel to one side of zero, and noise to both. So the noise is judged by the side that strays
less, in each channel and in each cell, which is one spaxel over a stretch of channels. No star, galaxy or
nebula then passes for damage. A damaged channel is masked, and a damaged cell gets the variance that it
shows.

Damage goes unseen under a bright continuum or a sky that was left in, since every voxel there lies on one
side. A bright, wide line in the very last channels of a cut cube can be masked.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from muse_empbh._data import fitted
from muse_empbh.cube.blocks import map_blocks
from muse_empbh.cube.model import Cube, Floats, Spans
from muse_empbh.jit import kernel, uint64
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.profiles import RESOLUTION_CHANNELS
from muse_empbh.stages._numerics.robust import evenly, row_median, spread
from muse_empbh.stages._wording import between, some_of, wavelengths_of
from muse_empbh.stages.correct.variance.sample import Sample
from muse_empbh.stages.products import Summary

_CELL = 32 * RESOLUTION_CHANNELS
"""A cell has about this many channels."""
_READ = 20
"""This many of them are read, which gives its noise to 16 %."""
_END = 8 * RESOLUTION_CHANNELS
"""This many channels at each end of the spectrum are compared with the next twice as many."""
_STRAY_SHARE = 0.1
"""A channel is judged by how far this share of its spaxels strays. A damaged slice covers less."""
_CHANNEL_LENIENCE = fitted("damage.channel_lenience")
"""A channel may be this much noisier than a cell, since later stages mend single channels."""
_THIN = 2.5
"""A strip that is narrower than this many FSF widths cannot be a deep pointing of a mosaic."""
_COMPARED_CHANNELS = 64
"""The usual noise over STAT is measured in this many pairs of channels."""
_WORTH_A_WARNING = 10
"""Every real cube has a few bad spaxels. It takes this many that touch to raise a warning."""


class _Cells(NamedTuple):
    """The damaged cells of one stretch of channels."""

    spaxels: NDArray[np.intp]
    variance: Floats
    """The least variance of each, over the typical one of a channel."""


@dataclass(frozen=True, eq=False)
class Damage:
    """The damaged parts of a cube."""

    channels: NDArray[np.bool_]
    edges: NDArray[np.intp]
    """The first channel of each stretch, and the end of the last."""
    cells: list[_Cells]
    typical: Floats
    """(nz,): the typical variance of each channel."""

    def set_aside(self, start: int, flux: Floats, weight: Floats, spans: Spans) -> None:
        """Mask the damaged channels of a block, and lower the weights of its damaged cells."""
        for z in np.flatnonzero(self._affected[start : start + len(flux)]).tolist():
            if self.channels[start + z]:
                flux[z] = weight[z] = 0
            stretch, weights = int(self.edges.searchsorted(start + z, "right")) - 1, weight[z].reshape(-1)
            for spaxels, variance in self._near(stretch):
                weights[spaxels] = np.fmin(weights[spaxels], 1 / (variance * self.typical[start + z]))

    def _near(self, stretch: int) -> list[_Cells]:
        """Damage seldom starts where a stretch does, so it is taken to reach into the next on each side."""
        return [cells for cells in self.cells[max(stretch - 1, 0) : stretch + 2] if len(cells.spaxels)]

    @cached_property
    def _affected(self) -> NDArray[np.bool_]:
        """(nz,): whether anything is set aside in each channel."""
        has_cells = [bool(self._near(stretch)) for stretch in range(len(self.cells))]
        return self.channels | np.repeat(has_cells, np.diff(self.edges))

    def describe(self, cube: Cube) -> tuple[Summary, tuple[str, ...]]:
        """What is set aside and where: for the provenance, and as warnings unless it is next to nothing."""
        sizes, regions = self._regions(cube)
        summary: Summary = {"masked_channels": int(self.channels.sum()), "damaged_spaxels": sum(sizes)}
        notes = []
        if self.channels.any():
            summary["masked_at"] = places = wavelengths_of(cube, self.channels)
            notes.append(
                f"The channels at {places} were masked, so no line can be found in them. Their flux strays "
                "far beyond the noise that STAT gives: they are damaged, or hold strong sky residuals, or "
                "wide gas that was partly subtracted with the sky. To search them all the same, pass --set "
                "variance.damage=0."
            )
        if regions:
            summary["damaged_at"] = places = some_of(regions)
            if sizes[0] >= _WORTH_A_WARNING:
                notes.append(
                    f"STAT is far too low at {places}. A slice or a border is damaged there, or holds "
                    "strong sky residuals. Those voxels were given less weight, so faint lines may be "
                    "missing there. You need do nothing, but --mask leaves that part out altogether."
                )
        return summary, tuple(notes)

    def _regions(self, cube: Cube) -> tuple[list[int], list[str]]:
        """The size and the place of each group of damaged spaxels that touch, from the largest down."""
        first, end = np.full(cube.shape[1:], cube.shape[0]), np.zeros(cube.shape[1:], int)
        for start, stop, (spaxels, _) in zip(self.edges[:-1], self.edges[1:], self.cells, strict=True):
            first.flat[spaxels], end.flat[spaxels] = np.minimum(first.flat[spaxels], start), stop
        labels, _ = ndimage.label(end > 0, np.ones((3, 3)))
        sizes, places = np.bincount(labels.ravel())[1:], []
        for label, (y, x) in enumerate(ndimage.find_objects(labels), start=1):
            own = labels[y, x] == label
            channels = between(cube, first[y, x][own].min(), end[y, x][own].max())
            places.append(f"x {x.start} to {x.stop - 1}, y {y.start} to {y.stop - 1}, {channels}")
        order = np.argsort(-sizes, kind="stable")
        return sizes[order].tolist(), [places[index] for index in order]


def find_damage(cube: Cube, sample: Sample, limit: float, resources: Resources) -> Damage:
    """Find where the noise is over ``limit`` times what STAT says."""
    nz, ny, nx = cube.shape
    unit = _noise_over_stat(sample)
    channels = _damaged_channels(sample, _CHANNEL_LENIENCE * limit * unit)
    edges = np.linspace(0, nz, max(round(nz / _CELL), 1) + 1).astype(np.intp)
    thin = max(round(_THIN * np.median(cube.fsf.fwhm) / cube.pixel_scale), 2) | 1
    usable = np.flatnonzero(~channels & np.isfinite(sample.typical))

    def examine(stretch: int) -> _Cells:
        sums = np.zeros((4, ny * nx), np.float32)

        def add(z: int, flux: Floats, weight: Floats) -> None:
            _add_up(flux.reshape(-1), weight.reshape(-1), 1 / sample.typical[z], sums)

        own = evenly(usable[slice(*usable.searchsorted(edges[stretch : stretch + 2]))], _READ)
        map_blocks(cube, add, Resources(threads=1), [range(z, z + 1) for z in own.tolist()])
        return _damaged_cells(sums.reshape(4, ny, nx), limit, unit, thin)

    return Damage(channels, edges, resources.map(examine, range(len(edges) - 1)), sample.typical)


def _noise_over_stat(sample: Sample) -> float:
    """The usual ratio of the two standard deviations, if it is above 1. A STAT may be off by a constant."""
    apart = min(4 * RESOLUTION_CHANNELS, len(sample.flux) - 1)
    z = evenly(np.arange(len(sample.flux) - apart), _COMPARED_CHANNELS)
    step = sample.flux[z + apart] - sample.flux[z]
    step -= row_median(step.copy())[:, None]  # this removes any sky that was left in
    return float(np.fmax(spread(step / np.sqrt(sample.variance[z + apart] + sample.variance[z])), 1))


def _damaged_channels(sample: Sample, noise: float) -> NDArray[np.bool_]:
    """The channels that stray to both sides by more than ``noise`` times their STAT would, and spoilt ends.

    At the ends, where the exposures stop overlapping, it is enough that many more spaxels stray than further
    in, to whichever side. Anywhere else such a channel could hold a nebula.
    """
    far = -special.ndtri(_STRAY_SHARE) * noise * np.sqrt(sample.variance)
    count = np.isfinite(far).sum(axis=1)
    strays = np.array([(sign * sample.flux > far).sum(axis=1) for sign in (1, -1)]) / np.maximum(count, 1)
    damaged, either, known = strays.min(axis=0) > _STRAY_SHARE, strays.sum(axis=0), np.flatnonzero(count)
    if len(known) >= 3 * _END:
        for inward in (known, known[::-1]):
            excess = either[inward[:_END]] - np.median(either[inward[_END : 3 * _END]])
            damaged[inward[:_END]] |= np.logical_and.accumulate(excess > 2 * _STRAY_SHARE)
    return damaged


def _damaged_cells(sums: Floats, limit: float, unit: float, thin: int) -> _Cells:
    """The cells that are much noisier than STAT says, or that STAT makes much deeper than those around them.

    The second kind lies on a border that was barely exposed. Its light has faded with its noise, so it would
    outweigh its neighbours for nothing.
    """
    count = np.maximum(sums[3], 1)
    above, below, stated = sums[:3] / count
    # A cell with few voxels must exceed the limit by more, so that chance never passes.
    noisy = 2 * np.minimum(above, below) > (limit * unit) ** 2 * stated * (1 + limit**2 / count)
    variance = np.where(noisy, (above + below) / np.float32(unit**2), 0)
    if (deep := (stated > 0) & (stated * limit**2 < 1)).any():
        # A closing fills the narrow valleys of the variance. The padding closes those at the data's edge.
        padded = np.pad(np.where(stated > 0, stated, 1), thin, constant_values=1)
        around = np.minimum(ndimage.grey_closing(padded, thin)[thin:-thin, thin:-thin], 1)
        variance = np.maximum(variance, np.where(deep & (stated * limit**2 < around), around, 0))
    spaxels = np.flatnonzero(variance)
    return _Cells(spaxels, variance.flat[spaxels])


@kernel
def _add_up(flux: Floats, weight: Floats, scale: float, sums: Floats) -> None:
    """Add a plane's positive and negative squares and its variances, times ``scale``, and count it."""
    zero, one = np.float32(0), np.float32(1)
    above, below, stated, count = sums[0], sums[1], sums[2], sums[3]
    for i in range(uint64(len(flux))):
        square = flux[i] * abs(flux[i]) * scale
        above[i] += max(square, zero)
        below[i] += max(-square, zero)
    for i in range(uint64(len(flux))):
        stated[i] += scale / weight[i] if weight[i] > 0 else zero
        count[i] += one if weight[i] > 0 else zero
