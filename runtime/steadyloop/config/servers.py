"""The sections for the OPC UA server, the web server and their users."""

from typing import Annotated, Literal

from pydantic import Field

from steadyloop.config.values import FilePath, Integer, Secret, Section

Port = Annotated[Integer, Field(ge=0, le=65535)]
Role = Literal["viewer", "operator", "engineer"]


class ServerConfig(Section):
    host: str = "127.0.0.1"
    """The address to listen on."""
    certificate: FilePath | None = None
    """A certificate file. Default: one made on first use, in `state_dir`."""
    private_key: FilePath | None = None
    """The certificate's key file."""


class OpcUaConfig(ServerConfig):
    port: Port = 4840
    """The TCP port; 0 takes a free one."""


class WebConfig(ServerConfig):
    port: Port = 8080
    """The TCP port; 0 takes a free one."""
    names: tuple[str, ...] = ()
    """Other host names by which browsers reach this server."""


class User(Section):
    name: str
    """The login name."""
    role: Role
    """What the user may do."""
    password_hash: Secret
    """What `steadyloop passwd` prints."""
