"""With no users, against clients that ask for too much."""

import asyncio
import contextlib
import logging
import math
import random
import struct

import pytest
from asyncua import ua
from asyncua.ua import StatusCodes, ua_binary, uaerrors

from steadyloop.config.servers import ServerConfig
from steadyloop.uaserver import limits
from tests.opcua.served import BOTH, node_id, tanks
from tests.support import until

pytestmark = pytest.mark.asyncio(loop_scope="module")

LOOPS = tanks(level={})
PV = ua.ReadValueId(node_id("level.PV"), ua.AttributeIds.Value)
HELLO = ua_binary.uatcp_to_binary(ua.MessageType.Hello, ua.Hello())


@contextlib.asynccontextmanager
async def raw(served):
    reader, writer = await asyncio.open_connection("127.0.0.1", int(served.url.rpartition(":")[2]))
    try:
        yield reader, writer
    finally:
        writer.transport.abort()


async def last_words(reader):
    """The status code with which the server closes a connection."""
    async with asyncio.timeout(20):
        data = await reader.read()
    return struct.unpack_from("<I", data, data.rindex(b"ERRF") + 8)[0] if b"ERRF" in data else None


def send(client, request):
    """A request's bytes, with no wait for the answer. The session's token takes the place of the null in its header."""
    protocol = client.uaclient.protocol
    request = request[:4] + ua_binary.nodeid_to_binary(protocol.authentication_token) + request[6:]
    protocol._request_id += 1
    protocol.transport.write(protocol._connection.message_to_binary(request, request_id=protocol._request_id))
    answer = protocol._callbackmap[protocol._request_id] = asyncio.get_running_loop().create_future()
    return answer


def result_of(answer):
    ua_binary.nodeid_from_binary(answer)
    return ua_binary.struct_from_binary(ua.ResponseHeader, answer).ServiceResult.name


def setpoint_write(variant):
    request = ua.WriteRequest()
    request.Parameters.NodesToWrite = [ua.WriteValue(node_id("level.Setpoint"), 13, Value=ua.DataValue(variant))]
    return ua_binary.struct_to_binary(request)


async def test_admin_is_nobody_special(served):
    client = served.client()
    client.set_user("admin")
    client.set_password("anything")
    with pytest.raises(uaerrors.BadIdentityTokenRejected):
        await client.connect()
    async with served.client() as anonymous:
        with pytest.raises(uaerrors.BadUserAccessDenied):
            await anonymous.nodes.objects.add_folder(2, "Planted")


async def test_off_loopback_the_server_is_read_only(served, monkeypatch):
    monkeypatch.setattr(ServerConfig, "loopback", False)
    for client in (served.client(), await served.encrypted()):
        async with client:
            assert await client.get("level.Setpoint") == 50
            assert await client.put("level.Setpoint", 51.0) == "BadUserAccessDenied"
            assert await client.put("level.RetuneRequest", True) == "BadUserAccessDenied"
            assert await client.call("level.Retune") == "BadUserAccessDenied"


@pytest.mark.parametrize(
    ("data", "code"),
    [
        (b"GET / HTTP/1.1\r\n\r\n", StatusCodes.BadTcpMessageTypeInvalid),
        (b"HELF\xff\xff\xff\x7f", StatusCodes.BadTcpMessageTooLarge),
        (b"HELF\0\0\0\0", StatusCodes.BadTcpMessageTooLarge),
        (HELLO + b"ACKF\x1c\0\0\0" + bytes(20), StatusCodes.BadTcpMessageTypeInvalid),  # which would lift the limits
        (HELLO + b"MSGF\x18\0\0\0" + bytes(16), StatusCodes.BadTcpMessageTypeInvalid),  # with no channel
        (ua_binary.uatcp_to_binary(b"HEL", ua.Hello(EndpointUrl="x" * 5000)), StatusCodes.BadTcpEndpointUrlInvalid),
        (HELLO[:12] + struct.pack("<II", 30, 30) + HELLO[20:], StatusCodes.BadTcpNotEnoughResources),
    ],
    ids=range(7),
)
async def test_a_wrong_frame_ends_the_connection(served, data, code):
    async with raw(served) as (reader, writer):
        writer.write(data)
        assert await last_words(reader) == code


