PRAGMA user_version = 1;
CREATE TABLE state (id INTEGER PRIMARY KEY, json TEXT NOT NULL);
INSERT INTO state VALUES (1, '[[["level", "high_high", "high", "level: high_high", 1, true, null]], [[[], 0], [[["high", "level: high_high", "2027-01-02 12:08:04 UTC: High alarm on level: high_high.", false]], 3]]]');
