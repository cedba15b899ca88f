"""The wavelength of each channel, from the header."""

import math

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.headers import Cards, number, text
from muse_empbh.cube.parameters import LoadParameters
from muse_empbh.cube.refusals import RemediableError, Remedy, setting
from muse_empbh.errors import InputError

__all__ = ["check_wavelengths", "read_wavelengths"]

_ANGSTROMS = {
    **dict.fromkeys(("angstrom", "angstroem", "ang", "aa", "a", "0.1nm", "10**-10m", "10**(-10)m"), 1.0),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 10.0),
    **dict.fromkeys(("um", "micron", "micrometer", "micrometre", "mum"), 1e4),
    **dict.fromkeys(("m", "meter", "metre"), 1e10),
    "mm": 1e7,
    "cm": 1e8,
}
_AIR = {"AWAV": True, "WAVE": False}
_UNSTATED_MEDIUM = ("", "LINEAR", "LAMBDA", "WAVELENGTH", "PIXEL")
_RESAMPLE = "Resample the cube to equal steps in wavelength."
# Only the user knows these values, so any that can be read will do for a rehearsal.
_ANY_AXIS = {"wavelength_start": 4750.0, "wavelength_step": 1.25}
_GIVE_AXIS = Remedy("--set load.wavelength_start=START --set load.wavelength_step=STEP", _ANY_AXIS)
_GIVE_UNIT = Remedy("--set load.wavelength_unit=UNIT", _ANY_AXIS)


def read_wavelengths(
    cards: Cards, channels: int, params: LoadParameters, notes: list[str]
) -> tuple[NDArray[np.float64], bool]:
    """The wavelengths in Å, in the file's order, and whether they are in air."""
    axis = 4 if cards.get("ZNAXIS3", cards.get("NAXIS3")) == 1 else 3
    kind = _axis_type(cards, axis)
    start, step = params.wavelength_start, params.wavelength_step
    remedy = _GIVE_AXIS
    if start is None or step is None:
        value = number(cards, f"CRVAL{axis}")
        increment = _increment(cards, axis, notes) if step is None else 0.0
        if value is None or increment is None:
            raise RemediableError(
                f"the header gives no wavelengths (CRVAL{axis}, with CD{axis}_{axis} or CDELT{axis}). Pass "
                "them in Å, as in --set load.wavelength_start=4750 --set load.wavelength_step=1.25.",
                remedy,
            )
        pixel = number(cards, f"CRPIX{axis}")
        if pixel is None:
            pixel = 1.0
            notes.append(
                f"CRPIX{axis} is missing: CRVAL{axis} is taken to be the first channel's wavelength."
            )
        fitting = _fitting_unit(value + increment * (channels / 2 - pixel))
        unit = _unit(cards, axis, fitting, params, notes)
        if fitting and _ANGSTROMS[fitting.lower()] != unit:
            remedy = setting("wavelength_unit", fitting)
        step = increment * unit if step is None else step
        start = value * unit + step * (1 - pixel) if start is None else start
    # Twelve digits drop the rounding that a change of unit leaves.
    wavelength = float(f"{start:.12g}") + float(f"{step:.12g}") * np.arange(channels)
    if step == 0 or wavelength.min() < 500 or wavelength.max() > 500_000:
        raise RemediableError(
            f"the channels would run from {wavelength[0]:.6g} to {wavelength[-1]:.6g} Å, which cannot be "
            "right. Set load.wavelength_unit (Angstrom, nm, um or m), or load.wavelength_start and "
            "load.wavelength_step. A logarithmic axis must be resampled to equal steps.",
            remedy,
        )
    if params.air is None and kind not in _AIR:
        notes.append(
            f"CTYPE{axis} does not say air or vacuum: air is assumed. For vacuum, pass --set load.air=false."
        )
    return wavelength, _AIR.get(kind, True) if params.air is None else params.air


