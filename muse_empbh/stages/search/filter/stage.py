"""The stage ``filter``: its parameters, and the function that a recipe runs.

The default bank has only two templates, and both are point sources. A wider one would give a single peak for
two neighbours. On mocks, further sizes and widths found no more lines: they fit better, but they also raise
the noise peaks. A line's own size and width are fitted after the test.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from muse_empbh.cube.blocks import channel_ranges, map_blocks
from muse_empbh.cube.instruments import resolution_channels
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.parameters import Parameters
from muse_empbh.resources import LIBRARY_BYTES, Resources
from muse_empbh.stages._numerics.plain_code import LANES, TILE
from muse_empbh.stages._numerics.profiles import (
    WHITE_NOISE,
    line_profile,
    mirror,
    variance_factor,
)
from muse_empbh.stages._numerics.robust import spread_from_capped
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Background, Noise, ScoreBlock, Scores, Spread, Template
from muse_empbh.stages.search.filter.spatial import SpatialFilter
from muse_empbh.stages.search.filter.window import new_window, score_tiles, tallies_of, tap_table

_WINDOW_BYTES = (400e6, 1000)
"""The most that the sliding window takes: in any field, or for each spaxel of a wider one."""
_WINDOW_SHARE = 0.4
"""Under a cap: the share of what the libraries leave that it may take. The least cap allows for that."""
_FEWEST_CHANNELS, _MOST_CHANNELS = 8, 64
"""Channels scored in a step. With fewer, sliding the window dominates; with more, a tile leaves the cache."""
_SHARES = 16
"""Partial sums. Their number is fixed, so that they add up in one order whatever the number of threads."""


class FilterParameters(Parameters):
    """Parameters of the matched filter. The bank holds every line width at every size."""

    line_widths: tuple[Annotated[float, Field(gt=0, le=80)], ...] = Field(
        (1.4, 3.0),
        min_length=1,
        max_length=15,
        description="FWHM of the line templates, in resolution elements, which for MUSE are two channels.",
    )
    line_fwhm: tuple[Annotated[float, Field(gt=0, le=200)], ...] = Field(
        (), max_length=15, description="The same in Å. If any is given, line_widths is not used."
    )
    sizes: tuple[Annotated[float, Field(gt=0, le=20)], ...] = Field(
        (1.0,),
        min_length=1,
        max_length=15,
        description="Spatial FWHM of the templates over that of the FSF: 1 is a point source.",
    )


@in_phase(Phase.SEARCH)
def matched_filter(
    cube: Cube,
    background: Background,
    noise: Noise | None = None,
    params: FilterParameters = FilterParameters(),
    resources: Resources = Resources(),
) -> Scores:
    """Score every voxel by its S/N under each template of the bank.

    Parameters
    ----------
    cube : Cube
        With no continuum.
    background : Background
        The spaxels over which the spread of the scores is measured in each channel.
    noise : Noise, optional
        It gives the correlation of the voxels. Without it they are taken as independent.
    params : FilterParameters, optional
        The stage's parameters.
    resources : Resources, optional
        The threads and memory to use. They never change the result.

    Returns
    -------
    Scores
        The work is done as its blocks are taken, which `find_extrema` does.

    Examples
    --------
    >>> from muse_empbh.cube import example_path
    >>> from muse_empbh.pipeline import load_recipe, run_stages
    >>> made = run_stages(example_path("udf"), load_recipe(), until="nuisance")
    >>> params = FilterParameters(line_fwhm=(3, 6), sizes=(1,))
    >>> matched_filter(made["cube"], made["background"], made["noise"], params).templates
    (Template(line_fwhm=3.0, size=1.0), Template(line_fwhm=6.0, size=1.0))
    """
    nz, ny, nx = cube.shape
    correlation = WHITE_NOISE if noise is None else noise.correlation
    widths = params.line_fwhm or [
        n * resolution_channels(cube) * cube.channel_width for n in params.line_widths
    ]
    templates = tuple(Template(fwhm, size) for size in params.sizes for fwhm in widths)
    spatial = SpatialFilter(cube, params.sizes, correlation)
    lines = [line_profile(width / cube.channel_width) for width in widths]
    line_taps, line_lengths = tap_table(lines, [variance_factor(mirror(p), correlation[0]) for p in lines])
    halo, tallies = line_taps.shape[-1] - 1, tallies_of(line_lengths)
    tiles = -(-ny * nx // TILE)
    layers = 2 * len(params.sizes) + 1
    step = min(resources.block or _channels_per_step(tiles * TILE, layers, halo, resources), nz)
    sky = np.zeros(tiles * TILE, np.float32)
    sky[: ny * nx] = background.mask.ravel()
    spread = Spread(
        np.full((2, len(templates), nz), np.nan), np.full((2, len(templates), ny, nx), np.nan, np.float32)
    )
    shares = np.linspace(0, tiles, min(tiles, _SHARES) + 1).astype(int)

    def blocks() -> Iterator[ScoreBlock]:
        window = new_window(tiles, layers, step + 2 * halo)
        best = np.empty((2, step, ny * nx), np.float32)
        choice = np.empty((2, step, ny * nx), np.uint8)
        rows = 1 + 2 * len(templates)
        by_channel, by_spaxel = np.zeros((rows, nz)), np.zeros((tiles, rows, TILE), np.float32)
        loaded = 0
        for first in range(0, nz, step):
            count = min(step, nz - first)
            needed = min(first + count + halo, nz)

            def load(start: int, flux: Floats, weight: Floats, first: int = first) -> None:
                spatial.load(start, flux, weight, window, start - first + halo)

            def score(share: int, count: int = count) -> np.ndarray:
                own, by_lane = (
                    window[shares[share] : shares[share + 1]],
                    np.zeros((count, rows, LANES), np.float32),
                )
                score_tiles(
                    own, line_taps, tallies, count, shares[share], sky, best, choice, by_lane, by_spaxel
                )
                return by_lane

            new = channel_ranges(cube, replace(resources, block=None), loaded, needed)
            map_blocks(cube, load, resources, new)
            window[:, :, (needed - first + halo) * TILE :] = 0
            loaded = needed
            by_lane = np.add.reduce(resources.map(score, range(len(shares) - 1)))
            by_channel[:, first : first + count] = by_lane.sum(axis=2, dtype=float).T
            yield ScoreBlock(*(part[:count].reshape(count, ny, nx) for part in (*best, *choice)))

        _fill_spread(by_channel, spread.by_channel)
        _fill_spread(
            by_spaxel.swapaxes(0, 1).reshape(rows, -1)[:, : ny * nx].reshape(rows, ny, nx), spread.by_spaxel
        )

    return Scores(blocks, templates, spread, {"templates": len(templates), "fsf_groups": spatial.groups})


def _fill_spread(sums: np.ndarray, out: np.ndarray) -> None:
    with np.errstate(invalid="ignore"):
        for t in range(out.shape[1]):
            both, excess = sums[1 + 2 * t : 3 + 2 * t] / sums[0]
            out[:, t] = spread_from_capped(np.array([both, both - np.abs(excess)]))


def _channels_per_step(spaxels: int, layers: int, halo: int, resources: Resources) -> int:
    left = (resources.max_memory or np.inf) - LIBRARY_BYTES
    budget = min(max(_WINDOW_BYTES[0], _WINDOW_BYTES[1] * spaxels), _WINDOW_SHARE * left)
    # For each spaxel: a float in each layer, and for each scored channel two scores and two templates.
    halo_bytes, channel_bytes = 2 * halo * 4 * layers, 4 * layers + 10
    return int(np.clip((budget / spaxels - halo_bytes) / channel_bytes, _FEWEST_CHANNELS, _MOST_CHANNELS))
