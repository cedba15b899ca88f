"""The FSF keywords of MUSE headers, read without mpdaf, which takes two seconds to import."""

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.headers import Cards, number
from muse_empbh.cube.mpdaf_fsf import mpdaf_fsf_module

Array = NDArray[np.floating]

_LINEAR_RANGE = (5000, 9000)
"""Å. The linear model is evaluated as a polynomial over this range, so that it rounds as in mpdaf."""


def evaluate_model(cards: Cards, field: int, wavelength: Array) -> tuple[Array, Array]:
    """The FWHM in arcseconds and the Moffat index of one field. Raises `ValueError` for a broken model."""

    def value(key: str) -> float:
        if (found := number(cards, key)) is None:
            raise ValueError(f"{key} is missing")
        return found

    prefix = f"FSF{field:02d}"
    blue: float
    red: float
    if cards["FSFMODE"] == "MOFFAT1":
        blue, red = _LINEAR_RANGE
        change = value(f"{prefix}FWB") * (red - blue)
        widths = [change, value(f"{prefix}FWA") + change * (blue / (red - blue) + 0.5)]
        indices = [value(f"{prefix}BET")]
    elif cards["FSFMODE"] == 2:
        blue, red = value("FSFLB1"), value("FSFLB2")
        if red <= blue:
            raise ValueError("FSFLB2 is not above FSFLB1")
        widths, indices = (
            [value(f"{prefix}{letter}{power:02d}") for power in range(int(value(f"{prefix}{letter}NC")))]
            for letter in "FB"
        )
    else:  # a later mpdaf, or a user's subclass of its models, may know it
        model = mpdaf_fsf_module().find_model_cls(cards).from_header(cards, None, field=field)
        return model.get_fwhm(wavelength), model.get_beta(wavelength)
    from_middle = (wavelength - blue) / (red - blue) - 0.5
    return np.polyval(widths, from_middle), np.polyval(indices, from_middle)
