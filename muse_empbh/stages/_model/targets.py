"""From the tested rows to what the engine measures: a site for each source, and its lines."""

from typing import NamedTuple

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from muse_empbh.cube.model import Cube
from muse_empbh.stages._model.broad import BROAD
from muse_empbh.stages._model.engine import Measured
from muse_empbh.stages._model.grouping import SAME_LINE
from muse_empbh.stages._model.membership import Membership
from muse_empbh.stages._model.priors import BLUR, LYMAN_ALPHA, NAMES, RED_SHARE, SPLIT, line_numbers
from muse_empbh.stages._model.records import Array, Lines, Rows, Sites, take
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA
from muse_empbh.stages.line_table import channel_speed, fsf_spaxels, measured, peak_voxels
from muse_empbh.stages.products import Background
from muse_empbh.stages.rest_lines import LIGHT_SPEED, REST_LINES

_USUAL_WIDTH = 3.0
"""Without a template, a line's FWHM is first taken to be this many channels, a little over the
instrument's."""
_ONE_PLACE, _ONE_OBJECT = 1.5, 10
"""The rows of a source share its fit within this many FWHM, or within that many on one continuum object."""


class Targets(NamedTuple):
    """What to measure, and where the tables find it."""

    sites: Sites
    lines: Lines
    of_row: Rows
    """For each tested row, its line. Several rows may be peaks of one."""
    of_expected: Rows
    """For each of the sources' expected lines, in the order of `Membership.expected`, its line."""


def make_targets(
    cube: Cube, rows: Table, found: Membership | None, background: Background | None, absorption: float
) -> Targets:
    """Without ``found``, no row is identified. ``absorption`` is that of Balmer lines, in Å at rest."""
    (z, y, x), count = peak_voxels(rows), len(rows)
    snr = np.maximum(measured(rows, "SCORE", 0), 0)
    size = fsf_spaxels(cube, z, y, x) * measured(rows, "TEMPLATE_SIZE", 1)
    order = np.argsort(-snr, kind="stable")
    known, lead = (found.line, found.lead) if found else (np.full(count, -1), np.arange(count))
    names = np.append(found.identities.lines["LINE"].value if found else np.empty(0, str), "")
    segment = background.segmentation[y, x] if background else np.zeros(count, int)

    # From the strongest down, a row shares the site of a stronger one, and perhaps its line too.
    site, twin, tree = np.arange(count), np.arange(count), KDTree(np.column_stack([x, y]))
    hosts: dict[int, list[int]] = {}
    for row in order.tolist():
        if not found:
            near = np.array(tree.query_ball_point(tree.data[row], size[row] / 2))
            near = near[
                (np.abs(z[near] - z[row]) * channel_speed(cube, z[row]) < SAME_LINE * LIGHT_SPEED / 2)
            ]
            site[row] = twin[row] = site[near[np.lexsort((near, -snr[near]))[0]]]
            continue
        for host in hosts.setdefault(lead[row], []):
            reach = _ONE_OBJECT if 0 < segment[row] == segment[host] else _ONE_PLACE
            # Lyα has a halo that the other lines lack, so it never takes their profile.
            alike = names[known[row]] != NAMES[LYMAN_ALPHA] or known[row] == known[host]
            if alike and np.hypot(x[row] - x[host], y[row] - y[host]) <= reach * size[host]:
                site[row] = host
                break
        else:
            hosts[lead[row]].append(row)
    if found:
        keys = np.column_stack([site, np.where(known >= 0, known, -1 - np.arange(count))])[order]
        _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        twin[order] = order[first][which.ravel()]

    # The lines are those of the rows, strongest first, and then the expected ones that no row stands for.
    listed, centres = order[twin[order] == order], np.flatnonzero(site == np.arange(count))
    line_of_row, site_number = np.empty(count, np.intp), np.searchsorted(centres, site)
    line_of_row[listed] = np.arange(len(listed))
    sources = np.flatnonzero(lead == np.arange(count))
    expected, source = found.expected(sources) if found else (known[:0], known[:0])
    unlisted = ~np.isin(expected, known)
    host, entry = np.r_[listed, sources[source[unlisted]]], np.r_[known[listed], expected[unlisted]]
    named, first = np.unique(entry, return_index=True)

    lines = _lines(cube, rows, found, host, entry, len(listed), absorption)
    lines = lines._replace(site=site_number[host], lead=line_of_row[site[host]])
    of_row = line_of_row[twin]
    return Targets(
        _sites(rows, found, lines, centres, of_row, size, snr),
        lines,
        of_row,
        first[np.searchsorted(named, expected)],
    )


