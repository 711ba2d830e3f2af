#!/usr/bin/env python3
"""Fill a folder with all that a plant without a network needs. There, run: sudo sh FOLDER/install.sh

It works on any system that has Python and pip, and fails if the plant would have to compile a dependency.
"""

import argparse
import subprocess
import sys
from pathlib import Path

CLONE = Path(__file__).resolve().parent.parent
# Each release of Debian and of Raspberry Pi OS: its Python, and the minor version of its glibc.
SYSTEMS = {"bookworm": ("3.11", 36), "trixie": ("3.13", 41)}
_OLDEST_GLIBC = 17  # the first with wheels for 64-bit ARM


def runtime_pins() -> list[str]:
    """Fetched as a list, since pip would follow the dependencies of this computer's Python, not of the plant's."""
    runtime, _ = (CLONE / "constraints.txt").read_text(encoding="utf-8").split("\n# Development\n")
    return [line for line in runtime.splitlines() if line and not line.startswith("#")]


def _pip(*arguments: str, failure: str) -> None:
    if subprocess.run([sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check", *arguments]).returncode:
        sys.exit(failure)


def _fetch(folder: Path, system: str, machine: str) -> None:
    python, glibc = SYSTEMS[system]
    tags = [*(f"manylinux_2_{minor}" for minor in range(glibc, _OLDEST_GLIBC - 1, -1)), "manylinux2014"]
    target = [f"--python-version={python}", "--implementation=cp", *(f"--platform={tag}_{machine}" for tag in tags)]
    # With pip's own wheel, the plant can do without Debian's python3-venv.
    wanted = ["--no-deps", "--only-binary=:all:", "pip", *runtime_pins()]
    _pip("download", f"--dest={folder}", *target, *wanted, failure=f"could not fetch every wheel for {system}")
    print(f"{system} (Python {python}) on {machine}: every dependency has a wheel")


def _copy(files: list[Path], folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for file in files:
        # A clone on Windows may have CRLF, which the shell cannot run.
        (folder / file.name).write_bytes(file.read_bytes().replace(b"\r\n", b"\n"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--system", choices=SYSTEMS, help="the plant's release of Debian (default: both)")
    parser.add_argument("--machine", choices=["aarch64", "x86_64"], default="aarch64", help="default: aarch64, a Pi")
    options = parser.parse_args()
    folder = options.folder
    if folder.is_file() or (folder.is_dir() and any(folder.iterdir()) and not any(folder.glob("*.whl"))):
        parser.error(f"{folder} holds other things; name a new folder, or one of wheels")

    for system in [options.system] if options.system else SYSTEMS:
        _fetch(folder, system, options.machine)
    for older in folder.glob("steadyloop-*.whl"):
        older.unlink()
    _pip("wheel", "--no-deps", f"--wheel-dir={folder}", str(CLONE), failure="could not build steadyloop's wheel")
    _copy([CLONE / "deploy/install.sh", CLONE / "deploy/steadyloop@.service", CLONE / "constraints.txt"], folder)
    _copy(list(CLONE.glob("config/*.yaml")), folder / "config")
    print(f"Take {folder} to the plant, and in it run: sudo sh install.sh")


if __name__ == "__main__":
    main()
