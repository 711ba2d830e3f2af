"""A process controller that finds the best gains within a plant's limits. `__all__` is the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from steadyloop.config.device import DeviceConfig, Location
    from steadyloop.control.guard import Guard
    from steadyloop.control.models import FirstOrder, Integrating, SecondOrder
    from steadyloop.interfaces.python import Simulation
    from steadyloop.terms.driver import Driver, Fault
    from steadyloop.tuning.problem import Infeasible, Limits, Weights
    from steadyloop.tuning.result import Tuning
    from steadyloop.tuning.tune import tune

__all__ = [
    "DeviceConfig",
    "Driver",
    "Fault",
    "FirstOrder",
    "Guard",
    "Infeasible",
    "Integrating",
    "Limits",
    "Location",
    "SecondOrder",
    "Simulation",
    "Tuning",
    "Weights",
    "tune",
]

# Names load on first use: the scan process imports this package too, and must not get scipy with it.
_HOMES = {
    "config.device": ("DeviceConfig", "Location"),
    "control.guard": ("Guard",),
    "control.models": ("FirstOrder", "Integrating", "SecondOrder"),
    "interfaces.python": ("Simulation",),
    "terms.driver": ("Driver", "Fault"),
    "tuning.problem": ("Infeasible", "Limits", "Weights"),
    "tuning.result": ("Tuning",),
    "tuning.tune": ("tune",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
