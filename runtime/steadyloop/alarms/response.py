"""Whether the PV answers the output. It does not with a tripped pump, a stuck valve, or gains of the wrong sign.

A load that is too large also drives the PV away, so each excursion from the setpoint is compared with what the model
makes of the output's moves in it. Nothing is judged until the PV is far away, and is not coming back.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from steadyloop.config.loop import LoopConfig
from steadyloop.control.models import Integrating, Model
from steadyloop.control.predictor import Predictor, lags_of
from steadyloop.terms.messages import Sample

_NEAR = 0.02  # of the PV's span
# Shares of the room from the setpoint to the end of the PV's range.
_FAR, _NEARLY_OUT, _NEARLY_FULL = 0.2, 0.75, 0.9
_PV_STEP = 0.01  # of that span
_OUTPUT_STEP, _MOVED = 0.04, 0.08  # of the output's span
_BLOCKS, _FEWEST, _RECENT = 48, 9, 4
# Shares of the response that the model expects.
_NONE, _HALF = 0.1, 0.5
_SUDDEN = 0.3  # of its speed, at most, that a tank had just before a step
_STEADY = 0.8  # of its mean speed, at least, that a tank still has if nothing brakes it
_SURE = 3  # standard errors


class ResponseWatch:
    __slots__ = ("_config", "_excursion", "_near", "_report", "_rest", "_told", "model")

    def __init__(self, config: LoopConfig, model: Model | None, report: Callable[..., None]) -> None:
        self._config, self.model, self._report = config, model, report
        self._near = _NEAR * config.pv.span + 4 * (config.pv.noise or 0.0) + config.pv.count
        self._excursion: _Excursion | None = None
        self._rest: float | None = None  # the output while the PV was last near its setpoint
        self._told = True  # so that an alarm from before is cleared in time

    def check(self, samples: Iterable[Sample]) -> None:
        near = self._near
        for sample in samples:
            pv, setpoint, output = sample.pv, sample.setpoint, sample.output
            if pv is None or setpoint is None or output is None:
                continue
            if abs(pv - setpoint) < near or sample.state not in ("control", "guard") or sample.cycling:
                self._rest = output if self._rest is None else 0.9 * self._rest + 0.1 * output
                self._excursion = None
                if self._told and sample.state not in ("hold", "safe", "follow"):
                    self._told = False
                    self._report("no_response", None, sample.time)
            else:
                self._follow(sample, pv, setpoint, output)

    def _follow(self, sample: Sample, pv: float, setpoint: float, output: float) -> None:
        excursion, side = self._excursion, math.copysign(1, pv - setpoint)
        if excursion is None or excursion.side != side:
            self._excursion = _Excursion(self.model, self._config, side, output)
        elif excursion.add(pv, output) and self._is_lost(excursion, sample, setpoint, output):
            self._told, unit = True, f" {self._config.pv.unit}".rstrip()
            text = f"The PV does not answer the output: it has gone to {pv:.4g}{unit}, with the output at {output:.4g}."
            self._report("no_response", text, sample.time)

    def _is_lost(self, excursion: "_Excursion", sample: Sample, setpoint: float, output: float) -> bool:
        config, side, blocks = self._config, excursion.side, excursion.blocks
        room = abs(config.pv.range[side > 0] - setpoint)
        gone, before = (side * (blocks[place].pv - setpoint) for place in (-1, -1 - _RECENT))
        if gone < _FAR * room or gone < before - self._near / 4:
            return False
        nearly_out = sample.saturated and gone > _NEARLY_OUT * room
        if self.model is None or config.auxiliaries or gone > room - self._near:
            return nearly_out
        (low, high), rest = config.output.range, excursion.start if self._rest is None else self._rest
        unused, excess = rest - low if output > rest else high - rest, excursion.excess(setpoint)
        # With the actuator dead, the PV moves as under a load of the output's whole span.
        whole = min(config.output.span - 0.2 * unused, 0.95 * config.output.span)
        if sample.saturated and abs(blocks[-1 - _RECENT].output - rest) + excess >= whole:
            return True
        is_tank = isinstance(self.model, Integrating)
        since = excursion.since_a_step() if is_tank else None
        judged = since or list(blocks)
        moved = abs(judged[-1].output - judged[0].output) / config.output.span
        nearly_full = nearly_out and gone > _NEARLY_FULL * room  # a storm that the guard holds takes a tank far out too
        if moved < _MOVED:
            return nearly_full if is_tank else nearly_out
        (share, doubt), (wary, wary_doubt) = (excursion.answer(judged, ramp=ramp) for ramp in (False, True))
        if not is_tank:
            unmoved = max(abs(share) + doubt, abs(wary) + 2 * wary_doubt) < _NONE
            return nearly_out or (sample.saturated and moved > 2 * _MOVED and unmoved)
        # A load that grows just as the output follows it looks the same for a while, so the proof must be the better
        # the earlier it comes.
        halfway, flow = gone > _HALF * room, abs(judged[0].output - (low if output > rest else high))
        as_if_dead = halfway and excess > 0.6 * flow
        most = _HALF if as_if_dead else _NONE if moved > (3 if halfway else 5) * _MOVED else 0.0
        the_wrong_way = max(abs(share + 1) + doubt, abs(wary + 1) + wary_doubt) < _HALF
        steady = _slope(blocks[-1 - _RECENT], blocks[-1]) * side > _STEADY * _slope(judged[0], judged[-1]) * side
        unmoved = since is not None and steady and max(abs(share) + doubt, wary - wary_doubt) < most
        return unmoved or the_wrong_way or (nearly_full and share - doubt < _HALF)


class _Block(NamedTuple):
    """Means over some scans."""

    time: float
    pv: float
    output: float
    response: float  # what the output's moves should have done to the PV


class _Excursion:
    """Its latest blocks. One ends when the PV or the output has moved, so that they suit any pace."""

    def __init__(self, model: Model | None, config: LoopConfig, side: float, output: float) -> None:
        self.side, self.start = side, output
        self.blocks = deque[_Block](maxlen=_BLOCKS)
        self._model, self._period = model, config.period
        self._predictor = Predictor(model, config.period) if model else None
        self._lag = sum(lags_of(model)) if model else 0.0
        self._steps = _PV_STEP * config.pv.span, _OUTPUT_STEP * config.output.span
        self._time = -1.5 * model.dead_time if model else 0.0  # the moves from before it are not known
        self._response, self._scans, self._sums = 0.0, 0, [0.0] * len(_Block._fields)

    def add(self, pv: float, output: float) -> bool:
        """True when there is a new block to judge."""
        self._time, response, blocks, sums = self._time + self._period, self._response, self.blocks, self._sums
        if predictor := self._predictor:
            predictor.advance(output - self.start)
            self._response = predictor.response if self._lag else response + predictor.arrived
        if self._time <= 0:
            return False
        self._scans = scans = self._scans + 1
        sums[:] = sums[0] + self._time, sums[1] + pv, sums[2] + output, sums[3] + response
        if blocks and scans * self._period < (blocks[-1].time - blocks[0].time) / len(blocks) * _RECENT:
            last = blocks[-1]
            if abs(sums[1] / scans - last.pv) < self._steps[0] and abs(sums[2] / scans - last.output) < self._steps[1]:
                return False
        blocks.append(_Block(*(each / scans for each in sums)))
        self._scans, self._sums = 0, [0.0] * len(sums)
        return len(blocks) >= _FEWEST

    def since_a_step(self) -> list[_Block] | None:
        """A tank's blocks since it took up its present speed at once. A storm takes time to do that."""
        blocks = list(self.blocks)
        for place in range(len(blocks) - _FEWEST, _RECENT - 1, -1):
            before = self.side * _slope(blocks[place - _RECENT], blocks[place - 1])
            if before < _SUDDEN * self.side * _slope(blocks[place], blocks[-1]):
                return blocks[place:]
        return blocks if len(blocks) < _BLOCKS else None

    def answer(self, blocks: Sequence[_Block], *, ramp: bool) -> tuple[float, float]:
        """The share of the response that the PV shows beside a load step, or a `ramp` too; and its doubt."""
        times, pvs, _, responses = np.array(blocks).T
        times -= times[0]
        step, rising = (-np.expm1(-times / self._lag), times) if self._lag else (times, times**2)
        columns = np.column_stack((np.ones(len(times)), step, *[rising] * ramp, responses, pvs))
        # Without what the load explains: the size of the response, the PV's part along it, and the rest of the PV.
        (size, along), (_, left) = np.linalg.qr(columns).R[-2:, -2:].tolist()
        if abs(size) <= self._steps[0] / 10:
            return 0.0, math.inf
        return along / size, _SURE * abs(left / size) / math.sqrt(len(times))

    def excess(self, setpoint: float) -> float:
        """The output move that would still be needed to bring the PV to rest."""
        assert self._model
        first, last = self.blocks[-1 - _RECENT], self.blocks[-1]
        slope = _slope(first, last)
        pull = slope * self._lag + (first.pv + last.pv) / 2 - setpoint if self._lag else slope
        return self.side * pull / abs(self._model.gain)


def _slope(first: _Block, last: _Block) -> float:
    return (last.pv - first.pv) / (last.time - first.time)
