import os
import subprocess
import sys
import zipfile
from pathlib import Path

import yaml

from muse_empbh import __version__

ROOT = Path(__file__).parent.parent


def test_the_wheel_runs_outside_the_checkout_where_nothing_can_be_cached(small_cube, tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    page = Path("muse_empbh", "inspection", "static")
    assert sorted(os.listdir(site / page)) == sorted(os.listdir(ROOT / page))
    # Permissions do not stop root, but a file where a cache folder should go stops anyone.
    for package in site.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    environment = os.environ | {"PYTHONPATH": str(site), "HOME": os.devnull, "XDG_CACHE_HOME": os.devnull}
    environment.pop("NUMBA_CACHE_DIR", None)

    program = (
        "import muse_empbh.cli, muse_empbh.simulate; print(muse_empbh.__file__);"
        "muse_empbh.simulate.simulate((50, 8, 8)); muse_empbh.cli.main()"
    )
    command = [sys.executable, "-c", program, "detect", small_cube, "-o", "out", "--recipe", "processed"]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout.startswith(str(site))
    assert run.stderr.count("Compiling") == 1
    assert (tmp_path / "out" / "report.html").is_file()


def test_the_citation_file_gives_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == __version__
