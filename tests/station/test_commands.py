import asyncio
import math
import sqlite3

import pytest

from steadyloop.config.scenario import Event
from steadyloop.settings.store import Store, StoreError
from steadyloop.station.order import settable
from steadyloop.station.requests import Actor, Reason, Refusal
from steadyloop.terms.messages import Folder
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
    await b.do("setpoint", 55)
    assert b.stored()["setpoint"] == b.scanner.loops["level"].operating.setpoint == 55
    assert [(c.actor, c.what, c.old, c.new, c.refusal) for c in b.changes] == [(ENGINEER, "setpoint", "50", "55", None)]


async def test_a_command_is_refused_if_what_its_giver_saw_has_changed(b):
    seen = settable(b.level)
    first, second = await asyncio.gather(
        b.do("setpoint", 20, seen=seen), b.do("setpoint", 51, seen={"setpoint": 50}), return_exceptions=True
    )
    assert first is None and "setpoint is now 20, not 50" in str(second)
    assert (await refused(b, b.do("mode", "manual", seen=seen))).reason is Reason.WRONG_STATE
    await b.do("gains", kp=-3, seen={"gains": seen["gains"], "applied": {"load_step": 10}})
    assert "gains kp is now -3" in str(await refused(b, b.do("restore_gains", seen={"gains": seen["gains"]})))
    assert (await refused(b, b.do("revert", seen={"set_point": 20}))).reason is Reason.UNKNOWN


async def test_bad_values_are_refused(b):
    for value in (math.nan, math.inf, 90.1, 9, 10**400):
        assert (await refused(b, b.do("setpoint", value))).reason is Reason.OUT_OF_RANGE
    for value in ("55", [55], None, True):
        assert (await refused(b, b.do("setpoint", value))).reason is Reason.WRONG_TYPE
    for value in ("hand", [], 1):
        assert (await refused(b, b.do("mode", value))).reason is Reason.OUT_OF_RANGE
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
        refusal = await refused(b, b.do("draft", {"load_step": 3, key: value}))
        assert refusal.reason is Reason.OUT_OF_RANGE
        assert key.removeprefix("model.") in str(refusal)
    assert (await refused(b, b.do("draft", {"lambda": 1}))).reason is Reason.UNKNOWN
    assert (await refused(b, b.do("setpoint", 50, loop="other"))).reason is Reason.UNKNOWN
    assert (await refused(b, b.do("output", 50))).reason is Reason.WRONG_STATE
    assert (await refused(b, b.do("mode", "cascade"))).reason is Reason.WRONG_STATE


async def test_each_role_may_do_only_its_part(b):
    viewer, operator = Actor("viewer1", "viewer", "web"), Actor("operator1", "operator", "web")
    for call in [
        b.do("setpoint", 51, actor=viewer),
        b.do("mode", "manual", actor=viewer),
        b.do("output", 1, actor=viewer),
        b.do("stop_bump_test", actor=viewer),
        b.do("draft", {"load_step": 1}, actor=operator),
        b.do("retune", actor=operator),
        b.do("preview", actor=operator),
        b.do("revert", actor=operator),
        b.do("bump_test", step=5, band=5, actor=operator),
    ]:
        assert (await refused(b, call)).reason is Reason.DENIED
    await b.do("mode", "manual", actor=operator)
    await b.do("output", 41, actor=operator)
    await until(lambda: b.sample().output == 41)


async def test_drafts_wait_for_a_retune_and_an_impossible_one_offers_the_nearest(b):
    before = b.level.settings.law
    await b.do("draft", {"limits.deviation": 0.3, "limits.output": math.inf})
    refusal = await refused(b, b.do("retune"))
    assert refusal.reason is Reason.INFEASIBLE
    assert b.level.retune_result == f"Refused: {refusal}"

    await b.do("draft", refusal.nearest)
    preview = (await b.commands.tuner.plan(b.station.loops["level"], "retune")).tuning
    assert b.scanner.loops["level"].regulator.law == before
    await b.do("retune")
    assert b.scanner.loops["level"].regulator.law == preview.law != before
    assert b.stored()["law"]["kp"] == preview.kp

    await b.do("draft", {"load_step": 1})
    await b.do("revert")
    assert b.level.settings.draft == b.level.settings.applied
    assert b.level.settings.draft["limits.output"] is None


