"""``muse-empbh select``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from muse_empbh.cli import options
from muse_empbh.cli.display import check_memory, progress

__all__ = ["command"]


def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="The result of an earlier run.")],
    output: options.Output,
    alpha: Annotated[
        float | None,
        Option(
            metavar="A", help="Target false discovery rate, or mean share of false rows. [default: as in DIR]"
        ),
    ] = None,
    method: Annotated[
        str | None,
        Option(metavar="empbh|origin", help="The rule that sets the threshold. [default: as in DIR]"),
    ] = None,
    cube: options.MovedCube = None,
    threads: options.Threads = None,
    max_memory: options.MaxMemory = None,
    overwrite: options.Overwrite = False,
    no_report: options.NoReport = False,
    per: Annotated[
        str | None,
        Option(
            metavar="line|source", help="Whether the FDR applies to lines or to sources. [default: as in DIR]"
        ),
    ] = None,
    wavelength: options.Wavelength = None,
    mask: Annotated[
        Path | None, Option(metavar="FILE", help="A map that is nonzero where peaks are not to be tested.")
    ] = None,
    exclude_wavelength: options.ExcludeWavelength = None,
    redshift: options.Redshift = None,
    velocity: options.Velocity = None,
) -> None:
    """Test a result again, or a part of it, without filtering again."""
    from muse_empbh.catalogue.result import result_folder
    from muse_empbh.cli.summary import print_summary
    from muse_empbh.pipeline import make_resources, read_result, reselect
    from muse_empbh.pipeline._result import write_files

    resources = make_resources(threads, max_memory)
    # Reading under the lock matters when the result is replaced in its own folder.
    with result_folder(output, overwrite, [mask] if mask else []) as new, progress() as step:
        result = reselect(
            read_result(folder),
            alpha,
            method,
            per=per,
            wavelength=wavelength,
            exclude_wavelength=exclude_wavelength,
            redshift=redshift,
            velocity=velocity,
            mask=mask,
            cube=cube,
            resources=resources,
            progress=step,
        )
        step("write")
        write_files(result, new, not no_report, resources)
    print_summary(result, output)
    check_memory(resources.max_memory)
