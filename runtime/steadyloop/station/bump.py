"""The service's side of a bump test: start and stop it, record it, and put the fitted model in the drafts."""

import time
from array import array
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from steadyloop.control.bump import BumpTest
from steadyloop.settings.design import model_design
from steadyloop.station.changes import Changes
from steadyloop.station.order import Order
from steadyloop.station.plans import Tuner
from steadyloop.station.requests import SCAN, Actor, Change, Reason, Refusal, out_of_range, shown
from steadyloop.station.station import BumpTestState, LoopState, Reloaded, Station
from steadyloop.terms.messages import Sample
from steadyloop.terms.wording import significant

if TYPE_CHECKING:
    from steadyloop.identify.fit import Fit

DEFAULT_TIME_LIMIT = 3600.0  # s
MAX_SCANS = 1_000_000  # in one test, as each is kept for the fit


@dataclass
class _Recording:
    actor: Actor
    band: float
    unit: str  # the PV's
    time: "array[float]" = field(default_factory=lambda: array("d"))
    output: "array[float]" = field(default_factory=lambda: array("d"))
    pv: "array[float]" = field(default_factory=lambda: array("d"))


def _fit(recording: _Recording) -> "Fit":
    from steadyloop.identify.fit import fit_bump  # which loads scipy

    return fit_bump(recording.time, recording.output, recording.pv, recording.band, recording.unit)


class BumpTests:
    def __init__(self, station: Station, changes: Changes, tuner: Tuner) -> None:
        self._station = station
        self._changes = changes
        self._tuner = tuner
        self._recordings: dict[str, _Recording] = {}
        station.handlers |= {"bump_test": self._start, "stop_bump_test": self._stop}
        station.on_samples.append(self._record)
        station.on_reload.append(self._forget_removed)

    async def _start(self, order: Order, step: float, band: float, time_limit: float = 0.0) -> str:
        """`step` is the output move, and `band` how far the PV may go from where it is."""
        loop = order.loop
        period = loop.config.period
        longest = MAX_SCANS * period
        limit = time_limit or min(DEFAULT_TIME_LIMIT, longest)
        if limit > longest:
            raise Refusal(Reason.OUT_OF_RANGE, f"time_limit must be at most {longest:g} s at this period")
        kind = loop.settings.applied["model.kind"]
        with out_of_range():
            test = BumpTest(
                step=step,
                band=band,
                time_limit=limit,
                period=period,
                output_range=loop.config.output.control_range,
                integrating=None if kind is None else kind == "integrating",
            )
        async with order.holding():
            if loop.bump_test.running:
                raise Refusal(Reason.WRONG_STATE, "a bump test is already running")
            self._recordings[loop.name] = _Recording(order.change.actor, band, loop.config.pv.unit)
            try:
                await self._changes.ask(loop, "start_bump_test", test)
            except Refusal:
                self._recordings.pop(loop.name, None)
                raise
            self._show(loop, BumpTestState(running=True, message=test.phase))
        return "The bump test has started."

    async def _stop(self, order: Order) -> str:
        await self._changes.ask(order.loop, "stop_bump_test", f"{order.change.actor.name} stopped it")
        return "The bump test has stopped."

    async def finish(self, loop: LoopState, outcome: str) -> None:
        async with loop.lock:  # a test may end before `start` has returned
            recording = self._recordings.pop(loop.name, None)
        if recording is None:
            return
        result = BumpTestState(progress=loop.bump_test.progress, message=f"Stopped: {outcome}")
        if outcome == "done":
            self._show(loop, BumpTestState(running=True, progress=1.0, message="fitting a model"))
            try:
                result = await self._propose(loop, recording)
            except Exception as error:
                result = BumpTestState(progress=1.0, message=f"No model: {error}")
        account = " ".join((result.message, *(result.fit.warnings if result.fit else ())))
        self._station.record(Change(time.time(), SCAN, loop.name, "bump_test_ended", new=account))
        self._show(loop, result)

    async def _propose(self, loop: LoopState, recording: _Recording) -> BumpTestState:
        fit = await self._tuner.calculate(_fit, recording)
        if not self._station.has(loop):
            raise Refusal(Reason.UNKNOWN, "the loop was removed")
        drafts = {key: significant(v) if isinstance(v, float) else v for key, v in model_design(fit.model).items()}
        if "uncertainty" in loop.settings.draft:
            # The fit knows its own error, but not what else made the engineer ask for more.
            drafts["uncertainty"] = max(fit.uncertainty, float(loop.settings.draft["uncertainty"] or 0))
        found = shown({key.removeprefix("model."): str(value) for key, value in drafts.items() if value is not None})
        if "noise" in loop.settings.draft:
            drafts["noise"] = significant(fit.noise, 3) or None
        await self._changes.run(recording.actor, "draft", loop.name, {"values": drafts})
        unit = recording.unit and f" {recording.unit}"
        message = (
            f"Done: {found}; noise {fit.noise:.3g}{unit}, RMS error {fit.rms:.3g}{unit}. "
            "It is in the drafts until a retune."
        )
        if count := len(fit.warnings):
            message += " There is a warning." if count == 1 else f" There are {count} warnings."
        return BumpTestState(progress=1.0, message=message, fit=fit, drafts=drafts)

    def _forget_removed(self, news: Reloaded) -> None:
        for name in news.removed:
            self._recordings.pop(name, None)

    def _record(self, samples: list[Sample]) -> None:
        if not self._recordings:
            return
        latest = {}
        for sample in samples:
            recording = self._recordings.get(sample.loop)
            if recording and sample.bump_test and sample.pv is not None and sample.output is not None:
                progress, phase, elapsed = sample.bump_test
                recording.time.append(elapsed)
                recording.output.append(sample.output)
                recording.pv.append(sample.pv)
                latest[sample.loop] = BumpTestState(running=True, progress=progress, message=phase)
        for name, state in latest.items():
            self._show(self._station.loops[name], state)

    def _show(self, loop: LoopState, state: BumpTestState) -> None:
        loop.bump_test = state
        self._station.updated(loop)
