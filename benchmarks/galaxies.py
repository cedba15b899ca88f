"""Purity, depth, redshifts and probabilities of sources, on mock fields with a deep field's galaxies.

    python benchmarks/galaxies.py [--seeds 10] [--first-seed 0] [--kinds deep crowded hostile]

A source is true if its strongest line is. A second source on one galaxy is neither true nor false.
Prints Markdown tables.
"""

import tempfile
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from astropy.table import Table, vstack
from purity import mean, on_fields, print_table

from muse_empbh._data import read_data
from muse_empbh.pipeline import load_recipe, run_stages
from muse_empbh.pipeline.runner import run_steps
from muse_empbh.resources import Resources
from muse_empbh.simulate import match, match_sources, simulate

ALPHAS = (0.05, 0.1, 0.2)
KINDS = {
    "deep": {"kind": "deep"},
    "crowded": {"kind": "deep", "population": 3},
    "hostile": {"kind": "hostile", "population": 1, "emitters": 0},
}
USUAL_TESTS = ("per line", "per source", "counterparts")
EDGES = (0, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 1.01)
ONE_THREAD = Resources(threads=1)


def held(cube):
    flux, weight = cube.read()

    def read_into(start, f, w):
        f[:], w[:] = flux[start : start + len(f)], weight[start : start + len(f)]

    return replace(cube, read_into=read_into)


def resume(products, after, skip=("measure", "fsf"), **options):
    recipe = load_recipe(**options)
    steps = [step for step in recipe.steps[recipe.names.index(after) + 1 :] if step.name not in skip]
    products = products | {"recipe": recipe}
    run_steps(steps, products, ONE_THREAD)
    return products


def by_strongest_line(products):
    """The same sources, each scored by its strongest line alone."""
    extrema = products["extrema"]
    maxima, minima = (
        replace(peaks, source_score=peaks.score + 0 * peaks.source_score)
        for peaks in (extrema.maxima, extrema.minima)
    )
    return products | {"extrema": replace(extrema, maxima=maxima, minima=minima)}


def catalogues(mock, rng):
    """The imaging as it is; moved by 1″; moved beyond the search; and at random places."""
    imaging = mock.imaging
    moved, lost, random = imaging.copy(), imaging.copy(), imaging.copy()
    moved["RA"], moved["DEC"] = moved["RA"] + 0.8 / 3600 / 0.885, moved["DEC"] - 0.6 / 3600
    lost["DEC"] += 5 / 3600
    random["RA"] = rng.permutation(random["RA"])
    return {"counterparts": imaging, "moved by 1″": moved, "moved by 5″": lost, "at random": random}


def wrong_priors(rng):
    """Each type three times too common or too rare, and likewise its equivalent width."""
    types = read_data("galaxy_types")
    lyman = np.where(types["TYPE"] == "LYMAN", 3.0, 1.0)
    shuffled = 3.0 ** rng.choice([-1, 1], (2, len(types)))
    changes = {"Lyα × 3": (lyman, 1), "Lyα / 3": (1 / lyman, 1), "all × or / 3": shuffled}
    for name, (share, width) in changes.items():
        changed = types.copy()
        changed["SHARE"], changed["EW"] = types["SHARE"] * share, types["EW"] * width
        yield name, changed


def judged(products, mock):
    """SOURCES, with whether each is real, the first on its galaxy, and at the right redshift."""
    sources, outcome = products["grouping"].sources.copy(), match_sources(products["lines"], mock.truth)
    owner = mock.truth["OBJECT_ID"][outcome.line]
    z = dict(zip(mock.objects["OBJECT_ID"], mock.objects["REDSHIFT"], strict=True))
    true_z = np.array([z[number] for number in owner])
    sources["REAL"], sources["FIRST"] = outcome.line >= 0, (outcome.line >= 0) & ~outcome.repeated
    sources["RIGHT"] = np.abs(sources["Z_BEST"] - true_z) <= 0.002 * (1 + true_z)
    sources["OWNER"] = owner
    return sources[[name for name in sources.colnames if not name.startswith("CP_")]]


def tally(products, mock):
    outcome = match_sources(products["lines"], mock.truth)
    return outcome.fdp, outcome.n_true, outcome.n_repeated


