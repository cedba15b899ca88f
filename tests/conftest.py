"""Fixtures for every folder of tests."""

import gc
import runpy
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from muse_empbh import MuseEmpbhWarning
from muse_empbh.cli import main
from muse_empbh.pipeline import load_recipe, run_recipe
from muse_empbh.simulate import simulate, simulate_mosaic
from muse_empbh.survey import run_survey

settings.register_profile("project", derandomize=True, deadline=None, database=None)
settings.load_profile("project")


@dataclass(frozen=True)
class Outcome:
    status: int
    out: str
    err: str

    @property
    def said(self):
        """The output without its line breaks."""
        return " ".join(self.out.split())


@pytest.fixture
def cli(capsys):
    """Run ``muse-empbh`` in this process: ``cli("detect", cube, "-o", folder)``."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="module")
def chromium():
    tools = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "browser.py"))
    if tools["CHROMIUM"] is None:
        pytest.skip("needs Chromium")
    with tools["chromium"]() as browser:
        yield browser


@pytest.fixture(scope="session")
def small_mock():
    """A field whose dozen lines are all bright enough to be found."""
    return simulate((400, 32, 32), seed=1, emitters=12, min_snr=9, max_snr=20)


@pytest.fixture(scope="session")
def small_cube(small_mock, tmp_path_factory):
    path = tmp_path_factory.mktemp("cube") / "mock.fits"
    small_mock.write(path)
    return path


@pytest.fixture(scope="session")
def small_run(small_cube, tmp_path_factory):
    """The folder that ``detect`` wrote for ``small_cube``. Copy it before changing it."""
    folder = tmp_path_factory.mktemp("run")
    run_recipe(small_cube, load_recipe()).write(folder)
    return folder


@pytest.fixture(scope="session")
def mosaic_survey(tmp_path_factory):
    """Two overlapping mock pointings, and the folder of their survey per source. It must not be changed."""
    folder = tmp_path_factory.mktemp("mosaic")
    mosaic = simulate_mosaic((400, 48, 48), 2, pointings=2, overlap=0.4, emitters=16, min_snr=8, max_snr=20)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MuseEmpbhWarning)
        run_survey(mosaic.write(folder / "sky.fits"), folder / "survey", per="source", report=False)
    return mosaic, folder / "survey"


@pytest.fixture(scope="session")
def packed_run():
    """A saved run of ORIGIN, gzipped."""
    return Path(__file__).parent / "origin" / "saved_run"


@pytest.fixture(scope="session")
def assert_same_tables():
    def check(first, second, names=("lines", "sources", "candidates")):
        for name in names:
            one, other = getattr(first, name), getattr(second, name)
            assert one.colnames == other.colnames
            for column in one.colnames:
                np.testing.assert_array_equal(one[column], other[column], err_msg=f"{name}.{column}")

    return check


def pytest_collection_finish():
    """The imported modules hold many objects, which each full garbage collection would visit again."""
    gc.freeze()
    gc.set_threshold(20_000)
