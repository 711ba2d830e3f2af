"""One kind of model, fitted by prediction error to the responses in a record of normal running.

What the model leaves of the PV is taken as a load that wanders and passes through the process, plus the sensor's
noise. A filter (1 − q⁻¹)(1 − a·q⁻¹)(1 − b·q⁻¹)/C(q⁻¹) turns that into surprises, which the controller cannot have
answered yet; a is the process's own pole, and C is of third order. The fit makes the surprises least (Ljung, System
Identification, 1999, chapters 7 and 13).

Its `values` are the four of the filter, and then the shape of the model as in `estimate.py`.
"""

import math
from operator import attrgetter

import numpy as np
import scipy  # which loads `signal` at its first use. That takes as long as all the rest, and a test needs none of it
from scipy.optimize import least_squares

from steadyloop.identify.estimate import BALANCE, lags_of, splits
from steadyloop.identify.events import Windows
from steadyloop.identify.response import Moves
from steadyloop.trendfiles import Array

_ORDER = 3
_LEAST_DAMPED = math.log(0.65)  # a sharper filter would pick out chance in the noise
FILTER = 4  # values: the logarithms of the frequency and damping of two roots of C, its third root, and b
_squares = attrgetter("squares")


class Responses:
    """The windows, with each one's weight, as one record through which a model can run."""

    def __init__(self, windows: Windows, weights: Array | None = None) -> None:
        self.windows = windows
        self.weights = np.ones(len(windows.pv)) if weights is None else weights
        steps = np.arange(windows.output.size, dtype=float)
        self._moves = Moves(steps, (windows.output - windows.output[:, :1]).ravel())
        # The mean of several samples stands later than the first of them.
        self._steps = steps.reshape(windows.output.shape)[:, windows.lead :] + 0.5 - 0.5 / windows.averaged
        self.used = windows.used[:, _ORDER:]
        self.count = int(self.used.sum())
        self._latest = np.empty(0), np.empty(0)  # a shape and its response: most trials change only the filter

    def forced(self, shape: Array) -> Array:
        """The response to the output at unit gain, with time in steps."""
        if not np.array_equal(shape, self._latest[0]):
            lags = [float(lag) for lag in lags_of(shape)]
            self._latest = shape.copy(), self._moves.response(lags, self._steps - shape[0])
        return self._latest[1]


