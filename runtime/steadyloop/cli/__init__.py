"""The command line, one module a command. A command imports what is heavy inside its function, to keep --help quick."""

from importlib import import_module
from importlib.util import find_spec

import typer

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
        if find_spec(f"{__name__}.{name}"):
            app.command(name)(getattr(import_module(f"{__name__}.{name}"), name))
    return app


def main() -> None:
    build_app()(prog_name="steadyloop")
