"""The loops' health for Prometheus."""

from collections.abc import Iterator
from math import nan
from typing import Any

from prometheus_client.core import GaugeMetricFamily, Metric

#: By the metric's name: the key in /api/health, the factor to the metric's unit, and its help.
_GAUGES = {
    "score": ("score", 1, "0 for a healthy loop, up to 100; 50 or more with an alarm on its health."),
    "cycle_period_seconds": ("period", 1, "The period of the loop's cycle; NaN without one."),
    "at_limit_ratio": ("at_limit", 1, "The share of the last day with the output at a limit."),
    "travel_per_second": ("travel", 1 / 3600, "The output's travel, over the last day."),
    "design_travel_per_second": ("design_travel", 1 / 3600, "The travel that the design expects at rest."),
    "reversals_per_second": ("reversals", 1 / 3600, "The output's reversals, over the last day."),
    "noise": ("noise", 1, "The standard deviation of the PV's noise, as measured."),
    "noise_exceeded": ("noise_exceeded", 1, "1 while there is more noise than the design allows for."),
}


def gauges(loops: dict[str, dict[str, Any]]) -> Iterator[Metric]:
    for name, (key, factor, text) in _GAUGES.items():
        family = GaugeMetricFamily(f"steadyloop_health_{name}", text, labels=["loop"])
        for loop, health in loops.items():
            family.add_metric([loop], nan if health[key] is None else health[key] * factor)
        yield family
    cycling = GaugeMetricFamily("steadyloop_health_cycling", "1 for each loop that cycles.", labels=["loop", "cause"])
    states = GaugeMetricFamily(
        "steadyloop_health_state_ratio", "The share of the last day in a state, if any.", labels=["loop", "state"]
    )
    for loop, health in loops.items():
        if health["oscillating"]:
            cycling.add_metric([loop, health["cause"]], 1)
        for state, share in health["states"].items():
            if share:
                states.add_metric([loop, state], share)
    yield from (cycling, states)
