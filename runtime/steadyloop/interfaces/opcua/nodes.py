"""The nodes of a loop: one table for all loops, in which each change is a call of the command layer."""

from collections.abc import Awaitable, Callable, Iterator
from dataclasses import replace
from functools import cache
from operator import attrgetter
from typing import Any

from asyncua.ua import VariantType

from steadyloop.interfaces.opcua.view import LoopView, as_status
from steadyloop.station.requests import Actor, Reason, Refusal
from steadyloop.terms.alarms import ALARMS
from steadyloop.terms.keys import KEYS
from steadyloop.terms.signals import MODES, STATES
from steadyloop.uaserver import model
from steadyloop.uaserver.terms import ours

Node, Variable, Method = model.Node[LoopView], model.Variable[LoopView], model.Method[LoopView]
MODE_TYPE, MODE_NAMES = ours(50002), ours(50003)
ALARM_PATHS = {name: f"Alarms.{name.title().replace('_', '')}" for name in ALARMS}
_GAINS = tuple((name, VariantType.Double, f"As Gains.{name}.") for name in ("Kp", "Ki", "Kd"))


def _pv_scale(view: LoopView) -> model.Scale:
    return view.loop.config.pv.range, view.loop.config.pv.unit


def _set_mode(view: LoopView, actor: Actor, value: object) -> Awaitable[object]:
    if not isinstance(value, bool) and value in range(len(MODES)):
        value = MODES[int(value)]  # type: ignore[call-overload]
    return view.run(actor, "mode", value=value)


def _gain(key: str, description: str) -> Variable:
    return Variable(
        f"Gains.{key.title()}",
        description,
        read=lambda v: v.setting(v.gain(key)),
        write=LoopView.set_gains,
        joint_key=key,
    )


def _previous_gain(key: str) -> Variable:
    return Variable(f"Gains.Previous.{key.title()}", "0 if there is none.", read=lambda v: v.previous_gain(key))


def _draft(key: str) -> Variable:
    row = KEYS[key]
    return Variable(
        row.path,
        f"{row.help} A draft until Retune.",
        lambda v: key in v.loop.settings.draft,
        read=lambda v: v.draft(key),
        write=lambda v, actor, value: v.run(actor, "draft", values={key: value}),
        kind=VariantType.String if isinstance(row.unset, str) else VariantType.Double,
    )


def _draft_group(path: str, description: str) -> Node:
    """It exists where the loop has one of its drafts."""
    keys = [key for key, row in KEYS.items() if row.path.startswith(f"{path}.")]
    return Node(path, description, lambda v: any(key in v.loop.settings.draft for key in keys))


def _auxiliary(side: str) -> Iterator[Node]:
    path = f"Auxiliary.{side.title()}"
    yield Node(path, f"Helps at the primary's {side} limit.", lambda v: side in v.loop.config.auxiliaries)
    yield Variable(
        f"{path}.Output",
        "The auxiliary actuator.",
        read=lambda v: v.live("auxiliary", list(v.loop.config.auxiliaries).index(side)),
        scale=lambda v: attrgetter("range", "unit")(v.loop.config.auxiliaries[side].output),
        history=side,
    )


def _alarm(name: str) -> Variable:
    return Variable(
        ALARM_PATHS[name],
        f"Whether the alarm {name} is active.",
        lambda v: name in v.records.alarms.names(v.name),
        read=lambda v: v.setting(any(alarm.active and alarm.name == name for alarm in v.alarms)),
        kind=VariantType.Boolean,
        condition=name,
    )


def _health(key: str, description: str, kind: VariantType = VariantType.Double) -> Variable:
    """A key of /api/health. What has not been found is 0 or empty, as a bad quality would look like a fault."""
    absent = {VariantType.Double: 0.0, VariantType.String: "", VariantType.Boolean: False}[kind]
    return Variable(
        f"Health.{key.title().replace('_', '')}",
        description,
        read=lambda v: v.of_scan(v.health[key] or absent),
        kind=kind,
    )


def _share_of(state: str) -> Variable:
    return Variable(
        f"Health.States.{state.title()}", "From 0 to 1.", read=lambda v: v.of_scan(v.health["states"][state])
    )


def _command(command: str, *names: str) -> Callable[..., Awaitable[str]]:
    return lambda view, actor, *values: view.run(actor, command, **dict(zip(names, values, strict=True)))


@cache
def _writing(write: Callable[..., Any]) -> Callable[..., Any]:
    async def translated(*given: object) -> None:
        with as_status():
            await write(*given)

    return translated


