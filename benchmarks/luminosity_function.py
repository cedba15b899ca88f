"""Run the guide's worked example on several mock skies, and compare its points with the true function.

    python benchmarks/luminosity_function.py -o FOLDER --seeds 12 --first-seed 5000

Each seed takes about seven minutes of one core. FOLDER keeps the catalogues, so a second run is quick.
"""

import argparse
import contextlib
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from astropy.table import Table

from muse_empbh.resources import available_cpus
from muse_empbh.simulate import match_sources

PAGE = Path(__file__).parents[1] / "docs/guide/luminosity-function.md"
COMMAND = Path(sys.executable).with_name("muse-empbh")


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE.read_text("utf-8"), re.M | re.S)


def run_commands(folder, seed):
    """The cubes are large, so only their truth is kept."""
    if (folder / "injections/completeness.fits").exists():
        return
    folder.mkdir(parents=True, exist_ok=True)
    for line in blocks("sh")[0].splitlines():
        words = line.split()[1:]
        words += ["--threads", "1"] if words[0] != "simulate" else []
        words += ["--seed", str(seed)] if words[0] != "survey" else ["--no-report"]
        subprocess.run([COMMAND, *words, "--overwrite"], cwd=folder, check=True, capture_output=True)
    for cube in folder.glob("sky-??.fits"):
        Table.read(cube, "TRUTH").write(cube.with_suffix(".truth"), format="fits", overwrite=True)
        cube.unlink()


def estimates(folder):
    """For each bin: the completeness, the estimate and its error, and the plain one, all over the truth."""
    page = {}
    with contextlib.chdir(folder):
        for code in blocks("python"):
            exec(code, page)
    page["plt"].close()
    truth, own = page["bin_means"](page["truth"]), page["selection"].sources[page["is_emitter"]]
    plain = (
        page["binned"](page["log_l"], 1 / own["COMPLETENESS"].value) / page["volume"] / np.diff(page["edges"])
    )
    rows = [page["completeness"], page["density"] / truth, page["error"] / truth, plain / truth]
    return page["centres"], [*rows, page["observed"]], false_share(folder, page["unique"])


def false_share(folder, unique):
    outcomes = [
        match_sources(unique.lines[unique.lines["FIELD"] == name], Table.read(folder / f"{name}.truth"))
        for name in unique.parts
    ]
    false = sum(outcome.n_false for outcome in outcomes)
    return false / (false + sum(outcome.n_true for outcome in outcomes))


def mean_and_error(values, digits=2):
    return f"{np.mean(values):.{digits}f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.{digits}f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--first-seed", type=int, default=5000)
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    folders = [args.output.absolute() / str(seed) for seed in seeds]
    with ThreadPoolExecutor(available_cpus()) as pool:
        list(pool.map(run_commands, folders, seeds))

    centres, rows, false = zip(*map(estimates, folders), strict=True)
    print("| log L | completeness | sources | estimate | its stated error | its scatter | median of Σ 1/C |")
    print("| --- " * 7 + "|")
    for centre, (part, ratio, error, plain, count) in zip(centres[0], np.transpose(rows), strict=True):
        cells = f"{mean_and_error(ratio)} | {np.sqrt(np.mean(error**2)):.2f} | {ratio.std(ddof=1):.2f}"
        print(f"| {centre:.2f} | {part.mean():.2f} | {count.mean():.1f} | {cells} | {np.median(plain):.2f} |")
    part, ratio, error, _, count = np.transpose(rows, (1, 0, 2))
    shown = (part >= 0.3) & (count > 0)
    pulls = np.abs(ratio - 1)[shown] / error[shown]
    print(
        f"\nOf {len(pulls)} points, {np.sum(pulls < 1)} lie within 1 error and {np.sum(pulls < 2)} within 2."
    )
    print(f"False share of the sources of unique.fits: {mean_and_error(false, 3)}")


if __name__ == "__main__":
    main()
