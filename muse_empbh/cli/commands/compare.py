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
_OFFSETS = {
    "DELTA_RA": ("east", "arcsec"),
    "DELTA_DEC": ("north", "arcsec"),
    "DELTA_LBDA": ("wavelength", "Angstrom"),
}
_SHOWN = 10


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
) -> None:
    """Match two line catalogues in sky position and wavelength."""
    from muse_empbh.compare import TableOptions, compare

    options_a, options_b = (
        TableOptions(None if columns is None else columns.split(","), unit, hdu, decimal)
        for columns, unit, hdu in ((columns_a, unit_a, hdu_a), (columns_b, unit_b, hdu_b))
    )
    result = compare(a, b, radius, tolerance, options_a=options_a, options_b=options_b)
    if output is not None:
        result.write(output, overwrite)

    for side, lines in (("A", result.a), ("B", result.b)):
        say(f"{side}: {lines.name}, {len(lines.ra):,} rows (columns {', '.join(lines.columns)})")
        for reason, left_out in lines.left_out.items():
            say(f"  left out: {len(left_out):,} {reason}")
    say(f"\nMatched within {radius:g} arcsec and {tolerance:g} Angstrom: {len(result.matched):,}")
    for column, (median, spread) in result.offsets.items():
        name, unit = _OFFSETS[column]
        say(f"  B - A, {name}: median {round(median, 3) + 0:+.3f}, robust spread {spread:.3f} {unit}")
    for side, rows in (("A", result.only_a), ("B", result.only_b)):
        repeats = f", of which {rows['REPEAT'].sum():,} repeat a matched line" if rows["REPEAT"].any() else ""
        say(f"Only in {side}: {len(rows):,}{repeats}")
        for row, ra, dec, wavelength in rows[:_SHOWN].iterrows("ROW", "RA", "DEC", "LBDA"):
            say(f"  row {row:<5} {ra:11.6f} {dec:+11.6f} {wavelength:9.2f}")
        if len(rows) > _SHOWN:
            say("  ...")
    say(f"\nWritten to {output}" if output else "\nPass -o DIR for the full tables and the figure.")
