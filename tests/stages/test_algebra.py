"""The kernels' own sums and selection, against NumPy and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import toeplitz

from muse_empbh.jit import kernel
from muse_empbh.stages._numerics import algebra


@kernel
def median(values):
    return algebra.median(values)


@given(st.lists(st.integers(-3, 3) | st.floats(-1e6, 1e6), min_size=1, max_size=60))
def test_the_median_is_numpys_whatever_the_ties(values):
    assert median(np.array(values, float)) == np.median(values)


@pytest.mark.parametrize("count", [2, 30])
def test_the_variance_of_a_correlated_sum(count):
    (response, sigma), lags = np.random.default_rng(0).uniform(0.5, 2, (2, count)), np.array([1, 0.3, -0.1])
    covariance = toeplitz(np.r_[lags, np.zeros(count)][:count]) * np.outer(sigma, sigma)
    assert algebra.variance_of.py_func(response, sigma, lags) == pytest.approx(
        response @ covariance @ response
    )
