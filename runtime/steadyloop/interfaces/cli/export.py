import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from steadyloop.interfaces.cli.common import ConfigArgument, fail, load
from steadyloop.settings.files import write_whole


def export(
    config: ConfigArgument,
    save: Annotated[
        bool, typer.Option("--save", help="Write it into the file itself, and reload. The old one is CONFIG.bak.")
    ] = False,
) -> None:
    """Print the file with the models, limits and gains that are in force."""
    from steadyloop.interfaces.cli.remote import NotRunning, ask, ask_if_running
    from steadyloop.settings.export import SECRETS_LEFT_OUT

    if save and not os.access(config, os.R_OK | os.W_OK):
        fail(f"cannot read and write {config}")
    try:
        answer = ask_if_running(config, "export", patience=None, save=save)
        text = answer["text"]
    except NotRunning:
        answer, text = None, _from_the_store(config, with_secrets=save)
    if not save:
        sys.stdout.buffer.write(text.encode())  # a file, whatever the console's code page
        if SECRETS_LEFT_OUT in text:
            print(SECRETS_LEFT_OUT, file=sys.stderr)
    elif save_text(config.resolve(), text):
        print(f"Saved {config}. The old file is {config.resolve().name}.bak.")
        if answer and answer["edited"]:
            print("It also has edits that are not in force yet. `steadyloop reload` takes them up.")
        elif answer:
            ask(config, "reload", patience=None)
    else:
        print(f"{config} already has the values that are in force.")


def _from_the_store(path: Path, *, with_secrets: bool) -> str:
    from steadyloop.settings.export import with_settings, without_secrets
    from steadyloop.settings.rewrite import CannotRewrite
    from steadyloop.settings.settings import restore
    from steadyloop.settings.store import Store, StoreError

    file = load(path)
    store = Store(file.config.state_dir)
    try:
        settings = restore(file.config, store.load())
        text = with_settings(file.text, file.config, settings)
        if store.damage:
            print(f"{store.path} is damaged ({store.damage}), so some retunes may be missing.", file=sys.stderr)
        return text if with_secrets else without_secrets(text, file.config)
    except (StoreError, CannotRewrite) as error:
        fail(f"cannot export {path}: {error}")


def save_text(path: Path, text: str) -> bool:
    """False if there is nothing new. The file keeps its owner, its rights and its line endings."""
    from steadyloop.config.decoding import read_text

    if text == read_text(path):
        return False
    try:
        old = path.read_bytes()
        write_whole(Path(f"{path}.bak"), old, 0o600, like=path)
        write_whole(path, (text.replace("\n", "\r\n") if b"\r\n" in old else text).encode(), 0o600, like=path)
    except OSError as error:
        fail(f"cannot write {error.filename or path}: {error.strerror}")
    return True
