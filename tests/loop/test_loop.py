import logging
import math

import pytest

from steadyloop.control.bump import BumpTest
from steadyloop.control.law import Law
from steadyloop.loop.loop import Refused
from steadyloop.terms.messages import BumpTestEnded, Changed, Operating
from tests.loop.hand import PERIOD, REFUSED, SILENT, hand, largest_move

INTEGRAL_STEP = 2 * PERIOD  # the output's move in one scan, for each unit of error


def test_nothing_is_written_before_the_output_is_read_back(tmp_path):
    h = hand(tmp_path, output={"safe": 0})
    h.pv, h.registers = SILENT, [REFUSED]
    assert h.scan(50).output is None
    h.stop()
    assert h.writes == []


def test_a_start_goes_on_from_the_device_whatever_the_error(tmp_path):
    h = hand(tmp_path)
    h.pv, h.registers = 53.0, [71.0]
    h.scan()
    assert h.writes == [pytest.approx(71 + 3 * INTEGRAL_STEP)]


@pytest.mark.parametrize("garbage", [math.nan, math.inf, 3e28, 237.0])
def test_garbage_in_the_output_is_left_alone_until_an_operator_sets_it(tmp_path, garbage):
    h = hand(tmp_path)
    h.registers = [garbage]
    assert "outside its range" in h.scan(30).status
    assert h.writes == []
    h.loop.set_mode("manual")
    h.loop.set_output(30.0)
    assert h.scan(2).status == "ok"
    assert h.writes == [30, 30]


def test_an_empty_register_under_a_live_zero_starts_at_the_low_end(tmp_path):
    h = hand(tmp_path, output={"type": "uint16", "raw": [4000, 20000]})
    h.registers = [0]
    assert h.scan().status == "ok"
    assert h.writes == [4000]


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (math.nan, "NaN"),
        (math.inf, "infinite"),
        (105.1, "above 100"),
        (-5.1, "below 0"),
        (99.5, "broken sensor"),
        (REFUSED, "exception 4"),
    ],
)
def test_a_bad_pv_holds_then_goes_safe_then_resumes(tmp_path, caplog, raw, cause):
    h = hand(tmp_path, output={"safe": 10}, pv={"bad_values": [99.5]})
    h.scan(3)
    h.pv = raw
    sample = h.scan(10)
    assert cause in sample.status
    assert sample.pv is None
    assert set(h.writes) == {40}
    h.scan()
    assert h.output == 10
    h.scan(100)
    assert sum(cause in record.getMessage() for record in caplog.records) == 1

    h.pv, h.writes = 57.0, [10]
    assert h.scan(3).status == "ok"
    assert 0 < largest_move(h.writes) <= 7 * INTEGRAL_STEP + 1e-9


@pytest.mark.parametrize("pv", [-1.25, 103.125])
def test_a_pv_a_little_outside_its_range_is_good(tmp_path, pv):
    h = hand(tmp_path)
    h.pv = pv
    assert h.scan().pv == pv


def test_safe_is_not_sent_to_a_silent_device_but_is_to_one_that_refuses_reads(tmp_path):
    h = hand(tmp_path, output={"safe": 0})
    h.scan()
    h.pv, h.registers = SILENT, [SILENT]
    h.scan(30)
    assert h.writes == [40]
    h.pv, h.registers = REFUSED, [REFUSED]
    h.scan()
    assert h.writes == [40, 0]


def test_after_fault_manual_waits_at_safe_for_an_operator(tmp_path):
    h = hand(tmp_path, output={"safe": 10}, after_fault="manual", fault_after=0.5)
    h.scan()
    h.pv = math.nan
    assert h.scan(5).mode == "auto"
    assert h.scan().mode == "manual"
    assert h.told == [Changed("level", Operating("manual", 50))]
    h.pv = 60.0
    assert h.scan(20).output == 10


def test_in_manual_the_operator_keeps_the_valve_through_a_bad_pv(tmp_path):
    h = hand(tmp_path, output={"safe": 0})
    h.scan()
    h.pv = math.nan
    assert h.scan(20).output == 0
    h.loop.set_mode("manual")
    h.loop.set_output(33.0)
    assert h.scan(50).output == 33


def test_a_link_that_drops_every_other_scan_still_holds_the_level(tmp_path):
    h = hand(tmp_path)
    level = 50.0
    for scan in range(1200):
        h.pv = REFUSED if scan % 2 else level
        h.scan()
        level += -0.1 * (h.output - 50) * PERIOD
    assert (level, h.output) == pytest.approx((50, 50), abs=0.01)


