"""When a read counts as lost. Two lost reads must not add up to a whole `fault_after`."""

_LEAST = 0.3  # of the time-out
_MOST = 0.6


class Pace:
    """How quickly a device answers. One that is much later than usual is asked once more, inside the same time-out."""

    def __init__(self) -> None:
        #: The longest that it has lately taken, in s. None if it has not answered yet, or has fallen silent.
        self.latency: float | None = None

    def answered(self, after: float) -> None:
        faded = 0.95 * (self.latency or 0.0)
        self.latency = after if after > faded else faded

    def ask_again_after(self, timeout: float) -> float | None:
        """Seconds; None for a device that is too slow for a second read to fit in."""
        if self.latency is None or 3 * self.latency > _MOST * timeout:
            return None
        return max(3 * self.latency, _LEAST * timeout)
