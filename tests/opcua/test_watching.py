"""Values and alarms through the stock client's own subscriptions."""

import math

import pytest
from asyncua import ua
from asyncua.ua import ObjectIds, uaerrors

from steadyloop.interfaces.opcua.view import LoopView
from steadyloop.records.entries import Search
from tests.opcua.served import node_id, tanks
from tests.support import until

pytestmark = pytest.mark.asyncio(loop_scope="module")

ACKNOWLEDGE = "AcknowledgeableConditionType_Acknowledge"
NOISY = {"simulation": {"noise": 0.01}}
LOOPS = tanks(level=NOISY, faulty={}, drifting={}, alarmed={}, flagged={}, other={}, shelved={})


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


async def condition_call(client, condition, method, *arguments):
    arguments = [each if isinstance(each, ua.Variant) else ua.Variant(each) for each in arguments]
    (result,) = await client.uaclient.call(
        [ua.CallMethodRequest(condition, ua.NodeId(getattr(ObjectIds, method)), arguments)]
    )
    return result.StatusCode.name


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
    assert (raised.InputNode, raised.Severity, raised.Retain) == (node_id("alarmed.Alarms.BadPv"), 900, True)
    assert (raised.LastSeverity, raised.Comment.Text or "", raised.ClientUserId) == (0, "", "")
    assert (await client.data(raised.NodeId.Identifier)).StatusCode.name == "BadNodeIdUnknown"

    async def refreshed():
        late, subscription = await watch_alarms(client, client.node("alarmed"))
        own_id = ua.Variant(subscription.subscription_id, ua.VariantType.UInt32)
        assert (
            await condition_call(client, ua.NodeId(ObjectIds.ConditionType), "ConditionType_ConditionRefresh", own_id)
            == "Good"
        )
        await until(lambda: ua.NodeId(ObjectIds.RefreshEndEventType) in [event.EventType for event in late.events])
        assert late.events[0].EventType == ua.NodeId(ObjectIds.RefreshStartEventType)
        return next((event.EventId, event.Time) for event in late.events if event.ConditionName == "bad_pv")

    async def acknowledge(event_id):
        return await condition_call(client, raised.NodeId, ACKNOWLEDGE, event_id, ua.LocalizedText("seen"))

    assert await refreshed() == (raised.EventId, raised.Time)
    assert await acknowledge(bytes(16)) == "BadEventIdUnknown"
    assert await acknowledge(raised.EventId) == "Good"
    seen = await heard.alarm("alarmed", True, True)
    assert (seen.Comment.Text, seen.ClientUserId) == ("seen", "anonymous")
    assert await refreshed() == (seen.EventId, seen.Time) != (raised.EventId, raised.Time)
    assert await acknowledge(raised.EventId) == "BadConditionBranchAlreadyAcked"
    comment = ua.LocalizedText("loose wire")
    assert await condition_call(client, raised.NodeId, "ConditionType_AddComment", seen.EventId, comment) == "Good"
    served.fault("alarmed", "none")
    cleared = await heard.alarm("alarmed", False, True)
    assert (cleared.Retain, cleared.Comment.Text) == (False, "loose wire")
    comments = [entry.new for entry in await served.records.audit.query(Search("alarmed")) if entry.what == "comment"]
    assert sorted(comments) == ["bad_pv: loose wire", "bad_pv: seen"]
    assert {event.SourceName for event in elsewhere.events} <= {"other"}

    heard.events.clear()
    served.fault("alarmed", "nan")
    again = await heard.alarm("alarmed", True, False)
    assert await acknowledge(raised.EventId) == "BadEventIdUnknown"
    assert await condition_call(client, again.InputNode, ACKNOWLEDGE, again.EventId, None) == "Good"


async def test_a_refresh_needs_an_item_for_events(client):
    number, kind = ua.Variant(await client.subscribe(), ua.VariantType.UInt32), ua.NodeId(ObjectIds.ConditionType)
    assert await condition_call(client, kind, "ConditionType_ConditionRefresh", number) == "BadNothingToDo"


async def test_an_alarm_is_shelved_for_a_time_with_the_standards_methods(client, served):
    heard, _ = await watch_alarms(client, client.node("shelved"))
    served.fault("shelved", "nan")
    condition = (await heard.alarm("shelved", True, False)).NodeId

    async def shelving(method, *arguments):
        return await condition_call(client, condition, f"ShelvedStateMachineType_{method}", *arguments)

    assert await shelving("Unshelve") == "BadConditionNotShelved"
    assert await condition_call(client, condition, "ConditionType_Disable") == "BadNotSupported"
    assert {await shelving("TimedShelve", time) for time in (0.0, -1.0, math.nan, 1e12)} == {
        "BadShelvingTimeOutOfRange"
    }
    assert {await shelving("TimedShelve", time) for time in ("1", True, [1.0], None)} == {"BadInvalidArgument"}
    assert await shelving("TimedShelve") == "BadArgumentsMissing"

    assert await shelving("TimedShelve", 60_000.0) == "Good"
    event = vars(await heard.alarm("shelved", True, True))
    assert (event["SuppressedOrShelved"], event["ShelvingState/CurrentState"].Text) == (True, "TimedShelved")
    assert event["ShelvingState/UnshelveTime"] == pytest.approx(60_000, abs=5000)
    assert await client.get("shelved.Alarms.BadPv") and await client.get("shelved.Alarms.Shelved") == ["bad_pv"]
    assert "PV" not in await client.get("shelved.Alarms.Message")
    assert await shelving("Unshelve") == "Good"
    assert await client.get("shelved.Alarms.Shelved") == []

    assert await shelving("TimedShelve", 200.0) == "Good"
    await client.becomes("shelved.Alarms.Shelved", [])
    assert not await client.get("shelved.Alarms.Acknowledged")

    assert [await shelving("OneShotShelve") for _ in range(2)] == ["Good", "BadConditionAlreadyShelved"]
    await until(lambda: "OneShotShelved" in [vars(each)["ShelvingState/CurrentState"].Text for each in heard.events])
    served.fault("shelved", "none")
    await client.becomes("shelved.Alarms.Shelved", [])

    assert (await client.call("shelved.Alarms.Shelve", "bad_pv", 60))[0]
    assert await client.get("shelved.Alarms.Shelved") == ["bad_pv"]
    assert await client.call("shelved.Alarms.Shelve", "x", 60) == (False, "this loop has no alarm x")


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
