-- A dump of a file of format 1, for the galaxy of conftest.py.
PRAGMA application_id = 1698842724;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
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
    undoes INTEGER            -- the id of the row that is taken back
);
INSERT INTO "decisions" VALUES(1,'2026-12-21T13:02:09Z','a',0,'decide',5.31604709448467573898e+01,-2.77796944436463348897e+01,12.0,25.0,5107.5,3,0.02,'OIII5007','',NULL);
INSERT INTO "decisions" VALUES(2,'2026-12-21T13:02:09Z','b',0,'decide',5.31604709448467573898e+01,-2.77796944436463348897e+01,12.0,25.0,5107.5,2,0.02,'OIII5007','Hβ too',NULL);
INSERT INTO "decisions" VALUES(3,'2026-12-21T13:02:09Z','b',0,'settle',5.31604709448467573898e+01,-2.77796944436463348897e+01,12.0,25.0,5107.5,2,0.02,'OIII5007','Hβ too',NULL);
INSERT INTO "decisions" VALUES(4,'2026-12-21T13:02:09Z','a',0,'decide',5.31604709448467573898e+01,-2.77796944436463348897e+01,12.0,25.0,5107.5,-1,0.02,'OIII5007','',NULL);
INSERT INTO "decisions" VALUES(5,'2026-12-21T13:02:09Z','a',0,'undo',NULL,NULL,NULL,NULL,NULL,NULL,NULL,'','',4);
COMMIT;
