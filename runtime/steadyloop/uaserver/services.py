"""The services that we answer, by the standard's names. A request for any other is refused."""

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua import ObjectIds, StatusCodes, ua_binary

from steadyloop.uaserver import calling, limits, writing
from steadyloop.uaserver.browsing import Browser, Page, follow
from steadyloop.uaserver.channel import Request
from steadyloop.uaserver.endpoints import Endpoints
from steadyloop.uaserver.events import FilterError
from steadyloop.uaserver.history import read_history
from steadyloop.uaserver.monitoring import Monitors, checked_mode
from steadyloop.uaserver.reading import checked_timestamps, read
from steadyloop.uaserver.session import Session, Sessions
from steadyloop.uaserver.space import Space
from steadyloop.uaserver.terms import TRANSPORT, standard, status

T = TypeVar("T")


def request_id(service: str) -> ua.NodeId:
    return standard(getattr(ObjectIds, f"{service}Request_Encoding_DefaultBinary"))


@dataclass
class Site:
    """What the connections share."""

    space: Space
    endpoints: Endpoints
    sessions: Sessions
    monitors: Monitors


@dataclass
class Call:
    """A request in a session."""

    site: Site
    session: Session
    request: Request


_FORBIDDEN = set(
    map(
        request_id,
        ("AddNodes", "DeleteNodes", "AddReferences", "DeleteReferences", "RegisterServer", "RegisterServer2"),
    )
)
#: By the id of the request: its class, whether it needs a session, and what gives the response.
SERVICES: dict[ua.NodeId, tuple[Any, bool, Callable[..., Awaitable[Any]]]] = {}


def _service(name: str, in_session: bool = True) -> Callable[[Callable[..., Awaitable[Any]]], None]:
    def register(handler: Callable[..., Awaitable[Any]]) -> None:
        SERVICES[request_id(name)] = getattr(ua, f"{name}Request"), in_session, handler

    return register


async def answer(site: Site, request: Request) -> None:
    """Raises a ServiceError to refuse the request as a whole."""
    if request.body is None:
        raise ServiceError(StatusCodes.BadRequestTooLarge)
    if request.service not in SERVICES:
        forbidden = request.service in _FORBIDDEN
        raise ServiceError(StatusCodes.BadUserAccessDenied if forbidden else StatusCodes.BadServiceUnsupported)
    kind, in_session, handler = SERVICES[request.service]
    context = (Call(site, site.sessions.of(request), request),) if in_session else (site, request)
    if request.expired:  # it has waited behind others, and a write must not land after its sender gave up
        raise ServiceError(StatusCodes.BadTimeout)
    try:
        decoded = ua_binary.struct_from_binary(kind, request.body)
    except Exception:  # the decoder has no one error for bytes that make no sense
        raise ServiceError(StatusCodes.BadDecodingError) from None
    if response := await handler(*context, getattr(decoded, "Parameters", decoded)):
        request.answer(response)


def _codes(operation: Callable[[T], object], items: Iterable[T]) -> list[ua.StatusCode]:
    """Do it for each item, which has its own result."""
    return _results(lambda item: (operation(item), ua.StatusCode())[1], items, lambda code: code)


def _results(operation: Callable[[T], Any], items: Iterable[T], failed: Callable[..., Any]) -> list[Any]:
    results = []
    for item in items:
        try:
            results.append(operation(item))
        except FilterError as error:
            results.append(failed(status(error.code), FilterResult=error.result))
        except ServiceError as error:
            results.append(failed(status(error.code)))
    return results


@_service("FindServers", in_session=False)
async def _find_servers(site: Site, request: Request, asked: ua.FindServersParameters) -> object:
    server = site.endpoints.application(asked.EndpointUrl, request.channel)
    return ua.FindServersResponse(
        Servers=[server] if not asked.ServerUris or server.ApplicationUri in asked.ServerUris else []
    )


@_service("GetEndpoints", in_session=False)
async def _get_endpoints(site: Site, request: Request, asked: ua.GetEndpointsParameters) -> object:
    wanted = not asked.ProfileUris or TRANSPORT in asked.ProfileUris
    return ua.GetEndpointsResponse(
        Endpoints=site.endpoints.described(asked.EndpointUrl, request.channel) if wanted else []
    )


@_service("CreateSession", in_session=False)
async def _create_session(site: Site, request: Request, asked: ua.CreateSessionParameters) -> object:
    return ua.CreateSessionResponse(Parameters=site.sessions.create(request.channel, asked))


@_service("ActivateSession", in_session=False)
async def _activate_session(site: Site, request: Request, asked: ua.ActivateSessionParameters) -> object:
    return ua.ActivateSessionResponse(Parameters=await site.sessions.activate(request, asked))


