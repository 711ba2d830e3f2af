"""A Modbus TCP device in a process of its own, which notes when each request reached it.

The kernel stamps a request as it arrives, so this process's own lateness is not in the stamps. It stands in for other
hardware, so it runs ahead of everything else where it may. Its PVs are noise around 50, whatever the outputs are.
"""

import gc
import multiprocessing
import random
import selectors
import signal
import socket
import struct
import time
from array import array
from collections import defaultdict
from contextlib import contextmanager

import numpy as np

from benchmarks.rig.realtime import PRIORITY, take_priority

READ_INPUTS, WRITE = 4, 16
NOISE = 0.02
_SO_TIMESTAMPNS = 35
_MOST_LOOPS = 1000
_REQUEST = struct.Struct(">4sHBBHH")  # transaction and protocol, length, unit, function, address, count
_STAMP = struct.Struct("ll")


class Requests:
    """Times are on the monotonic clock. Each PV and each output is a float in two registers."""

    def __init__(self, log):
        times, functions, counts = np.array(log).reshape(-1, 3).T
        self.reads, self.writes = times[functions == READ_INPUTS], times[functions == WRITE]
        self._outputs = counts[functions == WRITE] / 2

    @property
    def scans(self):
        """How many outputs were written."""
        return self._outputs.sum()

    def time_of_scan(self, count):
        return self.writes[np.searchsorted(np.cumsum(self._outputs), count)]


class Plant:
    def __init__(self, pipe):
        self._pipe = pipe
        self.port = pipe.recv()

    def requests(self, *, forget=True):
        """Those since they were last forgotten."""
        self._pipe.send(forget)
        return Requests(self._pipe.recv())


@contextmanager
def serving():
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs,), daemon=True)
    process.start()
    theirs.close()
    try:
        yield Plant(ours)
    finally:
        process.kill()
        process.join()
        ours.close()


def _serve(pipe):
    take_priority(PRIORITY + 1)
    gc.disable()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    listener = socket.create_server(("127.0.0.1", 0), backlog=_MOST_LOOPS)
    listener.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    _wait_for_stamps(listener)
    selector = selectors.DefaultSelector()
    selector.register(listener, selectors.EVENT_READ)
    selector.register(pipe, selectors.EVENT_READ)
    registers, log = _Registers(), array("d")
    epoch = max(time.time_ns() - time.monotonic_ns() for _ in range(100))  # the pair that was read closest together
    pipe.send(listener.getsockname()[1])
    while True:
        for key, _ in selector.select():
            source = key.fileobj
            if source is listener:
                selector.register(listener.accept()[0], selectors.EVENT_READ)
            elif source is pipe:
                forget = pipe.recv()
                pipe.send(log)
                log = array("d") if forget else log
            else:
                try:
                    # Both clients send a request in one piece, and wait for its reply.
                    request, [(_, _, stamp)], _, _ = source.recvmsg(300, socket.CMSG_SPACE(_STAMP.size))
                    head, _, unit, function, address, count = _REQUEST.unpack_from(request)
                    reply = registers.answer(request, unit, function, address, count)
                    source.send(head + struct.pack(">HBB", len(reply) + 2, unit, function) + reply)
                except (OSError, ValueError, struct.error):
                    selector.unregister(source)
                    source.close()
                    continue
                seconds, nanoseconds = _STAMP.unpack(stamp)
                log.extend(((seconds * 10**9 + nanoseconds - epoch) / 1e9, function, count))


def _wait_for_stamps(listener):
    """Linux begins to stamp packets a moment after it is asked to."""
    with socket.create_connection(listener.getsockname()) as near, listener.accept()[0] as far:
        while near.send(b"?") and not far.recvmsg(1, socket.CMSG_SPACE(_STAMP.size))[1]:
            time.sleep(0.001)


class _Registers:
    def __init__(self):
        self._noise = b"".join(struct.pack(">f", random.gauss(50, NOISE)) for _ in range(2**16 + _MOST_LOOPS))
        self._holding = defaultdict(lambda: bytearray(struct.pack(">f", 40) * _MOST_LOOPS))

    def answer(self, request, unit, function, address, count):
        if function == WRITE:
            self._holding[unit][2 * address : 2 * (address + count)] = request[13:]
            return request[8:12]
        if function == READ_INPUTS:
            table, start = self._noise, 4 * random.getrandbits(16)
        else:
            table, start = self._holding[unit], 2 * address
        return bytes([2 * count]) + table[start : start + 2 * count]
