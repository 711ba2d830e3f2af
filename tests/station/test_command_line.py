"""`status`, `set`, `reload`, `stop`, `export` and `init`, against a real `run` and a PLC of the test's own."""

import asyncio
import csv
import getpass
import json
import os
import socket
import sqlite3
import stat
import subprocess
import sys
from contextlib import closing

import pytest

from steadyloop.config.load import load_config
from steadyloop.config.servers import PasswordHash
from steadyloop.settings.address import socket_path
from steadyloop.settings.store import Store, sole_instance
from steadyloop.station.access.passwords import hash_password
from tests.drivers.devices import TcpGateway
from tests.end_to_end.site import Plc, get, post, service_of, site, words
from tests.rig import running, tank, write_config
from tests.support import STEADYLOOP, cli, until

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a Unix socket")

NO_SERVER = {"web": False}
FIXED = {"tuning": None, "gains": {"kp": -1, "ki": -0.1}}
SAFE_AT_0 = {"output": {"safe": 0}}


async def command(*arguments, status=0, **options):
    result = await asyncio.to_thread(cli, *arguments, **options)
    assert result.returncode == status, result.stdout + result.stderr
    return result.stdout if status == 0 else result.stderr


async def level(path):
    return json.loads(await command("status", path, "--json"))["level"]


async def audit(path, *whats):
    rows = csv.DictReader((await command("history", path, "--audit")).splitlines())
    return [row for row in rows if row["what"] in whats]


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


async def test_a_day_over_ssh(tmp_path):
    folder = tmp_path / ("a long path " * 10)
    (folder / "kept").mkdir(parents=True)
    (folder / "kept").chmod(0o775)
    users = [{"name": "shift", "role": "operator", "password_hash": {"env": "HASH"}}]
    secret = os.environ | {"HASH": hash_password("a long password")}
    async with site(folder, NO_SERVER | {"state_dir": "kept", "users": users}, **FIXED | SAFE_AT_0) as (plc, path):
        assert "not running" in await command("status", path, status=2)
        async with running("run", path, servers=[], env=secret) as run:
            assert stat.S_IMODE((folder / "kept/control.sock").stat().st_mode) == 0o620
            assert "must be from 0 to 100" in await command(
                "set", path, "level", "--mode", "manual", "--output", "500", status=2
            )
            assert (await level(path))["mode"] == "auto"
            await command("set", path, "level", "--mode", "Manual", "--output", "33,5", "--kp", "-2")
            await until(lambda: plc.output == 33.5)

            good = path.read_text()
            path.write_text(good + "loops: [oops\n")
            assert "differs from the file: mode manual (file: auto), kp -2 (file: -1)" in await command("status", path)
            assert "kp: -2" in await command("export", path)
            path.write_text(good)
            other = write_config(tmp_path, state_dir=str(folder / "kept"))
            assert str(path) in await command("stop", other, status=2)

            with socket.socket(socket.AF_UNIX) as stranger, socket_path(folder / "kept") as address:
                stranger.connect(address)
                stranger.sendall(b"[" * 60_000 + b"\n")
                assert stranger.recv(1) == b""

            service_of(run.process).kill()
            await command("stop", path, "--hold")
            assert run.process.wait(5) == 0 and plc.output == 33.5
        assert "kp -2 (file: -1)" in await command("check", path, env=secret)
        await command("export", path, "--save", env=secret)
        assert path.with_name("plant.yaml.bak").read_text() == good and "kp: -2" in path.read_text()

        async with running("run", path, servers=[], env=secret) as run:
            await plc.scans(5)
            assert set(plc.values()[plc.values().index(33.5) :]) == {33.5}
            await command("stop", path)
            assert plc.output == 0
        rows = csv.DictReader((await command("history", path, "--audit", env=secret)).splitlines())
        rows = [(row["who"], row["what"], row["new"]) for row in rows]
        assert {(getpass.getuser(), "output", "33.5"), ("steadyloop", "edit", "mode manual, gains.kp -2")} <= set(rows)
        assert rows[-1] == (getpass.getuser(), "stop", "")


