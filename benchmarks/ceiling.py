"""The ceiling: how many lines an oracle finds in a mock field at a given FDR.

The oracle knows each line's exact profile, the true variance and the noise correlation, and sees no
continuum, sky residual, artefact or other line. It does not know where the line is:

1. The line is added to the mock's own noise, and filtered with its own profile, weighted by the inverse
   variance and scaled to unit variance. Its score is the highest local maximum within the matching
   tolerance (0.8″ and 5 channels).
2. The score becomes E, the mean number of noise maxima above it that the same filter gives in the whole
   field. E is m times the p-value of a local maximum.
3. BH keeps the lines up to the largest E with E ≤ α (K + E), for K true lines up to there. The E noise
   maxima stand for the false rows that a real search would keep with them.

It is charged for searching with one template, where a real search pays for a bank.

    python benchmarks/ceiling.py [--kind plain] [--shape 3681 120 120] [--seeds 3]
"""

import argparse
import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, special

from muse_empbh.cube.blocks import map_blocks
from muse_empbh.resources import Resources
from muse_empbh.simulate import KINDS, Mock, simulate
from muse_empbh.simulate.lines import rows
from muse_empbh.simulate.noise import filtered_variance
from muse_empbh.simulate.patches import Patches
from muse_empbh.simulate.profiles import Shape, line_patches

RADIUS, CHANNELS = 0.8, 5
CERTAIN_SNR = 20
"""Above this, a line is found whatever the noise does."""
NEIGHBOURS = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)])


def ceiling(mock: Mock, alphas: Sequence[float]) -> list[int]:
    """The true lines that the oracle finds at each level."""
    expected = np.sort(expected_false(mock))
    count = np.arange(1, len(expected) + 1)
    return [int(count[(1 - alpha) * expected <= alpha * count].max(initial=0)) for alpha in alphas]


def expected_false(mock: Mock) -> NDArray[np.float64]:
    """E for each line of the truth: infinite where the line gives no local maximum."""
    noise, weight = np.empty((2, *mock.noise.shape), np.float32)

    def keep(start: int, flux: NDArray, inverse_variance: NDArray) -> None:
        noise[start : start + len(flux)], weight[start : start + len(flux)] = flux, inverse_variance

    map_blocks(mock.noise, keep, Resources())
    volume, rng = np.count_nonzero(weight), np.random.default_rng(mock.seed)
    expected = np.zeros(len(mock.truth))
    for index, line in enumerate(rows(mock.truth)):
        if line["SNR"] < CERTAIN_SNR:
            score, template = _best_maximum(mock, line, noise, weight)
            found = np.isfinite(score)
            expected[index] = (
                volume * maxima_per_voxel(template, mock.correlation, score, rng) if found else np.inf
            )
    return expected


def _best_maximum(mock: Mock, line: Shape, noise: NDArray, weight: NDArray) -> tuple[float, NDArray]:
    """The line's score, and its profile in units of the noise."""
    patches = Patches(line_patches(mock.cube, line))
    profile, corner = patches.draw(noise.shape)
    radius = RADIUS / mock.cube.pixel_scale
    reach = np.array([CHANNELS, int(radius), int(radius)]) + 1
    low, high = np.array(corner) - reach, np.add(corner, profile.shape) + reach
    padding = np.transpose([np.maximum(-low, 0), np.maximum(high - noise.shape, 0)])
    box = tuple(map(slice, np.maximum(low, 0), high))
    flux, weight = (np.pad(cube[box], padding) for cube in (noise, weight))
    patches.add_to(flux, tuple(low))

    def slide(values: NDArray, kernel: NDArray) -> NDArray:
        size = [fft.next_fast_len(n, real=True) for n in values.shape]
        product = fft.rfftn(values.astype(float), size) * fft.rfftn(kernel.astype(float), size).conj()
        return fft.irfftn(product, size)[tuple(map(slice, 2 * reach + 1))]

    template = profile * np.sqrt(weight[tuple(map(slice, reach, -reach))], dtype=float)
    if not template.any():
        return -np.inf, template
    inflation = filtered_variance(template, mock.correlation) / np.sum(template**2)
    variance = inflation * slide(weight, profile**2)
    scores = slide(flux * weight, profile) / np.sqrt(np.maximum(variance, 1e-6 * variance.max()))
    dz, dy, dx = np.ogrid[tuple(map(slice, -reach, reach + 1))]
    near = (np.abs(dz) <= CHANNELS) & (np.hypot(dy, dx) <= radius)
    return float(scores[near & (scores == ndimage.maximum_filter(scores, 3))].max(initial=-np.inf)), template


def maxima_per_voxel(
    template: NDArray, correlation: NDArray, score: float, rng: np.random.Generator, draws: int = 2000
) -> float:
    """The chance that a voxel of filtered noise is above ``score`` and above its 26 neighbours.

    The first factor is Gaussian. The second is drawn, given the first, from the filtered noise's covariance.
    """
    size = [fft.next_fast_len(n + 4, real=True) for n in template.shape]
    power = np.abs(fft.rfftn(template, size)) ** 2
    for axis, lags in enumerate(correlation):
        spectrum = (2 * fft.fft(lags, size[axis]).real - 1)[: power.shape[axis]]
        power *= np.expand_dims(spectrum, [other for other in range(3) if other != axis])
    covariance = fft.irfftn(power, size)
    covariance /= covariance[0, 0, 0]
    with_centre = covariance[tuple(NEIGHBOURS.T)]
    between = covariance[tuple(np.moveaxis(NEIGHBOURS[:, None] - NEIGHBOURS, -1, 0))]
    scatter = rng.multivariate_normal(
        np.zeros(26), between - np.outer(with_centre, with_centre), draws, method="eigh"
    )
    centre = -special.ndtri_exp(special.log_ndtr(-score) + np.log(rng.uniform(size=(draws, 1))))
    return float(special.ndtr(-score) * np.mean((centre * with_centre + scatter < centre).all(axis=1)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kind", choices=KINDS, default="plain")
    parser.add_argument("--shape", type=int, nargs=3, default=(3681, 120, 120))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    print("seed  lines  found at α = 0.05, 0.1, 0.2")
    for seed in range(options.seeds):
        mock = simulate(tuple(options.shape), seed, options.kind)
        print(f"{seed:4}  {len(mock.truth):5}  {ceiling(mock, (0.05, 0.1, 0.2))}")


if __name__ == "__main__":
    main()
