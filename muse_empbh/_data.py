"""The folders that ship with the package: ``data`` and ``pipelines``."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from astropy.table import Table


def shipped_folder(name: str) -> Path:
    """A wheel holds the folder inside the package, and a checkout beside it."""
    package = Path(__file__).parent
    return package / name if (package / name).is_dir() else package.parent / name


def read_data(name: str) -> Table:
    """A reference table. ``data/README.md`` says where each comes from."""
    from astropy.table import Table

    return Table.read(shipped_folder("data") / f"{name}.ecsv", format="ascii.ecsv", encoding="utf-8")


def fitted(name: str) -> float:
    """A constant that was set by trial. ``scripts/refit_constants.py`` tries other values."""
    return fitted_constants()[name]


@cache
def fitted_constants() -> dict[str, float]:
    """All of them, by name. The table is read without astropy, which would be slow to import."""
    lines = (shipped_folder("data") / "fitted_constants.ecsv").read_text("utf-8").splitlines()
    _, *rows = (line.split() for line in lines if line and not line.startswith("#"))
    return {name: float(value) for name, value, *_ in rows}
