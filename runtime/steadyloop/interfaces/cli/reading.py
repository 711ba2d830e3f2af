"""The flags that say how to read a recorded file, for every command that reads one."""

import inspect
from collections.abc import Callable
from enum import StrEnum
from functools import wraps
from typing import Annotated, Any

import typer

from steadyloop.interfaces.cli.common import fail
from steadyloop.trendfiles.options import Options

TimeUnit = StrEnum("TimeUnit", "ns us ms s min h d")
DateOrder = StrEnum("DateOrder", "dmy mdy ymd")
Decimal = StrEnum("Decimal", "point comma")


def reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command these flags. It gets them as one `Options`, in its parameter `options`."""
    flags = inspect.signature(_options).parameters
    own = [one for one in inspect.signature(command, eval_str=True).parameters.values() if one.name != "options"]

    @wraps(command)
    def with_flags(**given: Any) -> None:
        options = _options(**{name: given.pop(name) for name in flags})
        command(options=options, **given)

    parameters = [one.replace(kind=one.KEYWORD_ONLY) for one in (*own, *flags.values())]
    with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {one.name: one.annotation for one in parameters}
    return with_flags


def _text(flag: str, metavar: str, purpose: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=purpose)


def _options(
    time: Annotated[str | None, _text("--time", "C", "The time's column: a name, or a number from 1.")] = None,
    output: Annotated[str | None, _text("--output", "C", "The column or tag of the controller's output.")] = None,
    pv: Annotated[str | None, _text("--pv", "C", "The PV's column or tag.")] = None,
    setpoint: Annotated[str | None, _text("--setpoint", "C", "The setpoint's column or tag.")] = None,
    output_before: Annotated[float | None, _text("--output-before", "X", "The output before the first row.")] = None,
    period: Annotated[str | None, _text("--period", "S", "Time between rows, in place of a time column.")] = None,
    start: Annotated[str | None, _text("--from", "T", "Leave out what comes before this time.")] = None,
    end: Annotated[str | None, _text("--to", "T", "Leave out what comes after this time.")] = None,
    loop: Annotated[str | None, _text("--loop", "NAME", "The loop, in a file with a loop column.")] = None,
    good: Annotated[str | None, _text("--good", "Q", "The qualities that mean good, as in 0,192, or any.")] = None,
    time_unit: Annotated[TimeUnit | None, typer.Option(help="By default, what the header says, or s.")] = None,
    date_order: Annotated[DateOrder | None, typer.Option(help="Where dates like 03/04/2025 leave it open.")] = None,
    decimal: Annotated[Decimal | None, typer.Option(help="Where numbers like 1,234 leave it open.")] = None,
    encoding: Annotated[str | None, _text("--encoding", "NAME", "A code page other than cp1252.")] = None,
    sheet: Annotated[str | None, _text("--sheet", "NAME", "The sheet of a workbook.")] = None,
) -> Options:
    if time and period:
        fail("Give --time or --period, not both.")
    if output_before is not None and not abs(output_before) < 1e30:
        fail(f"--output-before must be a number, not {output_before}")
    return Options(
        time=time,
        output=output,
        pv=pv,
        setpoint=setpoint,
        output_before=output_before,
        period=None if period is None else _seconds(period),
        start=start,
        end=end,
        loop=loop,
        good=good,
        time_unit=time_unit,
        date_order=date_order,
        decimal={"point": ".", "comma": ","}.get(decimal or ""),
        encoding=encoding,
        sheet=sheet,
    )


def _seconds(period: str) -> float:
    from steadyloop.config.spelling import seconds

    try:
        value = seconds(period)
    except ValueError as error:
        fail(f"--period {error}")
    if not 1e-9 <= value <= 1e9:
        fail(f"--period must be a positive time, as in 0.1 or '100 ms', not {period}")
    return value
