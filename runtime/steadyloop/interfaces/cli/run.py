from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

import typer

from steadyloop.interfaces.cli.common import BAD_INPUT, STATUS, TRY_AGAIN, ConfigArgument, DurationOption, fail, load

if TYPE_CHECKING:
    from steadyloop.config.load import ConfigFile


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
    run_or_fail(load(config, need_devices=True), simulated=simulate, duration=duration)


def run_or_fail(file: ConfigFile, **options: Any) -> None:
    """`options` are those of `run_session`."""
    from steadyloop.scan.session import StartFailed, run_session
    from steadyloop.settings.store import StoreError, StoreUnavailable

    try:
        run_session(file, **options)
    except StoreError as error:
        fail(error, TRY_AGAIN if isinstance(error, StoreUnavailable) else BAD_INPUT)
    except StartFailed as error:
        lines = [f"{file.locate(*keys)}: {text}" if keys else text for keys, text in error.why.problems]
        fail("\n".join(lines), STATUS[error.why.blame])
