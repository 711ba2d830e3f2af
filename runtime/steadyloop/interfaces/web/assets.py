"""The page's files: compressed once, and then kept by the browser."""

import asyncio
import gzip
import hashlib
import re
from functools import cache
from pathlib import Path

from aiohttp import web

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_FOLDER = Path(__file__).parent / "page"
_SCRIPT = "page.js"  # main.js with all that it imports
_NAMES = {_SCRIPT, *(path.name for path in _FOLDER.iterdir() if path.suffix in _TYPES)}
_IMPORT = re.compile(r'^import \{([^}]*)\} from "\./(.+)";$', re.MULTILINE)
_EXPORT = re.compile(r"^export (?=(?:async function|function|const) (\w+))", re.MULTILINE)


def _joined(module: str, done: set[str]) -> str:
    """A module as a function's body, after the modules that it imports.

    A slow panel spends longer on two dozen requests than on all else before the first trend. The modules use only
    `import { a, b } from "./c.js"` and `export` before a function or a constant, and have no import circles.
    """
    if module in done:
        return ""
    done.add(module)
    source = (_FOLDER / module).read_text(encoding="utf-8")
    before = "".join(_joined(name, done) for _, name in _IMPORT.findall(source))
    body = _EXPORT.sub("", _IMPORT.sub(r'const {\1} = modules["\2"];', source))
    exports = ", ".join(_EXPORT.findall(source))
    return f'{before}modules["{module}"] = (() => {{\n{body}return {{ {exports} }};\n}})();\n'


@cache
def _pack(name: str) -> tuple[bytes, bytes, str]:
    text = f"const modules = {{}};\n{_joined('main.js', set())}" if name == _SCRIPT else None
    content = text.encode() if text else (_FOLDER / name).read_bytes()
    return content, gzip.compress(content, 6), hashlib.sha256(content).hexdigest()[:20]


async def _serve(request: web.Request) -> web.Response:
    name = request.match_info.get("file", "index.html")
    if name not in _NAMES:
        raise web.HTTPNotFound
    plain, body, digest = await asyncio.to_thread(_pack, name)
    # no-cache: the browser keeps its copy and asks whether it still holds, so an upgrade shows at once.
    headers = {
        "Content-Type": f"{_TYPES[Path(name).suffix]}; charset=utf-8",
        "Cache-Control": "no-cache",
        "Vary": "Accept-Encoding",
    }
    if "gzip" not in request.headers.get("Accept-Encoding", ""):
        return web.Response(body=plain, headers=headers)
    headers["ETag"] = f'"{digest}"'
    if any(tag.value == digest for tag in request.if_none_match or ()):
        return web.Response(status=304, headers=headers)
    return web.Response(body=body, headers=headers | {"Content-Encoding": "gzip"})


ROUTES = [web.get("/", _serve), web.get("/static/{file}", _serve)]
