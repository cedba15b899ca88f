"""The one measurement of a source: its position, profile, redshift, width, line fluxes and continuum."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from muse_empbh._blas import blas_threads
from muse_empbh.cube.model import Cube
from muse_empbh.resources import Resources
from muse_empbh.stages._model.extraction import Spectra, Weightings, extract, seeing_correction
from muse_empbh.stages._model.images import Seeing, measure_images
from muse_empbh.stages._model.line_fits import Fluxes, Shapes, fit_lines
from muse_empbh.stages._model.records import Array, Images, Lines, Mask, Sites
from muse_empbh.stages._model.windows import HALVES, Partners
from muse_empbh.stages.line_table import channel_speed
from muse_empbh.stages.products import Continuum

_LEAST_LEAK = 2e-3
"""A neighbour that leaves a smaller share of its flux in a spectrum is not subtracted from it."""


class Extracted(NamedTuple):
    """Each site with its profile, the weighting that follows from it, and the spectrum that this gave."""

    sites: Sites
    images: Images
    weightings: Weightings
    spectra: Spectra


class Measured(NamedTuple):
    """For each site its image, and for each line the rest. Lengths are in spaxels and channels."""

    images: Images
    shapes: Shapes
    fluxes: Fluxes
    """They are totals over the source, and so is the continuum."""
    absorbed: Array
    """The part of each flux that was added for the absorption of the stars."""
    shared_error: Array
    """The relative error that the unknown profile adds alike to all of a source's fluxes and its
    continuum."""
    size: Array
    """The source's FWHM on the sky, at the line's wavelength."""
    blended: Mask


def measure_sites(
    cube: Cube,
    continuum: Continuum | None,
    sites: Sites,
    lines: Lines,
    correlation: Array,
    reach: float,
    resources: Resources,
) -> Measured:
    """Measure ``lines`` at ``sites``, whether or not anything was detected there.

    ``cube`` has had its ``continuum`` subtracted, and ``correlation`` is that of its noise. A spectrum is
    weighted out to ``reach`` times the size.
    """
    at_lead = Seeing.at(cube, sites.z, sites.y, sites.x)
    with blas_threads(1):  # a threaded product adds up in another order
        images, blended = measure_images(cube, sites, correlation, reach, resources)
        weightings = Weightings.of(images, at_lead)
        own = np.rint(sites.z).astype(np.intp)
        spectra = extract(cube, continuum, weightings, images.size, own, correlation, resources)
        partners = _partners(sites, lines, images, weightings, at_lead)
        found = fit_spectra(cube, Extracted(sites, images, weightings, spectra), lines, partners, correlation)
    return found._replace(blended=found.blended | (blended[lines.site] & lines.listed))


def fit_spectra(
    cube: Cube, extracted: Extracted, lines: Lines, partners: Partners, correlation: Array
) -> Measured:
    """Fit ``lines`` in the spectra of their sites, and scale each flux to that of the whole source."""
    sites, images, weightings, spectra = extracted
    site, channel = lines.site, np.rint(lines.centre).astype(np.intp).clip(0, cube.shape[0] - 1)
    at_lead = Seeing.at(cube, sites.z, sites.y, sites.x)
    here = Seeing.at(cube, channel, sites.y[site], sites.x[site])
    shapes, found = fit_lines(spectra.values, lines, partners, channel_speed(cube, channel), correlation[0])

    # Only Lyα has the halo of a Lyα emitter. Its continuum and its other lines have the core alone.
    of_core = seeing_correction(images, weightings, at_lead, site, here)
    is_emitter = lines.lyman_alpha[lines.lead]
    of_stars = of_core * np.where(is_emitter, 1, images.total[site])
    factor = np.where(lines.lyman_alpha, of_core * images.total[site], of_stars)
    level, shared = of_stars * found.level, np.sqrt(~is_emitter * images.total_variance[site])
    absorbed, flux = lines.absorption * level, factor * found.flux
    variance = factor**2 * found.variance + (flux + absorbed) ** 2 * images.total_variance[site]
    fluxes = found._replace(
        flux=flux + absorbed,
        variance=variance + (absorbed / 2) ** 2,
        level=level,
        level_error=np.hypot(of_stars * found.level_error, shared * level),
        coverage=found.coverage * spectra.coverage[site],
    )
    size = np.sqrt(np.maximum(images.size[site] ** 2 + here.fwhm**2 - at_lead.fwhm[site] ** 2, 0))
    return Measured(images, shapes, fluxes, absorbed, shared, size, found.crowded)


def _partners(sites: Sites, lines: Lines, images: Images, weightings: Weightings, seeing: Seeing) -> Partners:
    """The other lines of each line's site, and the detected lines of the sites nearby, in its window."""
    reach = np.maximum(HALVES[0], 4 * lines.width) + lines.width
    across = 0.5 * images.side[lines.site]
    tree = KDTree(np.column_stack([sites.y[lines.site], sites.x[lines.site], lines.centre / 4]))
    near = tree.query_ball_point(tree.data, np.maximum(reach / 4, across), p=np.inf)
    first = np.repeat(np.arange(len(near)), [len(rows) for rows in near])
    second = np.concatenate([np.empty(0, np.intp), *near])
    pairs = np.unique(np.r_[first, second] * len(near) + np.r_[second, first])
    own, other = np.divmod(pairs, max(len(near), 1))
    here, there = lines.site[own], lines.site[other]
    apart = np.abs(lines.centre[own] - lines.centre[other])
    distance = np.hypot(sites.y[here] - sites.y[there], sites.x[here] - sites.x[there])
    # A neighbour's line counts if it overlaps this one, either in the spectrum or on the sky.
    extent = 2 * lines.width + lines.split
    overlaps = (apart < extent[own] + extent[other]) | (distance < images.size[here] + images.size[there])
    shines = lines.listed[other] & overlaps & (distance < across[own] + images.size[there])
    kept = (own != other) & (apart < np.maximum(reach[own], reach[other])) & ((here == there) | shines)

    places, which = np.unique([here[kept], there[kept]], axis=1, return_inverse=True)
    leak = weightings.leaks(images, seeing, places[0], places[1])[which.ravel()]
    matters = np.abs(leak) > _LEAST_LEAK
    return Partners(own[kept][matters], other[kept][matters], leak[matters])
