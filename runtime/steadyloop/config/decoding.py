"""From a file's bytes to text that YAML can read, whichever editor saved it."""

import codecs
import re
from pathlib import Path

from steadyloop.config.errors import Unreadable

MAX_BYTES = 2_000_000

_MARKS = {  # UTF-32's mark starts with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]")
# Outside a comment, bytes that Western text does not have: three accented letters in a row, a sign of an East Asian
# code page, or one that Windows-1252 leaves undefined.
_OTHER_CODE_PAGE = re.compile(
    "^[^#\n]*?(?:[\udcc0-\udcff]{3}|\udca1[\udca1-\udcfe]|[\udc81\udc8d\udc8f\udc90\udc9d])", re.MULTILINE
)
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
    text = decode(data)
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise Unreadable(line, f"holds the control character U+{ord(control[0]):04X}; save the file as plain text")
    return re.sub(_TOKEN, _plain, text) if _UNUSUAL.search(text) else text


def decode(data: bytes) -> str:
    """Unicode of any form, or else Windows-1252, with every line ending as `\\n`."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise Unreadable(line, f"is not valid {encoding.upper()}; save the file as UTF-8") from None
        # Byte by byte, since a file that two editors have touched holds both.
        text = data.decode("utf-8", "surrogateescape")
        if foreign := _OTHER_CODE_PAGE.search(text):
            line = text.count("\n", 0, foreign.end()) + 1
            raise Unreadable(line, "is neither Unicode nor Windows-1252; save the file as UTF-8") from None
        text = text.translate(_windows_1252())
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x00\x1a")


def _windows_1252() -> dict[int, str]:
    return {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def _plain(token: re.Match[str]) -> str:
    if token["keep"]:
        return token[0]
    if token["lead"] is not None:
        quoted = token["double"] or token["single"] or token["percent"] or ""
        return re.sub(r"\s", " ", token["lead"]) + "'" + quoted.replace("'", "''") + "'"
    return "-" if token["dash"] else " " * len(token["space"] or "")