async def test_a_connection_without_a_session_is_closed_in_time(served, monkeypatch):
    monkeypatch.setattr(limits, "TIME_TO_LOG_IN", 0.1)
    async with raw(served) as (reader, writer):
        writer.write(HELLO + b"OPNF")
        assert await last_words(reader) is None


async def test_a_connection_is_closed_in_time_after_its_session_too(served, monkeypatch):
    async with served.client().session() as client:
        monkeypatch.setattr(limits, "TIME_TO_LOG_IN", 0.05)
        transport = client.uaclient.protocol.transport
        await client.send("CloseSession")
        await until(transport.is_closing)


async def test_a_silent_session_is_closed_whatever_timeout_it_asks_for(served, monkeypatch):
    monkeypatch.setattr(limits, "SESSION_TIMEOUT", (200.0, 300.0))
    async with served.client().channel() as client:
        created = await client.uaclient.create_session(ua.CreateSessionParameters(RequestedSessionTimeout=math.nan))
        assert created.RevisedSessionTimeout == 200
        await client.activate_session()
        transport = client.uaclient.protocol.transport
        await until(transport.is_closing, timeout=20)


async def test_idle_sockets_make_room_for_a_client(served, client):
    async with contextlib.AsyncExitStack() as stack:
        idle = [await stack.enter_async_context(raw(served)) for _ in range(limits.CONNECTIONS)]
        assert await last_words(idle[0][0]) == StatusCodes.BadTcpServerTooBusy
        async with served.client() as newcomer:
            assert await newcomer.get("level.Setpoint") == await client.get("level.Setpoint")


async def test_sessions_are_bounded_and_one_that_was_cut_off_makes_room(served, monkeypatch):
    monkeypatch.setattr(limits, "SESSIONS", 1)
    monkeypatch.setattr(limits, "SUBSCRIPTIONS", 1)
    for _ in range(2):
        async with served.client().channel() as first:
            await first.create_session()
            await first.activate_session()
            assert result_of(await send(first, ua_binary.struct_to_binary(ua.CreateSubscriptionRequest()))) == "Good"
            with pytest.raises(uaerrors.BadTooManySessions):
                await served.client().connect()


async def test_a_connection_may_have_a_few_sessions(served):
    """Milo makes another on the same channel when the start of the first has failed."""
    async with served.client().session() as client:
        protocol, tokens = client.uaclient.protocol, [client.token]
        for _ in range(10):
            abandoned = (await client.send("CreateSession", RequestedSessionTimeout=60_000)).AuthenticationToken
        while len(tokens) < limits.SESSIONS_PER_CONNECTION:
            tokens.append((await client.send("CreateSession", RequestedSessionTimeout=60_000)).AuthenticationToken)
            protocol.authentication_token = tokens[-1]
            assert (await client.send("ActivateSession")).ServerNonce
        assert await client.send("CreateSession") == "BadTooManySessions"
        subscription = await client.subscribe()
        for protocol.authentication_token in tokens[:-1]:
            assert (await client.send("DeleteSubscriptions", [subscription])).Results[
                0
            ].name == "BadSubscriptionIdInvalid"
            await client.send("CloseSession")
        protocol.authentication_token = abandoned
        assert await client.send("ActivateSession") == "BadSessionIdInvalid"
        protocol.authentication_token = tokens[-1]
        assert await client.get("level.Setpoint") == 50


async def test_a_request_past_the_size_is_refused_and_the_session_goes_on(client):
    for size in (limits.REQUEST_SIZE, 20 * limits.REQUEST_SIZE):
        with pytest.raises(uaerrors.BadRequestTooLarge):
            await client.put("level.Model.Kind", "x" * size)
    assert await client.put("level.Model.Kind", "x" * (limits.REQUEST_SIZE - 1000)) == "BadOutOfRange"


