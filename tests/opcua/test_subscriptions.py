"""The parameters and result codes of subscriptions and monitored items, with bare requests."""

import asyncio
import itertools
import math
import time

import pytest
from asyncua import ua
from asyncua.ua import FilterOperator, MonitoringMode, ObjectIds

from steadyloop.uaserver import limits
from tests.opcua.served import BOTH, names, node_id, notified, tanks, value_of, values
from tests.support import until

pytestmark = pytest.mark.asyncio(loop_scope="module")

LOOPS = tanks(level={"simulation": {"noise": 0.01}}, still={"mode": "manual"}, alarmed={})
SETPOINT = "still.Setpoint"
EVENTS = ua.ReadValueId(node_id("alarmed"), ua.AttributeIds.EventNotifier)
OVERFLOW = 0x480


async def setpoints(client, *numbers):
    for number in numbers:
        assert await client.put(SETPOINT, float(number)) == "Good"


async def test_a_message_stays_until_it_is_acknowledged(client):
    number = await client.subscribe()
    await client.monitor(number, "level.PV")
    messages = [await client.news() for _ in range(8)]
    assert messages[-1].AvailableSequenceNumbers == list(range(1, 9))
    assert (await client.send("Republish", number, 1)).NotificationMessage == messages[0].NotificationMessage
    acknowledged = [ua.SubscriptionAcknowledgement(*each) for each in ((number, 1), (number, 1), (number, 99), (0, 2))]
    published = await client.send("Publish", acknowledged)
    assert names(published.Results) == ["Good", *["BadSequenceNumberUnknown"] * 2, "BadSubscriptionIdInvalid"]
    assert published.AvailableSequenceNumbers[0] == 2
    assert {await client.send("Republish", number, missing) for missing in (0, 1, 99)} == {"BadMessageNotAvailable"}
    assert await client.send("Republish", 0, 2) == "BadSubscriptionIdInvalid"


async def test_messages_that_are_never_acknowledged_are_bounded(client, monkeypatch):
    monkeypatch.setattr(limits, "UNACKNOWLEDGED_MESSAGES", 2)
    await client.monitor(await client.subscribe(), "level.PV")
    assert [(await client.news()).AvailableSequenceNumbers for _ in range(3)][-1] == [2, 3]


async def test_no_change_is_lost_in_a_cut(served, client):
    await setpoints(client, 40)
    async with served.client().session() as first:
        number = await first.subscribe()
        await first.monitor(number, SETPOINT, QueueSize=10)
        await first.news()
    await setpoints(client, 41, 42)
    async with served.client().channel() as second:
        await second.resume(first)
        assert values(notified(await second.send("Republish", number, 1))) == [40]
        assert values(notified(await second.news())) == [41, 42]
        await second.send("CloseSession", DeleteSubscriptions=True)


async def test_a_session_moves_on_though_the_server_has_not_seen_the_cut(served):
    async with served.client().session() as first, served.client().channel() as second:
        await first.subscribe(interval=60_000)
        waiting = first.send("Publish")
        await first.get("level.PV")
        await second.resume(first)
        assert await waiting == await first.send("Publish") == "BadSecureChannelIdInvalid"
        waiting = second.send("Publish")
        await second.send("CloseSession", DeleteSubscriptions=True)
        assert await waiting == "BadSessionClosed"


async def test_a_session_that_was_cut_off_ends_at_its_timeout(served, monkeypatch):
    monkeypatch.setattr(limits, "SESSION_TIMEOUT", (1000.0, 1000.0))
    async with served.client().session() as first:
        pass
    async with served.client().channel() as second:
        second.uaclient.protocol.authentication_token = first.token

        async def gone():
            return await second.send("Publish") == "BadSessionIdInvalid"

        await until(gone)


async def test_keep_alives_carry_the_next_number_and_stop_no_queue(client):
    await setpoints(client, 40)
    number = await client.subscribe()
    first = (await client.send("Publish")).NotificationMessage
    assert (first.SequenceNumber, first.NotificationData) == (1, [])
    assert names((await client.send("SetPublishingMode", False, [number, 0])).Results) == [
        "Good",
        "BadSubscriptionIdInvalid",
    ]
    await client.monitor(number, SETPOINT)
    assert [notified(await client.send("Publish")) for _ in range(2)] == [[], []]
    await client.send("SetPublishingMode", True, [number])
    assert (await client.news()).NotificationMessage.SequenceNumber == 1


async def test_each_publish_request_gets_an_answer(client, monkeypatch):
    monkeypatch.setattr(limits, "WAITING_PUBLISHES", 2)
    assert await client.send("Publish") == "BadNoSubscription"
    number = await client.subscribe(keep_alive=1000)
    await client.send("Publish")
    waiting = [client.send("Publish") for _ in range(3)]
    await client.send("DeleteSubscriptions", [number])
    assert await asyncio.gather(*waiting) == ["BadTooManyPublishRequests", "BadNoSubscription", "BadNoSubscription"]


