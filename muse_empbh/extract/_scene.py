"""The spectra at any places, each weighted by the profile of what is there, and without its neighbours.

The sources of the field are the strong peaks of the search and the objects of the white-light image. One that
lies at a place is that place's own, and gives it its profile. The others are its neighbours.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from muse_empbh._blas import blas_threads
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.parameters import Parameters
from muse_empbh.pipeline.runner import Products
from muse_empbh.resources import Resources
from muse_empbh.stages._model.deblending import deblend
from muse_empbh.stages._model.engine import Extracted
from muse_empbh.stages._model.extraction import Weightings, extract, seeing_correction
from muse_empbh.stages._model.images import Seeing, measure_images, point_sources
from muse_empbh.stages._model.membership import Membership, find_membership
from muse_empbh.stages._model.priors import Axis, Priors, load_types, make_priors
from muse_empbh.stages._model.profile import X, Y
from muse_empbh.stages._model.records import Array, Images, Mask, Rows, Sites, joined, put, take
from muse_empbh.stages._model.targets import Targets, make_targets
from muse_empbh.stages._model.white_light import white_cube, white_peaks
from muse_empbh.stages._numerics.profiles import WHITE_NOISE
from muse_empbh.stages._numerics.scale import scale_of_noise
from muse_empbh.stages.annotate.measure import MeasureParameters
from muse_empbh.stages.products import Peaks
from muse_empbh.stages.vet.evidence import EvidenceParameters

P = TypeVar("P", bound=Parameters)
OWN_RADIUS = 0.8
"""A source within this many FWHM of the FSF, or within half its own size, is that of the nearest place."""
SEEN = 6.0
"""A peak of this S/N is a line. Noise makes about two in a whole cube."""
_NEAR = 7
"""A source further than this many FWHM from every place is left out."""
_IN_ITS_LIGHT = 2.5
"""Within this many FWHM of a line, a place that expects one at that wavelength shares in its image."""
_CONTINUUM_SHARE = 0.25
"""The S/N of a continuum over a few hundred channels is about this share of that in white light."""


class Expected(NamedTuple):
    """Where the strong lines lie for those places whose redshift is known."""

    place: Rows
    channel: Array
    tolerance: Array
    lyman_alpha: Mask

    def at(self, place: Rows, channel: Array, width: Array) -> Rows:
        """For each ``place``, the row of a line that it expects in this ``channel``, or -1."""
        order = np.argsort(self.place, kind="stable")
        first, end = np.searchsorted(self.place[order], [place, place + 1])
        asked = np.repeat(np.arange(len(place)), end - first)
        line = order[np.repeat(end - np.cumsum(end - first), end - first) + np.arange(len(asked))]
        near = np.abs(self.channel[line] - channel[asked]) < self.tolerance[line] + width[asked] / 2
        found = np.full(len(place), -1)
        found[asked[near]] = line[near]
        return found


@dataclass(frozen=True, eq=False)
class Scene:
    """The first rows of ``extracted`` are the places, and the others their neighbours."""

    cube: Cube
    correlation: Array
    params: MeasureParameters
    extracted: Extracted
    subtracted: Floats
    """(sites, channels): the neighbours' light that each spectrum has lost."""
    blended: Mask
    radius: Array
    """Within this a source is each place's own."""
    profile: np.ndarray
    """What gave each place its profile: "line", "continuum" or "point"."""
    seen: Targets
    """The strong peaks, as sites and their lines."""
    members: Membership
    """The sources that those peaks form."""
    owner: Rows
    """For each site of ``seen``, the place that owns it, or -1."""
    adopted: Rows
    """For each place, the site of ``seen`` that gave it its profile, or -1."""

    def spectra(self, places: Rows) -> tuple[Floats, Floats]:
        """The flux density of the whole source and its variance: NaN without data, and for place -1."""
        sites, images, weightings, spectra = self.extracted
        nz, at_lead = self.cube.shape[0], Seeing.at(self.cube, sites.z, sites.y, sites.x)
        nodes = np.linspace(0, nz - 1, 9)
        site, channel = np.repeat(places, len(nodes)), np.tile(nodes, len(places))
        here = Seeing.at(self.cube, channel, sites.y[site], sites.x[site])
        # Only Lyα has the halo of a Lyα emitter, so the spectrum of one is that of its core.
        whole = np.where(sites.lyman_alpha[site] > 0.5, 1, images.total[site])
        factors = (whole * seeing_correction(images, weightings, at_lead, site, here)).reshape(-1, len(nodes))
        flux, variance = np.empty((2, len(places), nz), np.float32)
        for row, (place, factor) in enumerate(zip(places, factors, strict=True)):
            own, weight = spectra.values[place]
            scale = np.where((weight > 0) & (place >= 0), np.interp(np.arange(nz), nodes, factor), np.nan)
            flux[row], variance[row] = own * scale, scale**2 / np.where(weight > 0, weight, 1)
        return flux, variance


