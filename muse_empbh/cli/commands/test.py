"""``muse-empbh test``: a procedure on scores that the user already has."""

from __future__ import annotations

from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from muse_empbh.cli.display import complain, say
from muse_empbh.cli.options import Overwrite
from muse_empbh.errors import InputError

if TYPE_CHECKING:
    from muse_empbh.fdr import Discoveries

__all__ = ["command"]


class Procedure(Enum):
    empbh = "empbh"
    origin = "origin"
    empby = "empby"
    split = "split"
    naive = "naive"


def command(
    x_file: Annotated[Path, Argument(metavar="X_FILE", help="The scores under test.")],
    y_file: Annotated[Path, Argument(metavar="Y_FILE", help="Scores drawn from the null.")],
    output: Annotated[
        Path, Option("--output", "-o", metavar="OUT", help="A .fits, .ecsv, .csv, .txt or .npy file.")
    ],
    alpha: Annotated[str, Option(metavar="A", help="Target false discovery rate: 0.2 or 1/5.")] = "0.2",
    method: Annotated[Procedure, Option(help="The procedure.")] = Procedure.empbh,
    column: Annotated[
        str | None, Option(metavar="NAME|N", help="The column of scores, by name or position from 1.")
    ] = None,
    null_column: Annotated[
        str | None, Option(metavar="NAME|N", help="Its column in Y_FILE, if not the same.")
    ] = None,
    hdu: Annotated[str | None, Option(metavar="NAME|N", help="The FITS extension of X_FILE.")] = None,
    null_hdu: Annotated[str | None, Option(metavar="NAME|N", help="The FITS extension of Y_FILE.")] = None,
    decimal: Annotated[
        str | None, Option(metavar=".|,", help="The decimal mark, if a text file leaves it in doubt.")
    ] = None,
    volumes: Annotated[
        tuple[float, float] | None,
        Option(metavar="N1 N0", help="For --method origin: the sizes of the regions searched for X and Y."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Test scores of your own against a null sample.

    Large scores are evidence of signal. Each file is a FITS table, ECSV, CSV, plain text or .npy. OUT
    gets the rows of X_FILE in their order, with PVALUE, QVALUE and REJECTED.
    """
    from muse_empbh import fdr
    from muse_empbh.output import output_file
    from muse_empbh.tables import read_table
    from muse_empbh.tables.scores import output_format, pick_scores, write_discoveries

    fdr.exact_level(alpha, "--alpha")
    if (method is Procedure.origin) != (volumes is not None):
        raise InputError("--method origin and --volumes N1 N0 go together. Pass both or neither.")
    output_format(output)
    with output_file(output, overwrite, inputs=[x_file, y_file]) as new:
        table = read_table(x_file, hdu=hdu, prefer=["MAXIMA"], decimal=decimal, hdu_option="--hdu")
        x = pick_scores(table, str(x_file), column, "--column")
        table = read_table(y_file, hdu=null_hdu, prefer=["MINIMA"], decimal=decimal, hdu_option="--null-hdu")
        y = pick_scores(table, str(y_file), null_column, "--null-column", like=x.name)
        x.check_against(y, str(y_file))
        if volumes is not None:
            found = fdr.origin_rule(x.scores, y.scores, alpha, *volumes)
        else:
            procedures = {
                "empbh": fdr.empbh,
                "empby": fdr.empby,
                "split": fdr.split_bh,
                "naive": fdr.naive_bh,
            }
            found = procedures[method.value](x.scores, y.scores, alpha)
        write_discoveries(new, x, found, method.value)

    say(f"X: m = {x.scores.size:,} scores from {x_file}, column {x.name}")
    say(f"Y: n = {y.scores.size:,} scores from {y_file}, column {y.name}")
    _summarise(found, method, alpha)
    say(f"Wrote {output}")


def _summarise(found: Discoveries, method: Procedure, alpha: str) -> None:
    from muse_empbh import fdr

    m = found.rejected.size
    lowest = f", down to a score of {found.threshold:.7g}" if found.count else ""
    say(f"{method.value} at alpha = {alpha} keeps {found.count:,}{lowest}.")
    if method in (Procedure.naive, Procedure.origin):
        complain(
            "warning", f"--method {method.value} does not guarantee the false discovery rate; empbh does."
        )
    if m and not found.count:
        say(f"The lowest q-value is {found.qvalues.min():.3g}.")
        floor = fdr.resolution_floor(m, found.null_size, alpha)
        if method is Procedure.empbh and floor > 1:
            say(
                f"With this null sample empBH keeps either nothing or at least {floor:,} scores, however "
                f"high the best are. Keeping a single one takes about {fdr.rule_of_thumb(m, alpha):,} "
                "null scores."
            )
