"""The flux, the variance and the flags as they are stored in a file, in arrays or in an mpdaf cube."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from muse_empbh.cube import extensions
from muse_empbh.cube.files import Hdu, naming, read_hdus, size_text
from muse_empbh.cube.headers import Cards, cards_of, text
from muse_empbh.cube.instruments import named_instrument
from muse_empbh.cube.parameters import LoadParameters, VarianceKind
from muse_empbh.cube.refusals import RemediableError, Remedy, setting
from muse_empbh.cube.stacks import Shelf, Stack
from muse_empbh.errors import InputError

__all__ = ["Contents", "Uncertainty", "array_contents", "file_contents", "mpdaf_contents"]

_COORDINATES = re.compile(r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA|CD|PC|PV)\d|LONPOLE|LATPOLE")
_OTHER_VARIANCE = Remedy("--variance FILE", {"estimate_variance": True})

_Reader = Callable[[Any], list[Hdu]]


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The stated noise of each voxel."""

    stack: Stack
    kind: VarianceKind = "variance"
    label: str = "the variance"
    unit: str = ""


@dataclass(frozen=True, eq=False)
class Contents:
    """A cube's arrays as they are stored, and its header."""

    flux: Stack
    uncertainty: Uncertainty | None
    flags: tuple[Stack, ...] = ()
    """Nonzero at the voxels to leave out."""
    cards: Cards = field(default_factory=dict)
    field_map: Hdu | None = None
    wavelength_table: Hdu | None = None
    """The extension that a ``WAVE-TAB`` axis refers to."""

    def flipped(self) -> Contents:
        """With the channels in reverse order."""
        return self._with_each(Stack.flipped)

    def for_passes(self) -> Contents:
        """To be read from end to end."""
        return self._with_each(Stack.for_passes)

    def release(self, shelf: Shelf) -> None:
        """Hold no file open, since hundreds of exposures would exceed the system's limit."""
        for stack in (self.flux, *self.flags, self.uncertainty and self.uncertainty.stack):
            if stack and stack.place:
                stack.place[0].release(shelf)

    def _with_each(self, change: Callable[[Stack], Stack]) -> Contents:
        stated = self.uncertainty and replace(self.uncertainty, stack=change(self.uncertainty.stack))
        return replace(self, flux=change(self.flux), uncertainty=stated, flags=tuple(map(change, self.flags)))


def file_contents(
    path: str | os.PathLike[str], params: LoadParameters, need_variance: bool, *, read: _Reader = read_hdus
) -> Contents:
    """Find the arrays in a FITS file. ``read`` opens it, and the variance file."""
    hdus = read(path)
    flux_name, noise_name = named_instrument(hdus[0].cards, params.instrument).extensions or ("", "")
    data = extensions.flux_hdu(hdus, params, flux_name)
    flags = extensions.flag_hdus(hdus, data) if params.use_dq else []
    for hdu in flags:
        _check_shape(hdu, data.shape, "set load.use_dq=false", setting("use_dq", False))

    uncertainty = None
    if need_variance and not params.estimate_variance:
        if params.variance is not None:
            uncertainty = _variance_file(params, data, data.shape, read)
        elif stated := extensions.variance_hdu(hdus, data, params, noise_name):
            uncertainty = _uncertainty(stated, data.shape, params)

    cards = _inherit(hdus[0].cards, data.cards)
    table = next((hdu for hdu in hdus if hdu.name and hdu.name == text(cards, "PS3_0").upper()), None)
    stacks = tuple(hdu.stack() for hdu in flags)
    return Contents(data.stack(), uncertainty, stacks, cards, _field_map(hdus), table)


def array_contents(flux: Any, variance: Any) -> Contents:
    """Wrap arrays, masked or not. The variance may be None, or anything that broadcasts to the flux."""
    flux = np.ma.asanyarray(flux)
    if flux.ndim != 3 or flux.size == 0 or flux.dtype.kind not in "fiu":
        raise InputError(
            f"the flux is {flux.dtype} of shape {flux.shape}. Give numbers of shape (nz, ny, nx)."
        )
    arrays = [flux] if variance is None else [flux, np.ma.asanyarray(variance)]

    def stack(array: Any) -> Stack:
        try:
            return Stack.in_memory(np.broadcast_to(np.asarray(array), flux.shape))
        except ValueError:
            raise InputError(
                f"the variance has shape {array.shape} but the flux {flux.shape}. Crop both alike."
            ) from None

    flags = tuple(stack(array.mask) for array in arrays if array.mask is not np.ma.nomask)
    return Contents(stack(flux.data), None if variance is None else Uncertainty(stack(arrays[1].data)), flags)


