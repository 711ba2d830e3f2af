"""The model, the noise, and the load step whose replay is best."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from steadyloop.alarms.limits import response_time
from steadyloop.config.loop import LoopConfig, TuningConfig
from steadyloop.config.patch import patched
from steadyloop.control.models import Model
from steadyloop.control.predictor import lags_of
from steadyloop.identify.fit import Fit, Unidentifiable, fit
from steadyloop.learning.search import Figures, Search, Trial, figures, replayed_figures
from steadyloop.simulation.recording import Recording, Unplayable
from steadyloop.simulation.replay import Replay
from steadyloop.terms.wording import duration, figure, significant
from steadyloop.trendfiles import Array

_LEAST_UNCERTAINTY = 0.2  # that a file's model is given before a record may overrule it
_AS_GOOD = 1.1  # of the new RMS
_RESPONSES = 10  # that a record must last
_CALM = 0.02  # of the output's span
_BLOCKS = 1000, 100  # of a record: noise hides a controller in short ones, and a cycle in long ones
_UNEXPLAINED = 0.5  # of the output's moves in them, at most, for a controller to have made them
_PINNED = 0.002  # of the PV's span


@dataclass(frozen=True, eq=False)
class Learned:
    loop: LoopConfig  # with all that was learned
    patch: dict[str, Any]  # the same, by the keys of the loop's section
    trial: Trial  # the best load step, with its gains and its replay
    shown: Recording  # the part of the record that was replayed
    start: float  # of that part, in seconds from the record's
    worst: tuple[float, float]  # when the worst upset in it begins and ends
    interval: float  # s between the outputs that the figures compare
    recorded: Figures
    replayed: Figures
    warnings: list[str]
    failure: str | None  # why no load step keeps the limits

    @property
    def summary(self) -> str:
        pv, new = self.loop.pv.unit, self.replayed
        return (
            f"A load_step of {figure(self.trial.step, self.loop.output.unit)} suits {duration(self.shown.duration)} of "
            f"history. Replayed, the PV stays between {figure(new.pv_min, pv, 3)} and {figure(new.pv_max, pv, 3)}."
        )


def learn(loop: LoopConfig, recording: Recording, progress: Callable[[float], None] = lambda share: None) -> Learned:
    """Raises Unplayable. `progress` is told the share that is done."""
    if not (loop.tuning and loop.tuning.limits.model_dump(exclude_none=True, exclude={"sensitivity", "overshoot"})):
        raise Unplayable("There is nothing to learn for: give the loop tuning.limits, such as a deviation.")
    warnings = list(recording.warnings)
    exact = recording.between(recording.exact_from, math.inf) if recording.exact_from else recording
    patch: dict[str, Any] = {"gains": None} if loop.gains else {}
    loop = patched(loop, {"simulation.plant": None})  # the record is the plant
    assert loop.tuning
    if found := _new_model(loop, loop.tuning, exact, warnings):
        patch["model"] = model_section(_safe_model(found, warnings))
        patch["tuning.uncertainty"] = max(found.uncertainty, loop.tuning.uncertainty)
    section = patched(loop, patch).model
    assert section
    whole = Replay(loop, recording, loop.process(section))
    noise = (found or (whole if exact is recording else Replay(loop, exact, loop.process(section)))).noise
    if noise > (loop.pv.noise or 0.0):  # a historian that averages hides noise, so the file's is never lowered
        patch["pv.noise"] = significant(noise, 3)
    progress(0.1)

    search = Search(patched(loop, patch), whole, lambda share: progress(0.1 + 0.9 * share))
    trial, start, shown = search.best()
    patch["tuning.load_step"] = trial.step
    loop, trace = patched(loop, patch), trial.run.trace
    step = max(search.record_step, trace.period)
    recorded = figures(shown.time, shown.pv, shown.output, shown.setpoints(loop), step)
    scans = np.arange(len(trace.pv)) * trace.period
    replayed = replayed_figures(trace, step)

    warnings += _doubts(loop, recording, search)
    if shown is not recording:
        warnings.append(f"To save time, only {duration(shown.duration)} around the worst upset were replayed.")
    old, new = (search.cost(each.error_rms, each.rate_rms) for each in (recorded, replayed))
    if old <= _AS_GOOD**2 * new and _kept_its_limits(loop, recorded, shown.setpoints(loop)):
        warnings.insert(
            0, "The present controller is as good as the best that was found. There is no need to change it."
        )
    peak = scans[np.argmax(np.abs(np.subtract(trace.true_pv, trace.setpoint)))]
    reach = min(2 * response_time(trial.tuning.problem, trial.law), shown.duration / 10)
    worst = (max(peak - reach, 0.0), min(peak + reach, shown.duration))
    return Learned(loop, patch, trial, shown, start, worst, step, recorded, replayed, warnings, search.failure(trial))


def _new_model(loop: LoopConfig, tuning: TuningConfig, recording: Recording, warnings: list[str]) -> Fit | None:
    """None if the file's model stays, which it does unless the record clearly rules it out."""
    own = loop.model and loop.process(loop.model)
    signals = (recording.time, recording.output, recording.pv, own.kind if own else None)
    try:
        found = fit(*signals, setpoint=recording.setpoint, auto=recording.auto, gaps=recording.gaps, unit=loop.pv.unit)
    except Unidentifiable as error:
        if own:
            _check_direction(loop, own, recording, warnings)
            return None
        raise Unplayable(f"{error} Or give the loop a `model`: for a tank, `kind: tank` needs only its size.") from None
    if own and not found.contradicts(own, max(tuning.uncertainty, _LEAST_UNCERTAINTY)):
        return None
    if own:
        warnings.append(
            f"The record contradicts the file's model, whose gain is {figure(own.gain)}, so it was replaced."
        )
    return found


