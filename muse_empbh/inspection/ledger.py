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
    """The one whose grade counts: the lowest, until a disagreement is settled. None if nobody gave one."""
    redshift: Entry | None
    """The one whose redshift counts. None if nobody chose one, or if the choices differ."""
    grades_differ: bool
    redshifts_differ: bool

    @property
    def disputed(self) -> bool:
        """Whether there is something to settle."""
        return self.grades_differ or self.redshifts_differ


class Ledger:
    """Follows the store, and lays each decision on the source that has a line at its place."""

    def __init__(self, store: Store, grid: Cube, subjects: list[Subject], blind: bool) -> None:
        self._store, self._grid, self._subjects, self._blind = store, grid, subjects, blind
        self._wcs = stated_wcs(grid)  # so that a run with another --sky-offset finds the same places
        self._leads = np.cumsum([0, *(len(subject.lines) for subject in subjects)])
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
            elif entry.action == "undo" and entry.undoes is not None:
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

    def joined_at(self, index: int) -> int:
        """The last decision on one of a subject's weaker lines, which was then a source of its own; or 0."""
        return max(
            (e.id for e in self.history[index] if self._line_of[e.id] != self._leads[index]), default=0
        )

    def opinions(self, index: int) -> dict[str, Entry]:
        """Each inspector's latest. A settlement replaces the grades and the redshifts that were given.

        Where a new run has joined two sources, only what was decided of the joined one counts.
        """
        standing: dict[str, Entry] = {}
        joined_at = self.joined_at(index)
        for entry in self.history[index]:
            if (entry.undoes or 0) < joined_at:
                continue
            if entry.action == "settle":
                standing = {name: _agreeing(old, entry) for name, old in standing.items()}
                if entry.grade is None and entry.inspector in standing:
                    entry = entry._replace(grade=standing[entry.inspector].grade)
            standing[entry.inspector] = entry
        return standing

    def verdict(self, index: int) -> Verdict:
        """Two inspectors disagree if their grades differ, or the redshifts that both chose and accept."""
        opinions = sorted(self.opinions(index).values(), reverse=True)
        graded = [(entry.grade, rank) for rank, entry in enumerate(opinions) if entry.grade is not None]
        chosen = [entry for entry in opinions if entry.identifies]
        accepting = [entry for entry in chosen if entry.grade is None or entry.grade > 0]
        differ = not all(same_redshift(entry.z, accepting[0].z) for entry in accepting)
        return Verdict(
            opinions[min(graded)[1]] if graded else None,
            None if differ else next(iter(accepting or chosen), None),
            len({grade for grade, _ in graded}) > 1,
            differ,
        )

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

    def can_settle(self, index: int) -> bool:
        """Once the grades are final, only the redshift is left to settle."""
        verdict = self.verdict(index)
        return verdict.redshifts_differ if self.is_final(index) else verdict.disputed

    def decide(self, inspector: str, index: int, changes: dict[str, Any]) -> None:
        """Save the inspector's opinion, with ``changes`` to its grade, z, line or comment.

        The rest is as the store has it, so that two tabs do not undo each other's work.
        """
        with self._store.writing():
            self.refresh()
            before = self._opinion_of(inspector, index)
            if self.is_final(index) and changes.get("grade", before["grade"]) != before["grade"]:
                raise InputError(
                    "The blind inspection has ended, and a grade that changed now would void the FDR."
                )
            self._add(inspector, "decide", **self._place(index), **before | changes)
        self.refresh()

    def settle(self, inspector: str, index: int, seen: int) -> None:
        """Give the inspector's grade and redshift to everyone. They know the rows up to the id ``seen``."""
        with self._store.writing():
            self.refresh()
            verdict, final = self.verdict(index), self.is_final(index)
            others = [entry for entry in self.history[index] if entry.inspector != inspector]
            if others and others[-1].id > seen:
                done = "settled" if others[-1].action == "settle" else "changed their mind on"
                raise InputError(f"{others[-1].inspector} has just {done} this source. Look at it again.")
            if not self.can_settle(index):
                settlers = [entry.inspector for entry in self.history[index] if entry.action == "settle"]
                cause = f"{settlers[-1]} has settled it" if settlers else "the inspectors agree"
                cause = "its grades are final" if verdict.disputed else cause
                raise InputError(f"There is nothing to settle for this source: {cause}.")
            own, opinion = self.opinions(index).get(inspector), self._opinion_of(inspector, index)
            if not final and opinion["grade"] is None:
                raise InputError("Grade the source first: settling gives your grade to everyone.")
            if verdict.redshifts_differ and not (own and own.identifies) and (final or opinion["grade"] > 0):
                raise InputError("Choose an identification first: settling gives your redshift to everyone.")
            self._add(
                inspector, "settle", **self._place(index), **opinion | ({"grade": None} if final else {})
            )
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

    def check_all_graded(self) -> None:
        """The test needs every grade."""
        if left := int(np.isnan(self.grades()).sum()):
            raise InputError(
                f"{left} of the {len(self._subjects)} sources have no blind grade yet, and the test needs "
                "them all. Grade them in the page of inspect --blind."
            )

    def finish(self, inspector: str) -> None:
        """End the blind inspection for everyone, which makes its grades final."""
        self.refresh()
        if self.is_finished:
            return
        with self._store.writing():
            self.refresh()
            self.check_all_graded()
            self._add(inspector, "finish")
        self.refresh()

    def before_finishing(self) -> str:
        """What to ask of whoever is about to finish."""
        count = sum(self.verdict(index).grades_differ for index in range(len(self._subjects)))
        disputes = f"Disagreements that are not settled: {count}. The lowest grade will count for each. "
        return (
            f"{disputes if count else ''}End the blind inspection for all inspectors? The decoys are then "
            "revealed, and no grade can change."
        )

    def _opinion_of(self, inspector: str, index: int) -> dict[str, Any]:
        blank = {"grade": None, "z": None, "line": "", "comment": ""}
        old = self.opinions(index).get(inspector)
        return {key: getattr(old, key) for key in blank} if old else blank

    def _place(self, index: int) -> dict[str, Any]:
        """The columns that say which source a row is about."""
        lead = self._subjects[index].lead
        ra, dec = (None if np.isnan(v) else float(v) for v in sky_position(self._wcs, lead.x, lead.y))
        place = {"ra": ra, "dec": dec, "x": lead.x, "y": lead.y, "wavelength": self._grid.wavelength[lead.z]}
        return place | {"undoes": self.joined_at(index) or None}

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


def _agreeing(opinion: Entry, settlement: Entry) -> Entry:
    """An opinion after a settlement, which puts no word into the mouth of someone who said nothing."""
    if opinion.grade is not None and settlement.grade is not None:
        opinion = opinion._replace(grade=settlement.grade)
    if opinion.identifies and settlement.identifies:
        opinion = opinion._replace(z=settlement.z, line=settlement.line)
    return opinion
