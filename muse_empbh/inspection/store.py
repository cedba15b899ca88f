"""``decisions.sqlite``: a log to which rows are only ever added."""

import contextlib
import os
import re
import sqlite3
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from muse_empbh.errors import InputError

DECISIONS_FILE = "decisions.sqlite"
_APPLICATION, _VERSION = int.from_bytes(b"eBHd"), 2
NO_REDSHIFT = "UNKNOWN"
"""The ``line`` of an inspector who says that the redshift cannot be known, and not just nothing of it."""
_PATIENCE = 20
"""Seconds to wait for another inspector's write."""
_SCHEMA = """
CREATE TABLE decisions (
    id INTEGER PRIMARY KEY,
    time TEXT NOT NULL,       -- UTC
    inspector TEXT NOT NULL,
    blind INTEGER NOT NULL,
    action TEXT NOT NULL CHECK (action IN ('decide', 'settle', 'undo', 'finish')),
    ra REAL, dec REAL,        -- of the strongest line, in degrees; NULL without a WCS
    x REAL, y REAL,           -- the same in spaxels, from 0
    wavelength REAL,          -- in Angstrom
    grade INTEGER CHECK (grade BETWEEN -1 AND 3),  -- -1 for an artefact
    z REAL,
    line TEXT NOT NULL DEFAULT '',
    comment TEXT NOT NULL DEFAULT '',
    undoes INTEGER            -- the id of the row that is taken back, or that a joined source outdates
)"""


class Entry(NamedTuple):
    """One row. A decision holds all that its inspector then thought of the source."""

    id: int
    time: str
    inspector: str
    blind: int
    action: str
    ra: float | None
    dec: float | None
    x: float
    y: float
    wavelength: float
    grade: int | None
    z: float | None
    line: str
    comment: str
    undoes: int | None

    @property
    def identifies(self) -> bool:
        """Whether the inspector chose a redshift, or chose to give none."""
        return self.z is not None or self.line == NO_REDSHIFT


class Store:
    """The file, for one thread at a time. Any number of processes may have it open."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._explained():
            if not path.exists():  # SQLite would deny the group what the umask allows
                path.parent.mkdir(parents=True, exist_ok=True)
                os.close(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666))
            self._connection = sqlite3.connect(path, _PATIENCE, isolation_level=None, check_same_thread=False)
            # The journal is the default one, since write-ahead logging fails on network disks.
            for setting in ("synchronous = EXTRA", "fullfsync = ON"):
                self._connection.execute(f"PRAGMA {setting}")
            if not self._is_set_up():
                with self.writing():
                    for statement in () if self._is_set_up() else self._set_up():
                        self._connection.execute(statement)

    def close(self) -> None:
        """Release the file."""
        self._connection.close()

    def after(self, last: int) -> list[Entry]:
        """The rows that follow the one whose id is ``last``."""
        query = f"SELECT {', '.join(Entry._fields)} FROM decisions WHERE id > ? ORDER BY id"
        with self._explained():
            return [Entry(*row) for row in self._connection.execute(query, [last])]

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Keep every other writer out. What is added is on disk when the block ends, or not there at all."""
        with self._explained(), self._connection:
            self._connection.execute("BEGIN IMMEDIATE")
            yield

    def add(self, **values: Any) -> None:
        """Within `writing`: add a row, with the time."""
        values["time"] = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        marks = ", ".join("?" * len(values))
        # Version 1 has the same columns, but its readers would mistake some of today's rows.
        self._connection.execute(f"PRAGMA user_version = {_VERSION}")
        self._connection.execute(
            f"INSERT INTO decisions ({', '.join(values)}) VALUES ({marks})", [*values.values()]
        )

    def _is_set_up(self) -> bool:
        """False for an empty file. Another program's, or a later release's, is refused."""
        application, version, tables = self._connection.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and application != _APPLICATION:
            raise InputError(
                f"{self.path} is another program's database. Name another file with --decisions."
            )
        if tables and version > _VERSION:
            raise InputError(
                f"{self.path} has format version {version}, and this release reads up to version {_VERSION}. "
                "Upgrade muse-empbh."
            )
        return bool(tables)

    @staticmethod
    def _set_up() -> tuple[str, ...]:
        return _SCHEMA, f"PRAGMA application_id = {_APPLICATION}", f"PRAGMA user_version = {_VERSION}"

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            if re.search("BUSY|LOCK|NOLFS", getattr(error, "sqlite_errorname", "")):
                raise InputError(
                    f"cannot lock {self.path}. Its disk has no working locks, like some network disks, or "
                    "another program is holding the file. Keep the decisions on a local disk, with "
                    "--decisions FILE."
                ) from None
            cause = getattr(error, "strerror", None) or error
            raise InputError(
                f"cannot use {self.path} for the decisions: {cause}. Check the file, its permissions and the "
                "free disk space, or name another with --decisions."
            ) from None