@pytest.mark.parametrize("count", [1, 3])
async def test_a_publish_that_waits_for_just_the_keep_alive_time_gets_one_and_misses_no_change(client, count):
    """As gopcua sends it: one at a time, with that time as its TimeoutHint."""
    await setpoints(client, 40)
    await client.monitor(await client.subscribe(keep_alive=count), SETPOINT)
    await client.news()
    assert [notified(await client.send("Publish", timeout_hint=count / 10)) for _ in range(3)] == [[]] * 3
    await setpoints(client, 41)
    assert values(notified(await client.news())) == [41]


async def test_a_keep_alive_comes_before_the_client_gives_up(client):
    await client.subscribe(interval=60_000)
    async with asyncio.timeout(1):
        assert notified(await client.send("Publish", timeout_hint=1)) == []


@pytest.mark.parametrize(("interval", "revised"), [(300, 8), (60_000, 1)])
async def test_a_client_that_only_publishes_keeps_its_session(served, monkeypatch, interval, revised):
    monkeypatch.setattr(limits, "SESSION_TIMEOUT", (3000.0, 3000.0))
    async with served.client().session() as client:
        created = await client.send("CreateSubscription", interval, 10_000, 3000, 0, True)  # gopcua's counts
        assert created.RevisedMaxKeepAliveCount == revised
        end = time.monotonic() + 3.6
        while time.monotonic() < end:
            assert notified(await client.send("Publish")) == []
        assert await client.get("level.Setpoint") == 50


async def test_a_subscription_that_nobody_asks_ends_and_says_so(client, monkeypatch):
    monkeypatch.setattr(limits, "INTERVAL", (1.0, 1000.0))
    monkeypatch.setattr(limits, "SUBSCRIPTIONS_PER_SESSION", 1)
    number = await client.subscribe(interval=1, lifetime=1)

    async def has_room():
        return await client.send("CreateSubscription", 1000) != "BadTooManySubscriptions"

    await until(has_room)
    published = await client.send("Publish")
    assert (published.SubscriptionId, published.NotificationMessage.NotificationData[0].Status.name) == (
        number,
        "BadTimeout",
    )


async def test_a_message_has_no_more_notifications_than_asked(client):
    number = await client.subscribe(most=2)
    await client.send("SetPublishingMode", False, [number])
    for _ in range(5):
        await client.monitor(number, SETPOINT)
    await client.send("SetPublishingMode", True, [number])
    messages = [await client.news() for _ in range(3)]
    assert [(len(notified(each)), each.MoreNotifications) for each in messages] == [(2, True), (2, True), (1, False)]


async def test_a_message_fits_the_clients_largest(served):
    client = served.client()
    client.max_messagesize = 8192
    async with client:
        number = await client.subscribe()
        for _ in range(10):
            item = ua.MonitoredItemCreateRequest(value_of(SETPOINT), MonitoringMode.Reporting)
            await client.send("CreateMonitoredItems", number, BOTH, [item] * 100)
        count = 0
        while count < 1000:
            count += len(notified(await client.news()))
        assert count == 1000


async def test_the_higher_priority_goes_first_and_equals_take_turns(client):
    numbers = [await client.subscribe(most=1, priority=priority, keep_alive=1000) for priority in (1, 1, 9)]
    for number in numbers * 2:
        await client.monitor(number, SETPOINT)
    await asyncio.sleep(0.3)  # for all three to fall due, which shows only by asking
    order = [numbers.index((await client.news()).SubscriptionId) for _ in range(6)]
    assert order[:2] == [2, 2] and order[2:] in ([0, 1, 0, 1], [1, 0, 1, 0])


@pytest.mark.parametrize(
    ("asked", "revised"), [(60_000, 60_000), (250, 250), (0, 100), (-1, 500), (math.nan, 500), (1e12, 3_600_000)]
)
async def test_a_sampling_interval_is_never_shorter_than_asked(client, asked, revised):
    item = await client.monitor(await client.subscribe(500), SETPOINT, SamplingInterval=asked)
    assert item.RevisedSamplingInterval == revised