def test_mode_changes_and_a_retune_are_bumpless(tmp_path):
    h = hand(tmp_path)
    h.control(1, load=10)
    h.loop.set_mode("manual")
    before = h.output
    h.control(3, load=10)
    assert h.output == before
    h.writes = [h.output]
    h.loop.set_mode("auto")
    h.scan()
    h.loop.set_law(Law("ip", -30, -1))
    h.scan()
    assert 0 < largest_move(h.writes) <= (h.pv - 50) * INTEGRAL_STEP + 8 * 0.1 * 10 * PERIOD


@pytest.mark.parametrize("obstacle", ["range", "rate", "write"])
def test_no_windup(tmp_path, obstacle):
    h = hand(tmp_path, output={"max_rate": 0.1} if obstacle == "rate" else {})
    h.scan()
    h.pv, h.write_fault = 60.0, REFUSED if obstacle == "write" else None
    sample = h.scan(500)
    assert sample.output == pytest.approx({"range": 100, "rate": 45, "write": 40}[obstacle])
    assert sample.saturated == (obstacle == "range")
    assert ("write failed" in sample.status) == (obstacle == "write")
    h.write_fault = None
    h.loop.set_setpoint(61.0)
    assert sample.output - INTEGRAL_STEP - 1e-9 <= h.scan().output < sample.output


def test_moves_smaller_than_a_count_add_up(tmp_path):
    h = hand(tmp_path, output={"type": "uint16", "raw": [0, 100]})
    h.pv = 50.05
    h.scan(500)
    assert h.output == 45
    assert all(isinstance(raw, int) for raw in h.writes)


def test_an_output_that_was_moved_meanwhile_is_taken_as_it_is(tmp_path, caplog):
    h = hand(tmp_path)
    h.scan()
    h.pv, h.registers = SILENT, [SILENT]
    h.scan()
    h.pv, h.registers, h.writes = 50.0, [75.0], []
    h.scan(5)
    assert set(h.writes) == {75}
    assert caplog.text.count("something else moved the output to 75") == 1


def test_in_manual_too_but_with_an_alarm_until_the_operator_acts(tmp_path):
    h = hand(tmp_path, Operating("manual", 50, 40.0))
    h.scan()
    h.pv, h.registers = SILENT, [SILENT]
    h.scan()
    with pytest.raises(Refused, match="no answer"):
        h.loop.set_output(10.0)
    h.pv, h.registers = 50.0, [75.0]
    assert h.scan(5).output == 75
    assert "not at 40" in h.scan(500).status and set(h.writes) == {40, 75}
    h.loop.set_output(70.0)
    assert (h.scan().status, h.output) == ("ok", 70)


def test_a_stored_manual_output_comes_back_without_a_bump(tmp_path):
    h = hand(tmp_path, Operating("manual", 50, 60.0), output={"safe": 40})
    assert h.scan(50).output == 60
    assert largest_move([40, *h.writes]) <= 0.5 + 1e-9


def test_a_minute_of_missed_scans_gives_no_kick_but_a_short_delay_keeps_p_action(tmp_path):
    h = hand(tmp_path)
    h.scan()
    h.pv = 55.0
    assert h.scan(missed=600).output == pytest.approx(40 + 5 * INTEGRAL_STEP)
    h.pv = 56.0
    assert h.scan(missed=4).output == pytest.approx(41 + 6 * INTEGRAL_STEP + 8)


@pytest.mark.parametrize("step", [lambda *_: 1 / 0, lambda *_: math.nan])
def test_a_failing_controller_is_a_fault_like_any_other(tmp_path, monkeypatch, caplog, step):
    h = hand(tmp_path, output={"safe": 10})
    h.scan()
    with monkeypatch.context() as patch:
        patch.setattr(type(h.loop.regulator._controller), "step", step)
        assert h.scan(5).status.startswith("controller:")
        assert h.output == 40
        assert h.scan(20).output == 10
    assert sum(record.levelno == logging.ERROR for record in caplog.records) == 1
    assert h.scan(2).status == "ok"
    assert h.output == 10


def test_the_setpoint_ramps(tmp_path):
    h = hand(tmp_path, setpoint_ramp=2)
    h.scan()
    h.loop.set_setpoint(55.0)
    assert h.scan(10).setpoint == pytest.approx(52)
    assert h.scan(20).setpoint == 55


def test_with_no_setpoint_the_first_good_pv_is_held(tmp_path):
    h = hand(tmp_path, setpoint=None, setpoint_limits=[10, 60])
    h.pv = SILENT
    assert h.scan().setpoint is None
    h.pv = 70.0
    assert h.scan().setpoint == 60
    assert h.told == [Changed("level", Operating("auto", 60))]


