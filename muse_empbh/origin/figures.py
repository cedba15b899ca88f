"""The figures of ``crossval`` and ``compare``."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from muse_empbh.report.diagnostics import plot_distributions, plot_purity, plot_ranked_scores

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from muse_empbh.origin.matching import Comparison
    from muse_empbh.origin.validation import CrossValidation

__all__ = ["comparison_figure", "crossval_figure"]


def crossval_figure(result: CrossValidation) -> Figure:
    """X against Y, the ranked scores, and purity against threshold with ORIGIN's own curve."""
    figure = Figure(figsize=(15, 4.6), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    run, ratio = result.run, result.summary["volume_ratio"]
    test, null = run.maxima.score, run.minima.score
    thresholds = {
        "empBH": result.empbh.threshold,
        "N1/N0 rule": result.origin_rule.threshold,
        "ORIGIN's run": run.threshold,
    }
    curve = None if result.pval is None else (result.pval["THRESHOLD"], result.pval["RUN_PURITY"])
    plot_distributions(left, test, null, ratio, thresholds)
    plot_ranked_scores(middle, test, null, result.chosen.threshold)
    plot_purity(right, test, null, ratio, result.alpha, thresholds, curve)
    left.set_title(f"Extrema of the {run.branch} branch")
    middle.set_title(f"The cut of {'empBH' if result.method == 'empbh' else 'the N1/N0 rule'}")
    right.set_title(f"Purity, for α = {result.alpha:g}")
    return figure


def comparison_figure(result: Comparison) -> Figure:
    """Both catalogues on the sky, and the offsets of their pairs."""
    figure = Figure(figsize=(15, 5.2), layout="constrained")
    field, spatial, spectral = figure.subplots(1, 3)
    figure.suptitle(f"A: {result.a.name}\nB: {result.b.name}", parse_math=False, fontsize="medium")
    _plot_field(field, result)
    pairs, reach = result.matched, 1.05 * result.radius
    spatial.plot(pairs["DELTA_RA"], pairs["DELTA_DEC"], "o", color="black", markersize=3, alpha=0.5)
    spatial.add_patch(Circle((0, 0), result.radius, fill=False, color="grey"))
    spatial.set(xlim=(reach, -reach), ylim=(-reach, reach), aspect="equal")
    spatial.set(xlabel="B − A, east (″)", ylabel="B − A, north (″)")
    spectral.axhline(0, color="grey", linewidth=1)
    spectral.plot(pairs["LBDA_A"], pairs["DELTA_LBDA"], "o", color="black", markersize=3, alpha=0.5)
    spectral.set(xlabel="wavelength in A (Å)", ylabel="B − A (Å)")
    spectral.set_ylim(-1.05 * result.tolerance, 1.05 * result.tolerance)
    if offsets := result.offsets:
        east, north, shift = (median for median, _ in offsets.values())
        spatial.set_title(f"Median offset {east:+.2f}″ east, {north:+.2f}″ north")
        spectral.set_title(f"Median offset {shift:+.2f} Å")
    return figure


def _plot_field(ax: Axes, result: Comparison) -> None:
    from astropy.coordinates import SkyCoord

    ra, dec = np.r_[result.a.ra, result.b.ra], np.r_[result.a.dec, result.b.dec]
    if not len(ra):
        return
    # Offsets from a real row, since a mean right ascension means nothing across zero.
    middle = np.argsort(dec)[len(dec) // 2]
    centre = SkyCoord(ra[middle], dec[middle], unit="deg")
    for label, sky, marker, color in (
        ("in both", result.a.sky(result.matched["ROW_A"]), ".", "black"),
        ("only in A", result.a.sky(result.only_a["ROW"]), "+", "#D55E00"),
        ("only in B", result.b.sky(result.only_b["ROW"]), "x", "#0072B2"),
    ):
        east, north = centre.spherical_offsets_to(sky)
        ax.plot(east.arcsec, north.arcsec, marker, color=color, label=f"{label}: {len(sky)}")
    ax.set(xlabel=f"east of RA {ra[middle]:.5f}° (″)", ylabel=f"north of Dec {dec[middle]:.5f}° (″)")
    ax.set_aspect("equal", adjustable="datalim")
    ax.invert_xaxis()
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize="small", frameon=False)
