"""The command line. A command imports what is heavy inside its function, to keep --help quick."""

import gc
import os
import sys
import traceback
from collections.abc import Iterable
from importlib import import_module
from typing import Annotated

import typer

from steadyloop.interfaces.cli.common import INTERNAL_ERROR, outliving_its_reader

# New objects. At Python's usual 700, a start is slowed by collections that find nothing. A scan collects by itself.
_COLLECT_AFTER = 100_000

#: The commands of each module, in the order of --help.
_MODULES = {
    "run": ("demo", "run", "plant"),
    "init": ("init", "passwd", "schema"),
    "live": ("status", "reload", "stop", "export"),
    "set": ("set",),
    "tune": ("check", "tune"),
    "replay": ("simulate", "learn"),
    "analyse": ("identify", "diagnose"),
    "history": ("history",),
}
COMMANDS = {command: module for module, commands in _MODULES.items() for command in commands}


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"steadyloop {version('steadyloop')}")
        raise typer.Exit


def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def build_app(commands: Iterable[str] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        help="A process controller that finds the best gains within a plant's limits.",
        epilog="Exit status: 0 success, 1 limits not met, 2 bad input.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_options)
    for name in commands:
        app.command(name)(getattr(import_module(f"{__name__}.{COMMANDS[name]}"), name))
    return app


def main() -> None:
    gc.set_threshold(_COLLECT_AFTER)
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # looking for them reads every installed package
    sys.stdout, sys.stderr = map(outliving_its_reader, (sys.stdout, sys.stderr))
    named = [word for word in sys.argv[1:2] if word in COMMANDS]  # the others would only slow its start
    try:
        build_app(named or COMMANDS)(prog_name="steadyloop")
    except Exception:
        # Python's own status would be 1, which here means that limits are not met, and which systemd takes as final.
        traceback.print_exc()
        sys.exit(INTERNAL_ERROR)
    finally:
        gc.freeze()  # or Python walks every object several times on its way out
