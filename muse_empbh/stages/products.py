"""What the stages hand to one another.

A product with an ``apply`` method is a correction: ``product.apply(cube)`` is the corrected cube.
Each product's ``summary`` holds the counts and facts that go into the provenance.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from muse_empbh.cube.model import BlockFunction, Cube, Floats

if TYPE_CHECKING:
    from astropy.table import Table

    from muse_empbh.cube.exposures import Exposure

__all__ = [
    "Background",
    "Calibration",
    "Check",
    "Continuum",
    "Correction",
    "Counterparts",
    "Exposures",
    "Extrema",
    "Identities",
    "Measurements",
    "Members",
    "Nebula",
    "Nebulae",
    "Noise",
    "Nuisance",
    "Peaks",
    "Scope",
    "ScoreBlock",
    "Scores",
    "Sightings",
    "Spread",
    "Stars",
    "Summary",
    "Template",
    "Troughs",
    "Variance",
]

Summary = dict[str, int | float | str | bool]


@dataclass(frozen=True, eq=False)
class Exposures:
    """The exposures from which the cube was stacked. A null cube may have none."""

    members: tuple[Exposure, ...] = ()
    summary: Summary = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def halves(self) -> tuple[Exposures, Exposures]:
        """Every other one, so that each half has its share of each night and each field."""
        return Exposures(self.members[::2]), Exposures(self.members[1::2])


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

    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Stars(Correction):
    """The bright point sources. ``apply`` subtracts them."""

    trusted: Callable[[int, tuple[slice, slice], Floats], Floats]
    """``trusted(first_channel, spaxels, weight)``: the weights of a box, with their residuals counted as
    noise."""
    white: Floats
    """(ny, nx): their mean over wavelength."""


@dataclass(frozen=True, eq=False)
class Continuum(Correction):
    """The smooth part of each spectrum. ``apply`` subtracts it."""

    knots: Floats
    """(knots, ny, nx): the continuum at the channels ``centres``, without the sky and the scattered light.
    It is linear between them."""
    centres: NDArray[np.float64]
    white: Floats
    """(ny, nx): the white-light image, which is the mean of the knots."""
    white_weight: Floats
    """(ny, nx): the inverse variance of ``white`` by STAT, zero at spaxels without data."""

    def above_sky(self, background: Background) -> Floats:
        """The white-light image, less its median over the background."""
        valid = self.white_weight > 0
        return np.where(valid, self.white - np.median(self.white[valid & background.mask]), 0)

    def of_objects(self, background: Background) -> Floats:
        """The absolute value of `above_sky` on the objects, and zero elsewhere."""
        return np.abs(self.above_sky(background)) * (background.segmentation > 0)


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
    """(ny, nx): the smooth light that the white-light image of a stored result includes. It is 0 in a new
    run, whose image is already free of that light."""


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
    """(nz,): whether uneven flux of one sign fills the background. The stage ``noise`` leaves it unset."""

    def under_line(self, channel: int, fwhm: float) -> float:
        """The highest ``sky_level`` within a line of ``fwhm`` channels."""
        half = round(fwhm / 2)
        return float(self.sky_level[max(channel - half, 0) : channel + half + 1].max())


@dataclass(frozen=True, eq=False)
class Nuisance(Correction):
    """The spikes, zero levels and sky residuals. ``apply`` takes them out."""

    maps: Floats
    """(patterns, ny, nx): those of the sky's residuals, in units of each voxel's noise."""
    loadings: Floats
    """(nz, patterns): how much of each is subtracted from each channel."""
    levelled: NDArray[np.bool_]
    """(nz,): those whose zero level is subtracted."""
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class SavedNoise:
    """What a saved result keeps of its `Noise`."""

    spectrum: NDArray[np.float64]


@dataclass(frozen=True)
class Template:
    """One member of the filter bank."""

    line_fwhm: float
    """The width of the line, in Å."""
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
    source_score: Floats | None = None
    """The score of the source that each peak leads. It is NaN for the other lines of a source."""

    def __len__(self) -> int:
        return len(self.score)

    def __getitem__(self, rows: Any) -> Peaks:
        return replace(self, **{name: values[rows] for name, values in self.columns().items()})

    def columns(self) -> dict[str, np.ndarray]:
        """The arrays by name."""
        return {f.name: values for f in fields(self) if (values := getattr(self, f.name)) is not None}

    def shapes(self, templates: Sequence[Template]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The ``line_fwhm`` and the ``size`` of each peak's template, or of `UNRESOLVED` if there is none."""
        if not templates:
            return np.full(len(self), UNRESOLVED.line_fwhm), np.full(len(self), UNRESOLVED.size)
        line_fwhm, size = np.array([(each.line_fwhm, each.size) for each in templates])[self.template].T
        return line_fwhm, size

    def ranking(self) -> NDArray[np.intp]:
        """The rows from the strongest down. Of equal scores, the first in storage order leads."""
        return np.lexsort((self.x, self.y, self.z, -self.score))

    @staticmethod
    def of(table: Table) -> Peaks:
        """The peaks in a table of ``SCORE``, ``X_PIX``, ``Y_PIX``, ``Z_PIX`` and ``TEMPLATE``."""
        return Peaks(*(table[name].value for name in ("SCORE", "X_PIX", "Y_PIX", "Z_PIX", "TEMPLATE")))

    @staticmethod
    def concatenate(parts: Sequence[Peaks]) -> Peaks:
        """The rows of all the parts, in order, with the columns that they share."""
        shared = set.intersection(*(set(part.columns()) for part in parts))
        return Peaks(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in shared})


