"""Subscriptions, alarms and history."""

import math
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pytest
from asyncua import ua
from asyncua.ua import ObjectIds, uaerrors

from steadyloop.service.opcua import limits
from steadyloop.service.opcua.view import LoopView
from tests.opcua.served import node_id, tanks
from tests.support import until

pytestmark = pytest.mark.asyncio(loop_scope="module")

NOISY = {"simulation": {"noise": 0.01}}
LOOPS = tanks(level=NOISY, faulty={}, drifting={}, alarmed={}, flagged={}, other={}, recorded=NOISY)


class Heard:
    def __init__(self):
        self.data, self.events = [], []

    def datachange_notification(self, node, value, data):
        self.data.append(data.monitored_item.Value)

    def event_notification(self, event):
        self.events.append(event)

    def status_change_notification(self, status):
        pass

    @property
    def values(self):
        return [data.Value.Value for data in self.data]

    async def alarm(self, loop, active, acknowledged):
        def matching():
            for event in self.events:
                state = (getattr(event, "ActiveState/Id"), getattr(event, "AckedState/Id"))
                if (event.SourceName, event.ConditionName, *state) == (loop, "bad_pv", active, acknowledged):
                    return event

        return await until(matching)


async def grows(collection, by):
    goal = len(collection) + by
    await until(lambda: len(collection) >= goal)


async def watch(client, name, interval=100):
    heard = Heard()
    subscription = await client.create_subscription(interval, heard)
    handle = await subscription.subscribe_data_change(client.node(name))
    await until(lambda: heard.data)
    return heard, subscription, handle


async def watch_alarms(client, source):
    heard = Heard()
    subscription = await client.create_subscription(100, heard)
    await subscription.subscribe_alarms_and_conditions(source, ObjectIds.AlarmConditionType)
    return heard, subscription


async def test_only_monitored_values_are_worked_out_and_no_faster_than_they_are_published(client, served, monkeypatch):
    asked, live = [], LoopView.live
    monkeypatch.setattr(LoopView, "live", lambda view, field: asked.append((view.name, field)) or live(view, field))
    heard, subscription, handle = await watch(client, "level.PV", interval=1)
    await until(lambda: len(heard.data) > 5)
    assert set(asked) == {("level", "pv")}
    assert (heard.data[5].ServerTimestamp - heard.data[1].ServerTimestamp).total_seconds() > 0.35
    await subscription.unsubscribe(handle)
    asked.clear()
    now = served.bench.sample().time
    await until(lambda: served.bench.sample().time > now + 0.3)
    assert not asked


async def test_a_subscriber_hears_of_a_bad_pv_and_of_its_return(client, served):
    heard = Heard()
    subscription = await client.create_subscription(100, heard)
    await subscription.deadband_monitor(client.node("faulty.PV"), 20.0)
    for count, fault in enumerate(("none", "nan", "none"), 1):
        served.fault("faulty", fault)
        await until(lambda: len(heard.data) == count)  # noqa: B023
    assert [data.StatusCode.name for data in heard.data] == ["Good", "BadDeviceFailure", "Good"]


async def test_a_subscriber_sees_even_a_quick_retune_request_rise_and_fall(client):
    heard, *_ = await watch(client, "other.RetuneRequest", interval=500)
    await client.put("other.RetuneRequest", True)
    await until(lambda: heard.values == [False, True, False])


@pytest.mark.parametrize("kind", [ua.DeadbandType.Absolute, ua.DeadbandType.Percent])
async def test_a_deadband_counts_from_the_last_report_so_a_slow_drift_shows(client, kind):
    await client.put("drifting.Setpoint", 50)
    heard = Heard()
    subscription = await client.create_subscription(100, heard)
    await subscription.deadband_monitor(client.node("drifting.Setpoint"), 2.5, kind, queuesize=10)
    for setpoint in range(51, 57):
        await client.put("drifting.Setpoint", setpoint)
    await until(lambda: 56 in heard.values)
    assert heard.values == [50, 53, 56]


async def test_the_standards_own_nodes_can_be_monitored_and_unknown_ones_cannot(client):
    heard = Heard()
    subscription = await client.create_subscription(100, heard)
    await subscription.subscribe_data_change(client.get_node(ObjectIds.Server_ServerStatus_CurrentTime))
    await until(lambda: len(set(heard.values)) > 1)
    with pytest.raises(uaerrors.BadNodeIdUnknown):
        await subscription.subscribe_data_change(client.node("nothing"))
    with pytest.raises(uaerrors.BadFilterNotAllowed):
        await subscription.deadband_monitor(client.node("level.Status"), 1.0)


async def test_a_new_publishing_interval_holds_at_once(client):
    heard, subscription, _ = await watch(client, "level.PV", interval=100)
    for interval in (3_600_000, 200):
        asked = ua.ModifySubscriptionParameters(subscription.subscription_id, interval, 1000, 10)
        assert (await subscription.update(asked)).RevisedPublishingInterval == interval
    await grows(heard.data, 4)