def test_feedforward_acts_at_once_and_its_loss_and_return_give_no_bump(tmp_path):
    signal = {"device": "plc", "table": "input", "address": 8, "type": "float32", "range": [0, 100], "gain": 0.5}
    h = hand(tmp_path, feedforward=signal)
    h.scan(2)
    h.signals["feedforward"] = 70.0
    assert h.scan().output == pytest.approx(50)
    h.signals["feedforward"], h.writes = REFUSED, []
    assert h.scan(30).status == "feedforward: exception 4"
    h.signals["feedforward"] = 20.0
    assert h.scan(3).status == "ok"
    assert h.writes == pytest.approx([50] * 33)


def bump_test(**changes):
    return BumpTest(**{"step": 10, "band": 5, "time_limit": 600, "period": PERIOD, "output_range": (0, 100)} | changes)


@pytest.mark.parametrize(
    ("trouble", "outcome"),
    [
        (lambda h: setattr(h, "pv", 70.0), "band"),
        (lambda h: setattr(h, "pv", math.nan), "NaN"),
        (lambda h: h.loop.set_setpoint(51.0), "operator"),
        (lambda h: h.loop.stop_bump_test("enough"), "enough"),
    ],
)
def test_a_bump_test_that_is_cut_short_glides_back(tmp_path, trouble, outcome):
    h = hand(tmp_path, mode="manual")
    h.scan()
    h.loop.start_bump_test(bump_test())
    assert h.scan(40).bump_test
    assert h.output == 50
    trouble(h)
    h.writes = [50]
    assert h.scan(22).bump_test is None
    assert h.output == 40
    assert largest_move(h.writes) <= 0.5 + 1e-6
    [ended] = [news for news in h.told if isinstance(news, BumpTestEnded)]
    assert outcome in ended.outcome


def test_choosing_manual_in_a_bump_test_leaves_the_valve_where_it_is(tmp_path):
    h = hand(tmp_path)
    h.scan()
    h.loop.start_bump_test(bump_test())
    h.scan(40)
    h.loop.set_mode("manual")
    assert h.scan(30).output == 50


@pytest.mark.parametrize("end", [lambda h: h.stop(), lambda h: h.stop(hold=True), lambda h: h.scan(50)])
def test_in_auto_a_bump_test_takes_its_step_back_though_the_pv_is_bad_and_at_a_stop(tmp_path, end):
    h = hand(tmp_path)
    h.scan()
    h.loop.start_bump_test(bump_test())
    assert (h.scan(40).state, h.output) == ("test", 50)
    h.pv = math.nan
    end(h)
    assert h.output == 40


def test_a_valve_parked_outside_the_range_is_left_there_in_manual(tmp_path):
    h = hand(tmp_path, mode="manual", output={"range": [20, 80]})
    h.registers = [5.0]
    assert h.scan(10).output == 5
    assert h.writes == []
    h.loop.set_output(30.0)
    assert h.scan().output == 30


def test_control_resumes_in_the_first_good_scan(tmp_path):
    h = hand(tmp_path, period=5)
    h.scan()
    h.pv = math.nan
    h.scan(2)
    h.pv = 51.0
    assert h.scan().output == pytest.approx(40 + 2 * 5)  # integral action alone


