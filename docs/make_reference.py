"""Write the lists of keys, states and alarms, and steadyloop.schema.json, from the source.

python docs/make_reference.py
"""

import json
from pathlib import Path

from steadyloop.config.equipment import installed_drivers, load_driver
from steadyloop.config.json_schema import json_schema
from steadyloop.loop.decision import ROWS
from steadyloop.terms.alarms import ALARMS
from steadyloop.terms.wording import listed

DOCS = Path(__file__).parent
MARK = "<!-- The rest of this page is written by docs/make_reference.py. -->"
BOUNDS = {"exclusiveMinimum": ">", "minimum": "≥", "exclusiveMaximum": "<", "maximum": "≤"}
TYPES = {"string": "text", "boolean": "`true` or `false`", "integer": "whole number", "object": "keys"}


def generate():
    """Each file's path, and what it should hold."""
    entries = sorted(installed_drivers().items())
    schema = json_schema({name: load_driver(e) for name, e in entries if e.value.startswith("steadyloop_drivers.")})
    ends = {DOCS / "configuration.md": reference(schema), DOCS / "troubleshooting.md": states() + alarms()}
    pages = {page: f"{page.read_text(encoding='utf-8').partition(MARK)[0]}{MARK}\n{end}" for page, end in ends.items()}
    return pages | {DOCS / "steadyloop.schema.json": json.dumps(schema, indent=1) + "\n"}


def states():
    rows = [f"| `{row.state}` | {row.when} | {row.output} | {row.advice} |" for row in ROWS]
    head = "| state | when | the output | what to do |\n|---|---|---|---|"
    return "\n".join(["\n## States\n\nThe first row that applies decides.\n", head, *rows, ""])


def alarms():
    names = {}
    for name, alarm in ALARMS.items():
        names.setdefault(alarm, []).append(f"`{name}`")
    rows = [
        f"| {', '.join(each)} | {alarm.priority} | {alarm.when} | {alarm.advice} |" for alarm, each in names.items()
    ]
    return "\n".join(["\n## Alarms\n\n| alarm | priority | raised when | what to do |\n|---|---|---|---|", *rows, ""])


def reference(schema):
    """A list for each section, in the order of the file. One that serves in several places stands at the first."""
    headings = {}

    def find(section, path):
        for key, value in section["properties"].items():
            for name, suffix in sections_in(value):
                if name not in headings:
                    inner = schema["definitions"][name]
                    headings[name] = heading(f"{path}{key}{suffix}", inner)
                    find(inner, f"{path}{key}{suffix}.")

    find(schema, "")
    tables = [("The top level", schema), *((text, schema["definitions"][name]) for name, text in headings.items())]
    told = {}
    return "".join(f"\n### {text}\n\n{entries(text, section, headings, told)}" for text, section in tables)


def heading(path, section):
    if path.endswith("heartbeat"):
        return f"A point's keys for {section['title'].removesuffix('Location')} devices".replace("OpcUa", "OPC UA")
    for key in ("driver", "kind"):
        if "const" in section["properties"].get(key, {}):
            return f"`{path}` with `{key}: {section['properties'][key]['const']}`"
    return f"`{path}`"


def sections_in(value, suffix=""):
    if "$ref" in value and "/properties/" not in value["$ref"]:
        yield value["$ref"].rpartition("/")[2], suffix
    for option in value.get("anyOf", []):
        yield from sections_in(option, suffix)
    for key, mark in (("items", "[]"), ("additionalProperties", ".NAME")):
        if isinstance(value.get(key), dict):
            yield from sections_in(value[key], mark)


def entries(title, section, headings, told):
    """`told` has the heading under which each entry first stood. Where several come again, they are only named."""
    required, rows = section.get("required", []), {}
    for key, value in sorted(section["properties"].items(), key=lambda item: item[0] not in required):
        if "/properties/" in value.get("$ref", ""):
            continue  # a driver's key, listed with the driver
        default = plain(value.get("default"))
        facts = [kind(value, headings), "required" if key in required else default and f"default {default}"]
        rows[f"`{key}`"] = (
            f"- `{key}` ({'; '.join(filter(None, facts))}): {' '.join(value.get('description', '').split())}"
        )
    places = {}
    for key, row in rows.items():
        places.setdefault(told.setdefault(row, title), []).append(key)
    again = {
        place: keys for place, keys in places.items() if place != title and len(" ".join(map(rows.get, keys))) > 80
    }
    own = [row for row in rows.values() if told[row] not in again]
    own += [f"- {', '.join(keys)}: as in [{place}](#{anchor(place)})." for place, keys in again.items()]
    return "\n".join(own) + "\n"


def anchor(title):
    return "".join(c for c in title.lower() if c.isalnum() or c in " _-").replace(" ", "-")


def plain(value):
    if value is None:
        return ""
    return f"`{value:.10g}`" if isinstance(value, float) else f"`{json.dumps(value).strip(chr(34))}`"


def kind(value, headings):
    if names := [name for name, _ in sections_in(value)]:
        link = f"[{'list' if 'items' in value else 'keys'}](#{anchor(headings[names[0]])})"
        others = [option for option in value.get("anyOf", []) if not list(sections_in(option))]
        return ", or ".join(filter(None, [link, *(kind(option, headings) for option in others)]))
    if "anyOf" in value:
        text = ", or ".join(filter(None, (kind(option, headings) for option in value["anyOf"])))
    elif "enum" in value or "const" in value:
        text = listed(map(plain, value.get("enum") or [value["const"]]))
    elif value["type"] == "array":
        text = f"{'pair' if value.get('maxItems') == 2 else 'list'}: {kind(value['items'], headings)}"
    else:
        text = value.get("title") or ("" if value["type"] == "null" else TYPES.get(value["type"], value["type"]))
    bounds = [f"{sign} {value[key]:.10g}" for key, sign in BOUNDS.items() if key in value and text != "fraction"]
    return f"{text} {', '.join(bounds)}".strip()


if __name__ == "__main__":
    for path, text in generate().items():
        path.write_text(text, encoding="utf-8", newline="\n")
