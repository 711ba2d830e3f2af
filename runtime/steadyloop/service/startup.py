"""The settings that the service starts with: restored from the store, tuned where need be, and stored again."""

import logging
from dataclasses import replace

from steadyloop.config.schema import Config
from steadyloop.service.requests import shown
from steadyloop.service.retune import summary
from steadyloop.state.design import file_design
from steadyloop.state.settings import Settings, restore, to_record
from steadyloop.state.store import Store, StoreError
from steadyloop.state.verdict import objection, tuning_keys
from steadyloop.terms.messages import CannotStart, Hello
from steadyloop.tuning.result import Tuning

log = logging.getLogger(__name__)


def starting_settings(config: Config, store: Store, hello: Hello) -> dict[str, Settings] | CannotStart:
    try:
        records = store.load()
    except StoreError as error:
        return CannotStart([((), str(error))])
    settings = restore(config, records, lambda name, text: log.warning("%s: %s", name, text))
    if refusal := _tune(config, settings):
        return refusal
    for name, (operating, _) in (hello.running or {}).items():
        settings[name] = replace(settings[name], operating=operating)
    return settings


def store_settings(config: Config, store: Store, settings: dict[str, Settings]) -> None:
    # Also where only the file changed: an edit that is later undone must not bring an older stored value back.
    try:
        store.save({name: to_record(config.loops[name], each) for name, each in settings.items()})
    except StoreError as error:
        log.error("%s. The loops run, but every change is refused until it can be stored.", error)


def _tune(config: Config, settings: dict[str, Settings]) -> CannotStart | None:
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
            settings[name] = replace(settings[name], law=outcome.law)
    if not objections:
        return None
    bad_input = any(isinstance(outcome, ValueError) for outcome in outcomes.values())
    return CannotStart(objections, "input" if bad_input else "limits")
