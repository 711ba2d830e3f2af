"""Sending one message through Apprise, in a process of its own.

That process can be ended when a target hangs, and it takes Apprise's memory, threads and sockets with it. What it
prints is thrown away, since Apprise's log quotes parts of the URL.
"""

import asyncio
import hashlib
import json
import os
import re
import sys
from contextlib import suppress
from typing import Literal, NamedTuple

TIME_LIMIT = 20.0  # s for a target
_LOADING = 40.0  # s more, for a small and busy computer to load Apprise


class Message(NamedTuple):
    title: str
    body: str
    kind: Literal["failure", "warning", "success", "info"] = "info"  # Apprise's names


def mark(secret: object) -> str:
    """Enough to know it again among a few, and too little to tell a guess at it from countless others."""
    return hashlib.sha256(ascii(secret).encode()).hexdigest()[:4]


async def deliver(url: str, message: Message | None) -> str | None:
    """Why it failed, in words that hold nothing of the URL. With no message, the URL is only read."""
    pipe = asyncio.subprocess.PIPE
    try:
        child = await asyncio.create_subprocess_exec(
            sys.executable, "-P", "-m", __name__, stdin=pipe, stdout=pipe, stderr=asyncio.subprocess.DEVNULL
        )
    except OSError as error:
        return f"the sender cannot be started: {error.strerror}"
    try:
        async with asyncio.timeout(TIME_LIMIT + _LOADING):
            answer, _ = await child.communicate(json.dumps([url, message]).encode())
        problem: str | None = json.loads(answer)
        return problem
    except (TimeoutError, ValueError):
        return "the sender did not finish"
    finally:
        if child.returncode is None:
            with suppress(ProcessLookupError):
                child.kill()
            await child.communicate()


def _send(url: str, message: Message | None) -> str | None:
    import apprise

    if url.lower().startswith("mqtt") and "qos=" not in url.lower():
        url += "&qos=1" if "?" in url else "?qos=1"  # without it, a message that the broker refuses counts as sent
    if (target := apprise.Apprise.instantiate(url)) is None:
        return "its URL is not in a form that Apprise knows. For a webhook, write json:// or jsons:// for http(s)://"
    if message is None:
        return None
    title, body, kind = message
    result = apprise.Apprise(target).notify(body, title, kind, body_format="text", timeout=TIME_LIMIT)
    if result:
        return None
    status = re.search(r"error=([1-5]\d\d)\b", " ".join(entry.message for entry in result.logs()))
    return f"it answers with HTTP status {status[1]}" if status else "it cannot be reached, or it refuses the message"


if __name__ == "__main__":
    print(json.dumps(_send(*json.load(sys.stdin))), flush=True)
    os._exit(0)  # a thread may still wait for a target that hangs
