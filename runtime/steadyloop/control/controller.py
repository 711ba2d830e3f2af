"""What the scan asks of every controller, and the one message that it sends back."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum, auto
from typing import Self


class Owner(Enum):
    """Who had the output in a scan."""

    CONTROLLER = auto()  # its demand went out, as far as the limits allowed
    LIMITER = auto()  # the guard or an override took its place, and may hand back in any scan
    OTHER = auto()  # the operator, a test, an interlock, `safe` or the PLC
    NOBODY = auto()  # the loop was open: there was no PV, or no way to the output


CONTROLLER, LIMITER, OTHER, NOBODY = Owner


def brief_gap(period: float) -> int:
    """The scans for which a loop may be open, and still go on as if nothing had happened: one, or two within 0.5 s.

    After these, P acts on all that it missed, or a flaky link would rob it of action. Later, that would be a bump.
    """
    return 2 if period <= 0.25 else 1


class Controller(ABC):
    """It is handed its period, reads no clock, and moves no output.

    After `reset`, each period gets one `step` or `wait`, in every mode, and then `feed_back`. Auxiliary outputs, where
    there are any, always come in the order high, low, without the one that is not configured.
    """

    __slots__ = ()

    #: What the last `step` asks of the auxiliary actuators.
    auxiliary: Sequence[float] = ()

    @property
    @abstractmethod
    def unsettled(self) -> float:
        """How far the output may yet go, or come back, because of the last readings."""

    @abstractmethod
    def reset(self, pv: float, output: float, auxiliary: Sequence[float] = ()) -> None:
        """Start from this state. Whatever the setpoint, the next `step` moves by integral action alone."""

    @abstractmethod
    def step(self, setpoint: float, pv: float, shift: float | None = None, feedforward: float = 0.0) -> float:
        """This period's demand, inside the output's limits.

        After a break in the readings, `shift` is the part of the PV's change that P must not act on. `feedforward` is
        a move to add in this period. It cancels a load, so a predictor's model is not fed it.
        """

    @abstractmethod
    def wait(self) -> None:
        """Pass a period that has no PV."""

    @abstractmethod
    def feed_back(self, applied: float, auxiliary: Sequence[float], owner: Owner) -> None:
        """What the plant got, and from whom. Its difference from the demand shows which way a limit holds it."""

    @abstractmethod
    def take_over(self, previous: Self) -> None:
        """In place of `reset`: go on without a bump from a running controller of the same kind and period."""
