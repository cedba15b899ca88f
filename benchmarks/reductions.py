"""The FDP, the lines found and the warnings, for each kind of noise, of STAT and of defect, crossed.

    python benchmarks/reductions.py [--seeds 10] [--first-seed 0] [--shape NZ NY NX] [--processes 2]

Each field is also searched with its true variance and without the light that was left in. "Lines" is the
share of that run's true lines. Prints a Markdown table.
"""

import argparse
import itertools
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
from purity import mean, print_table

from muse_empbh.cube import from_arrays
from muse_empbh.pipeline import load_recipe, run_recipe
from muse_empbh.resources import Resources
from muse_empbh.simulate import match, simulate

ALPHAS = (0.05, 0.2)
NOISES = {"Gaussian": {}, "Poisson": {"counts": 30}}
STATS = {
    "smooth": {},
    "counts": {"noisy_stat": True},
    "12 exposures": {"exposures": 12},
    "3 exposures": {"exposures": 3},
}
DEFECTS = {
    "none": {},
    "low variances": {"low_variances": 1e-4},
    "noisy patch": {"noisy_patch": 2},
    "noisy object": {"noisy_patch": 2, "glowing_patch": True},
    "sky left in": {"sky_left": 1},
    "scattered light": {"scattered_light": 500},
    "bright scattered light": {"scattered_light": 2000},
}
IN_THE_TRUTH = ("counts", "noisy_patch", "glowing_patch")


def search(mock, flux, weight):
    variance = np.divide(1, weight, out=np.full_like(weight, np.nan), where=weight > 0)
    cube = from_arrays(flux, variance, wavelength=mock.cube.wavelength, fsf=mock.cube.fsf)
    result = run_recipe(cube, load_recipe(alpha=max(ALPHAS)), Resources(threads=1))
    lines = result.lines
    levels = [match(lines[(lines["QVALUE"] <= alpha) | lines["OBVIOUS"]], mock.truth) for alpha in ALPHAS]
    return [level.fdp for level in levels], levels[-1].n_true, result.notes


def measure(args, seed):
    """For each case: the FDP at each level, the true lines, those of the ideal run, and whether it warned."""
    first = np.random.default_rng(seed).uniform(4750, max(9350 - 1.25 * args.shape[0], 4750))
    field = partial(
        simulate, tuple(args.shape), seed, args.kind, emitters=args.emitters, first_wavelength=first
    )

    @cache
    def ideal(**switches):
        mock = field(**switches)
        return search(mock, mock.cube.read()[0], mock.noise.read()[1])[1]

    outcomes = {}
    for case in itertools.product(args.noises, args.stats, args.defects):
        switches = NOISES[case[0]] | STATS[case[1]] | DEFECTS[case[2]]
        mock = field(**switches)
        fdp, true, notes = search(mock, *mock.cube.read())
        most = ideal(**{name: switches[name] for name in IN_THE_TRUTH if name in switches})
        outcomes[case] = *fdp, true, most, bool(notes)
    return outcomes


def row(label, runs):
    """``runs`` is (seeds, cases, values). The cases of one seed share their noise, so they count as one."""
    low, high, true, most, warned = np.moveaxis(runs.mean(axis=1), -1, 0)
    return [*label, mean(low, 3), mean(high, 3), mean(true / most, 3), f"{warned.mean():.0%}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, choices in (("noises", NOISES), ("stats", STATS), ("defects", DEFECTS)):
        parser.add_argument(f"--{name}", nargs="+", choices=list(choices), default=list(choices))
    parser.add_argument("--kind", default="galaxies")
    parser.add_argument("--shape", nargs=3, type=int, default=[1200, 64, 64])
    parser.add_argument("--emitters", type=int, default=70)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=2)
    args = parser.parse_args()
    with ProcessPoolExecutor(args.processes) as pool:
        fields = list(pool.map(partial(measure, args), range(args.first_seed, args.first_seed + args.seeds)))
    cases, runs = list(fields[0]), np.array([list(field.values()) for field in fields], float)

    header = ["noise", "STAT", "defect", *(f"FDP at {alpha}" for alpha in ALPHAS), "lines", "runs warned"]
    print_table(header, [row(case, runs[:, [index]]) for index, case in enumerate(cases)])
    margins = []
    for axis, names in enumerate((args.noises, args.stats, args.defects)):
        for name in names:
            label = [name if other == axis else "all" for other in range(3)]
            margins.append(row(label, runs[:, [case[axis] == name for case in cases]]))
    print_table(header, margins)


if __name__ == "__main__":
    main()