@_service("CloseSession", in_session=False)
async def _close_session(site: Site, request: Request, asked: ua.CloseSessionRequest) -> object:
    site.sessions.close(site.sessions.of(request, activated=False), asked.DeleteSubscriptions)
    return ua.CloseSessionResponse()


@_service("Browse")
async def _browse(call: Call, asked: ua.BrowseParameters) -> object:
    if not asked.View.ViewId.is_null():
        raise ServiceError(StatusCodes.BadViewIdUnknown)
    browser = Browser(call.site.space, call.session.browse_marks, len(asked.NodesToBrowse), call.request.room)
    nodes, most = limits.paced(asked.NodesToBrowse, limits.NODES_PER_BROWSE), asked.RequestedMaxReferencesPerNode
    return ua.BrowseResponse(Results=[browser.page(Page(node, most)) async for node in nodes])


@_service("BrowseNext")
async def _browse_next(call: Call, asked: ua.BrowseNextParameters) -> object:
    points = limits.counted(asked.ContinuationPoints, limits.NODES_PER_BROWSE)
    browser = Browser(call.site.space, call.session.browse_marks, len(points), call.request.room)
    release = asked.ReleaseContinuationPoints
    results = [browser.next_page(point, release) async for point in limits.paced(points, len(points))]
    return ua.BrowseNextResponse(Parameters=ua.BrowseNextResult(results))


@_service("TranslateBrowsePathsToNodeIds")
async def _translate(call: Call, asked: ua.TranslateBrowsePathsToNodeIdsParameters) -> object:
    paths = limits.paced(asked.BrowsePaths, limits.NODES_PER_BROWSE)
    return ua.TranslateBrowsePathsToNodeIdsResponse(Results=[follow(call.site.space, path) async for path in paths])


@_service("RegisterNodes")
async def _register_nodes(call: Call, asked: ua.RegisterNodesParameters) -> object:
    nodes = limits.counted(asked.NodesToRegister, limits.NODES_PER_REGISTER)
    return ua.RegisterNodesResponse(Parameters=ua.RegisterNodesResult(list(nodes)))  # no other id would be quicker


@_service("UnregisterNodes")
async def _unregister_nodes(call: Call, asked: ua.UnregisterNodesParameters) -> object:
    limits.counted(asked.NodesToUnregister, limits.NODES_PER_REGISTER)
    return ua.UnregisterNodesResponse()


@_service("Read")
async def _read(call: Call, asked: ua.ReadParameters) -> object:
    if not asked.MaxAge >= 0:  # any other age is met, as each value is the newest that there is
        raise ServiceError(StatusCodes.BadMaxAgeInvalid)
    timestamps = checked_timestamps(asked.TimestampsToReturn)
    nodes = limits.paced(asked.NodesToRead, limits.NODES_PER_READ)
    results = [read(call.site.space, call.session.actor, node, timestamps) async for node in nodes]
    # Before it is encoded: one request could ask for a type dictionary of 340 kB thousands of times.
    values = (result.Value.Value for result in results if result.Value)
    if sum(len(value) for value in values if isinstance(value, bytes)) > limits.UNSENT_SIZE:
        raise ServiceError(StatusCodes.BadResponseTooLarge)
    return ua.ReadResponse(Results=results)


@_service("HistoryRead")
async def _history_read(call: Call, asked: ua.HistoryReadParameters) -> object:
    session = call.session
    results = await read_history(call.site.space, session.actor, session.history_marks, asked, call.request.room)
    return ua.HistoryReadResponse(Results=results)


@_service("Write")
async def _write(call: Call, asked: ua.WriteParameters) -> object:
    items = limits.counted(asked.NodesToWrite, limits.NODES_PER_WRITE)
    codes = await writing.write(call.site.space, lambda: call.site.sessions.of(call.request).actor, items)
    return ua.WriteResponse(Results=list(map(status, codes)))


@_service("Call")
async def _call(call: Call, asked: ua.CallParameters) -> object:
    results = [
        await calling.call(call.site.space, call.site.sessions.of(call.request).publisher, method)  # it may have ended
        async for method in limits.paced(asked.MethodsToCall, limits.METHODS_PER_CALL)
    ]
    return ua.CallResponse(Results=results)


@_service("CreateSubscription")
async def _create_subscription(call: Call, asked: ua.CreateSubscriptionParameters) -> object:
    subscription = call.site.monitors.subscribe(call.session.publisher)
    subscription.enabled = asked.PublishingEnabled
    result = ua.CreateSubscriptionResult(subscription.id, *subscription.configure(asked))
    return ua.CreateSubscriptionResponse(Parameters=result)


