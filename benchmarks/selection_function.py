"""Fit the selection function to a few injections, and check it against many others.

    python benchmarks/selection_function.py --seeds 3 --first-seed 5000

Each figure is the true flux limit over the function's: the factor by which the fluxes of the other injections
must be divided before the function predicts as many of them as were recovered.
"""

import argparse
import warnings
from collections import defaultdict

import numpy as np
from astropy.coordinates import SkyCoord
from purity import print_table
from scipy import ndimage

from muse_empbh import MuseEmpbhWarning, detect
from muse_empbh.simulate import simulate

FEW = 200
FACTORS = np.geomspace(0.5, 2, 29)
# The mock, what is tested, what is injected, and how many check it at each size. None is the injected size.
CASES = {
    "lines": ("hostile", "line", "line", {None: 4000, 0.2: 2000, 0.5: 2000}),
    "Lyα": ("deep", "source", "lya", {None: 500}),
    "[O II]": ("deep", "source", "oii", {None: 500}),
}


def groups(selection, injected):
    """The parts of the cube in which the function is checked."""
    [field] = selection.function.fields
    wavelength, noise = injected["LBDA_OBS"].value, field.at(injected["X_PIX"], injected["Y_PIX"])
    between_lines = ndimage.percentile_filter(field.precision, 80, 200)
    on_sky_line = np.interp(wavelength, field.wavelength, field.precision < between_lines / 1.3) > 0.5
    return {
        "all": np.ones(len(injected), bool),
        "below 6000 Å": wavelength < 6000,
        "above 8000 Å": wavelength > 8000,
        "on sky lines": on_sky_line,
        "the deepest quarter": noise < np.quantile(noise, 0.25),
        "the shallowest tenth": noise > np.quantile(noise, 0.9),
    }


def checks(seed, field, per, kind, counts):
    """For each group: whether each injection was recovered, and its predicted chance at each factor."""
    mock = simulate((3681, 120, 120), seed, field)
    result = detect(mock.cube.in_memory(), per=per)
    selection = result.completeness(kind=kind, count=FEW)
    for size, count in counts.items():
        injected = result.completeness(kind=kind, count=count, size=size or 0, seed=1).injected
        position = SkyCoord(injected["RA"], injected["DEC"])
        fluxes = injected["FLUX"].value / FACTORS[:, None]
        chance = selection(fluxes, injected["LBDA_OBS"], size=size, position=position)
        parts = {f"a half-light radius of {size}″": slice(None)} if size else groups(selection, injected)
        for name, rows in parts.items():
            yield name, (injected["RECOVERED"].value[rows], chance[:, rows])


def factor(parts):
    """With the error that the checking injections give it."""
    found, chance = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
    predicted, middle = chance.sum(axis=1)[::-1], chance[len(FACTORS) // 2]
    counts = found.sum() + np.array([0, -1, 1]) * np.sqrt(np.sum(middle * (1 - middle)))
    best, high, low = np.interp(counts, predicted, FACTORS[::-1])
    return f"{best:.2f} ± {(high - low) / 2:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=5000)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    args = parser.parse_args()
    warnings.simplefilter("ignore", MuseEmpbhWarning)
    table = defaultdict(dict)
    for case in args.cases:
        parts = defaultdict(list)
        for seed in range(args.first_seed, args.first_seed + args.seeds):
            for name, part in checks(seed, *CASES[case]):
                parts[name].append(part)
        for name, own in parts.items():
            table[name][case] = factor(own)
        print(f"{case}, all, seed by seed:", ", ".join(factor([part]) for part in parts["all"]), flush=True)
    print()
    rows = [[name, *(own.get(case, "—") for case in args.cases)] for name, own in table.items()]
    print_table(["injections", *args.cases], rows)


if __name__ == "__main__":
    main()
