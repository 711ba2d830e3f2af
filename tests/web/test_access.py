"""Who may do what over HTTP, what another site may not, and the bounds."""

import asyncio
import base64
import contextlib
import socket
import ssl

import aiohttp
import pytest
from aiohttp.test_utils import make_mocked_request

from steadyloop.config.servers import WebConfig
from steadyloop.interfaces import web
from steadyloop.interfaces.web import listener, sessions, wire
from steadyloop.interfaces.web.guard import Guard
from steadyloop.station import access
from steadyloop.station.access.certificates import made_identity
from tests.support import until
from tests.web.server import PASSWORD, serving, users

USERS = users(viewer1="viewer", operator1="operator", engineer1="engineer")


@pytest.fixture
async def guarded(tmp_path, monkeypatch):
    monkeypatch.setattr(access, "FAILURE_DELAY", 0.01)
    async with serving(tmp_path, users=USERS) as served:
        yield served


@contextlib.asynccontextmanager
async def connection(site):
    reader, writer = await asyncio.open_connection("127.0.0.1", site.port)
    with contextlib.closing(writer):
        yield reader, writer


async def test_another_site_is_refused_with_no_users(site):
    rebound = f"other.example:{site.port}"
    for headers in [
        {"Origin": "http://other.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": f"{site.url}.other.example"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Host": rebound, "Origin": f"http://{rebound}", "Sec-Fetch-Site": "same-origin"},
        {"Host": "localhost.other.example"},
        {"Host": "127.0.0.1.other.example"},
        {"Host": "localhost:1@other.example"},
    ]:
        assert (await site.post("setpoint", headers, value=60))[0] == 403, headers
        assert (await site.ask("GET", "/api/loops", headers=headers))[0] == 403, headers
    as_a_form = {"Content-Type": "text/plain"}
    assert (await site.ask("POST", "/api/setpoint", data='{"loop":"level","value":60}', headers=as_a_form))[0] == 415
    assert site.loop().setpoint == 50

    assert (await site.post("setpoint", {"Origin": site.url, "Sec-Fetch-Site": "same-origin"}, value=51))[0] == 200
    assert (await site.ask("GET", "/", headers={"Sec-Fetch-Site": "cross-site"}))[0] == 200  # a link to the page


@pytest.mark.parametrize(
    ("listens_on", "host", "path", "allowed"),
    [
        ("127.0.0.1", "LOCALHOST.:9000", "/", True),
        ("127.0.0.1", "[::1]:8080", "/", True),
        ("127.0.0.1", "tank.example", "/", True),
        ("127.0.0.1", "192.0.2.7", "/", False),
        ("127.0.0.1", "panel.local", "/", False),
        ("127.0.0.1", "other.example", "/metrics", False),
        ("0.0.0.0", "192.0.2.7:8080", "/", True),
        ("0.0.0.0", "panel.local:8080", "/", True),
        ("0.0.0.0", "other.example", "/api/loops", False),
        ("0.0.0.0", "other.example", "/metrics", True),
    ],
)
async def test_the_names_that_a_server_goes_by(listens_on, host, path, allowed, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "panel")
    guard = Guard(WebConfig(host=listens_on, names=("Tank.example",)), https=False)
    with contextlib.nullcontext() if allowed else pytest.raises(wire.Failure, match=r"web\.names"):
        assert await guard.check(make_mocked_request("GET", path, {"Host": host}), lambda _: asyncio.sleep(0, "passed"))


async def test_every_answer_forbids_framing_and_foreign_scripts(site):
    for path in ("/", "/api/loops", "/nothing"):
        async with site.http.get(site.url + path) as response:
            policy = response.headers["Content-Security-Policy"]
            assert "frame-ancestors 'none'" in policy and "script-src 'self';" in policy
            assert response.headers["X-Content-Type-Options"] == "nosniff"


async def test_each_role_may_do_its_part(guarded):
    async def rights():
        return [(await guarded.post("setpoint", value=51))[0], (await guarded.post("revert"))[0]]

    assert guarded.url.startswith("https://")
    assert (await guarded.log_in("engineer1", "wrong"))[0] == 401
    assert "level" in await guarded.get("/api/loops") and await rights() == [403, 403]
    for name, expected in [("viewer1", [403, 403]), ("operator1", [200, 403]), ("engineer1", [200, 200])]:
        assert (await guarded.log_in(name))[0] == 200
        assert await rights() == expected
    assert (await guarded.get("/api/events", kind="change"))[0]["who"] == "engineer1"


async def test_the_new_routes_need_their_roles(guarded):
    async def rights():
        asked = [
            guarded.post("shelve", alarm="bad_pv", duration=60),
            guarded.post("gains", ki=guarded.loop().settings.law.ki / 2),
            guarded.ask("POST", "/page/plan/gains", json={"loop": "level", "kp": -1}),
            guarded.ask("POST", "/page/plan/restore_gains", json={"loop": "level"}),
            guarded.post("restore_gains"),
            guarded.ask("GET", "/api/export"),
        ]
        return [(await each)[0] for each in asked]

    for name, allowed in [("viewer1", 0), ("operator1", 1), ("engineer1", 6)]:
        await guarded.log_in(name)
        assert await rights() == [200] * allowed + [403] * (6 - allowed)


@pytest.mark.parametrize(
    ("edit", "stays"),
    [
        ([*USERS[1:], *users(new="viewer")], True),
        (USERS[:2], False),
        ([USERS[2] | {"role": "operator"}], False),
        (users(engineer1="engineer"), False),  # another password's hash
    ],
)
async def test_a_reload_ends_the_session_of_a_changed_user_for_good(guarded, edit, stays):
    await guarded.log_in("engineer1")
    for file_users in (edit, USERS):
        await guarded.reload(users=file_users)
        assert (await guarded.post("setpoint", value=51))[0] == (200 if stays else 403)


async def test_a_session_ends_at_the_server(guarded, monkeypatch):
    async def session():
        guarded.http.cookie_jar.clear()
        await guarded.log_in("operator1")
        (cookie,) = guarded.http.cookie_jar
        assert cookie["secure"] and cookie["httponly"] and cookie["samesite"] == "Strict"
        guarded.http.cookie_jar.clear()
        return {"Cookie": f"{cookie.key}={cookie.value}"}

    async def works(cookie):
        return (await guarded.post("setpoint", cookie, value=51))[0] == 200

    monkeypatch.setattr(sessions, "MAX_PER_USER", 2)
    monkeypatch.setattr(sessions, "MAX_SESSIONS", 2)
    oldest, second, third = [await session() for _ in range(3)]
    assert [await works(each) for each in (oldest, second, third)] == [False, True, True]
    assert (await guarded.log_in("viewer1"))[0] == 429
    await guarded.post("logout", second)
    assert not await works(second)
    monkeypatch.setattr(sessions, "SESSION_LIFE", 0)
    assert not await works(await session())


async def test_plain_http_serves_monitoring_and_takes_no_password(guarded):
    plain = guarded.url.replace("https", "http")
    for path in ("/healthz", "/metrics", "/api/loops"):
        async with guarded.http.get(plain + path, allow_redirects=False) as response:
            assert response.status == 200
    async with guarded.http.get(plain + "/", allow_redirects=False) as response:
        assert response.headers["Location"] == guarded.url + "/"
    async with guarded.http.post(plain + "/api/login", json={"name": "operator1", "password": PASSWORD}) as response:
        assert response.status == 403 and not response.cookies


async def test_a_client_that_distrusts_the_certificate_leaves_no_trace(guarded, caplog):
    with pytest.raises(aiohttp.ClientConnectorCertificateError):
        await guarded.http.get(guarded.url, ssl=ssl.create_default_context())
    async with connection(guarded) as (reader, writer):
        writer.write(b"not http\r\n\r\n")
        assert b" 400 " in await reader.readline()
    assert await guarded.get("/healthz") == "ok\n"
    assert not [line for line in caplog.records if line.exc_info]


async def test_a_given_certificate_turns_https_on(tmp_path):
    identity = made_identity(tmp_path, "own", ["127.0.0.1"])
    (key,) = tmp_path.glob("*key*")
    async with serving(tmp_path, web={"certificate": str(identity.path), "private_key": str(key)}) as site:
        assert site.url.startswith("https://") and (await site.post("setpoint", value=51))[0] == 200


async def test_require_login_hides_all_but_healthz(tmp_path):
    async with serving(tmp_path, users=USERS, web={"require_login": True}) as site:
        hidden = ["/api/loops", "/api/alarms", "/api/events", "/api/history.csv", "/page/live", "/page/plant"]
        hidden += ["/page/trend?loop=level"]
        assert [(await site.ask("GET", path))[0] for path in [*hidden, "/page/fit"]] == [401] * 8
        assert [(await site.ask("GET", path))[0] for path in ("/", "/healthz", "/metrics")] == [200, 200, 401]
        logins = []
        site.bench.station.on_change.append(logins.append)
        for password, status in ((PASSWORD, 200), (PASSWORD, 200), ("wrong", 401)):
            basic = {"Authorization": f"Basic {base64.b64encode(f'viewer1:{password}'.encode()).decode()}"}
            assert (await site.ask("GET", "/metrics", headers=basic))[0] == status
        assert [bool(login.refusal) for login in logins] == [False, True]
        assert (await site.ask("GET", "/metrics", headers={"Authorization": "Basic é?"}))[0] == 401
        hidden.append("/metrics")
        await site.log_in("viewer1")
        assert [(await site.ask("GET", path))[0] for path in hidden] == [200] * 8


async def test_connections_past_the_bound_are_refused_until_others_close(site):
    async def status():
        async with connection(site) as (reader, writer):
            writer.write(b"GET /healthz HTTP/1.0\r\n\r\n")
            with contextlib.suppress(ConnectionError):
                return (await reader.readline())[9:12]

    async def served():
        return await status() == b"200"

    async with contextlib.AsyncExitStack() as idle:
        for _ in range(listener.MAX_PER_ADDRESS):
            await idle.enter_async_context(connection(site))
        async with connection(site) as (reader, _):
            assert (await reader.read()).startswith(b"HTTP/1.1 503")
    await until(served)


async def test_slow_clients_are_dropped(tmp_path, monkeypatch):
    for module, name in [(web, "IDLE_TIME"), (wire, "BODY_TIME"), (listener, "HANDSHAKE_TIME")]:
        monkeypatch.setattr(module, name, 0.3)
    head = b"POST /api/setpoint HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: 9\r\n"
    async with serving(tmp_path) as site:
        for sent, answer in [(b"", b""), (head, b""), (head + b"\r\n{", b"HTTP/1.1 408")]:
            async with connection(site) as (reader, writer):
                writer.write(sent)
                assert (await asyncio.wait_for(reader.readline(), 15))[:12] == answer
    async with serving(tmp_path, users=USERS) as site:
        for sent in (b"", b"\x16\x03"):
            async with connection(site) as (reader, writer):
                writer.write(sent)
                assert await asyncio.wait_for(reader.read(), 15) == b""
