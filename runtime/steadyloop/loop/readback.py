"""Whether what an output reads back is what was written. Everything here is in the device's raw units."""

from enum import Enum, auto

_ROUNDING = 0.01  # of the span: a device may round what it is given
_COARSEST = 0.05  # of the span: the most that rounding to whole numbers is believed to change
_SAME = 2e-6  # of the span: what a 32-bit float loses


class Verdict(Enum):
    OURS = auto()
    DOUBTED = auto()  # another value, seen once: it may be a wrong reply
    MOVED = auto()  # another value, seen twice
    HELD = auto()  # and writes do not shift it, or it keeps being moved
    UNRELEASED = auto()  # it was held, and no write has been seen to arrive since


class ReadBack:
    __slots__ = (
        "_doubts", "_ends", "_held_at", "_least", "_most", "_nudge", "_same", "_tolerance", "_watched_reads",
        "_watching", "_whole_tolerance", "_written", "found",
    )  # fmt: skip

    def __init__(self, ends: tuple[float, float], *, integer: bool, watched_reads: int) -> None:
        """`watched_reads` is for how many scans an output that was moved is read in each."""
        self._ends = min(ends), max(ends)
        span = abs(ends[1] - ends[0])
        self._tolerance, self._same = _ROUNDING * span, _SAME * max(span, *map(abs, ends))
        # A driver may learn only from the device that it holds whole numbers, and round for it.
        self._whole_tolerance = max(self._tolerance, 0.5) if _COARSEST * span >= 0.5 else self._tolerance
        nudge = 1 if integer else 5 * self._same
        self._nudge = nudge if nudge <= self._tolerance / 4 else 0  # none where the least move is a real one
        self._watched_reads = watched_reads
        self.found = self._written = self._least = self._most = 0.0
        self._doubts = self._watching = 0
        self._held_at: float | None = None

    @property
    def is_wanted(self) -> bool:
        """Whether the next scan should read it."""
        return self._watching > 0 or self._held_at is not None

    def start_from(self, raw: float) -> None:
        self.found = self._written = self._least = self._most = raw
        self._doubts = 0

    def note_write(self, raw: float, *, forced: bool) -> float:
        """Returns the value to write. One that could not show a held output's release is changed by a hair."""
        if self._held_at is not None and not forced and abs(raw - self._held_at) < self._nudge:
            raw = self._held_at + (-self._nudge if self._held_at >= self._ends[0] + self._nudge else self._nudge)
        self._written = raw
        if raw > self._most:
            self._most = raw
        elif raw < self._least:
            self._least = raw
        return raw

    def note_failure(self) -> None:
        """A value that a failed write has not shifted is no sign that something holds it."""
        self._watching = 0

    def judge(self, found: float) -> Verdict:
        last, self.found = self.found, found
        tolerance = self._whole_tolerance if found % 1 == 0 else self._tolerance
        watched, self._watching = self._watching > 0, max(self._watching - 1, 0)
        held = self._held_at is not None
        still_held = self._held_at is not None and abs(found - self._held_at) <= self._same
        # A gateway's cache, or a PLC that mirrors its command, may give any value written since the last read-back.
        if still_held or (watched and abs(found - last) <= self._same):
            self._least = self._most = self._written
        if self._least - tolerance <= found <= self._most + tolerance:
            self._least = self._most = self._written
            self._doubts = 0
            if still_held and (self._nudge or watched):
                return Verdict.UNRELEASED
            self._held_at = None
            return Verdict.OURS
        if not still_held and abs(found - last) > tolerance:
            self._doubts += 1
            # Two different values in a row are no wrong reply: something else is driving it.
            return Verdict.UNRELEASED if held or self._doubts > 2 else Verdict.DOUBTED
        held = held or watched or self._doubts != 1
        self.start_from(found)
        self._watching, self._held_at = self._watched_reads, found if held else None
        return Verdict.HELD if held else Verdict.MOVED

    @property
    def is_settled(self) -> bool:
        """False while a foreign value waits for its second read. A write would wipe it out."""
        return not self._doubts
