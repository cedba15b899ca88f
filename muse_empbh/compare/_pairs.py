"""Which rows of two catalogues are the same line, and which sources the same object."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from muse_empbh.compare.line_lists import LineList
from muse_empbh.errors import InputError

_MOST_PAIRS = 10_000_000
"""Two catalogues of a million rows each in one MUSE field have a quarter of this, at the default limits."""


def close_pairs(
    a: LineList, b: LineList, radius: float, tolerance: float
) -> tuple[NDArray, NDArray, NDArray]:
    """Every pair within both limits, and its distance in units of them."""
    in_a, in_b = a.compared, b.compared
    if not (len(in_a) and len(in_b)):
        return np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0)
    # Sky and wavelength are searched together: in one field, the pairs on the sky alone grow as the square.
    chord = 2 * math.sin(min(math.radians(radius / 3600), math.pi) / 2)
    tree_a, tree_b = (
        KDTree(
            np.column_stack([own.sky(rows).cartesian.xyz.value.T / chord, own.wavelength[rows] / tolerance])
        )
        for own, rows in ((a, in_a), (b, in_b))
    )
    if tree_a.count_neighbors(tree_b, 1.001, p=np.inf) > _MOST_PAIRS:
        raise InputError(
            f"More than {_MOST_PAIRS:,} pairs of rows lie within {radius:g} arcsec and {tolerance:g} Å. "
            "Remove repeated rows, or lower --radius or --tolerance."
        )
    near = tree_a.sparse_distance_matrix(tree_b, 1.001, p=np.inf, output_type="ndarray")
    rows_a, rows_b = in_a[near["i"]], in_b[near["j"]]
    across = a.sky(rows_a).separation(b.sky(rows_b)).arcsec / radius
    along = np.abs(b.wavelength[rows_b] - a.wavelength[rows_a]) / tolerance
    close = np.maximum(across, along) <= 1 + 1e-9  # a whole number of channels must not fall to rounding
    return rows_a[close], rows_b[close], np.hypot(across, along)[close]


def closest_first(rows_a: NDArray, rows_b: NDArray, distance: NDArray) -> NDArray[np.intp]:
    """Which pairs to keep so that no row is used twice, in the order of A."""
    chosen: dict[int, int] = {}
    taken: set[int] = set()
    for pair in np.lexsort((rows_b, rows_a, distance)):
        if rows_a[pair] not in chosen and rows_b[pair] not in taken:
            chosen[rows_a[pair]] = pair
            taken.add(rows_b[pair])
    return np.array([chosen[row] for row in sorted(chosen)], np.intp)
