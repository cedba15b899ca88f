"""Each site's position and profile, from the narrow-band image of its strongest line."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from muse_empbh.cube.cutouts import Box, lend_cutouts
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.resources import Resources
from muse_empbh.stages._model.image_fits import fit_images, half_box, typical_halo
from muse_empbh.stages._model.profile import PARAMETERS, PEDESTAL, Profiles, X, Y
from muse_empbh.stages._model.records import Array, Images, Mask, Rows, Sites, batches, put, take
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA, smooth_variance
from muse_empbh.stages._numerics.robust import reciprocal

_SIDES = np.array([21, 33, 45, 63, 81, 125])
"""The sides that an image may have, which are odd and quick to transform."""
_HALO_REACH = 7
"""An image reaches this many scale lengths of a typical halo, which leaves sky around one of twice that."""
_FLAT_SNR = 15
"""From about this S/N, a line's wings count as much as its peak, since a galaxy's rim has other
velocities."""
_CLOSE = 2.5
"""Two sources are blended if they lie within this many times their size, and overlap in wavelength."""
_OUTSHONE = 2
"""A neighbour with this many times a source's flux is subtracted from anywhere in its image."""
_PINNED_ROUNDS = 3
"""A pinned site and its neighbours are fitted in turn so many times more, since they may lie very close."""
_BATCH, _HELD_SPAXELS = 200_000, 4_000_000
"""So many spaxels are fitted together, which lets the threads run side by side, and so many are held at
once."""


class Seeing(NamedTuple):
    """The FSF at each site, with its FWHM in spaxels."""

    fwhm: Array
    beta: Array

    @classmethod
    def at(cls, cube: Cube, z: np.ndarray, y: np.ndarray, x: np.ndarray) -> "Seeing":
        """That of the nearest voxel."""
        z, y, x = (
            np.rint(at).astype(int).clip(0, n - 1) for at, n in zip((z, y, x), cube.shape, strict=True)
        )
        field = cube.fsf.field_at(y, x)
        return cls(cube.fsf.fwhm[field, z] / cube.pixel_scale, cube.fsf.beta[field, z])


def measure_images(
    cube: Cube, sites: Sites, correlation: Array, reach: float, resources: Resources
) -> tuple[Images, Mask]:
    """Each site's image, out to ``reach`` times its size, and whether it is blended with another's.

    In the first fit, each spaxel belongs to the nearest site that shines in its band. A source that is
    blended or outshone, or that needs a larger image, is fitted again with the others' models subtracted. The
    weaker ones go first, since the first fit of a stronger one is the better.
    """
    seeing = Seeing.at(cube, sites.z, sites.y, sites.x)

    def side_for(size: Array) -> Rows:
        needed = 2 * np.maximum(_HALO_REACH * typical_halo(seeing.fwhm), reach * size) + 1
        return _SIDES[np.searchsorted(_SIDES, needed).clip(max=len(_SIDES) - 1)]

    count, sides = len(sites.z), side_for(sites.size)
    own, other = _neighbours(sites, sides)
    found = point_sources(sites.y, sites.x, seeing.fwhm, reach)
    scene = _Scene(cube, sites, seeing, correlation, reach, own, other, None)
    scene.fit(np.arange(count), sides, found, resources)

    flux, apart = found.values[:, :PEDESTAL].sum(axis=1) * sites.width, _apart(sites, own, other)
    close = apart < _CLOSE * np.maximum(found.size[own], found.size[other])
    outshone = ~found.held[other] & (flux[other] > _OUTSHONE * flux[own])
    blended, crowded = (np.isin(np.arange(count), own[pairs]) for pairs in (close, outshone))
    # Two errors are taken off, so that noise enlarges no image.
    larger = np.maximum(side_for(np.nan_to_num(found.size - 2 * found.size_error)), sides)
    again = blended | crowded | (larger > sides)
    weaker = np.isin(np.arange(count), own[flux[other] > flux[own]])
    sites = sites._replace(size=np.where(larger > sides, found.size, sites.size))
    beside = np.isin(np.arange(count), own[sites.pinned[other]]) & ~sites.pinned
    for rows in map(
        np.flatnonzero, (again & weaker, again & ~weaker, *[sites.pinned, beside] * _PINNED_ROUNDS)
    ):
        scene._replace(sites=sites, earlier=take(found, np.arange(count))).fit(rows, larger, found, resources)
    return found, blended


