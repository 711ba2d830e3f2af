"""`learn`, with its result tried on a plant that the product knows nothing of."""

import numpy as np
import pytest

from steadyloop import Simulation
from steadyloop.learning.command import Learner
from steadyloop.settings.store import Store
from steadyloop.station.commands import Commands
from steadyloop.terms.refusal import Refusal
from tests.cli.files import PERCENT, command, strict_json, words, write
from tests.records.bench import T0, recording, sample
from tests.rig import ENGINEER
from tests.simulation.past import inflow, under_pi, write_record

TIME = np.arange(3000) * 20.0
LOAD = inflow(TIME)
STEPS = 50.0 + np.array([0, 4, 0, -4, 0, 4, 0])[(TIME * 7 / (TIME[-1] + 1)).astype(int)]
TANK = {"kind": "integrating", "gain": -0.002, "dead_time": 20}


def file(folder, deviation=15, **keys):
    tuning = {"weights": "averaging", "limits": {"deviation": deviation}}
    return write(
        folder, level={"period": 20, "setpoint": 50, "pv": PERCENT, "output": PERCENT, "tuning": tuning} | keys
    )


def record(folder, load=LOAD, gains=(-5, -0.01), **keys):
    return write_record(folder / "past.csv", TIME[: len(load)], *under_pi(load, 20, *gains, **keys))


def learned(*arguments):
    result = command("learn", *arguments, "--json")
    return result.exit_code, strict_json(result.stdout)["level"]


def on_the_real_tank(path):
    """The largest deviation, and the output's RMS rate."""
    sim, pv, arriving, scans = Simulation(path), 50.0, 0.0, []
    sim.set("level", mode="manual", output=LOAD[0])
    sim.step({"level.pv": pv})
    sim.set("level", mode="auto")
    for load, noise in zip(LOAD, np.random.default_rng(3).normal(0, 0.05, len(LOAD)), strict=True):
        output = sim.step({"level.pv": pv + noise})["level.output"]
        scans.append((pv, output))
        pv, arriving = pv - 0.002 * 20 * arriving, output - load
    pvs, outputs = np.transpose(scans)
    return np.abs(pvs - 50).max(), np.sqrt(np.mean(np.diff(outputs) ** 2)) / 20


def test_from_limits_and_an_export_to_a_calm_loop_that_keeps_them(tmp_path):
    path, past = file(tmp_path), record(tmp_path, setpoints=STEPS)
    path.write_text("# The basin\n" + path.read_text())
    status, found = learned(path, past, "--save", "--report", tmp_path / "r.html")
    assert (status, found["model"]["kind"]) == (0, "integrating")
    assert found["model"]["gain"] == pytest.approx(-0.002, rel=0.2) and found["noise"] == pytest.approx(0.05, rel=0.1)
    assert found["replayed"]["travel"] < 0.3 * found["recorded"]["travel"]
    assert "The worst upset" in (tmp_path / "r.html").read_text(encoding="utf-8")
    assert path.read_text().startswith("# The basin") and "load_step" not in (tmp_path / "plant.yaml.bak").read_text()
    assert command("simulate", path, "--record", past).exit_code == 0
    deviation, rate = on_the_real_tank(path)
    assert 12 < deviation < 16.5 and rate == pytest.approx(found["replayed"]["rate_rms"], rel=0.15)


@pytest.mark.parametrize(("gain", "kept"), [(-0.0022, True), (-0.008, False)])
def test_the_files_model_stays_unless_the_record_contradicts_it(tmp_path, gain, kept):
    _, found = learned(file(tmp_path, model=TANK | {"gain": gain}), record(tmp_path, setpoints=STEPS))
    assert found["model"]["gain"] == (gain if kept else pytest.approx(-0.002, rel=0.1))
    assert any("contradicts" in warning for warning in found["warnings"]) != kept


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ({"gains": (-0.65, -0.0001), "noise": 0}, "present controller is as good"),
        ({"load": LOAD[:200]}, "too short to trust"),
        ({"load": 40 + (LOAD - 40) / 50}, "too calm to trust"),
    ],
)
def test_it_says_when_there_is_no_gain_or_no_trust(tmp_path, keys, warning):
    result = command("learn", file(tmp_path, 25, model=TANK), record(tmp_path, **keys))
    assert result.exit_code == 0 and warning in words(result.stdout)


def test_limits_that_no_gains_keep_are_status_1(tmp_path):
    result = command("learn", file(tmp_path, 0.001, model=TANK), record(tmp_path))
    assert result.exit_code == 1 and "refuses every load_step" in result.stderr


