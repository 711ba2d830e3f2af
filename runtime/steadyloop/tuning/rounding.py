"""Figures that still work as limits when they are copied from a message."""

from decimal import ROUND_CEILING, Context


def rounded_up(value: float) -> float:
    """To three digits, or to four where three would add more than 0.3%."""
    coarse, fine = (float(Context(digits, ROUND_CEILING).create_decimal(f"{value:.12g}")) for digits in (3, 4))
    return coarse if coarse <= 1.003 * value else fine
