"""What a client learns before it has a session: who this server is, and how to connect to it."""

import logging
from typing import Any
from urllib.parse import urlparse

from asyncua import ua
from asyncua.crypto.security_policies import SECURITY_POLICY_TYPE_MAP, SecurityPolicyFactory, SecurityPolicyNone
from asyncua.crypto.uacrypto import der_from_x509
from asyncua.ua import SecurityPolicyType, UserTokenType
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from steadyloop.config.servers import OpcUaConfig
from steadyloop.station.access import Access
from steadyloop.station.access.certificates import Identity
from steadyloop.uaserver.channel import Channel
from steadyloop.uaserver.terms import NAMESPACE, PRODUCT, TRANSPORT

log = logging.getLogger(__name__)

_ENCRYPTED = [
    SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
]


class Endpoints:
    """Making them blocks, and raises an OSError that says what is wrong with the certificate."""

    def __init__(self, config: OpcUaConfig, access: Access) -> None:
        identity = _usable_identity(config, access)
        self.application_uri = _application_uri(identity) if identity else f"{NAMESPACE}:server"
        self.key = identity and identity.key
        self._certificate = identity and identity.chain[0]
        self._access = access

    def policies(self) -> list[SecurityPolicyFactory]:
        return [SecurityPolicyFactory(policy, mode, self._certificate, self.key) for policy, mode, _ in self._offered()]

    def described(self, asked_url: str | None, channel: Channel) -> list[ua.EndpointDescription]:
        server, certificate = self.application(asked_url, channel), der_from_x509(self._certificate)
        logins = [
            ua.UserTokenPolicy(name, kind, SecurityPolicyUri=SecurityPolicyNone.URI)  # the channel hides a password
            for name, kind, possible in (
                ("anonymous", UserTokenType.Anonymous, self._access.anonymous("opcua")),
                ("username", UserTokenType.UserName, self._access.has_users),
            )
            if possible
        ]
        url = server.DiscoveryUrls[0]
        return [
            ua.EndpointDescription(url, server, certificate, mode, policy.URI, logins, TRANSPORT, level)
            for policy, mode, level in self._offered()
        ]

    def application(self, asked_url: str | None, channel: Channel) -> ua.ApplicationDescription:
        """At the address that the client used, which behind a router may not be one of ours."""
        host, port = channel.own_address[:2]
        try:
            address = urlparse(asked_url or "").netloc
        except ValueError:
            address = ""
        address = address or (f"[{host}]:{port}" if ":" in host else f"{host}:{port}")
        return ua.ApplicationDescription(
            self.application_uri, NAMESPACE, ua.LocalizedText(PRODUCT), DiscoveryUrls=[f"opc.tcp://{address}"]
        )

    def _offered(self) -> list[Any]:
        plain = [] if self._access.has_users else [SecurityPolicyType.NoSecurity]
        return [SECURITY_POLICY_TYPE_MAP[kind] for kind in plain + (_ENCRYPTED if self.key else [])]


def _usable_identity(config: OpcUaConfig, access: Access) -> Identity | None:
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
