import json
from typing import Any

from steadyloop.interfaces.cli.common import ConfigArgument, JsonOption


def status(config: ConfigArgument, as_json: JsonOption = False) -> None:
    """Show the running loops, their alarms, and where they differ from the file."""
    from steadyloop.interfaces.cli.remote import ask, say

    loops: dict[str, dict[str, Any]] = ask(config, "status", patience=15)["loops"]
    if as_json:
        print(json.dumps(loops, indent=2))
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
        f"ALARM {each['alarm']} ({_flags(each)}): {each['message']}" for each in loop["alarms"] if not each["device"]
    ]
    for number, pump in enumerate(loop.get("pumps", ()), 1):
        flags = {"running": pump["running"], "tripped": pump["fault"], "out of service": not pump["in_service"]}
        state = ", ".join(word for word, on in flags.items() if on) or "stopped"
        lines.append(f"pump {number}: {state}, {pump['hours']:.1f} h")
    if loop["bump_test"]:
        lines.append(f"bump test: {loop['bump_test']}")
    if loop["differences"]:
        lines.append(f"differs from the file: {difference_text(loop['differences'])}")
    if loop["drafts"]:
        lines.append(
            "drafts that wait for a retune: " + ", ".join(f"{k} {_text(v)}" for k, v in loop["drafts"].items())
        )
    return lines


def difference_text(differences: dict[str, Any]) -> str:
    return ", ".join(
        f"{key} {_text(running)}" + ("" if file is None else f" (file: {_text(file)})")
        for key, (file, running) in differences.items()
    )


def _text(value: object) -> str:
    return "unset" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
