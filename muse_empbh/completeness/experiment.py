"""The selection function of one run."""

from typing import Any

import numpy as np

from muse_empbh.completeness._depth import Depth, depth_of
from muse_empbh.completeness._parameters import CompletenessParameters
from muse_empbh.completeness._rounds import Trial, inject_rounds, real_run
from muse_empbh.completeness._summary import check_request, flux_levels, summarise
from muse_empbh.completeness.result import Completeness
from muse_empbh.cube import Cube
from muse_empbh.cube.blocks import map_blocks
from muse_empbh.cube.model import Floats
from muse_empbh.errors import InputError
from muse_empbh.output import PathLike
from muse_empbh.pipeline._result import Result
from muse_empbh.pipeline._signs import vet_plugins
from muse_empbh.pipeline.limits import fit_in_memory
from muse_empbh.pipeline.recipes import Recipe, load_recipe
from muse_empbh.pipeline.reselection import unchanged_source
from muse_empbh.pipeline.runner import Products, Progress, load_source
from muse_empbh.resources import Resources
from muse_empbh.simulate.noise import MUSE_CORRELATION
from muse_empbh.stages.hypotheses import hypotheses
from muse_empbh.stages.line_table import line_flux_unit
from muse_empbh.stages.products import SavedNoise


def measure_completeness(
    cube: Any,
    recipe: PathLike | Recipe = "default",
    params: CompletenessParameters | None = None,
    resources: Resources = Resources(),
    progress: Progress | None = None,
    *,
    result: Result | None = None,
) -> Completeness:
    """Measure the chance that `detect` finds a line or a galaxy in a cube, by injecting some.

    The real run's threshold stays fixed, since injected lines would lower it.

    Parameters
    ----------
    cube : path, mpdaf.obj.Cube or muse_empbh.cube.Cube
        It is only read.
    recipe : str, path or Recipe
        That of the real run. `load_recipe` applies the options of `detect` to one.
    params : CompletenessParameters, optional
        The lines or galaxies to inject, and the bins.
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
    check_request(recipe, params)
    progress("the real run")
    source = cube if isinstance(cube, Cube) else load_source(cube, recipe)
    resources = fit_in_memory(source, resources)
    doubts = vet_plugins(source, recipe, resources).values()
    real = real_run(source, recipe, params, resources, result)
    threshold, notes = _threshold(real, params)
    trial, depth = Trial.of(real, threshold), _depth(real, params, threshold, resources)
    del real

    fluxes, rng = np.resize(flux_levels([depth], params), params.count), np.random.default_rng(params.seed)
    injected = inject_rounds(trial, params, np.isfinite(depth.noise_map), fluxes, rng, resources, progress)
    notes = [*source.notes, *doubts, *notes]
    return summarise(source.name, [depth], [injected], params, recipe, line_flux_unit(source), notes, result)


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


def _depth(real: Products, params: CompletenessParameters, threshold: float, resources: Resources) -> Depth:
    source, scope, noise = real["source"], real["selection"].scope, real.get("noise")
    correlation = (MUSE_CORRELATION if noise is None else noise.correlation)[:, 1]
    noise = _stated_noise(source, resources) if noise is None else SavedNoise(noise.spectrum, noise.depth)
    spaxels = np.ones(source.shape[1:], bool) if scope.spaxels is None else scope.spaxels
    tested = scope.channel_mask(source.shape[0]), spaxels
    return depth_of(source.name, source, noise, correlation, real["extrema"], tested, params.width, threshold)


def _stated_noise(cube: Cube, resources: Resources) -> SavedNoise:
    """That of the cube's own variance, for a recipe that does not measure it."""

    def spectrum(start: int, flux: Floats, weight: Floats) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.sqrt(np.count_nonzero(weight, axis=(1, 2)) / weight.sum(axis=(1, 2), dtype=float))

    return SavedNoise(np.concatenate(map_blocks(cube, spectrum, resources)))
