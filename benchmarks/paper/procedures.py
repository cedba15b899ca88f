"""The library's procedures, in the form that `Study.simulate` calls."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from muse_empbh import fdr

from .study import Problem, Procedure


def gaussian_tail(scores: np.ndarray) -> np.ndarray:
    return ndtr(-scores)


def oracle(alpha: float, tail: Callable[[np.ndarray], np.ndarray] = gaussian_tail) -> Procedure:
    return lambda scores, rng: fdr.oracle_bh(scores, tail, alpha).rejected


def with_null_sample(
    method: Callable[..., fdr.Discoveries], problem: Problem, n: int, alpha: float
) -> Procedure:
    return lambda scores, rng: method(scores, problem.noise(rng, n), alpha).rejected
