"""``muse-empbh report``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from muse_empbh.cli import options
from muse_empbh.cli.display import check_memory, complain, progress, say
from muse_empbh.errors import InputError

__all__ = ["command"]


def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="The result of an earlier run.")],
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="[default: DIR/report.html]")
    ] = None,
    cube: options.MovedCube = None,
    threads: options.Threads = None,
    max_memory: options.MaxMemory = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write the HTML report of a result again.

    DIR's own report is renewed without --overwrite, unless that would lose its images and spectra.
    """
    from muse_empbh.output import output_file, written_by_us
    from muse_empbh.pipeline import make_resources, read_result, reopen
    from muse_empbh.pipeline.assembly import without_continuum
    from muse_empbh.pipeline.limits import fit_in_memory
    from muse_empbh.report.page import has_stamps, write_report

    resources, result = make_resources(threads, max_memory), read_result(folder)
    resources = fit_in_memory(result.grid, resources, searching=False)
    folder = folder.expanduser()
    folder = folder.parent if folder.is_file() else folder
    path = (output or folder / "report.html").expanduser()
    renewing = output is None and path.is_file() and written_by_us(path)
    inputs = [file for file in (cube, result.input_path) if file] + list(folder.glob("*.fits"))
    with output_file(path, overwrite or renewing, inputs=inputs) as new, progress() as step:
        step("read the cube")
        try:
            voxels = without_continuum(reopen(result, cube, resources))
        except InputError as error:
            if cube is not None:
                raise
            if renewing and not overwrite and has_stamps(path):
                raise InputError(
                    f"{error} Or pass --overwrite for a report without images and spectra."
                ) from None
            if result.recipe:
                complain("warning", f"the report has no images and spectra of the lines: {error}")
            voxels = None
        step("write")
        write_report(result, new, voxels, resources)
    say(f"Written to {path}")
    check_memory(resources.max_memory)
