"""Passwords arrive unchanged, and no message shows one."""

import pytest

from steadyloop.config.load import load_config
from tests.config.files import HASH, PLANT, edited, errors, load


def password(folder, typed):
    return load(folder, edited(PLANT, "hunter2", typed)).devices["scada"].password.get_secret_value()


def test_from_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", " a b ")
    assert password(tmp_path, "{env: PLC_PASSWORD}") == " a b "


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_from_a_file_beside_the_configuration(tmp_path, encoding):
    (tmp_path / "plc.secret").write_bytes("süß\r\n".encode(encoding))
    assert password(tmp_path, "{file: plc.secret}") == "süß"


@pytest.mark.parametrize("text", ["007", "1e3", "no", "a, “b”\u00a0#c\td", "unit: %x"])
def test_a_password_in_quotes_is_not_tidied(tmp_path, text):
    assert password(tmp_path, f"'{text}'") == text


def test_the_loaded_file_does_not_show_it(tmp_path):
    load(tmp_path, PLANT)
    printed = repr(load_config(tmp_path / "plant.yaml"))
    assert "hunter2" not in printed and HASH not in printed


@pytest.mark.parametrize(
    "change",
    [
        *(
            ("hunter2", typed)
            for typed in (
                *("*hunter2", "!hunter2", "&hunter2", "@hunter2", "|hunter2", '"hunter2', "hunter2: x", "[hunter2]"),
                *("{hunter2}", "{env: hunter2}", "{file: hunter2}", "${hunter2}", '"\\hunter2"', "'hunter2' x"),
            )
        ),
        ("password: hunter2", "pasword: hunter2"),
        ("password: hunter2", "password:hunter2"),
        ("password: hunter2", "password: hunter2\n    password: hunter2"),
        ("4841\n", "4841\n      password hunter2\n"),
        ("//127", "//controller:hunter2@127"),
        (HASH, "hunter2"),
        ("users:", "users:\n  - engineer hunter2"),
        ("users:", "users:\n  - {name: a, role: viewer, password_hash:hunter2}"),
        ("users:", "users:\n  - {name: a, role: viewer, password_hash hunter2}"),
        ("users:", "users:\n  - {name: a, role: viewer, password_hash: a,hunter2}"),
        ("users:", "users:\n  - {name: a, role: viewer, password_hash: a, hunter2}"),
    ],
    ids=lambda change: change[1],
)
def test_no_error_shows_it(tmp_path, change):
    assert "hunter2" not in "".join(errors(tmp_path, edited(PLANT, *change)))


@pytest.mark.parametrize(
    "entry",
    [
        "{url: json://u:a,hunter2@127.0.0.1:9/x}",
        "{url: json://u:a,b,hunter2@127.0.0.1:9/x, priority: low}",
        "{url: json://u:a, hunter2@127.0.0.1/x}",
        "{url: json://u:a,hunter2:x,y@127.0.0.1/x}",
        "{uri: json://u:a,hunter2@127.0.0.1:9/x}",
        "{url:json://u:a,hunter2@127.0.0.1:9/x}",
        "json://u:a,hunter2@127.0.0.1:9/x",
    ],
)
def test_no_error_shows_what_follows_a_comma_in_a_url(tmp_path, entry):
    assert "hunter2" not in "".join(errors(tmp_path, f"{PLANT}notify: [{entry}]\n"))


def test_an_empty_key_may_follow_a_url(tmp_path):
    text = edited(PLANT, "devices:\n", "devices:\n  spare: {driver: opcua, url: opc.tcp://127.0.0.1:1, username: }\n")
    assert "spare" in load(tmp_path, text).devices
