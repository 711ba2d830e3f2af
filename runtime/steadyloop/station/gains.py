"""An engineer's own gains: type them, see their margins first, and go back to the previous ones."""

import math
from dataclasses import replace

from steadyloop.config.checks.loops import RULES
from steadyloop.config.loop import GainsConfig
from steadyloop.control.law import Law
from steadyloop.settings.design import BESIDE_THE_GAINS, designed
from steadyloop.settings.differences import GAINS
from steadyloop.settings.settings import Gains
from steadyloop.station.order import Order
from steadyloop.station.requests import Reason, Refusal, number
from steadyloop.station.retune import Retune, gains_text, refuse_reversal, with_margins
from steadyloop.station.station import LoopState, Station
from steadyloop.terms.signals import Mode
from steadyloop.tuning.result import Tuning


class TypedGains:
    """A gain that is None stays as it is."""

    def __init__(self, station: Station, tuner: Retune) -> None:
        self._tuner = tuner
        station.handlers |= {"gains": self._set, "preview": self._preview, "restore_gains": self._restore}

    async def _set(self, order: Order, kp: object = None, ki: object = None, kd: object = None) -> str:
        async with order.holding() as loop:
            law = valid_gains(loop, loop.mode, kp, ki, kd)
            # A client that writes back what it has read must not turn tuned gains into typed ones.
            problem = loop.settings.problem if law == loop.settings.law else None
            await self._tuner.put_in_force(loop, Gains(loop.settings.applied, problem, law), order.change)
        return f"The gains are now {gains_text(law)}."

    async def _preview(self, order: Order, **gains: float) -> str:
        return with_margins(await (self.preview(order, **gains) if gains else self._tuner.preview(order)))

    async def preview(self, order: Order, kp: object = None, ki: object = None, kd: object = None) -> Tuning | None:
        """What these gains would do on the model in force, or None without one. Nothing changes."""
        loop = order.loop
        law = valid_gains(loop, "manual", kp, ki, kd)
        order.change.old, order.change.new = gains_text(loop.settings.law), gains_text(law)
        applied = loop.settings.applied
        return None if applied["model.gain"] is None else await self._tuner.assess(loop, applied, law)

    async def _restore(self, order: Order) -> str:
        """Swap the gains with the previous ones, each with its design. The guard and the alarm levels stay."""
        async with order.holding() as loop:
            previous, applied = loop.settings.previous, loop.settings.applied
            if previous is None:
                raise Refusal(Reason.WRONG_STATE, "this loop has no previous gains")
            # Gains that came from no model leave the model in force, for the guard.
            back = applied.keys() & {"filter"} if previous.applied["model.gain"] is None else applied.keys()
            applied = applied | {key: previous.applied[key] for key in back - BESIDE_THE_GAINS}
            await self._tuner.put_in_force(loop, previous._replace(applied=applied), order.change)
        return f"The gains are back at {gains_text(previous.law)}."


def _given(*gains: object) -> dict[str, object]:
    return {key: value for key, value in zip(GAINS, gains, strict=True) if value is not None}


def valid_gains(loop: LoopState, mode: Mode, kp: object, ki: object, kd: object) -> Law:
    """The loop's law with these gains, which are judged by the rules for the file's `gains`."""
    old, given = loop.settings.law, {key: number(key, value) for key, value in _given(kp, ki, kd).items()}
    if loop.config.controller == "flexible":
        raise Refusal(Reason.WRONG_STATE, "the gains of a flexible loop cannot be typed: change lambda, and retune")
    if not given or not (old or {"kp", "ki"} <= given.keys()):
        raise Refusal(Reason.WRONG_TYPE, "give kp, ki or kd" if old else "this loop has no gains yet: give kp and ki")
    for key, value in given.items():
        if not math.isfinite(value):
            raise Refusal(Reason.OUT_OF_RANGE, f"{key} must be a finite number, not {value:g}")
    gains = {key: getattr(old, key, 0.0) for key in GAINS} | given
    sections = {"gains": GainsConfig.model_validate(gains), "tuning": None}
    config = designed(loop.config, loop.settings.applied).model_copy(update=sections)
    for rule in RULES:
        for keys, message in rule(config):
            if keys[0] == "gains" or (keys == ("model",) and config.controller == "smith"):
                raise Refusal(Reason.OUT_OF_RANGE, f"{keys[-1]} {message}".replace("gains kp and", "kp and"))
    law = config.fixed_law()
    assert law
    if old:  # the filters that were chosen with the old gains stay
        lag = old.derivative_filter if old.kd else law.derivative_filter
        law = replace(old, kp=law.kp, ki=law.ki, kd=law.kd, derivative_filter=lag if law.kd else old.derivative_filter)
    refuse_reversal(old, law, mode)
    return law
