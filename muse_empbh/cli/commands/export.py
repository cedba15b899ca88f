"""``muse-empbh export``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from muse_empbh.cli import options
from muse_empbh.cli.display import check_memory, progress, say
from muse_empbh.errors import InputError

__all__ = ["command"]


def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="The result of detect or of extract.")],
    what: Annotated[str, Argument(metavar="WHAT", help="cubes, spectra or figure.")],
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="OUT", help="[default: DIR/WHAT]")
    ] = None,
    air: Annotated[bool, Option("--air", help="Give the spectra's wavelengths in air.")] = False,
    vacuum: Annotated[
        bool, Option("--vacuum", help="Give them in vacuum. [default: as in the cube]")
    ] = False,
    ids: Annotated[
        list[int] | None, Option("--id", metavar="N", help="Write only this source or target. Repeatable.")
    ] = None,
    cube: options.MovedCube = None,
    threads: options.Threads = None,
    max_memory: options.MaxMemory = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a result's cubes or spectra for other tools, or its figure for a paper.

    cubes: the corrected cube with its variance, the scores, and the S/N of one template, for DS9, QFitsView
    and FELINE. Together they take twice the space of the input. spectra: a small file for each source or
    target, for specutils and mpdaf. figure: the ranked maxima and minima with the threshold, as a PDF.
    """
    from muse_empbh.export import export
    from muse_empbh.pipeline import make_resources

    if air and vacuum:
        raise InputError("Both --air and --vacuum were given. Keep one.")
    resources, folder = make_resources(threads, max_memory), folder.expanduser()
    output, medium = (
        output or (folder.parent if folder.is_file() else folder) / what,
        air if air or vacuum else None,
    )
    with progress() as step:
        paths = export(
            folder,
            what,
            output,
            air=medium,
            ids=ids,
            cube=cube,
            overwrite=overwrite,
            resources=resources,
            progress=step,
        )
    if what != "spectra":
        say(f"{', '.join(path.name for path in paths)} written to {output}")
    elif paths:
        say(f"{len(paths):,} {'spectra' if len(paths) > 1 else 'spectrum'} written to {output}")
    else:
        say("There is no spectrum to write.")
    check_memory(resources.max_memory)
