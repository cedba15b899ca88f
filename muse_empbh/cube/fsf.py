"""The field spread function: the header's model, else ``--fwhm``, else the seeing, else the instrument's."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.files import Hdu, naming
from muse_empbh.cube.fsf_keywords import evaluate_model
from muse_empbh.cube.headers import Cards, text
from muse_empbh.cube.images import cut_out, find_map
from muse_empbh.cube.instruments import Instrument, find_instrument, instrument_of, instruments
from muse_empbh.cube.model import FSF, Cube
from muse_empbh.cube.parameters import LoadParameters
from muse_empbh.cube.refusals import RemediableError, Remedy, setting

if TYPE_CHECKING:
    from astropy.wcs import WCS

__all__ = ["assumed_fsf", "check_fsf", "header_fsf", "moffat_fsf"]

_REFERENCE = 7000.0
"""``--fwhm`` is the width at this wavelength, for MUSE and for any other cube that has it."""
NO_MODEL = "No FSF model was read from the header."
_SKY_RES_UNKNOWN = 0.853823
"""ESO's pipeline writes this constant when it has no seeing to derive SKY_RES from."""
_IGNORE_HEADER = "pass --set load.header_fsf=false with --fwhm"
_WITHOUT_HEADER = setting("header_fsf", False)


def moffat_fsf(
    fwhm: float,
    beta: float,
    wavelength: NDArray[np.float64],
    origin: str,
    instrument: Instrument | None = None,
) -> FSF:
    """One Moffat profile that is ``fwhm`` arcseconds wide where ``--fwhm`` would be.

    The width changes with wavelength as the instrument's does, which is MUSE by default.
    """
    instrument = instrument or instruments()["MUSE"]
    at = _given_at(instrument, wavelength)
    widths = fwhm * instrument.fsf_shape(wavelength, at)[None]
    return FSF(
        widths, np.full_like(widths, beta), f"{origin}: {fwhm:.3g}″ at {at:.0f} Å, Moffat β = {beta:g}"
    )


def reference_fwhm(cube: Cube) -> float:
    """The ``--fwhm`` that comes nearest to the cube's FSF."""
    own = instrument_of(cube)
    return float(np.median(cube.fsf.fwhm / own.fsf_shape(cube.wavelength, _given_at(own, cube.wavelength))))


def _given_at(instrument: Instrument, wavelength: NDArray[np.float64]) -> float:
    """The wavelength that ``--fwhm`` refers to."""
    covered = instrument.is_muse or wavelength.min() <= _REFERENCE <= wavelength.max()
    return _REFERENCE if covered else float(wavelength.mean())


def assumed_fsf(
    cards: Cards,
    wavelength: NDArray[np.float64],
    pixel_scale: float,
    params: LoadParameters,
    notes: list[str],
) -> FSF:
    """The FSF of a cube whose header has no model."""
    own = find_instrument(cards, params.instrument, wavelength, pixel_scale)
    at = _given_at(own, wavelength)
    if params.fwhm is not None:
        return moffat_fsf(params.fwhm, params.beta, wavelength, "given", own)
    if not own.fsf:
        raise RemediableError(
            "the header has no FSF model, and nothing is known of its instrument "
            f"({text(cards, 'INSTRUME') or 'not named'}). Measure a star, and pass its FWHM at {at:.0f} Å "
            f"with --fwhm ARCSEC, or set load.instrument to one of {', '.join(instruments())}.",
            Remedy("--fwhm ARCSEC", {"fwhm": 3 * pixel_scale}),
        )
    stated, origin = _seeing(cards, own, at) or (0, f"the default for {own.name}")
    fwhm = stated or max(own.fsf[0] * float(own.fsf_shape(at, own.fsf_at[0])), pixel_scale)
    fsf = moffat_fsf(fwhm, params.beta, wavelength, origin, own)
    if len(own.fsf) == 1:  # in space, the table is as good as a header
        notes.append(
            f"{NO_MODEL} Using {fsf.origin}. If that width is wrong, faint lines are lost. Measure a star, "
            "and pass its width with --fwhm."
        )
    return fsf


def _seeing(cards: Cards, instrument: Instrument, at: float) -> tuple[float, str] | None:
    for keys, wavelength in instrument.seeing:
        low, high = instrument.seeing_range
        usable = [key for key in keys if isinstance(cards.get(key), int | float) and low < cards[key] < high]
        if usable := [key for key in usable if abs(cards[key] - _SKY_RES_UNKNOWN) > 1e-6]:
            mean = sum(cards[key] for key in usable) / len(usable)
            return mean * float(instrument.fsf_shape(at, wavelength)), f"the seeing in {' and '.join(usable)}"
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
            f"The header has {len(fields)} FSF models but no field map covers the cube: their mean is used, "
            "which loses faint lines where the fields differ. If you have the map, set load.field_map."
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
