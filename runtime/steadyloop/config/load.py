"""From a file to a valid `Config`, or to every error in it."""

from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from steadyloop.config.point import Address, Feedforward, Output, Pv
from steadyloop.config.schema import Config


class ConfigError(Exception):
    """Every error in a file, one a line."""


@dataclass(frozen=True)
class ConfigFile:
    config: Config
    path: Path

    def locate(self, *keys: str | int) -> str:
        node, line = yaml.compose(self.path.read_bytes()), 1
        for key in keys:
            for name, value in node.value if isinstance(node, yaml.MappingNode) else ():
                if name.value == key:
                    node, line = value, name.start_mark.line + 1
        return f"{self.path}:{line}: {'.'.join(map(str, keys))}"


def load_config(path: Path | str, *, need_devices: bool = False) -> ConfigFile:
    path = Path(path)
    try:
        data = yaml.safe_load(path.read_bytes())
        devices, heartbeats = {}, {}

        def point(keys: dict[str, Any], kind: type[Address]) -> dict[str, Any]:
            if "device" not in keys:
                return keys
            own = {key: value for key, value in keys.items() if key in kind.model_fields}
            rest = {key: value for key, value in keys.items() if key not in own}
            return own | {"location": devices[keys["device"]].location.model_validate(rest)}

        for name, keys in data.get("devices", {}).items():
            keys = dict(keys)
            heartbeat = keys.pop("heartbeat", None)
            devices[name] = entry_points(group="steadyloop.drivers")[keys["driver"]].load().model_validate(keys)
            if heartbeat:
                heartbeats[name] = point({"device": name, **heartbeat}, Address)
        if need_devices and not devices:
            raise ConfigError(f"{path}:1: devices: is missing")
        for loop in data["loops"].values():
            for key, kind in (("pv", Pv), ("output", Output), ("feedforward", Feedforward)):
                if key in loop:
                    loop[key] = point(loop[key], kind)
            for auxiliary in loop.get("auxiliary", {}).values():
                auxiliary["output"] = point(auxiliary["output"], Output)
            if "loop" in loop["output"]:
                inner = data["loops"][loop["output"]["loop"]]
                loop["output"].setdefault("range", inner.get("setpoint_limits", inner["pv"]["range"]))
                loop["output"].setdefault("unit", inner["pv"].get("unit", ""))
        for key in ("opcua", "web", "history"):
            if isinstance(data.get(key), bool):
                data[key] = {} if data[key] else None
        data["state_dir"] = path.absolute().parent / data.get("state_dir", "state")
        return ConfigFile(Config.model_validate(data | {"devices": devices, "heartbeats": heartbeats}), path)
    except (OSError, KeyError, yaml.YAMLError, ValidationError) as error:
        raise ConfigError(f"{path}: {error}") from None
