"""The commands that look at a running instance, or act on the whole of it."""

import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from steadyloop.interfaces.cli.common import ConfigArgument, JsonOption, fail, load
from steadyloop.interfaces.cli.output import difference_text, print_json, save_text, say, value_text, warn
from steadyloop.interfaces.cli.remote import NotRunning, ask, ask_if_running

_HOLD = "Leave the outputs where they are, and write no `safe`."
_SAVE = "Write it into the file itself, and reload. The old one is CONFIG.bak."


def reload(config: ConfigArgument) -> None:
    """Take up the edited file, without stopping the loops."""
    ask(config, "reload", patience=None)  # it may have hundreds of loops to tune


def stop(config: ConfigArgument, hold: Annotated[bool, typer.Option("--hold", help=_HOLD)] = False) -> None:
    """Stop the running loops, and wait until the program has ended."""
    ask(config, "stop", patience=90, hold=hold)
    held = " Nothing controls the outputs. They stay where they are, but a pulsed relay goes off, or to its `safe`."
    print(f"Stopped.{held * hold}")


def export(config: ConfigArgument, save: Annotated[bool, typer.Option("--save", help=_SAVE)] = False) -> None:
    """Print the file with the models, limits and gains that are in force."""
    from steadyloop.settings.export import SECRETS_LEFT_OUT

    if save and not os.access(config, os.R_OK | os.W_OK):
        fail(f"cannot read and write {config}")
    try:
        answer = ask_if_running(config, "export", patience=None, save=save)
        text = answer["text"]
    except NotRunning:
        answer, text = None, _from_the_store(config, with_secrets=save)
    if not save:
        sys.stdout.buffer.write(text.encode())  # a file, whatever the console's code page
        if SECRETS_LEFT_OUT in text:
            warn(SECRETS_LEFT_OUT)
    elif save_text(config.resolve(), text):
        print(f"Saved {config}. The old file is {config.resolve().name}.bak.")
        if answer and answer["edited"]:
            print("It also has edits that are not in force yet. `steadyloop reload` takes them up.")
        elif answer:
            ask(config, "reload", patience=None)
    else:
        print(f"{config} already has the values that are in force.")


def _from_the_store(path: Path, *, with_secrets: bool) -> str:
    from steadyloop.settings.export import exported
    from steadyloop.settings.rewrite import CannotRewrite
    from steadyloop.settings.store import Store, StoreError

    file = load(path)
    store = Store(file.config.state_dir)
    try:
        text = exported(file, store.load(), with_secrets=with_secrets)
        if store.damage:
            warn(f"{store.path} is damaged ({store.damage}), so some retunes may be missing.")
        return text
    except (StoreError, CannotRewrite) as error:
        fail(f"cannot export {path}: {error}")


def status(config: ConfigArgument, as_json: JsonOption = False) -> None:
    """Show the running loops, their alarms, and where they differ from the file."""
    loops: dict[str, dict[str, Any]] = ask(config, "status", patience=15)["loops"]
    if as_json:
        print_json(loops)
        return
    heading = ["LOOP", "MODE", "STATE", "PV", "SETPOINT", "OUTPUT", "GAINS"]
    rows = [_cells(name, loop) for name, loop in loops.items()]
    widths = [max(map(len, column)) for column in zip(heading, *rows, strict=True)]
    for cells, loop in zip([heading, *rows], [None, *loops.values()], strict=True):
        say("  ".join(map(str.ljust, cells, widths)).rstrip())
        for line in _details(loop) if loop else ():
            say(f"  {line}")
    devices: dict[str, list[dict[str, Any]]] = {}
    for alarm in (alarm for loop in loops.values() for alarm in loop["alarms"] if alarm["device"]):
        devices.setdefault(alarm["device"], []).append(alarm)
    for device, alarms in devices.items():
        names, its_loops = (", ".join(dict.fromkeys(alarm[key] for alarm in alarms)) for key in ("alarm", "loop"))
        first = min(alarms, key=lambda alarm: (alarm["shelved"], not alarm["active"], alarm["priority"] != "high"))
        say(f"ALARM device {device} ({_flags(first)}): no answer, so {names} on {its_loops}")


def _cells(name: str, loop: dict[str, Any]) -> list[str]:
    units = loop["units"]
    values = [(loop["pv"], units["pv"]), (loop["setpoint"], units["pv"]), (loop["output"], units["output"])]
    shown = ["-" if value is None else f"{value:.5g} {unit}".rstrip() for value, unit in values]
    gains = ", ".join(f"{key} {value:.5g}" for key, value in (loop["gains"] or {}).items() if value or key != "kd")
    return [name, loop["mode"], loop["state"], *shown, gains or "none yet"]


def _flags(alarm: dict[str, Any]) -> str:
    flags = {"cleared": not alarm["active"], "unacknowledged": not alarm["acknowledged"], "shelved": alarm["shelved"]}
    return ", ".join([f"{alarm['priority']} priority", *(word for word, on in flags.items() if on)])


def _details(loop: dict[str, Any]) -> list[str]:
    lines = [cause["text"] for cause in loop["causes"]] or [loop["status"]] * (loop["status"] != "ok")
    lines += [
        f"ALARM {each['alarm']} ({_flags(each)}): {each['message']}".removesuffix(": ")
        for each in loop["alarms"]
        if not each["device"]
    ]
    for number, pump in enumerate(loop.get("pumps", ()), 1):
        flags = {"unknown": pump["running"] is None, "running": pump["running"]}
        flags |= {"tripped": pump["fault"], "out of service": not pump["in_service"]}
        state = ", ".join(word for word, on in flags.items() if on) or "stopped"
        lines.append(f"pump {number}: {state}, {pump['hours']:.1f} h")
    if loop["bump_test"]:
        lines.append(f"bump test: {loop['bump_test']}")
    if loop["differences"]:
        lines.append(f"differs from the file: {difference_text(loop['differences'])}")
    if loop["drafts"]:
        drafts = ", ".join(f"{key} {value_text(value)}" for key, value in loop["drafts"].items())
        lines.append(f"drafts that wait for a retune: {drafts}")
    return lines
