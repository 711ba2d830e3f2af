"""An entry of the audit trail as a sentence. The entry itself keeps every digit."""

import re

from steadyloop.config.loop import LoopConfig
from steadyloop.interfaces.web.wording import UNSET, label, value_text
from steadyloop.records.entries import Entry
from steadyloop.terms.signals import OK
from steadyloop.terms.wording import capital, duration, words

_PAIR = re.compile(r"((?:users|devices)\..+?\.\w+|[\w.]+) (\S+|\(.+\)|\[.+\]|(?<=\.name ).+)")
_SECTION = re.compile(r"(user|device)s\.(.+)\.(?:name|driver)")  # a key that comes and goes with its whole section
_SECONDS = re.compile(r"for (\d+(?:\.\d+)?) s")
_OPERATING = ("setpoint", "mode", "output", "high_output", "low_output", "ratio")
#: For each kind of change: what was done, and what was asked for if it was refused.
_CHANGES = {
    "draft": ("Drafts changed", "Changing the drafts"),
    "revert": ("Drafts put back", "Putting the drafts back"),
    "preview": ("Previewed", "A preview"),
    "retune": ("Retuned", "A retune"),
    "apply": ("Put in force", "Putting values in force"),
    "learn": ("Learned from the history", "Learning"),
    "gains": ("Gains changed", "Typing gains"),
    "restore_gains": ("Back to the previous gains", "Going back to the previous gains"),
    "bump_test": ("Bump test started", "A bump test"),
    "stop_bump_test": ("Bump test stopped", "Stopping the bump test"),
    "bump_test_ended": ("Bump test ended", ""),
    "acknowledge": ("Acknowledged", "Acknowledging"),
    "shelve": ("Shelved", "Shelving"),
    "login": ("Logged in", "A login"),
    "logout": ("Logged out", ""),
    "export": ("File exported", "An export"),
    "reload": ("File reloaded", "A reload"),
    "edit": ("Edited in the file", ""),
    "start": ("Started", ""),
    "stop": ("Stopped", "A stop"),
}


def sentence(entry: Entry, loop: LoopConfig | None) -> str:
    """`loop` gives the units, where that loop still exists."""
    if entry.kind == "alarm":
        text = _alarm(entry)
    elif entry.kind == "status":
        text = "All is well again" if entry.new == OK else capital(entry.new)
        text += f" ({entry.note})" if entry.note else ""
    elif entry.kind == "refusal":
        text = f"{_asked(entry, loop)} was refused: {entry.note}"
    elif entry.what in _OPERATING:
        old, new = (value_text(entry.what, value, loop, 7) for value in (entry.old, entry.new))
        move = f"changed from {old} to" if entry.old not in (*UNSET, entry.new) else "set to"
        text = f"{label(entry.what)} {move} {new}"
    else:
        done = _CHANGES[entry.what][0] if entry.what in _CHANGES else capital(words(entry.what))
        text = ": ".join(filter(None, (done, _detail(entry, loop))))
    return text if text.endswith((".", "?", "!")) else f"{text}."


def _alarm(entry: Entry) -> str:
    name = f"Alarm “{words(entry.what)}”"
    if entry.new == "raised" or (entry.old, entry.new) == ("normal", "acknowledged"):  # the second while shelved
        return f"{name} raised: {entry.note}"
    if entry.new == "switched off":
        return f"{name} was switched off"
    if entry.new in ("shelved", "unshelved"):
        return f"{name} is {'shelved' if entry.new == 'shelved' else 'no longer shelved'}"
    if entry.new.startswith("cleared") or (entry.new == "normal" and not entry.old.startswith("cleared")):
        return f"{name} cleared"
    return f"{name} acknowledged"


def _asked(entry: Entry, loop: LoopConfig | None) -> str:
    if entry.what in _OPERATING:
        return f"Changing the {words(entry.what)} to {value_text(entry.what, entry.new, loop, 7)}"
    return _CHANGES[entry.what][1] if entry.what in _CHANGES else capital(words(entry.what))


def _pairs(text: str) -> dict[str, str] | None:
    """The values of a text such as `kp 2, ki 1; model.gain 0.4`. None if it is of another form."""
    parts = [_PAIR.fullmatch(part) for part in re.split(r"[,;] ", text) if part not in ("", "no gains")]
    return {part[1]: part[2] for part in parts if part} if all(parts) else None


def _detail(entry: Entry, loop: LoopConfig | None) -> str:
    if entry.what == "acknowledge":
        return ", ".join(f"“{words(name)}”" for name in entry.new.split(", "))
    if entry.what == "shelve":
        name, _, how_long = entry.new.partition(" ")
        seconds = _SECONDS.fullmatch(how_long)
        return f"“{words(name)}” {f'for {duration(float(seconds[1]))}' if seconds else how_long}"
    if (entry.what, entry.new) == ("stop", "hold"):
        return "the outputs stay where they are"
    if entry.what in ("login", "logout"):
        return f"from {entry.new}"
    old, new = _pairs(entry.old), _pairs(entry.new)
    if old is None or new is None or entry.what == "start":
        return " → ".join(filter(None, (entry.old, entry.new)))
    keys, phrases = list({**new, **old}), []
    for section in filter(None, map(_SECTION.fullmatch, keys)):
        added, removed = (side.get(section[0], "") in UNSET for side in (old, new))
        if added or removed:
            phrases.append(f"{section[1]} {section[2]} {'added' if added else 'removed'}")
            shown = f"users.{section[2]}.role" if added else None
            keys = [key for key in keys if key == shown or not key.startswith(f"{section[1]}s.{section[2]}.")]
    for key in keys:
        name = label(key) if key in ("kp", "ki", "kd") or label(key) == key else label(key).lower()
        before, after = (value_text(key, side.get(key), loop, 7 if entry.what == "edit" else 4) for side in (old, new))
        if before != after:
            phrases.append(f"{name} {after}" if before == "not set" else f"{name} {before} → {after}")
    return ", ".join(phrases) or ("no change" if entry.old else "")
