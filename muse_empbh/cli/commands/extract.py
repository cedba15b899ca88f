"""``muse-empbh extract``."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from muse_empbh._options import EXTRACT_OPTIONS, with_options
from muse_empbh.cli import options
from muse_empbh.cli.display import check_memory, complain, progress, say
from muse_empbh.errors import MuseEmpbhWarning

__all__ = ["command"]


@with_options(EXTRACT_OPTIONS, declare=options.as_flag)
def command(
    cube: Annotated[Path, Argument(metavar="CUBE", help="A FITS datacube.")],
    table: Annotated[
        Path, Argument(metavar="TABLE", help="The targets: RA and Dec, and perhaps redshifts with errors.")
    ],
    output: options.Output,
    result: Annotated[
        Path | None,
        Option(
            metavar="DIR", help="The result of detect on this cube. Its sources are matched to the targets."
        ),
    ] = None,
    stack: Annotated[bool, Option("--stack", help="Stack the targets whose redshifts are given.")] = False,
    ra_column: options.RaColumn = None,
    dec_column: options.DecColumn = None,
    redshift_column: Annotated[
        str | None, Option(metavar="NAME", help="The column of redshifts, or none to use no redshift.")
    ] = None,
    redshift_error_column: Annotated[
        str | None, Option(metavar="NAME", help="The column of their errors.")
    ] = None,
    hdu: options.Hdu = None,
    run: Mapping[str, Any] = {},
    overwrite: options.Overwrite = False,
) -> None:
    """Measure the spectrum and lines of every row of a catalogue, and test each for emission."""
    from muse_empbh.extract import TargetColumns, extract
    from muse_empbh.pipeline import make_resources

    columns = TargetColumns(ra_column, dec_column, redshift_column, redshift_error_column, hdu)
    with progress() as step, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=MuseEmpbhWarning, module=__name__)  # they are listed below
        found = extract(
            cube,
            table,
            result=result,
            stack=stack,
            columns=columns,
            **run,
            output=output,
            overwrite=overwrite,
            progress=step,
        )
    for note in found.notes:
        complain("warning", note)

    header, targets = found.header, found.targets
    kept, tested = f"{header['NDETECT']:,} of {len(targets):,}", ~targets["OFF_FIELD"] & ~targets["MASKED"]
    say(f"\n{kept} targets have emission lines, at alpha = {header['ALPHA']:g}.")
    for kind, own in (("with a known redshift", targets["Z_KNOWN"]), ("without one", ~targets["Z_KNOWN"])):
        if count := int((tested & own).sum()):
            say(f"  {kind}: {int((targets['DETECTED'] & own).sum()):,} of {count:,}")
    for flag, text in (("OFF_FIELD", "off the field"), ("MASKED", "on masked spaxels")):
        if targets[flag].any():
            say(f"  {text}, and so not measured: {int(targets[flag].sum()):,}")
    if header["OFFSETX"] or header["OFFSETY"]:
        offset = f"{header['OFFSETX']:+.2f} arcsec along x and {header['OFFSETY']:+.2f} along y"
        say(f"The targets were moved by {offset}, which is where their lines lie.")
    if header["NCHANCE"] >= 1:
        say(
            f"About {header['NCHANCE']:.0f} of the detections without a redshift may be the line of an "
            "unlisted source that lies there by chance."
        )
    say(f"Written to {output}")
    check_memory(make_resources(max_memory=run["max_memory"]).max_memory)
