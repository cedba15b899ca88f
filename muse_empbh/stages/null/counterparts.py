"""Learn how far lying on an object of deep imaging favours a peak, without looking at any peak's sign.

The strongest peaks of both signs are pooled. Their places are fitted as a mixture: some lie anywhere, and the
others around the objects of each range of magnitude, at one offset. The ratio of the two parts is the weight.
"""

import math
from dataclasses import replace

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.special import logsumexp

from muse_empbh.cube.model import Cube
from muse_empbh.stages._numerics.scale import scale_of_noise, snr_of_noise
from muse_empbh.stages.products import Counterparts, Extrema, Peaks, Samples, Summary

Array = NDArray[np.float64]

LARGEST_OFFSET = 3.0
"""The catalogue's offset is sought within this many arcseconds along each axis."""
_USUAL_OFFSET = 0.3
"""Half of the prior is on offsets of about this many arcseconds, and half is on any offset."""
_LEAST_BAYES_FACTOR = 100
"""The catalogue is used if the peaks favour it over an unrelated one by this factor."""
_SCATTER_RANGE = (0.27, 0.6)
"""A faint peak scatters about its object by between these two multiples of the FSF's width."""
_MATCH_RADIUS = 3
"""A peak and an object match within this many times that scatter."""
_BRIGHT_RADIUS = 1.5
"""An object within this many times the scatter of a bright peak gets no weight, as its source is found."""
_NOISE_PEAKS = 3
"""The weights are learnt from peaks so strong that Gaussian noise would give only this many."""
_MOST_PEAKS = 3000
"""They are learnt from at most this many peaks, which are the strongest."""
_BRIGHT_SNR = 9.0
"""A peak above this S/N is bright. It counts less, since the weights are meant for the faint ones."""
_CLASSES, _PRIOR_PEAKS = 3, 1.5
"""The objects fall into this many ranges of magnitude, and the prior gives each range this many peaks."""
_LEAST_UNMATCHED, _MOST_WEIGHT = 0.15, 4.5
"""At least this share of the sources has no counterpart, and no weight is higher than this. Both limits keep
such sources detectable."""
_EM_ITERATIONS = 15
"""The mixture is fitted by this many rounds of expectation and maximisation."""


def weigh_counterparts(cube: Cube, extrema: Extrema, objects: Table) -> Extrema:
    """Add ``counterparts`` to extrema whose minima still cover the whole field.

    ``objects`` has ``X_PIX``, ``Y_PIX``, ``ID`` and ``MAG``, which is NaN where it is unknown.
    """
    valid, fwhm = extrema.valid_channels > 0, float(np.median(cube.fsf.fwhm)) / cube.pixel_scale
    places = np.column_stack([objects["Y_PIX"], objects["X_PIX"]])
    peaks, counts = _pooled(extrema)
    scatter = _SCATTER_RANGE[0] * fwhm
    offset, log_factor = _search_offset(peaks, places, valid, scatter, cube.pixel_scale)
    weight, notes = np.zeros(valid.shape), []
    summary: Summary = {
        "objects": len(objects),
        "peaks": len(peaks),
        "log_bayes_factor": round(log_factor, 1),
    }
    if log_factor > math.log(_LEAST_BAYES_FACTOR):
        classes = _classes(objects["MAG"].value)
        offset, scatter, unmatched, shares = _fit_mixture(peaks, counts, places, classes, valid, offset, fwhm)
        shares *= KDTree(peaks[counts < 1]).query(places + offset)[0] > _BRIGHT_RADIUS * scatter
        weight = np.minimum(
            np.log1p(_density(places + offset, shares, valid.shape, scatter) / unmatched), _MOST_WEIGHT
        )
        dy, dx = np.round(offset * cube.pixel_scale, 3).tolist()
        summary |= {"offset_x": dx, "offset_y": dy, "without_counterpart": round(unmatched, 2)}
    else:
        offset = np.zeros(2)
        notes.append(
            "The counterparts raise no score, so the search is no deeper than without them. The "
            f"{len(peaks)} strongest peaks do not favour the catalogue's {len(objects)} objects in this "
            f"field, at any offset up to {LARGEST_OFFSET:g}″. Either the field has too few sources to tell, "
            "or the catalogue is offset further, which --align FILE corrects. The purity is not affected."
        )
    summary["scatter"] = round(scatter * cube.pixel_scale, 3)
    moved = Table({"ID": objects["ID"], "X_PIX": places[:, 1] + offset[1], "Y_PIX": places[:, 0] + offset[0]})
    found = Counterparts(weight.astype(np.float32), moved, _MATCH_RADIUS * scatter)
    return replace(extrema, counterparts=found, summary=summary, notes=tuple(notes))


def _pooled(extrema: Samples) -> tuple[Array, Array]:
    """The y and x of the peaks of either sign that noise seldom reaches, and how much each counts."""
    sides = extrema.maxima, extrema.minima
    scale, least = scale_of_noise(sides), snr_of_noise(sum(map(len, sides)), _NOISE_PEAKS)
    scores = [side.score if side.source_score is None else side.source_score for side in sides]
    strong = Peaks.concatenate([side[s > scale.score(least)] for side, s in zip(sides, scores, strict=True)])
    strong = strong[strong.ranking()[:_MOST_PEAKS]]
    # The lines of one galaxy are one match, not several.
    places, first = np.unique(np.column_stack([strong.y, strong.x]), axis=0, return_index=True)
    snr = (strong.score[first] - scale.zero) / scale.slope
    return places.astype(float), np.minimum(_BRIGHT_SNR / snr.astype(float), 1) ** 2


