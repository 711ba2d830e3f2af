"""A server's certificate and key: supplied, or made once and never replaced."""

import ipaddress
import logging
import os
import socket
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from pathlib import Path

import ifaddr
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from steadyloop.config.certificates import Identity, read_identity, read_key
from steadyloop.config.load import ConfigFile
from steadyloop.settings.files import write_whole

log = logging.getLogger(__name__)

# Fixed dates: a Pi has no clock until the network gives it one, and nobody will be there to renew.
_VALID = (datetime(2020, 1, 1, tzinfo=UTC), datetime(2075, 1, 1, tzinfo=UTC))


def supplied_identity(door: str, certificate: Path, private_key: Path) -> Identity:
    """Raises an OSError that says why this server cannot use the pair."""
    identity = read_identity(certificate, private_key)
    if door == "web":
        identity.tls_context()
    elif not isinstance(identity.key, rsa.RSAPrivateKey) or not 2048 <= identity.key.key_size <= 4096:
        raise OSError(f"{certificate}: OPC UA needs a certificate with an RSA key of 2048 to 4096 bits")
    elif not identity.uris:
        needed = "a URI among the subject alternative names, such as urn:HOST:steadyloop"
        raise OSError(f"{certificate}: OPC UA needs {needed}")
    if os.name == "posix" and private_key.stat().st_mode & 0o007:
        log.warning("%s is open to every user of this computer: chmod 600 it", private_key)
    return identity


def supplied_identities(file: ConfigFile) -> tuple[dict[str, Identity], list[str]]:
    """The pairs that the file names, by server, and warnings."""
    identities, warnings = {}, []
    for door, server in (("opcua", file.config.opcua), ("web", file.config.web)):
        if server and server.certificate and server.private_key:
            try:
                identities[door] = supplied_identity(door, server.certificate, server.private_key)
                warning = identities[door].expired
            except OSError as error:
                warning = f"the server cannot start with this: {error}"
            if warning:
                warnings.append(f"{file.locate(door, 'certificate')}: warning: {warning}")
    return identities, warnings


def made_identity(folder: Path, stem: str, hosts: Sequence[str]) -> Identity:
    """The pair `stem`.pem and `stem`.key, made now if there is no certificate yet. `hosts` are the file's."""
    certificate, private_key = folder / f"{stem}.pem", folder / f"{stem}.key"
    if not certificate.exists():
        if not private_key.exists():
            new = rsa.generate_private_key(public_exponent=65537, key_size=2048)
            _write(private_key, new.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()), 0o600)
        key = read_key(private_key)
        if not isinstance(key, rsa.RSAPrivateKey):
            raise OSError(f"{private_key} is not an RSA key: delete it to have a new one made")
        _write(certificate, _self_signed(key, stem, hosts).public_bytes(Encoding.PEM), 0o644)
        log.info("made the certificate %s: clients have to be told to trust it", certificate)
    try:
        identity = supplied_identity(stem, certificate, private_key)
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
    common_name = x509.NameAttribute(NameOID.COMMON_NAME, f"steadyloop {stem} on {computer}"[:64])
    name = x509.Name([common_name, x509.NameAttribute(NameOID.ORGANIZATION_NAME, "steadyloop")])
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


def _write(path: Path, data: bytes, mode: int) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(path, data, mode)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror}") from None
