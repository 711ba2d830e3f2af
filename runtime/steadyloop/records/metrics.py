"""The metrics for Prometheus, computed when it asks."""

import asyncio
import itertools
import time
from collections import Counter
from collections.abc import Callable, Iterator
from importlib.metadata import version

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from steadyloop.alarms.alarm import Alarm
from steadyloop.records.alarms import Alarms
from steadyloop.records.database import Database
from steadyloop.records.notify import Notifier
from steadyloop.station.health import Health
from steadyloop.station.health.gauges import gauge
from steadyloop.station.requests import Change
from steadyloop.station.station import LoopState, Station
from steadyloop.terms.alarms import ALARM_OF
from steadyloop.terms.messages import LATENESS_BUCKETS, Sample
from steadyloop.terms.signals import MODES, STATES, Kind, by_kind

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
# With more than a few loops, the text serves for a while, so that eager scrapers cannot keep a core busy.
_FEW = 50
_REUSE = 0.01  # s for each loop
_FAULTS = ALARM_OF.keys() - {Kind.GUARD, Kind.GUARD_FAILING}
_BOUNDS = (*map(str, LATENESS_BUCKETS), "+Inf")


def _has_fault(sample: Sample) -> bool:
    """A loop that tracks, tests or waits for its inner loop has a cause, but nothing is wrong with it."""
    return not _FAULTS.isdisjoint(by_kind(sample.causes))


_LIVE: dict[str, tuple[str, Callable[[Sample], float | None]]] = {
    "pv": ("The measurement; NaN while it is bad.", lambda sample: sample.pv),
    "setpoint": ("What the loop controls to now.", lambda sample: sample.setpoint),
    "output": ("The output; NaN while it cannot be read.", lambda sample: sample.output),
    "fault": ("1 while the loop's status names a fault.", _has_fault),
    "saturated": ("1 while control wants more than the output can give.", lambda sample: sample.saturated),
}


