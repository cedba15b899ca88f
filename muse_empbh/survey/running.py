"""Search many cubes, one after another or on a cluster."""

import contextlib
import glob
import os
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import xxhash

from muse_empbh._options import SURVEY_OPTIONS, Run, with_options
from muse_empbh.cube.given import as_file
from muse_empbh.errors import InputError, MuseEmpbhWarning
from muse_empbh.output import PathLike, output_folder, written_by_us
from muse_empbh.pipeline import Recipe, load_recipe, make_resources
from muse_empbh.resources import available_cpus
from muse_empbh.survey import cluster
from muse_empbh.survey._once import make_unique
from muse_empbh.survey._unique import UNIQUE_FILE, write_unique
from muse_empbh.survey.fields import Outcome, Task, name_fields, run_task, stem_of
from muse_empbh.survey.result import Survey, assemble, merged_fields, write_survey

__all__ = ["run_survey"]

_MERGED = "survey.fits"


@with_options(SURVEY_OPTIONS)
def run_survey(
    cubes: Iterable[Any],
    output: PathLike,
    alpha: float | None = None,
    *,
    run: Run,
    client: Any = None,
    workers: int | None = None,
    threads: int | None = None,
    overwrite: bool = False,
    report: bool = True,
    progress: Callable[[str], None] | None = None,
    exposure: PathLike | Sequence[PathLike] | None = None,
) -> Survey:
    """Search each cube, save its result under ``output/fields``, and merge the catalogues.

    ``survey.fits`` has a row for each field that shows an object, and ``unique.fits`` has each object once.
    A cube that fails is reported and stops nothing else. One that is already finished is skipped.

    Parameters
    ----------
    cubes : list of paths or of cubes
        One for each field. A cube in memory is written to a temporary file, whose name the field takes.
    output : path
        The folder. On a cluster, every worker must see it and the cubes under the same paths.
    alpha : float, optional
        The target false discovery rate, of each field and of the merged table.
    {run}
    client : distributed.Client or str, optional
        Any Dask client, which is left open, or the address of a scheduler.
    workers : int, optional
        Start a local cluster of this many processes instead.
    threads : int, optional
        For each field. By default the CPUs at hand, shared among ``workers``; 1 with ``client``.
    overwrite : bool
        Whether results from another input or recipe, or a merged table with other fields, may be replaced.
    report : bool
        Whether to write each field's ``report.html``.
    progress : callable, optional
        Called with a line of text as each field ends.
    exposure : str or list, optional
        A glob for each cube's single exposures, in which ``{stem}`` stands for the name of its file without
        ``.fits``, and ``{folder}`` for its folder.

    Returns
    -------
    Survey

    Raises
    ------
    InputError
        On bad options, or if no cube gives a result.

    Examples
    --------
    >>> from muse_empbh.simulate import simulate
    >>> for seed in (1, 2):
    ...     simulate((400, 32, 32), seed, emitters=12, min_snr=9).write(f"field{seed}.fits")
    >>> survey = run_survey(["field1.fits", "field2.fits"], "survey", report=False)
    >>> survey.fields["STATUS"].tolist()
    ['done', 'done']
    """
    paths = name_fields(map(as_file, [cubes] if isinstance(cubes, str | os.PathLike) else cubes))
    if not paths:
        raise InputError("No cube was given. Give the path of at least one.")
    workers, threads = share_cpus(len(paths), client, workers, threads)
    resources = make_resources(threads, run.pop("max_memory"))
    recipes = _recipes(paths, exposure, alpha=alpha, **run)
    resolved = next(iter(recipes.values()))
    for note in resolved.notes:
        warnings.warn(note, MuseEmpbhWarning, stacklevel=3)
    folder, recipe_digest = Path(output).expanduser().absolute(), _digest(resolved)
    shared = resources, overwrite, report, resolved.own_stages
    tasks = [
        Task(name, path, folder / "fields" / name, recipes[name].to_toml(), *shared)
        for name, path in paths.items()
    ]

    # A merged table may be replaced by one that loses nothing, which is what resuming a survey makes.
    with output_folder(folder, overwrite=True, names=[_MERGED, UNIQUE_FILE], inputs=paths.values()) as new:
        earlier = {} if overwrite else merged_fields(folder / _MERGED, recipe_digest, resolved.steps)
        if not overwrite and (folder / UNIQUE_FILE).exists() and not written_by_us(folder / UNIQUE_FILE):
            raise InputError(
                f"{folder / UNIQUE_FILE} already exists. Choose another output, or pass --overwrite."
            )
        _check_nothing_lost(folder, earlier.keys() - paths.keys(), "are not among these cubes")
        outcomes = _without_copies(run_all(tasks, client, workers, progress))
        failed = {outcome.name: outcome.messages[0] for outcome in outcomes if outcome.status == "failed"}
        now = {outcome.name: outcome.header.get("DIGEST") for outcome in outcomes}
        for name, reason in failed.items():
            warnings.warn(f"Field {name} has no result: {reason}", MuseEmpbhWarning, stacklevel=3)
        changed = [name for name in earlier if now[name] != earlier[name]]
        _check_nothing_lost(folder, changed, "have changed or cannot be read")
        if len(failed) == len(outcomes):
            raise InputError(f"No cube gave a result. The first: {outcomes[0].messages[0]}")
        survey = assemble(outcomes, resolved["select"].params.alpha)
        write_survey(survey, new / _MERGED, recipe_digest, resolved.plugins)
        finished = [outcome for outcome in outcomes if outcome.status != "failed"]
        unique = make_unique(finished, folder / "fields")
        write_unique(unique, new / UNIQUE_FILE, {f.name: f.footprint.wcs for f in finished if f.footprint})
    for note in dict.fromkeys((*survey.notes, *unique.notes)):
        warnings.warn(note, MuseEmpbhWarning, stacklevel=3)
    return replace(survey, unique=unique)