async def test_a_reload_is_whole_or_nothing_and_outlasts_the_service(tmp_path):
    async with site(tmp_path, NO_SERVER, alarms={"high": 80}, **SAFE_AT_0) as (plc, path):
        async with running("run", path, servers=[]) as run:
            good, gains = path.read_text(), (await level(path))["gains"]
            edit(path, "high: 80", "high: 45")
            edited = path.read_text()
            for old, new, status in [("period:", "perod:", 2), ("deviation: 1\n", "deviation: 0.01\n", 1)]:
                path.write_text(edited.replace(old, new))
                said = await command("reload", path.name, status=status, cwd=tmp_path)
                assert said.splitlines()[0] in await command("check", path.name, status=status, cwd=tmp_path)
            path.write_text(edited + "state_dir: elsewhere\n")
            assert "state_dir: a change here needs a restart" in await command("reload", path, status=2)
            assert (await level(path))["alarms"] == []

            path.write_text(edited.replace("deviation: 1\n", "deviation: 2\n"))
            said = await command("reload", path)
            assert "alarms.high 80 -> 45" in said and "level: gains: kp" in said
            path.write_text(good)
            service_of(run.process).kill()
            await run.wait_for("is started again")
            now = await level(path)
            assert now["gains"] != gains and now["differences"] == {}

            async def alarms():
                return [alarm["alarm"] for alarm in (await level(path))["alarms"]] == ["high"]

            await until(alarms)
            assert set(plc.values()) == {40}
        [entry] = await audit(path, "edit")
        assert (entry["who"], entry["new"]) == (getpass.getuser(), "tuning.limits.deviation 2, alarms.high 45")


async def test_loops_and_devices_come_and_go_while_another_loop_runs_on(tmp_path):
    first, second = Plc(), Plc()
    async with TcpGateway(first) as one, TcpGateway(second) as two:
        device = {"driver": "modbus-tcp", "host": "127.0.0.1", "port": two.port}
        on_two = {"pv": {"device": "other"}, "output": {"device": "other", "safe": 5}}

        def file(**added):
            devices = {"plc": {"port": one.port}} | ({"other": device} if added else {})
            return write_config(tmp_path, {"level": tank(**FIXED | SAFE_AT_0), **added}, devices=devices, opcua=False)

        async with running("run", path := file(), servers=["web"]) as run:
            await command("set", path, "level", "--setpoint", "50", "--shelve", "saturated=1 h")
            for mode in ("manual", "auto"):
                second.holding.update(enumerate(words(61)))
                second.outputs.clear()
                assert "flow: added" in await command("reload", file(flow=tank(**FIXED | on_two, mode=mode)))
                await command("set", path, "flow", "--setpoint", "50")
                assert (await get(f"{run.web}/api/loops"))["flow"]["mode"] == mode
                assert "flow: removed" in await command("reload", file())
                await until(lambda: second.output == 5)
                assert set(second.values()[:-1]) <= {61}
            assert "no such loop" in await command("set", path, "flow", "--setpoint", "50", status=2)
            assert (await level(path))["alarms"][0]["shelved"]
            assert "ALARM saturated (low priority, cleared, shelved)\n" in await command("status", path)
            assert one.connections == 1 and set(first.values()) == {40} and "ERROR" not in run.log()


async def test_the_first_user_turns_encryption_on_without_a_stop(tmp_path):
    async with site(tmp_path, **FIXED | SAFE_AT_0) as (plc, path), running("run", path, servers=["web"]) as run:
        hashed = PasswordHash(2, 2, 1, bytes(16), bytes(range(32)))
        path.write_text(path.read_text() + f"users: [{{name: shift, role: operator, password_hash: {hashed}}}]\n")
        said = await command("reload", path)
        assert "users.shift.role" in said and "scrypt" not in said
        assert "web: listening at https" in run.log()  # a reload is done when the servers are back
        assert (await level(path))["mode"] == "auto"
        assert set(plc.values()) == {40} and "ERROR" not in run.log()


async def test_a_store_that_is_locked_at_a_start_gives_a_status_that_systemd_retries(tmp_path):
    async with site(tmp_path, NO_SERVER, **FIXED) as (plc, path):
        (tmp_path / "state").mkdir()
        with closing(sqlite3.connect(tmp_path / "state/state.db", isolation_level=None)) as db:
            db.execute("BEGIN EXCLUSIVE")
            assert "locked" in await command("run", path, status=75)
        async with running("run", path, servers=[]):  # the file that was left is empty

            async def alarms():
                return [alarm["alarm"] for alarm in (await level(path))["alarms"]] == ["state_lost"]

            await until(alarms)
            assert (await level(path))["mode"] == "manual" and set(plc.values()) <= {40}


