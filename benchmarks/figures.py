"""Rounds of measurements, and how they compare with a baseline and a target."""

import time
from dataclasses import dataclass
from pathlib import Path
from statistics import median

RESULTS = Path(__file__).parent / "results"


def alternate(rounds, **contenders):
    """Each contender's results, by name. They take turns, and the order turns too, so noise falls on all alike."""
    results, names = {name: [] for name in contenders}, list(contenders)
    for turn in range(rounds):
        first = turn % len(names)
        for name in names[first:] + names[:first]:
            results[name].append(contenders[name]())
    return results


def cpu_seconds(work, *arguments, **options):
    began = time.process_time()
    work(*arguments, **options)
    return time.process_time() - began


@dataclass
class Figure:
    """One value for each round. A ratio is ours to the baseline's in the same round, and targets judge medians."""

    what: str
    unit: str
    ours: list[float]
    baseline_name: str = ""
    baseline: list[float] | None = None
    most: float | None = None
    least: float | None = None
    most_ratio: float | None = None

    @property
    def ratios(self):
        return [a / b if b else float("inf") for a, b in zip(self.ours, self.baseline, strict=True)]

    @property
    def targets(self):
        """Whether each is met, by its wording."""
        targets = {}
        if self.most is not None:
            targets[f"at most {self.most:,g} {self.unit}"] = median(self.ours) <= self.most
        if self.least is not None:
            targets[f"at least {self.least:,g} {self.unit}"] = median(self.ours) >= self.least
        if self.most_ratio is not None and self.baseline:
            targets[f"ratio at most {self.most_ratio:g}"] = median(self.ratios) <= self.most_ratio
        return targets

    @property
    def met(self):
        return all(self.targets.values())

    def __str__(self):
        lines = [f"{self.what}: {_spread(self.ours, self.unit)}"]
        if self.baseline:
            lines.append(f"{self.baseline_name}: {_spread(self.baseline, self.unit)}; ratio {_spread(self.ratios)}")
        lines += [f"{'met' if met else 'MISSED'}: {target}" for target, met in self.targets.items()]
        return "\n      ".join(lines)


def _spread(values, unit=""):
    text = f"{_number(median(values))} {unit}".rstrip()
    return f"{text} [{_number(min(values))} to {_number(max(values))}]" if len(values) > 1 else text


def _number(value):
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.2f}" if value > 99 else f"{value:.3g}"  # 99.9%
