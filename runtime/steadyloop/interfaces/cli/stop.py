from typing import Annotated

import typer

from steadyloop.interfaces.cli.common import ConfigArgument


def stop(
    config: ConfigArgument,
    hold: Annotated[
        bool, typer.Option("--hold", help="Leave the outputs where they are, and write no `safe`.")
    ] = False,
) -> None:
    """Stop the running loops, and wait until the program has ended."""
    from steadyloop.interfaces.cli.remote import ask

    ask(config, "stop", patience=90, hold=hold)
    held = " Nothing controls the outputs. They stay where they are, but a pulsed relay goes off, or to its `safe`."
    print(f"Stopped.{held * hold}")
