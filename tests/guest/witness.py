"""Runs in the guest, and prints the time, the valve and the heartbeat as the PLC has them."""

import socket
import struct
import time

with socket.create_connection(("127.0.0.1", 5020)) as plc, plc.makefile("rb") as replies:
    while True:
        plc.sendall(struct.pack(">HHHBBHH", 1, 0, 6, 1, 3, 0, 11))  # holding registers 0 to 10
        print(time.monotonic(), *struct.unpack(">9xf16xH", replies.read(31)), flush=True)
        time.sleep(0.2)
