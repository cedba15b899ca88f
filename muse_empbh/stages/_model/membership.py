"""Which source each tested row belongs to, and which of that source's lines it is."""

from typing import NamedTuple

import numpy as np
from astropy.table import Table, vstack
from scipy.spatial import KDTree

from muse_empbh.cube.model import Cube
from muse_empbh.stages._model.broad import BROAD
from muse_empbh.stages._model.grouping import FLOOR, SAME_LINE, SAME_LYMAN_ALPHA, Seeds
from muse_empbh.stages._model.identities import identities_of, upgraded
from muse_empbh.stages._model.listed import group_listed
from muse_empbh.stages._model.posterior import BROAD_SIGMAS
from muse_empbh.stages._model.priors import BLUR, LYMAN_ALPHA, SPLIT, line_numbers
from muse_empbh.stages._model.records import Array, Rows
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA
from muse_empbh.stages._numerics.scale import scale_of_noise
from muse_empbh.stages.line_table import fsf_spaxels, measured, peak_voxels
from muse_empbh.stages.products import UNRESOLVED, Background, Extrema, Identities, Peaks, rows_at
from muse_empbh.stages.rest_lines import LIGHT_SPEED

_CAUTION = 2
"""So many standard errors are taken off a line's size, since a chance large one would swallow its
neighbours."""


class Membership(NamedTuple):
    """For each row of a table of lines."""

    lead: Rows
    """The strongest row of its source."""
    identity: Rows
    """Its source's row in ``identities.sources``, or -1."""
    line: Rows
    """Its own row in ``identities.lines``, or -1."""
    identities: Identities
    leading_peaks: Peaks | None
    """The maximum that leads its source, if a stage grouped the maxima. That need not be a tested row."""

    def expected(self, leads: Rows) -> tuple[Rows, Rows]:
        """The rows of ``identities.lines`` for the sources of ``leads``, and the source of each."""
        first, end = np.searchsorted(
            self.identities.lines["ROW"], [self.identity[leads], self.identity[leads] + 1]
        )
        counts = end - first
        source = np.repeat(np.arange(len(leads)), counts)
        return (end - np.cumsum(counts))[source] + np.arange(len(source)), source


def find_membership(
    cube: Cube,
    lines: Table,
    extrema: Extrema,
    background: Background | None,
    noise: Array | None,
    fixed: bool,
) -> Membership:
    """The sources are those of the stage ``evidence``. Rows that it never weighed are grouped here.

    If they are ``fixed``, the sources were tested and stay as they are. ``noise`` is that of each channel.
    """
    count, scale = len(lines), scale_of_noise((extrema.maxima, extrema.minima))
    snr = (np.asarray(lines["SCORE"], float) - scale.zero) / scale.slope
    peaks, known = _leading_peaks(lines, extrema), upgraded(cube, extrema.identities)
    label = np.arange(count) if peaks is None else rows_at(peaks, peaks)
    identity = np.full(count, -1) if peaks is None else rows_at(known.sources, peaks)
    found = Membership(_strongest(label, snr), identity, np.full(count, -1), known, peaks)
    if not fixed:
        found = _with_faint_lines(cube, lines, found, snr)

    orphans = np.flatnonzero((found.identity < 0) & (found.lead == np.arange(count)))
    if len(orphans := orphans[np.argsort(-snr[orphans], kind="stable")]):
        seeds, centre = _seeds(cube, lines[orphans], np.maximum(snr[orphans], 3), background, not fixed)
        grouper = group_listed(cube, seeds, centre, noise)
        z, y, x = peak_voxels(lines[orphans]).astype(np.int16)
        voxels = Peaks(seeds.snr.astype(np.float32), x, y, z, np.zeros(len(orphans), np.uint8))
        added = identities_of(cube, voxels, grouper)
        named = rows_at(added.sources, voxels) >= 0
        added.lines["ROW"] += len(known.sources)
        added.lines["FLUX"] = added.lines["FLUX_ERR"] = np.float32(np.nan)  # the spectra were only drawn
        lead, identity = np.arange(count), found.identity.copy()
        lead[orphans] = orphans[grouper.lead]
        identity[orphans[named]] = len(known.sources) + np.arange(named.sum())
        known = Identities(vstack([known.sources, added.sources]), vstack([known.lines, added.lines]))
        found = found._replace(lead=lead[found.lead], identity=identity[lead[found.lead]], identities=known)
    return found._replace(line=_nearest_lines(cube, lines, found, np.arange(count), np.arange(count), 2))


