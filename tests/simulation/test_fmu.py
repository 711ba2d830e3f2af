"""The key `fmu`, with FMUs that are compiled here."""

import math
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import pytest
import yaml

from steadyloop import Simulation
from steadyloop.config.load import load_config
from steadyloop.simulation.fmu import open_fmu
from tests.cli.files import PERCENT, command, strict_json, write
from tests.rig import bench, tank, write_config
from tests.simulation.test_python import TUNING, loop
from tests.simulation.test_simulate import rows
from tests.support import ROOT, needs, until

pytestmark = needs("cc")

POINTS = {"level.pv": "h", "level.output": "valve"}
VARIABLES = [("h", "output"), ("valve", "input"), ("inflow", "output"), ("tripped", "output"), ("other", "input")]
TANK = "v[LEVEL] += size * 0.02 * (40 - v[VALVE])"
MOTOR = PERCENT | {"safe": "hold", "motor": {"raise": {}, "lower": {}, "travel_time": 60}}
MOTOR_POINTS = {"level.pv": "h", "level.output.motor.raise": "valve", "level.output.motor.lower": "other"}
PUMPS = PERCENT | {"safe": 0, "pumps": [{"run": {}}, {"run": {}}], "staging": {"flow": [50, 100]}}
PUMP_POINTS = {"level.pv": "h", "level.output.pumps.0.run": "valve", "level.output.pumps.1.run": "other"}
RELAY = PERCENT | {"safe": 0, "pulse": {"cycle": 20}}


def description(version, kind):
    variables = ""
    for reference, (name, causality) in enumerate(VARIABLES):
        keys = f'name="{name}" valueReference="{reference}" causality="{causality}"'
        own = "Boolean" if name == "tripped" else "Real" if version == 2 else "Float64"
        variables += f"<ScalarVariable {keys}><{own}/></ScalarVariable>" if version == 2 else f"<{own} {keys}/>"
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="drum" guid="1" instantiationToken="1">'
        f'<{kind} modelIdentifier="drum" canHandleVariableCommunicationStepSize="true"/>'
        f"<ModelVariables>{variables}</ModelVariables><ModelStructure/></fmiModelDescription>"
    )


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    folder, source = tmp_path_factory.mktemp("fmu"), Path(__file__).with_name("drum.c").read_text()
    headers = "".join(each.read_text() for each in Path(fmpy.__file__).parent.glob("c-code/fmi[23]Functions.h"))
    unused = set(re.findall(r"#define (fmi\d\w+) +fmi\dFullName", headers)) - set(re.findall(r"fmi\d\w+", source))
    (folder / "drum.c").write_text(source + "".join(f"int {name}(void) {{ return 3; }}\n" for name in unused))

    def pack(to, version=2, platform=None, kind="CoSimulation", step=None):
        flags = ["-shared", "-fPIC", *([f"-DSTEP={step}"] if step else [])]
        subprocess.run(["cc", *flags, folder / "drum.c", "-o", to / "drum.so", "-lm"], check=True)
        platform = platform or (fmpy.platform if version == 2 else fmpy.platform_tuple)
        with zipfile.ZipFile(to / "drum.fmu", "w") as archive:
            archive.writestr("modelDescription.xml", description(version, kind))
            archive.write(to / "drum.so", f"binaries/{platform}/drum{fmpy.sharedLibraryExtension}")

    return pack


def file(folder, level=None, **keys):
    fmu = {"file": "drum.fmu", "duration": "10 min", "points": POINTS} | keys
    return write(folder, {"fmu": fmu}, level=level or loop())


def scripted(*events, **keys):
    """The loop, with these events."""
    scenario = {"initial": {"output": 40}, "events": events} | keys.pop("simulation", {})
    return loop(simulation=scenario, **keys)


def by_hand(*events, **keys):
    return scripted(*events, **{"tuning": None, "gains": {"kp": -2, "ki": -0.05}} | keys)


def traced(path, column="pv"):
    result = command("simulate", path, "--csv", path.with_name("t.csv"))
    assert result.exit_code < 2, result.output
    return [float(row[column]) for row in rows(path.with_name("t.csv"))]


@pytest.mark.parametrize("version", [2, 3])
def test_simulate_gives_what_the_same_drum_gives_in_python(tmp_path, build, version):
    build(tmp_path, version)
    path = file(tmp_path)
    result = command("simulate", path, "--csv", tmp_path / "t.csv")
    assert result.exit_code == 0 and "limits kept" in result.stdout and "the FMU drum.fmu" in result.stdout
    sim, level, table = Simulation(path), 50.0, rows(tmp_path / "t.csv")
    for row in table:
        inflow = 40 if sim.time < 20 else 48
        valve = sim.step({"level.pv": level})["level.output"]
        assert (float(row["pv"]), float(row["output"])) == pytest.approx((level, valve))
        level += 0.02 * (inflow - valve) * 50 / math.sqrt(level * (100 - level))
    assert len(table) == 601 and valve == pytest.approx(48, abs=0.5)


