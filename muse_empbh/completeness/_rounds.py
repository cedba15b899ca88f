"""Inject sources a few at a time, run the recipe, and see what becomes of each.

The threshold stays that of the real run, since the injected sources would lower it. They get no photon noise.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Column, Table, vstack
from numpy.typing import NDArray
from scipy.spatial import KDTree

from muse_empbh.completeness._parameters import CompletenessParameters
from muse_empbh.completeness._sources import Drawn, draw_sources
from muse_empbh.cube import Cube
from muse_empbh.cube.instruments import instrument_of, lsf_fwhm
from muse_empbh.cube.model import Floats
from muse_empbh.errors import InputError
from muse_empbh.pipeline._result import Result
from muse_empbh.pipeline._steps import scoring_steps
from muse_empbh.pipeline.recipes import Recipe
from muse_empbh.pipeline.runner import Products, Progress, run_stages, run_steps, run_unless_given
from muse_empbh.resources import Resources
from muse_empbh.simulate import match
from muse_empbh.simulate.lines import exposure_with, with_patches
from muse_empbh.simulate.matching import MATCH_ARCSEC, MATCH_CHANNELS
from muse_empbh.simulate.placement import random_places
from muse_empbh.stages._numerics.discs import HALF_LIGHT_PER_SCALE
from muse_empbh.stages.hypotheses import hypotheses
from muse_empbh.stages.line_table import line_flux_unit, measured
from muse_empbh.stages.products import Counterparts, Exposures, Extrema, Scope
from muse_empbh.stages.rest_lines import LIGHT_SPEED
from muse_empbh.stages.select import Selection

_VOXELS_PER_LINE = 50_000
"""In each round. Denser lines would raise the noise that the stages measure."""
_COMPACT = 0.8
"""Half-light radius in arcseconds beyond which the lines of a round are fewer, in proportion to their
area."""
_APART_ARCSEC, _APART_CHANNELS = 2.4, 20
"""The lines of a round lie this far apart on the sky or in wavelength, and the galaxies on the sky."""
_FILLING = 0.4
"""The galaxies of a round cover this share of the field, with a square of that side each."""
_SPARE = 1.25
"""Places drawn for each line. The spare ones stand in for those too close to another, which saves a round."""
_UNCHANGED = ("variance", "background", "noise")
"""Products that one more source would leave as they are. Other fits take some of its flux, and are redone."""
_SAME_REDSHIFT = 1000 / LIGHT_SPEED
"""A redshift is right if its relative error is below this. Wrong identifications lie much further off."""


class Injected(NamedTuple):
    """What became of the sources of one field."""

    sources: Table
    shapes: Table
    rounds: int


@dataclass(frozen=True, eq=False)
class Trial:
    """All that the rounds keep of the real run."""

    source: Cube
    recipe: Recipe
    given: dict[str, Any]
    exposures: Exposures
    scope: Scope
    counterparts: Counterparts | None
    threshold: float
    detections: Table
    """The places of the real lines that reach the threshold."""

    @classmethod
    def of(cls, real: Products, threshold: float) -> "Trial":
        extrema, scope = real["extrema"], real["selection"].scope
        kept = _at_threshold(extrema, scope, threshold, real["recipe"]).peaks
        if scope.per_source and extrema.members:
            kept = extrema.members.of(kept)[0]
        detections = Table({"X_PIX": kept.x, "Y_PIX": kept.y, "Z_PIX": kept.z})
        given = {name: real[name] for name in _UNCHANGED if name in real}
        exposures = real.get("exposures", Exposures())
        return cls(
            real["source"],
            real["recipe"],
            given,
            exposures,
            scope,
            extrema.counterparts,
            threshold,
            detections,
        )


def real_run(
    source: Cube, recipe: Recipe, params: CompletenessParameters, resources: Resources, result: Result | None
) -> Products:
    """Its products up to the test. Of a saved one, only those that the rounds use are made again."""
    test = recipe["select"].params
    plugged = any(step.use or step.stage.foreign for step in recipe.steps)
    sources_are_read = params.line or test.per == "source" or test.redshift or plugged
    if not sources_are_read:
        recipe = replace(recipe, steps=tuple(step for step in recipe.steps if step.name != "evidence"))
    if result is None:
        return run_stages(source, recipe, resources, until="select")
    needed = [step.name for step in recipe.steps if step.stage.makes[0] in ("exposures", *_UNCHANGED)]
    given = {"background": result.background} if result.background else {}
    real = run_stages(source, recipe, resources, (needed or [recipe.steps[0].name])[-1], given)
    real["extrema"] = result.extrema
    run_steps([recipe["select"]], real, resources)
    return real


def inject_rounds(
    trial: Trial,
    params: CompletenessParameters,
    spaxels: NDArray[np.bool_],
    fluxes: NDArray[np.float64],
    rng: np.random.Generator,
    resources: Resources,
    progress: Progress,
) -> Injected:
    """Inject one source for each of the ``fluxes``, spread evenly over the tested voxels of ``spaxels``."""
    source = trial.source
    _check_instrument(source, params)
    channels = trial.scope.channel_mask(source.shape[0]) & (source.wavelength >= params.bluest)

    def keep_to_part(start: int, flux: Floats, weight: Floats) -> None:
        weight *= channels[start : start + len(weight), None, None] & spaxels

    progress("placing the sources")
    places = random_places(source.then(keep_to_part), rng, math.ceil(_SPARE * len(fluxes)), resources)
    # A large or broad line peaks further from its centre.
    width = 0 if params.line else params.line_fwhm / source.channel_width
    tolerances = {"radius": max(MATCH_ARCSEC, params.size), "channels": max(MATCH_CHANNELS, width / 2)}
    places = places[~_near_any(places, trial, tolerances)]
    if not len(places):
        raise InputError(
            f"Every place in the cube already scores above {trial.threshold:g}. Raise the threshold."
        )
    rounds = _deal(places, source, params, len(fluxes), int(spaxels.sum()), int(channels.sum()))
    fluxes, tables, shapes = rng.permutation(fluxes), [], []
    for number, members in enumerate(rounds, 1):
        progress(f"round {number} of {len(rounds)}")
        own = places[members]
        own["FLUX"], fluxes = fluxes[: len(own)], fluxes[len(own) :]
        drawn = draw_sources(source, own, params, rng)
        products = _search(trial, drawn, bool(params.line), resources)
        lines = drawn.lines[~_near_any(drawn.lines, trial, tolerances)]
        tables.append(_outcomes(drawn.sources, lines, products, params.line, tolerances))
        shapes.append(drawn.shapes)
        del products
    return Injected(vstack(tables), vstack(shapes), len(rounds))


def _near_any(lines: Table, trial: Trial, tolerances: Mapping[str, float]) -> NDArray[np.bool_]:
    """A line injected on a real detection would be "recovered" however faint it was."""
    return match(lines, trial.detections, **tolerances, pixel_scale=trial.source.pixel_scale).line >= 0


def _check_instrument(source: Cube, params: CompletenessParameters) -> None:
    """The defaults are MUSE's. Elsewhere they would inject lines that the instrument cannot produce."""
    if instrument_of(source).is_muse:
        return
    least = math.ceil(np.median(lsf_fwhm(source)) * 10) / 10
    if params.line or params.line_fwhm < least:
        raise InputError(
            f"{source.name} is not a MUSE cube. Only single lines can be injected into it, and none that is "
            "narrower than its line-spread function. Pass --kind line with a --line-fwhm of at least "
            f"{least:g}."
        )


