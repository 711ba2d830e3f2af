"""The I-P controller: integral action on the error, proportional action on the PV alone."""

from collections.abc import Sequence
from math import inf
from typing import Self

from steadyloop.control.antiwindup import AntiWindup
from steadyloop.control.arithmetic import filter_share, middle
from steadyloop.control.controller import OTHER, Controller, Owner
from steadyloop.control.law import Law


class Ip(Controller):
    """`Δoutput = ki·period·(setpoint − pv) − kp·Δpv`, on the filtered PV."""

    __slots__ = (
        "_demand", "_filtered", "_first_lag", "_high", "_ki_period", "_kp", "_low", "_pv", "_share", "_two_lags",
        "windup",
    )  # fmt: skip

    def __init__(self, law: Law, period: float, output_range: tuple[float, float] | None = None) -> None:
        self._kp, self._ki_period = law.kp, law.ki * period
        self._two_lags = law.filter_lags == 2
        self._share = filter_share(law.pv_filter / law.filter_lags, period)
        self._low, self._high = output_range or (-inf, inf)
        self.windup = AntiWindup(law, period)
        self.reset(0.0, 0.0)

    @property
    def unsettled(self) -> float:
        return abs(self.windup.move) + abs(self.windup.cut)

    def reset(self, pv: float, output: float, auxiliary: Sequence[float] = ()) -> None:
        self._pv = self._first_lag = self._filtered = pv
        self._demand: float | None = None  # until its feedback, and before the limits
        self.windup.reset(middle(self._low, output, self._high))

    def step(self, setpoint: float, pv: float, shift: float | None = None, feedforward: float = 0.0) -> float:
        proportional = -self._kp * self._filter(pv, shift)
        integral = self._ki_period * (setpoint - self._filtered)
        self._demand = demand = self.windup.add(feedforward + proportional, integral)
        return self._low if demand < self._low else self._high if demand > self._high else demand

    def wait(self) -> None:
        pass

    def feed_back(self, applied: float, auxiliary: Sequence[float], owner: Owner) -> None:
        demand, self._demand = self._demand, None
        if owner is OTHER:  # a filter that still had to catch up would kick through kp
            self._first_lag = self._filtered = self._pv
        self.windup.feed_back(
            self._own_part(applied, demand, owner), None if demand is None else demand - applied, owner
        )

    def shift(self, change: float) -> None:
        """Take this much of the PV's next change as no move of the process."""
        self._pv += change
        self._first_lag += change
        self._filtered += change

    def take_over(self, previous: Self) -> None:
        self._pv, self._filtered = previous._pv, previous._filtered
        self._first_lag = previous._first_lag if previous._two_lags else previous._filtered
        self.windup.take_over(previous.windup, self._kp / previous._kp if previous._kp else 0.0)

    def _filter(self, pv: float, shift: float | None) -> float:
        """Take in a reading, and return the change that P acts on."""
        if shift:
            self.shift(shift)
        self._pv = pv
        if self._two_lags:
            pv = self._first_lag = self._first_lag + self._share * (pv - self._first_lag)
        change = self._share * (pv - self._filtered)
        self._filtered += change
        return change

    def _own_part(self, applied: float, demand: float | None, owner: Owner) -> float:
        """An output that was left outside the limits goes on from their end. The way there is no move of the law's."""
        return self._low if applied < self._low else self._high if applied > self._high else applied
