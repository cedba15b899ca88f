"""What was measured of a catalogue's rows, and its file."""

from __future__ import annotations

import json
import textwrap
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.utils.exceptions import AstropyUserWarning

from muse_empbh._text import fits_text
from muse_empbh.catalogue.columns import FORMAT_VERSION, KEYWORDS
from muse_empbh.catalogue.files import check_version
from muse_empbh.catalogue.hdus import hdu_table, table_hdu
from muse_empbh.catalogue.spectra import Spectra, spectrum_hdus
from muse_empbh.catalogue.stamp import stamp
from muse_empbh.catalogue.table_files import CREATOR
from muse_empbh.errors import InputError
from muse_empbh.output import PathLike, output_folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from muse_empbh.extract._targets import Found

EXTRACTION_FILES = ("targets.fits", "stack.png")
CARDS = {
    "ALPHA": ("alpha", "target false discovery rate of DETECTED"),
    "NTEST": ("tested", "m: targets that lie on data"),
    "NKNOWN": ("with_redshift", "those of them with a known redshift"),
    "NNULL": ("null_scores", "n: scores at null positions"),
    "NDETECT": ("detected", "targets that are DETECTED"),
    "NCHANCE": ("by_chance", "of those, expected on an unlisted source"),
    "OFFSETX": ("offset_x", "[arcsec] added to the positions along x"),
    "OFFSETY": ("offset_y", "[arcsec] added to the positions along y"),
    "LYAHALO": ("halo_factor", "factor on faint Lyman alpha, for its halo"),
    "SUMVAR": ("sum_factor", "factor on the variance of a sum of channels"),
}
"""For each keyword of the header, the count that it holds and its meaning."""
_TABLES = ("targets", "fluxes", "stack", "stack_fluxes", "provenance")
_SHOWN = 10
"""A notebook shows so many rows."""


@dataclass(frozen=True, eq=False, repr=False)
class Extraction:
    """The measurements of a catalogue's rows.

    Attributes
    ----------
    targets : Table
        One row for each input row, in order, with the input's own columns.
    fluxes : Table
        One row for each line of each target that has a known redshift or was detected.
    spectra : Spectra
        Its ``flux`` and ``variance`` have a row for each target, at its ``wavelength``.
    stack, stack_fluxes : Table or None
        The mean and median of the spectra in the rest frame, and of each line's flux.
    provenance : Table
        One row per stage.
    header : Header
        The level, the counts, and the offset that was applied to the positions.
    notes : tuple of str
        Every warning and assumption of the run.
    recipe : str
        That of the corrections and the search, as TOML.
    """

    targets: Table
    fluxes: Table
    spectra: Spectra
    stack: Table | None
    stack_fluxes: Table | None
    provenance: Table
    header: fits.Header
    recipe: str

    @property
    def notes(self) -> tuple[str, ...]:
        """Those of all the stages.

        :meta private:
        """
        return tuple(note for notes in self.provenance["NOTES"] for note in json.loads(notes))

    def spectrum(self, target: int) -> Table:
        """The spectrum of the row ``target``, from 1, as ``LBDA_OBS``, ``FLUX`` and ``FLUX_ERR``."""
        return self.spectra.table(self._row(target))

    def plot(self, target: int) -> Figure:
        """A figure of that spectrum, with a panel for each of its strongest lines."""
        from muse_empbh.report.spectrum_figure import spectrum_figure

        row, lines = self.targets[self._row(target)], self.fluxes[self.fluxes["TARGET"] == target]
        title = f"Target {target}, {'detected' if row['DETECTED'] else 'not detected'}"
        return spectrum_figure(self.spectrum(target), lines, title, row["Z_BEST"])

    def write(self, folder: PathLike, overwrite: bool = False) -> None:
        """Save ``targets.fits``, and any figure of the stack, in ``folder``, all or nothing."""
        with output_folder(folder, overwrite, names=EXTRACTION_FILES) as new:
            write_extraction(self, new)

    def _row(self, target: int) -> int:
        if target not in range(1, len(self.targets) + 1):
            raise InputError(f"There is no target {target}. Give a row from 1 to {len(self.targets)}.")
        return target - 1

    def __repr__(self) -> str:
        return (
            f"<Extraction of {self.header['INPUT']}: {self.header['NDETECT']} of {len(self.targets)} targets "
            f"detected at alpha = {self.header['ALPHA']:g}>"
        )

    def _repr_html_(self) -> str:
        from html import escape

        rows = "\n".join(self.targets[:_SHOWN].pformat(html=True, max_width=-1))
        return f"<p>{escape(repr(self)[1:-1])}. The first rows:</p>{rows}"


