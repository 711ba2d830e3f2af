"""What in a loop's file lies outside the tuner's problem, and so qualifies or voids "limits kept"."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, replace
from typing import NamedTuple

from steadyloop.config.loop import LoopConfig
from steadyloop.control.models import Integrating
from steadyloop.terms.wording import duration, figure, listed
from steadyloop.tuning.assessment import jumps
from steadyloop.tuning.bands import at_rest
from steadyloop.tuning.guarding import EXACT, Follower
from steadyloop.tuning.result import Tuning
from steadyloop.tuning.scales import first_order_form

_GUARD_AHEAD = 1.5  # the guard leaves an upset alone if its bound is this many times as far as the PV goes
_SLIGHT, _GROSS = 0.01, 0.25  # of a limit, for noise bands: they are about three times what a run shows


class Reservation(NamedTuple):
    """With a `condition`, the limits are kept on that condition. Without one, they are not promised."""

    warning: str = ""  # empty where the tuner or `cautions` gives its own
    condition: str = ""


def reservations(
    loop: LoopConfig, tuning: Tuning, follower: Follower, limiters: Sequence[str]
) -> Iterator[Reservation]:
    """`limiters` are the loops that override this one."""
    if limiters:
        yield Reservation(f"The limits and the guard do not hold while {listed(limiters)} limits the output.")
    yield from _pumps(loop, tuning)
    yield from _room(loop, tuning, follower)
    yield from _bounds(loop, tuning, follower)
    yield from _inner_loop(loop, tuning, follower)
    if tuning.problem.limits.given().keys() - {"sensitivity"}:
        yield from _roughness(loop, tuning)
        yield from _equipment(loop, tuning)


def output_room(loop: LoopConfig, follower: Follower) -> tuple[tuple[float, float], float | None]:
    """Between which ends the output really moves, and its working point, if the file gives one."""
    low, high = loop.output.control_range
    start = loop.simulation.initial.output if follower.start is None else follower.start
    return (max(low, follower.low), min(high, follower.high)), start


def _room(loop: LoopConfig, tuning: Tuning, follower: Follower) -> Iterator[Reservation]:
    """The gains fit the output's span. The step may go either way, from anywhere in it. Auxiliaries add to it."""
    ((low, high), start), move = output_room(loop, follower), 0.0 if loop.auxiliaries else tuning.peaks.output or 0.0
    output = loop.working_point(follower)[1]
    if move > max(min(high - output, output - low), 0.0):
        condition = f"if the output has room to move by {figure(move, loop.output.unit, 3)}"
        yield Reservation(condition=condition if start is None else "")


def _bounds(loop: LoopConfig, tuning: Tuning, follower: Follower) -> Iterator[Reservation]:
    """Where the design's load carries the PV."""
    if (deviation := tuning.peaks.deviation) is None:
        return
    setpoint, limits = loop.working_point(follower)[0], tuning.problem.limits
    guard = {"guard.low": loop.guard.low, "guard.high": loop.guard.high} if loop.guard else {}
    others = {"alarms.low_low": loop.alarms.low_low, "alarms.high_high": loop.alarms.high_high}
    others["pv.range"] = min(loop.pv.range, key=lambda end: abs(end - setpoint))
    rooms = {key: abs(bound - setpoint) for key, bound in (guard | others).items() if bound is not None}
    nearest = min(rooms, key=rooms.__getitem__)
    where = f"load_step carries the PV {deviation:.3g} from the setpoint, and {nearest} is {rooms[nearest]:.3g} away."
    if nearest not in guard and deviation > rooms[nearest]:
        yield Reservation(f"{where} Set limits.deviation to less than that.")
    elif nearest in guard and (limits.output or limits.output_rate) and _GUARD_AHEAD * deviation > rooms[nearest]:
        text = f"{where} The guard may then take over, and it does not keep the limits on the output."
        yield Reservation(text, "" if deviation > rooms[nearest] else "unless the guard takes over")
    slope = first_order_form(tuning.problem.model)[1] * abs(tuning.problem.load_step or 0.0)
    if loop.pv.max_rate and min(slope, deviation / loop.period) > loop.pv.max_rate:
        yield Reservation(f"load_step moves the PV by up to {slope:.3g} a second, which pv.max_rate takes for a fault.")


