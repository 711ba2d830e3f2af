"""`steadyloop set`: its flags, as the commands of `terms/commands.py`.

A command's flag is made from its row. It takes the arguments that are not optional, joined by an equals sign.
"""

from inspect import Parameter, Signature, signature
from typing import Annotated, Any

import typer

from steadyloop.config import spelling
from steadyloop.interfaces.cli.common import ConfigArgument, fail, spelt
from steadyloop.interfaces.cli.remote import ask
from steadyloop.terms.commands import COMMANDS, Argument
from steadyloop.terms.keys import KEYS

_BY_HAND = ("draft", "gains", "bump_test")  # their flags have another form
_FLAGS = {command: command.replace("_", "-") for command in COMMANDS} | {"restore_gains": "previous-gains"}


def _value(text: str, metavar: str = "V") -> Any:
    return typer.Option(metavar=metavar, help=text)


def set(
    config: ConfigArgument,
    loop: Annotated[str, typer.Argument(metavar="LOOP", help="The loop's name.", show_default=False)],
    *,
    kp: Annotated[str | None, _value("Proportional gain, with the sign of the process gain.")] = None,
    ki: Annotated[str | None, _value("Integral gain, per second.")] = None,
    kd: Annotated[str | None, _value("Derivative gain, in seconds.")] = None,
    insist: Annotated[bool, typer.Option("--insist", help="Use gains that the model calls unstable.")] = False,
    draft: Annotated[
        list[str] | None, _value("Change a draft, such as limits.deviation=2. Repeatable.", "KEY=V")
    ] = None,
    bump_test: Annotated[tuple[str, str] | None, _value("Start a bump test.", "STEP BAND")] = None,
    time_limit: Annotated[str | None, _value("The bump test's. Default: 1 h.", "TIME")] = None,
    **flags: str | bool | None,
) -> None:
    """Change a running loop."""
    commands = {command: _arguments(command, text) for command, text in flags.items() if text not in (None, False)}
    typed = {"kp": kp, "ki": ki, "kd": kd}
    if gains := {key: spelt(key, spelling.number, text) for key, text in typed.items() if text is not None}:
        commands["preview" if flags["preview"] else "apply" if flags["apply"] else "gains"] = gains
    if draft:
        pairs = (_parts("draft", each) for each in draft)
        commands["draft"] = {"values": {key: _draft(key, text) for key, text in pairs}}
    if bump_test:
        step, band = (spelt("bump-test", spelling.number, text) for text in bump_test)
        commands["bump_test"] = {"step": step, "band": band}
    if time_limit is not None:
        if not bump_test:
            fail("--time-limit goes only with --bump-test")
        commands["bump_test"]["time_limit"] = spelt("time-limit", spelling.seconds, time_limit)

    if not commands:
        fail("there is nothing to set: give --mode, --setpoint, --output, or another flag of `steadyloop set --help`")
    if bool(gains or flags["apply"]) + ("restore_gains" in commands) + ("retune" in commands) > 1:
        fail("give only one of: typed gains or --apply, --previous-gains and --retune")
    for name in commands if insist else ():
        commands[name] |= {"insist": True} if "insist" in COMMANDS[name].arguments else {}
    if flags["preview"] and commands.keys() - {"preview", "draft"}:
        fail("--preview goes only with --kp, --ki, --kd and --draft")
    slow = commands.keys() & {"retune", "preview", "learn"}
    ask(config, "set", patience=None if slow else 30, loop=loop, commands=commands)


def _needed(command: str) -> dict[str, Argument]:
    return {name: argument for name, argument in COMMANDS[command].arguments.items() if not argument.optional}


def _flag(command: str) -> Parameter:
    metavar = "=".join(argument.typed for argument in _needed(command).values())
    option = typer.Option(
        None if metavar else False, f"--{_FLAGS[command]}", metavar=metavar, help=COMMANDS[command].help
    )
    return Parameter(command, Parameter.KEYWORD_ONLY, default=option, annotation=str if metavar else bool)


def _arguments(command: str, text: Any) -> dict[str, Any]:
    flag, needed = _FLAGS[command], _needed(command)
    texts = _parts(flag, text, len(needed)) if needed else []
    return {name: _read(flag, needed[name], text) for name, text in zip(needed, texts, strict=True)}


def _parts(flag: str, text: str, count: int = 2) -> list[str]:
    if len(parts := text.split("=", count - 1)) < count:
        fail(f"--{flag} takes a name, an equals sign and a value, not {text!r}")
    return [part.strip() for part in parts]


def _read(flag: str, argument: Argument, text: str) -> object:
    if argument.kind is float:
        return spelt(flag, spelling.seconds if argument.typed == "TIME" else spelling.number, text)
    if argument.kind is bool:
        yes, no = argument.typed.split("|") if "|" in argument.typed else ("yes", "no")
        if text not in (yes, no):
            fail(f"--{flag} takes {yes} or {no}, not {text!r}")
        return text == yes
    return text if argument.kind is str else text.lower()


def _draft(key: str, text: str) -> float | str | None:
    """As the file would read it. No value takes the key out."""
    if key not in KEYS:
        fail(f"--draft: there is no key {key!r}; the keys are {', '.join(KEYS)}")
    if not text or isinstance(KEYS[key].unset, str):
        return text or None
    share = key == "uncertainty" or key.endswith(".share")
    reader = spelling.seconds if KEYS[key].unit == "s" else spelling.fraction if share else spelling.number
    return spelt(f"draft {key}", reader, text)


# Typer reads the flags from the signature, so those that are made take the place of `**flags` there.
_config, _loop, *_options, _ = signature(set).parameters.values()
_made = [_flag(command) for command in COMMANDS if command not in _BY_HAND]
set.__signature__ = Signature([_config, _loop, *_made, *_options])  # type: ignore[attr-defined]
