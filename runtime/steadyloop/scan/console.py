"""The scan process's end of the command line: one JSON request and one JSON answer for each connection.

It passes requests on to the service. It listens here, and not there, so that `stop` works while the service is down,
and so that other commands can wait for it.
"""

import asyncio
import json
import logging
import os
import socket
import stat
import sys
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from steadyloop.scan.supervisor import ServiceDown, Supervisor
from steadyloop.settings.address import SOCKET_NAME, inodes, peer, signpost, socket_path, spare_address, trusts

log = logging.getLogger(__name__)

MAX_CLIENTS = 32
MAX_REQUEST = 65_536  # bytes
_PATIENCE = 10.0  # s for a client to send or to take a line, and for the service to come up
_STOP_PATIENCE = 3.0  # s for the service to note who stops the loops


class Console:
    """`stop` gets whether the outputs are to be held."""

    def __init__(self, file: Path, supervisor: Supervisor, stop: Callable[[bool], None]) -> None:
        self._file = file
        self._real_file = os.path.realpath(file)
        self._supervisor = supervisor
        self._stop = stop
        self._clients: set[asyncio.Task[Any] | None] = set()
        self._unwritable: Path | None = None  # the state folder, if the socket is not in it
        self._server: asyncio.Server | None = None
        self._place: object = None  # the folder and the socket in it, as they were after the last try to listen

    @asynccontextmanager
    async def listening(self, folder: Path) -> AsyncIterator[None]:
        await self.listen(folder)
        try:
            with signpost(self._file, folder):
                yield
        finally:
            if self._server:
                self._server.close()
            for client in filter(None, self._clients):
                client.cancel()
            with suppress(OSError):
                if self._place == inodes(folder):  # or the socket is another instance's
                    (folder / SOCKET_NAME).unlink()

    async def listen(self, folder: Path) -> None:
        """Make the socket, unless it is still there. The caller has the folder to itself."""
        if listener := await asyncio.to_thread(self._bind, folder):
            if self._server:
                self._server.close()
            self._server = await asyncio.start_unix_server(self._serve, sock=listener, limit=MAX_REQUEST)

    def _bind(self, folder: Path) -> socket.socket | None:
        """A socket that cannot be made is logged, and stops no loop."""
        if self._place == inodes(folder):
            return None
        try:
            try:
                listener, self._unwritable = _bound(folder), None
            except OSError:
                if sys.platform != "linux":
                    raise
                listener, self._unwritable = _bound_to_spare(folder), folder
        except OSError as error:
            log.warning("status, set, reload and stop cannot reach this instance: %s", error)
            listener = None
        self._place = inodes(folder)
        return listener

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients.add(asyncio.current_task())
        try:
            with suppress(OSError, ValueError, RecursionError, asyncio.CancelledError):
                connection = writer.get_extra_info("socket")
                welcome = not self._unwritable or trusts(os.geteuid(), peer(connection), self._unwritable)
                if welcome and len(self._clients) <= MAX_CLIENTS:
                    request = json.loads(await asyncio.wait_for(reader.readline(), _PATIENCE))
                    writer.transport.set_write_buffer_limits(0)
                    writer.write(await self._answer(request, connection) + b"\n")
                    await asyncio.wait_for(writer.drain(), _PATIENCE)
        finally:
            self._clients.discard(asyncio.current_task())
            writer.transport.abort()

    async def _answer(self, request: Any, connection: Any) -> bytes:
        if not isinstance(request, dict) or not isinstance(request.get("expires"), float):
            raise ValueError("not a request")
        # The second is for a file whose name is a link that has been pointed at a new version.
        if self._real_file != request.get("file") and str(self._file) != request.get("named"):
            return json.dumps({"other": str(self._file)}).encode()
        left, user = request["expires"] - time.time(), peer(connection)
        if not left > 0:
            return _try_again("the command came too late, and was not carried out")
        if request.get("command") != "stop":
            try:
                return await self._supervisor.ask(user, request, min(left, _PATIENCE))
            except ServiceDown as error:
                return _try_again(str(error))
        hold, answer = request.get("hold") is True, b"{}"
        with suppress(ServiceDown, TimeoutError):
            answer = await asyncio.wait_for(self._supervisor.ask(user, request, _STOP_PATIENCE), _STOP_PATIENCE)
        log.info("stopping%s, as user %s asked", " with the outputs held" * hold, user)
        os.dup(connection.fileno())  # never closed, so the client sees the end only when this process has gone
        asyncio.get_running_loop().call_soon(self._stop, hold)
        return json.dumps({"notes": json.loads(answer).get("notes", [])}).encode()  # it stops, whatever was answered


def _try_again(why: str) -> bytes:
    return json.dumps({"error": why, "blame": "moment"}).encode()


def _bound(folder: Path) -> socket.socket:
    """Connecting takes the right to write to the socket, which gets the folder's owner, group and rights to write."""
    if sys.platform == "win32":
        raise OSError("they are not available on Windows")
    path, owner = folder / SOCKET_NAME, folder.stat()
    path.unlink(missing_ok=True)
    listener = socket.socket(socket.AF_UNIX)
    try:
        with socket_path(folder) as address:
            listener.bind(address)
        for ids in ((-1, owner.st_gid), (owner.st_uid, -1)):
            with suppress(PermissionError):
                os.chown(path, *ids, follow_symlinks=False)
        group = stat.S_IWGRP if path.stat().st_gid == owner.st_gid else 0
        path.chmod(stat.S_IRUSR | stat.S_IWUSR | owner.st_mode & (group | stat.S_IWOTH))
    except OSError:
        listener.close()
        raise
    return listener


def _bound_to_spare(folder: Path) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    try:
        listener.bind(spare_address(folder))
    except OSError:
        listener.close()
        raise
    return listener
