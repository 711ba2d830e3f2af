"""What an operator asks of a loop, what the loop really does, and why."""

from collections.abc import Mapping
from enum import StrEnum, auto
from functools import lru_cache
from typing import Literal, NamedTuple, get_args

Mode = Literal["manual", "auto", "cascade"]
MODES: tuple[Mode, ...] = get_args(Mode)  # in the order of the OPC UA enumeration

State = Literal[
    "control", "guard", "manual", "test", "hold", "safe", "follow", "track", "stopped", "override", "standby", "watch"
]
STATES: tuple[State, ...] = get_args(State)  # the history stores a state as its place here, so add to the end

#: In these, a controller acts on the PV. That of a watched loop is the PLC's.
CLOSED_LOOP: tuple[State, ...] = ("control", "guard", "watch")

#: The status of a loop that has no cause.
OK = "ok"


class Kind(StrEnum):
    """The kinds of cause, in the order in which a sample lists them."""

    STOP = auto()  # the program stops
    WATCH = auto()  # the loop never writes
    TRACK = auto()  # the track input is on
    PV = auto()  # there is no good measurement
    CONTROLLER = auto()  # it raised an error
    TRIP = auto()  # one of those two has lasted, so the outputs go to `safe`
    OUTPUT = auto()  # it cannot be read or written, or it holds nonsense
    HELD = auto()  # something else holds the output
    MOVED = auto()  # the output reads back a value that was not written
    DISPLACED = auto()  # in manual, the output is not where the operator left it
    CASCADE = auto()  # the inner loop does not take a setpoint
    TEST = auto()  # a bump test runs
    TRACK_UNKNOWN = auto()  # the track input has never been read
    OVERRIDE = auto()  # another loop limits the output
    GUARD_FAILING = auto()  # the guard moves the output flat out, and that is not enough
    GUARD = auto()  # the guard overrides the controller
    PUMP = auto()  # one of several has failed
    POSITION = auto()  # a motor valve's position signal fails, or does not follow
    AUXILIARY = auto()  # an auxiliary output fails
    TRACK_SIGNAL = auto()  # the track input or its value cannot be read
    REMOTE_SETPOINT = auto()
    BACKUP = auto()  # one of two transmitters has failed
    DISAGREE = auto()  # the two transmitters differ
    FEEDFORWARD = auto()
    HEARTBEAT = auto()
    STANDBY = auto()  # a loop that limits another has no need to
    NO_RESPONSE = auto()  # the PV does not answer the output. The alarms find this, not the scan


class Cause(NamedTuple):
    """A reason why a loop is not simply doing what its mode says."""

    kind: Kind
    point: str  # such as "PV" or "high output"
    text: str  # for people, and never parsed. It starts with the point
    lasting: bool = False  # whether it has lasted long enough for its alarm
    device: str | None = None  # the device's name, if the cause is that it does not answer


#: For what follows from causes alone. A fault gives the same ones in every scan, and often in hundreds of loops.
remembered = lru_cache(maxsize=2048)


@remembered
def cause_at(point: str, kind: Kind, why: str, *, lasting: bool = False, device: str | None = None) -> Cause:
    return Cause(kind, point, f"{point}: {why}", lasting, device)


@remembered
def by_kind(causes: tuple[Cause, ...]) -> Mapping[Kind, Cause]:
    return {cause.kind: cause for cause in causes}
