"""The values of a loop's design that an engineer can change while it runs.

A key of the file becomes one by a row here. The drafts, their checks, the store, the export, the OPC UA nodes, the
page's form and the reports' units are made from these rows.
"""

import math
from typing import NamedTuple


class Key(NamedTuple):
    label: str
    help: str
    unit: str  # with {pv} and {output} for the loop's own units
    path: str  # of its OPC UA node, under the loop
    file: str  # where it stands in the loop's section of the file
    #: What it shows while it is not set, to a client that has no word for that. None: the middle of the output's range.
    unset: float | str | None = 0.0
    #: Whether writing `unset` takes the value away. Otherwise that is a value like any other.
    clears: bool = False
    level: bool = False  # whether it is a place on its unit's scale, and not a distance
    tunes: bool = True  # whether the gains depend on it
    flexible: bool | None = None  # True: only a `flexible` loop has it. False: only the others

    def unit_in(self, pv: str, output: str) -> str:
        """Its unit in a loop with these units; none if it is made of one that the loop lacks."""
        lacking = ("{pv}" in self.unit and not pv) or ("{output}" in self.unit and not output)
        return "" if lacking else self.unit.format(pv=pv, output=output)


def _limit(name: str, label: str, text: str, unit: str) -> dict[str, Key]:
    path = f"Limits.{name.title().replace('_', '')}"
    return {f"limits.{name}": Key(label, text, unit, path, f"tuning.limits.{name}", math.inf, True, flexible=False)}


def _auxiliary(side: str) -> dict[str, Key]:
    name, file = side.title(), f"auxiliary.{side}"
    share = "Its share of the demand beyond its start, from 0 to 1. 0 is plain split range."
    start = "The primary output at which it starts to help. Default: the middle of the primary's range."
    return {
        f"{side}.share": Key(f"{name} share", share, "", f"Auxiliary.{name}.Share", f"{file}.share"),
        f"{side}.start": Key(
            f"{name} start", start, "{output}", f"Auxiliary.{name}.Start", f"{file}.start", None, level=True
        ),
    }


def _guard(side: str, word: str, unset: float) -> dict[str, Key]:
    text = f"The PV must not go {word} this, whatever the size of the upset."
    key, path = f"guard.{side}", f"Guard.{side.title()}"
    return {key: Key(f"Guard {side}", text, "{pv}", path, key, unset, True, level=True, tunes=False, flexible=False)}


def _alarm(name: str, label: str, text: str, unset: float) -> dict[str, Key]:
    key, path = f"alarms.{name}", f"AlarmLevels.{name.title().replace('_', '')}"
    text, level = f"The alarm comes when the PV {text}.", name != "deviation"
    return {key: Key(f"{label} alarm", text, "{pv}", path, key, unset, True, level=level, tunes=False)}


# fmt: off
KEYS = {
    "model.kind": Key(
        "Kind", "How the process answers a step: integrating, first_order or second_order.",
        "", "Model.Kind", "model.kind", "", clears=True),
    "model.gain": Key(
        "Gain", "How far the PV moves for one unit of output; on a tank, in each second.",
        "{pv}/{output}", "Model.Gain", "model.gain"),
    "model.time_constant": Key(
        "Time constant", "The lag, in seconds.",
        "s", "Model.TimeConstant", "model.time_constant", clears=True),
    "model.time_constant_2": Key(
        "Second lag", "The other lag of a second-order model, in seconds.",
        "s", "Model.TimeConstant2", "model.time_constants", clears=True),
    "model.dead_time": Key(
        "Dead time", "Seconds from a move of the output to the first response.",
        "s", "Model.DeadTime", "model.dead_time"),
    "load_step": Key(
        "Load step", "The upset to design for, as the output move that cancels it.",
        "{output}", "Tuning.LoadStep", "tuning.load_step", clears=True, flexible=False),
    "setpoint_step": Key(
        "Setpoint step", "The setpoint change to design for.",
        "{pv}", "Tuning.SetpointStep", "tuning.setpoint_step", clears=True, flexible=False),
    "uncertainty": Key(
        "Uncertainty", "The limits hold with gain, time constant and dead time each off by this fraction.",
        "", "Tuning.Uncertainty", "tuning.uncertainty"),
    "noise": Key(
        "Noise", "The standard deviation of the PV's reading. The limits then hold with that noise.",
        "{pv}", "Tuning.Noise", "pv.noise", clears=True, flexible=False),
    "filter": Key(
        "PV filter", "The filter's lag, in seconds. If it is not set and the noise is, the tuner chooses it.",
        "s", "Tuning.Filter", "pv.filter", -1.0, clears=True, flexible=False),
    "weights": Key(
        "Weights", "What to favour inside the limits: tight, averaging, or error to output rate, such as 1:20.",
        "", "Tuning.Weights", "tuning.weights", "", clears=True, flexible=False),
    "lambda": Key(
        "Lambda", "For `flexible`: the closed-loop time constant on the primary actuator, in seconds.",
        "s", "Tuning.Lambda", "tuning.lambda", clears=True, flexible=True),
    **_limit("deviation", "Deviation", "Largest PV error after the load step.", "{pv}"),
    **_limit("overshoot", "Overshoot", "Largest travel past the new setpoint; 0 is allowed.", "{pv}"),
    **_limit("output", "Output move", "Largest output move.", "{output}"),
    **_limit("output_rate", "Output rate", "Largest output move between two scans, per second.", "{output}/s"),
    **_limit("sensitivity", "Sensitivity", "Largest Ms, with the true dead time. Lower is more robust.", ""),
    **_guard("low", "below", -math.inf),
    **_guard("high", "above", math.inf),
    **_auxiliary("high"),
    **_auxiliary("low"),
    **_alarm("high_high", "High high", "reaches this second high level", math.inf),
    **_alarm("high", "High", "rises to this", math.inf),
    **_alarm("low", "Low", "falls to this", -math.inf),
    **_alarm("low_low", "Low low", "reaches this second low level", -math.inf),
    **_alarm("deviation", "Deviation", "is further than this from the setpoint", math.inf),
}
# fmt: on
