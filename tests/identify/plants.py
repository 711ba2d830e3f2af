"""Plants stepped sample by sample, which share no code with the fit."""

import math
from collections import deque

import numpy as np

from steadyloop.control.models import Integrating


class Plant:
    """A model with a held input, in substeps. `imbalance` is an output offset that is there from the start."""

    def __init__(self, model, period, *, pv=50.0, output=40.0, imbalance=0.0, substeps=4):
        self.model, self.substeps, self.h = model, substeps, period / substeps
        self.pv0, self.rest = pv, output - imbalance
        whole, self.part = divmod(model.dead_time / self.h, 1)
        self.line = deque([imbalance] * (int(whole) + 2), maxlen=int(whole) + 2)
        lags = getattr(model, "time_constants", None) or [getattr(model, "time_constant", math.inf)]
        self.shares = [-math.expm1(-self.h / lag) for lag in lags]
        self.states = [0.0] * len(lags)

    @property
    def pv(self):
        return self.pv0 + self.model.gain * self.states[-1]

    def advance(self, output):
        for _ in range(self.substeps):
            self.line.append(output - self.rest)
            signal = self.part * self.line[0] + (1 - self.part) * self.line[1]
            if isinstance(self.model, Integrating):
                self.states[0] += self.h * signal
                continue
            for i, share in enumerate(self.shares):
                before = self.states[i]
                self.states[i] += share * (signal - before)
                signal = (before + self.states[i]) / 2


def record(model, outputs, period, *, noise=0.0, resolution=0.0, seed=0, imbalance=0.0):
    """(time, output, pv) for these outputs, one a period."""
    plant, pvs = Plant(model, period, output=outputs[0], imbalance=imbalance), []
    for output in outputs:
        pvs.append(plant.pv)
        plant.advance(output)
    pv = np.array(pvs) + np.random.default_rng(seed).normal(0, noise, len(pvs))
    if resolution:
        pv = np.round(pv / resolution) * resolution
    return np.arange(len(pv)) * period, np.array(outputs, float), pv


def steps(*legs):
    """Outputs from (value, samples) pairs."""
    return [value for value, samples in legs for _ in range(samples)]


def parameters(model):
    """Gain, lags from the longest, dead time."""
    lags = getattr(model, "time_constants", None) or ([model.time_constant] if model.kind == "first_order" else [])
    return [model.gain, *sorted(lags, reverse=True), model.dead_time]
