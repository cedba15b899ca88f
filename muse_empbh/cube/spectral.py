"""The wavelength of each channel, from the header."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.files import Hdu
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
_OTHER_AXES = re.compile(r"FREQ|ENER|WAVN|VRAD|VOPT|ZOPT|VELO|FELO|BETA|STOKES|TIME|(WAVE|AWAV)-(?!LOG|TAB)")
"""The types of the FITS standard that are not read. An axis of any other name is linear, as it says."""
_PLAUSIBLE = (500, 500_000)
"""The wavelengths that a cube can have, in Å."""
_RESAMPLE = "Resample the cube to equal steps in wavelength."
_IF_LOGARITHMIC = "If the header gives logarithmic wavelengths, add the card DC-FLAG = 1."
# Only the user knows these values, so any that can be read will do for a rehearsal.
_ANY_AXIS = {"wavelength_start": 4750.0, "wavelength_step": 1.25}
_GIVE_AXIS = Remedy("--set load.wavelength_start=START --set load.wavelength_step=STEP", _ANY_AXIS)
_GIVE_UNIT = Remedy("--set load.wavelength_unit=UNIT", _ANY_AXIS)


def read_wavelengths(
    cards: Cards, channels: int, params: LoadParameters, notes: list[str], table: Hdu | None = None
) -> tuple[NDArray[np.float64], bool]:
    """The wavelengths in Å, in the file's order, and whether they are in air.

    ``table`` is the extension that a ``WAVE-TAB`` axis refers to.
    """
    axis = 4 if cards.get("ZNAXIS3", cards.get("NAXIS3")) == 1 else 3
    kind = _axis_type(cards, axis)
    start, step = params.wavelength_start, params.wavelength_step
    logarithmic, remedy = "LOG" in kind or cards.get("DC-FLAG") == 1, _GIVE_AXIS
    if start is not None and step is not None:
        wavelength = _linear(start, step, channels)
    elif _OTHER_AXES.match(kind) or ((logarithmic or "-TAB" in kind) and (start or step is not None)):
        raise RemediableError(
            f"by CTYPE{axis} = {kind!r}, the channels are not equal steps in wavelength. {_RESAMPLE} If they "
            f"are, give both the first wavelength and the step in Å: {remedy.options}.",
            remedy,
        )
    elif "-TAB" in kind:
        wavelength = _tabulated(cards, axis, channels, table, params, notes)
    else:
        value, increment, pixel = _reference(cards, axis, notes, need_step=step is None)
        offsets = increment * (np.arange(1, channels + 1) - pixel)
        if logarithmic:
            wavelength = _logarithmic(cards, axis, value, offsets, params, notes)
        else:
            fitting = _fitting_unit(value + increment * (channels / 2 - pixel))
            unit = _unit(cards, axis, fitting, params, notes)
            if fitting and _ANGSTROMS[fitting.lower()] != unit:
                remedy = setting("wavelength_unit", fitting)
            step = increment * unit if step is None else step
            wavelength = _linear(start or value * unit + step * (1 - pixel), step, channels)
    monotonic = np.all(wavelength[1:] > wavelength[:-1]) or np.all(wavelength[1:] < wavelength[:-1])
    if not (monotonic and _PLAUSIBLE[0] <= wavelength.min() <= wavelength.max() <= _PLAUSIBLE[1]):
        raise RemediableError(
            f"the channels would run from {wavelength[0]:.6g} to {wavelength[-1]:.6g} Å"
            f"{'' if monotonic else ', not in order'}, which cannot be right. Set load.wavelength_unit "
            f"(Angstrom, nm, um or m), or load.wavelength_start and load.wavelength_step. {_IF_LOGARITHMIC}",
            remedy,
        )
    if params.air is None and kind[:4] not in _AIR:
        notes.append(
            f"CTYPE{axis} does not say air or vacuum: air is assumed. For vacuum, pass --set load.air=false."
        )
    return wavelength, _AIR.get(kind[:4], True) if params.air is None else params.air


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


def _linear(start: float, step: float, channels: int) -> NDArray[np.float64]:
    # Twelve digits drop the rounding that a change of unit leaves.
    return float(f"{start:.12g}") + float(f"{step:.12g}") * np.arange(channels, dtype=np.float64)


def _reference(cards: Cards, axis: int, notes: list[str], need_step: bool) -> tuple[float, float, float]:
    """The value at the reference pixel, the step, and that pixel."""
    value = number(cards, f"CRVAL{axis}")
    increment = _increment(cards, axis, notes) if need_step else 0.0
    if value is None or increment is None:
        raise RemediableError(
            f"the header gives no wavelengths (CRVAL{axis}, with CD{axis}_{axis} or CDELT{axis}). Pass "
            "them in Å, as in --set load.wavelength_start=4750 --set load.wavelength_step=1.25.",
            _GIVE_AXIS,
        )
    pixel = number(cards, f"CRPIX{axis}")
    if pixel is None:
        notes.append(f"CRPIX{axis} is missing: CRVAL{axis} is taken to be the first channel's wavelength.")
    return value, increment, 1.0 if pixel is None else pixel


def _logarithmic(
    cards: Cards,
    axis: int,
    value: float,
    offsets: NDArray[np.float64],
    params: LoadParameters,
    notes: list[str],
) -> NDArray[np.float64]:
    """The FITS standard gives a wavelength as CRVAL. IRAF, and many who follow it, give its logarithm."""
    in_angstroms = _stated_unit(cards, axis, params)[1] in (None, 1.0)
    with np.errstate(all="ignore"):
        if cards.get("DC-FLAG") == 1 or (in_angstroms and 1 < value < math.log10(_PLAUSIBLE[1])):
            wavelength = np.power(10.0, value + offsets)
        else:
            wavelength = value * np.exp(offsets / value)
    return wavelength * _unit(cards, axis, _fitting_unit(float(np.median(wavelength))), params, notes)


def _tabulated(
    cards: Cards, axis: int, channels: int, table: Hdu | None, params: LoadParameters, notes: list[str]
) -> NDArray[np.float64]:
    """The header names the table's column of wavelengths, and perhaps one of the indices they belong to."""
    name, indexed = text(cards, f"PS{axis}_1"), text(cards, f"PS{axis}_2")
    values, unit = table.column(name) if table else (np.empty(0), "")
    if table and len(values) > 1 and (indexed or len(values) != channels):
        index = table.column(indexed)[0] if indexed else np.arange(1.0, len(values) + 1)
        origin, pixel = (number(cards, f"{key}{axis}") or 0 for key in ("CRVAL", "CRPIX"))
        wanted = origin + (_increment(cards, axis, notes) or 1) * (np.arange(1, channels + 1) - pixel)
        covered = len(index) == len(values) and index[0] <= wanted.min() and wanted.max() <= index[-1]
        values = np.interp(wanted, index, values) if covered else np.empty(0)
    if len(values) != channels:
        raise RemediableError(
            f"the wavelengths are tabulated, but the column {name!r} of the extension "
            f"{text(cards, f'PS{axis}_0')!r} is missing or does not cover the {channels} channels. Give the "
            f"whole file or, if the steps are equal, pass {_GIVE_AXIS.options}.",
            _GIVE_AXIS,
        )
    with_unit = cards | {f"CUNIT{axis}": text(cards, f"CUNIT{axis}") or unit}
    return values * _unit(with_unit, axis, _fitting_unit(float(np.median(values))), params, notes)


