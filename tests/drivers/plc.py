"""A stock asyncua server as a PLC. It takes seconds to start, so it runs in a thread of its own for many tests."""

import asyncio
import logging
import threading

from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.crypto import cert_gen, uacrypto
from asyncua.crypto.permission_rules import User, UserRole
from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

from tests.support import free_port

PASSWORD = "correct horse battery"
POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")


def certificate(folder, name):
    """Writes a self-signed certificate and its key, and gives their paths."""
    key = cert_gen.generate_private_key()
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    names = [x509.UniformResourceIdentifier(f"urn:{name}")]
    paths = folder / f"{name}.der", folder / f"{name}.pem"
    paths[0].write_bytes(
        uacrypto.der_from_x509(cert_gen.generate_self_signed_app_certificate(key, name, {}, names, uses))
    )
    paths[1].write_bytes(uacrypto.pem_from_key(key))
    return paths


class Plc:
    def __init__(self, folder):
        self.port = free_port()
        self.certificate, self._key = certificate(folder, "plc")
        self.reads, self.writes, self.logins = [], [], []
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)

    def __enter__(self):
        for name in ("asyncua.server", "asyncua.crypto"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        self._thread.start()
        self._call(self._start())
        return self

    def __exit__(self, *_):
        self._call(self.server.stop())
        self._call(self._loop.shutdown_default_executor())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def get_user(self, iserver, username=None, password=None, certificate=None):
        self.logins.append(username)
        return User(role=UserRole.User) if username is None or password == PASSWORD else None

    def set(self, node, value, kind="Double", status="Good", writable=True):
        """Make a variable, or change it."""
        self._call(self._set(ua.NodeId.from_string(node), ua.Variant(value, ua.VariantType[kind]), status, writable))

    def get(self, node):
        return self.server.read_attribute_value(ua.NodeId.from_string(node)).Value.Value

    def namespaces(self, *uris):
        """Name the namespaces from index 2."""
        self.set("i=2255", ["http://opcfoundation.org/UA/", "urn:server", *uris], "String", writable=False)

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(120)

    async def _start(self):
        server = self.server = Server(user_manager=self)
        await server.init()
        server.set_endpoint(f"opc.tcp://127.0.0.1:{self.port}")
        secure = [ua.SecurityPolicyType[f"{policy}_SignAndEncrypt"] for policy in POLICIES]
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity, *secure])
        await server.load_certificate(self.certificate)
        await server.load_private_key(self._key)

        def record(requests, key):
            return lambda event, _: event.is_external and requests.append(getattr(event.request_params, key))

        server.subscribe_server_callback(CallbackType.PreRead, record(self.reads, "NodesToRead"))
        server.subscribe_server_callback(CallbackType.PreWrite, record(self.writes, "NodesToWrite"))
        await server.start()

    async def _set(self, node, variant, status, writable):
        space = self.server.iserver.aspace
        if node not in space:
            await self.server.nodes.objects.add_variable(node, str(node.Identifier), variant)
        await self.server.get_node(node).set_writable(writable)
        code = ua.StatusCode(getattr(ua.StatusCodes, status) if isinstance(status, str) else status)
        space[node].attributes[ua.AttributeIds.Value].value = ua.DataValue(variant, StatusCode=code)
