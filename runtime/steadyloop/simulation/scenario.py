"""`simulate`: fill in what a scenario leaves out, play it, and judge it."""

from collections.abc import Mapping
from functools import partial

from steadyloop.config.cascades import limiters, outer_loops, together
from steadyloop.config.loop import LoopConfig
from steadyloop.config.scenario import Event
from steadyloop.config.schema import Config
from steadyloop.control.arithmetic import middle
from steadyloop.control.law import Law
from steadyloop.control.predictor import lags_of
from steadyloop.simulation.fmu import apart, open_fmu
from steadyloop.simulation.judge import Judge, UpsetJudge, bounds_of, excuse_noise, limits_of
from steadyloop.simulation.plant import NoPlant, linear_plants
from steadyloop.simulation.virtual import MAX_SCANS, Run, play

_SETTLED = 8  # time constants
_OVERSHOOT = 0.25  # of a setpoint step, where no limit says
_LONGEST_DEFAULT = 1_000_000  # scans after an event, where the file gives no duration


def simulate(config: Config, laws: Mapping[str, Law | None]) -> dict[str, Run]:
    """Raises NoPlant."""
    groups = _groups(config, laws)
    scans = sum(int(_duration(group) / loop.period + 1e-6) + 1 for group in groups for loop in group.values())
    if scans > MAX_SCANS:
        problem = f"the scenario takes {scans:,} scans, and the most is {MAX_SCANS:,}"
        raise NoPlant((), f"{problem}: set a shorter simulation.duration")
    runs: dict[str, Run] = {}
    for group in groups:
        runs |= _played(config, group, laws)
        doubtful = any(each.broken for name in group for each in runs[name].outcomes)
        if doubtful and any(map(_is_noisy, group.values())):
            twins = _played(config, {name: _quiet(loop) for name, loop in group.items()}, laws)
            for name, loop in group.items():
                if loop.pv.noise is None:
                    excuse_noise(runs[name].outcomes, twins[name].outcomes, 4 * loop.simulated_noise + loop.pv.count)
    return {name: runs[name] for name in config.loops}


def _groups(config: Config, laws: Mapping[str, Law | None]) -> list[dict[str, LoopConfig]]:
    """Loops that act on each other, or share an FMU, are played together."""
    loops, inner = config.loops, outer_loops(config) | limiters(config)
    if not config.fmu:
        groups = [_closed(config, one, laws) for one in together(config)]
        return [{name: _completed(loop, laws[name], name in inner) for name, loop in one.items()} for one in groups]
    if not (duration := config.fmu.duration or _duration(loops)):
        raise NoPlant(("fmu",), "needs a `duration`, which says how long `simulate` runs")
    return [{name: _scenario_with(loop, duration=duration) for name, loop in loops.items()}]


def _closed(config: Config, names: list[str], laws: Mapping[str, Law | None]) -> dict[str, LoopConfig]:
    """The tuned steps try the gains, so without events of the file's own, a loop that has gains is not in manual."""
    loops, inner = {name: config.loops[name] for name in names}, outer_loops(config)
    if any(loop.simulation.events for loop in loops.values()) or not any(loop.tuning for loop in loops.values()):
        return loops
    return loops | {
        name: loop.model_copy(update={"mode": "cascade" if name in inner else "auto", "watch": False})
        for name, loop in loops.items()
        if loop.mode == "manual" and laws[name] and not loop.output.overrides
    }


def _scenario_with(loop: LoopConfig, **keys: object) -> LoopConfig:
    return loop.model_copy(update={"simulation": loop.simulation.model_copy(update=keys)})


def _duration(group: Mapping[str, LoopConfig]) -> float:
    return max(loop.simulation.duration or 0.0 for loop in group.values())


def _played(config: Config, group: dict[str, LoopConfig], laws: Mapping[str, Law | None]) -> dict[str, Run]:
    config = config.model_copy(update={"loops": group})
    if config.fmu:
        return apart(config.fmu, partial(_on_the_fmu, config, laws))
    plants = linear_plants(config)
    judges = {name: Judge(group[name], plant.pv, plant.start_output) for name, plant in plants.items()}
    return play(config, laws, plants, judges, _duration(group))


