"""The sources of the field, and which of them belong to which place.

They are the strong peaks of the search and the objects of the white-light image. One that lies at a place is
that place's own, and gives it its profile. The others are its neighbours.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from muse_empbh.cube.model import Cube
from muse_empbh.extract._blank import OWN_RADIUS
from muse_empbh.extract._search import Search
from muse_empbh.stages._model.images import Seeing, measure_images, point_sources
from muse_empbh.stages._model.profile import X, Y
from muse_empbh.stages._model.records import Array, Images, Lines, Mask, Rows, Sites, joined, put, take
from muse_empbh.stages._model.targets import make_targets
from muse_empbh.stages._model.white_light import white_cube, white_peaks
from muse_empbh.stages.products import Peaks

SEEN = 6.0
"""A peak of this S/N is surely a line. Noise makes about two in a whole cube."""
_NEAR = 7
"""A source further than this many FWHM from every place is left out."""
_IN_ITS_LIGHT = 0.5, 2.5
"""Between these many FWHM from a line, a place that expects one at that wavelength shares in its image."""
_CONTINUUM_SHARE = 0.25
"""The S/N of a continuum over a few hundred channels is about this share of that in white light."""


class Expected(NamedTuple):
    """Where the strong lines lie for those places whose redshift is known."""

    place: Rows = np.empty(0, np.intp)
    channel: Array = np.empty(0)
    tolerance: Array = np.empty(0)
    lyman_alpha: Mask = np.empty(0, bool)

    def at(self, place: Rows, lines: Sites) -> Rows:
        """For each ``place``, the row that expects the site of ``lines`` beside it, or -1."""
        order = np.argsort(self.place, kind="stable")
        first, end = np.searchsorted(self.place[order], [place, place + 1])
        asked = np.repeat(np.arange(len(place)), end - first)
        row = order[np.repeat(end - np.cumsum(end - first), end - first) + np.arange(len(asked))]
        near = np.abs(self.channel[row] - lines.z[asked]) < self.tolerance[row] + lines.width[asked] / 2
        found = np.full(len(place), -1)
        found[asked[near]] = row[near]
        return found


class Sources(NamedTuple):
    """The sites whose spectra are needed: the targets, then the null positions, then their neighbours."""

    sites: Sites
    images: Images
    host: Rows
    """For each site, the target or null position that it belongs to, or -1."""
    radius: Array
    """For each target: a line within this is its own."""
    profile: np.ndarray
    """For each target, what gave it its profile: "line", "continuum" or "point"."""
    peaks: Peaks
    """The strong peaks."""
    peak: Rows
    """For each target, the one of those that gave it its profile, or -1."""
    lines: Lines
    """The lines that such targets were seen to have, strongest first. Their ``site`` is the target."""


def owners(places: Array, radius: Array, sources: np.ndarray, size: Array | float = 0) -> Rows:
    """For each source: the nearest place, if within its ``radius`` or half the source's size; or else -1."""
    if not len(places):
        return np.full(len(sources), -1)
    distance, nearest = KDTree(places).query(sources)
    return np.where(distance <= np.maximum(radius[nearest], size / 2), nearest, -1)


def strongest(owner: Rows, strength: np.ndarray, count: int) -> Rows:
    """For each of ``count`` places, its source of the highest ``strength``, or -1."""
    best, order = np.full(count + 1, -1), np.argsort(strength, kind="stable")
    best[owner[order]] = order  # the last one stays
    return best[:-1]


