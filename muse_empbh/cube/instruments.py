"""The spectrographs of ``data/instruments.ecsv``, and which of them a header names."""

import math
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cache

import numpy as np
from numpy.typing import NDArray

from muse_empbh._data import read_data
from muse_empbh.cube.headers import Cards, text
from muse_empbh.cube.model import Cube
from muse_empbh.errors import InputError

Array = NDArray[np.float64]

SEEING_SLOPE = -0.3
"""FWHM ∝ wavelength ** slope: between Kolmogorov's -0.2 and the -0.35 of the Ultra Deep Field."""
_MICRON = 1e4
_MUSE_RANGE, _MUSE_CHANNEL, _MUSE_PIXELS = (4500, 9500), 1.25, (0.2, 0.025)
"""A cube that names no instrument is MUSE's if it has this channel, or this range and these pixels."""


@dataclass(frozen=True)
class Instrument:
    """A row of the table, whose header explains each field. Wavelengths are in Å."""

    name: str = "unknown"
    cards: dict[str, str] = field(default_factory=dict)
    pixel_below: float = math.inf
    fsf_at: tuple[float, ...] = ()
    fsf: tuple[float, ...] = ()
    seeing: tuple[tuple[list[str], float], ...] = ()
    seeing_range: tuple[float, ...] = ()
    lsf_at: tuple[float, ...] = ()
    lsf: tuple[float, ...] = ()
    lsf_channels: float = 2.0
    extensions: tuple[str, ...] = ()
    unit: str = ""

    @property
    def is_muse(self) -> bool:
        """Whether it is MUSE, in either mode."""
        return self.name.startswith("MUSE")

    def fsf_shape(self, wavelength: Array | float, at: float) -> Array:
        """The FWHM of its FSF, over that at the wavelength ``at``."""
        if len(self.fsf) > 1:
            widths = np.asarray(np.interp(wavelength, self.fsf_at, self.fsf))
            return widths / float(np.interp(at, self.fsf_at, self.fsf))
        return (np.asarray(wavelength) / at) ** (SEEING_SLOPE if self.fsf else 0)


@cache
def instruments() -> dict[str, Instrument]:
    """All of them by name, in the order in which they are tried."""

    def numbers(words: str, unit: float = 1) -> tuple[float, ...]:
        return tuple(round(float(word) * unit, 9) for word in words.split())

    def parts(words: str, mark: str) -> list[list[str]]:
        return [[half.strip() for half in part.split(mark)] for part in words.split(";") if part]

    return {
        row["NAME"]: Instrument(
            str(row["NAME"]),
            dict(parts(row["CARDS"], "=")),
            float(row["PIXEL_BELOW"]) or math.inf,
            numbers(row["FSF_AT"], _MICRON),
            numbers(row["FSF"]),
            tuple((keys.split(" + "), numbers(at, _MICRON)[0]) for keys, at in parts(row["SEEING"], "@")),
            numbers(row["SEEING_RANGE"]),
            numbers(row["LSF_AT"], _MICRON),
            numbers(row["LSF"]),
            float(row["LSF_CHANNELS"]),
            tuple(row["EXTENSIONS"].split()),
            str(row["UNIT"]),
        )
        for row in read_data("instruments").filled("")
    }


def named_instrument(cards: Cards, given: str | None, pixel_scale: float = math.inf) -> Instrument:
    """The one that the user or else the header names."""
    if given is not None:
        by_name = {each.name.upper(): each for each in (*instruments().values(), Instrument())}
        if given.upper() not in by_name:
            names = ", ".join(each.name for each in by_name.values())
            raise InputError(f"no instrument is called {given!r}. Set load.instrument to one of: {names}.")
        return by_name[given.upper()]
    for each in instruments().values():
        named = all(fnmatchcase(text(cards, key).upper(), value) for key, value in each.cards.items())
        if named and pixel_scale <= each.pixel_below:
            return each
    return Instrument()


def find_instrument(cards: Cards, given: str | None, wavelength: Array, pixel_scale: float) -> Instrument:
    """`named_instrument`, but a cube whose header names none may still be recognised as MUSE's."""
    sampled_alike = math.isclose(abs(wavelength[1] - wavelength[0]), _MUSE_CHANNEL, rel_tol=0.01) or (
        _MUSE_RANGE[0] < wavelength.min() < wavelength.max() < _MUSE_RANGE[1]
        and np.isclose(pixel_scale, _MUSE_PIXELS, rtol=0.02).any()
    )
    if sampled_alike and not text(cards, "INSTRUME"):
        cards = cards | {"INSTRUME": "MUSE"}
    return named_instrument(cards, given, pixel_scale)


def instrument_of(cube: Cube) -> Instrument:
    """The row that the cube was read with."""
    return instruments().get(cube.instrument, Instrument())


def lsf_fwhm(cube: Cube) -> Array:
    """The FWHM of the line-spread function in each channel, in Å."""
    own = instrument_of(cube)
    least = np.full(cube.shape[0], own.lsf_channels * cube.channel_width)
    return np.maximum(np.interp(cube.wavelength, own.lsf_at, own.lsf), least) if own.lsf else least


def resolution_channels(cube: Cube) -> int:
    """The whole number of channels in a resolution element, which for MUSE is two."""
    return round(float(np.median(lsf_fwhm(cube))) / cube.channel_width)