def test_a_load_acts_from_its_time_on(tmp_path, build):
    build(tmp_path)
    level = loop(mode="manual", simulation={"initial": {"output": 40}, "events": [{"at": 5, "load": 10}]})
    command("simulate", file(tmp_path, level, duration=10), "--csv", tmp_path / "t.csv")
    assert [float(row["pv"]) for row in rows(tmp_path / "t.csv")[4:7]] == pytest.approx([50, 50, 50.2])


@pytest.mark.parametrize("version", [2, 3])
def test_an_interlock_from_the_fmu_lets_the_level_pass_its_alarm(tmp_path, build, version):
    build(tmp_path, version)
    level = loop(track={"when": {}, "value": 40}, alarms={"high_high": 70})
    path = file(tmp_path, level, duration=1200, points=POINTS | {"level.track.when": "tripped"})
    result = command("simulate", path, "--json")
    [sentence] = strict_json(result.stdout)["level"]["broken"]
    assert result.exit_code == 1 and "passed alarms.high_high, 70 %, at 11" in sentence


@pytest.mark.parametrize(
    ("packing", "keys", "words"),
    [
        ({}, {"file": "none.fmu"}, r"fmu\.file: .*none\.fmu cannot be read as an FMU: No such file"),
        ({}, {"file": "plant.yaml"}, r"fmu\.file: .*plant\.yaml cannot be read as an FMU"),
        ({"platform": "win64"}, {}, r"fmu\.file: .* no binary for this computer, \w+; it has win64"),
        ({"kind": "ModelExchange"}, {}, "is not for co-simulation"),
        ({}, {"points": POINTS | {"level.output": "valv"}}, "no variable valv; did you mean valve"),
        ({}, {"points": POINTS | {"level.output": "h"}}, "h is not an input of the FMU; use valve"),
        ({}, {"points": POINTS | {"flow.pv": "h"}}, r"flow\.pv.*is no point of this file"),
        ({}, {"points": {"level.pv": "h"}}, r"fmu\.points: lacks level\.output"),
        ({}, {"duration": None}, "needs a `duration`"),
        ({}, {"level": loop(mode="manual")}, r"drum\.fmu failed at 2\d\d s"),
    ],
)
def test_what_is_wrong_is_named(tmp_path, build, packing, keys, words):
    build(tmp_path, **packing)
    result = command("simulate", file(tmp_path, **keys))
    assert (result.exit_code, result.stdout) == (2, "") and re.search(words, result.stderr)


def test_only_a_simulation_needs_fmpy_and_the_file(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "fmpy", None)
    (tmp_path / "fmpy.py").write_text("raise ImportError")  # for the FMU's own process
    monkeypatch.syspath_prepend(tmp_path)
    assert command("check", file(tmp_path)).exit_code == 0
    assert "steadyloop[fmu]" in command("simulate", file(tmp_path)).stderr


async def test_it_is_the_live_plant_too(tmp_path, build):
    build(tmp_path)
    level = tank(mode="manual", model=None, tuning=None, simulation={"initial": {"output": 0}})
    path = write_config(tmp_path, {"level": level}, fmu={"file": "drum.fmu", "points": POINTS})
    async with bench(path) as rig:
        loop = rig.station.loops["level"]
        await until(lambda: loop.sample and loop.sample.pv > 50.2)
        await rig.do("output", 100)
        await until(lambda: loop.sample.pv < 50)


LOAD = {"at": 5, "load": 10}


@pytest.mark.parametrize(
    ("level", "points", "key"),
    [
        (by_hand(LOAD, output=MOTOR), MOTOR_POINTS, "events[0].load"),
        (by_hand(LOAD, output=PUMPS), PUMP_POINTS, "events[0].load"),
        (by_hand(LOAD, output=RELAY), POINTS, "events[0].load"),
        (by_hand(output=MOTOR, simulation={"valve": {"stiction": 1}}), MOTOR_POINTS, "valve"),
        (by_hand(simulation={"valve": {"curve": [[0, 0], [50, 20], [100, 100]]}}), POINTS, "valve.curve"),
        (
            by_hand({"at": 5, "setpoint": 45}, remote_setpoint=PERCENT, mode="cascade"),
            POINTS | {"level.remote_setpoint": "inflow"},
            "events[0].setpoint",
        ),
    ],
)
def test_what_a_scenario_cannot_do_to_an_fmu_is_refused(tmp_path, build, level, points, key):
    build(tmp_path)
    result = command("simulate", file(tmp_path, level, points=points))
    assert result.exit_code == 2 and f"level.simulation.{key}: " in result.stderr and "into the FMU" in result.stderr


