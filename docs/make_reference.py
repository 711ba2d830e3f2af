"""Write the key reference in configuration.md, and steadyloop.schema.json, from the models.

python docs/make_reference.py
"""

import json
from pathlib import Path

from steadyloop.config.equipment import installed_drivers, load_driver
from steadyloop.config.errors import listed
from steadyloop.config.json_schema import json_schema

DOCS = Path(__file__).parent
MARK = "<!-- The rest of this page is written by docs/make_reference.py. -->"
BOUNDS = {"exclusiveMinimum": ">", "minimum": "≥", "exclusiveMaximum": "<", "maximum": "≤"}
TYPES = {"string": "text", "boolean": "`true` or `false`", "integer": "whole number", "object": "keys"}


def generate():
    """Each file's path, and what it should hold."""
    entries = sorted(installed_drivers().items())
    schema = json_schema({name: load_driver(e) for name, e in entries if e.value.startswith("steadyloop_drivers.")})
    page = DOCS / "configuration.md"
    written_by_hand = page.read_text(encoding="utf-8").partition(MARK)[0]
    return {
        page: f"{written_by_hand}{MARK}\n{reference(schema)}",
        DOCS / "steadyloop.schema.json": json.dumps(schema, indent=1) + "\n",
    }


def reference(schema):
    """A table for each section, in the order of the file. One that serves in several places stands at the first."""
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
    return "".join(f"\n### {text}\n\n{table(section, headings)}" for text, section in tables)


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


def table(section, headings):
    required = section.get("required", [])
    rows = ["| key | value | default | meaning |", "|---|---|---|---|"]
    for key, value in sorted(section["properties"].items(), key=lambda item: item[0] not in required):
        if "/properties/" in value.get("$ref", ""):
            continue  # a driver's key, listed with the driver
        default = "required" if key in required else plain(value.get("default"))
        meaning = " ".join(value.get("description", "").split()).replace("|", "\\|")
        rows.append(f"| `{key}` | {kind(value, headings)} | {default} | {meaning} |")
    return "\n".join(rows) + "\n"


def plain(value):
    if value is None:
        return ""
    return f"`{value:.10g}`" if isinstance(value, float) else f"`{json.dumps(value).strip(chr(34))}`"


def kind(value, headings):
    if names := [name for name, _ in sections_in(value)]:
        anchor = "".join(c for c in headings[names[0]].lower() if c.isalnum() or c in " _-").replace(" ", "-")
        link = f"[{'list' if 'items' in value else 'keys'}](#{anchor})"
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
