"""A real server on a bench. It takes seconds to start, so the tests of a file share one, each on a loop of its own."""

import asyncio
import contextlib
import functools
from dataclasses import dataclass

from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256

from steadyloop.config.scenario import Event
from steadyloop.service.access import Access
from steadyloop.service.access.passwords import hash_password
from steadyloop.service.opcua import serve_opcua
from steadyloop.service.records import Records, open_records
from tests.rig import Bench, bench, tank, write_config
from tests.support import until

USERS = [
    {"name": role, "role": role, "password_hash": hash_password(f"{role} password", (16, 8, 1))}
    for role in ("viewer", "operator", "engineer")
]


def tanks(**changes):
    """Loops by name, each with registers of its own."""
    return {name: tank(2 * index, **change) for index, (name, change) in enumerate(changes.items())}


def node_id(name):
    return ua.NodeId(name, 2)


class Peer(Client):
    """asyncua's client, with results as the names of their status codes."""

    def __init__(self, url):
        super().__init__(url, timeout=30, watchdog_intervall=600)

    def node(self, name):
        return self.get_node(node_id(name))

    async def data(self, name):
        return await self.node(name).read_data_value(raise_on_bad_status=False)

    async def get(self, name):
        return await self.node(name).read_value()

    async def becomes(self, name, value):
        async def there():
            return (await self.data(name)).Value.Value == value

        await until(there)

    async def put(self, name, value, attribute=ua.AttributeIds.Value, **fields):
        data = value if isinstance(value, ua.DataValue) else ua.DataValue(value)
        item = ua.WriteValue(node_id(name) if isinstance(name, str) else name, attribute, Value=data, **fields)
        (result,) = await self.uaclient.write(ua.WriteParameters([item]))
        return result.name

    async def call(self, method, *arguments, on=None):
        """(Accepted, Message), or the name of a Bad code."""
        owner = node_id(on or method.rpartition(".")[0])
        request = ua.CallMethodRequest(owner, node_id(method), list(map(ua.Variant, arguments)))
        (result,) = await self.uaclient.call([request])
        return tuple(v.Value for v in result.OutputArguments) if result.StatusCode.is_good() else result.StatusCode.name

    @contextlib.asynccontextmanager
    async def channel(self):
        """A secure channel with no session, and none of the stock client's own checks."""
        await self.connect_sessionless()
        try:
            yield self
        finally:
            self.disconnect_socket()


@dataclass
class Served:
    url: str
    bench: Bench
    records: Records
    access: Access

    @functools.cached_property
    def identities(self):
        return {door: self.access.identity(door) for door in ("opcua", "web")}

    def client(self):
        return Peer(self.url)

    async def encrypted(
        self, user=None, password=None, policy=SecurityPolicyBasic256Sha256, mode=ua.MessageSecurityMode.SignAndEncrypt
    ):
        client = self.client()
        server, own = (self.identities[door] for door in ("opcua", "web"))  # any certificate will do for the client
        client.security_policy = policy(server.chain[0], own.chain[0], own.key, mode)
        client.uaclient.set_security(client.security_policy)
        if user:
            client.set_user(user)
            client.set_password(password or f"{user} password")
        return client

    def settings(self, loop):
        return self.bench.station.loops[loop].settings

    def fault(self, loop, fault):
        self.bench.plant.apply(loop, Event(at=0, fault=fault))


@contextlib.asynccontextmanager
async def serving(folder, loops, **changes):
    before = asyncio.all_tasks()
    async with bench(write_config(folder, loops, **changes)) as rig:
        station, commands = rig.station, rig.commands
        access = Access(station.config, station.record)
        async with (
            open_records(station, commands.changes) as records,
            serve_opcua(station, commands, records, access) as url,
        ):
            yield Served(url, rig, records, access)
    assert not [task for task in asyncio.all_tasks() - before if "service/opcua" in repr(task)]
