"""What an edit of the file has changed. To tell that at a start, a summary of the file in force is kept."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel, SecretStr

from steadyloop.config.schema import Config
from steadyloop.config.values import once
from steadyloop.settings.design import file_design
from steadyloop.settings.files import write_whole
from steadyloop.settings.store import Record
from steadyloop.terms.refusal import shown, shown_changes

#: For each loop, and under "" for the rest of the file: the values that the file gives, by their dotted keys.
Summary = dict[str, dict[str, Any]]

VERSION = 1
FILE_NAME = "last-file.json"
_SECRET = "secret:"


class Edit(NamedTuple):
    """As text: `old` and `new` for the audit trail, and `line` for whoever asked for the reload."""

    loop: str
    old: str
    new: str
    line: str


def given_values(section: BaseModel) -> dict[tuple[str, ...], Any]:
    """Every value that the file gives in this section, by its keys."""
    return dict(_leaves(section, ()))


def _leaves(value: Any, keys: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    if isinstance(value, BaseModel):
        given = value.model_fields_set
        for name, item in vars(value).items():
            if name in given:  # a point's location has no key of its own in the file
                yield from _leaves(item, keys if name == "location" else (*keys, name.rstrip("_")))
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _leaves(item, (*keys, name))
    elif isinstance(value, tuple) and value and isinstance(value[0], BaseModel):
        for place, item in enumerate(value, 1):
            yield from _leaves(item, (*keys, getattr(item, "name", str(place))))
    elif value is not None:
        yield keys, value


@once
def summary(config: Config) -> Summary:
    rest = given_values(config.model_copy(update={"loops": {}, "state_dir": None, "source": None}))
    rest |= {(key,): "off" for key in ("opcua", "web", "history") if getattr(config, key) is None}
    parts = {"": rest} | {name: given_values(loop) for name, loop in config.loops.items()}
    return {name: {".".join(keys): _kept(keys, value) for keys, value in part.items()} for name, part in parts.items()}


def _kept(keys: tuple[str, ...], value: Any) -> Any:
    if isinstance(value, SecretStr):
        # Enough to notice a change, and too little to tell one guess at the secret from millions of others.
        digest = hashlib.sha256(f"{keys}{value.get_secret_value()}".encode(errors="replace"))
        return _SECRET + digest.hexdigest()[:3]
    if isinstance(value, tuple):
        return f"[{' '.join(f'{item:.7g}' if isinstance(item, float) else str(_kept(keys, item)) for item in value)}]"
    return value if isinstance(value, str | float | int) else str(value)


def edits(old: Summary, new: Summary, former: Mapping[str, str]) -> list[Edit]:
    """`former` has the names that loops had before. A loop is compared with itself, whatever it was called."""
    renamed = {name: then for name, then in former.items() if then != name and then in old}
    kept = {name: part for name, part in old.items() if name not in renamed.values()}
    steps = [(name, "removed") for name in renamed if name in kept]  # it has lost its name to another
    steps += [(name, f"renamed from {then}") for name, then in renamed.items()]
    found = [Edit(name, "", what, what) for name, what in steps]
    old = kept | {name: old[then] for name, then in renamed.items()}
    for name in old | new:
        if name not in old or name not in new:
            what = "added" if name in new else "removed"
            found.append(Edit(name, "", what, what))
        elif keys := [key for key in old[name] | new[name] if old[name].get(key) != new[name].get(key)]:
            before, after = ({key: _told(side[name].get(key)) for key in keys} for side in (old, new))
            after |= {key: "(another secret)" for key in keys if before[key] == after[key] == "(a secret)"}
            line = ", ".join(f"{key} {shown(before[key])} -> {shown(after[key])}" for key in keys)
            found.append(Edit(name, *shown_changes(before, after), line))
    return found


def stored_edits(config: Config, records: Mapping[str, Record]) -> list[Edit]:
    """The edits that the store alone shows, for a folder that has no summary yet."""
    old, new = {}, {}
    for name in config.loops.keys() & records.keys():
        loop = config.loops[name]
        now = {"mode": loop.mode, "setpoint": loop.setpoint, **file_design(loop)}
        old[name], new[name] = {key: records[name]["file"].get(key, now[key]) for key in now}, now
    return edits(old, new, {})


def _told(value: Any) -> Any:
    return "(a secret)" if isinstance(value, str) and value.startswith(_SECRET) else value


def last_summary(folder: Path) -> Summary | None:
    """None if there is none that this release can read."""
    try:
        kept = json.loads((folder / FILE_NAME).read_bytes())
        return {name: dict(part) for name, part in kept["file"].items()} if kept["version"] == VERSION else None
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return None


def keep_summary(folder: Path, file: Summary) -> None:
    """Raises OSError."""
    write_whole(folder / FILE_NAME, json.dumps({"version": VERSION, "file": file}).encode())
