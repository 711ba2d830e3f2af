"""Typed gains, the way back from them, and the guard's drafts."""

import math
import re
from dataclasses import replace
from itertools import pairwise

import pytest

from steadyloop.settings.settings import differences, restore
from steadyloop.settings.store import Store
from steadyloop.station.requests import Actor, Refusal
from steadyloop.terms.keys import KEYS, Key
from tests.rig import ENGINEER, bench, tank, write_config
from tests.support import until

FIXED = {"tuning": None, "gains": {"kp": -1, "ki": -0.1}}
NO_MODEL = {"model": None, "tuning": None, "mode": "manual"}
FAST_VALVE = {"output": {"max_rate": 50}}


def running_law(b):
    """The scan's law, having checked that the service and a restart have the same."""
    config, settings = b.station.config, b.station.loops["level"].settings
    assert restore(config, Store(config.state_dir).load())["level"] == settings
    assert b.scanner.state()["level"][1] == settings.law
    return settings.law


async def test_typed_gains_are_stored_audited_and_bumpless_and_can_be_undone(tmp_path):
    off_setpoint = tank(setpoint=50.5, simulation={"noise": 0.002})
    async with bench(write_config(tmp_path, {"level": off_setpoint})) as b:
        level, tuned = b.station.loops["level"], b.station.loops["level"].settings
        changes, samples = [], []
        b.station.on_change.append(changes.append)
        b.station.on_samples.append(samples.extend)
        await b.do("gains", kp=-2, ki=-0.25)
        await until(lambda: len(samples) > 6)
        assert max(abs(two.output - one.output) for one, two in pairwise(samples)) < 0.5
        assert running_law(b) == replace(tuned.law, kp=-2, ki=-0.25)
        assert (changes[0].what, changes[0].new) == ("gains", "kp -2, ki -0.25")
        assert differences(level.config, level.settings) == {"kp": (None, -2), "ki": (None, -0.25)}

        await b.do("restore_gains")
        assert (running_law(b), level.settings.problem, differences(level.config, level.settings)) == (
            tuned.law,
            tuned.problem,
            {},
        )
        await b.do("gains", kp=tuned.law.kp)
        assert (level.settings.problem, level.settings.previous_law.kp) == (tuned.problem, -2)


async def test_typed_gains_are_judged_as_the_files_are(tmp_path):
    async with bench(write_config(tmp_path, {"level": tank(**FIXED)})) as b:
        law = running_law(b)
        for typed, why in [
            ({}, "give kp"),
            ({"kp": math.nan}, "finite"),
            ({"ki": "-1"}, "a number"),
            ({"kp": 0, "ki": 0}, "both be 0"),
            ({"kp": 1}, "same sign"),
            ({"kp": 1, "ki": 1}, "run away"),
            ({"kd": -1}, "pid"),
        ]:
            with pytest.raises(Refusal, match=why):
                await b.do("gains", **typed)
        with pytest.raises(Refusal, match="engineer"):
            await b.do("gains", kp=-2, actor=Actor("operator1", "operator", "web"))
        with pytest.raises(Refusal, match="no previous"):
            await b.do("restore_gains")
        assert "Ms" not in await b.do("preview", kp=-500)
        assert re.search(r"Ms 1\.[01]", await b.do("preview", kp=-5))
        assert running_law(b) == law


async def test_without_a_model_gains_can_be_typed_and_reversed_only_in_manual(tmp_path):
    new = tank(**NO_MODEL, simulation={"plant": {"kind": "integrating", "gain": -0.1}})
    async with bench(write_config(tmp_path, {"level": new})) as b:
        with pytest.raises(Refusal, match="kp and ki"):
            await b.do("gains", kp=1)
        assert "no model" in await b.do("preview", kp=1, ki=0.1)
        await b.do("gains", kp=1, ki=0.1)
        await b.do("gains", kp=-1, ki=-0.1)
        await b.do("mode", "auto")
        for reversal in (b.do("gains", kp=1, ki=0.1), b.do("restore_gains")):
            with pytest.raises(Refusal, match="manual first"):
                await reversal
        assert running_law(b).kp == -1


