import asyncio
import math
import sqlite3

import pytest

from steadyloop.config.scenario import Event
from steadyloop.settings.store import Store, StoreError
from steadyloop.station.requests import Actor, Reason, Refusal
from tests.rig import ENGINEER, bench, tank, write_config
from tests.support import until


@pytest.fixture
async def b(tmp_path):
    async with bench(write_config(tmp_path, {"level": tank(setpoint_limits=[10, 90])})) as b:
        b.changes, b.level = [], b.station.loops["level"]
        b.station.on_change.append(b.changes.append)
        b.stored = lambda: Store(b.station.config.state_dir).load()["level"]
        yield b


async def refused(b, call):
    """The refusal of `call`, having checked that it changed nothing and was audited."""
    before = (b.level.settings, b.stored(), b.scanner.state())
    with pytest.raises(Refusal) as caught:
        await call
    assert (b.level.settings, b.stored(), b.scanner.state()) == before
    assert b.changes[-1].refusal == str(caught.value)
    return caught.value


async def test_a_change_is_stored_applied_and_audited_when_it_returns(b):
    await b.commands.operate.set_setpoint(ENGINEER, "level", 55)
    assert b.stored()["setpoint"] == b.scanner.loops["level"].operating.setpoint == 55
    assert [(c.actor, c.what, c.old, c.new, c.refusal) for c in b.changes] == [(ENGINEER, "setpoint", "50", "55", None)]


async def test_bad_values_are_refused(b):
    operate, drafts = b.commands.operate, b.commands.tuner.set_drafts
    for value in (math.nan, math.inf, 90.1, 9, 10**400):
        assert (await refused(b, operate.set_setpoint(ENGINEER, "level", value))).reason is Reason.OUT_OF_RANGE
    for value in ("55", [55], None, True):
        assert (await refused(b, operate.set_setpoint(ENGINEER, "level", value))).reason is Reason.WRONG_TYPE
    for value in ("hand", [], 1):
        assert (await refused(b, operate.set_mode(ENGINEER, "level", value))).reason is Reason.OUT_OF_RANGE
    for key, value in [
        ("model.gain", 0),
        ("model.gain", math.inf),
        ("model.dead_time", -1),
        ("model.time_constant", 5),
        ("model.kind", "third_order"),
        ("model.kind", 3),
        ("limits.deviation", math.nan),
        ("limits.deviation", -math.inf),
        ("limits.output_rate", 0),
        ("uncertainty", 1.5),
    ]:
        refusal = await refused(b, drafts(ENGINEER, "level", {"load_step": 3, key: value}))
        assert refusal.reason is Reason.OUT_OF_RANGE
        assert key.removeprefix("model.") in str(refusal)
    assert (await refused(b, drafts(ENGINEER, "level", {"lambda": 1}))).reason is Reason.UNKNOWN
    assert (await refused(b, operate.set_setpoint(ENGINEER, "other", 50))).reason is Reason.UNKNOWN
    assert (await refused(b, operate.set_output(ENGINEER, "level", 50))).reason is Reason.WRONG_STATE
    assert (await refused(b, operate.set_mode(ENGINEER, "level", "cascade"))).reason is Reason.WRONG_STATE


async def test_each_role_may_do_only_its_part(b):
    viewer, operator = Actor("viewer1", "viewer", "web"), Actor("operator1", "operator", "web")
    operate, tuner = b.commands.operate, b.commands.tuner
    for call in [
        operate.set_setpoint(viewer, "level", 51),
        operate.set_mode(viewer, "level", "manual"),
        operate.set_output(viewer, "level", 1),
        b.commands.bump_tests.stop(viewer, "level"),
        tuner.set_drafts(operator, "level", {"load_step": 1}),
        tuner.retune(operator, "level"),
        tuner.preview(operator, "level"),
        tuner.revert(operator, "level"),
        b.commands.bump_tests.start(operator, "level", 5, 5),
    ]:
        assert (await refused(b, call)).reason is Reason.DENIED
    await operate.set_mode(operator, "level", "manual")
    await operate.set_output(operator, "level", 41)
    await until(lambda: b.sample().output == 41)


