"""Rules within one loop. The values of `tuning` are the tuner's to judge."""

from itertools import pairwise

from steadyloop.config.checks.outputs import valve_curve
from steadyloop.config.checks.points import Found, inside, span, within
from steadyloop.config.errors import Keys, shown
from steadyloop.config.loop import LoopConfig, TuningConfig
from steadyloop.config.output import Output
from steadyloop.config.point import Address, Point
from steadyloop.config.process import TankConfig
from steadyloop.config.scenario import Event
from steadyloop.config.values import keys_of
from steadyloop.terms.wording import listed

MIN_PERIOD = 0.001  # s
_LEVELS = ("low_low", "low", "high", "high_high")

#: The keys that a loop which only measures cannot have.
NEED_AN_OUTPUT = {"mode", "model", "tuning", "gains", "auxiliary", "feedforward", "guard", "track"}


def _period(loop: LoopConfig) -> Found:
    if loop.period < MIN_PERIOD:
        yield ("period",), f"must be at least 1 ms, not {loop.period * 1000:g} ms; a bare number is in seconds"


def _setpoint(loop: LoopConfig) -> Found:
    yield from within(("setpoint_limits",), loop.setpoint_limits, loop.pv.range, "the PV's range")
    name = "setpoint_limits" if loop.setpoint_limits else "the PV's range"
    yield from inside(("setpoint",), loop.setpoint, loop.setpoint_range, name)


def _has_gains(loop: LoopConfig) -> Found:
    if loop.gains is not None:
        if loop.tuning is not None and not loop.gains.over_tuning:
            yield ("gains",), "cannot stand beside tuning; keep gains to fix them, or tuning to have them found"
    elif loop.controller != "flexible" and loop.mode != "manual" and not loop.watches:
        lacking = [key for key in ("model", "tuning") if getattr(loop, key, True) is None]
        if lacking:
            also = " with tuning" if len(lacking) == 2 else ""
            yield (lacking[0],), f"is missing; add it{also}, or give gains, or start in `mode: manual`"


def _has_output(loop: LoopConfig) -> Found:
    needing = loop.model_fields_set & NEED_AN_OUTPUT
    if needing and not loop.has_output:
        keys = listed(sorted(needing), "and")
        yield ("output",), f"is missing; add it, or leave out {keys} to only measure and alarm"


def _limits_another(loop: LoopConfig) -> Found:
    if not loop.output.overrides:
        return
    if loop.setpoint is None and not loop.remote_setpoint:
        yield ("setpoint",), "is missing; it is the PV at which this loop takes over"
    if loop.guard:
        yield ("guard",), "must be left out: the setpoint of a loop that limits another is its bound"
    if loop.after_fault == "manual":
        yield ("after_fault",), "must be resume: in manual, this loop would no longer follow its PV"


def _gain_signs(loop: LoopConfig) -> Found:
    if not (gains := loop.gains):
        return
    name, leading = ("ki", gains.ki) if gains.ki else ("kp", gains.kp)
    if not leading:
        yield ("gains",), "kp and ki must not both be 0; to hold the output still, use `mode: manual`"
        return
    for key, value in (("kp", gains.kp), ("kd", gains.kd)):
        if value and (value > 0) != (leading > 0):
            yield ("gains", key), f"must have the same sign as {name}, which is that of the process gain"
            return
    if wrong := wrong_sign(loop, leading):
        yield ("gains",), wrong


def wrong_sign(loop: LoopConfig, gain: float) -> str | None:
    """Why a controller with this gain cannot work on the loop's model."""
    if not (model := loop.model):
        return None
    rises = model.valve == "inlet" if isinstance(model, TankConfig) else model.gain > 0
    sign, effect = ("positive", "raises") if rises else ("negative", "lowers")
    wrong = f"must be {sign}, since in the model more output {effect} the PV; these would run away"
    return None if rises == (gain > 0) else wrong


def _only_for_pid(loop: LoopConfig) -> Found:
    if loop.controller == "pid":
        return
    message = f"is for `controller: pid`, not {loop.controller}; remove it, or change the controller"
    for key in ("setpoint_weight", "derivative_filter"):
        if getattr(loop, key, None) is not None:
            yield (key,), message
    if loop.gains and loop.gains.kd:
        yield ("gains", "td" if loop.gains.td else "kd"), message


