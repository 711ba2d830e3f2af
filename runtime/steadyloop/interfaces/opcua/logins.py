"""The station's users and certificate, as the OPC UA server needs them."""

import logging

from asyncua.common.utils import ServiceError
from asyncua.ua import StatusCodes
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from steadyloop.config.servers import OpcUaConfig
from steadyloop.station.access import Access
from steadyloop.station.requests import Actor, Reason, Refusal
from steadyloop.station.station import Station
from steadyloop.uaserver.endpoints import Endpoints
from steadyloop.uaserver.terms import NAMESPACE

log = logging.getLogger(__name__)


class StationLogins:
    def __init__(self, station: Station, access: Access) -> None:
        self._station, self._access = station, access

    @property
    def has_users(self) -> bool:
        return self._access.has_users

    def anonymous(self) -> Actor | None:
        return self._access.anonymous("opcua")

    async def login(self, name: object, password: object, address: str) -> Actor:
        try:
            return await self._access.login("opcua", name, password, address)
        except Refusal as refusal:
            denied = refusal.reason is Reason.DENIED
            raise ServiceError(StatusCodes.BadUserAccessDenied if denied else StatusCodes.BadServerTooBusy) from None

    def user(self, name: str) -> tuple[Actor, object] | None:
        user = next((user for user in self._station.config.users if user.name == name), None)
        return (Actor(name, user.role, "opcua"), user.password_hash) if user else None

    def endpoints(self, config: OpcUaConfig) -> Endpoints:
        """Blocks, and raises an OSError that says what is wrong with the certificate."""
        try:
            identity = self._access.identity("opcua")
        except OSError as error:
            if self.has_users or config.certificate:
                raise
            log.warning("OPC UA is offered without encryption only: %s", error)  # a full disk must not stop the loops
            return Endpoints(self, f"{NAMESPACE}:server", [], None)
        if not isinstance(identity.key, RSAPrivateKey) or not 2048 <= identity.key.key_size <= 4096:
            raise OSError(f"{identity.path}: OPC UA needs a certificate with an RSA key of 2048 to 4096 bits")
        # The server's URI is the certificate's: clients compare the two, and it outlives a change of host name.
        for name in identity.names:
            if isinstance(name, x509.UniformResourceIdentifier) and name.value != NAMESPACE:
                return Endpoints(self, name.value, identity.chain, identity.key)
        raise OSError(
            f"{identity.path}: OPC UA needs a URI among the subject alternative names, such as urn:HOST:steadyloop"
        )