def _deal(
    places: Table, cube: Cube, params: CompletenessParameters, wanted: int, spaxels: int, channels: int
) -> list[list[int]]:
    """The rows of ``wanted`` places in each round, which are few enough, and too far apart to blend."""
    size = params.size
    if params.halo and not params.line:
        size = max(size, HALF_LIGHT_PER_SCALE * params.halo_scale)
    pixels = (_APART_ARCSEC + 4 * size) / cube.pixel_scale
    axes = [places["X_PIX"] / pixels, places["Y_PIX"] / pixels]
    if params.line:
        most, spare = _FILLING * spaxels / pixels**2, 0  # spare places would favour the edges
    else:
        most = spaxels * channels / _VOXELS_PER_LINE / max(params.size / _COMPACT, 1) ** 2
        spare = len(places) - wanted
        axes.append(places["Z_PIX"] / max(_APART_CHANNELS, 3 * params.line_fwhm / cube.channel_width))
    points = np.column_stack(axes)
    tree, round_of = KDTree(points), np.full(len(points), -1)
    rounds: list[list[int]] = [[] for _ in range(min(math.ceil(wanted / max(most, 1)), len(points)))]
    for row, point in enumerate(points):
        taken = set(round_of[tree.query_ball_point(point, 1, p=np.inf)].tolist())
        free = [number for number in range(len(rounds)) if number not in taken]
        if not free and spare > 0:
            spare -= 1
            continue
        if not free:
            free, rounds = [len(rounds)], [*rounds, []]
        round_of[row] = min(free, key=lambda number: len(rounds[number]))
        rounds[round_of[row]].append(row)
        if not (wanted := wanted - 1):
            break
    return rounds


def _at_threshold(extrema: Extrema, scope: Scope, threshold: float, recipe: Recipe) -> Selection:
    """What a run with this threshold would keep. Its p-values and q-values mean nothing."""
    tested = hypotheses(extrema, scope)
    kept = tested.maxima[tested.test >= threshold]
    kept, blank = kept[replace(kept, score=tested.score_of(kept)).ranking()], np.zeros(len(kept))
    return Selection(kept, len(kept), blank, blank, blank, recipe["select"].params, {}, scope=scope)