def _smith(loop: LoopConfig) -> Found:
    if loop.controller == "smith" and loop.gains and loop.model is None:
        yield ("model",), "is missing; `controller: smith` predicts with it, also when the gains are fixed"


def _flexible(loop: LoopConfig) -> Found:
    if loop.controller != "flexible":
        if loop.auxiliaries:
            yield ("auxiliary",), f"is for `controller: flexible`, not {loop.controller}"
        return
    if getattr(loop, "gains", None):
        yield ("gains",), "cannot be fixed for `controller: flexible`; use `tuning: {lambda: ...}`"
    elif loop.mode != "manual":
        for key, advice in (("model", "the process from its primary output"), ("tuning", "`tuning: {lambda: ...}`")):
            if getattr(loop, key, True) is None:
                yield (key,), f"is missing; `controller: flexible` needs {advice}"
    if loop.output.pumps or loop.output.overrides:
        yield ("controller",), "cannot be flexible with `pumps` or `overrides`, which do not reach the auxiliaries"
    if not loop.auxiliaries:
        yield ("auxiliary",), "is missing; `controller: flexible` needs a high or a low auxiliary, or both"


def _auxiliaries(loop: LoopConfig) -> Found:
    for side, auxiliary in loop.auxiliaries.items():
        for key in ("loop", "overrides", "pumps"):
            if getattr(auxiliary.output, key):
                yield ("auxiliary", side, "output", key), "must be left out: only the primary output can have it"
        yield from inside(("auxiliary", side, "rest"), auxiliary.rest, auxiliary.output.range, "its output's range")
        yield from inside(("auxiliary", side, "start"), auxiliary.start, loop.output.range, "the primary's range")


def _guard(loop: LoopConfig) -> Found:
    if not (guard := loop.guard):
        return
    if guard.low is None and guard.high is None:
        yield ("guard",), "needs low, high or both"
    elif loop.controller == "flexible":
        yield ("guard",), "is not for `controller: flexible`: it cannot tell what the auxiliaries will do"
    elif guard.low is not None and guard.high is not None and guard.low >= guard.high:
        yield ("guard", "high"), f"must be above low, which is {shown(guard.low)}, not {shown(guard.high)}"
    else:
        for key, sign in (("low", -1), ("high", 1)):
            bound = getattr(guard, key)
            yield from inside(("guard", key), bound, loop.pv.range, "the PV's range")
            if bound is not None and loop.setpoint is not None and (bound - loop.setpoint) * sign <= 0:
                side = f"the guard, whose {key} is {shown(bound)}"
                yield ("setpoint",), f"must be inside {side}, not {shown(loop.setpoint)}"


def _guard_has_its_needs(loop: LoopConfig) -> Found:
    if loop.guard and loop.output.max_rate is None:
        yield ("output", "max_rate"), "is missing; the guard needs to know how fast the output may move"
    if loop.guard and loop.model is None and not loop.watch:
        yield ("model",), "is missing; the guard predicts with it, also when the gains are fixed"


def _track(loop: LoopConfig) -> Found:
    if loop.track and isinstance(loop.track.value, float):
        yield from inside(("track", "value"), loop.track.value, loop.output.range, "the output's range")


def _own_places(loop: LoopConfig) -> Found:
    def same(a: Address, b: Address) -> bool:
        return a.device is not None and (a.device, a.location.cells()) == (b.device, b.location.cells())

    if loop.pv.backup and same(loop.pv, loop.pv.backup):
        yield ("pv", "backup"), "is the same point as the PV; give the second transmitter's address"
    if loop.remote_setpoint and same(loop.pv, loop.remote_setpoint):
        yield ("remote_setpoint",), "is the same point as the PV, so the loop would chase itself"


def _cycles(loop: LoopConfig) -> Found:
    for keys, point in loop.points():
        if isinstance(point, Output) and point.pulse and point.pulse.cycle < 2 * loop.period:
            yield (*keys, "pulse", "cycle"), "must be at least two periods, as the point switches only in a scan"
        if isinstance(point, Output) and point.motor and point.motor.travel_time < 10 * loop.period:
            yield (*keys, "motor", "travel_time"), "must be at least ten periods, or each pulse is too large a move"


def _valve(loop: LoopConfig) -> Found:
    valve = loop.simulation.valve
    yield from valve_curve(("simulation", "valve", "curve"), valve.curve, loop.output.range)
    others = {"loop": "sets a loop", "overrides": "limits a loop", "pumps": "has pumps", "pulse": "pulses"}
    for key, words in others.items():
        if valve.model_fields_set and getattr(loop.output, key):
            yield ("simulation", "valve"), f"needs a valve, but this output {words}"


