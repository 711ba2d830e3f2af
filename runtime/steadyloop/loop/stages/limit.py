"""`overrides`: a loop's output as a bound on another loop's output."""

import math
from typing import Any, Protocol

from steadyloop.config.loop import LoopConfig
from steadyloop.config.output import Output as OutputConfig
from steadyloop.loop.drive import CONTROL, Drive, Manner
from steadyloop.loop.output import Output
from steadyloop.terms.signals import Cause, Kind, cause_at

#: Scans for which the loser keeps all of its lead, so that one wrong reading of the winner's leaves nothing behind.
GRACE = 3


class Choice(Protocol):
    winner: "Limit | None"
    heeds: bool  # whether a bound would act


class Main(Protocol):
    name: str
    config: LoopConfig
    output: Output

    @property
    def selector(self) -> Choice | None: ...


class Limit(Drive):
    """The bound makes the controller's moves. While it is idle, it leads the output by the headroom at most.

    So noise does not reach the output, and the loop takes over as its PV comes to its setpoint.
    """

    def __init__(self, point: OutputConfig, period: float, entry: float | None) -> None:
        """`entry` is the operator's limit, in manual."""
        super().__init__()
        self._range, self._idle_end, self._period = point.control_range, point.no_limit, period
        #: The way in which the output may not go further.
        self.side = 1 if point.select == "low" else -1
        self.main: Main | None = None
        self.bound = self.value = entry
        self.jitter = 0.0
        #: How far the output may go until this loop has seen it. Nowhere, unless a good PV is short of its setpoint.
        self.first_lead, self.starts_in_auto = 0.0, False
        self.parts = (_Standby(self),)
        self._own: float | None = None  # the controller's last bound
        self._shown: float | None = None
        self._fixed, self._frozen = entry is not None, 0  # by an operator, and for how many scans by a fault
        self._idle = math.inf  # scans since it last won

    @property
    def wins(self) -> bool:
        return bool(self.main and self.main.selector and self.main.selector.winner is self)

    def begin(self, missed: int) -> None:
        applied = self.main.output.applied if self.main else None
        self.ready = applied is not None
        self.value = applied if self.value is None else self.value
        self._shown = self.main.output.shown if self.main else None  # later in the scan, it may be half changed

    def send(self, value: float, manner: Manner) -> None:
        self._frozen, self._fixed = 0, manner is not CONTROL
        main = self.main
        if self._fixed:
            self.value = self.bound = value
            self._own = value if self.wins else None
        elif main and main.selector and (base := main.output.applied) is not None and self.value is not None:
            side, wins, self.jitter = self.side, self.wins, self.control.jitter
            self._idle, self.stands_in = 0 if wins else self._idle + 1, not wins or self.value != self._own
            most = (main.config.output.max_rate or math.inf) * max(self._period, main.config.period)
            lead = room = self.control.headroom(side)
            if self._own is not None and main.selector.heeds:
                cap = max(room, most) if wins else room if self._idle > GRACE else math.inf
                lead = min(side * (self._own + value - self.value - base), cap)
                lead = max(lead, -most if wins or self._idle > GRACE else lead)
            self._own = self.bound = side * max(side * base + lead, side * self._range[side < 0])
            self.value = self.bound if wins else base

    def hold(self) -> None:
        """With no PV, or in manual with no limit known, the output may go no further than it is."""
        if (base := self.main.output.applied if self.main else None) is None:
            leads = self.starts_in_auto and self.side * self.control.need(math.inf) > 0
            self.first_lead = self.control.headroom(self.side) * leads
            return
        if not self._frozen:
            bounds = [base] if self.bound is None else [base, self.bound]
            self.bound, self._fixed = min(bounds) if self.side > 0 else max(bounds), False
        self._frozen += 1

    def allow(self, output: float) -> None:
        """An operator hands the output over here. A blind bound does not take that back."""
        if self._frozen and self.bound is not None and self.side * (output - self.bound) > 0:
            self.bound, self._own = output, None

    def finish(self, time: float) -> None:
        self.known, self.elsewhere = self._fixed or self._shown is not None, None if self._fixed else self._shown

    def settle(self) -> None:
        """Unless it is limiting the output now, or cannot tell, it limits nothing."""
        self.value = self.bound = self.bound if self.wins or self._frozen > GRACE else self._idle_end

    def details(self) -> dict[str, Any]:
        return {"limits": self.main.name} if self.main else {}


class _Standby:
    in_manual = False

    def __init__(self, limit: Limit) -> None:
        self._limit = limit

    @property
    def cause(self) -> Cause | None:
        limit = self._limit
        if limit.wins or not limit.main:
            return None
        return cause_at("standby", Kind.STANDBY, f"it is not limiting {limit.main.name} now")
