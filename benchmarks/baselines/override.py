"""A plain high-level and low-level override, as a PLC's selector gives it."""

from math import copysign

from steadyloop.control.arithmetic import middle, towards
from steadyloop.control.controller import LIMITER

START, END = 0.55, 0.9  # of the room. It starts just beyond the design step's peak


class Override:
    """Between two levels, a P controller takes the valve from its usual place to its end. The stronger demand wins."""

    guarding = 0

    def __init__(self, controller, gain, room, max_move, output_range):
        self._controller, self._gain, self._room = controller, gain, room
        self._max_move, self._range = max_move, output_range

    def reset(self, pv, output):
        self._controller.reset(pv, output)
        self._usual = self._output = output

    def step(self, setpoint, pv):
        output = self._controller.step(setpoint, pv)
        share = (abs(pv - setpoint) / self._room - START) / (END - START)
        if share > 0:
            brake = copysign(1, (setpoint - pv) * self._gain)
            demand = self._usual + min(share, 1) * (self._range[brake > 0] - self._usual)
            if brake * (demand - output) > 0:
                output = middle(self._range[0], towards(self._output, demand, self._max_move), self._range[1])
                self._controller.feed_back(output, owner=LIMITER)
        self._output = output
        return output
