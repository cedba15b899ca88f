"""The recipe `extended` on mock nebulae, beside the usual search by connected regions.

    python benchmarks/nebulae.py [--seeds 10] [--first-seed 7000] [--case NAME ...]

The usual search smooths the cube, keeps the voxels above 2σ, and lists the connected regions above some size.
It is given our cleaned cube, with the objects masked. Its smoothing, its size cut and whether to mask the sky
lines are chosen from the truth.
"""

import argparse
import itertools
import warnings

import numpy as np
from astropy.table import Table, vstack
from scipy import ndimage

from muse_empbh import detect
from muse_empbh.cube import Cube
from muse_empbh.pipeline import load_recipe, run_stages
from muse_empbh.simulate import Mock, match_nebulae, simulate
from muse_empbh.stages.search import DiffuseParameters
from muse_empbh.stages.select import select

SHAPE = (3681, 140, 140)
CASES = {
    "nebulae": {"kind": "nebulae"},
    "hostile": {"kind": "hostile", "nebulae": 12, "quasars": 1},
    "bright emitters": {"kind": "nebulae", "emitters": 400, "max_snr": 100},
    "no nebula": {"kind": "galaxies", "max_snr": 100},
}
LEVELS = (0.2, 0.1)
SMOOTHINGS = (0.4, 0.8, 1.4)
"""Standard deviations in arcseconds. Along the wavelength it is one channel."""
NEBULA, GALAXY, COMPACT, NOISE, REPEAT = range(5)


def identify(rows: Table, mock: Mock) -> Table:
    """The rows with their nebula, and what each is. The line of a large galaxy is neither true nor false."""
    matched, truth = match_nebulae(rows, mock.nebulae, mock.cube), mock.truth
    dz, dy, dx = (rows[f"{axis}_PIX"].value[:, None] - truth[f"{axis}_PIX"].value for axis in "ZYX")
    size, width = truth["SIZE"].value, truth["FWHM"].value / mock.cube.channel_width
    on = (np.hypot(dy, dx) * mock.cube.pixel_scale < 1.5 + 4 * size) & (np.abs(dz) < 2 + 1.5 * width)
    large = size > DiffuseParameters().compact
    conditions = [matched.repeated, matched.line >= 0, (on & large).any(axis=1), on.any(axis=1)]
    rows = rows.copy()
    rows["nebula"], rows["is"] = matched.line, np.select(conditions, [REPEAT, NEBULA, GALAXY, COMPACT], NOISE)
    return rows


def false_share(rows: Table) -> float:
    """Compact lines count as false, and neither repeats nor galaxies dilute it."""
    false = np.isin(rows["is"], [COMPACT, NOISE]).sum()
    return false / max(false + (rows["is"] == NEBULA).sum(), 1)