def _strongest(label: Rows, snr: Array) -> Rows:
    """For each row, the strongest one with its label."""
    order = np.argsort(-snr, kind="stable")
    labels, first = np.unique(label[order], return_index=True)
    return order[first][np.searchsorted(labels, label)]


def _leading_peaks(lines: Table, extrema: Extrema) -> Peaks | None:
    if extrema.members is None or extrema.maxima.source_score is None:
        return None
    if ((rows := rows_at(extrema.maxima, lines)) < 0).any():
        return None
    member = rows_at(extrema.members.lines, lines)
    rows[member >= 0] = rows_at(extrema.maxima, extrema.members.sources[member[member >= 0]])
    return extrema.maxima[rows]


def _with_faint_lines(cube: Cube, lines: Table, found: Membership, snr: Array) -> Membership:
    """A peak under the floor joins no source before the test. Once listed, it joins one that expects it."""
    (z, y, x), rows = peak_voxels(lines), np.arange(len(lines))
    faint = (snr < FLOOR) | (found.identity < 0)
    faint &= np.bincount(found.lead, minlength=len(rows)) == 1
    hosts = rows[~faint & (found.lead == rows)]
    if not (faint.any() and len(hosts)):
        return found
    distance, nearest = KDTree(np.column_stack([x, y])[hosts]).query(np.column_stack([x, y])[faint])
    own, host = rows[faint], hosts[nearest]
    joins = (distance <= fsf_spaxels(cube, z, y, x)[own]) & (
        _nearest_lines(cube, lines, found, own, host, 1) >= 0
    )
    lead = found.lead.copy()
    lead[own[joins]] = host[joins]
    return found._replace(lead=lead, identity=found.identity[lead])


def _nearest_lines(
    cube: Cube, lines: Table, found: Membership, rows: Rows, hosts: Rows, leeway: float
) -> Rows:
    """For each row, the nearest line of its host's source, within ``leeway`` times the usual."""
    taken, which = found.expected(hosts)
    expected = found.identities.lines
    number = line_numbers(expected["LINE"].value[taken])
    dispersion = expected["DISPERSION"].value[taken] / LIGHT_SPEED
    allowed = np.where(number == LYMAN_ALPHA, SAME_LYMAN_ALPHA, SAME_LINE + SPLIT[number] / 2 + BLUR[number])
    allowed = np.where(dispersion > BROAD, BROAD_SIGMAS * dispersion, allowed)
    distance = (
        np.abs(
            np.log(cube.wavelength[peak_voxels(lines)[0][rows[which]]] / expected["LBDA_OBS"].value[taken])
        )
        / allowed
    )
    # The line that leads the source is itself, whatever lies as near.
    leads = (
        found.identities.sources["LINE"].value[found.identity[hosts[which]], 0]
        == expected["LINE"].value[taken]
    )
    order = np.lexsort((distance * np.where(leads, 0.7, 1), which))
    order = order[distance[order] <= leeway]
    order = order[np.unique(which[order], return_index=True)[1]]
    nearest = np.full(len(rows), -1)
    nearest[which[order]] = taken[order]
    return nearest


def _seeds(
    cube: Cube, lines: Table, snr: Array, background: Background | None, may_join: bool
) -> tuple[Seeds, Array]:
    """The lines with what was measured of them, and their fractional channels."""
    z, y, x = peak_voxels(lines)
    size = (measured(lines, "SIZE", 0) - _CAUTION * measured(lines, "SIZE_ERR", np.inf)) / cube.pixel_scale
    width = (
        measured(lines, "FWHM", measured(lines, "TEMPLATE_FWHM", UNRESOLVED.line_fwhm)) / cube.channel_width
    )
    centre = np.interp(
        measured(lines, "LBDA_FIT", cube.wavelength[z]), cube.wavelength, np.arange(cube.shape[0])
    )
    seeds = Seeds(
        snr=snr,
        may_join=np.full(len(z), may_join),
        x=measured(lines, "X_FIT", x),
        y=measured(lines, "Y_FIT", y),
        z=np.rint(centre).astype(np.intp),
        fwhm=np.maximum(fsf_spaxels(cube, z, y, x), size),
        segment=np.zeros(len(z), np.int32) if background is None else background.segmentation[y, x],
        sigma=np.maximum(width / FWHM_PER_SIGMA, 0.5),
        bands=np.full((len(z), 2), np.nan, np.float32),
    )
    return seeds, centre
