"""Null cubes of real noise: differences between groups of the cube's own exposures.

The exposures are halved, each half is halved again, and so on. Each halving gives the difference of two
means, in which each exposure is weighted by its depth. These N - 1 differences are independent of one
another. They are independent of the stack too if it has those weights, and nearly so if it has others.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from pydantic import Field

from muse_empbh.cube import Cube
from muse_empbh.cube.combine import half_difference, stored_like, weighted_mean
from muse_empbh.cube.exposures import sample_planes
from muse_empbh.errors import InputError
from muse_empbh.parameters import Parameters
from muse_empbh.pipeline.nulls import NullSample, extrema_of
from muse_empbh.pipeline.recipes import Recipe
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.blanking import blanked
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Background, Exposures, Extrema

__all__ = ["DifferenceParameters", "add_differences"]

_BRIGHT, _MARGIN = 7.0, 1.3
"""The score from which a line is blanked, and the factor on the reach of its light, for the worst seeing.
Seeing that differs by 30 % leaves a sixth of a line's S/N in a difference."""
_FEWEST_SPAXELS = 100
"""Of empty sky, that the two groups must share."""
_ASSUMPTION = (
    "The null sample includes differences of the exposures. A residual of the sky or of a continuum that "
    "all of them share cancels there, and the stated FDR assumes that those make few false lines. Look at "
    "each line in the report, or leave out --differences."
)


class DifferenceParameters(Parameters):
    """Differences of the exposures that enlarge the null sample."""

    count: int = Field(
        1, ge=1, description="How many to make. N exposures allow N - 1, and each costs one search."
    )

    def _check_inputs(self, stages: Mapping[str, Parameters]) -> None:
        files = getattr(stages.get("exposures"), "files", ())
        if files and self.count >= len(files):
            raise InputError(
                f"{len(files)} exposures allow only {len(files) - 1} independent differences, and "
                f"{self.count} are asked for. Lower --differences."
            )


@in_phase(Phase.NULL)
def add_differences(
    source: Cube,
    extrema: Extrema,
    exposures: Exposures,
    background: Background,
    recipe: Recipe,
    params: DifferenceParameters,
    resources: Resources = Resources(),
) -> Extrema:
    """Add the extrema of differences between the exposures, on the empty sky, to the null sample."""
    null = NullSample(extrema)
    bright = extrema.maxima[extrema.maxima.score > _BRIGHT]
    splits = _splits(exposures, background)
    for number, (first, second, share) in zip(range(1, params.count + 1), splits, strict=False):
        name = f"difference {number} of the exposures"
        difference = blanked(half_difference(_mean(first), _mean(second)), bright, extrema.templates, _MARGIN)
        # These factors give a noise peak of the difference one flux in every exposure, as in the stack.
        members = [*first.members, *second.members]
        members[::2] = [each.times(0.5 / (1 - share)) for each in first.members]
        members[1::2] = [each.times(-0.5 / share) for each in second.members]
        cube = stored_like(source, difference, name, resources)
        found, _ = extrema_of(cube, recipe, background, resources, Exposures(tuple(members)))
        del cube
        null.summary[f"exposures_{number}"] = f"{len(first.members)} against {len(second.members)}"
        null.add(found, [found.minima, found.maxima], background.mask, name)
    if len(null.samples) < params.count:
        null.notes.append(
            f"Only {len(null.samples)} of the {params.count} differences could be made: the other groups of "
            "exposures share too little empty sky."
        )
    if null.samples:
        null.notes.append(_ASSUMPTION)
    return null.joined()


def _mean(exposures: Exposures) -> Cube:
    return weighted_mean([exposure.cube for exposure in exposures.members])


def _splits(exposures: Exposures, background: Background) -> Iterator[tuple[Exposures, Exposures, float]]:
    """Two groups, and the first's share of their weight. The largest, most like the stack, come first."""
    waiting = [exposures]
    for group in waiting:
        if len(group.members) > 1:
            waiting += (halves := group.halves())
            first, second = (sample_planes(_mean(half))[1] for half in halves)
            shared = (first > 0) & (second > 0) & background.mask
            if shared.any(axis=0).sum() >= _FEWEST_SPAXELS:
                yield *halves, float(np.median(first[shared] / (first + second)[shared]))
