"""deploy/wheels.py against a folder of empty wheels, and the pins that it fetches."""

import sys
import tomllib
import zipfile
from importlib.metadata import requires

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from deploy.wheels import runtime_pins
from tests.deploy.tools import OFFLINE, run
from tests.support import ROOT

PINS = {canonicalize_name(name): version for name, version in (pin.split("==") for pin in runtime_pins())}


def test_everything_that_a_run_needs_is_pinned_for_the_plant():
    waiting, seen = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"], set()
    for needed in map(Requirement, waiting):
        name = canonicalize_name(needed.name)
        if needed.marker is None or needed.marker.evaluate(
            {"extra": "", "sys_platform": "linux", "os_name": "posix", "platform_system": "Linux"}
        ):
            assert name in PINS, f"{name} belongs in the first part of constraints.txt"
            assert PINS[name] in needed.specifier, needed
            if name not in seen:
                seen.add(name)
                waiting += requires(name) or []


def fill(folder, clone, numpy_tag):
    """For Bookworm on a Pi, where numpy's only wheel has this tag."""
    source = folder.with_name("source")
    source.mkdir()
    for name, version in (PINS | {"pip": "1"}).items():
        stem, tag = f"{name.replace('-', '_')}-{version}", numpy_tag if name == "numpy" else "py3-none-any"
        with zipfile.ZipFile(source / f"{stem}-{tag}.whl", "w") as wheel:
            wheel.writestr(f"{stem}.dist-info/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n")
            wheel.writestr(f"{stem}.dist-info/WHEEL", f"Wheel-Version: 1.0\nTag: {tag}\n")
    environment = OFFLINE | {"PIP_FIND_LINKS": source.as_uri()}
    return run(sys.executable, clone / "deploy/wheels.py", folder, "--system=bookworm", env=environment)


def test_the_folder_holds_all_that_the_plant_needs(tmp_path, clone, wheel):
    folder = tmp_path / "stick"
    folder.mkdir()
    (folder / "steadyloop-0.0.1-py3-none-any.whl").touch()
    result = fill(folder, clone, "cp311-cp311-manylinux_2_28_aarch64")
    assert result.returncode == 0, result.stderr
    assert {canonicalize_name(path.name.split("-")[0]) for path in folder.glob("*.whl")} == {*PINS, "pip", "steadyloop"}
    assert [path.name for path in folder.glob("steadyloop-*")] == [wheel.name]
    for name in ("install.sh", "steadyloop@.service", "constraints.txt", "config/surge-tank.yaml"):
        assert (folder / name).is_file()


@pytest.mark.parametrize("tag", ["cp311-cp311-manylinux_2_28_x86_64", "cp311-cp311-manylinux_2_39_aarch64"])
def test_a_wheel_that_the_pi_cannot_use_fails_it(tmp_path, clone, tag):
    result = fill(tmp_path / "stick", clone, tag)
    assert result.returncode == 1 and "numpy" in result.stderr and "bookworm" in result.stderr


def test_a_folder_of_other_things_is_left_alone(tmp_path, clone):
    (tmp_path / "constraints.txt").write_text("mine")
    assert run(sys.executable, clone / "deploy/wheels.py", tmp_path).returncode == 2
    assert (tmp_path / "constraints.txt").read_text() == "mine"
