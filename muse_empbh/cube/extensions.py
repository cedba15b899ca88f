"""Which extension of a file holds the flux, and which hold its noise and its flags."""

from __future__ import annotations

import math
import re
from fnmatch import fnmatchcase

from muse_empbh.cube.files import Hdu, size_text
from muse_empbh.cube.headers import text
from muse_empbh.cube.parameters import LoadParameters, VarianceKind
from muse_empbh.cube.refusals import RemediableError, setting
from muse_empbh.errors import InputError

_FLUX_WORDS = ("DATA", "SCI", "FLUX")
_USUAL_NAMES = (*_FLUX_WORDS, "PRIMARY", "CUB_MUSE_CUBE_DATA")
"""The last is the data in a Source file of mpdaf, beside which ORIGIN puts its cube of scores."""
_FLAG_WORDS = ("DQ", "QUAL", "QUALITY", "MASK", "BADPIX", "BPM", "FLAGS")
_EXPOSURE_NAMES = ("EXP", "EXPMAP", "EXPOSURE")
# By preference. EFF_STAT and EFFVAR are MUSE-Wide's effective variance.
_KIND_BY_WORD: dict[str, VarianceKind] = {
    **dict.fromkeys(("STAT", "VAR", "VARIANCE", "EFFSTAT", "EFFVAR"), "variance"),
    **dict.fromkeys(("IVAR", "INVVAR", "INVAR"), "inverse"),
    **dict.fromkeys(("ERR", "ERROR", "ERRS", "SIGMA", "SIG", "STD", "STDDEV", "RMS", "NOISE"), "sigma"),
    **dict.fromkeys(("UNCERT", "EFFSIG", "EFFNOISE"), "sigma"),
}
# ESO's HDUCLAS3 and astropy's UTYPE say outright what an extension holds.
_KIND_BY_CARD: dict[str, VarianceKind] = {
    **dict.fromkeys(("MSE", "VarianceUncertainty"), "variance"),
    **dict.fromkeys(("INVMSE", "InverseVariance"), "inverse"),
    **dict.fromkeys(("RMSE", "StdDevUncertainty"), "sigma"),
}
_ROLES = (*_FLAG_WORDS, *_KIND_BY_WORD, *_FLUX_WORDS, "PRIMARY")
_LISTED = 24  # KMOS has this many IFUs


def flux_hdu(hdus: list[Hdu], params: LoadParameters, usual: str) -> Hdu:
    """The cube that the user chose, or the one with a usual name, or the only one with no other role.

    ``usual`` is the instrument's own name for it, with wildcards.
    """
    cubes = [hdu for hdu in hdus if len(hdu.shape) == 3]
    if not cubes:
        raise InputError(_not_a_cube(hdus))
    if params.data_extension is not None:
        return _chosen(cubes, params.data_extension, "data_extension")
    found = _called(usual, cubes) or [hdu for hdu in cubes if hdu.name in _USUAL_NAMES]
    found = found or list(filter(_may_be_flux, cubes))
    if len(found) != 1:
        raise _choice(
            f"it is not clear which extension holds the flux: {_listing(found or cubes)}. "
            "Choose with --set load.data_extension=NUMBER.",
            found or cubes,
            "data_extension",
        )
    return found[0]


def flag_hdus(hdus: list[Hdu], data: Hdu) -> list[Hdu]:
    """The cubes of flags that go with the flux."""
    declared = text(data.cards, "QUALDATA").upper() or "DQ"
    cubes = [hdu for hdu in _companions(hdus, data) if len(hdu.shape) == 3]
    return [hdu for hdu in cubes if hdu.name == declared or (_is_flags(hdu) and _is_named_for(hdu, data))]


