"""steadyloop as a package, far from the checkout."""

import shutil
from pathlib import Path

import aiohttp
import pytest

from tests.deploy.tools import OFFLINE, succeed
from tests.rig import running
from tests.support import ROOT, needs

pytestmark = needs("git")


def install(python, environment, source):
    """The folder that steadyloop is then imported from."""
    succeed(python, "-m", "venv", environment)
    succeed(environment / "bin/python", "-m", "pip", "install", "--no-deps", "--no-compile", source)
    where = (
        "import steadyloop, steadyloop_drivers; print(*steadyloop.__path__, *steadyloop_drivers.__path__, sep='\\n')"
    )
    package, drivers = map(Path, succeed(environment / "bin/python", "-c", where, cwd=environment).splitlines())
    assert package.is_relative_to(environment) and drivers.is_relative_to(environment)
    return package


def files(package):
    return {path.relative_to(package) for path in package.rglob("*.*") if path.suffix != ".pyc"}


@pytest.mark.timeout(300)
async def test_the_demo_runs_from_a_wheel_and_from_a_git_url(clone, wheel, python, tmp_path):
    """One test, since two demos that start together could both find the usual ports free."""
    repository = shutil.copytree(clone, tmp_path / "repository")
    git = ["git", "-C", repository, "-c", "user.name=engineer", "-c", "user.email=engineer@example.invalid"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--no-verify", "-m", "Copy"]):
        succeed(*git, *step)
    from_git = install(python, tmp_path / "git", f"git+{repository.as_uri()}")
    from_wheel = install(python, tmp_path / "wheel", wheel)
    assert files(from_git) == files(from_wheel) == files(clone / "runtime/steadyloop")

    shown = succeed(tmp_path / "git/bin/steadyloop", "demo", "--duration", 2, cwd=tmp_path)
    assert "Operator page" in shown and "Modbus plant" in shown

    page = [path.name for path in (ROOT / "runtime/steadyloop/interfaces/web/page").iterdir()]
    async with (
        running("demo", command=[tmp_path / "wheel/bin/steadyloop"], cwd=tmp_path, env=OFFLINE) as demo,
        aiohttp.ClientSession(demo.web, raise_for_status=True) as browser,
    ):
        for path in ["/", "/static/page.js", *(f"/static/{name}" for name in page)]:
            async with browser.get(path) as response:
                assert await response.read(), path
    assert demo.process.returncode == 0
