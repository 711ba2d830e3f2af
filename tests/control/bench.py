"""A plant with several inputs, built on scipy's discretisation and on nothing of ours, and a loop around it."""

from collections import deque

import numpy as np
from scipy.signal import cont2discrete

from steadyloop.control.controller import OTHER
from steadyloop.control.models import FirstOrder, Integrating


def denominator(model):
    if isinstance(model, Integrating):
        return [1.0, 0.0]
    if isinstance(model, FirstOrder):
        return [model.time_constant, 1.0]
    return np.polymul(*([lag, 1.0] for lag in model.time_constants))


def in_manual(controller, pv, output, auxiliary=()):
    """Pass a period in which someone else sets the outputs."""
    controller.step(pv, pv)
    controller.feed_back(output, auxiliary, OTHER)


class Path:
    """From one input's distance from its start, to the PV's. The dead time is rounded to whole periods."""

    def __init__(self, model, period):
        top, bottom, _ = cont2discrete(([model.gain], denominator(model)), period)
        self.top, self.bottom = [*top[0].tolist(), 0.0][1:3], [*bottom.tolist(), 0.0][1:3]
        self.line = deque([0.0] * round(model.dead_time / period))
        self.pv = self.memory = 0.0

    def advance(self, value):
        self.line.append(value)
        value = self.line.popleft()
        self.pv, self.memory = (
            self.top[0] * value - self.bottom[0] * self.pv + self.memory,
            self.top[1] * value - self.bottom[1] * self.pv,
        )
        return self.pv


class Bench:
    """Starts in the steady state at `pv` and `outputs`."""

    def __init__(self, controller, models, period, pv=0.0, outputs=None):
        self.controller, self.period = controller, period
        self.paths = [Path(model, period) for model in models]
        self.pv = self.first_pv = pv
        self.outputs = self.first = list(outputs or [0.0] * len(models))
        controller.reset(pv, self.outputs[0], self.outputs[1:])

    def run(self, duration, setpoint, load=0.0, write=None, stuck=None):
        """Rows of pv and outputs. `write(asked, last)` limits outputs, and the controller is told; of `stuck` not."""
        rows = []
        for _ in range(round(duration / self.period)):
            asked = [self.controller.step(setpoint, self.pv), *self.controller.auxiliary]
            self.outputs = write(asked, self.outputs) if write else asked
            if self.outputs != asked:
                self.controller.feed_back(self.outputs[0], self.outputs[1:])
            rows.append([self.pv, *self.outputs])
            inputs = [(self.outputs[0] if stuck is None else stuck) - load, *self.outputs[1:]]
            moves = zip(self.paths, inputs, self.first, strict=True)
            self.pv = self.first_pv + sum(path.advance(value - first) for path, value, first in moves)
        return np.array(rows)
