import itertools
import random
import time
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial

import pytest

from steadyloop.alarms.summary import AlarmSummary
from steadyloop.config.load import ConfigError
from steadyloop.records.alarms import Alarms
from steadyloop.station.requests import Reason, Refusal
from steadyloop.terms.messages import Timing
from steadyloop.terms.signals import Cause, Kind
from tests.loop.hand import SILENT, fixed, hands
from tests.records.bench import LOOP, OPERATOR, T0, VIEWER, make_station, recording, sample, silent

LEVELS = {"low_low": 10, "low": 20, "high": 80, "high_high": 90, "deadband": 1}


async def acknowledge(bench, actor, loop, alarm=None):
    await bench.run(actor, "acknowledge", loop, {"alarm": alarm})


async def shelve(bench, actor, loop, alarm, duration, one_shot=None):
    await bench.run(actor, "shelve", loop, {"alarm": alarm, "duration": duration, "one_shot": one_shot})


class Panel:
    def __init__(self, folder, names=("level",), noise=None, **alarms):
        pv = LOOP["pv"] | ({"noise": noise} if noise else {})
        self.station, changes = make_station(folder, names=names, loop={"alarms": alarms, "pv": pv})
        self.run = changes.run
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
    assert panel.heard[0].message == "The PV reached 80 %, above its high level of 80 %."
    assert [alarm.priority for alarm in panel.heard[:2]] == ["medium", "high"]


def test_the_status_is_not_ok_while_the_pv_does_not_answer(tmp_path):
    panel = Panel(tmp_path)
    loop = panel.station.loops["level"]
    for pv in range(500, 990):
        active = panel.scan(pv / 10, output=100.0, saturated=True)
        assert ("does not answer the output" in loop.sample.status) == ("no_response" in active)
    assert "no_response" in active
    assert "no_response" not in panel.scan(50, 10) and loop.sample.status == "ok"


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


async def test_an_alarm_stays_listed_until_it_has_cleared_and_is_acknowledged(tmp_path):
    panel = Panel(tmp_path, **LEVELS)
    panel.scan(85), panel.scan(50, 11)
    assert [alarm.state for alarm in panel.alarms.of("level")] == ["cleared, unacknowledged"]
    panel.scan(85)
    await acknowledge(panel, OPERATOR, "level", "high")
    assert panel.scan(85) == ["high"]
    panel.scan(50, 11)
    assert panel.alarms.of("level") == []
    states = ["raised", "cleared, unacknowledged", "raised", "acknowledged", "normal"]
    assert [alarm.state for alarm in panel.heard] == [entry.new for entry in panel.kept] == states
    assert panel.kept[3].who == "operator1"


async def test_acknowledgement_is_authorised_and_audited(tmp_path):
    panel = Panel(tmp_path, **LEVELS)
    panel.scan(95)
    for arguments, reason in [
        ((VIEWER, "level"), Reason.DENIED),
        ((OPERATOR, "flow"), Reason.UNKNOWN),
        ((OPERATOR, "level", ["high"]), Reason.WRONG_TYPE),
        ((OPERATOR, "level", "low"), Reason.WRONG_STATE),
    ]:
        with pytest.raises(Refusal) as refusal:
            await acknowledge(panel, *arguments)
        assert refusal.value.reason == reason and panel.changes[-1].refusal
    assert not any(alarm.acknowledged for alarm in panel.alarms.of("level"))
    await acknowledge(panel, OPERATOR, "level")
    assert all(alarm.acknowledged for alarm in panel.alarms.of("level"))
    assert (panel.changes[-1].new, panel.changes[-1].refusal) == ("high_high, high", None)


def test_deviation_counts_only_while_the_loop_controls(tmp_path):
    panel = Panel(tmp_path, deviation=5)
    assert panel.scan(60, mode="manual") == []
    for kind in (Kind.TEST, Kind.CASCADE, Kind.TRACK):
        assert panel.scan(60, 30, causes=(Cause(kind, "", ""),)) == []
    assert panel.scan(44) == panel.scan(45.2, 20) == ["deviation"]
    assert panel.scan(46, 11) == []


