"""The nodes of a loop. Those of commands, drafts, alarms and states are made from their tables in `terms/`."""

from collections.abc import Awaitable, Callable, Iterable, Iterator
from typing import Any

from asyncua.ua import VariantType

from steadyloop.interfaces.opcua.view import LoopView
from steadyloop.settings.design import draftable
from steadyloop.station.requests import Actor
from steadyloop.terms.alarms import ALARMS
from steadyloop.terms.commands import COMMANDS
from steadyloop.terms.keys import KEYS
from steadyloop.terms.signals import MODES, STATES
from steadyloop.uaserver import model
from steadyloop.uaserver.terms import ours

Node = model.Node[LoopView]
Variable = model.Variable[LoopView]
Method = model.Method[LoopView]

MODE_TYPE, MODE_NAMES = ours(50002), ours(50003)
_NUMBER, _TEXT, _FLAG = VariantType.Double, VariantType.String, VariantType.Boolean
_KINDS: dict[object, VariantType] = {float: _NUMBER, bool: _FLAG}  # of arguments; any other is text
_GROUPS = {
    "": "A control loop.",
    "Gains": "The gains in force.",
    "Gains.Previous": "The gains that Restore goes back to.",
    "Pumps": "Each variable has an entry for each pump.",
    "Model": "The process.",
    "Tuning": "What to design for.",
    "Limits": "Infinity is no limit.",
    "Guard": "Values that the PV must not pass. Infinity is no guard.",
    "AlarmLevels": "Infinity is no alarm.",
    "Auxiliary": "The slow actuators, which help at the primary's limits.",
    "BumpTest": "Finds the model by moving the output.",
    "Alarms": "Each alarm's variable is true while it is active.",
    "Health": "How well the loop has worked lately.",
    "Health.States": "The share of the last day in each state.",
}


def node_name(name: str) -> str:
    return name.title().replace("_", "")


def _set_by(command: str, write: Callable[[LoopView, Actor, Any], Awaitable[object]] | None = None) -> dict[str, Any]:
    """The fields of a variable that this command changes."""
    return {"role": COMMANDS[command].role, "write": write or (lambda v, actor, new: v.run(actor, command, value=new))}


def _method(command: str, path: str) -> Method:
    row = COMMANDS[command]
    names = row.methods[path]
    return Method(
        path,
        row.help,
        call=lambda v, actor, *values: v.run(actor, command, **dict(zip(names, values, strict=True))),
        arguments=tuple((node_name(n), _KINDS.get(row.arguments[n].kind, _TEXT), row.arguments[n].help) for n in names),
        role=row.role,
        applies=lambda v: command != "pump" or _has_pumps(v),
    )


def _has_pumps(view: LoopView) -> bool:
    return bool(view.loop.config.output.pumps)


def _pumps(key: str, text: str, kind: VariantType) -> Variable:
    return Variable(f"Pumps.{node_name(key)}", text, lambda v: v.pumps(key), kind, is_array=True, applies=_has_pumps)


def _gain(key: str) -> Iterator[Variable]:
    name, text = node_name(key), COMMANDS["gains"].arguments[key].help
    yield Variable(f"Gains.{name}", text, lambda v: v.gain(key), joint_key=key, **_set_by("gains", LoopView.set_gains))
    yield Variable(f"Gains.Previous.{name}", "0 if there is none.", lambda v: v.gain(key, "previous_law"))


def _draft(key: str) -> Variable:
    row = KEYS[key]
    return Variable(
        row.path,
        f"{row.help} A draft until Retune.",
        lambda v: v.draft(key),
        _TEXT if isinstance(row.unset, str) else _NUMBER,
        applies=lambda v: key in draftable(v.loop.config),
        **_set_by("draft", lambda v, actor, value: v.run(actor, "draft", values={key: value})),
    )


def _output(side: str | None) -> Variable:
    """The primary, or an auxiliary."""
    command = f"{side}_output" if side else "output"

    def scale(view: LoopView) -> model.Scale:
        output = view.loop.config.auxiliaries[side].output if side else view.loop.config.output
        return output.range, output.unit

    return Variable(
        f"Auxiliary.{node_name(side)}.Output" if side else "Output",
        "An actuator. It can be written in manual.",
        lambda v: v.output(command, side),
        applies=lambda v: not side or side in v.loop.config.auxiliaries,
        scale=scale,
        history=side or "output",
        **_set_by(command, lambda v, actor, value: v.set_output(actor, command, value)),
    )


def _alarm(name: str) -> Variable:
    return Variable(
        f"Alarms.{node_name(name)}",
        f"Whether the alarm {name} is active.",
        lambda v: any(alarm.active and alarm.name == name for alarm in v.alarms),
        _FLAG,
        applies=lambda v: name in v.records.alarms.names(v.name),
        condition=name,
    )


def _health(key: str, description: str, kind: VariantType = _NUMBER) -> Variable:
    """A key of /api/health. What has not been found is 0 or empty, as a bad quality would look like a fault."""
    absent = {_NUMBER: 0.0, _TEXT: "", _FLAG: False}[kind]
    return Variable(f"Health.{node_name(key)}", description, lambda v: v.of_scan(v.health[key] or absent), kind)


def _share_of(state: str) -> Variable:
    return Variable(f"Health.States.{node_name(state)}", "From 0 to 1.", lambda v: v.of_scan(v.health["states"][state]))


def _pv_scale(view: LoopView) -> model.Scale:
    return view.loop.config.pv.range, view.loop.config.pv.unit


