"""A plant's own certificate, with its issuers."""

from datetime import UTC, datetime

import pytest
from asyncua import ua
from asyncua.crypto.uacrypto import der_from_x509
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from tests.opcua.served import serving, tanks


def issue_chain(folder):
    """Write a server's certificate, followed by those of an intermediate and a root authority."""
    chain, signer, valid = [], None, (datetime(2020, 1, 1, tzinfo=UTC), datetime(2075, 1, 1, tzinfo=UTC))
    for name in ("root", "intermediate", "server"):
        key, subject = rsa.generate_private_key(65537, 2048), x509.Name.from_rfc4514_string(f"CN={name}")
        issuer = chain[0].subject if chain else subject
        builder = x509.CertificateBuilder(issuer, subject, key.public_key(), len(chain) + 1, *valid)
        builder = builder.add_extension(x509.SubjectAlternativeName([x509.UniformResourceIdentifier("urn:x")]), False)
        builder = builder.add_extension(x509.BasicConstraints(name != "server", None), True)
        builder = builder.add_extension(x509.ExtendedKeyUsage([x509.ExtendedKeyUsageOID.SERVER_AUTH]), False)
        chain, signer = [builder.sign(signer or key, hashes.SHA256()), *chain], key
    (folder / "chain.pem").write_bytes(b"".join(link.public_bytes(Encoding.PEM) for link in chain))
    (folder / "own.key").write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    return list(map(der_from_x509, chain))


async def test_the_chain_is_sent_and_a_client_may_sign_all_of_it_or_only_the_first(tmp_path):
    chain = issue_chain(tmp_path)
    keys = {"port": 0, "certificate": "chain.pem", "private_key": "own.key"}
    async with serving(tmp_path, tanks(level={}), opcua=keys) as served:
        async with await served.encrypted() as client:
            assert {endpoint.ServerCertificate for endpoint in await client.get_endpoints()} == {b"".join(chain)}
            assert await client.get("level.Setpoint") == 50
        async with (await served.encrypted()).channel() as client:
            assert (await client.create_session()).ServerCertificate == chain[
                0
            ]  # which open62541 compares byte by byte
            client.security_policy.peer_certificate = chain[1]
            with pytest.raises(ua.uaerrors.BadApplicationSignatureInvalid):
                await client.activate_session()
            client.security_policy.peer_certificate = b"".join(chain)  # as .NET did until 2018, and Milo until 2020
            await client.activate_session()
            assert await client.get("level.Setpoint") == 50
