"""Records of a plant under a PLC's own PI, made with no code of the product."""

import numpy as np


def inflow(time, seed=1, storms=((0.3, 25), (0.7, 18))):
    """A cycle, a wander, and storms at these shares of the time, in % of the output."""
    wander = np.cumsum(np.random.default_rng(seed).normal(size=len(time))) / np.sqrt(len(time))
    load = 40 + 4 * np.sin(2 * np.pi * 12 * time / time[-1]) + 3 * wander
    return load + sum(size * np.exp(-(((time / time[-1] - at) / 0.012) ** 2)) for at, size in storms)


def under_pi(load, step, kp, ki, *, gain=-0.002, lag=None, noise=0.05, setpoints=None):
    """PV, output and setpoint. The process is a tank, or has one `lag`. Its dead time is one step."""
    setpoints = np.full(len(load), 50.0) if setpoints is None else setpoints
    errors = np.random.default_rng(2).normal(0, noise, len(load))
    pv, output, arriving, last, rows = 50.0, load[0], 0.0, 50.0, []
    for upset, setpoint, error in zip(load.tolist(), setpoints.tolist(), errors.tolist(), strict=True):
        reading = pv + error
        output = min(max(output + kp * (last - reading) + ki * step * (setpoint - reading), 0), 100)
        rows.append((reading, output, setpoint))
        pv += (50 + gain * arriving - pv) * -np.expm1(-step / lag) if lag else gain * arriving * step
        arriving, last = output - upset, reading
    return np.array(rows).T


def write_record(path, time, pv, output, setpoint):
    np.savetxt(path, np.c_[time, setpoint, pv, output], "%.8g", ",", header="time,setpoint,pv,output", comments="")
    return path
