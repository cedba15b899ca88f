"""Which redshifts the lines of one object allow."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from muse_empbh.stages.rest_lines import LIGHT_SPEED, REST_LINES, USUAL_PAIRS, least_ratios

Array = NDArray[np.float64]

_NAMES = np.array([line.name for line in REST_LINES])
_LOG_REST = np.log([line.wavelength for line in REST_LINES])
_SLACK = np.array([line.slack for line in REST_LINES]) / LIGHT_SPEED
_LEADING = np.array([line.leading for line in REST_LINES])
_RATIOS = least_ratios()
_BLUEST = -500 / LIGHT_SPEED
"""500 km/s: the largest blueshift tried, which admits the Local Group."""
_SAME_SOLUTION = 1500 / LIGHT_SPEED
"""1,500 km/s. Closer redshifts are one identification, such as either member of a doublet."""
_MOST_LINES = 40
"""Rows from which a redshift is solved. It bounds the time, and exceeds the list of rest lines."""
_VELOCITY_FLOOR = 20 / LIGHT_SPEED
"""20 km/s: about how far the lines of one galaxy disagree however bright they are. It caps their weights."""
_MARGIN = 1.8
"""Factor by which a line must fall short to count as missing or too faint. Fitted.

Fluxes near the threshold are uncertain by a third, and a line just above it is found half of the time.
"""


class Observed(NamedTuple):
    """The lines of one object."""

    wavelength: Array
    """In vacuum, in Å."""
    error: Array
    flux: Array
    """In any unit."""
    excess: Array
    """Each line's score over the detection threshold."""

    def take(self, rows: NDArray[np.intp]) -> "Observed":
        """The given rows."""
        return Observed(*(column[rows] for column in self))


class Solution(NamedTuple):
    """A redshift, and the name that it gives to each line (empty where it gives none)."""

    z: float
    error: float
    names: tuple[str, ...]

    @property
    def distinct(self) -> list[str]:
        """The different lines that it rests on."""
        return [name for name in dict.fromkeys(self.names) if name]


class Redshift(NamedTuple):
    """``status`` is secure, pair, ambiguous, lone or unmatched. Only the first two have a ``best``."""

    status: str
    options: list[Solution]

    @property
    def best(self) -> Solution | None:
        """The one solution that fits, if there is exactly one."""
        return self.options[0] if self.status in ("secure", "pair") else None