@pytest.mark.parametrize("kind", ["tuned", "fixed", "typed"])
async def test_a_retune_of_the_guard_alone_keeps_the_gains(tmp_path, kind):
    async with bench(write_config(tmp_path, {"level": tank(**FAST_VALVE | (FIXED if kind == "fixed" else {}))})) as b:
        if kind == "typed":
            await b.do("gains", kp=-3)
        law = running_law(b)
        await b.do("draft", {"guard.high": 60})
        preview = (await b.commands.tuner.plan(b.station.loops["level"], "retune")).tuning
        await b.do("retune")
        assert (running_law(b).guard.high, replace(running_law(b), guard=None)) == (60, law)
        assert preview.law == running_law(b)
        with pytest.raises(Refusal, match="inside the guard, whose high is 60"):
            await b.do("setpoint", 61)

        await b.do("gains", kp=-4)
        assert running_law(b).guard.high == 60
        await b.do("draft", {"guard.high": math.inf})
        await b.do("retune")
        await b.do("restore_gains")
        assert running_law(b) == law


async def test_a_guard_that_cannot_work_is_refused(tmp_path):
    plant = {"simulation": {"plant": {"kind": "integrating", "gain": -0.1}}}
    loops = {"level": tank(**FAST_VALVE), "no_rate": tank(2), "no_model": tank(4, **NO_MODEL | FAST_VALVE | plant)}
    async with bench(write_config(tmp_path, loops)) as b:
        for name, drafts, why in [
            ("no_rate", {"guard.low": 10}, "max_rate"),
            ("no_model", {"guard.low": 10}, "model is missing"),
            ("level", {"guard.low": 55}, "setpoint"),
            ("level", {"guard.high": 101}, "range"),
            ("level", {"guard.high": math.nan}, "finite"),
            ("level", {"noise": -1}, "noise"),
        ]:
            with pytest.raises(Refusal, match=why):
                await b.do("draft", drafts, loop=name)
        await b.do("draft", {"guard.high": 60})
        await b.do("setpoint", 61)
        with pytest.raises(Refusal, match="setpoint"):
            await b.do("retune")


async def test_a_retune_for_noise_brings_its_filter_and_tells_the_guard(tmp_path):
    async with bench(write_config(tmp_path, {"level": tank(**FAST_VALVE, guard={"low": 5})})) as b:
        await b.do("draft", {"noise": 0.02, "limits.deviation": 3})
        await b.do("retune")
        assert running_law(b).pv_filter > 0 and running_law(b).guard.noise == 0.02


async def test_a_filter_and_weights_are_tuned_for_and_can_be_left_to_the_tuner_again(tmp_path):
    level = tank(pv={"filter": 0.05, "noise": 0.02}, tuning={"weights": "tight", "limits": {"deviation": 4}})
    async with bench(write_config(tmp_path, {"level": level})) as b:
        tight = running_law(b)
        for drafts in (
            {"weights": "fast"},
            {"weights": "1:0"},
            {"weights": 3},
            {"filter": -2},
            {"alarms.deviation": 0},
        ):
            with pytest.raises(Refusal, match=next(iter(drafts))):
                await b.do("draft", drafts)
        await b.do("draft", {"weights": "1:20", "filter": 0.1})
        await b.do("retune")
        assert abs(running_law(b).ki) < abs(tight.ki) and running_law(b).pv_filter == 0.1
        await b.do("draft", {"filter": None})
        await b.do("retune")
        assert running_law(b).pv_filter > 0.1


async def test_alarm_levels_change_with_no_gains_and_outlast_the_way_back(tmp_path):
    new = tank(**NO_MODEL, simulation={"plant": {"kind": "integrating", "gain": -0.1}})
    async with bench(write_config(tmp_path, {"level": new})) as b:
        level = b.station.loops["level"]
        await b.do("draft", {"alarms.high": 60})
        await b.do("retune")
        assert (running_law(b), level.alarms.high) == (None, 60)
        await b.do("gains", kp=-1, ki=-0.1)
        await b.do("draft", {"alarms.high": 70, "filter": 2})
        await b.do("retune")
        assert (running_law(b).kp, running_law(b).pv_filter) == (-1, 2)
        await b.do("restore_gains")
        assert (running_law(b).pv_filter, level.settings.applied["filter"], level.alarms.high) == (0, None, 70)


