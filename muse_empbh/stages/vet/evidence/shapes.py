"""The profiles that a source's strongest line may have, and how well each fits it."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.jit import part, uint64
from muse_empbh.stages.rest_lines import LIGHT_SPEED
from muse_empbh.stages.vet.evidence.priors import COUNT_SLOPE, Priors

Array = NDArray[np.float64]

HALF, SHIFTS = 32, 5
"""Channels to each side: of a profile, and of the peak within which its centre is sought."""
MARGIN = HALF + SHIFTS + 1
"""Channels without data at each end of a spectrum, so that no kernel need check where it reads."""
OFFSETS = 2 * (2 * SHIFTS + 1)
"""Places of the centre, half a channel apart."""
_WIDTHS = (15, 30, 45, 65, 95, 135, 195, 280, 450, 800)
"""Velocity dispersions in km/s."""
_WIDTH_SCATTER, _ANY_WIDTH = 0.45, 0.004
"""Of the logarithm of a type's dispersion; and the weight of any width over that of the median."""
_DOUBLET_RATIOS = (0.8, 1.05)
"""Factors on a doublet's usual ratio, for denser and thinner gas."""
_SKEWS = (0.25, 0.7)
"""Of Lyα: (red − blue) / (red + blue) of the half-widths, before the instrument blurs them."""
_BLUE_PEAKS, _DOUBLE = tuple(itertools.product((280, 400, 550, 750), (0.2, 0.6))), 0.3
"""How far its blue peak lies in km/s, with its height over the red one's; and how often it has one."""
_WAVELENGTH_STEP = 0.03
"""In the logarithm. One set of profiles serves this range, over which a doublet barely changes."""
_FAINTEST = 0.02
"""Share of a profile's peak at which its outer wings are cut."""
_MISFIT, _MISFIT_TAIL = 5.0, 2.0
"""The loss of log-likelihood, against the best profile, beyond which it grows only as this many times its own
logarithm: a neighbouring line or odd kinematics may be the cause, and the other lines must still decide."""
_HOPELESS = 12
"""The same loss against a profile's best place, beyond which a place is not weighed."""
_TRUSTED_SNR = 14.0
"""Above this S/N a real profile's departures from all of ours outweigh the noise. Fitted."""


class Shapes(NamedTuple):
    """Profiles of unit flux, in families: single lines, each close doublet, and Lyα."""

    profiles: Floats
    """(ranges, 2, taps, shapes): centred on a channel, and half a channel above it."""
    range_of: NDArray[np.intp]
    """For each channel."""
    family: NDArray[np.intp]
    """(lines, 2): the first shape that a line may have, and the end."""
    dispersion: Array
    prior: Array
    """(types, shapes). Within a family it sums to 1."""


class _Shape(NamedTuple):
    dispersion: float
    weight: float
    peaks: list[tuple[float, float, float]]
    """The velocity, height and skew of each."""


def _doublets(split: float, red: float) -> list[_Shape]:
    if not split:
        return [_Shape(width, 1, [(0, 1, 0)]) for width in _WIDTHS]
    return [
        _Shape(width, 1, [(-split / 2, 1, 0), (split / 2, red * factor, 0)])
        for width in _WIDTHS
        for factor in _DOUBLET_RATIOS
    ]


def _lyman_alpha() -> list[_Shape]:
    single = [_Shape(w, (1 - _DOUBLE) / len(_SKEWS), [(0, 1, skew)]) for w in _WIDTHS[1:] for skew in _SKEWS]
    weight, skew = _DOUBLE / len(_BLUE_PEAKS), sum(_SKEWS) / len(_SKEWS)
    return single + [
        _Shape(width, weight, [(0, 1, skew), (-distance, height, -skew)])
        for width in _WIDTHS[2:7]
        for distance, height in _BLUE_PEAKS
    ]


