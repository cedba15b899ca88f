"""The flux beyond a nebula's aperture, from how its light falls with the distance from its blobs."""

import numpy as np
from numpy.typing import NDArray

from muse_empbh._data import fitted

Array = NDArray[np.float64]

_NEAREST, _FURTHEST, _SHELL = 0.3, 3.0, 0.1
"""FWHM of the nearest blob: the distances that are fitted, and the thickness of a shell."""
_POWERS = np.array([1.0, 1.2, 1.5, 2.0])
"""Of the distance in the exponent: from an exponential to a Gaussian."""
_HALVED, _HALVED_PRIOR = (
    np.geomspace(0.15, 1.3, 25),
    (fitted("nebulae.halved_median"), fitted("nebulae.halved_scatter")),
)
"""The distances at which the light may have fallen to half, with their median and logarithmic scatter."""
_MISFIT = fitted("nebulae.misfit")
"""Share of a shell's light by which a nebula departs from any such law."""


def flux_beyond(
    image: Array, variance: Array, distance: Array, usable: NDArray[np.bool_], beyond: NDArray[np.bool_]
) -> tuple[float, float]:
    """The flux in the spaxels ``beyond``, and its error, over all the laws by their odds.

    A sum of those spaxels would be mostly noise, and leaving them out loses a tenth of a typical nebula.
    """
    shell, count = (np.minimum(distance, _FURTHEST) / _SHELL).astype(int), round(_FURTHEST / _SHELL) + 1
    used = usable & (distance > _NEAREST) & (distance < _FURTHEST)
    weight, signal = np.array(
        [np.bincount(shell[used], v / variance[used], count) for v in (1, image[used])], float
    )
    area = np.bincount(shell[beyond & (distance < _FURTHEST)], minlength=count)
    if np.count_nonzero(weight) < 3:
        return 0.0, 0.0
    mean = signal / np.where(weight > 0, weight, 1)
    weight = weight / (1 + weight * (_MISFIT * mean) ** 2)
    laws = np.exp2(-(((np.arange(count) + 0.5) * _SHELL / _HALVED[:, None]) ** _POWERS[:, None, None]))
    overlap, power = laws @ (weight * mean), np.maximum(laws**2 @ weight, 1e-300)
    evidence = (
        0.5 * overlap * np.abs(overlap) / power
        - 0.5 * (np.log(_HALVED / _HALVED_PRIOR[0]) / _HALVED_PRIOR[1]) ** 2
    )
    odds, flux = np.exp(evidence - evidence.max()), overlap / power * (laws @ area)
    expected = np.average(flux, weights=odds)
    return float(expected), float(np.sqrt(np.average((flux - expected) ** 2, weights=odds)))
