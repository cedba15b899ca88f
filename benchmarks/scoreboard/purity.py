"""Whether a mean false share is compatible with the level that was asked for."""

import numpy as np

_TESTS_PER_NULL = 1.3
"""m / n of a typical field, in which objects cover a quarter of the sky."""


def expected_error(true_rows, alpha):
    """The standard error of the mean false share of some fields, if their FDR is exactly ``alpha``.

    Given the V null scores above the threshold, the number of false rows is negative binomial. Among R rows
    their share then has a variance of α (1 + m/n) / R. No share with a mean of α has more than α (1 - α).
    R is taken from the true rows alone, so that false catalogues cannot widen their own tolerance.
    """
    rows = np.maximum(np.asarray(true_rows) / (1 - alpha), 1)
    variance = np.minimum(alpha * (1 + _TESTS_PER_NULL) / rows, alpha * (1 - alpha))
    return float(np.sqrt(variance.sum()) / len(variance))


def purity_holds(true_rows, false_rows, alpha, errors):
    """Whether the mean false share is at most ``alpha`` plus so many of its expected standard ``errors``."""
    shares = np.divide(false_rows, np.maximum(np.add(true_rows, false_rows), 1))
    return bool(shares.mean() <= alpha + errors * expected_error(true_rows, alpha))
