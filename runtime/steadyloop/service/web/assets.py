"""The page's files, and the plotly.js that plotly's package carries: compressed once, and then kept by the browser."""

import asyncio
import gzip
import hashlib
from importlib.util import find_spec
from pathlib import Path

from aiohttp import web

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


def _files() -> dict[str, Path]:
    files = {path.name: path for path in (Path(__file__).parent / "page").iterdir() if path.suffix in _TYPES}
    plotly = find_spec("plotly")  # found, not imported: its Python would cost memory for nothing
    if plotly and plotly.origin:
        files["plotly.min.js"] = Path(plotly.origin).parent / "package_data" / "plotly.min.js"
    return files


def _pack(path: Path) -> tuple[bytes, str]:
    content = path.read_bytes()
    return gzip.compress(content, 6), hashlib.sha256(content).hexdigest()[:20]


class Assets:
    def __init__(self) -> None:
        self._files = _files()
        self._packed: dict[str, tuple[bytes, str]] = {}
        self._packing = asyncio.Lock()

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/", self._serve), web.get("/static/{file}", self._serve)]

    async def _serve(self, request: web.Request) -> web.StreamResponse:
        name = request.match_info.get("file", "index.html")
        if name not in self._files:
            raise web.HTTPNotFound
        path = self._files[name]
        # no-cache: the browser keeps its copy and asks whether it still holds, so an upgrade shows at once.
        headers = {
            "Content-Type": f"{_TYPES[path.suffix]}; charset=utf-8",
            "Cache-Control": "no-cache",
            "Vary": "Accept-Encoding",
        }
        if "gzip" not in request.headers.get("Accept-Encoding", ""):
            return web.FileResponse(path, headers=headers)
        async with self._packing:
            if name not in self._packed:
                self._packed[name] = await asyncio.to_thread(_pack, path)
        body, digest = self._packed[name]
        headers["ETag"] = f'"{digest}"'
        if any(tag.value == digest for tag in request.if_none_match or ()):
            return web.Response(status=304, headers=headers)
        return web.Response(body=body, headers=headers | {"Content-Encoding": "gzip"})
