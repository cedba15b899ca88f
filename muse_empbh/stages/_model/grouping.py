"""The one grouping of peaks into sources.

From the strongest down, each peak either is a line of a stronger source, or leads a source of its own. The
peaks whose stronger neighbours are all settled are taken together.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from muse_empbh._data import fitted
from muse_empbh.cube.model import Floats
from muse_empbh.stages._model.broad import BROAD, BroadLines
from muse_empbh.stages._model.continuum_odds import measure_bands
from muse_empbh.stages._model.line_shapes import MARGIN, fit_shapes, weigh_shapes
from muse_empbh.stages._model.posterior import BROAD_SIGMAS, TRUSTED_SNR, Model, Posterior, weigh
from muse_empbh.stages._model.priors import BLUR, LOG_REST, LYMAN_ALPHA, SHIFT, SPLIT
from muse_empbh.stages._model.records import Array, Mask, Rows, put, take
from muse_empbh.stages._numerics.robust import reciprocal
from muse_empbh.stages.rest_lines import LIGHT_SPEED

SAME_LINE, SAME_LYMAN_ALPHA = 450 / LIGHT_SPEED, 1000 / LIGHT_SPEED
"""Two peaks of one line may lie this far apart, through rotation, a doublet, or Lyα's two peaks."""
FLOOR = 4.3
"""By default a source needs a peak above this S/N, and only such a peak may join one before the test."""
_REACH, _REACH_PER_DECADE, _FAINT = 1.2, 1.5, 5.0
"""A peak's light may make others within the first value times its FWHM. That rises by the second value with
each factor of ten in S/N, from the third value up, as the wings of a Moffat profile do."""
_KNOTS = 2.5
"""Two peaks of one line are knots of one source within this many FWHM, or on one continuum object."""
_BRIGHT, _ANCHORS = 10.0, 40
"""From this S/N a peak claims its whole continuum object, and its lines may stray by rotation. Only that many
peaks of each object do, which bounds the time."""
_LEEWAY = fitted("grouping.leeway")
"""A peak may be this many times stronger than its source's strongest line predicts, in the peak's own
spectrum."""
_ANY_LINE = 0.01
"""This ratio is allowed for a line which a type seldom shows."""
_OTHER_LINE = 800 / LIGHT_SPEED
"""Beyond this, a peak is no part of another's profile."""
_TOLERANCE = np.array([80, 250]) / LIGHT_SPEED
"""Another line may lie this far from its place, beyond a channel and its width: if faint, and if bright."""
_LOWERED = 1.15
"""If a peak's S/N is this many times its score, the vetoes have lowered it. Its spectrum is then lowered
too."""
_MOST_GAIN = 1.3
"""The best profile's S/N can exceed the filter's by this factor. Beyond that it has found something else."""
_UNKNOWN = 0.005
"""This evidence is granted to the score of a peak which fits no type of galaxy."""
_SURE, _SAME_PLACE, _CHANCE = 7.0, 0.6, 0.05
"""A peak of the first S/N is real. Within the second value times the FWHM of such a peak, another source lies
by chance with the third probability."""


class Seeds(NamedTuple):
    """The strong peaks of one sign, strongest first."""

    snr: Array
    may_join: Mask
    """Whether it is above the floor. Noise peaks under it are so common that some would fit any source."""
    x: Array
    y: Array
    z: Rows
    fwhm: Array
    """Its size in spaxels."""
    segment: NDArray[np.int32]
    sigma: Array
    """Its width in channels."""
    bands: Floats
    """(seeds, 2): the continuum to the blue and to the red, signed as the peak. NaN if it is unknown."""

    @property
    def reach(self) -> Array:
        """The spaxels within which a weaker peak may be its light."""
        return self.fwhm * (_REACH + _REACH_PER_DECADE * np.log10(np.maximum(self.snr / _FAINT, 1)))


