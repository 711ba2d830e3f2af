"""The sections for the OPC UA, web and Modbus servers, and the users."""

import ipaddress
import itertools
import re
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field, SecretStr, field_validator, model_validator

from steadyloop.config.values import FilePath, Integer, Secret, Section
from steadyloop.terms.commands import Role as Role

Port = Annotated[Integer, Field(ge=0, le=65535)]

ANONYMOUS = "anonymous"  # the name, in the audit trail, of whoever has not logged in
MAX_NAME_LENGTH = 64
BLOCK_SIZE = 20  # registers that a loop has in the Modbus server


class PasswordHash(NamedTuple):
    """scrypt's costs, salt and result. Its text has only letters, digits and dots, so it needs no quotes anywhere."""

    n: int
    r: int
    p: int
    salt: bytes
    digest: bytes

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(r"scrypt\.([0-9]{1,7})\.([0-9]{1,2})\.([0-9]{1,2})\.([0-9a-f]{32})\.([0-9a-f]{64})", text)
        if not match:
            raise ValueError("is not a password hash: run `steadyloop passwd`, and paste the whole line that it prints")
        n, r, p = map(int, match.groups()[:3])
        # At most 64 MB and a few times the usual work, so that no file can make a login exhaust a small computer.
        if n < 2 or n & (n - 1) or r < 2 or p < 1 or n * r > 2**19 or n * r * p > 2**21:
            raise ValueError("has scrypt costs that are out of bounds: make a new hash with `steadyloop passwd`")
        return cls(n, r, p, bytes.fromhex(match[4]), bytes.fromhex(match[5]))

    def __str__(self) -> str:
        return f"scrypt.{self.n}.{self.r}.{self.p}.{self.salt.hex()}.{self.digest.hex()}"


class Listening(Section):
    host: str = "127.0.0.1"
    """The address to listen on; `0.0.0.0` is every IPv4 interface."""

    @field_validator("host")
    @classmethod
    def _bare_host(cls, host: str) -> str:
        try:
            return str(ipaddress.ip_address(host.removeprefix("[").removesuffix("]")))
        except ValueError:
            # The resolver would read a name of only digits and dots as some address that the user did not write.
            if re.fullmatch(r"[A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63})*", host) and re.search("[^0-9.]", host):
                return host
        raise ValueError("must be an IP address or a host name with no port or scheme, such as 127.0.0.1 or 0.0.0.0")

    @property
    def loopback(self) -> bool:
        """Whether only programs on this computer can connect."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"


class ServerConfig(Listening):
    names: tuple[str, ...] = ()
    """Other host names or addresses by which clients reach this server."""
    certificate: FilePath | None = None
    """A certificate file, in PEM or DER. Default: one made on first use, in `state_dir`."""
    private_key: FilePath | None = None
    """The certificate's key file, with no passphrase."""
    require_login: bool = False
    """Whether reading needs a login too, and not only a change."""

    @model_validator(mode="after")
    def _certificate_with_key(self) -> Self:
        if (self.certificate is None) != (self.private_key is None):
            raise ValueError("certificate and private_key go together: give both, or neither to have them made")
        return self


class OpcUaConfig(ServerConfig):
    port: Port = 4840
    """The TCP port; 0 takes a free one."""


class WebConfig(ServerConfig):
    port: Port = 8080
    """The TCP port; 0 takes a free one."""


class ModbusConfig(Listening):
    port: Port = 5020
    """The TCP port; 0 takes a free one."""
    writable: bool = False
    """Whether every client has an operator's rights. Modbus has no logins."""
    order: Literal["ABCD", "CDAB", "BADC", "DCBA"] = "ABCD"
    """The order of a float's bytes, A being the most significant."""
    loops: dict[str, Annotated[Integer, Field(ge=0, le=65536 - BLOCK_SIZE)]] = Field(min_length=1)
    """For each loop that panels see, the first of its 20 holding registers, counted from 0."""

    @field_validator("loops")
    @classmethod
    def _apart(cls, loops: dict[str, int]) -> dict[str, int]:
        for first, second in itertools.pairwise(sorted(loops, key=loops.__getitem__)):
            if loops[second] < (free := loops[first] + BLOCK_SIZE):
                raise ValueError(
                    f"{first} has the registers {loops[first]} to {free - 1}; start {second} at {free} or later"
                )
        return loops


class User(Section):
    name: str
    """The login name."""
    role: Role
    """What the user may do."""
    password_hash: Secret
    """What `steadyloop passwd` prints."""

    @field_validator("name")
    @classmethod
    def _typable(cls, name: str) -> str:
        if not (0 < len(name) <= MAX_NAME_LENGTH and name.isprintable() and name == name.strip()):
            raise ValueError(f"must be 1 to {MAX_NAME_LENGTH} printable characters, with no space at either end")
        if name.lower() == ANONYMOUS:
            raise ValueError("is the audit trail's word for someone who has not logged in: choose another name")
        return name

    @field_validator("password_hash")
    @classmethod
    def _a_hash(cls, secret: SecretStr) -> SecretStr:
        text = secret.get_secret_value().strip()
        PasswordHash.parse(text)
        return SecretStr(text)
