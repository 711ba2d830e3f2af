"""A loop's settings as numbers, and where it differs from the file: rows of text for the page."""

from collections.abc import Iterator

from steadyloop.config.loop import LoopConfig, TuningConfig, WeightsConfig
from steadyloop.config.point import Output, Point
from steadyloop.control.law import Law
from steadyloop.interfaces import views
from steadyloop.interfaces.web.values import guard_bounds, levels
from steadyloop.interfaces.web.wording import label, value_text
from steadyloop.settings.design import designed
from steadyloop.station.station import LoopState
from steadyloop.terms.wording import capital, figure, words

Row = tuple[str, str | None]  # a label and its text; None where the loop has no such thing

_CONTROLLERS = {"ip": "I-P", "smith": "Smith predictor", "pid": "PID", "flexible": "Flexible split range"}


def differences(loop: LoopState) -> list[views.Values]:
    """`design` marks those that an export would put in the file."""
    return [
        {
            "label": label(key),
            "file": value_text(key, in_file, loop.config, 5),
            "running": value_text(key, running, loop.config, 5),
            "design": key not in ("mode", "setpoint", "ratio"),
        }
        for key, (in_file, running) in views.differences(loop).items()
    ]


def settings(loop: LoopState) -> list[Row]:
    config, law = designed(loop.config, loop.settings.applied), loop.settings.law
    rows = (*_control(config, law), *_sensor(config, law), *_actuator(config), *_alarms(loop))
    return [row for row in rows if row[1]]


def _optional(value: float | None, unit: str) -> str | None:
    return None if value is None else figure(value, unit)


def _between(ends: tuple[float, float] | None, point: Point) -> str | None:
    return ends and f"{figure(ends[0], digits=6)} to {figure(ends[1], point.unit, 6)}"


def _rate(rate: float | None, point: Point) -> str | None:
    return _optional(rate, f"{point.unit}/s" if point.unit else "a second")


def _control(config: LoopConfig, law: Law | None) -> Iterator[Row]:
    yield (
        "Controller",
        f"{_CONTROLLERS.get(config.controller, config.controller)}, every {figure(config.period, 's', 6)}",
    )
    tuning = config.tuning or TuningConfig()
    weights = tuning.weights
    if isinstance(weights, WeightsConfig):
        yield "Weights", f"error {figure(weights.error, digits=6)}, output rate {figure(weights.output_rate, digits=6)}"
    else:
        yield "Weights", weights
    yield "Rule", tuning.rule
    if law and law.controller == "pid":
        yield "Setpoint weight", figure(law.setpoint_weight, digits=6)
        yield "Derivative filter", _optional(law.derivative_filter, "s")
    yield "Setpoint limits", _between(config.setpoint_limits, config.pv)
    yield "Setpoint ramp", _rate(config.setpoint_ramp, config.pv)
    if config.remote_setpoint:
        yield (
            "Remote setpoint",
            f"its value times the ratio, plus {figure(config.remote_setpoint.bias, config.pv.unit, 6)}",
        )
    if config.feedforward:
        yield "Feedforward gain", figure(config.feedforward.gain, digits=6)
    for side, bound in guard_bounds(law).items():
        yield f"Guard {side}", figure(bound, config.pv.unit, 6)


def _sensor(config: LoopConfig, law: Law | None) -> Iterator[Row]:
    pv = config.pv
    lag = law.pv_filter if law else pv.filter
    yield "PV range", _between(pv.range, pv)
    yield "PV filter", figure(lag, "s") + (", as two lags" if law and law.filter_lags > 1 else "") if lag else "none"
    yield "PV is valid from", _between(pv.valid, pv)
    yield "PV's fastest move", _rate(pv.max_rate, pv)
    yield "PV is frozen after", _optional(pv.frozen_after, "s")
    if pv.backup:
        tolerance = _optional(pv.backup.tolerance, pv.unit)
        yield "Backup transmitter", f"yes, with a tolerance of {tolerance}" if tolerance else "yes"


def _actuator(config: LoopConfig) -> Iterator[Row]:
    output = config.output
    yield "Output range", _between(output.range, output)
    yield "Output limits", _between(output.limits, output)
    yield "Output's fastest move", _rate(output.max_rate, output)
    yield "Output's least move", _optional(output.min_move, output.unit)
    yield (
        "Output curve",
        ", ".join(f"{figure(demand, digits=6)} → {figure(position, digits=6)}" for demand, position in output.curve),
    )
    if pulse := output.pulse:
        cycle, on, off = (figure(time, "s", 6) for time in (pulse.cycle, pulse.min_on, pulse.min_off))
        yield "Pulses", f"every {cycle}; at least {on} on and {off} off"
    yield "Safe output", f"{_place(output.safe, output)}, after a fault of {figure(config.fault_time, 's', 6)}"
    if config.track:
        yield "While tracking", _place(config.track.value, output)


def _place(value: object, output: Output) -> str:
    if isinstance(value, Point):
        return "the value of a point"
    return figure(value, output.unit, 6) if isinstance(value, int | float) else "hold"


def _alarms(loop: LoopState) -> Iterator[Row]:
    config, alarms = loop.config, loop.alarms
    for name, level in levels(loop).items():
        yield f"{capital(words(name))} alarm", figure(level, config.pv.unit, 6)
    yield "Deviation alarm", _optional(alarms.deviation, config.pv.unit)
    yield "Alarm deadband", _optional(alarms.deadband, config.pv.unit)
    yield "Alarm delay", _optional(alarms.delay or None, "s")
    yield "Alarms turned off", ", ".join(map(words, alarms.disabled))
