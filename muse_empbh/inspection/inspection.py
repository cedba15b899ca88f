"""A result, what is graded in it, and the decisions so far."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from muse_empbh.catalogue.result import RESULT_FILES
from muse_empbh.errors import InputError
from muse_empbh.inspection import blind as blinding
from muse_empbh.inspection.ledger import Ledger
from muse_empbh.inspection.store import DECISIONS_FILE, Store
from muse_empbh.inspection.subjects import Subject, of_catalogue
from muse_empbh.pipeline._result import Result, read_result


class Record(NamedTuple):
    """How one inspector did among the decoys."""

    inspector: str
    graded: int
    decoys: int
    fooled: int
    saw_openly: bool


@dataclass(frozen=True, eq=False)
class Inspection:
    """It needs no cube. ``draw`` is None unless it is blind."""

    folder: Path
    result: Result
    draw: blinding.Draw | None
    subjects: list[Subject]
    store: Store
    ledger: Ledger
    read_from: tuple[Path, tuple[int, ...]]
    """The catalogue's file, and its `_identity` when it was read."""

    def check_current(self) -> None:
        """Refuse to go on with a result that another run has replaced."""
        if _identity(self.read_from[0]) != self.read_from[1]:
            raise InputError(
                f"The result in {self.folder} has been replaced, so this list is out of date. Stop the "
                "server, and run inspect again. The decisions so far carry over."
            )

    @property
    def inputs(self) -> list[Path]:
        """What an export must not replace."""
        cube = [self.result.input_path] if self.result.input_path else []
        return [*(self.folder / name for name in RESULT_FILES), self.store.path, *cube]

    @property
    def outcome(self) -> blinding.Outcome | None:
        """The test of the grades, once a blind inspection is finished."""
        return self._outcome if self.draw and self.ledger.is_finished else None

    def records(self) -> list[Record]:
        """By each inspector's own last grades, whatever was settled."""
        grades: dict[str, dict[int, int]] = {}
        for index, history in enumerate(self.ledger.history):
            for entry in history:
                if entry.grade is not None:
                    grades.setdefault(entry.inspector, {})[index] = entry.grade
        records = []
        for name, own in sorted(grades.items()):
            decoys = [grade for index, grade in own.items() if self.subjects[index].sign < 0]
            fooled = sum(grade > 0 for grade in decoys)
            records.append(Record(name, len(own), len(decoys), fooled, name in self.ledger.saw_openly))
        return records

    def summary(self) -> list[str]:
        """What a finished blind inspection gave, in sentences."""
        if not (outcome := self.outcome):
            return []
        alpha, kept = self.result.header["ALPHA"], int(outcome.kept.sum())
        accepted = int(np.sum(outcome.accepted & ~outcome.decoy))
        verdict = f"The test keeps {kept}, at a false discovery rate of {alpha:g}."
        if not outcome.empbh.any():
            verdict = f"At alpha = {alpha:g} empBH keeps none, which leaves the obvious ones: {kept}."
        said = [f"Peaks accepted: {accepted}. {verdict}"]
        if "NOPURITY" in self.result.header:
            said.append("This field has no empty sky, so that rate cannot be relied on.")
        for each in self.records():
            said.append(
                f"{each.inspector} accepted {each.fooled} of the {each.decoys} decoys that they graded."
            )
            if each.saw_openly:
                said.append(f"{each.inspector} had seen the sources without decoys, so the FDR may not hold.")
        return said

    @cached_property
    def _outcome(self) -> blinding.Outcome:
        assert self.draw
        return self.draw.test(self.ledger.grades().astype(int))


def open_inspection(folder: Path, blind: bool, decisions: Path | None, create: bool = True) -> Inspection:
    """Read the result in ``folder``, and the decisions beside it or in the given file."""
    folder = folder.expanduser()
    catalogue = folder if folder.is_file() else folder / "catalogue.fits"
    read_from, result, folder = (catalogue, _identity(catalogue)), read_result(folder), catalogue.parent
    draw = blinding.draw(result) if blind else None
    subjects = draw.subjects if draw else of_catalogue(result)
    if not subjects:
        remedy = "Search a larger cube" if blind else "Pass --blind, which goes below the threshold"
        raise InputError(f"{folder} holds no source to inspect. {remedy}.")
    path = (decisions or folder / DECISIONS_FILE).expanduser()
    if not (create or path.exists()):
        raise InputError(f"{path} is not there, so nothing was decided yet. Run inspect without --export.")
    store = Store(path)
    ledger = Ledger(store, result.grid, subjects, blind)
    return Inspection(folder, result, draw, subjects, store, ledger, read_from)


def _identity(path: Path) -> tuple[int, ...]:
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_size, status.st_mtime_ns
