"""`simulate`: fill in what a scenario leaves out, play it, and judge it."""

from collections.abc import Mapping
from dataclasses import dataclass

from steadyloop.config.cascades import cascades, follower, outer_loops
from steadyloop.config.loop import LoopConfig
from steadyloop.config.point import Point
from steadyloop.config.scenario import Event
from steadyloop.config.schema import Config
from steadyloop.control.law import Law
from steadyloop.control.models import Integrating
from steadyloop.control.predictor import lags_of
from steadyloop.simulation.judge import Outcome, excuse_noise, judge
from steadyloop.simulation.plant import NoPlant, timeline
from steadyloop.simulation.virtual import Trace, play

_SETTLED = 8  # time constants
_LONGEST_DEFAULT = 1_000_000  # scans after an event, where the file gives no duration


@dataclass(frozen=True)
class Run:
    trace: Trace
    outcomes: list[Outcome]

    @property
    def broken(self) -> bool:
        return any(outcome.broken for outcome in self.outcomes)


def simulate(config: Config, laws: Mapping[str, Law | None]) -> dict[str, Run]:
    """Raises NoPlant, and ValueError for a scenario that is too long."""
    inner = outer_loops(config)
    loops = {name: _completed(name, loop, laws[name], name in inner) for name, loop in config.loops.items()}
    runs = _judged(config.model_copy(update={"loops": loops}), laws)
    doubtful = [
        name
        for chain in cascades(config)
        if any(runs[name].broken for name in chain) and any(_is_noisy(loops[name]) for name in chain)
        for name in chain
    ]
    if doubtful:
        quiet = config.model_copy(update={"loops": {name: _quiet(loops[name]) for name in doubtful}})
        for name, twin in _judged(quiet, laws).items():
            pv_noise = 4 * loops[name].simulated_noise + loops[name].pv.count
            if loops[name].pv.noise is None:
                excuse_noise(runs[name].outcomes, twin.outcomes, pv_noise)
    return runs


def _judged(config: Config, laws: Mapping[str, Law | None]) -> dict[str, Run]:
    traces = play(config, laws)
    runs: dict[str, Run] = {}
    for chain in cascades(config):
        times = sorted(event.at for name in chain for event in timeline(config.loops[name].simulation.events))
        for name in chain:
            outcomes = judge(config.loops[name], laws[name], traces[name], times, follower(config, laws, name))
            runs[name] = Run(traces[name], outcomes)
    return {name: runs[name] for name in config.loops}


def _completed(name: str, loop: LoopConfig, law: Law | None, is_inner: bool) -> LoopConfig:
    """With no events, try the steps that the loop was tuned for; with no duration, let it settle."""
    scenario, events = loop.simulation, list(loop.simulation.events)
    wait = min(_settling_time(name, loop, law), _LONGEST_DEFAULT * loop.period)
    if not events and loop.tuning and not is_inner:
        rest = next(v for v in (loop.setpoint, scenario.initial.pv, sum(loop.pv.range) / 2) if v is not None)
        at = 10 * loop.period if scenario.initial.pv in (None, rest) else wait
        if loop.output.pulse:  # the first pulses are an upset of their own
            at = max(at, min(wait, (scenario.duration or 4 * wait) / 4))
        if loop.tuning.load_step:
            events.append(Event(at=at, load=loop.tuning.load_step))
            at += min(wait, scenario.duration / 2) if scenario.duration else wait
        if step := loop.tuning.setpoint_step:
            low, high = loop.setpoint_range
            events.append(Event(at=at, setpoint=rest + step if low <= rest + step <= high else rest - step))
    duration = scenario.duration or max((event.at for event in timeline(tuple(events))), default=0.0) + wait
    filled = scenario.model_copy(update={"events": tuple(events), "duration": duration})
    return loop.model_copy(update={"simulation": filled})


def _settling_time(name: str, loop: LoopConfig, law: Law | None) -> float:
    """Generous, from the poles of the loop without its dead time."""
    section = loop.simulation.plant or loop.model
    if section is None:
        raise NoPlant(name)
    model = loop.process(section)
    if isinstance(model, Integrating):
        a, b = 0.0, abs(model.gain)
    else:
        lag = sum(lags_of(model))
        a, b = 1 / lag, abs(model.gain) / lag
    damping = a + b * abs(law.kp) if law else 0.0
    if not law or not damping:
        return 1000 * loop.period
    slowest = max(damping / (b * abs(law.ki)) if law.ki else 0.0, 2 / damping)
    return _SETTLED * (slowest + model.dead_time + loop.pv.filter + loop.period)


def _is_noisy(loop: LoopConfig) -> bool:
    """Whether it has noise that its tuning was not told of."""
    return bool(loop.pv.noise is None and (loop.simulated_noise or any(point.count for point in _points(loop))))


def _points(loop: LoopConfig) -> list[Point]:
    return [loop.pv, *loop.outputs, *filter(None, [loop.feedforward])]


def _quiet(loop: LoopConfig) -> LoopConfig:
    """The same loop with no noise, and with PV, output and feedforward exact."""
    exact = {"raw": None, "location": None}
    points = {"pv": loop.pv, "output": loop.output, "feedforward": loop.feedforward}
    changes = {key: point.model_copy(update=exact) for key, point in points.items() if point}
    return loop.model_copy(update={**changes, "simulation": loop.simulation.model_copy(update={"noise": 0.0})})
