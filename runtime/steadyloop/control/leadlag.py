"""A sampled lead-lag of unit gain."""

from steadyloop.control.arithmetic import filter_share


class LeadLag:
    """`(lead·s + 1)/(lag·s + 1)`, at rest at 0. Either time may be 0."""

    def __init__(self, lead: float, lag: float, period: float) -> None:
        self.share = filter_share(lag, period)
        #: How much of a change of the input shows in the same period.
        self.feedthrough = self.share * (1 + lead / period)
        self._lagged = 0.0

    def reset(self, value: float) -> None:
        self._lagged = value

    def step(self, value: float) -> float:
        lagged = self._lagged
        self._lagged = lagged + self.share * (value - lagged)
        return lagged + self.feedthrough * (value - lagged)

    def amend(self, change: float) -> float:
        """Make the last `step`'s input larger by `change`, and return by how much its result grows."""
        self._lagged += self.share * change
        return self.feedthrough * change
