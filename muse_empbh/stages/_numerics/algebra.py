"""Sums and linear algebra for kernels. As loops, they compile far sooner than NumPy's own."""

import numpy as np
from numpy.typing import NDArray

from muse_empbh.jit import part, uint64

Array = NDArray[np.float64]


@part
def inverse(value: float) -> float:
    """One over a positive value, and zero for any other."""
    return 1.0 / value if value > 0 else 0.0


@part
def total(values: Array) -> float:
    """Their sum."""
    result = 0.0
    for k in range(uint64(len(values))):
        result += values[k]
    return result


@part
def dot(one: Array, other: Array) -> float:
    """The sum of their products, over the length of the first."""
    result = 0.0
    for k in range(uint64(len(one))):
        result += one[k] * other[k]
    return result


@part
def variance_of(response: Array, sigma: Array, lags: Array) -> float:
    """That of Σ response × data, for data with the errors ``sigma`` and the correlation ``lags``."""
    result = 0.0
    for lag in range(len(lags)):
        for k in range(len(response) - lag):
            product = response[k] * sigma[k] * response[k + lag] * sigma[k + lag]
            result += product * lags[lag] * (2 if lag else 1)
    return result


@part
def solve(system: Array, right: Array) -> bool:
    """In place, by Gauss-Jordan, which needs no pivoting. False if the system is not positive definite."""
    for i in range(len(system)):
        if not system[i, i] > 0:
            return False
        for j in range(len(system)):
            if j != i:
                factor = system[j, i] / system[i, i]
                for k in range(uint64(len(system))):
                    system[j, k] -= factor * system[i, k]
                for k in range(uint64(right.shape[1])):
                    right[j, k] -= factor * right[i, k]
    for i in range(len(system)):
        factor = 1 / system[i, i]
        for k in range(uint64(right.shape[1])):
            right[i, k] *= factor
    return True


@part
def median(values: Array) -> float:
    """That of one or more finite values, which are reordered."""
    middle, first, end = len(values) // 2, 0, len(values)
    while end - first > 1:
        pivot = values[(first + end) // 2]
        equal = first + _put_first(values[first:end], pivot, False)
        if middle < equal:
            end = equal
        else:
            first = equal + _put_first(values[equal:end], pivot, True)
            if middle < first:
                break
    lower = values[(len(values) - 1) // 2]  # of an even number, the largest of the lower half is sought
    for k in range(middle):
        lower = max(lower, values[k])
    return (lower + values[middle]) / 2


@part
def _put_first(values: Array, limit: float, or_equal: bool) -> int:
    """Those under the limit, and count them. A branch on each would be mispredicted half of the time."""
    count = uint64(0)
    for k in range(uint64(len(values))):
        value = values[k]
        values[k] = values[count]
        values[count] = value
        count += uint64((value < limit) | (or_equal & (not value > limit)))  # so that NaN ends the search
    return int(np.intp(count))