async def test_a_state_folder_that_goes_is_taken_and_written_again_unless_another_instance_has_it(tmp_path):
    (state := tmp_path / "state").symlink_to(tmp_path)  # a link can be swapped in one step
    async with site(tmp_path, **FIXED) as (_, path), running("run", path, servers=["web"]) as run:

        async def alarms():
            return {each["alarm"]: each["message"] for each in await get(f"{run.web}/api/alarms") if each["active"]}

        await post(run, "setpoint", value=50.5)
        kept = {each.name for each in state.iterdir() if each.suffix in (".json", ".sock")} | {"state.db"}
        with sole_instance(other := tmp_path / "other"):
            (tmp_path / "link").symlink_to(other)
            (tmp_path / "link").replace(state)
            assert "another steadyloop" in (await until(alarms))["not_stored"]
            assert not (state / "control.sock").exists()
        await until(lambda: kept <= set(os.listdir(state)))
        assert "already running" in await command("run", path, status=2)
        assert (await level(path))["setpoint"] == 50.5 and not await alarms()

        (state / "state.db").unlink()  # with no time to notice it before the stop
        run.process.terminate()
        assert await run.exit_status() == 0 and run.log().count("another steadyloop is") == 2  # once, and its alarm
    assert Store(state).load()["level"]["setpoint"] == 50.5
    assert len(await audit(path, "store")) == 2 and not list(state.glob("outputs-of-*"))


async def test_init_writes_a_file_that_can_be_checked_simulated_and_operated(tmp_path):
    path = tmp_path / "my tank.yaml"
    await command("init", path, stdin=subprocess.DEVNULL)
    await command("check", path)
    path.write_text(text := path.read_text() + "opcua: false\nweb: false\n")
    assert "already there" in await command("init", path, status=2)
    assert path.read_text() == text
    async with running("run", path, "--simulate", servers=[]):
        drafts = [
            "model.gain=-0.05",
            "model.kind=integrating",
            "model.dead_time=1 s",
            "load_step=10",
            "uncertainty=10%",
        ]
        said = await command(
            "set", path, "level", *(f"--draft={each}" for each in drafts), "--retune", "--mode", "auto"
        )
        await command("export", path, "--save")
        gains = json.loads(await command("tune", path, "--json"))["level"]
        assert f"kp {gains['kp']:.5g}, ki {gains['ki']:.5g}" in said
        assert (await level(path))["differences"] == {"mode": ["manual", "auto"]}
        assert load_config(path).config.loops["level"].mode == "manual", "the first real run must move nothing"

        edit(path, "# alarms:", "alarms:")
        await command("set", path, "level", "--kp", "-1", "--bump-test", "5", "10", "--time-limit", "10 min")
        assert "has stopped" in await command("set", path, "level", "--stop-bump-test")
        assert "not in force yet" in await command("export", path, "--save")
    assert not (tmp_path / "state").exists()


def test_init_asks_on_a_terminal_until_an_answer_is_right(tmp_path):
    import pty

    keyboard, terminal = pty.openpty()
    answers = ["oven", "127.0.0.1:5020", "plc.example", "", "30004", "\udcb0C", "°C", "-20", "-20", "380"]
    answers += ["30001", "40001", "closed", "101", "0"]
    os.write(keyboard, "".join(f"{answer}\n" for answer in answers).encode(errors="surrogateescape"))
    subprocess.run([*STEADYLOOP, "init"], stdin=terminal, stdout=terminal, cwd=tmp_path, check=True, timeout=60)
    said = b""
    while b"Wrote" not in said:
        said += os.read(keyboard, 4096)
    os.close(keyboard), os.close(terminal)
    oven = load_config(tmp_path / "steadyloop.yaml", need_devices=True).config.loops["oven"]
    assert (oven.pv.unit, oven.pv.range, oven.output.safe) == ("°C", (-20, 380), 0)
    assert (oven.pv.location.place, oven.output.location.place) == (("input", 3), ("holding", 0))
    for hint in (b"the port under `port`", b"set the terminal to UTF-8", b"cannot be written", b"may also be hold"):
        assert hint in said


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address with no file")
async def test_the_commands_reach_an_instance_that_cannot_make_its_socket(tmp_path):
    (tmp_path / "state" / "control.sock").mkdir(parents=True)  # as on a read-only disk, even root cannot replace it
    async with (
        site(tmp_path, NO_SERVER, **FIXED, **SAFE_AT_0) as (plc, path),
        running("run", path, servers=[]) as run,
    ):
        await plc.scans(2)
        assert (await level(path))["mode"] == "auto"
        await command("stop", path, "--hold")
        assert await run.exit_status() == 0 and set(plc.values()) == {40}
