"""Sensors, interlocks and actuators that make no sense together are errors, and risky ones are warnings."""

import pytest

from steadyloop.config.warnings import warnings_for
from tests.config.files import TANK, edited, errors, load

VALVE = "table: holding, address: 0, type: float32"
RELAY = (VALVE, "table: coil, address: 0, pulse: {cycle: 10}", "safe: hold", "safe: 0")
SLOW_VALVE = (
    "loops:",
    "  far: {driver: modbus-tcp, host: 127.0.0.1, timeout: 1}\nloops:",
    "output: {device: plc",
    "output: {device: far",
)
SWITCH = "{device: plc, table: discrete, address: 0}"
SIGNAL = "{device: plc, table: input, address: %d, range: [0, 100]}"


def pv(keys):
    return ("address: 10,", f"address: 10, {keys},")


def output(keys):
    return ("safe: ", f"{keys}, safe: ")


def loop(line):
    return ("    mode: auto\n", f"    mode: auto\n    {line}\n")


WRONG = [
    (pv("valid: [4000, 20000]"), "pv.valid", "in the plant's units, not raw"),
    (pv("valid: [103, -1]"), "pv.valid", "low end first"),
    (pv(f"backup: {SIGNAL % 10}"), "pv.backup", "the same point as the PV"),
    (loop(f"remote_setpoint: {SIGNAL % 10}"), "remote_setpoint", "chase itself"),
    (loop("track: {when: {device: plc, register: 30005}, value: 0}"), "track.when", "must be an on/off point"),
    (loop(f"track: {{when: {SWITCH}, value: 101}}"), "track.value", "inside the output's range"),
    (("table: input, address: 10, type: uint16", "table: discrete, address: 10"), "pv", "a number is needed"),
    (loop("guard: {high: 90}"), "output.max_rate", "the guard needs to know"),
    ((*loop("guard: {low: 60}"), *output("max_rate: 2")), "setpoint", "inside the guard"),
    ((*loop("guard: {low: 40, high: 30}"), *output("max_rate: 2")), "guard.high", "above low"),
    ((*loop("guard: {high: 120}"), *output("max_rate: 2")), "guard.high", "the PV's range"),
    (output("limits: [15, 120]"), "output.limits", "inside the output's range"),
    (output("curve: [[0, 0], [50, 70], [100, 60]]"), "output.curve", "must rise"),
    (output("curve: [[0, 0], [50, 70]]"), "output.curve", "must cover"),
    (output("min_move: 100"), "output.min_move", "less than the output's travel"),
    (output("invert: true"), "output.invert", "raw with its ends swapped"),
    (output("pulse: {cycle: 10}"), "output.pulse", "needs an on/off point"),
    ((VALVE, "table: coil, address: 0"), "output", "so it needs `pulse"),
    ((*RELAY, *output("min_move: 1")), "output.min_move", "cannot stand beside pulse"),
    ((*RELAY, "safe: 0", "safe: 30"), "output.safe", "nothing pulses after a stop"),
    ((*RELAY, "cycle: 10", "cycle: 10, min_on: 6, min_off: 6"), "output.pulse.cycle", "min_on and min_off together"),
    ((*RELAY, "cycle: 10", "cycle: 0.1"), "output.pulse.cycle", "two periods"),
    ((*RELAY, "duration: 300", "valve: {stiction: 1}"), "simulation.valve", "this output pulses"),
    (("setpoint: 52", "fault: track"), "simulation.events[1].fault", "no `track` input"),
]


@pytest.mark.parametrize(("change", "key", "words"), WRONG, ids=[f"{key} {words}" for _, key, words in WRONG])
def test_what_makes_no_sense_is_one_error_that_says_why(tmp_path, change, key, words):
    [message] = errors(tmp_path, edited(TANK, *change))
    assert f" loops.level.{key}: " in message and words in message


def test_ti_and_td_are_other_spellings_of_ki_and_kd(tmp_path):
    tuning = TANK[TANK.index("    tuning:") : TANK.index("    simulation:")]
    text = edited(TANK, tuning, "    gains: {kp: -4, ti: 20 s, td: 0.5}\n", "controller: ip", "controller: pid")
    law = load(tmp_path, text).loops["level"].fixed_law()
    assert (law.kp, law.ki, law.kd) == (-4, -0.2, -2)
    [message] = errors(tmp_path, edited(text, "ti: 20 s", "ti: 20 s, ki: -1"))
    assert "ti" in message and "ki" in message


@pytest.mark.parametrize(
    ("change", "warned"),
    [
        ((), []),
        (("timeout: 0.2", "timeout: 1"), []),
        (("timeout: 0.2", "timeout: 1", "safe: hold", "safe: 0"), ["fault_after"]),
        (("timeout: 0.2", "timeout: 1", *loop("after_fault: manual")), ["fault_after"]),
        (SLOW_VALVE, []),
        ((*SLOW_VALVE, *loop("after_fault: manual")), ["fault_after"]),
        (RELAY, ["pulse"]),
        ((*RELAY, "timeout: 0.2", "timeout: 0.2, heartbeat: {register: 40100}"), []),
        ((*RELAY, "safe: 0", "safe: hold", "cycle: 10", "cycle: 0.5"), ["pulse", "safe", "cycle"]),
    ],
)
def test_what_is_likely_to_hurt_is_a_warning(tmp_path, change, warned):
    assert [keys[-1] for keys, _ in warnings_for(load(tmp_path, edited(TANK, *change)))] == warned
