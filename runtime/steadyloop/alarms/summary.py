"""The alarms of all loops. It reads no clock, so it serves the running station and a simulation alike."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from steadyloop.alarms.alarm import Alarm, alarm_values, device_alarm
from steadyloop.alarms.conditions import Conditions
from steadyloop.config.loop import LoopConfig
from steadyloop.config.records import AlarmsConfig
from steadyloop.control.law import Law
from steadyloop.terms.alarms import ALARMS, PRIORITIES
from steadyloop.terms.messages import Sample
from steadyloop.terms.signals import Kind, cause_at
from steadyloop.tuning.problem import Problem

_RANKS = {name: rank for rank, name in enumerate(ALARMS)}
_UNANSWERED = cause_at("PV", Kind.NO_RESPONSE, "it does not answer the output; check the pump and the valve")


class AlarmSummary:
    def __init__(self) -> None:
        self._conditions: dict[str, Conditions] = {}
        self._listed: dict[str, dict[str, Alarm]] = {}
        self._under: dict[str, dict[tuple[str, str], Alarm]] = {}  # those with a device, by that device
        self._unanswered: set[str] = set()  # the loops with `no_response` active

    def watch(
        self,
        loop: str,
        config: LoopConfig,
        problem: Problem | None,
        law: Law | None,
        levels: AlarmsConfig | None = None,
    ) -> None:
        """Take up a loop, or what has changed in it. `levels` stands in for the file's `alarms`."""
        levels, conditions = levels or config.alarms, self._conditions.get(loop)
        if conditions is None or (conditions.config, conditions.levels) != (config, levels):
            conditions = self._conditions[loop] = Conditions(config, levels, partial(self.report, loop))
            for alarm in list(self._listed.setdefault(loop, {}).values()):
                if alarm.name not in conditions.names:
                    self._switch_off(alarm)
                elif alarm.active:
                    conditions.assume(alarm.name)
        conditions.follow_design(problem, law)

    def forget(self, loop: str) -> None:
        for alarm in self.of(loop):
            self._switch_off(alarm)
        del self._conditions[loop], self._listed[loop]

    def check(self, samples: Iterable[Sample]) -> None:
        """Every scan of every loop must pass here, since delays are counted in scans."""
        conditions = self._conditions
        for sample in samples:
            conditions[sample.loop].check(sample)

    def explained(self, sample: Sample) -> Sample:
        """The sample to show. Its status is not `ok` while the loop has lost its hold on the PV."""
        if sample.loop in self._unanswered and not sample.causes:
            return sample._replace(status=_UNANSWERED.text, causes=(_UNANSWERED,))
        return sample

    def report(
        self, loop: str, name: str, message: str | None, when: float | None, devices: Sequence[str] = ()
    ) -> None:
        """A condition is there, with its message and its silent `devices`, or has gone. Only a scan has a `when`."""
        if message is None and name not in self._listed[loop]:
            return
        before = self._listed[loop].get(name) or Alarm(loop, name)
        if message is None:
            if before.active:
                self._change(before, replace(before, active=False), when)
        elif before.active and before.device in (None, *devices):
            self._list(replace(before, message=message))
        elif name in self._conditions[loop].names:  # which includes a fault that is left when its device is back
            device = devices[0] if devices else None
            other = next((each for each in self._members(device) if each.active and not each.shelved), None)
            known = replace(before, device=device).shelved or (other is not None and other.acknowledged)
            alarm = replace(before, active=True, acknowledged=known, message=message, device=device)
            self._change(before, replace(alarm, since=when or 0.0, count=before.count + 1), when)

    def names(self, loop: str) -> list[str]:
        """The alarms that this loop can raise, now or after a retune."""
        return sorted(self._conditions[loop].names, key=_RANKS.__getitem__) if loop in self._conditions else []

    def of(self, loop: str) -> list[Alarm]:
        """A loop's listed alarms: active ones first, and then by priority. Shelved ones come last."""
        return sorted(
            self._listed[loop].values(), key=lambda alarm: (alarm.shelved, not alarm.active, _RANKS[alarm.name])
        )

    def by_cause(self) -> list[Alarm]:
        """The list for people, in which a silent device is one alarm.

        Unacknowledged ones come first, then active ones, then by priority, then the newest. Shelved ones come last.
        """
        alarms = [alarm for listed in self._listed.values() for alarm in listed.values() if not alarm.device]
        alarms += [device_alarm(device, list(under.values())) for device, under in self._under.items() if under]
        return sorted(alarms, key=_place)

    def values(self) -> list[dict[str, Any]]:
        """The list for programs, as JSON. A device's alarm is followed by the loops' alarms that it stands for."""
        return [alarm_values(each) for alarm in self.by_cause() for each in (alarm, *alarm.members)]

    def _members(self, device: str | None) -> Iterator[Alarm]:
        return iter(self._under.get(device or "", {}).values())

    def _switch_off(self, alarm: Alarm) -> None:
        self._list(Alarm(alarm.loop, alarm.name))

    def _change(self, before: Alarm, alarm: Alarm, when: float | None) -> None:
        """An alarm is raised, or clears."""
        self._list(alarm)

    def _list(self, alarm: Alarm) -> None:
        if alarm.shelf and not alarm.listed:  # another cause has gone, so it is back on its device's shelf
            alarm = replace(alarm, device=alarm.shelf.device)
        before = self._listed[alarm.loop].pop(alarm.name, None)
        if before and before.device:
            del self._under[before.device][alarm.loop, alarm.name]
        if alarm.name == "no_response":
            (self._unanswered.add if alarm.active else self._unanswered.discard)(alarm.loop)
        if alarm.listed:
            self._listed[alarm.loop][alarm.name] = alarm
            if alarm.device:
                self._under.setdefault(alarm.device, {})[alarm.loop, alarm.name] = alarm


def _place(alarm: Alarm) -> tuple[float, ...]:
    return alarm.shelved, alarm.acknowledged, not alarm.active, PRIORITIES.index(alarm.priority), -alarm.since