async def test_a_tuner_that_raises_costs_only_that_retune(b, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("steadyloop.tuning.tune.solve", lambda problem: 1 / 0)
        assert "ZeroDivisionError" in str(await refused(b, b.do("retune")))
    assert "Accepted" in await b.do("retune")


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
        assert cause in str(await refused(b, b.do("setpoint", 55)))
    await b.do("setpoint", 56)
    assert b.stored()["setpoint"] == 56


async def test_a_change_that_the_scan_refuses_is_taken_out_of_the_store(b):
    await b.do("mode", "manual")
    b.scanner.loops["level"].set_mode("auto")  # the service has not heard of it yet
    with pytest.raises(Refusal, match="manual only"):
        await b.do("output", 10)
    assert (b.stored()["mode"], b.stored()["manual_output"]) == ("auto", None)


async def test_a_client_that_hangs_up_leaves_store_and_scan_agreed(b):
    call = asyncio.create_task(b.do("setpoint", 55))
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
        level = b.station.loops["level"]
        for too_early in (b.do("mode", "auto"), b.do("retune")):
            with pytest.raises(Refusal, match=r"no gains yet|bump test"):
                await too_early

        await b.do("bump_test", step=10, band=6)
        await until(lambda: not level.bump_test.running, timeout=90)
        draft = level.settings.draft
        assert draft["model.kind"] == "integrating", level.bump_test.message
        assert draft["model.gain"] == pytest.approx(-0.2, rel=0.05)
        assert level.settings.law is None

        limits = {"limits.deviation": 2, "limits.output": 14}
        await b.do("draft", {"load_step": 10, "uncertainty": 0.2} | limits)
        await b.do("retune")
        await b.do("setpoint", rest := b.sample().pv)
        await b.do("mode", "auto")
        samples = []
        b.station.on_samples.append(samples.extend)
        b.plant.apply("level", Event(at=0, load=10))
        await until(lambda: b.sample().output > 49 and b.sample().pv < rest + 0.3)
        assert 0.3 < max(abs(sample.pv - rest) for sample in samples) <= 2
        assert max(sample.output for sample in samples) <= 54


async def test_a_trip_on_a_full_disk_is_stored_once_there_is_room(tmp_path, monkeypatch):
    def full(*_):
        raise StoreError("the disk is full")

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
        b.commands.receive(Folder(None))
        await until(lambda: store.load()["level"]["mode"] == "manual")
        keeping.cancel()


async def test_on_a_full_disk_the_operator_can_still_take_the_valve_and_give_it_back(b, monkeypatch):
    def full(*_):
        raise StoreError("the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(Store, "save", full)
        assert "not stored" in await b.do("mode", "manual")
        assert "the disk is full" in await b.do("output", 33)
        await until(lambda: b.sample().output == 33)
        assert list(b.level.problems) == ["not_stored"] and b.stored()["mode"] == "auto"
        assert (await refused(b, b.do("setpoint", 55))).reason is Reason.UNAVAILABLE
        await b.do("mode", "auto")
        await b.do("mode", "manual")
    assert await b.do("output", 34) is None
    assert not b.level.problems and (b.stored()["mode"], b.stored()["manual_output"]) == ("manual", 34)


async def test_a_loop_that_lost_its_record_stays_in_manual_with_its_alarm_until_an_operator_acts(tmp_path):
    path = write_config(tmp_path, {"level": tank(), "second": tank(2)})
    async with bench(path) as b:
        await b.do("setpoint", 51.25)
        await b.do("setpoint", 52, loop="second")
    store = Store(b.station.config.state_dir).path
    store.write_bytes(store.read_bytes().replace(b"51.25", b"91.25"))
    for restart in range(3):
        async with bench(path) as b:
            level, second = b.station.loops.values()
            assert (level.mode, level.setpoint, list(level.problems)) == ("manual", 50, ["state_lost"][: 2 - restart])
            assert (second.mode, second.setpoint, second.problems) == ("auto", 52, {})
            if restart == 1:
                await b.do("mode", "manual")


async def test_the_ratio_is_stored_until_the_file_has_another(tmp_path):
    def file(ratio):
        remote = {"device": "plc", "table": "input", "address": 9, "range": [0, 100], "ratio": ratio}
        return write_config(tmp_path, {"level": tank(remote_setpoint=remote, mode="auto"), "plain": tank(2)})

    async with bench(file(0.5)) as b:
        for name, value in (("level", math.nan), ("level", "2"), ("plain", 2)):
            with pytest.raises(Refusal):
                await b.do("ratio", value, loop=name)
        await b.do("ratio", 0.8)
        await b.do("mode", "cascade")
    for in_file, in_force in ((0.5, 0.8), (0.6, 0.6)):
        async with bench(file(in_file)) as b:
            assert (b.station.loops["level"].mode, b.station.loops["level"].ratio) == ("cascade", in_force)


async def test_the_sign_of_the_gains_can_be_reversed_only_in_manual(b):
    await b.do("draft", {"model.gain": 0.1})
    assert "manual first" in str(await refused(b, b.do("retune")))
    await b.do("mode", "manual")
    await b.do("retune")
    assert b.level.settings.law.kp > 0


async def test_a_reload_may_remove_a_loop_that_waits_to_be_stored(tmp_path):
    async with bench(write_config(tmp_path, {"level": tank(), "goes": tank(2)})) as b:
        level, goes = b.station.loops.values()
        level.unstored = goes.unstored = "the disk is full"
        b.station.reload(b.station.config.model_copy(update={"loops": {"level": level.config}}), {})
        await b.commands.changes.store([level, goes])
        assert not level.problems