def _density(places: Array, heights: Array, shape: tuple[int, ...], scatter: float) -> Array:
    """The sum of a Gaussian for each place, whose integral is its height."""
    reach = math.ceil(4 * scatter)
    steps, image = np.arange(-reach, reach + 1), np.zeros(shape)
    for start in range(0, len(places), 1000):
        centres = places[start : start + 1000, :, None]
        index = np.rint(centres).astype(int) + steps
        gaussians = np.exp(-0.5 * ((index - centres) / scatter) ** 2) / (math.sqrt(2 * math.pi) * scatter)
        inside = index.clip(0, np.subtract(shape, 1)[:, None])
        gaussians *= inside == index
        stamps = (
            heights[start : start + 1000, None, None] * gaussians[:, 0, :, None] * gaussians[:, 1, None, :]
        )
        np.add.at(image, (inside[:, 0, :, None], inside[:, 1, None, :]), stamps)
    return image


def _on_field(places: Array, valid: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return ndimage.map_coordinates(valid.astype(np.uint8), places.T, order=0) > 0


def _search_offset(
    peaks: Array, places: Array, valid: NDArray[np.bool_], scatter: float, pixel: float
) -> tuple[Array, float]:
    """The likeliest offset on a grid, and the logarithm of the Bayes factor over all of them."""
    inside = np.count_nonzero(_on_field(places, valid))
    if not inside or not len(peaks):
        return np.zeros(2), 0.0
    reach = math.ceil(LARGEST_OFFSET / pixel)
    heights = np.full(len(places), valid.sum() / inside)
    gain = np.log(
        0.5 + 0.5 * _density(places + reach, heights, tuple(np.add(valid.shape, 2 * reach)), scatter)
    )
    fit = np.zeros((2 * reach + 1,) * 2)
    for y, x in peaks.astype(int).tolist():
        fit += gain[y : y + 2 * reach + 1, x : x + 2 * reach + 1][::-1, ::-1]
    gaussian = np.exp(-0.5 * (np.arange(-reach, reach + 1) * pixel / _USUAL_OFFSET) ** 2)
    fit += np.log(0.5 * np.outer(gaussian, gaussian) / gaussian.sum() ** 2 + 0.5 / fit.size)
    return np.array(np.unravel_index(fit.argmax(), fit.shape), float) - reach, float(logsumexp(fit))


def _classes(magnitudes: Array) -> NDArray[np.intp]:
    """Each object's range of magnitude. The ranges are equally full, and unknown magnitudes get their own."""
    known = np.isfinite(magnitudes)
    edges = np.quantile(magnitudes[known], np.arange(1, _CLASSES) / _CLASSES) if known.any() else np.empty(0)
    return np.unique(np.where(known, np.searchsorted(edges, magnitudes), -1), return_inverse=True)[1]


def _fit_mixture(
    peaks: Array,
    counts: Array,
    places: Array,
    classes: NDArray[np.intp],
    valid: NDArray[np.bool_],
    offset: Array,
    fwhm: float,
) -> tuple[Array, float, float, Array]:
    """The offset, the scatter, the share of peaks that lie anywhere, and the heights for `_density`."""
    pairs = KDTree(peaks).sparse_distance_matrix(KDTree(places + offset), 2 * fwhm, output_type="ndarray")
    peak, own = pairs["i"], classes[pairs["j"]]
    apart, scatter = peaks[peak] - places[pairs["j"]], _SCATTER_RANGE[0] * fwhm
    sizes = np.maximum(np.bincount(classes, _on_field(places + offset, valid)), 1)
    unmatched, shares = 0.5, 0.5 * sizes / sizes.sum()
    for _ in range(_EM_ITERATIONS):
        # Expectation: the probability that each nearby object is the peak's own.
        squares = ((apart - offset) ** 2).sum(axis=1)
        near = (
            (shares * valid.sum() / sizes)[own]
            * np.exp(-0.5 * squares / scatter**2)
            / (2 * math.pi * scatter**2)
        )
        near /= unmatched + np.bincount(peak, near, len(peaks))[peak]
        # Maximisation: the offset, the scatter and the shares that those probabilities give.
        offset, counted = np.average(apart, 0, near), near * counts[peak]
        scatter = float(
            np.clip(np.sqrt(np.average(squares, None, counted) / 2), *np.multiply(_SCATTER_RANGE, fwhm))
        )
        shares = np.bincount(own, counted, len(sizes)) + _PRIOR_PEAKS * _CLASSES * sizes / sizes.sum()
        unmatched = max(1 - shares.sum() / (counts.sum() + _PRIOR_PEAKS * (_CLASSES + 1)), _LEAST_UNMATCHED)
        shares *= (1 - unmatched) / shares.sum()
    return offset, scatter, float(unmatched), (shares * valid.sum() / sizes)[classes]