def make_shapes(priors: Priors, log_wavelength: Array, step: Array, lsf: Array) -> Shapes:
    """For channels that are ``step`` wide in velocity, with a line-spread σ of ``lsf`` channels."""
    shapes: list[_Shape] = []
    spans: dict[object, tuple[int, int]] = {}
    family = []
    for line, pair in enumerate(zip(priors.split * LIGHT_SPEED, priors.red, strict=True)):
        key = None if line == priors.lyman_alpha else pair
        if key not in spans:
            added = _doublets(*pair) if key else _lyman_alpha()
            spans[key] = len(shapes), len(shapes) + len(added)
            shapes += added
        family.append(spans[key])
    dispersion = np.array([shape.dispersion for shape in shapes]) / LIGHT_SPEED
    prior = np.exp(-0.5 * (np.log(dispersion / priors.dispersion[:, None]) / _WIDTH_SCATTER) ** 2)
    prior = (prior + _ANY_WIDTH) * [shape.weight for shape in shapes]
    for first, end in spans.values():
        prior[:, first:end] /= prior[:, first:end].sum(axis=1, keepdims=True)

    _, range_of = np.unique((log_wavelength - log_wavelength[0]) // _WAVELENGTH_STEP, return_inverse=True)
    speed, blur = (
        (np.bincount(range_of, values) / np.bincount(range_of))[:, None, None]
        for values in (step * LIGHT_SPEED, lsf)
    )
    channels = np.arange(-HALF, HALF + 1) - np.array([[0], [0.5]])
    profiles = np.zeros((len(speed), len(shapes), *channels.shape))
    for profile, shape in zip(profiles.swapaxes(0, 1), shapes, strict=True):
        for velocity, height, skew in shape.peaks:
            distance = channels - velocity / speed
            sigma = np.hypot(blur, shape.dispersion * (1 + skew * np.sign(distance)) / speed)
            profile += height * np.exp(-0.5 * (distance / sigma) ** 2)
    profiles /= profiles.sum(axis=3, keepdims=True)
    matters = (profiles > _FAINTEST * profiles.max(axis=3, keepdims=True)).any(axis=2, keepdims=True)
    profiles *= (matters.cumsum(axis=3) > 0) & (matters[..., ::-1].cumsum(axis=3)[..., ::-1] > 0)
    by_tap = np.ascontiguousarray(np.moveaxis(profiles, 1, 3), np.float32)
    return Shapes(by_tap, range_of, np.array(family), dispersion, prior)


@part
def fit_shapes(
    shapes: Shapes, signal: Floats, weight: Floats, channel: int, snr: Floats, error: Floats, sums: Floats
) -> None:
    """Fill in each profile's S/N and flux error, as (shapes, `OFFSETS`), around the peak at ``channel``.

    The profiles are fitted side by side, in ``sums`` (2, shapes), so that the loop is vectorised.
    """
    total, weights, count = sums[0], sums[1], uint64(len(snr))
    for offset in range(OFFSETS):
        profiles = shapes.profiles[shapes.range_of[channel], offset % 2]
        start = MARGIN + channel - SHIFTS - HALF + offset // 2
        for shape in range(count):
            total[shape] = weights[shape] = 0
        for tap in range(len(profiles)):
            heights, own_signal, own_weight = profiles[tap], signal[start + tap], weight[start + tap]
            for shape in range(count):
                height = heights[shape]
                total[shape] += height * own_signal
                weights[shape] += height * height * own_weight
        for shape in range(count):
            error[shape, offset] = np.float32(1) / np.sqrt(weights[shape]) if weights[shape] > 0 else 0
            snr[shape, offset] = total[shape] * error[shape, offset]


@part
def weigh_shapes(snr: Floats, error: Floats, unit: float, likelihood: Floats) -> tuple[float, float]:
    """Fill in each fit's likelihood, with its flux summed over the counts, over that of the best.

    Returns the best S/N, and how much a gain in χ² / 2 counts there. ``unit`` is a typical error.
    """
    best = 0.0
    for shape in range(len(snr)):
        for offset in range(OFFSETS):
            best = max(best, snr[shape, offset])
    trust = 1 / (1 + (best / _TRUSTED_SNR) ** 2)
    for shape in range(len(snr)):
        top = 0.0
        for offset in range(OFFSETS):
            top = max(top, snr[shape, offset])
        misfit = trust * (best * best - top * top) / 2
        if misfit > _MISFIT:
            misfit = _MISFIT + _MISFIT_TAIL * math.log1p((misfit - _MISFIT) / _MISFIT_TAIL)
        for offset in range(OFFSETS):
            own = snr[shape, offset]
            loss = trust * (top * top - own * own) / 2
            likelihood[shape, offset] = 0
            if own > 0 and loss < _HOPELESS:
                rarity = np.float32(COUNT_SLOPE) * np.log(error[shape, offset] / np.float32(unit))
                likelihood[shape, offset] = np.exp(np.float32(-misfit - loss - rarity))
    return best, trust
