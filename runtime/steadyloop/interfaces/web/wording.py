"""Values and their names as the page shows them."""

from steadyloop.config.loop import LoopConfig
from steadyloop.terms.keys import KEYS
from steadyloop.terms.wording import capital, figure, words

UNSET = ("", "none", "unset")  # how the audit trail has spelt a value that is not set

_LABELS = {"kp": "Kp", "ki": "Ki", "kd": "Kd", "model.kind": "Model", "model.gain": "Process gain"}
_UNITS = {"setpoint": "{pv}", "band": "{pv}", "output": "{output}", "step": "{output}", "time_limit": "s"}


def label(key: str) -> str:
    """Of a draft's key, a gain or an operator's value. A key of the file keeps its spelling."""
    if key in _LABELS or key not in KEYS:
        return _LABELS.get(key, key if "." in key else capital(words(key)))
    return KEYS[key].label + (" limit" if key.startswith("limits.") else "")


def unit_of(key: str, loop: LoopConfig | None) -> str:
    pv, output = (loop.pv.unit, loop.output.unit) if loop else ("", "")
    if loop and (auxiliary := loop.auxiliaries.get(key.removesuffix("_output"))):
        return auxiliary.output.unit
    if key in KEYS:
        return "" if key == "model.gain" else KEYS[key].unit_in(pv, output)  # a gain's unit depends on the model's kind
    return _UNITS.get(key, "").format(pv=pv, output=output)


def value_text(key: str, value: object, loop: LoopConfig | None, digits: int = 4) -> str:
    """`value` may be a number's text, as the audit trail keeps it."""
    if value is None or value in UNSET:
        return "not set"
    try:
        number = float(str(value))
    except ValueError:
        return words(str(value)) if key == "model.kind" else str(value)
    return figure(100 * number, "%", 3) if key == "uncertainty" else figure(number, unit_of(key, loop), digits)
