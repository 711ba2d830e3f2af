"""The systemd unit, as systemd reads it."""

import re
import shlex
import shutil
import sys

import pytest

from steadyloop.config.load import load_config
from steadyloop.interfaces.cli.common import BAD_INPUT, LIMITS_NOT_MET
from tests.deploy.tools import OFFLINE, run, succeed
from tests.support import ROOT, needs

pytestmark = needs("systemd-analyze")

UNIT = (ROOT / "deploy/steadyloop@.service").read_text()


def setting(key):
    return re.findall(rf"^{key}=(.*)$", UNIT, re.MULTILINE)


@pytest.fixture
def instance(tmp_path):
    """The instance `tank`, with a program that is there."""
    text = UNIT.replace("/opt/steadyloop/current/bin/steadyloop", sys.executable)
    (tmp_path / "steadyloop@.service").write_text(text)
    return tmp_path / "steadyloop@tank.service"


def test_systemd_has_no_complaint(instance):
    result = run("systemd-analyze", "verify", instance)
    # An unknown key or value is only a warning. Those about this computer's other units are not ours.
    assert result.returncode == 0 and "steadyloop" not in result.stdout + result.stderr, result.stderr


def test_it_is_hardened(instance):
    report = succeed("systemd-analyze", "security", "--offline=true", instance.with_name("steadyloop@.service"))
    assert float(re.search(r"Overall exposure level for \S+ ([\d.]+)", report)[1]) <= 2.5, report


def test_the_hardening_leaves_serial_ports_and_real_time(instance):
    """By what systemd makes of the settings, since some imply others."""
    result = run("systemd-analyze", "verify", instance, env=OFFLINE | {"SYSTEMD_LOG_LEVEL": "debug"})
    effective = {line.strip() for line in result.stdout.splitlines()}
    assert effective >= {"PrivateDevices: no", "PrivateUsers: no", "RestrictRealtime: no", "DevicePolicy: auto"}
    assert effective >= {"SupplementaryGroups: dialout", "LimitRTPRIO: 99", f"LimitMEMLOCKSoft: {2**64 - 1}"}
    assert not any(line.startswith("DeviceAllow") for line in effective)
    [calls] = [line.split()[1:] for line in effective if line.startswith("SystemCallFilter:")]
    assert set(calls) >= {"sched_setscheduler", "sched_setaffinity", "mlockall", "prctl", "timerfd_create", "ioctl"}


def test_only_a_wrong_file_or_impossible_limits_end_the_restarts():
    assert setting("Restart") == ["on-failure"] and setting("StartLimitIntervalSec") == ["0"]
    assert setting("RestartPreventExitStatus") == [f"{LIMITS_NOT_MET} {BAD_INPUT}"]


def test_systemctl_reload_is_the_reload_of_the_file_that_runs():
    assert setting("ExecReload") == [setting("ExecStart")[0].replace(" run ", " reload ")]


def prepare(root, name):
    """Do what systemd does before a start. Returns the file and the one folder that the instance may write."""

    def placed(text):
        return re.sub(r"^/(?=etc|var)", f"{root}/", text.replace("%i", name).replace("$$", "$"))

    own = root / "var/lib" / placed(*setting("StateDirectory"))
    own.mkdir(parents=True, exist_ok=True)
    run(*map(placed, shlex.split(setting("ExecStartPre")[0].removeprefix("-+"))))
    return placed(setting("ExecStart")[0].split()[-1]), own


@pytest.mark.parametrize("example", sorted(ROOT.glob("config/*.yaml")), ids=lambda path: path.stem)
def test_a_copied_example_keeps_its_state_in_the_instances_own_folder(example, tmp_path):
    folder = tmp_path / "etc/steadyloop/tank1"
    folder.mkdir(parents=True)
    shutil.copy(example, folder / "config.yaml")
    prepare(tmp_path, "tank1")
    shutil.copytree(folder, folder.with_name("tank2"), symlinks=True)
    for name in ("tank1", "tank2"):
        file, own = prepare(tmp_path, name)
        assert load_config(file).config.state_dir.resolve().is_relative_to(own)


def test_state_that_a_run_by_hand_left_beside_the_file_is_not_lost(tmp_path):
    stored = tmp_path / "etc/steadyloop/tank/state/state.db"
    stored.parent.mkdir(parents=True)
    stored.write_text("setpoints")
    prepare(tmp_path, "tank")
    assert list(stored.parent.iterdir()) == [stored]