async def test_a_shelved_alarm_asks_for_nothing_until_its_time_is_up(tmp_path, monkeypatch):
    panel = Panel(tmp_path, **LEVELS)
    panel.scan(85)
    await shelve(panel, OPERATOR, "level", "high", 600)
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
        (OPERATOR, None, 60, Reason.WRONG_TYPE),
        (OPERATOR, "high", "long", Reason.WRONG_TYPE),
        *((OPERATOR, "high", duration, Reason.OUT_OF_RANGE) for duration in (-1, 1e7, float("nan"))),
    ],
)
async def test_shelving_is_authorised_and_bounded(tmp_path, actor, name, duration, reason):
    panel = Panel(tmp_path, **LEVELS)
    with pytest.raises(Refusal) as refusal:
        await shelve(panel, actor, "level", name, duration)
    assert refusal.value.reason == reason and panel.alarms.of("level") == []


async def test_a_shelf_outlives_a_restart_and_can_be_ended(tmp_path):
    keys = {"loop": {"alarms": LEVELS}}
    async with recording(tmp_path, **keys) as (station, records):
        station.take_samples([sample(pv=85.0)])
        for name in ("high", "low"):
            await shelve(records, OPERATOR, "level", name, 3600)
        await shelve(records, OPERATOR, "level", "low", 0)
    async with recording(tmp_path, **keys) as (station, records):
        [alarm] = records.alarms.of("level")
        assert (alarm.name, alarm.active, alarm.acknowledged) == ("high", True, True)
        assert alarm.shelved_until == pytest.approx(time.time() + 3600, abs=100)


async def test_a_one_shot_shelf_ends_when_the_alarm_clears_also_after_a_restart(tmp_path):
    keys = {"loop": {"alarms": LEVELS}}
    async with recording(tmp_path, **keys) as (station, records):
        station.take_samples([sample(pv=85.0)])
        await shelve(records, OPERATOR, "level", "high", 3600, one_shot=True)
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


def test_an_edit_raises_and_clears_the_alarms_that_come_from_the_settings(tmp_path):
    panel = Panel(tmp_path)
    sound = panel.station.loops["level"].settings
    for settings, active in ((replace(sound, doubt="Unstable."), ["unsound_gains"]), (sound, [])):
        panel.station.reload(panel.station.config, {"level": settings})
        assert panel.scan() == active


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
        await acknowledge(records, OPERATOR, "level", "high")
        before = records.alarms.of("level")
    async with recording(tmp_path, loop={"alarms": LEVELS}) as (station, records):
        assert records.alarms.of("level") == before
        station.take_samples([sample(T0 + 9, 85)] * 11)
        assert [(alarm.name, alarm.state) for alarm in records.alarms.of("level")] == [
            ("high", "acknowledged"),
            ("high_high", "cleared, unacknowledged"),
            ("low", "cleared, unacknowledged"),
        ]


@pytest.mark.parametrize("declared", [0.5, None])
@pytest.mark.parametrize("level", [79.3, 78.6])
def test_the_default_deadband_allows_for_the_noise(tmp_path, declared, level):
    panel, noise = Panel(tmp_path, noise=declared, high=80), random.Random(1)
    for _ in range(6000):
        panel.scan(noise.gauss(level, 0.5))
    assert [alarm.state for alarm in panel.heard].count("raised") == 1
    assert [panel.scan(noise.gauss(74, 0.5)) for _ in range(20)][-1] == []


def test_a_quiet_pv_keeps_the_small_deadband(tmp_path):
    panel = Panel(tmp_path, high=80)
    assert panel.scan(85, 20) == panel.scan(79.6, 40) == ["high"]
    assert panel.scan(79.4, 11) == []