def _search(trial: Trial, drawn: Drawn, as_sources: bool, resources: Resources) -> Products:
    """Search the cube with the sources in it, and measure what reaches the threshold."""
    exposures = Exposures(
        tuple(exposure_with(each, drawn.light(each.cube)) for each in trial.exposures.members)
    )
    cube, recipe = with_patches(trial.source, drawn.light(trial.source)), trial.recipe
    search = replace(recipe, steps=scoring_steps(recipe.steps))
    products = run_stages(cube, search, resources, given=trial.given | {"exposures": exposures})
    products["extrema"] = replace(products["extrema"], counterparts=trial.counterparts)
    selection = _at_threshold(products["extrema"], trial.scope, trial.threshold, recipe)
    run_unless_given(recipe["select"], products, resources, {"selection": selection})
    names = ("measure", "nebulae", "sources") if as_sources else ("measure", "nebulae")
    steps = [step for step in recipe.steps if step.name in names]
    if not as_sources and not any("extrema" in step.stage.required for step in steps):
        del products["extrema"]  # single lines lie so close on the sky that they would be grouped by chance
    run_steps(steps, products, resources)
    return products


def _outcomes(
    sources: Table, lines: Table, products: Products, main: str, tolerances: Mapping[str, float]
) -> Table:
    """``sources`` with what the catalogue says of each. ``main`` is the name of a galaxy's main line."""
    listed, per_source = products["lines"], products["selection"].scope.per_source
    line = match(listed, lines, **tolerances).line
    source, is_main = np.append(lines["ROW"].value, -1)[line], np.append(lines["MAIN"].value, False)[line]
    counts = line >= 0
    if main and per_source:  # a galaxy that has only become a line of another source is lost
        counts &= np.diff(listed["SOURCE_ID"], prepend=0) > 0

    def strongest(rows: NDArray[np.bool_]) -> NDArray[np.intp]:
        """For each source, its strongest among these rows, or -1."""
        best, rising = np.full(len(sources), -1), np.flatnonzero(rows)[np.argsort(listed["SCORE"][rows])]
        best[source[rising]] = rising
        return best

    def at(table: Table, name: str, rows: NDArray[np.intp]) -> NDArray[np.float64]:
        return np.append(measured(table, name, np.nan), np.nan)[rows]

    best = strongest(counts)
    own = np.where(best >= 0, strongest(is_main), -1)
    flux, error = at(listed, "FLUX", own), at(listed, "FLUX_ERR", own)
    columns: dict[str, tuple[Any, str]] = {
        "RECOVERED": (best >= 0, "Whether it reached the threshold"),
        "SCORE": (at(listed, "SOURCE_SCORE" if per_source else "SCORE", best), "Its score if it did"),
        "FLUX_MEAS": (flux, "FLUX as the catalogue would give it"),
        "FLUX_MEAS_ERR": (error, "Its 1-sigma error"),
        "LBDA_FIT": (at(listed, "LBDA_FIT", own), "The fitted wavelength of its main line"),
    }
    if main:
        grouping, ids = products["grouping"], np.append(listed["SOURCE_ID"].value, 0)[best]
        redshift, true = at(grouping.sources, "Z_BEST", ids - 1), sources["REDSHIFT"].value
        right = np.abs(redshift - true) < _SAME_REDSHIFT * (1 + true)
        if grouping.expected is not None:  # a galaxy may be found by its other lines alone
            expected, forced = grouping.expected[grouping.expected["LINE"] == main], right & (own < 0)
            row = {number: row for row, number in enumerate(expected["SOURCE_ID"].tolist())}
            rows = np.array([row.get(number, -1) for number in ids[forced].tolist()], int)
            flux[forced], error[forced] = at(expected, "FLUX", rows), at(expected, "FLUX_ERR", rows)
        columns |= {
            "Z_BEST": (redshift, "The likeliest redshift that the catalogue would give it"),
            "Z_PROB": (at(grouping.sources, "Z_PROB", ids - 1), "The probability of Z_BEST"),
            "Z_LINE": (
                np.append(grouping.sources["Z_LINE"].value, "")[ids - 1],
                "Its strongest line at Z_BEST",
            ),
            "IDENTIFIED": (right, "Whether Z_BEST is within 1000 km/s of REDSHIFT"),
        }
    unit = {"FLUX": line_flux_unit(products["source"]), "LBDA": "Angstrom"}
    sources.add_columns(
        [
            Column(values, name, unit=unit.get(name[:4]), description=text)
            for name, (values, text) in columns.items()
        ]
    )
    return sources
