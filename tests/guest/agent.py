"""Runs in the guest, and does the host's shell commands. Each request and each answer is one line of JSON."""

import base64
import json
import subprocess
import time

with open("/dev/virtio-ports/agent", "r+b", buffering=0) as port, open(port.fileno(), "rb", closefd=False) as lines:
    while True:
        if not (line := lines.readline()):  # no host is connected
            time.sleep(0.5)
            continue
        request = json.loads(line)
        done = subprocess.run(
            ["sh", "-ec", request["command"]],
            input=base64.b64decode(request["input"]),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        answer = {"id": request["id"], "status": done.returncode, "output": done.stdout.decode(errors="replace")}
        rest = json.dumps(answer).encode() + b"\n"
        while rest:
            rest = rest[port.write(rest) :]
