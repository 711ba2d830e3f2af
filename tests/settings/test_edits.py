"""Edits between two starts. A stored value belongs to a place and a unit, and a station that has run controls."""

from dataclasses import replace

import pytest

from steadyloop.config.load import load_config
from steadyloop.settings import left
from steadyloop.settings.store import Store
from steadyloop.station.startup import starting_settings, store_settings
from steadyloop.terms.messages import CannotStart, Hello, Operating
from tests.rig import merged, tank, write_config

FIXED = {"tuning": None, "gains": {"kp": -2, "ki": -0.2}}
SHUT = Operating("manual", 55.0, 0.0, memory={"output": {"left": [0, 0]}})


@pytest.fixture
def start(tmp_path):
    def start(loops, *, name="plant.yaml", port=502, running=None, live=None, **changes):
        """The first loop's settings after a start, with `changes` and the drafts `live` then stored."""
        path = write_config(tmp_path, loops, devices={"plc": {"port": port}}).rename(tmp_path / name)
        config = load_config(path).config
        settings = starting_settings(config, store := Store(config.state_dir), Hello(running, False))
        if isinstance(settings, CannotStart):
            return settings
        first = next(iter(loops))
        found = replace(settings[first], **changes)
        if live:
            found = replace(found, applied=found.applied | live, draft=found.draft | live)
        store_settings(config, store, settings | {first: found})
        return found

    return start


def in_percent(**changes):
    return {"level": merged(tank(pv={"raw": [0, 27648]}, alarms={"high": 80}, **FIXED), changes)}


def in_mm(**changes):
    keys = {"pv": {"range": [1000, 5000], "unit": "mm"}, "setpoint": 3000, "alarms": {"high": 4200}}
    keys |= {"model": {"gain": -4}, "gains": {"kp": -0.05, "ki": -0.005}, "simulation": {"initial": {"pv": 3000}}}
    return {"level": merged(in_percent(**keys)["level"], changes)}


def test_a_new_unit_converts_all_that_is_stored(start):
    law = replace(start(in_percent()).law, kp=-4.0)
    start(in_percent(), operating=Operating("auto", 55.0), law=law, live={"alarms.low": 10.0, "alarms.deviation": 5.0})
    for _ in range(2):
        after = start(in_mm())
        assert (after.operating.setpoint, after.law.kp, after.law.ki) == (3200, -0.1, -0.005)
        assert [after.applied[f"alarms.{key}"] for key in ("low", "high", "deviation")] == [1400, 4200, 200]
        assert after.draft == after.applied and not after.doubt


def test_a_retune_is_converted_too(start):
    tuned = {"gains": None, "tuning": {"load_step": 10, "limits": {"deviation": 1}}}
    start(in_percent(**tuned), live={"limits.deviation": 2.0})
    before = start(in_percent(**tuned))
    after = start(in_mm(gains=None, tuning={"load_step": 10, "limits": {"deviation": 40}}))
    assert (after.applied["limits.deviation"], after.law.kp) == (80, pytest.approx(before.law.kp / 40, rel=0.01))


@pytest.mark.parametrize(
    ("edited", "setpoint", "kp"),
    [
        (in_percent(pv={"range": [0, 200]}), 55, -4),  # another range in the same unit
        (in_percent(pv={"unit": "per cent"}), 55, -4),  # another name for it
        (in_percent(pv={"range": [0, 200], "unit": "per cent"}), 50, -2),  # both, or a new unit: nobody can tell
        (in_mm(pv={"range": [1000, 6000]}), 3000, -0.05),  # another transmitter too
    ],
)
def test_a_value_is_never_converted_on_a_guess(start, edited, setpoint, kp):
    start(in_percent(), operating=Operating("auto", 55.0), law=replace(start(in_percent()).law, kp=-4.0))
    after = start(edited)
    assert (after.operating.setpoint, after.law.kp) == (setpoint, kp)


def test_a_renamed_loop_keeps_all_that_it_had_and_its_old_name_keeps_nothing(start):
    start({"level": tank(**FIXED)}, operating=SHUT)
    assert start({"tank": tank(**FIXED)}).operating == SHUT
    start({"tank": tank(**FIXED)}, operating=Operating("auto", 60.0))
    assert start({"level": tank(**FIXED)}).operating == Operating("auto", 60.0)


