"""``muse-empbh survey``."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from muse_empbh._options import SURVEY_OPTIONS, Run, with_options
from muse_empbh.cli import options
from muse_empbh.cli.display import progress, say
from muse_empbh.errors import InputError

if TYPE_CHECKING:
    from muse_empbh.survey import Survey

__all__ = ["command"]


@with_options(SURVEY_OPTIONS, options.as_flag)
def command(
    cubes: Annotated[list[Path], Argument(metavar="CUBE...", help="FITS datacubes, one for each field.")],
    output: options.Output,
    run: Run,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    threads: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Threads for each field. [default: the CPUs, shared among --workers; 1 with --scheduler]",
        ),
    ] = None,
    max_memory: options.MaxMemory = None,
    overwrite: options.Overwrite = False,
    no_report: options.NoReport = False,
    exposure: Annotated[
        list[str] | None,
        Option(
            metavar="GLOB",
            help="Each cube's single exposures, as in '{folder}/{stem}-exp*.fits'. Repeatable.",
        ),
    ] = None,
) -> None:
    """Search many cubes, and merge their lines at one false discovery rate."""
    from muse_empbh.survey import run_survey

    with progress(loops=False) as step:
        step("searching the fields")
        survey = run_survey(
            cubes,
            output,
            **run,
            exposure=exposure,
            client=scheduler,
            workers=workers,
            threads=threads,
            max_memory=max_memory,
            overwrite=overwrite,
            report=not no_report,
            progress=lambda text: say(text, stderr=True),
        )
    width = max(5, *map(len, survey.fields["FIELD"]))
    say(f"\n  {'field':<{width}}  status    lines  merged")
    for name, status, lines, merged, message in survey.fields.iterrows(
        "FIELD", "STATUS", "NLINES", "NMERGED", "MESSAGE"
    ):
        remark = "  (has warnings)" if message else ""
        counts = "" if status == "failed" else f"{lines:7,} {merged:7,}{remark}"
        say(f"  {name:<{width}}  {status:<8}{counts}".rstrip())
    _print_verdict(survey, output)
    if len(survey.failed):
        raise InputError(
            f"{len(survey.failed)} of {len(survey.fields)} cubes gave no result, and are not merged. "
            "Mend or drop them and run again: finished fields are skipped."
        )


def _print_verdict(survey: "Survey", folder: Path) -> None:
    from muse_empbh.cli.summary import print_answers
    from muse_empbh.report.verdict import FALSE, FOUND, NEXT, Figure, counted, trust_in

    unique, per = survey.unique, "line" if survey.sources is None else "source"
    assert unique is not None
    say(f"\nThe survey covers {unique.area.value:.4g} square arcmin, and these comoving Mpc3 (Planck 2018):")
    for name in ("LYALPHA", "OII3727", "OIII5007", "HALPHA"):
        say(f"  {name:<9}{unique.volume(name).value:12,.1f}")

    merged = survey.lines if survey.sources is None else survey.sources
    listed = f"{counted(len(unique.lines), 'emission line')} in {counted(len(unique.sources), 'source')}"
    files = (
        "They are in unique.fits, which lists each object once. survey.fits lists an object for every field "
        f"that shows it, and has {counted(len(merged), per)}."
    )
    level = "That is the false discovery rate of the whole survey, which is a mean over many surveys."
    notes = [*survey.notes, *unique.notes, *survey.fields["MESSAGE"]]
    command = f"muse-empbh completeness {shlex.quote(str(folder))} -o selection"
    print_answers(
        [
            Figure(listed, FOUND, files),
            Figure(f"At most {100 * survey.alpha:g}% of the {per}s", FALSE, level),
            trust_in(notes, "No field gave a warning that bears on it."),
            Figure("Measure the completeness", NEXT, f"For the selection function, run\n{command}"),
        ]
    )
    say(f"\nWritten to {folder}, with each field's result and warnings under {folder / 'fields'}")
