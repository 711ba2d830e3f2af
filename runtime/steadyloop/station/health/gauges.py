"""The loops' health for Prometheus."""

from collections.abc import Iterable, Iterator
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


def gauge(name: str, text: str, labels: str, rows: Iterable[tuple[Any, ...]]) -> Metric:
    """Each row has a value for each word of `labels`, and then its own. None is NaN."""
    family = GaugeMetricFamily(f"steadyloop_{name}", text, labels=labels.split())
    for *names, value in rows:
        family.add_metric(names, nan if value is None else value)
    return family


def gauges(loops: dict[str, dict[str, Any]]) -> Iterator[Metric]:
    for name, (key, factor, text) in _GAUGES.items():
        values = ((loop, health[key] and health[key] * factor) for loop, health in loops.items())
        yield gauge(f"health_{name}", text, "loop", values)
    cycling = ((loop, health["cause"], 1) for loop, health in loops.items() if health["oscillating"])
    yield gauge("health_cycling", "1 for each loop that cycles.", "loop cause", cycling)
    states = ((loop, state, share) for loop in loops for state, share in loops[loop]["states"].items() if share)
    yield gauge("health_state_ratio", "The share of the last day in a state, if any.", "loop state", states)
