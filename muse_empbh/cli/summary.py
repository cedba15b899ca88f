"""The short account of a result that ends a run."""

import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from astropy.table import Table

from muse_empbh.cli.display import complain, say, say_wrapped
from muse_empbh.pipeline import Result
from muse_empbh.report.page import likely_names
from muse_empbh.report.verdict import Figure, judge, part_of

__all__ = ["print_summary"]

_SHOWN_ROWS, _SHOWN_CANDIDATES = 10, 5
_SAME_REDSHIFT = 0.002
_FORMATS = {
    "ID": "d",
    "RA": ".6f",
    "DEC": ".6f",
    "X_PIX": ".0f",
    "Y_PIX": ".0f",
    "LBDA_OBS": ".1f",
    "SCORE": ".1f",
    "SOURCE_SCORE": ".1f",
    "P_REAL": ".2f",
    "OBVIOUS": "",
    "LINE": "s",
    "Z_LINE": "s",
    "Z_BEST": ".4f",
    "Z_PROB": ".2f",
}


def print_summary(result: Result, folder: Path, *, truth: Figure | None = None) -> None:
    """Print the warnings, the strongest rows and the verdict. A mock's ``truth`` follows the false count."""
    for note in result.notes:
        complain("warning", note)
    verdict = judge(result, str(folder))
    say(f"\n{result.grid.name}")
    say_wrapped(" ".join([*_before_the_test(result), verdict.explanation]))
    if len(result.lines):
        say(f"\nThe strongest {'sources' if result.scope.per_source else 'lines'}:")
        _print_rows(_strongest(result))
        if "ZMIN" in result.header and "Z_BEST" in result.sources.colnames:
            say(_other_redshifts(result))
    elif len(result.candidates):
        say("\nThe best candidates, which are not detections:")
        _print_rows(result.candidates[:_SHOWN_CANDIDATES])
    found, false, trust, step = verdict.figures
    print_answers([found, false, *filter(None, [truth]), trust, step])
    page = "report.html shows the rows, and " if Path(folder, "report.html").expanduser().is_file() else ""
    say(f"\nWritten to {folder}, where {page}catalogue.fits holds the tables.")


def print_answers(figures: Iterable[Figure]) -> None:
    """Print each question with its answer, and below it the reasons and any command that they lead to."""
    for figure in figures:
        say(f"\n{figure.label}{'' if figure.label.endswith('?') else ':'} {figure.value}.")
        reasons, _, command = figure.detail.partition("\n")
        say_wrapped(reasons, indent="  ")
        if command:
            say(f"    {command}")


def print_quietly(result: Result) -> None:
    """Only the warnings of loading, since later ones name wavelengths and so would betray the decoys."""
    loading = json.loads(result.provenance["NOTES"][0])
    for note in loading:
        complain("warning", note)
    if later := len(result.notes) - len(loading):
        complain(
            "warning",
            f"Warnings on the data that are held back: {later}. Read them later in the report.",
        )


def _other_redshifts(result: Result) -> str:
    z, low, high = result.sources["Z_BEST"].value, result.header["ZMIN"], result.header["ZMAX"]
    others = int(np.sum(~(np.abs(z - np.clip(z, low, high)) < _SAME_REDSHIFT * (1 + z))))
    if not others:
        return "The likeliest redshift of every source is in that range."
    return (
        f"Of the sources, {others:,} may lie in that range but more likely do not: see Z_BEST, Z_2 and Z_3."
    )


def _before_the_test(result: Result) -> list[str]:
    """Sentences on what was left out, and on where the null sample came from."""
    header, sentences = result.header, []
    if (vetoed := result.extrema.vetoed) is not None:
        maxima = vetoed[vetoed["SIGN"] > 0]
        dropped = np.isnan(maxima["SCORE_LEFT"]).sum()
        lowered = len(set(maxima.iterrows("X_PIX", "Y_PIX", "Z_PIX"))) - dropped
        sentences.append(f"The vetoes dropped {dropped:,} maxima and lowered the scores of {lowered:,}.")
    if sightings := result.extrema.sightings:
        signs = sightings.dropped["SIGN"]
        peaks = f"{(signs > 0).sum():,} maxima and {(signs < 0).sum():,} minima"
        sentences.append(f"The {len(sightings.names)} exposures disagree on {peaks}, which were dropped.")
    if part := part_of(header):
        sentences.append(f"Only this part was tested: {part}.")
    if "NULLCHAN" in header:
        sentences.append(f"Its null sample comes from {header['NULLCHAN']:,} channels with similar noise.")
    return sentences


def _strongest(result: Result) -> Table:
    """The first rows of the table that was tested, each with its source's one redshift."""
    if result.scope.per_source:
        rows = result.sources[:_SHOWN_ROWS].copy()
        del rows["SCORE"]
    else:
        rows, names = result.lines[:_SHOWN_ROWS].copy(), likely_names(result)
        rows["LINE"] = [names.get(number, "") for number in rows["ID"]]
        for name in {"Z_BEST", "Z_PROB"} & set(result.sources.colnames):
            rows[name] = result.sources[name][rows["SOURCE_ID"].value - 1]
    # Without a purity, P_REAL only ranks the rows.
    rows.remove_columns({"P_REAL" if "NOPURITY" in result.header else "OBVIOUS"} & set(rows.colnames))
    return rows


def _print_rows(table: Table) -> None:
    columns = [
        [name, *(format(value, form) for value in table[name].tolist())]
        for name, form in _FORMATS.items()
        if name in table.colnames
    ]
    for row in zip(*([cell.rjust(max(map(len, cells))) for cell in cells] for cells in columns), strict=True):
        say(("  " + "  ".join(row)).rstrip())
