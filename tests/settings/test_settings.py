import json
from dataclasses import replace

import pytest

from steadyloop.config.load import load_config
from steadyloop.control.law import Law
from steadyloop.settings.design import design_problem, edited, file_design
from steadyloop.settings.settings import from_file, restore, to_record
from steadyloop.station.startup import vet
from steadyloop.terms.messages import Operating
from steadyloop.tuning.tune import solve
from tests.rig import tank, write_config
from tests.support import ROOT

FIXED = {"tuning": None, "gains": {"kp": -1, "ki": -0.1}}
NO_MODEL = {"model": None, "tuning": None, "mode": "manual"}


def config_of(folder, **changes):
    return load_config(write_config(folder, {"level": tank(**changes)})).config


def after_restart(folder, before=None, after=None, drafts=None):
    """The settings of a loop that was operated and retuned under one file, and started under another."""
    loop = (config := config_of(folder, **before or {})).loops["level"]
    applied = edited(loop, file_design(loop), drafts or {"load_step": 5.0, "limits.deviation": 0.8})
    problem = design_problem(loop, applied)
    stored = replace(
        from_file(loop),
        operating=Operating("manual", 61.0, 33.0),
        applied=applied,
        draft=applied | {"uncertainty": 0.3},
        problem=problem,
        law=solve(problem).law,
        pending=None,
    )
    record = json.loads(json.dumps(to_record(config, "level", stored)))
    return stored, restore(config_of(folder, **(before or {}) | (after or {})), {"level": record})["level"]


@pytest.mark.parametrize("before", [{}, FIXED, {"controller": "smith"}])
def test_everything_comes_back_with_no_tuning(tmp_path, before):
    stored, restored = after_restart(tmp_path, before)
    assert restored == stored
    assert not restored.needs_tuning


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.yaml")), ids=lambda path: path.stem)
def test_every_kind_of_law_survives_the_store(path):
    config = load_config(path).config
    settings = {name: from_file(loop) for name, loop in config.loops.items()}
    assert vet(config, settings) is None
    records = {name: to_record(config, name, each) for name, each in settings.items()}
    assert restore(config, json.loads(json.dumps(records))) == settings


def test_a_stored_alarm_level_gives_way_to_a_file_that_it_does_not_fit(tmp_path):
    drafts = {"alarms.high": 60.0, "alarms.deviation": 5.0}
    for low, high in [(55, 60), (70, 90)]:
        stored, restored = after_restart(
            tmp_path, {"alarms": {"high": 90}}, {"alarms": {"low": low, "high": 90}}, drafts
        )
        assert (restored.applied["alarms.low"], restored.applied["alarms.high"], restored.law) == (
            low,
            high,
            stored.law,
        )


def test_an_edit_wins_over_what_it_edits_and_nothing_else(tmp_path):
    stored, restored = after_restart(tmp_path, after={"setpoint": 45})
    assert restored == replace(stored, operating=Operating("manual", 45, 33))

    stored, restored = after_restart(tmp_path, after={"tuning": {"limits": {"deviation": 1.5}}})
    assert restored.operating == stored.operating
    assert (restored.problem.limits.deviation, restored.problem.load_step) == (1.5, 5)
    assert restored.draft["uncertainty"] == 0.3
    assert restored.needs_tuning


@pytest.mark.parametrize("edit", [{"period": 0.02}, {"pv": {"filter": 0.1}}, {"controller": "smith"}])
def test_stored_gains_are_not_used_for_another_problem(tmp_path, edit):
    assert after_restart(tmp_path, after=edit)[1].needs_tuning


def test_gains_typed_into_the_file_win_over_a_retune(tmp_path):
    assert after_restart(tmp_path, after=FIXED)[1].law.kp == -1
    assert after_restart(tmp_path, FIXED, {"gains": {"kp": -2, "ki": -0.1}})[1].law.kp == -2


def test_a_manual_output_does_not_follow_the_loop_to_another_valve(tmp_path):
    assert after_restart(tmp_path, after={"output": {"address": 8}})[1].operating.manual_output is None


def test_a_stored_setpoint_outside_new_limits_gives_way(tmp_path):
    assert after_restart(tmp_path, after={"setpoint_limits": [40, 55]})[1].operating.setpoint == 55


def test_a_commissioned_model_comes_back_until_the_file_has_one(tmp_path):
    found = {"model.kind": "first_order", "model.gain": -3.0, "model.time_constant": 20.0, "load_step": 5.0}
    stored, restored = after_restart(tmp_path, NO_MODEL, drafts=found)
    assert restored == stored
    typed = {"model": {"kind": "integrating", "gain": -0.2}, "tuning": {"load_step": 5}}
    model = after_restart(tmp_path, NO_MODEL, typed, drafts=found)[1].problem.model
    assert (model.kind, model.gain) == ("integrating", -0.2)


GUARDED = {"guard": {"high": 90}, "output": {"max_rate": 20}}


def with_typed_gains(folder, before, after):
    loop = (config := config_of(folder, **before)).loops["level"]
    law = Law(loop.controller, -3, -0.3, pv_filter=0.4, filter_lags=2)
    record = json.loads(json.dumps(to_record(config, "level", replace(from_file(loop), problem=None, law=law))))
    return law, restore(config_of(folder, **before | after), {"level": record})["level"]


@pytest.mark.parametrize("before", [{}, FIXED, NO_MODEL])
def test_typed_gains_outlast_edits_that_are_not_about_gains(tmp_path, before):
    law, restored = with_typed_gains(tmp_path, before, {"period": 0.1, "alarms": {"high": 80}})
    assert restored.law == law
    law, restored = with_typed_gains(tmp_path, before, {"pv": {"filter": 1}})
    assert restored.law == replace(law, pv_filter=1, filter_lags=1)


@pytest.mark.parametrize("edit", [{"tuning": {"weights": "tight"}}, {"model": {"gain": -1}}, {"controller": "pid"}])
def test_typed_gains_give_way_to_an_edit_of_what_is_tuned(tmp_path, edit):
    assert with_typed_gains(tmp_path, {}, edit)[1].needs_tuning


def test_a_guard_in_the_file_is_in_the_law_and_needs_no_new_gains(tmp_path):
    assert from_file(config_of(tmp_path, **FIXED | GUARDED).loops["level"]).law.guard.high == 90
    stored, restored = after_restart(tmp_path, {"output": GUARDED["output"]}, GUARDED)
    assert (restored.law.guard.high, replace(restored.law, guard=None)) == (90, stored.law)


def test_a_setpoint_outside_an_edited_guard_gives_way_to_the_files(tmp_path):
    assert after_restart(tmp_path, after=GUARDED | {"guard": {"high": 60}})[1].operating.setpoint == 50


def test_a_stored_guard_goes_with_the_max_rate_that_it_needs(tmp_path):
    restored = after_restart(tmp_path, {"output": {"max_rate": 20}}, {"output": {}}, {"guard.high": 90.0})[1]
    assert restored.applied["guard.high"] is None and restored.needs_tuning
