"""The sentences that say why a place has a row, or has none."""

import math
from typing import NamedTuple

import numpy as np
from astropy.table import Row

from muse_empbh.catalogue.result import ResultData
from muse_empbh.explain._history import MERGED_FWHM, MERGED_SPEED, Fates, History, Verdict
from muse_empbh.pipeline.registry import is_foreign
from muse_empbh.report.verdict import part_of, threshold_of
from muse_empbh.stages.line_table import channel_speed, fsf_spaxels, measured, peak_voxels

REASONS = {
    "listed": "it is a row of LINES",
    "merged": "it is part of a stronger line",
    "vetoed": "a veto dropped its peak, or took it under the threshold",
    "below threshold": "its peak scores too little",
    "not tested": "it lies outside the part that was tested",
    "no peak": "no peak lies there",
    "masked": "the cube has no usable data there",
    "off the field": "it lies outside the cube",
}

_DROPPED = {
    "sharp": "The veto 'sharp' dropped it: it is {value:.2f} times as sharp as any real source can be, as a "
    "hot pixel or a spike in one channel is.",
    "repeat": "The veto 'repeat' dropped it, since it lies too close to a stronger peak to be another line.",
    "unconfirmed": "The stage 'consistency' dropped it, since too few of the single exposures show it.",
    "moving": "The stage 'consistency' dropped it, since it moves from one exposure to the next.",
}
_LOWERED = {
    "wing": "The veto 'wing' lowered it to {after:.1f}, since the light of a brighter line nearby gives it "
    "an S/N of {value:.1f}.",
    "starlight": "The veto 'starlight' lowered it to {after:.1f}, since the continuum under it is uncertain "
    "by {value:.1f} times the noise.",
    "lowered": "The stage 'consistency' lowered it to {after:.1f}, since part of its flux is in only "
    "{value:.0f} of the single exposures.",
}


class Answer(NamedTuple):
    """One of `REASONS`, the sentences, and the row of ``LINES`` that they name, from 0, or -1."""

    reason: str
    text: str
    line: int = -1
    rule: str = ""


def outside(result: ResultData, z: float, y: float, x: float) -> Answer:
    """For a place that is not in the cube."""
    (nz, ny, nx), (first, last) = result.grid.shape, result.grid.wavelength[[0, -1]]
    if np.isnan(x + y):
        return Answer("off the field", "This row has no position.")
    if abs(z - (nz - 1) / 2) >= nz / 2:
        return Answer("off the field", f"The cube runs only from {first:.1f} to {last:.1f} Å.")
    return Answer("off the field", f"It lies off the field, which is {nx} × {ny} spaxels large.")


def masked(result: ResultData, z: float, y: float, x: float) -> Answer:
    """For a place without data."""
    if not result.extrema.valid_channels[round(y), round(x)]:
        cause = "This spaxel has no usable data at any wavelength: it is blank in the file, or was masked."
    elif result.noise_spectrum is not None and np.isnan(result.noise_spectrum[round(z)]):
        cause = "This channel has no usable data: it is blank in the file, or the run masked it as damaged."
    else:
        cause = "This voxel has no usable data: it is blank or flagged in the file, or was masked."
    return Answer("masked", f"It was not searched. {cause}")


def without_peak(result: ResultData, z: float, y: float, x: float) -> Answer:
    """For a place that has data, and no maximum of its own."""
    if not np.isnan(z) and (line := _line_around(result, z, y, x)) >= 0:
        return Answer("merged", f"It has no peak of its own, and lies within {_named(result, line)}.", line)
    text = (
        "No peak lies within one FWHM of it, apart from any under an S/N of 3, which noise makes everywhere."
    )
    if result.extrema.vetoed is None and result.recipe:
        text += " This result does not record the peaks that a veto dropped."
    for stage, function, reads, makes in result.provenance.iterrows("STAGE", "FUNCTION", "READS", "MAKES"):
        if is_foreign(function) and makes == "extrema" and makes in reads:
            text += f" The plug-in '{stage}' may have dropped one, which is not recorded."
    return Answer("no peak", text)


