"""The configuration file, with the settings that are in force."""

import re
from collections.abc import Mapping
from typing import Any

from pydantic import SecretStr

from steadyloop.config.errors import Keys
from steadyloop.config.load import ConfigFile
from steadyloop.config.loop import LoopConfig
from steadyloop.config.schema import Config
from steadyloop.config.servers import PasswordHash
from steadyloop.settings.design import design_patch, designed, gains_patch
from steadyloop.settings.edits import given_values
from steadyloop.settings.rewrite import replace_values, rewrite
from steadyloop.settings.settings import Settings, operating_differences, restore
from steadyloop.settings.store import Record

SECRETS_LEFT_OUT = "Passwords and other secrets were left out of this copy. `steadyloop export --save` keeps them."


def exported(file: ConfigFile, records: Mapping[str, Record], *, with_secrets: bool) -> str:
    """The file's text, with what a start would take from `records`. Raises CannotRewrite."""
    text = with_settings(file.text, file.config, restore(file.config, records))
    return text if with_secrets else without_secrets(text, file.config)


def with_settings(text: str, config: Config, settings: Mapping[str, Settings]) -> str:
    """`text` is the file that `config` came from. Raises CannotRewrite."""
    patches = {name: _patch(config.loops[name], each) for name, each in settings.items()}
    return rewrite(
        text, {("loops", name, *key.split(".")): patches[name][key] for name in patches for key in patches[name]}
    )


def _patch(loop: LoopConfig, settings: Settings) -> dict[str, Any]:
    patch, operating = design_patch(loop, settings.applied), settings.operating
    if settings.problem and (patch or not loop.problem()):
        patch |= gains_patch(designed(loop, settings.applied), None)
    elif settings.law and not settings.problem and not settings.stopgap:
        patch |= gains_patch(designed(loop, settings.applied), settings.law)
        if settings.insisted and ("gains" in patch or not (loop.gains and loop.gains.insist)):
            patch["gains.insist"] = True
    for key, (_, value) in operating_differences(loop, operating).items():
        patch["remote_setpoint.ratio" if key == "ratio" else key] = value
    if loop.setpoint is None and operating.mode == "auto" and "mode" in patch:
        patch["setpoint"] = operating.setpoint  # or a first start would control to wherever the PV is
    elif operating.mode == "cascade" and loop.setpoint is not None and any(key.startswith("guard") for key in patch):
        patch["setpoint"] = operating.setpoint  # the file's may be outside the new guard
    return patch


def without_secrets(text: str, config: Config) -> str:
    """A user's hash becomes one that no password matches, so the file can still be checked and tuned.

    Any other secret becomes an environment variable: a wrong one must stop the start, and not the loop. Secrets are
    known by their keys' names, so that one in a comment or an unused template is left out too.
    """
    values = given_values(config)
    names = {
        "password",
        "password_hash",
        "url",
        *(keys[-1] for keys, value in values.items() if isinstance(value, SecretStr)),
    }
    public = {(keys[-1], value) for keys, value in values.items() if isinstance(value, str)}
    secrets: set[str] = set()

    def stand_in(keys: Keys, value: str) -> object:
        if keys[-1] not in names or (keys[-1], value) in public or value.startswith("opc.tcp:"):
            return None
        secrets.add(value)
        if keys[-1] == "password_hash":
            return str(PasswordHash(16384, 8, 5, bytes(16), bytes(32)))
        words = "_".join(str(key) for key in keys if key != "devices")
        return {"env": f"STEADYLOOP_{re.sub('[^A-Z0-9]+', '_', words.upper())}"}

    def clean(comment: re.Match[str]) -> str:
        rest = re.sub(
            rf"\b((?:{'|'.join(map(re.escape, names))})\s*:\s*)(?!\W*opc\.tcp:)[^\s{{].*", r"\1...", comment[0]
        )
        for secret in secrets:
            rest = rest.replace(secret, "...") if len(secret) > 3 else rest
        return rest

    if not any(name in text for name in names):
        return text
    hidden = re.sub(r"(?<!\S)#.*", clean, replace_values(text, stand_in))
    return text if hidden == text else f"{hidden.rstrip()}\n# {SECRETS_LEFT_OUT}\n"