async def test_too_many_operations_are_refused_whole(client):
    session = client.uaclient
    write = ua.WriteValue(node_id("level.Setpoint"), 13, Value=ua.DataValue(51.0))
    revert = ua.CallMethodRequest(node_id("level"), node_id("level.Revert"))
    history = [ua.HistoryReadValueId(PV.NodeId)] * (limits.NODES_PER_HISTORY_READ + 1)
    for request in [
        lambda: session.read(ua.ReadParameters(NodesToRead=[PV] * (limits.NODES_PER_READ + 1))),
        lambda: session.write(ua.WriteParameters([write] * (limits.NODES_PER_WRITE + 1))),
        lambda: session.call([revert] * (limits.METHODS_PER_CALL + 1)),
        lambda: session.browse(ua.BrowseParameters(NodesToBrowse=[ua.BrowseDescription()] * 1001)),
        lambda: session.history_read(ua.HistoryReadParameters(ua.ReadRawModifiedDetails(), NodesToRead=history)),
    ]:
        with pytest.raises(uaerrors.BadTooManyOperations):
            await request()
    structures = ua.BrowseDescription(ua.NodeId(ua.ObjectIds.Structure), ua.BrowseDirection.Both)
    with pytest.raises(uaerrors.BadResponseTooLarge):
        await session.browse(ua.BrowseParameters(NodesToBrowse=[structures] * 1000))
    assert await client.get("level.Setpoint") == 50
    announced = client.get_node(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead)
    assert await announced.read_value() == limits.NODES_PER_READ


async def test_writes_that_pile_up_are_refused(served, client):
    async with served.bench.station.loops["level"].lock:
        answers = [send(client, setpoint_write(50.0)) for _ in range(limits.SLOW_REQUESTS + 1)]
        assert result_of(await answers.pop()) == "BadTooManyOperations"
    assert {result_of(await answer) for answer in answers} == {"Good"}


async def test_a_write_does_not_land_after_its_sender_gave_up(served, client):
    def write(value, **options):
        return client.send(
            "Write", [ua.WriteValue(node_id("level.Setpoint"), 13, Value=ua.DataValue(value))], **options
        )

    async with served.bench.station.loops["level"].lock:
        first, late = write(50.0), write(60.0, timeout_hint=0.01)
        await client.get("level.PV")
        await asyncio.sleep(0.02)
    assert ((await first).Results[0].name, await late) == ("Good", "BadTimeout")
    assert await client.get("level.Setpoint") == 50


async def test_an_answer_past_the_clients_size_is_refused_and_the_session_goes_on(served):
    for limit in ({"max_messagesize": 9000}, {"max_chunkcount": 1}):
        client = served.client()
        vars(client).update(limit)
        async with client:
            assert await client.send("Read", 0, BOTH, [PV] * 3000) == "BadResponseTooLarge"
            assert len((await client.send("Read", 0, BOTH, [PV] * 200)).Results) == 200
    async with served.client().channel() as client:
        await client.uaclient.create_session(ua.CreateSessionParameters(MaxResponseMessageSize=1000))
        await client.activate_session()
        assert await client.send("Read", 0, BOTH, [PV] * 200) == "BadResponseTooLarge"


async def test_a_client_that_takes_no_answers_is_dropped(served, monkeypatch):
    monkeypatch.setattr(limits, "UNSENT_SIZE", 10_000)
    request = ua.ReadRequest()
    request.Parameters.NodesToRead = [ua.ReadValueId(ua.NodeId(24239), 13)] * 200  # a long list of the standard's
    async with served.client().channel() as client:
        await client.create_session()
        await client.activate_session()
        transport = client.uaclient.protocol.transport
        transport.pause_reading()

        def dropped():
            send(client, ua_binary.struct_to_binary(request)).cancel()
            return transport.is_closing()

        await until(dropped)


@pytest.mark.parametrize(
    "variant",
    [b"\x80\xff\xff\xff\x7f", b"\xcb" + struct.pack("<4i", 0, 2, 1000, 1000)],
    ids=["two billion nulls", "a matrix of a million"],
)
async def test_a_few_bytes_cannot_declare_a_huge_array(client, variant):
    request = setpoint_write(51.0).replace(b"\x0b" + struct.pack("<d", 51), variant)
    assert result_of(await send(client, request)) == "BadDecodingError"


