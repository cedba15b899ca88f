"""What is put on the scoreboard: a commit or the working tree, with a recipe."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from muse_empbh import InputError
from muse_empbh.pipeline import load_recipe

ROOT = Path(__file__).resolve().parents[2]
_EXPORTS = ROOT / "build" / "scoreboard"
"""Commits are unpacked here and kept, so that their kernels are compiled only once."""
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Contender:
    label: str
    tree: Path
    """The folder that holds its ``muse_empbh``."""
    recipe: str
    """It stands in for the default recipe. A situation that names another keeps its own."""

    @classmethod
    def parse(cls, text):
        """From ``COMMIT`` or ``COMMIT:RECIPE``, where the commit ``.`` is the working tree."""
        commit, _, recipe = text.partition(":")
        if recipe and commit == ".":
            load_recipe(recipe)  # a mistake would otherwise count as a refusal of every field
        elif recipe and not os.path.isfile(recipe):
            raise InputError(f"there is no recipe file {recipe}. Check the path.")
        return cls(text, ROOT if commit == "." else _export(commit), recipe or "default")

    def search(self, arguments):
        """The reply of `worker.search`, from a process that runs this contender's code."""
        process = _worker(self.tree)
        pickle.dump({"recipe": self.recipe, "threads": 1} | arguments, process.stdin)
        process.stdin.flush()
        if not process.stdout.peek(1):
            raise RuntimeError(f"{self.label} crashed on {arguments}. Its traceback is above.")
        return pickle.load(process.stdout)


@cache
def _worker(tree):
    """It ends when this process does, which closes its input."""
    command = [sys.executable, "-P", Path(__file__).with_name("worker.py")]
    environment = os.environ | _ONE_THREAD | {"PYTHONPATH": str(tree)}
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)


def _git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, check=True, capture_output=True).stdout


def _export(commit):
    try:
        name = _git("rev-parse", "--verify", "--end-of-options", f"{commit}^{{commit}}").decode().strip()
    except (subprocess.CalledProcessError, FileNotFoundError):
        raise InputError(
            f"git finds no commit {commit!r} here. Name one, or . for the working tree."
        ) from None
    if not (tree := _EXPORTS / name).is_dir():
        _EXPORTS.mkdir(parents=True, exist_ok=True)
        unpacked = tempfile.mkdtemp(dir=_EXPORTS)
        with tarfile.open(
            fileobj=io.BytesIO(_git("archive", name, "muse_empbh", "data", "pipelines"))
        ) as tar:
            tar.extractall(unpacked, filter="data")
        os.rename(unpacked, tree)
    return tree