def _check_direction(loop: LoopConfig, model: Model, recording: Recording, warnings: list[str]) -> None:
    """Whatever has kept a tank from running over has moved its output against the PV, so that much shows.

    Feedforward that comes early looks just like P action of the wrong sign, so only integral action is proof.
    """
    if lags_of(model):  # its PV follows the output, which would look like such a controller
        return
    good, doubtful = np.flatnonzero(np.isfinite(recording.pv)), False
    way = f"In the record the output {'rises' if model.gain > 0 else 'falls'} as the PV rises"
    advice = "Check the sign of its gain, or a tank's `valve`."
    by_hand = np.cumsum(np.zeros_like(recording.pv) if recording.auto is None else recording.auto == 0)
    for blocks in _BLOCKS:
        rows = good[:: max(len(good) // blocks, 1)]
        pv, moves = recording.pv[rows], np.diff(recording.output[rows])
        error = pv - recording.setpoints(loop)[rows]
        terms = np.column_stack((np.diff(pv), (error[1:] + error[:-1]) * np.diff(recording.time[rows])))
        if (in_auto := np.diff(by_hand[rows]) == 0).mean() > 0.5:  # a trip to safe would outweigh all other moves
            terms, moves = terms[in_auto], moves[in_auto]
        by_p, by_pi = (nnls(terms[:, :count] * np.sign(model.gain), moves)[1] ** 2 for count in (1, 2))
        if by_pi < _UNEXPLAINED**2 * by_p:
            raise Unplayable(f"{way}, so the process is the other way round from the file's model. {advice}")
        the_right_way = nnls(-terms * np.sign(model.gain), moves)[1] ** 2
        doubtful |= by_pi < min(_UNEXPLAINED * moves @ moves, the_right_way)
    if doubtful:
        warnings.append(f"{way}. Unless feedforward did that, the model is the wrong way round. {advice}")


def _safe_model(found: Fit, warnings: list[str]) -> Model:
    """Gains for too short a dead time can be unstable."""
    doubts = list(found.bounds.open_doubts())
    warnings += [warning for warning in found.warnings if warning not in doubts]
    if not doubts:
        return found.model
    warnings.append("The dead time cannot be told from zero, so the longest that the record allows was taken.")
    return replace(found.model, dead_time=found.model.dead_time + found.bounds.dead_time)


def model_section(model: Model) -> dict[str, Any]:
    """As the file holds it."""
    values = {
        key: [significant(each) for each in value] if isinstance(value, tuple) else significant(value)
        for key, value in vars(model).items()
    }
    return {"kind": model.kind, **values}


def _doubts(loop: LoopConfig, recording: Recording, search: Search) -> list[str]:
    doubts = []
    if recording.duration < _RESPONSES * search.response:
        doubts.append(
            f"The record is too short to trust. It has {duration(recording.duration)}, and a loop as slow as this "
            f"needs about {duration(_RESPONSES * search.response)}."
        )
    if search.swing < _CALM * loop.output.span:
        doubts.append(
            f"The record is too calm to trust: its load moves by only {figure(search.swing, loop.output.unit, 2)}. "
            "Use one that has the plant's worst upsets."
        )
    low, high = loop.pv.range
    pinned = np.abs(recording.pv - (low + high) / 2) >= (0.5 - _PINNED) * loop.pv.span
    if pinned.any():
        doubts.append("The recorded PV reached an end of its range. The load then may have been larger than it shows.")
    if loop.feedforward:
        doubts.append("A record has no feedforward signal, so the replay is without it.")
    return doubts


def _kept_its_limits(loop: LoopConfig, recorded: Figures, setpoints: Array) -> bool:
    assert loop.tuning
    limits, noise = loop.tuning.limits, 4 * (loop.pv.noise or 0.0)
    strayed = max(setpoints.min() - recorded.pv_min, recorded.pv_max - setpoints.max()) - noise
    return (
        not recorded.past_bounds(loop, noise)
        and strayed <= (limits.deviation or math.inf)
        and recorded.rate_max <= _AS_GOOD * (limits.output_rate or math.inf)
    )
