"""What the scan process and the service process say to each other."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from steadyloop.control.law import Law
from steadyloop.terms.signals import Cause, Mode, State

#: Upper ends of the lateness histogram's buckets, in seconds. One more bucket holds the rest.
LATENESS_BUCKETS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.5, 1.0)

#: What a failure comes from. It decides a command's exit status. "moment" is a cause that may pass.
Blame = Literal["limits", "input", "moment", "steadyloop"]


class Sample(NamedTuple):
    """One scan of one loop."""

    loop: str
    time: float  # wall clock, seconds since 1970
    setpoint: float | None  # what the loop controls to now: on a ramp, short of the operator's value
    pv: float | None  # None while bad
    output: float | None  # None while it cannot be read back
    mode: Mode
    status: str  # OK, or the first cause's text
    saturated: bool  # control wants more than the outputs' ranges can give
    auxiliary: tuple[float | None, ...]
    bump_test: tuple[float, str, float] | None  # progress from 0 to 1, phase, and seconds since its start
    state: State = "control"
    causes: tuple[Cause, ...] = ()
    #: What only some loops have to show, as JSON values. None for most.
    details: dict[str, Any] | None = None

    @property
    def cycling(self) -> bool:
        """Whether pumps go on and off, as no number of them gives the demand. The PV then swings by design."""
        return self.details is not None and bool(self.details.get("cycling"))


@dataclass(frozen=True)
class Operating:
    """What an operator sets."""

    mode: Mode
    setpoint: float | None  # None until the first good PV, where the file gives none
    #: None: stay wherever the output is.
    manual_output: float | None = None
    ratio: float | None = None  # of a remote setpoint. None: the file's
    #: Like `manual_output`, for each auxiliary in the order high, low. It may be empty.
    auxiliary: tuple[float | None, ...] = ()
    #: What the loop itself must know after a restart, as JSON values. It belongs to the outputs' places and scales,
    #: but for an output's `places`, each of which names its own.
    memory: dict[str, Any] = field(default_factory=dict)


class Timing(NamedTuple):
    """Counts since the start, for loops that are scanned together."""

    loops: tuple[str, ...]
    scans: int
    overruns: int  # deadlines that were missed, and skipped
    lateness: tuple[int, ...]  # scans in each of LATENESS_BUCKETS, not cumulative
    lateness_sum: float  # s
    io_errors: tuple[int, ...]  # for each loop


# From the scan to the service. Samples travel as a list of plain tuples, which pickle several times faster.


@dataclass(frozen=True)
class Hello:
    """Follows the pickled file and the configuration that runs, at each start of the service."""

    running: dict[str, tuple[Operating, Law | None]] | None  # None while the scan waits for `Ready`
    simulated: bool


@dataclass(frozen=True)
class Timings:
    groups: list[Timing]


@dataclass(frozen=True)
class Changed:
    """The scan changed a loop by itself, as when a lasting fault puts it in manual."""

    loop: str
    operating: Operating


@dataclass(frozen=True)
class Folder:
    """The answer to `HoldFolder`: whether the scan still holds the state folder."""

    lost: str | None  # why not


@dataclass(frozen=True)
class BumpTestEnded:
    loop: str
    outcome: str  # "done", or why it stopped


@dataclass(frozen=True)
class Reply:
    id: int
    loop: str
    error: str | None
    operating: Operating


@dataclass(frozen=True)
class Switched:
    """The answer to a `Switch`, with what each loop of its `starts` now does."""

    error: str | None
    operating: dict[str, Operating]


@dataclass(frozen=True)
class Request:
    """From the command line."""

    id: int
    user: int | None  # the account's number, where the system tells it
    body: dict[str, Any]


# From the service to the scan.


@dataclass(frozen=True)
class Command:
    id: int
    loop: str
    action: str  # a method of the loop
    value: Any
    expires: float  # monotonic clock; later than this, the operator has been told that it failed


@dataclass(frozen=True)
class Switch:
    """Take up an edited file. Only what has changed is sent, since unpickling all of it would hold the scan up."""

    parts: dict[str, dict[str, Any]]  # loops, devices and heartbeats, each by name. None: as it is
    starts: dict[str, tuple[Operating, Law | None]]  # of the loops that were added or edited
    former: dict[str, str]  # for each loop that is running, its name until now
    for_next_service: bytes  # what comes before `Hello`


@dataclass(frozen=True)
class Answer:
    """To a `Request`."""

    id: int
    json: bytes


@dataclass(frozen=True)
class HoldFolder:
    """The state folder may be another now. The service looks, since a thread of the scan's could hold its GIL."""


@dataclass(frozen=True)
class Leaving:
    """The service ends on purpose, to be started again."""

    why: str


@dataclass(frozen=True)
class Ready:
    starts: dict[str, tuple[Operating, Law | None]]
    addresses: dict[str, str]  # of the servers, by name


@dataclass(frozen=True)
class CannotStart:
    """Problems that stop a start: for each, the keys of the file that it is about, and the message."""

    problems: list[tuple[tuple[str | int, ...], str]]
    blame: Blame = "input"


@dataclass(frozen=True)
class Alive:
    alarm: bool  # a high alarm is active and not shelved, or alarms cannot be judged
