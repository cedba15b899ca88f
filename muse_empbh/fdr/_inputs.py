"""Checks on scores, levels and sizes, and their exact values."""

from decimal import Decimal
from fractions import Fraction
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from muse_empbh.errors import InputError

__all__ = ["Exact", "as_fraction", "as_samples", "as_scores", "as_size", "exact_level"]

Exact: TypeAlias = float | str | Fraction | Decimal | np.floating[Any] | np.integer[Any]


def as_fraction(value: Exact, name: str) -> Fraction:
    """The number that was typed: a float stands for its shortest decimal, so 0.2 is 1/5."""
    try:
        if isinstance(value, Fraction):
            return value
        text = str(value)
        # Fraction would expand an exponent such as 1e-999999999 digit by digit.
        if "/" not in text and abs(Decimal(text).adjusted()) > 300:
            raise ValueError(text)
        return Fraction(text)
    except (ValueError, ArithmeticError):
        raise InputError(f"{name} is {value!r}. Give a finite number, such as 0.2 or 1/5.") from None


def exact_level(alpha: Exact, name: str = "alpha") -> Fraction:
    """Read a level as the exact fraction that the procedures compare with.

    Parameters
    ----------
    alpha : float, str or Fraction
        The level. A float stands for the shortest decimal that prints it.
    name : str
        What to call the value in an error.

    Returns
    -------
    Fraction

    Raises
    ------
    InputError
        Unless ``alpha`` is a number strictly between 0 and 1.

    Examples
    --------
    >>> exact_level(0.2), exact_level("1/3")
    (Fraction(1, 5), Fraction(1, 3))
    """
    level = as_fraction(alpha, name)
    if not 0 < level < 1:
        raise InputError(f"{name} is {alpha}. Give a value strictly between 0 and 1, such as 0.2 for 20 %.")
    return level


def as_size(value: int, name: str, least: int = 0) -> int:
    """A count as a Python integer, whose products cannot overflow. 3.3e6 is accepted."""
    size = as_fraction(value, name)
    if size.denominator != 1 or size < least:
        raise InputError(f"{name} is {value}. Give a whole number, at least {least}.")
    return int(size)


def as_scores(values: ArrayLike, name: str) -> NDArray[Any]:
    """A one-dimensional array of real numbers with none missing, not copied if it is one already."""
    try:
        scores = np.asarray(values)
    except ValueError:
        raise InputError(f"The {name} are ragged. Pass one flat sequence of numbers.") from None
    if scores.ndim != 1:
        raise InputError(f"The {name} have shape {scores.shape}. Pass a 1-D array, e.g. with numpy.ravel.")
    if scores.dtype.kind not in "fiu" and not all(isinstance(score, Real) for score in scores):
        raise InputError(f"The {name} are of type {scores.dtype}. Pass real numbers.")
    masked = np.ma.getmask(values) if hasattr(values, "filled") else np.ma.nomask
    for what, missing in (("masked", masked), ("NaN", scores != scores)):
        if missing.any():
            raise InputError(
                f"{np.count_nonzero(missing)} of the {scores.size} {name} are {what}, the first at index "
                f"{missing.argmax()}. Remove them, by the same rule in both samples."
            )
    return scores


def as_samples(test: ArrayLike, null: ArrayLike) -> tuple[NDArray[Any], NDArray[Any]]:
    """Both samples, in types that NumPy compares with each other exactly."""
    test_unit, null_unit = getattr(test, "unit", None), getattr(null, "unit", None)
    if test_unit is not None and null_unit is not None and test_unit != null_unit:
        raise InputError(
            f"The test scores are in '{test_unit}' but the null scores in '{null_unit}'. Convert one of them."
        )
    samples = as_scores(test, "test scores"), as_scores(null, "null scores")
    if np.result_type(*samples).kind == "f" and any(map(_rounds_as_float, samples)):
        return samples[0].astype(object), samples[1].astype(object)
    return samples


def _rounds_as_float(scores: NDArray[Any]) -> bool:
    if scores.dtype.kind not in "iu" or scores.size == 0:
        return False
    return max(int(scores.max()), -int(scores.min())) > 2**53
