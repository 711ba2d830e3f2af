"""Feedforward from a measured disturbance."""

from collections import deque

from steadyloop.control.leadlag import LeadLag

#: Seconds. What falls into a shorter fault is made up for afterwards, so that no half of an excursion is left.
BRIEF_FAULT = 10.0


class Feedforward:
    """`gain·e^(−delay·s)·(lead·s + 1)/(lag·s + 1)`, from the signal's moves to the output's moves."""

    def __init__(self, gain: float, lead: float, lag: float, delay: float, period: float) -> None:
        whole, self._fraction = divmod(delay / period, 1)
        self._gain = gain
        self._moves = deque([0.0] * (int(whole) + 1))  # oldest first
        self._lead_lag = LeadLag(lead, lag, period)

    def step(self, change: float) -> float:
        """This period's move of the output. Call it every period."""
        moves = self._moves
        moves.append(self._gain * change)
        older = moves.popleft()
        return self._lead_lag.step(moves[0] + self._fraction * (older - moves[0]))
