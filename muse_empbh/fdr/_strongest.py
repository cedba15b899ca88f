"""Rules applied to millions of scores, with p- and q-values for the strongest alone."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from muse_empbh.fdr._inputs import Exact, as_samples, exact_level
from muse_empbh.fdr._rules import Rule
from muse_empbh.fdr._stepup import qvalues_from_counts
from muse_empbh.fdr.result import Discoveries

_BLOCK = 1 << 14
"""Scores handled at a time. Arrays of this length stay in the processor's cache."""
_DOUBT = 1e-9
"""Far more than the rounding error of an estimate. A block this close to the level is decided exactly."""


def strongest_discoveries(
    test: ArrayLike, null: ArrayLike, alpha: Exact, rules: Sequence[Rule], spare: int
) -> tuple[NDArray[np.intp], list[Discoveries]]:
    """The rows of ``test`` that any rule keeps and at least ``spare`` more, and each rule's outcome there.

    The values are those that the rule gives on all the scores. Leaving out the others spares several arrays
    as long as ``test``.
    """
    level = exact_level(alpha)
    x, y = as_samples(test, null)
    ranked, ranked_null = np.sort(x), np.sort(y)
    lowest = _lowest_estimates(ranked, ranked_null, rules)
    within_reach = np.flatnonzero(lowest.min(axis=1) <= float(level) * (1 + _DOUBT))
    blocks = within_reach.max(initial=-1) + 1 + max(math.ceil(spare / _BLOCK), 1)
    rows = np.flatnonzero(x >= ranked[max(x.size - blocks * _BLOCK, 0)] if x.size else x)

    counts = y.size - ranked_null.searchsorted(x[rows])
    pvalues, outcomes = (counts + 1) / (y.size + 1), []
    for rule, beyond in zip(rules, lowest[blocks:].min(axis=0, initial=1), strict=True):
        qvalues = np.minimum(qvalues_from_counts(counts, rule.offset, rule.ratio, level), beyond)
        outcomes.append(Discoveries._at_level(level, x[rows], pvalues, qvalues, y.size))
    return rows, outcomes


def _lowest_estimates(test: NDArray[Any], null: NDArray[Any], rules: Sequence[Rule]) -> NDArray[np.float64]:
    """(blocks, rules): the lowest estimate within each block of the sorted scores, strongest first."""
    lowest = np.empty((math.ceil(len(test) / _BLOCK), len(rules)))
    for block, stop in enumerate(range(len(test), 0, -_BLOCK)):
        scores = test[max(stop - _BLOCK, 0) : stop]
        first, last = null.searchsorted(scores[[0, -1]])
        exceeding = len(null) - first - null[first:last].searchsorted(scores)
        kept = block * _BLOCK + np.arange(len(scores), 0, -1.0)
        lowest[block] = [
            ((exceeding + rule.offset) / kept).min() * float(rule.test_size) / float(rule.null_size)
            for rule in rules
        ]
    return lowest
