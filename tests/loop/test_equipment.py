"""Motor valves, overrides, curves on the PV, `refresh` and `watch`, in closed loop on plants that are not linear."""

import math
import random
from itertools import pairwise
from statistics import fmean

import pytest

from steadyloop import Simulation
from tests.cli.files import PERCENT, command, write
from tests.loop.hand import SILENT, hand
from tests.rig import merged

MOTOR = {"raise": {}, "lower": {}, "travel_time": 60}
FLOW = {
    "period": 0.5,
    "setpoint": 50,
    "pv": PERCENT | {"noise": 0.1},
    "output": PERCENT | {"safe": 0, "motor": MOTOR},
    "model": {"kind": "first_order", "gain": 1, "time_constant": 10, "dead_time": 1},
    "tuning": {"load_step": 10, "uncertainty": 0.3, "limits": {"sensitivity": 1.5}},
    "simulation": {"initial": {"output": 60}},
}


class MotorValve:
    def __init__(self, folder, travel, stem=60.0, **changes):
        self.sim = Simulation(path := write(folder, flow=merged(FLOW, changes)))
        self.path, self.travel, self.stem, self.load, self.readings = path, travel, stem, 0.0, {}
        self.flow, self.signal, self._random = self._through(), "position" in str(changes), random.Random(2)

    def _through(self):
        return 100 * (self.stem / 100) ** 1.357 - self.load

    def run(self, seconds):
        """Gives the way that it moved in each scan."""
        ways = []
        for _ in range(round(seconds / 0.5)):
            readings = {"flow.pv": self.flow + self._random.gauss(0, 0.1)}
            readings |= {"flow.output.motor.position": self.stem + self._random.gauss(0, 0.1)} if self.signal else {}
            outputs = self.sim.step(readings | self.readings)
            up, down = outputs["flow.output.motor.raise"], outputs["flow.output.motor.lower"]
            assert not (up and down)
            ways.append(up - down)
            self.stem = min(max(self.stem + (up - down) * 50 / self.travel, 0), 100)
            self.flow += (self._through() - self.flow) * 0.05
        assert all(a * b >= 0 for a, b in pairwise(ways))
        return ways


@pytest.mark.parametrize("travel", [54, 66])
@pytest.mark.parametrize(
    "changes",
    [{}, {"output": {"motor": {"position": PERCENT}}}, {"model": None, "tuning": None, "gains": {"kp": 0.5, "ti": 12}}],
    ids=["estimated", "measured", "no model"],
)
def test_a_motor_valve_settles_and_then_rests(tmp_path, travel, changes):
    valve = MotorValve(tmp_path, travel, **changes)
    for setpoint, load in ((70, 0), (70, 9), (23, 9), (41.3, -4)):
        valve.sim.set("flow", setpoint=setpoint)
        valve.load = load
        valve.run(500)
        assert set(valve.run(1000)) == {0} and valve.flow == pytest.approx(setpoint, abs=2)
    assert valve.sim.alarms == []


def test_the_estimate_is_corrected_at_an_end_and_the_motor_then_stops(tmp_path):
    valve = MotorValve(tmp_path, 66, stem=95.0, mode="manual")
    assert set(valve.run(10)) == {0}
    for entry in (0, 100, 50):
        valve.sim.set("flow", output=entry)
        valve.run(150)
        assert valve.stem == pytest.approx(entry, abs=0 if entry != 50 else 6) and set(valve.run(60)) == {0}
    assert valve.sim.loops["flow"]["status"] == "ok"


def test_an_entry_turns_a_motor_round_at_once_on_its_way_to_safe(tmp_path):
    valve = MotorValve(tmp_path, 60, output={"motor": {"position": PERCENT}}, after_fault="manual")
    valve.run(2)
    valve.readings = {"flow.pv": None}
    assert valve.run(10)[-1] == -1
    valve.sim.set("flow", output=80)
    assert -1 not in valve.run(20)


def test_an_entry_that_is_repeated_faster_than_one_pulse_still_arrives(tmp_path):
    valve = MotorValve(tmp_path, 60, output={"max_rate": 0.5, "motor": {"min_pulse": 1}}, mode="manual")
    for _ in range(60):
        valve.run(1)
        valve.sim.set("flow", output=80)
    assert valve.stem == pytest.approx(80, abs=2)


def test_a_lost_pv_drives_it_to_safe_and_a_stuck_valve_is_told(tmp_path):
    valve = MotorValve(tmp_path, 66, output={"motor": {"position": PERCENT}})
    valve.readings = {"flow.pv": None}
    valve.run(60)
    assert valve.stem == 0
    valve.readings, valve.travel = {}, math.inf
    valve.run(60)
    assert "does not follow" in valve.sim.loops["flow"]["status"]
    assert "fault" in {alarm["alarm"] for alarm in valve.sim.alarms if alarm["active"]}


