"""What the stages hand to one another.

A product with an ``apply`` method is a correction: ``product.apply(cube)`` is the corrected cube.
Each product's ``summary`` holds the counts and facts that go into the provenance.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import BlockFunction, Cube, Floats

__all__ = [
    "Background",
    "Calibration",
    "Check",
    "Continuum",
    "Correction",
    "Extrema",
    "Members",
    "Noise",
    "Peaks",
    "ScoreBlock",
    "Scores",
    "Spread",
    "Summary",
    "Template",
    "Variance",
]

Summary = dict[str, int | float | str | bool]


@dataclass(frozen=True, eq=False)
class Correction:
    """A change to a cube that is made block by block, as the cube is read."""

    alter: BlockFunction
    summary: Summary

    def apply(self, cube: Cube) -> Cube:
        """The corrected cube."""
        return cube.then(self.alter)


@dataclass(frozen=True, eq=False)
class Variance(Correction):
    """A model of STAT. ``apply`` replaces the weights that are not to be trusted."""


@dataclass(frozen=True, eq=False)
class Continuum(Correction):
    """The smooth part of each spectrum. ``apply`` subtracts it."""

    knots: Floats
    """(knots, ny, nx): the continuum above the even sky at the channels ``centres``, and linear between."""
    centres: NDArray[np.float64]
    white: Floats
    """(ny, nx): its mean."""
    white_weight: Floats
    """(ny, nx): its inverse variance by STAT, zero at spaxels without data."""


@dataclass(frozen=True, eq=False)
class Background:
    """Where the null sample is taken."""

    mask: NDArray[np.bool_]
    """(ny, nx): True at the spaxels whose minima form the null sample."""
    segmentation: NDArray[np.int32]
    """(ny, nx): a label for each continuum object, zero elsewhere."""
    summary: Summary
    notes: tuple[str, ...] = ()
    scattered_light: Floats | float = 0.0
    """(ny, nx): the smooth part of the white-light image that belongs to no object, if it has one."""


@dataclass(frozen=True, eq=False)
class Noise(Correction):
    """The noise as measured on the data. ``apply`` brings the weights in line with it."""

    correlation: NDArray[np.float64]
    """(3, lags): the correlation of two voxels 0, 1, 2... apart along z, y and x, taken as separable."""
    spectrum: NDArray[np.float64]
    """(nz,): the standard deviation of a typical voxel in each channel, NaN where there is no data."""
    depth: Floats
    """(ny, nx): each spaxel's standard deviation relative to ``spectrum``, NaN where there is no data."""
    sky_level: NDArray[np.float64]
    """(nz,): ``spectrum`` over its value between the sky lines, 1 where there is no data."""
    skew: NDArray[np.float64] | None = None
    """(nz,): the skewness of a typical voxel's noise. That of a spaxel is ``depth`` times as much."""
    uneven: NDArray[np.bool_] | None = None
    """(nz,): whether uneven flux of one sign fills the background, as a nebula's or a sky residual's does."""


@dataclass(frozen=True, eq=False)
class SavedNoise:
    """What a saved result keeps of its `Noise`."""

    spectrum: NDArray[np.float64]


@dataclass(frozen=True)
class Template:
    """One member of the filter bank."""

    line_fwhm: float
    """In Å."""
    size: float
    """The spatial FWHM over that of the FSF: 1 for a point source."""


UNRESOLVED = Template(3.0, 1.0)
"""A point source as wide as the line-spread function. It stands in where scores have no template."""


@dataclass(frozen=True, eq=False)
class ScoreBlock:
    """The scores of consecutive channels, each (channels, ny, nx)."""

    high: Floats
    """The maximum over the templates, -inf at voxels without data."""
    low: Floats
    """The negated minimum over the templates, -inf at voxels without data."""
    high_template: NDArray[np.uint8]
    low_template: NDArray[np.uint8]


