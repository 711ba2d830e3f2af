"""The outputs of a dead time, kept so that new gains can take them over within one scan, however many they are."""

from array import array
from collections.abc import Iterator
from copy import copy

_FINENESS = 16  # a stretch is at most this many times shorter than its distance from the newest end


class Past:
    """At least the last `length` values. An age counts periods, and the newest value has age 1."""

    def __init__(self, length: int, steady: float) -> None:
        self.length = length
        #: Stands for every value that is older than the `known` ones.
        self.steady, self.known = steady, 0
        # Two pages, each with its running sums. When the newer is full it becomes the older, so nothing is ever moved.
        self._older, self._older_sums = array("d"), array("d", [0.0])
        self._newer, self._newer_sums = array("d"), array("d", [0.0])
        self._older_used = self._used = 0  # `resized` shares the pages, so they may hold more than this

    def add(self, value: float) -> None:
        used = self._used
        if used != len(self._newer):  # the other holder of this page has gone on first
            self._newer, self._newer_sums = self._newer[:used], self._newer_sums[: used + 1]
        if used >= self.length:
            self._older, self._older_sums, self._older_used = self._newer, self._newer_sums, used
            self._newer, self._newer_sums, used = array("d"), array("d", [0.0]), 0
        self._newer.append(value)
        self._newer_sums.append(self._newer_sums[used] + value)
        self._used = used + 1
        if self.known < self.length:
            self.known += 1

    def at(self, age: int) -> float:
        if age > self.known:
            return self.steady
        index = self._used - age
        return self._newer[index] if index >= 0 else self._older[self._older_used + index]

    def total(self, count: int) -> float:
        """The sum of the last `count` values."""
        known = min(count, self.known)
        index, total = self._used - known, self._newer_sums[self._used] + (count - known) * self.steady
        if index >= 0:
            return total - self._newer_sums[index]
        return total + self._older_sums[self._older_used] - self._older_sums[self._older_used + index]

    def stretches(self, oldest: int, newest: int = 1) -> Iterator[tuple[int, float]]:
        """The values between two ages, oldest first, as a few hundred pairs of a count and its mean.

        The last 16 come singly. Earlier ones come in ever longer stretches, as a lag forgets their detail.
        """
        while oldest >= newest:
            count = 1 + (oldest - newest) // _FINENESS
            yield count, self.at(oldest) if count == 1 else (self.total(oldest) - self.total(oldest - count)) / count
            oldest -= count

    def resized(self, length: int, steady: float) -> "Past":
        """These values, for another dead time. If that reaches back beyond them, `steady` stands for the rest."""
        other = copy(self)
        other.length, other.known = length, min(self.known, length)
        if self.known == self.length:
            other.steady = steady
        return other
