"""Search many cubes, one after another or on a cluster."""

import contextlib
import os
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import xxhash

from muse_empbh._options import SURVEY_OPTIONS, Run, with_options
from muse_empbh.cube.given import as_file
from muse_empbh.errors import InputError, MuseEmpbhWarning
from muse_empbh.output import PathLike, output_folder
from muse_empbh.pipeline.detection import resolve_options
from muse_empbh.resources import available_cpus
from muse_empbh.survey import cluster
from muse_empbh.survey.fields import Outcome, Task, name_fields, run_task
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
) -> Survey:
    """Search each cube, save its result under ``output/fields``, and merge the lines into ``survey.fits``.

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
    if workers is not None and client is not None:
        raise InputError("Both --workers and --scheduler were given. Keep one.")
    if workers is not None and workers < 1:
        raise InputError(f"--workers is {workers}. Give a whole number from 1 up.")
    workers = workers and min(workers, len(paths))
    if threads is None:
        threads = 1 if client is not None else max(1, available_cpus() // (workers or 1))
    resolved, resources = resolve_options(alpha=alpha, threads=threads, **run)
    for note in resolved.notes:
        warnings.warn(note, MuseEmpbhWarning, stacklevel=3)
    text, folder = resolved.to_toml(), Path(output).expanduser().absolute()
    recipe_digest = xxhash.xxh3_128_hexdigest(os.fsencode(text))
    tasks = [
        Task(name, path, folder / "fields" / name, text, resources, overwrite, report, resolved.own_stages)
        for name, path in paths.items()
    ]

    # A merged table may be replaced by one that loses nothing, which is what resuming a survey makes.
    with output_folder(folder, overwrite=True, names=[_MERGED], inputs=paths.values()) as new:
        earlier = {} if overwrite else merged_fields(folder / _MERGED, recipe_digest, resolved.steps)
        _check_nothing_lost(folder, earlier.keys() - paths.keys(), "are not among these cubes")
        outcomes = _without_copies(_run_all(tasks, client, workers, progress))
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
    for note in survey.notes:
        warnings.warn(note, MuseEmpbhWarning, stacklevel=3)
    return survey


def _run_all(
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
