"""Who a client is: the same rules, users and limits on logins for OPC UA and the web."""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from cryptography.hazmat.primitives.hashes import SHA256

from steadyloop.config.certificates import Identity
from steadyloop.config.schema import Config
from steadyloop.config.servers import ANONYMOUS, PasswordHash, ServerConfig
from steadyloop.station.access.certificates import made_identity, supplied_identity
from steadyloop.station.access.passwords import MAX_PASSWORD_LENGTH, matches
from steadyloop.station.requests import Actor, Change, Reason, Refusal

log = logging.getLogger(__name__)

Door = Literal["opcua", "web"]

FAILURE_DELAY = 1.0  # s that a failed login takes, and in which its address gets no other try
MAX_WAITING_PER_ADDRESS = 8
MAX_ADDRESSES = 32  # that are logging in at one time


@dataclass
class _Address:
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    waiting: int = 0
    not_before: float = 0.0  # monotonic clock

    async def pause(self) -> None:
        await asyncio.sleep(self.not_before - time.monotonic())


class Access:
    """`record` puts a login, or a failed one, in the audit trail."""

    def __init__(self, config: Config, record: Callable[[Change], None] = lambda change: None) -> None:
        self._record = record
        self._addresses: dict[str, _Address] = {}
        self._hashing = asyncio.Lock()
        #: What each server was last given.
        self.identities: dict[str, Identity] = {}
        self.reload(config)

    def reload(self, config: Config) -> None:
        """Take up the file's users."""
        self._config = config
        self.users = {
            user.name: (user.role, PasswordHash.parse(user.password_hash.get_secret_value())) for user in config.users
        }

    @property
    def has_users(self) -> bool:
        return bool(self.users)

    def anonymous(self, door: Door) -> Actor | None:
        """Whoever has not logged in. None if such a client may not even read."""
        server = self._server(door)
        if server.require_login:
            return None
        return Actor(ANONYMOUS, "engineer" if server.loopback and not self.users else "viewer", door)

    async def login(self, door: Door, name: object, password: object, address: str) -> Actor:
        """The user with this name and password, as a client at this IP address sent them.

        Raises a Refusal: DENIED slowly, or UNAVAILABLE at once if too many logins are waiting.
        """
        if not self.users:
            raise Refusal(Reason.DENIED, "no users are configured, so there is no login")
        known = name if isinstance(name, str) and name in self.users else None
        peer = self._admit(address)
        try:
            async with peer.turn:
                await peer.pause()
                # Set before the answer is known, so that hanging up early buys no quicker guess.
                peer.not_before = time.monotonic() + FAILURE_DELAY
                if await self._check(known, password) and known:
                    peer.not_before = 0.0
                    actor = Actor(known, self.users[known][0], door)
                    self._record(Change(time.time(), actor, "", "login", new=address))
                    return actor
                # An unknown name is not recorded: it may be a password in the wrong box.
                stranger, message = Actor(known or ANONYMOUS, "viewer", door), "wrong name or password"
                self._record(Change(time.time(), stranger, "", "login", new=address, refusal=message))
                await peer.pause()
                raise Refusal(Reason.DENIED, message)
        finally:
            peer.waiting -= 1

    def identity(self, door: Door) -> Identity:
        """This server's certificate and key. Blocks while it makes them. Raises an OSError that says what is wrong."""
        server = self._server(door)
        if server.certificate and server.private_key:
            identity = supplied_identity(door, server.certificate, server.private_key)
        else:
            identity = made_identity(self._config.state_dir / "certificates", door, (server.host, *server.names))
        log.info("%s has the SHA-256 fingerprint %s", identity.path, identity.chain[0].fingerprint(SHA256()).hex(":"))
        self.identities[door] = identity
        return identity

    def _server(self, door: Door) -> ServerConfig:
        server: ServerConfig = getattr(self._config, door)
        return server

    def _admit(self, address: str) -> _Address:
        now = time.monotonic()
        self._addresses = {key: peer for key, peer in self._addresses.items() if peer.waiting or peer.not_before > now}
        peer = self._addresses.get(address, _Address())
        full = address not in self._addresses and len(self._addresses) >= MAX_ADDRESSES
        if full or peer.waiting >= MAX_WAITING_PER_ADDRESS:
            raise Refusal(Reason.UNAVAILABLE, "too many logins are waiting: try again in a moment")
        self._addresses[address] = peer
        peer.waiting += 1
        return peer

    async def _check(self, name: str | None, password: object) -> bool:
        if not isinstance(password, str) or len(password) > MAX_PASSWORD_LENGTH or not self.users:
            return False
        # An unknown name costs the same work, so that timing does not tell who has an account.
        user = self.users.get(name or "") or next(iter(self.users.values()))
        async with self._hashing:
            right = await asyncio.to_thread(matches, password, user[1])
        return right and self.users.get(name or "") == user  # a reload may have changed the user meanwhile
