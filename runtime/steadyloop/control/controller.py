"""What the scan asks of every controller."""

from abc import ABC, abstractmethod
from collections.abc import Sequence


class Controller(ABC):
    """A state machine that is handed its period, and reads no clock.

    After `reset`, each period gets exactly one call of `step` or of `track`. Auxiliary outputs, where there are any,
    always come in the order high, low, without the one that is not configured.
    """

    #: The output that the next `step` goes on from.
    output: float
    #: What the last `step` asks of the auxiliary actuators.
    auxiliary: Sequence[float] = ()
    #: 1 while a guard overrides it, and 2 while the guard moves the output flat out and that is not enough.
    guarding = 0

    @property
    def core(self) -> "Controller":
        """The controller inside any that wrap it."""
        return self

    @abstractmethod
    def reset(self, pv: float, output: float, auxiliary: Sequence[float] = ()) -> None:
        """Start from this state. Whatever the setpoint, the next `step` moves by integral action alone."""

    @abstractmethod
    def step(self, setpoint: float, pv: float, feedforward: float = 0.0) -> float:
        """This period's output, inside the output range.

        `feedforward` is a move to add in this period. It cancels a load, so a predictor's model is not fed it.
        """

    @abstractmethod
    def follow(self, output: float, auxiliary: Sequence[float] = ()) -> None:
        """After `step`: the plant got these outputs instead, through a rate limit or a failed write."""

    def yield_to(self, output: float) -> None:
        """After `step` or `track`: an override has set the output, so what a limit cut off is no longer due."""
        self.follow(output)

    def resume(self) -> None:  # noqa: B027 - a controller with no P action has nothing to do
        """Have the next `step` take the PV's change as no move of the process, as after a long gap."""

    @abstractmethod
    def track(self, pv: float | None, output: float, auxiliary: Sequence[float] = ()) -> None:
        """Pass one period in which someone else sets the outputs.

        With a `pv`, the next `step` goes on from it and from these outputs with no kick, whatever the setpoint. With
        None, only time passes: the next `step` acts on the change since the last PV that was seen.
        """

    @abstractmethod
    def take_over(self, previous: "Controller") -> None:
        """In place of `reset`: go on without a bump from a running controller of the same kind and period."""
