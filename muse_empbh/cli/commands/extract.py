"""``muse-empbh extract``."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from muse_empbh._options import EXTRACT_OPTIONS, with_options
from muse_empbh.cli import options
from muse_empbh.cli.display import check_memory, complain, progress, say
from muse_empbh.errors import MuseEmpbhWarning

if TYPE_CHECKING:
    from muse_empbh.extract import Extraction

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

    _print_verdict(found, output)
    check_memory(make_resources(max_memory=run["max_memory"]).max_memory)


def _print_verdict(found: "Extraction", folder: Path) -> None:
    from muse_empbh.cli.summary import print_answers
    from muse_empbh.report.verdict import FALSE, FOUND, NEXT, Figure, trust_in

    header, targets, facts = found.header, found.targets, []
    tested = ~targets["OFF_FIELD"] & ~targets["MASKED"]
    for kind, own in (
        ("with a known redshift", targets["Z_KNOWN"]),
        ("without a redshift", ~targets["Z_KNOWN"]),
    ):
        if count := int((tested & own).sum()):
            facts.append(f"Of the {count:,} {kind}, {int((targets['DETECTED'] & own).sum()):,} are detected.")
    for flag, place in (("OFF_FIELD", "off the field"), ("MASKED", "on spaxels without data")):
        if targets[flag].any():
            facts.append(f"Those {place} were not measured ({int(targets[flag].sum()):,}).")
    if header["OFFSETX"] or header["OFFSETY"]:
        offset = f"{header['OFFSETX']:+.2f} arcsec along x and {header['OFFSETY']:+.2f} along y"
        facts.append(f"The targets were moved by {offset}, which is where their lines lie.")
    false = "That is the false discovery rate, which is a mean over many fields."
    if header["NCHANCE"] >= 1:
        false += f" About {header['NCHANCE']:.0f} more may show the line of another galaxy by chance."
    detected = f"{header['NDETECT']:,} of {len(targets):,} targets have emission lines"
    conditions = (
        "You must have chosen the targets without looking at this cube, and the cube must pass the symmetry "
        "check of detect."
    )
    tables = "TARGETS says which are detected, and FLUXES has the flux or the upper limit of each line."
    print_answers(
        [
            Figure(detected, FOUND, " ".join(facts)),
            Figure(f"At most {100 * header['ALPHA']:g}% of the detections", FALSE, false),
            trust_in(found.notes, conditions, "On two conditions"),
            Figure("Open targets.fits", NEXT, tables),
        ]
    )
    say(f"\nWritten to {folder}")
