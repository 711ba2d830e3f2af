"""What the service knows of the running loops. Faces and records read it; only commands change it."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from steadyloop.config.cascades import outer_loops
from steadyloop.config.load import ConfigFile
from steadyloop.config.loop import LoopConfig
from steadyloop.config.records import AlarmsConfig
from steadyloop.config.schema import Config
from steadyloop.settings.design import Design, designed
from steadyloop.settings.settings import Settings
from steadyloop.station.requests import Change, Reason, Refusal
from steadyloop.station.rows import Rows, Sorter
from steadyloop.terms.messages import Sample, Timing
from steadyloop.terms.signals import Mode, State

if TYPE_CHECKING:
    from steadyloop.identify.fit import Fit

log = logging.getLogger(__name__)
T = TypeVar("T")

SCAN_SILENCE = 1.5  # s without a message, after which the scan counts as stopped


@dataclass(frozen=True)
class BumpTestState:
    """The running bump test, or the last one."""

    running: bool = False
    progress: float = 0.0  # from 0 to 1
    message: str = ""  # the phase, and afterwards the result
    fit: "Fit | None" = None
    drafts: Design | None = None  # what the fit put in the drafts


@dataclass
class LoopState:
    name: str
    config: LoopConfig
    settings: Settings  # replaced whole on each change
    outer: str | None  # the loop that sets this one's setpoint in cascade
    sample: Sample | None = None  # the latest
    timing: Timing | None = None
    io_errors: int = 0
    retune_result: str = ""
    bump_test: BumpTestState = field(default_factory=BumpTestState)
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)  # held while the settings change
    unstored: str | None = None  # why settings that are in force could not be stored
    _designed: tuple[LoopConfig, Design, LoopConfig] | None = None  # `in_force`, after what it was made from

    @property
    def problems(self) -> dict[str, str]:
        """The alarms that come from the store, each with its message."""
        problems = {}
        if self.settings.lost:
            problems["state_lost"] = (
                "The stored settings were damaged or missing, so the loop started in manual with the file's values. "
                "Check its setpoint and gains, and then choose its mode."
            )
        if self.settings.forced:
            problems["forced_manual"] = self.settings.forced
        if self.settings.doubt:
            problems["unsound_gains"] = self.settings.doubt
        if self.unstored:
            problems["not_stored"] = f"A change is in force but not stored, so a restart would lose it: {self.unstored}"
        return problems

    @property
    def state(self) -> State:
        """As of the latest scan. `Station.state_of` also knows whether the scan still runs."""
        return self.sample.state if self.sample else "stopped"

    @property
    def in_force(self) -> LoopConfig:
        """`config`, with what was changed while the loop ran."""
        config, applied = self.config, self.settings.applied
        if self._designed is None or self._designed[0] is not config or self._designed[1] is not applied:
            self._designed = config, applied, designed(config, applied)
        return self._designed[2]

    @property
    def alarms(self) -> AlarmsConfig:
        """The file's section, with the levels that are in force."""
        return self.in_force.alarms

    @property
    def ratio(self) -> float | None:
        """None for a loop with no remote setpoint."""
        remote, ratio = self.config.remote_setpoint, self.settings.operating.ratio
        return None if remote is None else remote.ratio if ratio is None else ratio

    @property
    def mode(self) -> Mode:
        return self.settings.operating.mode

    @property
    def setpoint(self) -> float | None:
        """The operator's value, or in cascade the one that the loop is given."""
        return self.sample.setpoint if self.sample and self.mode == "cascade" else self.settings.operating.setpoint


@dataclass(frozen=True)
class Reloaded:
    """The loops that an edit of the file has touched, by name."""

    added: tuple[str, ...] = ()
    edited: tuple[str, ...] = ()  # each keeps its `LoopState`, which has the new `config` and `settings`
    removed: tuple[str, ...] = ()
    renamed: Mapping[str, str] = field(default_factory=dict)  # from each new name to the old. Both are also above


