"""What a result means, in plain words. The terminal, the report and a notebook all show this one verdict.

It answers four questions in turn: what was found, how much of that is false, whether that figure can be
trusted, and what to do next.
"""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from muse_empbh.stages.hypotheses import hypotheses

if TYPE_CHECKING:
    from astropy.io.fits import Header

    from muse_empbh.catalogue.result import ResultData
    from muse_empbh.cube.model import Floats

__all__ = ["Figure", "Verdict", "judge", "threshold_of"]

FOUND, FALSE, TRUST, NEXT = "Found", "Expected to be false", "Can this be trusted?", "Next"
_ON_THE_PURITY = re.compile("FDR|false discovery rate|No purity")
"""A warning that puts the stated purity in doubt says so in these words, and no other warning uses them."""
_LARGER_NULL = "To reach fainter lines, run detect again with --recipe blackbox or --null-cube FILE."


class Figure(NamedTuple):
    """The short answer ``value`` to the question ``label``, with its reasons in ``detail``.

    ``tone`` is good, bad or empty.
    """

    value: str
    label: str
    detail: str
    tone: str = ""


class Verdict(NamedTuple):
    """The top of the report."""

    headline: str
    explanation: str
    figures: list[Figure]


def threshold_of(result: ResultData) -> float | None:
    """The lowest score that the test kept."""
    if not len(result.lines):
        return None
    return float(np.min(result.lines["SOURCE_SCORE" if result.scope.per_source else "SCORE"]))


def part_of(header: Header) -> str:
    """In words, the part of the cube that was tested. Empty for all of it."""
    parts = [f"{header['LBDAMIN']:.0f}-{header['LBDAMAX']:.0f} Å"] if "LBDAMIN" in header else []
    if "ZMIN" in header:
        parts.insert(0, f"the strong lines at z = {header['ZMIN']:.4f}-{header['ZMAX']:.4f}")
    elif "LBDAGAPS" in header:
        parts.append(f"without {header['LBDAGAPS']} Å")
    parts += [f"without {header['NMASKED']:,} masked spaxels"] if "NMASKED" in header else []
    return ", ".join(parts)


def judge(result: ResultData, folder: str = "DIR") -> Verdict:
    """Answer the four questions for a result. The commands that are suggested name it as ``folder``."""
    header, folder = result.header, shlex.quote(folder)
    per = header.get("PER", "line")
    explanation = (
        f"The search compared m = {header['NTEST']:,} maxima of the filtered cube with n = "
        f"{header['NNULL']:,} null scores, which show what noise alone does."
    )
    threshold, null = threshold_of(result), hypotheses(result.extrema, result.scope).null
    if threshold is None:
        headline = f"No {per} is detected at a false discovery rate of {_level(header)}."
        return Verdict(headline, explanation, _of_an_empty_list(result, null, folder))

    lines, sources = counted(len(result.lines), "emission line"), counted(len(result.sources), "source")
    listed = f"{sources} with {lines}" if per == "source" else f"{lines} in {sources}"
    kept = len(result.sources if per == "source" else result.lines)
    against = int(np.count_nonzero(null >= threshold))
    found = (
        _why_obvious(header, threshold, null)
        if _only_obvious(header)
        else _why_kept(header, threshold, kept, against)
    )
    if "NOPURITY" in header or "ASYMSTG" in header:
        false = Figure("Unknown", FALSE, "No purity can be stated for this list.", "bad")
        ending = "no purity can be stated"
    elif _only_obvious(header):
        reason = "Noise seldom gives a maximum so far above its own minima. So short a list has no estimate."
        false, ending = Figure("Probably none", FALSE, reason), "far above the noise"
    else:
        false = _false_rows(result, kept, against)
        ending = f"expect {false.value.lower()} to be false"
    figures = [Figure(listed, FOUND, found), false, _trust(result), _next_step(result, folder)]
    return Verdict(f"{listed}; {ending}.", explanation, figures)


def trust_in(notes: Iterable[str], reason: str, answer: str = "Yes, as far as the checks can tell") -> Figure:
    """Whether the stated FDR holds, which it does for this ``reason`` unless a warning doubts it."""
    if any(map(_ON_THE_PURITY.search, notes)):
        text = "The stated false discovery rate (FDR) may not hold. Read the warnings that mention it."
        return Figure("With care", TRUST, text, "bad")
    return Figure(answer, TRUST, reason, "good")


