"""A measured purity, and its files."""

import math
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from muse_empbh.catalogue.table_files import write_tables
from muse_empbh.confirm.estimate import CUT, real_share
from muse_empbh.output import output_folder

CONFIRMATION_FILES = ("confirmation.fits", "confirmation.png", "confirmation.toml")


@dataclass(frozen=True, eq=False)
class Confirmation:
    """What each half of the exposures shows at the other's detections."""

    peaks: Table
    """The detections and the deepest troughs of each half, with their S/N in the other."""
    alpha: float
    per: str
    """What was tested: ``line`` or ``source``."""
    name: str
    """Of the stack."""
    halves: dict[str, list[str]]
    """The exposures of ``A`` and of ``B``."""
    recipe: str
    """As TOML."""
    notes: tuple[str, ...] = ()

    @cached_property
    def summary(self) -> Table:
        """For each half in ``peaks`` and for all: the detections, those measured, and their purity."""
        rows: list[tuple[Any, ...]] = []
        for half in np.unique(self.peaks["HALF"]).tolist():
            names, own = self.halves[half], self.peaks[self.peaks["HALF"] == half]
            snr, detected = own["SNR_OTHER"].value, own["DETECTED"].value
            measured, troughs = (snr[np.isfinite(snr) & which] for which in (detected, ~detected))
            rows.append(
                (half, len(names), int(detected.sum()), len(measured), *real_share(measured, troughs))
            )
        exposures, found, count = (sum(row[k] for row in rows) for k in (1, 2, 3))
        parts = [(row[3] / count * row[4], row[3] / count * row[5]) for row in rows if row[3]]
        # The halves share their real lines, but not the noise on which the error rests.
        both = (sum(p for p, _ in parts), math.hypot(*(e for _, e in parts))) if parts else (math.nan,) * 2
        names = ["HALF", "N_EXP", "N_DETECTED", "N_MEASURED", "PURITY", "PURITY_ERR"]
        return Table(rows=[*rows, ("all", exposures, found, count, *both)], names=names)

    @property
    def stated(self) -> float:
        """The purity that the test states: 1 - α."""
        return 1 - self.alpha

    @property
    def purity(self) -> float:
        """The share of the halves' detections that are real. NaN if there are none."""
        return float(self.summary["PURITY"][-1])

    @property
    def error(self) -> float:
        """The standard error of that share, for these detections."""
        return float(self.summary["PURITY_ERR"][-1])

    @property
    def shortfall(self) -> float:
        """Standard deviations by which it lies under the stated purity, with the scatter of one field."""
        # The false detections and the troughs that estimate them are two Poisson counts.
        scatter = 2 * self.alpha / max(self.summary["N_MEASURED"][-1], 1)
        return (self.stated - self.purity) / math.sqrt(self.error**2 + scatter)

    def write(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Save the tables, the figure and the recipe in ``folder``, all or nothing."""
        cards = {
            "INPUT": (self.name, ""),
            "ALPHA": (self.alpha, "target false discovery rate"),
            "PER": (self.per, "what was tested"),
            "PURITY": (self.purity, "measured share of real detections"),
            "PURERR": (self.error, "its standard error"),
        }
        exposures = [(name, half) for half, names in self.halves.items() for name in names]
        tables = {
            "SUMMARY": self.summary,
            "PEAKS": self.peaks,
            "EXPOSURES": Table(rows=exposures, names=["NAME", "HALF"]),
            "NOTES": Table({"NOTE": self.notes}) if self.notes else None,
        }
        with output_folder(folder, overwrite, names=CONFIRMATION_FILES) as new:
            table_file, figure_file, recipe_file = (new / name for name in CONFIRMATION_FILES)
            write_tables(table_file, cards, tables)
            self._draw(figure_file)
            recipe_file.write_text(self.recipe, "utf-8", "backslashreplace")

    def _draw(self, path: Path) -> None:
        from matplotlib.figure import Figure

        figure = Figure((8, 4.4), layout="constrained")
        axes, edges = figure.subplots(), np.arange(-4, 12.1, 0.5)
        known = self.peaks[np.isfinite(self.peaks["SNR_OTHER"])]
        snr, detected = known["SNR_OTHER"].value.clip(edges[0], edges[-1]), known["DETECTED"].value
        axes.hist(snr[detected], edges.tolist(), color="#0072b2", label=f"{detected.sum()} detections")
        title = f"No {self.per} is detected in either half"
        if detected.any():
            false = (1 - self.purity) * detected.sum()
            counts = np.histogram(snr[~detected], edges)[0] * false / max(np.sum(~detected), 1)
            axes.stairs(
                counts, edges, color="#d55e00", lw=2, label=f"the troughs, scaled to {false:.0f} false ones"
            )
            title = f"Measured purity {self.purity:.2f} ± {self.error:.2f}; stated {self.stated:.2f}"
        axes.axvline(CUT, color="0.3", ls=":", label="under this, a detection counts as absent")
        axes.set(
            xlabel="S/N in the other half of the exposures (the last bin holds all above)", ylabel="Number"
        )
        axes.set(title=title, ylim=(0, 1.3 * axes.get_ylim()[1]))
        axes.legend(frameon=False, loc="upper right")
        figure.savefig(path, dpi=130, metadata={"Software": "muse-empbh"})
