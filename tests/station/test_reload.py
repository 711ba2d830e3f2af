"""Sequences of reloads on a real `run`, judged by what a PLC of the test's own is sent."""

import asyncio
import contextlib
import socket
import struct
import sys
from collections import defaultdict

import numpy as np
import pytest
import typer

from steadyloop.interfaces.cli.remote import ask
from steadyloop.settings.store import Store
from steadyloop.station.access.passwords import hash_password
from tests.drivers.devices import TcpGateway, Unit
from tests.end_to_end.site import words
from tests.rig import merged, running, tank, write_config
from tests.support import until

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a Unix socket")

SAFE = 5


class Plc(Unit):
    """Every PV stands 4 above its setpoint, so a valve in auto creeps up, and any kick of a controller shows."""

    def __init__(self):
        super().__init__(*words(40) * 8)
        self.tables[4].update(enumerate(words(54) * 8))

    def sent(self, address):
        outputs = defaultdict(list)
        for first, written in self.writes:
            for place in range(0, len(written), 2):
                outputs[first + place] += struct.unpack(">f", struct.pack(">HH", *written[place : place + 2]))
        return outputs[address]

    async def scans(self, address, count=4):
        goal = len(self.sent(address)) + count
        await until(lambda: len(self.sent(address)) >= goal)

    def largest_move(self, address):
        return np.abs(np.diff([40, *self.sent(address)])).max()


def loop(address, **changes):
    keys = {"tuning": None, "simulation": None, "gains": {"kp": -2, "ki": -0.02}, "output": {"safe": SAFE}}
    keys |= {"fault_after": 30, "alarms": {"disabled": ["late_scans"]}}  # a busy computer is no fault
    return tank(address, **merged(keys, changes))


class Site:
    def __init__(self, folder, plc, gateway):
        self._folder, self.plc, self.gateway = folder, plc, gateway

    def write(self, loops, **top):
        keys = merged({"devices": {"plc": {"port": self.gateway.port}}, "opcua": False, "web": False}, top)
        self.path = write_config(self._folder, loops, **keys)

    async def ask(self, command, **arguments):
        return await asyncio.to_thread(ask, self.path, command, patience=90, **arguments)

    async def reload(self, loops, **top):
        self.write(loops, **top)
        return "\n".join((await self.ask("reload"))["lines"])

    async def set(self, name, **changes):
        commands = {key: value if isinstance(value, dict) else {"value": value} for key, value in changes.items()}
        await self.ask("set", loop=name, commands=commands)

    async def status(self, name):
        return (await self.ask("status"))["loops"][name]

    async def reaches(self, name, state):
        async def there():
            return (await self.status(name))["state"] == state

        await until(there)


@contextlib.asynccontextmanager
async def site(folder, loops):
    async with TcpGateway(plc := Plc()) as gateway:
        served = Site(folder, plc, gateway)
        served.write(loops)
        async with running("run", served.path, servers=[]) as run:
            served.run = run
            await served.reaches(next(iter(loops)), "control")
            yield served
            assert "Traceback" not in run.log()


async def test_no_edit_bumps_its_loop_or_touches_another(tmp_path):
    other, edited = loop(0, alarms={"high": 52}), loop(2)
    edits = [
        {"gains": {"kp": -8}},
        {"controller": "pid", "gains": {"kd": -1}, "setpoint_weight": 1},
        {"gains": {"kp": -3}, "setpoint_weight": 0.5, "pv": {"filter": 2}},
        {"period": 0.1},
        {"output": {"max_rate": 20, "limits": [10, 90]}, "guard": {"high": 90}, "setpoint_ramp": 1},
        {"pv": {"valid": [0, 100], "max_rate": 50, "address": 4}},
        {"controller": "smith", "gains": {"kd": None}, "setpoint_weight": None, "period": 0.05}
        | {"model": {"kind": "first_order", "gain": -1, "time_constant": 20}},
        {"pv": {"range": [0, 200]}, "description": "Tank 7", "alarms": {"high": 53}},
    ]
    async with site(tmp_path, {"other": other, "edited": edited}) as station:
        plc, since = station.plc, (await until(lambda: alarms(station, "other")))[0]["since"]
        for edit in edits:
            said = await station.reload({"other": other, "edited": (edited := merged(edited, edit))})
            assert "edited: " in said and "other" not in said
            await plc.scans(2)
            assert plc.largest_move(2) < 0.05, edit
        moves = np.diff(plc.sent(0))
        assert moves[moves != 0] == pytest.approx(4 * 0.02 * 0.05, abs=1e-5)
        assert (await alarms(station, "other"))[0]["since"] == since and station.gateway.connections == 1

        for devices in ({"plc": {"timeout": 3}}, {"plc": {"host": "localhost"}}):
            await station.reload({"other": other, "edited": edited}, devices=devices)
            await plc.scans(2)
        await station.reload({"other": other, "renamed": edited})
        await plc.scans(2)
        await station.ask("stop", hold=True)
    async with TcpGateway(plc) as gateway:
        station.write({"other": other, "renamed": edited}, devices={"plc": {"port": gateway.port}})
        async with running("run", station.path, servers=[]):
            await plc.scans(2)
            assert max(plc.largest_move(0), plc.largest_move(2)) < 0.05


