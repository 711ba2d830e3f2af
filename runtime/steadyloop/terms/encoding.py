"""Which encoding an editor, a spreadsheet or a logger has saved a file in."""

from charset_normalizer import from_bytes

_SAVED_AS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def encoding_of(data: bytes) -> str:
    """A form of Unicode, or else Windows-1252. Text in UTF-8 may still begin with a byte order mark."""
    found = from_bytes(data, cp_isolation=_SAVED_AS, preemptive_behaviour=False, threshold=1.0)
    # The library thinks m³ in UTF-8 odder than mÂ³ in Windows-1252, but text is hardly ever valid UTF-8 by chance.
    return min(found, key=lambda match: (match.encoding != "utf_8", match)).encoding if found else "cp1252"
