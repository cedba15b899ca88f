"""Fixtures for every folder of tests."""

from dataclasses import dataclass

import pytest
from hypothesis import settings

from muse_empbh.cli import main

settings.register_profile("project", derandomize=True, deadline=None, database=None)
settings.load_profile("project")


@dataclass(frozen=True)
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Run ``muse-empbh`` in this process: ``cli("detect", cube, "-o", folder)``."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run
