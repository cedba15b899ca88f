"""The unit of the flux, and the factor that keeps float32 weights far from under- and overflow."""

import math
import re
import warnings
from functools import lru_cache

import numpy as np
from astropy import units as u
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats

__all__ = ["MUSE_UNIT", "choose_scale", "variance_factor"]

MUSE_UNIT = "10**-20 Angstrom-1 cm-2 erg s-1"
# FLAM is erg/s/cm²/Å, and KCWI's FLAM16 is 10⁻¹⁶ of it. Either may be raised to a power.
_FLAM = re.compile(r"(?i)(\()?\bflam(\d*)\b(?(1)\))(?:\s*(?:\*\*|\^)\s*\(?(-?\d+)\)?)?")
_SPELLINGS = (
    (r"(?i)/\s*(spaxel|pixel|pix|voxel)\b", ""),
    (r"(?i)(?<![a-z])(angstroe?ms?|ang|aa|a|Å)(?![a-z])", "Angstrom"),
    (r"(?i)(?<![a-z])ergs?(?![a-z])", "erg"),
    (r"(?<![A-Za-z])(sec|SEC|S)(?![A-Za-z])", "s"),
    (r"(?<![A-Za-z])CM(?![A-Za-z])", "cm"),
    (r"\{(.*?)\}", r"(\1)"),
)


def choose_scale(stated: str, sigma: float, notes: list[str]) -> tuple[float, str]:
    """The factor to apply to the stored flux, whose noise is about ``sigma``, and the unit that results."""
    unit, factor = _parse(stated), 1.0
    if unit is not None and unit.is_equivalent(muse := u.Unit(MUSE_UNIT)):
        unit, factor = muse, float(f"{unit.to(muse):.12g}")
    exponent = round(math.log10(sigma) + math.log10(factor))
    if abs(exponent) <= 3:
        exponent = 0
    if unit is None:
        cause = f"BUNIT = {stated!r} is not understood" if stated else "BUNIT is missing"
        times = f" times 1e{exponent}" if exponent else ""
        notes.append(f"{cause}: fluxes are in the file's own unit{times}. To name it, set load.flux_unit.")
        return 10.0**-exponent, f"10**{exponent}" if exponent else ""
    if abs(exponent) > 8 and unit.is_equivalent(MUSE_UNIT):
        notes.append(
            f"By BUNIT = {stated!r} the noise is about 1e{exponent - 20} erg/s/cm2/Å, which is unlikely. The "
            "detections do not depend on it, but their fluxes do: check it, and set load.flux_unit."
        )
    # FITS allows only a power of ten in front of a unit.
    power = round(math.log10(unit.scale))
    factor *= float(f"{unit.scale / 10.0**power:.12g}") * 10.0**-exponent
    return factor, u.CompositeUnit(10.0 ** (power + exponent), unit.bases, unit.powers).to_string("fits")


def as_flux_density(
    stated: str, wavelength: NDArray[np.float64], pixel_scale: float
) -> tuple[str, Floats | None]:
    """A unit per frequency or per solid angle, as one per wavelength and per spaxel. Any other is kept.

    A unit per frequency is converted at the mean wavelength, and comes with a factor for each channel.
    """
    unit, muse = _parse(stated), u.Unit(MUSE_UNIT)
    if unit is None or unit.is_equivalent(muse):
        return stated, None
    for per_spaxel in (1 * unit, pixel_scale**2 * u.arcsec**2 * unit):
        if per_spaxel.unit.is_equivalent(muse):
            return f"{per_spaxel.to_value(muse) * 1e-20:.12g} erg/s/cm2/Angstrom", None
        if per_spaxel.unit.is_equivalent(u.Jy):
            factor = per_spaxel.to_value(muse, u.spectral_density(wavelength.mean() * u.AA))
            tilt = (wavelength.mean() / wavelength) ** 2
            return f"{factor * 1e-20:.12g} erg/s/cm2/Angstrom", tilt.astype(np.float32)
    return stated, None


def variance_factor(flux_unit: str, stated: str, power: int) -> float:
    """What brings values in the unit ``stated`` to the flux's unit raised to ``power``; 1 when unknown."""
    flux, unit = _parse(flux_unit), _parse(stated)
    if flux is None or unit is None or not unit.is_equivalent(flux**power):
        return 1.0
    return float(f"{unit.to(flux**power):.12g}")


def conversion(stated: str, wanted: str) -> float | None:
    """What brings values from one unit to another, or None if nothing can. An unknown unit fits any."""
    given, target = (
        u.dimensionless_unscaled if unit is None else unit for unit in map(_parse, (stated, wanted))
    )
    if given.is_equivalent(target):
        return float(f"{given.to(target):.12g}")
    return None if given.bases and target.bases else 1.0


def _spell_flam(match: re.Match[str]) -> str:
    power = int(match[3] or 1)
    scale = f"1e{-int(match[2]) * power} " if match[2] else ""
    return f"{scale}erg{power} s{-power} cm{-2 * power} Angstrom{-power}"


@lru_cache
def _parse(stated: str) -> u.UnitBase | None:
    stated = _FLAM.sub(_spell_flam, stated)
    for pattern, spelling in _SPELLINGS:
        stated = re.sub(pattern, spelling, stated)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            unit = u.Unit(stated)
            u.CompositeUnit(1, unit.bases, unit.powers).to_string("fits")
    except (ValueError, TypeError, AttributeError, ArithmeticError):
        return None
    return unit if stated.strip() and 0 < unit.scale < math.inf else None