def share_cpus(fields: int, client: Any, workers: int | None, threads: int | None) -> tuple[int | None, int]:
    """How many local workers to start, if any, and the threads of each field."""
    if workers is not None and client is not None:
        raise InputError("Both --workers and --scheduler were given. Keep one.")
    if workers is not None and workers < 1:
        raise InputError(f"--workers is {workers}. Give a whole number from 1 up.")
    workers = workers and min(workers, fields)
    if threads is None:
        threads = 1 if client is not None else max(1, available_cpus() // (workers or 1))
    return workers, threads


def _recipes(paths: dict[str, Path], exposure: Any, **run: Any) -> dict[str, Recipe]:
    """Each field's recipe. They differ only in the exposures."""
    if not exposure:
        return dict.fromkeys(paths, load_recipe(**run))
    patterns = [
        os.fspath(each) for each in ([exposure] if isinstance(exposure, str | os.PathLike) else exposure)
    ]
    for pattern in patterns:
        if len(paths) > 1 and "{stem}" not in pattern and "{folder}" not in pattern:
            raise InputError(
                f"--exposure {pattern} would give every field the same exposures. Write {{stem}} for "
                "the name of a cube and {folder} for its folder, as in '{folder}/{stem}-exp*.fits'."
            )

    def of(cube: Path) -> list[str]:
        stem, folder = glob.escape(stem_of(cube)), glob.escape(str(cube.parent))
        return [pattern.replace("{stem}", stem).replace("{folder}", folder) for pattern in patterns]

    return {name: load_recipe(**run, exposure=of(cube)) for name, cube in paths.items()}


def _digest(recipe: Recipe) -> str:
    """That of what the fields' recipes share."""
    steps = [
        replace(step, params=step.params.model_copy(update={"files": ()}))
        if step.name == "exposures"
        else step
        for step in recipe.steps
    ]
    return xxhash.xxh3_128_hexdigest(os.fsencode(replace(recipe, steps=tuple(steps)).to_toml()))


def run_all(
    tasks: Sequence[Task], client: Any, workers: int | None, progress: Callable[[str], None] | None
) -> list[Outcome]:
    """The outcomes, in the order of the tasks however they were run."""
    outcomes = {}
    with contextlib.ExitStack() as stack:
        if workers:
            client = stack.enter_context(cluster.local_cluster(workers))
        elif isinstance(client, str):
            client = stack.enter_context(cluster.connect(client))
        finishing: Iterator[Outcome] = map(run_task, tasks)
        if client is not None:
            finishing = stack.enter_context(contextlib.closing(cluster.run_on(client, tasks)))
        for outcome in finishing:
            outcomes[outcome.name] = outcome
            if progress:
                lines = "" if outcome.lines is None else f", {len(outcome.lines):,} lines"
                progress(f"[{len(outcomes)}/{len(tasks)}] {outcome.name}: {outcome.status}{lines}")
    return [outcomes[task.name] for task in tasks]


def _without_copies(outcomes: list[Outcome]) -> list[Outcome]:
    """Leave out a cube with the bytes of another: its false lines would count as confirmed ones."""
    first: dict[str, str] = {}
    for index, outcome in enumerate(outcomes):
        if outcome.status != "failed":
            original = first.setdefault(outcome.header["DIGEST"], outcome.name)
            if original != outcome.name:
                reason = InputError(f"{outcome.cube} is a copy of field {original}. Give each cube once.")
                outcomes[index] = Outcome.failure(outcome.name, outcome.cube, reason)
    return outcomes


def _check_nothing_lost(folder: Path, names: Collection[str], why: str) -> None:
    if names:
        raise InputError(
            f"{folder / _MERGED} is left as it was, because it holds fields that {why}: "
            f"{', '.join(sorted(names))}. Pass --overwrite to replace it."
        )
