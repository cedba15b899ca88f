"""The record of a run: one row per stage, and the versions of the libraries."""

import json
import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import distributions
from typing import Any

import numpy as np
from astropy.table import Table

from muse_empbh._version import __version__
from muse_empbh.catalogue.columns import described

__all__ = ["Record", "provenance_table", "records_of"]

_LIBRARIES = ("numpy", "scipy", "astropy", "numba", "mpdaf", "photutils")


@dataclass(frozen=True)
class Record:
    """What one stage did."""

    stage: str
    function: str
    parameters: Mapping[str, Any] = field(default_factory=dict)
    reads: Sequence[str] = ()
    makes: Sequence[str] = ()
    counts: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()
    seconds: float = 0.0


def provenance_table(records: Sequence[Record], name: str, digest: str) -> Table:
    """The PROVENANCE table. Its ``meta`` names the input and the versions."""
    table = described(
        {
            "STAGE": [record.stage for record in records],
            "FUNCTION": [record.function for record in records],
            "PARAMETERS": [_json(dict(record.parameters)) for record in records],
            "READS": [", ".join(record.reads) for record in records],
            "MAKES": [", ".join(record.makes) for record in records],
            "COUNTS": [_json(dict(record.counts)) for record in records],
            "NOTES": [_json(list(record.notes)) for record in records],
            "SECONDS": [round(record.seconds, 3) for record in records],
        }
    )
    table.meta.update(INPUT=name, DIGEST=digest)
    table.meta.update({f"V_{library[:6].upper()}": number for library, number in _versions().items()})
    return table


def records_of(table: Table) -> list[Record]:
    """The rows of a PROVENANCE table."""
    return [
        Record(
            str(row["STAGE"]),
            str(row["FUNCTION"]),
            json.loads(row["PARAMETERS"]),
            str(row["READS"]).split(", "),
            str(row["MAKES"]).split(", "),
            json.loads(row["COUNTS"]),
            json.loads(row["NOTES"]),
            float(row["SECONDS"]),
        )
        for row in table
    ]


@cache
def _versions() -> dict[str, str]:
    versions = {"empbh": __version__, "python": platform.python_version()}
    # photutils is not needed, but its card is one of the released ones.
    return versions | {name: next((d.version for d in distributions(name=name)), "") for name in _LIBRARIES}


def _json(value: Any) -> str:
    return json.dumps(
        value, default=lambda v: v.tolist() if isinstance(v, np.generic | np.ndarray) else str(v)
    )