async def test_drafts_wait_for_a_retune_and_an_impossible_one_offers_the_nearest(b):
    tuner, before = b.commands.tuner, b.level.settings.law
    await tuner.set_drafts(ENGINEER, "level", {"limits.deviation": 0.3, "limits.output": math.inf})
    refusal = await refused(b, tuner.retune(ENGINEER, "level"))
    assert refusal.reason is Reason.INFEASIBLE
    assert b.level.retune_result == f"Refused: {refusal}"

    await tuner.set_drafts(ENGINEER, "level", refusal.nearest)
    preview = await tuner.preview(ENGINEER, "level")
    assert b.scanner.loops["level"].regulator.law == before
    await tuner.retune(ENGINEER, "level")
    assert b.scanner.loops["level"].regulator.law == preview.law != before
    assert b.stored()["law"]["kp"] == preview.kp

    await tuner.set_drafts(ENGINEER, "level", {"load_step": 1})
    await tuner.revert(ENGINEER, "level")
    assert b.level.settings.draft == b.level.settings.applied
    assert b.level.settings.draft["limits.output"] is None


async def test_a_tuner_that_raises_costs_only_that_retune(b, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("steadyloop.tuning.tune.solve", lambda problem: 1 / 0)
        assert "ZeroDivisionError" in str(await refused(b, b.commands.tuner.retune(ENGINEER, "level")))
    assert "Accepted" in await b.commands.tuner.retune(ENGINEER, "level")


@pytest.mark.parametrize(("pragma", "cause"), [("query_only = 1", "readonly"), ("max_page_count = 1", "full")])
async def test_a_change_that_cannot_be_stored_is_not_made(b, monkeypatch, pragma, cause):
    connect = sqlite3.connect

    def bad_disk(*arguments, **options):
        db = connect(*arguments, **options)
        db.execute(f"PRAGMA {pragma}")
        return db

    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", bad_disk)
        patch.setattr("steadyloop.station.changes.to_record", lambda *_: {"needs": "new pages" * 2000})
        assert cause in str(await refused(b, b.commands.operate.set_setpoint(ENGINEER, "level", 55)))
    await b.commands.operate.set_setpoint(ENGINEER, "level", 56)
    assert b.stored()["setpoint"] == 56


async def test_a_change_that_the_scan_refuses_is_taken_out_of_the_store(b):
    await b.commands.operate.set_mode(ENGINEER, "level", "manual")
    b.scanner.loops["level"].set_mode("auto")  # the service has not heard of it yet
    with pytest.raises(Refusal, match="manual only"):
        await b.commands.operate.set_output(ENGINEER, "level", 10)
    assert (b.stored()["mode"], b.stored()["manual_output"]) == ("auto", None)


async def test_a_client_that_hangs_up_leaves_store_and_scan_agreed(b):
    call = asyncio.create_task(b.commands.operate.set_setpoint(ENGINEER, "level", 55))
    await asyncio.sleep(0)
    call.cancel()
    await asyncio.wait([call])
    assert b.stored()["setpoint"] == b.scanner.loops["level"].operating.setpoint == b.level.setpoint == 55
    assert [change.new for change in b.changes] == ["55"]


async def test_what_the_scan_changes_by_itself_is_stored(tmp_path):
    async with bench(write_config(tmp_path, {"level": tank(after_fault="manual", fault_after=0.1)})) as b:
        b.plant.apply("level", Event(at=0, fault="nan"))
        await until(lambda: Store(b.station.config.state_dir).load()["level"]["mode"] == "manual")


async def test_an_unknown_tank_goes_from_manual_to_keeping_its_limits(tmp_path):
    plant = {"kind": "integrating", "gain": -0.2, "dead_time": 0.1}
    new = tank(period=0.02, model=None, tuning=None, mode="manual", simulation={"plant": plant, "noise": 0.002})
    async with bench(write_config(tmp_path, {"level": new})) as b:
        operate, tuner, level = b.commands.operate, b.commands.tuner, b.station.loops["level"]
        for too_early in (operate.set_mode(ENGINEER, "level", "auto"), tuner.retune(ENGINEER, "level")):
            with pytest.raises(Refusal, match=r"no gains yet|bump test"):
                await too_early

        await b.commands.bump_tests.start(ENGINEER, "level", step=10, band=6)
        await until(lambda: not level.bump_test.running, timeout=90)
        draft = level.settings.draft
        assert draft["model.kind"] == "integrating", level.bump_test.message
        assert draft["model.gain"] == pytest.approx(-0.2, rel=0.05)
        assert level.settings.law is None

        limits = {"limits.deviation": 2, "limits.output": 14}
        await tuner.set_drafts(ENGINEER, "level", {"load_step": 10, "uncertainty": 0.2} | limits)
        await tuner.retune(ENGINEER, "level")
        await operate.set_setpoint(ENGINEER, "level", rest := b.sample().pv)
        await operate.set_mode(ENGINEER, "level", "auto")
        samples = []
        b.station.on_samples.append(samples.extend)
        b.plant.apply("level", Event(at=0, load=10))
        await until(lambda: b.sample().output > 49 and b.sample().pv < rest + 0.3)
        assert 0.3 < max(abs(sample.pv - rest) for sample in samples) <= 2
        assert max(sample.output for sample in samples) <= 54


async def test_a_trip_on_a_full_disk_is_stored_once_there_is_room(tmp_path, monkeypatch):
    def full(*_):
        raise StoreError("the disk is full")

    monkeypatch.setattr("steadyloop.station.changes._SAVE_AGAIN", 0.01)
    async with bench(write_config(tmp_path, {"level": tank(after_fault="manual", fault_after=0.1)})) as b:
        with monkeypatch.context() as patch:
            patch.setattr(Store, "save", full)
            b.plant.apply("level", Event(at=0, fault="nan"))
            await until(
                lambda: b.station.loops["level"].mode == "manual" and not b.station.loops["level"].lock.locked()
            )
        store = Store(b.station.config.state_dir)
        assert store.load()["level"]["mode"] == "auto"
        keeping = asyncio.create_task(b.commands.changes.keep_stored())
        await until(lambda: store.load()["level"]["mode"] == "manual")
        keeping.cancel()


async def test_on_a_full_disk_the_operator_can_still_take_the_valve_and_give_it_back(b, monkeypatch):
    def full(*_):
        raise StoreError("the disk is full")

    operate = b.commands.operate
    with monkeypatch.context() as patch:
        patch.setattr(Store, "save", full)
        assert "not stored" in await operate.set_mode(ENGINEER, "level", "manual")
        assert "the disk is full" in await operate.set_output(ENGINEER, "level", 33)
        await until(lambda: b.sample().output == 33)
        assert list(b.level.problems) == ["not_stored"] and b.stored()["mode"] == "auto"
        assert (await refused(b, operate.set_setpoint(ENGINEER, "level", 55))).reason is Reason.UNAVAILABLE
        await operate.set_mode(ENGINEER, "level", "auto")
        await operate.set_mode(ENGINEER, "level", "manual")
    assert await operate.set_output(ENGINEER, "level", 34) is None
    assert not b.level.problems and (b.stored()["mode"], b.stored()["manual_output"]) == ("manual", 34)


async def test_a_loop_that_lost_its_record_stays_in_manual_with_its_alarm_until_an_operator_acts(tmp_path):
    path = write_config(tmp_path, {"level": tank(), "second": tank(2)})
    async with bench(path) as b:
        await b.commands.operate.set_setpoint(ENGINEER, "level", 51.25)
        await b.commands.operate.set_setpoint(ENGINEER, "second", 52)
    store = Store(b.station.config.state_dir).path
    store.write_bytes(store.read_bytes().replace(b"51.25", b"91.25"))
    for restart in range(3):
        async with bench(path) as b:
            level, second = b.station.loops.values()
            assert (level.mode, level.setpoint, list(level.problems)) == ("manual", 50, ["state_lost"][: 2 - restart])
            assert (second.mode, second.setpoint, second.problems) == ("auto", 52, {})
            if restart == 1:
                await b.commands.operate.set_mode(ENGINEER, "level", "manual")


async def test_the_ratio_is_stored_until_the_file_has_another(tmp_path):
    def file(ratio):
        remote = {"device": "plc", "table": "input", "address": 9, "range": [0, 100], "ratio": ratio}
        return write_config(tmp_path, {"level": tank(remote_setpoint=remote, mode="auto"), "plain": tank(2)})

    async with bench(file(0.5)) as b:
        operate = b.commands.operate
        for name, value in (("level", math.nan), ("level", "2"), ("plain", 2)):
            with pytest.raises(Refusal):
                await operate.set_ratio(ENGINEER, name, value)
        await operate.set_ratio(ENGINEER, "level", 0.8)
        await operate.set_mode(ENGINEER, "level", "cascade")
    for in_file, in_force in ((0.5, 0.8), (0.6, 0.6)):
        async with bench(file(in_file)) as b:
            assert (b.station.loops["level"].mode, b.station.loops["level"].ratio) == ("cascade", in_force)


async def test_the_sign_of_the_gains_can_be_reversed_only_in_manual(b):
    await b.commands.tuner.set_drafts(ENGINEER, "level", {"model.gain": 0.1})
    assert "manual first" in str(await refused(b, b.commands.tuner.retune(ENGINEER, "level")))
    await b.commands.operate.set_mode(ENGINEER, "level", "manual")
    await b.commands.tuner.retune(ENGINEER, "level")
    assert b.level.settings.law.kp > 0