def point_sites(search: Search, places: Array) -> tuple[Sites, Images]:
    """A point source without light at each row of y and x."""
    (y, x), count, cube = places.T.copy(), len(places), search.cube
    middle = np.full(count, float(cube.shape[0] // 2))
    fsf = Seeing.at(cube, middle, y, x).fwhm
    sites = Sites(middle, y, x, fsf, np.ones(count), np.zeros(count), np.zeros(count), np.zeros(count, bool))
    return sites, point_sources(y, x, fsf, search.measuring.reach)


def find_sources(search: Search, targets: Array, blank: Array, expected: Expected) -> Sources:
    """``targets`` and ``blank`` are distinct rows of y and x."""
    places, count, cube = np.vstack([targets, blank]), len(targets), search.cube
    sites, images = point_sites(search, places)
    fsf, profile = sites.size.copy(), np.full(count, "point", "U9")
    radius = OWN_RADIUS * fsf

    def owner_of(found: Sites) -> Rows:
        """A target has the first claim, and a null position the second."""
        at = np.column_stack([found.y, found.x])
        first, second = owners(targets, radius, at, found.size), owners(blank, radius[count:], at, found.size)
        return np.where((first < 0) & (second >= 0), count + second, first)

    def adopt(kind: str, claimed: Rows, found: Sites, fitted: Images) -> Rows:
        """Give each target the profile of the strongest source that it has ``claimed``, and return those."""
        best = strongest(claimed, found.snr, len(places))[:count]
        own = np.flatnonzero(best >= 0)
        put(sites, own, take(found, best[own]))
        put(images, own, take(fitted, best[own]))
        profile[own] = kind
        return best

    objects, object_images = _continuum_objects(search, places, _NEAR * fsf.max())
    holder = owner_of(objects)
    np.maximum.at(radius, holder[holder >= 0], objects.size[holder >= 0] / 2)
    own_object = adopt("continuum", holder, objects, object_images)

    peaks = search.peaks_above(SEEN)
    peaks = peaks[KDTree(places).query(np.column_stack([peaks.y, peaks.x]))[0] < _NEAR * fsf.max()]
    rows, members = search.sources_of(peaks)
    seen = make_targets(cube, rows, members, search.products.get("background"), 0)
    target, site, apart = _expecting(targets, seen.sites, expected, _IN_ITS_LIGHT[1] * fsf.max())
    # Of two targets that are close enough, a line belongs to the one whose redshift puts a line there.
    nearest = strongest(np.where(apart <= radius[target], site, -1), -apart, len(seen.sites.z))
    owner = np.where(nearest >= 0, np.append(target, -1)[nearest], owner_of(seen.sites))
    line = expected.at(owner, seen.sites)
    seen.sites.lyman_alpha[line >= 0] = expected.lyman_alpha[line[line >= 0]]
    # A line at a target's place but not at its redshift is left in its spectrum, and gives no profile.
    claimed = np.where((line >= 0) | ~np.isin(owner, expected.place), owner, -1)
    # A target's own peak may be lost in a neighbour's line, whose profile would then take up its light.
    shares = ~np.isin(target, claimed) & (apart > _IN_ITS_LIGHT[0] * fsf[target])
    brightest = strongest(np.where(shares, target, -1), seen.sites.snr[site], count)
    lit = np.flatnonzero(brightest >= 0)
    pinned = take(seen.sites, site[brightest[lit]])._replace(
        y=targets[lit, 0], x=targets[lit, 1], size=fsf[lit], pinned=lit >= 0
    )
    line_images, _ = measure_images(
        cube, joined([seen.sites, pinned]), search.correlation, search.measuring.reach, search.resources
    )
    own_line = adopt("line", claimed, seen.sites, line_images)
    sites.snr[lit] = np.maximum(sites.snr[lit], SEEN)

    # A target stands for the source that it took its profile from. The other sources are added.
    other_objects = np.setdiff1d(np.arange(len(holder)), own_object[own_line < 0])
    other_lines = np.setdiff1d(np.arange(len(owner)), own_line)
    peak = strongest(seen.lines.site[seen.of_row], peaks.score, len(owner))
    lines = seen.lines._replace(site=owner[seen.lines.site])
    return Sources(
        sites=joined([sites, take(objects, other_objects), take(seen.sites, other_lines)]),
        images=joined([images, take(object_images, other_objects), take(line_images, other_lines)]),
        host=np.r_[np.arange(len(places)), holder[other_objects], owner[other_lines]],
        radius=radius[:count],
        profile=profile,
        peaks=peaks,
        peak=np.append(peak, -1)[own_line],
        lines=take(lines, lines.listed & np.isin(lines.site, np.flatnonzero(own_line >= 0))),
    )


def _continuum_objects(search: Search, places: Array, reach: float) -> tuple[Sites, Images]:
    """Those within ``reach`` of some place, with their profiles in white light."""
    products, cube = search.products, search.cube
    if not {"continuum", "background"} <= products.keys():
        return point_sites(search, places[:0])
    white: Cube = white_cube(cube, products["continuum"], products["background"])
    sites, snr = white_peaks(white, products["background"])
    near = KDTree(places).query(np.column_stack([sites.y, sites.x]))[0] < reach
    sites = take(sites, near)
    images, _ = measure_images(white, sites, search.across, search.measuring.reach, search.resources)
    middle, (y, x) = sites.z + cube.shape[0] // 2, images.values[:, [Y, X]].T
    return sites._replace(z=middle, y=y, x=x, size=images.size, snr=_CONTINUUM_SHARE * snr[near]), images


def _expecting(targets: Array, lines: Sites, expected: Expected, reach: float) -> tuple[Rows, Rows, Array]:
    """The pairs of a target and a line within ``reach`` whose wavelength it expects, and their distance."""
    tree = KDTree(np.column_stack([lines.y, lines.x]))
    pairs = KDTree(targets).sparse_distance_matrix(tree, reach, output_type="ndarray")
    pairs = pairs[expected.at(pairs["i"], take(lines, pairs["j"])) >= 0]
    return pairs["i"], pairs["j"], pairs["v"]
