"""A measured selection function, and its files."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from muse_empbh._version import __version__
from muse_empbh.catalogue.hdus import table_hdu
from muse_empbh.catalogue.stamp import stamp
from muse_empbh.catalogue.text import fits_text
from muse_empbh.output import output_folder

COMPLETENESS_FILES = ("completeness.fits", "completeness.png", "completeness.toml")


@dataclass(frozen=True, eq=False)
class Completeness:
    """What became of the injected lines. In the tables, ``BIN`` 0 is the whole wavelength range."""

    fractions: Table
    """The recovered fraction, with its interval, at each flux in each wavelength bin."""
    limits: Table
    """The 50 % and 90 % flux limits of each bin, with their errors."""
    injected: Table
    """Every line, to be binned in any other way."""
    header: dict[str, tuple[Any, str]]
    """The value and meaning of each card of the file."""
    recipe: str
    """As TOML."""
    notes: tuple[str, ...] = ()

    @property
    def threshold(self) -> float:
        """The score that a line had to reach."""
        return float(self.header["THRESH"][0])

    def write(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Save the tables, the figure and the recipe in ``folder``, all or nothing."""
        primary = fits.PrimaryHDU()
        primary.header["CREATOR"] = f"muse-empbh {__version__}"
        primary.header.update(stamp())
        for key, (value, meaning) in self.header.items():
            primary.header[key] = fits_text(value) if isinstance(value, str) else (value, meaning)
        for note in self.notes:
            primary.header.add_comment(fits_text(note))
        tables = {"COMPLETENESS": self.fractions, "LIMITS": self.limits, "INJECTED": self.injected}
        hdus = fits.HDUList([primary, *(table_hdu(table, name) for name, table in tables.items())])
        with output_folder(folder, overwrite, names=COMPLETENESS_FILES) as new:
            table_file, figure_file, recipe_file = (new / name for name in COMPLETENESS_FILES)
            hdus.writeto(table_file, checksum=True)
            self._draw(figure_file)
            recipe_file.write_text(self.recipe, "utf-8")

    def _draw(self, path: Path) -> None:
        from matplotlib import colormaps
        from matplotlib.figure import Figure
        from matplotlib.ticker import LogLocator, NullFormatter

        figure = Figure((11, 4.4), layout="constrained")
        curves, limits = figure.subplots(1, 2)
        unit = self.limits["FLUX_50"].unit
        flux_label = f"Line flux [{unit or 'cube unit × Å'}]"
        colours = ["black", *colormaps["turbo"](np.linspace(0.05, 0.95, len(self.limits) - 1))]
        for row, colour in zip(self.limits, colours, strict=True):
            part, whole = self.fractions[self.fractions["BIN"] == row["BIN"]], row["BIN"] == 0
            name = "all wavelengths" if whole else f"{row['LBDA_MIN']:.0f}–{row['LBDA_MAX']:.0f} Å"
            label = name if whole or len(self.limits) <= 11 else None
            style = {"color": colour, "zorder": 3 if whole else 2}
            curves.plot(part["FLUX"], part["FRACTION"], "o-" if whole else "-", ms=4, label=label, **style)
            curves.fill_between(
                part["FLUX"], part["FRACTION_LO"], part["FRACTION_HI"], alpha=0.15, lw=0, **style
            )
        curves.set(xscale="log", xlabel=flux_label, ylabel="Recovered fraction", ylim=(-0.02, 1.02))
        if np.ptp(np.log10(self.fractions["FLUX"].value)) < 2.5:
            curves.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
            curves.xaxis.set_major_formatter("{x:g}")
        bins = self.limits[1:]
        centre, half = (bins["LBDA_MIN"] + bins["LBDA_MAX"]) / 2, (bins["LBDA_MAX"] - bins["LBDA_MIN"]) / 2
        for percent, marker in ((90, "s"), (50, "o")):
            flux, error = bins[f"FLUX_{percent}"], bins[f"FLUX_{percent}_ERR"]
            limits.errorbar(centre, flux, error, half, marker, label=f"{percent} % recovered")
        limits.set(xlabel="Wavelength [Å]", ylabel=flux_label, ylim=(0, None))
        for axes in (curves, limits):
            axes.legend(frameon=False, fontsize="small")
            axes.grid(alpha=0.25)
        card = {key: value for key, (value, _) in self.header.items()}
        shape = f"half-light radius {card['LINESIZE']:g}″" if card["LINESIZE"] else "point sources"
        if card.get("HALO"):
            shape += f", with {card['HALO']:.0%} in a halo of scale {card['HALOSCAL']:g}″"
        figure.suptitle(
            f"{fits_text(card['INPUT'])}: {card['NINJECT']} lines of FWHM {card['LINEFWHM']:g} Å, {shape}, "
            f"score ≥ {self.threshold:.2f}",
            parse_math=False,
        )
        figure.savefig(path, dpi=130, metadata={"Software": "muse-empbh"})
