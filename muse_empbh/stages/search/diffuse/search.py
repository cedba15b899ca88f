"""The blobs of one slab of channels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from muse_empbh._data import fitted
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.bank import Bank, Slab, cover, find_peaks, refined
from muse_empbh.stages._numerics.compact import Compact
from muse_empbh.stages._numerics.refit import SKY_LINE, Patterns, refit_patterns
from muse_empbh.stages._numerics.robust import spread
from muse_empbh.stages.products import Stars
from muse_empbh.stages.search.diffuse.grouping import LEAST_SCORE
from muse_empbh.stages.search.diffuse.slabs import (
    distrust_places,
    pattern_doubt,
    read_slab,
    refit_beside_emission,
    spike_doubt,
)
from muse_empbh.stages.search.diffuse.spread import capped_squares

Array = NDArray[np.float64]

CHANNELS, MARGIN = 320, 64
"""A slab searches this many channels, and reads that many on each side for the templates and the baseline."""
_SAMPLES = 4
"""This many scores are kept across a template's FWHM. A peak between two loses at most 2 % along each
axis."""
_COVERED = 4.0
"""Above this score the templates are tried all over a region, half a FWHM apart, and not only at its
peaks."""
_FEWEST_VOXELS, _MOST_SHARE = 4000, 0.1
"""The least score is set so that noise exceeds it in this many voxels, which gives some hundred peaks, but in
no more than that share of them."""
_ROUGHNESS = fitted("diffuse.roughness")
"""This multiple of an object's continuum counts as noise. Its features are a tenth of that, but are alike
over hundreds of cells."""
_SKY_LINE_POWER = fitted("diffuse.sky_line_power")
"""If the sky has left patterns, a channel's weight is lowered further by this power of its sky line's
noise."""


class Found(NamedTuple):
    """What a slab gives."""

    blobs: Array
    """The columns of `Blobs`, with signed scores."""
    squares: Array
    """(templates, 3, channels): the `capped_squares`."""
    valid_channels: NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class Search:
    """What every slab needs. The images and lengths are in cells."""

    cube: Cube
    stars: Stars | None
    bank: Bank
    sizes: list[float]
    compact_arcsec: float
    objects: Floats
    """The continuum of the objects."""
    sky: NDArray[np.bool_]
    patterns: Patterns
    sky_level: Array
    """(nz,): the noise of the strongest sky line nearby, over that between them."""

    def slab(self, first: int, resources: Resources) -> Found:
        """Search the `CHANNELS` from ``first`` on, on one thread."""
        nz, cell = self.cube.shape[0], self.bank.cell
        own = range(first, min(first + CHANNELS, nz))
        read = slice(max(own.start - MARGIN, 0), min(own.stop + MARGIN, nz))
        slab, stated, valid_channels = read_slab(self.cube, self.stars, read, own, cell, resources)
        compact = Compact.at(self.cube, own[len(own) // 2], cell, self.compact_arcsec)
        self._clean(slab, stated, read, compact)
        del stated

        narrow = list(self.bank.scores(slab, compact.fwhm))
        inner = slice(own.start - read.start, own.stop - read.start)
        # A small cube, or one that an object fills, would have no noise peak above the usual least score.
        share = min(_FEWEST_VOXELS / (nz * self.sky.size), _MOST_SHARE)
        least = float(np.fmin(LEAST_SCORE, -ndtri(share / 2) * spread(narrow[0][narrow[0] != 0][::7])))
        blobs: list[Array] = []
        squares = []
        for size in self.sizes:
            step = min(max(int(size / _SAMPLES), 1), *self.sky.shape)
            sky = self.sky[step // 2 :: step, step // 2 :: step]
            wide = self.bank.scores(slab, size, step, baseline=True)
            for width, under, scores in zip(self.bank.widths, narrow, wide, strict=True):
                lattice = cover(scores, _COVERED, max(round(size / step / 2), 1))
                places = np.hstack([find_peaks(scores, least), lattice])
                places = places[:, (places[0] >= inner.start) & (places[0] < inner.stop)]
                score, position = refined(scores, places)
                position = position * step + step // 2
                beyond = compact.beyond(under, places[0], position, score, size)
                template = np.outer([size, width, len(blobs)], np.ones(len(score)))
                blobs.append(np.array([score, *beyond, places[0] + read.start, *position, *template]))
                squares.append(capped_squares(scores[inner], sky if sky.any() else ~sky))
        return Found(np.hstack(blobs), np.array(squares), valid_channels)

    def _clean(self, slab: Slab, stated: Floats, channels: slice, compact: Compact) -> None:
        sky_level, patterns = self.sky_level[channels], self.patterns.cut(channels)
        on_sky_line = sky_level > SKY_LINE
        compact.subtract_bright(slab, self.bank, self.objects)
        # What is left of these would pass for emission, and so be left out of the next fit.
        missed = on_sky_line & ~patterns.patterned & bool(len(patterns.maps))
        usable = self.sky & (slab.weight > stated / 2)
        slab.flux[:] = refit_patterns(
            slab.flux, stated, usable, patterns._replace(patterned=missed, levelled=missed)
        )
        patterns = patterns.also(on_sky_line)
        refit_beside_emission(slab, stated, patterns, self.sky, self.bank.correlation)
        distrust_places(slab, self.bank, compact.fwhm)
        slab.weight[:] /= 1 + slab.weight * (np.float32(_ROUGHNESS) * self.objects) ** 2
        # Each is measured before any is applied, or one would hide the scatter from the other.
        doubts = [doubt(slab, on_sky_line, self.bank.correlation) for doubt in (pattern_doubt, spike_doubt)]
        by_sky = sky_level ** (_SKY_LINE_POWER if len(patterns.maps) else 0)
        slab.weight[:] /= (np.maximum(*doubts) * by_sky)[:, None, None]
