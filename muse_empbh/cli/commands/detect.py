"""``muse-empbh detect``."""

import resource
import sys
import warnings
from pathlib import Path
from typing import Annotated

from typer import Argument

from muse_empbh.cli import options
from muse_empbh.cli.display import complain, progress
from muse_empbh.errors import MuseEmpbhWarning

__all__ = ["command"]


def command(
    cube: Annotated[Path, Argument(metavar="CUBE", help="A FITS datacube.")],
    output: options.Output,
    alpha: options.Alpha = None,
    method: options.Method = None,
    recipe: options.RecipeName = "default",
    set: options.Set = None,
    fwhm: options.Fwhm = None,
    variance: options.Variance = None,
    segmap: options.Segmap = None,
    mask: options.Mask = None,
    null_cube: options.NullCube = None,
    threads: options.Threads = None,
    max_memory: options.MaxMemory = None,
    overwrite: options.Overwrite = False,
    no_report: options.NoReport = False,
) -> None:
    """Find the emission lines of a cube, and write their catalogue."""
    from muse_empbh.cli.summary import print_summary
    from muse_empbh.pipeline import detect, make_resources

    with progress() as step, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=MuseEmpbhWarning, module=__name__)  # the summary has them
        result = detect(
            cube,
            alpha,
            method=method,
            recipe=recipe,
            set=set or (),
            fwhm=fwhm,
            variance=variance,
            segmap=segmap,
            mask=mask,
            null_cube=null_cube or (),
            threads=threads,
            max_memory=max_memory,
            output=output,
            overwrite=overwrite,
            report=not no_report,
            progress=step,
        )
    print_summary(result, output)

    cap = make_resources(threads, max_memory).max_memory
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    if cap and peak > cap:
        complain("warning", f"this run could not keep within --max-memory: it took {peak / 1e9:.2f} GB.")
