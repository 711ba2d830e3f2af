"""An engineer's commands: drafts, preview, retune and revert. The tuner runs in a thread, one problem at a time."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from importlib import import_module
from typing import Any, TypeVar

from steadyloop.control.law import Law
from steadyloop.service.changes import Changes
from steadyloop.service.requests import Actor, Reason, Refusal, number, shown
from steadyloop.service.station import LoopState, Station
from steadyloop.state.design import Design, design_problem, edited
from steadyloop.state.verdict import objection
from steadyloop.tuning.problem import Infeasible, Limits, Problem
from steadyloop.tuning.result import Tuning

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
        f"Ms {tuning.margins.sensitivity:.3g}.",
        *tuning.warnings,
    ]
    return " ".join(filter(None, sentences))


def _solve(problem: Problem) -> Tuning:
    # Loaded on first use: a start from stored gains needs no scipy.
    tuning: Tuning = import_module("steadyloop.tuning.tune").solve(problem)
    return tuning


class Retune:
    def __init__(self, station: Station, changes: Changes) -> None:
        self._station = station
        self._changes = changes
        self._thread = ThreadPoolExecutor(1, "tuner")
        self._waiting = 0

    async def set_drafts(self, actor: Actor, name: str, values: Mapping[str, object]) -> None:
        """Change some keys of the draft design: all of them, or none."""
        with self._changes.attempt(actor, "engineer", name, "draft", dict(values)) as change:
            loop = self._station.loop(name)
            async with loop.lock:
                draft = loop.settings.draft
                changes: Design = {}
                for key, value in values.items():
                    if key not in draft:
                        raise Refusal(Reason.UNKNOWN, f"this loop has no {shown(key)}")
                    as_it_is = value is None or (key == "model.kind" and isinstance(value, str))
                    changes[key] = value if as_it_is else number(key, value)  # type: ignore[assignment]
                change.old = shown({key: draft[key] for key in changes})
                try:
                    draft = edited(loop.config, draft, changes)
                except ValueError as error:
                    raise Refusal(Reason.OUT_OF_RANGE, str(error)) from error
                change.new = shown({key: draft[key] for key in changes})
                await self._changes.commit(loop, replace(loop.settings, draft=draft))

    async def revert(self, actor: Actor, name: str) -> str:
        with self._changes.attempt(actor, "engineer", name, "revert") as change:
            loop = self._station.loop(name)
            async with loop.lock:
                change.old, change.new = _differences(loop.settings.draft, loop.settings.applied)
                await self._changes.commit(loop, replace(loop.settings, draft=loop.settings.applied))
            return "The drafts are back at the values in force."

    async def preview(self, actor: Actor, name: str) -> Tuning:
        """What a retune would give. Nothing changes."""
        with self._changes.attempt(actor, "engineer", name, "preview") as change:
            loop = self._station.loop(name)
            tuning = await self._tune(loop, loop.settings.draft)
            change.old, change.new = gains_text(loop.settings.law), gains_text(tuning.law)
            return tuning

    async def retune(self, actor: Actor, name: str) -> str:
        """Tune from the drafts, and hand the gains to the scan."""
        with self._changes.attempt(actor, "engineer", name, "retune") as change:
            loop = self._station.loop(name)
            draft = loop.settings.draft
            try:
                tuning = await self._tune(loop, draft)  # without the lock, so that an operator never waits for it
                async with loop.lock:
                    if loop.mode != "manual" and _reverses(loop.settings.law, tuning.law):
                        raise Refusal(
                            Reason.WRONG_STATE,
                            "the model's gain has the other sign than the running gains, and with the wrong sign a "
                            "loop runs away. If it is meant, put the loop in manual first",
                        )
                    old, new = _differences(loop.settings.applied, draft)
                    change.old = "; ".join(filter(None, (gains_text(loop.settings.law), old)))
                    change.new = "; ".join(filter(None, (gains_text(tuning.law), new)))
                    settings = replace(loop.settings, applied=draft, problem=tuning.problem, law=tuning.law)
                    await self._changes.commit(loop, settings, ("set_law", tuning.law))
                loop.retune_result = f"Accepted: {summary(tuning)}"
            except Refusal as refusal:
                loop.retune_result = f"Refused: {refusal}"
                raise
            finally:
                self._station.updated(loop)
            return loop.retune_result

    async def calculate(self, function: Callable[..., T], *arguments: Any) -> T:
        """Run heavy work on the tuner's thread."""
        if self._waiting >= MAX_WAITING:
            raise Refusal(Reason.UNAVAILABLE, "the tuner is busy: try again in a moment")
        self._waiting += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)
        finally:
            self._waiting -= 1

    async def _tune(self, loop: LoopState, design: Design) -> Tuning:
        try:
            tuning = await self.calculate(_solve, design_problem(loop.config, design))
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
        if broken := objection(loop.config, tuning):
            raise Refusal(Reason.INFEASIBLE, broken)
        return tuning

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)


def _reverses(old: Law | None, new: Law) -> bool:
    return old is not None and (old.ki or old.kp) * (new.ki or new.kp) < 0


def _drafts(limits: Limits) -> Design | None:
    return {f"limits.{key}": value for key, value in limits.given().items()} or None


def _differences(old: Design, new: Design) -> tuple[str, str]:
    keys = [key for key in new if old[key] != new[key]]
    return shown({key: old[key] for key in keys}), shown({key: new[key] for key in keys})
