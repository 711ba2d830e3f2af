"""Checks on the PV, a second transmitter, interlocks, remote setpoints, and actuators that are not a plain valve."""

import itertools
import math
import random

import pytest

from steadyloop.loop.loop import Refused
from steadyloop.terms.messages import BumpTestEnded
from tests.loop.hand import REFUSED, TANK, hand, largest_move
from tests.loop.test_field_faults import play, watched
from tests.loop.test_loop import bump_test

POINT = {"device": "plc", "table": "input", "address": 6, "type": "float32", "range": [0, 100]}
SWITCH = {"device": "plc", "table": "discrete", "address": 0}
RELAY = {"table": "coil", "type": None, "safe": 0}


@pytest.mark.parametrize(("raw", "good"), [(3600, False), (3799, False), (3800, True), (20500, True), (21000, False)])
def test_namur_failure_currents_are_bad(tmp_path, raw, good):
    h = hand(tmp_path, pv={"type": "int16", "raw": [4000, 20000], "valid": [-1.25, 103.125]})
    play(h, raw)
    assert (h.sample.pv is not None) == good


def test_a_jump_is_a_bad_scan_until_three_readings_agree(tmp_path):
    h = watched(tmp_path, pv={"max_rate": 2})
    play(h, 70.0, 50.0, 20.0, 90.0, 30.0, 50.0)
    assert set(h.writes) == {40}
    seen = []
    for pv in (60.0, 60.1, 60.0):
        play(h, pv)
        seen.append(h.sample.pv)
    assert seen == [None, None, 60]


def test_declared_noise_and_a_move_during_a_gap_are_no_jump(tmp_path):
    h, noise = watched(tmp_path, pv={"max_rate": 0.5, "noise": 0.2}, mode="manual"), random.Random(1)
    for _ in range(2000):
        play(h, round(50 + noise.gauss(0, 0.2), 2))
        assert h.sample.pv is not None
    play(h, *[math.nan] * 200, 58.0)
    assert h.sample.pv == 58


@pytest.mark.parametrize("model", [TANK, None], ids=["with a model", "without"])
def test_a_frozen_reading_is_bad_until_it_changes(tmp_path, model):
    h = watched(tmp_path, pv={"frozen_after": 3}, model=model, output={"safe": "hold"})
    play(h, *[50.0] * 600)
    assert h.sample.status == "ok", "at rest"
    h.loop.set_setpoint(47.0)
    play(h, *[50.0] * 29)
    assert h.sample.status == "ok", "the output has not had its time"
    play(h, *[50.0] * 100)
    assert "frozen" in h.sample.status and h.output < 50 and h.alarms() == {"bad_pv"}
    play(h, 49.9)
    assert h.sample.status == "ok"


@pytest.mark.parametrize(("edit", "frozen"), [({"valid": [0, 100]}, True), ({"address": 8}, False)])
def test_an_edit_does_not_hide_that_the_same_transmitter_has_frozen(tmp_path, edit, frozen):
    h, noise = hand(tmp_path), random.Random(1)
    play(h, *(50 + noise.gauss(0, 0.05) for _ in range(200)))
    old, new = h.loop, hand(tmp_path, pv=edit).loop
    new.take_over(old)
    h.connect(new)
    assert ("frozen" in h.scan(150).status) == frozen


def test_a_coarse_reading_of_a_healthy_tank_is_never_frozen(tmp_path):
    h, level = watched(tmp_path, pv={"frozen_after": 2, "type": "int16", "raw": [0, 100]}), 50.0
    for scan in range(6000):
        play(h, round(level))
        level += -0.1 * (h.output - 40 - (scan > 500) * 3) * 0.1
        assert h.sample.status == "ok"


def test_the_loop_changes_to_its_backup_and_back_without_a_bump(tmp_path):
    h = watched(tmp_path, pv={"backup": POINT})
    h.signals["pv.backup"] = 51.0
    play(h, 50.0, *[math.nan] * 15)
    assert (h.sample.pv, h.sample.state, h.alarms()) == (51, "control", {"backup"}) and "backup" in h.sample.status
    play(h, *[50.0] * 20)
    assert (h.sample.pv, h.sample.status, h.alarms()) == (50, "ok", set())
    assert largest_move(h.writes) <= 0.07 + 1e-6


