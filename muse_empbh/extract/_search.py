"""The corrections and the peaks of a cube, from a finished run or from a new search."""

from dataclasses import replace
from typing import Any, NamedTuple

from muse_empbh.errors import InputError
from muse_empbh.pipeline import Recipe, Record, Result, reopen
from muse_empbh.pipeline._steps import scoring_steps
from muse_empbh.pipeline.detection import start_run
from muse_empbh.pipeline.limits import fit_in_memory
from muse_empbh.pipeline.provenance import records_of
from muse_empbh.pipeline.reselection import earlier_release
from muse_empbh.pipeline.runner import Products, Progress, run_steps
from muse_empbh.resources import Resources
from muse_empbh.stages.products import Extrema


class Search(NamedTuple):
    """The minima among the ``products`` are the cube's own, and cover at least its empty sky."""

    products: Products
    records: list[Record]
    digest: str
    resources: Resources
    result: Result | None


def search_of(
    cube: Any, recipe: Recipe, result: Result | None, resources: Resources, progress: Progress
) -> Search:
    """``result`` and its recipe stand in for the search, if there is one."""
    if result is None:
        _check_fluxes(recipe)
        products, loading, fingerprint, resources = start_run(cube, recipe, resources, progress)
        records = [loading, *run_steps(scoring_steps(recipe.steps), products, resources, progress)]
        return Search(products, records, fingerprint.result(), resources, None)

    progress("read the cube")
    products, records = reopened(result, cube, resources), records_of(result.provenance)
    records = records[: next(index for index, record in enumerate(records) if "selection" in record.makes)]
    records[0] = replace(records[0], notes=[*records[0].notes, *earlier_release(result)])
    resources = fit_in_memory(result.grid, resources, searching=False)
    return Search(products, records, result.header["DIGEST"], resources, result)


def reopened(result: Result, cube: Any, resources: Resources) -> Products:
    """What measuring needs of a finished run."""
    products = reopen(result, cube, resources)
    _check_fluxes(products["recipe"])
    return products | {"extrema": _with_own_minima(result)}


def _check_fluxes(recipe: Recipe) -> None:
    if not recipe.filters:
        raise InputError("A cube of scores has no fluxes. Give the flux cube, and a recipe that filters.")


def _with_own_minima(result: Result) -> Extrema:
    """The peaks of other cubes follow the cube's own minima in the null sample."""
    counts = (record.counts.get("own_scores") for record in records_of(result.provenance))
    own = next((count for count in counts if count is not None), None)
    return replace(result.extrema, minima=result.extrema.minima[:own])
