"""The FDR and the bright lines found with each source of a null sample, on small mock fields.

python benchmarks/null_samples.py [--seeds 40] [--shape 600 50 50] [--kinds plain galaxies]

Each field holds 0 to 4 emitters at S/N 12 to 20: too few for the cube's own minima at α = 0.2.
The given null cubes are three more fields of pure noise.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from muse_empbh.pipeline import load_recipe, run_stages
from muse_empbh.simulate import KINDS, match, simulate

NULL_CUBES, MOST_LINES = 3, 4


def trial(shape, seed, kind, alpha, folder):
    """For each source of a null sample: the FDP, the true lines found, and whether a mismatch was flagged."""
    mock = simulate(
        shape, seed, kind, emitters=seed % (MOST_LINES + 1), min_snr=12, max_snr=20, galaxy_lines=False
    )
    files = [folder / f"null{number}.fits" for number in range(NULL_CUBES)]
    for number, path in enumerate(files):
        blank = simulate(shape, 10**6 + NULL_CUBES * seed + number, emitters=0)
        blank.write(path, overwrite=True)
    recipes = {
        "minima": load_recipe(alpha=alpha),
        "given": load_recipe(alpha=alpha, null_cube=files),
        "blackbox": load_recipe("blackbox", {"blackbox.seed": seed}, alpha=alpha),
    }
    outcomes = {}
    for name, recipe in recipes.items():
        products = run_stages(mock.cube, recipe, until="select")
        matched = match(products["lines"], mock.truth)
        warned = name != "minima" and any("disagree" in note for note in products["extrema"].notes)
        outcomes[name] = matched.fdp, matched.n_true, len(mock.truth), warned
    return outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--shape", type=int, nargs=3, default=(600, 50, 50))
    parser.add_argument("--kinds", choices=KINDS, nargs="+", default=("plain", "galaxies"))
    parser.add_argument("--alpha", type=float, default=0.2)
    options = parser.parse_args()
    print("| field | null sample | mean FDP | with no line | bright lines found | runs warned |")
    print("| --- " * 6 + "|")
    for kind in options.kinds:
        with tempfile.TemporaryDirectory() as folder:
            trials = [
                trial(tuple(options.shape), seed, kind, options.alpha, Path(folder))
                for seed in range(options.seeds)
            ]
        for name in trials[0]:
            fdp, found, lines, warned = np.array([outcomes[name] for outcomes in trials], float).T
            print(
                f"| {kind} | {name} | {fdp.mean():.2f} ± {fdp.std(ddof=1) / len(fdp) ** 0.5:.2f} "
                f"| {fdp[lines == 0].sum():.0f} of {np.sum(lines == 0)} "
                f"| {found.sum():.0f} of {lines.sum():.0f} "
                f"| {warned.sum():.0f} of {len(warned)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
