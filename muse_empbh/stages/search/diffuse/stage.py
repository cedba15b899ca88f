"""The stage ``diffuse``: its parameters, and the function that a recipe runs."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy import ndimage

from muse_empbh._blas import blas_threads
from muse_empbh.cube.model import Cube
from muse_empbh.errors import InputError
from muse_empbh.parameters import Parameters
from muse_empbh.resources import LIBRARY_BYTES, Resources
from muse_empbh.stages._numerics.bank import Bank
from muse_empbh.stages._numerics.compact import LARGEST, Compact
from muse_empbh.stages._numerics.profiles import WHITE_NOISE
from muse_empbh.stages._numerics.refit import Patterns, nearby_sky
from muse_empbh.stages.line_table import channel_speed
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import (
    Background,
    Continuum,
    Correction,
    Extrema,
    Members,
    Noise,
    Peaks,
    Stars,
    Summary,
    Template,
)
from muse_empbh.stages.search.diffuse.grouping import Blobs, group_blobs
from muse_empbh.stages.search.diffuse.search import CHANNELS, MARGIN, Search
from muse_empbh.stages.search.diffuse.slabs import in_cells
from muse_empbh.stages.search.diffuse.spread import channel_spread

_CELLS_PER_FWHM = 1.8
"""This many cells span the FSF, or half of the smallest template if that is wider."""
_LARGEST_SHARE = 0.75
"""A template wider than this share of the field could not be told from a channel's level."""
_SMALLEST = 1.3
"""A template must be this many times as wide as the compact one, or their difference would be all noise."""
_SLAB_BYTES = 50
"""A thread holds this many bytes for each cell and channel of its slab, as was measured."""
_MEMORY, _OTHER_BYTES = 1.2e9, (LIBRARY_BYTES, 900)
"""Without a cap, the slabs may take this many bytes together. The rest of the run takes a fixed amount, and
that many bytes for each spaxel."""


class DiffuseParameters(Parameters):
    """Parameters of the search for nebulae. The bank holds every line width at every size."""

    sizes: tuple[Annotated[float, Field(ge=0.1, le=120)], ...] = Field(
        (1.5, 2.5, 4.0, 6.5, 10.0, 16.0),
        min_length=1,
        max_length=15,
        description="Spatial FWHM of the templates before the FSF, in arcseconds.",
    )
    line_fwhm: tuple[Annotated[float, Field(ge=0.001, le=40)], ...] = Field(
        (4.0, 8.0, 16.0), min_length=1, max_length=15, description="Widths of the line templates, in Å."
    )
    compact: float = Field(
        LARGEST,
        gt=0,
        le=5,
        description="The half-light radius in arcseconds up to which a line is no nebula.",
    )

    def _check_inputs(self, stages: Mapping[str, Parameters]) -> None:
        if getattr(stages.get("select"), "per", "") == "source" and "evidence" not in stages:
            raise InputError("--per source does not apply to nebulae: each row is already one. Leave it out.")


