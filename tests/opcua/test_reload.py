"""An edited file comes into force under open sessions."""

import pytest
from asyncua import ua
from asyncua.ua import ObjectIds

from steadyloop.config.load import load_config
from steadyloop.settings.store import Store
from steadyloop.station.access.passwords import hash_password
from steadyloop.station.startup import starting_settings
from steadyloop.terms.messages import Hello
from tests.opcua.served import USERS, node_id, serving, tanks
from tests.rig import write_config
from tests.support import until

SEMANTICS_CHANGED = 0x4000


def reload(served, folder, loops, touched=(), **keys):
    """The service's half of a reload. The scan goes on as it was."""
    config = load_config(write_config(folder, loops, **keys), need_devices=True).config
    settings = starting_settings(config, Store(folder / "other state"), Hello(None, True))
    served.access.reload(config)
    served.bench.station.reload(config, {name: settings[name] for name in touched})


async def test_nodes_and_subscriptions_follow_the_loops(tmp_path):
    before = tanks(kept={"simulation": {"noise": 0.01}}, edited={"alarms": {"high": 90}}, removed={})
    after = tanks(kept={"simulation": {"noise": 0.01}}, edited={"setpoint_limits": [10, 90]}, added={})
    async with serving(tmp_path, before) as served, served.client() as client:
        watched = ["kept.PV", "edited.Setpoint", "edited.Alarms.High", "removed.PV", "removed.Alarms.Active"]
        number, heard, retained = await client.subscribe(), {name: [] for name in watched}, []
        for handle, name in enumerate(watched):
            await client.monitor(number, name, ClientHandle=handle, QueueSize=10)
        retain = ua.SimpleAttributeOperand(BrowsePath=[ua.QualifiedName("Retain")], AttributeId=13)
        await client.monitor(number, ua.ReadValueId(node_id("removed"), 12), Filter=ua.EventFilter([retain]))

        async def hear(name, code):
            async def heard_it():
                for data in (await client.news()).NotificationMessage.NotificationData:
                    retained.extend(event.EventFields[0].Value for event in getattr(data, "Events", ()))
                    for item in getattr(data, "MonitoredItems", ()):
                        heard[watched[item.ClientHandle]].append(item.Value.StatusCode.value)
                return code in heard[name]

            await until(heard_it)
            heard[name].clear()

        served.records.alarms.report("removed", "state_lost", "damaged")
        await hear("removed.PV", 0)
        reload(served, tmp_path, after, ["edited", "added"])
        await hear("edited.Setpoint", SEMANTICS_CHANGED)
        for name in watched[2:]:
            await hear(name, ua.StatusCodes.BadNodeIdUnknown)
        assert retained[0] and not retained[-1]
        assert set(heard["kept.PV"]) == {0}
        assert await client.get("edited.Setpoint.EURange") == ua.Range(10, 90)
        assert (await client.get("added.Setpoint"), await client.get("added.State")) == (50, "stopped")
        assert await client.put("removed.Setpoint", 51.0) == "BadNodeIdUnknown"
        for parent in (await client.nodes.objects.get_child("2:Loops"), client.get_node(ObjectIds.Server)):
            assert [
                node.nodeid.Identifier for node in await parent.get_children() if node.nodeid.NamespaceIndex
            ] == list(after)

        heard["removed.PV"].clear()
        reload(served, tmp_path, before, ["edited", "removed"])
        await hear("removed.PV", 0)


async def test_a_session_has_the_rights_that_its_user_has_now(tmp_path):
    loops = tanks(level={})
    viewer, operator, engineer = USERS
    async with (
        serving(tmp_path, loops, users=USERS) as served,
        (await served.encrypted()).session("viewer") as promoted,
        (await served.encrypted()).session("operator") as removed,
        (await served.encrypted()).session("engineer") as changed,
        (await served.encrypted()).session() as onlooker,
    ):
        await removed.subscribe(interval=60_000)
        waiting = removed.send("Publish")
        assert await removed.put("level.Setpoint", 51.0) == "Good"
        reload(served, tmp_path, loops, users=[viewer | {"role": "operator"}, engineer | {"role": "viewer"}])
        assert await waiting == "BadSessionClosed"
        with pytest.raises(ua.uaerrors.BadSessionIdInvalid):
            await removed.put("level.Setpoint", 52.0)
        assert await changed.put("level.Setpoint", 52.0) == "BadUserAccessDenied"
        assert await promoted.put("level.Setpoint", 53.0) == "Good"

        new_password = engineer | {"password_hash": hash_password("another password", (16, 8, 1))}
        reload(served, tmp_path, loops, users=[viewer, operator, new_password])
        assert await changed.send("Publish") == await removed.send("Publish") == "BadSessionIdInvalid"
        assert await promoted.get("level.Setpoint") == await onlooker.get("level.Setpoint") == 53
