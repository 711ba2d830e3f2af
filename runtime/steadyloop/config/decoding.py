"""From a file's bytes to text that YAML can read, whichever editor saved it."""

import re
from pathlib import Path

from steadyloop.config.errors import Unreadable
from steadyloop.terms.encoding import encoding_of

MAX_BYTES = 5_000_000

_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]")
_SPACES = "\u00a0\u2000-\u200a\u202f\u205f\u3000"
_INVISIBLE = "\u00ad\u200b\u200e\u200f\u2060\ufeff"
_UNUSUAL = re.compile(rf"[\t{_SPACES}{_INVISIBLE}“”„‘’‚–−]|: +%")
_BLANKS = rf"[ \t{_SPACES}]{{0,200}}+"
# Comments and values in straight quotes are matched only to be left alone: a password must not change.
# Compiled on first use, since most files never need it.
_TOKEN = rf"""(?xm)(?P<keep> (?<!\S)\#.* | (?<![^\s\[{{,{_INVISIBLE}]) (?: "(?:[^"\\\n]|\\.)*+" | '[^'\n]*+' ))
    | (?P<lead> (?:^|[:,\[{{-]) {_BLANKS})
        (?: [“”„] (?P<double>[^“”„"\n]*+) [“”"] | [‘’‚] (?P<single>[^‘’‚'\n]*+) [‘’']
          | (?<=[^\S\n]) (?P<percent>%[^\s,}}\]]*+))  # YAML lets no bare value start with %
    | (?P<dash> (?<!\S) [–−] (?=\s))
    | (?P<space> [{_SPACES}]++ | (?<=[^\s-]) [ ]*+ \t [ \t]*+)  # tabs that indent are left to the parser
    | [{_INVISIBLE}]++"""


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise Unreadable(0, f"cannot be read: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise Unreadable(0, f"is larger than {MAX_BYTES // 10**6} MB; share keys through anchors, or split the file")
    text = data.decode(encoding_of(data), "replace")
    text = re.sub(r"\r\n?", "\n", text).lstrip("\ufeff").rstrip("\x00\x1a")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise Unreadable(line, f"holds the control character U+{ord(control[0]):04X}; save the file as plain text")
    return re.sub(_TOKEN, _plain, text) if _UNUSUAL.search(text) else text


def _plain(token: re.Match[str]) -> str:
    if token["keep"]:
        return token[0]
    if token["lead"] is not None:
        quoted = token["double"] or token["single"] or token["percent"] or ""
        return re.sub(r"\s", " ", token["lead"]) + "'" + quoted.replace("'", "''") + "'"
    return "-" if token["dash"] else " " * len(token["space"] or "")