@dataclass(frozen=True, eq=False)
class RedshiftFinder:
    """Identifies lines in a cube with the given vacuum wavelengths and noise (NaN without data)."""

    wavelength: Array
    noise: Array
    tolerance: float
    """In km/s."""

    def solve(self, lines: Observed) -> Redshift:
        """Every plausible redshift, and how far to trust the answer."""
        if len(lines.flux) <= _MOST_LINES:
            return self._search(lines)
        # A nebula can have thousands of rows. The strongest at each wavelength decide, and name the others.
        order = np.argsort(-lines.excess, kind="stable")
        bins = np.rint(np.log(lines.wavelength[order]) * LIGHT_SPEED / (3 * self.tolerance))
        status, options = self._search(
            lines.take(order[np.sort(np.unique(bins, return_index=True)[1])[:_MOST_LINES]])
        )
        if status in ("secure", "pair"):
            options = [
                options[0]._replace(names=_solutions(lines, self._at(options[0].z, lines)[None])[0].names)
            ]
        return Redshift(status, options)

    def _search(self, lines: Observed) -> Redshift:
        """Try each line as each leading line, and keep the plausible sets that explain the most."""
        shifts = (np.log(lines.wavelength)[:, None] - _LOG_REST[_LEADING]).ravel()
        possible = shifts > _BLUEST
        shifts, anchor_slack = shifts[possible], np.tile(_SLACK[_LEADING], len(lines.flux))[possible]
        matches = self._match(lines, shifts, anchor_slack)
        # (trial, rest line): an extended object has several rows for one line, of which the brightest counts.
        flux = (matches * lines.flux[:, None]).max(axis=1, initial=0)
        counts = (flux > 0).sum(axis=1)
        conflicts = self._conflicts(lines, shifts, flux)
        # Three lines seldom fit by chance, so an oddity, such as a line lost on a sky residual, is forgiven.
        plausible = conflicts <= np.maximum(counts - 2, 0)
        most = counts[plausible].max(initial=0)

        def solutions(chosen: NDArray[np.bool_]) -> list[Solution]:
            found: list[Solution] = []
            trials = matches[chosen]
            for new in _solutions(lines, trials[np.argsort(-trials.sum(axis=(1, 2)), kind="stable")]):
                if all(abs(math.log((1 + new.z) / (1 + other.z))) > _SAME_SOLUTION for other in found):
                    found.append(new)
            return sorted(found, key=lambda solution: -solution.z)

        best = solutions(plausible & (counts == most)) if most > 1 else []
        strongest = lines.excess.argmax()
        if most > 2:
            # Among many lines some three will fit anything, so a set must hold the strongest or most of them.
            convincing = len(best) == 1 and (best[0].names[strongest] or 2 * most > len(lines.flux))
            return Redshift("secure" if convincing else "ambiguous", best)
        usual = [pair for pair in best if frozenset(pair.distinct) in USUAL_PAIRS and pair.names[strongest]]
        if usual:
            return Redshift("pair" if len(usual) == 1 else "ambiguous", usual)
        singles = solutions(plausible & (counts == 1) & matches[:, strongest].any(axis=1))
        if best:
            return Redshift("ambiguous", best + singles)
        return Redshift("lone" if np.ptp(np.log(lines.wavelength)) < _SAME_SOLUTION else "unmatched", singles)

    def explains(self, z: float, lines: Observed) -> bool:
        """Whether every one of ``lines`` is a known line at redshift ``z``."""
        return bool(self._at(z, lines).any(axis=1).all())

    def _at(self, z: float, lines: Observed) -> NDArray[np.bool_]:
        return self._match(lines, np.log1p([z]), np.zeros(1))[0]

    def _match(self, lines: Observed, shifts: Array, anchor_slack: Array) -> NDArray[np.bool_]:
        """(trial, line, rest line): True at the nearest rest line, if it is near enough."""
        offset = np.abs(np.log(lines.wavelength)[:, None] - _LOG_REST - shifts[:, None, None])
        allowed = self.tolerance / LIGHT_SPEED + (lines.error / lines.wavelength)[:, None]
        allowed = allowed + np.maximum(_SLACK, anchor_slack[:, None, None])
        return (offset <= allowed) & (offset == offset.min(axis=2, keepdims=True))

    def _conflicts(self, lines: Observed, shifts: Array, flux: Array) -> NDArray[np.int_]:
        """For each trial, how many lines are absent or fainter than the matched ones imply."""
        expected = np.exp(shifts[:, None] + _LOG_REST)
        noise = np.interp(expected, self.wavelength, self.noise, left=np.nan, right=np.nan)
        limit = np.fmax.reduce(
            lines.flux / lines.excess / np.interp(lines.wavelength, self.wavelength, self.noise)
        )
        implied = (flux[:, :, None] * _RATIOS).max(axis=1)
        # A set of lines is not held to account for one that could be fainter than all of them.
        faintest = np.where(flux > 0, flux, np.inf).min(axis=1) * ((flux > 0).sum(axis=1) > 1)
        unseen = np.maximum(limit * noise, faintest[:, None])
        return (implied > _MARGIN * np.where(flux > 0, flux, unseen)).sum(axis=1)


def _solutions(lines: Observed, matches: NDArray[np.bool_]) -> list[Solution]:
    """One for each trial of `RedshiftFinder._match`."""
    shift = np.log(lines.wavelength)[:, None] - _LOG_REST
    weight = matches / (
        (lines.error / lines.wavelength)[:, None] ** 2 + (_SLACK / 2) ** 2 + _VELOCITY_FLOOR**2
    )
    both = 1, 2
    total = weight.sum(both)
    mean = (weight * shift).sum(both) / total
    scatter = (weight * (shift - mean[:, None, None]) ** 2).sum(both) / np.maximum(matches.sum(both) - 1, 1)
    error = np.exp(mean) * np.sqrt(np.maximum(scatter, 1) / total)
    names = map(tuple, np.where(matches.any(axis=2), _NAMES[matches.argmax(axis=2)], "").tolist())
    return list(map(Solution, np.expm1(mean).tolist(), error.tolist(), names))
