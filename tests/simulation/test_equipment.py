"""Worn valves, failing transmitters and interlocks in a scenario, seen in the table that `simulate` writes."""

import itertools
import json

import pytest

from tests.rig import merged, tank, write_config
from tests.simulation.test_simulate import rows, simulate

QUICK = {"kind": "first_order", "gain": 1, "time_constant": 2, "dead_time": 0.2}
CARD = {"type": "int16", "raw": [0, 27648]}
EQUAL_PERCENTAGE = [[0, 0], [20, 4], [40, 10], [60, 21], [80, 46], [100, 100]]


def played(folder, events, duration=120, *, valve=None, status=0, **changes):
    """The PVs and the outputs of a flow loop under fixed gains, on a noisy card."""
    loop = tank(period=0.1, tuning=None, gains={"kp": 1, "ki": 0.7}, pv=CARD) | {"model": QUICK}
    scenario = {"duration": duration, "events": events, "noise": 0.01, "valve": valve}
    path = write_config(folder, {"level": merged(merged(loop, {"simulation": scenario}), changes)})
    result = simulate(path, "--csv", folder / "t.csv")
    assert result.exit_code == status, result.output
    table = rows(folder / "t.csv")
    return [[float(row[key] or "nan") for row in table] for key in ("pv", "output")]


def swing(values):
    return max(values) - min(values)


def test_stiction_makes_a_cycle_a_little_wider_than_its_band(tmp_path):
    events = [{"at": 1, "load": 5}]
    assert swing(played(tmp_path, events)[1][600:]) < 0.2
    assert 2 < swing(played(tmp_path, events, valve={"stiction": 2})[1][600:]) < 3


def test_backlash_costs_its_width_at_each_reversal(tmp_path):
    events = [{"at": 1, "setpoint": 60}, {"at": 60, "setpoint": 55}]
    _, outputs = played(tmp_path, events, valve={"backlash": 3}, gains={"kp": 1, "ki": 0.3})
    assert outputs[590] - outputs[-1] == pytest.approx(5 + 3, abs=0.1)


def test_a_curve_ends_the_cycle_of_an_equal_percentage_valve_at_high_flow(tmp_path):
    given = {"valve": {"curve": EQUAL_PERCENTAGE}, "gains": {"kp": 7, "ki": 3}}
    events, inverse = [{"at": 1, "load": 60}], [pair[::-1] for pair in EQUAL_PERCENTAGE]
    assert swing(played(tmp_path, events, **given)[1][600:]) > 15
    linear = {"output": {"curve": inverse}, "simulation": {"initial": {"output": 10}}}
    assert swing(played(tmp_path, events, **given, **linear)[1][600:]) < 1


def test_a_frozen_reading_winds_the_output_up_unless_it_is_watched(tmp_path):
    events = [{"at": 1, "fault": "frozen"}, {"at": 2, "setpoint": 52}]
    assert played(tmp_path, events, status=1)[1][-1] == 100
    assert played(tmp_path, events, pv={"frozen_after": 5})[1][-1] < 50


def test_a_spike_is_one_reading_which_the_model_or_max_rate_keeps_from_the_valve(tmp_path):
    events = [{"at": 1, "fault": "spike"}]
    pvs, outputs = played(tmp_path, events, 30, pv={"max_rate": 10_000})
    assert sum(abs(pv - 50) > 30 for pv in pvs) == 1 and swing(outputs) > 30
    assert outputs[-1] == pytest.approx(40, abs=0.1)
    assert swing(played(tmp_path, events, 30, pv={"max_rate": 20})[1]) < 0.2
    assert swing(played(tmp_path, events, 30)[1]) < 0.2


def test_an_interlock_takes_the_output_and_leaves_no_windup(tmp_path):
    track = {"when": {"device": "plc", "table": "discrete", "address": 0, "invert": True}, "value": 10}
    pvs, outputs = played(tmp_path, [{"at": 1, "fault": "track", "duration": 20}], track=track)
    assert set(outputs[10:210]) == {10} and max(abs(b - a) for a, b in itertools.pairwise(outputs[10:])) < 2.5
    assert max(pvs) < 52 and pvs[-1] == pytest.approx(50, abs=0.05)


def test_a_least_move_spares_the_valve(tmp_path):
    _, outputs = played(tmp_path, [{"at": 1, "load": 5}], output={"min_move": 1})
    moves = [abs(b - a) for a, b in itertools.pairwise(outputs) if a != b]
    assert len(moves) < len(outputs) / 30 and min(moves) >= 1


def test_with_declared_noise_nothing_is_excused(tmp_path):
    scenario = {"duration": 100, "events": [{"at": 1, "load": 10}], "noise": 0.008}
    loop = tank(tuning={"weights": "tight"}, simulation=scenario, pv={"noise": 0, "filter": 0})
    result = simulate(write_config(tmp_path, {"level": loop}), "--json")
    [event] = json.loads(result.stdout)["level"]["events"]
    assert (result.exit_code, event["broken"], event["noisy"]) == (1, ["output_rate"], [])
