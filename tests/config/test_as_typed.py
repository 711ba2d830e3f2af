"""A file as people save and type it gives the clean file's result, or a message where it is ambiguous."""

import re

import pytest
import yaml

from steadyloop.config import spelling, tree
from steadyloop.terms.encoding import encoding_of
from tests.config.files import PLANT, TANK, edited, errors, load
from tests.support import ROOT


def tabs(text, width):
    return re.sub(r"(?m)^ +", lambda indent: indent[0].replace(" " * width, "\t"), text)


SAVED = {
    **{name: TANK.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "CRLF": TANK.replace("\n", "\r\n"),
    "CR": TANK.replace("\n", "\r"),
    "end-of-file mark": TANK + "\x1a",
    "document marks": f"---\n{TANK}---\n",
    "tabs": tabs(TANK, 2),
    "tabs for four spaces": tabs(TANK, 4),
    "a tab on one line": edited(TANK, "    mode", "\tmode"),
    "tabs after colons": TANK.replace(": ", ":\t").replace("\n", "\t\n"),
    "no-break spaces": TANK.replace(" ", "\u00a0"),
    "zero-width spaces": TANK.replace("mode: ", "\u200bmode: \u200b"),
    "curly quotes": re.sub('"(.*?)"', r"“\1”", TANK),
    "curly single quotes": re.sub('"(.*?)"', r"‘\1’", TANK),
    "German quotes": re.sub('"(.*?)"', r"„\1“", TANK),
    "a word processor's dashes": TANK.replace("- ", "– ").replace("-0.02", "−0.02"),
    "decimal commas": re.sub(r"(?<=[ -]0)\.", ",", TANK),
    "quoted numbers": re.sub(r"(?<=[ \[])(-?[\d.]+)", r'"\1"', TANK),
}


@pytest.mark.parametrize("name", SAVED)
def test_as_saved(tmp_path, name):
    assert SAVED[name] != TANK
    assert load(tmp_path, SAVED[name]) == load(tmp_path, TANK)


@pytest.mark.parametrize(
    "change",
    [
        ("auto", "AUTO"),
        ("float32", "Float32"),
        ("modbus-tcp", "Modbus-TCP"),
        ("modbus-tcp", "modbus_tcp"),
        ("integrating", "Integrating"),
        ("hold}", "HOLD}"),
        ("version: 1", "version: 1.0"),
        ("period: 0.1", "period: 1e-1"),
        ("period: 0.1", "period: 100ms"),
        ("duration: 300", "duration: 5 min"),
        ("at: 150", "at: 2,5 min"),
        ("uncertainty: 0.2", "uncertainty: 20%"),
        ("address: 10", "address: 0x0A"),
        ("address: 10", "address: 16#A"),
        ("address: 10", "address: 010"),
        ("[0, 100]", "[0,100]"),
        ("port: 502, unit", "port: 502,unit"),
        ('unit: "%"', "unit: %"),
        ("deviation: 2", "deviation: 2, overshoot: .inf"),
        ("state_dir: state", "users:"),
    ],
    ids=lambda change: change[1],
)
def test_as_typed(tmp_path, change):
    assert vars(load(tmp_path, edited(TANK, *change))) == vars(load(tmp_path, TANK))


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("08", 8),
        ("700 ms", 0.7),
        ("1 h 30 min", 5400),
        ("1.5H", 5400),
        ("2 d", 172800),
        ("1e3 ms", 1),
        ("0,125", 0.125),
    ],
)
def test_times(text, seconds):
    assert spelling.seconds(text) == seconds


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (("duration: 300", "duration: 5:00"), r"19: .*5:00 has no unit; write it as 5 min 0 s, or as 5 h 0 min"),
        (("duration: 300", "duration: 5 m"), r"19: .*ms, s, min, h or d"),
        (("duration: 300", "duration: 1,200"), r"19: .*write 1200 or 1.200"),
        (("output: 14", "output: 1,400"), r"16: .*write 1400 or 1.400"),
        (("setpoint: 50", "setpoint: 1.000,5"), r"9: .*thousands separators"),
        (("address: 10", "address: 1.000"), r"7: .*thousands separators"),
        (("address: 10", "address: 1.5"), r"7: .*whole number"),
        (("range: [0, 100]", "range: [0,5, 100]"), r"7: .*write decimals with a point"),
        (("raw: [0, 27648]", "raw: [0, 27,648]"), r"7: .*a comma parts values"),
        (("uncertainty: 0.2", "uncertainty: 20"), r"15: .*write 20%"),
        (("deviation: 2", "deviation: 2%"), r"16: .*without a unit"),
        (("setpoint: 50", "setpoint: yes"), r"9: .*must be a number"),
        (("setpoint: 50", "setpoint: 5\x000"), r"9: holds the control character U\+0000"),
    ],
    ids=lambda value: value[1] if isinstance(value, tuple) else "",
)
def test_what_is_ambiguous_is_refused(tmp_path, change, expected):
    (found,) = errors(tmp_path, edited(TANK, *change))
    assert re.match(expected, found)


