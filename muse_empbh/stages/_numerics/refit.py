"""Fit the nuisance model's levels and patterns again, beside some emission.

A nebula overlaps the patterns by chance, and the first fit takes that share of it: up to half, in a small
field. What it takes reappears with the other sign over the rest of the field.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from muse_empbh._data import fitted
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.stages._numerics.robust import reciprocal
from muse_empbh.stages.products import Correction, Noise, Nuisance

SKY_LINE, _FLANK = 1.3, 2
"""A sky line leaves a residual if its noise is this many times that between the sky lines. The residual
reaches that many channels to each side."""
_LEAST_SKY = 0.15
"""The patterns are fitted again only if this share of the box lies beside the nebula."""
_UNDER = fitted("patterns_refit.under")
"""Under the nebula the patterns are held at zero with this weight, since the sky does not fix one that was
learnt from the emission itself."""
_FAINT = 1.0
"""That holds for a pattern of up to this many sigma in a voxel. A stronger one is the sky's."""


class Patterns(NamedTuple):
    """What the nuisance model fitted."""

    maps: Floats
    """(patterns, ny, nx), in units of each voxel's noise."""
    loadings: Floats
    """(nz, patterns): how much of each was subtracted."""
    patterned: NDArray[np.bool_]
    """(nz,): the channels to which they are fitted."""
    levelled: NDArray[np.bool_]
    """(nz,): those whose zero level is."""

    @classmethod
    def of(cls, cube: Cube, correction: Correction | None) -> Self:
        """None at all, unless the correction is the nuisance model."""
        if isinstance(correction, Nuisance):
            return cls(
                correction.maps,
                correction.loadings,
                np.abs(correction.loadings).sum(axis=1) > 0,
                correction.levelled,
            )
        nz, ny, nx = cube.shape
        return cls(np.zeros((0, ny, nx), np.float32), np.zeros((nz, 0), np.float32), *np.zeros((2, nz), bool))

    def also(self, channels: NDArray[np.bool_]) -> Self:
        """The patterns with these channels fitted too. The first fit skips sky lines that look nebular."""
        return self._replace(
            patterned=self.patterned | (channels & bool(len(self.maps))), levelled=self.levelled | channels
        )

    def cut(self, channels: slice, spaxels: tuple[slice, slice] = np.s_[:, :]) -> Self:
        """The patterns within a box of the cube."""
        return type(self)(
            self.maps[:, *spaxels], self.loadings[channels], self.patterned[channels], self.levelled[channels]
        )


def nearby_sky(cube: Cube, noise: Noise | None) -> NDArray[np.float64]:
    """(nz,): the noise of the strongest sky line that reaches each channel, over that between them."""
    level = np.ones(cube.shape[0]) if noise is None else noise.sky_level
    return ndimage.maximum_filter1d(level, 2 * _FLANK + 1).clip(1)


def refit_patterns(flux: Floats, weight: Floats, sky: NDArray[np.bool_], patterns: Patterns) -> Floats:
    """``flux`` less the levels and patterns that its ``sky`` still shows, in the channels that had them."""
    flux, maps = flux.copy(), patterns.maps.reshape(len(patterns.maps), flux[0].size)
    for z in np.flatnonzero(patterns.patterned | patterns.levelled):
        root, used = np.sqrt(weight[z].ravel()), sky[z].ravel()
        if (used & (root > 0)).sum() <= _LEAST_SKY * np.count_nonzero(root):
            continue
        terms = np.vstack([root / root.max(), maps * (root > 0)], dtype=float)
        first = np.append(0, patterns.loadings[z]) @ terms
        terms = terms[np.append(patterns.levelled[z], np.full(len(maps), patterns.patterned[z]))]
        weighted = terms * np.where(used, 1, _UNDER)
        amplitudes = np.linalg.lstsq(
            weighted @ terms.T,
            weighted @ np.where(used, flux[z].ravel() * root, -first.clip(-_FAINT, _FAINT)),
        )[0]
        flux[z] -= (amplitudes @ terms * reciprocal(root)).reshape(flux[z].shape)
    return flux
