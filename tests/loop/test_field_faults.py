"""What loose wires, PLCs and gateways do to a loop, at a fast and at a slow period."""

import math
import struct

import pytest

from steadyloop.loop.loop import Refused
from steadyloop.records.alarms import Alarms
from steadyloop.settings.settings import restore
from steadyloop.station.station import Station
from tests.loop.hand import REFUSED, SILENT, fixed, hand, hands, largest_move
from tests.loop.machine import CONTROLLERS, SLOW
from tests.rig import merged

periods = pytest.mark.parametrize("period", [0.1, 1])
SIGNAL = {"device": "plc", "table": "input", "address": 8, "type": "float32", "range": [0, 100], "gain": 0.5}


def watched(folder, period=0.1, **changes):
    """A tank's loop with the real alarms; `h.alarms()` names those that are active."""
    h = hand(folder, period=period, gains={"kp": -7, "ki": -0.7}, **{"output": {"safe": 0}} | changes)
    station = Station(h.config, restore(h.config, {}))
    alarms = Alarms(station, None, lambda entry: None)
    h.listener = lambda sample: station.take_samples([sample])
    h.alarms = lambda: {alarm.name for alarm in alarms.of("level") if alarm.active}
    h.scan(3)
    return h


def play(h, *pvs):
    for h.pv in pvs:
        h.scan()


@periods
@pytest.mark.parametrize("wild", [0.0, 100.0])
@pytest.mark.parametrize("after", [(), (math.nan,), (math.nan,) * 3], ids=["alone", "and a gap", "and a longer gap"])
def test_one_wild_reading_leaves_the_valve_where_it_was(tmp_path, period, wild, after):
    h = watched(tmp_path, period)
    play(h, wild, *after, 50.0, 50.0)
    assert h.output == pytest.approx(40, abs=1)


@pytest.mark.parametrize("fault", [REFUSED, SILENT])
@pytest.mark.parametrize(("first", "count"), [(0, 1), (1, 1), (1, 8), (-5, 6)])
def test_so_does_one_beside_writes_that_fail(tmp_path, fault, first, count):
    h = watched(tmp_path)
    for scan in range(-6, 12):
        h.write_fault = fault if first <= scan < first + count else None
        play(h, 45.0 if scan == 0 else 50.0)
    assert h.output == pytest.approx(40, abs=3)


@periods
def test_a_valve_that_the_plc_holds_is_shown_alarmed_and_released_without_a_bump(tmp_path, period):
    h = watched(tmp_path, period)
    h.held, h.registers = True, [20.0]
    h.control(3)
    assert (h.sample.output, h.sample.state) == (20, "follow")
    h.control(8)
    assert "holds it" in h.sample.status and "bad_output" in h.alarms()
    h.held, h.writes, error = False, [20.0], h.pv - 50
    h.scan(3)
    assert h.sample.status == "ok" and largest_move(h.writes) <= 0.7 * period * error + 0.01


@periods
def test_a_valve_that_is_held_where_it_was_is_found_too(tmp_path, period):
    h = watched(tmp_path, period)
    h.held, h.pv = True, 52.0
    assert h.scan(round(4 / period)).state == "follow" and h.sample.output == 40


def test_in_manual_an_entry_that_the_plc_ignores_is_alarmed_also_after_it_lets_go(tmp_path):
    h = watched(tmp_path, mode="manual")
    h.held = True
    h.loop.set_output(60.0)
    assert h.scan(50).output == 40 and h.alarms() == {"bad_output"}
    h.held = False
    h.scan(20)
    assert h.alarms() == {"output_moved"} and h.output == pytest.approx(40, abs=0.01)


def test_a_plc_that_caps_the_valve_is_followed_and_left_when_the_error_turns(tmp_path):
    h = watched(tmp_path)
    h.pv = 52.0
    for _ in range(100):
        h.scan()
        h.registers[0] = min(h.output, 42.0)
    assert (h.sample.output, h.sample.state) == (42, "follow")
    h.loop.set_setpoint(54.0)
    assert h.scan(20).status == "ok" and h.output < 42


@periods
def test_an_output_that_something_else_drives_is_not_fought_over(tmp_path, period):
    h = watched(tmp_path, period)
    h.held = True
    for step in range(15):
        h.registers[0] = 45.0 + 3 * step
        h.scan()
    assert (h.sample.output, h.sample.state) == (h.output, "follow")


@periods
@pytest.mark.parametrize("mode", ["auto", "manual"])
@pytest.mark.parametrize("wrong", [0.0, math.nan])
def test_one_wrong_read_back_is_not_adopted(tmp_path, period, mode, wrong):
    h = watched(tmp_path, period, mode=mode)
    h.replies = [wrong]
    assert h.scan(20).status == "ok" and set(h.writes) == {40} and not h.replies