def refined(targets: Targets, found: Measured) -> Targets:
    """The same, with the centres, widths and S/N that a first measurement found."""
    sites, lead = targets.sites, np.empty(len(targets.sites.z), np.intp)
    lead[targets.lines.site] = targets.lines.lead
    shapes, seen = take(found.shapes, lead), np.isfinite(found.shapes.centre[lead])
    sites = sites._replace(
        z=np.where(seen, shapes.centre, sites.z),
        width=np.fmax(shapes.width, sites.width),
        snr=np.where(seen, shapes.width / shapes.width_error, sites.snr),
    )
    return targets._replace(
        sites=sites, lines=targets.lines._replace(width=np.fmax(found.shapes.width, targets.lines.width))
    )


def _lines(
    cube: Cube, rows: Table, found: Membership | None, host: Rows, entry: Rows, listed: int, absorption: float
) -> Lines:
    """Each line has a ``host`` row, and an ``entry`` in the identities or -1. Detected ones come first."""
    peak, named = peak_voxels(rows)[0][host].astype(float), entry >= 0
    width = measured(rows, "TEMPLATE_FWHM", _USUAL_WIDTH * cube.channel_width)[host] / cube.channel_width
    centre, lsf, number = peak.copy(), width / FWHM_PER_SIGMA, np.zeros(len(host), np.intp)
    trough, blur = np.zeros((2, len(host)))
    if found and named.any():
        own = found.identities.lines[entry[named]]
        centre[named] = (own["LBDA_OBS"].value - cube.wavelength[0]) / cube.channel_width
        per_speed = own["LBDA_OBS"].value / cube.channel_width / LIGHT_SPEED
        number[named] = line_numbers(own["LINE"].value)
        lsf[named] = own["LSF"] * per_speed
        width[named] = FWHM_PER_SIGMA * np.hypot(own["LSF"], own["DISPERSION"]) * per_speed
        sources = found.identities.sources[own["ROW"].value]
        blur[named] = np.hypot(BLUR[number[named]], BLUR[line_numbers(sources["LINE"].value[:, 0])])
        # A line is a Balmer line only if the redshift is right, so the correction has that probability.
        trough[named] = absorption * (1 + sources["Z"].value[:, 0]) * sources["PROBABILITY"].value[:, 0]
    is_listed = np.arange(len(host)) < listed
    per_c = named * (cube.wavelength[0] / cube.channel_width + centre)
    return Lines(
        site=host,
        centre=centre,
        peak=np.where(
            is_listed & (width < FWHM_PER_SIGMA * BROAD * np.where(named, per_c, np.inf)), peak, centre
        ),
        width=width,
        lsf=lsf,
        listed=is_listed,
        lead=host,
        split=SPLIT[number] * per_c,
        red_share=RED_SHARE[number],
        blur=blur * per_c,
        lyman_alpha=named & (number == LYMAN_ALPHA),
        absorption=REST_LINES["BALMER"].value[number] * trough / cube.channel_width,
    )


def _sites(
    rows: Table, found: Membership | None, lines: Lines, centres: Rows, of_row: Rows, size: Array, snr: Array
) -> Sites:
    """Each is first taken to be as large, and its line as wide, as the peaks of that line are spread."""
    voxels, own = peak_voxels(rows).astype(float), of_row[centres]
    weight = np.maximum(snr, 1) ** 2
    total = np.bincount(of_row, weight)
    mean = np.array([np.bincount(of_row, weight * axis) / total for axis in voxels]).reshape(3, -1)
    spread = np.array([np.bincount(of_row, weight * d**2) / total for d in voxels - mean[:, of_row]]).reshape(
        3, -1
    )[:, own]
    chance = np.ones(len(centres))  # a line that has no identification may well have a halo
    if found and (named := found.line[centres] >= 0).any():
        sources = found.identities.sources[found.identity[centres[named]]]
        is_lyman_alpha = sources["LINE"].value == NAMES[LYMAN_ALPHA]
        leads = found.lead[centres[named]] == centres[named]
        chance[named] = np.where(
            leads, (is_lyman_alpha * sources["PROBABILITY"].value).sum(axis=1), lines.lyman_alpha[own[named]]
        )
    return Sites(
        z=np.where(
            lines.peak[own] == lines.centre[own], lines.centre[own], (mean[0, own] + lines.centre[own]) / 2
        ),
        y=mean[1, own],
        x=mean[2, own],
        size=np.hypot(size[centres], FWHM_PER_SIGMA * np.sqrt(spread[1:].mean(axis=0))),
        width=np.sqrt(lines.width[own] ** 2 + (1.3 * lines.split[own]) ** 2 + FWHM_PER_SIGMA**2 * spread[0]),
        snr=snr[centres],
        lyman_alpha=chance,
        pinned=np.zeros(len(centres), bool),
    )