@dataclass(frozen=True, eq=False)
class Spread:
    """The robust standard deviation of each template's scores, NaN where it was not measured.

    Each array holds two: that of all the scores, and that of one sign alone, whichever gives less. Emission
    or absorption lines raise only the first.
    """

    by_channel: NDArray[np.float64]
    """(2, templates, nz), over the background."""
    by_spaxel: Floats
    """(2, templates, ny, nx), over all channels."""


@dataclass(frozen=True, eq=False)
class Scores:
    """A cube of scores, computed as ``blocks()`` is iterated. Each block is valid until the next."""

    blocks: Callable[[], Iterator[ScoreBlock]]
    templates: tuple[Template, ...] = ()
    """Empty for scores that do not come from a bank of templates."""
    spread: Spread | None = None
    """Filled in once every block has been computed. Without it, the scores cannot be calibrated."""
    summary: Summary = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Peaks:
    """Local extrema of one sign. Positions are 0-based; the scores of minima are negated."""

    score: Floats
    x: NDArray[np.int16]
    y: NDArray[np.int16]
    z: NDArray[np.int16]
    template: NDArray[np.uint8]
    """An index into `Extrema.templates`."""

    def __len__(self) -> int:
        return len(self.score)

    def __getitem__(self, rows: Any) -> Peaks:
        return Peaks(*(getattr(self, column.name)[rows] for column in fields(self)))

    @staticmethod
    def concatenate(parts: Sequence[Peaks]) -> Peaks:
        """The rows of all the parts, in order."""
        return Peaks(*(np.concatenate([getattr(p, column.name) for p in parts]) for column in fields(Peaks)))


@dataclass(frozen=True, eq=False)
class Members:
    """The lines of the maxima, when each extremum stands for a whole source and has that source's score."""

    lines: Peaks
    sources: Peaks
    """For each line, the maximum that stands for its source. Only its place is read."""

    def of(self, maxima: Peaks) -> tuple[Peaks, NDArray[np.intp]]:
        """The lines of ``maxima``, source by source and strongest first, and the row of each one's source.

        A maximum with no line listed is its own.
        """
        wanted, places = (np.stack([p.z, p.y, p.x], axis=1).tolist() for p in (maxima, self.sources))
        row_at = {tuple(place): row for row, place in enumerate(wanted)}
        rows = np.array([row_at.get(tuple(place), -1) for place in places], np.intp)
        alone = np.setdiff1d(np.arange(len(maxima)), rows)
        lines = Peaks.concatenate([self.lines[rows >= 0], maxima[alone]])
        rows = np.concatenate([rows[rows >= 0], alone])
        order = np.lexsort((lines.x, lines.y, lines.z, -lines.score, rows))
        return lines[order], rows[order]


@dataclass(frozen=True, eq=False)
class Calibration:
    """What the scores were divided by."""

    by_channel: Floats
    """(templates, nz)."""
    by_spaxel: Floats
    """(templates, ny, nx)."""

    def at(self, peaks: Peaks) -> Floats:
        """The divisor of each peak."""
        return self.by_channel[peaks.template, peaks.z] * self.by_spaxel[peaks.template, peaks.y, peaks.x]


@dataclass(frozen=True, eq=False)
class Extrema:
    """Maxima (X) and negated minima (Y).

    Up to the ``null`` stage both cover the whole field; from there on ``minima`` is the null sample.
    """

    maxima: Peaks
    minima: Peaks
    test_volume: int
    """N1: the valid voxels searched for maxima."""
    null_volume: int
    """N0: the valid voxels searched for minima."""
    valid_channels: NDArray[np.int32]
    """(ny, nx): the valid voxels of each spaxel."""
    templates: tuple[Template, ...] = ()
    """Empty when the cube was given as scores."""
    summary: Summary = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    calibration: Calibration | None = None
    members: Members | None = None
    """Set by a stage that has made one extremum of each source. The test is then one of sources."""


@dataclass(frozen=True, eq=False)
class Check:
    """What a stage that changes nothing has found."""

    summary: Summary
    notes: tuple[str, ...] = ()
