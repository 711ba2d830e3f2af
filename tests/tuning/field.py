"""A tuning's controller on a plant with a noisy, quantised sensor and a real actuator, stepped through time."""

import numpy as np

from tests.tuning.reference import Plant, state_space


def play(tuning, seed, *, scans, load=0.0, setpoint=0.0, copies=6, rest=0, latency=1.0, factors=(1, 1, 1)):
    """The true PV, the demand and the valve as [scan, copy], with the step after `rest` scans."""
    problem, random = tuning.problem, np.random.default_rng(seed)
    delay = problem.model.dead_time + latency * problem.period
    plant = Plant(state_space(problem.model, *factors), delay, problem.period, copies)
    controllers = [tuning.controller() for _ in range(copies)]
    for controller in controllers:
        controller.reset(0.0, 0.0)
    min_move = sum(stage.error for stage in problem.stages)
    pulses = next((stage for stage in problem.stages if stage.pulse_span), None)
    offsets, working_points = random.random(copies), random.uniform(0.3, 0.7, copies)
    pv, valve, owed, on, rows = *np.zeros((3, copies)), np.zeros(copies, bool), []
    for scan in range(rest + scans):
        reading = pv + (problem.pv_noise or 0.0) * random.normal(size=copies)
        if problem.pv_step:
            reading = problem.pv_step * (np.round(reading / problem.pv_step + offsets) - offsets)
        demand = np.array([one.step(setpoint * (scan >= rest), x) for one, x in zip(controllers, reading, strict=True)])
        valve = acting = np.where(abs(demand - valve) >= min_move, demand, valve)
        if problem.output_step:
            valve = acting = problem.output_step * np.round(valve / problem.output_step)
        if pulses:
            cycle, share = round(pulses.delay / problem.period), working_points + valve / pulses.pulse_span
            on = (on | (scan % cycle == 0)) & (owed + share * (cycle - scan % cycle) >= 0.5)
            owed, acting = owed + share - on, (on - working_points) * pulses.pulse_span
        pv = plant.advance(acting - load * (scan >= rest))[-1]
        rows.append((pv, demand, valve))
    return np.array(rows).transpose(1, 0, 2)


def peaks(tuning, seed, **how):
    """By name, over the problem's steps. Where the valve jumps by design, the rate is the demand's."""
    problem, found = tuning.problem, {"output": 0.0, "output_rate": 0.0}
    for name, step in (("deviation", {"load": problem.load_step}), ("overshoot", {"setpoint": problem.setpoint_step})):
        if size := sum(filter(None, step.values())):
            pv, demand, valve = play(tuning, seed, **step, **how)
            found[name] = abs(pv).max() if name == "deviation" else (np.sign(size) * (pv - size)).max()
            rate = abs(np.diff(demand if problem.stages else valve, axis=0)).max() / problem.period
            found |= {"output": max(found["output"], abs(valve).max()), "output_rate": max(found["output_rate"], rate)}
    return found
