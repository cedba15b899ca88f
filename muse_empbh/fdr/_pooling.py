"""One false discovery rate for the lines of many fields.

The union of the fields' catalogues does not hold alpha: if most fields are empty, each has a small
chance of an all-false catalogue, and those chances add up. So the rows are tested once more, together.
"""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike, NDArray


def pooled_qvalues(pvalues: Sequence[ArrayLike], tests: Sequence[int], nulls: Sequence[int]) -> NDArray:
    """Benjamini–Hochberg over the maxima of all fields, of which only each field's detections may be kept.

    Parameters
    ----------
    pvalues
        For each field, the empirical p-values of the lines that it kept.
    tests, nulls
        Each field's m and n.

    Returns
    -------
    ndarray
        The q-values of the lines, field after field. Those at or below alpha form the merged table.

    Notes
    -----
    A maximum that its field dropped counts as a test with p = 1. Each p-value still comes from its own
    field's null sample, so the fields need not share a noise distribution.

    The FDR is at most alpha if the fields' noise is independent, and if in each field the noise maxima and
    the null scores are independent draws from one distribution. The p-values of a field are then positively
    dependent in the PRDS sense (Bates et al. 2021, as cited by Mary & Roquain), and joining independent
    fields keeps that. If K rows are merged, each has p ≤ alpha K / M, and raising a p-value never raises K.
    Under PRDS, those two properties bound the FDR (Blanchard & Roquain 2008, Two simple sufficient conditions
    for FDR control). Fields that share noise are not covered.
    """
    # The p-values are multiples of 1/(n + 1); as fractions, a q-value of exactly alpha is not lost.
    exact = [
        Fraction(round(float(p) * (int(n) + 1)), int(n) + 1)
        for field, n in zip(pvalues, nulls, strict=True)
        for p in np.asarray(field)
    ]
    total = sum(map(int, tests))
    order = sorted(range(len(exact)), key=exact.__getitem__)
    ranked = [min(float(exact[row] * total / rank), 1.0) for rank, row in enumerate(order, start=1)]
    qvalues = np.empty(len(exact))
    qvalues[order] = np.minimum.accumulate(ranked[::-1])[::-1]
    return qvalues
