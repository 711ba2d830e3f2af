"""Prometheus's text format, for counters, gauges and histograms.

The library's own writer checks every name again on every line. With 500 loops that more than doubles a scrape's cost.
"""

from collections.abc import Iterable
from functools import lru_cache

from prometheus_client.core import Metric
from prometheus_client.utils import floatToGoString


def exposition(families: Iterable[Metric]) -> bytes:
    lines, spelt = [], lru_cache(None)(_label)
    for family in families:
        name = family.name + "_total" * (family.type == "counter")
        lines.append(f"# HELP {name} {_escaped(family.documentation)}\n# TYPE {name} {family.type}\n")
        for sample in family.samples:
            labels = f"{{{','.join(map(spelt, sorted(sample.labels.items())))}}}" if sample.labels else ""
            lines.append(f"{sample.name}{labels} {floatToGoString(sample.value)}\n")  # type: ignore[no-untyped-call]
    return "".join(lines).encode()


def _label(label: tuple[str, str]) -> str:
    value = _escaped(label[1]).replace('"', '\\"')
    return f'{label[0]}="{value}"'


def _escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace("\n", "\\n")
