"""``muse-empbh demo``."""

import shlex
import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from muse_empbh.cli import options
from muse_empbh.cli.commands import detect
from muse_empbh.cli.display import progress, say, say_wrapped

if TYPE_CHECKING:
    from muse_empbh.pipeline import Result
    from muse_empbh.report.verdict import Figure
    from muse_empbh.simulate import Match

__all__ = ["command"]

_MOCK_SHAPE = (3681, 100, 100)


def command(
    output: options.Output,
    alpha: options.Alpha = None,
    threads: options.Threads = None,
    overwrite: options.Overwrite = False,
    no_report: options.NoReport = False,
    mock: Annotated[
        bool,
        Option("--mock", help="Search a mock deep field, and compare the stated purity with the truth."),
    ] = False,
) -> None:
    """Search a small real cube, or a mock deep field whose truth is known."""
    from muse_empbh.cube import example_path

    if mock:
        _search_a_mock(output, alpha, threads, overwrite, report=not no_report)
        return
    cube = example_path("abell478")
    say("This searches the central galaxy of Abell 478, observed with MUSE (ESO) and distributed with mpdaf:")
    say(str(cube))
    detect.command(cube, output, alpha, threads=threads, overwrite=overwrite, no_report=no_report)
    say()
    say_wrapped(
        "What to conclude: the obvious lines are real. They are the galaxy's known H-alpha, [N II], [S II], "
        "[O I] and H-beta at z = 0.086. No purity is stated, because the galaxy fills this small cube. The "
        "program is made for faint galaxies on empty sky. To see it find those in a mock deep field, and to "
        "check the purity that it states against the truth, run"
    )
    folder = shlex.quote(str(output.expanduser() / "mock"))
    program = "muse-empbh" if shutil.which("muse-empbh") else shlex.quote(sys.argv[0])
    say(f"    {program} demo --mock -o {folder}{' --overwrite' if overwrite else ''}")


def _search_a_mock(
    output: Path, alpha: float | None, threads: int | None, overwrite: bool, report: bool
) -> None:
    from muse_empbh.catalogue.files import write_catalogue
    from muse_empbh.catalogue.result import result_folder
    from muse_empbh.cli.summary import print_summary
    from muse_empbh.pipeline import load_recipe, make_resources, run_recipe
    from muse_empbh.report.page import write_page
    from muse_empbh.simulate import match_sources, simulate

    recipe, resources = load_recipe(alpha=alpha, per="source"), make_resources(threads)
    cube = output.expanduser() / "mock.fits"
    with result_folder(output, overwrite) as new, progress() as step:
        say(f"This makes a mock deep field, saves it as {cube} (0.3 GB), and searches it for galaxies.")
        step("simulate")
        mock = simulate(_MOCK_SHAPE, kind="deep")
        mock.write(cube, overwrite)
        result = run_recipe(cube, recipe, resources, step)
        step("write")
        write_catalogue(result, new)
        outcome = match_sources(result.lines, mock.truth)
        truth, false = _truth(result, outcome), result.sources["ID"][outcome.line < 0].tolist()
        if report:
            write_page(result, new / "report.html", result.cube, resources, truth, false)
    print_summary(result, output, truth=truth)


def _truth(result: "Result", outcome: "Match") -> "Figure":
    from muse_empbh.report.verdict import Figure

    detail = (
        f"So the purity is {1 - outcome.fdp:.0%}, and the stated one is {1 - result.header['ALPHA']:.0%} or "
        "more. The statement is about the mean of many fields, and one field scatters around it."
    )
    return Figure(f"{outcome.n_false} of the {len(result.sources)} sources", "False in truth", detail)
