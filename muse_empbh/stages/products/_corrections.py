"""What the phase ``correct`` makes. ``product.apply(cube)`` is the corrected cube."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import BlockFunction, Cube, Floats
from muse_empbh.stages.products._summary import Summary

if TYPE_CHECKING:
    from muse_empbh.cube.exposures import Exposure


@dataclass(frozen=True, eq=False)
class Exposures:
    """The exposures from which the cube was stacked. A null cube may have none."""

    members: tuple[Exposure, ...] = ()
    summary: Summary = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    strangers: tuple[str, ...] = ()
    """The names of those that share no noise with the cube, and so were not stacked into it."""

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
    depth: Floats | None = None