async def test_a_station_learns_from_its_own_history_into_its_drafts(tmp_path):
    tuning = {"load_step": 2, "weights": "averaging", "limits": {"deviation": 15}}
    async with recording(tmp_path, loop={"period": 20, "gains": None, "model": TANK, "tuning": tuning}) as (
        station,
        records,
    ):
        commands = Commands(station, Store(station.config.state_dir), lambda _: None)
        Learner(station, commands.changes, records.history.flush)
        with pytest.raises(Refusal, match="first"):
            await commands.run(ENGINEER, "learn", "level")
        pvs, outputs, _ = under_pi(LOAD, 20, -5, -0.01)
        station.take_samples(
            [sample(T0 + time, pv, output=output) for time, pv, output in zip(TIME, pvs, outputs, strict=True)]
        )
        assert "in the drafts" in await commands.run(ENGINEER, "learn", "level")
        settings = station.loops["level"].settings
        await commands.close()
    _, found = learned(tmp_path / "plant.yaml")
    assert settings.applied["load_step"] == 2 and 10 < settings.draft["load_step"] == found["load_step"] < 30
    assert settings.draft["noise"] == pytest.approx(0.05, rel=0.1)


def test_limits_that_no_step_keeps_are_status_1_and_save_nothing(tmp_path):
    path = file(tmp_path, 5, model=TANK, output=PERCENT | {"limits": [30, 50]})
    before = path.read_text()
    status, found = learned(path, record(tmp_path), "--save")
    assert (status, path.read_text()) == (1, before) and "No load_step keeps every limit" in found["warnings"][0]


@pytest.mark.parametrize(
    ("keys", "with_record", "text"),
    [
        ({}, True, "Or give the loop a `model`"),
        ({"tuning": None, "mode": "manual"}, True, "give the loop tuning.limits"),
        ({"period": -1}, True, "loops.level.period"),
        ({}, False, "There is no history"),
    ],
)
def test_what_cannot_be_learned_says_why(tmp_path, keys, with_record, text):
    result = command("learn", file(tmp_path, **keys), *[record(tmp_path)] * with_record)
    assert (result.exit_code, result.stdout) == (2, "") and text in words(result.stderr)


def test_a_tank_that_the_record_shows_to_be_the_other_way_round_is_refused(tmp_path):
    past = record(tmp_path)  # with no change of setpoint, so that no model can be fitted
    assert learned(file(tmp_path, model=TANK), past)[0] == 0
    result = command("learn", file(tmp_path, model=TANK | {"gain": 0.002}), past, "--save")
    assert result.exit_code == 2 and "the other way round" in words(result.stderr)


def test_feedforward_that_comes_early_is_no_proof_of_a_wrong_model(tmp_path):
    level, trim, rows = 50.0, 0.0, []
    for load, coming in zip(LOAD, [*LOAD[9:], *[LOAD[-1]] * 9], strict=True):
        trim += 2e-4 * (level - 50)
        rows.append((level, output := coming + trim + 0.05 * (level - 50), 50))
        level -= 0.002 * 20 * (output - load)
    status, found = learned(file(tmp_path, model=TANK), write_record(tmp_path / "r.csv", TIME, *np.transpose(rows)))
    assert status == 0 and any("Unless feedforward" in warning for warning in found["warnings"])


def test_jitter_in_a_record_s_times_adds_nothing_to_its_output_s_speed(tmp_path):
    signals, late = under_pi(LOAD, 20, -5, -0.01, noise=0), 0.8 * (np.arange(len(TIME)) % 7 == 3)
    past = write_record(tmp_path / "past.csv", TIME + late, *signals)
    recorded, rates = learned(file(tmp_path, model=TANK), past)[1]["recorded"], np.abs(np.diff(signals[1])) / 20
    assert recorded["rate_max"] == pytest.approx(rates.max(), rel=0.05)
    assert recorded["rate_rms"] == pytest.approx(np.sqrt(np.mean(rates**2)), rel=0.05)


@pytest.mark.parametrize(("rows", "lost"), [(150, 4), (3000, 30)])
def test_a_trip_to_safe_is_no_sign_of_a_wrong_model(tmp_path, rows, lost):
    level, last, output, lines = 50.0, 50.0, 40.0, ["time,setpoint,pv,output,mode"]
    for row, time in enumerate(TIME[:rows]):
        if 0 <= row - rows // 2 < lost:
            last, output = None, 10
        else:
            last, output = level, min(output + 4 * (level - (last or level)) + 0.05 * (level - 50), 100)
        lines.append(f"{time},50,{last or ''},{output},{'auto' if last else 'manual'}")
        level -= 0.002 * 20 * (output - 40 - np.sin(row / 20))
    (past := tmp_path / "past.csv").write_text("\n".join(lines))
    assert "way round" not in str(learned(file(tmp_path, 40, model=TANK), past)[1]["warnings"])
