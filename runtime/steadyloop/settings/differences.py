"""Where a loop's settings differ from its file."""

from steadyloop.config.loop import LoopConfig
from steadyloop.settings.design import GAINS as GAINS
from steadyloop.settings.design import Value, file_design
from steadyloop.settings.settings import Settings
from steadyloop.terms.messages import Operating

#: The file's value and the one in force, by a draft's key, `mode`, `setpoint`, `ratio`, `kp`, `ki` or `kd`.
Differences = dict[str, tuple[Value, Value]]


def differences(loop: LoopConfig, settings: Settings) -> Differences:
    """Gains are listed unless they are tuned on both sides, where the design shows why they differ."""
    pairs: Differences = {key: (value, settings.applied[key]) for key, value in file_design(loop).items()}
    if settings.law and not (settings.problem and loop.model and loop.tuning and not loop.gains):
        gains = {key: (getattr(loop.gains, key, None), getattr(settings.law, key)) for key in GAINS}
        pairs |= {key: pair for key, pair in gains.items() if any(pair)}
    return operating_differences(loop, settings.operating) | _unequal(pairs)


def operating_differences(loop: LoopConfig, operating: Operating) -> Differences:
    pairs: Differences = {"mode": (loop.mode, operating.mode)}
    if loop.setpoint is not None and operating.mode != "cascade":
        pairs["setpoint"] = loop.setpoint, operating.setpoint
    if loop.remote_setpoint and operating.ratio is not None:
        pairs["ratio"] = loop.remote_setpoint.ratio, operating.ratio
    return _unequal(pairs)


def _unequal(pairs: Differences) -> Differences:
    return {key: pair for key, pair in pairs.items() if pair[0] != pair[1]}