async def test_an_item_is_sampled_at_its_own_pace(client):
    number = await client.subscribe()
    slow = await client.monitor(number, SETPOINT, SamplingInterval=60_000, QueueSize=10)
    await client.news()
    await setpoints(client, 43, 44)
    assert [notified(await client.send("Publish")) for _ in range(3)] == [[]] * 3
    quick = ua.MonitoredItemModifyRequest(slow.MonitoredItemId, ua.MonitoringParameters(SamplingInterval=150))
    await client.send("ModifyMonitoredItems", number, BOTH, [quick])
    assert values(notified(await client.news())) == [44]
    await client.send("DeleteSubscriptions", [number])

    await client.monitor(await client.subscribe(1500), "level.PV", SamplingInterval=250, QueueSize=10)
    times = [data.ServerTimestamp.timestamp() for data in notified(await client.news())]
    assert 3 <= len(times) <= 8 and min(b - a for a, b in itertools.pairwise(times)) > 0.19


@pytest.mark.parametrize(
    ("size", "discard_oldest", "expected"),
    [
        (3, True, [(44, OVERFLOW), (45, 0), (46, 0)]),
        (3, False, [(40, 0), (41, 0), (46, OVERFLOW)]),
        (1, False, [(46, 0)]),
        (0, True, [(46, 0)]),
    ],
)
async def test_a_full_queue_drops_the_end_that_was_asked_and_says_so(client, size, discard_oldest, expected):
    await setpoints(client, 40)
    item = await client.monitor(await client.subscribe(), SETPOINT, QueueSize=size, DiscardOldest=discard_oldest)
    assert item.RevisedQueueSize == max(size, 1)
    await setpoints(client, *range(41, 47))
    assert [(data.Value.Value, data.StatusCode.value) for data in notified(await client.news())] == expected


async def test_sampling_queues_without_reporting_and_disabling_forgets(client):
    await setpoints(client, 40)
    number = await client.subscribe()
    item = (await client.monitor(number, SETPOINT, MonitoringMode.Sampling, QueueSize=5)).MonitoredItemId

    async def switch(mode):
        answer = await client.send("SetMonitoringMode", number, mode, [item, 0])
        return answer if isinstance(answer, str) else names(answer.Results)

    await setpoints(client, 41, 42)
    assert notified(await client.send("Publish")) == []
    assert await switch(MonitoringMode.Reporting) == ["Good", "BadMonitoredItemIdInvalid"]
    assert values(notified(await client.news())) == [40, 41, 42]
    await setpoints(client, 43)
    await switch(MonitoringMode.Disabled)
    await setpoints(client, 44, 42)
    await switch(MonitoringMode.Reporting)
    assert values(notified(await client.news())) == [42]
    assert await switch(3) == "BadMonitoringModeInvalid"


async def test_an_item_heeds_its_timestamps_and_its_index_range(client):
    target = value_of(ObjectIds.Server_NamespaceArray, IndexRange="2")
    await client.monitor(await client.subscribe(), target, timestamps=ua.TimestampsToReturn.Neither)
    (data,) = notified(await client.news())
    assert (data.Value.Value, data.SourceTimestamp, data.ServerTimestamp) == (["urn:steadyloop"], None, None)


async def test_an_item_that_cannot_be_has_its_code(client):
    number, name = await client.subscribe(), ua.ReadValueId(node_id("level"), ua.AttributeIds.BrowseName)
    for target, options, code in [
        (value_of("level.PV", IndexRange="x"), {}, "BadIndexRangeInvalid"),
        (value_of("level"), {}, "BadAttributeIdInvalid"),
        (ua.ReadValueId(node_id("level.PV"), ua.AttributeIds.EventNotifier), {}, "BadAttributeIdInvalid"),
        (ua.ReadValueId(node_id("level.Gains"), ua.AttributeIds.EventNotifier), {}, "BadNotReadable"),
        ("level.PV", {"mode": 7}, "BadMonitoringModeInvalid"),
        ("level.PV", {"Filter": ua.EventFilter()}, "BadFilterNotAllowed"),
        ("level.PV", {"Filter": ua.AggregateFilter()}, "BadMonitoredItemFilterUnsupported"),
        ("level.PV", {"Filter": ua.DataChangeFilter(5)}, "BadMonitoredItemFilterInvalid"),
        *[
            ("level.PV", {"Filter": ua.DataChangeFilter(1, *band)}, "BadDeadbandFilterInvalid")
            for band in ((1, -1), (2, 101), (3, 1))
        ],
        ("level.Gains.Kp", {"Filter": ua.DataChangeFilter(1, 2, 1)}, "BadDeadbandFilterInvalid"),
        (name, {"Filter": ua.DataChangeFilter(1)}, "BadFilterNotAllowed"),
        (EVENTS, {"Filter": ua.DataChangeFilter(1)}, "BadFilterNotAllowed"),
        (EVENTS, {}, "BadEventFilterInvalid"),
    ]:
        assert (await client.monitor(number, target, **options)).StatusCode.name == code, (target, options)
    assert await client.monitor(number, "level.PV", timestamps=4) == "BadTimestampsToReturnInvalid"
    assert await client.monitor(0, "level.PV") == "BadSubscriptionIdInvalid"


