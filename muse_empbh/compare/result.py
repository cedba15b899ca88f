"""Two matched catalogues, with their file and their figure."""

from __future__ import annotations

import os
from pathlib import Path

from muse_empbh.catalogue.table_files import CREATOR, write_tables
from muse_empbh.compare._tables import ComparedTables
from muse_empbh.compare.line_lists import MERGED, NO_WAVELENGTH
from muse_empbh.output import output_folder

COMPARISON_FILES = ("comparison.fits", "comparison.png")


class Comparison(ComparedTables):
    """Every row of A stands once: in ``matched``, ``only_a`` or ``a.left_out``. So does every row of B.

    Attributes
    ----------
    matched : Table
        One row per pair, with the offsets B − A, and each side's own columns with ``_A`` or ``_B`` added.
    only_a, only_b : Table
        The other rows, with their own columns. Those that a result of ours lacks have a ``REASON``.
    sources : SourceComparison or None
        Its ``matched``, ``only_a`` and ``only_b`` compare the sources, if both sides name them.
    offsets : dict
        The median and the robust standard deviation of each offset.
    flux_ratio : float or None
        The median of B's flux over A's.
    """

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


def write_comparison(comparison: ComparedTables, folder: Path) -> None:
    """The matched and unmatched rows, and the figure."""
    from muse_empbh.compare._figure import comparison_figure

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
    if sources := comparison.sources:
        tables |= {f"SOURCES_{name}": getattr(sources, name.lower()) for name in tables}
    write_tables(folder / "comparison.fits", cards, tables)
    comparison_figure(comparison).savefig(folder / "comparison.png", metadata={"Software": CREATOR})
