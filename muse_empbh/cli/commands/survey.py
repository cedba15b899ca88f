"""``muse-empbh survey``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from muse_empbh._options import SURVEY_OPTIONS, Run, with_options
from muse_empbh.cli import options
from muse_empbh.cli.display import progress, say
from muse_empbh.errors import InputError

if TYPE_CHECKING:
    from muse_empbh.survey import UniqueCatalogue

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
            help="For each field. [default: the CPUs, shared among --workers; 1 with --scheduler]",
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
    name, tested = ("LINES", survey.lines) if survey.sources is None else ("SOURCES", survey.sources)
    say(
        f"\nIn survey.fits, {name} holds {len(tested):,} rows, at an FDR of {survey.alpha:g} over the survey."
    )
    if survey.sources is not None:
        say(f"LINES lists their {len(survey.lines):,} lines.")
    if repeats := int((tested["DUPLICATE_OF"] > 0).sum()):
        noun = name[:-1].lower()
        say(f"{repeats:,} repeat a {noun} of another field (DUPLICATE_OF).")
    if len(survey.candidates):
        say(f"CANDIDATES holds the {len(survey.candidates):,} that pass only the test of their own field.")
    assert survey.unique is not None
    _describe(survey.unique, name)
    say(f"\nWritten to {output}, with each field's result under {output / 'fields'}")
    if len(survey.failed):
        raise InputError(
            f"{len(survey.failed)} of {len(survey.fields)} cubes gave no result, and are not merged. "
            "Mend or drop them and run again: finished fields are skipped."
        )


def _describe(unique: "UniqueCatalogue", tested: str) -> None:
    say(
        f"\nunique.fits has each object once: {len(unique.lines):,} lines in {len(unique.sources):,} "
        f"sources, with the same FDR for its {tested}."
    )
    volumes = {name: unique.volume(name).value for name in ("LYALPHA", "OII3727", "OIII5007", "HALPHA")}
    say(f"It covers {unique.area.value:.4g} square arcmin, and these comoving Mpc3 (Planck 2018):")
    for name, volume in volumes.items():
        say(f"  {name:<9}{volume:12,.1f}")
