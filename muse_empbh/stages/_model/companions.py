"""The other lines that an identification predicts: their fluxes, and whether they bear it out."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from muse_empbh.cube.model import Floats
from muse_empbh.stages._model.line_shapes import MARGIN
from muse_empbh.stages._model.priors import BLUR, GROUP, LOG_REST, LYMAN_ALPHA, RED_SHARE, SHIFT, SPLIT, Axis
from muse_empbh.stages._numerics.robust import reciprocal

Array = NDArray[np.float64]
Rows = NDArray[np.intp]

NODES = np.arange(-2.0, 3.0)
"""Standard deviations at which a lognormal is sampled. Each is blurred by half a step, to fill the gaps."""
NODE_WEIGHTS = np.exp(-0.5 * NODES**2) / np.exp(-0.5 * NODES**2).sum()
_SCATTERS = np.array([0.15, 0.65])
"""Of the logarithm of a ratio: within a group of lines, and between two groups."""
_ABSENT = np.array([0.01, 0.04])
"""How often the lines of the same group, or of another, are lost to absorption or are simply unlike ours."""
_STRAY, _STRAY_SNR = 0.004, 3.0
"""How often something unrelated lies at a given wavelength, and the scale of its S/N's Cauchy law."""
_DEEPEST = -3.0
"""S/N at which a trough is clipped. A deeper one is an absorption line, which says no more."""
UNSEEN = 0.25
"""Expected S/N under which a line says nothing, and is not measured."""
_LYMAN_WIDTH, _BROAD = 2e-4, 2e-3
"""In units of c: scattering widens Lyα, so the other lines get the first dispersion, unless it exceeds the
second and is a quasar's."""
_REACHES = np.array([5, 9, 17, MARGIN - 1])
"""The lines are measured in groups, whose windows have so many channels on each side."""
_IN_GROUP = np.eye(GROUP.max() + 1)[GROUP]


def dispersion_of_others(lead: Rows, dispersion: Array) -> Array:
    """The velocity dispersion of a source's other lines, when the line ``lead`` has this one."""
    return np.where((lead == LYMAN_ALPHA) & (dispersion < _BROAD), _LYMAN_WIDTH, dispersion)


def measure_companions(
    axis: Axis,
    signal: Floats,
    weight: Floats,
    row: Rows,
    systemic: Array,
    dispersion: Array,
    wanted: np.ndarray,
) -> tuple[Array, Array]:
    """(cases, lines): each ``wanted`` line's flux over its variance, and its inverse variance.

    Each case has its ``row`` of the spectra, its ``systemic`` ln(1 + z), and the ``dispersion`` of its lines.
    """
    total, power = np.zeros((2, *wanted.shape))
    place = systemic[:, None] + LOG_REST + SHIFT
    case, line = np.nonzero(wanted & (place >= axis.log_wavelength[0]) & (place <= axis.log_wavelength[-1]))
    centre = axis.channel(place[case, line])
    channel = np.rint(centre).astype(np.intp)
    sigma = np.hypot(axis.lsf[channel], np.hypot(dispersion[case], BLUR[line]) / axis.step[channel])
    half = SPLIT[line] / axis.step[channel] / 2
    groups = np.searchsorted(_REACHES, half + 3 * sigma).clip(max=len(_REACHES) - 1)
    for group, reach in enumerate(_REACHES):
        some = np.flatnonzero(groups == group)
        offset, width, split, red = (
            v[some, None].astype(np.float32) for v in (centre - channel, sigma, half, RED_SHARE[line])
        )
        distance, doublet = np.arange(-reach, reach + 1, dtype=np.float32) - offset, split[:, 0] > 0
        height = (1 - red) * normal(distance + split, width**2)
        height[doublet] += red[doublet] * normal(distance[doublet] - split[doublet], width[doublet] ** 2)
        where = row[case[some]], MARGIN + channel[some] - reach
        signals, weights = (sliding_window_view(v, 2 * reach + 1, axis=1)[where] for v in (signal, weight))
        total[case[some], line[some]] = np.einsum("nz,nz->n", height, signals)
        power[case[some], line[some]] = np.einsum("nz,nz,nz->n", height, height, weights)
    return total, power


def likelihood_ratio(ratio: Array, lead: Rows, flux: Array, most: Array, total: Array, power: Array) -> Array:
    """The likelihood of the measured lines in a galaxy with these ``ratio``, over that if they are noise.

    In each case the line ``lead`` has this ``flux``, and no other counts with an S/N above ``most``.
    """
    root, scale = np.sqrt(power), (flux / ratio[lead])[:, None]
    overlap = np.clip(total, _DEEPEST * root, most[:, None] * root) @ (ratio[:, None] * _IN_GROUP)
    norm = np.sqrt(power @ (ratio[:, None] ** 2 * _IN_GROUP))
    case, group = np.nonzero(scale * norm > UNSEEN)
    snr, expected = (overlap * reciprocal(norm))[case, group], (scale * norm)[case, group]

    other = (group != GROUP[lead[case]]).astype(np.intp)
    mean = expected * np.exp(np.outer(NODES, _SCATTERS))[:, other]
    present = (NODE_WEIGHTS[:, None] * normal(snr - mean, 1 + (0.5 * _SCATTERS[other] * mean) ** 2)).sum(
        axis=0
    )
    noise = (1 - _STRAY) * normal(snr, 1.0) + _STRAY * _STRAY_SNR / (np.pi * (_STRAY_SNR**2 + snr * snr))
    return np.exp(
        np.bincount(case, np.log(_ABSENT[other] + (1 - _ABSENT[other]) * present / noise), len(lead))
    )


def normal(deviation: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    """The density of a Gaussian. Its tails are cut, since 32-bit floats are slow there."""
    return np.exp(-np.minimum(deviation * deviation / (2 * variance), 35)) / np.sqrt(2 * np.pi * variance)