def _alarm_levels(loop: LoopConfig) -> Found:
    levels = [(key, getattr(loop.alarms, key, None)) for key in _LEVELS]
    for (lower, low), (upper, high) in pairwise((key, level) for key, level in levels if level is not None):
        if high <= low:
            yield ("alarms", upper), f"must be above {lower}, which is {shown(low)}, not {shown(high)}"


def _alarms_can_come(loop: LoopConfig) -> Found:
    ends = (*loop.pv.range, *map(loop.pv.conversion.forward, loop.pv.valid or ()))
    for key in _LEVELS:
        yield from inside(("alarms", key), getattr(loop.alarms, key), (min(ends), max(ends)), "the PV's range")
    yield from inside(("alarms", "deviation"), loop.alarms.deviation, (0, max(ends) - min(ends)), "the PV's span")


def _noise(loop: LoopConfig) -> Found:
    yield from inside(("pv", "noise"), loop.pv.noise, (0, abs(loop.pv.span)), "the PV's span")


def _same_units(loop: LoopConfig) -> Found:
    """A point that stands in for another is not converted. A unit that is only spelt otherwise has the same range."""
    track = loop.track and loop.track.value
    for keys, point, other in ((("pv", "backup"), loop.pv.backup, loop.pv), (("track", "value"), track, loop.output)):
        if not isinstance(point, Point) or point.range == other.range:
            continue
        named = point.unit and other.unit
        if point.unit != other.unit if named else not 0.1 < abs(point.span / other.span) < 10:
            mine, theirs = (f"{span(each.range)} {each.unit}".rstrip() for each in (point, other))
            advice = "give its range in the same unit, and scale it with raw"
            yield (*keys, "unit" if named else "range"), f"{mine} cannot stand in for {theirs}; {advice}"


def _initial(loop: LoopConfig) -> Found:
    initial = loop.simulation.initial
    yield from inside(("simulation", "initial", "pv"), initial.pv, loop.pv.range, "the PV's range")
    yield from inside(("simulation", "initial", "output"), initial.output, loop.output.range, "the output's range")


def _tuner_accepts(loop: LoopConfig) -> Found:
    reversed_range = any(point.range[0] > point.range[1] for point in (loop.pv, *loop.outputs))
    if reversed_range or (loop.auxiliaries and loop.controller != "flexible"):
        return  # already reported
    try:
        loop.problem()
        for model in filter(None, (loop.model, loop.simulation.plant)):
            loop.process(model)
    except ValueError as error:
        yield _placed(str(error))


def _placed(message: str) -> tuple[Keys, str]:
    """A message of the tuner starts with the key at fault, as seen from `tuning`."""
    start, _, rest = message.partition(" ")
    keys = tuple(start.rstrip(":,").split("."))
    if keys[0] in keys_of(TuningConfig) and not rest.startswith("or "):
        return ("tuning", *keys), rest
    if keys[0] in keys_of(LoopConfig):
        return keys, rest
    if keys[0] == "gain":  # a tank's, out of the range of numbers
        return ("model",), message
    return ("tuning",), message


def event_fits(event: Event, loop: LoopConfig) -> Found:
    if event.load is None and event.setpoint is None and event.fault is None:
        yield (), "does nothing; add load, setpoint or fault"
    elif event.duration is not None and event.fault in (None, "none"):
        yield ("duration",), "is only for a fault; to end a load or a setpoint change, add a second event"
    yield from inside(("setpoint",), event.setpoint, loop.pv.range, "the PV's range")
    if event.fault == "track" and not loop.track:
        yield ("fault",), "is track, but this loop has no `track` input to turn on"
    if event.fault == "pump" and not loop.output.pumps:
        yield ("fault",), "is pump, but this loop has no `pumps`"


RULES = (
    _period,
    _setpoint,
    _has_output,
    _has_gains,
    _limits_another,
    _gain_signs,
    _only_for_pid,
    _smith,
    _flexible,
    _auxiliaries,
    _guard,
    _guard_has_its_needs,
    _track,
    _own_places,
    _cycles,
    _valve,
    _alarm_levels,
    _alarms_can_come,
    _noise,
    _same_units,
    _initial,
    _tuner_accepts,
)
