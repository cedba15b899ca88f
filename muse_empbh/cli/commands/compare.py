"""``muse-empbh compare``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from muse_empbh.cli import options
from muse_empbh.cli.display import say

__all__ = ["command"]

_CATALOGUE = "A table (FITS, ECSV, CSV...), or a folder of ours or of ORIGIN's."
_Columns = Annotated[
    str | None, Option(metavar="RA,DEC,WAVELENGTH", help="Its columns, if their names are unusual.")
]
_Unit = Annotated[str | None, Option(metavar="UNIT", help="The unit of its wavelengths, such as nm.")]
_Hdu = Annotated[
    str | None, Option(metavar="NAME", help="Its FITS extension. [default: LINES, or the only table]")
]


def command(
    a: Annotated[Path, Argument(metavar="A", help=_CATALOGUE)],
    b: Annotated[Path, Argument(metavar="B", help=_CATALOGUE)],
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="DIR", help="A folder for the tables and the figure.")
    ] = None,
    radius: Annotated[float, Option(metavar="ARCSEC", help="The largest separation of a pair.")] = 0.8,
    tolerance: Annotated[float, Option(metavar="ANGSTROM", help="Its largest wavelength offset.")] = 5.0,
    columns_a: _Columns = None,
    columns_b: _Columns = None,
    unit_a: _Unit = None,
    unit_b: _Unit = None,
    hdu_a: _Hdu = None,
    hdu_b: _Hdu = None,
    decimal: Annotated[str | None, Option(metavar=".|,", help="The decimal mark, if it is in doubt.")] = None,
    overwrite: options.Overwrite = False,
    cube: options.MovedCube = None,
    threads: options.Threads = None,
    max_memory: options.MaxMemory = None,
) -> None:
    """Match two line catalogues in sky position and wavelength.

    Their sources are compared too. A row that a result of ours lacks gets our score there, and the reason.
    """
    from muse_empbh.cli.comparison import print_comparison
    from muse_empbh.compare import TableOptions, compare
    from muse_empbh.pipeline import make_resources

    options_a, options_b = (
        TableOptions(None if columns is None else columns.split(","), unit, hdu, decimal)
        for columns, unit, hdu in ((columns_a, unit_a, hdu_a), (columns_b, unit_b, hdu_b))
    )
    result = compare(
        a,
        b,
        radius,
        tolerance,
        options_a=options_a,
        options_b=options_b,
        cube=cube,
        resources=make_resources(threads, max_memory),
    )
    if output is not None:
        result.write(output, overwrite)

    print_comparison(result)
    say(f"\nWritten to {output}" if output else "\nPass -o DIR for the full tables and the figure.")
