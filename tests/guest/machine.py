"""The guest in QEMU: one core, 1 GB, and no network but its own loopback."""

import base64
import fcntl
import json
import os
import signal
import socket
import subprocess
import time
import uuid

MACHINES = {
    "arm64": ("qemu-system-aarch64 -machine virt -cpu cortex-a72", "ttyAMA0"),  # the core of a Pi 4
    "amd64": ("qemu-system-x86_64 -machine q35 -cpu Nehalem", "ttyS0"),
}
# The guest's clock counts 1 ns for each instruction, so a slow or busy host sets off none of its time-outs.
CLOCK = "-icount shift=0"


class Guest:
    def __init__(self, folder, arch):
        self.folder, self.arch = folder, arch
        self._channel = None

    def _qemu(self, disk, kernel_options=""):
        machine, console = MACHINES[self.arch]
        return [
            *machine.split(),
            *("-accel", "tcg", "-smp", "1", "-m", "1G", "-nic", "none"),
            *("-nodefaults", "-display", "none", "-no-reboot"),
            *(
                "-kernel",
                "vmlinuz",
                "-append",
                f"root=/dev/nvme0n1 rootwait rw quiet console={console} {kernel_options}",
            ),
            *("-drive", f"file={disk},format=raw,if=none,id=disk", "-device", "nvme,drive=disk,serial=disk"),
            *("-device", "virtio-rng-pci", "-serial", "file:console.log"),
        ]

    def finish(self, disk):
        """Let the guest set its packages up."""
        subprocess.run(self._qemu(disk, "init=/finish panic=-1"), cwd=self.folder, check=True)
        console = self.folder / "console.log"
        assert "The disk is ready." in console.read_text(errors="replace"), f"see {console}"

    def _pid(self):
        """QEMU's, if it runs, as it may after --keep. It holds a lock on this file until it has gone."""
        with (self.folder / "qemu.pid").open("a+") as file:
            try:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                file.seek(0)
                return int(file.read())
        return None

    def boot(self):
        if self._pid() is None:
            with (self.folder / "stick").open("ab") as stick:
                stick.truncate(2**31)
            more = f"{CLOCK} -daemonize -pidfile {self.folder}/qemu.pid -device virtio-serial-pci"
            more += " -chardev socket,id=agent,path=agent.sock,server=on,wait=off"
            more += " -device virtserialport,chardev=agent,name=agent"
            more += " -drive file=stick,format=raw,if=virtio,readonly=on"
            subprocess.run([*self._qemu("disk"), *more.split()], cwd=self.folder, check=True)
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(os.path.relpath(self.folder / "agent.sock"))  # a socket's path must be short
            connection.settimeout(3600)
            self._channel = connection.makefile("rwb")
        self.sh("systemctl is-system-running --wait", check=False)

    def cut_power(self):
        """What the guest has not yet handed to its disk is lost."""
        if pid := self._pid():
            os.kill(pid, signal.SIGKILL)
        while self._pid():
            time.sleep(0.2)

    def sh(self, command, stdin=b"", check=True):
        """Run a command as root, and return all that it printed."""
        request = {"id": uuid.uuid4().hex, "command": command, "input": base64.b64encode(stdin).decode()}
        self._channel.write(json.dumps(request).encode() + b"\n")
        self._channel.flush()
        for line in self._channel:
            if request["id"].encode() in line:
                answer = json.loads(line)
                assert not (check and answer["status"]), f"{command}\nstatus {answer['status']}:\n{answer['output']}"
                return answer["output"].strip()
        raise ConnectionError(f"the guest has gone; see {self.folder}/console.log")

    def plug_in(self, folder):
        """Show a copy of the folder at /media, as on a USB stick."""
        self.sh("mkdir -p /media; ! mountpoint -q /media || umount /media")
        subprocess.run(["mke2fs", "-qF", "-t", "ext2", "-d", folder, self.folder / "stick"], check=True)
        self.sh("blockdev --flushbufs /dev/vda; mount -o ro /dev/vda /media")
