"""How many lines come back when they are injected into the two real cubes.

    python benchmarks/injection.py [--snr 12] [--seeds 10]

The lines have the shapes of the mock fields' emitters and fall anywhere with data, on galaxies and sky
lines too. Their S/N is that of the exact template in the cube's correlated noise. Each run gets enough of
them to clear the resolution floor.
"""

import argparse
import warnings

import numpy as np
from astropy.table import Table

from muse_empbh import MuseEmpbhWarning, detect
from muse_empbh.cube import example_path, load_cube
from muse_empbh.simulate import inject, match, truth_table
from muse_empbh.simulate.lines import emitter_shapes

LINES = {"abell478": 30, "udf": 12}
MARGIN = 2


def random_lines(cube, count, snr, seed):
    rng = np.random.default_rng(seed)
    nz, ny, nx = cube.shape
    # One line in each stretch of wavelength, so that two seldom blend.
    z = MARGIN + (np.arange(count) + rng.uniform(0.15, 0.85, count)) * (nz - 1 - 2 * MARGIN) / count
    y, x = rng.uniform(MARGIN, [[ny - 1 - MARGIN], [nx - 1 - MARGIN]], (2, count))
    shapes = emitter_shapes(rng, np.interp(z, np.arange(nz), cube.wavelength))
    return truth_table(
        cube, Table({"X_PIX": x, "Y_PIX": y, "Z_PIX": z, "SNR": np.full(count, snr), **shapes})
    )


def recovered(cube, count, snr, seed):
    """Whether each of ``count`` injected lines is in the catalogue."""
    truth = random_lines(cube, count, snr, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MuseEmpbhWarning)
        return match(detect(inject(cube, truth)).lines, truth).found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--snr", type=float, nargs="+", default=[8.0, 12.0, 20.0])
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    print("| cube | lines |", " | ".join(f"S/N {snr:g}" for snr in args.snr), "|")
    print("| --- " * (2 + len(args.snr)) + "|")
    for name, count in LINES.items():
        cube, cells = load_cube(example_path(name)), []
        for snr in args.snr:
            shares = [recovered(cube, count, snr, seed).mean() for seed in range(args.seeds)]
            cells.append(f"{np.mean(shares):.3f} ± {np.std(shares, ddof=1) / np.sqrt(args.seeds):.3f}")
        print(f"| {name} | {count * args.seeds} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
