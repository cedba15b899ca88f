"""Inject lines a few at a time, run the recipe, and see which reach the real run's threshold."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table
from pydantic import Field
from scipy.spatial import KDTree

from muse_empbh.completeness.fractions import flux_limits, recovered_fractions
from muse_empbh.completeness.result import Completeness
from muse_empbh.cube import Cube
from muse_empbh.errors import InputError
from muse_empbh.output import PathLike
from muse_empbh.parameters import Parameters
from muse_empbh.pipeline._result import Result
from muse_empbh.pipeline._signs import vet_plugins
from muse_empbh.pipeline._steps import scoring_steps
from muse_empbh.pipeline.limits import fit_in_memory
from muse_empbh.pipeline.recipes import Recipe, load_recipe
from muse_empbh.pipeline.reselection import unchanged_source
from muse_empbh.pipeline.runner import Products, Progress, load_source, run_stages, run_steps
from muse_empbh.resources import Resources
from muse_empbh.simulate import inject, match, truth_table
from muse_empbh.simulate.lines import complete_lines, inject_into
from muse_empbh.simulate.matching import MATCH_ARCSEC, MATCH_CHANNELS
from muse_empbh.simulate.noise import MUSE_CORRELATION
from muse_empbh.simulate.placement import random_places
from muse_empbh.stages._numerics.discs import HALF_LIGHT_PER_SCALE
from muse_empbh.stages.hypotheses import hypotheses
from muse_empbh.stages.line_table import measured, peak_voxels
from muse_empbh.stages.products import Exposures, Extrema, Scope

_VOXELS_PER_LINE = 50_000
"""In each round. Denser lines would raise the noise that the stages measure."""
_COMPACT = 0.8
"""Half-light radius in arcseconds beyond which the lines of a round are fewer, in proportion to their
area."""
_APART_ARCSEC, _APART_CHANNELS = 2.4, 20
_SPARE = 1.25
"""Places drawn for each line. The spare ones stand in for those too close to another, which saves a round."""
_UNCHANGED = ("variance", "background", "noise")
"""Products that one more line would leave as they are. Other fits take some of its flux, and are redone."""
_PILOT_LINES = 100


class CompletenessParameters(Parameters):
    """The lines that are injected, and how they are binned."""

    count: int = Field(3000, ge=10, le=1_000_000, description="How many lines to inject in all.")
    line_fwhm: float = Field(5.0, ge=0.1, le=500, description="Their observed FWHM, in Å.")
    size: float = Field(0.0, ge=0, le=10, description="Their half-light radius in arcseconds; 0 for points.")
    skew: float = Field(0.0, ge=-0.95, le=0.95, description="Their skew toward the red.")
    halo: float = Field(0.0, ge=0, le=1, description="The share of their flux in a round exponential halo.")
    halo_scale: float = Field(0.6, gt=0, le=5, description="Its scale length in arcseconds.")
    flux_range: tuple[float, float] | None = Field(
        None,
        description="The lowest and highest flux, in the cube's unit times Å. By default from the noise.",
    )
    flux_levels: int = Field(12, ge=2, le=200, description="How many fluxes, evenly spaced in the logarithm.")
    wavelength_bins: int = Field(6, ge=1, le=1000, description="How many equal bins of wavelength.")
    threshold: float | None = Field(None, description="The score to reach, in place of the real run's.")
    seed: int = Field(0, ge=0, description="Seed of the lines' places.")


def measure_completeness(
    cube: Any,
    recipe: PathLike | Recipe = "default",
    params: CompletenessParameters | None = None,
    resources: Resources = Resources(),
    progress: Progress | None = None,
    *,
    result: Result | None = None,
) -> Completeness:
    """Measure the fraction of lines that `detect` would recover from a cube, against flux and wavelength.

    The real run's threshold stays fixed, since injected lines would lower it.

    Parameters
    ----------
    cube : path, mpdaf.obj.Cube or muse_empbh.cube.Cube
        It is only read.
    recipe : str, path or Recipe
        That of the real run. `load_recipe` applies the options of `detect` to one.
    params : CompletenessParameters, optional
        The lines to inject, and the bins.
    resources : Resources, optional
        The threads and memory to use. They never change the result.
    progress : callable, optional
        Called with the name of each step as it starts.
    result : Result, optional
        The real run on this cube, which then need not be repeated. Its recipe takes the place of ``recipe``.

    Returns
    -------
    Completeness

    Examples
    --------
    >>> from muse_empbh.simulate import simulate
    >>> cube = simulate((600, 48, 48), emitters=20, min_snr=6).cube.in_memory()
    >>> whole = measure_completeness(cube, params=CompletenessParameters(count=150)).limits[0]
    >>> print(whole["FLUX_50"] < whole["FLUX_90"])
    True
    """
    params = params or CompletenessParameters()
    progress = progress or (lambda _: None)
    if result is not None:
        cube, recipe = unchanged_source(result, cube, "instead")
    recipe = load_recipe(recipe)
    if not recipe.filters:
        raise InputError(
            "A line has no flux in a cube of scores. Give the flux cube, and a recipe that filters."
        )
    if params.flux_range and not 0 < params.flux_range[0] < params.flux_range[1]:
        raise InputError(f"The flux range cannot be {params.flux_range}. Give two positive values, rising.")
    progress("the real run")
    source = cube if isinstance(cube, Cube) else load_source(cube, recipe)
    resources = fit_in_memory(source, resources)
    doubts = vet_plugins(source, recipe, resources).values()
    real = _real_run(source, _without_unused(recipe), resources, result)
    threshold, notes = _threshold(real, params)

    progress("placing the lines")
    rng = np.random.default_rng(params.seed)
    lines = random_places(source, rng, math.ceil(_SPARE * params.count), resources)
    lines["FWHM"], lines["SIZE"], lines["SKEW"] = params.line_fwhm, params.size, params.skew
    if params.halo:
        lines["HALO"], lines["HALO_SIZE"] = params.halo, HALF_LIGHT_PER_SCALE * params.halo_scale
    elif not params.size:
        notes.append(
            "The lines were point sources, which overstates the completeness of real emitters: most of "
            "the flux of Lyα lies in a halo. For those pass --halo 0.65, or --size for a disc."
        )
    # A large or broad line peaks further from its centre.
    tolerances = {
        "radius": max(MATCH_ARCSEC, params.size),
        "channels": max(MATCH_CHANNELS, params.line_fwhm / 2 / source.channel_width),
    }
    fluxes = np.geomspace(*params.flux_range or _flux_range(real, lines, threshold), params.flux_levels)
    lines["FLUX"] = np.resize(fluxes, len(lines))
    lines = complete_lines(source, lines)
    scope, counterparts = real["selection"].scope, real["extrema"].counterparts
    usable = scope.covers(*peak_voxels(lines))
    usable &= ~_near_any(lines, _above(real["extrema"], scope, threshold), tolerances)
    if not (wanted := int(usable[: params.count].sum())):
        raise InputError(f"Every place in the cube already scores above {threshold:g}. Raise the threshold.")
    most = real["extrema"].test_volume / _VOXELS_PER_LINE / max(params.size / _COMPACT, 1) ** 2
    lines, rounds = _deal(lines[usable], source, wanted, max(1, int(most)))
    exposures = real.get("exposures", Exposures()).members
    search = replace(real["recipe"], steps=scoring_steps(real["recipe"].steps))
    given = {name: real[name] for name in _UNCHANGED if name in real}
    del real

    score = np.full(len(lines), np.nan)
    for number, members in enumerate(rounds, 1):
        progress(f"round {number} of {len(rounds)}")
        given["exposures"] = Exposures(tuple(inject_into(each, lines[members]) for each in exposures))
        found = run_stages(inject(source, lines[members]), search, resources, given=given)["extrema"]
        rows = _above(replace(found, counterparts=counterparts), scope, threshold)
        matched = match(rows, lines[members], **tolerances)
        true = (matched.line >= 0) & ~matched.repeated
        score[members[matched.line[true]]] = rows["SCORE"][true]
    lines["RECOVERED"], lines["SCORE"] = np.isfinite(score), score
    lines["RECOVERED"].description = "Whether it reached the threshold"
    lines["SCORE"].description = "Its score if it did"

    half = source.channel_width / 2
    edges = np.linspace(source.wavelength[0] - half, source.wavelength[-1] + half, params.wavelength_bins + 1)
    limits = flux_limits(lines, edges, rng)
    if np.isnan([limits["FLUX_50"][0], limits["FLUX_90"][0]]).any():
        notes.append("The recovered fraction does not cross both 50 % and 90 %. Widen --flux-range.")
    header = {
        "INPUT": (source.name, "the cube"),
        "THRESH": (threshold, "score that a line had to reach"),
        "ALPHA": (recipe["select"].params.alpha, "target FDR of the real run"),
        "METHOD": (recipe["select"].params.method, "its rule"),
        "PER": ("source" if scope.per_source else "line", "what it tested"),
        "NINJECT": (len(lines), "lines injected"),
        "NROUNDS": (len(rounds), "runs that they were spread over"),
        "LINEFWHM": (params.line_fwhm, "[Angstrom] their FWHM"),
        "LINESIZE": (params.size, "[arcsec] their half-light radius"),
        "LINESKEW": (params.skew, "their skew"),
        "HALO": (params.halo, "share of their flux in a halo"),
        "HALOSCAL": (params.halo_scale if params.halo else 0.0, "[arcsec] its scale length"),
        "SEED": (params.seed, "seed of their places"),
    }
    fractions = recovered_fractions(lines, edges)
    return Completeness(fractions, limits, lines, header, recipe.to_toml(), (*source.notes, *doubts, *notes))


def _without_unused(recipe: Recipe) -> Recipe:
    """A test of lines at any redshift reads nothing that ``evidence`` makes, unless a plug-in does."""
    test = recipe["select"].params
    if test.per == "source" or test.redshift or any(step.use or step.stage.foreign for step in recipe.steps):
        return recipe
    return replace(recipe, steps=tuple(step for step in recipe.steps if step.name != "evidence"))


def _real_run(source: Cube, recipe: Recipe, resources: Resources, result: Result | None) -> Products:
    """Its products up to the test. Of a saved one, only those that the rounds use are made again."""
    if result is None:
        return run_stages(source, recipe, resources, until="select")
    needed = [step.name for step in recipe.steps if step.stage.makes[0] in ("exposures", *_UNCHANGED)]
    given = {"background": result.background} if result.background else {}
    real = run_stages(source, recipe, resources, (needed or [recipe.steps[0].name])[-1], given)
    real["extrema"] = result.extrema
    run_steps([recipe["select"]], real, resources)
    return real


def _threshold(real: Products, params: CompletenessParameters) -> tuple[float, list[str]]:
    if params.threshold is not None:
        return params.threshold, []
    selection = real["selection"]
    tested = hypotheses(real["extrema"], selection.scope)
    null, kept = tested.null, tested.score_of(selection.peaks)[: selection.count]
    if not len(null):
        raise InputError("The real run has no null sample, and so no threshold. Pass --threshold.")
    if not len(kept):
        return float(null.max()), [
            f"The real run keeps no line, so it has no threshold. The highest null score, {null.max():.2f}, "
            "stands in: the fractions are those of lines that would rise above all the noise."
        ]
    threshold = float(kept.min())
    next_null = float(null[null < threshold].max(initial=0))
    if threshold < 1.1 * next_null:
        return threshold, []
    return threshold, [
        f"The real run's threshold is its faintest detection, {threshold:.2f}, but it would keep any line "
        f"above the next null score. The limits are pessimistic: see --threshold {next_null:.2f}."
    ]


def _flux_range(real: Products, lines: Table, threshold: float) -> tuple[float, float]:
    """From well below the threshold where the cube is deepest to well above it where it is shallow."""
    cube, noise, pilot = real["source"], real.get("noise"), lines[:_PILOT_LINES].copy()
    pilot["SNR"] = max(threshold, 1.0)
    cube, correlation = (cube, MUSE_CORRELATION) if noise is None else (noise.apply(cube), noise.correlation)
    deep, shallow = np.quantile(truth_table(cube, pilot, correlation)["FLUX"].value, [0.1, 0.9])
    return 0.6 * deep, 3 * shallow


def _above(extrema: Extrema, scope: Scope, threshold: float) -> Table:
    """The lines that a run with this threshold would list, each with the score that was tested."""
    tested = hypotheses(extrema, scope)
    kept = tested.maxima[tested.test >= threshold]
    score = tested.score_of(kept)
    if scope.per_source and extrema.members:
        kept, source = extrema.members.of(kept)
        score = score[source]
    return Table({"X_PIX": kept.x, "Y_PIX": kept.y, "Z_PIX": kept.z, "SCORE": score})


def _near_any(lines: Table, detections: Table, tolerances: dict[str, float]) -> np.ndarray:
    """A line injected there would be "recovered" however faint it was."""
    return match(lines, detections, **tolerances, pixel_scale=lines.meta["PIXSCALE"]).line >= 0


def _deal(lines: Table, cube: Cube, wanted: int, most: int) -> tuple[Table, list[np.ndarray]]:
    """``wanted`` of the lines, and their rows in each round: at most ``most``, too far apart to blend."""
    size = max(lines["SIZE"][0], measured(lines, "HALO_SIZE", 0)[0])
    pixels = (_APART_ARCSEC + 4 * size) / cube.pixel_scale
    channels = max(_APART_CHANNELS, 3 * lines["FWHM"][0] / cube.channel_width)
    places = np.column_stack([lines["X_PIX"] / pixels, lines["Y_PIX"] / pixels, lines["Z_PIX"] / channels])
    waiting, rounds = np.arange(len(lines)), []
    while wanted:
        count = math.ceil(wanted / math.ceil(wanted / most))
        tried = waiting[: math.ceil(_SPARE * count)]
        pairs = KDTree(places[tried]).query_pairs(1, p=np.inf, output_type="ndarray")
        rounds.append(np.delete(tried, pairs[:, 1])[:count])
        waiting, wanted = np.setdiff1d(waiting, rounds[-1]), wanted - len(rounds[-1])
    dealt = np.sort(np.concatenate(rounds))
    return lines[dealt], [np.searchsorted(dealt, rows) for rows in rounds]
