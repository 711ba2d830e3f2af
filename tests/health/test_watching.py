"""A running station's watch over a simulated plant, in virtual time."""

import math

import pytest

from tests.health.loops import Valve
from tests.health.station import FLOW, HEATER, TANK, Watched
from tests.records.bench import recording
from tests.support import until


def names(loop):
    return [name for name, _ in loop.alarms.raised]


@pytest.mark.parametrize("design", [HEATER, TANK], ids=["heater", "tank"])
def test_a_healthy_loop_raises_nothing_through_upsets_a_gap_and_manual(tmp_path, design):
    loop = Watched(tmp_path, design)
    loop.drift = 0.02
    for step in range(6):
        loop.setpoint = 50 + 4 * (step % 3)
        loop.run(900)
        loop.load = lambda _, size=3 * (step % 2): size
        loop.clock += {3: 4000, 5: -4000}.get(step, 0)
        loop.run(900)
    loop.manual = 48
    loop.run(600)
    assert loop.alarms.raised == [] and (loop.found["summary"], loop.found["score"]) == ("Healthy", 0)
    assert loop.found["states"]["manual"] == pytest.approx(0.053, abs=0.001)


@pytest.mark.parametrize("design", [HEATER, TANK], ids=["heater", "tank"])
def test_a_valve_that_starts_to_stick_is_blamed_until_it_is_mended(tmp_path, design):
    loop = Watched(tmp_path, design, seed=1)
    loop.run(400)
    loop.valve, loop.load = Valve(3, 2, loop.valve.position), lambda _: 2.3
    loop.run(3000, until="oscillation")
    assert "stiction" in loop.alarms.active["oscillation"] and loop.found["band"] == pytest.approx(3, rel=0.3)
    loop.setpoint += 5
    loop.run(1000)
    assert names(loop) == ["oscillation"] and loop.found["score"] >= 50
    loop.valve = Valve(position=loop.valve.position)
    loop.run(1500)
    assert not loop.alarms.active and loop.found["cause"] is None


@pytest.mark.parametrize(
    ("design", "change", "cause"),
    [
        (HEATER, {"valve": Valve(3, 3), "load": lambda _: 2.3}, "stiction"),
        (HEATER, {"load": lambda time: math.copysign(3, math.sin(time / 30))}, "disturbance"),
        (TANK, {"load": lambda time: 4 * math.sin(time / 20)}, "disturbance"),
    ],
)
def test_the_cause_is_right_from_the_second_look_on(tmp_path, design, change, cause):
    loop, named = Watched(tmp_path, design, seed=1), set()
    loop.run(400)
    vars(loop).update(change)
    loop.run(3000, until="oscillation")
    loop.run(500)
    for _ in range(10):
        loop.run(200)
        named.add(loop.found["cause"])
    assert named == {cause}


def test_the_band_of_a_sticking_valve_is_steady(tmp_path):
    loop, bands = Watched(tmp_path, TANK, seed=1), []
    loop.valve, loop.load, loop.drift = Valve(3, 3), lambda _: 2.3, 0.01
    loop.run(3000, until="oscillation")
    for _ in range(12):
        loop.run(1500)
        bands.append(loop.found["band"])
    assert bands == pytest.approx([3] * 12, rel=0.15)


@pytest.mark.parametrize(
    ("change", "cause"), [({"gain": 9}, "tuning"), ({"load": lambda time: 4 * math.sin(time / 20)}, "disturbance")]
)
def test_the_model_tells_the_tuning_from_a_cycling_load(tmp_path, change, cause):
    loop = Watched(tmp_path, HEATER)
    vars(loop).update(change)
    loop.run(3000, until="oscillation")
    assert loop.found["cause"] == cause


