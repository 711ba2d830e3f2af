from typing import Annotated

import typer

from steadyloop.cli.common import BAD_INPUT, ConfigArgument, load
from steadyloop.cli.tunings import Tunings


def check(
    config: ConfigArgument,
    connect: Annotated[bool, typer.Option("--connect", help="Also read every point. Nothing is written.")] = False,
) -> None:
    """Validate the file, and tune its loops."""
    file = load(config, need_devices=connect)
    import asyncio

    from steadyloop.scan.survey import survey
    from steadyloop.service.retune import gains_text

    tunings = Tunings(file)
    for name in file.config.loops:
        if name not in tunings.objections:
            print(f"{name}: {gains_text(tunings.law(name))}")
            for warning in getattr(tunings.outcomes.get(name), "warnings", ()):
                print(f"  warning: {warning}")
    readings = asyncio.run(survey(file.config)) if connect else []
    for reading in readings:
        shown = [] if reading.raw is None else [f"raw {reading.raw:.8g}"]
        shown += [] if reading.value is None else [f"{reading.value:.6g} {reading.unit}".rstrip()]
        problem = f"  BAD: {reading.problem}" if reading.problem else ""
        print(f"{reading.name} on {reading.device}: {' = '.join(shown) or 'no value'}{problem}")
        if reading.hint:
            print(f"  {reading.hint}")
    tunings.exit_on_objections()
    if bad := sum(reading.problem is not None for reading in readings):
        typer.echo(f"{file.path}: {bad} of {len(readings)} points are bad", err=True)
        raise typer.Exit(BAD_INPUT)
    print(f"{file.path} is valid" + (", and every point reads well" if connect else ""))
