"""Which array is the flux, which the variance and which the flags, in a file or an mpdaf cube."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from muse_empbh.cube.files import Hdu, naming, read_hdus, size_text
from muse_empbh.cube.headers import Cards, cards_of, text
from muse_empbh.cube.parameters import LoadParameters, VarianceKind
from muse_empbh.cube.stacks import Stack
from muse_empbh.errors import InputError

__all__ = ["Contents", "Uncertainty", "array_contents", "file_contents", "mpdaf_contents"]

_COORDINATES = re.compile(r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA|CD|PC|PV)\d|LONPOLE|LATPOLE")
_FLUX_NAMES = ("DATA", "SCI", "FLUX", "PRIMARY")
_FLAG_NAMES = ("DQ", "QUAL", "QUALITY", "MASK", "BADPIX", "BPM", "FLAGS")
_KIND_BY_NAME: dict[str, VarianceKind] = {
    **dict.fromkeys(("STAT", "VAR", "VARIANCE"), "variance"),
    **dict.fromkeys(("IVAR", "INVVAR", "INVAR"), "inverse"),
    **dict.fromkeys(("ERR", "ERROR", "ERRS", "SIGMA", "STD", "STDDEV", "RMS", "NOISE", "UNCERT"), "sigma"),
}
# ESO's HDUCLAS3 and astropy's UTYPE say outright what an extension holds.
_KIND_BY_CARD: dict[str, VarianceKind] = {
    **dict.fromkeys(("MSE", "VarianceUncertainty"), "variance"),
    **dict.fromkeys(("INVMSE", "InverseVariance"), "inverse"),
    **dict.fromkeys(("RMSE", "StdDevUncertainty"), "sigma"),
}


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

    def flipped(self) -> Contents:
        """With the channels in reverse order."""
        stated = self.uncertainty and replace(self.uncertainty, stack=self.uncertainty.stack.flipped())
        flags = tuple(stack.flipped() for stack in self.flags)
        return replace(self, flux=self.flux.flipped(), uncertainty=stated, flags=flags)


def file_contents(path: str | os.PathLike[str], params: LoadParameters, need_variance: bool) -> Contents:
    """Find the arrays in a FITS file."""
    hdus = read_hdus(path)
    data = _flux_hdu(hdus, params)
    others = [hdu for hdu in hdus if hdu is not data]
    flag_names = (*_FLAG_NAMES, text(data.cards, "QUALDATA").upper() or "DQ")
    flags = [hdu for hdu in others if hdu.name in flag_names and len(hdu.shape) == 3]
    if not params.use_dq:
        others, flags = [hdu for hdu in others if hdu not in flags], []
    for hdu in flags:
        _check_shape(hdu, data.shape, "set load.use_dq=false")

    uncertainty = None
    if need_variance and not params.estimate_variance:
        if params.variance is not None:
            uncertainty = _variance_file(params, data.shape)
        elif stated := _variance_hdu([hdu for hdu in others if hdu not in flags], data, params):
            uncertainty = _uncertainty(stated, data.shape, params)

    cards = _inherit(hdus[0].cards, data.cards)
    return Contents(data.stack(), uncertainty, tuple(hdu.stack() for hdu in flags), cards, _field_map(hdus))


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
            contents = replace(contents, uncertainty=_variance_file(params, cube.shape))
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


def _listing(hdus: list[Hdu]) -> str:
    return ", ".join(f"{hdu.index} ({hdu.name or 'unnamed'})" for hdu in hdus[:12])


def _chosen(hdus: list[Hdu], choice: str | int, option: str) -> Hdu:
    found = [hdu for hdu in hdus if str(choice).upper() in (hdu.name, str(hdu.index))]
    if len(found) != 1:
        cause = "several extensions are" if found else "no suitable extension is"
        raise InputError(f"{cause} called {choice}. Set load.{option} to one of: {_listing(hdus) or 'none'}.")
    return found[0]


def _flux_hdu(hdus: list[Hdu], params: LoadParameters) -> Hdu:
    cubes = [hdu for hdu in hdus if len(hdu.shape) == 3]
    if not cubes:
        raise InputError(_not_a_cube(hdus))
    if params.data_extension is not None:
        return _chosen(cubes, params.data_extension, "data_extension")
    named = [hdu for hdu in cubes if hdu.name in _FLUX_NAMES]
    found = named or [hdu for hdu in cubes if not _stated_kind(hdu) and hdu.name not in _FLAG_NAMES]
    if len(found) != 1:
        raise InputError(
            f"it is not clear which extension holds the flux: {_listing(cubes)}. "
            "Choose with --set load.data_extension=NUMBER."
        )
    return found[0]


def _not_a_cube(hdus: list[Hdu]) -> str:
    shape = max((hdu.shape for hdu in hdus), key=len)
    if len(shape) > 3:
        return f"the data have {len(shape)} axes ({size_text(shape)}). Save one cube with three axes."
    held = ("no image", "a spectrum", f"a {size_text(shape)} image")[len(shape)]
    return f"this file holds {held}, not a cube. Give a datacube, such as DATACUBE_FINAL.fits."


def _stated_kind(hdu: Hdu) -> VarianceKind | None:
    card = text(hdu.cards, "HDUCLAS3") or text(hdu.cards, "UTYPE")
    return _KIND_BY_CARD.get(card) or _KIND_BY_NAME.get(hdu.name)


def _variance_hdu(others: list[Hdu], data: Hdu, params: LoadParameters) -> Hdu | None:
    images = [hdu for hdu in others if hdu.shape]
    if params.variance_extension is not None:
        return _chosen(images, params.variance_extension, "variance_extension")
    cubes = [hdu for hdu in images if len(hdu.shape) > 2]
    for name in (text(data.cards, "ERRDATA").upper(), *_KIND_BY_NAME):
        if name and any(hdu.name == name for hdu in cubes):
            return _chosen(cubes, name, "variance_extension")
    alike = [hdu for hdu in images if hdu.shape == data.shape]
    if len(declared := [hdu for hdu in alike if _stated_kind(hdu)]) == 1:
        return declared[0]
    if alike:
        raise InputError(
            f"no extension is named as the variance, but one of these may be: {_listing(alike)}. Choose with "
            "--set load.variance_extension=NUMBER, or pass --set load.estimate_variance=true."
        )
    # A flat STAT is a mistake to report; a flat RMS or NOISE is just another image.
    return next((hdu for hdu in images if hdu.name == "STAT"), None)


def _variance_file(params: LoadParameters, shape: tuple[int, ...]) -> Uncertainty:
    with naming(f"variance file {params.variance}"):
        hdus = read_hdus(str(params.variance))
        cubes = [hdu for hdu in hdus if len(hdu.shape) == 3 and hdu.name not in _FLAG_NAMES]
        if not cubes:
            raise InputError("it holds no cube. Give the variance of every voxel, or leave --variance out.")
        if params.variance_extension is not None:
            cubes = [_chosen(cubes, params.variance_extension, "variance_extension")]
        found = [hdu for hdu in cubes if _stated_kind(hdu)] or cubes
        if len(found) > 1:
            raise InputError(
                f"it holds several cubes: {_listing(found)}. "
                "Choose with --set load.variance_extension=NUMBER."
            )
        return replace(_uncertainty(found[0], shape, params), label="the variance file")


def _uncertainty(hdu: Hdu, shape: tuple[int, ...], params: LoadParameters) -> Uncertainty:
    _check_shape(hdu, shape, "pass another --variance")
    kind = params.variance_kind or _stated_kind(hdu) or "variance"
    return Uncertainty(hdu.stack(), kind, f"the {hdu.label} extension", text(hdu.cards, "BUNIT"))


def _check_shape(hdu: Hdu, shape: tuple[int, ...], remedy: str) -> None:
    if hdu.shape != shape:
        raise InputError(
            f"the {hdu.label} extension is {size_text(hdu.shape)} but the flux is {size_text(shape)}. "
            f"Crop both alike, or {remedy}."
        )
