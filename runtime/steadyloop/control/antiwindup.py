"""Anti-windup: it adds a controller's moves to the output that the plant really got.

The integral goes as far as a limit and no further. What a limit cuts off a P move is kept, and fades with the integral
time. If it were forgotten, the move back after one wrong reading would be made in full, and displace the valve.
"""

from math import exp

from steadyloop.control.arithmetic import middle
from steadyloop.control.controller import CONTROLLER, NOBODY, Owner, brief_gap
from steadyloop.control.law import Law

# Limits that hold the output down and up by turns, three times within this many scans, are met by noise.
_NOISE_MEMORY = 50


def fading(law: Law, period: float) -> float:
    """The share that a cut move loses in a scan."""
    return 1 - exp(-abs(law.ki * period / law.kp)) if law.kp else 1.0


class AntiWindup:
    __slots__ = (
        "_brief", "_fading", "_held_down", "_last_move", "_old_cut", "_open", "_scans", "_turns", "cut", "demand",
        "move", "output",
    )  # fmt: skip

    def __init__(self, law: Law, period: float) -> None:
        self._fading = fading(law, period)
        self._brief = brief_gap(period)
        self.reset(0.0)

    def reset(self, output: float) -> None:
        self.output = self.demand = output
        #: The last P move, and the part of all P moves that has not reached the plant.
        self.move = self.cut = self._old_cut = 0.0
        self._last_move = 0.0  # of the output itself
        self._scans = self._open = 0  # all scans, and those in a row in which the loop was open
        self._held_down = False
        self._turns = (-_NOISE_MEMORY,) * 3  # the last scans in which `_held_down` changed

    @property
    def meets_noise(self) -> bool:
        return self._scans < self._turns[0] + _NOISE_MEMORY

    def add(self, move: float, integral: float) -> float:
        """The demand, after a P move and the integral's part."""
        cut = self.cut
        if self._open > self._brief:
            # Making up for an outage would be a bump. Keep only what cancels this move, or undoes the output's last.
            cut = max(middle(0.0, cut, -move), middle(0.0, cut, -self._last_move), key=abs)
        self._scans += 1
        self.move, self._old_cut, self.cut = move, cut, 0.0
        self.demand = demand = cut + self.output + (integral + move)
        return demand

    def feed_back(self, applied: float, shortfall: float | None, owner: Owner) -> None:
        """`shortfall` is the demand less what the plant got, or None if this scan had no demand."""
        self._open = self._open + 1 if owner is NOBODY else 0
        if owner is not CONTROLLER and owner is not NOBODY:
            self.output, self.move, self.cut, self._last_move = applied, 0.0, 0.0, 0.0
        elif shortfall is not None:
            if shortfall:
                if owner is CONTROLLER and (shortfall > 0) != self._held_down:
                    self._held_down, self._turns = shortfall > 0, (*self._turns[1:], self._scans)
                self._keep_cut(applied)
            if applied != self.output:
                self._last_move, self.output = applied - self.output, applied

    def take_over(self, old: "AntiWindup", gain_ratio: float) -> None:
        """The cut part goes out unless the PV comes back, and the way back is made with the new gain."""
        self.output, self._last_move, self._open = old.output, old._last_move, old._open
        self.cut = old.cut * gain_ratio

    def _keep_cut(self, applied: float) -> None:
        # Noise meets a rate limit in most scans. Were the integral dropped each time, little of it would be left.
        without_integral = self._old_cut + self.output + self.move
        cut = (self.demand if self.meets_noise else middle(without_integral, applied, self.demand)) - applied
        # A part fades only from its second scan on, so that one wrong reading is taken back in full at any period.
        self.cut = cut - self._fading * middle(0.0, cut, self._old_cut)
