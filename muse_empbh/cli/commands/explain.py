"""``muse-empbh explain``."""

import contextlib
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from muse_empbh.cli import options
from muse_empbh.cli.display import check_memory, progress, say, say_wrapped
from muse_empbh.errors import InputError

__all__ = ["command"]

_PICTURES = (".png", ".pdf", ".svg")


def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="The result of an earlier run.")],
    sky: Annotated[
        tuple[str, str] | None,
        Option(metavar="RA DEC", help="A position, in degrees or as 03:32:39 -27:46:59."),
    ] = None,
    pixel: Annotated[
        tuple[float, float] | None, Option(metavar="X Y", help="A spaxel, counted from 0.")
    ] = None,
    row: Annotated[int | None, Option("--id", metavar="N", help="A row of LINES or CANDIDATES.")] = None,
    table: Annotated[
        Path | None, Option(metavar="FILE", help="A table of positions, and perhaps of wavelengths.")
    ] = None,
    wavelength: Annotated[
        float | None,
        Option(metavar="ANGSTROM", help="The line's wavelength. [default: that of the strongest peak]"),
    ] = None,
    plot: Annotated[
        Path | None,
        Option(metavar="FILE", help="Draw the place before and after each correction, as PNG or PDF."),
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="Save the answers as FITS, ECSV or CSV.")
    ] = None,
    ra_column: options.RaColumn = None,
    dec_column: options.DecColumn = None,
    hdu: options.Hdu = None,
    cube: options.MovedCube = None,
    threads: options.Threads = None,
    max_memory: options.MaxMemory = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Say why a place has a row in the catalogue, or has none."""
    from astropy.table import Table

    from muse_empbh.catalogue.result import RESULT_FILES
    from muse_empbh.explain import explain
    from muse_empbh.extract import TargetColumns
    from muse_empbh.output import output_file
    from muse_empbh.pipeline import make_resources, read_result
    from muse_empbh.tables.scores import output_format, write_table

    given: list[Any] = [each for each in (sky, pixel, row, table) if each is not None]
    if len(given) != 1:
        raise InputError("Say which place is meant, with one of --sky, --pixel, --id and --table.")
    if plot and plot.suffix not in _PICTURES:
        raise InputError(f"cannot tell a format from the name {plot}. End it in {', '.join(_PICTURES)}.")
    if output:
        output_format(output)
    if plot and table:
        raise InputError("--plot draws one place. Give it with --sky, --pixel or --id.")
    where = Table({"RA": [sky[0]], "DEC": [sky[1]]}) if sky else given[0]
    resources, result = make_resources(threads, max_memory), read_result(folder)
    inputs = [file for file in (table, cube, result.input_path) if file] + [
        folder / name for name in RESULT_FILES
    ]

    with contextlib.ExitStack() as files:
        picture, saved = (
            path and files.enter_context(output_file(path, overwrite, inputs=inputs))
            for path in (plot, output)
        )
        with progress() as step:
            step("measure")
            columns = TargetColumns(ra_column, dec_column, hdu=hdu)
            found = explain(result, where, wavelength, cube=cube, columns=columns, resources=resources)
        say_wrapped(str(found))
        if picture:
            from muse_empbh.report.spectrum_figure import save_figure

            save_figure(found.plot(), picture)
        if saved:
            write_table(found.table, saved)
    for path in filter(None, (plot, output)):
        say(f"Written to {path}")
    check_memory(resources.max_memory)
