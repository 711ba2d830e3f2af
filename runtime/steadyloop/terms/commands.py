"""Every command that works on a loop. HTTP, the command line, OPC UA and Modbus are made from these rows.

The part of the service that carries a command out enters it in `Station.handlers`, under the same name.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple, get_args

from steadyloop.terms.refusal import Reason, Refusal, number, shown
from steadyloop.terms.signals import MODES
from steadyloop.terms.wording import words

Role = Literal["viewer", "operator", "engineer"]
ROLES: tuple[Role, ...] = get_args(Role)  # each may do all that those before it may

_KINDS = {str: "text", bool: "true or false", dict: "an object of keys and values"}


class Argument(NamedTuple):
    kind: type | tuple[str, ...]  # float, str, bool, dict, or the words to choose from
    help: str
    optional: bool = False
    #: How the command line takes it. TIME may have a unit, and a bool's two words are as in `yes|no`.
    typed: str = "V"

    def read(self, name: str, value: object) -> object:
        if self.kind is float:
            return number(name, value)
        if isinstance(self.kind, tuple):
            if value not in self.kind:
                raise Refusal(Reason.OUT_OF_RANGE, f"{name} must be one of {', '.join(self.kind)}")
        elif not isinstance(value, self.kind):
            raise Refusal(Reason.WRONG_TYPE, f"{name} must be {_KINDS[self.kind]}")
        return value


class CommandKind(NamedTuple):
    role: Role
    help: str
    arguments: Mapping[str, Argument] = {}
    #: Its OPC UA methods under the loop, each with the arguments that it takes.
    methods: Mapping[str, tuple[str, ...]] = {}


_OUTPUT = {"value": Argument(float, "The output.")}
_VALUES = {"values": Argument(dict, "Drafts for this command alone. `apply` then takes no others.", optional=True)}
_INSIST = {"insist": Argument(bool, "Use gains that the model calls unstable.", optional=True)}
_GAINS = {
    "kp": Argument(float, "Proportional gain, with the sign of the process gain.", optional=True),
    "ki": Argument(float, "Integral gain, per second.", optional=True),
    "kd": Argument(float, "Derivative gain, in seconds.", optional=True),
}

# fmt: off
#: Several commands that are given together are carried out in this order.
COMMANDS = {
    "stop_bump_test": CommandKind("operator", "Stop the bump test, and hand back.", {}, {"BumpTest.Stop": ()}),
    "mode": CommandKind("operator", "Choose manual, auto or cascade.", {"value": Argument(MODES, "The mode.")}),
    "output": CommandKind("operator", "Set the output, in manual.", _OUTPUT),
    "high_output": CommandKind("operator", "Set the high auxiliary, in manual.", _OUTPUT),
    "low_output": CommandKind("operator", "Set the low auxiliary, in manual.", _OUTPUT),
    "setpoint": CommandKind("operator", "Change the setpoint.", {"value": Argument(float, "The setpoint.")}),
    "ratio": CommandKind("operator", "Change a remote setpoint's ratio.", {"value": Argument(float, "The ratio.")}),
    "pump": CommandKind(
        "operator", "Take a pump out of service, which stops it, or put it back.",
        {"number": Argument(float, "1 for the first.", typed="N"),
         "in_service": Argument(bool, "Whether it may run.", typed="in|out")},
        {"Pumps.Set": ("number", "in_service")}),
    "revert": CommandKind("engineer", "Drop the drafts.", {}, {"Revert": ()}),
    "draft": CommandKind(
        "engineer", "Change some drafts: all of them, or none.",
        {"values": Argument(dict, 'Such as {"limits.output": null}.')}),
    "learn": CommandKind(
        "engineer", "Find the model, the noise and the load step in the history. They go into the drafts.",
        {}, {"Learn": ()}),
    "preview": CommandKind(
        "engineer", "What these gains, or without any a retune, would do. Nothing changes.",
        _VALUES | _GAINS, {"Preview": (), "Gains.Preview": tuple(_GAINS)}),
    "retune": CommandKind("engineer", "Tune from the drafts, and apply.", _VALUES | _INSIST, {"Retune": ()}),
    "apply": CommandKind(
        "engineer", "Put the drafts in force, and keep the gains or use your own.",
        _VALUES | _GAINS | _INSIST, {"Apply": ()}),
    "gains": CommandKind("engineer", "Put your own gains in force.", _GAINS | _INSIST, {"Gains.Set": tuple(_GAINS)}),
    "restore_gains": CommandKind(
        "engineer", "Go back to the previous gains, with their model and limits.", _INSIST, {"Gains.Restore": ()}),
    "acknowledge": CommandKind(
        "operator", "Acknowledge alarms.",
        {"alarm": Argument(str, "Its name. Default: all of this loop.", optional=True)}, {"Alarms.Acknowledge": ()}),
    "shelve": CommandKind(
        "operator", "Keep one alarm quiet for a time. A time of 0 ends that.",
        {"alarm": Argument(str, "Its name, such as bad_pv.", typed="ALARM"),
         "duration": Argument(float, "In seconds; 0 ends the shelving.", typed="TIME"),
         "one_shot": Argument(bool, "Whether the shelving also ends when the alarm clears.", optional=True)},
        {"Alarms.Shelve": ("alarm", "duration")}),
    "bump_test": CommandKind(
        "engineer", "Start a bump test. Its model goes into the drafts.",
        {"step": Argument(float, "The output move."),
         "band": Argument(float, "How far the PV may go from where it is."),
         "time_limit": Argument(float, "In seconds; 0 takes the default.", optional=True)},
        {"BumpTest.Start": ("step", "band", "time_limit")}),
}
# fmt: on


def read_arguments(command: str, sent: Mapping[str, object]) -> dict[str, object]:
    """Each of the kind that the table names. An optional one that is None is left out."""
    known = COMMANDS[command].arguments
    for name in sent.keys() - known.keys():
        raise Refusal(Reason.WRONG_TYPE, f"{command} has no argument {shown(name)}")
    return {
        name: argument.read(f"the {words(command)}" if name == "value" else name, sent.get(name))
        for name, argument in known.items()
        if sent.get(name) is not None or not argument.optional
    }
