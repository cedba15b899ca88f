"""What the lines near one leave to it: spaxels on the sky, and channels of its spectrum."""

import math

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.jit import kernel, part
from muse_empbh.stages.annotate.measure.records import Guess

Array = NDArray[np.float64]

BLENDED = 2.5
"""FWHM, on the sky and in wavelength, within which a neighbour's light matters. Fitted."""
NEIGHBOUR_WIDTHS = 1.2
"""FWHM on each side of another line of the spectrum that give no baseline. Fitted."""
_SAME_SPECTRUM = 1.5
"""Spatial FWHM within which a line at another wavelength shares this one's spectrum. Fitted."""


@kernel
def share_out(guess: Guess, nz: int, side: int) -> tuple[Floats, Array, float]:
    """Sort the neighbours into lines of the same spectrum, and lines beside this one on the sky.

    Returns 1 at the spaxels nearer to this line than to those beside it, each channel's distance from the
    nearest of the first kind, and the distance of the nearest of the second.
    """
    used, to_neighbour, nearest = np.empty(side * side, np.float32), np.empty(nz), np.inf
    used[:], to_neighbour[:] = 1, np.inf
    for row in guess.neighbours:
        dz, dy, dx = row[0], row[1], row[2]
        distance = math.sqrt(dx * dx + dy * dy) / guess.size
        if distance < _SAME_SPECTRUM and abs(dz) / guess.width > distance and abs(dz) > 1:
            for z in range(nz):
                to_neighbour[z] = min(to_neighbour[z], abs(z - nz // 2 - dz))
        elif abs(dz) < BLENDED * guess.width and dx * dx + dy * dy > 4:
            nearest = min(nearest, distance * guess.size)
            for k in range(side * side):
                if (k % side - side // 2) * dx + (k // side - side // 2) * dy > (dx * dx + dy * dy) / 2:
                    used[k] = 0
    return used, to_neighbour, nearest


@part
def own_channels(spectrum: Array, to_neighbour: Array) -> tuple[int, int]:
    """The channels between the valleys that part this line from the next on each side."""
    centre, first, last = len(spectrum) // 2, 0, len(spectrum)
    for distance in range(centre, 1, -1):  # the nearest comes last
        if to_neighbour[centre - distance] == 0:
            first = _valley(spectrum, centre - distance, centre)
        if to_neighbour[centre + distance] == 0:
            last = _valley(spectrum, centre, centre + distance)
    return first, last


@part
def _valley(spectrum: Array, left: int, right: int) -> int:
    """The first channel of the right-hand line. Only the middle half is searched, or noise would decide."""
    margin = (right - left) // 4
    lowest = left + margin
    for z in range(lowest, right - margin):
        if spectrum[z] + spectrum[z + 1] < spectrum[lowest] + spectrum[lowest + 1]:
            lowest = z
    return lowest + 1
