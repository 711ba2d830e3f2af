"""The settings that the service starts with: restored from the store, tuned where need be, and stored again."""

import logging
from contextlib import suppress
from dataclasses import replace

from steadyloop.config.errors import Keys
from steadyloop.config.loop import LoopConfig
from steadyloop.config.schema import Config
from steadyloop.settings.design import designed, differing, file_design
from steadyloop.settings.places import find_records, retired
from steadyloop.settings.record import UNJUDGED
from steadyloop.settings.settings import Gains, Pending, Settings, restore, sign_of, to_record
from steadyloop.settings.store import Store, StoreError, StoreUnavailable
from steadyloop.settings.verdict import assess, breaches, gains_objection, objection, tuning_keys
from steadyloop.station.plans import REVERSAL, summary
from steadyloop.terms.messages import CannotStart, Hello
from steadyloop.terms.refusal import shown
from steadyloop.tuning.result import Tuning

log = logging.getLogger(__name__)


def starting_settings(config: Config, store: Store, hello: Hello) -> dict[str, Settings] | CannotStart:
    try:
        records = store.load()
    except StoreError as error:
        return CannotStart([((), str(error))], "moment" if isinstance(error, StoreUnavailable) else "input")
    settings = restore(
        config, records, lambda name, text: log.warning("%s: %s", name, text), damaged=bool(store.damage)
    )
    if refusal := vet(config, settings):
        if hello.running is None and not has_run_before(config, store):
            return refusal
        for keys, message in refusal.problems:
            log.error("%s: %s", keys[1], message)
    if store.damage:
        log.error("%s is damaged (%s). A loop whose record is lost starts in manual.", store.path, store.damage)
    elif not store.path.exists():
        with suppress(StoreError):  # before the other files, so that a start that fails now is no lost store
            store.save({})
    for name, (operating, _) in (hello.running or {}).items():
        each, forced = settings[name], settings[name].forced
        manual = operating.mode == "manual"
        if manual and each.operating.mode != "manual" and config.loops[name].after_fault == "manual":
            forced = "A lasting fault put the loop in manual and its output at safe, while alarms were not judged."
        settings[name] = replace(
            each, operating=operating, lost=each.lost and manual, forced=forced if manual else None
        )
    return settings


def has_run_before(config: Config, store: Store) -> bool:
    """Then it always controls, and says what else is wrong."""
    return bool(store.damage) or any(each.former for each in find_records(config, store.records, config.loops).values())


def store_settings(config: Config, store: Store, settings: dict[str, Settings]) -> dict[str, str]:
    """Answers with the reason for each loop whose settings a restart would lose."""
    # Also where only the file changed: an edit that is later undone must not bring an older stored value back.
    records = {name: to_record(config, name, each) for name, each in settings.items()}
    try:
        store.save(retired(config, store.records) | records)
    except StoreError as error:
        log.error("%s. The loops run, but only manual and its output can be set until that is mended.", error)
        return {name: str(error) for name, record in records.items() if record != store.records.get(name)}
    return {}


def vet(config: Config, settings: dict[str, Settings]) -> CannotStart | None:
    """Find or judge the gains that `settings` wait for, by the rules for a command. Answers with what those refuse.

    Each of `settings` is left as its loop can run all the same: on its stored gains or in manual, with an alarm.
    """
    problems = {name: each.problem for name, each in settings.items() if each.problem and each.law is None}
    outcomes = {}
    if problems:
        from steadyloop.station.batch import solve_all  # a start from stored gains needs no scipy

        outcomes = solve_all(problems)
    refused: list[tuple[Keys, str]] = []
    for name, each in settings.items():
        loop, pending, keys = config.loops[name], each.pending or Pending(), ("loops", name, "gains")
        law, why = each.law, None
        if outcome := outcomes.get(name):
            why, keys = objection(loop, outcome), tuning_keys(name, outcome)  # type: ignore[assignment]
            live = {key: each.applied[key] for key in differing(file_design(loop), each.applied)}
            if why and live:
                why += f"\nFrom an earlier retune, until the file's value is edited: {shown(live)}."
            elif not why and isinstance(outcome, Tuning):
                log.info("%s: tuned: %s", name, summary(outcome))
                law = outcome.law
        elif law and each.pending and not each.insisted:
            why = gains_objection(designed(loop, each.applied), law)
        elif each.doubt == UNJUDGED:
            settings[name] = replace(each, doubt=_doubt(designed(loop, each.applied), each))
        if why:
            settings[name] = _on_stored_gains(loop, each, pending, why)
        elif each.needs_tuning:
            settings[name] = each.under(loop, each.gains._replace(law=law))
            if pending.sign * sign_of(law) < 0 and each.operating.mode != "manual":
                why = REVERSAL
                settings[name] = _in_manual(settings[name], "An edit of the file has reversed the loop's action.")
        if why:
            refused.append((keys, why))
    limits = not any(isinstance(outcome, ValueError) for outcome in outcomes.values())
    blame_limits = limits and any(why != REVERSAL for _, why in refused)
    return CannotStart(refused, "limits" if blame_limits else "input") if refused else None


def _on_stored_gains(loop: LoopConfig, settings: Settings, pending: Pending, why: str) -> Settings:
    """Unless the edited file says that they would now move the valve the wrong way."""
    law, model_gain = pending.stored, float(settings.applied["model.gain"] or 0.0)
    if sign_of(law) != pending.sign or sign_of(law) * model_gain < 0:
        law = None
    settings = settings.under(loop, Gains(settings.applied, settings.problem, law))
    doubt = f"The loop {'goes on with its stored gains' if law else 'has no gains'}, as the file is refused: {why}"
    settings = replace(settings, stopgap=True, doubt=" ".join(doubt.split()))
    return settings if law else _in_manual(settings, "The loop has no gains that it may run on.")


def _in_manual(settings: Settings, why: str) -> Settings:
    if settings.operating.mode == "manual":
        return settings
    operating = replace(settings.operating, mode="manual", manual_output=None)
    return replace(settings, operating=operating, forced=f"{why} So it started in manual.")


def _doubt(loop: LoopConfig, settings: Settings) -> str | None:
    """Gains that ran before an upgrade or an edit go on. This is their alarm, if the rules would now refuse them."""
    assert settings.law
    if settings.problem is None:
        why = None if settings.insisted else gains_objection(loop, settings.law)
    else:
        tuning = assess(settings.problem, settings.law)
        clamped = any(clamp.key in tuning.broken for clamp in settings.problem.clamps)
        why = f"they break {breaches(tuning)}, so the limits may not hold. Retune the loop." if clamped else None
    return why and f"The loop goes on with its stored gains, but {why}"
