"""What the figures share."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from .study import Estimate

COLOURS = {
    "empBH": "#0072b2",
    "blackbox BH": "#0072b2",
    "oracle BH": "#009e73",
    "naive BH": "#d55e00",
    "empBY": "#d55e00",
    "BH on measurements": "#d55e00",
    "split BH": "#cc79a7",
    "local FDR": "#cc79a7",
}


def panels(rows: int, columns: int, height: float = 2.7) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(10, height * rows), dpi=90, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def curve(axes: Axes, x: Sequence[int], estimates: Sequence[Estimate], name: str) -> None:
    """Means, with bars of two standard errors."""
    means, errors = [point.mean for point in estimates], [2 * point.error for point in estimates]
    axes.errorbar(x, means, errors, color=COLOURS[name], label=name, marker=".", linewidth=1.2)


def level(axes: Axes, estimate: Estimate, name: str) -> None:
    """A value that does not depend on the abscissa, with a band of two standard errors."""
    low, high = estimate.mean - 2 * estimate.error, estimate.mean + 2 * estimate.error
    axes.axhline(estimate.mean, color=COLOURS[name], label=name, linewidth=1.2)
    axes.axhspan(low, high, color=COLOURS[name], alpha=0.2, linewidth=0)


def save(figure: Figure, path: Path) -> None:
    """Add one legend for all panels, and write a palette PNG, a third the size of a full-colour one."""
    entries = {}
    for axes in figure.axes:
        axes.title.set_fontsize(10)
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=5, frameon=False)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.quantize(128, method=Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
