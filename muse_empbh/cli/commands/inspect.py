"""``muse-empbh inspect``."""

import contextlib
import getpass
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from typer import Abort, Argument, Option, confirm

from muse_empbh.cli import options
from muse_empbh.cli.display import complain, progress, say
from muse_empbh.errors import InputError

__all__ = ["command"]


def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="The result of an earlier run.")],
    blind: Annotated[
        bool, Option("--blind", help="Mix in decoys, so that the vetted list has an FDR of its own.")
    ] = False,
    image: Annotated[
        list[Path] | None, Option(metavar="FILE", help="A FITS image of the field, with a WCS. Repeatable.")
    ] = None,
    counterparts: Annotated[
        Path | None, Option(metavar="FILE", help="A table of objects to mark. [default: the run's]")
    ] = None,
    inspector: Annotated[
        str | None, Option(metavar="NAME", help="Who decides. [default: your login name]")
    ] = None,
    decisions: Annotated[
        Path | None, Option(metavar="FILE", help="The file of decisions. [default: DIR/decisions.sqlite]")
    ] = None,
    port: Annotated[
        int | None,
        Option(metavar="N", min=1, max=65535, help="The server's port on 127.0.0.1. [default: any free one]"),
    ] = None,
    export: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write the vetted list as .fits or .csv, and start no server."),
    ] = None,
    cube: options.MovedCube = None,
    threads: options.Threads = None,
    overwrite: options.Overwrite = False,
    finish: Annotated[
        bool, Option("--finish", help="With --blind and --export, end the inspection without asking.")
    ] = False,
    counterparts_ra: options.RaColumn = None,
    counterparts_dec: options.DecColumn = None,
    counterparts_hdu: options.Hdu = None,
) -> None:
    """Vet the sources in a browser.

    Each decision is saved at once, and carries over to a new run of the cube. With --blind, --export asks
    whether to end the inspection for everyone, since it shows which were the decoys.
    """
    if not (export or (find_spec("tornado") and find_spec("bokeh"))):
        raise InputError('inspect needs tornado and bokeh. In the clone, run: pip install ".[inspect]"')
    from muse_empbh.inspection.export import check_export_name, write_vetted
    from muse_empbh.inspection.inspection import open_inspection
    from muse_empbh.inspection.screens import MarkedObjects, Screens
    from muse_empbh.inspection.service import Service, checked_name
    from muse_empbh.output import output_file
    from muse_empbh.pipeline import make_resources

    resources, name = make_resources(threads), checked_name(_login() if inspector is None else inspector)
    if export:
        check_export_name(export)
    inspection = open_inspection(folder, blind, decisions, create=not export)
    with contextlib.closing(inspection.store):
        if unplaced := len(inspection.ledger.unplaced):
            complain(
                "warning",
                f"{unplaced} earlier decisions lie on no source of this run. They stay in the file.",
            )
        if export:
            with output_file(export, overwrite, inputs=[*inspection.inputs, *filter(None, [cube])]) as new:
                if blind and not inspection.outcome:
                    inspection.ledger.check_all_graded()
                    if not finish:
                        _confirm(inspection.ledger.before_finishing())
                    inspection.ledger.finish(name)
                held = write_vetted(inspection, new, cube, resources)
            for line in (*inspection.summary(), f"Written to {export}: {held}."):
                say(line)
            return

        from muse_empbh.inspection.server import listen, serve

        if blind and name in inspection.ledger.decided_openly and not inspection.outcome:
            complain(
                "warning",
                f"{name} has seen these sources without decoys. The FDR needs an inspector who has not.",
            )
        columns = {"ra": counterparts_ra, "dec": counterparts_dec, "hdu": counterparts_hdu}
        marked = MarkedObjects(file=counterparts, **columns) if counterparts else None
        with listen(port or 0) as listener, contextlib.suppress(KeyboardInterrupt):
            with progress() as step:
                step("read the cube")
                screens = Screens(inspection, resources, cube, image or (), marked)
            taken = listener.getsockname()[1]

            def ready(address: str) -> None:
                say(f"{len(inspection.subjects)} to inspect. Open this address, and keep it to yourself:")
                say(f"\n  {address}")
                say()
                say(f"From another machine, first run: ssh -N -L {taken}:127.0.0.1:{taken} THIS-HOST")
                say(f"Decisions go to {inspection.store.path} as you make them. Ctrl-C stops the server.")

            serve(
                Service(inspection, screens, {"given": inspector and name, "login": name}, cube, resources),
                listener,
                ready,
            )


def _confirm(question: str) -> None:
    with contextlib.suppress(Abort):
        if confirm(question, err=True):
            return
    raise InputError("The blind inspection was not ended, so nothing is exported. To end it, pass --finish.")


def _login() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        raise InputError("your login has no name. Give one with --inspector.") from None
