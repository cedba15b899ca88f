"""What every product tells the provenance."""

from __future__ import annotations

from dataclasses import dataclass

Summary = dict[str, int | float | str | bool]


@dataclass(frozen=True, eq=False)
class Check:
    """What a stage that changes nothing has found."""

    summary: Summary
    notes: tuple[str, ...] = ()
