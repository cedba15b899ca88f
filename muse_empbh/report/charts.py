"""The report's plots, as images that need no other file."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure

from muse_empbh.report.diagnostics import plot_distributions, plot_purity
from muse_empbh.report.field import wavelength_colours
from muse_empbh.report.stamps import data_uri
from muse_empbh.report.verdict import threshold_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from muse_empbh.catalogue.result import ResultData

__all__ = ["draw_charts"]

_STYLE = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#6b7482",
    "legend.edgecolor": "none",
}


def draw_charts(result: ResultData) -> dict[str, str]:
    """The data URIs of the plots ``scores``, ``purity`` and ``wavelengths``."""
    header, extrema = result.header, result.extrema
    samples = extrema.maxima.score, extrema.minima.score, extrema.test_volume / max(extrema.null_volume, 1)
    marks = {"empBH": header.get("THREMPBH"), "N1/N0 rule": header.get("THRORIG")}
    return {
        "scores": _chart(lambda ax: plot_distributions(ax, *samples, marks), 5.4, 2.75),
        "purity": _chart(lambda ax: plot_purity(ax, *samples, header["ALPHA"], marks), 5.4, 2.75),
        "wavelengths": _chart(lambda ax: _plot_wavelengths(ax, result), 12, 2.9),
    }


def _chart(draw: Callable[[Axes], None], width: float, height: float) -> str:
    buffer = io.BytesIO()
    # A user's own matplotlibrc, which may ask for LaTeX or a dark theme, must not reach the report.
    with style.context(["default", _STYLE]):
        figure = Figure((width, height))
        figure.subplots_adjust(0.62 / width, 0.45 / height, 1 - 0.08 / width, 1 - 0.08 / height)
        draw(figure.add_subplot())
        figure.savefig(buffer, format="png", dpi=170, metadata={"Software": None})
    return data_uri(buffer.getvalue())


def _plot_wavelengths(ax: Axes, result: ResultData) -> None:
    """Scores against wavelength, over the noise. False lines give themselves away by following the sky."""
    wavelength, threshold = result.grid.wavelength, threshold_of(result)
    ax.set(xlim=wavelength[[0, -1]], xlabel="wavelength (Å)", ylabel="score")
    noise = result.noise_spectrum
    if noise is not None and np.isfinite(noise).any():
        behind = ax.inset_axes((0, 0, 1, 1), sharex=ax, zorder=-1)
        behind.fill_between(wavelength, noise, color="#c9cfd9", linewidth=0.5)
        behind.set_ylim(0, 1.7 * np.nanpercentile(noise, 99.3))
        behind.set_axis_off()
        ax.fill_between([], [], color="#c9cfd9", label="noise spectrum (linear, from zero)")

    shown = result.candidates if threshold is None else result.lines
    if not len(shown):
        return
    lowest, highest = float(np.min(shown["SCORE"])), float(np.max(shown["SCORE"]))
    colours = wavelength_colours(result.grid, shown["LBDA_OBS"])
    label = "candidates" if threshold is None else "detections"
    ax.scatter(
        shown["LBDA_OBS"],
        shown["SCORE"],
        c=colours,
        label=label,
        s=20,
        edgecolors="#1c2330",
        linewidths=0.4,
        zorder=3,
    )
    troughs = result.extrema.minima[result.extrema.minima.score >= lowest]
    ax.plot(
        wavelength[troughs.z],
        troughs.score,
        "x",
        color="#1c2330",
        ms=4,
        mew=0.8,
        label="noise troughs",
        zorder=4,
    )
    if threshold is not None:
        ax.axhline(threshold, color="#1c2330", linewidth=0.8, linestyle="--", label="threshold")
    if lowest > 0:
        ax.set(
            yscale="log",
            ylim=(lowest * (lowest / highest) ** 0.25 / 1.1, highest * (highest / lowest) ** 0.2 * 1.1),
        )
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("{x:g}" if highest < 5 * lowest else "")
    ax.legend(loc="upper left", ncols=4, fontsize="small", borderaxespad=0.2)