def _on_the_fmu(config: Config, laws: Mapping[str, Law | None]) -> dict[str, Run]:
    with open_fmu(config) as plants:
        judges = {name: UpsetJudge(loop, laws[name], repeatable=True) for name, loop in config.loops.items()}
        runs = play(config, laws, plants, judges, _duration(config.loops))
    for plant in plants.values():
        if plant.cut and not any(run.crossings for run in runs.values()):
            raise plant.cut
    return runs


def _completed(loop: LoopConfig, law: Law | None, is_inner: bool) -> LoopConfig:
    """With no events, try the steps that the loop was tuned for; with no duration, let it settle."""
    scenario, events = loop.simulation, list(loop.simulation.events)
    wait = min(_settling_time(loop, law), _LONGEST_DEFAULT * loop.period)
    if not events and loop.tuning and not is_inner:
        rest = loop.resting_pv
        at = 10 * loop.period if scenario.initial.pv in (None, rest) else wait
        if loop.output.pulse or loop.simulated_noise:  # first pulses, or a filter's first reading, upset the loop
            at = max(at, min(wait, (scenario.duration or 4 * wait) / 4))
        if loop.tuning.load_step:
            events.append(Event(at=at, load=loop.tuning.load_step))
            at += min(wait, scenario.duration / 2) if scenario.duration else wait
        if step := loop.tuning.setpoint_step:
            events.append(Event(at=at, setpoint=_stepped(loop, rest, step)))
    duration = scenario.duration or max((each.at + (each.duration or 0.0) for each in events), default=0.0) + wait
    return _scenario_with(loop, events=tuple(events), duration=duration)


def _stepped(loop: LoopConfig, rest: float, step: float) -> float:
    """The step's own way, unless more of it fits the other way. It leaves room for an overshoot."""
    room, bounds = limits_of(loop).get("overshoot") or _OVERSHOOT * abs(step), bounds_of(loop)
    lows, highs = zip(loop.setpoint_range, loop.reach, strict=True)
    low = max(*lows, *(each.level + room for each in bounds if each.side < 0))
    high = min(*highs, *(each.level - room for each in bounds if each.side > 0))
    ways = (middle(min(low, rest), way, max(high, rest)) for way in (rest + step, rest - step))
    return max(ways, key=lambda way: round(abs((way - rest) / step), 6))


def _settling_time(loop: LoopConfig, law: Law | None) -> float:
    """Generous, from the poles of the loop without its dead time."""
    section = loop.simulation.plant or loop.model
    if section is None:
        return 0.0
    model = loop.process(section)
    lag = sum(lags_of(model))
    a, b = (1 / lag, abs(model.gain) / lag) if lag else (0.0, abs(model.gain))
    damping = a + b * abs(law.kp) if law else 0.0
    if not law or not damping:
        return 1000 * loop.period
    slowest = max(damping / (b * abs(law.ki)) if law.ki else 0.0, 2 / damping)
    return _SETTLED * (slowest + model.dead_time + loop.pv.filter + loop.period)


def _is_noisy(loop: LoopConfig) -> bool:
    """Whether it has noise that its tuning was not told of."""
    points = [loop.pv, *loop.outputs, *filter(None, [loop.feedforward])]
    return bool(loop.pv.noise is None and (loop.simulated_noise or any(point.count for point in points)))


def _quiet(loop: LoopConfig) -> LoopConfig:
    """The same loop with no noise, and with PV, output and feedforward exact."""
    exact = {"raw": None, "location": None}
    points = {"pv": loop.pv, "output": loop.has_output and loop.output, "feedforward": loop.feedforward}
    changes = {key: point.model_copy(update=exact) for key, point in points.items() if point}
    return _scenario_with(loop.model_copy(update=changes), noise=0.0)
