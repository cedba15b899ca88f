"""What `extract` makes of catalogues whose truth is known: its false share, its depth and its fluxes.

    python benchmarks/targets.py [--seeds 10] [--first-seed 0] [--kinds deep hostile lineless pairs]

Each field is searched once, and several catalogues are then measured in it. Prints Markdown tables.
"""

import warnings

import numpy as np
from astropy.table import Table, vstack
from galaxies import held
from purity import on_fields, print_table
from scipy.spatial import KDTree

from muse_empbh import detect
from muse_empbh.extract import extract
from muse_empbh.simulate import inject, match, simulate, truth_table
from muse_empbh.stages.rest_lines import air_to_vacuum

KINDS = {
    "deep": {"kind": "deep"},
    "hostile": {"kind": "hostile", "counts": 30},
    "lineless": {"kind": "lineless"},
    "pairs": {"kind": "plain", "emitters": 0, "sky_residuals": True},
}
ALPHAS = (0.2, 0.05)
LEVELS = ((0, 2), (2, 4), (4, 7), (7, 15), (15, np.inf))
OIII = 5008.24
CLEAR = 5
"""An empty target lies at least this many spaxels from every line."""
SURE_SNR = 2
"""A galaxy whose lines together are fainter than this is found only by luck, and is not counted as a gain."""


def empty_targets(mock, rng, count):
    """Places away from every line, each with a redshift that is nothing's."""
    x, y = rng.uniform(0, np.subtract(mock.cube.shape[:0:-1], 1), (4 * count, 2)).T
    table = Table(
        {"X_PIX": x, "Y_PIX": y, "Z": rng.uniform(0.1, 6.5, len(x)), "REAL": np.zeros(len(x), bool)}
    )
    if len(mock.truth):
        lines = KDTree(np.column_stack([mock.truth["X_PIX"], mock.truth["Y_PIX"]]))
        table = table[lines.query(np.column_stack([x, y]))[0] > CLEAR]
    return table[:count]


def imaged(mock):
    """The imaging's objects, with their true redshifts. Those that have a line in the cube are real."""
    table, z = mock.imaging["ID", "RA", "DEC"], dict(mock.objects.iterrows("OBJECT_ID", "REDSHIFT"))
    table["X_PIX"], table["Y_PIX"] = mock.cube.wcs.world_to_pixel_values(table["RA"], table["DEC"])
    table["Z"], table["REAL"] = [z[n] for n in table["ID"]], np.isin(table["ID"], mock.truth["OBJECT_ID"])
    return table["ID", "X_PIX", "Y_PIX", "Z", "REAL"]


def changed(table, **columns):
    table = table.copy()
    for name, values in columns.items():
        table[name] = values
    return table


def deep_catalogues(mock, rng):
    galaxies = imaged(mock)
    few = vstack([galaxies[galaxies["REAL"]][::4], empty_targets(mock, rng, 600)])
    moved = changed(galaxies, X_PIX=galaxies["X_PIX"] + 0.2 / mock.cube.pixel_scale)
    loose = 0.05 * (1 + galaxies["Z"])
    return {
        "imaging": galaxies,
        "imaging, offset by 0.2″": moved,
        "95 % empty": few,
        "all empty": empty_targets(mock, rng, 300),
        "imaging, photometric": changed(galaxies, Z=galaxies["Z"] + rng.normal(0, loose), Z_ERR=loose),
    }


def hostile_catalogues(mock, rng):
    """Each emitter has one line, which is called [O III] or [O II]."""
    emitters = mock.truth[mock.truth["KIND"] == "emitter"][:30]
    z = air_to_vacuum(emitters["LBDA_OBS"]) / np.where(emitters["LBDA_OBS"] > 5100, OIII, 3728.48) - 1
    real = changed(emitters["X_PIX", "Y_PIX"], Z=z, REAL=True)
    return {
        "95 % empty": vstack([real, empty_targets(mock, rng, 600)]),
        "all empty": empty_targets(mock, rng, 300),
    }


def lineless_catalogues(mock, rng):
    objects = changed(mock.objects["X_PIX", "Y_PIX"], Z=mock.objects["REDSHIFT"], REAL=False)
    wrong = changed(objects, Z=rng.uniform(0.05, 1.4, len(objects)))
    return {"bright continua": objects, "bright continua, wrong redshifts": wrong}


