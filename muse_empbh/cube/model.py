"""A cube as the stages see it: coordinates, an FSF, and voxels that are read on demand."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from astropy.wcs import WCS

__all__ = ["FSF", "BlockFunction", "Cube", "Floats"]

Floats = NDArray[np.float32]
BlockFunction = Callable[[int, Floats, Floats], None]
"""``function(first_channel, flux, weight)``: fills or alters two (channels, ny, nx) arrays in place."""
Spans = NDArray[np.intp]
"""(spans, 2): the first spaxel and the end of runs of whole rows, as indices into a flat plane."""


@dataclass(frozen=True, eq=False)
class RowWise:
    """A `BlockFunction` that can keep to some rows. So can a cube, if all of its block functions can."""

    on_spans: Callable[[int, Floats, Floats, Spans], None]
    """What it leaves outside the spans means nothing."""

    def __call__(self, start: int, flux: Floats, weight: Floats) -> None:
        self.on_spans(start, flux, weight, np.array([[0, flux.shape[1] * flux.shape[2]]], np.intp))

    def then(self, other: RowWise) -> RowWise:
        """The two in turn."""

        def both(start: int, flux: Floats, weight: Floats, spans: Spans) -> None:
            self.on_spans(start, flux, weight, spans)
            other.on_spans(start, flux, weight, spans)

        return RowWise(both)


@dataclass(frozen=True, eq=False)
class FSF:
    """A circular Moffat profile for each field of a mosaic (one field otherwise) and each channel."""

    fwhm: NDArray[np.float64]
    """(fields, nz), in arcseconds."""
    beta: NDArray[np.float64]
    """(fields, nz)."""
    origin: str
    """Where the model came from, in words."""
    field_map: NDArray[np.int16] | None = None
    """(ny, nx): the row of ``fwhm`` that holds at each spaxel. None when there is one field."""

    def field_at(self, y: ArrayLike, x: ArrayLike) -> NDArray[np.int16]:
        """The row of ``fwhm`` and ``beta`` for each spaxel."""
        if self.field_map is None:
            return np.zeros(np.shape(y), np.int16)
        return self.field_map[np.asarray(y), np.asarray(x)]


@dataclass(frozen=True, eq=False)
class Cube:
    """Flux and weight (inverse variance) on a grid of shape (nz, ny, nx).

    Both are finite float32, and both are zero at a voxel without valid data. A cube holds no voxels:
    ``read_into`` fetches them, from any thread, and gives the same values however the channels are split.
    """

    shape: tuple[int, int, int]
    read_into: BlockFunction
    wavelength: NDArray[np.float64]
    """Of each channel, in Å, ascending in equal steps."""
    wcs: WCS | None
    """The two celestial axes. None when the file has none."""
    pixel_scale: float
    """In arcseconds."""
    fsf: FSF
    flux_unit: str = ""
    """The unit of the flux as it is read, in FITS form. Empty when unknown."""
    air: bool = True
    """Whether the wavelengths are in air."""
    name: str = "array"
    notes: tuple[str, ...] = ()
    """What was assumed while loading. Each is a warning and a line of the provenance."""
    header: dict[str, str] = field(default_factory=dict)
    """OBJECT and a few other descriptive cards."""
    instrument: str = "MUSE"
    """Its row of ``data/instruments.ecsv``, which gives the line-spread function, or ``"unknown"``."""
    sky_offset: tuple[float, float] | None = None
    """The arcseconds toward the east and the north that ``wcs`` adds to the file's coordinates, if any."""

    @property
    def channel_width(self) -> float:
        """In Å."""
        return float(self.wavelength[1] - self.wavelength[0])

    def read(self, start: int = 0, stop: int | None = None) -> tuple[Floats, Floats]:
        """New arrays of flux and weight for channels ``start`` to ``stop``."""
        stop = self.shape[0] if stop is None else stop
        flux, weight = np.empty((2, stop - start, *self.shape[1:]), np.float32)
        self.read_into(start, flux, weight)
        return flux, weight

    def in_memory(self) -> Cube:
        """This cube, read once and held at 8 bytes a voxel, so that a mock is not computed in each pass."""
        whole = self.read()

        def read_into(start: int, flux: Floats, weight: Floats) -> None:
            flux[:], weight[:] = (values[start : start + len(flux)] for values in whole)

        return replace(self, read_into=read_into)

    def times(self, factor: ArrayLike) -> Cube:
        """This cube with its flux multiplied by a number, or by one for each channel."""
        factors = np.broadcast_to(np.asarray(factor, np.float64), self.shape[:1])[:, None, None]

        def multiply(start: int, flux: Floats, weight: Floats) -> None:
            flux *= factors[start : start + len(flux)].astype(np.float32)
            weight /= np.square(factors[start : start + len(flux)]).astype(np.float32)

        return self if np.all(factors == 1) else self.then(multiply)

    def then(self, alter: BlockFunction) -> Cube:
        """This cube with ``alter`` applied to every block as it is read."""
        if isinstance(self.read_into, RowWise) and isinstance(alter, RowWise):
            return replace(self, read_into=self.read_into.then(alter))

        def read_into(start: int, flux: Floats, weight: Floats) -> None:
            self.read_into(start, flux, weight)
            alter(start, flux, weight)

        return replace(self, read_into=read_into)
