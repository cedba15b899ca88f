"""The false discovery rate of a survey's merged table, beside that of the union of its fields' catalogues.

python benchmarks/survey_fdr.py            # on simulated scores
python benchmarks/survey_fdr.py --cubes    # on mock cubes, through the default recipe
python benchmarks/survey_fdr.py --mosaics  # unique.fits, on overlapping mock pointings
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
from astropy.table import vstack

from muse_empbh import MuseEmpbhWarning, empbh
from muse_empbh.simulate import match, simulate, simulate_mosaic
from muse_empbh.survey import pooled_qvalues, run_survey

ALPHA, NOISE = 0.2, 2000
# Real lines in each of 20 fields, and how many fields repeat the scores of the one before.
SCORE_SURVEYS = {
    "60 lines in every field": ([60] * 20, 0),
    "from 0 to 114 lines": (list(range(0, 120, 6)), 0),
    "60 lines in 5 fields, 15 empty": ([60] * 5 + [0] * 15, 0),
    "60 lines in 1 field, 19 empty": ([60] + [0] * 19, 0),
    "all empty": ([0] * 20, 0),
    "60 lines in every field, same noise in pairs": ([60] * 20, 10),
}
CUBE_SURVEYS = {
    "40 emitters in every field": [40] * 6,
    "40 emitters in 2 fields, 4 empty": [40, 40, 0, 0, 0, 0],
}
MOSAICS = {
    "4 pointings, overlap 0.2, 40 emitters in each": {"pointings": 4, "overlap": 0.2, "emitters": 40},
    "4 pointings, overlap 0.6, 40 emitters in each": {"pointings": 4, "overlap": 0.6, "emitters": 40},
    "4 pointings, overlap 0.4, 12 emitters in each": {"pointings": 4, "overlap": 0.4, "emitters": 12},
}


def survey_of_scores(rng, signals, repeated):
    """Whether each row of the union is a real line, and whether it is in the merged table."""
    fields = []
    for count in signals[: len(signals) - repeated]:
        # Each field has its own noise distribution and its own size of null sample.
        tails, scale, n = rng.uniform(8, 40), rng.uniform(0.5, 2), int(NOISE * rng.uniform(0.6, 1))
        test, null = scale * rng.standard_t(tails, NOISE + count), scale * rng.standard_t(tails, n)
        test[:count] += scale * rng.uniform(2, 8, count)
        found = empbh(test, null, ALPHA)
        fields.append((found.pvalues[found.rejected], len(test), n, np.flatnonzero(found.rejected) < count))
    pvalues, tests, nulls, real = zip(*fields, *fields[:repeated], strict=True)
    return np.concatenate(real), pooled_qvalues(pvalues, tests, nulls) <= ALPHA


def survey_of_cubes(rng, emitters):
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore", MuseEmpbhWarning)
        mocks = {
            Path(scratch, f"f{number}.fits"): simulate(
                (800, 50, 50), int(rng.integers(2**31)), emitters=count
            )
            for number, count in enumerate(emitters)
        }
        for path, mock in mocks.items():
            mock.write(path)
        survey = run_survey(mocks, Path(scratch, "out"), ALPHA, report=False)
    rows = vstack([survey.lines, survey.candidates])
    real = np.zeros(len(rows), bool)
    for path, mock in mocks.items():
        own = rows["FIELD"] == path.stem
        real[own] = match(rows[own], mock.truth).line >= 0
    return real, np.asarray(rows["SURVEY_QVALUE"] <= ALPHA)


def survey_of_mosaic(seed, layout):
    """For survey.fits without its repeats, and for unique.fits: the false share, real lines and repeats."""
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore", MuseEmpbhWarning)
        mosaic = simulate_mosaic((800, 50, 50), seed, **layout)
        cubes = mosaic.write(Path(scratch, "sky.fits"))
        survey = run_survey(cubes, Path(scratch, "out"), ALPHA, report=False)
    figures = []
    for rows in (survey.lines[survey.lines["DUPLICATE_OF"] == 0], survey.unique.lines):
        false, found = 0, []
        for path, mock in zip(cubes, mosaic.pointings, strict=True):
            outcome = match(rows[rows["FIELD"] == path.stem], mock.truth)
            false += outcome.n_false
            found += mock.truth["LINE_ID"][outcome.found].tolist()
        real = len(set(found))
        figures += [false / max(false + real, 1), real, len(found) - real]
    return figures


def print_mosaics(trials, first_seed):
    lists, columns = ("repeats dropped", "unique.fits"), ("false share", "true lines", "listed twice")
    print("| mosaic | " + " | ".join(f"{name}: {column}" for name in lists for column in columns) + " |")
    print("| --- " * 7 + "|")
    for number, (name, layout) in enumerate(MOSAICS.items()):
        start = first_seed + number * trials
        figures = np.array([survey_of_mosaic(seed, layout) for seed in range(start, start + trials)])
        mean, error = figures.mean(axis=0), figures.std(axis=0, ddof=1) / np.sqrt(trials)
        cells = [f"{mean[k]:.3f} ± {error[k]:.3f} | {mean[k + 1]:.1f} | {mean[k + 2]:.2f}" for k in (0, 3)]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def print_row(name, trials):
    cells = []
    for lists in ([real for real, _ in trials], [real[merged] for real, merged in trials]):
        shares = [np.sum(~real) / max(len(real), 1) for real in lists]
        error = np.std(shares, ddof=1) / np.sqrt(len(shares))
        cells += [f"{np.mean(shares):.3f} ± {error:.3f}", f"{np.mean([real.sum() for real in lists]):.0f}"]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cubes", action="store_true")
    parser.add_argument("--mosaics", action="store_true")
    parser.add_argument("--trials", type=int, help="surveys of each kind (1000; 10 of cubes; 40 of mosaics)")
    parser.add_argument("--first-seed", type=int, default=5000, help="of the mosaics")
    args = parser.parse_args()
    if args.mosaics:
        print_mosaics(args.trials or 40, args.first_seed)
        return
    rng = np.random.default_rng(0)
    print("| survey | union: false share | union: true lines | merged: false share | merged: true lines |")
    print("| --- " * 5 + "|")
    if args.cubes:
        for name, emitters in CUBE_SURVEYS.items():
            print_row(name, [survey_of_cubes(rng, emitters) for _ in range(args.trials or 10)])
    else:
        for name, settings in SCORE_SURVEYS.items():
            print_row(name, [survey_of_scores(rng, *settings) for _ in range(args.trials or 1000)])


if __name__ == "__main__":
    main()
