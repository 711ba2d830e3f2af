"""Users' text on its way into another program."""

import re

_NUMBER = re.compile(r"[-+][0-9]+(\.[0-9]+)?(e[-+]?[0-9]+)?")


def cell(text: str) -> str:
    """`text` for a CSV field that a spreadsheet will show, and never run as a formula. Quoting is left to `csv`."""
    text = "".join(character if character.isprintable() else " " for character in text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text) else text
