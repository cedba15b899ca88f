"""Give each place on the sky to one field. Only the fields' depths decide, and never their peaks."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
from astropy import units
from numpy.typing import NDArray

from muse_empbh.survey.fields import Footprint, Outcome

_DEEPER = 1.2
"""A field takes a place from one that is deeper on the whole only if it has this many times the weight there.
Fields of equal depth would otherwise share their overlap in speckles, with a seam around each."""


def owners(fields: Sequence[Outcome]) -> Iterator[NDArray[np.int32] | None]:
    """For each field, the index of the field that owns each of its spaxels; -1 where none has data.

    A field without sky coordinates gets None.
    """
    placed = {index: field.footprint for index, field in enumerate(fields) if field.footprint}
    weights = dict(zip(placed, _in_one_unit(list(placed.values())), strict=True))
    typical = {index: np.median(own[own > 0]) if own.any() else 0 for index, own in weights.items()}
    order = np.array(sorted(placed, key=lambda index: (-typical[index], fields[index].name)), int)
    circles = np.array([_circle(placed[index]) for index in order]).reshape(-1, 4)

    for index, field in enumerate(fields):
        if not (own := field.footprint):
            yield None
            continue
        circle = circles[order == index][0]
        near = order[np.linalg.norm(circles[:, :3] - circle[:3], axis=1) <= circles[:, 3] + circle[3]]
        sky = own.wcs.pixel_to_world(*np.indices(own.shape)[::-1]) if len(near) > 1 else None
        owner, best = np.full(own.shape, -1, np.int32), np.zeros(own.shape)
        for other in near.tolist():
            weight = weights[other] if other == index else placed[other].values_at(sky, weights[other])
            takes = weight > _DEEPER * best
            owner[takes], best[takes] = other, weight[takes]
        yield owner


def _in_one_unit(footprints: Sequence[Footprint]) -> Iterator[NDArray[np.float64]]:
    """Their weights. Those whose unit does not convert to the first are taken as they are."""
    for footprint in footprints:
        factor = 1.0
        with contextlib.suppress(ValueError):
            factor = units.Unit(footprint.flux_unit).to(footprints[0].flux_unit)
        assert footprint.weight is not None
        yield footprint.weight / np.float64(factor) ** 2


def _circle(footprint: Footprint) -> list[float]:
    """The unit vector to a field's centre, and the distance from that to its furthest corner."""
    ny, nx = footprint.shape
    points = footprint.wcs.pixel_to_world([nx / 2, -1, -1, nx, nx], [ny / 2, -1, ny, -1, ny])
    centre, *corners = points.icrs.cartesian.xyz.value.T
    return [*centre, np.linalg.norm(corners - centre, axis=1).max()]
