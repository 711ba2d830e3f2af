-- Written by steadyloop 0.1.0. Every later version must open it, so never make it afresh.
PRAGMA page_size = 8192;
PRAGMA auto_vacuum = INCREMENTAL;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE entries (
            id INTEGER PRIMARY KEY, number INTEGER NOT NULL, time REAL NOT NULL, kind TEXT NOT NULL,
            loop TEXT NOT NULL, who TEXT NOT NULL, door TEXT NOT NULL, what TEXT NOT NULL, old TEXT NOT NULL,
            new TEXT NOT NULL, note TEXT NOT NULL
        );
INSERT INTO "entries" VALUES(1,1,1800000000.0,'change','level','operator1','web','setpoint','50','52','');
INSERT INTO "entries" VALUES(2,1,1800000009.0,'status','level','steadyloop','scan','status','ok','PV: no reply','');
INSERT INTO "entries" VALUES(3,2,1800000010.0,'status','level','steadyloop','scan','status','PV: no reply','ok','');
INSERT INTO "entries" VALUES(4,1,1800000026.0,'alarm','level','steadyloop','scan','bad_pv','normal','raised','PV: no reply');
CREATE INDEX entries_by_kind ON entries (kind, number);
CREATE INDEX entries_by_loop ON entries (loop, time);
COMMIT;
