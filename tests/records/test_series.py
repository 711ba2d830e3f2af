import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from steadyloop.records.series import MODE, PV, WIDTH, break_at, pack, thinned, unpack
from tests.records.bench import T0

VALUES = st.sampled_from([math.nan, 0.0, 1.0, -2.5, 7.0])


@st.composite
def records(draw):
    rows = []
    for index in range(draw(st.integers(1, 30))):
        scan = [
            T0 + index,
            *draw(st.tuples(VALUES, VALUES, VALUES)),
            draw(st.integers(0, 2)),
            math.nan,
            math.nan,
            draw(st.integers(0, 8)),
        ]
        rows.append(scan if draw(st.integers(0, 9)) else break_at(T0 + index)[0])
    return np.array(rows)


def essence(rows, width):
    """For each bucket: every column's extremes, and whether it has a bad PV, and a break."""
    result = {}
    for bucket in set(rows[:, 0] // width):
        part = rows[rows[:, 0] // width == bucket]
        columns = [[value for value in column if value == value] for column in part.T[1:]]
        extremes = [(min(column), max(column)) if column else None for column in columns]
        result[bucket] = extremes, np.isnan(part[:, PV]).any(), np.isnan(part[:, MODE]).any()
    return result


@given(records(), st.sampled_from([1, 2, 5, 10]))
def test_thinning_once_or_twice_keeps_every_peak_and_gap(rows, width):
    once = thinned(rows, width)
    assert essence(once, width) == essence(rows, width)
    assert essence(thinned(once, 3 * width), 3 * width) == essence(rows, 3 * width)
    assert {(time, pv) for time, _, pv, *_ in once if pv == pv} <= {(time, pv) for time, _, pv, *_ in rows}


def test_thinning_keeps_the_direction_of_each_column():
    rising = np.arange(100.0)
    rows = np.column_stack([T0 + rising, rising, rising, -rising, *np.ones((4, 100))])
    result = thinned(rows, 10)
    assert len(result) == 20
    assert (np.diff(result[:, PV]) > 0).all() and (np.diff(result[:, PV + 1]) < 0).all()


@given(st.lists(st.floats(), min_size=1, max_size=20))
def test_packing_is_exact(values):
    rows = np.tile(np.array(values)[:, None], WIDTH)
    rows[:, 0] = [T0 + (-1) ** index * index * 1000.000001 for index in range(len(rows))]
    back = unpack(pack(rows).data)
    np.testing.assert_array_equal(back[:, 1:], rows[:, 1:])
    np.testing.assert_allclose(back[:, 0], rows[:, 0], rtol=0, atol=1e-6)


def test_a_changed_byte_is_noticed():
    data = bytearray(pack(np.random.default_rng(0).random((100, WIDTH))).data)
    data[len(data) // 2] ^= 1
    with pytest.raises(ValueError, match="decompressing"):
        unpack(bytes(data))


@given(st.integers(1, 50), st.integers(1, 20), st.integers(1, 50), st.sampled_from([5, 30, 60]))
def test_thinning_keeps_each_state_at_its_own_time(control, hold, safe, width):
    states = np.repeat([0, 4, 5, 0], [control, hold, safe, 70])
    pv = np.where(states == 0, np.sin(np.arange(len(states))), math.nan)
    rows = np.column_stack([T0 + np.arange(len(states)), pv, pv, pv, *np.ones((3, len(states))), states])
    result = thinned(thinned(rows, 5), width)
    drawn = result[np.searchsorted(result[:, 0], rows[control:, 0], "right") - 1, -1]
    assert drawn.tolist() == states[control:].tolist()
