"""The field spread function: from the header's model, else ``--fwhm``, else the seeing, else a default."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.files import Hdu, naming
from muse_empbh.cube.fsf_keywords import evaluate_model
from muse_empbh.cube.headers import Cards, text
from muse_empbh.cube.images import cut_out, find_map
from muse_empbh.cube.model import FSF
from muse_empbh.cube.parameters import LoadParameters
from muse_empbh.cube.refusals import RemediableError, Remedy, setting

if TYPE_CHECKING:
    from astropy.wcs import WCS

__all__ = ["assumed_fsf", "check_fsf", "header_fsf", "moffat_fsf"]

_REFERENCE = 7000.0
_SLOPE = -0.3
"""FWHM ∝ wavelength ** slope: between Kolmogorov's -0.2 and the -0.35 of the Ultra Deep Field."""
_DEFAULT_FWHM = 0.7
NO_MODEL = "No FSF model was read from the header."
_NARROW_FIELD_PIXEL = 0.05
_NARROW_FIELD_FWHM_PIXELS = 3.5
_NARROW_FIELD_RANGE = (1, 20)
"""Pixels. A wider SKY_RES is the seeing, which the core left by adaptive optics does not follow."""
_SEEING_RANGE = (0.2, 4)
"""Arcseconds. ESO writes -1 or 0 for a measurement that failed."""
# The nearest to the image quality in the cube come first, each with the wavelength it refers to.
_MEASURED_IN_CUBE = (
    (("ESO QC EXPCOMB FWHM MEDIAN",), _REFERENCE),
    (("ESO QC SCIPOST FWHM MEDIAN",), _REFERENCE),
)
_SKY_RES = (("SKY_RES",), _REFERENCE)
_SKY_RES_UNKNOWN = 0.853823
"""ESO's pipeline writes this constant when it has no seeing to derive SKY_RES from."""
_SEEING = (
    *_MEASURED_IN_CUBE,
    (("ESO OCS SGS AG FWHMX MED", "ESO OCS SGS AG FWHMY MED"), _REFERENCE),
    _SKY_RES,
    (("ESO TEL IA FWHMLINOBS",), 5000.0),
    (("ESO TEL IA FWHM",), 5000.0),
    (("ESO TEL AMBI FWHM START", "ESO TEL AMBI FWHM END"), 5000.0),
)
_IGNORE_HEADER = "pass --set load.header_fsf=false with --fwhm"
_WITHOUT_HEADER = setting("header_fsf", False)


def moffat_fsf(fwhm: float, beta: float, wavelength: NDArray[np.float64], origin: str) -> FSF:
    """One Moffat profile that is ``fwhm`` arcseconds wide at 7000 Å, and narrower toward the red."""
    widths = fwhm * (wavelength[None] / _REFERENCE) ** _SLOPE
    return FSF(widths, np.full_like(widths, beta), f"{origin}: {fwhm:.3g}″ at 7000 Å, Moffat β = {beta:g}")


def reference_fwhm(fsf: FSF, wavelength: NDArray[np.float64]) -> float:
    """The ``fwhm`` with which `moffat_fsf` comes nearest."""
    return float(np.median(fsf.fwhm / (wavelength / _REFERENCE) ** _SLOPE))


def assumed_fsf(
    cards: Cards,
    wavelength: NDArray[np.float64],
    pixel_scale: float,
    params: LoadParameters,
    notes: list[str],
) -> FSF:
    """The FSF of a cube whose header has no model."""
    if params.fwhm is not None:
        return moffat_fsf(params.fwhm, params.beta, wavelength, "given")
    if pixel_scale < _NARROW_FIELD_PIXEL:  # adaptive optics, not the seeing, sets the width here
        low, high = (pixels * pixel_scale for pixels in _NARROW_FIELD_RANGE)
        default = _NARROW_FIELD_FWHM_PIXELS * pixel_scale, "the narrow-field default"
        fwhm, origin = _seeing(cards, (*_MEASURED_IN_CUBE, _SKY_RES), low, high) or default
    else:
        default = max(_DEFAULT_FWHM, pixel_scale), "the default"
        fwhm, origin = _seeing(cards, _SEEING, *_SEEING_RANGE) or default
    fsf = moffat_fsf(fwhm, params.beta, wavelength, origin)
    notes.append(f"{NO_MODEL} Using {fsf.origin}. If you know it, pass --fwhm.")
    return fsf