def rows_at(places: Any, wanted: Any) -> NDArray[np.intp]:
    """For each voxel of ``wanted``, its row in ``places``, or -1. Both are `Peaks`, or have ``X_PIX``..."""

    def keys(voxels: Any) -> NDArray[np.int64]:
        is_peaks = isinstance(voxels, Peaks)
        z, y, x = (
            np.asarray(getattr(voxels, a.lower()) if is_peaks else voxels[f"{a}_PIX"], np.int64)
            for a in "ZYX"
        )
        return z << 32 | y << 16 | x

    have, want = keys(places), keys(wanted)
    near = np.flatnonzero(np.isin(have, want))
    row_at = dict(zip(have[near].tolist(), near.tolist(), strict=True))
    return np.array([row_at.get(key, -1) for key in want.tolist()], np.intp)


@dataclass(frozen=True, eq=False)
class Members:
    """The maxima of the sources that have several, or the blobs of such nebulae."""

    lines: Peaks
    sources: Peaks
    """For each line, the maximum that leads its source. Only its place is read."""

    def of(self, maxima: Peaks) -> tuple[Peaks, NDArray[np.intp]]:
        """The lines of ``maxima``, source by source and strongest first, and the row of each one's source.

        A maximum with no line listed is its own.
        """
        rows = rows_at(maxima, self.sources)
        alone = np.setdiff1d(np.arange(len(maxima)), rows)
        lines = Peaks.concatenate([self.lines[rows >= 0], maxima[alone]])
        rows = np.concatenate([rows[rows >= 0], alone])
        order = np.lexsort((lines.x, lines.y, lines.z, -lines.score, rows))
        return lines[order], rows[order]


@dataclass(frozen=True, eq=False)
class Identities:
    """What the spectra say of the sources that the strong maxima lead."""

    sources: Table
    """The leading voxel; and for the likeliest redshifts ``Z``, ``PROBABILITY`` and which ``LINE`` it is."""
    lines: Table
    """The lines expected at the best redshift of each ``ROW`` of ``sources``, with point-source fluxes."""


@dataclass(frozen=True, eq=False)
class Counterparts:
    """The objects of deep imaging, and what lying on one adds to a peak of either sign."""

    weight: Floats
    """(ny, nx): the logarithm of the factor by which a source is likelier there than away from them."""
    objects: Table
    """``ID``, and ``X_PIX`` and ``Y_PIX`` with the offset taken out."""
    radius: float
    """An object within this many spaxels of a peak is its counterpart."""


