"""One cause for one outage."""

from steadyloop.terms.driver import Fault

CLOSED = Fault("the driver is closed")
STALE = Fault("a reply is too old to use, as this process was held up: check the computer's load")
STALE_AFTER = 1.0  # s past its time-out. A reply can wait that long unread only if the event loop stood still

_SETTLED = 10.0  # s for which a new symptom must last before it replaces the first


class Outage:
    """The state of a device that does not answer.

    A restarting device is by turns closed, refusing and silent. The operator is told the first of these.
    """

    def __init__(self) -> None:
        self.fault: Fault | None = None
        self.retry_at = 0.0
        self._symptom: Fault | None = None
        self._began = self._since = 0.0  # the outage, and its present symptom

    def note(self, symptom: Fault, now: float, least_rest: float = 0.02, longest_rest: float = 0.25) -> Fault:
        """Count a failure, set the time of the next try, and give the cause to report.

        The rest is a share of the time that the outage has lasted, so it never makes a short one much longer.
        """
        if self.fault is None:
            self._began = now
        if symptom != self._symptom:
            self._symptom, self._since = symptom, now
        if self.fault is None or now - self._since >= _SETTLED:
            self.fault = symptom
        self.retry_at = now + min(max((now - self._began) / 8, least_rest), longest_rest)
        return self.fault

    def end(self) -> None:
        self.fault = self._symptom = None
