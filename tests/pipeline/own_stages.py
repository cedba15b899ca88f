"""Stages that belong to no package, as a user tries them."""

from dataclasses import replace

import numpy as np

from muse_empbh.cube import Cube
from muse_empbh.parameters import Parameters
from muse_empbh.stages.cuts import keep_peaks
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Background, Correction, Extrema, ScoreBlock, Scores


class RedParameters(Parameters):
    start: float = 5000.0


def red(cube: Cube, extrema: Extrema, params: RedParameters) -> Extrema:
    return keep_peaks(cube, extrema, channels=cube.wavelength >= params.start)


def halved(cube: Cube) -> Correction:
    def alter(start, flux, weight):
        flux /= 2
        weight *= 4

    return Correction(alter, {})


def voxel_scores(cube: Cube) -> Scores:
    def blocks():
        flux, weight = cube.read()
        snr, template = flux * np.sqrt(weight), np.zeros(cube.shape, np.uint8)
        yield ScoreBlock(
            np.where(weight > 0, snr, -np.inf), np.where(weight > 0, -snr, -np.inf), template, template
        )

    return Scores(blocks)


def shallow_minima(extrema: Extrema) -> Extrema:
    return replace(extrema, minima=extrema.minima[extrema.minima.score < 3.5])


def drop_brightest(extrema: Extrema) -> Extrema:
    """It drops only a few maxima, of a height that noise never has."""
    return replace(extrema, maxima=extrema.maxima[extrema.maxima.score < 100])


def boosted_sources(extrema: Extrema) -> Extrema:
    maxima, minima = extrema.maxima, extrema.minima
    return replace(
        extrema,
        maxima=replace(maxima, source_score=maxima.score + 0.1),
        minima=replace(minima, source_score=minima.score),
    )


def far_corner(extrema: Extrema) -> Extrema:
    """It has nothing to do on the small cube."""
    return replace(extrema, minima=extrema.minima[extrema.minima.x < 28])


def clipped(cube: Cube) -> Correction:
    def alter(start, flux, weight):
        flux[flux * np.sqrt(weight) > 20] = 0

    return Correction(alter, {})


def dark_sky(cube: Cube) -> Background:
    white = cube.read()[0].mean(axis=0)
    return Background(white < np.median(white), np.zeros(white.shape, np.int32), {})


def skewed_scores(cube: Cube) -> Scores:
    return Scores(lambda: (replace(block, high=1.1 * block.high) for block in voxel_scores(cube).blocks()))


def own_map(cube: Cube, extrema: Extrema) -> Extrema:
    """It fits only a field of 32 × 32, and so fails on the small cube."""
    return keep_peaks(cube, extrema, spaxels=np.tri(32, dtype=bool))


def own_map_for_minima(extrema: Extrema) -> Extrema:
    inside = np.tri(32, dtype=bool) & (extrema.valid_channels > 0)
    return replace(extrema, minima=extrema.minima[inside[extrema.minima.y, extrema.minima.x]])


@in_phase(Phase.NULL)
def late(extrema: Extrema) -> Extrema:
    return replace(extrema, maxima=replace(extrema.maxima, score=extrema.maxima.score + 1))