def _inner_loop(loop: LoopConfig, tuning: Tuning, follower: Follower) -> Iterator[Reservation]:
    if not (inner := loop.output.loop or loop.output.overrides):
        return
    if follower is EXACT:
        yield Reservation(f"{inner} has no gains yet, so nobody knows how it follows this loop.")
    elif (rate := tuning.peaks.output_rate or 0.0) > follower.max_rate:
        yield Reservation(
            f"The output moves by up to {rate:.3g} a second, and {inner} can follow only {follower.max_rate:.3g}. "
            + (
                "Give this loop that as its output.max_rate."
                if loop.output.loop
                else "Lower limits.output_rate to that."
            )
        )
    elif loop.output.overrides:
        yield Reservation(condition=f"while it has the output of {inner}")
    elif follower.delay > tuning.problem.model.dead_time * (1 + tuning.problem.uncertainty) + loop.period:
        yield Reservation(f"{inner} follows {duration(follower.delay)} late. Add that to this loop's model.dead_time.")
    else:
        yield Reservation(condition=f"if model.dead_time includes the lag of {inner}, {duration(follower.delay)}")


def _pumps(loop: LoopConfig, tuning: Tuning) -> Iterator[Reservation]:
    if not loop.output.pumps:
        return
    table, (low, high), model = loop.output.pump_table, loop.output.control_range, tuning.problem.model
    gaps = [(table.ends(count)[1], table.ends(count + 1)[0]) for count in range(table.most)]
    if gaps := [(below, above) for below, above in gaps if max(below, low) < min(above, high)]:
        flows = listed([f"{below:g} to {figure(above, loop.output.unit)}" for below, above in gaps])
        text = (
            f"No number of pumps gives {flows}. There they start and stop, the PV swings by "
            f"{figure(loop.band, loop.pv.unit)} each way, and the limits do not hold."
        )
        if isinstance(model, Integrating):  # a cycle is shortest in the middle of a gap
            starts = 86400 * abs(model.gain) * max(above - below for below, above in gaps) / (8 * loop.band)
            text += f" That is up to {starts:.0f} starts a day."
        if loop.guard and loop.output.staging and loop.output.staging.min_off:
            text += " The guard holds no load while the pumps must wait for min_off."
        yield Reservation(text)


def _roughness(loop: LoopConfig, tuning: Tuning) -> Iterator[Reservation]:
    """Without `pv.noise`, the tuner takes the points to be exact. `simulation.noise` may also be larger."""
    ideal = replace(tuning.problem, clamps=())
    noise = max(loop.simulated_noise, ideal.pv_noise or 0.0)
    real = replace(ideal, pv_noise=noise, pv_step=loop.pv.count, output_step=loop.output.count_in_demand)
    if real.limits.output_rate and jumps(real, tuning.reached["output_rate"]):
        yield Reservation(condition="with output_rate in the mean")
    if real == ideal or not (noise or real.pv_step or real.output_step):
        return
    bands = (astuple(at_rest(problem, tuning.law)[0]) for problem in (real, ideal))
    pv, output, rate = (more - less for more, less in zip(*bands, strict=True))
    added, over = {"deviation": pv, "overshoot": pv, "output": output, "output_rate": rate}, {}
    for name, limit in ideal.limits.given().items():
        if name in added:
            scale = max(limit, abs(ideal.setpoint_step or 0.0)) if name == "overshoot" else limit
            over[name] = (real.after_rounding(name, tuning.reached[name] + added[name]) - limit) / scale
    if names := [name for name, share in over.items() if share > _SLIGHT]:
        cause = f"noise of {noise:.3g}" if noise > (ideal.pv_noise or 0.0) else "the points' whole counts"
        yield Reservation(
            f"With {cause}, the loop may pass the limit on {listed(names, 'and')}. Set pv.noise to the reading's "
            "noise, even if that is 0, and leave pv.filter out: the tuner then allows for both.",
            f"apart from {cause}" * (max(over.values()) < _GROSS),
        )


def _equipment(loop: LoopConfig, tuning: Tuning) -> Iterator[Reservation]:
    problem = tuning.problem
    if loop.feedforward:
        faster = (problem.limits.output_rate or float("inf")) < problem.most("output_rate")
        text = "limits.output_rate does not hold feedforward's moves back: set output.max_rate for that."
        yield Reservation(text * faster, "for a load that feedforward does not see")
    if loop.auxiliaries:
        yield Reservation(condition="on the models as given, from the middle of the output's range")
    unknown = []
    for side, auxiliary in loop.auxiliaries.items():
        rates = [clamp for clamp in auxiliary.output.clamps() if clamp.peak == "output_rate"]
        unknown += [f"auxiliary.{side}.{each.key}" for each in rates]
        unknown += [f"auxiliary.{side}.{each.key}" for each in auxiliary.output.stages(loop.period)]
    if unknown:
        yield Reservation(f"The tuner cannot allow for all that {listed(unknown, 'and')} may do. Use simulate.")
