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
    print("Stopped. The outputs stay where they are, and nothing controls them." if hold else "Stopped.")