def _axis_type(cards: Cards, axis: int) -> str:
    for other in (1, 2):
        if text(cards, f"CTYPE{other}").upper()[:4] in (*_AIR, "FREQ", "LAMB"):
            raise InputError(f"wavelength runs along axis {other}. Transpose the cube to put it on axis 3.")
    if any(number(cards, f"{matrix}{axis}_{other}") for matrix in ("CD", "PC") for other in (1, 2)):
        raise InputError(f"the wavelength of a channel changes across the field. {_RESAMPLE}")
    return text(cards, f"CTYPE{axis}").upper().rstrip("-")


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


def _stated_unit(cards: Cards, axis: int, params: LoadParameters) -> tuple[str, float | None]:
    """The unit as it is written, and its size in Å if it is known. Some writers name it in CTYPE."""
    stated = params.wavelength_unit or text(cards, f"CUNIT{axis}")
    name = stated or text(cards, f"CTYPE{axis}")
    return stated, _ANGSTROMS.get(name.lower().replace(" ", "").removesuffix("s"))


def _unit(cards: Cards, axis: int, fitting: str | None, params: LoadParameters, notes: list[str]) -> float:
    """Ångströms per unit of the header."""
    stated, size = _stated_unit(cards, axis, params)
    if size:
        return size
    if stated or not fitting:
        raise RemediableError(
            f"the wavelength unit is unknown (CUNIT{axis} is {repr(stated) if stated else 'missing'}). "
            f"Pass --set load.wavelength_unit={fitting or 'UNIT'} (one of Angstrom, nm, um and m). "
            f"{_IF_LOGARITHMIC}",
            setting("wavelength_unit", fitting) if fitting else _GIVE_UNIT,
        )
    notes.append(
        f"CUNIT{axis} is missing: the wavelengths look like {fitting}. If not, set load.wavelength_unit."
    )
    return _ANGSTROMS[fitting.lower()]