async def test_damaged_requests_get_answers_and_no_errors_in_the_log(client, caplog):
    subscription = await client.create_subscription(1000, None)
    monitor = ua.CreateMonitoredItemsRequest()
    monitor.Parameters.SubscriptionId = subscription.subscription_id
    monitor.Parameters.ItemsToCreate = [ua.MonitoredItemCreateRequest(PV)]
    read, browse, history = ua.ReadRequest(), ua.BrowseRequest(), ua.HistoryReadRequest()
    read.Parameters.NodesToRead = [PV]
    browse.Parameters.NodesToBrowse = [ua.BrowseDescription(PV.NodeId)]
    history.Parameters = ua.HistoryReadParameters(
        ua.ReadRawModifiedDetails(False), BOTH, False, [ua.HistoryReadValueId(PV.NodeId)]
    )
    severity = ua.SimpleAttributeOperand(BrowsePath=[ua.QualifiedName("Severity")], AttributeId=13)
    where = ua.ContentFilter([ua.ContentFilterElement(ua.FilterOperator.Equals, [severity, ua.LiteralOperand()])])
    monitor.Parameters.ItemsToCreate += [
        ua.MonitoredItemCreateRequest(target, 2, ua.MonitoringParameters(Filter=wanted))
        for target, wanted in [
            (PV, ua.DataChangeFilter(1, 2, 1.0)),
            (ua.ReadValueId(node_id("level"), 12), ua.EventFilter([severity], where)),
        ]
    ]
    paths, call = ua.TranslateBrowsePathsToNodeIdsRequest(), ua.CallRequest()
    step = ua.RelativePathElement(IsInverse=False, TargetName=ua.QualifiedName("PV", 2))
    paths.Parameters.BrowsePaths = [ua.BrowsePath(node_id("level"), ua.RelativePath([step]))]
    acknowledge = ua.NodeId(ua.ObjectIds.AcknowledgeableConditionType_Acknowledge)
    call.Parameters.MethodsToCall = [
        ua.CallMethodRequest(node_id("level.Alarms.BadPv"), acknowledge, [ua.Variant(b"1"), ua.Variant("")])
    ]
    chance, results = random.Random(1), set()
    for request in (monitor, read, browse, history, paths, call):
        body = len(ua_binary.struct_to_binary(request.Parameters))
        for _ in range(100):
            data = bytearray(ua_binary.struct_to_binary(request))
            data[-chance.randint(1, body)] = chance.choice([0, 1, 0x7F, 0xFF, chance.randrange(256)])
            results.add(result_of(await send(client, bytes(data))))
    assert {"Good", "BadDecodingError"} <= results
    assert not [record for record in caplog.records if record.levelno >= logging.ERROR]


async def test_subscriptions_and_items_are_bounded(client, monkeypatch):
    monkeypatch.setattr(limits, "MONITORED_ITEMS_PER_SESSION", 3)
    subscriptions = [await client.create_subscription(1000, None) for _ in range(limits.SUBSCRIPTIONS_PER_SESSION)]
    with pytest.raises(uaerrors.BadTooManySubscriptions):
        await client.create_subscription(1000, None)

    async def monitor(subscription, count):
        item = ua.MonitoredItemCreateRequest(PV, RequestedParameters=ua.MonitoringParameters(QueueSize=10**9))
        asked = ua.CreateMonitoredItemsParameters(subscription.subscription_id, ItemsToCreate=[item] * count)
        return await client.uaclient.create_monitored_items(asked)

    first = await monitor(subscriptions[0], 2)
    assert [result.RevisedQueueSize for result in first] == [limits.VALUE_QUEUE] * 2
    assert [r.StatusCode.name for r in await monitor(subscriptions[1], 2)] == ["Good", "BadTooManyMonitoredItems"]
    longer = ua.MonitoredItemModifyRequest(first[0].MonitoredItemId, ua.MonitoringParameters(QueueSize=10**9))
    asked = ua.ModifyMonitoredItemsParameters(subscriptions[0].subscription_id, ItemsToModify=[longer])
    assert (await client.uaclient.modify_monitored_items(asked))[0].RevisedQueueSize == limits.VALUE_QUEUE
    await subscriptions[0].delete()
    assert [result.StatusCode.name for result in await monitor(subscriptions[1], 2)] == ["Good", "Good"]


@pytest.mark.parametrize("interval", [0.0, -1.0, 1e-9, math.nan])
async def test_no_subscription_is_faster_than_the_bound(client, interval):
    asked = ua.CreateSubscriptionParameters(interval, PublishingEnabled=True)
    created = await client.uaclient.create_subscription(asked, lambda result: None)
    assert created.RevisedPublishingInterval == 100
