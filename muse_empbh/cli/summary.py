"""The short account of a result that ends a run."""

import json
from pathlib import Path

import numpy as np
from astropy.table import Table

from muse_empbh.cli.display import complain, say, say_wrapped
from muse_empbh.pipeline import Result
from muse_empbh.report.verdict import part_of

__all__ = ["print_summary"]

_RULES = {
    "empbh": ("empBH", "NEMPBH", "THREMPBH", "VEMPBH"),
    "origin": ("N1/N0 rule", "NORIGIN", "THRORIG", "VORIGIN"),
}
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
    "QVALUE": ".3g",
    "P_REAL": ".2f",
    "LINE": "s",
    "Z_BEST": ".4f",
    "Z_PROB": ".2f",
    "Z_LINE": "s",
}


def print_summary(result: Result, folder: Path) -> None:
    """Print the warnings, the sample sizes, each rule's count and threshold, and the top detections."""
    verdict: list[str] = []
    for stage, notes in result.provenance.iterrows("STAGE", "NOTES"):
        for note in json.loads(notes):
            if stage == "select" and not len(result.lines):
                verdict.append(note)
            else:
                complain("warning", note)

    header, lines = result.header, result.lines
    per = header.get("PER", "line")
    table = f"  -> {per.upper()}S"
    m, n = header["NTEST"], header["NNULL"]
    volumes = f"{header['VOLTEST'] / header['VOLNULL']:.3f}" if header["VOLNULL"] else "undefined"
    say(f"\n{result.grid.name}, alpha = {header['ALPHA']:g}")
    if part := part_of(header):
        say(f"  only this part was tested: {part}")
    if "NULLCHAN" in header:
        say(f"  its null sample comes from {header['NULLCHAN']:,} channels whose noise is like its own")
    say(f"  m = {m:,} maxima, n = {n:,} null scores, m/(n+1) = {m / (n + 1):.3f}, N1/N0 = {volumes}")
    for method, (name, count, threshold, exceeding) in _RULES.items():
        kept = kept_by_rule(header[count], header[threshold], header.get(exceeding))
        say(f"  {name} {kept}{table if method == header['METHOD'] else ''}")
    if header.get("NOBVIOUS", 0) > header[_RULES[header["METHOD"]][1]]:
        obvious = f"{header['NOBVIOUS']:,} (above {header['THROBV']:.2f})"
        say(f"  obvious, and so kept all the same: {obvious}{table}")
    if per == "source":
        say("  these are counts of sources: the FDR is that of SOURCES, and LINES lists their lines")
    floor = _counted(header["FLOOR"], per)
    say(f"  resolution floor: {floor}; rule of thumb: n >= {header['NADVISED']:,}")
    if (vetoed := result.extrema.vetoed) is not None:
        say(f"  {_vetoes(vetoed[vetoed['SIGN'] > 0])}")
    if sightings := result.extrema.sightings:
        signs = sightings.dropped["SIGN"]
        dropped = f"{(signs > 0).sum():,} maxima and {(signs < 0).sum():,} minima"
        say(f"  {len(sightings.names)} exposures: they disagree on {dropped}, which were dropped")
    if "SYMMETRY" in header:
        say(f"  symmetry check: {'passed' if header['SYMMETRY'] else 'FAILED, see the warning'}")
    if "ASYMSTG" in header:
        say(f"  sign check: FAILED for {header['ASYMSTG']}, so the stated FDR is void")

    if len(lines):
        say(f"\n{_counted(len(lines), 'line')} in {_counted(len(result.sources), 'source')}. The strongest:")
        _print_rows(result.sources[:10] if per == "source" else lines[:10])
        say("")
        if "NOPURITY" in header:
            safest = int(np.sum(lines["OBVIOUS"]))
            say(f"No purity can be stated for this field. Of these lines, {safest:,} are marked OBVIOUS.")
        elif header.get("MAXFALSE") is not None and "ASYMSTG" not in header:
            say(f"With 90 % confidence, at most {header['MAXFALSE']:,} of these {per}s are false.")
        if "ZMIN" in header and "Z_BEST" in result.sources.colnames:
            say(_other_redshifts(result))
        if per == "line" and header.get("NSOURCES") is not None and "NOPURITY" not in header:
            say(
                "The FDR is that of LINES. With --per source it would be that of SOURCES, and "
                f"{_counted(header['NSOURCES'], 'source')} would be kept."
            )
    else:
        for text in verdict or ["No line was detected: no maximum stands out from the null sample."]:
            say()
            say_wrapped(text)
        if len(result.candidates):
            say("\nThe best candidates, which are not detections:")
            _print_rows(result.candidates[:5])
    say(f"\nWritten to {folder}")


def print_quietly(result: Result) -> None:
    """Only the warnings of loading, since later ones name wavelengths and so would betray the decoys."""
    loading = json.loads(result.provenance["NOTES"][0])
    for note in loading:
        complain("warning", note)
    if later := len(result.notes) - len(loading):
        complain(
            "warning", f"Warnings on the data that are held back: {later}. See the table PROVENANCE later."
        )


def kept_by_rule(count: int, threshold: float | None, exceeding: int | None) -> str:
    """A rule's count K, with its threshold and the number V of null scores that reach it."""
    if threshold is None or not np.isfinite(threshold):
        return f"keeps {count:,} (no threshold)"
    reached = (
        "" if exceeding is None else f": K = {count:,} maxima and V = {exceeding:,} null scores reach it"
    )
    return f"keeps {count:,} (threshold {threshold:.2f}{reached})"


def _other_redshifts(result: Result) -> str:
    z, low, high = result.sources["Z_BEST"].value, result.header["ZMIN"], result.header["ZMAX"]
    others = int(np.sum(~(np.abs(z - np.clip(z, low, high)) < _SAME_REDSHIFT * (1 + z))))
    if not others:
        return "The likeliest redshift of every source is in that range."
    return (
        f"Of the sources, {others:,} may lie in that range but more likely do not: see Z_BEST, Z_2 and Z_3."
    )


def _vetoes(maxima: Table) -> str:
    dropped = np.isnan(maxima["SCORE_LEFT"]).sum()
    lowered = len(set(maxima.iterrows("X_PIX", "Y_PIX", "Z_PIX"))) - dropped
    return f"the vetoes dropped {dropped:,} maxima and lowered {lowered:,}: see VETOED in extrema.fits"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _print_rows(table: Table) -> None:
    columns = [
        [name, *(format(value, form) for value in table[name])]
        for name, form in _FORMATS.items()
        if name in table.colnames
    ]
    for row in zip(*([cell.rjust(max(map(len, cells))) for cell in cells] for cells in columns), strict=True):
        say(("  " + "  ".join(row)).rstrip())
