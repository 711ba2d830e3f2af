"""The certificates and the key of an encrypted connection."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey, RSAPublicKey

from steadyloop_drivers.opcua.config import OpcUaKeys

T = TypeVar("T")


class Credentials:
    """Loaded once, before the scan starts: checking a private key takes many milliseconds. Raises ValueError."""

    def __init__(self, device: OpcUaKeys) -> None:
        certificate = (x509.load_pem_x509_certificate, x509.load_der_x509_certificate)
        self._server = _load("server_certificate", device.server_certificate, "a certificate", *certificate)
        self._own = _load("certificate", device.certificate, "a certificate", *certificate)
        self._key = _load(
            "private_key",
            device.private_key,
            "a private key without a passphrase",
            lambda data: serialization.load_pem_private_key(data, None),
            lambda data: serialization.load_der_private_key(data, None),
        )
        if not isinstance(self._key, RSAPrivateKey) or not isinstance(self._server.public_key(), RSAPublicKey):
            raise ValueError("`private_key` and `server_certificate` must hold RSA keys")
        if self._key.public_key() != self._own.public_key():
            raise ValueError(f"`private_key` {device.private_key} is not the key of `certificate` {device.certificate}")
        self._policy = getattr(security_policies, f"SecurityPolicy{device.security_policy}")

    def secure(self, client: Client) -> None:
        """Servers refuse a client whose application URI is not the one in its certificate."""
        for extension in self._own.extensions:
            if isinstance(extension.value, x509.SubjectAlternativeName):
                uris = extension.value.get_values_for_type(x509.UniformResourceIdentifier)
                client.application_uri = uris[0] if uris else client.application_uri
        client.security_policy = self._policy(self._server, self._own, self._key, ua.MessageSecurityMode.SignAndEncrypt)
        client.uaclient.set_security(client.security_policy)


def _load(key: str, path: Path | None, kind: str, pem: Callable[[bytes], T], der: Callable[[bytes], T]) -> T:
    assert path is not None
    try:
        data = path.read_bytes()
        return pem(data) if b"-----BEGIN" in data else der(data)
    except OSError as error:
        raise ValueError(f"cannot read `{key}` {path}: {error.strerror}") from error
    except (ValueError, TypeError, UnsupportedAlgorithm) as error:
        raise ValueError(f"`{key}` {path} is not {kind}, in DER or PEM form") from error
