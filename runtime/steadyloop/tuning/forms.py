"""Gains in the forms that people type into a PLC. Standard library only."""

from dataclasses import dataclass
from math import inf

from steadyloop.control.law import Law


@dataclass(frozen=True)
class PlcForms:
    """`output = gain·(e + ∫e/ti + td·de/dt)`, with PV and output each in percent of its range.

    The parallel form is the law's own kp, ki and kd. With a kp of 0 only that form exists: the times are then None.
    """

    gain: float  # never negative: `action` has the sign
    proportional_band: float  # %
    ti_seconds: float | None
    ti_minutes: float | None
    td_seconds: float | None
    td_minutes: float | None
    action: str  # reverse: the output falls when the PV rises; or direct
    note: str  # how to set the block up, so that these numbers give the same loop


def plc_forms(law: Law, pv_span: float, output_span: float) -> PlcForms:
    gain = abs(law.kp) * pv_span / output_span
    ti = (law.kp / law.ki if law.ki else inf) if law.kp else None
    td = abs(law.kd / law.kp) if law.kp else None
    note = "P and D act on the PV alone" if law.kd else "P acts on the PV alone"
    note += ", not on the error: set the block's setpoint weight to 0."
    if law.controller == "flexible":
        note = "These are the gains of the primary's PI."
    elif law.setpoint_weight:
        note = f"Set the block's setpoint weight for P to {law.setpoint_weight:g}. D acts on the PV alone."
    if law.model and law.model.dead_time:
        note += " The gains need the Smith predictor: a plain PID block may be unstable with them."
    if law.filter_lags == 2:
        note += " Filter the PV as shown, or noise will work the valve hard."
    return PlcForms(
        gain=gain,
        proportional_band=100 / gain if gain else inf,
        ti_seconds=ti,
        ti_minutes=None if ti is None else ti / 60,
        td_seconds=td,
        td_minutes=None if td is None else td / 60,
        action="reverse" if (law.kp or law.ki) > 0 else "direct",
        note=note,
    )
