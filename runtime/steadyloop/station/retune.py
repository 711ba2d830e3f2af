"""An engineer's commands: drafts, preview, retune and revert. The tuner runs in a thread, one problem at a time."""

import asyncio
import logging
import math
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, astuple, replace
from importlib import import_module
from typing import Any, TypeVar

from steadyloop.control.law import Law
from steadyloop.settings.design import (
    BESIDE_THE_GAINS,
    GUARD_KEYS,
    Design,
    check_alarms,
    check_guard,
    design_problem,
    designed,
    edited,
    with_guard,
)
from steadyloop.settings.settings import Gains, Settings
from steadyloop.settings.verdict import objection
from steadyloop.station.changes import Changes
from steadyloop.station.order import Order
from steadyloop.station.requests import Change, Reason, Refusal, number, out_of_range, shown, shown_changes
from steadyloop.station.station import LoopState, Station
from steadyloop.terms.keys import KEYS
from steadyloop.terms.signals import Mode
from steadyloop.tuning.problem import Infeasible, Limits, Problem
from steadyloop.tuning.result import Peaks, Tuning

log = logging.getLogger(__name__)
T = TypeVar("T")

MAX_WAITING = 8  # calculations that may wait for the tuner


def gains_text(law: Law | None) -> str:
    if law is None:
        return "no gains"
    return f"kp {law.kp:.5g}, ki {law.ki:.5g}" + (f", kd {law.kd:.5g}" if law.kd else "")


def summary(tuning: Tuning) -> str:
    """What Retune and Preview answer."""
    peaks = [f"{name} {peak:.4g}" for name, peak in asdict(tuning.peaks).items() if peak is not None]
    sentences = [
        f"{gains_text(tuning.law)}.",
        f"Predicted peaks: {', '.join(peaks)}." if peaks else "",
        f"Binding: {', '.join(tuning.binding)}." if tuning.binding else "",
        f"Ms {tuning.margins.sensitivity:.3g}." if math.isfinite(tuning.margins.sensitivity) else "",
        *tuning.warnings,
    ]
    return " ".join(filter(None, sentences))


def with_margins(tuning: Tuning | None) -> str:
    if tuning is None:
        return "This loop has no model, so nothing can be said about these gains."
    _, gain, phase, delay = astuple(tuning.margins)
    return f"{summary(tuning)} Margins: gain {gain:.3g}, phase {phase:.0f}°, delay {delay:.3g} s."


def _solve(problem: Problem) -> Tuning:
    # Loaded on first use: a start from stored gains needs no scipy.
    tuning: Tuning = import_module("steadyloop.tuning.tune").solve(problem)
    return tuning


def _assess(problem: Problem, law: Law) -> Tuning:
    tuning: Tuning = import_module("steadyloop.tuning.tune").assess(problem, replace(law, guard=None))
    return tuning


