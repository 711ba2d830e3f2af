"""Simulated Modbus RTU units on pseudo-terminals. No real serial port is ever opened."""

import asyncio
import os
import re
import sys
from collections import defaultdict
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU

from steadyloop.config.device import Signal
from steadyloop_drivers.modbus.config import ModbusKeys, RtuKeys, TcpKeys
from steadyloop_drivers.modbus.line import is_pseudo_terminal
from steadyloop_drivers.modbus.registers import Registers
from steadyloop_drivers.modbus.serve_tcp import listen
from steadyloop_drivers.network import LOOPBACK

T = TypeVar("T", bound=RtuKeys)

_FRAME_GAP = 0.05  # s of silence after which half a frame is dropped


@asynccontextmanager
async def serve(
    devices: Mapping[str, tuple[T, Sequence[Signal]]], free_ports: bool, over_tcp: type[TcpKeys]
) -> AsyncIterator[dict[str, T]]:
    """One pseudo-terminal for each bus. Windows has none, and gets the same registers over Modbus TCP."""
    buses = defaultdict(list)
    for name, (device, _) in devices.items():
        buses[device.bus].append(name)
    served: dict[str, T] = {}
    async with AsyncExitStack() as stack:
        for names in buses.values():
            members = {name: devices[name][0] for name in names}
            registers = Registers(((members[name].unit, devices[name][1]) for name in names), gateway=False)
            if sys.platform == "win32":
                port = await stack.enter_async_context(listen(registers, 0))
                for name, device in members.items():
                    keys = device.model_dump(include=set(ModbusKeys.model_fields) - {"driver"})
                    served[name] = cast(T, over_tcp(host=LOOPBACK, port=port, **keys))
                continue
            terminal, path = stack.enter_context(_terminal(None if free_ports else Path(members[names[0]].port)))
            task = asyncio.create_task(_answer(terminal, registers))
            stack.push_async_callback(asyncio.wait, [task])
            stack.callback(task.cancel)
            for name, device in members.items():
                served[name] = device.model_copy(update={"port": path})
        yield served


@contextmanager
def _terminal(wanted: Path | None) -> Iterator[tuple[int, str]]:
    """The descriptor to answer on, and the port's name."""
    import tty

    if wanted and _is_our_link(wanted):
        if wanted.exists():
            raise OSError(f"cannot serve on {wanted}: another simulated plant has it")
        wanted.unlink()
    if wanted and is_pseudo_terminal(wanted):  # one end of a socat pair
        try:
            descriptors = [os.open(wanted, os.O_RDWR | os.O_NOCTTY)]
        except OSError as error:
            raise OSError(f"cannot serve on {wanted}: {error.strerror}") from error
        path = str(wanted)
    else:
        descriptors = list(os.openpty())  # the far end stays open too, so that clients can come and go
        path = os.ttyname(descriptors[1])
    link = None
    try:
        tty.setraw(descriptors[-1])
        os.set_blocking(descriptors[0], False)
        if wanted and sys.platform == "linux" and wanted.is_absolute() and not wanted.resolve().is_relative_to("/dev"):
            # A link through /proc dies with this process. One to /dev/pts would soon name somebody's terminal.
            with suppress(OSError):
                wanted.symlink_to(f"/proc/{os.getpid()}/fd/{descriptors[-1]}")
                link, path = wanted, str(wanted)
        yield descriptors[0], path
    finally:
        if link:
            link.unlink(missing_ok=True)
        for descriptor in descriptors:
            os.close(descriptor)


def _is_our_link(path: Path) -> bool:
    return path.is_symlink() and re.fullmatch(r"/proc/\d+/fd/\d+", os.readlink(path)) is not None


async def _answer(terminal: int, registers: Registers) -> None:
    loop = asyncio.get_running_loop()
    framer = FramerRTU(DecodePDU(True))
    readable = asyncio.Event()
    loop.add_reader(terminal, readable.set)
    heard, last = b"", 0.0
    try:
        while await readable.wait():
            readable.clear()
            try:
                data = os.read(terminal, 4096)
            except BlockingIOError:
                continue
            except OSError:
                return
            if not data:  # the other end of the pair has gone
                return
            heard = (heard if loop.time() - last < _FRAME_GAP else b"")[-framer.MAX_SIZE :] + data
            last = loop.time()
            try:
                used, request = framer.handleFrame(heard, 0, 0)
                heard = heard[used:]
                if request:
                    heard = b""
                    reply = await request.datastore_update(cast(Any, registers), request.dev_id)
                    reply.dev_id = request.dev_id
                    os.write(terminal, framer.buildFrame(reply))
            except (ModbusException, OSError):  # not a request, not for us, or nobody takes the replies
                heard = b""
    finally:
        loop.remove_reader(terminal)