def mpdaf_contents(cube: Any, params: LoadParameters, need_variance: bool) -> Contents:
    """Take an ``mpdaf.obj.Cube`` as it is now, with any cut or mask made in memory."""
    on_disk = cube.filename is not None and os.path.isfile(cube.filename)
    if on_disk and {"_data", "_var", "_mask"}.isdisjoint(vars(cube)):
        # mpdaf has not read the voxels yet, and would hold them all as float64.
        opened = {"data_extension": cube._data_ext, "variance_extension": cube._var_ext}
        unset = {key: value for key, value in opened.items() if getattr(params, key) is None}
        if params.variance is not None:
            unset.pop("variance_extension", None)
        contents = file_contents(cube.filename, params.model_copy(update=unset), need_variance)
    else:
        stated = need_variance and not params.estimate_variance
        contents = array_contents(cube.data, cube.var if stated else None)
        if stated and params.variance is not None:
            contents = replace(contents, uncertainty=_variance_file(params, None, cube.shape, read_hdus))
        elif contents.uncertainty and params.variance_kind:
            contents = replace(contents, uncertainty=replace(contents.uncertainty, kind=params.variance_kind))
        if on_disk and "NFIELDS" in cube.primary_header:
            contents = replace(contents, field_map=_field_map(read_hdus(cube.filename)))

    own = {"BUNIT": str(cube.unit or "")}
    if cube.wave is not None:
        own |= cards_of(cube.wave.to_header(naxis=3) if cube.wcs is None else cube.get_wcs_header())
    return replace(contents, cards=_inherit(cards_of(cube.primary_header), own))


def _inherit(primary: Cards, own: Cards) -> Cards:
    """The flux's cards over the primary header's. Two sets of coordinates are never mixed."""
    if any(key.startswith("CRVAL") for key in own):
        primary = {key: value for key, value in primary.items() if not _COORDINATES.match(key)}
    # ESO appends the extension's name to its OBJECT.
    return primary | own | ({"OBJECT": primary["OBJECT"]} if "OBJECT" in primary else {})


def _field_map(hdus: list[Hdu]) -> Hdu | None:
    return next((hdu for hdu in hdus if hdu.name == "FIELDMAP" and len(hdu.shape) == 2), None)


def _variance_file(
    params: LoadParameters, data: Hdu | None, shape: tuple[int, ...], read: _Reader
) -> Uncertainty:
    with naming(f"variance file {params.variance}"):
        hdu = extensions.separate_variance_hdu(read(params.variance), data, shape, params)
        return replace(_uncertainty(hdu, shape, params), label="the variance file")


def _uncertainty(hdu: Hdu, shape: tuple[int, ...], params: LoadParameters) -> Uncertainty:
    if extensions.is_per_channel(hdu, shape):
        stored = hdu.stack()
        spectrum = stored.values(0, stored.shape[0]).reshape(-1, 1, 1)
        stack = Stack.in_memory(np.broadcast_to(spectrum, shape))
    else:
        _check_shape(hdu, shape, "pass another --variance", _OTHER_VARIANCE)
        stack = hdu.stack()
    kind = params.variance_kind or extensions.stated_kind(hdu) or "variance"
    return Uncertainty(stack, kind, f"the {hdu.label} extension", text(hdu.cards, "BUNIT"))


def _check_shape(hdu: Hdu, shape: tuple[int, ...], advice: str, remedy: Remedy) -> None:
    if hdu.shape != shape:
        size = f"{hdu.shape[0]} values long" if len(hdu.shape) == 1 else size_text(hdu.shape)
        raise RemediableError(
            f"the {hdu.label} extension is {size} but the flux is {size_text(shape)}. "
            f"Crop both alike, or {advice}.",
            remedy,
        )
