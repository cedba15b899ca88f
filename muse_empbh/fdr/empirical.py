"""Procedures that compare the test scores with a given null sample."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from muse_empbh.errors import InputError
from muse_empbh.fdr._inputs import Exact, as_samples, exact_level
from muse_empbh.fdr._ranks import count_exceedances
from muse_empbh.fdr._rules import Rule, empbh_rule, volume_rule
from muse_empbh.fdr._stepup import qvalues_from_counts
from muse_empbh.fdr.result import Discoveries

__all__ = ["empbh", "empby", "naive_bh", "origin_rule", "split_bh"]


def empbh(test: ArrayLike, null: ArrayLike, alpha: Exact) -> Discoveries:
    """Select large scores at a false discovery rate of at most ``alpha``, given a null sample.

    Keeps the K largest of the m test scores, for the largest K with (V + 1)/K · m/(n + 1) ≤ α, where V
    of the n null scores reach the lowest score kept. This is the Benjamini–Hochberg procedure on the
    p-values (1 + #{null ≥ score})/(n + 1). It takes O((m + n) log(m + n)) time.

    Parameters
    ----------
    test : array_like
        The scores under test, in one dimension. Large scores are evidence of signal.
    null : array_like
        Scores drawn from the null distribution. With none, nothing is kept.
    alpha : float, str or Fraction
        The level, strictly between 0 and 1. A float stands for its shortest decimal, so 0.2 is exactly
        1/5. Write a third as ``"1/3"``.

    Returns
    -------
    Discoveries

    Raises
    ------
    InputError
        If a score is NaN or masked, or ``alpha`` is outside (0, 1). Infinite scores are allowed.

    See Also
    --------
    resolution_floor : The fewest discoveries that can be returned, short of none.

    Notes
    -----
    The FDR is at most α·m0/m if the null sample and the m0 test scores without signal are exchangeable,
    and independent of the other test scores [1]_. Tied test scores are kept or dropped together.

    References
    ----------
    .. [1] D. Mary and E. Roquain, "Semi-supervised multiple testing", Algorithm 1 and Theorem 3.1.

    Examples
    --------
    >>> found = empbh([12.0, 0.5, 10.0, 3.5], null=range(9), alpha=0.2)
    >>> found.rejected
    array([ True, False,  True, False])
    >>> found.pvalues
    array([0.1, 0.9, 0.1, 0.6])
    >>> found.qvalues
    array([0.2, 0.9, 0.2, 0.8])
    >>> found.count, found.threshold
    (2, 10.0)
    """
    level = exact_level(alpha)
    x, y = as_samples(test, null)
    return _select(x, y, level, empbh_rule(x.size, y.size))


def origin_rule(
    test: ArrayLike, null: ArrayLike, alpha: Exact, test_volume: Exact, null_volume: Exact
) -> Discoveries:
    """Select large scores by the purity estimate of the ORIGIN software.

    Keeps the K largest test scores, for the largest K with V/K · N1/N0 ≤ α. There is no finite-sample
    guarantee: a score above the whole null sample is kept at any level.

    Parameters
    ----------
    test, null, alpha
        As for `empbh`. An empty null sample says nothing about the noise, so nothing is kept.
    test_volume, null_volume : int or float
        N1 and N0: the sizes of the regions searched for the test and the null scores, in one unit.

    Returns
    -------
    Discoveries
        One minus a q-value is ORIGIN's purity, made monotone. The p-values are those of `empbh`.

    Examples
    --------
    >>> origin_rule([9.0, 2.5, 0.5], [1.0, 3.0], 0.2, test_volume=600, null_volume=500).qvalues
    array([0. , 0.6, 0.8])
    """
    level = exact_level(alpha)
    x, y = as_samples(test, null)
    return _select(x, y, level, volume_rule(x.size, y.size, test_volume, null_volume))


def empby(test: ArrayLike, null: ArrayLike, alpha: Exact) -> Discoveries:
    """`empbh` at the level α/(1 + 1/2 + … + 1/m): the Benjamini–Yekutieli correction.

    It controls the FDR under any dependence between the test scores, provided that each one without
    signal is exchangeable with the null sample. It finds much less than `empbh`.

    Parameters
    ----------
    test, null, alpha
        As for `empbh`.

    Returns
    -------
    Discoveries
        The q-values include the correction, so they compare with ``alpha`` itself.

    Examples
    --------
    >>> empby([12.0, 10.0], null=range(9), alpha=0.2).qvalues
    array([0.15, 0.15])
    """
    level = exact_level(alpha)
    x, y = as_samples(test, null)
    return _select(x, y, level, Rule(1, _harmonic(x.size) * x.size, y.size + 1))


def naive_bh(test: ArrayLike, null: ArrayLike, alpha: Exact) -> Discoveries:
    """Benjamini–Hochberg on the p-values #{null ≥ score}/n. **It does not control the FDR.**

    Those p-values can be zero. The procedure is here for comparison; it keeps the same scores as `empbh`
    when α(n + 1)/m is an integer.

    Parameters
    ----------
    test, null, alpha
        As for `empbh`, but the null sample cannot be empty.

    Returns
    -------
    Discoveries

    Examples
    --------
    One null score is enough for it to claim a discovery at any level:

    >>> naive_bh([1.0, -1.0], null=[0.0], alpha=0.001).rejected
    array([ True, False])
    """
    level = exact_level(alpha)
    x, y = as_samples(test, null)
    if y.size == 0:
        raise InputError("Naive BH divides by the size of the null sample, which is empty. Give null scores.")
    counts = count_exceedances(x, y)
    qvalues = qvalues_from_counts(counts, 0, Fraction(x.size, y.size), level)
    return Discoveries._at_level(level, x, counts / y.size, qvalues, y.size)


def split_bh(test: ArrayLike, null: ArrayLike, alpha: Exact) -> Discoveries:
    """Benjamini–Hochberg with a separate share of the null sample for each test score.

    Score i is compared with the i-th run of ⌊n/m⌋ null scores, and the rest of the sample is unused.
    Independent scores then have independent p-values, so the FDR is controlled, at a large cost in power.

    Parameters
    ----------
    test, null, alpha
        As for `empbh`. The null sample must be in random order, not sorted. With n < m nothing is kept.

    Returns
    -------
    Discoveries
        Each score faces its own null scores, so one above ``threshold`` need not be kept.

    Examples
    --------
    >>> split_bh([5.0, 5.0], null=[1, 2, 0, 3, 6, 4], alpha=0.5).pvalues
    array([0.25, 0.5 ])
    """
    level = exact_level(alpha)
    x, y = as_samples(test, null)
    share = y.size // max(x.size, 1)
    shares = y[: share * x.size].reshape(x.size, share)
    counts = np.count_nonzero(shares >= x[:, None], axis=1)
    qvalues = qvalues_from_counts(counts, 1, Fraction(x.size, share + 1), level)
    return Discoveries._at_level(level, x, (counts + 1) / (share + 1), qvalues, shares.size)


def _select(x: NDArray[Any], y: NDArray[Any], level: Fraction, rule: Rule) -> Discoveries:
    counts = count_exceedances(x, y)
    qvalues = qvalues_from_counts(counts, rule.offset, rule.ratio, level)
    counts += 1
    return Discoveries._at_level(level, x, counts / (y.size + 1), qvalues, y.size)


def _harmonic(m: int) -> Fraction:
    """1 + 1/2 + … + 1/m: exact up to m = 1000, and to double precision beyond."""
    if m > 1000:
        return Fraction(math.log(m) + np.euler_gamma + 1 / (2 * m) - 1 / (12 * m**2) + 1 / (120 * m**4))
    common = math.lcm(*range(1, m + 1))
    return Fraction(sum(common // k for k in range(1, m + 1)), common)
