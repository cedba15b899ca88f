"""The figure of a selection function."""

from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from muse_empbh._text import fits_text
from muse_empbh.completeness._function import SelectionFunction
from muse_empbh.completeness._storing import typical_limit

_GALAXIES = {"lya": "Lyα", "oii": "[O II]", "oiii": "[O III]", "halpha": "Hα"}
_MOST_POINTS = 16
"""More fluxes than this are drawn in groups."""


_FEWEST = 15
"""A bin of wavelength gets a curve of its own if it has this many sources for each point."""


def draw(found: Any) -> Figure:
    """Of a `Completeness`: its fractions, its limits by wavelength and by place, and its measured fluxes."""
    figure = Figure((11, 8.4 if found.function else 4.4), layout="constrained")
    curves, limits, *others = figure.subplots(2 if found.function else 1, 2).ravel()
    unit = f"[{found.limits['FLUX_50'].unit or 'cube unit × Å'}]"
    _fractions(curves, found.fractions, found.limits)
    curves.set(xlabel=f"True flux {unit}")
    _limits(limits, found.limits, found.depth)
    limits.set(xlabel="Wavelength [Å]", ylabel=f"True flux {unit}")
    if found.function:
        _fluxes(others[0], found.injected)
        others[0].set(xlabel=f"True flux {unit}")
        _map(others[1], found.function, found.depth, unit)
    for axes in (curves, limits, *others[:1]):
        axes.legend(fontsize="small")
        axes.grid(alpha=0.25)
    figure.suptitle(_title({key: value for key, (value, _) in found.header.items()}), parse_math=False)
    return figure


def _title(card: dict[str, Any]) -> str:
    if card.get("KIND") in _GALAXIES:
        what = f"{_GALAXIES[card['KIND']]} emitters"
    else:
        what = f"lines of FWHM {card['LINEFWHM']:g} Å" + ("" if card["LINESIZE"] else ", point sources")
    if card["LINESIZE"]:
        what += f", half-light radius {card['LINESIZE']:g}″"
    if card.get("HALO"):
        what += f", with {card['HALO']:.0%} in a halo of scale {card['HALOSCAL']:g}″"
    return f"{fits_text(card['INPUT'])}: {card['NINJECT']} {what}, score ≥ {card['THRESH']:.2f}"


def _groups(flux: np.ndarray) -> np.ndarray:
    """The point of the figure that each flux goes into."""
    levels, which = np.unique(flux, return_inverse=True)
    return which * min(len(levels), _MOST_POINTS) // max(len(levels), 1)


def _flux_axis(axes: Axes, flux: np.ndarray) -> None:
    axes.set(xscale="log")
    if np.ptp(np.log10(flux)) < 2.5:
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        axes.xaxis.set_major_formatter("{x:g}")


def _fractions(axes: Axes, fractions: Table, limits: Table) -> None:
    colours = ["black", *colormaps["turbo"](np.linspace(0.05, 0.95, len(limits) - 1))]
    group = _groups(fractions["FLUX"].value)
    for row, colour in zip(limits, colours, strict=True):
        rows = fractions["BIN"] == row["BIN"]
        part, which = fractions[rows], np.unique(group[rows], return_inverse=True)[1]
        count = np.bincount(which, part["N_INJECTED"])
        names = [name for name in ("FLUX", "FRACTION", "PREDICTED") if name in part.colnames]
        flux, found, *predicted = (
            np.bincount(which, part[name] * part["N_INJECTED"]) / count for name in names
        )
        if row["BIN"] and count.sum() < _FEWEST * len(count):
            continue
        if row["BIN"]:
            label = f"{row['LBDA_MIN']:.0f}–{row['LBDA_MAX']:.0f} Å" if len(limits) <= 11 else None
            axes.plot(flux, found, color=colour, lw=1, alpha=0.7, label=label)
            continue
        error = np.sqrt((found * (1 - found) + 1 / (4 * count)) / count)
        axes.errorbar(flux, found, error, fmt="o", color=colour, ms=4, zorder=3, label="all wavelengths")
        for values in predicted:
            axes.plot(flux, values, color=colour, zorder=3, label="the function")
    _flux_axis(axes, fractions["FLUX"].value)
    axes.set(ylabel="Recovered fraction", ylim=(-0.02, 1.02))


def _limits(axes: Axes, limits: Table, depth: Table | None) -> None:
    bins = limits[1:]
    centre, half = (bins["LBDA_MIN"] + bins["LBDA_MAX"]) / 2, (bins["LBDA_MAX"] - bins["LBDA_MIN"]) / 2
    for percent, marker in ((90, "s"), (50, "o")):
        flux, error = bins[f"FLUX_{percent}"], bins[f"FLUX_{percent}_ERR"]
        axes.errorbar(centre, flux, error, half, marker, label=f"{percent} % recovered")
    if depth is not None and (known := np.isfinite(depth["FLUX_50"])).any():
        first = depth[depth["FIELD"] == depth["FIELD"][known][0]]
        label = "50 % by the function" + (", in one field" if len(first) < len(depth) else "")
        axes.plot(first["LBDA_OBS"], first["FLUX_50"], color="0.55", lw=0.6, zorder=1, label=label)
        axes.set(ylim=(0, 4 * np.nanmedian(first["FLUX_50"])))
    axes.set(ylim=(0, None))


def _fluxes(axes: Axes, injected: Table) -> None:
    true = injected["FLUX"].value
    ratio, group = injected["FLUX_MEAS"].value / true, _groups(true)
    wrong = ~injected["IDENTIFIED"] if "IDENTIFIED" in injected.colnames else np.zeros(len(true), bool)
    for rows, colour, label in ((~wrong, "C0", "recovered"), (wrong, "C3", "with a wrong redshift")):
        if np.isfinite(ratio[rows]).any():
            axes.plot(true[rows], ratio[rows], ".", color=colour, ms=3, alpha=0.4, label=label)
    parts = [np.isfinite(ratio) & (group == number) for number in np.unique(group[np.isfinite(ratio)])]
    axes.plot(
        *([np.median(values[rows]) for rows in parts] for values in (true, ratio)), "k-", label="median"
    )
    axes.axhline(1, color="0.5", lw=0.8)
    _flux_axis(axes, true)
    axes.set(ylabel="Measured over true flux", ylim=(0, 3))


def _map(axes: Axes, function: SelectionFunction, depth: Table, unit: str) -> None:
    maps = {field: field.noise_map * typical_limit(depth, field) for field in function.fields}
    maps = {field: image for field, image in maps.items() if np.isfinite(image).any()}
    if not maps:
        axes.set_axis_off()
        return
    low, high = np.nanquantile(
        np.concatenate([image[::2, ::2].ravel() for image in maps.values()]), [0.01, 0.97]
    )
    first = next(iter(maps))
    for field, image in maps.items():
        step = max(1, max(image.shape) // 160)
        image = image[::step, ::step]
        y, x = np.indices((len(image) + 1, image.shape[1] + 1)) * step - 0.5
        if field is not first:
            if field.wcs is None or first.wcs is None:
                continue
            x, y = first.wcs.world_to_pixel(field.wcs.pixel_to_world(x, y))
            if not np.abs([x, y]).max() < 20 * max(image.shape) * step:  # it is no part of this mosaic
                continue
        mesh = axes.pcolormesh(x, y, image, vmin=low, vmax=high, cmap="viridis_r", rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label=f"50 % limit in a typical channel {unit}")
    own = "" if len(maps) == 1 else " of the first field"
    axes.set(aspect="equal", xlabel=f"x [spaxels{own}]", ylabel="y")
