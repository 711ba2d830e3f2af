"""`min_move`: the valve follows the controller in steps, and rests between them."""

import math

from steadyloop.config.output import Output as OutputConfig
from steadyloop.control.arithmetic import towards
from steadyloop.loop.drive import CONTROL, Manner, Stage


class LeastMove(Stage):
    """The controller is told that it got its demand, or it would never add up to a step."""

    def __init__(self, point: OutputConfig, max_move: float) -> None:
        self._least, self._ends, self._max_move = point.min_move or 0.0, point.control_range, max_move
        self._demand = self._passed = math.nan  # the last that it was asked for, and what it made of that
        self._accepted = self._position = self._goal = math.nan

    def forward(self, demand: float, manner: Manner) -> float:
        if manner is not CONTROL or abs(demand - self._goal) >= self._least or demand in self._ends:
            self._goal = demand
        self._demand = demand
        self._passed = towards(self._position, self._goal, self._max_move) if manner is CONTROL else demand
        return self._passed

    def back(self, applied: float, afresh: bool) -> float:
        if applied == self._passed and not afresh:
            self._accepted = self._demand
        elif afresh or applied != self._position:
            self._accepted = self._goal = self._demand = self._passed = applied
        self._position = applied
        return self._accepted
