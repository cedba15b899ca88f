"""Store what a user could keep from a release, for the tests to open with every later one.

    python scripts/make_format_sample.py tests/catalogue/release-COMMIT

Run it once for each release, with that release installed. Never remake a stored sample: it stands for the
files that users already have.
"""

import contextlib
import shutil
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

from muse_empbh import MuseEmpbhWarning, detect
from muse_empbh.inspection.inspection import open_inspection
from muse_empbh.pipeline.recipes import shipped_recipes
from muse_empbh.simulate import simulate


def without_folder(result, folder):
    """The result with relative paths, since the folder that it was made in is a temporary one."""
    provenance = result.provenance.copy()
    for name in ("PARAMETERS", "COUNTS"):
        provenance[name][:] = [text.replace(folder, "") for text in provenance[name]]
    recipe = result.recipe.replace(folder, "")
    return replace(result, input_path=Path("mock.fits"), recipe=recipe, provenance=provenance)


def store_results(folder):
    """Two results that between them hold every table and image that a search can write."""
    lines = {"emitters": 24, "min_snr": 9, "max_snr": 20, "scattered_light": 100}
    mock = simulate((400, 40, 40), 1, "galaxies", dithers=3, cosmic_rays=3, **lines)
    mock.write("mock.fits")
    imaging = mock.truth["RA", "DEC"]
    imaging.write("imaging.fits")
    result = detect("mock.fits", per="source", exposure="mock-exp*.fits", counterparts="imaging.fits")
    without_folder(result, f"{Path.cwd()}/").write(folder / "sources")

    result = detect(simulate((200, 48, 48), 1, nebulae=2, min_nebula_snr=30).cube, recipe="extended")
    result.write(folder / "nebulae")


def store_decisions(folder):
    """A finished blind inspection, and then open decisions of every kind."""
    blind = open_inspection(folder, True, None)
    for index, subject in enumerate(blind.subjects):
        blind.ledger.decide("a", index, {"grade": 2 if subject.sign > 0 else 0}, {})
    blind.ledger.finish("a")
    ledger = open_inspection(folder, False, None).ledger
    ledger.decide("a", 0, {"grade": 3, "z": 3.1, "line": "LYALPHA"}, {})
    ledger.decide("b", 0, {"grade": 2, "z": 3.1, "line": "LYALPHA", "comment": "Lyα, skewed"}, {}, True)
    ledger.decide("a", 1, {"grade": -1}, {})
    ledger.decide("a", 2, {"grade": 1}, {})
    ledger.undo("a")


if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    (folder / "pipelines").mkdir(parents=True)
    warnings.simplefilter("ignore", MuseEmpbhWarning)
    for path in shipped_recipes().values():
        shutil.copy(path, folder / "pipelines")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        store_results(folder)
    store_decisions(folder / "sources")