def measure(task):
    kind, seed, shape = task
    mock, rng = simulate(shape, seed, **KINDS[kind]), np.random.default_rng(seed)
    vetoed = run_stages(held(mock.cube), load_recipe(), ONE_THREAD, until="veto")
    weighed = vetoed.copy()
    run_steps([load_recipe()["evidence"]], weighed, ONE_THREAD)
    counts, redshifts, rows = {}, {}, {}
    with tempfile.TemporaryDirectory() as folder:
        runs = {"per line": (weighed, {}), "strongest line": (by_strongest_line(weighed), {"per": "source"})}
        runs["per source"] = weighed, {"per": "source"}
        for number, (name, table) in enumerate(catalogues(mock, rng).items()):
            table.write(path := Path(folder, f"{number}.fits"))
            runs[name] = weighed, {"per": "source", "counterparts": path}
        for name, (products, options) in runs.items():
            for alpha in ALPHAS:
                done = resume(products, "evidence", alpha=alpha, **options)
                counts[name, alpha] = tally(done, mock)
            if name in USUAL_TESTS:
                sources = judged(done, mock)
                rows[f"SOURCES, {name}"] = sources["P_REAL", "REAL"]
                for table in ("lines", "candidates"):
                    real = match(done[table], mock.truth).line >= 0
                    rows[f"{table.upper()}, {name}"] = Table({"P_REAL": done[table]["P_REAL"], "REAL": real})
        done = resume(weighed, "evidence", skip=(), per="source")
        redshifts["as shipped"] = judged(done, mock)
        for name, types in wrong_priors(rng):
            types.write(path := Path(folder, "types.ecsv"), overwrite=True)
            redshifts[name] = judged(resume(vetoed, "veto", per="source", set={"evidence.types": path}), mock)
    bound = done["selection"].summary["most_false"], np.count_nonzero(~redshifts["as shipped"]["REAL"])
    return counts, redshifts, rows, bound


def calibration(stated, happened):
    """For each bin of a stated probability: how often the statement came true, and of how many."""
    bins = np.digitize(stated, EDGES) - 1
    cells = [happened[bins == k] for k in range(len(EDGES) - 1)]
    return [f"{hit.mean():.2f} of {len(hit)}" if len(hit) >= 20 else "—" for hit in cells]


def report(fields):
    usual, trials = [], []
    for kind in fields:
        own = [field[0] for field in fields[kind]]
        for name in dict.fromkeys(name for name, _ in own[0]):
            runs = np.array([[counts[name, alpha] for alpha in ALPHAS] for counts in own])
            cells = [*(mean(runs[:, k, 0], 3) for k in range(3)), mean(runs[:, 2, 1], 1)]
            table = usual if name in USUAL_TESTS else trials
            table.append([kind, name, *cells, f"{runs[:, 2, 2].mean():.1f}"])
    header = [*(f"false share at {alpha}" for alpha in ALPHAS), "true sources at 0.2", "repeats"]
    print_table(["field", "test", *header], usual)
    print_table(["field", "trial", *header], trials)

    everything = [field for kind in fields for field in fields[kind]]
    table, columns = [], {}
    for name in everything[0][1]:
        true = vstack([field[1][name][field[1][name]["FIRST"]] for field in everything])
        shares = true["RIGHT"], true["Z_PROB"], np.isfinite(true["Z"])
        table.append([name, len(true), *(f"{np.mean(share):.2f}" for share in shares)])
        columns[f"Z_PROB, priors {name}"] = calibration(true["Z_PROB"], true["RIGHT"])
    print_table(["priors", "true sources", "Z_BEST right", "mean Z_PROB", "with Z"], table)
    for name in everything[0][2]:
        rows = vstack([field[2][name] for field in everything])
        columns[f"P_REAL in {name}"] = calibration(rows["P_REAL"], rows["REAL"])
    bins = [f"{low:g}–{min(high, 1):g}" for low, high in pairwise(EDGES)]
    print_table(["stated probability", *columns], zip(bins, *columns.values(), strict=True))

    print(f"MAXFALSE held in {sum(field[3][0] >= field[3][1] for field in everything)} of {len(everything)}.")


if __name__ == "__main__":
    report(on_fields(measure, KINDS, __doc__))
