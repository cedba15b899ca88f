"""``muse-empbh confirm``."""

import contextlib
import math
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from muse_empbh._options import Run, with_options
from muse_empbh.cli import options
from muse_empbh.cli.display import check_memory, complain, progress, say

__all__ = ["command"]

_SHORTFALL = 2
"""Standard deviations under the stated purity from which the run warns."""


@with_options(declare=options.as_flag)
def command(
    cube: Annotated[Path, Argument(metavar="CUBE", help="The stack of the exposures.")],
    run: Run,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="DIR", help="A folder for the tables and a figure.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Measure the purity on your own data: detect in half of the exposures, and look in the other half."""
    from muse_empbh.confirm import confirm
    from muse_empbh.confirm.result import CONFIRMATION_FILES
    from muse_empbh.output import output_folder
    from muse_empbh.pipeline.detection import resolve_options

    recipe, resources = resolve_options(**run)
    with contextlib.ExitStack() as stack:
        if output:
            inputs = [cube, *recipe.files]
            new = stack.enter_context(
                output_folder(output, overwrite, names=CONFIRMATION_FILES, inputs=inputs)
            )
        found = confirm(cube, recipe, resources, stack.enter_context(progress()))
        if output:
            found.write(new)

    for note in found.notes:
        complain("warning", note)
    say(f"\n{found.name}, alpha = {found.alpha:g}")
    say(f"  half  exposures  {found.per + 's':>7}  measured in the other      confirmed")
    for half, exposures, detected, measured, purity, error in found.summary.iterrows():
        share = f"{purity:.2f} +/- {error:.2f}" if measured else "-"
        say(f"  {half:>4}  {exposures:9}  {detected:7}  {measured:21}  {share:>13}")
    if math.isnan(found.purity):
        say("\nNeither half has a detection that the other covers, so the purity cannot be measured.")
    else:
        say(
            f"\nMeasured purity: {found.purity:.2f} +/- {found.error:.2f}. Stated: at least {found.stated:g}."
        )
        if found.shortfall > _SHORTFALL:
            say("That is lower than chance explains: see docs/guide/exposures.md before you quote it.")
        else:
            say("They are compatible, given that error and the scatter of one field.")
    if output:
        say(f"Written to {output}")
    check_memory(resources.max_memory)
