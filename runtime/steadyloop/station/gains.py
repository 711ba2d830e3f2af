"""An engineer's own gains: type them, see their margins first, and go back to the previous ones."""

import math
from dataclasses import replace

from steadyloop.config.checks.loops import RULES
from steadyloop.config.loop import GainsConfig
from steadyloop.control.law import Law
from steadyloop.settings.design import BESIDE_THE_GAINS, designed
from steadyloop.settings.differences import GAINS
from steadyloop.settings.settings import Gains
from steadyloop.station.changes import Changes
from steadyloop.station.requests import Actor, Reason, Refusal, number
from steadyloop.station.retune import Retune, gains_text, refuse_reversal
from steadyloop.station.station import LoopState, Station
from steadyloop.terms.signals import Mode
from steadyloop.tuning.result import Tuning


class TypedGains:
    """A gain that is None stays as it is."""

    def __init__(self, station: Station, changes: Changes, tuner: Retune) -> None:
        self._station = station
        self._changes = changes
        self._tuner = tuner

    async def set(self, actor: Actor, name: str, kp: object = None, ki: object = None, kd: object = None) -> str:
        with self._changes.attempt(actor, "engineer", name, "gains", _given(kp, ki, kd)) as change:
            loop = self._station.loop(name)
            async with loop.lock:
                law = valid_gains(loop, loop.mode, kp, ki, kd)
                # A client that writes back what it has read must not turn tuned gains into typed ones.
                problem = loop.settings.problem if law == loop.settings.law else None
                await self._tuner.put_in_force(loop, Gains(loop.settings.applied, problem, law), change)
            return f"The gains are now {gains_text(law)}."

    async def preview(
        self, actor: Actor, name: str, kp: object = None, ki: object = None, kd: object = None
    ) -> Tuning | None:
        """What these gains would do on the model in force, or None without one. Nothing changes."""
        with self._changes.attempt(actor, "engineer", name, "preview", _given(kp, ki, kd)) as change:
            loop = self._station.loop(name)
            law = valid_gains(loop, "manual", kp, ki, kd)
            change.old, change.new = gains_text(loop.settings.law), gains_text(law)
            applied = loop.settings.applied
            return None if applied["model.gain"] is None else await self._tuner.assess(loop, applied, law)

    async def restore(self, actor: Actor, name: str) -> str:
        """Swap the gains with the previous ones, each with its design. The guard and the alarm levels stay."""
        with self._changes.attempt(actor, "engineer", name, "restore_gains") as change:
            loop = self._station.loop(name)
            async with loop.lock:
                previous, applied = loop.settings.previous, loop.settings.applied
                if previous is None:
                    raise Refusal(Reason.WRONG_STATE, "this loop has no previous gains")
                # Gains that came from no model leave the model in force, for the guard.
                back = applied.keys() & {"filter"} if previous.applied["model.gain"] is None else applied.keys()
                applied = applied | {key: previous.applied[key] for key in back - BESIDE_THE_GAINS}
                await self._tuner.put_in_force(loop, previous._replace(applied=applied), change)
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
