"""The report's plots, as images that need no other file."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from muse_empbh.report.diagnostics import plot_distributions, plot_purity
from muse_empbh.report.field import wavelength_colours
from muse_empbh.report.stamps import data_uri
from muse_empbh.report.verdict import threshold_of
from muse_empbh.stages.hypotheses import Hypotheses, hypotheses
from muse_empbh.stages.line_table import measured, strongest_lines

if TYPE_CHECKING:
    from astropy.table import Table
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
    """The data URIs of the plots ``scores``, ``purity``, ``wavelengths`` and perhaps ``redshifts``."""
    header, tested = result.header, hypotheses(result.extrema, result.scope)
    samples = tested.test, tested.null, header["VOLTEST"] / max(header["VOLNULL"], 1)
    marks = {"empBH": header.get("THREMPBH"), "N1/N0 rule": header.get("THRORIG")}
    charts = {
        "scores": _chart(lambda ax: plot_distributions(ax, *samples, marks), 5.4, 2.75),
        "purity": _chart(lambda ax: plot_purity(ax, *samples, header["ALPHA"], marks), 5.4, 2.75),
        "wavelengths": _chart(lambda ax: _plot_wavelengths(ax, result, tested), 12, 2.9),
    }
    if np.isfinite(measured(result.sources, "Z_BEST", np.nan)).any():
        charts["redshifts"] = _chart(lambda ax: _plot_redshifts(ax, result.sources), 12, 1.9)
    return charts


def _chart(draw: Callable[[Axes], None], width: float, height: float) -> str:
    buffer = io.BytesIO()
    # A user's own matplotlibrc, which may ask for LaTeX or a dark theme, must not reach the report.
    with style.context(["default", _STYLE]):
        figure = Figure((width, height))
        figure.subplots_adjust(0.62 / width, 0.45 / height, 1 - 0.08 / width, 1 - 0.08 / height)
        draw(figure.add_subplot())
        figure.savefig(buffer, format="png", dpi=170, metadata={"Software": None})
    return data_uri(buffer.getvalue())


def _plot_redshifts(ax: Axes, sources: Table) -> None:
    sources = sources[np.isfinite(sources["Z_BEST"])]
    z, real = sources["Z_BEST"].value, measured(sources, "P_REAL", 1) >= 0.5
    sure = (measured(sources, "Z_PROB", 0) >= 0.9) | np.isfinite(sources["Z"])
    classes = {
        "redshift 90% sure": (real & sure, "#0b62a4"),
        "redshift in doubt": (real & ~sure, "#8fbbe0"),
        "more likely false than real": (~real, "#c9cfd9"),
    }
    edges = np.arange(0, max(z.max(), 1) + 0.2, 0.1)
    rows, colours = zip(*classes.values(), strict=True)
    ax.hist([z[r].clip(0) for r in rows], edges, stacked=True, color=colours, label=list(classes), rwidth=0.9)  # type: ignore[arg-type]
    ax.set(xlim=edges[[0, -1]], xlabel="likeliest redshift", ylabel="sources")
    ax.margins(y=0.25)
    ax.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    ax.legend(loc="upper right", ncols=3, fontsize="small", borderaxespad=0.2)


def _plot_wavelengths(ax: Axes, result: ResultData, tested: Hypotheses) -> None:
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
    if tested.per_source and threshold is not None:
        shown = strongest_lines(shown)
    scores = shown["SOURCE_SCORE" if tested.per_source else "SCORE"]
    lowest, highest = float(np.min(scores)), float(np.max(scores))
    colours = wavelength_colours(result.grid, shown["LBDA_OBS"])
    label = "candidates" if threshold is None else "detections"
    ax.scatter(
        shown["LBDA_OBS"],
        scores,
        c=colours,
        label=label,
        s=20,
        edgecolors="#1c2330",
        linewidths=0.4,
        zorder=3,
    )
    troughs = tested.minima[tested.null >= lowest]
    ax.plot(
        wavelength[troughs.z],
        tested.score_of(troughs),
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