@pytest.mark.parametrize("move", [{"setpoint": 55}, {"manual": 55}], ids=str)
@pytest.mark.parametrize("change", [{"gain": 3}, {"lag": 90}, {"dead_time": 9}], ids=str)
def test_a_changed_process_is_offered_as_a_draft_and_never_applied(tmp_path, change, move):
    loop = Watched(tmp_path, HEATER)
    settings = loop.loop.settings
    vars(loop).update(change)
    loop.run(400)
    assert not loop.alarms.raised  # steady regulation tells nothing
    vars(loop).update(move)
    loop.run(600)
    offered = loop.found["suggested"]
    assert names(loop) == ["model"] and loop.loop.settings is settings
    values = [offered[f"model.{key}"] for key in ("gain", "time_constant", "dead_time")]
    assert values == pytest.approx([loop.gain, loop.lag, loop.dead_time], rel=0.15)
    loop.retune(offered | {"limits.deviation": 15})
    assert not loop.alarms.active and loop.found["suggested"] is None


@pytest.mark.parametrize("delay", [10, 25])
def test_an_upset_during_a_response_is_not_a_changed_process(tmp_path, delay):
    loop = Watched(tmp_path, HEATER)
    loop.run(400)
    loop.setpoint, loop.load = 55, lambda time: 2.5 * (time > 400 + delay)
    loop.run(600)
    assert not loop.alarms.raised


@pytest.mark.parametrize("design", [HEATER, TANK], ids=["heater", "tank"])
@pytest.mark.parametrize("move", [{"setpoint": 55}, {"manual": 58}], ids=str)
def test_a_stuck_valve_gets_no_model(tmp_path, design, move):
    loop = Watched(tmp_path, design)
    loop.run(300)
    loop.valve, loop.load = Valve(200, 0, 50), lambda _: 0.3  # the PV creeps
    vars(loop).update(move)
    loop.run(700)
    assert "does not respond" in loop.alarms.active["model"] and loop.found["suggested"] is None


@pytest.mark.parametrize("factor", [1, 0.5])
def test_under_a_drifting_load_an_offer_is_right_and_a_sound_model_is_left_alone(tmp_path, factor):
    loop = Watched(tmp_path, HEATER)
    loop.drift, loop.gain = 0.05, factor * loop.gain
    for loop.setpoint in (50, 55, 50, 55):
        loop.run(400)
    assert names(loop) == ["model"] * (factor != 1)
    assert factor == 1 or loop.found["suggested"]["model.gain"] == pytest.approx(loop.gain, rel=0.2)


def test_a_process_inside_its_uncertainty_fits(tmp_path):
    loop = Watched(tmp_path, HEATER)
    loop.gain, loop.lag = 1.7, 26
    for loop.setpoint in (50, 55, 48):
        loop.run(500)
    assert not loop.alarms.raised and loop.found["model"] == "fits"


def test_a_sensor_that_gets_noisy_wears_the_valve_until_a_retune(tmp_path):
    loop = Watched(tmp_path, HEATER)
    loop.run(1000)
    assert loop.found["travel"] == pytest.approx(loop.found["design_travel"], rel=0.3)
    loop.noise = 0.8
    loop.run(1000)
    assert names(loop) == ["valve_travel"] and loop.found["suggested"] == {"noise": pytest.approx(0.8, rel=0.2)}
    loop.retune(loop.found["suggested"])
    loop.run(1000)
    assert not loop.alarms.active and not loop.found["noise_exceeded"]


async def test_the_service_does_the_jobs_and_tells_the_alarms_and_the_metrics(tmp_path):
    plant = Watched(tmp_path, FLOW)
    plant.valve, plant.load = Valve(3, 2), lambda _: 2.3
    async with recording(tmp_path, loop=FLOW) as (station, records):
        for _ in range(120):
            station.take_samples(plant.scans(10))
        (alarm,) = await until(lambda: records.alarms.of("level"))
        assert (alarm.name, alarm.priority) == ("oscillation", "low") and "stiction" in alarm.message
        assert b'steadyloop_health_cycling{cause="stiction",loop="level"} 1.0' in await records.metrics()
