"""What a number of pumps deliver at a speed."""

from collections.abc import Sequence
from math import sqrt

from steadyloop.control.arithmetic import middle


class PumpTable:
    """Between the two speeds, the square of the flow is linear in the square of the speed.

    That follows from the affinity laws, for any static head.
    """

    def __init__(self, flows: Sequence[tuple[float, float]], speeds: tuple[float, float] | None) -> None:
        """With no `speeds`, the pumps give their full flow or nothing."""
        self._flows = [(0.0, 0.0), *(flow if speeds else (flow[1], flow[1]) for flow in flows)]
        self._slow, self._full = speeds or (0.0, 1.0)
        #: How many may run together.
        self.most = len(flows)
        least, full = self._flows[1]
        share = least**2 / (full**2 - least**2) if least < full else 0.0
        #: A pump that turns slower does not open its check valve. The table says little of speeds far under its own.
        self.opening = sqrt(max(self._slow**2 - share * (self._full**2 - self._slow**2), self._slow**2 / 4))

    def ends(self, count: int) -> tuple[float, float]:
        """The least and the full flow."""
        return self._flows[min(count, self.most)]

    def flow(self, count: int, speed: float) -> float:
        least, full = self.ends(count)
        share = (speed * speed - self._slow**2) / (self._full**2 - self._slow**2)
        return sqrt(max(least * least + share * (full * full - least * least), 0.0))

    def speed(self, count: int, flow: float) -> float:
        """The one that comes nearest to this flow."""
        least, full = self.ends(count)
        share = (middle(least, flow, full) ** 2 - least * least) / (full * full - least * least) if least < full else 1
        return sqrt(self._slow**2 + share * (self._full**2 - self._slow**2))

    def nearest(self, flow: float, running: int = 0) -> tuple[int, float]:
        """The number of pumps that comes nearest to this flow with the fewest starts and stops, and what they give."""
        choices = [(count, middle(least, flow, full)) for count, (least, full) in enumerate(self._flows)]
        return min(choices, key=lambda choice: (abs(choice[1] - flow), abs(choice[0] - running)))
