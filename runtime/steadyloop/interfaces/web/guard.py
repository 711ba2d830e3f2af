"""What every request passes first, so that a page from another site cannot act through the operator's browser."""

import ipaddress
import re
import socket

from aiohttp import web
from aiohttp.typedefs import Handler

from steadyloop.config.servers import WebConfig
from steadyloop.interfaces.web.wire import Failure

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Frame-Options": "DENY",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Server": "steadyloop",
}

_HOST = re.compile(r"(?:\[(?P<ipv6>[0-9a-f:.]+)\]|(?P<name>[a-z0-9_.-]+?)\.?)(?::\d{1,5})?")
_MONITORING = ("/healthz", "/metrics")
_PLAIN = (*_MONITORING, "/api/loops")  # what an HTTPS server also answers over plain HTTP


class Guard:
    def __init__(self, config: WebConfig, *, https: bool) -> None:
        self._loopback = config.loopback
        self._https = https
        self._names = {"localhost", *(name.lower().rstrip(".") for name in (config.host, *config.names))}
        if not config.loopback:  # anyone on the network can answer for a .local name, and then point it at 127.0.0.1
            own = socket.gethostname().lower()
            self._names |= {own, f"{own.partition('.')[0]}.local"}

    @web.middleware
    async def check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "localhost").lower()  # only HTTP/1.0 may omit it, and no browser does
        reading = request.method in ("GET", "HEAD")
        if not self._is_ours(host) and (self._loopback or request.path not in _MONITORING):
            raise Failure(403, "this server does not go by that name: add it to web.names, or use the IP address")
        if _from_another_site(request, host) and not (reading and request.path == "/"):
            raise Failure(403, "a page from another site may not use this server")
        if self._https and not request.secure and not (reading and request.path in _PLAIN):
            if reading:
                raise web.HTTPTemporaryRedirect(f"https://{host}{request.rel_url}")
            raise Failure(403, f"this server takes logins and changes over HTTPS only: use https://{host}")
        return await handler(request)

    def _is_ours(self, host: str) -> bool:
        """A name that we were not given may have been pointed at us by its owner (DNS rebinding). An address cannot."""
        parts = _HOST.fullmatch(host)
        if parts is None:
            return False
        name = parts["ipv6"] or parts["name"]
        if name in self._names:
            return True
        try:
            return ipaddress.ip_address(name).is_loopback or not self._loopback
        except ValueError:
            return False


def _from_another_site(request: web.Request, host: str) -> bool:
    """Browsers say where a request comes from, and a page cannot stop them. Scripts send neither header."""
    own = f"{request.scheme}://{host}"
    # https is ours over plain HTTP too, where a proxy in front ends the TLS.
    if request.headers.get("Origin", own).lower() not in (own, f"https://{host}"):
        return True
    return request.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)
    response.headers.setdefault("Cache-Control", "no-store")