def test_a_cleared_alarm_speaks_of_the_past_and_an_edited_one_of_its_new_level(tmp_path):
    panel = Panel(tmp_path, **LEVELS)
    panel.scan(95)
    edited, _ = make_station(tmp_path, loop={"alarms": {"high": 70}})
    panel.station.reload(edited.config, {"level": edited.loops["level"].settings})
    assert (panel.kept[-1].what, panel.kept[-1].new) == ("high_high", "switched off")
    panel.scan(75)
    assert [alarm["message"] for alarm in panel.alarms.values()] == [
        "The PV reached 75 %, above its high level of 70 %."
    ]
    panel.scan(50, 11)
    assert panel.alarms.values()[0]["message"].startswith("Cleared. When it was raised: The PV reached 75 %")


async def test_since_is_the_last_raise_also_after_shelving_and_a_restart(tmp_path):
    async with recording(tmp_path, loop={"alarms": LEVELS}) as (station, records):
        await shelve(records, OPERATOR, "level", "high", 3600)
        station.take_samples([sample(T0, 85)])
        await shelve(records, OPERATOR, "level", "high", 0)
        await acknowledge(records, OPERATOR, "level")
    async with recording(tmp_path, loop={"alarms": LEVELS}) as (station, records):
        assert [(alarm.state, alarm.since) for alarm in records.alarms.of("level")] == [("acknowledged", T0)]


@pytest.mark.parametrize(("wall", "steady"), [(11, 0), (-2989, 11)], ids=["is set", "stays behind"])
async def test_a_shelf_ends_in_time_after_a_start_with_the_clock_far_back(tmp_path, monkeypatch, wall, steady):
    now, monotonic = time.time(), time.monotonic
    async with recording(tmp_path, loop={"alarms": LEVELS}) as (station, records):
        station.take_samples([sample(pv=95.0)])
        await shelve(records, OPERATOR, "level", "high_high", 10)
    monkeypatch.setattr(time, "time", lambda: now - 3000)
    async with recording(tmp_path, loop={"alarms": LEVELS}) as (station, records):
        station.take_samples([sample(pv=95.0)])
        assert not records.alarms.sounding
        monkeypatch.setattr(time, "time", lambda: now + wall + 5)
        monkeypatch.setattr(time, "monotonic", lambda: monotonic() + steady)
        station.take_samples([sample(pv=95.0)])
        assert records.alarms.sounding


@pytest.mark.parametrize("by_reload", [False, True])
async def test_a_new_name_makes_no_shelf_longer_while_the_clock_is_far_back(tmp_path, monkeypatch, by_reload):
    now, monotonic, keys = time.time(), time.monotonic, {"loop": {"alarms": {"high_high": 90}}}
    async with recording(tmp_path, **keys) as (station, records):
        station.take_samples([sample(pv=95.0)])
        await shelve(records, OPERATOR, "level", "high_high", 10)
    monkeypatch.setattr(time, "time", lambda: now - 3000)
    at_start = {} if by_reload else {"names": ["new"], "renamed": {"new": "level"}}
    async with recording(tmp_path, **keys, **at_start) as (station, records):
        if by_reload:
            edited, _ = make_station(tmp_path, names=["new"], **keys)
            station.reload(edited.config, {"new": edited.loops["new"].settings}, {"new": "level"})
        station.take_samples([sample(pv=95.0, loop="new")])
        assert not records.alarms.sounding
        monkeypatch.setattr(time, "monotonic", lambda: monotonic() + 11)
        station.take_samples([sample(pv=95.0, loop="new")])
        assert records.alarms.sounding


@pytest.mark.parametrize("back", [2000, 86400])
async def test_a_clock_that_is_set_back_makes_no_shelf_longer_over_restarts(tmp_path, monkeypatch, back):
    wall, steady, passed = time.time, time.monotonic, 0
    async with recording(tmp_path, loop={"alarms": LEVELS}) as (station, records):
        await shelve(records, OPERATOR, "level", "high_high", 3600)
        monkeypatch.setattr(time, "time", lambda: wall() + passed - back)
        monkeypatch.setattr(time, "monotonic", lambda: steady() + passed)
        passed = 3000
        station.take_samples([sample(pv=95.0)] * 2)
    for sounding in (False, True):
        async with recording(tmp_path, loop={"alarms": LEVELS}) as (station, records):
            passed += 400
            station.take_samples([sample(pv=95.0)])
            assert records.alarms.sounding == sounding
            assert [entry.new for entry in await records.audit.query()].count("shelved") == 2