def test_a_change_of_transmitter_ends_a_bump_test(tmp_path):
    h = watched(tmp_path, pv={"backup": POINT})
    h.loop.start_bump_test(bump_test())
    h.signals["pv.backup"] = 52.0
    play(h, 50.0, *[math.nan] * 5)
    assert ["other transmitter" in each.outcome for each in h.told if isinstance(each, BumpTestEnded)] == [True]


def test_two_transmitters_that_disagree_or_both_fail(tmp_path):
    h = watched(tmp_path, pv={"backup": POINT | {"tolerance": 2}})
    h.signals["pv.backup"] = 53.0
    assert h.scan(15).pv == 50 and h.alarms() == {"disagree"}
    h.signals["pv.backup"] = REFUSED
    assert h.scan(15).state == "control" and h.alarms() == {"backup"}
    play(h, *[math.nan] * 10)
    assert h.sample.state == "hold"
    assert h.scan().state == "safe" and h.alarms() == {"backup", "bad_pv"}


@pytest.mark.parametrize("mode", ["auto", "manual"])
@pytest.mark.parametrize(("value", "output"), [(5, 5), ("hold", 40), (POINT, 77)])
def test_an_interlock_takes_the_output_and_control_goes_on_from_there(tmp_path, mode, value, output):
    shape = {"safe": 0, "max_rate": 1, "limits": [15, 100]}
    h = watched(tmp_path, mode=mode, track={"when": SWITCH, "value": value}, output=shape)
    if mode == "manual":
        h.loop.set_output(40.0)
    h.signals |= {"track.when": 1, "track.value": 77.0}
    assert (h.scan().state, h.output) == ("track", output)
    play(h, *[55.0] * 200, *[math.nan] * 20, 55.0)
    assert h.output == output and h.sample.status != "ok"
    for command, argument in ((h.loop.set_output, 30.0), (h.loop.start_bump_test, bump_test())):
        with pytest.raises(Refused):
            command(argument)
    h.signals["track.when"] = 0
    assert h.scan(2).status == "ok" and h.output == pytest.approx(output + 0.2 * (mode == "auto"))


def test_an_unreadable_interlock_keeps_its_last_value_and_one_never_read_holds(tmp_path):
    h = watched(tmp_path, track={"when": SWITCH | {"invert": True}, "value": 5})
    h.signals["track.when"] = REFUSED
    assert h.scan(15).state == "track" and h.alarms() == {"fault"}
    h = hand(tmp_path, track={"when": SWITCH, "value": 5})
    h.pv, h.signals["track.when"] = 60.0, REFUSED
    assert (h.scan(30).state, h.output) == ("hold", 40)


def test_a_remote_setpoint_has_its_ratio_and_limits_and_goes_safe_without_its_signal(tmp_path):
    h = watched(tmp_path, mode=None, remote_setpoint=POINT | {"ratio": 0.5, "bias": 20}, setpoint_limits=[10, 60])
    assert (h.sample.mode, h.sample.setpoint) == ("cascade", 45)
    h.loop.set_ratio(2.0)
    assert h.scan().setpoint == 60
    h.signals["remote_setpoint"] = math.nan
    assert (h.scan(10).setpoint, h.sample.state, h.alarms()) == (60, "control", set())
    assert (h.scan().state, h.output, h.alarms()) == ("safe", 0, {"fault"})
    h.loop.set_mode("auto")
    assert (h.scan().setpoint, h.sample.status) == (60, "ok")


def test_a_plain_remote_setpoint_outlasts_its_signal(tmp_path):
    h = watched(tmp_path, mode=None, remote_setpoint=POINT)
    h.signals["remote_setpoint"] = math.nan
    assert (h.scan(15).setpoint, h.sample.state, h.alarms()) == (50, "control", {"fault"})


