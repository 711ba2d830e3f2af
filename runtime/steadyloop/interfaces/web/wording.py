"""Values and their names as the page shows them, and a loop's settings as rows of such text."""

from contextlib import suppress
from functools import reduce
from string import Formatter

from steadyloop.config.loop import LoopConfig, WeightsConfig
from steadyloop.config.point import Point
from steadyloop.interfaces.views import Values
from steadyloop.settings.design import ALARM_KEYS, GUARD_KEYS, designed
from steadyloop.settings.settings import differences as file_differences
from steadyloop.station.station import LoopState
from steadyloop.terms.keys import KEYS
from steadyloop.terms.wording import capital, duration, figure, words

UNSET = ("", "none", "unset")  # how the audit trail has spelt a value that is not set

_LABELS = {"kp": "Kp", "ki": "Ki", "kd": "Kd", "model.kind": "Model", "model.gain": "Process gain"}
_UNITS = {"setpoint": "{pv}", "band": "{pv}", "output": "{output}", "step": "{output}", "time_limit": "s"}


def label(key: str) -> str:
    """Of a draft's key, a gain or an operator's value. A key of the file keeps its spelling."""
    if key in _LABELS or key not in KEYS:
        return _LABELS.get(key, key if "." in key else capital(words(key)))
    return KEYS[key].label + (" limit" if key.startswith("limits.") else "")


def unit_of(key: str, loop: LoopConfig | None) -> str:
    pv, output = (loop.pv.unit, loop.output.unit) if loop else ("", "")
    if loop and (auxiliary := loop.auxiliaries.get(key.removesuffix("_output"))):
        return auxiliary.output.unit
    if key in KEYS:
        return "" if key == "model.gain" else KEYS[key].unit_in(pv, output)  # a gain's unit depends on the model's kind
    return _UNITS.get(key, "").format(pv=pv, output=output)


def value_text(key: str, value: object, loop: LoopConfig | None, digits: int = 4) -> str:
    """`value` may be a number's text, as the audit trail keeps it."""
    if value is None or value in UNSET:
        return "not set"
    try:
        number = float(str(value))
    except ValueError:
        return words(str(value)) if key == "model.kind" else str(value)
    return figure(100 * number, "%", 3) if key == "uncertainty" else figure(number, unit_of(key, loop), digits)


_CONTROLLERS = {"ip": "I-P", "smith": "Smith predictor", "pid": "PID", "flexible": "Flexible split range"}

#: Each field is a key of the file, or of the `law` in force, with its unit. A row is left out where one is not set.
_SETTINGS = {
    "Controller": "{controller}, every {period:s}",
    "Weights": "{tuning.weights}",
    "Rule": "{tuning.rule}",
    "Setpoint weight": "{setpoint_weight}",
    "Derivative filter": "{law.derivative_filter:s}",
    "Setpoint limits": "{setpoint_limits:pv}",
    "Setpoint ramp": "{setpoint_ramp:pv} a second",
    "Remote setpoint": "its value times the ratio, plus {remote_setpoint.bias:pv}",
    "Feedforward gain": "{feedforward.gain}",
    **{label(key): f"{{{key}:pv}}" for key in GUARD_KEYS},
    "PV range": "{pv.range:pv}",
    "PV filter": "{law.pv_filter:s}",
    "PV is valid from": "{pv.valid:pv}",
    "PV's fastest move": "{pv.max_rate:pv} a second",
    "PV is frozen after": "{pv.frozen_after:s}",
    "Backup transmitter": "{pv.backup.range:pv}",
    "Backup's tolerance": "{pv.backup.tolerance:pv}",
    "Output range": "{output.range:output}",
    "Output limits": "{output.limits:output}",
    "Output's fastest move": "{output.max_rate:output} a second",
    "Output's least move": "{output.min_move:output}",
    "Output curve": "{output.curve}",
    "Pulses": "every {output.pulse.cycle:s}; at least {output.pulse.min_on:s} on and {output.pulse.min_off:s} off",
    "PV curve": "{pv.curve}",
    "Pumps' speed": "{output.staging.speed}",
    "Pumps' flow": "{output.staging.flow:output}",
    "Pumps' least times": "{output.staging.min_on:s} on and {output.staging.min_off:s} off",
    "Motor's travel time": "{output.motor.travel_time:s}",
    "Output is refreshed": "{output.refresh:s}",
    "Safe output": "{output.safe:output}, after a fault of {fault_time:s}",
    "Under an interlock": "{track.value:output}",
    **{label(key): f"{{{key}:pv}}" for key in ALARM_KEYS},
    "Alarm deadband": "{alarms.deadband:pv}",
    "Alarm delay": "{alarms.delay:s}",
    "Alarms turned off": "{alarms.disabled}",
}


def differences(loop: LoopState) -> list[Values]:
    """`design` marks those that an export would put in the file."""
    return [
        {
            "label": label(key),
            "file": value_text(key, in_file, loop.config, 5),
            "running": value_text(key, running, loop.config, 5),
            "design": key not in ("mode", "setpoint", "ratio"),
        }
        for key, (in_file, running) in file_differences(loop.config, loop.settings).items()
    ]


def settings(loop: LoopState) -> list[tuple[str, str]]:
    """Each a label and its text."""
    config = designed(loop.config, loop.settings.applied)
    units = {"pv": config.pv.unit, "output": config.output.unit}

    def field(key: str, unit: str) -> str:
        path = key.removeprefix("law.")
        root: object = config if path == key else loop.settings.law
        value = reduce(lambda section, name: section and getattr(section, name), path.split("."), root)
        return _text(value, units.get(unit, unit))

    rows = []
    for name, template in _SETTINGS.items():
        with suppress(LookupError):
            parts = Formatter().parse(template)
            rows.append((name, "".join(text + (field(key, unit or "") if key else "") for text, key, unit, _ in parts)))
    return rows


def _text(value: object, unit: str) -> str:
    match value:
        case None | () | "linear":
            raise LookupError
        case str():
            return _CONTROLLERS.get(value) or words(value)
        case int() | float():
            return duration(value) if unit == "s" else figure(value, unit, 6)
        case (int() | float() as low, high):
            return f"{figure(low, digits=6)} to {_text(high, unit)}"
        case tuple():
            return ", ".join(_text(each, unit) for each in value)
        case WeightsConfig():
            return f"error {figure(value.error)}, output rate {figure(value.output_rate)}"
    assert isinstance(value, Point)
    return "the value of a point"
