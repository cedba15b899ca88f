"""How well the fluxes of injected lines are measured: bias, and the coverage of the 1-sigma errors.

    python benchmarks/photometry.py [--seeds 48] [--first-seed 6000] [--kind plain|lineless]

Lines of known flux are laid on a lattice in mock fields. The continuum and the noise are then estimated
as in a run, and each line is measured from its nearest voxel with no hint of its shape.
"""

import argparse

import numpy as np
from astropy.table import Table, vstack

from muse_empbh.cube import Cube, from_arrays
from muse_empbh.pipeline import load_recipe, run_stages
from muse_empbh.simulate import inject, simulate
from muse_empbh.simulate.lines import all_patches, complete_lines, emitter_shapes, signal_to_noise
from muse_empbh.simulate.noise import MUSE_CORRELATION
from muse_empbh.stages.annotate import measure_lines

SHAPE = (3681, 84, 84)
SIGNAL_TO_NOISE = (10, 20, 40, 100)
HALF_LIGHT_PER_SCALE, LIGHT_SPEED = 1.678, 299_792
SHAPES = (
    "point",
    "point, skewed",
    "point, [O II] doublet",
    "point, Hα with [N II]",
    "compact",
    "extended",
    "halo",
    "halo, flattened and off-centre",
    "halo, broader and redder",
    "halo of two scales",
    "halo of four clumps",
    "halo, double-peaked",
)


def emitter(rng: np.random.Generator, shape: str, place: dict) -> tuple[list[dict], list[dict], dict]:
    """The parts of a line of unit flux, the other lines in its spectrum, and what is known of its shape."""
    line = place | {name: values[0] for name, values in emitter_shapes(rng, np.r_[place["LBDA_OBS"]]).items()}
    line |= {"FLUX": 1.0} | ({"SIZE": 0.0} if shape.startswith("point") else {})
    line |= {"SKEW": 0.0} if shape in (SHAPES[0], *SHAPES[2:4]) else {}
    known = {"skew": line["SKEW"], "share": np.nan, "scale": np.nan, "separation": np.nan}

    def shifted(part: dict, speed: float, share: float) -> dict:
        return part | {"LBDA_OBS": part["LBDA_OBS"] * (1 + speed / LIGHT_SPEED), "FLUX": share * part["FLUX"]}

    if shape == SHAPES[2]:
        return [shifted(line | {"FWHM": 3.3}, *part) for part in ((0, 1 / 2.3), (224, 1.3 / 2.3))], [], known
    if shape == SHAPES[3]:
        return [line], [shifted(line, 944, 0.6), shifted(line, -674, 0.2)], known
    if not shape.startswith("halo"):
        return [line | ({"SIZE": rng.uniform(0.4, 0.8)} if shape == "extended" else {})], [], known

    share, scale = known["share"], known["scale"] = rng.uniform(0.3, 0.8), rng.uniform(0.3, 0.9)
    core = line | {"FLUX": 1 - share, "SIZE": rng.uniform(0, 0.2)}
    halo = line | {"FLUX": share, "SIZE": HALF_LIGHT_PER_SCALE * scale, "AXIS_RATIO": 1.0}

    def moved(spaxels: float) -> dict:
        return {name: place[name] + rng.normal(0, spaxels) for name in ("X_PIX", "Y_PIX")}

    halos = [halo]
    if shape == SHAPES[7]:
        halos = [halo | moved(1.5) | {"AXIS_RATIO": 0.5, "SIZE": 1.3 * halo["SIZE"]}]
    elif shape == SHAPES[8]:
        halos = [shifted(halo | {"FWHM": 1.5 * halo["FWHM"]}, 60, 1)]
    elif shape == SHAPES[9]:
        halos = [halo | {"FLUX": share / 2, "SIZE": factor * halo["SIZE"]} for factor in (0.5, 1.5)]
    elif shape == SHAPES[10]:
        halos = [halo | moved(4 * scale) | {"FLUX": share / 4, "SIZE": scale} for _ in range(4)]
    elif shape == SHAPES[11]:
        known["separation"], blue = rng.uniform(300, 550), rng.uniform(0.2, 0.4)
        red = [shifted(part, 0, 1 - blue) for part in (core, halo)]
        mirrored = [part | {"SKEW": -part["SKEW"]} for part in (core, halo)]
        return red + [shifted(part, -known["separation"], blue) for part in mirrored], [], known
    return [core, *halos], [], known


