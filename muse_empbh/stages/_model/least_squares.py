"""Thousands of small least-squares fits, solved side by side by the Levenberg-Marquardt method.

`scipy.optimize.least_squares` solves one problem at a time, and the tests hold these fits to it. It is not
used because its overhead adds far more than a tenth to a run (``benchmarks/batched_fits.py``).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from muse_empbh.cube.model import Floats

Array = NDArray[np.float64]
Rows = NDArray[np.intp]
Evaluate = Callable[[Array, Rows], tuple[Floats, Floats]]
"""It takes the parameters of some of the fits and their rows. It returns their models, as (fits, data), and
the derivatives of those, as (fits, parameters, data)."""

_MOST_STEPS = 25
"""A fit that has not settled after this many steps ends on its best values so far."""
_SETTLED = 0.05
"""A fit ends with the step that is to lower χ² by less than this."""


class Prior(NamedTuple):
    """A Gaussian prior and the bounds of each parameter, as (fits, parameters). A spread of 0 holds one."""

    mean: Array
    spread: Array
    low: Array
    high: Array

    @classmethod
    def about(cls, mean: Array) -> "Prior":
        """One that holds every parameter at ``mean``, until `free` releases it."""
        return cls(
            mean.copy(), np.zeros(mean.shape), np.full(mean.shape, -np.inf), np.full(mean.shape, np.inf)
        )

    def free(self, which: int, spread: ArrayLike, low: ArrayLike = -np.inf, high: ArrayLike = np.inf) -> None:
        """Release one parameter of all the fits."""
        self.spread[:, which], self.low[:, which], self.high[:, which] = spread, low, high

    def take(self, rows: np.ndarray) -> "Prior":
        """That of some of the fits."""
        return Prior(*(values[rows] for values in self))


class Fit(NamedTuple):
    """The best parameters of each fit, with their covariance, and its model there."""

    values: Array
    covariance: Array
    model: Floats
    jacobian: Floats
    cost: Array
    """χ², with the priors' share."""
    log_evidence: Array
    """The logarithm of the likelihood, averaged over the prior. It compares two fits of the same data."""
    at_bound: NDArray[np.bool_]

    def variance(self, gradient: Array) -> Array:
        """That of a function of the parameters which has this gradient."""
        return np.einsum("ni,nij,nj->n", gradient, self.covariance, gradient)

    @property
    def errors(self) -> Array:
        """The standard error of each parameter."""
        return np.sqrt(np.abs(np.einsum("nii->ni", self.covariance)))


def fit_many(evaluate: Evaluate, data: Floats, weight: Floats, prior: Prior, linear: bool = False) -> Fit:
    """Fit each row of ``data``, starting from the prior's mean. A ``linear`` model needs only one step."""
    (count, size), root = prior.mean.shape, np.sqrt(weight)
    values = np.clip(prior.mean, prior.low, prior.high)
    trial, cost, damping = values.copy(), np.full(count, np.inf), np.zeros(count)
    model, jacobian = np.zeros_like(data), np.zeros((count, size, data.shape[1]), np.float32)
    # Each parameter is counted in units of its prior's spread, so the prior adds the identity matrix.
    identity, unit = np.eye(size), prior.spread
    curvature, slope = np.tile(identity, (count, 1, 1)), np.zeros((count, size))

    rows = np.arange(count)
    for _ in range(_MOST_STEPS):
        tried, derivatives = evaluate(trial[rows], rows)
        residual = (data[rows] - tried) * root[rows]
        pull = (trial[rows] - prior.mean[rows]) / np.where(unit[rows] > 0, unit[rows], np.inf)
        new_cost = (residual * residual).sum(axis=1, dtype=float) + (pull * pull).sum(axis=1)
        better = new_cost < cost[rows]
        damping[rows] = np.where(better, damping[rows] / 10, np.maximum(10 * damping[rows], 0.1))

        kept = rows[better]
        values[kept], cost[kept], model[kept] = trial[kept], new_cost[better], tried[better]
        jacobian[kept] = scaled = derivatives[better]
        scaled *= unit[kept, :, None].astype(np.float32)
        scaled *= root[kept, None]
        curvature[kept] = _positive(scaled @ scaled.swapaxes(1, 2)) + identity
        slope[kept] = (scaled @ residual[better, :, None])[..., 0] - pull[better]

        pinned = np.where(slope[rows] < 0, values[rows] <= prior.low[rows], values[rows] >= prior.high[rows])
        stiffness = 1 + identity * (damping[rows, None] + 1e9 * pinned)[:, None]
        step = np.linalg.solve(curvature[rows] * stiffness, slope[rows, :, None])[..., 0]
        trial[rows] = np.clip(values[rows] + unit[rows] * step, prior.low[rows], prior.high[rows])

        gain = (step * slope[rows]).sum(axis=1)
        settled = linear | ~(gain > _SETTLED)
        last = rows[settled]
        model[last] += ((trial - values)[last, None].astype(np.float32) @ jacobian[last])[:, 0]
        values[last], cost[last] = trial[last], cost[last] - gain[settled]
        if not len(rows := rows[~settled]):
            break
    covariance = np.linalg.inv(curvature) * unit[:, :, None] * unit[:, None]
    at_bound = (unit > 0) & ((values <= prior.low) | (values >= prior.high))
    log_evidence = -(cost + np.linalg.slogdet(curvature)[1]) / 2
    return Fit(values, covariance, model, jacobian, cost, log_evidence, at_bound)


def _positive(products: Floats) -> Array:
    """Sums of 32-bit floats can round to a matrix that is not positive definite. This keeps it so."""
    return products * (1 + 1e-5 * np.eye(products.shape[1]))


def with_residual(excess: Array, noise: Array, misfit: Array) -> tuple[Array, Array]:
    """What a sum of residuals adds to a fitted flux, and to its variance.

    No real source has just the model's shape. The flux that the model misses is taken to have the variance
    ``misfit``, and the ``excess`` measures it with the variance ``noise``. So a faint source keeps the
    precision of the fit, and a bright one gets the plain sum.
    """
    gain = misfit / np.where(misfit + noise > 0, misfit + noise, np.inf)
    return gain * excess, gain * noise
