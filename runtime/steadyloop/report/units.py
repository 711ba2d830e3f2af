"""Figures as people read them, with their units."""

from steadyloop.config.loop import LoopConfig
from steadyloop.config.process import TankConfig
from steadyloop.terms.keys import KEYS
from steadyloop.terms.wording import figure

_KEYS = {name.removeprefix("limits."): key for name, key in KEYS.items() if "limits." in name or name.endswith("_step")}
_KEYS["guard"] = KEYS["guard.high"]  # how far a simulated PV went past a bound


def units_of(loop: LoopConfig) -> dict[str, str]:
    """By the name of each step, limit and peak."""
    return {name: key.unit_in(loop.pv.unit, loop.output.unit) for name, key in _KEYS.items()}


def tank_scales(loop: LoopConfig) -> dict[str, tuple[float, str]]:
    """For a tank, the factor that turns each step and limit into metres or m³/h, and that unit. Else empty."""
    if not isinstance(tank := loop.model, TankConfig):
        return {}
    level, flow = tank.span / loop.pv.span, tank.max_flow / loop.output.span
    scales = {"{pv}": (level, "m"), "{output}": (flow, "m³/h"), "{output}/s": (flow, "m³/h/s")}
    return {name: scales[key.unit] for name, key in _KEYS.items() if key.unit in scales}


def quantity(loop: LoopConfig, name: str, value: float | None, digits: int = 4) -> str:
    """A step, peak or limit in the loop's units, and for a tank in its own too: `5 % (0.1 m)`."""
    unit = units_of(loop)[name]
    scale, in_tank = tank_scales(loop).get(name, (1.0, unit))
    if value is None or in_tank == unit:
        return figure(value, unit, digits)
    return f"{figure(value, unit, digits)} ({figure(value * scale, in_tank)})"