def connected_regions(cube: Cube, mock: Mock) -> dict[str, Table]:
    """For each smoothing, with and without the sky lines: the 150 largest regions above 2σ."""
    made = run_stages(cube, load_recipe("extended"), until="nuisance")
    flux, weight = made["cube"].read()
    weight *= ndimage.binary_erosion(made["background"].mask, iterations=2, border_value=1)
    nz, ny, nx = cube.shape
    signal, weight = (a.reshape(nz, ny // 2, 2, nx // 2, 2).sum(axis=(2, 4)) for a in (flux * weight, weight))
    sky, found = weight.sum(axis=0) > 0, {}
    off_sky_lines = ndimage.maximum_filter1d(made["noise"].sky_level, 5) < 1.3
    for arcsec, masked in itertools.product(SMOOTHINGS, (False, True)):
        sigma = np.array([1, *[arcsec / cube.pixel_scale / 2] * 2])
        used = (off_sky_lines | (not masked))[:, None, None]
        variance = ndimage.gaussian_filter(weight * used, sigma / 2**0.5, mode="constant", truncate=3)
        snr = ndimage.gaussian_filter(signal * used, sigma, mode="constant", truncate=3)
        snr /= np.sqrt(np.where(used & (weight > 0), variance, np.inf))
        # As is usual, the noise of each channel is raised to its scatter.
        scatter = 1.4826 * np.median(np.abs(snr[:, sky]), axis=1)
        snr /= np.maximum(scatter, np.median(scatter[scatter > 0]))[:, None, None]
        labels, _ = ndimage.label(snr > 2)
        sizes, boxes = np.bincount(labels.ravel())[1:], ndimage.find_objects(labels)
        rows = []
        for index in np.argsort(-sizes)[:150]:
            own = np.where(labels[boxes[index]] == index + 1, snr[boxes[index]], 0)
            peak = np.add(np.unravel_index(own.argmax(), own.shape), [side.start for side in boxes[index]])
            rows.append((*(peak * [1, 2, 2]), 4 * sizes[index]))
        name = f"σ = {arcsec}″" + (", sky lines masked" if masked else "")
        found[name] = identify(Table(rows=rows, names=("Z_PIX", "Y_PIX", "X_PIX", "voxels")), mock)
    return found


def outcome(rows: Table, mock: Mock) -> Table:
    """The true nebulae, with the number of their rows and the measurements of the first."""
    nebulae = mock.nebulae["SHAPE", "SIZE", "SNR", "FLUX"]
    nebulae["rows"] = np.bincount(rows["nebula"][rows["nebula"] >= 0], minlength=len(nebulae))
    first = rows[rows["is"] == NEBULA]
    nebulae["ratio"], nebulae["error"] = np.full((2, len(nebulae)), np.nan)
    for name, column in (("ratio", "FLUX"), ("error", "FLUX_ERR")):
        nebulae[name][first["nebula"]] = first[column].value / nebulae["FLUX"].value[first["nebula"]]
    return nebulae


def mean_and_error(values: list[float]) -> str:
    """With the standard error of the mean."""
    return f"{np.mean(values):.2f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.2f}"


def print_recovery(nebulae: Table) -> None:
    """What became of each kind of nebula."""
    print("\n| nebulae | count | found | as one row | and with the flux within 30 % | ", end="")
    print("median flux over the truth | flux within its error |")
    print("| --- " * 7 + "|")
    strong, size = nebulae["SNR"] >= 10, nebulae["SIZE"]
    parts = {"S/N 10–40": strong} | {
        shape: strong & (nebulae["SHAPE"] == shape) for shape in np.unique(nebulae["SHAPE"])
    }
    parts |= {
        f"half-light radius {a}–{b}″": strong & (size >= a) & (size < b)
        for a, b in ((0.5, 1), (1, 2.5), (2.5, 5))
    }
    parts |= {"S/N 10–14": strong & (nebulae["SNR"] < 14), "S/N 6–10": ~strong}
    for name, chosen in parts.items():
        part = nebulae[chosen]
        good = (part["rows"] == 1) & (np.abs(part["ratio"] - 1) < 0.3)
        covered = (np.abs(part["ratio"] - 1) < part["error"])[part["rows"] > 0]
        shares = (f"{100 * np.mean(a):.0f} %" for a in (part["rows"] > 0, part["rows"] == 1, good))
        print(
            f"| {name} | {len(part)} | {' | '.join(shares)} | "
            f"{np.nanmedian(part['ratio']):.2f} | {100 * covered.mean():.0f} % |"
        )


def best_cut(regions: list[dict[str, Table]], most: float, forgiven: bool) -> str:
    """The most nebulae that any variant and size cut give at a mean FDP of at most ``most``.

    If ``forgiven``, compact lines are not held against it, as if they had been removed by eye.
    """
    options = [(0, "none", 0)]
    for name in regions[0]:
        fields = [(field[name]["is"].value, field[name]["voxels"].value) for field in regions]
        for cut in np.unique([voxels for _, voxels in fields]):
            kept = [kind[(voxels >= cut) & ~(forgiven & (kind == COMPACT))] for kind, voxels in fields]
            if np.mean([false_share({"is": kind}) for kind in kept]) <= most:
                options.append((sum((kind == NEBULA).sum() for kind in kept), name, cut))
    return "{} ({}, {} voxels)".format(*max(options))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=7000)
    parser.add_argument("--case", nargs="+", default=list(CASES), choices=list(CASES))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for case in arguments.case:
        rows, nebulae, regions, warned = {alpha: [] for alpha in LEVELS}, [], [], 0
        first = arguments.first_seed + 100 * list(CASES).index(case)
        for seed in range(first, first + arguments.seeds):
            mock = simulate(SHAPE, seed, **CASES[case])
            cube = mock.cube.in_memory()
            result = detect(cube, LEVELS[0], recipe="extended")
            warned += not result.header["SYMMETRY"]
            for alpha in LEVELS:
                kept = select(result.extrema, load_recipe("extended", alpha=alpha)["select"].params).count
                rows[alpha].append(identify(result.lines[:kept], mock))
            nebulae.append(outcome(rows[LEVELS[0]][-1], mock))
            if case == "nebulae":
                regions.append(connected_regions(cube, mock))

        print(f"\n## {case}: {warned} symmetry warnings\n")
        print("| α | false share | nebulae | galaxies' lines | compact lines | noise | repeats |")
        print("| --- " * 7 + "|")
        for alpha, fields in rows.items():
            counts = np.bincount(np.concatenate([field["is"] for field in fields]).astype(int), minlength=5)
            print(
                f"| {alpha} | {mean_and_error([false_share(field) for field in fields])} | "
                f"{' | '.join(map(str, counts))} |"
            )
        if len(nebulae[0]):
            print_recovery(vstack(nebulae))
        if regions:
            print("\nNebulae found by connected regions:")
            ours = np.mean([false_share(field) for field in rows[LEVELS[0]]])
            for most, forgiven in itertools.product((ours, LEVELS[0]), (False, True)):
                label = f"FDP {most:.2f}" + (", compact lines forgiven" if forgiven else "")
                print(f"  {label}: {best_cut(regions, most, forgiven)}")


if __name__ == "__main__":
    main()