def test_a_pv_that_is_mostly_bad_goes_safe_and_does_not_flood_the_log(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    h = hand(tmp_path, output={"safe": 5})
    for scan in range(400):
        h.pv = math.nan if scan % 4 else 50.0
        h.scan()
    assert h.output == 5
    assert len(caplog.records) == 12
    h.pv = 50.0
    h.scan(110)
    assert caplog.records[-1].getMessage() == "level: ok"


def test_separate_faults_are_timed_separately(tmp_path):
    h = hand(tmp_path, output={"safe": 5})
    for _ in range(5):
        h.pv = 50.0
        h.scan(3)
        h.pv = math.nan
        h.scan(9)
    assert set(h.writes) == {40}


def test_a_write_whose_reply_is_lost_does_not_cost_the_manual_output(tmp_path):
    h = hand(tmp_path, mode="manual", output={"max_rate": 5})
    h.scan()
    h.loop.set_output(60.0)
    h.scan(3)
    h.write_fault = SILENT
    h.scan()
    h.write_fault, h.registers = None, [42.0]
    assert h.scan(50).output == 60


@pytest.mark.parametrize("device", ["one write behind", "whole numbers"])
def test_a_read_back_that_differs_for_a_reason_does_not_stall_control(tmp_path, device):
    h = hand(tmp_path, output={"range": [30, 50]})
    h.pv = 50.75 if device == "whole numbers" else 52.0
    h.scan(2)
    for _ in range(18):
        h.loop.actuators[0].read_back(round(h.writes[-1]) if device == "whole numbers" else h.writes[-2])
        h.scan()
    assert (h.output, h.sample.status) == (pytest.approx(40 + 20 * (h.pv - 50) * INTEGRAL_STEP), "ok")


def test_a_link_on_which_every_scan_is_late_keeps_its_p_action(tmp_path):
    h = hand(tmp_path)
    h.scan(3, missed=12)
    h.pv = 51.0
    assert h.scan(missed=13).output == pytest.approx(40 + 8 + INTEGRAL_STEP)


def test_feedforward_that_max_rate_holds_back_still_arrives(tmp_path):
    signal = {"device": "plc", "table": "input", "address": 8, "type": "float32", "range": [0, 100], "gain": 1}
    h = hand(tmp_path, feedforward=signal, output={"max_rate": 5})
    h.scan(2)
    h.signals["feedforward"] = 65.0
    assert h.scan(40).output == pytest.approx(55)
    assert largest_move(h.writes) <= 0.5 + 1e-9


def test_in_manual_each_output_has_a_value_of_its_own(tmp_path):
    model = {"kind": "first_order", "gain": 1, "time_constant": 5, "dead_time": 1}
    steam = {"device": "plc", "table": "holding", "address": 4, "type": "float32", "range": [0, 100], "safe": 0}
    auxiliary = {"high": {"output": steam, "rest": 0, "model": model | {"time_constant": 20}}}
    h = hand(tmp_path, controller="flexible", model=model, gains=None, tuning={"lambda": 3}, auxiliary=auxiliary)
    h.registers = [100.0, 45.0]
    h.scan()
    h.loop.set_mode("manual")
    h.loop.set_output(100.0)
    assert h.scan(20).auxiliary == pytest.approx([45], abs=0.1)
    h.loop.set_output(10.0)
    assert (h.scan(100).output, h.sample.auxiliary) == (10, (45,))
    h.loop.set_auxiliary(("high", 20.0))
    assert (h.scan().output, h.sample.auxiliary) == (10, (20,))


def test_an_interlock_does_not_keep_a_trip_from_the_auxiliaries(tmp_path):
    model = {"kind": "first_order", "gain": 1, "time_constant": 5, "dead_time": 1}
    steam = {"device": "plc", "table": "holding", "address": 4, "type": "float32", "range": [0, 100], "safe": 0}
    keys = {"auxiliary": {"high": {"output": steam, "rest": 0, "model": model}}, "tuning": {"lambda": 3}}
    track = {"when": {"device": "plc", "table": "discrete", "address": 0}, "value": 30}
    h = hand(tmp_path, controller="flexible", model=model, gains=None, track=track, **keys)
    h.registers, h.signals["track.when"] = [100.0, 45.0], 1
    h.scan(50)
    assert h.registers == [30, 45]
    h.pv = math.nan
    h.scan(50)
    assert h.registers == [30, 0]


LEAD_LAG = {"device": "plc", "table": "input", "address": 8, "type": "float32", "range": [0, 100], "gain": 2}
LEAD_LAG |= {"lead": 3, "lag": 1, "delay": 0.2}


def fed(folder, values):
    h, moves = hand(folder, feedforward=LEAD_LAG), []
    for h.signals["feedforward"] in values:
        moves.append(h.scan().output - 40)
    return moves


@pytest.mark.parametrize("bad", [REFUSED, math.nan, math.inf])
def test_nothing_moves_at_the_first_feedforward_value_or_when_the_signal_goes_or_returns(tmp_path, bad):
    moves = fed(tmp_path, [70.0] * 5 + [bad] * 5 + [20.0] * 50 + [21.0] * 300)
    assert not any(moves[:60]) and moves[-1] == pytest.approx(2)


def test_a_feedforward_move_under_way_ends_as_it_would_have(tmp_path):
    lost, kept = ([10.0, 11.0] + [rest] * 50 for rest in (REFUSED, 11.0))
    assert fed(tmp_path, lost) == pytest.approx(fed(tmp_path, kept))


def test_a_feedforward_signal_that_has_long_flickered_gives_no_kick_when_it_is_steady_again(tmp_path):
    assert not any(fed(tmp_path, [10.0] * 5 + [REFUSED, 30.0] * 100 + [30.0] * 10))


def test_feedforward_acts_on_what_its_signal_did_while_the_scan_was_held_up(tmp_path):
    h = hand(tmp_path, period=1, feedforward=LEAD_LAG | {"lead": 0, "lag": 0, "delay": 0})
    h.scan(5)
    h.signals["feedforward"] += 10
    assert h.scan(missed=15).output == pytest.approx(60)
