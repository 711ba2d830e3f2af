"""A real server on a bench. It is slow to start, so the tests of a file share one, each on a loop of its own."""

import asyncio
import contextlib
import functools
import re
from dataclasses import dataclass, replace

from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from asyncua.ua import ua_binary

from steadyloop.config.scenario import Event
from steadyloop.interfaces.opcua import serve_opcua
from steadyloop.records import Records, open_records
from steadyloop.station.access import Access
from steadyloop.station.access.passwords import hash_password
from tests.rig import Bench, bench, tank, write_config
from tests.support import until

BOTH = ua.TimestampsToReturn.Both
USERS = [
    {"name": role, "role": role, "password_hash": hash_password(f"{role} password", (16, 8, 1))}
    for role in ("viewer", "operator", "engineer")
]


def tanks(**changes):
    """Loops by name, each with registers of its own."""
    return {name: tank(2 * index, **change) for index, (name, change) in enumerate(changes.items())}


def node_id(name):
    return ua.NodeId(name, 2)


def value_of(node, **fields):
    return ua.ReadValueId(node_id(node) if isinstance(node, str) else ua.NodeId(node), ua.AttributeIds.Value, **fields)


def names(results):
    return [getattr(result, "StatusCode", result).name for result in results]


def notified(published):
    """The data values in a published message."""
    return [item.Value for data in published.NotificationMessage.NotificationData for item in data.MonitoredItems]


def values(data):
    return [each.Value.Value for each in data]


class Peer(Client):
    """asyncua's client, with results as the names of their status codes."""

    def __init__(self, url):
        super().__init__(url, timeout=30, watchdog_intervall=600)

    def node(self, name):
        return self.get_node(node_id(name))

    async def data(self, name):
        return (await self.send("Read", 0, BOTH, [value_of(name)])).Results[0]

    def send(self, service, *arguments, timeout_hint=0, **fields):
        """A bare request, on its way at once. Its future gives the response's content, or the name of a Bad code."""
        request = getattr(ua, f"{service}Request")()
        if hasattr(request, "Parameters"):
            request.Parameters = type(request.Parameters)(*arguments, **fields)
        else:
            request = replace(request, **fields)
        sent = self.uaclient.protocol._send_request(request, timeout_hint)

        async def answer():
            async with asyncio.timeout(30):
                data = await sent
            start = data.copy()
            ua_binary.nodeid_from_binary(start)
            result = ua_binary.struct_from_binary(ua.ResponseHeader, start).ServiceResult
            if not result.is_good():
                return result.name
            response = ua_binary.struct_from_binary(getattr(ua, f"{service}Response"), data)
            return getattr(response, "Parameters", response)

        return asyncio.ensure_future(answer())

    async def subscribe(self, interval=100, keep_alive=1, lifetime=10_000, most=0, priority=0):
        """The id of a subscription for which the test sends the Publish requests."""
        return (
            await self.send("CreateSubscription", interval, lifetime, keep_alive, most, True, priority)
        ).SubscriptionId

    async def monitor(self, subscription, target, mode=ua.MonitoringMode.Reporting, timestamps=BOTH, **parameters):
        target = value_of(target) if isinstance(target, str) else target
        item = ua.MonitoredItemCreateRequest(target, mode, ua.MonitoringParameters(**parameters))
        answer = await self.send("CreateMonitoredItems", subscription, timestamps, [item])
        return answer if isinstance(answer, str) else answer.Results[0]

    async def news(self):
        """The next published message that is no keep-alive."""
        async with asyncio.timeout(30):
            while not (published := await self.send("Publish")).NotificationMessage.NotificationData:
                pass
        return published

    @contextlib.asynccontextmanager
    async def session(self, user=None):
        """One that ends with a cut, and not with CloseSession."""
        async with self.channel():
            await self.create_session()
            await self.activate_session(user, user and f"{user} password")
            yield self

    async def resume(self, other, user=None):
        """Activate the session of another client on this one's channel."""
        self.uaclient.protocol.authentication_token = other.token
        self._server_nonce, self._policy_ids = other._server_nonce, other._policy_ids
        await self.activate_session(user, user and f"{user} password")

    async def create_session(self):
        created = await super().create_session()
        self.token = created.AuthenticationToken
        return created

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
    assert not [task for task in asyncio.all_tasks() - before if re.search("interfaces/opcua|uaserver", repr(task))]
