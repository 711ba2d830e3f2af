"""From a file to a valid `Config`, or to every error in it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from steadyloop.config.assemble import assemble
from steadyloop.config.checks import check
from steadyloop.config.decoding import read_text
from steadyloop.config.errors import MAX_ERRORS, ConfigError, Errors, Keys, TooManyErrors, Unreadable, dotted
from steadyloop.config.schema import Config
from steadyloop.config.syntax import parse
from steadyloop.config.tree import line_of

__all__ = ["ConfigError", "ConfigFile", "load_config"]


@dataclass(frozen=True)
class ConfigFile:
    config: Config
    path: Path
    text: str = field(default="", repr=False)

    def locate(self, *keys: str | int) -> str:
        """The start of a message about a key, such as `tank.yaml:14: loops.level.tuning.limits`."""
        return _where(self.path, line_of(self._tree, keys), keys)

    @cached_property
    def _tree(self) -> object:
        """Parsed again when it is needed, since it is many times the size of the text."""
        return parse(self.text)[0]


def load_config(
    path: Path | str,
    *,
    need_devices: bool = False,
    completed: Callable[[Config], Config] | None = None,
    text: str | None = None,
) -> ConfigFile:
    """Raises ConfigError. With `need_devices`, a file that is only good for tuning and simulation is an error too.

    `completed` fills in what the caller will supply later, for the rules across keys only. `text` stands in for
    a file that is not written yet.
    """
    path, errors = Path(path), Errors()
    try:
        text = read_text(path) if text is None else text
        tree, errors.found[:] = parse(text)
    except Unreadable as error:
        raise ConfigError(f"{_where(path, error.line, ())}: {error.message}") from None
    if not isinstance(tree, dict):
        problem = "is empty" if tree is None else "holds no keys"
        raise ConfigError(f"{path}:1: {problem}; a configuration starts with `version: 1` and has `loops:`")
    try:
        config = assemble(tree, errors, path.absolute().parent)
        if need_devices and not config.devices:
            errors.add(("devices",), "is missing; without devices, a file can only be tuned and simulated")
        check(completed(config) if completed and not errors.found else config, errors)
    except TooManyErrors:
        raise ConfigError(f"{_listing(path, tree, errors)}\n{path}: the rest of the file was not checked") from None
    if errors.found:
        raise ConfigError(_listing(path, tree, errors))
    return ConfigFile(config.model_copy(update={"source": path.name}), path, text)


def _where(path: Path, line: int, keys: Keys) -> str:
    return f"{path}" + (f":{line}" if line else "") + (f": {dotted(keys)}" if keys else "")


def _listing(path: Path, tree: object, errors: Errors) -> str:
    """In the order of the file. An error in a template is given once, however many loops use it."""
    alike: dict[tuple[int, Keys, Keys, str], list[Keys]] = {}
    for keys, message, line in dict.fromkeys(errors.found):
        alike.setdefault((line or line_of(tree, keys), keys[:1], keys[2:] or keys, message), []).append(keys)
    lines = [
        f"{_where(path, line, places[0])}: {message}" + (f" (and in {len(places) - 1} more)" if places[1:] else "")
        for (line, _, _, message), places in sorted(alike.items(), key=lambda entry: entry[0][0])
    ]
    more = [f"{path}: and {len(lines) - MAX_ERRORS} more errors"] if len(lines) > MAX_ERRORS else []
    return "\n".join(lines[:MAX_ERRORS] + more)
