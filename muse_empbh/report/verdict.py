"""What a result means, in plain words."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from muse_empbh.stages.hypotheses import hypotheses
from muse_empbh.stages.line_table import measured

if TYPE_CHECKING:
    from astropy.io.fits import Header

    from muse_empbh.catalogue.result import ResultData

__all__ = ["Figure", "Verdict", "judge", "threshold_of"]


class Figure(NamedTuple):
    """One headline figure. ``tone`` is good, bad or empty."""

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


def judge(result: ResultData) -> Verdict:
    """How many lines there are, how many of them to distrust, and whether the test's premise holds."""
    header, count = result.header, len(result.lines)
    alpha, guaranteed = f"{100 * header['ALPHA']:g}%", header["METHOD"] == "empbh"
    rule = "empBH" if guaranteed else "ORIGIN's N1/N0 rule"
    per, sources = header.get("PER", "line"), len(result.sources)
    stated = f"by {rule}, at a target FDR of {alpha}"
    lines = Figure(
        f"{count:,}",
        _noun(count, "emission line"),
        stated if per == "line" else "which were not tested singly",
    )
    threshold = threshold_of(result)
    if threshold is None:
        return _empty(result, alpha, lines)

    if "NOPURITY" in header:
        return _without_purity(result)
    if header.get("NOBVIOUS", 0) > header["NEMPBH" if guaranteed else "NORIGIN"]:
        return _obvious(result, alpha, per)

    against = int(np.count_nonzero(hypotheses(result.extrema, result.scope).null >= threshold))
    if guaranteed:
        false = (against + 1) * header["NTEST"] / (header["NNULL"] + 1)
        explanation = (
            f"empBH keeps the share of false {per}s at or below {alpha} on average over fields, provided "
            "that noise peaks and noise troughs are alike. One field scatters around that average. The false "
            f"{per}s are among the faintest: each row's q-value is the lowest FDR at which it is still kept."
        )
    else:
        false = against * header["VOLTEST"] / max(header["VOLNULL"], 1)
        explanation = (
            f"ORIGIN's N1/N0 rule aims at a false share of {alpha} but does not guarantee it, least of all "
            f"for a short list. empBH, which does, keeps {header['NEMPBH']:,} at the same level."
        )
    about_sources = _with_redshift(result)
    if per == "source":
        about_sources = f"{stated}; {about_sources}"
    elif header.get("SRCFALSE") is not None:
        about_sources += f"; about {header['SRCFALSE']:.0%} false (an estimate, not a guarantee)"
    headline = f"{count:,} {_noun(count, 'emission line')} in {sources:,} {_noun(sources, 'source')}"
    if false:
        headline += f"; expect about {_rounded(false)} of the {per}s to be false."
    else:
        headline += "; no noise trough is as strong."
    basis = f"from {against:,} noise {_noun(against, 'trough')} beyond the threshold"
    if header.get("MAXFALSE") is not None:
        basis += f"; at most {header['MAXFALSE']:,}, with 90% confidence"
    share = false / (count if per == "line" else sources)
    figures = [
        lines,
        Figure(f"≈ {_rounded(false)}", "expected to be false", f"{share:.0%} of the {per}s, {basis}"),
        Figure(f"{sources:,}", _noun(sources, "source"), about_sources),
        _symmetry(result),
    ]
    if per == "source":  # what the guarantee is about comes first
        figures[0], figures[2] = figures[2], figures[0]
    return Verdict(headline, explanation, figures)


