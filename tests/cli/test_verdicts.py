"""The tuner's verdicts hold on the equipment that the file describes."""

import numpy as np
import pytest

from steadyloop import Infeasible, Integrating, Limits, Simulation, tune
from tests.cli.files import OVEN, PERCENT, command, level, oven, strict_json, words, write

TANK = {"period": 1, "model": {"kind": "integrating", "gain": -0.02, "dead_time": 1}}
GUIDE = {"period": 0.5, "pv_noise": 0.1, "uncertainty": 0.1, "load_step": 10, "output_range": (0, 100)}


def answer(path):
    result = command("tune", path, "--json")
    return result.exit_code, strict_json(result.stdout)["level"]


def fixed(gains, **keys):
    return {key: value for key, value in level(**TANK | keys, gains=gains).items() if key != "tuning"}


@pytest.mark.parametrize("controller", ["ip", "pid"])
@pytest.mark.parametrize(
    ("output", "key", "peak", "most"),
    [
        ({"max_rate": 0.8}, "output.max_rate", "output_rate", 0.8),
        ({"limits": [40, 51.5]}, "output.limits", "output", 11.5),
    ],
)
def test_the_gains_stay_inside_a_clamp(tmp_path, controller, output, key, peak, most):
    loop = level({"deviation": 2.5}, **TANK, controller=controller, output=PERCENT | output)
    status, found = answer(write(tmp_path, level=loop))
    assert status == 0 and key in found["binding"] and 0.99 * most < found["peaks"][peak] <= most


@pytest.mark.parametrize(
    ("output", "named"),
    [
        ({"max_rate": 0.1}, "or allow output.max_rate 0.707 %/s"),
        ({"limits": [45, 54]}, "output.limits with a span of 9"),
    ],
)
def test_a_refusal_names_the_clamp(tmp_path, output, named):
    result = command("check", write(tmp_path, level=level({"deviation": 2}, **TANK, output=PERCENT | output)))
    assert result.exit_code == 1 and named in result.stderr


def test_a_formula_that_needs_more_than_max_rate_is_refused(tmp_path):
    loop = level(controller="pid", output=PERCENT | {"max_rate": 1}, tuning={"load_step": 10, "rule": "simc"})
    result = command("check", write(tmp_path, level=loop))
    assert result.exit_code == 1 and "break output.max_rate 1 (they reach" in result.stderr


def test_python_has_the_same_rules():
    keys = {"period": 1, "load_step": 10, "limits": Limits(deviation=2)}
    with pytest.raises(Infeasible, match=r"max_rate 0\.1") as caught:
        tune(Integrating(-0.02, 1), max_rate=0.1, **keys)
    eased = tune(Integrating(-0.02, 1), max_rate=0.1, **keys | {"limits": caught.value.nearest})
    assert eased.peaks.output_rate <= 0.1
    with pytest.raises(Infeasible, match="output_range"):
        tune(Integrating(-0.02, 1), output_range=(0, 9), **keys)


def test_the_smallest_tank_works_at_max_rate(tmp_path):
    model = {"kind": "tank", "area": 12, "span": 2, "max_flow": 120, "valve": "outlet", "dead_time": 10}
    tuning = {"load_step": 15, "weights": "averaging", "limits": {"deviation": 25, "output": 21}}
    loop = level(period=1, model=model, tuning=tuning, output={"range": [0, 120], "max_rate": 0.05})
    area = answer(write(tmp_path, level=loop))[1]["tank"]["least_area"]
    assert command("simulate", write(tmp_path, level=loop | {"model": model | {"area": area}})).exit_code == 0
    assert command("check", write(tmp_path, level=loop | {"model": model | {"area": 0.97 * area}})).exit_code == 1


@pytest.mark.parametrize("name", ["check", "tune", "simulate"])
def test_unstable_gains_are_status_1(tmp_path, name):
    loop = fixed({"kp": -20, "ti": 10}, model=TANK["model"] | {"dead_time": 10})
    result = command(name, write(tmp_path, level=loop))
    assert result.exit_code == 1 and "level.gains: the loop is unstable" in result.stderr
    assert "is valid" not in result.stdout


def test_no_figure_is_more_than_max_rate_allows(tmp_path):
    loop = fixed({"kp": -3, "ti": 100}, pv=PERCENT | {"noise": 0.1}, output=PERCENT | {"max_rate": 0.05})
    status, found = answer(write(tmp_path, level=loop))
    assert (status, found["travel"], found["bands"]["output_rate"]) == (0, 180, 0.05)
    assert any("output.max_rate" in warning for warning in found["warnings"])