def variance_hdu(hdus: list[Hdu], data: Hdu, params: LoadParameters, usual: str) -> Hdu | None:
    """The noise that goes with the flux, in the flux's own file. The instrument calls it ``usual``."""
    flags = flag_hdus(hdus, data)
    if params.variance_extension is not None:
        images = [hdu for hdu in hdus if hdu.shape and hdu is not data and hdu not in flags]
        return _chosen(images, params.variance_extension, "variance_extension")
    images = [hdu for hdu in _companions(hdus, data) if hdu.shape and hdu not in flags]
    usable = [hdu for hdu in images if len(hdu.shape) > 2 or is_per_channel(hdu, data.shape)]
    if named := _named_noise(usable, data) or _called(usual, usable):
        return _chosen(named, named[0].name, "variance_extension")
    alike = [hdu for hdu in images if hdu.shape == data.shape and hdu.name not in _EXPOSURE_NAMES]
    if len(declared := list(filter(_kind_by_card, alike))) == 1:
        return declared[0]
    alike = [hdu for hdu in alike if _role(hdu) not in _FLUX_WORDS]
    if alike := alike or list(filter(stated_kind, usable)):
        raise _choice(
            f"no extension is named as the variance, but one of these may be: {_listing(alike)}. Choose with "
            "--set load.variance_extension=NUMBER, or pass --set load.estimate_variance=true.",
            alike,
            "variance_extension",
        )
    # A STAT of the wrong shape is a mistake to report; a flat RMS or NOISE is just another image.
    return next((hdu for hdu in images if hdu.name in ("STAT", "EFF_STAT", "EFFVAR")), None)


def separate_variance_hdu(
    hdus: list[Hdu], data: Hdu | None, shape: tuple[int, ...], params: LoadParameters
) -> Hdu:
    """The noise in a file of its own. ``data`` is None for a flux in memory."""
    images = [hdu for hdu in hdus if hdu.shape and not _is_flags(hdu)]
    usable = [hdu for hdu in images if len(hdu.shape) == 3 or is_per_channel(hdu, shape)]
    # A spectrum of the wrong length goes on, to be refused for its length.
    usable = usable or [hdu for hdu in images if len(hdu.shape) == 1]
    if not usable:
        raise InputError(
            "it holds neither a cube nor a spectrum. Give the variance of every voxel or of every channel, "
            "or leave --variance out."
        )
    if params.variance_extension is not None:
        return _chosen(usable, params.variance_extension, "variance_extension")
    found = list(filter(stated_kind, usable)) or usable
    found = [hdu for hdu in found if data and _owner(hdu) == _owner(data)] or found
    found = [hdu for hdu in found if hdu.shape == shape] or found
    if len(found) > 1:
        raise _choice(
            f"it holds several arrays: {_listing(found)}. Choose with --set load.variance_extension=NUMBER.",
            found,
            "variance_extension",
        )
    return found[0]


def stated_kind(hdu: Hdu) -> VarianceKind | None:
    """The kind of noise that an extension holds, by its cards or else its name."""
    return _kind_by_card(hdu) or _KIND_BY_WORD.get(_role(hdu))


def is_per_channel(hdu: Hdu, shape: tuple[int, ...]) -> bool:
    """Whether it holds one value for each channel of a cube of this shape."""
    return hdu.shape != shape and shape[0] in hdu.shape and math.prod(hdu.shape) == shape[0]


def _called(pattern: str, hdus: list[Hdu]) -> list[Hdu]:
    return [hdu for hdu in hdus if pattern and fnmatchcase(hdu.name, pattern)]


def _parts(hdu: Hdu) -> tuple[list[str], str]:
    """The words of a name that say whose it is, and the one that says what it holds, if any."""
    label, _, last = hdu.name.rpartition(".")
    if last in _ROLES:  # KMOS's label is the target's name, which may be any word
        return _words(label), last
    words = _words(hdu.name)
    role = next((role for role in _ROLES if role in words), "")
    return [word for word in words if word not in _ROLES], role


def _words(name: str) -> list[str]:
    """SCI1 is two words, and EFF_STAT and INV_VAR are one."""
    return re.findall(r"[A-Z]+|\d+", re.sub(r"(?<![A-Z])(EFF|INV)[\W_]", r"\1", name))