@in_phase(Phase.SEARCH)
def search_diffuse(
    cube: Cube,
    background: Background,
    noise: Noise | None = None,
    continuum: Continuum | None = None,
    stars: Stars | None = None,
    correction: Correction | None = None,
    params: DiffuseParameters = DiffuseParameters(),
    resources: Resources = Resources(),
) -> Extrema:
    """Find the nebulae, and the hollows that noise makes in the same way.

    Parameters
    ----------
    cube : Cube
        With no continuum.
    background : Background
        The spaxels over which the spread of the scores is measured, and the objects.
    noise : Noise, optional
        It gives the correlation of the voxels, and the sky lines.
    continuum : Continuum, optional
        With it, the objects get less weight, so that their features do not pass for nebulae.
    stars : Stars, optional
        So do the cores of the stars that were taken out.
    correction : Nuisance, optional
        Its levels and patterns are fitted again beside strong emission.
    params : DiffuseParameters, optional
        The stage's parameters.
    resources : Resources, optional
        The threads and memory to use. They never change the result.

    Returns
    -------
    Extrema
        One peak for each nebula, at its strongest blob. The ``members`` are the blobs of those that have
        several.

    Examples
    --------
    >>> from muse_empbh.pipeline import load_recipe, run_stages
    >>> from muse_empbh.simulate import simulate
    >>> mock = simulate((300, 70, 70), emitters=0, nebulae=1, min_nebula_snr=20)
    >>> made = run_stages(mock.cube, load_recipe("extended"), until="nuisance")
    >>> found = search_diffuse(made["cube"], made["background"], made["noise"])
    >>> int((found.maxima.score > 7).sum()), int((found.minima.score > 7).sum())
    (1, 0)
    """
    nz, ny, nx = cube.shape
    fsf = float(np.median(cube.fsf.fwhm)) / cube.pixel_scale
    wanted = np.array(params.sizes) / cube.pixel_scale
    cell = max(round(max(fsf, wanted.min() / 2) / _CELLS_PER_FWHM), 1)
    wanted = wanted[wanted <= max(_LARGEST_SHARE * max(ny, nx), wanted.min())]
    smallest = _SMALLEST * Compact.at(cube, 0, cell, params.compact).fwhm
    sizes = np.unique(np.maximum(np.hypot(wanted, fsf) / cell, smallest)).tolist()
    widths = tuple(width / cube.channel_width for width in params.line_fwhm)
    shapes = [(size, width) for size in sizes for width in widths]

    sky_level, patterns = np.ones(nz) if noise is None else noise.sky_level, Patterns.of(cube, correction)
    search = Search(
        cube=cube,
        stars=stars,
        bank=Bank(cell, widths, WHITE_NOISE if noise is None else noise.correlation),
        sizes=sizes,
        compact_arcsec=params.compact,
        objects=in_cells(continuum.of_objects(background) if continuum else np.zeros((ny, nx)), cell)
        / cell**2,
        sky=in_cells(background.mask, cell) > cell**2 / 2,
        patterns=patterns._replace(maps=in_cells(patterns.maps, cell) / cell),
        sky_level=nearby_sky(cube, noise),
    )
    slabs = _for_slabs(cube, search.sky.size, resources)
    with blas_threads(1):  # a threaded product adds up in another order
        found = slabs.map(lambda first: search.slab(first, resources), range(0, nz, CHANNELS))
        valid = functools.reduce(np.add, (slab.valid_channels for slab in found))
        squares = zip(np.concatenate([slab.squares for slab in found], axis=-1), shapes, strict=True)
        places = search.sky.sum()
        spread = np.array(
            [channel_spread(own, sky_level, w, max(places / s**2, 1)) for own, (s, w) in squares]
        )
        blobs = Blobs(*np.hstack([slab.blobs for slab in found]))
        divisor = spread[blobs.template.astype(int), blobs.z.astype(int)]
        blobs = blobs._replace(score=blobs.score / divisor, beyond=blobs.beyond / divisor)
        (maxima, members), (minima, _) = (_nebulae(cube, blobs, sign, cell, valid > 0) for sign in (1, -1))

    volume = int(valid.sum(dtype=np.int64))
    templates = tuple(Template(width * cube.channel_width, size * cell / fsf) for size, width in shapes)
    summary: Summary = {
        "maxima": len(maxima),
        "minima": len(minima),
        "valid_voxels": volume,
        "templates": len(templates),
        "spread_of_smallest": round(float(np.median(spread[0])), 3),
        "spread_of_largest": round(float(np.median(spread[-1])), 3),
    }
    return Extrema(maxima, minima, volume, volume, valid, templates, summary, members=members)


def _for_slabs(cube: Cube, cells: int, resources: Resources) -> Resources:
    """As many threads as there is memory for slabs. Their size is fixed, since it bears on the result."""
    nz, ny, nx = cube.shape
    slab, other = (
        _SLAB_BYTES * cells * min(CHANNELS + 2 * MARGIN, nz),
        _OTHER_BYTES[0] + _OTHER_BYTES[1] * ny * nx,
    )
    if resources.max_memory and slab + other > resources.max_memory:
        raise InputError(
            f"{cube.name}: the search for nebulae needs about {(slab + other) / 1e9:.2f} GB, and "
            f"--max-memory allows {resources.max_memory / 1e9:.2f} GB. Raise it, or cut the field into tiles "
            "and run `survey`."
        )
    room = resources.max_memory - other if resources.max_memory else _MEMORY
    return replace(resources, threads=int(np.clip(room // slab, 1, resources.threads)))


def _nebulae(
    cube: Cube, blobs: Blobs, sign: int, cell: int, valid: NDArray[np.bool_]
) -> tuple[Peaks, Members]:
    """The peaks of one sign, and the blobs of those that have several."""
    blobs = blobs._replace(score=sign * blobs.score)
    blobs = blobs.take(blobs.score > 0)
    own, groups = group_blobs(blobs, channel_speed(cube, slice(None)))
    y, x = (
        np.clip(np.rint((place + 0.5) * cell - 0.5), 0, side - 1).astype(int)
        for place, side in zip((blobs.y, blobs.x), valid.shape, strict=True)
    )
    # A peak is given a spaxel that has data, since the null sample is chosen by spaxel.
    nearest = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
    z, y, x = np.array([blobs.z, *nearest[:, y, x]], np.int16)
    peaks = Peaks(own.astype(np.float32), x, y, z, blobs.template.astype(np.uint8))
    # A peak is known by its voxel, so of two nebulae in one the stronger stays.
    groups.sort(key=lambda group: group[0])
    groups = list({(z[rows[0]], y[rows[0]], x[rows[0]]): (score, rows) for score, rows in groups}.values())
    leads = peaks[np.array([rows[0] for _, rows in groups], np.intp)]
    several = [rows for _, rows in groups if len(rows) > 1]
    members = np.concatenate([np.empty(0, np.intp), *several])
    owners = np.repeat([rows[0] for rows in several], [len(rows) for rows in several]).astype(np.intp)
    scores = np.array([score for score, _ in groups], np.float32)
    return replace(leads, score=scores), Members(peaks[members], peaks[owners])
