-- A store as format 1 has it. Never edit this: every later release must open it whole.
CREATE TABLE journal (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    time_ms INTEGER NOT NULL,
    device TEXT NOT NULL,
    kind TEXT NOT NULL,
    id TEXT UNIQUE,
    members TEXT NOT NULL,
    words TEXT NOT NULL
);
CREATE TABLE attempt (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    time_ms INTEGER NOT NULL,
    device TEXT NOT NULL,
    members TEXT NOT NULL,
    words TEXT NOT NULL
);
CREATE TABLE watch (device TEXT, name TEXT, seen TEXT NOT NULL, PRIMARY KEY (device, name));
CREATE TABLE delivery (output TEXT PRIMARY KEY, seq INTEGER NOT NULL);
PRAGMA user_version = 1;

INSERT INTO journal VALUES (
    1, 1797667201000, 'feeder', 'event', 'stored-1',
    '{"name":"soe","data":{"source":"input_2","state":"on","time":"2026-12-19T08:00:00"}}',
    'soe at 2026-12-19T08:00:00: source input_2, state on'
);
INSERT INTO attempt VALUES (
    1, 1797667202000, 'feeder',
    '{"target":"ct_ratio","user":"root","outcome":"unknown","old":300,"new":200}',
    'write of ct_ratio from 300 to 200 by root: unknown'
);
INSERT INTO watch VALUES ('feeder', 'soe', '[[258,26,12,19,8,0,0]]');
INSERT INTO delivery VALUES ('jsonl', 1);
