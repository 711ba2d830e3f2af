"""Entries of the audit trail, as the released version and this one store them, read as sentences."""

import pytest

from steadyloop.config.load import load_config
from steadyloop.interfaces.web.sentences import sentence
from steadyloop.records.entries import Entry
from tests.rig import write_config


@pytest.mark.parametrize(
    ("stored", "text"),
    [
        (("change", "setpoint", "50", "52.125"), "Setpoint changed from 50 % to 52.125 %."),
        (("change", "output", "none", "41.50000001"), "Output set to 41.5 %."),
        (("change", "mode", "auto", "manual"), "Mode changed from auto to manual."),
        (
            ("refusal", "setpoint", "50", "101", "the setpoint must be from 0 to 100 %"),
            "Changing the setpoint to 101 % was refused: the setpoint must be from 0 to 100 %.",
        ),
        (
            (
                "change",
                "draft",
                "model.kind none, model.gain none, model.time_constant_2 none, model.dead_time 0.3, uncertainty 0",
                "model.kind first_order, model.gain 0.4010000341, model.time_constant_2 none, model.dead_time 0.3, "
                "uncertainty 0.1",
            ),
            "Drafts changed: model first order, process gain 0.401, uncertainty 0 % → 10 %.",
        ),
        (
            ("change", "retune", "kp -2.5, ki -0.1; limits.output 14", "kp -3.12345, ki -0.1; limits.output none"),
            "Retuned: Kp -2.5 → -3.123, output move limit 14 % → not set.",
        ),
        (("change", "retune", "no gains", "kp 2, ki 1e-05"), "Retuned: Kp 2, Ki 0.00001."),
        (("change", "bump_test", "", "step 10, band 5, time_limit none"), "Bump test started: step 10 %, band 5 %."),
        (("change", "acknowledge", "", "bad_pv, high"), "Acknowledged: “bad PV”, “high”."),
        (("change", "shelve", "", "bad_pv for 28800 s"), "Shelved: “bad PV” for 8 h."),
        (
            ("change", "edit", "alarms.high 80", "alarms.high 85, pv.noise 0.1"),
            "Edited in the file: high alarm 80 % → 85 %, pv.noise 0.1.",
        ),
        (
            (
                "change",
                "edit",
                "users.shift a.name shift a, users.shift a.role operator, users.shift a.password_hash (a secret)",
                "users.shift a.name unset, users.shift a.role unset, users.shift a.password_hash unset",
            ),
            "Edited in the file: user shift a removed.",
        ),
        (
            ("change", "edit", "", "users.b.name b, users.b.role engineer, users.b.password_hash (a secret)"),
            "Edited in the file: user b added, users.b.role engineer.",
        ),
        (("routine", "logout", "", "127.0.0.1"), "Logged out: from 127.0.0.1."),
        (("alarm", "high", "raised", "switched off"), "Alarm “high” was switched off."),
        (("change", "start", "", "steadyloop 1.0"), "Started: steadyloop 1.0."),
        (("change", "from_a_later_version", "a b c", "d e f"), "From a later version: a b c → d e f."),
        (("alarm", "bad_pv", "normal", "raised", "PV: no reply"), "Alarm “bad PV” raised: PV: no reply."),
        (("alarm", "high", "raised", "cleared, unacknowledged"), "Alarm “high” cleared."),
        (("alarm", "high", "acknowledged", "normal"), "Alarm “high” cleared."),
        (("alarm", "high", "cleared, unacknowledged", "normal"), "Alarm “high” acknowledged."),
        (("alarm", "high", "raised", "shelved"), "Alarm “high” is shelved."),
        (("status", "status", "PV: no reply", "ok"), "All is well again."),
    ],
)
def test_an_entry_reads_as_a_sentence(tmp_path, stored, text):
    kind, *rest = stored
    loop = load_config(write_config(tmp_path)).config.loops["level"]
    assert sentence(Entry(0.0, kind, "level", "someone", "web", *rest), loop) == text
