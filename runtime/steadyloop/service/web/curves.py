"""The curves of a preview and of a bump test's fit, as JSON values."""

import math
from importlib import import_module
from typing import TYPE_CHECKING

from steadyloop.control.law import Law
from steadyloop.service.web.values import Values, gains
from steadyloop.tuning.result import Tuning

if TYPE_CHECKING:
    from steadyloop.identify.fit import Fit

MAX_POINTS = 2000  # in one curve


def compared(tuning: Tuning, present: Law | None) -> Values:
    """The new gains and the present ones, both on the draft's model and steps. Slow: it loads scipy."""
    result: Values = {"proposed": _outcome(tuning), "present": None}
    if present is not None:
        try:
            result["present"] = _outcome(import_module("steadyloop.tuning.assessment").assess(tuning.problem, present))
        except (ValueError, ArithmeticError) as error:  # as when they are unstable on the draft's model
            result["present"] = {"gains": gains(present), "error": str(error)}
    return result


def _outcome(tuning: Tuning) -> Values:
    responses = import_module("steadyloop.tuning.responses").responses(tuning.problem, tuning.law)
    return {
        "gains": gains(tuning.law),
        "peaks": tuning.peaks,
        "margins": tuning.margins,
        "binding": tuning.binding,
        "broken": tuning.broken,
        "warnings": tuning.warnings,
        "responses": {response.kind: _columns(response, "time", "pv", "output") for response in responses},
    }


def fitted(fit: "Fit") -> Values:
    return _columns(fit, "time", "output", "measured", "fitted")


def _columns(table: object, *names: str) -> Values:
    columns = {name: getattr(table, name) for name in names}
    return {name: column[:: math.ceil(len(column) / MAX_POINTS)].tolist() for name, column in columns.items()}
