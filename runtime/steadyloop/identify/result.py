"""What a fit gives: a model, and how far each of its parameters may be off."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from steadyloop.control import predictor
from steadyloop.control.models import Model
from steadyloop.identify.estimate import lags_of
from steadyloop.trendfiles import Array

POOR = 0.3  # an uncertainty
KNOWN = 0.5  # a parameter that may be further off than this is not supported by the data
IMPROVEMENT = 12  # variances that one more lag must explain
_LEAST_UNCERTAIN, _MOST_UNCERTAIN = 0.02, 0.9
_QUANTILE = 0.995  # for each parameter, so that all of them together still hold well over nine times in ten


class Unidentifiable(ValueError):
    """The record gives no model. The message says why."""


class Bounds:
    """`draws` has a row of likely errors for the gain's logarithm, and one for each value of the model's `shape`.

    `bias` is the fraction by which the PV's response itself may be wrong.
    """

    def __init__(self, model: Model, shape: Array, interval: float, draws: Array, bias: float) -> None:
        self.model, self.interval = model, interval
        logarithms = np.clip(draws, -20, 20)
        shapes = shape[:, None] + logarithms[1:]
        #: Whether a move at an unknown time is what leaves the dead time open.
        self.untimed = False
        #: Fractions. A time under one sample interval is measured against that interval.
        self.gain = _bound(np.expm1(logarithms[0])) + bias
        self.lags = [
            _bound(drawn - lag) / max(float(lag), interval) + 2 * bias
            for drawn, lag in zip(lags_of(shapes), lags_of(shape), strict=True)
        ]
        #: Of the gain over the lags, which is how fast the PV sets off.
        self.slope = _bound(np.expm1(logarithms[0] - logarithms[2:3].sum(axis=0))) + bias
        #: Seconds.
        self.dead_time = _bound(draws[1]) * interval + bias * model.dead_time

    @property
    def dead_time_measured(self) -> bool:
        """No fraction describes a dead time that may be zero."""
        return self.dead_time <= _MOST_UNCERTAIN * self.model.dead_time

    @property
    def fractions(self) -> dict[str, float]:
        found = {"gain": self.gain, "time constant": max(self.lags, default=0)}
        if self.dead_time_measured or self.untimed:
            found["dead time"] = self.dead_time / max(self.model.dead_time, self.interval)
        return found

    @property
    def worst(self) -> str:
        return max(self.fractions, key=self.fractions.__getitem__)

    @property
    def uncertainty(self) -> float:
        """The largest fraction, rounded up to a whole percent."""
        return min(math.ceil(100 * max(_LEAST_UNCERTAIN, *self.fractions.values())) / 100, _MOST_UNCERTAIN)

    def open_doubts(self) -> Iterator[str]:
        """Warnings of what the uncertainty leaves out."""
        longest = self.model.dead_time + self.dead_time
        if not (self.dead_time_measured or self.untimed) and longest > self.interval:
            yield (
                f"The dead time cannot be told from zero, and may be up to {longest:.3g} s. "
                "The uncertainty does not cover it: enter that value to be safe."
            )


def _bound(errors: Array) -> float:
    return float(np.quantile(np.abs(errors), _QUANTILE))


@dataclass(frozen=True, eq=False)
class Fit:
    """A model, and the samples that it was fitted to."""

    bounds: Bounds
    rms: float  # PV units
    noise: float  # the reading's standard deviation, in PV units
    warnings: tuple[str, ...]
    time: Array
    output: Array
    measured: Array
    fitted: Array
    parts: tuple[tuple[float, float], ...] = ()  # s; the responses that were used, if not the whole record

    @property
    def model(self) -> Model:
        return self.bounds.model

    @property
    def uncertainty(self) -> float:
        """The fraction by which gain, lags and dead time may each be off."""
        return self.bounds.uncertainty

    def contradicts(self, model: Model, uncertainty: float = 0.2, *, times: float = 1) -> bool:
        """Whether the record rules out every process that is within `uncertainty` of the model.

        The record's own bounds are taken so many `times`. A second lag counts as dead time.
        Between a lag and an integrator, the gain over the lag is compared.
        """
        bounds = self.bounds
        (gain, lag, delay), (their_gain, their_lag, their_delay) = _essence(self.model), _essence(model)
        if gain * their_gain < 0:
            return True
        slack = times * bounds.dead_time + bounds.interval + (delay - self.model.dead_time) / 2
        if abs(delay - their_delay) > slack + uncertainty * their_delay:
            return True

        def apart(ours: float, theirs: float, bound: float, allowed: float) -> bool:
            return abs(math.log(ours / theirs)) > math.log((1 + times * bound) * allowed)

        allowed = 1 / (1 - min(uncertainty, _MOST_UNCERTAIN))
        half_row = bounds.interval / 2  # keeps a lag that is too short to be seen from counting
        lag, their_lag = (one and one + half_row for one in (lag, their_lag))
        pairs = [(gain, their_gain, bounds.gain), (lag, their_lag, bounds.lags[0])] if lag and their_lag else []
        if any(apart(*pair, allowed) for pair in pairs):
            return True
        slopes = gain / (lag or 1), their_gain / (their_lag or 1)
        return apart(*slopes, bounds.slope, allowed * (1 + uncertainty if lag or their_lag else 1))


def _essence(model: Model) -> tuple[float, float, float]:
    """The gain, one lag or 0, and the dead time: by Skogestad's half rule."""
    first, second, *_ = (*sorted(predictor.lags_of(model), reverse=True), 0.0, 0.0)
    return model.gain, first + second / 2, model.dead_time + second / 2
