"""``muse-empbh sources``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from muse_empbh.cli import options
from muse_empbh.cli.display import check_memory, progress, say

__all__ = ["command"]


def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="The result of an earlier run.")],
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="OUT", help="[default: DIR/sources]")
    ] = None,
    size: Annotated[float, Option(metavar="ARCSEC", help="The least side of the cut-outs.")] = 5.0,
    ids: Annotated[
        list[int] | None, Option("--id", metavar="N", help="Write only this source. Repeatable.")
    ] = None,
    cube: options.MovedCube = None,
    threads: options.Threads = None,
    max_memory: options.MaxMemory = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write one mpdaf Source file per object.

    Each holds a cut-out cube, white-light and narrow-band images, a spectrum, the lines and the redshift.
    With the default size, a file from a full MUSE cube takes about 18 MB.
    """
    from muse_empbh.catalogue.source_files import source_file_name, write_sources
    from muse_empbh.output import output_folder
    from muse_empbh.pipeline import make_resources, read_result, reopen
    from muse_empbh.pipeline.assembly import whole_continuum
    from muse_empbh.pipeline.limits import fit_in_memory

    resources, result = make_resources(threads, max_memory), read_result(folder)
    resources = fit_in_memory(result.grid, resources, searching=False)
    folder = folder.expanduser()
    output = output or (folder.parent if folder.is_file() else folder) / "sources"
    names = [source_file_name(number) for number in ids] if ids else [source_file_name(None)]
    inputs = [file for file in (cube, result.input_path) if file]
    with output_folder(output, overwrite, names=names, inputs=inputs) as new, progress() as step:
        paths = []
        if len(result.sources) or ids:
            step("read the cube")
            products = reopen(result, cube, resources)
            step("write")
            paths = write_sources(
                result, new, products["source"], whole_continuum(products), size, ids, resources
            )
    if paths:
        say(f"{len(paths)} Source file{'s' * (len(paths) > 1)} written to {output}")
    else:
        say("The catalogue has no source, so there is no file to write.")
    check_memory(resources.max_memory)