def measured_cube(products: Products) -> Cube:
    """The cube that is measured. It has no continuum, but keeps the residuals of the sky, since taking those
    out would take flux from lines."""
    cube = products["source"]
    for name in ("variance", "continuum", "noise"):
        cube = products[name].apply(cube) if name in products else cube
    return cube


def priors_of(products: Products) -> tuple[Axis, Priors]:
    """The wavelength axis and the types of galaxy, as the recipe's stage ``evidence`` has them."""
    params = _parameters(products, EvidenceParameters)
    axis = Axis.of(products["source"], params.lsf_fwhm)
    return axis, make_priors(axis.log_wavelength, load_types(params.types))


def owners(places: Array, radius: Array, sources: Array, size: Array | float = 0) -> Rows:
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


def make_scene(
    products: Products,
    places: Array,
    resources: Resources,
    expected: Expected | None = None,
    faint: Peaks | None = None,
    blank: Array | None = None,
) -> Scene:
    """Extract the spectra at ``places``, which are distinct rows of y and x, and then at the ``blank`` ones.

    A place that has ``expected`` lines takes its profile from none but those. The ``faint`` peaks count as
    lines too.
    """
    cube, noise, count = measured_cube(products), products.get("noise"), len(places)
    correlation = WHITE_NOISE if noise is None else noise.correlation
    params = _parameters(products, MeasureParameters)
    expected = expected or Expected(np.empty(0, np.intp), np.empty(0), np.empty(0), np.empty(0, bool))
    everywhere, middle = places if blank is None else np.vstack([places, blank]), cube.shape[0] // 2
    fsf = Seeing.at(cube, np.full(len(everywhere), middle), *everywhere.T).fwhm
    zeros, reach = np.zeros(len(fsf)), _NEAR * fsf.max()
    sites = Sites(
        zeros + middle, *everywhere.T.copy(), fsf.copy(), zeros + 1, zeros.copy(), zeros.copy(), zeros > 0
    )
    images, radius = point_sources(sites.y, sites.x, fsf, params.reach), OWN_RADIUS * fsf

    def owner_of(found: Sites) -> Rows:
        """A target has the first claim, and a blank place the second."""
        at = np.column_stack([found.y, found.x])
        first, second = (
            owners(places, radius, at, found.size),
            owners(everywhere[count:], radius[count:], at, found.size),
        )
        return np.where((first < 0) & (second >= 0), count + second, first)

    def adopt(best: Rows, found: Sites, fitted: Images) -> Rows:
        """Give each target the profile of its ``best`` source."""
        own = np.flatnonzero(best[:count] >= 0)
        put(sites, own, take(found, best[own]))
        put(images, own, take(fitted, best[own]))
        return own

    with blas_threads(1):  # a threaded product adds up in another order
        objects, object_images = _continuum_objects(cube, products, everywhere, reach, resources)
        holder = owner_of(objects)
        radius[holder[holder >= 0]] = np.maximum(radius[holder], objects.size / 2)[holder >= 0]
        profile, own_object = np.full(count, "point", "U9"), strongest(holder, objects.snr, len(fsf))
        profile[adopt(own_object, objects, object_images)] = "continuum"

        seen, members = _strong_peaks(cube, products, everywhere, reach, faint)
        owner = owner_of(seen.sites)
        # A line at a target's place but not at its redshift is left in its spectrum, and gives no profile.
        line = expected.at(owner, seen.sites.z, seen.sites.width)
        fitting = (line >= 0) & (seen.sites.snr >= SEEN)
        seen.sites.lyman_alpha[fitting] = expected.lyman_alpha[line[fitting]]
        claimed = np.where(fitting | ~np.isin(owner, expected.place), owner, -1)
        adopted = strongest(claimed, seen.sites.snr, len(fsf))[:count]
        lit, lit_sites = _in_the_light_of(seen.sites, owner, places, fsf, adopted < 0, expected)
        lines = joined([seen.sites, lit_sites])
        line_images, _ = measure_images(cube, lines, correlation, params.reach, resources)
        profile[adopt(adopted, lines, line_images)] = "line"
        sites.snr[lit] = np.maximum(sites.snr[lit], SEEN)

        # A target stands for the source that it took its profile from. The other sources are added.
        replaced = own_object[:count][profile == "continuum"]
        others = np.setdiff1d(np.arange(len(holder)), replaced), np.setdiff1d(np.arange(len(owner)), adopted)
        sites = joined([sites, take(objects, others[0]), take(lines, others[1])])
        images = joined([images, take(object_images, others[0]), take(line_images, others[1])])
        host = np.r_[np.arange(len(fsf)), holder[others[0]], owner[others[1]]]

        channel, continuum = np.rint(sites.z).astype(np.intp), products.get("continuum")
        weightings = Weightings.of(images, Seeing.at(cube, sites.z, sites.y, sites.x))
        weightings = weightings._replace(weight=continuum and continuum.white_weight)
        spectra = extract(cube, continuum, weightings, images.size, channel, correlation, resources)
        # Each line is judged by the channels that it lies in, and not by the middle one.
        extracted = Extracted(sites, images, weightings, spectra._replace(coverage=np.ones(len(channel))))
        subtracted, blended = deblend(cube, extracted, host, resources)
    return Scene(
        cube,
        correlation,
        params,
        extracted,
        subtracted,
        blended,
        radius,
        profile,
        seen,
        members,
        owner,
        adopted,
    )


