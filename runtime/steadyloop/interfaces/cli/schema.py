"""`steadyloop schema`."""

import json
import sys


def schema() -> None:
    """Print the JSON Schema of the configuration file, with the installed drivers' keys, for an editor."""
    from steadyloop.config.equipment import installed_drivers, load_driver
    from steadyloop.config.json_schema import json_schema

    drivers = {}
    for name, entry in sorted(installed_drivers().items()):
        try:
            drivers[name] = load_driver(entry)
        except Exception as error:  # a third party's import can raise anything
            print(f"The driver {name} is left out, since it cannot be loaded: {error}", file=sys.stderr)
    print(json.dumps(json_schema(drivers), indent=1))
