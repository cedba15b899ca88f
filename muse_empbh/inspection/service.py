"""What the page may ask for, checked, and the answers."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, StringConstraints, ValidationError

from muse_empbh.errors import InputError
from muse_empbh.inspection.blind import TOP_GRADE
from muse_empbh.inspection.export import write_vetted
from muse_empbh.inspection.inspection import Inspection
from muse_empbh.inspection.ledger import ARTEFACT
from muse_empbh.inspection.redshifts import Identification, label
from muse_empbh.inspection.screens import Json, Screens
from muse_empbh.inspection.store import Entry
from muse_empbh.output import output_file, written_by_us
from muse_empbh.resources import Resources
from muse_empbh.stages.rest_lines import BLUEST

_REDDEST = 20
_LONGEST_NAME = 60


class _Request(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class _Poll(_Request):
    since: int = Field(0, ge=0, lt=2**62)
    """The revision that the page has."""


class _Action(_Poll):
    inspector: Annotated[
        str, StringConstraints(strip_whitespace=True, min_length=1, max_length=_LONGEST_NAME)
    ]


class _Source(_Request):
    source: int = Field(ge=0)


class _Identified(_Source):
    z: float | None = Field(None, ge=BLUEST, le=_REDDEST)
    line: str = Field("", max_length=20)


class _Lines(_Identified):
    weak: bool = False


class _Decision(_Action, _Identified):
    grade: int | None = Field(None, ge=ARTEFACT, le=TOP_GRADE)
    comment: str = Field("", max_length=2000)
    settle: bool = False


R = TypeVar("R", bound=_Request)


def checked_name(inspector: str) -> str:
    """An inspector's name as the page would accept it."""
    try:
        return _Action.model_validate({"inspector": inspector}).inspector
    except ValidationError:
        raise InputError(f"--inspector needs a name of 1 to {_LONGEST_NAME} characters.") from None


class Service:
    """``views`` may run on any thread. ``decisions`` and ``actions`` must share one."""

    def __init__(
        self,
        inspection: Inspection,
        screens: Screens,
        inspector: str,
        cube: Path | None,
        resources: Resources,
    ) -> None:
        self._inspection, self._ledger, self._screens = inspection, inspection.ledger, screens
        self._cube, self._resources = cube, resources
        self.views: dict[str, Callable[[Any], Json]] = {
            "run": lambda _: screens.run() | {"inspector": inspector},
            "source": lambda query: screens.source(self._index(_read(_Source, query))),
            "lines": self._lines,
        }
        self.actions: dict[str, Callable[[Any], Json]] = {
            "decide": self._decide,
            "undo": self._undo,
            "export": self._export,
        } | ({"finish": self._finish} if inspection.draw else {})

    def decisions(self, query: Any) -> Json:
        """What any inspector has changed since a revision."""
        self._ledger.refresh()
        return self._changes(_read(_Poll, query))

    def _lines(self, query: Any) -> Json:
        asked = _read(_Lines, query)
        choice = None if asked.z is None else Identification(asked.z, asked.line)
        return self._screens.lines(self._index(asked), choice, asked.weak)

    def _decide(self, body: Any) -> Json:
        asked = _read(_Decision, body)
        changes = asked.model_dump(include={"grade", "z", "line", "comment"}, exclude_unset=True)
        likely = self._screens.subjects[self._index(asked)].likely
        unchosen = {"z": likely[0].z, "line": likely[0].line} if likely else {}
        self._ledger.decide(asked.inspector, asked.source, changes, unchosen, asked.settle)
        return self._changes(asked)

    def _undo(self, body: Any) -> Json:
        asked = _read(_Action, body)
        return {"source": self._ledger.undo(asked.inspector)} | self._changes(asked)

    def _finish(self, body: Any) -> Json:
        asked = _read(_Action, body)
        self._ledger.finish(asked.inspector)
        return self._changes(asked)

    def _export(self, body: Any) -> Json:
        asked, inspection = _read(_Action, body), self._inspection
        self._ledger.refresh()
        if inspection.draw and not inspection.outcome:
            raise InputError("Finish the blind inspection first: until then there is no vetted list.")
        path = inspection.folder / ("vetted-blind.fits" if inspection.draw else "vetted.fits")
        if path.is_file() and not written_by_us(path):
            raise InputError(f"{path} was not written by muse-empbh. Move it away, and export again.")
        with output_file(path, overwrite=True, inputs=inspection.inputs) as new:
            held = write_vetted(inspection, new, self._cube, self._resources)
        return {"message": f"Written to {path}: {held}."} | self._changes(asked)

    def _changes(self, asked: _Poll) -> Json:
        ledger, changed = self._ledger, {}
        for index in np.flatnonzero(ledger.touched > asked.since).tolist():
            entry, disputed = ledger.verdict(index)
            changed[index] = {
                "opinions": [_opinion(opinion) for opinion in ledger.opinions(index).values()],
                "verdict": entry and _opinion(entry),
                "disputed": disputed,
                "final": ledger.is_final(index),
            }
        answer: Json = {"revision": ledger.revision, "changed": changed}
        if changed and (outcome := self._inspection.outcome):
            answer["outcome"] = {
                "decoy": outcome.decoy.tolist(),
                "kept": outcome.kept.tolist(),
                "summary": self._inspection.summary(),
            }
        return answer

    def _index(self, asked: _Source) -> int:
        if asked.source >= len(self._screens.subjects):
            raise InputError(f"There is no source {asked.source + 1}.")
        return asked.source


def _opinion(entry: Entry) -> Json:
    fields = {key: getattr(entry, key) for key in ("inspector", "time", "grade", "z", "line", "comment")}
    return fields | {"label": label(entry.line), "settles": entry.action == "settle"}


def _read(kind: type[R], request: Any) -> R:
    try:
        return kind.model_validate(request)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{'.'.join(map(str, first['loc'])) or 'request'}: {first['msg']}.") from None
