"""The selection function of a survey's ``unique.fits``. Each field is given sources in its own part."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from numpy.typing import NDArray

from muse_empbh.completeness._depth import Array, Depth, depth_of
from muse_empbh.completeness._parameters import CompletenessParameters
from muse_empbh.completeness._rounds import Injected, Trial, inject_rounds, real_run
from muse_empbh.completeness._summary import check_request, flux_levels, summarise
from muse_empbh.completeness.result import Completeness
from muse_empbh.errors import InputError
from muse_empbh.output import PathLike
from muse_empbh.pipeline import Result, make_resources, read_result
from muse_empbh.pipeline.limits import fit_in_memory
from muse_empbh.pipeline.provenance import records_of
from muse_empbh.pipeline.reselection import recipe_of, unchanged_source
from muse_empbh.stages.line_table import line_flux_unit
from muse_empbh.stages.products import SavedNoise
from muse_empbh.survey import UniqueCatalogue, read_unique
from muse_empbh.survey.fields import Task
from muse_empbh.survey.running import run_all, share_cpus


def survey_completeness(
    survey: PathLike,
    params: CompletenessParameters | None = None,
    *,
    client: Any = None,
    workers: int | None = None,
    threads: int | None = None,
    max_memory: int | str | None = None,
    progress: Callable[[str], None] | None = None,
) -> Completeness:
    """Measure the chance that a line or a galaxy enters a survey's ``unique.fits``, by injecting some.

    Parameters
    ----------
    survey : path
        The survey's folder. Its cubes must be unchanged.
    params : CompletenessParameters, optional
        What to inject. Its ``count`` is shared among the fields, by the volumes of their parts.
    client, workers, threads, max_memory, progress
        As `muse_empbh.survey.run_survey` takes them. They never change the result.

    Returns
    -------
    Completeness

    Examples
    --------
    >>> from muse_empbh.simulate import simulate_mosaic
    >>> from muse_empbh.survey import run_survey
    >>> cubes = simulate_mosaic((300, 36, 36), pointings=2, emitters=12, min_snr=7).write("pair.fits")
    >>> catalogue = run_survey(cubes, "pair", report=False).unique
    >>> found = survey_completeness("pair", CompletenessParameters(count=12, size=0.1))
    >>> len(found.sources) == len(catalogue.sources)
    True
    """
    params, unique = params or CompletenessParameters(), read_unique(survey)
    folder = Path(survey).expanduser().absolute()
    folder = folder.parent if folder.is_file() else folder
    workers, threads = share_cpus(len(unique.fields), client, workers, threads)
    resources = make_resources(threads, max_memory)

    fields: list[Depth] = []
    tasks, factors, unit = [], [], None
    for row in unique.fields:
        result = _result_of(folder, unique, row)
        if not fields:
            recipe, unit = recipe_of(result), line_flux_unit(result.grid)
            check_request(recipe, params)
        threshold = row["THRESHOLD"] if params.threshold is None else params.threshold
        depth = _depth(str(row["FIELD"]), result, unique.parts[row["FIELD"]], params, float(threshold))
        factors.append(_factor(line_flux_unit(result.grid), unit, depth.name))
        fields.append(replace(depth, precision=depth.precision / factors[-1]))
        cube = result.input_path if result.input_path and result.input_path.is_file() else Path(row["CUBE"])
        tasks.append(
            Task(
                depth.name,
                cube,
                folder / "fields" / depth.name,
                recipe="",
                resources=resources,
                overwrite=False,
                report=False,
                own_stages=recipe.own_stages,
            )
        )

    fluxes = np.resize(flux_levels(fields, params), params.count)
    volumes = np.cumsum(
        [f.area * len(f.tested(params.bluest)) * np.diff(f.wavelength[:2])[0] for f in fields]
    )
    shares = np.split(fluxes, np.rint(params.count * volumes[:-1] / volumes[-1]).astype(int))
    jobs = [
        replace(
            task,
            job=partial(_inject, params, field.threshold, np.isfinite(field.noise_map), own, factor, number),
        )
        for number, (task, field, own, factor) in enumerate(zip(tasks, fields, shares, factors, strict=True))
        if len(own)
    ]
    outcomes = {outcome.name: outcome for outcome in run_all(jobs, client, workers, progress)}
    for name, outcome in outcomes.items():
        if outcome.status == "failed":
            raise InputError(f"Field {name}: {outcome.messages[0]}")
    injected = [outcomes[field.name].made if field.name in outcomes else None for field in fields]
    notes = list(unique.notes)
    if closed := ", ".join(field.name for field in fields if field.area and field.threshold == math.inf):
        notes.append(f"No score could pass the test in {closed}, so the completeness there is 0.")
    return summarise(folder.name, fields, injected, params, recipe, unit, notes, unique)


def _result_of(folder: Path, unique: UniqueCatalogue, row: Any) -> Result:
    result = read_result(folder / "fields" / row["FIELD"])
    merged = {key: unique.header[key][0] for key in ("ALPHA", "METHOD", "PER")} | {"DIGEST": row["DIGEST"]}
    if any(result.header[key] != value for key, value in merged.items()):
        raise InputError(
            f"The result of field {row['FIELD']} has changed since it was merged. Run the survey again."
        )
    return result


def _depth(
    name: str, result: Result, part: NDArray[np.bool_], params: CompletenessParameters, threshold: float
) -> Depth:
    counts = {key: value for record in records_of(result.provenance) for key, value in record.counts.items()}
    if result.noise_spectrum is None:
        raise InputError("The survey's recipe did not measure the noise. Run it with the stage 'noise'.")
    correlation = [counts.get(f"correlation_{axis}", 0) for axis in "zyx"]
    noise = SavedNoise(result.noise_spectrum, result.noise_map)
    tested = result.scope.channel_mask(result.grid.shape[0]), part
    return depth_of(name, result.grid, noise, correlation, result.extrema, tested, params.width, threshold)


def _factor(own: Any, common: Any, name: str) -> float:
    """What turns a flux in a field's unit into the survey's."""
    try:
        return float((own or units.one).to(common or units.one))
    except ValueError:
        raise InputError(
            f"The fluxes of field {name} are in '{own}', which does not convert to the first field's "
            f"'{common}'. Survey it apart."
        ) from None


def _inject(
    params: CompletenessParameters,
    threshold: float,
    spaxels: NDArray[np.bool_],
    fluxes: Array,
    factor: float,
    number: int,
    task: Task,
) -> Injected:
    """A field's job. ``fluxes`` are in the survey's unit, as are those that it returns."""
    result = read_result(task.folder)
    source, recipe = unchanged_source(result, task.cube, "by running the survey again")
    resources = fit_in_memory(source, task.resources)
    trial = Trial.of(real_run(source, recipe, params, resources, result), threshold)
    del result
    rng = np.random.default_rng([params.seed, number])
    injected = inject_rounds(trial, params, spaxels, fluxes / factor, rng, resources, lambda _: None)
    exact = dict(zip((fluxes / factor).tolist(), fluxes.tolist(), strict=True))
    injected.sources["FLUX"][:] = [exact[flux] for flux in injected.sources["FLUX"].tolist()]
    for name in ("FLUX_MEAS", "FLUX_MEAS_ERR"):
        injected.sources[name] *= factor
    return injected
