"""What every procedure returns."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

__all__ = ["Discoveries"]


@dataclass(frozen=True, eq=False)
class Discoveries:
    """The outcome of a procedure. The arrays follow the order of the test scores.

    Attributes
    ----------
    rejected : ndarray of bool
        The discoveries. Always equal to ``qvalues <= alpha``.
    pvalues : ndarray
        The p-value of each score.
    qvalues : ndarray
        The lowest level at which the procedure keeps each score, capped at 1.
    threshold : float
        The lowest score kept, or infinity if none is.
    alpha : float
        The level.
    null_size : int
        How many null scores were used.
    """

    rejected: NDArray[np.bool_]
    pvalues: NDArray[np.float64]
    qvalues: NDArray[np.float64]
    threshold: float
    alpha: float
    null_size: int

    @property
    def count(self) -> int:
        """The number of discoveries."""
        return int(np.count_nonzero(self.rejected))

    @classmethod
    def _at_level(
        cls,
        level: Fraction,
        scores: NDArray[Any],
        pvalues: NDArray[np.float64],
        qvalues: NDArray[np.float64],
        null_size: int,
    ) -> Self:
        rejected = qvalues <= float(level)
        # item() keeps an integer score whole, however large.
        threshold = scores[rejected].min(keepdims=True).item() if rejected.any() else np.inf
        return cls(rejected, pvalues, qvalues, threshold, float(level), null_size)
