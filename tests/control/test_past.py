"""The memory of a dead time, against a plain list."""

import random

import pytest

from steadyloop.control.past import Past


@pytest.mark.parametrize("seed", range(5))
def test_values_and_sums_survive_any_changes_of_length(seed):
    draw = random.Random(seed)
    before, past, plain = Past(1, 0.0), Past(7, 1.0), [1.0] * 7
    for _ in range(60):
        for _ in range(draw.randrange(40)):
            if draw.random() < 0.5:
                before.add(99.0)  # it shares its memory with `past`
            past.add(value := draw.random())
            plain = [*plain[1:], value]
        ages = range(1, len(plain) + 1)
        assert [past.at(age) for age in ages] == plain[::-1]
        assert [past.total(age) for age in ages] == pytest.approx([sum(plain[-age:]) for age in ages])
        before, length = past, draw.randint(1, 50)
        past = before.resized(length, 1.0)
        plain = ([1.0] * length + plain)[-length:]


def test_a_million_values_come_in_few_stretches_with_the_same_sum():
    past = Past(1_000_000, 40.0)
    for value in range(5000):
        past.add(value)
    stretches = list(past.stretches(1_000_000))
    assert len(stretches) < 200 and stretches[-16:] == [(1, value) for value in range(4984, 5000)]
    assert sum(count for count, _ in stretches) == 1_000_000
    assert sum(count * mean for count, mean in stretches) == pytest.approx(995_000 * 40 + sum(range(5000)))
