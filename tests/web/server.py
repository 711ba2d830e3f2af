"""The web server on the bench, and a client for it."""

import contextlib
import ssl
from dataclasses import dataclass

import aiohttp

from steadyloop.config.load import load_config
from steadyloop.interfaces.web import serve_web
from steadyloop.records import Records, open_records
from steadyloop.settings.settings import restore, to_record
from steadyloop.station.access import Access
from steadyloop.station.access.passwords import hash_password
from tests.rig import Bench, bench, merged, tank, write_config

PASSWORD = "correct horse"
MARKUP = '<img src=x onerror="document.title=1">/../a&b=c?#%2F é'


def users(**roles):
    return [
        {"name": name, "role": role, "password_hash": hash_password(PASSWORD, (16, 8, 1))}
        for name, role in roles.items()
    ]


def _patient(loops):
    """A busy computer raises no alarm."""
    quiet = {"alarms": {"disabled": ["late_scans"]}}
    return {name: merged(quiet, loop) for name, loop in (loops or {"level": tank()}).items()}


@dataclass
class Site:
    url: str
    bench: Bench
    records: Records
    http: aiohttp.ClientSession

    @property
    def port(self):
        return int(self.url.rpartition(":")[2])

    def loop(self, name="level"):
        return self.bench.station.loops[name]

    async def ask(self, method, path, **options):
        """The status, and the body as JSON or text."""
        async with self.http.request(method, self.url + path, **options) as response:
            is_json = response.content_type == "application/json"
            return response.status, await (response.json() if is_json else response.text())

    async def get(self, path, **query):
        status, body = await self.ask("GET", path, params=query)
        assert status == 200, body
        return body

    async def post(self, command, headers=None, **body):
        return await self.ask("POST", f"/api/{command}", json={"loop": "level", **body}, headers=headers)

    async def reload(self, loops=None, **changes):
        """The service's side of an edit of the file. The scan is not told."""
        station = self.bench.station
        config = load_config(write_config(station.config.state_dir, _patient(loops), **changes)).config
        config = config.model_copy(update={"state_dir": station.config.state_dir})
        edited = {name: loop for name, loop in config.loops.items() if loop != station.config.loops.get(name)}
        settings = restore(
            config, {name: to_record(station.config, name, each.settings) for name, each in station.loops.items()}
        )
        station.reload(config, {name: settings[name] for name in edited})

    async def log_in(self, name, password=PASSWORD):
        return await self.ask("POST", "/api/login", json={"name": name, "password": password})


@contextlib.asynccontextmanager
async def serving(folder, loops=None, **changes):
    path = write_config(folder, _patient(loops), **changes)
    async with bench(path) as rig:
        station, commands = rig.station, rig.commands
        station.file = load_config(path)
        access = Access(station.config, station.record)
        async with (
            open_records(station, commands.changes) as records,
            serve_web(station, commands, records, access) as url,
        ):
            trust = True
            if url.startswith("https"):
                trust = ssl.create_default_context(cafile=access.identity("web").path)
            connector = aiohttp.TCPConnector(ssl=trust)
            async with aiohttp.ClientSession(connector=connector, cookie_jar=aiohttp.CookieJar(unsafe=True)) as http:
                yield Site(url, rig, records, http)
