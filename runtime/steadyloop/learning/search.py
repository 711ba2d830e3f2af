"""The search for the load step. The tuner turns each step into gains, and the real scan replays the record."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from steadyloop.alarms.limits import response_time
from steadyloop.config.loop import LoopConfig
from steadyloop.config.patch import patched
from steadyloop.control.law import Law
from steadyloop.control.models import Integrating
from steadyloop.settings.verdict import objection
from steadyloop.simulation.judge import bounds_of
from steadyloop.simulation.recording import NoGains, Recording
from steadyloop.simulation.replay import Replay
from steadyloop.simulation.virtual import Run, Trace
from steadyloop.terms.wording import figure, significant
from steadyloop.trendfiles import Array
from steadyloop.trendfiles.clocks import usual_step
from steadyloop.tuning.result import Tuning
from steadyloop.tuning.scales import weights_of
from steadyloop.tuning.tune import Outcome, outcome_of

# A long record is replayed at a longer period, and if that is not enough, only around its worst upset.
_SEARCH_SCANS = 12_000  # for each step that is tried
_PROOF_SCANS = 130_000  # for the one that is chosen
_DELAY_SHARE = 0.15  # of the gains' delay margin, which a longer period may add
_LADDER = (2, 1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32)  # times the load's whole swing
_FINER = (2 ** (1 / 2), 2 ** (1 / 4), 2 ** (1 / 8))
_PROOFS = 3
_SMALLEST = 0.005  # of the output's span


@dataclass(frozen=True)
class Figures:
    """By which a recorded loop and a replayed one are compared."""

    pv_min: float
    pv_max: float
    error_rms: float  # from the setpoint
    rate_rms: float  # of the output, per second
    rate_max: float
    travel: float  # of the output, in all

    def past_bounds(self, loop: LoopConfig, noise: float = 0.0) -> float:
        """How far the PV, less this noise, went past all the bounds that must always hold, as a share of its span."""
        reach = {-1: self.pv_min + noise, 1: self.pv_max - noise}
        return sum(max(each.excess(reach[each.side]), 0.0) / loop.pv.span for each in bounds_of(loop))


def figures(time: Array, pv: Array, output: Array, setpoint: Array, step: float) -> Figures:
    """The output is looked at every `step` seconds, so that a finer record does not seem rougher for that alone."""
    rows = np.searchsorted(time, np.arange(0.0, time[-1] + step / 2, step) + 1e-3 * step, side="right") - 1
    moves, errors = np.abs(np.diff(output[rows])), pv[rows] - setpoint[rows]
    # Jitter can put one row more into a step. A value stands until the row after it, however long ago it came.
    since = np.maximum(time[rows[:-1]], time[np.minimum(rows[:-1] + 1, len(time) - 1)] - step)
    rates = moves / np.maximum(time[rows[1:]] - since, step)
    return Figures(
        pv_min=float(np.nanmin(pv)),
        pv_max=float(np.nanmax(pv)),
        error_rms=float(np.sqrt(np.nanmean(errors**2))),
        rate_rms=float(np.sqrt(np.mean(moves * rates) / step)),
        rate_max=float(rates.max()),
        travel=float(moves.sum()),
    )


def replayed_figures(trace: Trace, step: float) -> Figures:
    pv, output, setpoint = map(np.asarray, (trace.true_pv, trace.output, trace.setpoint))
    return figures(np.arange(len(pv), dtype=float) * trace.period, pv, output, setpoint, step)


@dataclass(frozen=True, eq=False)
class Trial:
    step: float
    tuning: Tuning
    law: Law  # with the guard
    run: Run
    excess: float  # how far it passes its limits, each as a share of itself. 0 if it keeps them
    cost: float


class Search:
    def __init__(self, loop: LoopConfig, whole: Replay, progress: Callable[[float], None]) -> None:
        """Raises NoGains if the tuner refuses every step."""
        assert loop.model and loop.tuning
        self._loop, self._whole, self._progress, self._done = loop, whole, progress, 0.0
        self._model, recording = loop.process(loop.model), whole.recording
        self.record_step = usual_step(recording.time)
        # Long enough for the noise to show as less than a small load.
        calm = 4 * whole.noise / abs(self._model.gain * _SMALLEST * loop.output.span)
        span = max(2 * self.record_step, self._model.dead_time, calm * isinstance(self._model, Integrating))
        #: How far the load moves in the record.
        self.swing = float(np.ptp(whole.load(min(span, recording.duration / 10))[1]))
        self._likely = max(self.swing, _SMALLEST * loop.output.span)
        self._tunings: dict[float, Tuning] = {}
        self._refusals: dict[float, str] = {}
        if not self._tune(*(factor * self._likely for factor in _LADDER)):
            raise NoGains(f"The tuner refuses every load_step. For the smallest: {self._refusals[min(self._refusals)]}")
        tunings = self._tunings
        reference = tunings[min(tunings, key=self._distance)]
        #: About how long the loop takes to answer an upset.
        self.response = min(response_time(reference.problem, reference.law), 10 * recording.duration)
        given = {"tight": (1.0, 0.0), "averaging": (0.0, 1.0)}
        weights = weights_of(reference.problem)
        self._weights = given.get(str(loop.tuning.weights), (weights.error, weights.output_rate))
        self._longest = loop.period + _DELAY_SHARE * min(tuning.margins.delay for tuning in tunings.values())
        if loop.output.pulse:  # it switches only in a scan
            self._longest = min(self._longest, loop.output.pulse.cycle / 20)
        if loop.output.motor:
            self._longest = min(self._longest, loop.output.motor.travel_time / 50)
        span = min(max(span, self.response / 4), recording.duration / 10)
        times, load = whole.load(span)
        self._sharpest = float(times[np.argmax(np.abs(np.diff(load)))])

    def best(self) -> tuple[Trial, float, Recording]:
        """The best step, replayed in full; the start of what was replayed; and that part of the record."""
        _, replay, period = self._part(_SEARCH_SCANS)
        trials: dict[float, Trial] = {}
        for step in list(self._tunings):  # from the largest down, until it has got worse twice
            trials[step] = self._trial(step, replay, period, 0.03)
            if min(trials.values(), key=self._rank).step > 3 * step and trials[step].excess:
                break
        for factor in _FINER:
            middle = min(trials.values(), key=self._rank).step
            for step in self._tune(middle * factor, middle / factor):
                trials[step] = self._trial(step, replay, period, 0.03)
        ranked = sorted(trials.values(), key=self._rank)
        start, longer, finer = self._part(_PROOF_SCANS)
        if (longer, finer) == (replay, period):
            return ranked[0], start, replay.recording
        proofs: list[Trial] = []
        for trial in ranked[:_PROOFS]:
            proofs.append(self._trial(trial.step, longer, finer, 0.15))
            if trial.excess or not proofs[-1].excess:
                break
        return min(proofs, key=self._rank), start, longer.recording

    def cost(self, error_rms: float, rate_rms: float) -> float:
        return self._weights[0] * error_rms**2 + self._weights[1] * rate_rms**2

    def failure(self, best: Trial) -> str | None:
        if not best.run.broken:
            return None
        nearest = figure(best.step, self._loop.output.unit)
        words = [f"No load_step keeps every limit on this record. The nearest is {nearest}.", *best.run.broken]
        if larger := [step for step in self._refusals if step > best.step]:
            words += ["The tuner refuses a larger one:", *self._refusals[min(larger)].splitlines()[:2]]
        return " ".join(words)

    def _distance(self, step: float) -> float:
        return abs(math.log(step / self._likely))

    def _rank(self, trial: Trial) -> tuple[float, float | None, float]:
        """Among steps that give the same gains, the one that is most like the record's load is the truest."""
        return round(trial.excess, 3), significant(trial.cost, 3), self._distance(trial.step)

    def _tune(self, *sizes: float) -> list[float]:
        """The steps of about these sizes that are new, and have gains."""
        span, known = self._loop.output.span, len(self._tunings)
        for size in sizes:
            step = significant(min(max(size, _SMALLEST * span), span), 3)
            if not step or step in self._tunings or step in self._refusals:
                continue
            loop = patched(self._loop, {"tuning.load_step": step})
            try:
                problem = loop.problem()
                assert problem
                outcome: Outcome = outcome_of(problem)
            except ValueError as error:
                outcome = error
            if refusal := objection(loop, outcome):
                self._refusals[step] = refusal
            elif isinstance(outcome, Tuning):
                self._tunings[step] = outcome
            self._advance(0.02)
        return list(self._tunings)[known:]

    def _part(self, scans: int) -> tuple[float, Replay, float]:
        """The start, the replay and the period that take about this many scans."""
        recording, own = self._whole.recording, self._loop.period
        period = own * max(1, min(math.ceil(recording.duration / scans / own), math.floor(self._longest / own)))
        length = scans * period
        if length >= recording.duration / 1.2:
            return 0.0, self._whole, period
        start = min(max(self._sharpest - length / 2, 0.0), recording.duration - length)
        return start, Replay(self._loop, recording.between(start, start + length), self._model), period

    def _trial(self, step: float, replay: Replay, period: float, share: float) -> Trial:
        loop, tuning = patched(self._loop, {"tuning.load_step": step}), self._tunings[step]
        law = replace(tuning.law, guard=loop.guard_law())
        run = replay.play(loop, law, period)
        found = replayed_figures(run.trace, period)
        excess = found.past_bounds(loop)
        for name in {name for each in run.outcomes for name in each.broken} - {"guard"}:
            excess += max(each.peaks[name] / each.limits[name] - 1 for each in run.outcomes if name in each.broken)
        self._advance(share)
        return Trial(
            step, tuning, law, run, max(excess, 1e-3) if run.broken else 0.0, self.cost(found.error_rms, found.rate_rms)
        )

    def _advance(self, share: float) -> None:
        self._done = min(self._done + share, 1.0)
        self._progress(self._done)
