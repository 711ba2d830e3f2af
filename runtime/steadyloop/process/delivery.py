"""Sending one message through Apprise, in a process of its own.

That process can be ended when a target hangs, and it takes Apprise's memory, threads and sockets with it. What it
prints is thrown away, since Apprise's log quotes parts of the URL.
"""

import asyncio
import hashlib
import json
import logging
import os
import re
import sys
from contextlib import suppress
from typing import Literal, NamedTuple

TIME_LIMIT = 20.0  # s for a target
_LOADING = 40.0  # s more, for a small and busy computer to load Apprise
#: By what Apprise logs, which is not fit to show.
_CAUSES = {
    r"error=([1-5]\d\d)\b": "it answers with HTTP status {}",
    r"': \(([45]\d\d), b": "the mail server refuses a recipient, with status {}",
    r"\(([45]\d\d), b": "the mail server answers with status {}",
    "timed out": "it does not take the message in time",
    "certificate verify failed": "its certificate is not trusted",
    "Connection refused": "it refuses the connection",
    "": "it cannot be reached, or it refuses the message",
}


class Message(NamedTuple):
    title: str
    body: str
    kind: Literal["failure", "warning", "success", "info"] = "info"  # Apprise's names
    reached: str = ""  # the marks of the recipients who have it already, and are left out


class Outcome(NamedTuple):
    failure: str | None = None  # in words that hold nothing of the URL
    reached: str = ""  # as in `Message`, now


def mark(secret: object) -> str:
    """Enough to know it again among a few, and too little to tell a guess at it from countless others."""
    return hashlib.sha256(ascii(secret).encode()).hexdigest()[:4]


async def deliver(url: str, message: Message | None) -> Outcome:
    """With no message, the URL is only read."""
    pipe = asyncio.subprocess.PIPE
    try:
        child = await asyncio.create_subprocess_exec(
            sys.executable, "-P", "-m", __name__, stdin=pipe, stdout=pipe, stderr=asyncio.subprocess.DEVNULL
        )
    except OSError as error:
        return Outcome(f"the sender cannot be started: {error.strerror}")
    try:
        async with asyncio.timeout(TIME_LIMIT + _LOADING):
            answer, _ = await child.communicate(json.dumps([url, message]).encode())
        return Outcome(*json.loads(answer))
    except (TimeoutError, ValueError):
        return Outcome("the sender did not finish")
    finally:
        if child.returncode is None:
            with suppress(ProcessLookupError):
                child.kill()
            await child.communicate()


def _send(url: str, message: Message | None) -> Outcome:
    import apprise
    from apprise.plugins.email import NotifyEmail

    if url.lower().startswith("mqtt") and "qos=" not in url.lower():
        url += "&qos=1" if "?" in url else "?qos=1"  # without it, a message that the broker refuses counts as sent
    if (target := apprise.Apprise.instantiate(url)) is None:
        hint = "For a webhook, write json:// or jsons:// for http(s)://"
        return Outcome(f"its URL is not in a form that Apprise knows. {hint}")
    if message is None:
        return Outcome()
    title, body, kind, had = message
    reached = set(had.split())
    if isinstance(target, NotifyEmail):  # a letter for each, since one with a refused copy counts as not sent
        copies = (target.cc | target.bcc) - {address for _, address in target.targets}
        target.targets += [(False, address) for address in copies]
        target.cc = target.bcc = set()
    vars(target).setdefault("socket_read_timeout", TIME_LIMIT)  # unless the URL gives one
    # Apprise asks these two about each recipient, and with a bare object about the whole message.
    vars(target).update(
        is_delivered=lambda key, *_, **__: type(key) is not object and mark(key) in had.split(),
        mark_delivered=lambda key, *_, **__: None if type(key) is object else reached.add(mark(key)),
    )
    apprise.logger.setLevel(logging.DEBUG)
    sender = apprise.Apprise(target, log_level=logging.DEBUG)
    if result := sender.notify(body, title, kind, body_format="text", timeout=TIME_LIMIT):
        return Outcome()
    said = (entry.message for entry in result.logs() if entry.level != "DEBUG" or entry.message.startswith("Socket"))
    text = "timed out" if result.timeout_count else " ".join(said)
    cause = next(words.format(*found.groups()) for sign, words in _CAUSES.items() if (found := re.search(sign, text)))
    return Outcome(cause + "; the other recipients have the message" * bool(reached), " ".join(sorted(reached)))


if __name__ == "__main__":
    print(json.dumps(_send(*json.load(sys.stdin))), flush=True)
    os._exit(0)  # a thread may still wait for a target that hangs
