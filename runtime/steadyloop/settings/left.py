"""Outputs that a run has left where they were. If the next start has no loop for one, it gets its `safe`.

From a start until a stop that writes `safe`, a file in the state folder holds the devices and loops, with no secret.
"""

import json
import logging
from pathlib import Path
from typing import Any

from pydantic import SecretStr

from steadyloop.config.assemble import assemble
from steadyloop.config.errors import Errors
from steadyloop.config.load import ConfigFile
from steadyloop.config.loop import LoopConfig
from steadyloop.config.schema import Config
from steadyloop.config.syntax import parse
from steadyloop.settings.files import write_whole
from steadyloop.settings.places import output_places, wiring

log = logging.getLogger(__name__)

VERSION = 1
_LEFT_OUT = "(left out)"


def _path(config: Config) -> Path:
    return config.state_dir / f"outputs-of-{config.source}.json"


def remember(file: ConfigFile, *, edited: bool) -> None:
    """Raises OSError."""
    if not edited and _path(file.config).exists():
        return
    tree: Any = parse(file.text)[0]
    config, path = file.config, _path(file.config)
    devices = {
        name: {
            key: _LEFT_OUT if isinstance(getattr(device, key, None), SecretStr) and isinstance(value, str) else value
            for key, value in tree["devices"][name].items()
        }
        for name, device in config.devices.items()
    }
    places = {name: output_places(wiring(config, name)) for name, loop in config.loops.items() if _is_wired(loop)}
    kept = {"version": VERSION, "devices": devices, "loops": tree["loops"], "places": places}
    write_whole(path, json.dumps(kept).encode())


def _is_wired(loop: LoopConfig) -> bool:
    return not (loop.output.loop or loop.output.overrides or loop.watches)


def forget(config: Config) -> None:
    """Raises OSError."""
    _path(config).unlink(missing_ok=True)


def left_behind(file: ConfigFile) -> Config | None:
    """The loops of the last run that had an output which `file` lacks, with their devices."""
    try:
        kept = json.loads(_path(file.config).read_bytes())
        if kept["version"] != VERSION:
            return None
    except (OSError, ValueError, LookupError, TypeError):
        return None
    now = {place for name in file.config.loops for place in output_places(wiring(file.config, name))}
    loops = {name: kept["loops"][name] for name, places in kept["places"].items() if not now.issuperset(places)}
    if not loops:
        return None
    errors, tree = Errors(), {"version": 1, "devices": kept["devices"], "loops": loops}
    old = assemble(tree, errors, file.path.absolute().parent)
    if not errors.found:
        running = {device.describe(): device for device in file.config.devices.values()}
        used = {point.device for loop in old.loops.values() for _, point in loop.points() if point.device}
        devices = {name: running.get(old.devices[name].describe(), old.devices[name]) for name in used}
        if not any(SecretStr(_LEFT_OUT) in vars(device).values() for device in devices.values()):
            return old.model_copy(update={"devices": devices})
    log.error("%s: removed from the file, but cannot be sent to safe: check each output", ", ".join(loops))
    return None
