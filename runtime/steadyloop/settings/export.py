"""The configuration file, with the models, limits and gains that are in force."""

import math
import re
from collections.abc import Mapping
from typing import Any

from pydantic import SecretStr

from steadyloop.config.errors import Keys
from steadyloop.config.loop import LoopConfig, WeightsConfig
from steadyloop.config.schema import Config
from steadyloop.config.servers import PasswordHash
from steadyloop.settings.design import MODEL_KEYS, designed, file_design, guard_bounds, weights_section
from steadyloop.settings.differences import GAINS
from steadyloop.settings.edits import file_values
from steadyloop.settings.rewrite import Tree, hide, rewrite
from steadyloop.settings.settings import Settings
from steadyloop.terms.keys import KEYS

SECRETS_LEFT_OUT = "Passwords and other secrets were left out of this copy. `steadyloop export --save` keeps them."


def with_settings(text: str, config: Config, settings: Mapping[str, Settings]) -> str:
    """`text` is the file that `config` came from. Raises CannotRewrite."""

    def change(tree: Tree) -> None:
        for name, loop in config.loops.items():
            now = settings.get(name)
            # The file may have been edited since the loop started.
            if now and now.applied.keys() == file_design(loop).keys():
                for path, value in _changes(loop, now).items():
                    _put(tree["loops"][name], path.split("."), value)

    return rewrite(text, change)


def without_secrets(text: str, config: Config) -> str:
    """A user's hash becomes one that no password matches, so the file can still be checked and tuned.

    A device's password becomes an environment variable: a wrong one must stop the start, and not the loop.
    """
    secrets = {keys[-1] for keys, value in file_values(config).items() if isinstance(value, SecretStr)}

    def stand_in(keys: Keys) -> object:
        if keys[-1] == "password_hash":
            return str(PasswordHash(16384, 8, 5, bytes(16), bytes(32)))
        words = "_".join(str(key) for key in keys if key != "devices")
        return {"env": f"STEADYLOOP_{re.sub('[^A-Z0-9]+', '_', words.upper())}"}

    hidden = hide(text, {"password", "password_hash", "url", *secrets}, stand_in)
    return text if hidden.split() == text.split() else f"{hidden.rstrip()}\n# {SECRETS_LEFT_OUT}\n"


def _changes(loop: LoopConfig, settings: Settings) -> dict[str, Any]:
    """By their dotted keys in the loop's section. None takes a key out."""
    file, applied, operating = file_design(loop), settings.applied, settings.operating
    changed = [key for key in applied if applied[key] != file[key]]
    changes: dict[str, Any] = {KEYS[key].file: applied[key] for key in changed if key not in MODEL_KEYS}
    if model_keys := [key for key in changed if key in MODEL_KEYS]:
        changes = _model(loop, settings, model_keys) | changes
    if "weights" in changed:
        weights = weights_section(applied["weights"])
        changes["tuning.weights"] = dict(weights) if isinstance(weights, WeightsConfig) else weights
    if settings.problem:
        changes["gains"] = None
        tuning = designed(loop, applied).tuning
        if not (tuning and tuning.model_dump(exclude_defaults=True)) and (changed or not loop.tuning):
            changes["tuning.uncertainty"] = 0.0  # an empty section would be no section
    elif settings.law:
        changes = {path: value for path, value in changes.items() if not path.startswith("tuning.")}
        changes |= _gains(loop, settings)
    if settings.law and not (loop.gains or loop.problem()):
        changes["mode"] = operating.mode  # the file said manual only because it had no gains
        if operating.mode == "auto" and loop.setpoint is None:
            changes["setpoint"] = operating.setpoint
    low, high = guard_bounds(applied)
    if loop.guard and (low, high) == (-math.inf, math.inf):
        changes["guard"] = None
    if loop.setpoint is not None and not low <= loop.setpoint <= high:
        changes["setpoint"] = operating.setpoint
    return changes


def _model(loop: LoopConfig, settings: Settings, changed: list[str]) -> dict[str, Any]:
    if settings.applied["model.gain"] is None:
        return {}
    model = designed(loop, settings.applied).model
    assert model
    keys = {"kind": None, "gain": None, **model.model_dump(mode="json", exclude={"dead_time"})}
    keys["dead_time"] = model.dead_time
    if not loop.model or (loop.model.kind != model.kind and changed != ["model.dead_time"]):
        return {"model": keys}
    paths = [KEYS[key].file for key in changed]
    return {path: keys[path.removeprefix("model.")] for path in paths}


def _gains(loop: LoopConfig, settings: Settings) -> dict[str, Any]:
    """Typed gains take the filters that were chosen for the tuned ones with them, and the guard its uncertainty."""
    law, fixed = settings.law, loop.fixed_law()
    assert law
    changes: dict[str, Any] = {"tuning": None}
    if any(getattr(law, key) != getattr(fixed, key, None) for key in GAINS):
        changes["gains"] = {key: getattr(law, key) for key in GAINS if key != "kd" or law.kd}
    if law.pv_filter != loop.pv.filter:
        changes["pv.filter"] = law.pv_filter
    if law.filter_lags != loop.pv.filter_lags:
        changes["pv.filter_lags"] = law.filter_lags
    if law.guard and law.guard.uncertainty != (loop.guard.uncertainty if loop.guard else 0.0):
        changes["guard.uncertainty"] = law.guard.uncertainty
    if law.controller == "pid" and law.kd and law.derivative_filter != loop.derivative_filter:
        changes["derivative_filter"] = law.derivative_filter
    if law.controller == "pid" and law.setpoint_weight != (loop.setpoint_weight or 0.0):
        changes["setpoint_weight"] = law.setpoint_weight
    return changes


def _put(section: Tree, path: list[str], value: Any) -> None:
    if not path[1:]:
        section[path[0]] = value
    elif value is not None or section.get(path[0]):
        _put(section.setdefault(path[0], {}), path[1:], value)