async def test_going_back_says_all_that_it_changes_and_the_rejected_gains_stay_away(tmp_path):
    async with bench(write_config(tmp_path)) as b:
        first = b.station.loops["level"].settings
        await b.do("draft", {"limits.deviation": 8, "model.gain": -0.12})
        await b.do("retune")
        assert "model.gain -0.1, limits.deviation 1" in await b.do("restore_gains")
        await b.do("draft", {"alarms.high": 80})
        await b.do("retune")
        assert (running_law(b), b.station.loops["level"].settings.problem) == (first.law, first.problem)


async def test_under_fixed_gains_a_model_or_an_alarm_level_is_put_in_force_alone(tmp_path):
    new = tank(**FIXED, model=None, simulation={"plant": {"kind": "integrating", "gain": -0.1}})
    async with bench(write_config(tmp_path, {"level": new})) as b:
        level, law = b.station.loops["level"], running_law(b)
        await b.do("draft", {"model.kind": "integrating", "model.gain": 0.1, "model.dead_time": 30})
        await b.do("apply", {"alarms.high": 80})
        assert (level.alarms.high, level.in_force.model, level.settings.draft["model.gain"]) == (80, None, 0.1)
        for values, why in (({}, "must be positive"), ({"model.gain": -0.1}, "unstable")):
            with pytest.raises(Refusal, match=why):
                await b.do("retune", values=values)
        await b.do("retune", {"model.gain": -0.1, "model.dead_time": 0.1})
        assert (running_law(b), level.in_force.model.gain, level.settings.draft) == (law, -0.1, level.settings.applied)


async def test_unstable_gains_need_insisting_and_an_export_loses_nothing(tmp_path):
    path = write_config(tmp_path)
    async with bench(path) as b:
        await b.do("retune", {"limits.deviation": 2})
        with pytest.raises(Refusal, match="unstable"):
            await b.do("gains", kp=-900)
        await b.do("gains", kp=-900, insist=True)
        await b.do("setpoint", 50.5)
        await b.do("mode", "manual")
        before = b.station.loops["level"].settings
        b.station.simulated = False  # a rehearsal exports no mode
        path.write_text((await b.commands.file.export(ENGINEER))[0])
    async with bench(path) as b:
        level = b.station.loops["level"]
        assert (
            level.config.tuning.limits.deviation,
            level.config.setpoint,
            differences(level.config, level.settings),
        ) == (2, 50.5, {})
        assert (level.settings.gains, level.settings.previous, level.problems) == (before.gains, before.previous, {})


async def test_a_guard_that_holds_nothing_says_so(tmp_path):
    async with bench(write_config(tmp_path, {"level": tank(**FAST_VALVE)})) as b:
        assert "holds a load of only" in await b.do("apply", {"guard.low": 49.99, "guard.high": 50.01})
        assert "holds a load" not in await b.do("apply", {"guard.low": 10, "guard.high": 90})
        with pytest.raises(Refusal, match=r"alarms\.high must be inside the PV's range"):
            await b.do("draft", {"alarms.high": 850})


async def test_a_key_of_the_file_becomes_live_by_one_row(tmp_path, monkeypatch):
    monkeypatch.setitem(KEYS, "ramp", Key("Ramp", "", "{pv}/s", "Tuning.Ramp", "setpoint_ramp", clears=True))
    async with bench(write_config(tmp_path, {"level": tank(**FIXED)})) as b:
        with pytest.raises(Refusal, match="greater than 0"):
            await b.do("draft", {"ramp": -1})
        await b.do("apply", {"ramp": 2})
        assert running_law(b) and b.station.loops["level"].in_force.setpoint_ramp == 2
        assert "setpoint_ramp: 2\n" in (await b.commands.file.export(ENGINEER))[0]
