"""The command line, one module a command. A command imports what is heavy inside its function, to keep --help quick."""

import sys
import traceback
from importlib import import_module

import typer

INTERNAL_ERROR = 70

COMMANDS = ("demo", "run", "check", "tune", "simulate", "plant", "identify", "history", "passwd", "schema")


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="A process controller that finds the best gains within a plant's limits.",
        epilog="Exit status: 0 success, 1 limits not met, 2 bad input.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(lambda: None)
    for name in COMMANDS:
        app.command(name)(getattr(import_module(f"{__name__}.{name}"), name))
    return app


def main() -> None:
    try:
        build_app()(prog_name="steadyloop")
    except Exception:
        # Python's own status would be 1, which here means that limits are not met, and which systemd takes as final.
        traceback.print_exc()
        sys.exit(INTERNAL_ERROR)
