"""Figures of one spectrum, and of a stack."""

import io
from pathlib import Path

import numpy as np
from astropy.table import Column, Table
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

from muse_empbh.catalogue.result import ResultData
from muse_empbh.stages._wording import to_its_error
from muse_empbh.stages.line_table import measured
from muse_empbh.stages.rest_lines import LABELS, LIGHT_SPEED, REST_LINES

INK, NOISE, MARK = "#1c2330", "#c9cfd9", "#0b62a4"
_PANELS, _PANEL_SPEED = 4, 2000
"""So many lines get a panel, which reaches that many km/s to each side."""
_SMOOTHING = 2.0
"""A whole spectrum is smoothed by a Gaussian of this σ in channels."""
_LIKELY, _CLEAR = 1.5, 4
"""The brightest lines are shown, of the usual ones above the first S/N and of all above the second."""


class ShownFigure(Figure):
    """A figure that a notebook displays even though pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", dpi=110)
        return buffer.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure in the format that the name's ending says."""
    with style.context("default"):
        figure.savefig(path, dpi=130, metadata={"Software": "muse-empbh"} if path.suffix == ".png" else None)


def spectrum_figure(spectrum: Table, lines: Table, title: str, redshift: float) -> Figure:
    """The whole spectrum, and below it the strongest of the ``lines``, which are rows of ``FLUXES``."""
    title += f", z = {redshift:.4f}" if np.isfinite(redshift) else ""
    lines = lines["LINE", "LBDA_OBS", "FLUX", "FLUX_ERR"]
    return _figure(spectrum["LBDA_OBS"], spectrum["FLUX"], spectrum["FLUX_ERR"], lines, title, is_stack=False)


def source_figure(result: ResultData, source: int, spectrum: Table) -> Figure:
    """That of a source, with the lines of its redshift, or else with its own rows."""
    lines = (
        result.lines
        if result.expected is None or source not in result.expected["SOURCE_ID"]
        else result.expected
    )
    lines = lines[lines["SOURCE_ID"] == source]
    numbers = {name: measured(lines, name, np.nan) for name in ("LBDA_OBS", "FLUX", "FLUX_ERR")}
    redshift = measured(result.sources, "Z_BEST", np.nan)[source - 1]
    return spectrum_figure(spectrum, Table({"LINE": lines["LINE"], **numbers}), f"Source {source}", redshift)


def stack_figure(stack: Table, fluxes: Table) -> Figure:
    """The mean spectrum where several targets have data, and below it the strongest lines."""
    rest = dict(REST_LINES.iterrows("NAME", "WAVELENGTH"))
    least = min(3, stack["N"].max())
    shown, fluxes = np.where(stack["N"] >= least, stack["MEAN"], np.nan), fluxes[fluxes["N"] >= least]
    lines = Table(
        [fluxes["LINE"], [rest[name] for name in fluxes["LINE"]], fluxes["MEAN"], fluxes["MEAN_ERR"]]
    )
    title = f"Mean spectrum of up to {stack['N'].max()} targets"
    mean = Column(shown, unit=stack["MEAN"].unit)
    return _figure(stack["LBDA_REST"], mean, stack["MEAN_ERR"], lines, title, is_stack=True)


def draw_steps(ax: Axes, wavelength: np.ndarray, flux: np.ndarray, error: np.ndarray) -> None:
    """A spectrum over the band of its ±1σ noise."""
    ax.fill_between(wavelength, -error, error, step="mid", color=NOISE, linewidth=0)
    ax.step(wavelength, flux, where="mid", color=INK, linewidth=0.7)
    ax.margins(x=0)
    ax.ticklabel_format(axis="x", useOffset=False)


def _figure(
    wavelength: Column, flux: Column, error: Column, lines: Table, title: str, is_stack: bool
) -> Figure:
    """``lines`` has the name, the wavelength, the flux and the error of each."""
    names, centres, fluxes, errors = (column.value for column in lines.itercols())
    label = "rest wavelength in vacuum (Å)" if is_stack else "wavelength (Å)"
    x, y, sigma = wavelength.value, flux.value, error.value
    usual = np.isin(names, REST_LINES["NAME"][REST_LINES["LEADING"]])
    snr = np.nan_to_num(fluxes / errors)
    clear = snr >= np.where(usual, _LIKELY, _CLEAR)
    order = np.lexsort((-np.where(clear, fluxes, snr), ~clear))
    chosen = sorted(order[(clear | usual)[order]][:_PANELS], key=centres.__getitem__)

    with style.context(["default", {"font.size": 9}]):
        figure = ShownFigure((11, 5.4 if chosen else 3), layout="constrained")
        grid = figure.add_gridspec(2 if chosen else 1, max(len(chosen), 1))
        whole = figure.add_subplot(grid[0, :])
        _draw_whole(whole, x, y, 0 * sigma if is_stack else sigma)
        whole.set(xlabel=label, ylabel=f"flux ({flux.unit:unicode})" if flux.unit else "flux", title=title)
        for column, row in enumerate(chosen):
            whole.axvline(centres[row], color=MARK, linewidth=0.6, linestyle=":", zorder=0)
            ax, near = (
                figure.add_subplot(grid[1, column]),
                np.abs(x / centres[row] - 1) < _PANEL_SPEED / LIGHT_SPEED,
            )
            draw_steps(ax, x[near], y[near], sigma[near])
            ax.axvline(centres[row], color=MARK, linewidth=0.8, linestyle=":")
            measurement = " ± ".join(to_its_error(value[row], errors[row]) for value in (fluxes, errors))
            ax.set(title=f"{LABELS.get(names[row], 'Line')}: {measurement}", xlabel=label)
    return figure


def _draw_whole(ax: Axes, wavelength: np.ndarray, flux: np.ndarray, error: np.ndarray) -> None:
    """Smoothed, on a scale that no sky line's noise sets."""
    share = np.where(np.isfinite(flux), gaussian_filter1d(np.isfinite(flux) * 1.0, _SMOOTHING), np.nan)
    smooth, squares = (gaussian_filter1d(np.nan_to_num(v), _SMOOTHING) / share for v in (flux, error**2))
    noise = np.sqrt(squares / (2 * np.sqrt(np.pi) * _SMOOTHING))
    draw_steps(ax, wavelength, smooth, noise)
    if np.isfinite(noise).any():
        shown = smooth[(noise <= 2 * np.nanmedian(noise)) | (smooth > _CLEAR * noise)]
        margin = 0.05 * np.ptp(shown) or 1
        ax.set_ylim(min(shown.min(), 0) - margin, shown.max() + margin)
