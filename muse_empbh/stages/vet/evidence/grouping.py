"""From the strongest peak down: each either is a line of a stronger source, or leads a source of its own."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.jit import kernel, part, uint64
from muse_empbh.stages._numerics.algebra import total
from muse_empbh.stages._numerics.spectra import unpack
from muse_empbh.stages.rest_lines import LIGHT_SPEED
from muse_empbh.stages.vet.evidence import weighing
from muse_empbh.stages.vet.evidence.companions import channel_at, measure_lines
from muse_empbh.stages.vet.evidence.continuum import measure_bands
from muse_empbh.stages.vet.evidence.shapes import MARGIN, OFFSETS, fit_shapes, weigh_shapes
from muse_empbh.stages.vet.evidence.weighing import Model, Room, largest, weigh_lines

Array = NDArray[np.float64]

OPTIONS = 3
"""Identifications that are kept for each source."""
_BRIGHT = 10.0
"""S/N from which a source claims its whole continuum object, and its lines may stray by rotation."""
_LEEWAY, _FALL = 8.0, 3
"""A peak may be this many times stronger than its source predicts, whose light falls as this power of the
distance beyond one FWHM. Fitted."""
_ANY_LINE = 0.01
"""The ratio that is allowed for a line which a type seldom shows."""
_SAME_LINE, _SAME_LYMAN_ALPHA = 450 / LIGHT_SPEED, 1000 / LIGHT_SPEED
"""How far apart two peaks of one line may lie, through rotation, a doublet, or Lyα's two peaks."""
_OTHER_LINE = 800 / LIGHT_SPEED
"""Beyond this, a peak is no part of another's profile."""
_TOLERANCE = (80 / LIGHT_SPEED, 250 / LIGHT_SPEED)
"""How far another line may lie from its place, beyond a channel and its width: if faint, and if bright."""
_LOWERED = 1.15
"""A peak's S/N over its score, above which the vetoes have lowered it. The spectrum is then lowered too."""
_MOST_GAIN = 1.3
"""How far the best profile's S/N can exceed the filter's. Beyond that it has found something else."""
_UNKNOWN = 0.005
"""The evidence that is granted to the score of a peak which fits no type of galaxy."""
_UNLISTED, _FAINT = 0.005, 5.0
"""The weight of its being a line that we did not try, at this S/N. That falls as the fourth power, since
brighter peaks are tried as more lines. Fitted."""
_CAUTION = 0.8
"""The power to which the redshifts' weights are raised, since priors and profiles are never right. Fitted."""


class Seeds(NamedTuple):
    """The strong peaks of one sign, strongest first."""

    snr: Array
    may_join: NDArray[np.bool_]
    """Whether it is above the floor. Noise peaks under it are so common that some would fit any source."""
    x: Array
    y: Array
    z: NDArray[np.intp]
    fwhm: Array
    """Of its template, in spaxels."""
    reach: Array
    """Spaxels within which a weaker peak may be its light."""
    segment: NDArray[np.int32]
    sigma: Array
    """Of its template, in channels."""
    divisor: Array
    """The spread of the scores at its spaxel."""
    bands: Floats
    """(seeds, 2): the continuum to the blue and to the red, signed as the peak. NaN if it is unknown."""


class Found(NamedTuple):
    """For each seed its source's leading seed, and for each of those the rest."""

    lead: NDArray[np.intp]
    support: Array
    """The logarithm of the factor by which the whole spectrum is likelier than the peak alone makes it."""
    line: NDArray[np.intp]
    """(seeds, `OPTIONS`): the rest lines that it may be, likeliest first, or -1."""
    probability: Array
    stretch: Array
    """ln(1 + z) for each."""
    kind: NDArray[np.intp]
    dispersion: Array
    fluxes: Floats
    """(seeds, lines, 2): each line's flux and error at the likeliest redshift, or NaN."""


def nothing_found(count: int, lines: int) -> Found:
    """For `find_sources` to fill in."""
    options = count, OPTIONS
    fluxes = np.full((count, lines, 2), np.nan, np.float32)
    by_option = np.full(options, -1), np.zeros(options), np.full(options, np.nan)
    return Found(
        np.arange(count), np.zeros(count), *by_option, np.zeros(count, np.intp), np.zeros(count), fluxes
    )


