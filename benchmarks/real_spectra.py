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


def lattice(seed):
    """A field of noise, and the shape of a small galaxy at each of its places."""
    side = SPACING * COLUMNS + 8
    mock, shapes = simulate((3681, side, side), seed, emitters=0, photon_noise=False), []
    for index in range(COLUMNS**2):
        y, x = SPACING * (np.array(divmod(index, COLUMNS)) + 0.5) + 4
        shapes.append(
            {"X_PIX": x, "Y_PIX": y, "SIZE": 0.15, "AXIS_RATIO": 0.7, "ANGLE": 40 * index, "PEAK": 0}
        )
    return mock, shapes


def scale_for(snr, mock, shape, flux, variance):
    """The factor on a spectrum that gives its strongest line this S/N."""
    noise = sky_variance(mock.cube.wavelength)
    line, peak = strongest_line(flux, variance, noise)
    box = np.zeros((11, *mock.cube.shape[1:]), np.float32)
    Patches(with_spectrum(mock.cube, shape, line)).add_to(box, (peak - 5, 0, 0))
    weight = 1 / noise[np.clip(np.arange(peak - 5, peak + 6), 0, 3680), None, None]
    return snr / signal_to_noise(box, weight, mock.correlation)


def planted(mock, shapes, spectra):
    """The cube with a galaxy for each spectrum."""
    pairs = zip(shapes, spectra, strict=False)
    patches = [patch for shape, flux in pairs for patch in with_spectrum(mock.cube, shape, flux)]
    light = Patches(patches)

    def add(start, flux, weight):
        light.add_to(flux, (start, 0, 0))
        flux[weight == 0] = 0

    return held(mock.cube.then(add))


def source_at(sources, shape):
    """The strongest source at a galaxy's place, or None."""
    near = np.hypot(sources["X_PIX"] - shape["X_PIX"], sources["Y_PIX"] - shape["Y_PIX"]) < 3
    return sources[near.argmax()] if near.any() else None


def read_arguments(description):
    """The command line; and the catalogue's row and the spectrum of each galaxy with a sure redshift."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("catalogue", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    known = {row["ID"]: row for row in read_table(args.catalogue) if row["CONFID"] >= 2}
    paths = {int(re.findall(r"\d+", path.stem)[-1]): path for path in sorted(args.folder.glob("*.fits"))}
    ids = [number for number in paths if number in known][: COLUMNS**2]
    spectra = [
        [np.nan_to_num(fits.getdata(paths[n], name).astype(float)) for name in ("DATA", "STAT")] for n in ids
    ]
    return args, [known[n] for n in ids], spectra


def main():
    args, galaxies, spectra = read_arguments(__doc__)
    outcomes = np.full((len(LEVELS), args.seeds, len(galaxies), 3), np.nan)
    for level, run in np.ndindex(outcomes.shape[:2]):
        mock, shapes = lattice(args.first_seed + level * args.seeds + run)
        pairs = zip(shapes, spectra, strict=False)
        faint = [own[0] * scale_for(LEVELS[level], mock, shape, *own) for shape, own in pairs]
        sources = run_recipe(planted(mock, shapes, faint), load_recipe()).sources
        for index, galaxy in enumerate(galaxies):
            if (source := source_at(sources, shapes[index])) is not None:
                z = galaxy["Z_MUSE"]
                right = [abs(source[name] - z) <= 0.002 * (1 + z) for name in ("Z_BEST", "Z")]
                outcomes[level, run, index] = *right, source["Z_PROB"]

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
    rows = [
        [galaxy["ID"], f"{galaxy['Z_MUSE']:.3f}", *map(str, cells(outcomes[1:, :, k]))]
        for k, galaxy in enumerate(galaxies)
    ]
    print_table(["ID, at S/N 9–25", "z", *header], rows)


if __name__ == "__main__":
    main()