def _obvious(result: ResultData, alpha: str, per: str) -> Verdict:
    header, count = result.header, result.header["NOBVIOUS"]
    trough, faintest = hypotheses(result.extrema, result.scope).null.max(), threshold_of(result)
    explanation = (
        f"At a false discovery rate of {alpha}, empBH can return no {per} or at least {header['FLOOR']:,}, "
        "and so keeps none here. What towers over every noise trough is listed anyway, and marked OBVIOUS. "
        "Noise that is alike for both signs seldom does that, even if its tails are heavy."
    )
    figures = [
        Figure(f"{count:,}", _noun(count, f"obvious {per}"), f"above a score of {header['THROBV']:.1f}"),
        Figure(f"{faintest:.1f}", "lowest score kept", f"the deepest noise trough scores {trough:.1f}"),
        Figure(f"{len(result.sources):,}", _noun(len(result.sources), "source"), _with_redshift(result)),
        _symmetry(result),
    ]
    return Verdict(f"{count:,} {_noun(count, f'obvious {per}')}, far above the noise.", explanation, figures)


def _without_purity(result: ResultData) -> Verdict:
    count, obvious, sources = len(result.lines), int(np.sum(result.lines["OBVIOUS"])), len(result.sources)
    explanation = (
        "This small field is filled by its objects. It has no empty sky to show what noise does, so the "
        "false discovery rate is not controlled. The lines marked OBVIOUS tower over every noise trough. "
        "Check the others in their spectra."
    )
    figures = [
        Figure(f"{count:,}", _noun(count, "emission line"), f"of which {obvious:,} obvious"),
        Figure("Unknown", "purity", "the field has no empty sky", "bad"),
        Figure(f"{sources:,}", _noun(sources, "source"), _with_redshift(result)),
        _symmetry(result),
    ]
    return Verdict(
        f"{count:,} {_noun(count, 'emission line')}; no purity can be stated.", explanation, figures
    )


def _with_redshift(result: ResultData) -> str:
    sources = result.sources
    known = np.isfinite(sources["Z"]) | (measured(sources, "Z_PROB", 0) >= 0.9)
    return f"{int(known.sum()):,} with a confident redshift"


def _empty(result: ResultData, alpha: str, lines: Figure) -> Verdict:
    header = result.header
    if header["METHOD"] == "empbh" and header.get("NFLOORED"):
        count = header["NFLOORED"]
        explanation = (
            f"{count:,} {_noun(count, 'peak')} outscored every noise trough, but that is too few for the "
            f"resolution floor: with {header['NNULL']:,} troughs to compare against, empBH can return "
            f"no line or at least {header['FLOOR']:,}, however bright they are."
        )
    else:
        explanation = "No group of peaks stands far enough above the noise troughs."
    figures = [lines]
    if len(result.candidates):
        explanation += " The best candidates are shown below; they carry no guarantee."
        best, troughs = result.candidates[0], hypotheses(result.extrema, result.scope).null
        against = f"; the deepest noise trough scores {troughs.max():.1f}" if len(troughs) else ""
        figures.append(
            Figure(
                f"{best['SOURCE_SCORE' if result.scope.per_source else 'SCORE']:.1f}",
                "best candidate's score",
                f"at {best['LBDA_OBS']:.0f} Å{against}",
            )
        )
    other = Figure(f"{header['NORIGIN']:,}", "kept by the N1/N0 rule", "which has no floor, and no guarantee")
    if header["METHOD"] != "empbh":
        other = Figure(f"{header['NEMPBH']:,}", "kept by empBH", "at the same level")
    headline = f"No {header.get('PER', 'line')} is detected at a false discovery rate of {alpha}."
    return Verdict(headline, explanation, [*figures, other, _symmetry(result)])


def _symmetry(result: ResultData) -> Figure:
    if stages := result.header.get("ASYMSTG"):
        return Figure(
            "Failed", "sign check", f"the stated FDR is void with {stages}: see the warnings", "bad"
        )
    passed = result.header.get("SYMMETRY")
    if passed is None:
        return Figure("Not run", "symmetry check", "this result does not test the premise of the FDR")
    if passed:
        return Figure("Passed", "symmetry check", "peaks and troughs agree where there is no signal", "good")
    return Figure("Failed", "symmetry check", "the stated FDR may be too low: see the warnings", "bad")


def _noun(count: int, noun: str) -> str:
    return noun if count == 1 else f"{noun}s"


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"
