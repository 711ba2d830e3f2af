"""The example driver, installed through a real entry point and run by the real command."""

import os
import sys
import tomllib

import pytest

from tests.rig import running
from tests.support import ROOT, cli, until


def example(name):
    return (ROOT / "examples/driver" / name).read_text(encoding="utf-8")


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGTERM")
async def test_the_example_driver_controls_a_loop(tmp_path):
    ((group, entries),) = tomllib.loads(example("pyproject.toml"))["project"]["entry-points"].items()
    files = {
        "steadyloop_files.py": example("steadyloop_files.py"),
        "steadyloop_files-1.dist-info/METADATA": "Metadata-Version: 2.1\nName: steadyloop-files\nVersion: 1\n",
        "steadyloop_files-1.dist-info/entry_points.txt": f"[{group}]\nfiles = {entries['files']}\n",
        "files.yaml": example("files.yaml") + "opcua: false\nweb: false\n",
        "io/level": "2457\n",
        "io/valve": "40\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text, encoding="utf-8")
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}}
    valve = tmp_path / "io/valve"

    checked = cli("check", "files.yaml", "--connect", **options)
    assert checked.returncode == 0 and "raw 2457 = 60" in checked.stdout, checked.stderr
    async with running("run", "files.yaml", servers=(), **options):
        await until(lambda: float(valve.read_text() or 0) > 41)  # the level is high, so the outlet opens
    assert float(valve.read_text()) == 0