@pytest.mark.parametrize("signal", [60.0, 0.0], ids=["frozen", "fallen"])
def test_a_failed_position_signal_is_one_alarm_and_runs_no_valve_away(tmp_path, signal):
    valve = MotorValve(tmp_path, 60, output={"motor": {"position": PERCENT}}, mode="manual")
    valve.run(20)
    valve.readings = {"flow.output.motor.position": signal}
    valve.sim.set("flow", output=68)
    valve.run(300)
    assert valve.stem == pytest.approx(68, abs=2) and set(valve.run(100)) == {0}
    assert [(alarm["alarm"], alarm["active"], alarm["count"]) for alarm in valve.sim.alarms] == [("fault", True, 1)]
    valve.readings = {}
    valve.run(20)
    assert valve.sim.loops["flow"]["status"] == "ok"


def test_a_noisy_position_signal_is_not_stored_in_every_scan(tmp_path):
    valve = MotorValve(tmp_path, 60, output={"motor": {"position": PERCENT}}, mode="manual")
    valve.sim.set("flow", output=30)
    valve.run(60)
    loop = valve.sim._stepper.loops["flow"]
    stored = loop.operating
    valve.run(60)
    assert loop.operating == stored


def test_no_contact_comes_on_while_something_else_holds_the_other(tmp_path):
    sim = Simulation(write(tmp_path, flow=FLOW))
    for _ in range(100):
        outputs = sim.step({"flow.pv": 20.0, "flow.output.motor.lower": True})
        assert not outputs["flow.output.motor.raise"]
    assert sim.loops["flow"]["state"] == "follow"


def test_simulate_keeps_what_the_tuner_promised_for_a_motor(tmp_path):
    limits = {"tuning": {"limits": {"deviation": 9, "output": 16}}}
    path = write(tmp_path, flow=merged(FLOW, limits | {"output": {"motor": {"position": PERCENT}}}))
    assert "limits kept" in command("tune", path).output and "limits kept" in command("simulate", path).output
    slow = merged(FLOW, {"tuning": {"limits": {"deviation": 6}}, "output": {"motor": {"travel_time": 900}}})
    assert "output.motor" in (refusal := command("tune", write(tmp_path, flow=slow))).output and refusal.exit_code == 1


def two_loops(folder, limiter=(), **changes):
    """A flow valve, which a level or a current may limit."""
    plain = merged(
        FLOW, {"output": {"motor": None}, "pv": {"noise": 0.5}, "tuning": None, "gains": {"kp": 2, "ti": 15}}
    )
    amps = merged(plain, {"setpoint": 60} | dict(limiter)) | {"output": {"overrides": "flow", "select": "low"}}
    return Simulation(write(folder, flow=merged(plain, changes), amps=amps))


def run_two(sim, seconds, extra, state, wild=()):
    rows, gauss = [], random.Random(3).gauss
    for _ in range(round(seconds / 0.5)):
        readings = {"flow.pv": state[0] + gauss(0, 0.5), "amps.pv": state[1] + gauss(0, 0.5)}
        valve = sim.step(readings | dict(wild))["flow.output"]
        state[0] += (100 * (valve / 100) ** 1.357 - state[0]) * 0.05
        state[1] += (valve - 10 + extra - state[1]) * 0.05
        rows.append((*state, valve, sim.loops["flow"]["state"]))
    return rows


@pytest.mark.parametrize("keys", [{}, {"controller": "smith"}, {"controller": "pid"}, {"period": 2}])
def test_whichever_loop_wins_holds_its_setpoint_through_the_noise(tmp_path, keys):
    sim, state = two_loops(tmp_path, keys), [50.0, 50.0]
    for extra, winner, which, setpoint in ((0, "control", 0, 50), (25, "override", 1, 60), (6, "control", 0, 50)):
        moves = run_two(sim, 200, extra, state)
        assert max(abs(b[2] - a[2]) for a, b in pairwise(moves)) < 12  # P on the noise, and on the upset
        rows = run_two(sim, 600, extra, state)
        assert fmean(row[which] for row in rows) == pytest.approx(setpoint, abs=0.15)
        assert fmean(row[3] == winner for row in rows) > 0.98


@pytest.mark.parametrize(("extra", "wild"), [(0, {"amps.pv": 80.0}), (25, {"flow.pv": 70.0})])
def test_one_wild_reading_of_the_loser_leaves_nothing_behind(tmp_path, extra, wild):
    sim, state = two_loops(tmp_path, {"model": None}, model=None), [50.0, 50.0]
    before = fmean(row[2] for row in run_two(sim, 400, extra, state)[-100:])
    assert run_two(sim, 0.5, extra, state, wild)[0][2] < before - 10
    assert fmean(row[2] for row in run_two(sim, 4, extra, state)[2:]) == pytest.approx(before, abs=3)


