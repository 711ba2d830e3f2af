"""An engineer's commands. The model, the gains, and the alarm levels with the guard can each be changed alone."""

from collections.abc import Mapping
from dataclasses import asdict, astuple, replace
from functools import partial
from typing import Any

from steadyloop.settings.design import MODEL_KEYS, designed
from steadyloop.settings.settings import unguarded
from steadyloop.station.changes import Changes
from steadyloop.station.order import Order
from steadyloop.station.plans import Plan, Tuner, drafted
from steadyloop.station.station import Station
from steadyloop.terms.refusal import Reason, Refusal, out_of_range, shown_changes
from steadyloop.terms.wording import figure, gains_text
from steadyloop.tuning.result import Tuning


def summary(tuning: Tuning) -> str:
    """What a retune and a preview answer."""
    if not tuning.stable:
        return f"{gains_text(tuning.law)}. UNSTABLE on the model."
    peaks = [f"{name} {figure(peak)}" for name, peak in asdict(tuning.peaks).items() if peak is not None]
    sensitivity, gain, phase, delay = astuple(tuning.margins)
    sentences = [
        f"{gains_text(tuning.law)}.",
        f"Predicted peaks: {', '.join(peaks)}." if peaks else "",
        f"Binding: {', '.join(tuning.binding)}." if tuning.binding else "",
        f"Ms {sensitivity:.3g}. Margins: gain {gain:.3g}, phase {phase:.0f}°, delay {delay:.3g} s.",
        *tuning.warnings,
    ]
    return " ".join(filter(None, sentences))


class Retune:
    def __init__(self, station: Station, changes: Changes, tuner: Tuner) -> None:
        self._station = station
        self._changes = changes
        self._tuner = tuner
        station.handlers |= {"draft": self._draft, "revert": self._revert, "preview": self._preview}
        station.handlers |= {"retune": self._retune}
        station.handlers |= {each: partial(self._change, each) for each in ("apply", "gains", "restore_gains")}

    async def _draft(self, order: Order, values: Mapping[str, object]) -> None:
        async with order.holding() as loop:
            draft = drafted(loop, loop.settings.draft, values)
            if draft != loop.settings.draft:
                order.change.old, order.change.new = shown_changes(loop.settings.draft, draft)
            await self._changes.commit(loop, replace(loop.settings, draft=draft))

    async def _revert(self, order: Order) -> str:
        async with order.holding() as loop:
            order.change.old, order.change.new = shown_changes(loop.settings.draft, loop.settings.applied)
            await self._changes.commit(loop, replace(loop.settings, draft=loop.settings.applied))
        return "The drafts are back at the values in force."

    async def _preview(self, order: Order, values: Mapping[str, object] | None = None, **typed: float) -> str:
        plan = await self._tuner.plan(order.loop, "gains" if typed else "retune", values, **typed)
        order.change.old, order.change.new = gains_text(plan.before.law), gains_text(plan.gains.law)
        return _outcome(plan)

    async def _retune(self, order: Order, **arguments: Any) -> str:
        loop = order.loop
        try:
            loop.retune_result = f"Accepted: {await self._change('retune', order, **arguments)}"
        except Refusal as refusal:
            loop.retune_result = f"Refused: {refusal}"
            raise
        finally:
            self._station.updated(loop)
        return loop.retune_result

    async def _change(self, command: str, order: Order, insist: bool = False, **arguments: Any) -> str:
        config = order.loop.config
        plan = await self._tuner.plan(order.loop, command, **arguments)  # with no lock: no operator waits for a tuner
        gains = plan.gains._replace(insisted=True) if plan.unstable else plan.gains
        async with order.holding() as loop:
            before = loop.settings
            if loop.config is not config or before.gains != plan.before.gains:
                raise Refusal(Reason.WRONG_STATE, "someone has changed this loop meanwhile: try again")
            plan.check(loop.mode, insist=insist)
            with out_of_range():  # the setpoint may have moved
                self._tuner.judge(loop, gains, tuned=gains.problem is not None)
            # The drafts follow, or the next retune would bring back what has just been left.
            moved = {key for key, value in gains.applied.items() if value != before.applied[key]}
            moved.update(() if moved.isdisjoint(MODEL_KEYS) else MODEL_KEYS)
            settings = replace(before, draft=before.draft | {key: gains.applied[key] for key in moved})
            settings = settings.under(config, gains)
            if before.law and unguarded(before.law) != unguarded(settings.law):
                settings = replace(settings, previous=before.gains._replace(law=unguarded(before.law)))
            old, new = shown_changes(before.applied, gains.applied)
            order.change.old = "; ".join(filter(None, (gains_text(before.law), old)))
            order.change.new = "; ".join(filter(None, (gains_text(settings.law), new)))
            await self._changes.commit(loop, settings, ("set_design", (designed(config, gains.applied), settings.law)))
        if not plan.kept:
            return _outcome(plan)
        how = "are back at" if command == "restore_gains" else "stay at" if _same_gains(plan) else "are now"
        gains_now = f"The gains {how} {gains_text(gains.law)}." if gains.law else ""
        return " ".join(filter(None, (gains_now, new and f"Now in force: {new}.", *plan.warnings)))


def _same_gains(plan: Plan) -> bool:
    return gains_text(plan.gains.law) == gains_text(plan.before.law)


def _outcome(plan: Plan) -> str:
    if plan.tuning is None:
        return "This loop has no model or no gains, so nothing can be said about its margins."
    return " ".join((summary(plan.tuning), *plan.warnings))