@dataclass(frozen=True, eq=False)
class Sightings:
    """The strong peaks of both signs, as each exposure saw them."""

    names: tuple[str, ...]
    """The names of the exposures."""
    peaks: Table
    """``SIGN``, the voxel, the earlier ``SCORE`` and its ``FATE``; and for each exposure ``FLUX``,
    ``FLUX_ERR`` and ``LEFT_OUT``."""

    @property
    def maxima(self) -> Table:
        """The rows of the maxima."""
        return self.peaks[self.peaks["SIGN"] > 0]

    @property
    def dropped(self) -> Table:
        """The rows of the peaks that were dropped, of both signs."""
        return self.peaks[~np.isin(self.peaks["FATE"], ("kept", "lowered"))]


@dataclass(frozen=True, eq=False)
class Troughs:
    """The minima of the whole field, objects included, from which a blind inspection takes its decoys."""

    strongest: Peaks
    """The strongest minima by the higher of their two scores, once counterparts have raised those."""
    count: int
    """The number of all the minima that lie outside ``absorbing``."""
    absorbing: NDArray[np.bool_]
    """(ny, nx): the centres of the objects that are bright enough for a minimum to be an absorption line."""


@dataclass(frozen=True, eq=False)
class Scope:
    """What a test is about: lines or sources, in the whole cube or in a part."""

    per_source: bool = False
    channels: range | None = None
    spaxels: NDArray[np.bool_] | None = None
    """(ny, nx): True where peaks are tested."""
    gaps: tuple[range, ...] = ()
    """The runs within ``channels`` that are left out."""

    def covers(self, z: np.ndarray, y: np.ndarray, x: np.ndarray) -> NDArray[np.bool_]:
        """Whether each voxel lies in the part."""
        inside = np.ones(len(z), bool) if self.spaxels is None else self.spaxels[y, x]
        if self.channels is not None:
            inside = inside & (z >= self.channels.start) & (z < self.channels.stop)
        for gap in self.gaps:
            inside = inside & ((z < gap.start) | (z >= gap.stop))
        return inside


class Tested(Protocol):
    """What the stages after the test may read of a ``Selection``."""

    @property
    def scope(self) -> Scope:
        """What was tested."""

    def reality(self, scores: ArrayLike, per_source: bool) -> NDArray[np.float64]:
        """The probability that a line, or a source, with each score is real."""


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
    """A stage that groups the peaks into sources sets this, and the ``source_score`` of both signs."""
    identities: Identities | None = None
    counterparts: Counterparts | None = None
    sightings: Sightings | None = None
    troughs: Troughs | None = None
    vetoed: Table | None = None
    """A row for each time that a veto dropped or lowered a peak of either sign, with its rule and value."""


@dataclass(frozen=True, eq=False)
class Measurements:
    """The lines with their measurements added, and all the lines of their sources from the same fit."""

    lines: Table
    expected: Table | None = None
    """A row for each source and line. ``X_PIX``, ``Y_PIX`` and ``Z_PIX`` are those of the source's strongest row,
    and the other columns are among those of ``EXPECTED``."""


@dataclass(frozen=True, eq=False)
class Nebula:
    """The mask and maps of one nebula, in a box of the cube. The maps are NaN where they have no value."""

    corner: tuple[int, int, int]
    """The z, y and x of the box's first voxel."""
    mask: NDArray[np.uint8]
    """(nz, ny, nx): 1 in the aperture of the flux, and 2 where that is within the isophote too."""
    brightness: Floats
    """(ny, nx): the surface brightness, not smoothed, in the cube's unit times Å per square arcsecond."""
    brightness_error: Floats
    velocity: Floats
    """(ny, nx): in km/s from ``LBDA_FIT``."""
    width: Floats
    """(ny, nx): the FWHM in km/s, with the line-spread function."""
    spectrum: NDArray[np.float64]
    """(3, channels): the wavelength, and the sum over the isophote with its error."""


@dataclass(frozen=True, eq=False)
class Nebulae:
    """The lines, with a nebula's measurements added, and the maps of each by its ``ID``."""

    lines: Table
    maps: dict[int, Nebula]


@dataclass(frozen=True, eq=False)
class Check:
    """What a stage that changes nothing has found."""

    summary: Summary
    notes: tuple[str, ...] = ()