async def test_a_shelf_keeps_its_time_when_a_clock_that_started_far_back_is_put_right(tmp_path, monkeypatch):
    wall = time.time
    async with recording(tmp_path, loop={"alarms": LEVELS}) as (station, records):
        await shelve(records, OPERATOR, "level", "high_high", 3600)
    monkeypatch.setattr(time, "time", lambda: wall() - 86400)
    async with recording(tmp_path, loop={"alarms": LEVELS}) as (station, records):
        station.take_samples([sample(pv=95.0)])
        monkeypatch.setattr(time, "time", wall)
        station.take_samples([sample(pv=95.0)])
        assert not records.alarms.sounding


TEN = tuple(f"tank{number}" for number in range(10))


async def test_a_silent_device_is_one_alarm_and_one_acknowledgement_also_after_a_restart(tmp_path):
    async with recording(tmp_path, names=(*TEN, "late", "other")) as (station, records):
        station.take_samples([*(silent(loop) for loop in TEN), silent("other", "drive")])
        before = records.alarms.by_cause()
        assert [(alarm.name, alarm.device, alarm.loops) for alarm in before] == [
            ("device", "plc", list(TEN)),
            ("device", "drive", ["other"]),
        ]
        assert {(loop, "bad_pv") for loop in TEN} <= {(each["loop"], each["alarm"]) for each in records.alarms.values()}
        await acknowledge(records, OPERATOR, before[0].loop, "device")
        await acknowledge(records, OPERATOR, "tank7", "bad_pv")
        station.take_samples([silent("late")])
    async with recording(tmp_path, names=(*TEN, "late", "other")) as (station, records):
        states = [(alarm.device, alarm.state, len(alarm.loops)) for alarm in records.alarms.by_cause()]
        assert states == [("drive", "raised", 1), ("plc", "acknowledged", 11)]
        await shelve(records, OPERATOR, "tank3", "device", 60)
        await shelve(records, OPERATOR, "other", "device", 60)
        assert records.alarms.sounding, "no scan has been judged yet"
        station.take_samples([])
        assert not records.alarms.sounding


async def test_a_fault_that_stays_when_its_device_is_back_is_an_alarm_of_its_own(tmp_path):
    panel = Panel(tmp_path, names=("level", "flow"))
    panel.station.take_samples([silent("level"), silent("flow")])
    await acknowledge(panel, OPERATOR, "flow")
    broken = (Cause(Kind.PV, "PV", "PV: below its range", True),)
    panel.scan(None, 3, causes=broken)
    assert [alarm.name for alarm in panel.alarms.by_cause()] == ["device"]
    panel.station.take_samples([sample(loop="flow")] * 11)
    panel.scan(None, 11, causes=broken)
    [alarm] = panel.alarms.by_cause()
    assert (alarm.loop, alarm.name, alarm.state, alarm.message) == ("level", "bad_pv", "raised", "PV: below its range")


def broken(loop):
    return sample(pv=None, loop=loop, causes=(Cause(Kind.PV, "PV", "PV: not a number", True),))


