"""The spectra at any places, each weighted by the profile of what is there, and without its neighbours."""

from typing import Any, NamedTuple

import numpy as np

from muse_empbh._blas import blas_threads
from muse_empbh.catalogue.spectra import Spectra
from muse_empbh.cube.model import Floats
from muse_empbh.extract._blank import Blank, excess_noise
from muse_empbh.extract._search import Search
from muse_empbh.extract._sources import Expected, Sources, find_sources, point_sites
from muse_empbh.pipeline import Result, reopen
from muse_empbh.resources import Resources
from muse_empbh.stages._model.deblending import deblend
from muse_empbh.stages._model.engine import Extracted
from muse_empbh.stages._model.extraction import Weightings, extract, seeing_correction
from muse_empbh.stages._model.images import Seeing
from muse_empbh.stages._model.records import Array, Mask, Rows, joined

_SKY_SAMPLE = 200
"""So many null positions show how the empty sky scatters."""
_SEEING_NODES = 9
"""The effect of the FSF on a spectrum is found at so many wavelengths."""


class Scene(NamedTuple):
    """The rows of ``extracted`` begin with the sites of ``sources``."""

    search: Search
    sources: Sources
    extracted: Extracted
    subtracted: Floats
    """(sites, channels): the neighbours' light that each spectrum has lost."""
    blended: Mask

    def spectra(self, places: Rows) -> Spectra:
        """The flux density of the whole source and its variance: NaN without data, and for place -1."""
        (sites, images, weightings, spectra), cube = self.extracted, self.search.cube
        nz, at_lead = cube.shape[0], Seeing.at(cube, sites.z, sites.y, sites.x)
        nodes = np.linspace(0, nz - 1, _SEEING_NODES)
        site, channel = np.repeat(places, len(nodes)), np.tile(nodes, len(places))
        here = Seeing.at(cube, channel, sites.y[site], sites.x[site])
        # Only Lyα has the halo of a Lyα emitter, so the spectrum of one is that of its core.
        whole = np.where(sites.lyman_alpha[site] > 0.5, 1, images.total[site])
        factors = (whole * seeing_correction(images, weightings, at_lead, site, here)).reshape(-1, len(nodes))
        flux, variance = np.empty((2, len(places), nz), np.float32)
        for row, (place, factor) in enumerate(zip(places, factors, strict=True)):
            own, weight = spectra.values[place]
            scale = np.where((weight > 0) & (place >= 0), np.interp(np.arange(nz), nodes, factor), np.nan)
            flux[row], variance[row] = own * scale, scale**2 / np.where(weight > 0, weight, 1)
        return Spectra(cube.wavelength, flux, variance, cube.flux_unit, cube.air)


def make_scene(search: Search, targets: Array, expected: Expected, blank: Array | None = None) -> Scene:
    """Extract the spectra at the ``targets``, which are distinct rows of y and x, and at ``blank`` places."""
    cube, continuum = search.cube, search.products.get("continuum")
    with blas_threads(1):  # a threaded product adds up in another order
        sources = find_sources(search, targets, targets[:0] if blank is None else blank, expected)
        sky = Blank.of(search).thinned(_SKY_SAMPLE).places
        sky_sites, sky_images = point_sites(search, sky)
        sites, images = joined([sources.sites, sky_sites]), joined([sources.images, sky_images])
        weightings = Weightings.of(images, Seeing.at(cube, sites.z, sites.y, sites.x))
        weightings = weightings._replace(weight=continuum and continuum.white_weight)
        channel, correlation = np.rint(sites.z).astype(np.intp), search.correlation
        spectra = extract(cube, continuum, weightings, images.size, channel, correlation, search.resources)
        spectra.values[:, 1] /= excess_noise(search, sky, spectra.values[len(sources.host) :]) ** 2
        # Each line is judged by the channels that it lies in, and not by the one that gave the profile.
        extracted = Extracted(sites, images, weightings, spectra._replace(coverage=np.ones(len(channel))))
        subtracted, blended = deblend(cube, extracted, sources.host, search.resources)
    return Scene(search, sources, extracted, subtracted, blended)


def source_spectra(result: Result, cube: Any, resources: Resources) -> Spectra:
    """Those of all the sources of a finished run, in the order of their table."""
    search, sources = Search.of(result, reopen(result, cube, resources), resources), result.sources
    at = np.column_stack([sources["Y_PIX"], sources["X_PIX"]]).clip(0, np.subtract(search.cube.shape[1:], 1))
    places, place = np.unique(at.astype(float), axis=0, return_inverse=True)
    return make_scene(search, places, Expected()).spectra(place.ravel())