class Station:
    """Listeners are called on the event loop, and must be quick."""

    def __init__(
        self, config: Config, settings: dict[str, Settings], *, simulated: bool = False, file: ConfigFile | None = None
    ) -> None:
        self.config = config
        #: As it was loaded. Under --simulate, `config` has other devices and another `state_dir`.
        self.file = file
        self.simulated = simulated
        outer = outer_loops(config)
        self.loops = {
            name: LoopState(name, loop, settings[name], outer.get(name)) for name, loop in config.loops.items()
        }
        #: What is wrong beside the loops, by the key of the file that it is about.
        self.problems: dict[str, str] = {}
        #: By a command's name: what carries it out, given an `Order` and the arguments. It answers with a message.
        self.handlers: dict[str, Callable[..., Awaitable[str | None]]] = {}
        #: Called with each batch of samples, some ten times a second.
        self.on_samples: list[Callable[[list[Sample]], None]] = [lambda samples: self.sorter.take(samples)]
        #: Called with the same as each loop's rows, up to two seconds later. They must not be altered.
        self.on_rows: list[Callable[[dict[str, Rows]], None]] = []
        self.sorter = Sorter(config.loops, partial(self._tell, self.on_rows))
        #: Called with each attempt at a change, refusals included.
        self.on_change: list[Callable[[Change], None]] = []
        #: Called when a loop's settings, problems, retune_result or bump_test change, before that is acknowledged.
        self.on_update: list[Callable[[LoopState], None]] = []
        #: Called when an edited file is in force. `config`, with its users, and `loops` are then the new ones.
        self.on_reload: list[Callable[[Reloaded], None]] = []
        self._heard = -SCAN_SILENCE + time.monotonic()
        self._failed: set[object] = set()

    @property
    def scan_running(self) -> bool:
        """While False, every live value is stale."""
        return time.monotonic() - self._heard < SCAN_SILENCE

    def has(self, loop: LoopState) -> bool:
        """False once a reload has removed it."""
        return self.loops.get(loop.name) is loop

    def state_of(self, loop: LoopState) -> State:
        return loop.state if self.scan_running else "stopped"

    def loop(self, name: str) -> LoopState:
        if name not in self.loops:
            raise Refusal(Reason.UNKNOWN, "there is no such loop")
        return self.loops[name]

    def reload(self, config: Config, settings: dict[str, Settings], former: Mapping[str, str] = {}) -> None:
        """Take up an edited file. `settings` are those of the loops that were added or edited. See `Switch.former`."""
        old, outer = self.loops, outer_loops(config)
        news = Reloaded(
            added=tuple(name for name in config.loops if name not in old),
            edited=tuple(name for name in settings if name in old),
            removed=tuple(name for name in old if name not in config.loops),
            renamed={name: then for name, then in former.items() if name != then},
        )
        self.sorter.sort()
        self.config, self.sorter = config, Sorter(config.loops, partial(self._tell, self.on_rows))
        self.loops = {
            name: old.get(name) or LoopState(name, loop, settings[name], None) for name, loop in config.loops.items()
        }
        for name, loop in self.loops.items():
            loop.config, loop.outer = config.loops[name], outer.get(name)
            loop.settings = settings.get(name, loop.settings)
        self._tell(self.on_reload, news)

    def take_samples(self, samples: list[Sample]) -> None:
        self._heard = time.monotonic()
        loops = self.loops
        samples = [sample for sample in samples if sample.loop in loops]  # in a reload, the scan switches first
        for sample in samples:
            loops[sample.loop].sample = sample
        self._tell(self.on_samples, samples)

    def take_timings(self, timings: Iterable[Timing]) -> None:
        for timing in timings:
            for name, io_errors in zip(timing.loops, timing.io_errors, strict=True):
                if loop := self.loops.get(name):
                    loop.timing, loop.io_errors = timing, io_errors

    def record(self, change: Change) -> None:
        """Put an attempt in the log and the audit trail."""
        who = f"{change.actor.name!r} ({change.actor.door})"
        what = f"{change.loop}: {change.what}" if change.loop else change.what
        if change.refusal is None:
            values = " -> ".join(filter(None, (change.old, change.new)))
            log.info("%s by %s%s", what, who, values and f": {values}")
        else:
            log.warning("%s by %s refused: %s", what, who, change.refusal)
        self._tell(self.on_change, change)

    def updated(self, loop: LoopState) -> None:
        if self.has(loop):
            self._tell(self.on_update, loop)

    def _tell(self, listeners: list[Callable[[T], None]], news: T) -> None:
        for listener in listeners:
            try:
                listener(news)
            except Exception:
                if listener not in self._failed:
                    self._failed.add(listener)
                    log.exception("a part of the service failed; the others go on")
