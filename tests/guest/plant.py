"""The guest as the steps see it: a technician who types the manual's commands, a PLC, and the controller `tank`."""

import json
import shlex
from contextlib import contextmanager
from itertools import groupby, pairwise
from pathlib import Path

from tests.guest import media

FILE = "/etc/steadyloop/tank/config.yaml"
UNIT = "steadyloop@tank"
PYTHON = "/opt/steadyloop/current/bin/python"
# `safe: hold` would hide a write of `safe`.
FIRST_EDIT = "s/safe: hold/safe: 0/; s/period: 100 ms/period: 250 ms/"
PLC = """[Unit]
Before=steadyloop@tank.service

[Service]
ExecStart=/opt/steadyloop/current/bin/steadyloop plant /etc/plc.yaml

[Install]
WantedBy=multi-user.target
"""


class Plant:
    def __init__(self, guest, *, precompile):
        self.guest, self.sh, self._precompile = guest, guest.sh, precompile
        self.media = guest.folder / "media"

    def bring(self, version):
        """Put the wheels of the `first` or the `new` version at /media/VERSION."""
        folder = self.media / version
        media.fill(folder, media.LAST_RELEASE if version == "first" else None, self.guest.arch)
        if self._precompile:
            media.precompile(folder, self.guest.folder / "precompiled")
        self.sh(f"printf '[install]\\ncompile = {not self._precompile}\\n' >/etc/pip.conf")
        self.guest.plug_in(self.media)

    def type(self, *commands, folder="/home/technician", edit="", check=True):
        """As the technician, whose editor applies the sed script `edit`."""
        self.sh("cat >/run/edit.sed", edit.encode())
        said = []
        for command in commands:
            print(f"  $ {command}", flush=True)
            shell = f"env SUDO_EDITOR='sed -i -f /run/edit.sed' sh -c {shlex.quote(command)}"
            said.append(
                self.sh(
                    f"cd {folder}; setpriv --reuid=technician --regid=technician --init-groups {shell}", check=check
                )
            )
        return "\n".join(said)

    def follow(self, heading, **how):
        assert media.commands(heading), heading
        return self.type(*media.commands(heading), **how)

    def start_plc(self, example):
        self.sh(f"sed '{FIRST_EDIT}' {example} >/etc/plc.yaml; cat >/etc/systemd/system/plc.service", PLC.encode())
        self.sh("systemctl enable --now plc")
        self.wait_for("bash -c ': </dev/tcp/127.0.0.1/5020'")

    def wait_for(self, command, seconds=180):
        """Until the command succeeds. The seconds are the guest's."""
        return self.sh(f"timeout {seconds} sh -c {shlex.quote(f'until {command}; do sleep 1; done')}")

    def _request(self, path, body=None):
        text = json.dumps(body) if body else ""
        head = f"{'POST' if body else 'GET'} {path} HTTP/1.0\r\nHost: localhost\r\nContent-Type: application/json"
        request = shlex.quote(f"{head}\r\nContent-Length: {len(text)}\r\n\r\n{text}")
        return f"""bash -c 'exec 3<>/dev/tcp/127.0.0.1/8080 && printf %s "$0" >&3 && cat <&3' {request} 2>/dev/null"""

    def http(self, path, body=None):
        """The status and the text of the answer."""
        head, _, text = self.sh(self._request(path, body)).partition("\r\n\r\n")
        return int(head.split()[1]), text

    def set_setpoint(self, value):
        return self.http("/api/setpoint", {"loop": "level", "value": value})

    def wait_until_served(self, path, pattern):
        self.wait_for(f"{self._request(path)} | grep -qE {shlex.quote(pattern)}")

    def loop(self):
        """Waits until it controls."""
        self.wait_until_served("/api/loops", '"status": ?"ok"')
        loop = json.loads(self.http("/api/loops")[1])["level"]
        assert loop["mode"] == "auto", loop
        return loop

    def status(self):
        self.loop()
        return json.loads(self.sh(f"steadyloop status {FILE} --json 2>/dev/null"))["level"]

    def show(self, key):
        return self.sh(f"systemctl show --value -p {key} {UNIT}")

    def journal(self):
        """Of the controller's present run."""
        return self.sh(f"journalctl -o cat _SYSTEMD_INVOCATION_ID={self.show('InvocationID')}")

    @contextmanager
    def without_a_bump(self):
        """Fails if the valve jumps in the PLC, or the heartbeat does not go on afterwards."""
        self.sh("cat >/run/witness.py", Path(__file__).with_name("witness.py").read_bytes())
        self.sh("systemd-run --collect -u witness -p StandardOutput=truncate:/run/seen python3 /run/witness.py")
        try:
            self.wait_for("test -s /run/seen")
            yield
            self.loop()
            self.sh("sleep 2; systemctl is-active witness")
        finally:
            self.sh("systemctl stop witness", check=False)
        times, valve, beats = zip(
            *(map(float, line.split()) for line in self.sh("cat /run/seen").splitlines()), strict=True
        )
        jump = max(abs(after - before) for before, after in pairwise(valve))
        changes = [next(same)[0] for _, same in groupby(zip(times, beats, strict=True), lambda seen: seen[1])]
        pause = max(after - before for before, after in pairwise(changes))
        print(
            f"  valve near {valve[-1]:.1f} %, largest move {jump:.3f} %, longest pause of the heartbeat {pause:.1f} s"
        )
        assert jump < 0.5 and min(valve) > 10 and times[-1] - changes[-1] < 1
