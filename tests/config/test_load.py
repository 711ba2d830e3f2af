"""What a valid file gives."""

import pickle
import subprocess
import sys

import pytest

from steadyloop.config.load import ConfigError, load_config
from steadyloop.control.models import Integrating
from tests.config.files import PLANT, TANK, edited, errors, load

NO_DEVICES = "version: 1\nloops:\n  a: {period: 1, pv: {range: [0, 4]}, output: {range: [0, 50]}, mode: manual}\n"


def test_a_loop_becomes_the_tuners_problem(tmp_path):
    loop = load(tmp_path, TANK).loops["level"]
    assert loop.pv.location.place == ("input", 10)
    assert loop.problem().model == Integrating(gain=-0.02, dead_time=0.3)
    assert loop.problem().limits.output == 14


def test_it_can_be_sent_to_another_process_and_copied(tmp_path):
    config = load(tmp_path, PLANT)
    copy = pickle.loads(pickle.dumps(config))
    assert copy == config
    assert copy.devices["scada"].password.get_secret_value() == "hunter2"
    assert config.model_copy(update={"web": None}).loops == config.loops


def test_locate_gives_the_nearest_line(tmp_path):
    path = tmp_path / "tank.yaml"
    path.write_text(TANK, encoding="utf-8")
    file = load_config(path)
    path.unlink()
    assert file.locate("loops", "level", "tuning", "limits") == f"{path}:16: loops.level.tuning.limits"
    assert file.locate("loops", "level", "tuning", "rule") == f"{path}:13: loops.level.tuning.rule"
    assert file.locate("loops", "level", "simulation", "events", 1) == f"{path}:23: loops.level.simulation.events[1]"


def test_paths_start_at_the_files_folder(tmp_path, monkeypatch):
    (tmp_path / "plant.yaml").write_text(PLANT, encoding="utf-8")
    monkeypatch.chdir(tmp_path.parent)
    config = load_config(f"{tmp_path.name}/plant.yaml").config
    assert config.state_dir == tmp_path / "state"
    assert config.devices["scada"].certificate == tmp_path / "client.der"


@pytest.mark.parametrize(("value", "on"), [("false", False), ("Off", False), ("true", True), ("", True), ("{}", True)])
def test_servers_and_history_switch(tmp_path, value, on):
    config = load(tmp_path, f"{NO_DEVICES}opcua: {value}\nweb: {value}\nhistory: {value}\n")
    assert [part is not None for part in (config.opcua, config.web, config.history)] == [on] * 3


def test_devices_are_needed_only_on_request(tmp_path):
    assert load(tmp_path, NO_DEVICES).loops["a"].pv.location is None
    assert errors(tmp_path, NO_DEVICES, need_devices=True)[0].startswith("1: devices: is missing")


def test_heartbeat(tmp_path):
    heartbeats = load(tmp_path, PLANT).heartbeats
    assert list(heartbeats) == ["plc"]
    assert heartbeats["plc"].location.place == ("holding", 99)


def test_a_cascade_takes_the_inner_setpoints_range(tmp_path):
    output = load(tmp_path, PLANT).loops["level"].output
    assert (output.range, output.unit, output.safe, output.device) == ((5, 50), "m³/h", "hold", None)
    assert load(tmp_path, edited(PLANT, "    setpoint_limits: [5, 50]\n", "")).loops["level"].output.range == (0, 60)


def test_a_reversed_range_is_the_same_line(tmp_path):
    pv = load(tmp_path, edited(TANK, "range: [0, 100]", "range: [100, 0]")).loops["level"].pv
    assert (pv.raw, pv.range) == ((27648, 0), (0, 100))


@pytest.mark.parametrize("has", ["", ", tuning: {load_step: 1}", ", model: {kind: integrating, gain: 1}"])
def test_commissioning_in_manual(tmp_path, has):
    assert load(tmp_path, edited(NO_DEVICES, "mode: manual", f"mode: manual{has}")).loops["a"].problem() is None


def test_a_tank_gives_its_gain(tmp_path):
    # 36 m³/h fills 2 m² by 5 mm/s, which is 0.01 PV units a second at 2 units a metre, for 50 units of output.
    tank = "mode: manual, model: {kind: tank, area: 2, span: 2, max_flow: 36, valve: outlet}"
    loop = load(tmp_path, edited(NO_DEVICES, "mode: manual", tank)).loops["a"]
    assert loop.process(loop.model).gain == pytest.approx(-0.01 / 50)


def test_a_file_that_cannot_be_read(tmp_path):
    with pytest.raises(ConfigError, match=r"absent\.yaml: cannot be read: No such file"):
        load_config(tmp_path / "absent.yaml")
    with pytest.raises(ConfigError, match="cannot be read"):
        load_config(tmp_path)


def test_loading_imports_nothing_heavy_and_no_unused_driver(tmp_path):
    load(tmp_path, TANK)
    load_config_there = f"import sys, steadyloop.config.load as c; c.load_config({str(tmp_path / 'plant.yaml')!r})"
    printed = subprocess.check_output([sys.executable, "-c", f"{load_config_there}; print(*sys.modules)"], text=True)
    assert "steadyloop_drivers.modbus" in printed.split()
    assert not {"numpy", "scipy", "pymodbus", "asyncua", "steadyloop_drivers.opcua"} & set(printed.split())


@pytest.mark.parametrize(("given", "mode"), [("", "cascade"), (", mode: auto", "auto"), (", mode: manual", "manual")])
def test_an_inner_loop_starts_in_cascade_unless_told_otherwise(tmp_path, given, mode):
    keys = "period: 1, pv: {range: [0, 4]}, gains: {kp: 1, ki: 1}"
    inner = f"  inner: {{{keys}, output: {{range: [0, 50]}}{given}}}\n"
    loops = load(tmp_path, f"version: 1\nloops:\n{inner}  outer: {{{keys}, output: {{loop: inner}}}}\n").loops
    assert (loops["outer"].mode, loops["inner"].mode) == ("auto", mode)
