"""deploy/install.sh, always into a scratch root."""

import asyncio
import os
import shutil
import stat
import sys

import psutil
import pytest

from tests.deploy.tools import OFFLINE, run
from tests.end_to_end.site import site
from tests.rig import running, write_config
from tests.support import ROOT, needs, until

pytestmark = needs("systemd-sysusers", "flock")

SYSTEMCTL = """#!/bin/sh
echo "$@" >> "${0%/*}/asked"
[ "$*" != "-q is-active steadyloop@spare.service" ]
"""


class Machine:
    """A root folder with a `systemctl` that only notes what it is asked, and says that `spare` is down."""

    def __init__(self, folder, clone, python):
        self.root, self._clone, self._python = folder / "scratch root", clone, python
        self.opt, self.etc, self.var = (self.root / top / "steadyloop" for top in ("opt", "etc", "var/lib"))
        self.units, self.command = self.root / "etc/systemd/system", self.root / "usr/local/bin/steadyloop"
        (self.root / "run/systemd/system").mkdir(parents=True)
        self._tools = folder / "tools"
        self._tools.mkdir()
        (self._tools / "asked").touch()
        (self._tools / "systemctl").write_text(SYSTEMCTL)
        (self._tools / "systemctl").chmod(0o755)

    def install(self, *options, status=0, under=()):
        script = [*under, "sh", self._clone / "deploy/install.sh", "--root", self.root, "--python", self._python]
        result = run(*script, *options, env=OFFLINE | {"PATH": f"{self._tools}:{OFFLINE['PATH']}"}, umask=0o077)
        assert result.returncode == status, result.stdout + result.stderr
        return result.stdout + result.stderr

    def asked(self):
        return (self._tools / "asked").read_text().splitlines()

    def releases(self):
        return set((self.opt / "releases").iterdir())

    def current(self):
        return (self.opt / "current").resolve(strict=True)

    def add_instance(self, name, **changes):
        (self.etc / name).mkdir(parents=True)
        (self.var / name).mkdir(parents=True)
        (self.var / name / "history.db").write_text("a year of values")
        return write_config(self.etc / name, **changes).rename(self.etc / name / "config.yaml")

    def users_files(self):
        return {path: path.read_bytes() for top in (self.etc, self.var) for path in top.rglob("*") if path.is_file()}


@pytest.fixture
def machine(tmp_path, clone, python):
    return Machine(tmp_path, clone, python)


@pytest.mark.timeout(400)
async def test_install_upgrade_under_a_running_controller_and_uninstall(machine, wheel):
    machine.install()
    first = machine.current()
    assert machine.releases() == {first}
    assert (machine.units / "steadyloop@.service").read_bytes() == (ROOT / "deploy/steadyloop@.service").read_bytes()
    groups = {line.split(":")[0]: line.split(":") for line in (machine.root / "etc/group").read_text().splitlines()}
    assert groups["dialout"][3] == "steadyloop"
    assert stat.S_IMODE(machine.etc.stat().st_mode) & 0o777 == 0o750
    if os.geteuid() == 0:
        assert (machine.etc.stat().st_uid, machine.etc.stat().st_gid) == (0, int(groups["steadyloop"][2]))
    assert {stat.S_IMODE(path.stat().st_mode) for path in (first, first / "lib", first / "bin/steadyloop")} == {0o755}

    file = machine.add_instance("tank", opcua=False)
    kept = machine.users_files()
    async with running("run", file, "--simulate", servers=["web"], command=[machine.command], env=OFFLINE) as tank:
        said = machine.install("--wheels", wheel.parent)
        second = machine.current()
        assert f"{file} is valid" in said and f"Controllers run on {first}" in said
        assert second != first and machine.releases() == {first, second}
        assert machine.asked() == ["daemon-reload"] * 2

        def services():
            children = psutil.Process(tank.process.pid).children()
            return [child for child in children if "steadyloop.service" in child.cmdline()]

        # The two processes must stay of one version.
        [service] = services()
        service.kill()
        await tank.wait_for("is started again")
        [service] = await until(services)
        assert service.cmdline()[0].startswith(str(first))

        assert "is running" in machine.install("--uninstall", "--purge", status=1)
        assert machine.releases() == {first, second} and tank.process.poll() is None

    enabled = machine.units / "multi-user.target.wants/steadyloop@tank.service"
    enabled.parent.mkdir()
    enabled.symlink_to("../steadyloop@.service")
    machine.install("--uninstall")
    assert not any(map(os.path.lexists, (machine.opt, machine.command, enabled, machine.units / "steadyloop@.service")))
    assert machine.users_files() == kept

    machine.install("--uninstall", "--purge")
    assert not machine.etc.exists() and not machine.var.exists()


@pytest.fixture
def older(machine):
    """A stand-in for a release that is installed already."""
    release = machine.opt / "releases/older"
    release.mkdir(parents=True)
    (machine.opt / "current").symlink_to("releases/older")
    return release


def test_a_file_that_the_new_version_refuses_stops_the_upgrade(machine, older, wheel):
    file = machine.add_instance("tank", surprise=1)
    said = machine.install("--wheels", wheel.parent, "--restart", status=1)
    assert "surprise" in said and f"refuses {file}" in said
    assert machine.releases() == {older} == {machine.current()} and machine.asked() == []

    said = machine.install("--wheels", wheel.parent, "--restart", "--skip-check", status=1)
    assert machine.current() != older
    assert "left running" in said and machine.asked()[-1] == "-q is-active steadyloop@tank.service"


async def test_an_upgrade_restarts_a_controller_with_its_valve_held(machine, older, wheel):
    (machine.etc / "tank").mkdir(parents=True)
    machine.add_instance("spare")
    async with (
        site(machine.etc / "tank", {"web": False}, output={"safe": 0}) as (plc, file),
        running("run", file.rename(file.with_name("config.yaml")), servers=[]) as tank,
    ):
        await asyncio.to_thread(machine.install, "--wheels", wheel.parent, "--restart", "--skip-check")
        assert await tank.exit_status() == 0 and set(plc.values()) == {40}
    assert machine.asked()[1:] == [
        "-q is-active steadyloop@spare.service",
        "try-restart steadyloop@spare.service",
        "-q is-active steadyloop@tank.service",
        "restart steadyloop@tank.service",
    ]


def test_a_missing_package_leaves_the_installed_version_alone(machine, older, wheel):
    machine.etc.mkdir(parents=True)
    (machine.etc / "requirements.txt").write_text("a-driver-of-our-own\n")
    assert "a-driver-of-our-own" in machine.install("--wheels", wheel.parent, status=1)
    assert machine.releases() == {older} == {machine.current()}


def test_two_installs_do_not_run_together(machine, older):
    assert "another install.sh" in machine.install(under=["flock", machine.opt], status=1)
    assert machine.releases() == {older}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--purge"], "goes with --uninstall"),
        (["--uninstal"], "unknown option"),
        (["--wheels"], "needs a value"),
        (["--wheels", sys.prefix], "holds no wheel of steadyloop"),
        (["--python", shutil.which("false")], "is not Python 3.11"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_wrong_options_change_nothing(machine, options, message):
    assert message in machine.install(*options, status=2)
    assert [path.name for path in machine.root.iterdir()] == ["run"]


@needs("shellcheck")
def test_shellcheck_finds_nothing():
    result = run("shellcheck", ROOT / "deploy/install.sh")
    assert result.returncode == 0, result.stdout
