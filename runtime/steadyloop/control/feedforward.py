"""Feedforward from a measured disturbance."""

from collections import deque
from math import isfinite

from steadyloop.control.leadlag import LeadLag


class Feedforward:
    """`gain·e^(−delay·s)·(lead·s + 1)/(lag·s + 1)`, from the signal's moves to the output's moves.

    Only a change between two good values in a row counts. So the first value moves nothing, and what the signal did
    while it was bad is left to the feedback, which has been answering it meanwhile.
    """

    def __init__(self, gain: float, lead: float, lag: float, delay: float, period: float) -> None:
        whole, self._fraction = divmod(delay / period, 1)
        self._gain = gain
        self._moves = deque([0.0] * (int(whole) + 1))  # oldest first
        self._lead_lag = LeadLag(lead, lag, period)
        self._last: float | None = None

    def step(self, value: float | None) -> float:
        """This period's move of the output. Call it every period, with None while the signal is bad."""
        move = 0.0 if value is None or self._last is None else self._gain * (value - self._last)
        self._last = value
        moves = self._moves
        moves.append(move if isfinite(move) else 0.0)
        older = moves.popleft()
        return self._lead_lag.step(moves[0] + self._fraction * (older - moves[0]))
