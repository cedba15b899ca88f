"""Stages from another package: two that behave, and two that do not."""

from dataclasses import replace

import numpy as np
from astropy.table import Table

from muse_empbh.cube import Cube
from muse_empbh.parameters import Parameters
from muse_empbh.stages.products import Background, Extrema


class RedParameters(Parameters):
    start: float = 7000.0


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