def _seeing(
    cards: Cards, sources: Sequence[tuple[Sequence[str], float]], low: float, high: float
) -> tuple[float, str] | None:
    for keys, wavelength in sources:
        usable = [key for key in keys if isinstance(cards.get(key), int | float) and low < cards[key] < high]
        if usable := [key for key in usable if abs(cards[key] - _SKY_RES_UNKNOWN) > 1e-6]:
            mean = sum(cards[key] for key in usable) / len(usable)
            return mean * (_REFERENCE / wavelength) ** _SLOPE, f"the seeing in {' and '.join(usable)}"
    return None


def header_fsf(
    cards: Cards,
    field_map: Hdu | None,
    wavelength: NDArray[np.float64],
    shape: tuple[int, int],
    wcs: WCS | None,
    params: LoadParameters,
    notes: list[str],
) -> FSF:
    """The model in the FSF keywords."""
    if params.fwhm is not None:
        notes.append(f"--fwhm was not used, since the header has an FSF model. To use it, {_IGNORE_HEADER}.")
    fields = [k for k in range(100) if f"FSF{k:02d}FNC" in cards or f"FSF{k:02d}BET" in cards]
    mosaic = isinstance(cards.get("NFIELDS"), int) and cards["NFIELDS"] > 1
    fields = ([k for k in fields if 1 <= k <= cards["NFIELDS"]] if mosaic else []) or fields[:1]
    try:
        models = [evaluate_model(cards, field, wavelength) for field in fields or [0]]
    except (KeyError, TypeError, ValueError) as error:
        cause = str(error).removesuffix(". Correct it.")
        raise RemediableError(
            f"the header's FSF model cannot be read ({cause}). Correct it, or {_IGNORE_HEADER}.",
            _WITHOUT_HEADER,
        ) from None
    fwhm, beta = (np.array(values, np.float64) for values in zip(*models, strict=True))
    origin = f"the header (FSFMODE = {text(cards, 'FSFMODE')})"
    if len(fields) == 1:
        return FSF(fwhm, beta, origin)

    bits = _field_bits(field_map, shape, wcs, params)
    if bits is None:
        notes.append(
            f"The header has {len(fields)} FSF models but no field map covers the cube: their mean is used. "
            "If you have the map, set load.field_map."
        )
        bits = np.zeros(shape, np.int64)
    # Bit k marks field k. Each overlap gets the mean of its fields; a spaxel in none gets the mean of all.
    patterns, rows = np.unique(bits, return_inverse=True)
    shares = np.array([[int(pattern) >> k & 1 for k in fields] for pattern in patterns], np.float64)
    shares[~shares.any(axis=1)] = 1
    shares /= shares.sum(axis=1, keepdims=True)
    row_map = rows.reshape(shape).astype(np.int16) if len(patterns) > 1 else None
    return FSF(shares @ fwhm, shares @ beta, f"{origin}, {len(fields)} fields", row_map)


def _field_bits(
    own: Hdu | None, shape: tuple[int, int], wcs: WCS | None, params: LoadParameters
) -> NDArray[Any] | None:
    if params.field_map is None:
        bits = None if own is None else cut_out(own, shape, wcs)
    else:
        with naming(f"field map {params.field_map}"):
            bits = cut_out(find_map(params.field_map, ("FIELDMAP", "DATA")), shape, wcs)
            if bits is None:
                raise RemediableError(
                    "it does not cover the cube on the same grid. Give this mosaic's own map.",
                    Remedy("--set load.field_map=FILE", {"field_map": None}),
                )
    if bits is None:
        return None
    bits = np.nan_to_num(bits).astype(np.int64)
    if len(np.unique(bits)) > 1000:
        raise RemediableError(
            f"the field map is not a bit mask of fields. Set load.field_map, or {_IGNORE_HEADER}.",
            _WITHOUT_HEADER,
        )
    return bits


def check_fsf(fsf: FSF, pixel_scale: float) -> None:
    """Refuse an FSF that no filter could use, which is usually a matter of units."""
    low, high = fsf.fwhm.min() / pixel_scale, fsf.fwhm.max() / pixel_scale
    if not (low >= 0.3 and high <= 40 and fsf.beta.min() > 1):
        advice, remedy = "pass --fwhm", Remedy("--fwhm ARCSEC", {"fwhm": 3 * pixel_scale})
        if fsf.origin.startswith("the header"):
            advice, remedy = _IGNORE_HEADER, _WITHOUT_HEADER
        raise RemediableError(
            f"the FSF ({fsf.origin}) is {low:.3g} to {high:.3g} pixels of {pixel_scale:g}″ wide, with β from "
            f"{fsf.beta.min():.3g}. It must be 0.3 to 40 pixels, with β > 1: {advice} in arcseconds.",
            remedy,
        )
