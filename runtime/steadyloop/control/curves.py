"""Rising curves, which can be followed both ways."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import pairwise
from math import sqrt

Pairs = Sequence[tuple[float, float]]

# Shares of a DP meter's span. Below the first the flow is 0, and from the second on it is the root.
_CUT_OFF, _ROOT_FROM = 0.0025, 0.01


def table_fault(pairs: Pairs, ends: tuple[float, float]) -> str | None:
    """Why these pairs are no curve from one of `ends` to the other."""
    if any(a[0] >= b[0] or a[1] >= b[1] for a, b in pairwise(pairs)):
        return "must rise: both numbers of each pair must be larger than those of the pair before"
    if len(pairs) < 2 or pairs[0][0] > min(ends) or pairs[-1][0] < max(ends):
        return f"must cover the range: the pairs' first numbers must go from {min(ends):g} to {max(ends):g}"
    return None


class Curve:
    """Pairs joined by straight lines. Past the ends it rises one for one, unless the end lines are `extended`."""

    def __init__(self, pairs: Pairs, *, extended: bool = False) -> None:
        self._inputs, self._outputs = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
        self._extended = extended

    def forward(self, value: float) -> float:
        return self._along(self._inputs, self._outputs, value)

    def back(self, value: float) -> float:
        return self._along(self._outputs, self._inputs, value)

    def _along(self, inputs: Sequence[float], outputs: Sequence[float], value: float) -> float:
        if not inputs:
            return value
        place = bisect_left(inputs, value)
        if place in (0, len(inputs)):
            if not self._extended:
                end = -1 if place else 0
                return outputs[end] + (value - inputs[end])
            place = place - 1 if place else 1
        share = (inputs[place] - value) / (inputs[place] - inputs[place - 1])
        return outputs[place] - share * (outputs[place] - outputs[place - 1])


class SquareRoot(Curve):
    """Near zero the root would magnify noise without bound, so a straight line leads up to it from a cut-off."""

    def __init__(self, ends: tuple[float, float]) -> None:
        self._low, self._span = ends[0], ends[1] - ends[0]
        self._slope = sqrt(_ROOT_FROM) / (_ROOT_FROM - _CUT_OFF)

    def forward(self, value: float) -> float:
        share = (value - self._low) / self._span
        root = sqrt(share) if share >= _ROOT_FROM else max(share - _CUT_OFF, 0.0) * self._slope
        return self._low + root * self._span

    def back(self, value: float) -> float:
        root = (value - self._low) / self._span
        share = root * root if root >= sqrt(_ROOT_FROM) else root / self._slope + _CUT_OFF * (root > 0)
        return self._low + share * self._span
