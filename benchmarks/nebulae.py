"""The recipe `extended` on mock nebulae, beside the usual search by connected regions.

    python benchmarks/nebulae.py [--seeds 10] [--first-seed 7000] [--case NAME ...]

The usual search smooths the cube, keeps the voxels above 2σ, and lists the connected regions above some size.
It is given our cleaned cube, with the objects masked, and its smoothing and size cut are chosen from the
truth.
"""

import argparse
import warnings

import numpy as np
from astropy.table import Table, vstack
from scipy import ndimage

from muse_empbh import detect
from muse_empbh.cube import Cube, from_arrays
from muse_empbh.pipeline import load_recipe, run_stages
from muse_empbh.simulate import Mock, match_nebulae, simulate
from muse_empbh.stages.diffuse import DiffuseParameters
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


def in_memory(cube: Cube) -> Cube:
    """The cube, computed once."""
    flux, weight = cube.read()
    with np.errstate(divide="ignore"):
        return from_arrays(flux, 1 / weight, wavelength=cube.wavelength, wcs=cube.wcs, fsf=cube.fsf)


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


def connected_regions(cube: Cube, mock: Mock) -> dict[float, Table]:
    """For each smoothing, the 150 largest regions above 2σ."""
    made = run_stages(cube, load_recipe("extended"), until="nuisance")
    flux, weight = made["cube"].read()
    sky, found = made["background"].mask, {}
    weight *= sky
    for arcsec in SMOOTHINGS:
        sigma = np.array([1, *[arcsec / cube.pixel_scale] * 2])
        variance = ndimage.gaussian_filter(weight, sigma / 2**0.5, mode="constant", truncate=3)
        snr = ndimage.gaussian_filter(flux * weight, sigma, mode="constant", truncate=3)
        snr /= np.sqrt(np.where(variance > 1e-3 * variance.mean(), variance, np.inf))
        # As is usual, the noise is rescaled to the scatter of each channel, here over a few of them.
        snr /= np.maximum(
            ndimage.median_filter(1.4826 * np.median(np.abs(snr[:, sky][:, ::5]), axis=1), 15), 1e-9
        )[:, None, None]
        labels, _ = ndimage.label(snr > 2)
        sizes, boxes = np.bincount(labels.ravel())[1:], ndimage.find_objects(labels)
        rows = []
        for index in np.argsort(-sizes)[:150]:
            own = np.where(labels[boxes[index]] == index + 1, snr[boxes[index]], 0)
            peak = np.add(np.unravel_index(own.argmax(), own.shape), [side.start for side in boxes[index]])
            rows.append((*peak, sizes[index]))
        found[arcsec] = identify(Table(rows=rows, names=("Z_PIX", "Y_PIX", "X_PIX", "voxels")), mock)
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
    print("\n| nebulae | count | found | as one row | and flux within 30 % | median flux | errors cover |")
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


def best_cut(regions: list[dict[float, Table]], most: float) -> str:
    """The most nebulae that any smoothing and size cut give at a mean FDP of at most ``most``."""
    options = [(0, 0.0, 0)]
    for arcsec in SMOOTHINGS:
        for cut in np.unique(np.concatenate([field[arcsec]["voxels"] for field in regions]))[::-1]:
            kept = [field[arcsec]["is",][field[arcsec]["voxels"] >= cut] for field in regions]
            if (share := np.mean([false_share(rows) for rows in kept])) <= most:
                options.append((sum((rows["is"] == NEBULA).sum() for rows in kept), arcsec, cut))
            elif share > 0.7 and max(map(len, kept)) > 30:
                break
    return "{} (σ = {}″, {} voxels)".format(*max(options))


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
            cube = in_memory(mock.cube)
            result = detect(cube, LEVELS[0], recipe="extended")
            warned += not result.header["SYMMETRY"]
            for alpha in LEVELS:
                kept = select(result.extrema, load_recipe("extended", alpha=alpha)["select"].params).count
                rows[alpha].append(identify(result.lines[:kept], mock))
            nebulae.append(outcome(rows[LEVELS[0]][-1], mock))
            if case == "nebulae":
                regions.append(connected_regions(cube, mock))

        print(f"\n## {case}: {warned} symmetry warnings\n")
        print(
            "| α | FDP | nebulae | galaxies' lines | compact lines | noise | repeats |\n" + "| --- " * 7 + "|"
        )
        for alpha, fields in rows.items():
            counts = np.bincount(np.concatenate([field["is"] for field in fields]).astype(int), minlength=5)
            print(
                f"| {alpha} | {mean_and_error([false_share(field) for field in fields])} | "
                f"{' | '.join(map(str, counts))} |"
            )
        if len(nebulae[0]):
            print_recovery(vstack(nebulae))
        if regions:
            ours = np.mean([false_share(field) for field in rows[LEVELS[0]]])
            print(
                f"\nConnected regions, at our FDP: {best_cut(regions, ours)}; "
                f"at α: {best_cut(regions, LEVELS[0])}"
            )


if __name__ == "__main__":
    main()