class Metrics(Collector):
    def __init__(
        self, station: Station, alarms: Alarms, notifier: Notifier, health: Health, files: dict[str, Database]
    ) -> None:
        self._station = station
        self._alarms = alarms
        self._notifier = notifier
        self._health = health
        self._files = files
        self._counts: Counter[tuple[str, str]] = Counter()
        self._faulty: set[str] = set()
        self._version = version("steadyloop")
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        self._scrape: asyncio.Task[bytes] | None = None
        self._good_until = 0.0
        station.on_samples.append(self._take_samples)
        station.on_change.append(self._take_change)
        alarms.listeners.append(self._take_alarm)

    async def text(self) -> bytes:
        """Made in a thread, as hundreds of loops take a while. Requests that come meanwhile share it."""
        if self._scrape is None or (self._scrape.done() and time.monotonic() >= self._good_until):
            self._scrape = asyncio.create_task(asyncio.to_thread(self._generate))
        return await asyncio.shield(self._scrape)

    def _generate(self) -> bytes:
        text = generate_latest(self._registry)
        loops = len(self._station.loops)
        self._good_until = time.monotonic() + _REUSE * loops if loops > _FEW else 0
        return text

    def collect(self) -> Iterator[Metric]:
        station, counts = self._station, self._counts
        loops = station.loops.values()
        running = station.scan_running

        def of_loops(name: str, text: str, value: Callable[[LoopState], float | None]) -> Metric:
            return gauge(name, text, "loop", ((loop.name, value(loop)) for loop in loops))

        def counter(name: str, text: str, value: Callable[[LoopState], float]) -> Metric:
            family = CounterMetricFamily(f"steadyloop_{name}", text, labels=["loop"])
            for loop in loops:
                family.add_metric([loop.name], value(loop))
            return family

        yield gauge("info", "Always 1.", "version simulated", [(self._version, str(station.simulated).lower(), 1)])
        yield gauge("scan_running", "1 while the scan reports.", "", [(running,)])
        failing = ((name, file.problem is not None) for name, file in self._files.items())
        yield gauge("storage_failing", "1 while a file cannot be written.", "file", failing)
        yield gauge("notify_failing", "Targets that messages cannot be sent to.", "", [(len(self._notifier.problems),)])

        for name, (text, read) in _LIVE.items():
            values = ((loop.name, read(loop.sample) if loop.sample and running else None) for loop in loops)
            yield gauge(name, text, "loop", values)
        for key, text in (("running", "1 while a pump runs."), ("hours", "How long a pump has run.")):
            pumps = (
                (loop.name, str(number), pump[key] if running else None)
                for loop in loops
                for number, pump in enumerate(((loop.sample and loop.sample.details) or {}).get("pumps", ()), 1)
            )
            yield gauge(f"pump_{key}", text, "loop pump", pumps)

        yield of_loops("mode", "0 manual, 1 auto, 2 cascade.", lambda loop: MODES.index(loop.mode))
        states = ", ".join(f"{place} {name}" for place, name in enumerate(STATES))
        yield of_loops("state", f"{states}.", lambda loop: STATES.index(station.state_of(loop)))
        yield of_loops("period_seconds", "Time between scans.", lambda loop: loop.config.period)

        alarms = [alarm for loop in loops for alarm in self._alarms.of(loop.name)]
        active = ((each.loop, each.name, each.priority, 1) for each in alarms if each.active and not each.shelved)
        yield gauge("alarm_active", "1 for each active alarm that is not shelved.", "loop alarm priority", active)
        shelved = ((each.loop, each.name, 1) for each in alarms if each.shelved)
        yield gauge("alarm_shelved", "1 for each shelved alarm.", "loop alarm", shelved)
        waiting = Counter(each.loop for each in alarms if not each.acknowledged)
        yield of_loops("alarms_unacknowledged", "Alarms that wait for an operator.", lambda loop: waiting[loop.name])

        lateness = HistogramMetricFamily("steadyloop_scan_lateness_seconds", "How late scans began.", labels=["loop"])
        for loop in loops:
            timing = loop.timing
            buckets = zip(_BOUNDS, itertools.accumulate(timing.lateness if timing else [0] * len(_BOUNDS)), strict=True)
            lateness.add_metric([loop.name], list(buckets), timing.lateness_sum if timing else 0)
        yield lateness

        yield counter("scans", "Scans that ran.", lambda loop: loop.timing.scans if loop.timing else 0)
        yield counter(
            "scan_overruns", "Deadlines that were missed.", lambda loop: loop.timing.overruns if loop.timing else 0
        )
        yield counter("io_errors", "Reads and writes that failed.", lambda loop: loop.io_errors)
        yield counter("faults", "Times that a fault began.", lambda loop: counts[loop.name, "faults"])
        yield counter("alarms", "Alarms that were raised.", lambda loop: counts[loop.name, "alarms"])
        yield counter("limits_broken", "Tuning limits broken on the plant.", lambda loop: counts[loop.name, "limits"])
        yield counter("retunes", "Retunes that were accepted.", lambda loop: counts[loop.name, "retunes"])
        yield counter("retunes_refused", "Retunes that were refused.", lambda loop: counts[loop.name, "refused"])
        yield CounterMetricFamily("steadyloop_refusals", "Requests that were refused.", counts["", "refusals"])
        yield from self._health.collect()

    def _take_samples(self, samples: list[Sample]) -> None:
        faulty = self._faulty
        for sample in samples:
            if sample.causes and _has_fault(sample):
                self._counts[sample.loop, "faults"] += sample.loop not in faulty
                faulty.add(sample.loop)
            elif faulty:
                faulty.discard(sample.loop)

    def _take_change(self, change: Change) -> None:
        self._counts["", "refusals"] += change.refusal is not None
        if change.what == "retune" and change.loop in self._station.loops:
            self._counts[change.loop, "retunes" if change.refusal is None else "refused"] += 1

    def _take_alarm(self, alarm: Alarm) -> None:
        if alarm.active and not alarm.acknowledged:
            self._counts[alarm.loop, "alarms"] += 1
            self._counts[alarm.loop, "limits"] += alarm.name.startswith("limit_")
