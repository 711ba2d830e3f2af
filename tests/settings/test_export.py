"""The exported text is judged by PyYAML's reader and by loading it, and never by the code that wrote it."""

import re
from dataclasses import replace

import pytest
import yaml

from steadyloop.config.load import load_config
from steadyloop.settings.design import design_problem, edited, file_design
from steadyloop.settings.export import with_settings, without_secrets
from steadyloop.settings.settings import Gains, from_file
from steadyloop.terms.messages import Operating
from steadyloop.tuning.tune import solve
from tests.support import ROOT

SHARED = """\
# The plant
version: 1
x-points: &points
  period: 100 ms   # quick
  pv:     {range: [0, 100], unit: "°C"}
  output: {range: [0, 100], max_rate: 5}
loops:
  a: &first   # the first
    <<: *points
    setpoint: 50
    model: &model {kind: first_order, gain: 2, time_constant: 1 min, dead_time: 0,5}
    tuning: &tuning
      load_step: &step 10   # an upset

      # what must hold
      limits:
        deviation: 5  # degrees
        output: 30
    # about the alarms
    alarms: {high: 080}
  b: *first
  c:
    <<: *first
    setpoint: 40
  d: {<<: *points, model: *model, tuning: *tuning}
  e:
    <<: *points
    model: {<<: *model, gain: 3}
    tuning: {load_step: *step, limits: {deviation: 6, output: 30}}
  f:
    <<: *points
    gains: {kp: 1, ti: 10 s}   # from the old PLC
    guard:
# The end
"""
TANK = {"model.kind": "integrating", "model.gain": 0.0123456789012}
DRAFTS = {
    "a limit": {"limits.deviation": 4.5},
    "a step, and limits that come and go": {"load_step": 7.0, "limits.output": None, "limits.sensitivity": 1.8},
    "no limits": {"limits.deviation": None, "limits.output": None},
    "another model": TANK,
    "two lags": {"model.kind": "second_order", "model.time_constant_2": 3.0},
    "alarm levels": {"alarms.high": None, "alarms.low": 10.0},
    "filter and weights": {"filter": 0.0, "noise": 0.01, "weights": "1 : 2,5"},
    "guard and noise": {"guard.high": 90.0, "noise": 1e-05, "model.dead_time": 2.0, "uncertainty": 0.1},
}


def loaded(folder, text):
    (folder / "plant.yaml").write_text(text, encoding="utf-8")
    return load_config(folder / "plant.yaml").config


def retuned(loop, drafts):
    applied = edited(loop, file_design(loop), drafts)
    return replace(from_file(loop), applied=applied, problem=design_problem(loop, applied))


def exported(folder, text, name, settings):
    """The loop as the exported file gives it, having checked that all else is kept."""
    config = loaded(folder, text)
    result = with_settings(text, config, {name: settings(config.loops[name])})
    after = loaded(folder, result)
    assert list(after.loops) == list(config.loops)
    assert {**after.loops, name: None} == {**config.loops, name: None}, result
    for comment in re.findall(r"# .*", text):
        assert comment in result
    return after.loops[name], result


def test_with_no_change_it_is_the_file(tmp_path):
    config = loaded(tmp_path, SHARED)
    assert with_settings(SHARED, config, {name: from_file(loop) for name, loop in config.loops.items()}) == SHARED


@pytest.mark.parametrize("name", "abcde")
@pytest.mark.parametrize("drafts", DRAFTS.values(), ids=DRAFTS)
def test_a_retune_changes_its_own_loop_and_no_other_that_shares_its_anchors(tmp_path, name, drafts):
    wanted = retuned(loaded(tmp_path, SHARED).loops[name], drafts)
    loop, text = exported(tmp_path, SHARED, name, lambda _: wanted)
    assert (file_design(loop), loop.problem()) == (wanted.applied, wanted.problem)
    assert all(anchor in text for anchor in ("&points", "&first", "&tuning", "<<: *points"))