def test_a_renamed_loop_with_no_output_keeps_its_levels_and_a_second_on_its_pv_has_its_own(start):
    gauge = {key: tank()[key] for key in ("period", "pv")}
    start({"level": gauge}, live={"alarms.high": 80.0})
    assert start({"tank": gauge}).applied["alarms.high"] == 80
    start({"tank": gauge}, live={"alarms.high": 70.0})
    assert start({"level": gauge}).applied["alarms.high"] == 70
    for _ in range(2):
        assert start({"second": gauge, "level": gauge}).applied["alarms.high"] is None
        assert start({"level": gauge, "second": gauge}).applied["alarms.high"] == 70
    assert start({"gauge": gauge, "second": gauge}).applied["alarms.high"] == 70


def test_a_new_loop_under_a_renamed_loop_s_old_name_starts_from_the_file(start):
    start({"level": tank(**FIXED)}, operating=SHUT)
    assert start({"level": tank(2, **FIXED), "tank": tank(**FIXED)}).operating == Operating("auto", 50.0)
    assert start({"tank": tank(**FIXED), "level": tank(2, **FIXED)}).operating == SHUT
    start({"basin": tank(**FIXED)})
    assert start({"tank": tank(4, **FIXED), "basin": tank(**FIXED)}).operating == Operating("auto", 50.0)


def test_another_loop_that_takes_a_valve_in_manual_leaves_it_in_manual(start):
    start({"level": tank(**FIXED)}, operating=SHUT)
    assert start({"flow": tank(**FIXED, pv={"address": 8})}).operating == Operating("manual", 50.0)


def test_two_files_in_one_folder_keep_their_loops_apart(start):
    loops = {"level": tank(**FIXED)}
    start(loops, name="east.yaml", operating=SHUT)
    for _ in range(2):
        assert start(loops, name="west.yaml", port=503).operating == Operating("auto", 50.0)
        assert start(loops, name="east.yaml").operating == SHUT


def test_a_new_address_of_the_plc_keeps_the_settings_but_no_output(start):
    start({"level": tank(**FIXED)}, operating=SHUT)
    assert start({"level": tank(**FIXED)}, port=503).operating == Operating("manual", 55.0)


@pytest.mark.parametrize("edit", [{"gains": {"kp": 2, "ki": 0.2}}, {"output": {"raw": [100, 0]}}])
def test_an_edit_that_reverses_a_loop_in_auto_starts_it_in_manual(start, edit):
    loop = tank(**FIXED, model=None)
    start({"level": loop})
    for _ in range(2):
        after = start({"level": merged(loop, edit)})
        assert after.operating.mode == "manual" and "reversed" in after.forced


@pytest.mark.parametrize(
    ("before", "edit"), [({}, {"tuning": {"limits": {"deviation": 0.001}}}), (FIXED, {"gains": {"kp": -900}})]
)
def test_refused_gains_stop_a_first_start_but_no_later_one(start, before, edit):
    good, bad = {"level": tank(**before)}, {"level": merged(tank(**before), edit)}
    assert start(bad).blame == "limits"
    law = start(good).law
    for _ in range(2):
        after = start(bad)
        assert (after.law, after.operating.mode) == (law, "auto") and "stored gains" in after.doubt
    after = start(good)
    assert (after.law, after.doubt, after.stopgap) == (law, None, False)


def test_a_new_loop_that_is_refused_waits_in_manual_beside_the_others(start):
    start({"level": tank(**FIXED)})
    after = start({"new": tank(2, tuning={"limits": {"deviation": 0.001}}), "level": tank(**FIXED)})
    assert (after.law, after.operating.mode) == (None, "manual") and after.doubt and after.forced


def test_a_trip_that_the_service_missed_is_an_alarm(start):
    loops = {"level": tank(**FIXED, after_fault="manual")}
    law = start(loops).law
    assert "lasting fault" in start(loops, running={"level": (Operating("manual", 50.0), law)}).forced
    assert start(loops).forced


def test_only_outputs_that_have_no_loop_any_more_are_left_behind(tmp_path):
    def file(*addresses):
        return load_config(write_config(tmp_path, {f"at {each}": tank(each) for each in addresses}))

    (tmp_path / "state").mkdir()
    left.remember(file(0, 2), edited=True)
    assert left.left_behind(file(2, 0, 4)) is None
    assert list(left.left_behind(file(0)).loops) == ["at 2"]
    left.forget(file(0).config)
    assert left.left_behind(file(0)) is None
