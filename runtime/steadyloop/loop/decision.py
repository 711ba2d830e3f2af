"""Who has a loop's output. Everything else only carries out this decision, or reports it."""

from collections.abc import Iterator
from typing import NamedTuple

from steadyloop.terms.signals import Cause, Kind, Mode, State, remembered


class Row(NamedTuple):
    state: State
    causes: tuple[Kind, ...]  # it applies with any of these
    when: str  # for the manual, as are `output` and `advice`
    output: str
    advice: str = ""
    modes: tuple[Mode, ...] = ()  # and in these modes, whatever the causes


# fmt: off
#: The first row that applies decides.
ROWS = (
    Row("stopped", (Kind.STOP,),
        "steadyloop stops", "goes to `safe`, unless you use `stop --hold`"),
    Row("watch", (Kind.WATCH,),
        "the loop has `watch: true`, or no output", "is only read"),
    Row("track", (Kind.TRACK,),
        "the `track` input is on", "is the track value, in manual too",
        "Clear the interlock, or turn the local switch back"),
    Row("safe", (Kind.TRIP,),
        "the PV, the controller or a ratio's signal has been bad for `fault_after`, outside manual", "goes to `safe`",
        "Repair the PV. Meanwhile you can set the output in manual"),
    Row("follow", (Kind.OUTPUT, Kind.HELD, Kind.MOVED, Kind.CASCADE),
        "the output cannot be read or written, something else holds it, or the inner loop is not in cascade",
        "is not the loop's; the loop goes on from what it finds",
        "Check the link and the PLC, or put the inner loop in cascade"),
    Row("test", (Kind.TEST,),
        "a bump test runs, or takes its step back", "is the test's", "Wait, or stop the test"),
    Row("manual", (),
        "the mode is manual", "is the operator's", modes=("manual",)),
    Row("override", (Kind.OVERRIDE,),
        "a loop `overrides` this one or its inner loop, and limits it", "is that loop's",
        "Find why that loop's PV is at its setpoint"),
    Row("hold", (Kind.PV, Kind.CONTROLLER, Kind.TRACK_UNKNOWN),
        "the PV or the controller has been bad for a shorter time, or the `track` input has never been read",
        "stays where it is", "If it happens often, look for a loose wire"),
    Row("guard", (Kind.GUARD, Kind.GUARD_FAILING),
        "the PV heads for a bound of the `guard`", "is the guard's", "Find the upset"),
    Row("standby", (Kind.STANDBY,),
        "this loop `overrides` another, and has no need to", "is the other loop's"),
    Row("control", (),
        "otherwise", "is the controller's", modes=("auto", "cascade")),
)
# fmt: on


@remembered
def choose(mode: Mode, causes: tuple[Cause, ...]) -> State:
    """Whose demand goes out. `follow` is no source: only a write can show that the path is open again."""
    return next(state for state in _applying(mode, causes) if state != "follow")


@remembered
def decide(mode: Mode, causes: tuple[Cause, ...]) -> State:
    """The state that the loop shows."""
    return next(_applying(mode, causes))


def _applying(mode: Mode, causes: tuple[Cause, ...]) -> Iterator[State]:
    return (row.state for row in ROWS if mode in row.modes or any(cause.kind in row.causes for cause in causes))