def test_an_outer_loops_load_is_refused(tmp_path, build):
    build(tmp_path)
    fmu = {"file": "drum.fmu", "duration": 10, "points": {"level.pv": "h", "flow.pv": "inflow", "flow.output": "valve"}}
    path = write(tmp_path, {"fmu": fmu}, level=by_hand(LOAD, output={"loop": "flow"}), flow=by_hand(mode="cascade"))
    assert "level.simulation.events[0].load: reaches an FMU only" in command("simulate", path).stderr


def test_a_stuck_motor_valve_stands_though_its_contact_was_on(tmp_path, build):
    build(tmp_path, step="v[LEVEL] += size * (v[VALVE] - v[OTHER])")
    level = by_hand({"at": 3, "fault": "stuck_valve"}, output=MOTOR, setpoint=10, gains={"kp": -5, "ki": -0.2})
    positions = traced(file(tmp_path, level, duration=20, points=MOTOR_POINTS))
    assert positions[3] > positions[2] and set(positions[3:]) == {positions[3]}


def test_a_stuck_valve_leaves_the_auxiliaries_free(tmp_path, build):
    build(tmp_path, step="v[LEVEL] = 60 + v[OTHER] / 10")
    example = yaml.safe_load((ROOT / "config/flexible.yaml").read_text(encoding="utf-8"))
    [flexible] = example["loops"].values()
    del flexible["auxiliary"]["low"]
    flexible["simulation"]["events"] = [{"at": 1, "fault": "stuck_valve"}, {"at": 2, "setpoint": 80}]
    fmu = {"file": "drum.fmu", "duration": 60, "points": POINTS | {"level.auxiliary.high.output": "other"}}
    assert traced(write(tmp_path, {"fmu": fmu, "devices": example["devices"]}, level=flexible))[-1] > 61


def test_a_tripped_pump_stops(tmp_path, build):
    build(tmp_path, step="v[LEVEL] += size * (1 - v[VALVE] - v[OTHER])")
    level = by_hand({"at": 5, "fault": "pump"}, output=PUMPS, mode="manual", simulation={"initial": {"output": 50}})
    assert traced(file(tmp_path, level, duration=7, points=PUMP_POINTS))[4:] == [50, 50, 51, 52]


def test_the_scenario_shows_in_signals_that_the_fmu_gives(tmp_path, build):
    build(tmp_path, step="")
    level = by_hand({"at": 5, "fault": "track"}, track={"when": {}, "value": 10})
    path = file(tmp_path, level, duration=6, points=POINTS | {"level.track.when": "tripped"})
    assert traced(path, "output")[4:] == [40, 10, 10]
    level = by_hand(LOAD, feedforward=PERCENT | {"gain": 2})
    path = file(tmp_path, level, duration=6, points=POINTS | {"level.feedforward": "inflow"})
    assert traced(path, "output")[4:] == pytest.approx([40, 50, 50])


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ("if (time > 9) v[LEVEL] = NAN", "level.pv.*: the FMU's h became nan at 11 s"),
        ("if (time > 9) v[INFLOW] = INFINITY", "level.feedforward.*: the FMU's inflow became inf at 11 s"),
    ],
)
def test_a_value_that_is_no_number_ends_the_run(tmp_path, build, step, words):
    build(tmp_path, step=step)
    level = loop(feedforward=PERCENT | {"gain": 1})
    result = command("simulate", file(tmp_path, level, points=POINTS | {"level.feedforward": "inflow"}))
    assert result.exit_code == 2 and re.search(words, result.stderr)


@pytest.mark.parametrize(("load", "wanted", "end"), [(45, -5, 0), (-65, 105, 100)])
def test_a_load_takes_no_valve_past_its_end(tmp_path, build, load, wanted, end):
    build(tmp_path, step="v[LEVEL] = 45 + v[VALVE] / 10")
    path = file(tmp_path, scripted({"at": 5, "load": load}, mode="manual"))
    result = command("simulate", path)
    assert result.exit_code == 2 and f"events: at 5 s the output less the load is {wanted}," in result.stderr
    with open_fmu(load_config(path).config, live=True) as plants:
        plants["level"].advance(6)
        assert plants["level"].pv == 45 + end / 10


def test_a_cut_load_hides_no_overflow(tmp_path, build):
    build(tmp_path, step=TANK)
    result = command("simulate", file(tmp_path, scripted({"at": 5, "load": 70})))
    assert result.exit_code == 1 and "passed the top of its range" in result.stdout


