import itertools
import time

import pytest

from steadyloop.config.load import ConfigError
from steadyloop.records.alarms import Alarms
from steadyloop.station.requests import Reason, Refusal
from steadyloop.terms.messages import Timing
from steadyloop.terms.signals import Cause, Kind
from tests.records.bench import OPERATOR, T0, VIEWER, make_station, recording, sample

LEVELS = {"low_low": 10, "low": 20, "high": 80, "high_high": 90, "deadband": 1}


class Panel:
    def __init__(self, folder, **alarms):
        self.station, changes = make_station(folder, loop={"alarms": alarms})
        self.kept, self.heard, self.changes = [], [], []
        self.alarms = Alarms(self.station, changes, self.kept.append)
        self.alarms.listeners.append(self.heard.append)
        self.station.on_change.append(self.changes.append)
        self.clock = itertools.count(T0, 0.1)

    def scan(self, pv=50.0, count=1, **keys):
        """The active alarms after these scans."""
        self.station.take_samples([sample(next(self.clock), pv, **keys) for _ in range(count)])
        return [alarm.name for alarm in self.alarms.of("level") if alarm.active]


def test_levels_raise_at_the_level_and_clear_past_the_deadband(tmp_path):
    panel = Panel(tmp_path, **LEVELS)
    for pv, active in [
        (79.9, []),
        (80, ["high"]),
        (79.1, ["high"]),
        (95, ["high_high", "high"]),
        (None, ["high_high", "high"]),
        (78.9, []),
        (79.5, []),
        (5, ["low_low", "low"]),
        (11.1, ["low"]),
        (21.1, []),
    ]:
        assert panel.scan(pv, 11 if pv else 5) == active, pv
    assert panel.heard[0].message == "The PV is 80 %, above its high level of 80 %."
    assert [alarm.priority for alarm in panel.heard[:2]] == ["medium", "high"]


def test_noise_wider_than_the_deadband_does_not_chatter(tmp_path):
    panel = Panel(tmp_path, **LEVELS)
    for _ in range(50):
        panel.scan(81), panel.scan(70, 5)
    assert len(panel.heard) == 1


@pytest.mark.parametrize("step", [0, 3600, -3600])
def test_a_delay_is_not_timed_by_the_wall_clock(tmp_path, step):
    panel = Panel(tmp_path, high=80, delay="2 s")
    assert panel.scan(85, 20) == panel.scan(50) == panel.scan(85, 10) == []
    panel.clock = itertools.count(T0 + step, 0.1)
    assert panel.scan(85, 10) == []
    assert panel.scan(85) == ["high"]


def test_an_alarm_stays_listed_until_it_has_cleared_and_is_acknowledged(tmp_path):
    panel = Panel(tmp_path, **LEVELS)
    panel.scan(85), panel.scan(50, 11)
    assert [alarm.state for alarm in panel.alarms.of("level")] == ["cleared, unacknowledged"]
    panel.scan(85)
    panel.alarms.acknowledge(OPERATOR, "level", "high")
    assert panel.scan(85) == ["high"]
    panel.scan(50, 11)
    assert panel.alarms.of("level") == []
    states = ["raised", "cleared, unacknowledged", "raised", "acknowledged", "normal"]
    assert [alarm.state for alarm in panel.heard] == [entry.new for entry in panel.kept] == states
    assert panel.kept[3].who == "operator1"


def test_acknowledgement_is_authorised_and_audited(tmp_path):
    panel = Panel(tmp_path, **LEVELS)
    panel.scan(95)
    for arguments, reason in [
        ((VIEWER, "level"), Reason.DENIED),
        ((OPERATOR, "flow"), Reason.UNKNOWN),
        ((OPERATOR, "level", ["high"]), Reason.UNKNOWN),
        ((OPERATOR, "level", "low"), Reason.WRONG_STATE),
    ]:
        with pytest.raises(Refusal) as refusal:
            panel.alarms.acknowledge(*arguments)
        assert refusal.value.reason == reason and panel.changes[-1].refusal
    assert not any(alarm.acknowledged for alarm in panel.alarms.of("level"))
    panel.alarms.acknowledge(OPERATOR, "level")
    assert all(alarm.acknowledged for alarm in panel.alarms.of("level"))
    assert (panel.changes[-1].new, panel.changes[-1].refusal) == ("high_high, high", None)


def test_deviation_counts_only_while_the_loop_controls(tmp_path):
    panel = Panel(tmp_path, deviation=5)
    assert panel.scan(60, mode="manual") == []
    for kind in (Kind.TEST, Kind.CASCADE, Kind.TRACK):
        assert panel.scan(60, 30, causes=(Cause(kind, "", ""),)) == []
    assert panel.scan(44) == panel.scan(45.2, 20) == ["deviation"]
    assert panel.scan(46, 11) == []


def test_a_shelved_alarm_asks_for_nothing_until_its_time_is_up(tmp_path, monkeypatch):
    panel = Panel(tmp_path, **LEVELS)
    panel.scan(85)
    panel.alarms.shelve(OPERATOR, "level", "high", 600)
    panel.scan(50, 11), panel.scan(85)
    [alarm] = panel.alarms.of("level")
    assert (alarm.active, alarm.acknowledged, alarm.shelved) == (True, True, True)
    later = time.monotonic() + 601
    monkeypatch.setattr(time, "monotonic", lambda: later)
    panel.scan(85)
    [alarm] = panel.alarms.of("level")
    assert (alarm.state, alarm.shelved) == ("raised", False)
    assert [(entry.new, entry.who) for entry in panel.kept if "shelved" in entry.new] == [
        ("shelved", "operator1"),
        ("unshelved", "steadyloop"),
    ]


