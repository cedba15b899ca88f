"""Least-squares fits of a line's spectrum and of its image."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from muse_empbh.jit import kernel, part

Array = NDArray[np.float64]

GAUSSIAN = 0
"""A spectrum. Parameters: peak, centre, ln(sigma), in channels."""
MOFFAT = 1
"""A square image. Parameters: peak, x, y, ln(HWHM) in spaxels, 1/beta, two ellipticities, pedestal."""
PEAKS = 2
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


@part
def _evaluate(kind: int, p: Array, model: Array, jacobian: Array) -> None:
    if kind != MOFFAT:
        for k in range(len(model)):
            model[k] = 0.0
            for i in range(len(p)):
                jacobian[i, k] = 0.0
            for at in range(0, len(p) - 1, 4):
                sign = 1.0 if (k > p[at + 1]) == (at == 0) else -1.0
                stretch = 1 + sign * p[3] if kind == PEAKS else 1.0
                sigma = np.exp(p[2]) * stretch
                u = (k - p[at + 1]) / sigma
                shape = np.exp(-0.5 * u * u)
                model[k] += p[at] * shape
                jacobian[at, k] = shape
                jacobian[at + 1, k] = p[at] * shape * u / sigma
                jacobian[2, k] += p[at] * shape * u * u
                if kind == PEAKS:
                    jacobian[3, k] += p[at] * shape * u * u * sign / stretch
        return
    side = int(np.sqrt(len(model)) + 0.5)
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


@kernel
def _descend(kind: int, data: Array, weight: Array, state: Array, prior: Array, work: Array) -> None:
    """Gauss-Newton with step halving. ``state`` holds the values, their start and bounds, and two spares."""
    values, mean, low, high, best, step = state[0], state[1], state[2], state[3], state[4], state[5]
    system = np.empty_like(prior)
    n = len(values)
    model, jacobian = work[0], work[1:]
    least = np.inf
    for _ in range(_STEPS):
        _evaluate(kind, values, model, jacobian)
        cost = 0.0
        for k in range(len(data)):
            cost += weight[k] * (data[k] - model[k]) ** 2
        for i in range(n):
            step[i] = 0.0
            for j in range(n):
                step[i] += prior[i, j] * (mean[j] - values[j])
            cost += step[i] * (mean[i] - values[i])
        if not cost <= least + _CONVERGED:
            for i in range(n):
                values[i] = 0.5 * (values[i] + best[i])
            continue
        if least - cost < _CONVERGED:
            return
        least = cost
        for i in range(n):
            best[i] = values[i]
            total = step[i]
            for k in range(len(data)):
                total += jacobian[i, k] * weight[k] * (data[k] - model[k])
            step[i] = total
            for j in range(i + 1):
                total = 0.0
                for k in range(len(data)):
                    total += jacobian[i, k] * weight[k] * jacobian[j, k]
                system[i, j] = system[j, i] = total + prior[i, j]
            if (values[i] <= low[i] and step[i] < 0) or (values[i] >= high[i] and step[i] > 0):
                system[i, i] *= 1e12  # held at its bound, so that the others move as if it were fixed
        # Gauss-Jordan needs no pivoting on a positive definite system, and is quick to compile.
        for i in range(n):
            for j in range(n):
                if j != i:
                    factor = system[j, i] / system[i, i]
                    step[j] -= factor * step[i]
                    for k in range(n):
                        system[j, k] -= factor * system[i, k]
        for i in range(n):
            values[i] = min(max(values[i] + step[i] / system[i, i], low[i]), high[i])
    for i in range(n):
        values[i] = best[i]
    _evaluate(kind, values, model, jacobian)


@kernel
def _evaluate_once(kind: int, values: Array, work: Array) -> None:
    _evaluate(kind, values, work[0], work[1:])


def evaluate(kind: int, values: Array, size: int) -> Array:
    """The model at ``size`` data."""
    work = np.empty((len(values) + 1, size))
    _evaluate_once(kind, values, work)
    return work[0]


def fit_profile(kind: int, data: Array, weight: Array, start: Array, prior: Array, bounds: Array) -> Fit:
    """Fit a profile to flat ``data``, within ``bounds`` of shape (2, parameters).

    ``prior`` is the precision matrix of a Gaussian prior centred on ``start``. Raises
    `numpy.linalg.LinAlgError` when a parameter is left undetermined.
    """
    state = np.vstack([start, start, bounds, start, start])
    work = np.empty((len(start) + 1, len(data)))
    _descend(kind, data, weight, state, prior, work)
    weighted = work[1:] * weight
    covariance = np.linalg.inv(weighted @ work[1:].T + prior)
    return Fit(state[0], work[0], work[1:], covariance @ weighted, (state[0] == bounds).any(axis=0))


def wings_at(size: ArrayLike, fsf: float, beta: float) -> Array:
    """The usual 1/β of an object with the FWHM ``size``, seen through an FSF of FWHM ``fsf``."""
    return np.clip(1 / beta - WINGS_PER_SIZE * np.log(np.divide(size, fsf)), *WINGS_START)


def moffat_total(p: Array) -> float:
    """The integral of a Moffat profile with a peak of 1."""
    power, det = 2 ** p[4], 1 - p[5] ** 2 - p[6] ** 2
    return float(np.pi * np.exp(2 * p[3]) * p[4] / ((power - 1) * (1 - p[4]) * np.sqrt(det)))