class Grouper:
    """Takes the spectra of the seeds in order, and fills in each one's source."""

    def __init__(
        self, model: Model, seeds: Seeds, broad: BroadLines | None = None, trusted_snr: float = TRUSTED_SNR
    ) -> None:
        self.model, self._seeds, self._broad, self._trusted_snr = model, seeds, broad, trusted_snr
        self._position, self._reach, count = model.axis.log_wavelength[seeds.z], seeds.reach, len(seeds.z)
        self._weaker, self._stronger, self._apart = self._pairs()
        self._own_width, ratio = np.zeros(count), model.priors.ratio
        self._most_ratio = (ratio[:, None] * reciprocal(ratio)[:, :, None]).max(axis=0)
        self.lead = np.arange(count)
        """For each seed, the one that leads its source."""
        self.line = np.full(count, -1)
        """The rest line that each seed is, at its source's likeliest redshift."""
        self.support = np.zeros(count)
        """The logarithm of the factor by which a lead's whole spectrum is likelier than its peak makes it."""
        self.posterior = Posterior.blank(count)

    def add(self, first: int, signal: Floats, weight: Floats, continuum: Floats | None = None) -> None:
        """Settle the seeds from ``first`` on. Their spectra have a `MARGIN`, and are overwritten.

        ``signal`` is the flux over its variance, and ``continuum`` is as `BroadLines.find` takes it.
        """
        batch = first + np.arange(len(signal))
        broad, of_broad = batch[:0], Posterior.blank(0)
        if self._broad and continuum is not None:
            broad, of_broad = self._broad.find(signal, weight, continuum, self._seeds.z[batch])
            self._own_width[first + broad] = of_broad.dispersion[np.arange(len(broad)), of_broad.line[:, 0]]

        pairs = np.arange(*np.searchsorted(self._weaker, [first, first + len(batch)]))
        waiting = np.zeros(len(self.lead), bool)
        waiting[batch] = True
        while waiting[batch].any():
            ready = np.setdiff1d(batch[waiting[batch]], self._weaker[pairs[waiting[self._stronger[pairs]]]])
            waiting[ready] = False
            now, pairs = pairs[~waiting[self._weaker[pairs]]], pairs[waiting[self._weaker[pairs]]]
            self._join(now[self._seeds.may_join[self._weaker[now]]], first, signal, weight)
            if len(leads := ready[self.lead[ready] == ready]):
                self._weigh(
                    leads,
                    now[np.isin(self._weaker[now], leads)],
                    signal[leads - first],
                    weight[leads - first],
                )
                put(self.posterior, first + broad[own := np.isin(first + broad, leads)], take(of_broad, own))
                self.line[leads] = self.posterior.line[leads, 0]

    def doubt_coincidences(self) -> None:
        """Lower the probabilities where strong lines lie on one spot, and no redshift explains them together.

        Two sources are seldom on one line of sight, and three almost never. A spectrum of no known type is
        then likelier, unless the source has more lines that fit than lines that do not.
        """
        seeds, (weaker, stronger), count = self._seeds, (self._weaker, self._stronger), len(self.lead)
        distinct = np.unique(np.column_stack([self.lead, self.line])[seeds.snr > _SURE], axis=0)
        lines = np.bincount(distinct[:, 0], minlength=count)
        together = (seeds.snr[weaker] > _SURE) & (self._apart < _SAME_PLACE * seeds.fwhm[stronger])
        one, other = np.r_[weaker[together], stronger[together]], np.r_[stronger[together], weaker[together]]
        unexplained = np.bincount(one[lines[other] == 1], minlength=count)
        odds = (unexplained > 0) * 0.5 * _CHANCE ** (lines - unexplained).clip(-20, 20).astype(float)
        self.posterior.probability[:] /= 1 + odds[:, None]

    def _pairs(self) -> tuple[Rows, Rows, Array]:
        """Each seed, in order, with each stronger one that it may belong to; and their distance."""
        seeds, count = self._seeds, len(self._seeds.z)
        tree = KDTree(np.column_stack([seeds.x, seeds.y]))
        near = list(tree.query_ball_point(tree.data, np.maximum(self._reach, _KNOTS * seeds.fwhm)))
        for segment in np.unique(seeds.segment[(seeds.segment > 0) & (seeds.snr >= _BRIGHT)]):
            rows = np.flatnonzero(seeds.segment == segment)
            for row in rows[seeds.snr[rows] >= _BRIGHT][:_ANCHORS]:
                near[row] = near[row] + rows.tolist()
        stronger = np.repeat(np.arange(count), [len(rows) for rows in near])
        weaker = np.concatenate([np.empty(0, np.intp), *near])
        weaker, stronger = np.divmod(np.unique((weaker * count + stronger)[weaker > stronger]), max(count, 1))
        apart = np.hypot(seeds.x[weaker] - seeds.x[stronger], seeds.y[weaker] - seeds.y[stronger])
        kept = (apart <= self._reach[stronger]) | self._on_one_object(weaker, stronger)
        kept |= np.abs(self._position[weaker] - self._position[stronger]) <= SAME_LINE
        return weaker[kept], stronger[kept], apart[kept]

    def _on_one_object(self, seed: Rows, other: Rows) -> Mask:
        segment = self._seeds.segment
        return (segment[seed] > 0) & (segment[seed] == segment[other]) & (self._seeds.snr[other] >= _BRIGHT)

    def _join(self, pairs: Rows, first: int, signal: Floats, weight: Floats) -> None:
        """Give each seed to its strongest neighbour that is the same line, or whose source predicts it."""
        if not len(pairs):
            return
        seeds, found, seed, other = self._seeds, self.posterior, self._weaker[pairs], self._stronger[pairs]
        source = self.lead[other]
        position = self._position[seed]
        apart = self._apart[pairs] / seeds.fwhm[other]
        # The least flux, over that of the other's own line, that a line needs to account for this peak.
        # Its light is taken to fall off twice as fast as it does, since a true companion peaks with it.
        local = np.maximum(self._snr_under(other, seed - first, signal, weight), 1e-3)
        needed = seeds.snr[seed] / (_LEEWAY * local * np.minimum(local / seeds.snr[other], 1))
        velocity = np.abs(position - self._position[other])
        # A knot shows in its source's strongest line first, so a weak line claims no peak by its wavelength.
        lead = found.line[source, 0]
        knots = (velocity <= SAME_LINE) & ((apart <= _KNOTS) | self._on_one_object(seed, other))
        knots &= self.line[other] == lead
        same = knots | (
            (velocity <= np.where(self.line[other] == LYMAN_ALPHA, SAME_LYMAN_ALPHA, SAME_LINE))
            & (needed <= 1)
        )

        distance = np.abs((position - found.stretch[source, 0] + SHIFT[lead])[:, None] - LOG_REST - SHIFT)
        width = np.maximum(found.dispersion[source], self._own_width[seed, None])
        slack = (
            _TOLERANCE[(seeds.snr[other] >= _BRIGHT).astype(int)]
            + self.model.axis.step[seeds.z[seed]]
            + BLUR[lead]
        )
        allowed = slack[:, None] + SPLIT / 2 + BLUR + np.where(width > BROAD, BROAD_SIGMAS, 1) * width
        ratio = np.where(
            found.dispersion[source, lead, None] > BROAD, found.ratio[source], self._most_ratio[lead]
        )
        # What is left of a broad line says little of its flux, but only a usual line can be broad.
        bright_enough = np.where(
            width > BROAD,
            (ratio > 0) & (needed[:, None] <= 1),
            np.maximum(ratio, _ANY_LINE) >= needed[:, None],
        )
        fits = (distance <= allowed) & bright_enough & ((lead >= 0) & (self.line[other] == lead))[:, None]
        likeliest = np.where(
            fits, np.log(np.maximum(ratio, _ANY_LINE)) - 4 * (distance / allowed) ** 2, -np.inf
        ).argmax(axis=1)

        joins = np.flatnonzero(same | fits.any(axis=1))
        joins = joins[np.unique(seed[joins], return_index=True)[1]]
        seed, source, line = seed[joins], source[joins], np.where(same, self.line[other], likeliest)[joins]
        self.lead[seed], self.line[seed] = source, line
        wide = (line >= 0) & (self._own_width[seed] > 0) & (found.dispersion[source, line] < BROAD)
        found.dispersion[source[wide], line[wide]] = self._own_width[seed[wide]]

    def _weigh(self, leads: Rows, pairs: Rows, signal: Floats, weight: Floats) -> None:
        seeds, channel = take(self._seeds, leads), self._seeds.z[leads]
        _blank(signal, weight, channel + MARGIN, *self._of_neighbours(leads, pairs))
        own = self._snr_under(leads, np.arange(len(leads)), signal, weight)
        unit = 2 * np.sqrt(np.count_nonzero(weight, axis=1) * reciprocal(weight.sum(axis=1, dtype=float)))
        excess = np.maximum(own / (_LOWERED * seeds.snr), 1)
        for values in (signal, weight):
            values[excess > 1] /= excess[excess > 1, None] ** 2

        around = np.arange(len(leads))[:, None], channel[:, None] + np.arange(2 * MARGIN + 1)
        own_signal, own_weight = signal[around], weight[around]
        _blank(own_signal, own_weight, np.full(len(leads), MARGIN), *self._of_weaker_lines(leads))
        fitted, error = fit_shapes(self.model.shapes, own_signal, own_weight, channel)
        fits = weigh_shapes(
            self.model.shapes, fitted, error, np.where(unit > 0, unit, 1) * excess, self._trusted_snr
        )
        found = weigh(
            self.model, signal, weight, channel, fits, measure_bands(signal, weight, channel, seeds.bands)
        )
        gain = fits.trust * (np.minimum(fits.snr, _MOST_GAIN * seeds.snr) ** 2 - (own / excess) ** 2) / 2
        self.support[leads] = np.log(found.evidence + _UNKNOWN) + gain
        put(self.posterior, leads, found)

    def _snr_under(self, peaks: Rows, rows: Rows, signal: Floats, weight: Floats) -> Array:
        """The S/N under each peak's template, in these rows of the spectra."""
        steps = np.arange(-MARGIN, MARGIN + 1)
        around = rows[:, None], self._seeds.z[peaks, None] + MARGIN + steps
        height = np.exp(-0.5 * (steps / self._seeds.sigma[peaks, None]) ** 2)
        return (height * signal[around]).sum(axis=1) * np.sqrt(
            reciprocal((height**2 * weight[around]).sum(axis=1))
        )

    def _of_neighbours(self, leads: Rows, pairs: Rows) -> tuple[Rows, Array, Array]:
        """The channels of stronger neighbours, which must not lend their lines to a noise peak."""
        seeds, found, axis, other = self._seeds, self.posterior, self.model.axis, self._stronger[pairs]
        row = np.searchsorted(leads, self._weaker[pairs])
        own_reach = 2 * seeds.sigma[other] + SAME_LINE / 2 / axis.step[seeds.z[other]]
        pair, line = np.nonzero(seeds.snr[other, None] * found.ratio[other] > 1)
        source = other[pair]
        centre = axis.channel(
            found.stretch[source, 0] - SHIFT[found.line[source, 0]] + LOG_REST[line] + SHIFT[line]
        )
        inside = np.isfinite(centre)
        reach = (
            2
            + (2 * found.dispersion[source, line] + SPLIT[line] / 2)[inside]
            / axis.step[centre[inside].astype(int)]
        )
        return (
            np.r_[row, row[pair[inside]]],
            MARGIN + np.r_[seeds.z[other], centre[inside]],
            np.r_[own_reach, reach],
        )

    def _of_weaker_lines(self, leads: Rows) -> tuple[Rows, Array, Array]:
        """The channels of the weaker lines beside a bright one, which are no part of its shape."""
        seeds = self._seeds
        pairs = np.flatnonzero(np.isin(self._stronger, leads[seeds.snr[leads] >= _BRIGHT]))
        seed, lead = self._weaker[pairs], self._stronger[pairs]
        offset = seeds.z[seed] - seeds.z[lead]
        beside = (np.abs(self._position[seed] - self._position[lead]) > _OTHER_LINE) & (
            np.abs(offset) <= MARGIN
        )
        beside &= self._apart[pairs] <= self._reach[lead]
        return (
            np.searchsorted(leads, lead[beside]),
            MARGIN + offset[beside],
            2 + 2 * seeds.sigma[seed[beside]],
        )


def _blank(signal: Floats, weight: Floats, own: Rows, row: Rows, centre: Array, reach: Array) -> None:
    """Take the data out of some spans of channels. Each row's peak, at ``own``, keeps its own five."""
    first = np.maximum(np.ceil(centre - reach), 0).astype(np.intp)
    lengths = np.maximum(np.minimum(np.floor(centre + reach).astype(np.intp) + 1, signal.shape[1]) - first, 0)
    row = np.repeat(row, lengths)
    channel = np.repeat(first + lengths - np.cumsum(lengths), lengths) + np.arange(lengths.sum())
    others = np.abs(channel - own[row]) > 2
    signal[row[others], channel[others]] = weight[row[others], channel[others]] = 0
