"""One catalogue against the truth."""

from typing import NamedTuple

import numpy as np

from benchmarks.scoreboard.troubles import KNOTS
from muse_empbh.simulate import match, match_nebulae, match_sources

ALPHA, STRICT_ALPHA = 0.2, 0.05
_MEASURABLE_SNR = 8
"""Fainter lines are left out of the flux bias, since only those that noise raised are detected."""
_FEWEST_FLUXES = 3
"""A field needs this many such lines, so that their median ignores one that fell on a brighter line."""
_SAME_PLACE, _SAME_REDSHIFT = 4, 0.002
"""Spaxels from a galaxy, and the largest error of its redshift over 1 + z."""
_LARGE_GALAXY = 0.45
"""The half-light radius in arcseconds from which a galaxy's line may pass for a nebula."""


class Score(NamedTuple):
    """The outcome of one search. The default is that of a search that refused its input."""

    true: int = 0
    """The true rows among those that were tested: lines, sources or nebulae."""
    false: int = 0
    strict_true: int = 0
    """The same counts at `STRICT_ALPHA`."""
    strict_false: int = 0
    lines: int = 0
    sources: int = 0
    redshifts: int = 0
    pieces: int = 0
    """The sources that list an object for a second time, or more."""
    swallowed: int = 0
    """The objects whose rows all belong to the source of another."""
    flux_bias: float = np.nan
    warned: bool = False
    """Whether the symmetry check failed."""
    seconds: float = np.nan
    refused: bool = True

    @property
    def false_share(self):
        return self.false / max(self.true + self.false, 1)

    @property
    def strict_false_share(self):
        return self.strict_false / max(self.strict_true + self.strict_false, 1)


def judge(lines, sources, warned, seconds, truth, per_source):
    """The `Score` of the tables LINES and SOURCES."""
    count = _count_nebulae if truth.nebulae is not None else _count_sources if per_source else _count_lines
    tested = *count(lines, truth), *count(lines[(lines["QVALUE"] <= STRICT_ALPHA) | lines["OBVIOUS"]], truth)
    if truth.nebulae is not None:
        matched = match_nebulae(lines, truth.nebulae, truth.grid)
        bias = _flux_bias(lines, matched, truth.nebulae)
        found = matched.n_true, _whole(lines, matched, truth.nebulae), 0, *_grouping(lines, matched.line)
        return Score(*tested, *found, bias, warned, seconds, False)
    matched = match(lines, truth.lines)
    found = (
        _count_lines(lines, truth)[0],
        _count_sources(lines, truth)[0],
        _right_redshifts(sources, truth.galaxies) + _right_outlines(sources, truth.outlines, truth.galaxies),
        *_grouping(lines, _owners(lines, matched, truth)),
    )
    return Score(*tested, *found, _flux_bias(lines, matched, truth.lines), warned, seconds, False)


def _count_lines(lines, truth):
    """The true and the false rows. A second row on one line is neither."""
    matched = match(lines, truth.lines)
    blue, red = np.reshape(truth.unlisted, (-1, 2)).T
    wavelength = lines["LBDA_OBS"].value[matched.line < 0, None]
    unlisted = (blue <= wavelength) & (wavelength <= red)
    return matched.n_true + int(unlisted.any(axis=0).sum()), int(np.sum(~unlisted.any(axis=1)))


def _count_sources(lines, truth):
    """A source is true if its strongest line is."""
    if not len(lines) or not len(truth.lines):
        return 0, len(set(lines["SOURCE_ID"]))
    matched = match_sources(lines, truth.lines)
    return matched.n_true, matched.n_false


def _count_nebulae(rows, truth):
    """A compact line counts as false, and the line of a large galaxy as neither true nor false."""
    matched = match_nebulae(rows, truth.nebulae, truth.grid)
    large = truth.lines[truth.lines["SIZE"] > _LARGE_GALAXY]
    on_galaxy = match(rows, large, radius=3, channels=8).line >= 0
    return matched.n_true, int(np.sum((matched.line < 0) & ~on_galaxy))


def _right_redshifts(sources, galaxies):
    right = 0
    for x, y, redshift in galaxies:
        near = np.hypot(sources["X_PIX"].value - x, sources["Y_PIX"].value - y) <= _SAME_PLACE
        right += bool(np.any(np.abs(sources["Z_BEST"][near] - redshift) <= _SAME_REDSHIFT * (1 + redshift)))
    return right


def _right_outlines(sources, outlines, galaxies):
    """The outlined objects, apart from the ``galaxies``, whose strongest source has their redshift."""
    y, x = (np.rint(sources[name].value).astype(int) for name in ("Y_PIX", "X_PIX"))
    right = 0
    for mask, redshift in outlines:
        inside = sources["Z_BEST"][mask[y.clip(0, len(mask) - 1), x.clip(0, mask.shape[1] - 1)]]
        if len(inside) and redshift not in [galaxy[2] for galaxy in galaxies]:
            right += bool(abs(inside[0] - redshift) <= _SAME_REDSHIFT * (1 + redshift))
    return right


def _owners(lines, matched, truth):
    """For each row, a number for the object that it is a line of, or -1."""
    owner = matched.line.copy()
    if len(truth.lines) and "OBJECT_ID" in truth.lines.colnames:
        number = truth.lines["OBJECT_ID"].value[owner]
        owner = np.where((owner >= 0) & (number > 0), len(truth.lines) + number, owner)
    blue, red = np.reshape(truth.unlisted, (-1, 2)).T
    unlisted = ((blue <= lines["LBDA_OBS"].value[:, None]) & (lines["LBDA_OBS"].value[:, None] <= red)).any(
        axis=1
    )
    for number, (mask, _) in enumerate(truth.outlines, start=10**6):
        owner[mask[lines["Y_PIX"], lines["X_PIX"]] & unlisted & (matched.line < 0)] = number
    return owner


def _grouping(lines, owner):
    """The pieces and the swallowed objects. A source belongs to the object of its strongest row."""
    order = np.argsort(-lines["SCORE"].value, kind="stable")
    owners = owner[order[np.unique(lines["SOURCE_ID"].value[order], return_index=True)[1]]]
    owners = owners[owners >= 0]
    return len(owners) - len(np.unique(owners)), len(np.setdiff1d(owner[owner >= 0], owners))


def _whole(rows, matched, nebulae):
    """The nebulae that have one row, whose flux is right within 30 %."""
    own, counts = np.unique(matched.line, return_index=True, return_counts=True)[1:]
    own = own[(counts == 1) & (matched.line[own] >= 0)]
    return int(np.sum(np.abs(rows["FLUX"].value[own] / nebulae["FLUX"].value[matched.line[own]] - 1) < 0.3))


def _flux_bias(rows, matched, truth):
    """The median of the measured flux over the true one, less 1."""
    first = (matched.line >= 0) & ~matched.repeated
    if first.any() and "OBJECT_ID" in truth.colnames:  # the flux of a knot's row is that of its whole galaxy
        first &= truth["OBJECT_ID"].value[matched.line] != KNOTS
    if "FLUX" not in rows.colnames or not first.any():
        return np.nan
    true = truth[matched.line[first]]
    ratios = (rows["FLUX"].value[first] / true["FLUX"].value)[true["SNR"] >= _MEASURABLE_SNR]
    ratios = ratios[np.isfinite(ratios)]
    return float(np.median(ratios)) - 1 if len(ratios) >= _FEWEST_FLUXES else np.nan
