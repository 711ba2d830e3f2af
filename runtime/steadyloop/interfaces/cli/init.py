"""The commands that help to write a configuration file."""

import json
import os
import re
import shlex
import sys
from getpass import getpass
from pathlib import Path
from string import Template
from typing import Annotated

import typer

from steadyloop.config import spelling
from steadyloop.interfaces.cli.common import fail

_COMMENT_COLUMN = 28
#: Each with its default.
_QUESTIONS = {
    "name": ("The loop's name", "level"),
    "host": ("The PLC's address", "127.0.0.1"),
    "port": ("Its Modbus TCP port", "502"),
    "input": ("The measurement's input register, from 0 or from 30001", "0"),
    "unit": ("The measurement's unit", "%"),
    "low": ("The measurement at 4 mA", "0"),
    "high": ("The measurement at 20 mA", ""),  # 100 more
    "holding": ("The valve's holding register, from 0 or from 40001", "0"),
    "safe": ("The valve's position in a fault, in %, or hold", "hold"),
}


def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]", help="The file to write.")] = Path("steadyloop.yaml"),
) -> None:
    """Write a commented configuration file to start from."""
    taken = f"{file} is already there, and is left as it is: give another name"
    if os.path.lexists(file):
        fail(taken)
    answers = {key: default for key, (_, default) in _QUESTIONS.items()}
    for key in _QUESTIONS if sys.stdin is not None and sys.stdin.isatty() and sys.stdout.isatty() else ():
        answers[key] = _ask(key, answers)
    text = _text(file, answers)
    try:
        with file.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except OSError as error:
        fail(taken if isinstance(error, FileExistsError) else f"cannot write {file}: {error.strerror}")
    print(f"Wrote {file}. Compare its addresses and types with your device's manual. Its first lines say what is next.")


def _ask(key: str, answers: dict[str, str]) -> str:
    """Until the file's own rules take the answer."""
    from steadyloop.config.load import ConfigError, load_config

    draft = Path("draft")
    while True:
        try:
            answer: str = typer.prompt(_QUESTIONS[key][0], answers[key] or _written(_range(answers)[1])).strip()
            if not answer.isprintable():
                raise UnicodeError
            load_config(draft, text=_text(draft, answers | {key: answer}))
            return answer
        except UnicodeError:
            print("That has a character that cannot be read. Leave it out, or set the terminal to UTF-8.")
        except ValueError as error:
            print(f"That {error}.")
        except ConfigError as error:
            print(str(error).splitlines()[0].partition(": ")[2])


def _range(answers: dict[str, str]) -> tuple[float, float]:
    low = spelling.number(answers["low"])
    return low, spelling.number(answers["high"] or low + 100)


def _text(file: Path, answers: dict[str, str]) -> str:
    low, high = _range(answers)
    span = abs(high - low)
    shares = {"alarm_low": 0.1, "alarm_high": 0.9, "middle": 0.5}
    values = {key: min(low, high) + share * span for key, share in shares.items()}
    values |= {"low": low, "high": high, "gain": span / -2000, "noise": span / 1000}
    written = {key: _written(value) for key, value in (answers | values).items()}
    written["state_dir"] = _written("state/" + (re.sub(r"[^\w-]", "_", file.stem) or "loops"))
    for table in ("input", "holding"):
        number, as_in_manuals = written[table], re.fullmatch(r"[34]\d{4,5}", answers[table])
        address = f"table: {table}\n      address: {number}   # counted from 0"
        written[table] = f"register: {number}" if as_in_manuals else address
    name = shlex.quote(file.name) if file.name.isprintable() else "FILE"
    text = Template(Path(__file__).with_suffix(".yaml").read_text(encoding="utf-8")).substitute(written, file=name)
    return re.sub(r'(?m)^( *\w.*?\S) {3}#(?= [^"\n]*$)', lambda line: f"{line[1]:{_COMMENT_COLUMN - 2}}  #", text)


def _written(value: float | str) -> str:
    if not isinstance(value, str):
        return f"{value:.10g}"
    plain = re.fullmatch(r"\w[\w./-]*", value) and value.lower() != "null"
    return value if plain else json.dumps(value, ensure_ascii=False)


def passwd() -> None:
    """Print a password's hash, for `users` in the configuration.

    On a terminal it asks twice. Otherwise the password is the one line on standard input.
    """
    from steadyloop.station.access.passwords import hash_password

    try:
        print(hash_password(_typed() if sys.stdin.isatty() else _piped()))
    except ValueError as error:
        fail(error)


def _typed() -> str:
    password = getpass("Password: ")
    if getpass("Again: ") != password:
        raise ValueError("the two passwords differ")
    return password


def _piped() -> str:
    data = sys.stdin.buffer.read(4096)
    try:
        # Windows PowerShell writes files in UTF-16.
        text = data.decode("utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except UnicodeDecodeError:
        raise ValueError("the password on standard input is not UTF-8") from None
    password, *more = text.replace("\r\n", "\n").rstrip("\r\n").split("\n")
    if any(line != password for line in more):  # a script may repeat it, as it would for the system's passwd
        raise ValueError("standard input has several lines: give only the password")
    return password


def schema() -> None:
    """Print the JSON Schema of the configuration file, with the installed drivers' keys, for an editor."""
    from steadyloop.config.equipment import installed_drivers, load_driver
    from steadyloop.config.json_schema import json_schema

    drivers = {}
    for name, entry in sorted(installed_drivers().items()):
        try:
            drivers[name] = load_driver(entry)
        except Exception as error:  # a third party's import can raise anything
            print(f"The driver {name} is left out, since it cannot be loaded: {error}", file=sys.stderr)
    print(json.dumps(json_schema(drivers), indent=1))
