"""What became of each maximum of a finished search: dropped, lowered, tested or listed."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from muse_empbh.catalogue.result import ResultData
from muse_empbh.fdr import empbh, origin_rule
from muse_empbh.stages._model.records import Array, Mask, Rows
from muse_empbh.stages._numerics.scale import scale_of_noise
from muse_empbh.stages.hypotheses import Hypotheses, hypotheses
from muse_empbh.stages.line_table import channel_speed, fsf_spaxels
from muse_empbh.stages.products import Peaks, rows_at

_SPEED, _CHANNELS = 250, 3
"""A peak is at a place within one FWHM of the FSF, and within so many km/s or channels, whichever is more."""
MERGED_FWHM, MERGED_SPEED = 2.0, 270
"""Two peaks within so many FWHM of the FSF and so many km/s are one line, as the vetoes have it."""
_LEAST_SNR, _SURE_SNR = 3.0, 6.0
"""A maximum under the first S/N is no peak to speak of. Above the second, the nearest one is meant."""


class Verdict(NamedTuple):
    """What one rule did to a peak."""

    rule: str
    value: float
    before: float
    after: float
    """It is NaN if the peak was dropped."""


class History:
    """Holds every maximum that is worth a word, the dropped ones too, with the score that it first had."""

    def __init__(self, result: ResultData) -> None:
        self.result, extrema = result, result.extrema
        self.scale = scale_of_noise((extrema.maxima, extrema.minima))
        self._verdicts: dict[tuple[int, int, int], list[Verdict]] = {}
        columns = "Z_PIX", "Y_PIX", "X_PIX"
        if extrema.vetoed is not None:
            own = extrema.vetoed[extrema.vetoed["SIGN"] > 0]
            for z, y, x, *verdict in own.iterrows(*columns, "RULE", "VALUE", "SCORE", "SCORE_LEFT"):
                self._verdicts.setdefault((z, y, x), []).append(Verdict(*verdict))
        if extrema.sightings:
            own = extrema.sightings.maxima[extrema.sightings.maxima["FATE"] != "kept"]
            after = np.append(extrema.maxima.score, np.nan)[rows_at(extrema.maxima, own)]
            rows = own.iterrows(*columns, "FATE", "N_EXP_OUT", "SCORE")
            for (z, y, x, fate, count, before), left in zip(rows, after, strict=True):
                self._verdicts.setdefault((z, y, x), []).append(Verdict(fate, count, before, left))
        for verdicts in self._verdicts.values():
            verdicts.sort(key=lambda verdict: -verdict.before)

        z, y, x = np.array(list(self._verdicts), np.int16).reshape(-1, 3).T
        first = np.array([verdicts[0].before for verdicts in self._verdicts.values()], np.float32)
        judged = Peaks(first, x, y, z, np.zeros(len(z), np.uint8))
        judged, others = (own[own.score >= self.scale.score(_LEAST_SNR)] for own in (judged, extrema.maxima))
        self.peaks = Peaks.concatenate(
            [judged, others[~np.isin(np.arange(len(others)), rows_at(others, judged))]]
        )
        self._tree = KDTree(np.column_stack([self.peaks.y, self.peaks.x]))

    def peak_at(self, z: float, y: float, x: float) -> int:
        """The row of ``peaks`` that is meant by a place, or -1. Without a channel, it is the strongest."""
        grid = self.result.grid
        channel = grid.shape[0] // 2 if np.isnan(z) else round(z)
        radius = float(fsf_spaxels(grid, channel, round(y), round(x)))
        rows = np.array(self._tree.query_ball_point([y, x], radius, return_sorted=True), np.intp)
        near = self.peaks[rows]
        snr, apart = (
            (near.score - self.scale.zero) / self.scale.slope,
            np.hypot(near.y - y, near.x - x) / radius,
        )
        if not np.isnan(z):
            along = np.abs(near.z - z) / max(_SPEED / channel_speed(grid, channel), _CHANNELS)
            snr, apart = np.where(along <= 1, np.minimum(snr, _SURE_SNR), -np.inf), np.hypot(apart, along)
        merit = snr - apart**2
        return self._stand_in(int(rows[merit.argmax()])) if np.isfinite(merit).any() else -1

    def _stand_in(self, row: int) -> int:
        """The row itself, unless it repeats a peak that is not listed: then that one's fate is the answer."""
        if all(verdict.rule != "repeat" for verdict in self.verdicts(row)):
            return row
        grid, peak, peaks = self.result.grid, self.peaks[row], self.peaks
        radius = MERGED_FWHM * float(fsf_spaxels(grid, peak.z, peak.y, peak.x))
        rows = np.array(self._tree.query_ball_point([peak.y, peak.x], radius), np.intp)
        rows = rows[np.abs(peaks.z[rows] - peak.z) <= MERGED_SPEED / channel_speed(grid, peak.z)]
        rows = rows[rows_at(self.result.extrema.maxima, peaks[rows]) >= 0]
        if not len(rows) or (rows_at(self.result.lines, peaks[rows]) >= 0).any():
            return row
        return int(rows[peaks.score[rows].argmax()])

    def verdicts(self, row: int) -> list[Verdict]:
        """Those on a row of ``peaks``, in the order in which they fell."""
        return self._verdicts.get((self.peaks.z[row], self.peaks.y[row], self.peaks.x[row]), [])

    def fates(self, rows: Rows) -> "Fates":
        """What the test made of these rows of ``peaks``."""
        peaks, extrema, tested = self.peaks[rows], self.result.extrema, self._tested
        kept = rows_at(extrema.maxima, peaks)
        leads = peaks
        if tested.per_source and extrema.members:
            member = rows_at(extrema.members.lines, peaks)
            leads = Peaks.concatenate([peaks, extrema.members.sources])[
                np.where(member < 0, np.arange(len(rows)), len(rows) + member)
            ]
        hypothesis = rows_at(tested.maxima, leads)
        return Fates(
            line=rows_at(self.result.lines, peaks),
            score=np.append(extrema.maxima.score, np.nan)[kept],
            tested_score=np.append(tested.test, np.nan)[hypothesis],
            level=np.append(self._levels, np.nan)[hypothesis],
            inside=self.result.scope.covers(peaks.z, peaks.y, peaks.x),
        )

    @cached_property
    def _tested(self) -> Hypotheses:
        return hypotheses(self.result.extrema, self.result.scope)

    @cached_property
    def deepest_minimum(self) -> float:
        """The highest null score."""
        return float(self._tested.null.max(initial=-np.inf))

    @property
    def _levels(self) -> Array:
        header, test, null = self.result.header, self._tested.test, self._tested.null
        if header["METHOD"] == "origin" and header["VOLNULL"]:
            volumes = {"test_volume": header["VOLTEST"], "null_volume": header["VOLNULL"]}
            return origin_rule(test, null, header["ALPHA"], **volumes).qvalues
        return empbh(test, null, header["ALPHA"]).qvalues


class Fates(NamedTuple):
    """For each of some peaks. The scores and the level are NaN where there is none."""

    line: Rows
    """Its row in ``LINES``, from 0, or -1."""
    score: Array
    """What the vetoes left it."""
    tested_score: Array
    """That with which it was tested: its source's in a test of sources, and with what counterparts add."""
    level: Array
    """The smallest α at which the run's rule keeps it."""
    inside: Mask
    """Whether it lies in the part that was tested."""
