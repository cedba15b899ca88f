"""How a warning names the places that it is about."""

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Cube
from muse_empbh.cube.rows import runs_of

_MOST_NAMED = 5
"""A warning names up to this many places."""


def between(cube: Cube, start: int, stop: int) -> str:
    """The wavelengths of the channels from ``start`` up to ``stop``."""
    low, high = (f"{cube.wavelength[z]:.0f}" for z in (start, stop - 1))
    return f"{low} Å" if low == high else f"{low} to {high} Å"


def some_of(places: list[str]) -> str:
    """The first few places, and the number of the others."""
    named = "; ".join(places[:_MOST_NAMED])
    return f"{named}; and {len(places) - _MOST_NAMED} more" if len(places) > _MOST_NAMED else named


def wavelengths_of(cube: Cube, channels: NDArray[np.bool_]) -> str:
    """The runs of marked channels, from the longest down."""
    runs = sorted(runs_of(channels).tolist(), key=lambda run: run[0] - run[1])
    return some_of([between(cube, *run) for run in runs])


def to_its_error(value: float, error: float) -> str:
    """A number, rounded to the second digit of its error."""
    decimals = 1 - int(np.floor(np.log10(error))) if error > 0 else 0
    return f"{round(value, decimals) + 0:.{max(decimals, 0)}f}"
