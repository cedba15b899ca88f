"""Write the small result that later releases must open. Run it once for each new format version.

Never remake the sample of a released version: it stands for the files that users already have.
"""

import tempfile
from dataclasses import replace
from pathlib import Path

from muse_empbh import detect
from muse_empbh.catalogue.columns import FORMAT_VERSION
from muse_empbh.simulate import simulate

FOLDER = Path(__file__).resolve().parent.parent / "tests" / "catalogue" / f"format-{FORMAT_VERSION}"

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        cube = Path(scratch, "mock.fits")
        simulate((400, 32, 32), seed=1, emitters=12, min_snr=9, max_snr=20).write(cube)
        replace(detect(cube), input_path=Path("mock.fits")).write(FOLDER)