def test_a_guard_with_too_little_room_names_the_room(tmp_path):
    keys = {"output": PERCENT | {"limits": [75, 100], "max_rate": 2}, "guard": {"low": 10, "high": 90}}
    path = write(tmp_path, level=level({"deviation": 10}, **TANK, **keys, simulation={"initial": {"output": 80}}))
    said = words(command("check", path).stdout)
    assert "the output has only 5 of room" in said and "Raise output.max_rate" not in said and "NOT PROMISED" in said


@pytest.mark.parametrize(
    ("keys", "verdict"),
    [
        ({}, "level: limits kept;"),
        ({"output": PERCENT | {"limits": [20, 60]}}, "limits kept, if the output has room to move by"),
        ({"simulation": {"initial": {"output": 5}}}, "NOT PROMISED"),
        ({"alarms": {"high_high": 51}}, "NOT PROMISED"),
        ({"tuning": {"load_step": 10, "limits": {"output_rate": 0.005}}}, "NOT PROMISED"),  # the PV leaves its range
        ({"pv": PERCENT | {"max_rate": 0.1}}, "NOT PROMISED"),
        ({"simulation": {"noise": 0.1}}, "NOT PROMISED"),
    ],
)
def test_what_lies_outside_the_design_qualifies_the_verdict(tmp_path, keys, verdict):
    path = write(tmp_path, level=level(**TANK | keys))
    assert verdict in command("check", path).stdout and answer(path)[1]["promised"] == (not keys)


@pytest.mark.parametrize(
    ("model", "limits"),
    [
        (Integrating(-0.02, 1), Limits(deviation=0.3, output=10.5, output_rate=0.2)),
        (Integrating(-0.02, 1), Limits(deviation=4, output=8, output_rate=2)),
        (Integrating(-0.04, 8), Limits(deviation=4, output=15, output_rate=1, sensitivity=1.8)),
    ],
)
def test_the_nearest_limits_give_a_loop_that_an_engineer_would_take(model, limits):
    with pytest.raises(Infeasible) as caught:
        tune(model, limits=limits, **GUIDE)
    nearest = caught.value.nearest
    tuning = tune(model, limits=nearest, **GUIDE)
    assert tuning.ti < 300 and tuning.worst_sensitivity <= 1.8 and nearest.output <= 15
    assert all(
        value <= max(limits.given()[name], 1.03 * tuning.reached[name]) for name, value in nearest.given().items()
    )


def test_a_rate_limit_below_one_count_a_scan_holds_only_in_the_mean(tmp_path):
    point = {"device": "plc", "table": "holding", "range": [0, 100]}
    pv, output = point | {"address": 0, "type": "float32"}, point | {"address": 2, "type": "int16", "safe": 0}
    loop = level({"deviation": 9, "output_rate": 0.6}, **TANK, pv=pv, output=output)
    path = write(tmp_path, {"devices": {"plc": {"driver": "modbus-tcp", "host": "127.0.0.1"}}}, level=loop)
    assert "limits kept, with output_rate in the mean" in command("check", path).stdout


def test_kp_alone_is_a_p_controller(tmp_path):
    status, found = answer(write(tmp_path, level=fixed({"kp": -1})))
    assert (status, found["kp"], found["ki"]) == (0, -1, 0)


def test_an_auxiliary_rests_outside_its_limits_and_runs_only_inside_them(tmp_path):
    helper = {"output": PERCENT | {"limits": [75, 100]}, "rest": 0, "model": OVEN | {"gain": 0.3}}
    loop = oven(controller="flexible", model=OVEN, tuning={"lambda": 30}, auxiliary={"high": helper})
    simulation, pv, seen = Simulation(write(tmp_path, oven=loop)), 80.0, []
    for scan in range(2400):
        if scan in (100, 1200):
            simulation.set("oven", setpoint=149 if scan == 100 else 80)
        outputs = simulation.step({"oven.pv": pv})
        seen.append((pv, outputs["oven.auxiliary.high.output"]))
        pv += (80 + 0.9 * (outputs["oven.output"] - 50) + 0.3 * seen[-1][1] - pv) / 70
    pvs, helps = np.transpose(seen)
    assert not helps[:100].any() and helps[-1] == 0 and not ((helps > 0) & (helps < 75)).any()
    assert pvs[1199] == pytest.approx(149, abs=0.5) and np.diff(helps > 0).sum() == 2
