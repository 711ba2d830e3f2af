"""The keys of an OPC UA device."""

from collections.abc import Hashable
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import field_validator, model_validator

from steadyloop.config.device import DeviceConfig
from steadyloop.config.values import FilePath, Secret
from steadyloop_drivers.opcua.location import OpcUaLocation

_CERTIFICATE_KEYS = ("server_certificate", "certificate", "private_key")


class OpcUaKeys(DeviceConfig):
    location = OpcUaLocation

    driver: str = "opcua"
    """The driver's name."""
    url: str
    """The server's address, such as opc.tcp://192.168.0.10:4840."""
    server_certificate: FilePath | None = None
    """The server's own certificate (DER or PEM). No other server is trusted."""
    certificate: FilePath | None = None
    """This client's certificate (DER or PEM), which the server must trust."""
    private_key: FilePath | None = None
    """The key of `certificate` (DER or PEM, with no passphrase)."""
    security_policy: Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"] = "Basic256Sha256"
    """The algorithms of SignAndEncrypt."""
    username: str | None = None
    """The name to log in with. A login needs the three certificate keys."""
    password: Secret | None = None
    """The password of `username`."""

    @field_validator("url")
    @classmethod
    def _is_an_endpoint(cls, url: str) -> str:
        if "@" in url:
            raise ValueError("a login does not belong in the address: use `username` and `password`")
        try:
            parts = urlsplit(url.strip())
            if parts.scheme == "opc.tcp" and parts.hostname and parts.port != 0:
                return (parts if parts.port else parts._replace(netloc=f"{parts.netloc.rstrip(':')}:4840")).geturl()
        except ValueError:
            pass
        raise ValueError(f"{url!r} is not an OPC UA address. Write it like opc.tcp://192.168.0.10:4840")

    @model_validator(mode="after")
    def _is_secure_or_plain(self) -> Self:
        if (self.username is None) != (self.password is None):
            raise ValueError("a login needs both `username` and `password`")
        missing = [f"`{key}`" for key in _CERTIFICATE_KEYS if getattr(self, key) is None]
        if missing and self.username is not None:
            raise ValueError(f"a password is only sent encrypted, and to a known server: add {', '.join(missing)}")
        if missing and (len(missing) < len(_CERTIFICATE_KEYS) or "security_policy" in self.model_fields_set):
            raise ValueError(f"SignAndEncrypt also needs {', '.join(missing)}")
        return self

    @property
    def address(self) -> tuple[str, int]:
        """The host and the port."""
        parts = urlsplit(self.url)
        assert parts.hostname and parts.port
        return parts.hostname, parts.port

    def identity(self) -> Hashable:
        host, port = self.address
        return "opcua", "127.0.0.1" if host == "localhost" else host, port

    def describe(self) -> str:
        return f"OPC UA {self.url}"
