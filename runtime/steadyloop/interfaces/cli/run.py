from typing import Annotated

import typer

from steadyloop.interfaces.cli.common import ConfigArgument, DurationOption, load


def run(
    config: ConfigArgument,
    simulate: Annotated[
        bool,
        typer.Option(
            "--simulate", help="Control simulated devices on loopback. Real equipment and state stay untouched."
        ),
    ] = False,
    duration: DurationOption = None,
) -> None:
    """Control the file's loops until stopped."""
    file = load(config, need_devices=True)
    from steadyloop.interfaces.cli.session import run_session

    run_session(file, simulated=simulate, duration=duration)
