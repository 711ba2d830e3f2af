"""The certificates and keys that the file names, in PEM or DER. What cannot be used raises an OSError that says why."""

import os
import secrets
import ssl
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import BestAvailableEncryption, Encoding, PrivateFormat

_PEM = b"-----BEGIN"


@dataclass(frozen=True)
class Identity:
    chain: list[x509.Certificate]  # its own comes first
    key: PrivateKeyTypes
    path: Path  # of the certificate

    @property
    def names(self) -> list[x509.GeneralName]:
        """Its subject alternative names."""
        extensions = (extension.value for extension in self.chain[0].extensions)
        return [name for each in extensions if isinstance(each, x509.SubjectAlternativeName) for name in each]

    @property
    def uris(self) -> list[str]:
        """Those that can name an OPC UA server, as the loops' namespace cannot."""
        uris = (name.value for name in self.names if isinstance(name, x509.UniformResourceIdentifier))
        return [uri for uri in uris if uri != "urn:steadyloop"]

    @property
    def expired(self) -> str | None:
        """A warning, once it has."""
        end = self.chain[0].not_valid_after_utc
        advice = "and clients may refuse it: renew it, and restart"
        return f"the certificate {self.path} expired on {end.date()}, {advice}" if end < datetime.now(UTC) else None

    def tls_context(self) -> ssl.SSLContext:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        # ssl reads only PEM, and only from a file. The key's copy is under a password that is never stored.
        password = secrets.token_hex().encode()
        key = self.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, BestAvailableEncryption(password))
        with ExitStack() as stack:
            if hasattr(os, "memfd_create"):  # a file in memory, since the disk may be full
                stack.callback(os.close, handle := os.memfd_create("server.pem"))
                bundle = Path(f"/proc/self/fd/{handle}")
            else:
                bundle = Path(stack.enter_context(tempfile.TemporaryDirectory()), "server.pem")
            bundle.write_bytes(key + b"".join(link.public_bytes(Encoding.PEM) for link in self.chain))
            context.load_cert_chain(bundle, password=password)
        return context


def read_identity(certificate: Path, private_key: Path) -> Identity:
    chain, key = read_chain("certificate", certificate), read_key(private_key)
    if key.public_key() != chain[0].public_key():
        raise OSError(f"`private_key` {private_key} is not the key of `certificate` {certificate}")
    return Identity(chain, key, certificate)


def read_chain(setting: str, path: Path) -> list[x509.Certificate]:
    data = _read(setting, path)
    try:
        return x509.load_pem_x509_certificates(data) if _PEM in data else [x509.load_der_x509_certificate(data)]
    except ValueError:
        raise OSError(f"`{setting}` {path} is not a certificate in PEM or DER") from None


def read_key(path: Path) -> PrivateKeyTypes:
    data = _read("private_key", path)
    try:
        return (serialization.load_pem_private_key if _PEM in data else serialization.load_der_private_key)(data, None)
    except TypeError:
        raise OSError(f"{path} has a passphrase, which nobody is there to type: store it without one") from None
    except (ValueError, UnsupportedAlgorithm):
        raise OSError(f"`private_key` {path} is not a private key in PEM or DER") from None


def _read(setting: str, path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(1_000_000)
    except OSError as error:
        raise OSError(f"cannot read `{setting}` {path}: {error.strerror}") from None
