"""Least-squares fits of a line's spectrum and of its image."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.jit import allocating_part, part, uint64
from muse_empbh.stages._numerics.algebra import dot, solve
from muse_empbh.stages.annotate.measure.voxels import side_of

Array = NDArray[np.float64]

# For plain integers, numba would compile the fit once for each value.
GAUSSIAN = np.intp(0)
"""A spectrum. Parameters: peak, centre, ln(sigma), in channels."""
MOFFAT = np.intp(1)
"""A square image. Parameters: peak, x, y, ln(HWHM) in spaxels, 1/beta, two ellipticities, pedestal."""
PEAKS = np.intp(2)
"""A spectrum of two half-Gaussians joined at their peak. Parameters: those of `GAUSSIAN`, the asymmetry, and
optionally the peak and centre of a mirror image."""

WINGS_PER_SIZE = 0.13
"""The fall of 1/β for each e-fold of size: a blurred exponential disc has weaker wings. Fitted."""
WINGS_START = (0.05, 0.6)
"""The range of 1/β in which a fit starts: from nearly Gaussian, to wings whose sum still converges well."""
_STEPS = 30
"""The most steps of a fit. It bounds the time spent on one that does not settle."""
_CONVERGED = 0.01
"""The fall in χ² under which a fit has settled: a move of a tenth of a standard error."""


class Fit(NamedTuple):
    """The best parameters, the model, and how each parameter responds to each datum."""

    values: Array
    model: Array
    jacobian: Array
    """(parameters, data)."""
    influence: Array
    """(parameters, data)."""
    at_bound: NDArray[np.bool_]
    determined: bool
    """Whether the data and the prior fix every parameter. If not, the rest means nothing."""


@part
def _evaluate(kind: np.intp, p: Array, model: Array, jacobian: Array) -> None:
    if kind != MOFFAT:
        width = math.exp(p[2])
        for k in range(len(model)):
            model[k] = 0.0
            for i in range(len(p)):
                jacobian[i, k] = 0.0
            for at in range(0, len(p) - 1, 4):
                sign = 1.0 if (k > p[at + 1]) == (at == 0) else -1.0
                stretch = 1 + sign * p[3] if kind == PEAKS else 1.0
                sigma = width * stretch
                u = (k - p[at + 1]) / sigma
                shape = np.exp(-0.5 * u * u)
                model[k] += p[at] * shape
                jacobian[at, k] = shape
                jacobian[at + 1, k] = p[at] * shape * u / sigma
                jacobian[2, k] += p[at] * shape * u * u
                if kind == PEAKS:
                    jacobian[3, k] += p[at] * shape * u * u * sign / stretch
        return
    side = side_of(model)
    beta, power = 1 / p[4], np.exp(np.log(2.0) * p[4])
    scale = (power - 1) * np.exp(-2 * p[3])
    for row in range(side):
        for column in range(side):
            k, dx, dy = row * side + column, column - p[1], row - p[2]
            q = scale * ((1 + p[5]) * dx * dx + (1 - p[5]) * dy * dy + 2 * p[6] * dx * dy)
            log = np.log(1 + q)
            shape = np.exp(-beta * log)
            slope = p[0] * shape * beta / (1 + q)
            model[k] = p[0] * shape + p[7]
            jacobian[0, k] = shape
            jacobian[1, k] = 2 * slope * scale * ((1 + p[5]) * dx + p[6] * dy)
            jacobian[2, k] = 2 * slope * scale * ((1 - p[5]) * dy + p[6] * dx)
            jacobian[3, k] = 2 * slope * q
            jacobian[4, k] = p[0] * shape * log * beta * beta - slope * q * np.log(2.0) * power / (power - 1)
            jacobian[5, k] = -slope * scale * (dx * dx - dy * dy)
            jacobian[6, k] = -2 * slope * scale * dx * dy
            jacobian[7, k] = 1.0


@allocating_part
def evaluate(kind: np.intp, values: Array, size: int) -> Array:
    """The model at ``size`` data."""
    work = np.empty((len(values) + 1, size))
    _evaluate(kind, values, work[0], work[1:])
    return work[0]


@allocating_part
def fit_profile(kind: np.intp, data: Array, weight: Array, parameters: Array) -> Fit:
    """Fit a profile to flat ``data``, by Gauss-Newton with step halving.

    ``parameters`` has a row for each: its start, its two bounds, and the standard deviation of a Gaussian
    prior about the start. That of a Moffat's 1/β moves with its size, by `WINGS_PER_SIZE`.
    """
    n = len(parameters)
    prior, system, step = np.zeros((n, n)), np.empty((n, n)), np.empty((n, 1))
    values, best, at_bound = np.empty(n), np.empty(n), np.zeros(n, np.bool_)
    model, jacobian, weighted = np.empty(len(data)), np.empty((n, len(data))), np.empty((n, len(data)))
    for i in range(n):
        values[i] = best[i] = parameters[i, 0]
        prior[i, i] = 1 / (parameters[i, 3] * parameters[i, 3])
    if kind == MOFFAT:
        prior[3, 4] = prior[4, 3] = WINGS_PER_SIZE * prior[4, 4]
        prior[3, 3] += WINGS_PER_SIZE * prior[3, 4]

    least, determined = np.inf, True
    for steps in range(_STEPS + 1):
        _evaluate(kind, values, model, jacobian)
        cost = _normal_equations(data, weight, model, jacobian, weighted, system, step)
        for i in range(n):
            for j in range(n):
                pull = prior[i, j] * (parameters[j, 0] - values[j])
                system[i, j] += prior[i, j]
                step[i, 0] += pull
                cost += pull * (parameters[i, 0] - values[i])
        if steps == _STEPS or abs(least - cost) < _CONVERGED or not determined:
            break
        if cost < least:
            least = cost
            for i in range(n):
                best[i] = values[i]
                if values[i] <= parameters[i, 1] if step[i, 0] < 0 else values[i] >= parameters[i, 2]:
                    system[i, i] *= 1e12  # held at its bound, so that the others move as if it were fixed
            determined = solve(system, step)
            for i in range(n):
                values[i] = min(max(values[i] + step[i, 0], parameters[i, 1]), parameters[i, 2])
        else:
            for i in range(n):
                values[i] = 0.5 * (values[i] + best[i])
        if steps == _STEPS - 1:  # it has not settled, and ends on the best values so far
            for i in range(n):
                values[i] = best[i]
    for i in range(n):
        at_bound[i] = values[i] == parameters[i, 1] or values[i] == parameters[i, 2]
    determined &= cost < np.inf and solve(system, weighted)
    return Fit(values, model, jacobian, weighted, at_bound, determined)


@part
def _normal_equations(
    data: Array, weight: Array, model: Array, jacobian: Array, weighted: Array, system: Array, right: Array
) -> float:
    """Fill in the last three, and return χ²."""
    for i in range(len(jacobian)):
        slope = 0.0
        for k in range(uint64(len(data))):
            weighted[i, k] = jacobian[i, k] * weight[k]
            slope += jacobian[i, k] * weight[k] * (data[k] - model[k])
        right[i, 0] = slope
        for j in range(i + 1):
            system[i, j] = system[j, i] = dot(weighted[i], jacobian[j])
    cost = 0.0
    for k in range(uint64(len(data))):
        cost += weight[k] * (data[k] - model[k]) * (data[k] - model[k])
    return cost


@part
def amplitude(shape: Array, data: Array, weight: Array) -> float:
    """The factor on ``shape`` that fits best."""
    overlap = power = 0.0
    for k in range(uint64(len(data))):
        overlap += weight[k] * shape[k] * data[k]
        power += weight[k] * shape[k] * shape[k]
    return overlap / power


@part
def wings_at(size: float, fsf: float, beta: float) -> float:
    """The usual 1/β of an object with the FWHM ``size``, seen through an FSF of FWHM ``fsf``."""
    return min(max(1 / beta - WINGS_PER_SIZE * math.log(size / fsf), WINGS_START[0]), WINGS_START[1])


@part
def moffat_total(p: Array) -> float:
    """The integral of a Moffat profile with a peak of 1."""
    power, det = 2.0 ** p[4], 1 - p[5] * p[5] - p[6] * p[6]
    return math.pi * math.exp(2 * p[3]) * p[4] / ((power - 1) * (1 - p[4]) * math.sqrt(det))