def with_pairs(mock, rng):
    """Bright, resolved emitters. Each has a target 0.7″ to 1.6″ away at its redshift, and half are empty."""
    (_, ny, nx), cube = mock.cube.shape, mock.cube
    y, x = (
        axis.ravel() + rng.uniform(-1, 1, axis.size)
        for axis in np.mgrid[14 : ny - 12 : 23, 14 : nx - 12 : 23]
    )
    wavelength, count = rng.uniform(5100, cube.wavelength[-20], len(x)), len(x)
    bright = {"SNR": np.exp(rng.uniform(np.log(10), np.log(200), count)), "SIZE": rng.uniform(0, 0.4, count)}
    angle, apart = rng.uniform(0, 2 * np.pi, count), rng.uniform(0.7, 1.6, count) / cube.pixel_scale
    faint = {
        "X_PIX": x + apart * np.cos(angle),
        "Y_PIX": y + apart * np.sin(angle),
        "SNR": np.full(count, 8.0),
    }
    lines = vstack([Table({"X_PIX": x, "Y_PIX": y, **bright}), changed(Table(faint), SIZE=0.0)])
    lines["LBDA_OBS"], lines["FWHM"] = np.tile(wavelength, 2), 4.0
    lines, real = truth_table(cube, lines), np.r_[np.ones(count, bool), np.arange(count) % 2 == 0]
    table = changed(lines["X_PIX", "Y_PIX"], Z=air_to_vacuum(lines["LBDA_OBS"]) / OIII - 1, REAL=real)
    table["TRUE_FLUX"], table["FAINT"] = real * lines["FLUX"].value, np.arange(2 * count) >= count
    return inject(cube, lines[real]), table


def faint_lines(cube, rng):
    """Point sources with one line each, of an S/N from 0.5 to 30 and a width from 3 to 6 Å."""
    (_, ny, nx), step = cube.shape, 9
    y, x = (
        axis.ravel() + rng.uniform(-1, 1, axis.size)
        for axis in np.mgrid[8 : ny - 8 : step, 8 : nx - 8 : step]
    )
    wavelength = rng.uniform(5100, cube.wavelength[-20], len(x))
    snr, width = np.exp(rng.uniform(np.log(0.5), np.log(30), len(x))), rng.uniform(3, 6, len(x))
    lines = truth_table(
        cube, Table({"X_PIX": x, "Y_PIX": y, "LBDA_OBS": wavelength, "SNR": snr, "FWHM": width})
    )
    table = changed(
        lines["X_PIX", "Y_PIX", "SNR"], Z=air_to_vacuum(wavelength) / OIII - 1, TRUE_FLUX=lines["FLUX"].value
    )
    return inject(cube, lines), table


def counts(found, real):
    """For each level, the true and the false detections."""
    kept = [(found.targets["QVALUE"] <= alpha) | found.targets["OBVIOUS"] for alpha in ALPHAS]
    return [(int(np.sum(own & real)), int(np.sum(own & ~real))) for own in kept]


def of_one_line(found, name):
    """Each target's flux in that line, with the target's own columns."""
    fluxes = found.fluxes[found.fluxes["LINE"] == name]
    return changed(
        found.targets[fluxes["TARGET"] - 1], FLUX=fluxes["FLUX"].value, FLUX_ERR=fluxes["FLUX_ERR"].value
    )


def galaxy_fluxes(found, truth):
    """Each true line of the imaged galaxies, beside its measurement. A doublet's members are added."""
    rows = []
    for number, row in zip(found.targets["ID"][found.fluxes["TARGET"] - 1], found.fluxes, strict=True):
        window = 5e-3 if row["LINE"] == "LYALPHA" else 1.2e-3
        own = (truth["OBJECT_ID"].value == number) & (
            np.abs(truth["LBDA_OBS"].value / row["LBDA_OBS"] - 1) < window
        )
        if own.any():
            true, snr = truth["FLUX"].value[own].sum(), np.linalg.norm(truth["SNR"].value[own])
            rows.append((row["LINE"], row["FLUX"], row["FLUX_ERR"], true, snr))
    return Table(rows=rows, names=("LINE", "FLUX", "FLUX_ERR", "TRUE_FLUX", "SNR"))


def depth(found, table, result, truth):
    """Of the galaxies with lines that can be seen: how many are detected, and how many the search lists."""
    total = np.sqrt([np.sum(truth["SNR"][truth["OBJECT_ID"] == n] ** 2) for n in table["ID"]])
    line, seen = match(result.lines, truth).line, total >= SURE_SNR
    blind = np.isin(table["ID"], truth["OBJECT_ID"][line[line >= 0]])
    return int(np.sum(seen & found.targets["DETECTED"])), int(np.sum(seen & blind))


