"""The true lines that are lost to the vetoes, to damage, to stars and to a bright neighbour.

    python -m benchmarks.lost_lines [--seeds 10] [--report] [--only vetoes|troubles|pairs]

The fields are those of the scoreboard, and ``--report`` takes its seeds for reporting.
"""

import argparse
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from astropy.table import Table

from benchmarks.scoreboard.judging import ALPHA
from benchmarks.scoreboard.situations import make_field
from muse_empbh import detect
from muse_empbh.simulate import inject, match, simulate, truth_table

ORDINARY = ("plain", "galaxies", "hostile", "deep field", "bright lines", "small field")
RULES = ("sharp", "repeat", "wing", "starlight")
DAMAGED = (
    *("spoilt channels", "spoilt ends", "spoilt band"),
    *("understated slice", "noisy slice", "noisy stretch", "faded border"),
)
STARLIT = ("telluric residuals", "telluric bands", "cool stars", "crowded stars")
PAIRS = ((3, 1), (3, 3), (3, 10), (3, 30), (2.5, 1), (2.5, 10), (4, 30))
"""The distance in FSF widths, and the neighbour's S/N over that of the line, which is 10."""
HALOS = ((0.3, 3000), (0.6, 100), (1.2, 100), (1.0, 500))
"""The half-light radius in arcseconds, and the S/N."""


def search(cube):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return detect(cube, ALPHA, threads=1)


def vetoed_lines(name, seed):
    """The true lines that were found, and those that each rule took from above the threshold."""
    field = make_field(name, seed)
    result = search(field.cube)
    found, threshold = match(result.lines, field.truth.lines).found, result.lines["SCORE"].min()
    rows = result.extrema.vetoed
    rows = rows[(rows["SIGN"] > 0) & (rows["SCORE"] >= threshold) & ~(rows["SCORE_LEFT"] >= threshold)]
    matched = match(rows, field.truth.lines)
    lost = (matched.line >= 0) & ~matched.repeated & ~found[matched.line]
    return Counter(rows["RULE"][lost].tolist(), found=int(found.sum()))


def with_and_without(name, seed):
    """The lines found with and without the trouble: all, and those under less starlight than noise."""
    troubled, calm = make_field(name, seed), make_field(name, seed, troubled=False)
    y, x = (np.rint(calm.truth.lines[f"{axis}_PIX"].value).astype(int) for axis in "YX")
    clear = np.median(troubled.flux - calm.flux, axis=0)[y, x] < calm.noise
    found = [match(search(field.cube).lines, calm.truth.lines).found for field in (troubled, calm)]
    return np.array([[each.sum() for each in found], [each[clear].sum() for each in found]])


def rows_around(first, second, seed):
    """The share of injected pairs of lines that get two rows, or of single lines that are one source.

    ``first`` is a line's size and S/N. ``second`` is None, or the same and then its distance in FSF widths.
    """
    rng = np.random.default_rng(seed)
    mock = simulate((800, 70, 70), seed, emitters=30, first_wavelength=rng.uniform(6000, 8000))
    cube, lines = mock.cube, []
    for z in range(40, 780, 60):
        (x, y), angle = rng.uniform(18, 52, 2), rng.uniform(0, 2 * np.pi)
        lines.append((x, y, z, *first))
        if second:
            apart = second[2] * cube.fsf.fwhm[0, z] / cube.pixel_scale
            lines.append((x + apart * np.cos(angle), y + apart * np.sin(angle), z, *second[:2]))
    lines = truth_table(cube, Table(rows=lines, names=("X_PIX", "Y_PIX", "Z_PIX", "SIZE", "SNR")))
    rows = search(inject(cube, lines).in_memory()).lines
    if second:
        return match(rows, lines).found.reshape(-1, 2).all(axis=1).mean()
    rows = rows[(match(rows, mock.truth).line < 0) & (rows["SCORE"] > 6)]
    owner = match(rows, lines, radius=20, channels=5).line
    return np.mean([len(set(rows["SOURCE_ID"][owner == line])) == 1 for line in range(len(lines))])


def print_vetoes(over_seeds):
    print("| situation | lines found | " + " | ".join(RULES) + " | lost |\n" + "| --- " * 7 + "|")
    counts = {name: sum(over_seeds(vetoed_lines, name), Counter()) for name in ORDINARY}
    for name, own in (counts | {"all": sum(counts.values(), Counter())}).items():
        cells = " | ".join(str(own[key]) for key in ("found", *RULES))
        print(f"| {name} | {cells} | {1 - own['found'] / own.total():.1%} |")


def print_troubles(over_seeds):
    print("| situation | lines kept | of those clear of the stars |\n" + "| --- " * 3 + "|")
    for name in DAMAGED + STARLIT:
        (found, calm), (clear, calm_clear) = sum(over_seeds(with_and_without, name))
        last = f"{clear / calm_clear:.0%} of {calm_clear}" if name in STARLIT else ""
        print(f"| {name} | {found / calm:.0%} of {calm} | {last} |")


def print_pairs(over_seeds):
    print("| FSF widths apart | neighbour's S/N | two rows |\n" + "| --- " * 3 + "|")
    for apart, ratio in PAIRS:
        share = np.mean(over_seeds(rows_around, (0, 10 * ratio), (0, 10, apart)))
        print(f"| {apart} | {10 * ratio} | {share:.0%} |")
    print("\n| half-light radius | S/N | one source |\n" + "| --- " * 3 + "|")
    for size, snr in HALOS:
        print(f"| {size}″ | {snr} | {np.mean(over_seeds(rows_around, (size, snr), None)):.0%} |")


def main():
    parts = {"vetoes": print_vetoes, "troubles": print_troubles, "pairs": print_pairs}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--report", action="store_true")
    parser.add_argument("--only", choices=parts)
    args = parser.parse_args()
    seeds = [1000 * args.report + seed for seed in range(args.seeds)]
    with ProcessPoolExecutor(2) as pool:
        for name in [args.only] if args.only else parts:
            parts[name](lambda function, *given: list(pool.map(partial(function, *given), seeds)))
            print(flush=True)


if __name__ == "__main__":
    main()
