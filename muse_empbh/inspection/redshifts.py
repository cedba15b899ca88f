"""What a line may be, and where the other lines then lie."""

import math
import re
from typing import NamedTuple

import numpy as np

from muse_empbh._data import read_data
from muse_empbh.cube.model import Cube
from muse_empbh.stages.rest_lines import (
    BLUEST,
    LABELS,
    LIGHT_SPEED,
    REST_LINES,
    air_to_vacuum,
    vacuum_to_air,
)

_STRONG = 0.07
"""A line is shown unasked if it reaches this share of the main line in some type of galaxy."""
_SAME_REDSHIFT = 0.002
"""Of 1 + z. It covers Lyα's offset from the systemic velocity."""

_RATIO = np.max([REST_LINES[name] for name in read_data("galaxy_types")["TYPE"]], axis=0)
_SHIFT = dict(
    zip(REST_LINES["NAME"].tolist(), (REST_LINES["SHIFT"].value / LIGHT_SPEED).tolist(), strict=True)
)


class Identification(NamedTuple):
    """A redshift, and what the strongest line then is. Without a ``line``, it is the systemic one."""

    z: float
    line: str = ""
    probability: float = math.nan


class Predicted(NamedTuple):
    """A line or a close doublet, at its observed wavelength."""

    name: str
    wavelength: float
    split: float
    """Å between the members of a doublet."""
    strong: bool


def label(name: str) -> str:
    """A line's name as it is printed, such as [O III] 5007."""
    number = re.search(r"\d{4}$", name)
    return f"{LABELS[name]} {number[0]}" if number and name in LABELS else LABELS.get(name, name)


def same_redshift(first: float | None, second: float | None) -> bool:
    """Whether two identifications agree. None stands for an unknown redshift."""
    if first is None or second is None:
        return first is second
    return abs(first - second) <= _SAME_REDSHIFT * (1 + min(first, second))


def on_offer(grid: Cube, channel: int, likely: tuple[Identification, ...]) -> list[Identification]:
    """The ``likely`` ones, and then every other line that can lead a spectrum."""
    observed = float(air_to_vacuum(grid.wavelength[channel]) if grid.air else grid.wavelength[channel])
    others = [
        Identification(float(observed / rest - 1), str(name))
        for name, rest in REST_LINES[REST_LINES["LEADING"]].iterrows("NAME", "WAVELENGTH")
    ]

    def is_listed(other: Identification) -> bool:
        return any(one.line == other.line if one.line else same_redshift(one.z, other.z) for one in likely)

    return [*likely, *(other for other in others if other.z > BLUEST and not is_listed(other))]


def predicted(grid: Cube, choice: Identification) -> list[Predicted]:
    """The lines that fall within the cube, from blue to red."""
    shift = REST_LINES["SHIFT"].value / LIGHT_SPEED - _SHIFT.get(choice.line, 0)
    vacuum = REST_LINES["WAVELENGTH"].value * (1 + choice.z) * np.exp(shift)
    observed = vacuum_to_air(vacuum) if grid.air else vacuum
    split = observed * REST_LINES["SPLIT"].value / LIGHT_SPEED
    rows = zip(REST_LINES["NAME"].tolist(), observed.tolist(), split.tolist(), _RATIO.tolist(), strict=True)
    return [
        Predicted(name, wavelength, apart, ratio >= _STRONG)
        for name, wavelength, apart, ratio in rows
        if grid.wavelength[0] <= wavelength <= grid.wavelength[-1]
    ]