def test_the_controller_keeps_the_limits_and_safe_and_manual_do_not(tmp_path):
    h = watched(tmp_path, output={"safe": 0, "limits": [15, 90]})
    play(h, *[40.0] * 120)
    assert h.output == 15 and "saturated" in h.alarms()
    play(h, *[math.nan] * 11)
    assert h.output == 0
    play(h, 50.0)
    assert h.output == 15
    h.loop.set_mode("manual")
    h.loop.set_output(100.0)
    assert h.scan().output == 100


def test_a_curve_lies_between_the_demand_and_the_register(tmp_path):
    h = hand(tmp_path, mode="manual", output={"curve": [[0, 0], [20, 60], [100, 100]]})
    h.registers = [30.0]
    assert h.scan().output == pytest.approx(10)
    h.loop.set_output(60.0)
    assert (h.scan(30).output, h.output, h.sample.status) == (60, pytest.approx(80), "ok")


def test_a_least_move_rests_the_valve_and_still_holds_the_level(tmp_path):
    def run(min_move):
        h, noise, level, worst = watched(tmp_path, output={"safe": 0, "min_move": min_move}), random.Random(1), 50.0, 0
        for scan in range(3000):
            play(h, round(level + noise.gauss(0, 0.02), 2) if scan % 50 else math.nan)
            level += -0.1 * (h.output - 45) * 0.1
            worst = max(worst, abs(level - 50) * (scan > 1000))
            assert h.sample.output == h.output
        return [abs(b - a) for a, b in itertools.pairwise(h.writes) if a != b], worst

    (moves, worst), (free_moves, _) = run(1.5), run(None)
    assert min(moves) >= 1.5 and len(moves) < len(free_moves) / 20 and worst < 0.5


def test_a_least_move_keeps_max_rate_and_reaches_the_end_and_an_operators_entry(tmp_path):
    h = watched(tmp_path, output={"safe": 0, "min_move": 7, "max_rate": 10})
    play(h, *[55.0] * 300)
    assert h.output == 100 and largest_move(h.writes) <= 1 + 1e-9
    h.loop.set_mode("manual")
    h.loop.set_output(99.5)
    assert h.scan(2).output == h.output == 99.5


def relay(folder, **pulse):
    h = hand(folder, mode="manual", output=RELAY | {"pulse": {"cycle": 2} | pulse})
    h.registers = [0]
    h.scan()
    return h


@pytest.mark.parametrize("demand", [0, 2, 13, 50, 87, 98, 100])
@pytest.mark.parametrize("least", [{}, {"min_on": 0.5, "min_off": 0.7}])
def test_pulses_have_the_right_mean_and_keep_their_least_times(tmp_path, demand, least):
    h = relay(tmp_path, **least)
    h.loop.set_output(float(demand))
    h.writes = []
    assert {h.scan().status for _ in range(4000)} == {"ok"} and h.sample.output == demand
    assert 100 * sum(h.writes) / 4000 == pytest.approx(demand, abs=0.4)
    runs = [(on, len(list(run)) / 10) for on, run in itertools.groupby(h.writes)][1:-1]
    assert all(time >= least.get("min_on" if on else "min_off", 0) for on, time in runs) and len(runs) <= 400


def test_pulses_keep_the_mean_of_a_demand_that_keeps_changing(tmp_path):
    h, draw, demands = relay(tmp_path, min_on=0.4, min_off=0.4), random.Random(2), []
    h.writes = []
    for _ in range(1000):
        h.loop.set_output(demand := draw.uniform(5, 60))
        h.scan(7)
        demands.append(demand)
    assert 100 * sum(h.writes) / 7000 == pytest.approx(sum(demands) / 1000, abs=0.5)


@pytest.mark.parametrize("invert", [False, True])
@pytest.mark.parametrize("end", ["trip", "stop", "stop with hold"])
def test_a_trip_or_a_stop_ends_a_pulse_at_once(tmp_path, invert, end):
    h = hand(tmp_path, output=RELAY | {"pulse": {"cycle": 60, "min_on": 20}, "invert": invert})
    h.registers, h.pv = [int(invert)], 80.0
    h.scan(20)
    assert h.output == (not invert)
    if end == "trip":
        play(h, *[math.nan] * 11)
    else:
        h.stop(hold=end != "stop")
    assert h.output == invert


