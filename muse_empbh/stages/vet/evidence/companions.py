"""The other lines that an identification predicts: their fluxes, and whether they bear it out."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.jit import part
from muse_empbh.stages.vet.evidence.priors import Priors
from muse_empbh.stages.vet.evidence.shapes import MARGIN

Array = NDArray[np.float64]

NODES = np.arange(-2.0, 3.0)
"""Standard deviations at which a lognormal is sampled. Each is blurred by half a step, to fill the gaps."""
NODE_WEIGHTS = np.exp(-0.5 * NODES**2) / np.exp(-0.5 * NODES**2).sum()
_SCATTERS = (0.15, 0.65)
"""Of the logarithm of a ratio: within a group of lines, and between two groups."""
_FACTORS = np.exp(np.outer(_SCATTERS, NODES))
_ABSENT = (0.01, 0.04)
"""How often the lines of the same group, or of another, are lost to absorption or are simply unlike ours."""
_STRAY, _STRAY_SNR = 0.004, 3.0
"""How often something unrelated lies at a given wavelength, and the scale of its S/N's Cauchy law."""
_DEEPEST = -3.0
"""S/N at which a trough is clipped. A deeper one is an absorption line, which says no more."""
_UNSEEN = 0.25
"""Expected S/N under which a line says nothing, and is not measured."""
_LYMAN_WIDTH = 2e-4
"""In units of c: the dispersion of the other lines when only Lyα's is known, which scattering has widened."""
_STEPS = 64
"""Entries of the table below for each standard deviation."""
_BELL = np.exp(-0.5 * ((np.arange(3 * _STEPS) + 0.5) / _STEPS) ** 2) / math.sqrt(2 * math.pi)
"""A unit Gaussian out to three standard deviations."""


class Axis(NamedTuple):
    """For each channel: ln of its vacuum wavelength, its width over c, and the LSF's σ in channels."""

    log_wavelength: Array
    step: Array
    lsf: Array


@part
def channel_at(axis: Axis, log_wavelength: float) -> float:
    """The fractional channel, or -1 outside the cube."""
    first, last = axis.log_wavelength[0], axis.log_wavelength[-1]
    if not first <= log_wavelength <= last:
        return -1.0
    near = min(int(math.expm1(log_wavelength - first) / axis.step[0]), len(axis.step) - 1)
    return max(near + (log_wavelength - axis.log_wavelength[near]) / axis.step[near], 0.0)


@part
def measure_lines(
    priors: Priors,
    axis: Axis,
    signal: Floats,
    weight: Floats,
    lead: int,
    systemic: float,
    dispersion: float,
    wanted: np.ndarray,
    sums: Array,
) -> None:
    """Fill ``sums`` with each wanted line's flux over its variance, and its inverse variance.

    ``systemic`` is ln(1 + z), and ``dispersion`` that of the line ``lead``.
    """
    sums[:] = 0
    dispersion = _LYMAN_WIDTH if lead == priors.lyman_alpha else dispersion
    for line in range(len(wanted)):
        if not wanted[line] or line == lead:
            continue
        centre = channel_at(axis, priors.log_rest[line] + priors.shift[line] + systemic)
        if centre < 0:
            continue
        step, red = axis.step[int(centre)], priors.red[line]
        spread = (dispersion**2 + priors.blur[line] ** 2 + priors.blur[lead] ** 2) / step**2
        sigma, half = math.sqrt(axis.lsf[int(centre)] ** 2 + spread), priors.split[line] / step / 2
        reach, inverse, share = min(half + 3 * sigma, MARGIN - 1), 1 / sigma, 1 / (sigma * (1 + red))
        # A sum that is kept in an array would add up in an order that depends on where that array lies.
        total, weights = 0.0, 0.0
        for z in range(math.ceil(centre - reach), int(centre + reach) + 1):
            height = share * _bell((z - centre + half) * inverse)
            if red:
                height += share * red * _bell((z - centre - half) * inverse)
            total += height * signal[MARGIN + z]
            weights += height * height * weight[MARGIN + z]
        sums[line, 0], sums[line, 1] = total, weights


@part
def _bell(distance: float) -> float:
    index = int(abs(distance) * _STEPS)
    return _BELL[index] if index < len(_BELL) else 0.0


@part
def worth_measuring(priors: Priors, lead: int, abundance: Array, snr: float, wanted: np.ndarray) -> None:
    """Mark the lines that some type would let us see beside ``lead`` at this S/N."""
    wanted[:] = False
    for kind in range(len(abundance)):
        if abundance[kind] > 0:
            for line in range(len(wanted)):
                wanted[line] |= priors.ratio[kind, line] * snr > _UNSEEN * priors.ratio[kind, lead]


@part
def likelihood_ratio(
    priors: Priors, kind: int, lead: int, flux: float, most: float, sums: Array, groups: Array
) -> float:
    """Of the measured lines, if ``lead`` has this flux in this type of galaxy, over that if they are noise.

    No line counts with an S/N above ``most``. ``groups`` is room to work in.
    """
    groups[:] = 0
    for line in range(len(sums)):
        if sums[line, 1] > 0:
            expected, root = (
                flux * priors.ratio[kind, line] / priors.ratio[kind, lead],
                math.sqrt(sums[line, 1]),
            )
            groups[priors.group[line], 0] += expected * min(max(sums[line, 0], _DEEPEST * root), most * root)
            groups[priors.group[line], 1] += expected * expected * sums[line, 1]
    ratio = 1.0
    for group in range(len(groups)):
        if groups[group, 1] > _UNSEEN**2:
            expected = math.sqrt(groups[group, 1])
            ratio *= _group_ratio(groups[group, 0] / expected, expected, int(group != priors.group[lead]))
    return ratio


@part
def _group_ratio(snr: float, expected: float, other: int) -> float:
    present = 0.0
    for node in range(len(NODES)):
        mean = expected * _FACTORS[other, node]
        present += NODE_WEIGHTS[node] * normal(snr - mean, 1 + (0.5 * _SCATTERS[other] * mean) ** 2)
    noise = (1 - _STRAY) * normal(snr, 1.0) + _STRAY * _STRAY_SNR / (math.pi * (_STRAY_SNR**2 + snr * snr))
    return _ABSENT[other] + (1 - _ABSENT[other]) * present / noise


@part
def normal(deviation: float, variance: float) -> float:
    """The density of a Gaussian."""
    power = deviation * deviation / (2 * variance)
    return math.exp(-power) / math.sqrt(2 * math.pi * variance) if power < 25 else 0.0
