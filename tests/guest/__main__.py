"""Follow docs/deployment.md in Debian under QEMU. It says nothing about timing.

With --precompile it takes about 40 minutes of one core, half of that for the tuner's tests.
It needs root, 10 GB under build/, and Debian's mmdebstrap and qemu-system-arm (or qemu-system-x86).
The step `install` starts from a fresh disk. Any other goes on from the disk that the last run left.
"""

import argparse
import shutil
import subprocess
import time

from tests.guest import image, media
from tests.guest.machine import MACHINES, Guest
from tests.guest.plant import UNIT, Plant
from tests.guest.steps import STEPS


def parse():
    steps = "\n".join(f"  {name:10} {step.__doc__}" for name, step in STEPS.items())
    parser = argparse.ArgumentParser(
        "python -m tests.guest",
        description=__doc__,
        epilog=f"steps:\n{steps}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("steps", nargs="*", metavar="STEP", default=list(STEPS), help="default: all")
    parser.add_argument("--arch", choices=MACHINES, default="arm64")
    parser.add_argument("--mirror", help="Debian's address (default: the one in this computer's apt sources)")
    parser.add_argument("--precompile", action="store_true", help="make the wheels' bytecode here, to save time")
    parser.add_argument("--keep", action="store_true", help="leave the guest running, for the next run")
    options = parser.parse_args()
    if unknown := set(options.steps) - set(STEPS):
        parser.error(f"no such step: {', '.join(unknown)}")
    if missing := [tool for tool in ("mmdebstrap", MACHINES[options.arch][0].split()[0]) if not shutil.which(tool)]:
        parser.error(f"needs {' and '.join(missing)}")
    return options


def fresh_disk(guest, mirror):
    guest.cut_power()
    base = guest.folder / "base"
    if not base.exists():
        unfinished = guest.folder / "base.new"
        image.build(unfinished, guest.folder / "vmlinuz", guest.arch, mirror or image.own_mirror())
        guest.finish(unfinished.name)
        unfinished.rename(base)
    subprocess.run(["cp", "--sparse=always", base, guest.folder / "disk"], check=True)


def main():
    options = parse()
    guest = Guest(media.ROOT / "build/guest" / options.arch, options.arch)
    guest.folder.mkdir(parents=True, exist_ok=True)
    plant = Plant(guest, precompile=options.precompile)
    if "install" in options.steps:
        fresh_disk(guest, options.mirror)
    try:
        guest.boot()
        for name in options.steps:
            print(f"{name}: {STEPS[name].__doc__}", flush=True)
            start = time.monotonic()
            STEPS[name](plant)
            print(f"{name}: passed on {options.arch} in {time.monotonic() - start:.0f} s", flush=True)
            guest.sh("sync")
    except AssertionError:
        print(guest.sh(f"journalctl -u {UNIT} -n 40"))
        raise
    finally:
        if not options.keep:
            guest.cut_power()


main()
