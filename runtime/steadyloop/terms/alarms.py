"""Every alarm that a loop can raise. The alarm list, the OPC UA nodes and the manual's table are made from these."""

from typing import Literal, NamedTuple, get_args

from steadyloop.terms.signals import Kind

Priority = Literal["high", "medium", "low"]
PRIORITIES: tuple[Priority, ...] = get_args(Priority)

#: The one alarm that stands for all that a silent device raises in its loops.
DEVICE = "device"
DEVICE_ADVICE = "Check the device's power and its link. Its outputs may stay wherever they were"


class AlarmKind(NamedTuple):
    priority: Priority
    when: str  # for people, as is `advice`
    advice: str
    causes: tuple[Kind, ...] = ()  # it is active while one of these lasts
    optional: bool = False  # whether `alarms.disabled` may name it


def _level(priority: Priority) -> AlarmKind:
    return AlarmKind(priority, "the PV has been at or past that level for `delay`", "Look at the process and the state")


def _limit(priority: Priority, name: str) -> AlarmKind:
    advice = "Check the model with a bump test, or retune for a larger step"
    return AlarmKind(priority, f"the plant broke the tuning limit `{name}`", advice, optional=True)


# fmt: off
#: The most urgent first.
ALARMS = {
    "high_high": _level("high"),
    "low_low": _level("high"),
    "guard_failing": AlarmKind(
        "high", "the valve cannot keep the PV inside the guard",
        "Reduce the load now: the valve is already doing all that it can", (Kind.GUARD_FAILING,)),
    "bad_pv": AlarmKind(
        "high", "the PV has been bad for `fault_after`",
        "Check the transmitter, its wiring and the link. Meanwhile, use manual", (Kind.PV,)),
    "bad_output": AlarmKind(
        "high", "an output could not be read or written, or something else has held it, for `fault_after`",
        "Check the link, and whether the PLC has taken the output", (Kind.OUTPUT, Kind.HELD, Kind.AUXILIARY)),
    "no_response": AlarmKind(
        "high", "the PV runs away and does not answer the output. Without a model, only near the end of its range",
        "Check that the pump runs and the valve moves, and the sign of the gains", optional=True),
    "pump": AlarmKind(
        "high", "a pump has tripped, or does not do as it is told",
        "Repair it. The next pump has taken over, if there is one", (Kind.PUMP,)),
    "output_moved": AlarmKind(
        "high", "in manual, an output is not where the operator left it, and steadyloop did not move it",
        "Find what moved it, such as a restart of the device. Then enter the output again", (Kind.DISPLACED,)),
    "fault": AlarmKind(
        "high",
        "the controller, or the signal for feedforward, tracking, a remote setpoint or a valve's position, has failed "
        "for `fault_after`",
        "Check the point that the message names",
        (Kind.CONTROLLER, Kind.FEEDFORWARD, Kind.TRACK_UNKNOWN, Kind.TRACK_SIGNAL, Kind.REMOTE_SETPOINT,
         Kind.POSITION)),
    "heartbeat": AlarmKind(
        "high", "a device's heartbeat or alarm point could not be written twice in a row",
        "Check the link. The PLC may have taken the valve", (Kind.HEARTBEAT,)),
    "state_lost": AlarmKind(
        "high", "the loop's stored settings were damaged, so it started in manual",
        "Check the setpoint and the gains, and then choose a mode"),
    "forced_manual": AlarmKind(
        "high", "an edit of the file, or a fault while no alarm could be raised, has put the loop in manual",
        "Check the cause that the message names, and then choose a mode"),
    "high": _level("medium"),
    "low": _level("medium"),
    "guard": AlarmKind(
        "medium", "the guard overrides the controller",
        "Find the upset. If it is common, retune for a larger `load_step`", (Kind.GUARD, Kind.GUARD_FAILING)),
    "backup": AlarmKind(
        "medium", "one of the two transmitters has been bad for `fault_after`",
        "Repair it while the other one works", (Kind.BACKUP,)),
    "disagree": AlarmKind(
        "medium", "the two transmitters have differed by more than `tolerance` for `fault_after`",
        "Calibrate both. The loop believes the first", (Kind.DISAGREE,)),
    "not_stored": AlarmKind(
        "medium", "a change is in force that could not be stored, and a restart would lose it",
        "Free the disk, or see the message"),
    "unsound_gains": AlarmKind(
        "medium", "the loop goes on with stored gains, though an upgrade or an edit has left it with none that pass",
        "Retune. If that is refused, it says what to ease"),
    "deviation": AlarmKind(
        "medium", "the PV has been further than that from the setpoint for `delay`, outside manual",
        "Look for an upset, or a valve that does not follow"),
    "limit_deviation": _limit("medium", "deviation"),
    "limit_overshoot": _limit("medium", "overshoot"),
    "limit_output": _limit("low", "output"),
    "limit_output_rate": _limit("low", "output_rate"),
    "saturated": AlarmKind(
        "low", "the controller has needed more than the output can give for 10 s, or a longer `delay`",
        "Reduce the load, or change the setpoint", optional=True),
    "late_scans": AlarmKind(
        "low", "5% of the scans, and at least 3, were missed in 10 s (or 20 periods). It clears at 1%",
        "Use a longer period, or a faster link", optional=True),
    "oscillation": AlarmKind(
        "low", "the loop keeps cycling", "The message names the likeliest cause", optional=True),
    "valve_travel": AlarmKind(
        "low", "the valve works far harder than its design expects",
        "Retune with the noise that the loop has measured", optional=True),
    "model": AlarmKind(
        "low", "the process has clearly left the model's `uncertainty`",
        "Preview the model that the Health view offers, and retune", optional=True),
}
# fmt: on

#: The alarm that each kind of cause raises first. A cause that is not here is no fault.
ALARM_OF = {kind: name for name, alarm in reversed(ALARMS.items()) for kind in alarm.causes}
