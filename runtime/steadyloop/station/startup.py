"""The settings that the service starts with: restored from the store, tuned where need be, and stored again."""

import logging
from contextlib import suppress
from dataclasses import replace

from steadyloop.config.loop import LoopConfig
from steadyloop.config.schema import Config
from steadyloop.settings.design import designed, file_design
from steadyloop.settings.settings import UNJUDGED, Gains, Settings, restore, to_record
from steadyloop.settings.store import Store, StoreError, StoreUnavailable
from steadyloop.settings.verdict import assess, breaches, gains_objection, objection, tuning_keys
from steadyloop.station.requests import shown
from steadyloop.station.retune import summary
from steadyloop.terms.messages import CannotStart, Hello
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
    if refusal := tune_missing(config, settings):
        return refusal
    if store.damage:
        log.error("%s is damaged (%s). A loop whose record is lost starts in manual.", store.path, store.damage)
    elif not store.path.exists():
        with suppress(StoreError):  # before the other files, so that a start that fails now is no lost store
            store.save({})
    for name, (operating, _) in (hello.running or {}).items():
        lost = settings[name].lost and operating.mode == "manual"
        settings[name] = replace(settings[name], operating=operating, lost=lost)
    return settings


def store_settings(config: Config, store: Store, settings: dict[str, Settings]) -> dict[str, str]:
    """Answers with the reason for each loop whose settings a restart would lose."""
    # Also where only the file changed: an edit that is later undone must not bring an older stored value back.
    records = {name: to_record(config.loops[name], each) for name, each in settings.items()}
    try:
        store.save(records)
    except StoreError as error:
        log.error("%s. The loops run, but only manual and its output can be set until that is mended.", error)
        return {name: str(error) for name, record in records.items() if record != store.records.get(name)}
    return {}


def tune_missing(config: Config, settings: dict[str, Settings]) -> CannotStart | None:
    """Give a law to each of `settings` that needs one, or say why that cannot be done."""
    for name, each in settings.items():
        if each.doubt == UNJUDGED:
            settings[name] = replace(each, doubt=_doubt(designed(config.loops[name], each.applied), each))
    problems = {name: each.problem for name, each in settings.items() if each.problem and each.needs_tuning}
    if not problems:
        return None
    from steadyloop.tuning.batch import solve_all  # a start from stored gains needs no scipy

    objections = []
    outcomes = solve_all(problems)
    for name, outcome in outcomes.items():
        loop, applied = config.loops[name], settings[name].applied
        if message := objection(loop, outcome):
            if stored := {key: applied[key] for key, value in file_design(loop).items() if applied[key] != value}:
                message += f"\nFrom an earlier retune, until the file's value is edited: {shown(stored)}."
            objections.append((tuning_keys(name, outcome), message))
        elif isinstance(outcome, Tuning):
            log.info("%s: tuned: %s", name, summary(outcome))
            settings[name] = settings[name].under(loop, Gains(applied, problems[name], outcome.law))
    if not objections:
        return None
    bad_input = any(isinstance(outcome, ValueError) for outcome in outcomes.values())
    return CannotStart(objections, "input" if bad_input else "limits")


def _doubt(loop: LoopConfig, settings: Settings) -> str | None:
    """Gains that ran before an upgrade go on. This is their alarm, if today's rules would refuse them."""
    assert settings.law
    if settings.problem is None:
        why = gains_objection(loop, settings.law)
    else:
        tuning = assess(settings.problem, settings.law)
        clamped = any(clamp.key in tuning.broken for clamp in settings.problem.clamps)
        why = f"they break {breaches(tuning)}, so the limits may not hold. Retune the loop." if clamped else None
    return why and f"The loop goes on with its stored gains, but {why}"
