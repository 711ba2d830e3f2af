"""`curve`: from a demand to the valve's position that gives it."""

import math
from collections.abc import Sequence

from steadyloop.control.curves import Curve
from steadyloop.loop.drive import Manner, Stage


class ValveCurve(Stage):
    converts = True

    def __init__(self, pairs: Sequence[tuple[float, float]]) -> None:
        self._curve = Curve(pairs)
        self._asked = self._applied = (math.nan, math.nan)  # a demand with its position, so that it comes back exactly

    def forward(self, demand: float, manner: Manner) -> float:
        self._asked = (demand, self._curve.forward(demand))
        return self._asked[1]

    def back(self, applied: float, afresh: bool) -> float:
        if applied == self._asked[1]:
            self._applied = self._asked
        return self._applied[0] if applied == self._applied[1] else self._curve.back(applied)
