"""One client's session: who it is, and the services that it may ask for."""

import secrets
from dataclasses import dataclass, field
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession
from asyncua.ua import StatusCodes

from steadyloop.config.servers import ANONYMOUS
from steadyloop.service.access import Access
from steadyloop.service.opcua import changes, limits
from steadyloop.service.opcua.alarms import Conditions
from steadyloop.service.opcua.history import read_history
from steadyloop.service.opcua.space import Space
from steadyloop.service.opcua.subscriptions import Monitors, Subscriptions
from steadyloop.service.opcua.terms import standard, status
from steadyloop.service.requests import Actor, Reason, Refusal


@dataclass
class Site:
    """What the sessions share."""

    library: InternalServer
    space: Space
    access: Access
    monitors: Monitors
    conditions: Conditions
    sessions: "set[Session]" = field(default_factory=set)  # that are logged in


class Session(InternalSession):
    subscription_service: Subscriptions

    def __init__(self, site: Site, name: str) -> None:
        self.actor = self._identified = Actor(ANONYMOUS, "viewer", "opcua")
        # Subscriptions of its own, since the library lets any session change any subscription. And not `external`,
        # which would let another connection find it by its token.
        subscriptions = Subscriptions(site.monitors, lambda: self.actor)
        super().__init__(site.library, site.space.library, subscriptions, name, external=False)
        self.auth_token = standard(secrets.token_bytes(32))
        self._site = site

    async def create_session(self, params: ua.CreateSessionParameters, sockname: Any = None) -> ua.CreateSessionResult:
        result: Any = await super().create_session(params, sockname)
        result.RevisedSessionTimeout = limits.clamped(params.RequestedSessionTimeout, limits.SESSION_TIMEOUT)
        result.MaxRequestMessageSize = limits.REQUEST_SIZE
        self.session_timeout = result.RevisedSessionTimeout / 1000
        return result  # type: ignore[no-any-return]

    async def identify(self, token: object, address: str) -> None:
        """Check the credentials that the library is about to activate. Its own hook for this cannot wait for a hash."""
        access = self._site.access
        if isinstance(token, ua.UserNameIdentityToken) and access.has_users:
            try:
                self._identified = await access.login("opcua", token.UserName, self._password(token), address)
            except Refusal as refusal:
                denied = refusal.reason is Reason.DENIED
                raise ServiceError(
                    StatusCodes.BadUserAccessDenied if denied else StatusCodes.BadServerTooBusy
                ) from None
        elif isinstance(token, ua.AnonymousIdentityToken | ua.ExtensionObject) and (actor := access.anonymous("opcua")):
            self._identified = actor
        else:
            raise ServiceError(StatusCodes.BadIdentityTokenRejected)

    def _password(self, token: ua.UserNameIdentityToken) -> str | None:
        # Whether PKCS#1 v1.5 padding decrypts would tell a client about the key (Bleichenbacher, 1998).
        if token.EncryptionAlgorithm and "oaep" not in token.EncryptionAlgorithm:
            return None
        try:
            return self.iserver.decrypt_user_token(self, token)[1]
        except (ValueError, TypeError):
            return None

    def activate_session(self, params: ua.ActivateSessionParameters, peer_certificate: Any) -> ua.ActivateSessionResult:
        others = self._site.sessions - {self}
        onlookers = sum(other.actor.name == ANONYMOUS for other in others) if self._site.access.has_users else 0
        crowded = self._identified.name == ANONYMOUS and onlookers >= limits.ANONYMOUS_SESSIONS
        if crowded or len(others) >= limits.SESSIONS:
            raise ServiceError(StatusCodes.BadTooManySessions)
        result = super().activate_session(params, peer_certificate)
        self.actor = self._identified
        self._site.sessions.add(self)
        return result

    def _start_timeout_watchdog(self) -> None:
        """The connection keeps the time."""

    async def close_session(self, delete_subs: bool = True) -> None:
        self._site.sessions.discard(self)
        await super().close_session(delete_subs=True)

    async def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        read, items = self._site.space.read, limits.paced(params.NodesToRead, limits.NODES_PER_READ)
        return [read(item.NodeId, item.AttributeId, self.actor) async for item in items]

    async def write(self, params: ua.WriteParameters) -> list[ua.StatusCode]:
        items = limits.paced(params.NodesToWrite, limits.NODES_PER_WRITE)
        return [status(await changes.write(self._site.space, self.actor, item)) async for item in items]

    async def call(self, params: list[ua.CallMethodRequest]) -> list[ua.CallMethodResult]:
        return [await self._call(request) async for request in limits.paced(params, limits.METHODS_PER_CALL)]

    async def _call(self, request: ua.CallMethodRequest) -> ua.CallMethodResult:
        if request.MethodId.NamespaceIndex == 0:
            code = await self._site.conditions.call(self.actor, self.subscription_service, request)
            return ua.CallMethodResult(status(code))
        return await changes.call(self._site.space, self.actor, request)

    async def history_read(self, params: ua.HistoryReadParameters) -> list[ua.HistoryReadResult]:
        return await read_history(self._site.space, params)

    async def browse(self, params: ua.BrowseParameters) -> list[ua.BrowseResult]:
        results, room = [], limits.REFERENCES_PER_BROWSE
        async for item in limits.paced(params.NodesToBrowse, limits.NODES_PER_BROWSE):
            results += self._site.space.browse(ua.BrowseParameters(NodesToBrowse=[item]))
            room -= len(results[-1].References)
            if room < 0:
                raise ServiceError(StatusCodes.BadResponseTooLarge)
        return results

    async def translate_browsepaths_to_nodeids(self, params: list[ua.BrowsePath]) -> list[ua.BrowsePathResult]:
        results = []
        async for path in limits.paced(params, limits.NODES_PER_BROWSE):
            if 0 < len(path.RelativePath.Elements) <= limits.PATH_LENGTH:
                results += self._site.space.translate_browsepaths_to_nodeids([path])
            else:
                code = StatusCodes.BadQueryTooComplex if path.RelativePath.Elements else StatusCodes.BadNothingToDo
                results.append(ua.BrowsePathResult(status(code)))
        return results