class Retune:
    def __init__(self, station: Station, changes: Changes) -> None:
        self._station = station
        self._changes = changes
        self._thread = ThreadPoolExecutor(1, "tuner")
        self._waiting = 0
        station.handlers |= {"draft": self._set_drafts, "revert": self._revert, "retune": self._retune}

    async def _set_drafts(self, order: Order, values: Mapping[str, object]) -> None:
        """Change some keys of the draft design: all of them, or none."""
        async with order.holding() as loop:
            draft = loop.settings.draft
            changes: Design = {}
            for key, value in values.items():
                if key in GUARD_KEYS and key not in draft:
                    raise Refusal(Reason.OUT_OF_RANGE, f"a {loop.config.controller} loop can have no guard")
                if key not in draft:
                    raise Refusal(Reason.UNKNOWN, f"this loop has no {shown(key)}")
                as_it_is = value is None or (isinstance(KEYS[key].unset, str) and isinstance(value, str))
                changes[key] = value if as_it_is else number(key, value)  # type: ignore[assignment]
            with out_of_range():
                draft = edited(loop.config, draft, changes)
                if any(draft[key] is not None for key in changes if key in GUARD_KEYS):
                    check_guard(loop.config, draft, loop.setpoint)
            if draft != loop.settings.draft:
                order.change.old, order.change.new = shown_changes(loop.settings.draft, draft)
            await self._changes.commit(loop, replace(loop.settings, draft=draft))

    async def _revert(self, order: Order) -> str:
        async with order.holding() as loop:
            order.change.old, order.change.new = shown_changes(loop.settings.draft, loop.settings.applied)
            await self._changes.commit(loop, replace(loop.settings, draft=loop.settings.applied))
        return "The drafts are back at the values in force."

    async def preview(self, order: Order) -> Tuning:
        """What a retune would give. Nothing changes."""
        loop = order.loop
        draft, kept = loop.settings.draft, kept_gains(loop.settings)
        law = kept.law if kept and loop.config.controller != "flexible" else None
        tuning = await (self.assess(loop, draft, law) if law else self._tune(loop, draft))
        order.change.old, order.change.new = gains_text(loop.settings.law), gains_text(tuning.law)
        return tuning

    async def _retune(self, order: Order) -> str:
        """Tune from the drafts, and hand the gains to the scan. But see `kept_gains`."""
        loop = order.loop
        config, draft = loop.config, loop.settings.draft
        try:
            # Without the lock, so that an operator never waits for the tuner.
            tuning = None if kept_gains(loop.settings) else await self._tune(loop, draft)
            async with order.holding():
                if loop.config is not config:
                    raise Refusal(Reason.WRONG_STATE, "a reload has changed this loop meanwhile: try again")
                gains = Gains(draft, tuning.problem, tuning.law) if tuning else kept_gains(loop.settings)
                if gains is None or not (tuning or gains.applied == draft):
                    raise Refusal(Reason.WRONG_STATE, "someone has changed this loop meanwhile: try again")
                await self.put_in_force(loop, gains, order.change)
            kept = f"the drafts are in force, and the gains stay as they were ({gains_text(gains.law)})."
            loop.retune_result = f"Accepted: {with_margins(tuning) if tuning else kept}"
        except Refusal as refusal:
            loop.retune_result = f"Refused: {refusal}"
            raise
        finally:
            self._station.updated(loop)
        return loop.retune_result

    async def put_in_force(self, loop: LoopState, gains: Gains, change: Change) -> None:
        """Store `gains`, hand them to the scan, and describe that in `change`. The caller holds `loop.lock`."""
        before = loop.settings
        refuse_reversal(before.law, gains.law, loop.mode)
        with out_of_range():
            moved = any(gains.applied.get(key) != before.applied.get(key) for key in GUARD_KEYS)
            check_guard(loop.config, gains.applied, loop.setpoint if moved else None)
            check_alarms(gains.applied)
            settings = before.under(loop.config, gains)
        if before.law and settings.law and replace(before.law, guard=settings.law.guard) != settings.law:
            settings = replace(settings, previous=before.gains._replace(law=replace(before.law, guard=None)))
        old, new = shown_changes(before.applied, gains.applied)
        change.old = "; ".join(filter(None, (gains_text(before.law), old)))
        change.new = "; ".join(filter(None, (gains_text(settings.law), new)))
        await self._changes.commit(loop, settings, ("set_law", settings.law) if settings.law else None)

    async def calculate(self, function: Callable[..., T], *arguments: Any) -> T:
        """Run heavy work on the tuner's thread."""
        if self._waiting >= MAX_WAITING:
            raise Refusal(Reason.UNAVAILABLE, "the tuner is busy: try again in a moment")
        self._waiting += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)
        finally:
            self._waiting -= 1

    async def assess(self, loop: LoopState, design: Design, law: Law) -> Tuning:
        """What `law` does on the model of `design`. Without a design step there are margins, and no peaks."""
        if design["load_step"] or design["setpoint_step"]:
            return await self._ask(loop, design, lambda problem: _assess(problem, law))
        tuning = await self._ask(loop, design | {"load_step": 1.0}, lambda problem: _assess(problem, law))
        return replace(tuning, peaks=Peaks(), cost=None)

    async def _tune(self, loop: LoopState, design: Design) -> Tuning:
        tuning = await self._ask(loop, design, _solve)
        if broken := objection(loop.config, tuning):
            raise Refusal(Reason.INFEASIBLE, broken)
        return tuning

    async def _ask(self, loop: LoopState, design: Design, question: Callable[[Problem], Tuning]) -> Tuning:
        try:
            check_guard(loop.config, design)
            check_alarms(design)
            tuning = await self.calculate(question, design_problem(loop.config, design))
        except Infeasible as error:
            advice = _drafts(error.nearest), _drafts(error.tightest)
            raise Refusal(Reason.INFEASIBLE, objection(loop.config, error) or "", *advice) from error
        except ValueError as error:
            raise Refusal(Reason.OUT_OF_RANGE, str(error)) from error
        except Refusal:
            raise
        except Exception as error:
            log.exception("%s: the tuner failed", loop.name)
            raise Refusal(Reason.UNAVAILABLE, f"the tuner failed: {error!r}") from error
        return replace(tuning, law=with_guard(designed(loop.config, design), tuning.law))

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)


def kept_gains(settings: Settings) -> Gains | None:
    """The present gains with the drafts, if those change only the guard, alarm levels, or the filter of fixed gains."""
    draft, law = settings.draft, settings.law
    changed = {key for key, value in draft.items() if value != settings.applied[key]}
    if not changed or changed - BESIDE_THE_GAINS - (set() if settings.problem else {"filter"}):
        return None
    if law and "filter" in changed:
        law = replace(law, pv_filter=float(draft["filter"] or 0))
    return Gains(draft, settings.problem, law)


def refuse_reversal(old: Law | None, new: Law | None, mode: Mode) -> None:
    if mode != "manual" and old and new and ((old.ki or old.kp) > 0) != ((new.ki or new.kp) > 0):
        raise Refusal(
            Reason.WRONG_STATE,
            "the new gains have the other sign than the running gains, and with the wrong sign a loop runs away. "
            "If it is meant, put the loop in manual first",
        )


def _drafts(limits: Limits) -> Design | None:
    return {f"limits.{key}": value for key, value in limits.given().items()} or None
