"""The choice between a loop's own demand and the bounds that other loops set on its output."""

from collections.abc import Mapping

from steadyloop.control.arithmetic import middle
from steadyloop.loop.output import Output
from steadyloop.loop.sources.regulator import Regulator
from steadyloop.loop.stages.limit import GRACE, Limit
from steadyloop.terms.signals import Cause, Kind, cause_at


class Selector:
    """A controller that has lost goes on from the output, so it cannot wind up. It only keeps a lead as large as the
    noise, or each dip of its demand would win, and drag the output away. It also keeps what feedforward has lately
    added, or the end of a surge would take back more than went out.
    """

    def __init__(self) -> None:
        #: By their loops' names, in the file's order. The first has the last word.
        self.limits: Mapping[str, Limit] = {}
        self.winner: Limit | None = None
        self.limited_by: str | None = None
        self.heeds = False
        #: What goes out in place of the regulator's demand, if anything does.
        self.demand: float | None = None
        self.cause: Cause | None = None
        self._lead, self._lost = 0.0, 0  # scans in a row

    def rest(self) -> None:
        """The controller does not have the output, so nothing is limited."""
        self.winner = self.limited_by = self.demand = self.cause = None
        self.heeds, self._lead, self._lost = False, 0.0, 0

    def objector(self, value: float) -> str | None:
        """A loop whose bound this value passes."""
        return self._limited(value)[1]

    def choose(self, regulator: Regulator, output: Output) -> None:
        """With no demand of the regulator's, the output holds, and the bounds still act on it."""
        own = regulator.demand
        if output.applied is None or not output.drive.ready or output.drive.cause:
            return self.rest()
        low, high = output.point.control_range
        wanted = output.applied if own is None else own if regulator.urge else middle(low, own + self._lead, high)
        for limit in self.limits.values():
            if limit.bound is None:  # its loop has not seen this output yet
                limit.bound = output.applied + limit.side * limit.first_lead
        regulator.bounds = self._limited(low)[0], self._limited(high)[0]
        choice, name = self._limited(wanted)
        self.heeds, self.limited_by, self.demand = True, name, choice if name or wanted != own is not None else None
        self.winner = winner = self.limits[name] if name else None
        if winner is None:
            self._lead, self._lost, self.cause = 0.0, 0, None
            return None
        self._lost += 1
        most = min(regulator.jitter + winner.jitter, regulator.headroom(winner.side))
        most += max(winner.side * regulator.fed, 0.0)
        self._lead = wanted - choice if self._lost <= GRACE else middle(-most, wanted - choice, most)
        self.cause = cause_at("override", Kind.OVERRIDE, f"{name} limits the output")
        regulator.overruled(winner.side)
        return None

    def _limited(self, value: float) -> tuple[float, str | None]:
        winner = None
        for name, limit in reversed(list(self.limits.items())):
            if limit.bound is not None and limit.side * (value - limit.bound) > 0:
                value, winner = limit.bound, name
        return value, winner