@_service("ModifySubscription")
async def _modify_subscription(call: Call, asked: ua.ModifySubscriptionParameters) -> object:
    revised = call.session.publisher.find(asked.SubscriptionId).configure(asked)
    return ua.ModifySubscriptionResponse(Parameters=ua.ModifySubscriptionResult(*revised))


@_service("SetPublishingMode")
async def _set_publishing_mode(call: Call, asked: ua.SetPublishingModeParameters) -> object:
    def switch(number: int) -> None:
        call.session.publisher.find(number).enabled = asked.PublishingEnabled

    results = _codes(switch, limits.counted(asked.SubscriptionIds, limits.SUBSCRIPTIONS))
    return ua.SetPublishingModeResponse(Parameters=ua.SetPublishingModeResult(results))


@_service("Publish")
async def _publish(call: Call, asked: ua.PublishParameters) -> None:
    call.session.publisher.publish(call.request, asked.SubscriptionAcknowledgements)


@_service("Republish")
async def _republish(call: Call, asked: ua.RepublishParameters) -> object:
    kept = call.session.publisher.find(asked.SubscriptionId).unacknowledged
    if asked.RetransmitSequenceNumber not in kept:
        raise ServiceError(StatusCodes.BadMessageNotAvailable)
    return ua.RepublishResponse(NotificationMessage=kept[asked.RetransmitSequenceNumber])


@_service("TransferSubscriptions")
async def _transfer_subscriptions(call: Call, asked: ua.TransferSubscriptionsParameters) -> object:
    def transfer(number: int) -> ua.TransferResult:
        subscription = call.site.monitors.transfer(number, call.session.publisher, asked.SendInitialValues)
        return ua.TransferResult(ua.StatusCode(), list(subscription.unacknowledged))

    results = _results(transfer, limits.counted(asked.SubscriptionIds, limits.SUBSCRIPTIONS), ua.TransferResult)
    return ua.TransferSubscriptionsResponse(Parameters=ua.TransferSubscriptionsResult(results))


@_service("DeleteSubscriptions")
async def _delete_subscriptions(call: Call, asked: ua.DeleteSubscriptionsParameters) -> object:
    numbers, find = limits.counted(asked.SubscriptionIds, limits.SUBSCRIPTIONS), call.session.publisher.find
    return ua.DeleteSubscriptionsResponse(Results=_codes(lambda each: call.site.monitors.delete(find(each)), numbers))


@_service("CreateMonitoredItems")
async def _create_items(call: Call, asked: ua.CreateMonitoredItemsParameters) -> object:
    subscription = call.session.publisher.find(asked.SubscriptionId)
    timestamps = checked_timestamps(asked.TimestampsToReturn)
    items = limits.counted(asked.ItemsToCreate, limits.NODES_PER_READ)
    add = call.site.monitors.add_item
    results = _results(lambda item: add(subscription, item, timestamps), items, ua.MonitoredItemCreateResult)
    subscription.plan()
    return ua.CreateMonitoredItemsResponse(Results=results)


@_service("ModifyMonitoredItems")
async def _modify_items(call: Call, asked: ua.ModifyMonitoredItemsParameters) -> object:
    subscription = call.session.publisher.find(asked.SubscriptionId)
    timestamps = checked_timestamps(asked.TimestampsToReturn)

    def modify(item: ua.MonitoredItemModifyRequest) -> ua.MonitoredItemModifyResult:
        granted = subscription.item(item.MonitoredItemId).configure(item.RequestedParameters, timestamps)
        return ua.MonitoredItemModifyResult(ua.StatusCode(), *granted)

    results = _results(modify, limits.counted(asked.ItemsToModify, limits.NODES_PER_READ), ua.MonitoredItemModifyResult)
    subscription.plan()
    return ua.ModifyMonitoredItemsResponse(Results=results)


@_service("SetMonitoringMode")
async def _set_monitoring_mode(call: Call, asked: ua.SetMonitoringModeParameters) -> object:
    subscription, mode = call.session.publisher.find(asked.SubscriptionId), checked_mode(asked.MonitoringMode)
    numbers = limits.counted(asked.MonitoredItemIds, limits.MONITORED_ITEMS_PER_SESSION)
    results = _codes(lambda number: subscription.item(number).set_mode(mode), numbers)
    subscription.plan()
    return ua.SetMonitoringModeResponse(Parameters=ua.SetMonitoringModeResult(results))


@_service("DeleteMonitoredItems")
async def _delete_items(call: Call, asked: ua.DeleteMonitoredItemsParameters) -> object:
    subscription, remove = call.session.publisher.find(asked.SubscriptionId), call.site.monitors.remove_item
    numbers = limits.counted(asked.MonitoredItemIds, limits.MONITORED_ITEMS_PER_SESSION)
    return ua.DeleteMonitoredItemsResponse(Results=_codes(lambda number: remove(subscription, number), numbers))
