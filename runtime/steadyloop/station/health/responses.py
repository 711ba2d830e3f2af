"""Holds a running loop's model against each response to a setpoint change or a manual move."""

import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np

from steadyloop.config.loop import LoopConfig
from steadyloop.control.models import Model
from steadyloop.control.predictor import lags_of
from steadyloop.health.mismatch import Verdict, check_model
from steadyloop.settings.design import Design, model_design
from steadyloop.station.health.design import Expected
from steadyloop.station.health.job import Job
from steadyloop.station.health.memory import Memory
from steadyloop.terms.wording import figure, significant
from steadyloop.trendfiles import Array

_LEAST_MOVE = 0.005  # of the span
_LOOKS = (0.5, 1.0, 2.0)  # times of settling after the move
_BEFORE = 0.4  # times of settling


class ModelWatch:
    """For one model. A verdict that comes after the model was changed goes to a watch that nobody asks any more."""

    def __init__(self, config: LoopConfig, memory: Memory, submit: Callable[[Job[Verdict | None]], None]) -> None:
        self._period, self._memory, self._submit = config.period, memory, submit
        self._least = (_LEAST_MOVE * config.pv.span, _LEAST_MOVE * config.output.span)
        self._working = False
        self._rests = [math.nan, math.nan]  # the setpoint in control, and the output in manual
        self._moved_at = 0  # scans
        self._looks: list[float] = []
        self._suspected: int | None = None  # the last move that showed another model
        self._earlier: deque[tuple[int, int, Array]] = deque(maxlen=9)  # the move, tier and rows of such responses
        self._change: Verdict | None = None
        self.state: Literal["unchecked", "fits", "changed"] = "unchecked"

    def look(self, setpoint: Array, manual_output: Array, expected: Expected) -> None:
        """Take the newest scans, which are in the memory already. Each is NaN where it does not apply."""
        model, now = expected.known.model, self._memory.scans
        if model is None:
            return
        for place, values in enumerate((setpoint, manual_output)):
            rest = self._rests[place]
            if values[0] == values[-1] == rest:
                continue
            applies = np.isfinite(values)
            if not applies.any():
                self._rests[place] = math.nan
                continue
            if math.isnan(rest):  # the mode has changed, and a move is one away from the PV or the output before that
                rest = self._memory.tiers[0].last(len(values) - int(applies.argmax()) + 1)[1 + place, 0]
            far = np.abs(values - rest) > self._least[place]
            if far.any() and not self._looks:
                self._moved_at, self._looks = now - len(values) + int(far.argmax()), list(_LOOKS)
            if far.any() or math.isnan(self._rests[place] + values[-1]):
                self._rests[place] = float(values[-1])
        if self._looks and not self._working:
            settling = _settling_time(model, expected) / self._period
            if now - self._moved_at >= self._looks[0] * settling:
                self._ask(now - self._moved_at + _BEFORE * settling, model, expected)

    def _ask(self, scans: float, model: Model, expected: Expected) -> None:
        self._looks.pop(0)
        tier = self._memory.finest(scans)
        rows = tier.last(int(scans / tier.scans))
        good = np.isfinite(rows[1] + rows[2])
        if good.mean() < 0.95 or len(good) < 40:
            return
        rows[1:] = [np.interp(np.arange(len(good)), np.flatnonzero(good), each[good]) for each in rows[1:]]
        by_move = {move: one for move, scans, one in self._earlier if scans == tier.scans and move != self._moved_at}
        work = partial(check_model, model, expected.uncertainty, tier.interval, tier.scans, rows, [*by_move.values()])
        self._working = True
        self._submit(Job(work, partial(self._take_verdict, (self._moved_at, tier.scans, rows), not self._looks)))

    def _take_verdict(self, response: tuple[int, int, Array], last: bool, verdict: Verdict | None) -> None:
        self._working = False
        if verdict is None:
            return
        move, earlier, known = response[0], self._suspected, self._change
        if verdict.state in ("fits", "unclear"):
            # The start of a response may fit a model that is wrong, and so may a coarse view of the whole.
            if earlier != move and (last or (earlier is None and self.state == "unchecked")):
                self._suspected = None
                self._earlier.clear()
                if verdict.state == "fits":
                    self.state, self._change = "fits", None
        elif verdict.state == "changed" or last:  # until the last look, no answer may only be a longer dead time
            self._suspected = move
            self._earlier.append(response)
            if not (verdict.beyond_doubt or known or earlier not in (None, move)):
                self.state = "unchecked"
            elif not (known and known.better) or verdict.state == "stuck" or _sharper(verdict, known, earlier != move):
                self.state, self._change = "changed", verdict

    def drafts(self) -> Design:
        values = model_design(self._change.better).items() if self._change and self._change.better else ()
        return {key: significant(value, 3) if isinstance(value, float) else value for key, value in values}

    def advice(self, expected: Expected) -> tuple[str, str]:
        """A few words, and the sentences."""
        if self._change and self._change.state == "stuck":
            return "The valve does not respond", (
                "The valve does not respond: the output moved, and the PV did not answer. "
                "Check the valve, its air or power, and the transmitter. Other gains will not cure it."
            )
        old = model_design(expected.known.model)
        changes = [
            f"{key.removeprefix('model.').replace('_', ' ')} {figure(value)} (was {figure(float(old[key] or 0))})"
            for key, value in self.drafts().items()
            if isinstance(value, float) and value != significant(float(old[key] or 0), 3)
        ]
        shows = f"Its last response shows {', '.join(changes)}. Take the suggested model or run"
        return "The process has changed", (
            f"The process has changed. {shows if changes else 'Upsets hide by how much. Run'} a bump test, "
            "and then retune."
        )


def _sharper(new: Verdict, old: Verdict, other_move: bool) -> bool:
    return new.better is not None and (other_move or new.uncertainty <= old.uncertainty)


def _settling_time(model: Model, expected: Expected) -> float:
    """Roughly how long the process takes to show its whole response, in seconds."""
    law, lags = expected.known.law, sum(lags_of(model))
    if lags:
        own = 4 * lags
    elif law and (rate := max(math.sqrt(abs(model.gain * law.ki)), abs(model.gain * law.kp) / 4)):
        own = 6 / rate
    else:
        own = 0.0
    return max(own + 4 * model.dead_time, 100 * expected.known.scan)