@pytest.mark.parametrize(
    ("step", "why"),
    [
        ('if (time == 1) LOG(0, "stiff mode"); if (time == 5) return 3', "fmi2DoStep failed with status 3"),
        ('LOG(0, "a step"); if (time == 5) { LOG(3, "h < 0"); LOG(3, "no step"); return 3; }', "h < 0; no step"),
    ],
)
def test_the_cause_of_a_failure_is_what_the_failing_call_said(tmp_path, build, step, why):
    build(tmp_path, step=step)
    assert f"failed at 5 s: {why}" in command("simulate", file(tmp_path)).stderr


def verdict(path):
    found = strict_json(command("simulate", path, "--json").stdout)["level"]
    return [(each["kind"], each["step"], each["broken"], each["unjudged"]) for each in found["events"]]


TIGHT = {"load_step": 10, "limits": {"deviation": 3, "output": 15}}


@pytest.mark.parametrize(
    ("gain", "dead_time", "tuning", "events", "broken"),
    [
        (0.03, 1, TUNING, [LOAD], ["deviation"]),
        (0.03, 1, TUNING, [LOAD | {"at": 0}], ["deviation"]),
        (0.03, 1, TUNING, [LOAD, {"at": 200, "fault": "spike"}], ["deviation"]),
        (0.02, 12, TIGHT, [LOAD], ["deviation", "output"]),
        (0.02, 1, TUNING, [LOAD | {"load": 10.6}], []),
    ],
)
def test_a_scenarios_load_is_judged_as_on_a_linear_plant(tmp_path, build, gain, dead_time, tuning, events, broken):
    build(tmp_path, step=f"v[LEVEL] += size * {gain} * LATE(40 - v[VALVE], {dead_time})")
    plant = {"kind": "integrating", "gain": -gain, "dead_time": dead_time}
    level = scripted(*events, tuning=tuning, simulation={"plant": plant, "duration": 600})
    level["model"] = level["model"] | {"dead_time": 5 if tuning is TIGHT else 1}
    first = verdict(file(tmp_path, level))[0]
    assert first == verdict(write(tmp_path, level=level))[0] and first[2] == broken


@pytest.mark.parametrize(("load", "at"), [(0.1, 1500), (10, 1500), (10, 10)])
def test_an_upset_of_the_fmus_own_is_not_laid_on_a_load(tmp_path, build, load, at):
    build(tmp_path, step=f"{TANK} + size * 0.02 * 20 * (time > {at})")
    events = verdict(file(tmp_path, scripted({"at": 40, "load": load}), duration=2500))
    assert len(events) == 2 and not any(broken for _, _, broken, _ in events)


def test_one_spike_excuses_no_later_upset(tmp_path, build):
    build(tmp_path, step="v[LEVEL] += size * 0.02 * 3 * (40 + 7 * (time > 300) - v[VALVE])")
    level = scripted({"at": 10, "fault": "spike"}, tuning=TUNING | {"limits": {"deviation": 5, "output_rate": 0.3}})
    kind, _, broken, unjudged = verdict(file(tmp_path, level, duration=1500))[-1]
    assert (kind, broken, unjudged) == ("upset", ["output_rate"], None)


@pytest.mark.parametrize(("dead_time", "broken"), [(15, []), (250, ["overshoot"])])
def test_a_relays_ripple_is_no_upset_that_excuses_a_step(tmp_path, build, dead_time, broken):
    build(tmp_path, step=f"v[LEVEL] += size / 600 * (50 + 80 * LATE(v[VALVE] - 0.4, {dead_time}) - v[LEVEL])")
    model = {"kind": "first_order", "gain": 0.8, "time_constant": 600, "dead_time": 15}
    limits = {"deviation": 3, "overshoot": 1, "output": 25, "sensitivity": 1.6}
    tuning = {"setpoint_step": 5, "load_step": 10, "uncertainty": 0.1, "limits": limits}
    level = scripted({"at": 300, "setpoint": 55}, output=RELAY, model=model, tuning=tuning)
    kind, _, found, unjudged = verdict(file(tmp_path, level, duration=2000))[0]
    assert (kind, found[:1], unjudged) == ("setpoint", broken, None)


@pytest.mark.parametrize(("step", "status"), [("exit(0)", 2), ("raise(SIGKILL)", 2), ('puts("solver: ok")', 0)])
def test_an_fmu_can_neither_end_the_command_nor_print_in_its_json(tmp_path, build, step, status):
    build(tmp_path, step=f"if (time == 5) {step}")
    words = [Path(sys.executable).with_name("steadyloop"), "simulate", file(tmp_path), "--json"]
    result = subprocess.run(words, capture_output=True, text=True, check=False)
    assert result.returncode == status
    if status:
        assert "drum.fmu crashed or called exit()" in result.stderr
    else:
        assert strict_json(result.stdout)["level"]["ok"] and "solver: ok" in result.stderr
