"""Run the tests with the lowest version of each dependency that pyproject.toml allows.

    python3.11 scripts/check_lowest.py [options of pytest]

What those dependencies need in turn comes at its newest, as it would for a user. Old releases have no
wheels for a new Python, so use the oldest that the project supports.
"""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def lowest_pins():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    requirements = [*project["dependencies"], *extras["dask"], *extras["inspect"]]
    return [requirement.replace(">=", "==", 1) for requirement in requirements if ">=" in requirement]


def main():
    with tempfile.TemporaryDirectory() as folder:
        python = Path(folder, "bin", "python")
        pytest = [python, "-m", "pytest", "--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile"]
        for command in (
            [sys.executable, "-m", "venv", folder],
            [python, "-m", "pip", "install", "--quiet", "--editable", ".[test]", *lowest_pins()],
            [*pytest, *sys.argv[1:]],
        ):
            if status := subprocess.call(command, cwd=ROOT):
                sys.exit(status)


if __name__ == "__main__":
    main()
