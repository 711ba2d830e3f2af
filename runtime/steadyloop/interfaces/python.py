"""`steadyloop.Simulation`: a deployed file, stepped in virtual time on a plant of the caller's own."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from steadyloop.alarms.summary import AlarmSummary
from steadyloop.config.load import ConfigError, ConfigFile, load_config
from steadyloop.control.law import Law
from steadyloop.interfaces.views import live_values
from steadyloop.loop.loop import Refused
from steadyloop.report.finding import tune_all
from steadyloop.settings.operating import ACTIONS, operated
from steadyloop.settings.settings import from_file
from steadyloop.settings.verdict import tuning_keys
from steadyloop.simulation.judge import Step, UpsetJudge, broken_limits
from steadyloop.simulation.stepper import Stepper
from steadyloop.station.station import Station
from steadyloop.terms.messages import Changed
from steadyloop.terms.refusal import Refusal
from steadyloop.terms.wording import listed
from steadyloop.tuning.problem import Infeasible, Limits

_NOISE_REACH = 5  # standard deviations
_NO_JUMP = 0.2  # of the span: a reading that leaves its range in a smaller move is the process, and not a broken wire


class Simulation:
    """It tunes the file's loops, opens no port and stores nothing.

    A wrong file raises ValueError, and impossible limits raise Infeasible. Points are named by their path below
    `loops`, such as `level.pv`. A value is in the units of the point's `range`, and an on/off point is a Boolean.
    """

    def __init__(self, file: str | PathLike[str]) -> None:
        try:
            loaded = load_config(Path(file))
        except ConfigError as error:
            raise ValueError(str(error)) from None
        config, laws = loaded.config, _laws(loaded)
        settings = {name: replace(from_file(loop), law=laws[name]) for name, loop in config.loops.items()}
        self._station = Station(config, settings)
        self._stepper = Stepper(config, laws, self._take_news)
        self._alarms = AlarmSummary()
        self._judges: dict[str, UpsetJudge] = {}
        for name, loop in config.loops.items():
            self._alarms.watch(name, loop, loop.problem(), laws[name])
            self._judges[name] = UpsetJudge(
                loop, laws[name], noise=_NOISE_REACH * (loop.pv.noise or 0.0) + loop.pv.count
            )

    @property
    def time(self) -> float:
        """Seconds since the start."""
        return self._stepper.time

    @property
    def period(self) -> float:
        """The time that a step takes: the shortest period in the file."""
        period = self._stepper.period
        return int(period) if period.is_integer() else period  # SWMM, for one, takes no float

    @property
    def loops(self) -> dict[str, dict[str, Any]]:
        """As `/api/loops`."""
        return {name: live_values(loop, True) for name, loop in self._station.loops.items()}

    @property
    def alarms(self) -> list[dict[str, Any]]:
        """As `/api/alarms`."""
        return self._alarms.values()

    @property
    def broken(self) -> list[str]:
        """A sentence for each thing that `simulate` would fail the run for so far."""
        return [
            f"{name}: {sentence}"
            for name, judge in self._judges.items()
            for sentence in (*judge.crossings, *broken_limits(judge.loop, judge.outcomes))
        ]

    def step(self, readings: Mapping[str, float | None]) -> dict[str, float]:
        """Give every input its reading, or None for no answer, and get what each output point holds.

        An output among the readings is overwritten, as by a PLC.
        """
        self._check(readings)
        samples = self._stepper.step(readings)
        self._alarms.check(samples)
        for sample in samples:
            name, judge = sample.loop, self._judges[sample.loop]
            self._station.loops[name].sample = self._alarms.explained(sample)
            judge.take(sample, _pv_past_its_range(judge, readings[f"{name}.pv"]) if sample.pv is None else sample.pv)
        return self._stepper.held.copy()

    def set(
        self, loop: str, *, mode: str | None = None, setpoint: float | None = None, output: float | None = None
    ) -> None:
        """An operator's change. A refusal raises ValueError."""
        if loop not in self._station.loops:
            raise ValueError(f"there is no loop {loop!r}; use {listed(self._station.loops)}")
        state, running = self._station.loops[loop], self._stepper.loops[loop]
        asked = {"mode": mode, "setpoint": setpoint, "output": output}
        changes = {command: value for command, value in asked.items() if value is not None}
        before, operating = state.setpoint, running.operating
        try:
            for command, value in changes.items():  # all are judged before the first is made
                has_gains = state.settings.law is not None
                operating = operated(state.config, operating, command, value, outer=state.outer, has_gains=has_gains)
            for command, value in changes.items():
                getattr(running, ACTIONS[command])(value if isinstance(value, str) else float(value))
                self._take_news(Changed(loop, running.operating))
        except (Refusal, Refused) as refusal:
            raise ValueError(f"{loop}: {refusal}") from None
        if setpoint is not None and before is not None and setpoint != before:
            self._judges[loop].begin([Step(self.time, "setpoint", setpoint - before)])

    def _check(self, readings: Mapping[str, float | None]) -> None:
        """Refuse the whole step before any loop has moved."""
        inputs, outputs = self._stepper.inputs, self._stepper.outputs
        for key, value in readings.items():
            if type(value) is not float and value is not None and not hasattr(value, "__float__"):
                raise ValueError(f"the reading of {key} must be a number, a Boolean or None, not {value!r}")
        if readings.keys() == inputs.keys():
            return
        wrong = [f"{key!r} is no point" for key in readings if key not in inputs and key not in outputs]
        wrong += [f"{key} is missing" for key in inputs if key not in readings]
        if wrong:
            raise ValueError(
                f"{'; '.join(wrong)}. The inputs are {', '.join(inputs)}. The outputs are {', '.join(outputs)}"
            )

    def _take_news(self, news: object) -> None:
        if isinstance(news, Changed):
            loop = self._station.loops[news.loop]
            loop.settings = replace(loop.settings, operating=news.operating)


def _pv_past_its_range(judge: UpsetJudge, reading: float | None) -> float:
    """The loop takes a tank that has run over for a broken sensor. The verdict must not."""
    point, last = judge.loop.pv, judge.pv
    if reading is None or point.range[0] <= (value := point.conversion.forward(float(reading))) <= point.range[1]:
        return last
    return value if abs(value - last) <= _NO_JUMP * point.span else last


def _laws(file: ConfigFile) -> dict[str, Law | None]:
    findings = tune_all(file)
    for name, finding in findings.items():
        if (outcome := finding.outcome) is not None and finding.objection:
            message = f"{file.locate(*tuning_keys(name, outcome))}: {finding.objection}"
            if isinstance(outcome, ValueError):
                raise ValueError(message)
            advice = (outcome.tightest, outcome.nearest) if isinstance(outcome, Infeasible) else (Limits(), Limits())
            raise Infeasible(message, *advice)
    return {name: finding.law for name, finding in findings.items()}