def _calling(call: Callable[..., Any]) -> Callable[..., Any]:
    async def translated(*given: object) -> tuple[bool, str]:
        with as_status():
            try:
                return True, await call(*given)
            except Refusal as refusal:
                if refusal.reason is Reason.DENIED:
                    raise
                return False, str(refusal)

    return translated


def _with_status_codes(node: Node) -> Node:
    if isinstance(node, model.Method):
        return replace(node, call=_calling(node.call))
    return replace(node, write=_writing(node.write)) if isinstance(node, model.Variable) and node.write else node


_NODES: tuple[Node, ...] = (
    Node("", "A control loop."),
    Variable("PV", "The measurement.", read=lambda v: v.live("pv"), scale=_pv_scale, history="pv"),
    Variable(
        "State",
        f"What the loop really does: {', '.join(STATES)}.",
        read=LoopView.state,
        kind=VariantType.String,
        history="state",
        choices=STATES,
    ),
    Variable("Status", "ok, or the first cause.", read=LoopView.status, kind=VariantType.String),
    Variable(
        "Causes",
        "Each reason why the loop is not simply doing what its mode says.",
        read=LoopView.causes,
        kind=VariantType.String,
        is_array=True,
    ),
    Variable(
        "Description",
        "The loop's description in the file.",
        read=lambda v: v.setting(v.loop.config.description),
        kind=VariantType.String,
    ),
    Variable(
        "Setpoint",
        "The operator's value, or in cascade the outer loop's.",
        read=LoopView.setpoint,
        write=_command("setpoint", "value"),
        role="operator",
        scale=lambda v: (v.loop.config.setpoint_range, v.loop.config.pv.unit),
        history="setpoint",
    ),
    Variable(
        "WorkingSetpoint",
        "What the loop controls to now: on a ramp, short of Setpoint.",
        read=lambda v: v.live("setpoint"),
        scale=_pv_scale,
    ),
    Variable(
        "Ratio",
        "In cascade, the setpoint is this times the remote value, plus the bias.",
        lambda v: v.loop.ratio is not None,
        read=lambda v: v.setting(v.loop.ratio),
        write=_command("ratio", "value"),
        role="operator",
    ),
    Variable(
        "Mode",
        "0 manual, 1 auto, 2 cascade.",
        read=lambda v: v.setting(MODES.index(v.loop.mode)),
        write=_set_mode,
        role="operator",
        kind=VariantType.Int32,
        data_type=MODE_TYPE,
        history="mode",
        choices=range(len(MODES)),
    ),
    Variable(
        "Output",
        "The actuator. It can be written in manual.",
        read=LoopView.output,
        write=LoopView.set_output,
        role="operator",
        scale=lambda v: (v.loop.config.output.range, v.loop.config.output.unit),
        history="output",
    ),
    Node("Gains", "The gains in force."),
    _gain("kp", "Proportional gain."),
    _gain("ki", "Integral gain, per second."),
    _gain("kd", "Derivative gain, in seconds."),
    Method(
        "Gains.Set",
        "Put three gains in force at once.",
        call=_command("gains", "kp", "ki", "kd"),
        arguments=_GAINS,
    ),
    Method(
        "Gains.Preview",
        "The margins of three gains. Nothing changes.",
        call=_command("preview", "kp", "ki", "kd"),
        arguments=_GAINS,
    ),
    Node("Gains.Previous", "The gains that Restore goes back to."),
    *map(_previous_gain, ("kp", "ki", "kd")),
    Method(
        "Gains.Restore",
        "Go back to the previous gains.",
        call=_command("restore_gains"),
    ),
    _draft_group("Model", "The process."),
    _draft_group("Tuning", "What to design for."),
    _draft_group("Limits", "Infinity is no limit."),
    _draft_group("Guard", "Values that the PV must not pass. Infinity is no guard."),
    _draft_group("AlarmLevels", "Infinity is no alarm."),
    Node("Auxiliary", "The slow actuators.", lambda v: bool(v.loop.config.auxiliaries)),
    *_auxiliary("high"),
    *_auxiliary("low"),
    *map(_draft, KEYS),
    Method("Retune", "Tune from the drafts, and apply.", call=_command("retune")),
    Method("Preview", "What Retune would give. Nothing changes.", call=_command("preview")),
    Method("Revert", "Drop the drafts.", call=_command("revert")),
    Variable(
        "RetuneRequest",
        "Write true to retune. It is false again when RetuneResult has the answer.",
        read=lambda v: v.setting(v.retuning),
        write=LoopView.request_retune,
        kind=VariantType.Boolean,
        is_handshake=True,
    ),
    Variable(
        "RetuneResult",
        "The message of the last retune.",
        read=lambda v: v.setting(v.loop.retune_result),
        kind=VariantType.String,
    ),
    Node("BumpTest", "Finds the model by moving the output."),
    Method(
        "BumpTest.Start",
        "Start a bump test. Its model goes into the drafts.",
        call=_command("bump_test", "step", "band", "time_limit"),
        arguments=(
            ("Step", VariantType.Double, "The output move."),
            ("Band", VariantType.Double, "How far the PV may go from where it is."),
            ("TimeLimit", VariantType.Double, "In seconds; 0 takes the default."),
        ),
    ),
    Method(
        "BumpTest.Stop",
        "Stop the bump test, and hand back.",
        call=_command("stop_bump_test"),
        role="operator",
    ),
    Variable(
        "BumpTest.Running",
        "True until the test has its result.",
        read=lambda v: v.setting(v.loop.bump_test.running),
        kind=VariantType.Boolean,
    ),
    Variable("BumpTest.Progress", "From 0 to 1.", read=lambda v: v.setting(v.loop.bump_test.progress)),
    Variable(
        "BumpTest.Message",
        "The phase, and afterwards the result.",
        read=lambda v: v.setting(v.loop.bump_test.message),
        kind=VariantType.String,
    ),
    Node("Alarms", "Each alarm's variable is true while it is active."),
    Variable(
        "Alarms.Active",
        "Whether any alarm is active and not shelved.",
        read=lambda v: v.setting(any(alarm.active and not alarm.shelved for alarm in v.alarms)),
        kind=VariantType.Boolean,
    ),
    Variable(
        "Alarms.Acknowledged",
        "False while an alarm waits to be acknowledged. Write true to acknowledge them all.",
        read=lambda v: v.setting(all(alarm.acknowledged for alarm in v.alarms)),
        write=LoopView.write_acknowledged,
        role="operator",
        kind=VariantType.Boolean,
    ),
    Variable(
        "Alarms.Message",
        "Of the most urgent alarm that is active or unacknowledged, and not shelved.",
        read=lambda v: v.setting(next((alarm.text for alarm in v.alarms if not alarm.shelved), "")),
        kind=VariantType.String,
    ),
    Variable(
        "Alarms.Shelved",
        "The names of the shelved alarms.",
        read=lambda v: v.setting([alarm.name for alarm in v.alarms if alarm.shelved]),
        kind=VariantType.String,
        is_array=True,
    ),
    Method("Alarms.Acknowledge", "Acknowledge all alarms of this loop.", call=LoopView.acknowledge, role="operator"),
    Method(
        "Alarms.Shelve",
        "Keep one alarm quiet for a time.",
        call=_command("shelve", "alarm", "duration"),
        arguments=(
            ("Alarm", VariantType.String, "Its name, such as bad_pv."),
            ("Duration", VariantType.Double, "In seconds; 0 ends the shelving."),
        ),
        role="operator",
    ),
    *map(_alarm, ALARM_PATHS),
    Node("Health", "How well the loop has worked lately."),
    _health("score", "0 for a healthy loop, up to 100; 50 or more with an alarm on its health."),
    _health("summary", "The worst finding, in a few words.", VariantType.String),
    _health("advice", "What to do.", VariantType.String),
    _health("oscillating", "Whether the loop keeps cycling.", VariantType.Boolean),
    _health("period", "Of the cycle, in seconds; 0 without one."),
    _health("amplitude", "Of the cycle; 0 without one."),
    _health("cause", "The likeliest cause of the cycle; empty without one.", VariantType.String),
    _health("band", "Of a sticking valve, in the output's units; otherwise 0."),
    _health("at_limit", "The share of the last day with the output at a limit."),
    _health("travel", "Of the output in an hour, over the last day."),
    _health("reversals", "Of the output in an hour, over the last day."),
    _health("noise", "The standard deviation of the PV's noise; 0 until it is measured."),
    _health("noise_exceeded", "Whether that is more than the design allows for.", VariantType.Boolean),
    _health("model", "unchecked, fits or changed.", VariantType.String),
    Method("Health.Draft", "Put the measured model or noise into the drafts.", call=LoopView.draft_suggestion),
    Node("Health.States", "The share of the last day in each state."),
    *map(_share_of, STATES),
)
NODES = tuple(map(_with_status_codes, _NODES))
