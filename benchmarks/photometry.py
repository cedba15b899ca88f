"""How well the fluxes of injected lines are measured: bias, and the coverage of the 1-sigma errors.

    python benchmarks/photometry.py [--seeds 36] [--kind plain|lineless]

Lines of known flux are laid on a lattice in mock fields. The continuum and the noise are then estimated
as in a run, and each line is measured from its nearest voxel with no hint of its shape.
"""

import argparse

import numpy as np
from astropy.table import Table, vstack

from muse_empbh.cube import Cube, from_arrays
from muse_empbh.pipeline import load_recipe, run_stages
from muse_empbh.simulate import inject, simulate, truth_table
from muse_empbh.simulate.lines import emitter_shapes
from muse_empbh.stages.measure import measure_lines

SHAPE = (3681, 72, 72)
SIGNAL_TO_NOISE = (10, 30, 100)
SHAPES = (
    "point",
    "point, skewed",
    "point, [O II] doublet",
    "point, Halpha with [N II]",
    "compact",
    "extended",
)


def lattice(rng: np.random.Generator, cube: Cube) -> Table:
    """Lines far enough apart not to disturb one another, each with a shape and a S/N drawn in turn."""
    z, y, x = (a.ravel() for a in np.meshgrid(np.arange(60, SHAPE[0] - 60, 100), [20, 51], [20, 51]))
    turn = rng.permutation(len(z))
    lines = Table({"X_PIX": x + rng.uniform(-2, 2, len(z)), "Y_PIX": y + rng.uniform(-2, 2, len(z))})
    lines["LBDA_OBS"] = cube.wavelength[z] + rng.uniform(-10, 10, len(z))
    lines["SNR"] = np.take(SIGNAL_TO_NOISE, turn // len(SHAPES), mode="wrap")
    lines["SHAPE"] = shape = np.take(SHAPES, turn, mode="wrap")
    lines.update(emitter_shapes(rng, np.asarray(lines["LBDA_OBS"])))
    lines["SIZE"][np.char.startswith(shape, "point")] = 0
    lines["SIZE"][shape == "extended"] = rng.uniform(0.4, 0.8, np.sum(shape == "extended"))
    lines["SKEW"][np.isin(shape, SHAPES[:1] + SHAPES[2:4])] = 0
    lines["FWHM"][shape == SHAPES[2]] = 3.3
    return truth_table(cube, lines)


def companion(lines: Table, shape: str, wavelength_ratio: float, flux_ratio: float) -> Table:
    """A second line beside each line of one shape."""
    others = lines[lines["SHAPE"] == shape]
    others["LBDA_OBS"] *= wavelength_ratio
    others["FLUX"] *= flux_ratio
    return others


def measure_field(seed: int, kind: str) -> Table:
    """The ratio of measured to true flux, and the error-normalised residual, of one lattice."""
    field = simulate(SHAPE, seed, kind, emitters=0).cube
    lines = lattice(np.random.default_rng(seed), field)
    # The doublet is one row that must get both fluxes; the stronger [N II] line is a row of its own.
    doublet = companion(lines, SHAPES[2], 3729.88 / 3727.09, 1.3)
    listed = vstack([lines, companion(lines, SHAPES[3], 6585.27 / 6564.61, 0.6)])
    unlisted = companion(lines, SHAPES[3], 6549.86 / 6564.61, 0.2)
    flux, weight = inject(field, vstack([listed, doublet, unlisted])).read()
    with np.errstate(divide="ignore"):
        cube = from_arrays(flux, 1 / weight, wavelength=field.wavelength, wcs=field.wcs, fsf=field.fsf)
    products = run_stages(cube, load_recipe("default"), until="noise")

    rows = listed["X_PIX", "Y_PIX"]
    rows["Z_PIX"] = (listed["LBDA_OBS"].value - cube.wavelength[0]) / cube.channel_width
    found = measure_lines(cube, rows, products["continuum"], products["noise"], products["background"])
    measured, error = (found[name].value[: len(lines)] for name in ("FLUX", "FLUX_ERR"))
    true = lines["FLUX"].value * np.where(lines["SHAPE"] == SHAPES[2], 2.3, 1)
    return Table(
        [
            lines["SHAPE"],
            np.rint(lines["SNR"]),
            measured / true,
            (measured - true) / error,
            found["FLAGS"][: len(lines)],
        ],
        names=("shape", "snr", "ratio", "pull", "flags"),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=36)
    parser.add_argument("--kind", default="plain", help="lineless adds stars, galaxies and sky residuals")
    arguments = parser.parse_args()
    table = vstack([measure_field(seed, arguments.kind) for seed in range(arguments.seeds)])
    print(f"{len(table)} lines, {np.isnan(table['ratio']).sum()} not measured. Bias; coverage.\n")
    print("| line | " + " | ".join(f"S/N {snr}" for snr in SIGNAL_TO_NOISE) + " |")
    print("| --- " * (1 + len(SIGNAL_TO_NOISE)) + "|")
    for shape in SHAPES:
        cells = []
        for snr in SIGNAL_TO_NOISE:
            part = table[(table["shape"] == shape) & (table["snr"] == snr)]
            bias, error = np.nanmean(part["ratio"]) - 1, np.nanstd(part["ratio"]) / np.sqrt(len(part))
            cells.append(
                f"{100 * bias:+.1f} ± {100 * error:.1f} %; {100 * np.mean(abs(part['pull']) < 1):.0f} %"
            )
        print(f"| {shape} | {' | '.join(cells)} |")
    wild = table[~((table["ratio"] > 1 / 3) & (table["ratio"] < 3))]
    print(
        f"\n{len(wild)} are off by a factor of 3 or more, {np.count_nonzero(wild['flags'])} of them flagged."
    )


if __name__ == "__main__":
    main()
