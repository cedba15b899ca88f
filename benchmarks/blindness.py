"""How well a classifier tells decoys from false peaks, given what a blind page is sent around their lines.

    python -m benchmarks.blindness [--seeds 5] [--first-seed 0]

The control is a page that negates a decoy's whole spectrum and images. Prints a Markdown table.
"""

import argparse
import base64
import io
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table
from PIL import Image
from scipy.stats import rankdata

from benchmarks.scoreboard.situations import ABELL_LINES
from muse_empbh import MuseEmpbhWarning, detect
from muse_empbh.cube import example_path, write_cube
from muse_empbh.inspection.inspection import open_inspection
from muse_empbh.inspection.screens import Screens
from muse_empbh.resources import Resources
from muse_empbh.simulate import match, simulate
from muse_empbh.stages._numerics.scale import signed
from muse_empbh.stages.line_table import fsf_spaxels

_RIDGE, _FOLDS = 10.0, 10


def on_abell_lines(result, peaks):
    return np.abs(result.grid.wavelength[peaks.z, None] - ABELL_LINES).min(axis=1) < 7


def on_mock_lines(truth):
    def is_real(result, peaks):
        rows = Table({"X_PIX": peaks.x, "Y_PIX": peaks.y, "Z_PIX": peaks.z, "SCORE": peaks.score})
        return match(rows, truth).line >= 0

    return is_real


def deep_screens(folder, is_real, count):
    """A blind page of the ``count`` strongest false peaks and decoys, which are more than a real one shows.

    The centres of bright objects are left out, since the test assumes the worst there anyway.
    """
    inspection = open_inspection(folder, True, None)
    result, troughs = inspection.result, inspection.result.extrema.troughs
    sides = result.extrema.maxima, troughs.strongest
    strong = [side[side.source_score >= troughs.strongest.score.min()] for side in sides]
    rows = [np.flatnonzero(~troughs.absorbing[s.y, s.x] & ~is_real(result, s)) for s in strong]
    peaks, sign = signed(strong, rows)
    order = np.argsort(-peaks.source_score)[:count]
    draw = replace(inspection.draw, peaks=peaks[order], sign=sign[order])
    return Screens(replace(inspection, draw=draw, subjects=draw.subjects), Resources()), sign[order] < 0


class NegatingAll:
    """The control. It stands in for the blind viewer."""

    def __init__(self, viewer):
        self.subjects, self.bands, self._viewer = viewer.subjects, viewer.bands, viewer

    def spectrum(self, index):
        spectrum = self._viewer.spectrum(index)
        return spectrum._replace(flux=self.subjects[index].sign * spectrum.flux)

    def stamps(self, index, bands):
        sign, stamps = self.subjects[index].sign, self._viewer.stamps(index, bands)
        return [each._replace(image=sign * each.image, matched=sign * each.matched) for each in stamps]


def _moments(values):
    values = values[np.isfinite(values)].astype(float)
    return [len(values), *(np.mean(values**power) if len(values) else 0 for power in (1, 2, 3))]


def _rings(uri, edges):
    """The moments of an image's colours, in rings around its centre."""
    image = np.asarray(Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2]))), float)
    radius = np.hypot(*(np.indices(image.shape) - len(image) // 2))
    rings = np.digitize(radius, edges, right=True)
    return [value for ring in range(1, len(edges) + 1) for value in _moments(image[rings == ring])]


def features(screens):
    """(subjects, features): summaries of all the page's data outside the subject's own lines."""
    run, table = screens.run(), []
    for index, subject in enumerate(screens.subjects):
        source, lead = screens.source(index), subject.lead
        bands = screens.lines(index, None, True)["bands"]
        flux, error, continuum = (
            np.frombuffer(base64.b64decode(v), "<f4") for v in source["spectrum"].values()
        )
        channels = np.arange(len(flux))
        beyond = np.min(
            [np.abs(channels - line.z) - max(1.5 * line.width / run["step"], 5) for line in subject.lines], 0
        )
        fwhm = lead.size * float(fsf_spaxels(screens.viewer.cube, lead.z, lead.y, lead.x))
        best = run["sources"][index]["best"] or {}
        row = [lead.z, len(bands), len(source["options"]), best.get("probability") or 0]
        for near, far in ((0, 5), (5, 30), (30, len(flux))):
            part = (near < beyond) & (beyond <= far)
            for values in (flux / error, continuum / error, np.log(error / error[lead.z])):
                row += _moments(values[part])
        row += _rings(source["pictures"][0]["image"], fwhm * np.array([-1, 0.5, 1.5]))
        row += _rings(next(b for b in bands if b["leading"])["image"], fwhm * np.array([1.5, 2, 2.5]))
        table.append(row)
    return np.array(table)


def chance_of_telling(table, decoy):
    """The area under the ROC curve of a cross-validated ridge classifier, and its error by chance."""
    ranks = rankdata(table, axis=0) / len(table) - 0.5
    terms, scores = np.column_stack([ranks, ranks**2 - 1 / 12]), np.zeros(len(table))
    # Each fold has the same share of decoys, or a fold's scores would mirror its own share.
    folds = np.argsort(np.argsort(decoy, kind="stable")) % _FOLDS
    for fold in range(_FOLDS):
        known = terms[folds != fold] - terms[folds != fold].mean(axis=0)
        weights = np.linalg.solve(
            known.T @ known + _RIDGE * np.eye(terms.shape[1]), known.T @ decoy[folds != fold]
        )
        scores[folds == fold] = (terms[folds == fold] - terms[folds != fold].mean(axis=0)) @ weights
    pairs = decoy.sum() * (~decoy).sum()
    area = (rankdata(scores)[decoy].sum() - decoy.sum() * (decoy.sum() + 1) / 2) / pairs
    # The folds share their training data, which about doubles the variance of an independent score's.
    return area, np.sqrt(2 * (len(decoy) + 1) / 12 / pairs)


def blind_and_control(cube, is_real, count, folder):
    """`chance_of_telling` for the blind page, and for the control."""
    detect(cube, output=folder, report=False)
    screens, decoy = deep_screens(folder, is_real, count)
    blind = chance_of_telling(features(screens), decoy)
    screens._blind = NegatingAll(screens.viewer)
    screens.viewer.subjects[:] = [replace(s, lines=s.lines[:1], likely=()) for s in screens.viewer.subjects]
    return blind, chance_of_telling(features(screens), decoy)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore", MuseEmpbhWarning)
    print("| field | blind page | control |\n| --- | --- | --- |")
    for seed in (None, *range(args.first_seed, args.first_seed + args.seeds)):
        with tempfile.TemporaryDirectory() as folder:
            name, cube, is_real = "Abell 478", example_path("abell478"), on_abell_lines
            if seed is not None:
                mock = simulate((3681, 60, 60), seed, "galaxies")
                name, cube, is_real = (
                    f"galaxies, seed {seed}",
                    Path(folder, "cube.fits"),
                    on_mock_lines(mock.truth),
                )
                write_cube(mock.cube, cube)
            found = blind_and_control(cube, is_real, 600, Path(folder, "run"))
        print(f"| {name} | {' | '.join(f'{area:.2f} ± {error:.2f}' for area, error in found)} |", flush=True)


if __name__ == "__main__":
    main()
