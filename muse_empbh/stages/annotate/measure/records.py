"""What the steps of a line's measurement hand to one another."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


class Guess(NamedTuple):
    """What is known before the fit, in spaxels and channels."""

    size: float
    """The spatial FWHM."""
    width: float
    """The spectral FWHM."""
    fsf: float
    """The FWHM of the FSF."""
    beta: float
    neighbours: Array
    """(rows, 3): the offsets in z, y and x of the other lines nearby."""
    reach: int
    """Spaxels to each side of the peak in which its image is fitted. The rest of the box is for its halo."""
    halo_scale: float
    """The scale length of a typical halo."""
    speed: float
    """The width of a channel in km/s."""
    rigid: bool = False
    """Whether to hold the image close to this guess."""


class LineFit(NamedTuple):
    """In spaxels and channels. Positions are offsets from the centre of the box."""

    x: float
    y: float
    position_error: float
    z: float
    z_error: float
    flux: float
    flux_error: float
    width: float
    width_error: float
    size: float
    size_error: float
    halo: float
    halo_error: float
    halo_scale: float
    halo_scale_error: float
    growth_flux: float
    growth_error: float
    growth_radius: float
    asymmetry: float
    asymmetry_error: float
    separation: float
    separation_error: float
    coverage: float
    """The share of the line's flux that falls on valid voxels."""
    blended: bool
    at_bound: bool


class Image(NamedTuple):
    """A line's fitted image. The variances allow for the correlated noise."""

    moffat: Array
    """The parameters of `models.MOFFAT`, in the spaxels within the guess's reach."""
    at_bound: bool
    """Whether its centre or its size is."""
    enclosed: float
    """The share of its flux within those spaxels."""
    faintness: float
    """One over the square of the S/N."""
    held: Array
    """How the flux responds to each spaxel while the shape is held."""
    quiet: NDArray[np.bool_]
    """The channels that give each spaxel's baseline."""
    position_variance: float
    log_size_variance: float


class Spectrum(NamedTuple):
    """What a line's image extracts from its box, for each channel."""

    flux: Array
    sigma: Array
    """Zero without data."""
    seen: Array
    """The share of the image that has data."""