def lattice(rng: np.random.Generator, cube: Cube, weight: np.ndarray) -> tuple[Table, Table, Table]:
    """The lines, all that is injected, and the rows to measure. Each has a shape and a S/N drawn in turn."""
    corners = [(26, 26), (57, 57), (26, 57), (57, 26)]
    truth, parts, listed = [], [], []
    channels = np.arange(60, SHAPE[0] - 60, 24)
    for index, turn in enumerate(rng.permutation(len(channels))):
        y, x = corners[index % 4] + rng.uniform(-2, 2, 2)
        place = {"X_PIX": x, "Y_PIX": y, "LBDA_OBS": cube.wavelength[channels[index]] + rng.uniform(-3, 3)}
        shape, snr = SHAPES[turn % len(SHAPES)], SIGNAL_TO_NOISE[turn // len(SHAPES) % len(SIGNAL_TO_NOISE)]
        own, others, known = emitter(rng, shape, place)
        light, corner = all_patches(cube, complete_lines(cube, Table(own))).draw(cube.shape)
        box = tuple(slice(first, first + size) for first, size in zip(corner, light.shape, strict=True))
        flux = snr / signal_to_noise(light, weight[box], MUSE_CORRELATION)
        truth.append(place | known | {"shape": shape, "snr": snr, "flux": flux})
        parts += [part | {"FLUX": flux * part["FLUX"]} for part in own + others]
        listed += others[:1]  # the stronger [N II] line is a row of its own
    rows = vstack([Table(table)["X_PIX", "Y_PIX", "LBDA_OBS"] for table in (truth, listed)])
    rows["Z_PIX"] = (rows["LBDA_OBS"].value - cube.wavelength[0]) / cube.channel_width
    return Table(truth), Table(parts), rows


def make_field(seed: int, kind: str) -> tuple[Table, Table, Cube]:
    """The truth, the rows to measure, and the cube."""
    field = simulate(SHAPE, seed, kind, emitters=0).cube
    flux, weight = field.read()
    grid = {"wavelength": field.wavelength, "wcs": field.wcs, "fsf": field.fsf}
    with np.errstate(divide="ignore"):
        variance = 1 / weight
    truth, parts, rows = lattice(np.random.default_rng(seed), field, weight)
    return (
        truth,
        rows,
        from_arrays(inject(from_arrays(flux, variance, **grid), parts).read()[0], variance, **grid),
    )


def measure_field(seed: int, kind: str) -> Table:
    """The truth of one lattice, with the measurements beside it."""
    truth, rows, cube = make_field(seed, kind)
    products = run_stages(cube, load_recipe("default"), until="noise")
    found = measure_lines(cube, rows, products["continuum"], products["noise"], products["background"])
    truth.update({name: found[name].value[: len(truth)] for name in found.colnames})
    return truth


def covered(part: Table, name: str, true: np.ndarray) -> str:
    """The share of the measured values that lie within their errors of the truth."""
    pulls = (part[name] - true) / part[f"{name}_ERR"]
    return f"{100 * np.mean(np.abs(pulls[np.isfinite(pulls)]) < 1):.0f} %"


def flux_cell(part: Table, name: str = "FLUX") -> str:
    """The median bias, half the range that holds 68 % of the ratios, and the coverage."""
    low, median, high = 100 * np.nanquantile(part[name] / part["flux"] - 1, [0.16, 0.5, 0.84])
    return f"{median:+.0f} ± {(high - low) / 2:.0f} %; {covered(part, name, part['flux'])}"


def print_tables(table: Table) -> None:
    """The fluxes, then the other measurements."""
    levels = [table[table["snr"] == snr] for snr in SIGNAL_TO_NOISE]

    def row(name: str, cell, shapes) -> None:
        print(
            f"| {name} | " + " | ".join(cell(t[np.isin(t["shape"], shapes)]) for t in [*levels, table]) + " |"
        )

    print(f"{len(table)} lines, {np.isnan(table['FLUX']).sum()} not measured. Bias ± scatter; coverage.\n")
    print("| line | " + " | ".join(f"S/N {snr}" for snr in SIGNAL_TO_NOISE) + " | all |")
    print("| --- " * (2 + len(SIGNAL_TO_NOISE)) + "|")
    for shape in SHAPES:
        row(shape, flux_cell, [shape])
    wild = table[~((table["FLUX"] > table["flux"] / 3) & (table["FLUX"] < 3 * table["flux"]))]
    print(f"\n{len(wild)} are off by a factor of 3 or more, {np.count_nonzero(wild['FLAGS'])} flagged.\n")
    if "HALO_SHARE" not in table.colnames:
        return

    def given(name: str):
        return lambda part: f"{100 * np.isfinite(part[name]).mean():.0f} %"

    def offset(name: str, true: str, digits: int):
        def cell(part: Table) -> str:
            if np.isfinite(part[name]).sum() < 5:
                return "—"
            return f"{np.nanmedian(part[name] - part[true]):+.{digits}f}; {covered(part, name, part[true])}"

        return cell

    row("`FLUX_COG`, point", lambda part: flux_cell(part, "FLUX_COG"), SHAPES[:1])
    row("`FLUX_COG`, halo", lambda part: flux_cell(part, "FLUX_COG"), ["halo"])
    for name, shapes in {"halo": ["halo"], "point": SHAPES[:2], "compact or extended": SHAPES[4:6]}.items():
        row(f"`HALO_SHARE` given, {name}", given("HALO_SHARE"), shapes)
    row("`HALO_SHARE`", offset("HALO_SHARE", "share", 2), ["halo"])
    row("`HALO_SCALE` (″)", offset("HALO_SCALE", "scale", 2), ["halo"])
    row("`ASYMMETRY`", offset("ASYMMETRY", "skew", 2), [SHAPES[1], "compact", "halo"])
    row("`PEAK_SEP` given, double-peaked", given("PEAK_SEP"), SHAPES[11:])
    row("`PEAK_SEP` given, single", given("PEAK_SEP"), SHAPES[:2] + SHAPES[4:11])
    row("`PEAK_SEP` (km/s)", offset("PEAK_SEP", "separation", 0), SHAPES[11:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=48)
    parser.add_argument("--first-seed", type=int, default=6000)
    parser.add_argument("--kind", default="plain", help="lineless adds stars, galaxies and sky residuals")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    print_tables(vstack([measure_field(seed, arguments.kind) for seed in seeds]))


if __name__ == "__main__":
    main()
