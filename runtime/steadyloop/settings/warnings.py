"""The warnings about a file, as `check`, a start and a reload give them."""

from collections.abc import Container

from steadyloop.config.errors import Keys
from steadyloop.config.load import ConfigFile
from steadyloop.config.warnings import warnings_for


def file_warnings(file: ConfigFile, loops: Container[str]) -> list[str]:
    """About these loops. A warning that many loops share is given once."""
    alike: dict[str, list[Keys]] = {}
    for keys, text in warnings_for(file.config):
        if keys[0] != "loops" or keys[1] in loops:
            alike.setdefault(text, []).append(keys)
    return [
        f"{file.locate(*places[0])}: warning: {text}" + (f" (and in {len(places) - 1} more)" if places[1:] else "")
        for text, places in alike.items()
    ]
