"""What the engine is asked to measure, and what its steps hand on. Lengths are in spaxels and channels."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]
Record = TypeVar("Record", bound=tuple[Any, ...])


class Sites(NamedTuple):
    """The places to measure, each with a first guess of its strongest line. Nothing need be there."""

    z: Array
    y: Array
    x: Array
    size: Array
    """The spatial FWHM."""
    width: Array
    """The FWHM of the band that holds the line."""
    snr: Array
    """The line's S/N, or 0 if that is unknown. The brighter it is, the more its wings count in its image."""
    lyman_alpha: Array
    """The probability that the line is Lyα, which as a rule has a halo."""
    pinned: Mask
    """Whether it is taken to be a point source at just this place, so that only its flux is fitted."""


class Lines(NamedTuple):
    """The lines to measure. A close doublet is one line."""

    site: Rows
    centre: Array
    """Where its source's redshift puts it."""
    peak: Array
    """Where it was detected, or else its centre."""
    width: Array
    """A first guess of the FWHM."""
    lsf: Array
    """The σ of the line-spread function."""
    listed: Mask
    """Whether it was detected. Only such a line is fitted for its own centre and width."""
    lead: Rows
    """The row of its site's strongest line, which gives the others their redshift and width."""
    split: Array
    """The distance between the members of a doublet, or 0."""
    red_share: Array
    """The usual share of a doublet's flux that its red member has."""
    blur: Array
    """How far it usually lies from where the strongest line puts it."""
    lyman_alpha: Mask
    absorption: Array
    """The equivalent width of the stars' absorption under it."""


class Images(NamedTuple):
    """What each site's narrow-band image shows. Its fluxes are heights of the band's profile."""

    values: Array
    """(sites, parameters): those of `profile`, with the centre as a place in the cube."""
    side: Rows
    half: Rows
    """Half the side of the box in which its spectrum is weighted."""
    held: Mask
    """Whether the image was too faint, or its fit too wild, for anything but a point source at the site."""
    at_bound: Mask
    position_error: Array
    size: Array
    size_error: Array
    total: Array
    """The flux of the whole source, over that which the weighting by its core finds."""
    total_variance: Array
    """The relative variance that the unknown shape adds to a flux."""
    halo: Array
    halo_error: Array
    halo_scale: Array
    halo_scale_error: Array
    growth: Array
    """The flux within ``growth_radius``, over that of the whole source."""
    growth_error: Array
    growth_radius: Array


def take(record: Record, rows: Any) -> Record:
    """Some rows of a named tuple of arrays."""
    return type(record)(*(column[rows] for column in record))


def joined(parts: Sequence[Record]) -> Record:
    """The rows of several named tuples of arrays, in order."""
    return type(parts[0])(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def put(record: tuple[Any, ...], rows: Any, part: tuple[Any, ...]) -> None:
    """Write ``part`` into some rows of a named tuple of arrays."""
    for column, values in zip(record, part, strict=True):
        column[rows] = values


def batches(kinds: np.ndarray, most: int) -> list[Rows]:
    """The rows of each kind, in order and at most ``most`` at a time."""
    groups = (np.flatnonzero(kinds == kind) for kind in np.unique(kinds))
    return [rows[first : first + most] for rows in groups for first in range(0, len(rows), most)]
