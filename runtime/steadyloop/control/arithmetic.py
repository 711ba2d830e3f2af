"""Small pieces of arithmetic that every block uses."""

from math import expm1


def filter_share(time_constant: float, period: float) -> float:
    """The share of the way to its input that a first-order filter goes in one period."""
    return -expm1(-period / time_constant) if time_constant else 1.0


def middle(a: float, b: float, c: float) -> float:
    """The median: `b`, kept between the other two."""
    if a > c:
        a, c = c, a
    return a if b < a else c if b > c else b


def towards(value: float, target: float, most: float) -> float:
    """`target`, or as near to it as a move of `most` from `value` comes."""
    return value + most if target - value > most else value - most if value - target > most else target
