"""A Debian disk for the guest. Its packages are unpacked here, and the guest does the rest: no ARM code runs here."""

import compileall
import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
RELEASE = "bookworm"
# No python3-venv and no compiler: the manual says that an install from wheels needs neither.
PACKAGES = "?essential apt mawk usr-is-merged systemd-sysv dbus udev kmod passwd sudo python3 sqlite3"
# The first process of the first boot. It does what matters of the packages' own scripts, in a tenth of their time.
FINISH = """#!/bin/sh -e
export PATH=/usr/sbin:/usr/bin
mount -t proc proc /proc
mountpoint -q /dev || mount -t devtmpfs dev /dev
ldconfig
depmod
cp /usr/share/base-passwd/passwd.master /etc/passwd
cp /usr/share/base-passwd/group.master /etc/group
cp /usr/share/libc-bin/nsswitch.conf /etc
ln -s mawk /usr/bin/awk
rm -rf /var/run && ln -s /run /var/run
mkdir -p /var/log/journal
for kind in auth account password session session-noninteractive; do
    echo "${kind%-*} required pam_unix.so" >/etc/pam.d/common-$kind
done
systemd-machine-id-setup
systemd-sysusers
useradd --create-home technician
echo 'technician ALL=(ALL:ALL) NOPASSWD: ALL' >/etc/sudoers.d/technician
echo guest >/etc/hostname
echo '127.0.0.1 localhost guest' >/etc/hosts
systemctl enable agent
mount -o remount,ro /
echo 'The disk is ready.'
systemctl --force --force poweroff
"""
AGENT = """[Service]
ExecStart=/usr/bin/python3 /usr/local/lib/agent.py
Restart=always
RestartSec=1s

[Install]
WantedBy=multi-user.target
"""


def own_mirror():
    """Where this computer gets Debian from."""
    command = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian"]
    found = subprocess.run(command, capture_output=True, text=True).stdout.split()
    return found[0] if found else sys.exit("apt knows no Debian mirror: run apt-get update, or pass --mirror")


def _unpack(packages, folder, arch, mirror):
    shutil.rmtree(folder, ignore_errors=True)
    options = ["--variant=extract", "--skip=check/qemu", f"--architectures={arch}"]
    options += [f"--include={package}" for package in packages.split()]
    options += ["--setup-hook=/usr/share/mmdebstrap/hooks/merged-usr/setup00.sh"]
    subprocess.run(["mmdebstrap", *options, RELEASE, folder, f"deb {mirror} {RELEASE} main"], check=True)


def build(disk, kernel, arch, mirror):
    """Write the kernel, and a disk that is to be booted once with init=/finish."""
    root, linux = disk.with_name("root"), disk.with_name("linux")
    _unpack(PACKAGES, root, arch, mirror)
    compileall.compile_dir(root / "usr/lib/python3.11", stripdir=root, prependdir="/", quiet=2)
    # Apart, to leave out the tools for an initrd, which ext4 on NVMe does not need.
    _unpack(f"linux-image-cloud-{arch}", linux, arch, mirror)
    shutil.copy(next(linux.glob("boot/vmlinuz-*")), kernel)
    shutil.move(linux / "usr/lib/modules", root / "usr/lib/modules")
    (root / "finish").write_text(FINISH)
    (root / "finish").chmod(0o755)
    (root / "etc/systemd/system/agent.service").write_text(AGENT)
    (root / "usr/local/lib").mkdir(parents=True, exist_ok=True)
    shutil.copy(HERE / "agent.py", root / "usr/local/lib")
    disk.unlink(missing_ok=True)
    subprocess.run(["mke2fs", "-q", "-t", "ext4", "-d", root, disk, "4G"], check=True)
    shutil.rmtree(root)
    shutil.rmtree(linux)