async def test_an_alarm_is_a_condition_that_can_be_refreshed_and_acknowledged(client, served):
    heard, _ = await watch_alarms(client, client.nodes.server)
    elsewhere, _ = await watch_alarms(client, client.node("other"))
    served.fault("alarmed", "nan")
    raised = await heard.alarm("alarmed", True, False)
    assert (raised.NodeId, raised.Severity, raised.Retain) == (node_id("alarmed.Alarms.BadPv"), 900, True)

    late, subscription = await watch_alarms(client, client.node("alarmed"))
    own_id = ua.Variant(subscription.subscription_id, ua.VariantType.UInt32)
    await client.get_node(ObjectIds.ConditionType).call_method(
        ua.NodeId(ObjectIds.ConditionType_ConditionRefresh), own_id
    )
    await late.alarm("alarmed", True, False)
    assert ua.NodeId(ObjectIds.RefreshEndEventType) in [event.EventType for event in late.events]

    async def acknowledge(event_id):
        method = ua.NodeId(ObjectIds.AcknowledgeableConditionType_Acknowledge)
        await client.get_node(raised.NodeId).call_method(method, event_id, ua.LocalizedText("seen"))

    with pytest.raises(uaerrors.BadEventIdUnknown):
        await acknowledge(bytes(16))
    await acknowledge(raised.EventId)
    await heard.alarm("alarmed", True, True)
    with pytest.raises(uaerrors.BadConditionBranchAlreadyAcked):
        await acknowledge(raised.EventId)
    served.fault("alarmed", "none")
    assert not (await heard.alarm("alarmed", False, True)).Retain
    assert {event.SourceName for event in elsewhere.events} <= {"other"}


async def test_alarms_are_plain_variables_too(client, served):
    served.fault("flagged", "nan")
    await client.becomes("flagged.Alarms.BadPv", True)
    assert await client.get("flagged.Alarms.Active") and not await client.get("flagged.Alarms.Acknowledged")
    assert await client.get("flagged.Alarms.Message") == served.records.alarms.of("flagged")[0].message
    assert await client.put("flagged.Alarms.Acknowledged", True) == "Good"
    assert next(alarm for alarm in served.records.alarms.of("flagged") if alarm.name == "bad_pv").acknowledged


async def test_an_event_filter_is_applied(client, served):
    def severity_over(level):
        severity = ua.SimpleAttributeOperand(BrowsePath=[ua.QualifiedName("Severity")], AttributeId=13)
        elements = [
            (ua.FilterOperator.And, [ua.ElementOperand(1), ua.ElementOperand(2)]),
            (ua.FilterOperator.OfType, [ua.LiteralOperand(ua.Variant(ua.NodeId(ObjectIds.ConditionType)))]),
            (ua.FilterOperator.GreaterThan, [severity, ua.LiteralOperand(ua.Variant(level))]),
        ]
        return ua.EventFilter([severity], ua.ContentFilter([ua.ContentFilterElement(*each) for each in elements]))

    heard = Heard()
    subscription = await client.create_subscription(100, heard)
    for level in (950, 800):
        await subscription.subscribe_events(client.node("drifting"), evfilter=severity_over(level))
    served.fault("drifting", "nan")
    await until(lambda: heard.events)
    served.fault("drifting", "none")
    assert len({event.server_handle for event in heard.events}) == 1


async def test_history_gives_every_scan_once_in_either_direction_and_in_pages(client, served, monkeypatch):
    scans = []
    served.bench.station.on_samples.append(lambda batch: scans.extend(s for s in batch if s.loop == "recorded"))
    for fault in ("none", "nan", "none"):
        served.fault("recorded", fault)
        await grows(scans, 7)
        await served.records.history.flush()
    await grows(scans, 3)
    samples, margin = scans[:], timedelta(microseconds=5)
    start, end = (datetime.fromtimestamp(samples[index].time, UTC) for index in (0, -1))
    monkeypatch.setattr(limits, "VALUES_PER_HISTORY_READ", 4)

    for path in ("PV", "Setpoint", "Output"):
        node, expected = client.node(f"recorded.{path}"), [getattr(sample, path.lower()) for sample in samples]
        forwards = await node.read_raw_history(start - margin, end + margin)
        assert [data.Value.Value for data in forwards] == pytest.approx(expected)
        assert [data.StatusCode.is_good() for data in forwards] == [value is not None for value in expected]
        backwards = await node.read_raw_history(end + margin, start - margin)
        assert [data.SourceTimestamp for data in backwards] == [data.SourceTimestamp for data in forwards][::-1]
    assert None in [sample.pv for sample in samples]

    latest = [data.SourceTimestamp for data in await node.read_raw_history(None, end + margin, 3)]
    assert len(latest) == 3 and abs(latest[0] - end) < margin and all(a > b for a, b in pairwise(latest))
    assert await node.read_raw_history(datetime(2001, 1, 1, tzinfo=UTC), datetime(2002, 1, 1, tzinfo=UTC)) == []


async def test_history_refuses_what_it_does_not_have(client):
    async def code(name, details, point=None):
        return (await client.node(name).history_read(details, point)).StatusCode.name

    raw = ua.ReadRawModifiedDetails(False, ua.get_win_epoch(), ua.get_win_epoch())
    assert await code("level.Gains.Kp", raw) == "BadHistoryOperationUnsupported"
    assert await code("level.PV", ua.ReadProcessedDetails()) == "BadHistoryOperationUnsupported"
    assert await code("nothing", raw) == "BadNodeIdUnknown"
    for point in (b"x", ua.ua_binary.Primitives.Double.pack(math.nan)):
        assert await code("level.PV", raw, point) == "BadContinuationPointInvalid"
