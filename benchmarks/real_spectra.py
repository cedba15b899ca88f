"""Redshifts of real galaxies, whose MUSE spectra are made faint and planted in mock noise.

    python benchmarks/real_spectra.py FOLDER CATALOGUE [--seeds 5] [--first-seed 0]

FOLDER holds spectra of the Ultra Deep Field named by their ID, with DATA and STAT, and CATALOGUE their ID,
Z_MUSE and CONFID (Bacon et al. 2017, Inami et al. 2017; both are in the repository musevlt/pyplatefit).
Prints a Markdown table.
"""

import argparse
import re
from pathlib import Path

import numpy as np
from astropy.io import fits
from galaxies import held
from purity import print_table
from scipy import ndimage

from muse_empbh.pipeline import load_recipe, run_recipe
from muse_empbh.simulate import simulate
from muse_empbh.simulate.instrument import sky_variance
from muse_empbh.simulate.lines import signal_to_noise
from muse_empbh.simulate.objects import with_spectrum
from muse_empbh.simulate.patches import Patches
from muse_empbh.tables import read_table

LEVELS = (6, 9, 15, 25)
SPACING, COLUMNS = 22, 4


def strongest_line(flux, variance, noise):
    """The profile and the channel of the real line that has the highest S/N in this noise."""
    lines = flux - ndimage.median_filter(flux, 151)
    smooth = ndimage.gaussian_filter1d(lines, 1.8)
    own = smooth / np.sqrt(ndimage.gaussian_filter1d(variance, 1.3) / 6.4)
    peak = np.argmax(np.where(own > 0.5 * own.max(), smooth / np.sqrt(noise), 0))
    return np.where(np.abs(np.arange(len(flux)) - peak) <= 5, lines, 0), int(peak)


def planted(spectra, snr, seed):
    side = SPACING * COLUMNS + 8
    mock = simulate((3681, side, side), seed, emitters=0, photon_noise=False)
    noise, patches, places = sky_variance(mock.cube.wavelength), [], []
    for index, (flux, variance) in enumerate(spectra):
        y, x = SPACING * (np.array(divmod(index, COLUMNS)) + 0.5) + 4
        source = {"X_PIX": x, "Y_PIX": y, "SIZE": 0.15, "AXIS_RATIO": 0.7, "ANGLE": 40 * index, "PEAK": 0}
        line, peak = strongest_line(flux, variance, noise)
        box, corner = np.zeros((11, side, side), np.float32), (peak - 5, 0, 0)
        Patches(with_spectrum(mock.cube, source, line)).add_to(box, corner)
        weight = 1 / noise[np.clip(np.arange(peak - 5, peak + 6), 0, 3680), None, None]
        patches += with_spectrum(
            mock.cube, source, flux * snr / signal_to_noise(box, weight, mock.correlation)
        )
        places.append((x, y))
    light = Patches(patches)

    def add(start, flux, weight):
        light.add_to(flux, (start, 0, 0))
        flux[weight == 0] = 0

    return held(mock.cube.then(add)), places


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("catalogue", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    catalogue = read_table(args.catalogue)
    known = dict(catalogue[catalogue["CONFID"] >= 2].iterrows("ID", "Z_MUSE"))
    paths = {int(re.findall(r"\d+", path.stem)[-1]): path for path in sorted(args.folder.glob("*.fits"))}
    ids = [number for number in paths if number in known][: COLUMNS**2]
    spectra = [
        [np.nan_to_num(fits.getdata(paths[n], name).astype(float)) for name in ("DATA", "STAT")] for n in ids
    ]

    outcomes = np.full((len(LEVELS), args.seeds, len(ids), 3), np.nan)
    for level, run in np.ndindex(outcomes.shape[:2]):
        cube, places = planted(spectra, LEVELS[level], args.first_seed + level * args.seeds + run)
        sources = run_recipe(cube, load_recipe()).sources
        for index, (x, y) in enumerate(places):
            if len(near := sources[np.hypot(sources["X_PIX"] - x, sources["Y_PIX"] - y) < 3]):
                z = known[ids[index]]
                right = [abs(near[name][0] - z) <= 0.002 * (1 + z) for name in ("Z_BEST", "Z")]
                outcomes[level, run, index] = *right, near["Z_PROB"][0]

    def cells(runs):
        best, plain, probability = runs[np.isfinite(runs[..., 0])].reshape(-1, 3).T
        sure = probability >= 0.9
        stated = f"{probability.mean():.2f}" if len(best) else "—"
        return [
            len(best),
            int(best.sum()),
            stated,
            f"{best[sure].sum():.0f} of {sure.sum()}",
            int(plain.sum()),
        ]

    header = ["found", "Z_BEST right", "mean Z_PROB", "right where Z_PROB ≥ 0.9", "Z right"]
    print_table(["S/N", *header], [[snr, *map(str, cells(outcomes[k]))] for k, snr in enumerate(LEVELS)])
    rows = [[n, f"{known[n]:.3f}", *map(str, cells(outcomes[1:, :, k]))] for k, n in enumerate(ids)]
    print_table(["ID, at S/N 9–25", "z", *header], rows)


if __name__ == "__main__":
    main()
