"""Two matched catalogues, with their file and their figure."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from astropy.table import Table

from muse_empbh.catalogue.table_files import CREATOR, write_tables
from muse_empbh.compare.line_lists import MERGED, NO_WAVELENGTH, LineList
from muse_empbh.output import output_folder

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COMPARISON_FILES = ("comparison.fits", "comparison.png")
_OFFSETS = ("DELTA_RA", "DELTA_DEC", "DELTA_LBDA")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Every row of A stands once: in ``matched``, ``only_a`` or ``a.left_out``. So does every row of B."""

    matched: Table
    """One row per pair. Offsets are B − A."""
    only_a: Table
    only_b: Table
    a: LineList
    b: LineList
    radius: float
    tolerance: float

    @property
    def offsets(self) -> dict[str, tuple[float, float]]:
        """The median and the robust standard deviation of each offset. Empty without a match."""
        from astropy.stats import mad_std

        columns = {name: np.asarray(self.matched[name]) for name in _OFFSETS if len(self.matched)}
        return {name: (float(np.median(v)), float(mad_std(v))) for name, v in columns.items()}

    def write(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Save ``comparison.fits`` and ``comparison.png``."""
        inputs = [lines.path for lines in (self.a, self.b) if lines.path]
        with output_folder(folder, overwrite, names=COMPARISON_FILES, inputs=inputs) as new:
            write_comparison(self, new)

    def __repr__(self) -> str:
        counts = [f"{len(self.matched)} pairs, {len(self.only_a)} only in A, {len(self.only_b)} in B"]
        for side, lines in (("A", self.a), ("B", self.b)):
            counts += [f"left out of {side}: {len(rows)} {why}" for why, rows in lines.left_out.items()]
        return f"<Comparison: {'; '.join(counts)}>"


def write_comparison(comparison: Comparison, folder: Path) -> None:
    """The matched and unmatched rows, and the figure."""
    cards: dict[str, tuple[object, str]] = {
        "INPUT_A": (comparison.a.name, ""),
        "INPUT_B": (comparison.b.name, ""),
        "RADIUS": (comparison.radius, "[arcsec] largest separation of a pair"),
        "LBDATOL": (comparison.tolerance, "[Angstrom] largest wavelength offset"),
    }
    for side, lines in (("A", comparison.a), ("B", comparison.b)):
        for key, reason in (("NOLBDA", NO_WAVELENGTH), ("MERGED", MERGED)):
            cards[f"{key}_{side}"] = (len(lines.left_out.get(reason, ())), f"rows {reason}")
    tables = {"MATCHED": comparison.matched, "ONLY_A": comparison.only_a, "ONLY_B": comparison.only_b}
    write_tables(folder / "comparison.fits", cards, tables)
    comparison_figure(comparison).savefig(folder / "comparison.png", metadata={"Software": CREATOR})


def comparison_figure(result: Comparison) -> Figure:
    """Both catalogues on the sky, and the offsets of their pairs."""
    from matplotlib.figure import Figure
    from matplotlib.patches import Circle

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