def test_a_relay_that_the_plc_holds_off_is_found_and_winds_nothing_up(tmp_path):
    h = hand(tmp_path, output=RELAY | {"pulse": {"cycle": 2}})
    h.registers, h.pv, h.held = [0], 52.0, True
    h.scan(200)  # a pulse must last from one read-back to the next
    demand, samples = h.loop.output.applied, [h.scan() for _ in range(500)]
    assert {(sample.state, sample.output) for sample in samples} == {("follow", 0)}
    h.held = False
    assert h.scan(30).status == "ok" and h.sample.output < demand + 3 * 4


def test_times_may_stand_for_the_gains(tmp_path):
    law = hand(tmp_path, controller="pid", gains={"kp": -4, "ki": None, "ti": "0.5 min", "td": 2}).loop.regulator.law
    assert (law.ki, law.kd) == pytest.approx((-4 / 30, -8))


@pytest.mark.parametrize("controller", ["ip", "pid", "smith"])
@pytest.mark.parametrize("max_rate", [None, 20])
def test_a_pump_that_starts_below_its_limit_has_its_p_action_at_once(tmp_path, controller, max_rate):
    shape, gains = {"limits": [15, 100], "max_rate": max_rate}, {"kp": -2, "ki": -0.001}
    h = hand(tmp_path, controller=controller, model=TANK, gains=gains, track={"when": SWITCH, "value": 0}, output=shape)
    h.signals["track.when"] = 1
    play(h, *[50.0] * 20)
    h.signals["track.when"] = 0
    play(h, *[50.0] * 20, *(50 + step / 10 for step in range(1, 51)), *[55.0] * 5)
    assert h.output == pytest.approx(15 + 2 * 5, abs=0.7)


@pytest.mark.parametrize("mode", ["manual", "auto"])
@pytest.mark.parametrize("held_at", [0, 1])
def test_a_relay_goes_on_with_its_share_after_the_plc_has_held_it(tmp_path, mode, held_at):
    h = relay(tmp_path, cycle=20)
    h.loop.set_output(40.0)
    h.scan()
    h.loop.set_mode(mode)
    h.scan(100)
    h.registers, h.held = [held_at], True
    assert (h.scan(400).state, h.sample.output) == ("follow", 100 * held_at)
    h.held = False
    assert h.scan(220).status == "ok"
    h.writes = []
    assert h.scan(1000).output == 40 and sum(h.writes) == pytest.approx(400, abs=2)


def test_a_reading_that_freezes_at_rest_is_found_by_its_backup(tmp_path):
    h, noise = watched(tmp_path, pv={"frozen_after": 3, "backup": POINT | {"frozen_after": 3}}), random.Random(3)
    for scan in range(700):
        h.signals["pv.backup"] = round(50 + max(scan - 600, 0) / 20 + noise.gauss(0, 0.1), 2)
        assert h.scan().status == "ok" or scan > 630
    assert "frozen" in h.sample.status and h.sample.pv > 54 and h.alarms() == {"backup"}


@pytest.mark.parametrize("period", [0.1, 1])
def test_the_backup_takes_back_what_a_dying_transmitter_did(tmp_path, period):
    h = hand(tmp_path, period=period, gains={"kp": -2, "ki": -0.001}, pv={"backup": POINT, "valid": [-1.25, 103.125]})
    play(h, *[50.0] * 20, 35.0, 20.0, 5.0, *[-2.5] * 3)
    assert h.sample.pv == 50 and h.output == pytest.approx(40, abs=1)


@pytest.mark.parametrize(("scans", "step"), [(10, 0.75), (25, 0.4)])
def test_the_stairs_of_a_slow_transmitter_are_no_jumps(tmp_path, scans, step):
    h = watched(tmp_path, pv={"max_rate": 1.5}, mode="manual")
    for stair in range(20):
        h.pv = 50 + stair * step
        assert None not in [h.scan().pv for _ in range(scans)] or stair < 3
        assert not h.alarms()
    play(h, h.pv + 3)
    assert h.sample.pv is None
