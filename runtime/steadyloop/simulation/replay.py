"""A record's load and setpoints, played against a loop of the file.

The load is kept as its effect: what the PV would have done if the output had stood still. That needs no derivative of
a noisy reading, and with the recorded output it gives the recorded PV back, for any kind of model.
"""

import math
from array import array

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from steadyloop.config.loop import LoopConfig
from steadyloop.config.scenario import Initial, Scenario
from steadyloop.config.schema import Config
from steadyloop.control.law import Law
from steadyloop.control.models import Model
from steadyloop.control.predictor import lags_of
from steadyloop.identify.noise import reading_noise
from steadyloop.identify.response import Moves
from steadyloop.simulation.judge import RecordJudge, bounds_of
from steadyloop.simulation.plant import LinearPlant
from steadyloop.simulation.recording import Recording, Unplayable
from steadyloop.simulation.virtual import MAX_SCANS, Run, play
from steadyloop.trendfiles import Array
from steadyloop.trendfiles.options import Progress

_NAME = "loop"
_PIECE = 300_000  # rows that are worked on at once, to save memory
_SPIKE = 0.05  # of the PV's span
_NOISE_REACH = 6  # standard deviations


class Replay:
    """A recording, with its load rebuilt through a model."""

    def __init__(self, loop: LoopConfig, recording: Recording, model: Model) -> None:
        self.recording, self._model = recording, model
        good = np.isfinite(recording.pv)
        self._time, pv = (recording.time, recording.pv) if good.all() else (recording.time[good], recording.pv[good])
        free = _without_the_output(recording, model, self._time, pv)
        #: The standard deviation of the recorded reading.
        self.noise = reading_noise(pv[-_PIECE:], free[-_PIECE:])
        middle = median_filter(free, 5, mode="nearest")
        np.copyto(free, middle, where=np.abs(free - middle) > _SPIKE * loop.pv.span + _NOISE_REACH * self.noise)
        self._free = _smoothed(free, self.noise)
        self._removed = float(np.std(free - self._free))

    def load(self, span: float) -> tuple[Array, Array]:
        """Times, and the mean load in each `span` of seconds, as the output that cancels it."""
        edges = np.arange(0.0, self.recording.duration + span / 2, span).clip(max=self.recording.duration)
        free = np.interp(edges, self._time, self._free)
        effect = (free[1:] + free[:-1]) / 2 - free[0] if lags_of(self._model) else np.diff(free) / np.diff(edges)
        return edges[:-1] + span / 2, self.recording.output[0] - effect / self._model.gain

    def play(
        self, loop: LoopConfig, law: Law, period: float | None = None, progress: Progress = lambda share: None
    ) -> Run:
        """The loop alone and in auto, with the real scan. A longer `period` than its own saves time."""
        period, recording = period or loop.period, self.recording
        if recording.duration / period > MAX_SCANS:
            raise Unplayable(f"The record takes over {MAX_SCANS:,} scans. Take a part of it, with --from and --to.")
        # The mean of several readings is less noisy than one.
        noise = self._removed * math.sqrt(loop.period / period)
        scans = np.arange(int(recording.duration / period + 1e-6) + 1, dtype=float) * period
        free = np.interp(scans, self._time, self._free)
        setpoints = self._setpoints(loop, scans)
        pv, output = float(free[0]), float(recording.output[0])
        if any(bound.excess(pv) > 0 for bound in bounds_of(loop)):  # which is no fault of the new gains
            output += (setpoints[0] - pv) / self._model.gain if lags_of(self._model) else 0.0
            pv = float(setpoints[0])
        start = Initial(pv=pv, output=min(max(output, loop.output.range[0]), loop.output.range[1]))
        scenario = Scenario(plant=loop.simulation.plant, initial=start, noise=noise)
        alone = _alone(loop, scenario).model_copy(update={"period": period, "setpoint": float(setpoints[0])})
        plant = _RecordedPlant(alone, free - free[0], progress)
        changes = np.flatnonzero(np.diff(setpoints)) + 1
        config = Config.model_construct(version=1, loops={_NAME: alone})
        operator = {index: float(setpoints[index]) for index in changes.tolist()}
        runs = play(config, {_NAME: law}, {_NAME: plant}, {_NAME: RecordJudge(alone)}, scans[-1], operator)
        return runs[_NAME]

    def _setpoints(self, loop: LoopConfig, scans: Array) -> Array:
        recording, (low, high) = self.recording, loop.setpoint_range
        rows = np.searchsorted(recording.time, scans + 1e-9, side="right") - 1
        setpoints = recording.setpoints(loop)[rows].clip(low, high)
        return np.clip(setpoints, loop.guard.low, loop.guard.high) if loop.guard else setpoints


def _without_the_output(recording: Recording, model: Model, time: Array, pv: Array) -> Array:
    lags = [lag * (1 + 1e-6 * place) for place, lag in enumerate(lags_of(model))]  # two lags must differ
    moves, free = Moves(recording.time, recording.output), pv.copy()
    for first in range(0, len(time), _PIECE):
        rows = slice(first, first + _PIECE)
        free[rows] -= model.gain * moves.response(lags, time[rows] - model.dead_time)
    return free


def _alone(loop: LoopConfig, scenario: Scenario) -> LoopConfig:
    """Without the other loops and the signals that a record does not have."""
    output = loop.output.model_copy(update=dict.fromkeys(("loop", "overrides", "select")))
    absent = dict.fromkeys(("track", "feedforward", "remote_setpoint"))
    return loop.model_copy(update={**absent, "mode": "auto", "watch": False, "output": output, "simulation": scenario})


def _smoothed(free: Array, noise: float) -> Array:
    """As far as takes nothing away but noise."""
    best = free
    for width in (3, 9, 27, 81) if noise else ():
        if width > len(free) // 4:
            break
        padded = np.pad(free, width, mode="reflect", reflect_type="odd")  # so that a ramp stays one to its end
        smooth = uniform_filter1d(padded, width)[width:-width]
        if np.std(free - smooth) > 1.05 * noise or np.abs(free - smooth).max() > _NOISE_REACH * noise:
            break
        best = smooth
    return best


class _RecordedPlant(LinearPlant):
    def __init__(self, loop: LoopConfig, free: Array, progress: Progress) -> None:
        super().__init__(_NAME, loop)
        self.origin = f"{'simulation.plant' if loop.simulation.plant else 'the model'}, under the record's load"
        self._progress = progress
        self._free = array("d", free.tobytes())

    def _respond(self, time: float) -> float:
        index = round(time / self._loop.period)
        if not index % 10_000:
            self._progress(index / len(self._free))
        return super()._respond(time) + self._free[index]
