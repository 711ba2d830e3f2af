"""The published schema and the manual's page agree with the models."""

import json
import re

import jsonschema
import pytest
import yaml

from docs.make_reference import generate
from tests.config.files import PLANT, TANK, edited, errors, load
from tests.support import ROOT, cli

PAGE = (ROOT / "docs/configuration.md").read_text(encoding="utf-8")
EXAMPLES = re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture(scope="module")
def editor():
    schema = json.loads(cli("schema").stdout)
    jsonschema.Draft7Validator.check_schema(schema)
    return jsonschema.Draft7Validator(schema)


def test_nothing_has_drifted():
    stale = [path.name for path, text in generate().items() if path.read_text(encoding="utf-8") != text]
    assert not stale, "run: python docs/make_reference.py"


def test_every_key_has_a_description():
    page = generate()[ROOT / "docs/configuration.md"].partition("## Key reference")[2]
    assert "- `period` (time > 0; required): Time between scans." in page
    assert not re.findall(r"(?m)^.*\): $", page)


def test_the_pages_examples_load(tmp_path):
    assert [len(load(tmp_path, text).loops) for text in EXAMPLES] == [1, 2]


def test_the_pages_errors_are_the_real_ones(tmp_path):
    found = errors(tmp_path, edited(EXAMPLES[0], "register", "regster", "setpoint: 50", "setpoint: 500"))
    assert found == re.findall(r"(?m)^tank\.yaml:(.*)", PAGE)


def test_an_editor_accepts_valid_files(editor):
    shipped = [path.read_text(encoding="utf-8") for path in ROOT.glob("config/*.yaml")]
    for text in (TANK, PLANT, f"{PLANT}web: false\n", edited(PLANT, "hunter2", "{env: A}"), *EXAMPLES, *shipped):
        editor.validate(yaml.safe_load(text))


@pytest.mark.parametrize(
    "change",
    [
        ("period:", "perod:"),
        ("address: 10", "adress: 10"),
        ("address: 10", "location: 10"),
        ("uint16", "word"),
        ("port: 502", "port: 70000"),
        ("period: 0.1", "period: soon"),
        ("modbus-tcp", "opcua"),
        ("kind: integrating", "kind: tank"),
    ],
    ids=lambda change: change[1],
)
def test_an_editor_marks_mistakes(editor, change):
    assert not editor.is_valid(yaml.safe_load(edited(TANK, *change)))