@pytest.mark.parametrize("device", ["a second behind", "tenths"])
def test_a_slow_or_rounding_gateway_is_no_foreign_writer(tmp_path, device):
    h, states = watched(tmp_path), set()
    h.pv, h.writes = 52.0, [40.0] * 9
    for _ in range(100):
        h.replies = [h.writes[-9] if device == "a second behind" else round(h.output, 1)]
        states.add(h.scan().state)
    assert states == {"control"}


def test_a_register_that_does_not_read_back_can_be_declared(tmp_path):
    h = watched(tmp_path, output={"safe": 0, "read_back": False})
    h.pv, h.replies = 51.0, [0.0] * 100
    assert {h.scan().state for _ in range(50)} == {"control"} and h.output > 45


def test_a_bad_value_matches_as_a_32_bit_float(tmp_path):
    h = watched(tmp_path, pv={"range": [0, 1000], "bad_values": [999.9]})
    play(h, *struct.unpack("f", struct.pack("f", 999.9)))
    assert "broken sensor" in h.sample.status and h.output == 40


@periods
@pytest.mark.parametrize("after_fault", ["resume", "manual"])
def test_a_pv_that_is_bad_in_every_other_scan_raises_its_alarm_and_trips_nothing(tmp_path, period, after_fault):
    h = watched(tmp_path, period, after_fault=after_fault)
    play(h, *[math.nan, 50.0] * 15)
    assert (set(h.writes), h.sample.mode, h.alarms()) == ({40}, "auto", {"bad_pv"})


def test_one_glitch_raises_nothing_and_a_loose_wire_does(tmp_path):
    h = watched(tmp_path)
    play(h, *[math.nan, *[50.0] * 20] * 20)
    assert h.alarms() == set()
    play(h, *[math.nan, *[50.0] * 4] * 12)
    assert h.alarms() == {"bad_pv"}


@periods
def test_a_trip_has_its_alarm_in_the_same_scan_and_says_where_the_valve_went(tmp_path, period):
    h = watched(tmp_path, period)
    h.pv = math.nan
    while h.scan().state == "hold":
        assert (h.output, h.alarms()) == (40, set())
    assert (h.sample.state, h.output, h.alarms()) == ("safe", 0, {"bad_pv"})
    assert "sent to safe (0)" in h.sample.causes[1].text


def test_auto_is_refused_with_a_bad_pv_and_does_not_inherit_its_time(tmp_path):
    h = watched(tmp_path, mode="manual")
    play(h, *[math.nan] * 80)
    with pytest.raises(Refused, match="NaN"):
        h.loop.set_mode("auto")
    play(h, 50.0)
    h.loop.set_mode("auto")
    play(h, *[math.nan] * 5)
    assert (h.sample.state, h.output) == ("hold", 40)


def test_refused_writes_lend_a_bad_pv_no_time_and_neither_hides_the_other(tmp_path):
    h = watched(tmp_path)
    h.write_fault = REFUSED
    h.scan(20)
    h.write_fault = None
    play(h, math.nan, 50.0)
    assert h.output == 40
    h.write_fault = REFUSED
    play(h, *[math.nan] * 30)
    assert h.alarms() == {"bad_pv", "bad_output"}


def test_safe_is_still_sent_when_its_first_write_fails_as_the_loop_goes_to_manual(tmp_path):
    h = watched(tmp_path, after_fault="manual")
    play(h, *[math.nan] * 10)
    h.write_fault = REFUSED
    assert h.scan().mode == "manual"
    h.write_fault = None
    assert (h.scan(3).state, h.output) == ("manual", 0)


def test_a_refused_write_now_and_then_does_not_put_off_the_deviation_alarm(tmp_path):
    h = watched(tmp_path, alarms={"deviation": 0.5, "delay": 5})
    for scan in range(51):
        h.write_fault = REFUSED if scan % 40 == 20 else None
        play(h, 50.8)
    assert h.alarms() == {"deviation"}


def test_process_alarms_work_without_the_feedforward_signal(tmp_path):
    h = watched(tmp_path, feedforward=SIGNAL, alarms={"deviation": 2})
    h.signals["feedforward"] = math.nan
    play(h, *[60.0] * 120)
    assert (h.sample.state, h.alarms()) == ("control", {"deviation", "saturated", "fault"})


@pytest.mark.parametrize("gap", [1, 3, 6])
def test_a_gap_on_a_ramp_leaves_nothing_behind_in_a_pid(tmp_path, gap):
    def last_output(gap):
        h = hand(tmp_path, controller="pid", gains={"kp": -2, "ki": 0, "kd": -8})
        play(h, *[math.nan if 30 <= scan < 30 + gap else 50 + 0.1 * min(scan, 60) for scan in range(150)])
        return h.output

    assert last_output(gap) == pytest.approx(last_output(0), abs=0.05)


