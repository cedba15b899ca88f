"""What the page may ask for, checked, and the answers."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, StringConstraints, ValidationError

from muse_empbh.catalogue.result import VETTED_FILES
from muse_empbh.errors import InputError
from muse_empbh.inspection.blind import TOP_GRADE
from muse_empbh.inspection.export import write_vetted
from muse_empbh.inspection.inspection import Inspection
from muse_empbh.inspection.ledger import ARTEFACT
from muse_empbh.inspection.redshifts import Identification, label
from muse_empbh.inspection.screens import Json, Screens
from muse_empbh.inspection.store import NO_REDSHIFT, Entry
from muse_empbh.output import output_file, written_by_us
from muse_empbh.resources import Resources
from muse_empbh.stages.rest_lines import BLUEST

_REDDEST = 20
_LONGEST_NAME = 60
_LONGEST_COMMENT = 2000
_EXPECTED = {
    "inspector": f"The inspector's name must have 1 to {_LONGEST_NAME} characters.",
    "z": f"The redshift z must be a number from {BLUEST:g} to {_REDDEST}.",
    "grade": f"A grade must be 0 to {TOP_GRADE}, or {ARTEFACT} for an artefact.",
    "comment": f"A comment must be text of at most {_LONGEST_COMMENT} characters.",
    "wavelength": "A wavelength must be a positive number of Å.",
}
"""What is said of a value that is refused."""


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
    comment: str = Field("", max_length=_LONGEST_COMMENT)


class _Settlement(_Action, _Source):
    pass


class _Spaxel(_Request):
    x: int
    y: int


class _Place(_Spaxel):
    wavelength: float | None = Field(None, gt=0, lt=1e7)


R = TypeVar("R", bound=_Request)


def checked_name(inspector: str) -> str:
    """An inspector's name as the page would accept it."""
    try:
        return _Action.model_validate({"inspector": inspector}).inspector
    except ValidationError:
        raise InputError(f"--inspector needs a name of 1 to {_LONGEST_NAME} characters.") from None


class Service:
    """``views`` may run on any thread. ``decisions`` and ``actions`` must share one.

    ``names`` holds the name ``given`` with ``--inspector``, which may be None, and else the ``login``.
    """

    def __init__(
        self,
        inspection: Inspection,
        screens: Screens,
        names: Json,
        cube: Path | None,
        resources: Resources,
    ) -> None:
        self._inspection, self._ledger, self._screens = inspection, inspection.ledger, screens
        self._cube, self._resources = cube, resources
        self.views: dict[str, Callable[[Any], Json]] = {
            "run": lambda _: screens.run() | {"names": names},
            "source": lambda query: screens.source(self._index(_read(_Source, query))),
            "lines": self._lines,
            "field": lambda _: screens.field(),
            "spectrum": lambda query: screens.spectrum_at(**_read(_Spaxel, query).model_dump()),
            "why": lambda query: screens.why(**_read(_Place, query).model_dump()),
        }
        actions: dict[str, Callable[[Any], Json]]
        actions = {"decide": self._decide, "settle": self._settle, "undo": self._undo, "export": self._export}
        actions |= {"question": self._question, "finish": self._finish} if inspection.draw else {}
        self.actions = {name: self._if_current(action) for name, action in actions.items()}
        self.decisions = self._if_current(lambda query: self._changes(_read(_Poll, query)))
        """What any inspector has changed since a revision."""
        if inspection.outcome:
            screens.reveal()

    def _if_current(self, answer: Callable[[Any], Json]) -> Callable[[Any], Json]:
        def checked(request: Any) -> Json:
            self._inspection.check_current()
            self._ledger.refresh()
            return answer(request)

        return checked

    def _lines(self, query: Any) -> Json:
        asked = _read(_Lines, query)
        choice = None if asked.z is None else Identification(asked.z, asked.line)
        return self._screens.lines(self._index(asked), choice, asked.weak)

    def _decide(self, body: Any) -> Json:
        asked = _read(_Decision, body)
        changes = asked.model_dump(include={"grade", "z", "line", "comment"}, exclude_unset=True)
        if "z" in changes:
            changes["line"] = NO_REDSHIFT if asked.z is None else asked.line
        self._ledger.decide(asked.inspector, self._index(asked), changes)
        return self._changes(asked)

    def _settle(self, body: Any) -> Json:
        asked = _read(_Settlement, body)
        self._ledger.settle(asked.inspector, self._index(asked), asked.since)
        return self._changes(asked)

    def _undo(self, body: Any) -> Json:
        asked = _read(_Action, body)
        return {"source": self._ledger.undo(asked.inspector)} | self._changes(asked)

    def _question(self, _: Any) -> Json:
        return {"question": self._ledger.before_finishing()}

    def _finish(self, body: Any) -> Json:
        asked = _read(_Action, body)
        self._ledger.finish(asked.inspector)
        return self._changes(asked)

    def _export(self, body: Any) -> Json:
        asked, inspection = _read(_Action, body), self._inspection
        if inspection.draw and not inspection.outcome:
            raise InputError("Finish the blind inspection first: until then there is no vetted list.")
        path = inspection.folder / VETTED_FILES[inspection.draw is not None]
        if path.is_file() and not written_by_us(path):
            raise InputError(f"{path} was not written by muse-empbh. Move it away, and export again.")
        with output_file(path, overwrite=True, inputs=inspection.inputs) as new:
            held = write_vetted(inspection, new, self._cube, self._resources)
        return {"message": f"Written to {path}: {held}."} | self._changes(asked)

    def _changes(self, asked: _Poll) -> Json:
        ledger, changed = self._ledger, {}
        for index in np.flatnonzero(ledger.touched > asked.since).tolist():
            opinions = ledger.opinions(index).values()
            changed[index] = {
                "opinions": [_opinion(opinion) for opinion in opinions],
                "graded": ledger.verdict(index).entry is not None,
                "disputed": ledger.can_settle(index),
                "joined": ledger.joined_at(index) > 0,
                "final": ledger.is_final(index),
            }
        answer: Json = {"revision": ledger.revision, "changed": changed}
        if changed and (outcome := self._inspection.outcome):
            self._screens.reveal()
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
    line = "" if entry.z is None else entry.line
    return {key: getattr(entry, key) for key in ("inspector", "time", "grade", "comment")} | {
        "choice": {"z": entry.z, "line": line, "label": label(line)} if entry.identifies else None,
        "settles": entry.action == "settle",
    }


def _read(kind: type[R], request: Any) -> R:
    try:
        return kind.model_validate(request)
    except ValidationError as error:
        name = ".".join(map(str, error.errors()[0]["loc"])) or "request"
        raise InputError(_EXPECTED.get(name, f"The page sent a faulty {name}. Reload it.")) from None
