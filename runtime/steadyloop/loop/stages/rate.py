"""`max_rate`: no move is faster, but for one to `safe` or the track value."""

from steadyloop.control.arithmetic import towards
from steadyloop.loop.drive import FORCE, Manner, Stage


class Rate(Stage):
    __slots__ = ("_applied", "_most")

    def __init__(self, most: float) -> None:
        self._most, self._applied = most, 0.0

    def forward(self, demand: float, manner: Manner) -> float:
        return demand if manner is FORCE else towards(self._applied, demand, self._most)

    def back(self, applied: float, afresh: bool) -> float:
        self._applied = applied
        return applied