@pytest.mark.parametrize("obstacle", ["limit", "refusal", "held"])
def test_a_longer_time_without_the_valve_does_not_lengthen_the_recovery(tmp_path, obstacle):
    def recovery(seconds):
        h = watched(tmp_path)
        h.pv, h.write_fault, h.held = 60.0, REFUSED if obstacle == "refusal" else None, obstacle == "held"
        h.scan(seconds * 10)
        h.write_fault, h.held, h.writes = None, False, []
        h.control(30)
        return h.writes

    assert recovery(600) == pytest.approx(recovery(60), abs=0.1)


@periods
@pytest.mark.parametrize("controller", ["ip", "pid"])
@pytest.mark.parametrize(
    "readings",
    [
        (35.0, *[math.nan] * 30),
        (35.0, 20.0, *[math.nan] * 3),
        (35.0, 35.0, 20.0, *[math.nan] * 30),
        (*[math.nan] * 5, 10.0, 25.0, 40.0),
        (45.0, 35.0, *[math.nan] * 30, 10.0, 25.0, 40.0),
    ],
    ids=["one, and a trip", "two", "three, and a trip", "after the gap", "on both sides"],
)
def test_a_transmitter_that_slides_out_and_back_leaves_the_valve_where_it_was(tmp_path, period, controller, readings):
    h = hand(tmp_path, period=period, controller=controller, gains={"kp": -2, "ki": -0.001}, output={"safe": "hold"})
    play(h, *[50.0, 50.02, 49.98] * 15, *readings, 50.0, 50.02, 49.98)
    assert h.output == pytest.approx(40, abs=1)


@pytest.mark.parametrize(("found", "then", "move"), [(30, 50, -40), (0, 30, -60), (0, 50, 0)])
def test_only_a_jump_from_zero_to_the_old_value_is_taken_for_a_boot(tmp_path, found, then, move):
    h = hand(tmp_path, gains={"kp": 2, "ki": 0.001}, output={"safe": "hold"})
    h.registers[0] = 80.0
    play(h, *[50.0] * 40, *[math.nan] * 30, *[found] * 25, then)
    assert h.output == pytest.approx(80 + move, abs=1)


def test_max_rate_holds_from_where_the_valve_is_when_writes_were_ignored_and_then_failed(tmp_path):
    h = watched(tmp_path, mode="manual", output={"max_rate": 20})
    h.held = True
    h.loop.set_output(20.0)
    h.scan(3)
    h.write_fault = SILENT
    h.scan(4)
    h.held, h.write_fault, h.writes = False, None, [40.0]
    h.scan(3)
    assert largest_move(h.writes) <= 2


@pytest.mark.parametrize("after", [(50.0, 50.0, 49.98), (50.02, 49.98, 50.0), (49.98, 50.0, 50.02)])
def test_noise_does_not_cancel_the_way_back_that_refused_writes_have_held_up(tmp_path, after):
    h = hand(tmp_path, period=1, gains={"kp": -5, "ki": -0.001}, output={"max_rate": 20})
    play(h, 50.0, 50.0, 50.0, 0.0)
    h.write_fault = REFUSED
    play(h, *after[:2])
    h.write_fault = None
    play(h, *after[2:], 50.0, 50.0)
    assert h.output == pytest.approx(40, abs=1)


def test_and_when_the_valve_is_found_between_the_last_good_write_and_a_failed_one(tmp_path):
    h = watched(tmp_path, 1, mode="manual", output={"max_rate": 20})
    h.write_fault = REFUSED
    h.loop.set_output(0.0)
    h.scan()
    h.registers[0], h.write_fault, h.writes = 25.0, None, [25.0]
    h.scan(3)
    assert largest_move(h.writes) <= 20 and h.output == 0


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_a_retune_between_a_wild_reading_and_the_next_leaves_the_valve_where_it_was(tmp_path, controller):
    h = hands(
        tmp_path, {"level": merged(fixed(period=1, controller=controller) | {"model": SLOW}, CONTROLLERS[controller])}
    )["level"]
    play(h, 50.0, 50.0, 100.0)
    h.loop.set_law(h.loop.regulator.law)
    play(h, *[50.0] * 10)
    assert h.output == pytest.approx(40, abs=6)


def test_a_valve_that_was_moved_while_writes_failed_is_taken_up_without_a_bump(tmp_path):
    h = watched(tmp_path, output={"safe": 10, "max_rate": 20})
    h.write_fault = REFUSED
    play(h, *[math.nan] * 15)
    h.registers[0] = 20.0
    play(h, *[50.0] * 10)
    h.write_fault = None
    play(h, *[50.0] * 10)
    assert h.output == pytest.approx(20)