def field(name, **fields):
    return ua.SimpleAttributeOperand(**{"BrowsePath": [ua.QualifiedName(name)], "AttributeId": 13} | fields)


def where(*elements):
    def operand(value):
        return value if isinstance(value, ua.FilterOperand) else ua.LiteralOperand(ua.Variant(value))

    return ua.ContentFilter([ua.ContentFilterElement(kind, list(map(operand, rest))) for kind, *rest in elements])


def events(published):
    data = published.NotificationMessage.NotificationData
    return [(event.ClientHandle, *(v.Value for v in event.EventFields)) for each in data for event in each.Events]


async def test_a_wrong_event_filter_says_which_part_is_wrong(client):
    number, message = await client.subscribe(), field("Message")
    fields = [message, field(""), field("Time", AttributeId=99), field("Time", IndexRange="x")]
    fields += [field("Time", TypeDefinitionId=kind) for kind in (ua.NodeId(ObjectIds.FolderType), node_id("x"))]
    item = await client.monitor(number, EVENTS, Filter=ua.EventFilter(fields))
    assert names([item, *item.FilterResult.SelectClauseResults]) == [
        *("Good", "Good", "BadBrowseNameInvalid", "BadAttributeIdInvalid", "BadIndexRangeInvalid"),
        *("BadTypeDefinitionInvalid", "BadNodeIdUnknown"),
    ]
    for element, codes in [
        ((FilterOperator.Equals, 1), ["BadEventFilterInvalid", "BadFilterOperandCountMismatch"]),
        ((FilterOperator.Not, ua.ElementOperand(0)), ["BadEventFilterInvalid", "BadFilterOperandInvalid"]),
        ((99, 1), ["BadEventFilterInvalid", "BadFilterOperatorInvalid"]),
        ((FilterOperator.InView, 1), ["BadMonitoredItemFilterUnsupported", "BadFilterOperatorUnsupported"]),
    ]:
        item = await client.monitor(number, EVENTS, Filter=ua.EventFilter([message], where(element)))
        assert names([item, *item.FilterResult.WhereClauseResult.ElementResults]) == codes


async def test_a_where_clause_chooses_the_events(client, served):
    number, name, inner = await client.subscribe(), field("ConditionName"), ua.ElementOperand(1)
    clauses = [
        (True, where((FilterOperator.Like, name, "s_at%lost"))),
        (False, where((FilterOperator.Like, name, "state*"))),
        (True, where((FilterOperator.Like, field("Message"), "%[^x]amage%"))),
        (True, where((FilterOperator.Equals, inner, 4), (FilterOperator.BitwiseAnd, field("Severity"), 7))),
        (False, where((FilterOperator.Not, inner), (FilterOperator.GreaterThan, field("Nothing"), 1))),
        (True, where((FilterOperator.Or, inner, True), (FilterOperator.GreaterThan, field("Nothing"), 1))),
        (True, where((FilterOperator.IsNull, field("Retain", TypeDefinitionId=ua.NodeId(ObjectIds.LimitAlarmType))))),
    ]
    for handle, (_, clause) in enumerate(clauses):
        await client.monitor(number, EVENTS, ClientHandle=handle, Filter=ua.EventFilter([name], clause))
    for message in ("damaged", None):
        served.records.alarms.report("alarmed", "state_lost", message)
    heard = {handle for handle, alarm in events(await client.news()) if alarm == "state_lost"}
    assert heard == {handle for handle, (passes, _) in enumerate(clauses) if passes}


@pytest.mark.parametrize(
    ("discard_oldest", "kept"), [(True, ["lost", "3", "4", "5"]), (False, ["0", "1", "lost", "5"])]
)
async def test_lost_events_are_reported_and_ask_for_a_refresh(client, served, monkeypatch, discard_oldest, kept):
    monkeypatch.setattr(limits, "EVENT_QUEUE", 3)
    raises = where(
        (FilterOperator.And, ua.ElementOperand(1), field("ActiveState/Id")),
        (FilterOperator.Equals, field("ConditionName"), "state_lost"),
    )
    wanted = ua.EventFilter([field("EventType"), field("Message")], raises)
    await client.monitor(await client.subscribe(), EVENTS, Filter=wanted, DiscardOldest=discard_oldest)
    for count in range(6):
        for message in (str(count), None):
            served.records.alarms.report("alarmed", "state_lost", message)
    words = {ObjectIds.EventQueueOverflowEventType: "lost", ObjectIds.RefreshRequiredEventType: "refresh"}
    assert [words.get(kind.Identifier, text.Text) for _, kind, text in events(await client.news())] == [
        *kept,
        "refresh",
    ]