@kernel
def find_sources(
    model: Model,
    seeds: Seeds,
    first: int,
    spectra: np.ndarray,
    sign: int,
    spread: Floats,
    found: Found,
    room: Room,
) -> None:
    """Go on from seed ``first``, whose packed spectrum is the first of ``spectra``.

    ``spread`` is that of the S/N in each channel, once it is summed over a line.
    """
    priors, shapes, _ = model
    nz, lines = len(spread), len(priors.log_rest)
    signal, weight = np.zeros(nz + 2 * MARGIN, np.float32), np.zeros(nz + 2 * MARGIN, np.float32)
    fits = np.empty((3, len(shapes.dispersion), OFFSETS), np.float32)
    alone, by_shape = np.zeros((2, len(signal)), np.float32), np.empty((2, fits.shape[1]), np.float32)
    table, bands, near = np.empty((lines, 8)), np.empty((2, 2)), np.empty(len(seeds.z), np.intp)
    for seed in range(first, first + len(spectra)):
        stronger = near[: _stronger_neighbours(seeds, seed, near)]
        for other in stronger:
            if seeds.may_join[seed] and _is_line_of(model, seeds, found, other, seed):
                found.lead[seed] = found.lead[other]
                break
        if found.lead[seed] != seed:
            continue
        channel, divisor = seeds.z[seed], seeds.divisor[seed]
        _load(spectra[seed - first], sign, spread, divisor, signal, weight)
        for other in stronger:
            _hide(model, seeds, found, other, channel, signal, weight)
        own, unit = _own_snr(signal, weight, channel, seeds.sigma[seed])
        excess = np.float32(max(own / (_LOWERED * seeds.snr[seed]), 1))
        if excess > 1:
            for z in range(uint64(len(signal))):
                signal[z], weight[z] = signal[z] / excess**2, weight[z] / excess**2
        _isolate(model, seeds, seed, signal, weight, alone)
        fit_shapes(shapes, alone[0], alone[1], channel, fits[0], fits[1], by_shape)
        best, trust = weigh_shapes(fits[0], fits[1], unit * excess, fits[2])
        measure_bands(signal, weight, channel, seeds.bands[seed], bands)
        weigh_lines(model, signal, weight, channel, fits, best, bands, table, room)

        evidence = total(table[:, weighing.EVIDENCE])
        gain = trust * (min(best, _MOST_GAIN * seeds.snr[seed]) ** 2 - (own / excess) ** 2) / 2
        found.support[seed] = math.log(evidence + _UNKNOWN) + gain
        if total(table[:, weighing.WEIGHT]) > 0:
            unlisted = _UNLISTED * (_FAINT / max(seeds.snr[seed], _FAINT)) ** 4
            _record(model, table, evidence / (evidence + unlisted), signal, weight, found, seed, room)


@part
def _stronger_neighbours(seeds: Seeds, seed: int, near: np.ndarray) -> int:
    count, x, y, segment = 0, seeds.x[seed], seeds.y[seed], seeds.segment[seed]
    for other in range(uint64(seed)):
        within = (seeds.x[other] - x) ** 2 + (seeds.y[other] - y) ** 2 <= seeds.reach[other] ** 2
        if within or (segment > 0 and seeds.segment[other] == segment and seeds.snr[other] >= _BRIGHT):
            near[count] = other
            count += 1
    return count


@part
def _is_line_of(model: Model, seeds: Seeds, found: Found, other: int, seed: int) -> bool:
    """Whether ``seed`` is the same line as ``other``, or another line that its source could show there."""
    priors, _, axis = model
    lead, position = found.line[other, 0], axis.log_wavelength[seeds.z[seed]]
    apart = math.hypot(seeds.x[other] - seeds.x[seed], seeds.y[other] - seeds.y[seed])
    # The least flux, over that of ``other``'s own line, that a line needs to account for this peak.
    needed = seeds.snr[seed] / (_LEEWAY * seeds.snr[other]) * max(apart / seeds.fwhm[other], 1) ** _FALL
    same = _SAME_LYMAN_ALPHA if lead == priors.lyman_alpha else _SAME_LINE
    if abs(position - axis.log_wavelength[seeds.z[other]]) <= same:
        return needed <= 1
    if lead < 0:
        return False
    ratios, systemic = priors.ratio[found.kind[other]], found.stretch[other, 0] - priors.shift[lead]
    width = priors.blur[lead] if lead == priors.lyman_alpha else found.dispersion[other]
    slack = _TOLERANCE[int(seeds.snr[other] >= _BRIGHT)] + axis.step[seeds.z[seed]] + width
    for line in range(len(ratios)):
        distance = abs(position - priors.log_rest[line] - priors.shift[line] - systemic)
        near = distance <= slack + priors.split[line] / 2 + priors.blur[line]
        if near and max(ratios[line], _ANY_LINE) >= needed * ratios[lead]:
            return True
    return False


@part
def _load(
    packed: np.ndarray, sign: int, spread: Floats, divisor: float, signal: Floats, weight: Floats
) -> None:
    """Each channel's flux over its variance, and its inverse variance."""
    snr, precision = signal[MARGIN:], weight[MARGIN:]
    unpack(packed, snr, precision)
    for z in range(uint64(len(packed))):
        inverse = precision[z] / (spread[z] * np.float32(divisor)) ** 2
        snr[z], precision[z] = np.float32(sign) * snr[z] * inverse, precision[z] * inverse


