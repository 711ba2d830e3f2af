"""What the technician carries to the plant: a folder of wheels for each version, filled as the manual says."""

import importlib._bootstrap_external as bytecode
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path

ROOT = Path(__file__).parent.parent.parent
LAST_RELEASE = "005dd12"
PAGE = (ROOT / "docs/deployment.md").read_text(encoding="utf-8")


def section(heading):
    return re.search(rf"^#+ {re.escape(heading)}\n(.*?)(?=^#|\Z)", PAGE, re.M | re.S)[1]


def commands(heading):
    return re.findall(r"^\$ (.*)", section(heading), re.M)


def fill(folder, revision, arch):
    """From this revision, or with None from the working tree."""
    clone = folder.parent.with_name("clone")
    for old in (clone, folder):
        shutil.rmtree(old, ignore_errors=True)
    clone.mkdir()
    folder.parent.mkdir(exist_ok=True)
    pack = f"git archive {revision}" if revision else "git ls-files -z | tar -c --null -T -"
    subprocess.run(["tar", "-x"], input=subprocess.check_output(pack, shell=True, cwd=ROOT), cwd=clone, check=True)
    command = commands("Install")[0] + (" --machine x86_64" if arch == "amd64" else "")
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    subprocess.run(command, shell=True, cwd=clone, env=os.environ | {"PATH": path}, check=True)
    (clone / "steadyloop-wheels").rename(folder)
    shutil.rmtree(clone)


def precompile(folder, cache):
    """Put the bytecode into the wheels, and store them uncompressed. That spares the guest most of its work."""
    assert sys.version_info[:2] == (3, 11), "--precompile needs the guest's Python, 3.11"
    cache.mkdir(exist_ok=True)
    for wheel in folder.glob("*.whl"):
        if "-cp313-cp313-" in wheel.name:
            continue
        done = cache / wheel.name
        if wheel.name.startswith("steadyloop-") or not done.exists():
            done.unlink(missing_ok=True)
            _add_bytecode(wheel, cache / "unfinished")
            (cache / "unfinished").rename(done)
        shutil.copy(done, wheel)


def _add_bytecode(wheel, target):
    with zipfile.ZipFile(wheel) as old, zipfile.ZipFile(target, "w") as new, warnings.catch_warnings(action="ignore"):
        for entry in old.infolist():
            name, content = entry.filename, old.read(entry)
            new.writestr(entry, content, zipfile.ZIP_STORED)
            if name.endswith(".py") and "/tests/" not in name:
                code = compile(content, name, "exec", dont_inherit=True)
                compiled = bytecode._code_to_hash_pyc(code, importlib.util.source_hash(content), checked=False)
                # Beside the source where there is no __pycache__, as for pip, which runs from inside its wheel.
                new.writestr(name + "c" if name[:4] == "pip/" else importlib.util.cache_from_source(name), compiled)
