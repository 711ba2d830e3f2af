"""Every alarm that a loop can raise. The alarm list, the OPC UA nodes and the manual's table are made from these."""

from typing import Literal, NamedTuple

from steadyloop.terms.signals import Kind

Priority = Literal["high", "medium", "low"]


class AlarmKind(NamedTuple):
    priority: Priority
    when: str  # for people
    causes: tuple[Kind, ...] = ()  # it is active while one of these lasts
    optional: bool = False  # whether `alarms.disabled` may name it


_LEVEL = "the PV has been at or past that level for `delay`"
_LIMIT = "the plant broke the tuning limit `{}`"

#: The most urgent first.
ALARMS = {
    "high_high": AlarmKind("high", _LEVEL),
    "low_low": AlarmKind("high", _LEVEL),
    "guard_failing": AlarmKind("high", "the valve cannot keep the PV inside the guard", (Kind.GUARD_FAILING,)),
    "bad_pv": AlarmKind("high", "the PV has been bad for `fault_after`", (Kind.PV,)),
    "bad_output": AlarmKind(
        "high",
        "an output could not be read or written, or something else has held it, for `fault_after`",
        (Kind.OUTPUT, Kind.HELD, Kind.AUXILIARY),
    ),
    "fault": AlarmKind(
        "high",
        "the controller, or the signal for feedforward, tracking or a remote setpoint, has failed for `fault_after`",
        (Kind.CONTROLLER, Kind.FEEDFORWARD, Kind.TRACK_UNKNOWN, Kind.TRACK_SIGNAL, Kind.REMOTE_SETPOINT),
    ),
    "heartbeat": AlarmKind("high", "the heartbeat on the output's device cannot be written", (Kind.HEARTBEAT,)),
    "state_lost": AlarmKind("high", "the loop's stored settings were damaged, so it started in manual"),
    "high": AlarmKind("medium", _LEVEL),
    "low": AlarmKind("medium", _LEVEL),
    "guard": AlarmKind("medium", "the guard overrides the controller", (Kind.GUARD, Kind.GUARD_FAILING)),
    "backup": AlarmKind("medium", "one of the two transmitters has been bad for `fault_after`", (Kind.BACKUP,)),
    "disagree": AlarmKind(
        "medium", "the two transmitters have differed by more than `tolerance` for `fault_after`", (Kind.DISAGREE,)
    ),
    "not_stored": AlarmKind("medium", "a change is in force that could not be stored, and a restart would lose it"),
    "deviation": AlarmKind("medium", "the PV has been further than that from the setpoint for `delay`, outside manual"),
    "limit_deviation": AlarmKind("medium", _LIMIT.format("deviation"), optional=True),
    "limit_overshoot": AlarmKind("medium", _LIMIT.format("overshoot"), optional=True),
    "limit_output": AlarmKind("low", _LIMIT.format("output"), optional=True),
    "limit_output_rate": AlarmKind("low", _LIMIT.format("output_rate"), optional=True),
    "saturated": AlarmKind(
        "low", "the controller has needed more than the output can give for 10 s, or a longer `delay`", optional=True
    ),
    "late_scans": AlarmKind(
        "low", "5% of the scans, and at least 3, were missed in 10 s (or 20 periods). It clears at 1%", optional=True
    ),
    "oscillation": AlarmKind("low", "the loop keeps cycling; the message names the likeliest cause", optional=True),
    "valve_travel": AlarmKind("low", "the valve works far harder than its design expects", optional=True),
    "model": AlarmKind("low", "the process has clearly left the model's `uncertainty`", optional=True),
}

#: The alarm that each kind of cause raises first. A cause that is not here is no fault.
ALARM_OF = {kind: name for name, alarm in reversed(ALARMS.items()) for kind in alarm.causes}