@pytest.mark.parametrize(
    ("actor", "name", "duration", "reason"),
    [
        (VIEWER, "high", 60, Reason.DENIED),
        (OPERATOR, "deviation", 60, Reason.UNKNOWN),
        (OPERATOR, None, 60, Reason.UNKNOWN),
        (OPERATOR, "high", "long", Reason.WRONG_TYPE),
        *((OPERATOR, "high", duration, Reason.OUT_OF_RANGE) for duration in (-1, 1e7, float("nan"))),
    ],
)
def test_shelving_is_authorised_and_bounded(tmp_path, actor, name, duration, reason):
    panel = Panel(tmp_path, **LEVELS)
    with pytest.raises(Refusal) as refusal:
        panel.alarms.shelve(actor, "level", name, duration)
    assert refusal.value.reason == reason and panel.alarms.of("level") == []


async def test_a_shelf_outlives_a_restart_and_can_be_ended(tmp_path):
    keys = {"loop": {"alarms": LEVELS}}
    async with recording(tmp_path, **keys) as (station, records):
        station.take_samples([sample(pv=85.0)])
        for name in ("high", "low"):
            records.alarms.shelve(OPERATOR, "level", name, 3600)
        records.alarms.shelve(OPERATOR, "level", "low", 0)
    async with recording(tmp_path, **keys) as (station, records):
        [alarm] = records.alarms.of("level")
        assert (alarm.name, alarm.active, alarm.acknowledged) == ("high", True, True)
        assert alarm.shelved_until == pytest.approx(time.time() + 3600, abs=100)


async def test_a_one_shot_shelf_ends_when_the_alarm_clears_also_after_a_restart(tmp_path):
    keys = {"loop": {"alarms": LEVELS}}
    async with recording(tmp_path, **keys) as (station, records):
        station.take_samples([sample(pv=85.0)])
        records.alarms.shelve(OPERATOR, "level", "high", 3600, one_shot=True)
    for pv, shelved in ((85.0, [True]), (50.0, []), (85.0, [False])):
        async with recording(tmp_path, **keys) as (station, records):
            station.take_samples([sample(pv=pv)] * 20)
            assert [alarm.shelved for alarm in records.alarms.of("level")] == shelved


def test_an_edit_keeps_the_alarms_that_the_loop_still_has(tmp_path):
    panel = Panel(tmp_path, **LEVELS)
    panel.scan(95)
    edited, _ = make_station(tmp_path, loop={"alarms": {"high": 70}})
    panel.station.reload(edited.config, {"level": edited.loops["level"].settings})
    assert panel.scan(75, 20) == ["high"]
    assert [alarm.state for alarm in panel.heard if alarm.name == "high"] == ["raised"]
    assert [alarm.name for alarm in panel.alarms.of("level")] == ["high"]


def test_saturation_must_last_and_can_be_disabled(tmp_path):
    panel = Panel(tmp_path)
    assert panel.scan(count=100, saturated=True) == []
    assert panel.scan(saturated=True) == ["saturated"]
    assert panel.scan(count=11) == []
    panel = Panel(tmp_path, disabled="Saturated")
    assert panel.scan(count=500, saturated=True) == [] and "saturated" not in panel.alarms.names("level")
    with pytest.raises(ConfigError, match="disabled"):
        Panel(tmp_path, disabled=["bad_pv"])


def test_late_scans(tmp_path):
    panel, scans, overruns = Panel(tmp_path), 5000, 900  # from before the service started

    def second(missed):
        nonlocal scans, overruns
        scans, overruns = scans + 10 - missed, overruns + missed
        panel.station.take_timings([Timing(("level",), scans, overruns, (), 0.0, (0,))])
        return panel.scan()

    assert not any(second(index % 10 == 5) for index in range(60))
    assert [second(2) for _ in range(3)][-1] == ["late_scans"]
    assert [bool(second(0)) for _ in range(12)] == [True] * 9 + [False] * 3


def test_a_failing_listener_hides_no_alarm(tmp_path):
    panel = Panel(tmp_path, **LEVELS)
    panel.alarms.listeners.insert(0, lambda alarm: 1 / 0)
    assert panel.scan(95) == ["high_high", "high"] and len(panel.heard) == 2


async def test_alarms_outlive_a_restart(tmp_path):
    async with recording(tmp_path, loop={"alarms": LEVELS}) as (station, records):
        station.take_samples([sample(T0, 15), *[sample(T0 + 1, 95)] * 11])
        records.alarms.acknowledge(OPERATOR, "level", "high")
        before = records.alarms.of("level")
    async with recording(tmp_path, loop={"alarms": LEVELS}) as (station, records):
        assert records.alarms.of("level") == before
        station.take_samples([sample(T0 + 9, 85)] * 11)
        assert [(alarm.name, alarm.state) for alarm in records.alarms.of("level")] == [
            ("high", "acknowledged"),
            ("high_high", "cleared, unacknowledged"),
            ("low", "cleared, unacknowledged"),
        ]