async def test_a_new_unit_bumps_neither_a_ramp_nor_a_cascade(tmp_path):
    def loops(times, unit):
        keys = {"pv": {"raw": [0, 100], "range": [0, 100 * times], "unit": unit}, "setpoint": 54 * times, "model": None}
        keys |= {"gains": {"kp": -2 / times, "ki": -2 / times}}
        outer = merged(loop(4, setpoint=54, gains={"kp": 2 * times, "ki": 0.02 * times}), {"model": None})
        return {
            "ramped": merged(loop(0, setpoint_ramp=0.1 * times), keys),
            "inner": merged(loop(2, mode="cascade"), keys),
            "outer": outer | {"output": {"loop": "inner"}},
        }

    async with site(tmp_path, loops(3.6, "m3/h")) as station:
        await station.reload(loops(1, "l/s"))
        await station.plc.scans(0, 10)
        assert max(station.plc.largest_move(0), station.plc.largest_move(2)) < 0.01
        assert [(await station.status(name))["state"] for name in ("inner", "outer")] == ["control"] * 2


async def alarms(station, name):
    return (await station.status(name))["alarms"]


async def test_a_cascade_is_built_edited_and_taken_apart_without_a_bump(tmp_path):
    outer = loop(2) | {"output": {"loop": "inner"}}
    async with site(tmp_path, {"inner": loop(0)}) as station:
        plc = station.plc
        await station.reload({"inner": loop(0), "outer": outer})
        await station.reaches("outer", "follow")
        await station.set("inner", mode="cascade")
        for inner, gains in [(loop(0), {"kp": -6}), (loop(0, gains={"kp": -5}), {"kp": -6}), (loop(0, period=0.1), {})]:
            await station.reload({"inner": inner, "outer": merged(outer, {"gains": gains})})
            before = (await station.status("inner"))["setpoint"]
            await plc.scans(0, 6)
            now = await station.status("inner")
            assert now["mode"] == "cascade" and before < now["setpoint"] < 53

        with pytest.raises(typer.Exit):
            await station.reload({"outer": outer})
        assert "inner: mode: cascade -> auto" in await station.reload({"inner": loop(0)})
        await plc.scans(0)
        alone = await station.status("inner")
        assert (alone["mode"], alone["state"]) == ("auto", "control")
        assert now["setpoint"] <= alone["setpoint"] < 53 and plc.largest_move(0) < 0.05


async def test_a_reload_during_a_bump_test_and_during_faults(tmp_path):
    loops = {"other": loop(0, fault_after=0.2), "level": loop(2, mode="manual", fault_after=0.2)}

    async def edit(name, **changes):
        loops[name] = merged(loops[name], changes)
        await station.reload(loops)

    async with site(tmp_path, loops) as station:
        plc = station.plc
        await station.set("level", bump_test={"step": 10, "band": 20})
        await until(lambda: plc.sent(2)[-1:] == [50])
        await edit("other", alarms={"high": 90})
        assert (await station.status("level"))["state"] == "test"
        await edit("level", alarms={"high": 90})
        await until(lambda: plc.sent(2)[-1] == 40)
        assert "the file was edited" in (await station.status("level"))["bump_test"]
        await station.set("level", bump_test={"step": -10, "band": 20, "time_limit": 600})
        await until(lambda: plc.sent(2)[-1] == 30)
        await station.set("level", stop_bump_test={})
        await station.reaches("level", "manual")

        await station.set("level", mode="auto")
        plc.tables[4].update(enumerate(words(float("nan")), 2))
        await until(lambda: plc.sent(2)[-1] == SAFE)
        plc.writes.clear()
        await edit("level", gains={"kp": -3}, pv={"filter": 1})
        await plc.scans(2)
        assert set(plc.sent(2)) == {SAFE} and (await station.status("level"))["state"] == "safe"

        plc.trouble = 4
        await station.reaches("other", "safe")
        station.write({"level": loops["level"]})
        assert "other: check that its output has gone to safe" in (await station.ask("reload"))["notes"][0]
        assert "level: check that its output has gone to safe" in (await station.ask("stop", hold=False))["notes"][0]