class Prediction:
    """The best gain for a filter and a shape. With a `basis`, only the surprises that it spans count for the gain."""

    def __init__(self, responses: Responses, values: Array, basis: Array | None = None, pole: float = 0.0) -> None:
        self.responses, self.values, self.shape = responses, values, values[FILTER:]
        frequency, damping = np.exp(values[:2])
        roots = np.exp(-frequency * (damping + np.array([1, -1]) * np.sqrt(complex(damping**2 - 1))))
        self._below = np.convolve([1, -roots.sum().real, roots.prod().real], [1, -values[2]])
        self._pole = pole or next((math.exp(-1 / lag) for lag in lags_of(self.shape)), 1.0)

        # The surprises before a window's start are not known. They are estimated too, as in the exact likelihood.
        starts = np.zeros((_ORDER, responses.used.shape[1]))
        for back in range(_ORDER):
            starts[back, : _ORDER - back] = self._below[back + 1 :]
        self._earlier = scipy.signal.lfilter([1], self._below, starts)
        grams = np.eye(_ORDER) + (responses.used[:, None] * self._earlier) @ self._earlier.T
        self._inverses = np.linalg.inv(grams)
        self._penalty = math.exp(np.linalg.slogdet(grams)[1].sum() / responses.count / 2)

        self.forced, pv = self.whitened(responses.forced(self.shape)), self.whitened(responses.windows.pv)
        ours, theirs = (one if basis is None else self.inside(one) @ basis for one in (self.forced, pv))
        self.gain = float(np.vdot(ours, theirs)) / max(float(np.vdot(ours, ours)), 1e-200)
        #: A row for each window: the surprises before its start, and then those in it.
        self.surprises: Array = pv - self.gain * self.forced
        # A PV that was rounded or compressed looks smoother than it is known. The filter must count that as noise.
        pulse = scipy.signal.lfilter(
            np.poly([1.0, self._pole, values[3]]), self._below, np.arange(responses.used.shape[1]) == 0
        )
        self._unseen = responses.windows.pv_error * math.sqrt(responses.count) * pulse
        self.squares = float(np.vdot(self.surprises, self.surprises) + self._unseen @ self._unseen) * self._penalty**2
        self.variance = self.squares / self._penalty**2 / responses.count

    def inside(self, rows: Array) -> Array:
        """A value for each step of all the windows that has a surprise."""
        return np.asarray(rows[:, _ORDER:][self.responses.used])

    def slopes(self, leaks: bool) -> Array:
        """How the prediction changes with the gain's logarithm and with the shape; then with an integrator's leak."""
        forced, nudges = self.responses.forced, np.diag([0.05, 1e-3, -1e-3 if self.shape[-1] > 0.5 else 1e-3])
        nudges = nudges[: len(self.shape), : len(self.shape)]
        slopes = [(self.whitened(forced(self.shape + nudge)) - self.forced) / nudge.sum() for nudge in nudges]
        if leaks:
            lag = 1e3 * self.forced.size
            slopes.append((self.whitened(lag * forced(np.append(self.shape, math.log(lag)))) - self.forced) * lag)
        return np.column_stack([self.gain * self.inside(slope) for slope in (self.forced, *slopes)])

    def by_window(self) -> tuple[Array, Array, Array]:
        """Each window's own gain, the standard error of that, and the scatter of the surprises."""
        squares = np.maximum((self.forced**2).sum(axis=1), 1e-200)
        more = (self.forced * self.surprises).sum(axis=1) / squares
        left = ((self.surprises - more[:, None] * self.forced) ** 2).sum(axis=1) / self.responses.used.sum(axis=1)
        scatters = np.sqrt(left + self._unseen @ self._unseen / self.responses.count)
        return self.gain + more, scatters / np.sqrt(squares), scatters

    def whitened(self, signal: Array) -> Array:
        for pole in (1.0, self._pole, self.values[3]):
            signal = signal[:, 1:] - pole * signal[:, :-1]
        used = self.responses.used
        signal = scipy.signal.lfilter([1], self._below, signal) * used
        earlier = (self._inverses @ (signal @ self._earlier.T)[..., None])[..., 0]
        surprises = np.hstack((earlier, signal - earlier @ self._earlier * used))
        return np.asarray(surprises * self.responses.weights[:, None])

    def cautious(self) -> "Prediction":
        """With the most restless load that the record allows. In a short one, the best fit finds too little."""
        best = self
        while best.values[0] < 0:
            values = best.values.copy()
            values[:2] = values[0] + 0.1, max(values[1] - 0.1, _LEAST_DAMPED)  # raises only the slower root
            trial = Prediction(self.responses, values)
            if self.responses.count * math.log(trial.squares / self.squares) > 6:
                break
            best = trial
        return best

    def refined(self, basis: Array | None = None) -> "Prediction":
        """The nearest best fit. With a `basis`, the filter stays as it is."""
        responses, rows = self.responses, self.responses.windows.pv.shape[1]
        free = slice(0 if basis is None else FILTER, len(self.values))
        low = np.array([math.log(0.3 / rows), _LEAST_DAMPED, -0.9, -0.9, 0, math.log(0.1), BALANCE[0]])[free]
        high = np.array([0.7, 5, 0.99, 0.99, responses.windows.lead - 1, math.log(100 * rows), BALANCE[1]])[free]

        def trial(values: Array) -> Prediction:
            pole = 0.0 if basis is None else self._pole
            return Prediction(responses, np.append(self.values[: free.start], values), basis, pole)

        def residual(values: Array) -> Array:
            one = trial(values)
            whole = np.append(one.surprises, one._unseen) * one._penalty
            return np.asarray(whole if basis is None else one.inside(one.surprises) @ basis) / math.sqrt(self.squares)

        start = np.clip(self.values[free], low + 1e-3, high - 1e-3)
        with np.errstate(divide="ignore", invalid="ignore"):  # the solver divides by a gradient that may be zero
            return trial(least_squares(residual, start, bounds=(low, high), ftol=0.05 / responses.count, max_nfev=15).x)


def searched(responses: Responses, lags: int) -> Prediction:
    """The best model with no lag, or with one."""
    lead = responses.windows.lead
    shapes = [[0, math.log(lag)] for lag in np.geomspace(1.5, 3 * lead, 4)] if lags else [[0]]
    # A load that changes slowly beside the response, one that changes fast, and a smooth one such as a daily cycle.
    slow, fast = (min(pace / lead, 1) for pace in (0.7, 8))
    filters = [[math.log(slow), 0, 0, 0], [math.log(fast), 0, 0, 0], [math.log(fast), -0.3, math.exp(-fast), 0.98]]
    starts = (min((_best_delay(responses, np.array(one + shape)) for shape in shapes), key=_squares) for one in filters)
    best = min((start.refined() for start in starts), key=_squares)
    again = _best_delay(responses, best.values)  # a descent on the dead time sticks in the nearest valley
    return again.refined() if again.squares < best.squares else best


def converted(prediction: Prediction, lags: int) -> Prediction:
    """From a model with one lag, the best one with none or with two."""
    shape = splits(prediction.shape)[0] if lags else prediction.shape[:1]
    return Prediction(prediction.responses, np.append(prediction.values[:FILTER], shape)).refined()


def _best_delay(responses: Responses, values: Array) -> Prediction:
    """With the best of a grid of dead times."""
    lead = responses.windows.lead
    trials = np.tile(values, (min(lead, 14), 1))
    trials[:, FILTER] = np.linspace(0.5, (lead - 1) ** 0.6, len(trials)) ** (1 / 0.6)
    return min((Prediction(responses, trial) for trial in trials), key=_squares)
