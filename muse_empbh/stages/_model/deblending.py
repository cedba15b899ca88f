"""Each spectrum without the light of its neighbours.

A spectrum is its own source plus a share of each neighbour, which their profiles give. These few equations
are solved for each site, and the solution is applied to every channel.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.resources import Resources
from muse_empbh.scratch import scratch_array
from muse_empbh.stages._model.engine import Extracted
from muse_empbh.stages._model.extraction import seeing_correction
from muse_empbh.stages._model.images import Seeing
from muse_empbh.stages._model.profile import GROWTH, X, Y
from muse_empbh.stages._model.records import Array, Mask, Rows
from muse_empbh.stages._numerics.robust import reciprocal

_NEIGHBOURS, _NOTICED = 8, 1.0
"""At most this many neighbours are subtracted, of those that may add that S/N to a spectrum."""
_PEDESTAL_LEAK = 0.08
"""A neighbour anywhere in a spectrum's box raises the pedestal, and so takes this share of its flux off."""
_ONE_SOURCE = 0.7
"""Two sources cannot be told apart if the product of the shares that each gets of the other exceeds this."""
_MOST_NOISE = 10
"""A spectrum is left as it is if the solution would raise its variance by more than this factor."""
_NODES = np.array([0.21, 0.79])
"""The shares follow the FSF. They are found at these parts of the spectrum, and are linear in between."""
_BATCH = 64
"""So many spectra are changed at a time."""


def deblend(cube: Cube, extracted: Extracted, host: Rows, resources: Resources) -> tuple[Floats, Mask]:
    """Change the spectra in place. Return what was subtracted from each, and whether each is blended.

    Only a site with an S/N counts as a neighbour. Sites that have the same ``host``, other than -1, are one
    object and are not parted. Any sites beyond those that ``host`` covers are left as they are.
    """
    spectra, (count, nz) = extracted.spectra.values, (len(extracted.sites.z), cube.shape[0])
    group, blended = _groups(extracted, host)
    nodes = np.rint(_NODES * (nz - 1))
    shares, correlation = _couplings(cube, extracted, group, host, nodes)

    used = (group >= 0) & ~((shares[:, :, 0] * shares[..., 0]).max(axis=0) > _ONE_SOURCE)
    used[:, 0], identity = True, np.eye(group.shape[1])
    # The rows of the pseudo-inverse stay finite where two neighbours are one source.
    factors = np.linalg.pinv(np.where(used[:, None] & used[..., None], shares, identity), 1e-2)[:, :, 0]
    inflation = np.einsum("nsi,sij,nsj->ns", factors, correlation, factors).max(axis=0)
    changed = np.flatnonzero(used[:, 1:].any(axis=1) & (inflation < _MOST_NOISE))

    neighbours, place = np.unique(np.maximum(group[:, 1:], 0), return_inverse=True)
    original, place = spectra[neighbours], place.reshape(count, -1)
    along = ((np.arange(nz) - nodes[0]) / max(nodes[1] - nodes[0], 1)).astype(np.float32)
    subtracted = scratch_array((count, nz), resources.max_memory)

    def change(rows: Rows) -> None:
        flux, weight = np.concatenate([spectra[rows, None], original[place[rows]]], axis=1).transpose(
            2, 0, 1, 3
        )
        blue, red = factors[:, rows, :, None].astype(np.float32)
        factor = blue + (red - blue) * along
        noise = factor * np.sqrt(reciprocal(weight))
        variance = (noise * (correlation[rows].astype(np.float32) @ noise)).sum(axis=1)
        valid = weight[:, 0] > 0
        spectra[rows, 0], spectra[rows, 1] = valid * (factor * flux).sum(axis=1), valid * reciprocal(variance)
        subtracted[rows] = flux[:, 0] - spectra[rows, 0]

    resources.map(change, np.array_split(changed, 1 + len(changed) // _BATCH))
    return subtracted, blended


def _groups(extracted: Extracted, host: Rows) -> tuple[Rows, Mask]:
    """(sites, 1 + `_NEIGHBOURS`): each site, and then its neighbours by the light that they add, or -1.

    Also whether each is blended, which it is if a neighbour is nearer than the sum of their sizes.
    """
    images, snr = extracted.images, extracted.sites.snr
    places, shining = images.values[:, [Y, X]], np.flatnonzero(snr > 0)
    pairs = KDTree(places[: len(host)]).sparse_distance_matrix(
        KDTree(places[shining]),
        images.side.max(initial=0) / 2 + images.half.max(initial=0),
        output_type="ndarray",
    )
    own, other, apart = pairs["i"], shining[pairs["j"]], pairs["v"]
    rough = (1 + apart**2 / (images.size[own] ** 2 + images.size[other] ** 2)) ** -2.5
    in_box = np.abs(places[own] - places[other]).max(axis=1) < images.half[own] + images.size[other] / 2
    distinct = (own != other) & ((host[own] != host[other]) | (host[own] < 0))
    light = snr[other] * np.maximum(rough, _PEDESTAL_LEAK * in_box) * distinct
    blended = np.isin(np.arange(len(snr)), own[distinct & (apart < images.size[own] + images.size[other])])
    order = np.lexsort((other, -light, own))
    order = order[light[order] > _NOTICED]
    own, other = own[order], other[order]
    rank = np.arange(len(own)) - np.searchsorted(own, own)
    group = np.full((len(snr), 1 + _NEIGHBOURS), -1)
    group[:, 0], kept = np.arange(len(snr)), rank < _NEIGHBOURS
    group[own[kept], 1 + rank[kept]] = other[kept]
    return group, blended


def _couplings(
    cube: Cube, extracted: Extracted, group: Rows, host: Rows, nodes: Array
) -> tuple[Array, Array]:
    """For each pair in each group: the share that the first gets of the second at each node, and the
    correlation of their noise. Both are zero for two that are neither neighbours nor of one host."""
    (sites, images, weightings, _), (count, size) = extracted, group.shape
    site, rank = np.nonzero(group[:, 1:] >= 0)
    first, second = (each.ravel() for each in np.broadcast_arrays(group[:, :, None], group[:, None]))
    # The sites of one host hold the same light, which would otherwise be subtracted once for each.
    hosts = np.r_[host, np.full(count + 1 - len(host), -1)]
    kin = (hosts[first] == hosts[second]) & (hosts[first] >= 0) & (first != second)
    pairs = np.hstack([[site, group[site, rank + 1]], [first[kin], second[kin]]])
    own, other = np.unique(np.hstack([pairs, pairs[::-1]]), axis=1)

    def in_groups(values: Array) -> Array:
        # The row and column that -1 points to stay empty.
        table = sparse.csr_array((values, (own, other)), (count + 1, count + 1))
        return np.reshape(table[first, second], (count, size, size)) + np.eye(size)

    at_lead, shares = Seeing.at(cube, sites.z, sites.y, sites.x), []
    for channel in nodes:
        here, values = Seeing.at(cube, np.full(count, channel), sites.y, sites.x), images.values.copy()
        # A disc's size is counted in FSF widths, and must stay what it is on the sky.
        disc = np.expm1(2 * values[:, GROWTH])
        values[:, GROWTH] = np.log1p(np.where(disc > 0, disc * (at_lead.fwhm / here.fwhm) ** 2, disc)) / 2
        to_core = seeing_correction(images, weightings, at_lead, np.arange(count), here)
        shares.append(
            in_groups(weightings.leaks(images._replace(values=values), here, own, other) * to_core[other])
        )
    return np.array(shares), in_groups(weightings.correlations(own, other))