async def test_a_removed_loop_gets_safe_when_its_device_is_back_unless_it_is_back_too(tmp_path):
    loops = {"stays": loop(0), "goes": loop(2), "returns": loop(4)}
    async with site(tmp_path, loops) as station:
        plc = station.plc
        plc.trouble = "silent"
        await station.reload({"stays": loops["stays"]})
        await station.reload({"stays": loops["stays"], "returns": loops["returns"]})
        await asyncio.sleep(2)  # longer than a stop keeps trying
        plc.trouble = None
        await until(lambda: plc.sent(2)[-1:] == [SAFE])
        await plc.scans(4)
        assert SAFE not in plc.sent(4) and plc.sent(2).count(SAFE) == 1


async def test_a_pulsed_output_is_off_during_a_held_stop_and_goes_on_from_its_share_once(tmp_path):
    relay = {"device": "plc", "table": "coil", "address": 0, "range": [0, 100], "pulse": {"cycle": 2}, "safe": 0}
    async with site(tmp_path, {"level": loop(0) | {"output": relay}}) as station:
        await station.set("level", mode="manual", output=60)
        await until(lambda: station.plc.coils[0])
        await station.set("level", mode="auto")
        await station.ask("stop", hold=True)
        assert not station.plc.coils[0]
        for share in (60, 0):
            async with running("run", station.path, servers=[]):
                await station.reaches("level", "control")
                assert share <= (await station.status("level"))["output"] < share + 5


async def test_what_a_command_may_not_do_no_reload_may_and_a_start_finishes_a_removal(tmp_path, capsys):
    user = {"name": "shift", "role": "viewer", "password_hash": hash_password("a password", (16, 8, 1))}
    loops = {"level": merged(loop(0), {"model": None}), "goes": loop(2, mode="manual")}
    async with site(tmp_path, loops) as station:
        plc, reversed_gains = station.plc, {"level": merged(loops["level"], {"gains": {"kp": 2, "ki": 0.02}})}
        await station.reload(loops, users=[user])
        for edit, users, why in [
            (reversed_gains, [user], "manual first"),
            ({"other": loop(4, gains={"kp": -900})}, [user], "unstable"),
            ({}, [], "needs a restart"),
        ]:
            with pytest.raises(typer.Exit):
                await station.reload(loops | edit, users=users)
            assert why in capsys.readouterr().err
        await station.set("level", mode="manual")
        await station.reload(loops | reversed_gains, users=[user])
        await station.ask("stop", hold=True)
        assert SAFE not in plc.sent(2)

        with socket.create_server(("127.0.0.1", 0)) as taken:
            retuned = {"new": tank(4, simulation=None)} | reversed_gains  # so that the scan waits for the service
            station.write(retuned, web={"port": taken.getsockname()[1]})
            async with running("run", station.path, servers=[]):
                await until(lambda: plc.sent(2)[-1] == SAFE and plc.sent(4))
                assert "The web server is down" in (await station.ask("status"))["notes"][0]


async def test_a_new_loop_leaves_the_settings_of_its_namesake_in_another_file(tmp_path):
    theirs = {"mode": "manual", "wiring": {"source": "west.yaml", "pv": "elsewhere", "outputs": []}}
    async with site(tmp_path, {"level": loop(0)}) as station:
        await station.ask("stop", hold=True)
        (store := Store(tmp_path / "state")).save({"flow": theirs})
        async with running("run", station.path, servers=[]):
            await station.reload({"level": loop(0), "flow": loop(2)})
    assert store.load()["flow in west.yaml"] == theirs
