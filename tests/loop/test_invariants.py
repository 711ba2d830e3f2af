import logging

from hypothesis import settings
from hypothesis.stateful import run_state_machine_as_test

from tests.loop.machine import Machine


def test_the_invariants_hold_in_any_sequence_of_faults_and_commands(caplog):
    caplog.set_level(logging.CRITICAL)
    run_state_machine_as_test(Machine, settings=settings(max_examples=150, stateful_step_count=30))
