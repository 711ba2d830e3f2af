"""The results of `steadyloop diagnose` as text and as JSON."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TextIO

from steadyloop.health.diagnosis import Diagnosis
from steadyloop.report.sheet import Screen


@dataclass(frozen=True)
class Result:
    kind: Literal["file", "loop"]
    name: str
    diagnosis: Diagnosis
    source: str = ""  # how the file was read, or which part of the history
    warnings: tuple[str, ...] = ()
    failed: bool = False  # the file could not be read

    @property
    def summary(self) -> str:
        return "Cannot be read" if self.failed else self.diagnosis.summary

    def as_json(self) -> dict[str, object]:
        error = {"error": self.diagnosis.advice} if self.failed else {}
        return {self.kind: self.name, **self.diagnosis.as_json(), **error}


def print_results(results: Sequence[Result], stream: TextIO) -> None:
    screen = Screen(stream)
    for result in results:
        if not result.failed:  # its error is on standard error
            screen.section(f"{result.name}: {result.summary}")
            for text in filter(None, (result.diagnosis.advice, result.source)):
                screen.text(text)
