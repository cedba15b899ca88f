"""The decisions as they stand for the sources of one result."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from muse_empbh.cube import sky_position
from muse_empbh.cube.model import Cube
from muse_empbh.cube.sky import stated_wcs
from muse_empbh.errors import InputError
from muse_empbh.inspection.redshifts import same_redshift
from muse_empbh.inspection.store import Entry, Store
from muse_empbh.inspection.subjects import Subject
from muse_empbh.stages.line_table import fsf_spaxels

ARTEFACT = -1
"""The grade under 0."""
_NEAR = (1.2, 5.0)
"""How far a line may have moved in a new run: in FWHM of the source, and in Å or its width if that is more.
Within that, the vetoes seldom leave a second peak."""


class Verdict(NamedTuple):
    """Where the inspectors' opinions on a source stand."""

    entry: Entry | None
    """The one that counts: the lowest grade, until a disagreement is settled. None if nobody gave one."""
    disputed: bool


class Ledger:
    """Follows the store, and lays each decision on the source that has a line at its place."""

    def __init__(self, store: Store, grid: Cube, subjects: list[Subject], blind: bool) -> None:
        self._store, self._grid, self._subjects, self._blind = store, grid, subjects, blind
        self._wcs = stated_wcs(grid)  # so that a run with another --sky-offset finds the same places
        self._owner = np.repeat(np.arange(len(subjects)), [len(subject.lines) for subject in subjects])
        lines = (line for subject in subjects for line in subject.lines)
        z, y, x, width, size = map(np.array, zip(*lines, strict=True))
        self._places = np.column_stack([x, y, grid.wavelength[z]])
        radius = _NEAR[0] * size * fsf_spaxels(grid, z, y, x)
        self._tolerance = np.column_stack([radius, radius, np.maximum(width, _NEAR[1])])
        self._tree = KDTree(self._places / self._tolerance.max(axis=0))

        self.revision = 0
        """The id of the last row that was read."""
        self.history: list[list[Entry]] = [[] for _ in subjects]
        """Each subject's decisions that were not undone, oldest first."""
        self.touched = np.zeros(len(subjects), int)
        """The revision at which each last changed."""
        self.unplaced: set[int] = set()
        """The decisions on sources that this result lacks."""
        self.saw_openly: set[str] = set()
        """The inspectors who decided on sources without decoys, before the last blind inspection ended."""
        self.decided_openly: set[str] = set()
        """Those who have done so by now."""
        self._line_of: dict[int, int] = {}
        self._finished_at = 0
        self.refresh()

    def refresh(self) -> None:
        """Take in what any inspector has added."""
        entries = self._store.after(self.revision)
        decisions = [e for e in entries if e.blind == self._blind and e.action in ("decide", "settle")]
        placed = dict(zip((entry.id for entry in decisions), self._find(decisions), strict=True))
        for entry in entries:
            self.revision = entry.id
            if not entry.blind:
                self.decided_openly.add(entry.inspector)
            if entry.blind != self._blind:
                continue
            if entry.action == "finish":
                self._finished_at, self.touched[:], self.saw_openly = (
                    entry.id,
                    entry.id,
                    self.decided_openly.copy(),
                )
            elif entry.undoes is not None:
                self.unplaced.discard(entry.undoes)
                if entry.undoes in self._line_of:
                    index = self._owner[self._line_of[entry.undoes]]
                    self.history[index] = [old for old in self.history[index] if old.id != entry.undoes]
                    self.touched[index] = entry.id
            elif (line := placed[entry.id]) < 0:
                self.unplaced.add(entry.id)
            else:
                self._line_of[entry.id] = line
                self.history[self._owner[line]].append(entry)
                self.touched[self._owner[line]] = entry.id

    def opinions(self, index: int) -> dict[str, Entry]:
        """Each inspector's latest. A settlement replaces the grades and redshifts of those before it.

        Where a new run has joined two sources, what was said of the stronger line stands.
        """
        standing: dict[str, Entry] = {}
        for entry in self.history[index]:
            if self._line_of[entry.id] > self._line_of[standing.get(entry.inspector, entry).id]:
                continue
            if entry.action == "settle":
                agreed: dict[str, Any] = {"grade": entry.grade, "z": entry.z, "line": entry.line}
                standing = {name: old._replace(**agreed) for name, old in standing.items()}
            standing[entry.inspector] = entry
        return standing

    def verdict(self, index: int) -> Verdict:
        """Two inspectors disagree if their grades differ, or their redshifts of a source that both accept."""
        graded = [(e.grade, -e.id, e) for e in self.opinions(index).values() if e.grade is not None]
        if not graded:
            return Verdict(None, False)
        lowest, _, entry = min(graded)
        agree = (grade == lowest and (grade < 1 or same_redshift(e.z, entry.z)) for grade, _, e in graded)
        return Verdict(entry, not all(agree))

    def grades(self) -> NDArray[np.float64]:
        """The grade that counts for each subject, or NaN."""
        entries = (self.verdict(index).entry for index in range(len(self._subjects)))
        return np.array([entry and entry.grade for entry in entries], float)

    def is_final(self, index: int) -> bool:
        """Whether a subject was graded in a blind inspection that has ended."""
        return any(entry.id < self._finished_at and entry.grade is not None for entry in self.history[index])

    @property
    def is_finished(self) -> bool:
        """Whether every grade is final, so that the decoys may be revealed."""
        return all(map(self.is_final, range(len(self._subjects))))

    def decide(
        self,
        inspector: str,
        index: int,
        changes: dict[str, Any],
        unchosen: dict[str, Any],
        settle: bool = False,
    ) -> None:
        """Save the inspector's opinion, with ``changes`` to its grade, z, line or comment.

        The rest is as the store has it, so that two tabs do not undo each other's work. A first opinion
        starts from ``unchosen``.
        """
        lead = self._subjects[index].lead
        ra, dec = (None if np.isnan(v) else float(v) for v in sky_position(self._wcs, lead.x, lead.y))
        place = {"ra": ra, "dec": dec, "x": lead.x, "y": lead.y, "wavelength": self._grid.wavelength[lead.z]}
        with self._store.writing():
            self.refresh()
            old = self.opinions(index).get(inspector)
            before = (
                {key: getattr(old, key) for key in ("grade", "z", "line", "comment")} if old else unchosen
            )
            opinion = before | changes
            if self.is_final(index) and (settle or opinion.get("grade") != (old and old.grade)):
                raise InputError(
                    "The blind inspection has ended, and a grade that changed now would void the FDR."
                )
            if settle and opinion.get("grade") is None:
                raise InputError(
                    "Grade the source first: settling gives your grade and redshift to everyone."
                )
            self._add(inspector, "settle" if settle else "decide", **place, **opinion)
        self.refresh()

    def undo(self, inspector: str) -> int:
        """Take back the inspector's last decision, and return its subject."""
        with self._store.writing():
            self.refresh()
            own = (entry.id for entries in self.history for entry in entries if entry.inspector == inspector)
            if (last := max(own, default=0)) <= self._finished_at:
                since = " since the blind inspection ended" if last else ""
                raise InputError(f"{inspector} has no decision to undo{since}.")
            index = int(self._owner[self._line_of[last]])
            self._add(inspector, "undo", undoes=last)
        self.refresh()
        return index

    def finish(self, inspector: str) -> None:
        """End the blind inspection for everyone, which makes its grades final."""
        self.refresh()
        if self.is_finished:
            return
        with self._store.writing():
            self.refresh()
            if left := int(np.isnan(self.grades()).sum()):
                raise InputError(
                    f"{left} of the {len(self._subjects)} sources have no blind grade yet, and the test "
                    "needs them all. Grade them in the page of inspect --blind."
                )
            self._add(inspector, "finish")
        self.refresh()

    def _add(self, inspector: str, action: str, **values: Any) -> None:
        self._store.add(inspector=inspector, blind=self._blind, action=action, **values)

    def _find(self, entries: list[Entry]) -> list[int]:
        """The line that is nearest to each decision, or -1."""
        places = np.array([(e.x, e.y, e.wavelength, e.ra, e.dec) for e in entries], float).reshape(-1, 5)
        places, sky = places[:, :3], places[:, 3:]
        if self._wcs is not None and (known := np.isfinite(sky[:, 0])).any():
            from astropy.coordinates import SkyCoord

            places[known, :2] = np.transpose(self._wcs.world_to_pixel(SkyCoord(*sky[known].T, unit="deg")))
        places = np.nan_to_num(places, nan=-1e9)  # the far side of the sky has no pixel
        found = []
        for place, near in zip(
            places,
            self._tree.query_ball_point(places / self._tolerance.max(axis=0), 1, p=np.inf),
            strict=True,
        ):
            dx, dy, dz = (((self._places[near] - place) / self._tolerance[near]) ** 2).T
            distance = np.where(np.maximum(dx + dy, dz) <= 1, dx + dy + dz, np.inf)
            found.append(near[distance.argmin()] if np.isfinite(distance).any() else -1)
        return found
