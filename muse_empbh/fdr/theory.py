"""What is proved about empBH, and how large a null sample it needs."""

import math

from muse_empbh.errors import InputError
from muse_empbh.fdr._inputs import Exact, as_size, exact_level

__all__ = ["blackbox_size", "fdr_bounds", "phase_constants", "resolution_floor", "rule_of_thumb"]


def fdr_bounds(m: int, n: int, alpha: Exact, m0: int | None = None) -> tuple[float, float]:
    """The bounds m0/(n + 1) · ⌊α(n + 1)/m⌋ ≤ FDR ≤ α·m0/m on `empbh` (Mary and Roquain, Theorem 3.1).

    The lower bound assumes that scores do not tie. The two meet when α(n + 1)/m is an integer.

    Parameters
    ----------
    m, n : int
        The numbers of test and of null scores.
    alpha : float, str or Fraction
        The level.
    m0 : int, optional
        How many test scores have no signal. By default all of them.

    Returns
    -------
    lower, upper : float

    Examples
    --------
    >>> fdr_bounds(2, 3, 0.5), fdr_bounds(2, 4, 0.5)
    ((0.5, 0.5), (0.4, 0.5))
    """
    level = exact_level(alpha)
    m, n = as_size(m, "m", least=1), as_size(n, "n")
    m0 = m if m0 is None else as_size(m0, "m0")
    if m0 > m:
        raise InputError(f"m0 is {m0}. It counts test scores, so it cannot exceed m = {m}.")
    return m0 * math.floor(level * (n + 1) / m) / (n + 1), float(level * m0 / m)


def resolution_floor(m: int, n: int, alpha: Exact) -> int:
    """The fewest discoveries that `empbh` can return, short of none: ⌈m/(α(n + 1))⌉.

    No p-value is below 1/(n + 1), so fewer signals than this are not kept on their own, however strong.

    Parameters
    ----------
    m, n, alpha
        As for `fdr_bounds`.

    Returns
    -------
    int
        Above m when the null sample is too small for any discovery.

    Examples
    --------
    >>> resolution_floor(1000, 1000, 0.2)
    5
    """
    return max(1, math.ceil(as_size(m, "m") / (exact_level(alpha) * (as_size(n, "n") + 1))))


def rule_of_thumb(m: int, alpha: Exact, detectable: int = 1) -> int:
    """The size ⌈m/(α·max(1, k))⌉ of null sample at which `empbh` nears the power of `oracle_bh`.

    With many signals, the last of that power takes two to four times as many null scores.

    Parameters
    ----------
    m, alpha
        As for `fdr_bounds`.
    detectable : int
        k, the number of signals that the oracle would surely find. If in doubt, leave it at 1.

    Returns
    -------
    int

    Examples
    --------
    >>> rule_of_thumb(1000, 0.2), rule_of_thumb(1000, 0.2, detectable=8)
    (5000, 625)
    """
    return math.ceil(as_size(m, "m") / (exact_level(alpha) * max(1, as_size(detectable, "detectable"))))


def blackbox_size(m: int, alpha: Exact) -> int:
    """The smallest n ≥ 1 for which α(n + 1)/m is an integer, so that the two `fdr_bounds` meet.

    Parameters
    ----------
    m, alpha
        As for `fdr_bounds`.

    Returns
    -------
    int

    Examples
    --------
    >>> blackbox_size(100, 0.2), blackbox_size(100, 0.15)
    (499, 1999)
    """
    return (exact_level(alpha) / as_size(m, "m", least=1)).denominator - 1


def phase_constants(alpha: Exact, eta: Exact) -> tuple[float, float]:
    """The two values of n/m between which matching the oracle's power becomes possible.

    Below γ_* = (1 + (α(1 − η))^(−1/2))^(−3)/64, no procedure both controls the FDR and matches
    `oracle_bh` at level α(1 − η) for every signal; this is proved for α < 1/4. From
    γ* = 28·ln2·(1 + η)/(αη²), `empbh` keeps all that this oracle keeps with probability at least 3/4
    (Mary and Roquain, Corollary 5.3). Both are loose: plan with `rule_of_thumb`.

    Parameters
    ----------
    alpha : float, str or Fraction
        The level.
    eta : float, str or Fraction
        η, the share of the level that the oracle gives up, strictly between 0 and 1.

    Returns
    -------
    lower, upper : float
        γ_* and γ*.

    Examples
    --------
    >>> lower, upper = phase_constants(0.2, 0.5)
    >>> print(f"{lower:.2e} {upper:.0f}")
    2.17e-04 582
    """
    level, slack = float(exact_level(alpha)), float(exact_level(eta, "eta"))
    lower = (1 + (level * (1 - slack)) ** -0.5) ** -3 / 64
    return lower, 28 * math.log(2) * (1 + slack) / level / slack / slack
