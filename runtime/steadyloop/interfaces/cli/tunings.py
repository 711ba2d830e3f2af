"""What the commands that work offline share: tuning every loop of a file, and putting results out."""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from steadyloop.interfaces.cli.common import BAD_INPUT, LIMITS_NOT_MET, fail

if TYPE_CHECKING:
    from steadyloop.config.load import ConfigFile
    from steadyloop.report.finding import Finding


def tune_all(file: ConfigFile) -> dict[str, Finding]:
    """Every loop, in the file's order."""
    from steadyloop.config.cascades import follower, limiters
    from steadyloop.report.finding import Finding
    from steadyloop.settings.verdict import judge_gains
    from steadyloop.tuning.batch import solve_all

    loops = file.config.loops
    outcomes = solve_all({name: problem for name, loop in loops.items() if (problem := loop.problem())})
    fixed = {name: judge_gains(loop, law) for name, loop in loops.items() if (law := loop.fixed_law())}
    found = {name: Finding(loop, outcomes.get(name) or fixed.get(name)) for name, loop in loops.items()}
    laws = {name: finding.law for name, finding in found.items()}
    found = {name: replace(finding, follower=follower(file.config, laws, name)) for name, finding in found.items()}
    for name, main in limiters(file.config).items():
        found[main] = replace(found[main], limiters=(*found[main].limiters, name))
    return found


def object_to(file: ConfigFile, findings: dict[str, Finding]) -> int:
    """Say on standard error why loops cannot run, and return the exit status."""
    from steadyloop.report.gains import area_sentence
    from steadyloop.report.sheet import printable
    from steadyloop.settings.verdict import tuning_keys

    status = 0
    sys.stdout.flush()  # in a log of both streams, the objections come last
    for name, finding in findings.items():
        if finding.outcome is not None and finding.objection:
            lines = [f"{file.locate(*tuning_keys(name, finding.outcome))}: {finding.objection}", area_sentence(finding)]
            print(printable("\n".join(filter(None, lines)), sys.stderr), file=sys.stderr)
            status = max(status, BAD_INPUT if isinstance(finding.outcome, ValueError) else LIMITS_NOT_MET)
    return status


def refuse_overwriting(config: Path | None, *targets: Path | None, record: Path | None = None) -> None:
    """Before any work is done, refuse paths that would destroy what is read, or each other."""
    taken = {path: what for path, what in ((config, "the configuration"), (record, "the record")) if path}
    for target in filter(None, targets):
        for other, what in taken.items():
            if _same_file(target, other):
                fail(f"cannot write {target}: it is {what}")
        taken[target] = "given twice"


def _same_file(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        return one.absolute() == other.absolute()


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        fail(f"cannot write {path}: {error.strerror}")


def print_json(value: Any) -> None:
    """JSON has no infinity, so a number that is not finite becomes null."""

    def finite(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: finite(inner) for key, inner in item.items()}
        if isinstance(item, list | tuple):
            return [finite(inner) for inner in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    print(json.dumps(finite(value), indent=2))
