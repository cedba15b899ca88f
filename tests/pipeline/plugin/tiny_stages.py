"""Stages from another package: some that behave, and some that do not.

It stands for the plug-ins that were written for release 546fb70, so it keeps that release's import paths.
"""

from dataclasses import replace

import numpy as np
from astropy.table import Table
from muse_empbh.stages.filter import matched_filter

from muse_empbh.cube import Cube
from muse_empbh.parameters import Parameters
from muse_empbh.pipeline.nulls import BlackboxParameters, draw_null_cubes
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Background, Extrema, Members, Peaks, Scores


class RedParameters(Parameters):
    start: float = 7000.0


@in_phase(Phase.VET)
def red_only(cube: Cube, extrema: Extrema, params: RedParameters) -> Extrema:
    red = cube.wavelength >= params.start
    maxima, minima = (peaks[red[peaks.z]] for peaks in (extrema.maxima, extrema.minima))
    return replace(extrema, maxima=maxima, minima=minima, summary={"kept": len(maxima)})


def whole_field(cube: Cube) -> Background:
    field = cube.shape[1:]
    return Background(np.ones(field, bool), np.zeros(field, np.int32), {}, ("All is sky.",))


def best_three(lines: Table) -> Table:
    return lines[:3]


def untyped(extrema):
    return extrema


def stretch(cube: Cube, extrema: Extrema) -> Extrema:
    """Declares no phase, and reads voxels: it adds a share of each peak's own voxel to its score."""
    flux, weight = cube.read()
    snr = flux * np.sqrt(weight)
    maxima, minima = (
        replace(peaks, score=peaks.score + sign * 0.2 * snr[peaks.z, peaks.y, peaks.x])
        for sign, peaks in ((1, extrema.maxima), (-1, extrema.minima))
    )
    return replace(extrema, maxima=maxima, minima=minima)


@in_phase(Phase.NULL)
def misplaced(cube: Cube, extrema: Extrema) -> Extrema:
    return stretch(cube, extrema)


@in_phase(Phase.ANNOTATE)
def misdeclared(extrema: Extrema) -> Extrema:
    return extrema


def more_nulls(extrema: Extrema) -> Extrema:
    return replace(
        extrema, minima=Peaks.concatenate([extrema.minima] * 2), null_volume=2 * extrema.null_volume
    )


def wrapped_blackbox(source, extrema, background, noise, recipe) -> Extrema:
    return draw_null_cubes(source, extrema, background, noise, recipe, BlackboxParameters())


def bare_scores(cube, background, noise) -> Scores:
    return Scores(matched_filter(cube, background, noise).blocks)


@in_phase(Phase.VET)
def by_position(extrema: Extrema) -> Extrema:
    """One hypothesis for each square of 4 × 4 spaxels, scored by all its peaks above 3."""

    def sources(peaks):
        lines = peaks[peaks.score > 3]
        lines = lines[np.argsort(-lines.score)]
        _, first, source = np.unique(
            lines.y // 4 * 100 + lines.x // 4, return_index=True, return_inverse=True
        )
        evidence = np.full(len(lines), np.nan, np.float32)
        evidence[first] = np.bincount(source, lines.score**2 - 9)
        lines = replace(lines, source_score=evidence)
        return lines, Members(lines, lines[first][source])

    (maxima, members), (minima, _) = sources(extrema.maxima), sources(extrema.minima)
    return replace(extrema, maxima=maxima, minima=minima, members=members)


def peak_flux(cube: Cube, lines: Table) -> Table:
    lines = lines.copy()
    lines["PEAK"] = cube.read()[0][lines["Z_PIX"], lines["Y_PIX"], lines["X_PIX"]]
    return lines
