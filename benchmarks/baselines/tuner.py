"""The numerical tuner that a user would write: a coarse grid, and then SLSQP, over responses that scipy simulates."""

from functools import cache
from itertools import product

import numpy as np
from scipy.optimize import minimize
from scipy.signal import step

GRID = 10  # points along each gain, over two decades
TIME = np.linspace(0, 15, 1000)  # s


def least_cost(limits, weights):
    """Of the continuous I-P loop on the plant 1/s, after a unit load."""
    bounds = np.array([limits.deviation, limits.output, limits.output_rate])

    @cache  # the cost and the limits share one simulation
    def simulated(*log_gains):
        kp, ki = np.exp(log_gains)
        loop = ([[0, 1], [-ki, -kp]], [[1], [-kp]], [[1, 0], [0, 1], [-ki, -kp]], [[0], [0], [-kp]])
        pv, _, rate = signals = step(loop, T=TIME)[1].T  # the states are the PV and the output
        cost = np.trapezoid(weights.error * pv**2 + weights.output_rate * rate**2, TIME)
        return cost, 1 - abs(signals).max(axis=1) / bounds

    def penalised(x):
        cost, room = simulated(*x)
        return cost - 100 * min(room.min(), 0)

    axis = np.log(np.geomspace(0.1, 10, GRID))
    return minimize(
        lambda x: simulated(*x)[0],
        min(product(axis, axis), key=penalised),
        method="SLSQP",
        bounds=[(axis[0], axis[-1])] * 2,
        constraints={"type": "ineq", "fun": lambda x: simulated(*x)[1]},
    ).fun
