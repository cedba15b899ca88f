"""Diagnostic plots of the test, each drawn from plain arrays on a matplotlib Axes that the caller gives.

``test`` is always X, the maxima, and ``null`` is Y, the negated minima. ``volume_ratio`` is N1/N0.
A threshold that is None or not finite is left out.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_distributions", "plot_purity", "plot_ranked_scores"]

Thresholds = Mapping[str, float | None]

_TEST, _NULL, _EMPBH, _RATIO = "#D55E00", "#0072B2", "#009E73", "#CC79A7"
_DASHES = ("-", "--", ":", "-.")


def plot_distributions(
    ax: Axes,
    test: ArrayLike,
    null: ArrayLike,
    volume_ratio: float = 1.0,
    thresholds: Thresholds | None = None,
) -> None:
    """Histograms of X and of Y scaled to the same volume. They should agree except in X's upper tail.

    ``thresholds`` maps a legend label to a score. The scores far above the noise share the last bin.
    """
    test, null = np.asarray(test), np.asarray(null)
    ax.set(xlabel="score", ylabel="extrema per bin")
    if not len(test):
        return _say(ax, "no maxima")
    low = float(min(test.min(), null.min(initial=np.inf)))
    high = _upper_limit(test, null, thresholds)
    edges = np.linspace(low, max(high, low + 1), 81)
    samples: tuple[tuple[NDArray, float, str, dict[str, Any]], ...] = (
        (null, volume_ratio, "Y, negated minima × N1/N0", {"color": _NULL, "fill": True, "alpha": 0.35}),
        (test, 1.0, "X, maxima", {"color": _TEST, "linewidth": 1.4}),
    )
    for scores, scale, label, style in samples:
        counts, _ = np.histogram(scores, len(edges) - 1, (edges[0], edges[-1]))
        counts[-1] += np.count_nonzero(scores > edges[-1])
        ax.stairs(counts * scale, edges, label=label, **style)
    if test.max() > edges[-1]:
        ax.set_xlabel("score (the last bin holds all higher scores)")
    ax.set_yscale("log")
    ax.set_ylim(bottom=0.5)
    _mark(ax, thresholds)
    ax.legend(loc="upper right", fontsize="small")


def plot_ranked_scores(
    ax: Axes, test: ArrayLike, null: ArrayLike, threshold: float | None = None, count: int | None = None
) -> None:
    """The ``count`` largest scores of X and Y together, by rank, and where the threshold cuts the list.

    By default the plot runs to four times the rank of the cut.
    """
    test, null = np.asarray(test), np.asarray(null)
    ax.set(xlabel="rank among X and Y together", ylabel="score")
    if not len(test):
        return _say(ax, "no maxima")
    cut = np.inf if threshold is None else threshold
    kept, against = np.count_nonzero(test >= cut), np.count_nonzero(null >= cut)
    count = count or max(50, 4 * int(kept + against))
    # Y comes first, so that it takes the better rank in a tie, as in the test.
    top_null, top_test = _largest(null, count), _largest(test, count)
    scores = np.concatenate([top_null, top_test])
    order = np.argsort(-scores, kind="stable")[:count]
    is_null, scores, rank = order < len(top_null), scores[order], np.arange(1, len(order) + 1)
    # The marks shrink in a long list, and the maxima lie on top, so that neither sign hides the other.
    size = float(np.clip(300 / len(rank), 0.45, 1))
    dots: dict[str, Any] = {"color": _TEST, "markersize": 3 * size, "markeredgewidth": 0, "zorder": 3}
    ax.plot(rank[~is_null], scores[~is_null], "o", label="X, maxima", **dots)
    ticks: dict[str, Any] = {"color": _NULL, "markersize": 11, "markeredgewidth": size**1.5}
    ax.plot(rank[is_null], scores[is_null], "|", label="Y, negated minima", **ticks)
    if kept:
        label = f"threshold {cut:.2f}: K = {kept}, V = {against}"
        ax.axvline(kept + against + 0.5, color="black", linewidth=1, label=label)
    if scores[-1] > 0 and scores[0] > 10 * scores[-1]:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
    ax.legend(loc="upper right", fontsize="small", title=None if kept else "nothing is kept")


def plot_purity(
    ax: Axes,
    test: ArrayLike,
    null: ArrayLike,
    volume_ratio: float,
    alpha: float,
    thresholds: Thresholds | None = None,
    origin_curve: tuple[ArrayLike, ArrayLike] | None = None,
) -> None:
    """Each rule's estimate of the purity of the list that a threshold would give, and the target 1 − α.

    ``origin_curve`` is the thresholds and purities of ORIGIN's own ``Pval`` table.
    """
    test, null = np.asarray(test), np.asarray(null)
    ax.set(xlabel="threshold", ylabel="estimated purity", ylim=(-0.02, 1.04))
    if not len(test):
        return _say(ax, "no maxima")
    # Below twenty times the target list, the purity is all but zero and would take up the plot.
    listed = max((np.count_nonzero(test >= t) for t in _finite(thresholds).values()), default=0)
    low = float(_largest(test, max(300, 20 * int(listed)))[0])
    high = max(_upper_limit(test, null, thresholds), low + 1e-3)
    top_test, top_null = np.sort(test[test >= low]), np.sort(null[null >= low])
    levels = np.unique(np.concatenate([top_test, top_null[top_null <= top_test[-1]]]))
    k = len(top_test) - np.searchsorted(top_test, levels)
    v = len(top_null) - np.searchsorted(top_null, levels)
    empirical = 1 - (v + 1) / k * len(test) / (len(null) + 1)
    ax.step(levels, empirical, where="pre", color=_EMPBH, label="empBH: 1 − (V+1)/K · m/(n+1)")
    ax.step(levels, 1 - v / k * volume_ratio, where="pre", color=_RATIO, label="N1/N0 rule: 1 − V/K · N1/N0")
    if origin_curve is not None:
        ax.plot(*origin_curve, "o", color="black", markersize=3, label="ORIGIN's Pval table")
    ax.axhline(1 - alpha, color="grey", linewidth=1, label=f"target {1 - alpha:g}")
    _mark(ax, thresholds)
    ax.set_xlim(low, high)
    ax.legend(loc="best", fontsize="small")


def _largest(scores: NDArray, count: int) -> NDArray:
    """The ``count`` largest scores, ascending."""
    first = max(0, len(scores) - count)
    return np.sort(np.partition(scores, first)[first:] if first else scores)


def _upper_limit(test: NDArray, null: NDArray, thresholds: Thresholds | None) -> float:
    """A score above the noise and every threshold, but not so high that a bright line crushes the plot."""
    noise = float(_largest(null, 3)[0] if len(null) else np.median(test))
    marked = max(_finite(thresholds).values(), default=-np.inf)
    limit = min(float(test.max()), max(noise + abs(noise), 1.2 * marked))
    limit = max(limit, noise, marked)
    return limit + 0.02 * abs(limit)


def _finite(thresholds: Thresholds | None) -> dict[str, float]:
    return {name: t for name, t in (thresholds or {}).items() if t is not None and np.isfinite(t)}


def _mark(ax: Axes, thresholds: Thresholds | None) -> None:
    for index, (name, value) in enumerate(_finite(thresholds).items()):
        dashes = _DASHES[index % len(_DASHES)]
        ax.axvline(value, color="black", linewidth=1, linestyle=dashes, label=f"{name}: {value:.2f}")


def _say(ax: Axes, text: str) -> None:
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center")
