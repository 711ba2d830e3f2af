"""What `tune` says of the guard is true on the running loop, and `simulate` holds the loop to it."""

import pytest

from tests.cli.files import PERCENT, command, guarded, strict_json, write

TANK = {"kind": "integrating", "gain": -0.05, "dead_time": 1}
LAG = {"kind": "first_order", "gain": 1, "time_constant": 1, "dead_time": 0.2}


def calm(**keys):
    return guarded(period=0.25, model=TANK, tuning=None, gains={"kp": -0.2, "ki": -0.0005}, **keys) | {
        "guard": {"low": 30, "high": 70},
        "simulation": {"initial": {"output": 50}, "duration": 150},
    }


def largest_load(folder, **loops):
    return strict_json(command("tune", write(folder, **loops), "--json").stdout)["level"]["guard"]["largest_load"]


def simulated(folder, level, events, **others):
    level = level | {"simulation": level["simulation"] | {"events": events}}
    result = command("simulate", write(folder, level=level, **others), "--json")
    return result.exit_code, [event["peaks"]["guard"] for event in strict_json(result.stdout)["level"]["events"]]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_largest_load_is_held_and_a_fifth_more_is_not(tmp_path, sign):
    load = sign * largest_load(tmp_path, level=calm())
    assert simulated(tmp_path, calm(), [{"at": 10.1, "load": load}]) == (0, [0])
    status, [past] = simulated(tmp_path, calm(), [{"at": 10.1, "load": 1.2 * load}])
    assert status == 1 and past > 0


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"gains": {"kp": 0.5, "ki": 0.25}, "setpoint_weight": 0},
        {"output": PERCENT | {"max_rate": 1}},
        {"setpoint_ramp": 1},
        {"output": PERCENT | {"limits": [35, 65]}},
        {"output": PERCENT | {"max_rate": 10}, "guard": {"low": 30}},
        {"setpoint": 20},
    ],
)
def test_the_largest_load_of_an_outer_loop_allows_for_its_inner_loop(tmp_path, keys):
    flow = {"period": 0.25, "pv": PERCENT, "output": PERCENT, "mode": "cascade", "controller": "pid"}
    flow |= {"model": LAG, "setpoint_weight": 1, "gains": {"kp": 1, "ki": 1}, "simulation": {"duration": 150}} | keys
    level = calm() | {"output": {"loop": "flow", "max_rate": 2}}
    load = largest_load(tmp_path, level=level, flow=flow)
    assert simulated(tmp_path, level, [{"at": 10, "load": -load}], flow=flow) == (0, [0])
    status, [past] = simulated(tmp_path, level, [{"at": 10, "load": -2 * load}], flow=flow)
    assert status == 1 and past > 0


def test_the_largest_load_allows_for_a_valve_that_rests(tmp_path):
    level = calm()
    level["output"] = level["output"] | {"min_move": 5}
    load = largest_load(tmp_path, level=level)
    assert 0.6 < load / largest_load(tmp_path, level=calm()) < 1
    assert simulated(tmp_path, level, [{"at": 10.1, "load": load}]) == (0, [0])
