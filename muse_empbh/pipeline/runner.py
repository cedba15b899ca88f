"""Run stages in order, handing each the products that its arguments name."""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from muse_empbh._blas import blas_threads
from muse_empbh.catalogue.lines import line_tables
from muse_empbh.cube import Cube, load_cube
from muse_empbh.errors import InputError
from muse_empbh.pipeline._steps import phases_of, replaying_steps
from muse_empbh.pipeline.provenance import Record
from muse_empbh.pipeline.recipes import Recipe, Step
from muse_empbh.resources import Resources
from muse_empbh.stages.cuts import regrouped
from muse_empbh.stages.phases import Phase

__all__ = ["Products", "Progress", "load_source", "run_stages", "run_steps"]

Products = dict[str, Any]
Progress = Callable[[str], None]
"""Called with the name of each stage as it starts."""

_Check = Callable[[], str]
"""Called after a step. It raises an error, or returns a warning or an empty text."""

_IDENTITY = ("ID", "X_PIX", "Y_PIX", "Z_PIX", "SCORE", "QVALUE")


def run_stages(
    source: Any,
    recipe: Recipe,
    resources: Resources = Resources(),
    until: str | None = None,
    given: Mapping[str, Any] | None = None,
) -> Products:
    """Run the stages of a recipe in silence, and return what they make.

    Parameters
    ----------
    source : path, mpdaf.obj.Cube or muse_empbh.cube.Cube
        The last is taken as it is, and the others are loaded as the recipe says.
    recipe : Recipe
        From `load_recipe`.
    resources : Resources, optional
        The threads and memory to use. They never change the result.
    until : str, optional
        The last stage to run.
    given : mapping, optional
        Products by name. The stage that makes one does not run, but a correction is still applied in turn.

    Returns
    -------
    dict
        The products by name. ``source`` is the cube as loaded, and ``cube`` as corrected.

    Examples
    --------
    >>> from muse_empbh.cube import example_path
    >>> from muse_empbh.pipeline import load_recipe
    >>> sorted(run_stages(example_path("udf"), load_recipe(), until="noise"))
    ['background', 'continuum', 'cube', 'noise', 'recipe', 'source', 'variance']
    """
    steps = recipe.steps if until is None else recipe.steps[: recipe.steps.index(recipe[until]) + 1]
    cube = source if isinstance(source, Cube) else load_source(source, recipe)
    products = {"source": cube, "cube": cube, "recipe": recipe}
    for step in steps:
        run_unless_given(step, products, resources, given or {})
    return products


def run_unless_given(step: Step, products: Products, resources: Resources, given: Mapping[str, Any]) -> None:
    """Add to ``products`` what a step makes, or what is ``given`` in place of that."""
    if step.stage.makes[0] in given:
        _store(step, given[step.stage.makes[0]], products)
    else:
        run_steps([step], products, resources)


def load_source(source: Any, recipe: Recipe) -> Cube:
    """Load a cube for ``recipe``. One that is not filtered already holds scores, and needs no variance."""
    return load_cube(source, recipe.load, recipe.filters)


def run_steps(
    steps: Iterable[Step], products: Products, resources: Resources, progress: Progress | None = None
) -> list[Record]:
    """Add to ``products`` what each step makes. What a step replaces is freed at once."""
    records = []
    for step in steps:
        if progress:
            progress(step.name)
        records.append(_run(step, products, resources))
    return records


def _run(step: Step, products: Products, resources: Resources) -> Record:
    start = time.perf_counter()
    reads = [name for name in step.stage.arguments if name in products]
    context = {"params": step.params, "resources": resources}
    arguments = {name: value for name, value in (products | context).items() if name in step.stage.arguments}
    for name in step.stage.required:
        if name not in arguments:
            raise InputError(f"stage {step.name!r} reads {name!r}, which is not at hand here. Run detect.")
    checks = [check for guard in (_guard_lines, _guard_maxima) if (check := guard(step, products))]
    after_test = "lines" in products

    # Set for each stage, since the one before may have loaded another BLAS.
    with blas_threads(resources.threads):
        value = step.stage.function(**arguments)
    if step.stage.foreign and "extrema" in step.stage.makes and "extrema" in products:
        value = regrouped(products["extrema"], value)  # it may have dropped peaks without `keep_peaks`
    _store(step, value, products)
    doubts = [doubt for check in checks if (doubt := check())]

    parameters = step.params.model_dump(mode="json")
    counts = _own(value, "summary", arguments) or ({"lines": len(products["lines"])} if after_test else {})
    notes = (*(_own(value, "notes", arguments) or ()), *doubts)
    seconds = time.perf_counter() - start
    return Record(step.name, step.stage.label, parameters, reads, step.stage.makes, counts, notes, seconds)


def _guard_lines(step: Step, products: Products) -> _Check | None:
    """After the test: a check that the step has left the tested rows as they were."""
    if "lines" not in products:
        return None
    names = (*_IDENTITY, "SOURCE_ID") if products["selection"].scope.per_source else _IDENTITY
    tested = {name: np.array(products["lines"][name]) for name in names}

    def check() -> str:
        lines = products["lines"]
        if not all(name in lines.colnames and np.array_equal(lines[name], tested[name]) for name in names):
            raise InputError(
                f"stage {step.name!r} changed the rows of LINES after the test, which voids the FDR. After "
                "'select' a stage may only add columns and flags: veto extrema before it instead."
            )
        return ""

    return check


def _guard_maxima(step: Step, products: Products) -> _Check | None:
    """In the null phase: a check that the step has left the scores under test as they were.

    Neither null cubes nor the trial of both signs go through that phase.
    """
    steps = products["recipe"].steps if "recipe" in products else ()
    if (
        step not in steps
        or phases_of(steps)[steps.index(step)] is not Phase.NULL
        or "extrema" not in products
    ):
        return None
    scores = products["extrema"].maxima.score

    def check() -> str:
        if np.array_equal(products["extrema"].maxima.score, scores):
            return ""
        if any(other is not step for other in replaying_steps(steps)):
            raise InputError(
                f"stage {step.name!r} changed the maxima in the null phase, which null cubes do not go "
                "through. That voids the FDR: declare it with @in_phase(Phase.VET)."
            )
        return (
            f"The stage {step.name!r} changed the maxima in the null phase, where nothing checks that it "
            "treats both signs alike. The stated FDR may not hold: declare it with @in_phase(Phase.VET)."
        )

    return check


def _own(value: Any, name: str, arguments: Products) -> Any:
    """A product's summary or notes, unless `dataclasses.replace` carried them over from an input."""
    own = getattr(value, name, None)
    inputs = [other for other in arguments.values() if type(other) is type(value)]
    return None if any(getattr(other, name, None) is own for other in inputs) else own


def _store(step: Step, value: Any, products: Products) -> None:
    name, *derived = step.stage.makes
    products[name] = value
    if "cube" in derived:
        products["cube"] = value.apply(products["cube"])
    elif name == "selection":
        extrema = products["extrema"]
        tables = line_tables(value, products["source"], extrema.templates, extrema)
        products["lines"], products["candidates"] = tables
    elif "lines" in derived:
        products["lines"] = value.lines