@part
def _own_snr(signal: Floats, weight: Floats, channel: int, sigma: float) -> tuple[float, float]:
    """The S/N under the peak's template, and the error of a narrow line's flux in a typical channel."""
    total, weights, reach = 0.0, 0.0, min(int(3 * sigma) + 1, MARGIN)
    for distance in range(-reach, reach + 1):
        height = math.exp(-0.5 * (distance / sigma) ** 2)
        total += height * signal[MARGIN + channel + distance]
        weights += height * height * weight[MARGIN + channel + distance]
    typical, count = 0.0, 0
    for z in range(uint64(len(weight))):
        typical, count = typical + weight[z], count + (weight[z] > 0)
    return (total / math.sqrt(weights), 2 * math.sqrt(count / typical)) if weights > 0 else (0.0, 1.0)


@part
def _hide(
    model: Model, seeds: Seeds, found: Found, other: int, own: int, signal: Floats, weight: Floats
) -> None:
    """Blank what belongs to a stronger neighbour, so that it cannot lend its lines to a noise peak."""
    priors, _, axis = model
    _blank(
        signal,
        weight,
        own,
        float(seeds.z[other]),
        2 * seeds.sigma[other] + _SAME_LINE / 2 / axis.step[seeds.z[other]],
    )
    lead = found.line[other, 0]
    if lead < 0:
        return
    for line in range(len(priors.log_rest)):
        if seeds.snr[other] * priors.ratio[found.kind[other], line] > priors.ratio[found.kind[other], lead]:
            place = priors.log_rest[line] + priors.shift[line] + found.stretch[other, 0] - priors.shift[lead]
            centre = channel_at(axis, place)
            if centre >= 0:
                width = 2 * found.dispersion[other] + priors.split[line] / 2
                _blank(signal, weight, own, centre, 2 + width / axis.step[int(centre)])


@part
def _isolate(model: Model, seeds: Seeds, seed: int, signal: Floats, weight: Floats, alone: Floats) -> None:
    """Copy the channels around a peak without the weaker lines beside it, such as Hα beside [N II]."""
    channel, step = seeds.z[seed], model.axis.step[seeds.z[seed]]
    for z in range(channel, channel + 2 * MARGIN + 1):
        alone[0, z], alone[1, z] = signal[z], weight[z]
    for other in range(seed + 1, len(seeds.z) if seeds.snr[seed] >= _BRIGHT else 0):
        if _OTHER_LINE / step < abs(seeds.z[other] - channel) <= MARGIN:
            apart = math.hypot(seeds.x[other] - seeds.x[seed], seeds.y[other] - seeds.y[seed])
            if apart <= seeds.reach[seed]:
                _blank(alone[0], alone[1], channel, float(seeds.z[other]), 2 + 2 * seeds.sigma[other])


@part
def _blank(signal: Floats, weight: Floats, own: int, centre: float, reach: float) -> None:
    for z in range(
        max(math.ceil(MARGIN + centre - reach), 0), min(int(MARGIN + centre + reach) + 1, len(signal))
    ):
        if abs(z - MARGIN - own) > 2:  # the peak under study keeps its own channels
            signal[z] = weight[z] = 0


@part
def _record(
    model: Model,
    table: Array,
    known: float,
    signal: Floats,
    weight: Floats,
    found: Found,
    seed: int,
    room: Room,
) -> None:
    priors, _, axis = model
    for line in range(len(table)):
        table[line, weighing.WEIGHT] **= _CAUTION
    weights = total(table[:, weighing.WEIGHT])
    for option in range(OPTIONS):
        line = largest(table[:, weighing.WEIGHT])
        if table[line, weighing.WEIGHT] > 0:
            found.line[seed, option] = line
            found.probability[seed, option] = known * table[line, weighing.WEIGHT] / weights
            found.stretch[seed, option] = table[line, weighing.POSITION] - priors.log_rest[line]
            table[line, weighing.WEIGHT] = 0
    lead = found.line[seed, 0]
    row, systemic = table[lead], found.stretch[seed, 0] - priors.shift[lead]
    found.kind[seed], found.dispersion[seed] = int(row[weighing.KIND]), row[weighing.DISPERSION]
    sums, wanted = room.sums, room.wanted
    for line in range(len(table)):
        wanted[line] = priors.ratio[found.kind[seed], line] > 0
    measure_lines(priors, axis, signal, weight, lead, systemic, found.dispersion[seed], wanted, sums)
    for line in range(len(table)):
        if sums[line, 1] > 0:
            found.fluxes[seed, line, 0] = sums[line, 0] / sums[line, 1]
            found.fluxes[seed, line, 1] = 1 / math.sqrt(sums[line, 1])
    found.fluxes[seed, lead, 0], found.fluxes[seed, lead, 1] = row[weighing.FLUX], row[weighing.ERROR]
