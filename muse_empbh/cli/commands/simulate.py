"""``muse-empbh simulate``."""

import contextlib
from pathlib import Path
from typing import Annotated

from typer import Option

from muse_empbh.cli import options
from muse_empbh.cli.display import say
from muse_empbh.errors import InputError

__all__ = ["command"]


def command(
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The FITS cube to write.")],
    shape: Annotated[
        tuple[int, int, int],
        Option(metavar="NZ NY NX", help="The size of the cube."),
    ] = (3681, 120, 120),
    seed: Annotated[int, Option(metavar="N", help="The same seed gives the same cube.")] = 0,
    kind: Annotated[
        str, Option(metavar="NAME", help="plain, galaxies, hostile, deep, nebulae or lineless.")
    ] = "plain",
    set: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="SWITCH=VALUE",
            help="Change the kind, as in hot_pixels=true or emitters=20. Repeatable; see docs/mocks.md.",
        ),
    ] = None,
    overwrite: options.Overwrite = False,
    imaging: Annotated[
        Path | None,
        Option(metavar="FILE", help="Also write the FITS catalogue that deep imaging would give."),
    ] = None,
    exposures: Annotated[
        int | None,
        Option(
            metavar="N", help="Stack it from N dithered exposures with artefacts, and write those beside it."
        ),
    ] = None,
    pointings: Annotated[
        int | None,
        Option(metavar="N", help="Write N overlapping cubes of one sky beside FILE, which gets their truth."),
    ] = None,
    overlap: Annotated[
        float,
        Option(
            metavar="SHARE",
            help="The share of its width by which a pointing overlaps the next.",
        ),
    ] = 0.2,
) -> None:
    """Write a mock MUSE cube, with its true lines in the TRUTH extension."""
    from muse_empbh.catalogue.table_files import write_tables
    from muse_empbh.output import output_file
    from muse_empbh.simulate import Mock, simulate, simulate_mosaic
    from muse_empbh.simulate.features import features_of
    from muse_empbh.simulate.files import exposure_paths

    switches: dict[str, object] = {} if exposures is None else {"dithers": exposures}
    for setting in set or ():
        name, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--set {setting} gives no value. Write switch=value, as in hot_pixels=true.")
        switches[name.strip()] = value.strip()
    features = features_of(kind, switches).model_dump()
    mock = (
        simulate(shape, seed, kind, **features)
        if pointings is None
        else simulate_mosaic(shape, seed, kind, pointings, overlap, **features)
    )
    with contextlib.ExitStack() as stack:
        if imaging is not None:
            if imaging.expanduser().resolve() == output.expanduser().resolve():
                raise InputError(f"--imaging and --output both name {output}. Give two files.")
            write_tables(stack.enter_context(output_file(imaging, overwrite)), {}, {"IMAGING": mock.imaging})
        cubes = mock.write(output, overwrite) or []
    size = " x ".join(map(str, shape))
    if not isinstance(mock, Mock):
        say(f"Wrote {cubes[0]} to {cubes[-1].name}: pointings of {size} on a {kind} sky.")
        if paths := exposure_paths(cubes[0], len(mock.pointings[0].exposures)):
            say(f"The exposures of the first are {paths[0]} to {paths[-1].name}, and so on.")
        say(f"{output} lists their {len(mock.truth)} lines.")
        return
    contents = f"{len(mock.truth)} lines" + (f" and {len(mock.nebulae)} nebulae" if mock.nebulae else "")
    say(f"Wrote {output}: a {kind} field of {size} with {contents}.")
    if paths := exposure_paths(output, len(mock.exposures)):
        say(f"Its {len(paths)} exposures are {paths[0]} to {paths[-1].name}.")
