"""One loop's health: its samples go to each of the watches, and their findings become alarms and advice."""

from collections.abc import Callable
from math import nan
from typing import Any

import numpy as np

from steadyloop.health.diagnosis import Diagnosis
from steadyloop.station.health.cycling import CycleWatch
from steadyloop.station.health.design import expected
from steadyloop.station.health.job import Job
from steadyloop.station.health.memory import Memory
from steadyloop.station.health.responses import ModelWatch
from steadyloop.station.health.usage import Usage
from steadyloop.station.health.wear import NoiseWatch, TravelWatch
from steadyloop.station.rows import CYCLING, OUTPUT, SETPOINT, STATE, TIME, Rows
from steadyloop.station.station import LoopState
from steadyloop.terms.signals import CLOSED_LOOP, STATES
from steadyloop.terms.wording import significant
from steadyloop.trendfiles import Array

_FEWEST_SCANS, _MOST_SCANS = 8, 384  # between two looks
_LONGEST_GAP = 600  # scans; a longer one counts as this long
_IDLE = np.array([state not in CLOSED_LOOP for state in STATES])
_MANUAL = STATES.index("manual")
_NO_CYCLE = Diagnosis("")


class Watcher:
    def __init__(
        self, loop: LoopState, report: Callable[[str, str | None, float], None], submit: Callable[[Job[Any]], None]
    ) -> None:
        config = self._config = loop.config
        self._loop, self._report, self._submit = loop, report, submit
        self._design = (loop.settings.law, loop.settings.applied)
        self._expected = expected(config, loop.settings)
        self._waiting: list[Rows] = []
        self._every = self._due = _FEWEST_SCANS
        self._time = nan
        self._closed = False
        self._memory = Memory(config.period)
        self._usage = Usage(config.period, config.output.control_range)
        self._noise, self._travel = NoiseWatch(config, self._memory), TravelWatch(config)
        self._cycle = CycleWatch(config, self._memory, self._submit_then_tell)
        self._model = ModelWatch(config, self._memory, self._submit_then_tell)
        # What each alarm was last told. The first look clears those that an earlier run has left.
        self._told: dict[str, object] = dict.fromkeys(("oscillation", "valve_travel", "model"), True)

    def pace(self, seconds: float, phase: float) -> None:
        """Look every so many seconds. Loops with another `phase`, from 0 to 1, look at other moments."""
        scans = min(max(round(seconds / self._config.period), _FEWEST_SCANS), _MOST_SCANS)
        self._every, self._due = scans, max(round(scans * (1 - phase)), 1)

    def take(self, rows: Rows) -> None:
        while len(rows) >= self._due:
            scans, rows = np.concatenate([*self._waiting, rows[: self._due]]), rows[self._due :]
            self._waiting, self._due = [], self._every
            self._look(scans)
        self._waiting.append(rows)
        self._due -= len(rows)

    def _look(self, scans: Rows) -> None:
        states = scans[:, STATE].astype(np.intp)
        travel, reversals = self._usage.add(scans[:, OUTPUT], states)
        scans[scans[:, CYCLING] == 1, SETPOINT] = nan  # pumps that cycle are no worn valve
        idle, judged = _IDLE[states], not np.isnan(scans[:, SETPOINT]).any()
        scans[idle, SETPOINT] = nan
        self._travel.add(
            travel * (judged and not idle.all()), reversals, len(scans), self._expected, self._noise.exceeded
        )

        scans = self._with_missed_scans(scans)
        self._memory.add(scans[:, SETPOINT : OUTPUT + 1])
        self._noise.look(self._expected)
        self._cycle.look(self._expected)
        manual_output = np.where(scans[:, STATE] == _MANUAL, scans[:, OUTPUT], nan)
        self._model.look(scans[:, SETPOINT], manual_output, self._expected)
        self._tell()

    def _with_missed_scans(self, scans: Array) -> Array:
        """One row for each period. A few missed scans repeat the one before; a gap, or a step of the clock, is NaN."""
        before, self._time, period = self._time, float(scans[-1, TIME]), self._config.period
        if not self._time - before > (len(scans) + 0.75) * period:
            return scans
        ends = np.maximum.accumulate(np.rint((scans[:, TIME] - before) / period).clip(0))
        counts = np.diff(ends, prepend=0).clip(0, _LONGEST_GAP).astype(np.intp)
        rows = np.repeat(scans, counts, axis=0)
        rows[np.repeat(counts > 10, counts), SETPOINT : OUTPUT + 1] = nan
        return rows

    def follow_settings(self) -> None:
        """New gains or a new model get a fresh start."""
        settings = self._loop.settings
        if (settings.law, settings.applied) == self._design:
            return
        before, self._design = self._expected, (settings.law, settings.applied)
        self._expected = now = expected(self._config, settings)
        if now.known.law != before.known.law:
            self._cycle.forget()
            self._travel = TravelWatch(self._config)
        if (now.known.model, now.uncertainty) != (before.known.model, before.uncertainty):
            self._model = ModelWatch(self._config, self._memory, self._submit_then_tell)
        self._noise.judge(now)
        if self._memory.scans:
            self._tell()

    def close(self) -> None:
        """A job that is still under way raises no alarm after this."""
        self._closed = True

    def _submit_then_tell(self, job: Job[Any]) -> None:
        def finish(result: Any) -> None:
            job.finish(result)
            self._tell()

        self._submit(Job(job.work, finish))

    def _tell(self) -> None:
        cycle = self._cycle.found
        findings: dict[str, object] = {
            "oscillation": cycle and cycle.cause,
            "valve_travel": self._travel.exceeded or None,
            "model": self._model.state == "changed" or None,
        }
        if findings == self._told or self._closed:
            return
        told, self._told = self._told, findings
        advice = self._advice()
        for name, finding in findings.items():
            if finding != told[name]:
                self._report(name, None, self._time)  # first, so that a new cause gets a new message
                if finding:
                    self._report(name, advice[name][1], self._time)

    def _advice(self) -> dict[str, tuple[str, str]]:
        """A few words and the sentences for each finding, the worst first."""
        found, cycle = {}, self._cycle.found
        if cycle:
            found["oscillation"] = cycle.summary, f"Likeliest cause: {cycle.cause}. {cycle.advice}"
        if self._model.state == "changed":
            found["model"] = self._model.advice(self._expected)
        if self._travel.exceeded:
            found["valve_travel"] = "The valve works too hard", self._travel.advice(self._expected)
        if self._noise.exceeded:
            found["noise"] = "Noisy sensor", self._noise.advice(self._expected)
        return found

    def as_json(self) -> dict[str, Any]:
        usage, found, design = self._usage.as_json(), self._advice(), self._expected
        states = usage["states"]
        faulty, working = states["safe"] + states["hold"], sum(states[name] for name in (*CLOSED_LOOP, "standby"))
        if usage["at_limit"] > 0.2 and states["control"] > 0.5:
            share = f"The output has been at a limit for {usage['at_limit']:.0%} of the time."
            found["limit"] = "Often at a limit", f"{share} Check the load, and the size of the valve."
        if faulty > 0.05:
            found["fault"] = (
                "Often at fault",
                f"A fault has stopped control for {faulty:.0%} of the time: see the events.",
            )
        if not usage["watched"]:
            words = [("Not watched yet", "There are no scans to judge yet.")]
        elif working < 0.5 and not found:
            words = [("Seldom in control", "The loop has not been in control for most of the time.")]
        else:
            words = list(found.values()) or [("Healthy", "Nothing to do.")]

        # An alarm puts a loop above all that have none.
        weights = {"oscillation": 20, "model": 12, "valve_travel": 8, "noise": 15}
        alarmed = not found.keys().isdisjoint(self._told)
        rest = 15 * usage["at_limit"] * states["control"] + 15 * faulty + 4 * (1 - working) * bool(usage["watched"])
        score = 50 * alarmed + sum(weights.get(name, 0) for name in found) + rest if found or working < 0.5 else 0

        suggested = self._model.drafts()
        if self._noise.exceeded and design.tuned and "noise" in self._loop.settings.draft:
            suggested["noise"] = self._noise.draft()
        return {
            "score": round(min(score, 100), 1),
            "summary": words[0][0],
            **(self._cycle.found or _NO_CYCLE).as_json(),
            "advice": " ".join(sentences for _, sentences in words),
            **usage,
            "design_travel": significant(design.travel),
            "travel_exceeded": self._travel.exceeded,
            "noise": significant(self._noise.measured),
            "design_noise": significant(design.noise),
            "noise_exceeded": self._noise.exceeded,
            "model": self._model.state,
            "suggested": suggested or None,
        }