def assemble(found: Found, stacks: tuple[Table, Table] | None, provenance: Table, recipe: str) -> Extraction:
    """The result of a run."""
    header = fits.Header()
    general = FORMAT_VERSION, CREATOR, fits_text(provenance.meta["INPUT"]), provenance.meta["DIGEST"]
    for key, value in zip(("FORMATV", "CREATOR", "INPUT", "DIGEST"), general, strict=True):
        header[key] = value, KEYWORDS[key] if len(str(value)) < 40 else ""
    header.update(stamp())
    for key, (name, meaning) in CARDS.items():
        header[key] = found.counts[name], meaning
    stack, stack_fluxes = stacks or (None, None)
    return Extraction(
        found.targets, found.fluxes, found.spectra, stack, stack_fluxes, provenance, header, recipe
    )


def write_extraction(extraction: Extraction, folder: Path) -> None:
    """Write straight into ``folder``, which `output_folder` gave."""
    primary = fits.PrimaryHDU(header=extraction.header)
    for note in extraction.notes:
        for line in textwrap.wrap(f"WARNING: {fits_text(note)}", 72, subsequent_indent="  "):
            primary.header.add_comment(line)
    tables = {name.upper(): getattr(extraction, name) for name in _TABLES}
    tables["RECIPE"] = Table({"JSON": [json.dumps(extraction.recipe)]})
    hdus: list[Any] = [table_hdu(table, name) for name, table in tables.items() if table is not None]
    hdus[2:2] = spectrum_hdus(extraction.spectra, ("SPECTRA", "VARIANCE"))
    fits.HDUList([primary, *hdus]).writeto(folder / EXTRACTION_FILES[0], checksum=True)
    if extraction.stack is not None and extraction.stack_fluxes is not None:
        from muse_empbh.report.spectrum_figure import save_figure, stack_figure

        save_figure(stack_figure(extraction.stack, extraction.stack_fluxes), folder / EXTRACTION_FILES[1])


def read_extraction(folder: PathLike) -> Extraction:
    """Read what `extract` saved.

    Parameters
    ----------
    folder : path
        The folder, or its ``targets.fits``.

    Returns
    -------
    Extraction

    Examples
    --------
    >>> from muse_empbh.extract import extract
    >>> from muse_empbh.simulate import simulate
    >>> mock = simulate((400, 32, 32), emitters=12)
    >>> found = extract(mock.cube, mock.truth["RA", "DEC"], output="forced")
    >>> read_extraction("forced").spectra.flux.shape
    (12, 400)
    """
    path = Path(folder).expanduser()
    path = path if path.is_file() else path / EXTRACTION_FILES[0]
    if not path.is_file():
        raise InputError(f"{path.parent} holds no {path.name}. Give a folder that muse-empbh extract wrote.")
    try:
        # A failed checksum or a short file is only a warning to astropy.
        with warnings.catch_warnings(action="error", category=AstropyUserWarning):
            check_version(fits.getheader(path), path)
            with fits.open(path, memmap=False, checksum=True) as hdus:
                header, recipe = hdus[0].header.copy(strip=True), json.loads(hdus["RECIPE"].data["JSON"][0])
                stacks = [
                    hdu_table(hdus[name]) if name in hdus else None for name in ("STACK", "STACK_FLUXES")
                ]
                targets, fluxes, provenance = (
                    hdu_table(hdus[name]) for name in ("TARGETS", "FLUXES", "PROVENANCE")
                )
                cards = hdus["SPECTRA"].header
                flux, variance = (hdus[name].data.astype(np.float32) for name in ("SPECTRA", "VARIANCE"))
    except (OSError, KeyError, AstropyUserWarning, fits.VerifyError) as error:
        raise InputError(f"{path} is damaged or was edited ({error}). Run extract again.") from error
    for key in ("COMMENT", "CHECKSUM", "DATASUM"):
        header.remove(key, ignore_missing=True, remove_all=True)
    wavelength = cards["CRVAL1"] + cards["CDELT1"] * np.arange(flux.shape[1])
    spectra = Spectra(wavelength, flux, variance, cards.get("BUNIT", ""), cards["CTYPE1"] == "AWAV")
    return Extraction(targets, fluxes, spectra, stacks[0], stacks[1], provenance, header, recipe)
