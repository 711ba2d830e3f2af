import logging

from steadyloop.terms.signals import STATES
from tests.loop import station_machine
from tests.loop.machine import run


def test_the_invariants_hold_in_any_sequence_of_faults_and_commands_and_every_state_is_reached(caplog):
    caplog.set_level(logging.CRITICAL)
    assert set().union(*map(run, range(250))) == set(STATES) - {"override", "standby", "watch"}


def test_a_spike_is_taken_back_though_that_write_fails_just_after_the_plc_has_moved_the_valve():
    assert "follow" in run(2778)


def test_auto_stops_a_standby_pump_that_was_found_running_beside_the_others():
    assert "control" in station_machine.run(323)


def test_a_stop_does_not_switch_on_a_pump_whose_read_back_is_in_doubt():
    assert "stopped" in station_machine.run(1421)


def test_the_status_is_not_ok_in_manual_while_a_pump_is_on_at_no_speed():
    assert "watch" in station_machine.run(5012)


def test_a_motor_on_its_way_to_safe_turns_back_to_its_entry_at_the_next_start():
    assert "stopped" in station_machine.run(1664)


def test_they_hold_with_pumps_a_motor_an_override_and_watch():
    assert set().union(*map(station_machine.run, range(60))) == set(STATES)