@pytest.mark.parametrize(("unit", "encoding"), [("°C", "gbk"), ("°C", "cp932"), ("бар", "cp1251")])
def test_a_comment_in_another_code_page_does_no_harm(tmp_path, unit, encoding):
    plain = edited(TANK, "°C", "K")
    assert load(tmp_path, f"# {unit}\n{plain}".encode(encoding)) == load(tmp_path, plain)


def test_tabs_whose_width_changes_the_meaning_are_refused(tmp_path):
    text = "version: 1\nloops:\n  a:\n    period: 1\n\tpv:\n"  # `pv` is a loop, or a key of `a`
    assert errors(tmp_path, text)[0].startswith("5: tabs and spaces are mixed")


@pytest.mark.parametrize("name", ["no", "on", "101", "010", "1.10", "null", "1:30", "2024-01-02", "flow.inlet"])
def test_names_are_kept(tmp_path, name):
    assert list(load(tmp_path, edited(PLANT, "  oven:", f"  {name}:")).loops) == ["level", "flow", name]


@pytest.mark.parametrize("name", ["no", "101", "010"])
def test_such_names_can_be_referred_to(tmp_path, name):
    config = load(tmp_path, PLANT.replace("flow", name).replace("plc", name))
    assert config.loops["level"].output.loop == config.loops["level"].pv.device == name


@pytest.mark.parametrize(("typed", "fault"), [("true", "bad_pv"), ("off", "none"), ("none", "none"), ("NaN", "nan")])
def test_faults(tmp_path, typed, fault):
    config = load(tmp_path, edited(TANK, "setpoint: 52", f"fault: {typed}"))
    assert config.loops["level"].simulation.events[1].fault == fault


def test_merges_are_those_of_yaml():
    text = "a: &a {p: one, q: two}\nb: &b {<<: *a, q: three, r: four}\nc: {r: five, <<: [*b, *a]}\nd: [*a, *b]\n"
    assert tree.build(text) == (yaml.safe_load(text), [])


def test_without_libyaml(tmp_path, monkeypatch):
    clean = load(tmp_path, TANK)
    monkeypatch.setattr(tree, "_Parser", yaml.BaseLoader)
    for name in ("decimal commas", "tabs after colons"):
        assert load(tmp_path, SAVED[name]) == clean
    assert errors(tmp_path, edited(TANK, "4840}", "4840"))[0].startswith("24: the { here is not closed")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-32"])
def test_a_unit_reads_right_wherever_it_stands_in_a_file(encoding):
    lines = (ROOT / "config/pump-station.yaml").read_text(encoding="utf-8").splitlines()
    for first in range(0, len(lines), 7):
        for unit in ("m³/h", "°C", "µS/cm", "Füllstand"):
            text = "\n".join([*lines[first : 2 * first + 1], f"unit: {unit}"])
            data = text.encode(encoding)
            assert data.decode(encoding_of(data)).lstrip("\ufeff") == text