def counted(count: int, noun: str) -> str:
    """As in "1 line" and "1,200 lines"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _level(header: Header) -> str:
    return f"{100 * header['ALPHA']:g}%"


def _only_obvious(header: Header) -> bool:
    return header.get("NOBVIOUS", 0) > header["NEMPBH" if header["METHOD"] == "empbh" else "NORIGIN"]


def _why_obvious(header: Header, threshold: float, null: Floats) -> str:
    return (
        f"The list holds only what is obvious: its lowest score is {threshold:.1f}, and the highest null "
        f"score is {null.max():.1f}. Fainter ones could be kept only in a list of {header['FLOOR']:,} or "
        "more, which is the resolution floor of the test."
    )


def _why_kept(header: Header, threshold: float, kept: int, against: int) -> str:
    rule = "empBH" if header["METHOD"] == "empbh" else "ORIGIN's N1/N0 rule"
    level = "" if "NOPURITY" in header else f" for a false discovery rate of {_level(header)}"
    return (
        f"K = {kept:,} maxima and V = {counted(against, 'null score')} reach the threshold of "
        f"{threshold:.2f}, which {rule} chose{level}."
    )


def _false_rows(result: ResultData, kept: int, against: int) -> Figure:
    header, per = result.header, result.header.get("PER", "line")
    if header["METHOD"] == "empbh":
        false = (against + 1) * header["NTEST"] / (header["NNULL"] + 1)
    else:
        false = against * header["VOLTEST"] / max(header["VOLNULL"], 1)
    detail = f"That is {false / kept:.0%} of the {per}s, and they are among the faintest."
    if header.get("MAXFALSE") is not None:
        detail += f" With 90% confidence, there are at most {header['MAXFALSE']:,}."
    if per == "line" and len(result.sources) < kept:
        detail += " A larger share of the sources may be false."
    number = f"{false:,.0f}" if false >= 1 else f"{false:.1g}"
    return Figure(f"About {number} of the {counted(kept, per)}", FALSE, detail)


def _trust(result: ResultData) -> Figure:
    header = result.header
    if stages := header.get("ASYMSTG"):
        reason = f"The sign check failed for {stages}, so the stated FDR is void. See the warnings."
        return Figure("No", TRUST, reason, "bad")
    if "NOPURITY" in header:
        obvious = counted(int(np.sum(result.lines["OBVIOUS"])), "line")
        reason = (
            "This small field is filled by its objects, so it has no empty sky to show what noise does. "
            f"Believe what is marked OBVIOUS ({obvious}), since that stands far above every minimum. Check "
            "any other line in its spectrum."
        )
        return Figure("Only the obvious lines", TRUST, reason, "bad")
    if header.get("SYMMETRY") is False:
        reason = (
            "The symmetry check failed: part of the cube has more faint maxima than minima, so more rows "
            "may be false than stated. The warning says where."
        )
        return Figure("With care", TRUST, reason, "bad")
    if header["METHOD"] != "empbh":
        reason = "ORIGIN's N1/N0 rule has no guarantee, least of all for a short list. empBH has one."
        return Figure("With care", TRUST, reason, "bad")
    if "SYMMETRY" not in header:
        reason = "The symmetry check was not run, so nothing shows that noise makes maxima and minima alike."
        return Figure("Not checked", TRUST, reason)
    reason = (
        "The symmetry check passed: maxima and minima agree where there is no signal. But it often misses "
        "artefacts that look like lines"
    )
    reason += "." if result.extrema.sightings else ", such as cosmic rays. The single exposures reveal most."
    return trust_in(result.notes, reason)


def _next_step(result: ResultData, folder: str) -> Figure:
    header, sources = result.header, result.header.get("NSOURCES")
    if "NOPURITY" in header:
        return Figure("Check the faint lines", NEXT, "To get a purity, search a wider field with empty sky.")
    if "ASYMSTG" in header:
        return Figure("Mend the plug-in", NEXT, "Then search again without --allow-asymmetric.")
    if header.get("SYMMETRY") is False:
        advice = "If it holds an artefact, search again with --mask or --exclude-wavelength."
        return Figure("Look at the part that failed", NEXT, advice)
    if _only_obvious(header):
        return Figure(
            "Look at the candidates", NEXT, f"They are the strongest maxima left out. {_LARGER_NULL}"
        )
    if header.get("PER") == "line" and sources is not None:
        advice = f"If you will count galaxies, test the sources instead. That keeps {sources:,} of them:"
        command = f"muse-empbh select {folder} --per source -o by-source"
    else:
        advice = "For a purer and shorter list, run"
        command = f"muse-empbh select {folder} --alpha {header['ALPHA'] / 2:g} -o purer"
    suspect = "Rows that crowd at one wavelength or in one place are suspect."
    return Figure("Look through the list", NEXT, f"{suspect} {advice}\n{command}")


def _of_an_empty_list(result: ResultData, null: Floats, folder: str) -> list[Figure]:
    header, per = result.header, result.header.get("PER", "line")
    if header["METHOD"] == "empbh" and header.get("NFLOORED"):
        reason = (
            f"That is because of the resolution floor: empBH can keep no {per} or at least "
            f"{header['FLOOR']:,}, and it found only {header['NFLOORED']:,} above every null score."
        )
        step = Figure(
            "Look at the candidates", NEXT, f"One far above every null score is probably real. {_LARGER_NULL}"
        )
    else:
        reason = "Too few maxima stand out from the null scores."
        command = f"muse-empbh explain {folder} --pixel X Y --wavelength ANGSTROM"
        step = Figure(
            "Look at the candidates", NEXT, f"To ask about a line that you expected, run\n{command}"
        )
    if len(result.candidates) and len(null):
        best = result.candidates[0]
        reason += (
            f" The best candidate, at {best['LBDA_OBS']:.0f} Å, scores "
            f"{best['SOURCE_SCORE' if result.scope.per_source else 'SCORE']:.1f}, and the highest null score "
            f"is {null.max():.1f}."
        )
    false = Figure("None", FALSE, "The candidates are not detections, and no purity is stated for them.")
    return [Figure(f"No {per}", FOUND, reason), false, _trust(result), step]
