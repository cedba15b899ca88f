"""The figure of a comparison: the field, the offsets of the pairs, and their fluxes."""

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Column
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from muse_empbh.compare._tables import ComparedTables


def comparison_figure(result: ComparedTables) -> Figure:
    """Both catalogues on the sky, the offsets of their pairs and, if both have them, flux against flux."""
    fluxes = result.fluxes
    figure = Figure(figsize=(15 if fluxes is None else 19, 5.2), layout="constrained")
    field, spatial, spectral, *rest = figure.subplots(1, 3 if fluxes is None else 4)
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
    if fluxes is not None:
        _plot_fluxes(rest[0], *fluxes, result.flux_ratio)
    return figure


def _plot_fluxes(ax: Axes, a: Column, b: Column, ratio: float | None) -> None:
    limits = 0.7 * min(a.min(), b.min()), 1.4 * max(a.max(), b.max())
    ax.plot(limits, limits, color="grey", linewidth=1)
    ax.plot(a, b, "o", color="black", markersize=3, alpha=0.5)
    ax.set(xscale="log", yscale="log", xlim=limits, ylim=limits, aspect="equal")
    ax.set_title(f"Median flux ratio B/A {ratio:.3g}, of {len(a):,} pairs")
    for label, side, column in ((ax.set_xlabel, "A", a), (ax.set_ylabel, "B", b)):
        label(f"{column.name} in {side} ({column.unit or 'no unit stated'})", parse_math=False)


def _plot_field(ax: Axes, result: ComparedTables) -> None:
    a, b = result.a, result.b
    ra, dec = np.r_[a.ra[a.compared], b.ra[b.compared]], np.r_[a.dec[a.compared], b.dec[b.compared]]
    if not len(ra):
        return
    # Offsets from a real row, since a mean right ascension means nothing across zero.
    middle = np.argsort(dec)[len(dec) // 2]
    centre = SkyCoord(ra[middle], dec[middle], unit="deg")
    for label, sky, marker, color in (
        ("in both", a.sky(result.matched["ROW_A"]), ".", "black"),
        ("only in A", a.sky(result.only_a["ROW"]), "+", "#D55E00"),
        ("only in B", b.sky(result.only_b["ROW"]), "x", "#0072B2"),
    ):
        east, north = centre.spherical_offsets_to(sky)
        ax.plot(east.arcsec, north.arcsec, marker, color=color, label=f"{label}: {len(sky)}")
    ax.set(xlabel=f"east of RA {ra[middle]:.5f}° (″)", ylabel=f"north of Dec {dec[middle]:.5f}° (″)")
    ax.set_aspect("equal", adjustable="datalim")
    ax.invert_xaxis()
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize="small", frameon=False)
