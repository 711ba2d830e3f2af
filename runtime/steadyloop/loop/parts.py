"""What a loop is made of, by the keys of its section, and what those parts must know after a restart."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from steadyloop.config.loop import LoopConfig
from steadyloop.config.output import Output as OutputConfig
from steadyloop.control.feedforward import Feedforward
from steadyloop.control.law import Law
from steadyloop.loop.channel import Channel
from steadyloop.loop.measure.disturbance import Disturbance
from steadyloop.loop.measure.inputs import Sensor, Switch
from steadyloop.loop.measure.measurement import Measurement
from steadyloop.loop.output import Output
from steadyloop.loop.setpoint import Setpoint
from steadyloop.loop.sources.manual import Manual, Reach
from steadyloop.loop.sources.regulator import Regulator
from steadyloop.loop.sources.selector import Selector
from steadyloop.loop.sources.track import Track
from steadyloop.loop.stages import build_output, max_move
from steadyloop.loop.stages.cascade import Inner, InnerSetpoint
from steadyloop.loop.stages.limit import Limit
from steadyloop.terms.messages import Operating
from steadyloop.terms.signals import Cause, Kind

T = TypeVar("T")


class Parts:
    # With hundreds of loops, a scan mostly waits for memory. Slots and tuples keep each loop and its parts compact.
    __slots__ = (
        "_auxiliaries", "_feedforward", "_made", "_manuals", "_measurement", "_memory", "_parts",
        "_remembers", "_signal", "_track", "actuators", "cascade", "config", "inputs", "output", "outputs", "regulator",
        "selector", "setpoint",
    )  # fmt: skip

    def __init__(
        self, config: LoopConfig, operating: Operating, law: Law | None, inner: Inner | None, previous: "Parts | None"
    ) -> None:
        """After an edit of the file, `previous` is the loop as it was. Its parts whose keys are the same serve on."""
        self.config, self._memory, period = config, operating.memory, config.period
        self._made: dict[str, tuple[object, Any]] = {}

        def part(label: str, keys: object, make: Callable[[], T]) -> T:
            old = previous._made.get(label) if previous else None
            self._made[label] = old if old and old[0] == (period, keys) else ((period, keys), make())
            return cast(T, self._made[label][1])

        def output(label: str, point: OutputConfig, entry: float | None, inner: Inner | None) -> Output:
            memory = self._memory.get(label, {})
            low, high = memory.get("left", (None, None))
            first = low if low is not None and low == high else entry
            for old in previous.outputs if previous and not point.overrides else ():
                first = (
                    old.position if (old.point.location, old.point.range) == (point.location, point.range) else first
                )
            keys = (point, config.watch, config.has_output, point.pumps and config.band)
            return part(
                label, object() if inner else keys, lambda: build_output(label, point, config, inner, first, memory)
            )

        entries = [operating.manual_output, *operating.auxiliary, None, None]
        self.outputs = tuple(
            output(label, point, entry, inner if point.loop else None)
            for (label, point), entry in zip(config.labelled_outputs.items(), entries, strict=False)
        )
        self.output, self._auxiliaries = self.outputs[0], self.outputs[1:]
        self.cascade = self.output.drive if isinstance(self.output.drive, InnerSetpoint) else None
        if isinstance(limit := self.output.drive, Limit):
            limit.starts_in_auto = operating.mode != "manual"
        self.selector: Selector | None = None  # `wiring.join` gives one to a loop that others limit
        self._manuals = [
            Manual(config, each, entry if operating.mode == "manual" else None, self._memory.get(each.label, {}))
            for each, entry in zip(self.outputs, entries, strict=False)
        ]
        transmitters = config.pv.model_copy(update={"noise": None, "filter": 0.0, "filter_lags": 1}).__dict__
        self._measurement = part("PV", transmitters, lambda: Measurement(config, self._memory))
        self.setpoint = Setpoint(config, operating)
        self.setpoint.keep_inside(law)
        most, scatter = max_move(config.output, period, inner), self._measurement.transmitters[0].scatter
        self.regulator = Regulator(config, law, self.outputs, most, scatter)
        self._track = self._signal = self._feedforward = None
        if track := config.track:
            self._track = part("track", track, lambda: Track(track))
        if signal := config.feedforward:
            self._signal = part("feedforward signal", signal, lambda: Disturbance(signal, period))
            times = (signal.lead, signal.lag, signal.delay, period)
            self._feedforward = part("feedforward", signal, lambda: Feedforward(signal.gain, *times))

        signals = [*filter(None, [self._signal, self.setpoint.remote]), *(self._track.inputs if self._track else ())]
        on_outputs = [point for each in self.outputs for point in each.drive.points if not isinstance(point, Channel)]
        self.inputs: list[Sensor | Switch] = [*self._measurement.transmitters, *signals, *on_outputs]
        self.actuators = [channel for each in self.outputs for channel in each.channels]
        parts: tuple[Any, ...] = (
            *self._measurement.parts,
            self.regulator,
            self.output.drive,
            *map(_Auxiliary, self._auxiliaries),
            *(part for each in self.outputs for part in each.drive.parts),
            *signals,
            *filter(None, [self._track]),
        )
        local = tuple(part for part in parts if part is not self.setpoint.remote)
        in_manual = (*(part for part in local if getattr(part, "in_manual", True)), *self._manuals)
        #: Whatever may have a cause, in each mode.
        self._parts = {"cascade": (*parts, self.setpoint), "auto": local, "manual": in_manual}
        self._remembers = any(each.drive.active for each in self.outputs)

    @property
    def io_errors(self) -> int:
        return sum(each.errors for each in self.inputs) + sum(each.errors for each in self.actuators)

    def _details(self) -> dict[str, Any] | None:
        remote, selector = self.setpoint.remote, self.selector
        details: dict[str, Any] = {"remote": remote.value} if remote else {}
        return details | ({"limited_by": selector.limited_by} if selector else {}) | self.output.drive.details() or None

    def _recall(self, *, stopped: bool, test: Reach | None) -> dict[str, Any]:
        """`Operating.memory`. Each output has `left`: the least and the most at which this loop may have left it."""
        memory = self._measurement.memory(stopped=stopped)
        for output, manual in zip(self.outputs, self._manuals, strict=True):
            left = manual.reach(stopped=stopped)
            if output.position is None:
                left = left or self._memory.get(output.label, {}).get("left")
            elif left and test and output is self.output and not stopped:
                left = test
            elif stopped and output.drive.forgets:
                left = left or (output.position, output.position)
            if kept := output.drive.memory() | ({"left": list(left)} if left and output.channels else {}):
                memory[output.label] = kept
        return memory


class _Auxiliary:
    """The loop goes on without an auxiliary output, so its causes have a kind of their own."""

    def __init__(self, output: Output) -> None:
        self._drive = output.drive

    @property
    def cause(self) -> Cause | None:
        cause = self._drive.cause
        return cause._replace(kind=Kind.AUXILIARY) if cause and cause.kind is not Kind.MOVED else None
