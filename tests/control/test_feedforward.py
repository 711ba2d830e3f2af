import numpy as np
import pytest

from steadyloop.control.feedforward import Feedforward


def total(feedforward, values):
    return np.cumsum([feedforward.step(change) for change in np.diff(values, prepend=values[0])])


@pytest.mark.parametrize(("lead", "lag"), [(0, 2), (1, 2), (5, 2), (0, 0)])
def test_a_step_gives_the_delayed_lead_lag(lead, lag):
    output = total(Feedforward(-3, lead, lag, 1.5, 0.01), [40.0] + [42.0] * 2000)[1:]
    time = np.arange(2000) * 0.01 - 1.5
    shape = 1 + (lead / lag - 1) * np.exp(-time / lag) if lag else 1
    assert output == pytest.approx(-6 * shape * (time > -1e-9), abs=0.04)


def test_a_delay_need_not_be_whole_periods():
    assert total(Feedforward(1, 0, 0, 1.25, 1), [0, 4, 4, 4, 4]) == pytest.approx([0, 0, 3, 4, 4])