def of_peak(history: History, row: int, fate: Fates) -> Answer:
    """For a place whose maximum is this ``row`` of the history's peaks, with that one's ``fate``."""
    result, peak, verdicts = history.result, history.peaks[row], history.verdicts(row)
    told = [_verdict(verdict) for verdict in verdicts]
    if fate.line >= 0:
        return Answer("listed", " ".join([_listed(result, int(fate.line)), *told]), int(fate.line))
    wavelength = result.grid.wavelength[peak.z]
    told.insert(0, f"A peak at x = {peak.x}, y = {peak.y} and {wavelength:.1f} Å scored {peak.score:.1f}.")
    if verdicts and np.isnan(verdicts[-1].after):
        if verdicts[-1].rule != "repeat":
            return Answer("vetoed", " ".join(told), rule=verdicts[-1].rule)
        line = _line_around(result, float(peak.z), float(peak.y), float(peak.x), leeway=2)
        told.append(
            f"It was merged into {_named(result, line)}." if line >= 0 else "That one is not listed either."
        )
        return Answer("merged", " ".join(told), line, "repeat")
    if np.isnan(fate.level):
        why = (
            "its source surely lies at another redshift"
            if fate.inside and result.scope.redshifts
            else "it lies outside"
        )
        return Answer(
            "not tested", " ".join([*told, f"The test was of {part_of(result.header)}, and {why}."])
        )

    threshold = threshold_of(result)
    told.append(_shortfall(history, fate, threshold))
    if verdicts and threshold is not None and peak.score >= threshold:
        worst = max(verdicts, key=lambda verdict: verdict.before - verdict.after)
        return Answer("vetoed", " ".join(told), rule=worst.rule)
    return Answer("below threshold", " ".join(told))


def _verdict(verdict: Verdict) -> str:
    known = _DROPPED if np.isnan(verdict.after) else _LOWERED
    return known.get(verdict.rule, f"The rule '{verdict.rule}' acted on it.").format(**verdict._asdict())


def _listed(result: ResultData, line: int) -> str:
    row = result.lines[line]
    text = f"It is {_named(result, line)}, with a score of {row['SCORE']:.1f}"
    text += f" and a q-value of {row['QVALUE']:.2g}."
    if result.scope.per_source:
        text += f" That q-value is its source's, whose lines together score {row['SOURCE_SCORE']:.1f}."
    if row["QVALUE"] > result.header["ALPHA"] and row.get("OBVIOUS", False):
        text += " It is kept all the same, since it towers over every minimum of the noise."
    return text


def _named(result: ResultData, line: int) -> str:
    row: Row = result.lines[line]
    name = f"{row['LINE']} of " if row.get("LINE") else ""
    return f"row {row['ID']} of LINES ({name}source {row['SOURCE_ID']}, at {row['LBDA_OBS']:.1f} Å)"


def _shortfall(history: History, fate: Fates, threshold: float | None) -> str:
    """How far a tested peak is from being kept."""
    result, score, level = history.result, float(fate.tested_score), float(fate.level)
    subject = "Its source" if result.scope.per_source else "It"
    text = f"{subject} was tested with a score of {score:.1f}, and at α = {result.header['ALPHA']:g} "
    text += "nothing is kept." if threshold is None else f"the faintest that is kept has {threshold:.1f}."
    if score > history.deepest_minimum:
        text += (
            " It beats every minimum of the noise, but too few peaks do for the test to keep any so faint."
        )
    if level <= result.header["ALPHA"]:
        return f"{text} It is under select.min_score."
    # It is rounded up, so that the value which is shown does keep the peak.
    unit = 10 ** (math.floor(math.log10(level)) - 1)
    needed = math.ceil(level / unit - 1e-9) * unit
    return f"{text} It would be kept at α = {needed:.2g}." if needed < 1 else f"{text} No α would keep it."


def _line_around(result: ResultData, z: float, y: float, x: float, leeway: float = 1) -> int:
    """The nearest row of ``LINES`` whose light reaches a voxel, or -1."""
    lines, grid = result.lines, result.grid
    for row, number in enumerate(lines["ID"] if result.nebulae else ()):
        if nebula := (result.nebulae or {}).get(number):
            inside = np.rint([z, y, x]).astype(int) - nebula.corner
            if np.all((inside >= 0) & (inside < nebula.mask.shape)) and nebula.mask[tuple(inside)]:
                return row
    own = peak_voxels(lines)
    across = np.maximum(MERGED_FWHM * fsf_spaxels(grid, *own), measured(lines, "SIZE", 0) / grid.pixel_scale)
    along = np.maximum(
        MERGED_SPEED / channel_speed(grid, own[0]), measured(lines, "FWHM", 0) / grid.channel_width
    )
    apart = np.hypot(np.hypot(own[1] - y, own[2] - x) / across, (own[0] - z) / along)
    return int(apart.argmin()) if (apart <= leeway).any() else -1