def test_a_high_select_keeps_a_least_flow_and_an_operator_is_not_limited(tmp_path):
    loop = merged(FLOW, {"output": {"motor": None}, "tuning": None, "gains": {"kp": 2, "ti": 15}})
    least = loop | {"setpoint": 58, "output": {"overrides": "flow", "select": "high"}}
    sim, state = Simulation(write(tmp_path, flow=loop, amps=least)), [50.0, 50.0]
    assert run_two(sim, 400, 0, state)[-1][1::2] == (pytest.approx(58, abs=0.6), "override")
    sim.set("flow", mode="manual", output=30)
    assert run_two(sim, 100, 0, state)[-1][2:] == (30, "manual") and sim.loops["amps"]["state"] == "standby"


def volume(level):
    """Of a horizontal drum, both in %."""
    angle = 2 * math.acos(1 - min(max(level, 0), 100) / 50)
    return 100 * (angle - math.sin(angle)) / (2 * math.pi)


@pytest.mark.parametrize("setpoint", [12, 50, 88])
def test_a_strapping_table_keeps_the_limits_across_a_drum(tmp_path, setpoint):
    table = [[level / 50, volume(level)] for level in range(0, 101, 4)]
    loop = {
        "period": 1,
        "setpoint": setpoint,
        "pv": {"range": [0, 2], "curve": table, "noise": 0.03},
        "output": PERCENT,
    }
    loop |= {"model": {"kind": "integrating", "gain": -0.02, "dead_time": 1}, "alarms": {"high_high": 97}}
    loop["tuning"] = {"load_step": 10, "uncertainty": 0.05, "weights": "averaging", "limits": {"deviation": 4}}
    sim, held, peak, gauss = Simulation(path := write(tmp_path, drum=loop)), setpoint, 0, random.Random(4).gauss
    while sim.time < 600:
        level = min(
            (abs(volume(each / 10) - held), each / 10)
            for each in range(round(setpoint * 10) - 120, round(setpoint * 10) + 121)
        )[1]
        held += 0.02 * (60 - sim.step({"drum.pv": (level + gauss(0, 0.01)) / 50})["drum.output"])
        peak = max(peak, held - setpoint)
    assert 3 < peak <= 4 and sim.broken == [] and sim.alarms == []
    assert "limits kept" in command("simulate", path).output


def test_a_dp_meter_gives_the_root_and_its_failure_current_is_judged_before_it(tmp_path):
    path = write(tmp_path, flow={"period": 1, "pv": {"range": [0, 200], "curve": "square_root"}})
    for reading, flow in ((50, 100), (2, 20), (200, 200), (0.3, 0), (-1, 0), (-5, None), (210, None), (8, 40)):
        sim = Simulation(path)
        assert sim.step({"flow.pv": reading}) == {}
        assert (sim.loops["flow"]["pv"], sim.loops["flow"]["state"]) == (pytest.approx(flow), "watch")


def test_a_setpoint_of_zero_also_shuts_off_the_flow_under_the_cut_off(tmp_path):
    sim = Simulation(write(tmp_path, flow=merged(FLOW, {"output": {"motor": None}, "pv": {"curve": "square_root"}})))
    sim.set("flow", setpoint=0)
    flow = 60.0
    while sim.time < 600:
        flow += 0.05 * (sim.step({"flow.pv": flow**2 / 100})["flow.output"] - flow)
    assert flow < 0.01 and not any(alarm["active"] for alarm in sim.alarms)


def test_only_what_has_changed_is_written_to_an_eeprom(tmp_path):
    h = hand(tmp_path, mode="manual", output={"refresh": "never", "type": "int16", "raw": [0, 100]})
    h.scan(50)
    h.loop.set_output(55)
    h.scan(50)
    h.replies = [SILENT]
    h.scan(50)
    assert h.writes == [55] and h.sample.status == "ok"
    h.loop.set_mode("auto")
    h.control(120, load=5)
    assert all(a != b for a, b in pairwise(h.writes)) and h.output in (44, 45, 46)
    h.loop.set_mode("manual")
    h.registers[0], h.writes = 0, []
    h.scan(30)
    assert (h.sample.output, h.writes) == (0, []) and "something else has moved it" in h.sample.status


def test_an_unchanged_value_is_refreshed_in_time(tmp_path):
    h = hand(tmp_path, mode="manual", output={"refresh": "2 s"})
    h.scan(100)
    assert h.writes == [40] * 5


@pytest.mark.parametrize("output", [{}, {"table": "coil", "type": None, "pulse": {"cycle": 5}}])
def test_a_loop_that_watches_shows_the_plc_s_output_and_never_writes(tmp_path, output):
    h = hand(
        tmp_path,
        watch=True,
        output={"safe": 0} | output,
        track={"when": {"device": "plc", "table": "coil", "address": 7}, "value": 9},
    )
    for value, pv, interlock in ((1, 50.0, 0), (0, math.nan, 0), (1, SILENT, 1), (0, 20.0, 0)):
        h.registers[0], h.pv, h.signals["track.when"] = value, pv, interlock
        assert (h.scan(30).state, h.sample.output) == ("watch", value * (100 if output else 1))
    h.stop()
    assert h.writes == []