def _parameters(products: Products, kind: type[P]) -> P:
    return next((step.params for step in products["recipe"].steps if isinstance(step.params, kind)), kind())


def _continuum_objects(
    cube: Cube, products: Products, places: Array, reach: float, resources: Resources
) -> tuple[Sites, Images]:
    """Those within ``reach`` of some place, with their profiles in white light."""
    if not {"continuum", "background"} <= products.keys():
        none = np.empty(0)
        return Sites(none, none, none, none, none, none, none, none > 0), point_sources(none, none, none, 1)
    white = white_cube(cube, products["continuum"], products["background"])
    sites, snr = white_peaks(white, products["background"])
    near = KDTree(places).query(np.column_stack([sites.y, sites.x]))[0] < reach
    sites, noise = take(sites, near), products.get("noise")
    across = (
        WHITE_NOISE
        if noise is None
        else np.vstack([np.eye(1, noise.correlation.shape[1]), noise.correlation[1:]])
    )
    images, _ = measure_images(
        white, sites, across, _parameters(products, MeasureParameters).reach, resources
    )
    y, x = images.values[:, Y], images.values[:, X]
    middle, snr = sites.z + cube.shape[0] // 2, _CONTINUUM_SHARE * snr[near]
    return sites._replace(z=middle, y=y, x=x, size=images.size, snr=snr), images


def _strong_peaks(
    cube: Cube, products: Products, places: Array, reach: float, faint: Peaks | None
) -> tuple[Targets, Membership]:
    """Those within ``reach`` of some place, as the engine would measure them."""
    extrema, background, noise = products["extrema"], products.get("background"), products.get("noise")
    scale = scale_of_noise((extrema.maxima, extrema.minima))
    peaks = extrema.maxima[extrema.maxima.score >= scale.score(SEEN)]
    peaks = peaks[KDTree(places).query(np.column_stack([peaks.y, peaks.x]))[0] < reach]
    if faint is not None:
        peaks = Peaks.concatenate([peaks, faint[faint.score < scale.score(SEEN)]])
    peaks = peaks[peaks.ranking()]
    width, size = peaks.shapes(extrema.templates)
    rows = Table({"X_PIX": peaks.x, "Y_PIX": peaks.y, "Z_PIX": peaks.z, "SCORE": peaks.score})
    rows["TEMPLATE_FWHM"], rows["TEMPLATE_SIZE"] = width, size
    members = find_membership(cube, rows, extrema, background, noise and noise.spectrum, fixed=False)
    rows["SCORE"] = (peaks.score - scale.zero) / scale.slope
    return make_targets(cube, rows, members, background, 0), members


def _in_the_light_of(
    lines: Sites, owner: Rows, places: Array, fsf: Array, free: Mask, expected: Expected
) -> tuple[Rows, Sites]:
    """The ``free`` places that expect a line where a neighbour has one, and a site at each for that line.

    Its peak, if it has one, is lost in the neighbour's, whose profile would otherwise take up its light.
    """
    pairs = KDTree(places).sparse_distance_matrix(
        KDTree(np.column_stack([lines.y, lines.x])), _IN_ITS_LIGHT * fsf.max(), output_type="ndarray"
    )
    place, line = pairs["i"], pairs["j"]
    shares = (
        free[place]
        & (expected.at(place, lines.z[line], lines.width[line]) >= 0)
        & (owner[line] != place)
        & (pairs["v"] > fsf[place] / 2)
    )
    best = strongest(np.where(shares, place, -1), lines.snr[line], len(places))
    lit = np.flatnonzero(best >= 0)
    own = take(lines, line[best[lit]])
    return lit, own._replace(y=places[lit, 0], x=places[lit, 1], size=fsf[lit], pinned=lit >= 0)