def point_sources(y: Array, x: Array, fsf: Array, reach: float) -> Images:
    """The images of point sources at these places, which need no fit."""
    values, half = np.zeros((len(y), PARAMETERS)), half_box(reach * fsf).clip(max=_SIDES[-1] // 2)
    values[:, Y], values[:, X] = y, x
    return Images(*(np.full(len(y), np.nan) for _ in Images._fields))._replace(  # type: ignore[arg-type]
        values=values,
        side=_SIDES[np.searchsorted(_SIDES, 2 * half + 1)],
        half=half,
        held=np.ones(len(y), bool),
        at_bound=np.zeros(len(y), bool),
        size=fsf.copy(),
        total=np.ones(len(y)),
        total_variance=np.zeros(len(y)),
    )


def draw(images: Images, seeing: Seeing, rows: Rows) -> Iterator[tuple[int, Floats, int, int]]:
    """Some sites, each with its core and halo at unit flux, and the y and x of their first spaxel."""
    for part in batches(images.side[rows], 64):
        some = rows[part]
        values, side = images.values[some], int(images.side[some[0]])
        middle = np.rint(values[:, [Y, X]])
        values[:, [Y, X]] -= middle
        drawn = Profiles(side, *take(seeing, some)).parts(values).reshape(-1, 2, side, side)
        yield from zip(some.tolist(), drawn, *(middle.T.astype(int) - side // 2).tolist(), strict=True)


def overlap(side: int, other_side: int, dy: int, dx: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """The shared part of two square images, as an index of each. The second starts at ``dy``, ``dx``."""
    spans = [(min(max(at, 0), side), min(max(at + other_side, 0), side), at) for at in (dy, dx)]
    return tuple(slice(a, b) for a, b, _ in spans), tuple(slice(a - at, b - at) for a, b, at in spans)


def _apart(sites: Sites, own: Rows, other: Rows) -> Array:
    return np.hypot(sites.y[own] - sites.y[other], sites.x[own] - sites.x[other])


def _neighbours(sites: Sites, sides: Rows) -> tuple[Rows, Rows]:
    """Each site, in order, and each other one whose line reaches into its image."""
    tree = KDTree(np.column_stack([sites.y, sites.x]))
    near = tree.query_ball_point(tree.data, sides * 0.6, p=np.inf, return_sorted=True)
    own = np.repeat(np.arange(len(sides)), [len(rows) for rows in near])
    other = np.concatenate([np.empty(0, np.intp), *near])
    shared = np.abs(sites.z[own] - sites.z[other]) < sites.width[own] + sites.width[other]
    # Two lines at one place are parted in the spectrum, and cannot be parted on the sky.
    least = np.where(
        sites.pinned[own] | sites.pinned[other], 0, np.minimum(sites.size[own], sites.size[other])
    )
    kept = shared & (_apart(sites, own, other) > least)
    return own[kept], other[kept]


class _Scene(NamedTuple):
    cube: Cube
    sites: Sites
    seeing: Seeing
    correlation: Array
    reach: float
    own: Rows
    other: Rows
    earlier: Images | None

    def fit(self, rows: Rows, sides: Rows, found: Images, resources: Resources) -> None:
        """Fill in these rows of ``found``."""
        rows = rows[np.argsort(self.sites.z[rows], kind="stable")]
        held = np.cumsum(sides[rows] ** 2) // _HELD_SPAXELS
        for some in np.split(rows, np.flatnonzero(np.diff(held)) + 1):
            self._fit_held(some, sides[some], found, resources)

    def _fit_held(self, rows: Rows, sides: Rows, found: Images, resources: Resources) -> None:
        sites = take(self.sites, rows)
        places = zip(*np.rint([sites.z, sites.y, sites.x, 1.2 * sites.width + 1]), sides // 2, strict=True)
        boxes = [Box.around(*place) for place in places]

        def collapse(index: int, flux: Floats, weight: Floats) -> Floats:
            return self._narrow_band(rows[index], boxes[index], flux, weight)

        def fit(part: Rows) -> None:
            image, weight = np.stack([bands[index] for index in part], axis=1)
            fsf, beta = take(self.seeing, rows[part])
            put(found, rows[part], fit_images(image, weight, take(sites, part), fsf, beta, self.reach))

        bands = lend_cutouts(self.cube, boxes, collapse, resources, 48_000_000, callers=resources)
        parts = [
            np.flatnonzero(sides == side)[part]
            for side in np.unique(sides)
            for part in batches(sides[sides == side], max(_BATCH // side**2, 1))
        ]
        resources.map(fit, parts)

    def _narrow_band(self, row: int, box: Box, flux: Floats, weight: Floats) -> Floats:
        """The height of the line in each spaxel, and its weight, without the neighbours' light."""
        sites, side, channels = self.sites, box.shape[1], box.z + np.arange(box.shape[0])
        band = self._band(row, channels)
        # Every spaxel gets the same weights. Its own would fall on a bright line, and so flatten it.
        taps, valid = band * weight[:, ::2, ::2].mean(axis=(1, 2)), weight > 0
        taps *= reciprocal(taps.max())
        norm = np.tensordot(taps * band, valid, 1)
        image = np.tensordot(taps, flux * valid, 1) * reciprocal(norm)
        power = norm**2 * reciprocal(np.tensordot(taps**2, valid / (weight + ~valid), 1))
        for other in self.other[slice(*np.searchsorted(self.own, [row, row + 1]))]:
            if self.earlier is None or (self.earlier.held[other] and not sites.pinned[other]):
                dy, dx = sites.y[other] - sites.y[row], sites.x[other] - sites.x[row]
                y, x = np.ogrid[:side, :side]
                power *= (y - side // 2) * dy + (x - side // 2) * dx <= (dy * dy + dx * dx) / 2
            else:
                [(_, parts, top, left)] = draw(self.earlier, self.seeing, np.array([other]))
                here, there = overlap(side, parts.shape[1], top - box.y, left - box.x)
                shared = band @ self._band(other, channels) / (band @ band)
                image[here] -= np.tensordot(shared * self.earlier.values[other, :PEDESTAL], parts, 1)[there]
        sigmas = sites.width[row] / FWHM_PER_SIGMA, *[sites.size[row]] * 2
        correlated = np.prod([smooth_variance(*axis) for axis in zip(sigmas, self.correlation, strict=True)])
        return np.array([image, power / correlated], np.float32)

    def _band(self, row: int, channels: np.ndarray) -> Floats:
        bell = np.exp2(-4 * ((channels - self.sites.z[row]) / self.sites.width[row]) ** 2)
        return np.minimum(bell * (1 + (self.sites.snr[row] / _FLAT_SNR) ** 2), 1).astype(np.float32)
