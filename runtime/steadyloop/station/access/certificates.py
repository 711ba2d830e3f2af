"""A server's certificate and key: supplied, or made once and never replaced."""

import ipaddress
import logging
import os
import secrets
import socket
import ssl
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import ifaddr
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from steadyloop.settings.files import write_whole

log = logging.getLogger(__name__)

# Fixed dates: a Pi has no clock until the network gives it one, and nobody will be there to renew.
_VALID = (datetime(2020, 1, 1, tzinfo=UTC), datetime(2075, 1, 1, tzinfo=UTC))


@dataclass(frozen=True)
class Identity:
    chain: list[x509.Certificate]  # the server's own comes first
    key: PrivateKeyTypes
    path: Path  # of the certificate

    @property
    def names(self) -> list[x509.GeneralName]:
        """Its subject alternative names."""
        extensions = (extension.value for extension in self.chain[0].extensions)
        return [name for each in extensions if isinstance(each, x509.SubjectAlternativeName) for name in each]

    def tls_context(self) -> ssl.SSLContext:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        # ssl reads only PEM, and only from a file. The key's copy is under a password that is never stored.
        password = secrets.token_hex().encode()
        key = self.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, serialization.BestAvailableEncryption(password))
        with tempfile.TemporaryDirectory() as folder:
            bundle = Path(folder, "server.pem")
            bundle.write_bytes(key + b"".join(link.public_bytes(Encoding.PEM) for link in self.chain))
            context.load_cert_chain(bundle, password=password)
        return context


def supplied_identity(certificate: Path, private_key: Path) -> Identity:
    data = _read(certificate)
    try:
        chain = x509.load_pem_x509_certificates(data) if _is_pem(data) else [x509.load_der_x509_certificate(data)]
    except ValueError:
        raise OSError(f"{certificate} is not a certificate in PEM or DER") from None
    key, own = _read_key(private_key), chain[0]
    if key.public_key() != own.public_key():
        raise OSError(f"{private_key} is not the key of {certificate}")
    if own.not_valid_after_utc < datetime.now(UTC):
        log.warning("%s expired on %s, and clients may refuse it", certificate, own.not_valid_after_utc.date())
    log.info("%s has the SHA-256 fingerprint %s", certificate, own.fingerprint(hashes.SHA256()).hex(":"))
    return Identity(chain, key, certificate)


def made_identity(folder: Path, stem: str, hosts: Sequence[str]) -> Identity:
    """The pair `stem`.pem and `stem`.key, made now if there is no certificate yet. `hosts` are the file's."""
    certificate, private_key = folder / f"{stem}.pem", folder / f"{stem}.key"
    if not certificate.exists():
        if not private_key.exists():
            new = rsa.generate_private_key(public_exponent=65537, key_size=2048)
            _write(private_key, new.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()), 0o600)
        key = _read_key(private_key)
        if not isinstance(key, rsa.RSAPrivateKey):
            raise OSError(f"{private_key} is not an RSA key: delete it to have a new one made")
        _write(certificate, _self_signed(key, stem, hosts).public_bytes(Encoding.PEM), 0o644)
        log.info("made the certificate %s: clients have to be told to trust it", certificate)
    try:
        identity = supplied_identity(certificate, private_key)
    except OSError as error:
        raise OSError(f"{error}. Restore it, or delete {stem}.pem and {stem}.key there to have new ones made") from None
    # It is not replaced, since clients that trust it would then refuse the server.
    lacking = [name for name in _names(hosts) if name not in identity.names]
    if {"0.0.0.0", "::"} & set(hosts) and not any(name in identity.names for name in _names(_own_addresses())):
        lacking += _names(_own_addresses())
    if lacking:
        named = ", ".join(str(name.value) for name in lacking)
        log.warning("%s does not name %s, so clients may refuse it: delete it, and restart", certificate, named)
    return identity


def _own_addresses() -> list[str]:
    """Those by which other computers can reach this one."""
    found = (each.ip if isinstance(each.ip, str) else each.ip[0] for card in ifaddr.get_adapters() for each in card.ips)
    addresses = map(ipaddress.ip_address, found)
    return [str(address) for address in addresses if not (address.is_loopback or address.is_link_local)]


def _names(hosts: Iterable[str]) -> list[x509.GeneralName]:
    names: list[x509.GeneralName] = []
    for host in dict.fromkeys(hosts):
        try:
            if not (address := ipaddress.ip_address(host)).is_unspecified:
                names.append(x509.IPAddress(address))
        except ValueError:
            if host.isascii():
                names.append(x509.DNSName(host))
    return names


def _self_signed(key: rsa.RSAPrivateKey, stem: str, hosts: Iterable[str]) -> x509.Certificate:
    """With the fields that OPC UA asks of an application's certificate, which suit a browser too."""
    computer = socket.gethostname().encode("ascii", "ignore").decode().replace(" ", "-") or "localhost"
    name = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, f"steadyloop {stem} on {computer}"[:64]),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "steadyloop"),
        ]
    )
    # The addresses too, whatever `host` is now: a first run on loopback must not spoil the certificate for later.
    hosts = [*hosts, computer, f"{computer}.local", *_own_addresses(), "localhost", "127.0.0.1", "::1"]
    names = [x509.UniformResourceIdentifier(f"urn:{computer}:steadyloop"), *_names(hosts)]
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_agreement=False,
        key_cert_sign=True,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    public = key.public_key()
    return (
        x509.CertificateBuilder(name, name, public, x509.random_serial_number(), *_VALID)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]), False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(public), critical=False)
        .sign(key, hashes.SHA256())
    )


def _is_pem(data: bytes) -> bool:
    return b"-----BEGIN" in data


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(1_000_000)
    except OSError as error:
        raise OSError(f"cannot read {path}: {error.strerror}") from None


def _read_key(path: Path) -> PrivateKeyTypes:
    data = _read(path)
    try:
        key = (serialization.load_pem_private_key if _is_pem(data) else serialization.load_der_private_key)(data, None)
    except TypeError:
        raise OSError(f"{path} has a passphrase, which nobody is there to type: store it without one") from None
    except (ValueError, UnsupportedAlgorithm):
        raise OSError(f"{path} is not a private key in PEM or DER") from None
    if os.name == "posix" and path.stat().st_mode & 0o007:
        log.warning("%s is open to every user of this computer: chmod 600 it", path)
    return key


def _write(path: Path, data: bytes, mode: int) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(path, data, mode)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror}") from None
