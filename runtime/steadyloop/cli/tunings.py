"""Tuning every loop of a file, for the commands that do so without running it."""

from __future__ import annotations

import json
import math
import sys
from typing import TYPE_CHECKING, Any

import typer

from steadyloop.cli.common import BAD_INPUT, LIMITS_NOT_MET

if TYPE_CHECKING:
    from steadyloop.config.load import ConfigFile
    from steadyloop.control.law import Law


class Tunings:
    """`findings` has every loop, in the file's order."""

    def __init__(self, file: ConfigFile) -> None:
        from steadyloop.report.finding import Finding, assess_fixed
        from steadyloop.tuning.batch import solve_all

        self.file = file
        loops = file.config.loops
        outcomes = solve_all({name: problem for name, loop in loops.items() if (problem := loop.problem())})
        self.findings = {name: Finding(loop, outcomes.get(name) or assess_fixed(loop)) for name, loop in loops.items()}
        self.outcomes = outcomes
        self.objections = {name: f.objection for name, f in self.findings.items() if f.objection}

    def law(self, name: str) -> Law | None:
        return self.findings[name].law

    def exit_on_objections(self) -> None:
        from steadyloop.state.verdict import tuning_keys

        for name, text in self.objections.items():
            print(f"{self.file.locate(*tuning_keys(name, self.outcomes[name]))}: {text}", file=sys.stderr)
        if self.objections:
            bad_input = any(isinstance(outcome, ValueError) for outcome in self.outcomes.values())
            raise typer.Exit(BAD_INPUT if bad_input else LIMITS_NOT_MET)


def print_json(value: Any) -> None:
    """JSON has no infinity, so a number that is not finite becomes null."""

    def finite(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: finite(inner) for key, inner in item.items()}
        if isinstance(item, list | tuple):
            return [finite(inner) for inner in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    print(json.dumps(finite(value), indent=2))