def measure(task):
    kind, seed, shape = task
    warnings.simplefilter("ignore")
    mock, rng = simulate(shape, seed, **KINDS[kind]), np.random.default_rng([seed, 1])
    cube, outcome = held(mock.cube), {"counts": {}, "depth": {}, "fluxes": {}}
    if kind == "pairs":
        cube, table = with_pairs(mock, rng)
        found = extract(held(cube), table, threads=1)
        outcome["counts"]["beside a bright line", True] = counts(found, table["REAL"])
        outcome["fluxes"]["beside a bright line"] = (lines := of_one_line(found, "OIII5007"))[lines["FAINT"]]
        outcome["fluxes"]["beside a bright line"]["SNR"] = 8 * lines["REAL"][lines["FAINT"]]
        cube, table = faint_lines(held(mock.cube), rng)
        stacked = extract(held(cube), table[table["SNR"] < 3], stack=True, threads=1)
        [line] = stacked.stack_fluxes[stacked.stack_fluxes["LINE"] == "OIII5007"]
        outcome["stack"] = line["MEAN"], line["MEAN_ERR"], stacked.targets["TRUE_FLUX"].mean()
        outcome["fluxes"]["point sources"] = of_one_line(extract(held(cube), table, threads=1), "OIII5007")
        return outcome

    result = detect(cube, per="source", threads=1)
    make = {"deep": deep_catalogues, "hostile": hostile_catalogues, "lineless": lineless_catalogues}[kind]
    for name, table in make(mock, rng).items():
        for known in (True, False) if "Z_ERR" not in table.colnames else (True,):
            found = extract(cube, table if known else changed(table, Z=np.nan), result=result, threads=1)
            outcome["counts"][name, known] = counts(found, table["REAL"])
            if name.startswith("imaging"):
                outcome["depth"][name, known] = depth(found, table, result, mock.truth)
            if name.startswith("imaging") and known and "Z_ERR" not in table.colnames:
                fluxes = galaxy_fluxes(found, mock.truth)
                outcome["fluxes"][f"{name}: Lyα"] = fluxes[fluxes["LINE"] == "LYALPHA"]
                outcome["fluxes"][f"{name}: other lines"] = fluxes[fluxes["LINE"] != "LYALPHA"]
    return outcome


def _share(true, false):
    shares = false / np.maximum(true + false, 1)
    return f"{shares.mean():.3f} ± {shares.std(ddof=1) / np.sqrt(len(shares)):.3f}"


def _bias(rows):
    """The sum of the fluxes over that of the true ones, and the share that lies within its error."""
    if len(rows) < 10:
        return ""
    residual, total = rows["FLUX"] - rows["TRUE_FLUX"], rows["TRUE_FLUX"].sum()
    within = f"{np.mean(np.abs(residual) < rows['FLUX_ERR']):.0%}"
    if not total:
        return f"{np.mean(residual / rows['FLUX_ERR']):+.2f}σ ({within})"
    error = np.sqrt(len(rows)) * np.std(residual - rows["TRUE_FLUX"] * residual.sum() / total) / total
    return f"{1 + residual.sum() / total:.2f} ± {error:.2f} ({within})"


def report(results):
    rows, gains, fluxes = [], [], []
    for kind, fields in results.items():
        for name, known in fields[0]["counts"]:
            true, false = np.array([field["counts"][name, known] for field in fields]).T
            shares = [_share(*pair) for pair in zip(true, false, strict=True)]
            rows.append([kind, name, "given" if known else "none", f"{true[0].mean():.1f}", *shares])
        for name, known in fields[0]["depth"]:
            ours, blind = np.sum([field["depth"][name, known] for field in fields], axis=0)
            gains.append([name, "given" if known else "none", ours, blind, f"{ours / blind:.2f}"])
        for name in fields[0]["fluxes"]:
            lines = vstack(
                [field["fluxes"][name]["FLUX", "FLUX_ERR", "TRUE_FLUX", "SNR"] for field in fields]
            )
            fluxes.append(
                [name, *(_bias(lines[(lines["SNR"] >= low) & (lines["SNR"] < high)]) for low, high in LEVELS)]
            )
    if "pairs" in results:
        mean, error, true = np.transpose([field["stack"] for field in results["pairs"]])
        ratio = f"{mean.sum() / true.sum():.2f} ± {np.linalg.norm(error) / true.sum():.2f}"
        print(f"The stack of the point sources under an S/N of 3 has {ratio} of their flux.\n")
    levels = [f"false share at α = {alpha}" for alpha in ALPHAS]
    print_table(["field", "catalogue", "redshifts", "true detections", *levels], rows)
    print_table(["catalogue", "redshifts", "detected", "listed by the blind search", "ratio"], gains)
    print_table(["lines", *(f"S/N {low}–{high}".replace("–inf", " up") for low, high in LEVELS)], fluxes)


if __name__ == "__main__":
    report(on_fields(measure, KINDS, __doc__))