def check_wavelengths(wavelength: NDArray[np.float64], channels: int) -> None:
    """Refuse wavelengths that are not one for each channel, in equal steps."""
    if channels < 2:
        raise InputError("one channel is an image, not a cube. Give a datacube.")
    if wavelength.shape != (channels,):
        raise InputError(
            f"there are {wavelength.size} wavelengths for {channels} channels. Give one for each."
        )
    steps = np.diff(wavelength)
    if not np.all(np.abs(steps - steps[0]) < 0.01 * abs(steps[0])):
        raise InputError(f"the wavelengths are not evenly spaced. {_RESAMPLE}")


def _axis_type(cards: Cards, axis: int) -> str:
    for other in (1, 2):
        if text(cards, f"CTYPE{other}").upper()[:4] in (*_AIR, "FREQ", "LAMB"):
            raise InputError(f"wavelength runs along axis {other}. Transpose the cube to put it on axis 3.")
    kind = text(cards, f"CTYPE{axis}").upper().rstrip("-")
    if "LOG" in kind or cards.get("DC-FLAG") == 1:
        raise InputError(f"the wavelength axis is logarithmic (CTYPE{axis} or DC-FLAG). {_RESAMPLE}")
    if kind not in (*_AIR, *_UNSTATED_MEDIUM):
        raise InputError(f"CTYPE{axis} is {kind!r}, not AWAV, WAVE or LINEAR. {_RESAMPLE}")
    if any(number(cards, f"{matrix}{axis}_{other}") for matrix in ("CD", "PC") for other in (1, 2)):
        raise InputError(f"the wavelength of a channel changes across the field. {_RESAMPLE}")
    return kind


def _increment(cards: Cards, axis: int, notes: list[str]) -> float | None:
    cd, pc, cdelt = (number(cards, key) for key in (f"CD{axis}_{axis}", f"PC{axis}_{axis}", f"CDELT{axis}"))
    product = (1.0 if pc is None else pc) * (1.0 if cdelt is None else cdelt)
    if not cd:
        return None if pc is None and cdelt is None else product
    # Writers leave CDELT = 1 beside a CD matrix, where it means nothing.
    if product != 1 and not math.isclose(cd, product, rel_tol=1e-6):
        if pc is not None:
            raise RemediableError(
                f"the step is {cd:g} by CD{axis}_{axis} but {product:g} by PC{axis}_{axis} × CDELT{axis}. "
                "Pass the right one in Å with --set load.wavelength_step=STEP.",
                Remedy("--set load.wavelength_step=STEP", {"wavelength_step": 1.25}),
            )
        notes.append(
            f"CD{axis}_{axis} = {cd:g} is used, as FITS requires, and not CDELT{axis} = {product:g}. "
            "To change the step, pass --set load.wavelength_step=STEP."
        )
    return cd


def _fitting_unit(middle: float) -> str | None:
    """The unit that makes a wavelength optical. The window spans one decade, so that at most one does."""
    units = ("Angstrom", "nm", "um", "m")
    return next((unit for unit in units if 3e3 <= middle * _ANGSTROMS[unit.lower()] < 3e4), None)


def _unit(cards: Cards, axis: int, fitting: str | None, params: LoadParameters, notes: list[str]) -> float:
    """Ångströms per unit of the header."""
    stated = params.wavelength_unit or text(cards, f"CUNIT{axis}")
    name = stated.lower().replace(" ", "").removesuffix("s")
    if name in _ANGSTROMS:
        return _ANGSTROMS[name]
    if stated or not fitting:
        raise RemediableError(
            f"the wavelength unit is unknown (CUNIT{axis} is {repr(stated) if stated else 'missing'}). "
            f"Pass --set load.wavelength_unit={fitting or 'UNIT'} (one of Angstrom, nm, um and m). "
            "A logarithmic axis must be resampled to equal steps.",
            setting("wavelength_unit", fitting) if fitting else _GIVE_UNIT,
        )
    notes.append(
        f"CUNIT{axis} is missing: the wavelengths look like {fitting}. If not, set load.wavelength_unit."
    )
    return _ANGSTROMS[fitting.lower()]
