"""``muse-empbh detect``."""

import contextlib
import warnings
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from muse_empbh._options import Run, with_options
from muse_empbh.cli import options
from muse_empbh.cli.display import check_memory, progress
from muse_empbh.errors import MuseEmpbhWarning

__all__ = ["command"]


@with_options(declare=options.as_flag)
def command(
    cube: Annotated[Path, Argument(metavar="CUBE", help="A FITS datacube.")],
    output: options.Output,
    run: Run,
    overwrite: options.Overwrite = False,
    no_report: options.NoReport = False,
    quiet: Annotated[
        bool, Option("--quiet", help="Show nothing of what was found, so that you can inspect it blind.")
    ] = False,
) -> None:
    """Find the emission lines of a cube, and write their catalogue."""
    from muse_empbh.cli.summary import print_quietly, print_summary
    from muse_empbh.pipeline import detect, make_resources

    with contextlib.nullcontext() if quiet else progress() as step, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=MuseEmpbhWarning, module=__name__)  # the summary has them
        result = detect(cube, **run, output=output, overwrite=overwrite, report=not no_report, progress=step)
    if quiet:
        print_quietly(result)
    else:
        print_summary(result, output)
    check_memory(make_resources(max_memory=run["max_memory"]).max_memory)
