"""What the test is about, and what the stages after it make."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from muse_empbh.cube.model import Floats

if TYPE_CHECKING:
    from astropy.table import Table


@dataclass(frozen=True, eq=False)
class Scope:
    """What a test is about: lines or sources, in the whole cube or in a part."""

    per_source: bool = False
    channels: range | None = None
    spaxels: NDArray[np.bool_] | None = None
    """(ny, nx): True where peaks are tested."""
    gaps: tuple[range, ...] = ()
    """The runs within ``channels`` that are left out."""
    null_channels: NDArray[np.bool_] | None = None
    """(nz,): those whose minima form the null sample, if they are more than the tested ones."""
    redshifts: tuple[float, float] | None = None
    """The maxima of sources that surely lie outside this range are not tested."""

    def covers(self, z: np.ndarray, y: np.ndarray, x: np.ndarray) -> NDArray[np.bool_]:
        """Whether each voxel lies in the part."""
        inside = np.ones(len(z), bool) if self.spaxels is None else self.spaxels[y, x]
        if self.channels is not None:
            inside = inside & (z >= self.channels.start) & (z < self.channels.stop)
        for gap in self.gaps:
            inside = inside & ((z < gap.start) | (z >= gap.stop))
        return inside

    def channel_mask(self, count: int) -> NDArray[np.bool_]:
        """Whether each of a cube's ``count`` channels is tested."""
        channels = np.arange(count)
        return replace(self, spaxels=None).covers(channels, channels, channels)


class Tested(Protocol):
    """What the stages after the test may read of a ``Selection``."""

    @property
    def scope(self) -> Scope:
        """What was tested."""

    def reality(self, scores: ArrayLike, per_source: bool) -> NDArray[np.float64]:
        """The probability that a line, or a source, with each score is real."""


@dataclass(frozen=True, eq=False)
class Measurements:
    """The lines with their measurements added, and all the lines of their sources from the same fit."""

    lines: Table
    expected: Table | None = None
    """A row for each source and line. ``X_PIX``, ``Y_PIX`` and ``Z_PIX`` are those of the source's strongest
    row, and the other columns are among those of ``EXPECTED``."""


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