@pytest.mark.parametrize("between", ["nothing", "restart", "rename", "rename and restart", "rename at the start"])
async def test_a_shelf_on_a_device_holds_only_while_that_device_is_the_cause(tmp_path, between):
    async with AsyncExitStack() as stack:
        loop = "level"
        station, records = await stack.enter_async_context(recording(tmp_path))
        station.take_samples([silent(loop)])
        await shelve(records, OPERATOR, loop, "device", 3600)
        for step, (scan, expected) in enumerate(
            [
                (sample, ("device", "normal", True)),
                (silent, ("device", "acknowledged", True)),
                (broken, ("bad_pv", "raised", False)),
                (sample, ("device", "normal", True)),
                (broken, ("bad_pv", "raised", False)),
                (sample, ("device", "normal", True)),
                (silent, ("device", "acknowledged", True)),
                (partial(silent, device="drive"), ("device", "raised", False)),
            ]
        ):
            station.take_samples([scan(loop=loop)] * 11)
            if expected[2] and records.alarms.by_cause()[0].state == "cleared, unacknowledged":
                await acknowledge(records, OPERATOR, loop)
            old, loop = loop, f"tank{step}" if "rename" in between else loop
            if between in ("rename", "rename and restart"):
                edited, _ = make_station(tmp_path, names=[loop])
                station.reload(edited.config, {loop: edited.loops[loop].settings}, {loop: old})
            if "start" in between:
                await stack.aclose()
                renamed = {loop: old} if between == "rename at the start" else {}
                station, records = await stack.enter_async_context(recording(tmp_path, renamed, names=[loop]))
            station.take_samples([scan(loop=loop)] * 11)
            first = records.alarms.by_cause()[0]
            assert (first.name, first.state, first.shelved) == expected, step
            assert records.alarms.sounding != first.shelved


@pytest.mark.parametrize("by_operator", [False, True])
async def test_the_end_of_a_shelf_on_a_device_leaves_another_cause_as_it_is(tmp_path, monkeypatch, by_operator):
    panel = Panel(tmp_path, names=("level", "flow"))
    panel.station.take_samples([silent("level"), silent("flow")])
    await shelve(panel, OPERATOR, "flow", "device", 60)
    panel.station.take_samples([broken("level"), sample(loop="flow")] * 11)
    await acknowledge(panel, OPERATOR, "level", "bad_pv")
    if by_operator:
        await shelve(panel, OPERATOR, "flow", "device", 0)
    else:
        later = time.monotonic() + 61
        monkeypatch.setattr(time, "monotonic", lambda: later)
    panel.station.take_samples([broken("level")])
    assert [(alarm.name, alarm.state) for alarm in panel.alarms.by_cause()] == [("bad_pv", "acknowledged")]
    panel.scan(count=11)
    assert panel.alarms.by_cause() == []


async def test_a_shelf_on_an_alarm_by_its_own_name_holds_whatever_the_cause(tmp_path):
    panel = Panel(tmp_path)
    panel.station.take_samples([silent("level")])
    await shelve(panel, OPERATOR, "level", "bad_pv", 60)
    panel.station.take_samples([broken("level")] * 11)
    assert not panel.alarms.sounding


@pytest.mark.parametrize("fault_after", [0.3, 5])
@pytest.mark.parametrize("steps", [["ab", "a"], ["ab", "b"], ["a", "ab", "b"], ["b", "ab", "a"]], ids=",".join)
def test_the_device_alarms_of_a_loop_on_two_devices_name_those_that_are_silent(tmp_path, steps, fault_after):
    backup = fixed()["pv"] | {"device": "b", "address": 2}
    loop = fixed(fault_after=fault_after, pv={"device": "a", "backup": backup})
    devices = {name: {"driver": "modbus-tcp", "host": "127.0.0.1", "port": 600 + ord(name)} for name in "ab"}
    hand, alarms, before = hands(tmp_path, {"level": loop}, devices=devices)["level"], AlarmSummary(), set()
    alarms.watch("level", hand.loop.config, None, None)
    for dead in [*steps, ""]:
        hand.pv, hand.signals["pv.backup"] = (SILENT if name in dead else 50.0 for name in "ab")
        for _ in range(80):
            alarms.check([hand.scan()])
            named = {alarm.device for alarm in alarms.by_cause() if alarm.device and alarm.active}
            assert named >= before & set(dead), "the alarm of a device that is still silent does not clear"
        assert (before := named) == set(dead)


def test_scans_that_wait_for_a_silent_device_raise_no_further_alarm(tmp_path):
    panel = Panel(tmp_path)
    for second in range(20):
        panel.station.take_timings([Timing(("level",), second, 9 * second, (), 0.0, (0,))])
        panel.station.take_samples([silent("level")])
    assert [alarm.name for alarm in panel.alarms.by_cause()] == ["device"]
