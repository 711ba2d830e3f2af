"""The library's own server object: the standard's nodes with ours beside them, and the endpoints."""

import asyncio
import logging
from datetime import UTC, datetime
from importlib.metadata import version

from asyncua import Server, ua
from asyncua.common.structures104 import new_enum
from asyncua.server.internal_server import InternalServer
from asyncua.ua import ObjectIds, SecurityPolicyType, VariantType
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from steadyloop.config.servers import OpcUaConfig
from steadyloop.service.access import Access
from steadyloop.service.access.certificates import Identity
from steadyloop.service.opcua import limits
from steadyloop.service.opcua.nodeset import load_standard_nodes
from steadyloop.service.opcua.terms import INDEX, LOOPS_FOLDER, MODE_NAMES, MODE_TYPE, NAMESPACE
from steadyloop.terms.signals import MODES

log = logging.getLogger(__name__)

_ENCRYPTED = [
    SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
]
_CAPABILITIES = {
    "MaxSessions": limits.SESSIONS,
    "MaxSubscriptions": limits.SUBSCRIPTIONS,
    "MaxSubscriptionsPerSession": limits.SUBSCRIPTIONS_PER_SESSION,
    "MaxMonitoredItems": limits.MONITORED_ITEMS,
    "MaxMonitoredItemsPerSubscription": limits.MONITORED_ITEMS_PER_SESSION,
    "OperationLimits_MaxNodesPerRead": limits.NODES_PER_READ,
    "OperationLimits_MaxMonitoredItemsPerCall": limits.NODES_PER_READ,
    "OperationLimits_MaxNodesPerWrite": limits.NODES_PER_WRITE,
    "OperationLimits_MaxNodesPerMethodCall": limits.METHODS_PER_CALL,
    "OperationLimits_MaxNodesPerBrowse": limits.NODES_PER_BROWSE,
    "OperationLimits_MaxNodesPerTranslateBrowsePathsToNodeIds": limits.NODES_PER_BROWSE,
    "OperationLimits_MaxNodesPerHistoryReadData": limits.NODES_PER_HISTORY_READ,
}


class _Library(InternalServer):
    async def load_standard_address_space(self, shelf_file: object = None) -> None:
        await asyncio.to_thread(load_standard_nodes, self.aspace)


async def standard_server(url: str, identity: Identity | None, access: Access) -> Server:
    """Ready but for its listening socket, which is ours."""
    server = Server(_Library())
    server.name, server.product_uri, server.application_type = "steadyloop", NAMESPACE, ua.ApplicationType.Server
    server.set_endpoint(url)
    await server.init()
    await server.set_application_uri(_application_uri(identity) if identity else f"{NAMESPACE}:server")
    await server.set_build_info(NAMESPACE, server.name, server.name, version("steadyloop"), "", datetime.now(UTC))
    await _add_nodes(server)

    library = server.iserver
    library.user_manager = None  # the session has checked who it is, and nobody is Admin
    policies = [] if access.has_users else [SecurityPolicyType.NoSecurity]
    if identity:
        library.certificate, library.private_key = identity.chain[0], identity.key
        policies += _ENCRYPTED
    server.set_security_policy(policies)
    server._permission_ruleset = None  # type: ignore[assignment]  # the command layer checks roles
    offered = {ua.AnonymousIdentityToken: access.anonymous("opcua"), ua.UserNameIdentityToken: access.has_users}
    server.set_identity_tokens([token for token, possible in offered.items() if possible])
    await server._setup_server_nodes()
    return server


def usable_identity(config: OpcUaConfig, access: Access) -> Identity | None:
    """None where one cannot be made and nothing needs it: a full disk must not stop the loops from starting."""
    try:
        identity = access.identity("opcua")
    except OSError as error:
        if access.has_users or config.certificate:
            raise
        log.warning("OPC UA is offered without encryption only: %s", error)
        return None
    if not isinstance(identity.key, RSAPrivateKey) or not 2048 <= identity.key.key_size <= 4096:
        raise OSError(f"{identity.path}: OPC UA needs a certificate with an RSA key of 2048 to 4096 bits")
    return identity


def _application_uri(identity: Identity) -> str:
    """From the certificate, since clients compare the two, and the certificate outlives a change of host name."""
    for extension in identity.chain[0].extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier):
                if uri != NAMESPACE:
                    return uri
    raise OSError(
        f"{identity.path}: OPC UA needs a URI among the subject alternative names, such as urn:HOST:steadyloop"
    )


async def _add_nodes(server: Server) -> None:
    await server.register_namespace(NAMESPACE)
    await server.nodes.objects.add_folder(LOOPS_FOLDER, ua.QualifiedName("Loops", INDEX))
    mode = await new_enum(server, MODE_TYPE, ua.QualifiedName("Mode", INDEX), list(MODES))
    names = [ua.LocalizedText(name) for name in MODES]
    await mode.add_property(MODE_NAMES, "0:EnumStrings", names, VariantType.LocalizedText)

    async def put(identifier: int, value: ua.Variant) -> None:
        await server.get_node(identifier).write_value(value)

    for name, limit in _CAPABILITIES.items():
        await put(getattr(ObjectIds, f"Server_ServerCapabilities_{name}"), ua.Variant(limit, VariantType.UInt32))
    await put(ObjectIds.Server_ServerCapabilities_MinSupportedSampleRate, ua.Variant(limits.PUBLISHING_INTERVAL[0]))
    # Clients know the standard's own schemas, and one request could ask for these 550 kB a thousand times.
    for schema in (ObjectIds.OpcUa_BinarySchema, ObjectIds.OpcUa_XmlSchema):
        await put(schema, ua.Variant(b""))
