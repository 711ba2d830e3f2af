import asyncio
import os
import socket
import ssl
import tempfile
from datetime import UTC, datetime

import ifaddr
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import BestAvailableEncryption, Encoding, NoEncryption, PrivateFormat
from typer.testing import CliRunner

from steadyloop.config.load import ConfigError
from steadyloop.interfaces.cli import build_app
from steadyloop.station.access import Access
from tests.end_to_end.site import site
from tests.rig import running
from tests.support import cli, free_port

OWN = {"certificate": "own.pem", "private_key": "own.key"}


@pytest.fixture
def made(configured):
    return Access(configured(web={"names": ["tank.example"]})).identity("web")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX file modes")
def test_a_key_is_private_whatever_the_umask(configured):
    umask = os.umask(0)
    try:
        identity = Access(configured()).identity("opcua")
    finally:
        os.umask(umask)
    assert identity.path.with_suffix(".key").stat().st_mode & 0o777 == 0o600
    assert sorted(path.name for path in identity.path.parent.iterdir()) == ["opcua.key", "opcua.pem"]


def test_a_certificate_outlives_a_change_of_host_name(configured, made, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "renamed")
    assert Access(configured(web={"host": "0.0.0.0"})).identity("web").chain == made.chain
    assert made.chain[0].not_valid_after_utc.year > 2070


def with_address(monkeypatch, address):
    addresses = [ifaddr.IP(each, 24, "eth0") for each in ("127.0.0.1", address, ("fe80::1", 0, 2))]
    monkeypatch.setattr(ifaddr, "get_adapters", lambda: [ifaddr.Adapter("eth0", "eth0", addresses)])


def test_a_certificate_names_the_computers_addresses_and_the_files_names(configured, monkeypatch, caplog):
    """.NET and Milo look for the host of their URL in it."""
    with_address(monkeypatch, "192.0.2.7")
    Access(configured(opcua={"names": ["tank.example", "198.51.100.1"]})).identity("opcua")  # first on loopback
    identity = Access(configured(opcua={"host": "0.0.0.0", "names": ["tank.example"]})).identity("opcua")
    names = {str(name.value) for name in identity.names}
    assert {"192.0.2.7", "tank.example", "198.51.100.1"} <= names and not {"0.0.0.0", "fe80::1"} & names
    assert "does not name" not in caplog.text

    with_address(monkeypatch, "192.0.2.8")
    assert (
        Access(configured(opcua={"host": "0.0.0.0", "names": ["new.example"]})).identity("opcua").chain
        == identity.chain
    )
    assert "opcua.pem does not name new.example, 192.0.2.8, so" in caplog.text


@pytest.mark.parametrize("suffix", [".pem", ".key"])
def test_a_damaged_file_is_reported_and_left_alone(configured, made, suffix):
    damaged = made.path.with_suffix(suffix)
    damaged.write_bytes(damaged.read_bytes()[:300])
    before = {path: path.read_bytes() for path in made.path.parent.iterdir()}
    with pytest.raises(OSError, match=rf"web\{suffix} is not .* delete web.pem and web.key"):
        Access(configured()).identity("web")
    assert {path: path.read_bytes() for path in made.path.parent.iterdir()} == before


def test_a_lost_key_is_not_replaced(configured, made):
    made.path.with_suffix(".key").unlink()
    with pytest.raises(OSError, match=r"cannot read .*web\.key"):
        Access(configured()).identity("web")


@pytest.mark.parametrize("name", ["localhost", "127.0.0.1", "tank.example"])
async def test_a_supplied_pair_in_der_serves_tls_to_a_client_that_checks_it(configured, made, tmp_path, name):
    (tmp_path / "own.der").write_bytes(made.chain[0].public_bytes(Encoding.DER))
    (tmp_path / "own.key").write_bytes(made.key.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption()))
    context = Access(configured(web={"certificate": "own.der", "private_key": "own.key"})).identity("web").tls_context()

    def greet(reader, writer):
        writer.write(b"hello")
        writer.close()

    async with await asyncio.start_server(greet, "127.0.0.1", 0, ssl=context) as server:
        trusting = ssl.create_default_context(cafile=made.path)
        address = server.sockets[0].getsockname()
        reader, writer = await asyncio.open_connection(*address, ssl=trusting, server_hostname=name)
        assert await reader.read() == b"hello"
        writer.close()
        await writer.wait_closed()


