"""Every identification of one peak, weighed on its whole spectrum."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.jit import part
from muse_empbh.stages._numerics.algebra import total
from muse_empbh.stages.vet.evidence.companions import Axis, likelihood_ratio, measure_lines, worth_measuring
from muse_empbh.stages.vet.evidence.continuum import continuum_likelihood, forest
from muse_empbh.stages.vet.evidence.priors import COUNT_SLOPE, Priors
from muse_empbh.stages.vet.evidence.shapes import OFFSETS, SHIFTS, Shapes

Array = NDArray[np.float64]

WEIGHT, EVIDENCE, BEST, POSITION, DISPERSION, FLUX, ERROR, KIND = range(8)
"""The columns of `weigh_lines`' table."""
_MINOR = 0.15
"""Weight, over that of a line's best centre, under which a centre's other lines are not measured."""
_LIMIT = 5.0
"""S/N at which a survey's counts, and so the types' shares, are reckoned."""
_LEADING = 0.15
"""Ratio from which a line may be the strongest seen, when a sky line or the cube's end hides the others. It
falls with the square of the S/N over `_LIMIT`, since few peaks are bright and they are worth the time."""


class Model(NamedTuple):
    """All that is known before a spectrum is seen."""

    priors: Priors
    shapes: Shapes
    axis: Axis


class Room(NamedTuple):
    """Arrays to work in, for one thread."""

    cells: Array
    totals: Array
    by_continuum: Array
    abundance: Array
    counts: Array
    wanted: NDArray[np.bool_]
    sums: Array
    groups: Array

    @classmethod
    def for_priors(cls, priors: Priors) -> "Room":
        """Of the sizes that these need."""
        kinds, lines = priors.ratio.shape
        by_kind, by_line = np.empty((3, kinds)), (np.empty(lines, bool), np.empty((lines, 2)))
        cells, groups = (np.empty((kinds, OFFSETS)), np.empty(OFFSETS)), np.empty((priors.group.max() + 1, 2))
        return cls(*cells, by_kind[0], by_kind[1], by_kind[2], *by_line, groups)


@part
def weigh_lines(
    model: Model,
    signal: Floats,
    weight: Floats,
    channel: int,
    fits: Floats,
    most: float,
    bands: Array,
    table: Array,
    room: Room,
) -> None:
    """Fill in a row of ``table`` for each rest line that the peak at ``channel`` may be.

    ``fits`` holds the S/N, error and likelihood of the profiles, and ``most`` is the best S/N. ``WEIGHT`` is
    proportional to the line's probability, and ``EVIDENCE`` is the same without the continuum. The rest
    describes its ``BEST`` case.
    """
    priors, shapes, axis = model
    snr, error, likelihood = fits[0], fits[1], fits[2]
    cells, totals, by_continuum, abundance, counts, wanted, sums, groups = room
    lines, kinds = len(priors.log_rest), len(priors.ratio)
    brightness = max(most / _LIMIT, 1)
    for kind in range(kinds):
        counts[kind] = brightness ** (COUNT_SLOPE - priors.slope[kind])
    table[:] = 0
    for lead in range(lines):
        first, end = shapes.family[lead]
        for kind in range(kinds):
            leading = priors.ratio[kind, lead] * brightness**2 >= _LEADING
            abundance[kind] = priors.abundance[channel, lead, kind] * counts[kind] * leading
        if total(abundance) == 0:
            continue
        cells[:], totals[:], by_continuum[:] = 0, 0, -1
        for kind in range(kinds):
            for shape in range(first, end if abundance[kind] > 0 else first):
                prior = abundance[kind] * shapes.prior[kind, shape]
                for offset in range(OFFSETS):
                    cells[kind, offset] += prior * likelihood[shape, offset]
            for offset in range(OFFSETS):
                totals[offset] += cells[kind, offset]
        centre, weighed = largest(totals), 0.0
        worth_measuring(priors, lead, abundance, most, wanted)

        for offset in range(centre % 2, OFFSETS, 2):  # every channel stands for the half-channels beside it
            if totals[offset] <= _MINOR * totals[centre]:
                continue
            weighed += totals[offset]
            shape = _likeliest(shapes.prior[largest(cells[:, offset])], likelihood, offset, first, end)
            own, dispersion = snr[shape, offset], shapes.dispersion[shape]
            # There are more faint sources to scatter up than bright ones to scatter down.
            flux = error[shape, offset] * max(own - (COUNT_SLOPE + 1) / own, own / 2)
            position = axis.log_wavelength[channel] + (offset / 2 - SHIFTS) * axis.step[channel]
            stretch = position - priors.log_rest[lead]
            measure_lines(
                priors, axis, signal, weight, lead, stretch - priors.shift[lead], dispersion, wanted, sums
            )
            for kind in range(kinds):
                if cells[kind, offset] == 0:
                    continue
                if by_continuum[kind] < 0:
                    rest_width = axis.step[channel] * math.exp(priors.log_rest[lead])
                    step = forest(math.expm1(stretch)) if lead == priors.lyman_alpha else 1.0
                    level = flux * rest_width / priors.equivalent_width[kind, lead]
                    by_continuum[kind] = continuum_likelihood(bands, level, step)
                evidence = cells[kind, offset] * likelihood_ratio(
                    priors, kind, lead, flux, most, sums, groups
                )
                row, posterior = table[lead], evidence * by_continuum[kind]
                row[EVIDENCE] += evidence
                row[WEIGHT] += posterior
                if posterior > row[BEST]:
                    row[BEST], row[POSITION], row[DISPERSION], row[KIND] = (
                        posterior,
                        position,
                        dispersion,
                        kind,
                    )
                    row[FLUX], row[ERROR] = own * error[shape, offset], error[shape, offset]
        if weighed:
            table[lead, WEIGHT] *= total(totals) / weighed
            table[lead, EVIDENCE] *= total(totals) / weighed


@part
def _likeliest(prior: Array, likelihood: Floats, offset: int, first: int, end: int) -> int:
    best = first
    for shape in range(first, end):
        if prior[shape] * likelihood[shape, offset] > prior[best] * likelihood[best, offset]:
            best = shape
    return best


@part
def largest(values: Array) -> int:
    """The index of the largest."""
    best = 0
    for index in range(len(values)):
        best = index if values[index] > values[best] else best
    return best