def _in_groups(*nodes: Node) -> Iterable[Node]:
    """With an object for each start of a path. It exists where one of its members does."""

    def group(path: str) -> Node:
        members = [node for node in nodes if not path or node.path.startswith(f"{path}.")]
        return Node(path, _GROUPS.get(path, ""), applies=lambda v: any(member.applies(v) for member in members))

    by_path = {node.path: node for node in nodes}
    starts = (".".join(path.split(".")[:depth]) for path in by_path for depth in range(path.count(".") + 2))
    return [by_path.get(path) or group(path) for path in dict.fromkeys(starts)]


NODES = _in_groups(
    Variable("PV", "The measurement.", lambda v: v.live("pv"), scale=_pv_scale, history="pv"),
    Variable(
        "State",
        f"What the loop really does: {', '.join(STATES)}.",
        lambda v: v.of_scan(v.station.state_of(v.loop)),
        _TEXT,
        history="state",
        choices=STATES,
    ),
    Variable("Status", "ok, or the first cause.", LoopView.status, _TEXT),
    Variable("Causes", "Each reason why it does not follow its mode.", LoopView.causes, _TEXT, is_array=True),
    Variable("Description", "The loop's description in the file.", lambda v: v.description, _TEXT),
    Variable(
        "Setpoint",
        "The operator's value, or in cascade the outer loop's.",
        lambda v: v.live("setpoint") if v.loop.mode == "cascade" else v.loop.setpoint,
        scale=lambda v: (v.loop.config.setpoint_range, v.loop.config.pv.unit),
        history="setpoint",
        **_set_by("setpoint"),
    ),
    Variable("WorkingSetpoint", "The setpoint after its ramp.", lambda v: v.live("setpoint"), scale=_pv_scale),
    Variable(
        "Ratio",
        "In cascade, the setpoint is this times the remote value, plus the bias.",
        lambda v: v.loop.ratio,
        applies=lambda v: v.loop.ratio is not None,
        **_set_by("ratio"),
    ),
    Variable(
        "Mode",
        "0 manual, 1 auto, 2 cascade.",
        lambda v: MODES.index(v.loop.mode),
        VariantType.Int32,
        data_type=MODE_TYPE,
        history="mode",
        choices=range(len(MODES)),
        **_set_by("mode", LoopView.set_mode),
    ),
    *map(_output, (None, "high", "low")),
    _pumps("running", "Whether it runs.", _FLAG),
    _pumps("hours", "How long it has run.", _NUMBER),
    _pumps("fault", "Whether it has tripped.", _FLAG),
    _pumps("in_service", "Whether it may run.", _FLAG),
    *(node for key in ("kp", "ki", "kd") for node in _gain(key)),
    *map(_draft, KEYS),
    Variable(
        "RetuneRequest",
        "Write true to retune. It is false again when RetuneResult has the answer.",
        lambda v: v.retuning,
        _FLAG,
        is_handshake=True,
        **_set_by("retune", LoopView.request_retune),
    ),
    Variable("RetuneResult", "The message of the last retune.", lambda v: v.loop.retune_result, _TEXT),
    Variable("BumpTest.Running", "True until the test has its result.", lambda v: v.loop.bump_test.running, _FLAG),
    Variable("BumpTest.Progress", "From 0 to 1.", lambda v: v.loop.bump_test.progress),
    Variable("BumpTest.Message", "The phase, and afterwards the result.", lambda v: v.loop.bump_test.message, _TEXT),
    Variable(
        "Alarms.Active",
        "Whether any alarm is active and not shelved.",
        lambda v: any(alarm.active and not alarm.shelved for alarm in v.alarms),
        _FLAG,
    ),
    Variable(
        "Alarms.Acknowledged",
        "False while an alarm waits to be acknowledged. Write true to acknowledge them all.",
        lambda v: all(alarm.acknowledged for alarm in v.alarms),
        _FLAG,
        **_set_by("acknowledge", LoopView.write_acknowledged),
    ),
    Variable(
        "Alarms.Message",
        "Of the most urgent alarm that is active or unacknowledged, and not shelved.",
        lambda v: next((alarm.text for alarm in v.alarms if not alarm.shelved), ""),
        _TEXT,
    ),
    Variable(
        "Alarms.Shelved",
        "The names of the shelved alarms.",
        lambda v: [alarm.name for alarm in v.alarms if alarm.shelved],
        _TEXT,
        is_array=True,
    ),
    *map(_alarm, ALARMS),
    _health("score", "0 for a healthy loop, up to 100; 50 or more with an alarm on its health."),
    _health("summary", "The worst finding, in a few words.", _TEXT),
    _health("advice", "What to do.", _TEXT),
    _health("oscillating", "Whether the loop keeps cycling.", _FLAG),
    _health("period", "Of the cycle, in seconds; 0 without one."),
    _health("amplitude", "Of the cycle; 0 without one."),
    _health("cause", "The likeliest cause of the cycle; empty without one.", _TEXT),
    _health("band", "Of a sticking valve, in the output's units; otherwise 0."),
    _health("at_limit", "The share of the last day with the output at a limit."),
    _health("travel", "Of the output in an hour, over the last day."),
    _health("reversals", "Of the output in an hour, over the last day."),
    _health("noise", "The standard deviation of the PV's noise; 0 until it is measured."),
    _health("noise_exceeded", "Whether that is more than the design allows for.", _FLAG),
    _health("model", "unchecked, fits or changed.", _TEXT),
    Method("Health.Draft", "Put the measured model or noise into the drafts.", call=LoopView.draft_suggestion),
    *map(_share_of, STATES),
    *(_method(command, path) for command, row in COMMANDS.items() for path in row.methods),
)