@pytest.mark.skipif(not hasattr(os, "memfd_create"), reason="needs files in memory")
def test_tls_needs_no_room_on_a_disk(made, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "unusable"))
    assert made.tls_context()


def test_a_supplied_key_must_be_usable_and_the_certificates_own(configured, made, tmp_path):
    locked = made.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, BestAvailableEncryption(b"x"))
    (tmp_path / "locked.key").write_bytes(locked)
    other = Access(configured()).identity("opcua").path.with_suffix(".key")
    for key, message in [("locked.key", "passphrase"), (str(other), "is not the key of")]:
        with pytest.raises(OSError, match=message):
            Access(configured(web={"certificate": str(made.path), "private_key": key})).identity("web")
    with pytest.raises(ConfigError, match="go together"):
        configured(web={"certificate": str(made.path)})


def issue(folder, year):
    """Write the pair that `OWN` names, valid until that year, and answer with the certificate's text."""
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=own")
    valid = datetime(2020, 1, 1, tzinfo=UTC), datetime(year, 1, 1, tzinfo=UTC)
    own = x509.CertificateBuilder(name, name, key.public_key(), 1, *valid).sign(key, hashes.SHA256())
    (folder / "own.pem").write_bytes(own.public_bytes(Encoding.PEM))
    (folder / "own.key").write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    return (folder / "own.pem").read_text()


@pytest.mark.parametrize(
    ("door", "year", "key", "warning"),
    [
        ("web", 2075, "own.key", ""),
        ("web", 2021, "own.key", "expired on 2021-01-01"),
        ("web", 2075, "lost.key", "cannot read `private_key`"),
        ("opcua", 2075, "own.key", "needs a certificate with an RSA key"),
    ],
)
def test_check_warns_of_a_pair_that_cannot_serve(configured, tmp_path, door, year, key, warning):
    issue(tmp_path, year)
    configured(**{door: OWN | {"private_key": key}})
    result = CliRunner().invoke(build_app(), ["check", str(tmp_path / "plant.yaml")])
    assert result.exit_code == 0 and warning in result.stdout
    assert (f"{door}.certificate: warning" in result.stdout) == bool(warning)


@pytest.mark.skipif(os.name != "posix", reason="needs a Unix socket")
async def test_an_expired_certificate_is_shown_and_a_reload_says_that_a_new_one_needs_a_restart(tmp_path):
    def said(command):
        result = cli(command, path)
        assert result.returncode == 0
        return result.stdout + result.stderr

    expired, address = issue(tmp_path, 2021), ("127.0.0.1", free_port())
    keys = {"web": OWN | {"host": address[0], "port": address[1]}}
    async with (
        site(tmp_path, keys, tuning=None, gains={"kp": -1, "ki": -0.1}) as (plc, path),
        running("run", path, servers=["web"]) as run,
    ):
        await run.wait_for("expired on 2021-01-01")
        assert "expired on 2021-01-01" in await asyncio.to_thread(said, "status")
        issue(tmp_path, 2075)
        (tmp_path / "own.key").unlink()
        assert "cannot read `private_key`" in await asyncio.to_thread(said, "reload")
        assert await asyncio.to_thread(ssl.get_server_certificate, address) == expired
        issue(tmp_path, 2075)
        assert "web: the new certificate needs a restart" in await asyncio.to_thread(said, "reload")
        assert await asyncio.to_thread(ssl.get_server_certificate, address) == expired
        assert "expired" in await asyncio.to_thread(said, "status")
        assert set(plc.values()) == {40} and "ERROR" not in run.log()