def _role(hdu: Hdu) -> str:
    return _parts(hdu)[1]


def _kind_by_card(hdu: Hdu) -> VarianceKind | None:
    return _KIND_BY_CARD.get(text(hdu.cards, "HDUCLAS3") or text(hdu.cards, "UTYPE"))


def _is_flags(hdu: Hdu) -> bool:
    return _role(hdu) in _FLAG_WORDS


def _may_be_flux(hdu: Hdu) -> bool:
    return not (stated_kind(hdu) or _is_flags(hdu) or hdu.name in _EXPOSURE_NAMES)


def _owner(hdu: Hdu) -> tuple[list[str], object]:
    """What tells one cube's extensions from another's: the name without its role, and EXTVER."""
    return _parts(hdu)[0], hdu.cards.get("EXTVER", 1)


def _is_named_for(hdu: Hdu, data: Hdu) -> bool:
    """018.NOISE is named for 018.DATA, and a plain NOISE for any flux."""
    return _owner(hdu)[0] in ([], _owner(data)[0])


def _companions(hdus: list[Hdu], data: Hdu) -> list[Hdu]:
    """The other extensions, without those that form a set with another flux."""
    fluxes = [hdu for hdu in hdus if len(hdu.shape) == 3 and _may_be_flux(hdu)]
    sets = [_owner(hdu) for hdu in hdus if hdu.shape and (stated_kind(hdu) or _is_flags(hdu))]
    own = _owner(data)
    foreign = [owner for owner in map(_owner, fluxes) if owner in sets and owner not in (own, ([], own[1]))]
    return [hdu for hdu in hdus if hdu is not data and _owner(hdu) not in foreign]


def _named_noise(hdus: list[Hdu], data: Hdu) -> list[Hdu]:
    """The extensions with the best claim by name: ERRDATA, then the flux's own, a cube, the usual word."""
    if declared := [hdu for hdu in hdus if hdu.name and hdu.name == text(data.cards, "ERRDATA").upper()]:
        return declared

    def rank(hdu: Hdu) -> tuple[bool, bool, int]:
        preference = list(_KIND_BY_WORD).index(_role(hdu))
        return _owner(hdu) != _owner(data), is_per_channel(hdu, data.shape), preference

    named = [hdu for hdu in hdus if _role(hdu) in _KIND_BY_WORD and _is_named_for(hdu, data)]
    return sorted(named, key=rank)


def _listing(hdus: list[Hdu]) -> str:
    more = f" and {len(hdus) - _LISTED} more" if len(hdus) > _LISTED else ""
    return ", ".join(f"{hdu.index} ({hdu.name or 'unnamed'})" for hdu in hdus[:_LISTED]) + more


def _choice(message: str, hdus: list[Hdu], option: str) -> RemediableError:
    return RemediableError(message, *(setting(option, hdu.index) for hdu in hdus[:_LISTED]))


def _chosen(hdus: list[Hdu], choice: str | int, option: str) -> Hdu:
    found = [hdu for hdu in hdus if str(choice).upper() in (hdu.name, str(hdu.index))]
    if len(found) != 1:
        cause = "several extensions are" if found else "no suitable extension is"
        message = (
            f"{cause} called {choice}. Set load.{option} to one of: {_listing(found or hdus) or 'none'}."
        )
        raise _choice(message, found or hdus, option)
    return found[0]


def _not_a_cube(hdus: list[Hdu]) -> str:
    shape = max((hdu.shape for hdu in hdus), key=len)
    if len(shape) > 3:
        return f"the data have {len(shape)} axes ({size_text(shape)}). Save one cube with three axes."
    held = ("no image", "a spectrum", f"a {size_text(shape)} image")[len(shape)]
    return f"this file holds {held}, not a cube. Give a datacube, such as DATACUBE_FINAL.fits."
