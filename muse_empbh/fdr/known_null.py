"""Procedures for a null distribution that is known, or can be sampled."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from muse_empbh.errors import InputError
from muse_empbh.fdr._inputs import Exact, as_fraction, as_scores, exact_level
from muse_empbh.fdr._stepup import step_up
from muse_empbh.fdr.empirical import empbh
from muse_empbh.fdr.result import Discoveries
from muse_empbh.fdr.theory import blackbox_size

__all__ = ["blackbox_bh", "equicorrelated_null", "oracle_bh", "randomized_bh"]

_MAX_DRAWS = 100_000_000


def oracle_bh(test: ArrayLike, survival: Callable[[NDArray[Any]], ArrayLike], alpha: Exact) -> Discoveries:
    """The Benjamini–Hochberg procedure on exact p-values.

    Keeps the K smallest p-values, for the largest K with p_(K) ≤ αK/m. Its FDR is α·m0/m for
    independent scores, and can exceed α for negatively correlated ones.

    Parameters
    ----------
    test, alpha
        As for `empbh`.
    survival : callable
        Maps an array of scores to the probability that a null score is at least as large, as
        ``scipy.stats.norm.sf`` does.

    Returns
    -------
    Discoveries

    Examples
    --------
    >>> from scipy.stats import norm
    >>> oracle_bh([3.1, 0.2, 2.4, -1.0], norm.sf, alpha=0.05).rejected
    array([ True, False,  True, False])
    """
    level = exact_level(alpha)
    x = as_scores(test, "test scores")
    pvalues = as_scores(survival(x), "p-values").astype(float)
    if pvalues.size != x.size or ((pvalues < 0) | (pvalues > 1)).any():
        raise InputError("The survival function must return one probability, from 0 to 1, for each score.")
    order = np.argsort(pvalues)
    ranked = pvalues[order]
    qvalues = np.empty(x.size)
    qvalues[order] = step_up(
        ranked * x.size / np.arange(1, x.size + 1),
        lambda index: as_fraction(ranked[index], "A p-value") * x.size / (index + 1),
        level,
    )
    return Discoveries._at_level(level, x, pvalues, qvalues, null_size=0)


def blackbox_bh(
    test: ArrayLike, sampler: Callable[[int], ArrayLike], alpha: Exact, *, max_draws: int = _MAX_DRAWS
) -> Discoveries:
    """Draw a null sample of the smallest size that wastes none of the level, then apply `empbh`.

    The size is the smallest n ≥ 1 for which α(n + 1)/m is an integer. For independent scores the FDR is
    then exactly α·m0/m (Mary and Roquain, Algorithm 2).

    Parameters
    ----------
    test, alpha
        As for `empbh`.
    sampler : callable
        ``sampler(n)`` returns n independent null scores. It is called once.
    max_draws : int
        The largest n to ask for.

    Returns
    -------
    Discoveries

    Raises
    ------
    InputError
        If n would exceed ``max_draws``, as it does when ``alpha`` has many digits.

    Examples
    --------
    >>> found = blackbox_bh([6.0, 0.1, -0.4], np.random.default_rng(1).standard_normal, alpha=0.2)
    >>> found.null_size, found.rejected
    (14, array([ True, False, False]))
    """
    level = exact_level(alpha)
    m = as_scores(test, "test scores").size
    if m == 0:
        return empbh(test, [], level)
    n = blackbox_size(m, level)
    if n > max_draws:
        remedy = "Raise max_draws, or draw fewer null scores yourself and call empbh."
        if m / level <= max_draws:
            remedy = f"Give a simpler level, such as '1/{math.ceil(1 / level)}', or raise max_draws."
        raise InputError(
            f"Blackbox BH at alpha = {alpha} with {m:,} tests needs {n:,} null scores, "
            f"more than max_draws = {max_draws:,}. {remedy}"
        )
    null = sampler(n)
    if np.shape(null) != (n,):
        raise InputError(f"sampler({n}) returned shape {np.shape(null)}. It must return {n} scores.")
    return empbh(test, null, level)


def randomized_bh(
    test: ArrayLike,
    rho: Exact,
    alpha: Exact,
    *,
    rng: np.random.Generator | int | None = None,
    max_draws: int = _MAX_DRAWS,
) -> Discoveries:
    """Control the FDR for Gaussian scores with a known, equal, negative correlation.

    Applies `empbh` with the null sample of `equicorrelated_null` (Mary and Roquain, Algorithm 3).

    Parameters
    ----------
    test, rho, rng, max_draws
        As for `equicorrelated_null`.
    alpha : float, str or Fraction
        As for `empbh`.

    Returns
    -------
    Discoveries

    Notes
    -----
    The draws depend on the sum of all the test scores. When none has a signal, both samples are
    exchangeable and the theorem applies as it stands. Signals shift the draws down, by
    abs(ρ)/(1 + (m − 1)ρ) times the sum of their means, and the FDR can then exceed α.

    Examples
    --------
    >>> found = randomized_bh([4.0, -0.3, 0.2], rho=-0.01, alpha=0.2, rng=1)
    >>> found.null_size, found.rejected
    (98, array([ True, False, False]))
    """
    level = exact_level(alpha)
    return empbh(test, equicorrelated_null(test, rho, rng=rng, max_draws=max_draws), level)


def equicorrelated_null(
    test: ArrayLike, rho: Exact, *, rng: np.random.Generator | int | None = None, max_draws: int = _MAX_DRAWS
) -> NDArray[np.float64]:
    """Extend an equicorrelated Gaussian vector as far as its correlation allows, in linear time.

    Parameters
    ----------
    test : array_like
        m Gaussian scores of unit variance, with mean zero under the null.
    rho : float, str or Fraction
        The correlation of every pair, with −1/m ≤ ρ < 0. Write −1/3 as ``"-1/3"``.
    rng : Generator or int, optional
        The source of the draws, or its seed.
    max_draws : int
        The largest n to draw.

    Returns
    -------
    ndarray
        n = ⌊1 − m − 1/ρ⌋ scores, drawn from their distribution given ``test``.

    Examples
    --------
    At the strongest possible correlation the whole vector sums to zero:

    >>> equicorrelated_null([1.0, 0.5], rho=-0.5)
    array([-1.5])
    """
    x = as_scores(test, "test scores").astype(float)
    correlation = as_fraction(rho, "rho")
    m = x.size
    if not Fraction(-1, max(m, 1)) <= correlation < 0:
        raise InputError(
            f"rho is {rho}. With {m} scores it must be negative and at least '-1/{max(m, 1)}'. "
            "For independent or positively correlated Gaussian scores, use oracle_bh."
        )
    if not np.isfinite(x).all():
        raise InputError("A test score is infinite. Randomized BH needs Gaussian scores of unit variance.")
    n = math.floor(1 - m - 1 / correlation)
    if n > max_draws:
        raise InputError(
            f"rho = {rho} needs {n:,} null scores, more than max_draws = {max_draws:,}. "
            "Raise max_draws, or use oracle_bh: the scores are all but independent."
        )
    # Given the test scores, the draws share one mean and have covariance (1 − ρ)·I + c·J. Their average
    # and their deviations from it are therefore independent, and need no loop over the draws.
    weight = correlation / (1 + (m - 1) * correlation)
    # In fractions, because this variance can be exactly zero and would round to a negative float.
    variance_of_average = (1 - correlation) * (Fraction(1, n) + weight)
    draws = np.random.default_rng(rng).standard_normal(n)
    average = draws.mean()
    draws -= average
    draws *= math.sqrt(1 - correlation)
    draws += float(weight) * x.sum() + math.sqrt(n * variance_of_average) * average
    return draws