@pytest.mark.parametrize("name", "abcdef")
@pytest.mark.parametrize("indent", ["  ", "\t"])
def test_typed_gains_are_written_beside_the_limits(tmp_path, name, indent):
    text = re.sub(r"(?m)^( {2})+", lambda spaces: indent * (len(spaces[0]) // 2), SHARED)
    law = replace(loaded(tmp_path, text).loops["f"].fixed_law(), kp=1 / 3, pv_filter=0.7, filter_lags=2)
    loop, _ = exported(tmp_path, text, name, lambda loop: replace(from_file(loop), problem=None, law=law))
    assert (loop.fixed_law(), loop.problem(), loop.tuning) == (law, None, loaded(tmp_path, text).loops[name].tuning)


def test_the_guard_of_typed_gains_keeps_its_uncertainty_and_goes_whole(tmp_path):
    loop = loaded(tmp_path, SHARED).loops["a"]
    tuned = retuned(loop, DRAFTS["guard and noise"])
    typed = tuned.under(loop, Gains(tuned.applied, None, replace(solve(tuned.problem).law, kp=0.5)))
    loop, text = exported(tmp_path, SHARED, "a", lambda _: typed)
    assert from_file(loop).law == typed.law and (typed.law.guard.uncertainty, typed.law.filter_lags) == (0.1, 2)

    unguarded = Gains(file_design(loop) | {"guard.high": None}, None, typed.law)
    loop, _ = exported(tmp_path, text, "a", lambda loop: from_file(loop).under(loop, unguarded))
    assert loop.guard is None


def test_a_retune_takes_the_place_of_fixed_gains(tmp_path):
    drafts = TANK | {"load_step": 5.0, "guard.low": 10.0}
    loop, _ = exported(tmp_path, SHARED, "f", lambda loop: retuned(loop, drafts))
    assert (loop.gains, loop.problem().model.gain, loop.guard.low) == (None, TANK["model.gain"], 10)


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.yaml")), ids=lambda path: path.stem)
def test_in_a_shipped_file_only_the_changed_values_line_changes(tmp_path, path):
    text = path.read_text(encoding="utf-8")
    name = next(name for name, loop in load_config(path).config.loops.items() if loop.problem())
    loop, result = exported(tmp_path, text, name, lambda loop: retuned(loop, {"model.dead_time": 0.75}))
    assert loop.model.dead_time == 0.75
    assert len(set(result.splitlines()) - set(text.splitlines())) == 1


@pytest.mark.parametrize("controller", ["ip", "pid"])
def test_a_commissioned_loop_gets_its_model_its_limits_and_its_mode(tmp_path, controller):
    text = f"""version: 1
loops:
  level: {{period: 1, mode: manual, controller: {controller}, pv: {{range: [0, 100]}}, output: {{range: [0, 100]}}}}"""
    drafts = (
        TANK | {"model.dead_time": 2.0} | ({"load_step": 5.0, "limits.deviation": 3.0} if controller == "ip" else {})
    )
    settings = retuned(loop := loaded(tmp_path, text).loops["level"], drafts)
    settings = settings.under(loop, Gains(settings.applied, settings.problem, solve(settings.problem).law))
    loop, _ = exported(tmp_path, text, "level", lambda _: replace(settings, operating=Operating("auto", 50)))
    assert (loop.mode, solve(loop.problem()).law) == ("auto", settings.law)


def test_no_secret_is_spelt_out_and_those_that_are_not_stay_as_they_are(tmp_path, monkeypatch):
    hashed = f"scrypt.16384.8.5.{'ab' * 16}.{'cd' * 32}"
    text = f"""\
version: 1
x-password: &shared 'hunter 2'   # hunter 2 is on the cabinet's door
x-login: &login {{driver: opcua, username: plc, certificate: a.pem, private_key: a.key, server_certificate: b.pem}}
devices:
  one: {{<<: *login, url: "opc.tcp://127.0.0.1:1", password: *shared}}
  two:
    <<: *login
    url: opc.tcp://127.0.0.1:2
    # password: last-years
    password: |-
      swordfish
  three: {{<<: *login, url: "opc.tcp://127.0.0.1:3", password: {{env: THIRD}}}}
users:
  - {{name: shift lead, role: operator, password_hash: {hashed}}}
loops:
  level:
    period: 1
    mode: manual
    pv: {{device: one, node: "ns=2;i=1", range: [0, 100]}}
    output: {{device: two, node: "ns=2;i=2", range: [0, 100], safe: 0}}
"""
    for name in ("a.pem", "a.key", "b.pem"):
        (tmp_path / name).touch()
    monkeypatch.setenv("THIRD", "correct horse")
    result = without_secrets(text, loaded(tmp_path, text))
    assert not re.search("hunter|swordfish|last-years|horse|abab|cdcd", result)
    tree = yaml.safe_load(result)
    names = [device["password"]["env"] for device in tree["devices"].values()]
    assert names == ["STEADYLOOP_ONE_PASSWORD", "STEADYLOOP_TWO_PASSWORD", "THIRD"]
    for name in names:
        monkeypatch.setenv(name, "given again")
    assert loaded(tmp_path, result).users[0].name == "shift lead"
