"""The false share and the depth of a blind inspection, with model inspectors, on mock fields.

    python benchmarks/vetting.py [--seeds 10] [--first-seed 0] [--kinds galaxies deep ...]

Every grade is model-labelled. An inspector here is a function of what the page is sent, and never of the
truth or of a subject's sign. Prints Markdown tables.
"""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from purity import mean, on_fields, print_table

from muse_empbh import MuseEmpbhWarning, detect
from muse_empbh.inspection.blind import Draw, draw
from muse_empbh.inspection.hiding import BlindViewer
from muse_empbh.inspection.imaging import cut_white
from muse_empbh.inspection.ledger import ARTEFACT
from muse_empbh.inspection.viewer import Viewer
from muse_empbh.pipeline.reselection import as_searched
from muse_empbh.resources import Resources
from muse_empbh.simulate import match_sources, simulate

KINDS = {
    "galaxies": ("galaxies", ()),
    "deep": ("deep", ()),
    "hostile": ("hostile", ()),
    "streaks of both signs": ("galaxies", (1, -1)),
    "positive streaks": ("galaxies", (1,)),
}
STREAKS = 30
"""Of each sign, in 3681 × 120 × 120."""
ONE_THREAD = Resources(threads=1)


def with_streaks(cube, signs, rng):
    """Residuals that are as wide as a source and its line, and so pass the vetoes, but are 4″ to 6″ long."""
    flux, weight = cube.read()
    nz, ny, nx = cube.shape
    v, u = np.indices((ny, nx))
    profile = np.exp(-0.5 * (np.arange(-4, 5) / 1.4) ** 2)[:, None, None]
    for sign in np.repeat(signs, round(STREAKS * flux.size / (3681 * 120 * 120))):
        z, y, x = rng.integers([4, 0, 0], [nz - 4, ny, nx])
        angle, length = rng.uniform(0, np.pi), rng.uniform(20, 30)
        along = (u - x) * np.cos(angle) + (v - y) * np.sin(angle)
        across = (v - y) * np.cos(angle) - (u - x) * np.sin(angle)
        shape = profile * np.exp(-((2 * along / length) ** 4) - 0.5 * (across / 1.5) ** 2)
        box = weight[z - 4 : z + 5]
        flux[z - 4 : z + 5] += sign * rng.uniform(1.0, 1.6) * shape * np.where(box > 0, box, np.inf) ** -0.5

    def read_into(start, f, w):
        f[:], w[:] = flux[start : start + len(f)], weight[start : start + len(f)]

    return replace(cube, read_into=read_into)


class Seen(NamedTuple):
    """What the models read off one screen."""

    height: float
    """Of the line's image at its centre, over the noise."""
    streak: float
    """How far that image stays high along some direction, over the others."""
    continuum: float
    """The S/N of the white light under it."""
    lines: int
    """How many it has."""


def look(viewer, subject, index, white, white_noise):
    [(image, *_)] = viewer.stamps(
        index, [band for band in viewer.bands(index, None) if band.line == subject.lead]
    )
    reach = len(image) // 2
    v, u = np.indices(image.shape) - reach
    ring = (np.hypot(v, u) > 4.5) & (np.hypot(v, u) < 11)
    filled = np.nan_to_num(image, nan=2.0)  # a grey arm is as suspect as a bright one
    angles = np.arange(12) * np.pi / 12
    arms = [filled[ring & (np.abs(v * np.cos(a) - u * np.sin(a)) < 1.5)].mean() for a in angles]
    continuum = np.nanmean(cut_white(white, subject.lead, 1)) / white_noise
    return Seen(image[reach, reach], max(arms) - np.median(arms), continuum, len(subject.lines))


def good(seen, rng):
    """Rejects what is long, and doubts what may be."""
    length = seen.streak / max(1, seen.height / 6)
    return ARTEFACT if length > 1.15 else 2 if length > 0.95 else 3


def careless(seen, rng):
    """Accepts everything, but hits any key one time in five."""
    return rng.integers(ARTEFACT, 4) if rng.random() < 0.2 else 3


def eager(seen, rng):
    """Rejects nothing, and is sure of whatever is bright or lies on a continuum."""
    return 3 if seen.continuum > 2 or seen.height > 7 else 2 if seen.lines > 1 else 1


INSPECTORS = {"good": good, "careless": careless, "over-eager": eager}


def tally(peaks, truth):
    columns = {"X_PIX": peaks.x, "Y_PIX": peaks.y, "Z_PIX": peaks.z, "SCORE": peaks.source_score}
    return match_sources(Table(columns | {"SOURCE_ID": np.arange(len(peaks))}), truth)


def measure(task):
    kind, seed, shape = task
    warnings.simplefilter("ignore", MuseEmpbhWarning)
    warnings.simplefilter("ignore", RuntimeWarning)  # of means over what is hidden
    mock, rng = simulate(shape, seed, KINDS[kind][0]), np.random.default_rng(seed)
    cube = with_streaks(mock.cube, KINDS[kind][1], rng)
    result = detect(cube, per="source", threads=1)
    drawn, products = draw(result), as_searched(result, cube, ONE_THREAD)
    subjects, sky = drawn.with_own_lines(), result.background.mask
    viewer = BlindViewer(subjects, Viewer(subjects, products, ONE_THREAD))
    white = result.white - np.median(result.white[sky])
    seen = [look(viewer, subject, k, white, white[sky].std()) for k, subject in enumerate(subjects)]

    plain, decoy = match_sources(result.lines, mock.truth), drawn.sign < 0
    on_sky = sky[drawn.peaks.y, drawn.peaks.x]
    usual = ~decoy | on_sky
    parts = drawn.peaks[usual], drawn.sign[usual], decoy[usual], np.zeros(usual.sum(), bool)
    sky_only = Draw(result, *parts, drawn.cut, drawn.tested, result.header["NNULL"])
    rows = {"none": (plain.fdp, plain.n_true, np.nan, np.nan, np.nan)}
    for name, inspector in INSPECTORS.items():
        grades = np.array([inspector(each, rng) for each in seen])
        outcome = drawn.test(grades)
        blind = tally(drawn.peaks[outcome.kept], mock.truth)
        trusted = tally(drawn.peaks[outcome.accepted & ~decoy], mock.truth)
        naive = tally(sky_only.peaks[sky_only.test(grades[usual]).kept], mock.truth)
        rows[name] = blind.fdp, blind.n_true, outcome.accepted[decoy].mean(), trusted.fdp, naive.fdp

    return rows, (len(result.sources), len(decoy), decoy.sum(), np.sum(decoy & ~on_sky))


def report(fields):
    table, sizes = [], []
    for kind, runs in fields.items():
        for name in runs[0][0]:
            values = np.array([run[0][name] for run in runs]).T
            extra = [f"{values[2].mean():.0%}", f"{values[3].mean():.2f}", mean(values[4], 3)]
            table.append(
                [kind, name, mean(values[0], 3), mean(values[1], 1), *(extra if name != "none" else [""] * 3)]
            )
        sizes.append([kind, *(f"{size:.0f}" for size in np.mean([run[1] for run in runs], axis=0))])
    header = [
        "false share",
        "true sources",
        "decoys accepted",
        "false, if grades were trusted",
        "false, with sky decoys",
    ]
    print_table(["field", "inspector", *header], table)
    print_table(["field", "in the catalogue", "shown", "decoys", "of them on objects"], sizes)


if __name__ == "__main__":
    report(on_fields(measure, KINDS, __doc__))
