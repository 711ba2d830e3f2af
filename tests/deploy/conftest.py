"""Installs that need no network: only steadyloop itself is built and installed, over borrowed dependencies."""

import shlex
import shutil
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.deploy.tools import succeed
from tests.support import ROOT


@pytest.fixture(scope="session")
def clone(tmp_path_factory):
    """A copy of what a wheel is built from and installed with."""
    folder = tmp_path_factory.mktemp("clone")
    for name in ("runtime", "drivers", "deploy", "config"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__", "*.db"))
    for name in ("pyproject.toml", "README.md", "LICENSE", "constraints.txt", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture(scope="session")
def wheel(clone, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheels")
    succeed(sys.executable, "-m", "hatchling", "build", "--target=wheel", f"--directory={folder}", cwd=clone)
    [built] = folder.iterdir()
    return built


@pytest.fixture(scope="session")
def python(tmp_path_factory):
    """A Python whose `-m venv FOLDER` sees every package of the development environment but steadyloop."""
    if sys.platform == "win32":
        pytest.skip("needs a POSIX shell")
    folder = tmp_path_factory.mktemp("python")
    borrowed = folder / "borrowed"
    borrowed.mkdir()
    for package in Path(sysconfig.get_path("purelib")).iterdir():
        if "steadyloop" not in package.name:
            (borrowed / package.name).symlink_to(package)
    real, script = shlex.quote(sys.executable), folder / "python"
    script.write_text(f"""#!/bin/sh
[ "$1 $2" = "-m venv" ] || exec {real} "$@"
{real} "$@" --without-pip || exit
for environment; do :; done
cd "$environment"/lib/python*/site-packages && echo {shlex.quote(str(borrowed))} > borrowed.pth
""")
    script.chmod(0o755)
    return script
