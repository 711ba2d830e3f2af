import asyncio
import hashlib
import threading
import time

import pytest

from steadyloop.config.load import ConfigError
from steadyloop.config.servers import PasswordHash
from steadyloop.station import access as module
from steadyloop.station.access import Access
from steadyloop.station.access.passwords import matches
from steadyloop.station.requests import Actor, Reason, Refusal
from tests.support import cli, until

DELAY = 0.1


@pytest.fixture
def audit():
    return []


@pytest.fixture
def access(configured, users, audit, monkeypatch):
    monkeypatch.setattr(module, "FAILURE_DELAY", DELAY)
    return Access(configured(users=users), audit.append)


@pytest.mark.parametrize(
    ("host", "role"),
    [
        *[(host, "engineer") for host in ("127.0.0.1", "127.0.0.2", "localhost", "::1", "[::1]")],
        *[
            (host, "viewer")
            for host in ("0.0.0.0", "::", "192.0.2.1", "plant", "localhost.example", "127.0.0.1.example")
        ],
    ],
)
def test_with_no_users_only_loopback_may_operate(configured, host, role):
    access = Access(configured(opcua={"host": host}))
    assert access.anonymous("opcua").role == role
    assert access.anonymous("web").role == "engineer"


def test_with_users_anonymous_may_read_unless_a_login_is_required(configured, users):
    access = Access(configured(users=users, web={"require_login": True}))
    assert access.anonymous("opcua") == Actor("anonymous", "viewer", "opcua")
    assert access.anonymous("web") is None


async def test_a_login_gives_the_users_role_however_the_keyboard_spells_an_accent(access, audit):
    assert await access.login("web", "operator", "operator pe\u0301", "a") == Actor("operator", "operator", "web")
    assert [(entry.actor.name, entry.what, entry.new, entry.refusal) for entry in audit] == [
        ("operator", "login", "a", None)
    ]


@pytest.mark.parametrize(
    ("name", "password"),
    [
        ("engineer", "operator pé"),
        ("engineer", ""),
        ("engineer", None),
        ("engineer", "\ud800"),
        ("engineer", "x" * 10_000),
        ("secret in the wrong box", "viewer pé"),  # the hash that an unknown name is timed against
        (["engineer"], {}),
    ],
    ids=range(7),
)
async def test_a_wrong_login_is_refused_slowly_and_audited_without_secrets(access, audit, name, password):
    start = time.monotonic()
    with pytest.raises(Refusal, match="wrong name or password") as refusal:
        await access.login("web", name, password, "a")
    assert time.monotonic() - start > 0.9 * DELAY
    assert refusal.value.reason is Reason.DENIED
    assert audit[0].refusal and "secret" not in repr(audit)


async def test_parallel_guesses_take_turns_and_a_flood_is_refused_at_once(access):
    start = time.monotonic()
    guesses = [asyncio.create_task(access.login("web", "engineer", "guess", "a")) for _ in range(20)]
    await asyncio.sleep(0)
    assert [guess.exception().reason for guess in guesses if guess.done()] == [Reason.UNAVAILABLE] * 12
    assert await access.login("opcua", "engineer", "engineer pé", "elsewhere")
    await asyncio.gather(*guesses, return_exceptions=True)
    assert time.monotonic() - start > 0.9 * 8 * DELAY
    assert await access.login("web", "engineer", "engineer pé", "a")  # nobody is locked out


async def test_hanging_up_buys_no_quicker_guess(access, audit):
    start = time.monotonic()
    for count in range(1, 5):
        guess = asyncio.create_task(access.login("web", "engineer", "guess", "a"))
        await until(lambda: len(audit) == count)  # noqa: B023
        guess.cancel()
        await asyncio.gather(guess, return_exceptions=True)
    assert time.monotonic() - start > 0.9 * 3 * DELAY


async def test_known_and_unknown_names_both_cost_a_hash_off_the_event_loop(access, monkeypatch):
    threads = []
    monkeypatch.setattr(module, "matches", lambda *_: threads.append(threading.current_thread()))
    await asyncio.gather(
        *(access.login("web", name, "x", name) for name in ("viewer", "nobody")), return_exceptions=True
    )
    assert len(threads) == 2 and threading.current_thread() not in threads


def test_passwd_prints_only_a_salted_scrypt_hash():
    result = cli("passwd", input="pass word \r\n")
    scheme, n, r, p, salt, digest = result.stdout.removesuffix("\n").split(".")
    assert (result.returncode, result.stderr, scheme) == (0, "", "scrypt")
    assert (
        hashlib.scrypt(b"pass word ", salt=bytes.fromhex(salt), n=int(n), r=int(r), p=int(p), dklen=32).hex() == digest
    )
    again = PasswordHash.parse(cli("passwd", input="\ufeffpass word ", encoding="utf-8").stdout.strip())
    assert again.salt.hex() != salt and matches("pass word ", again)


@pytest.mark.parametrize(("text", "message"), [("\n", "1 to 256 characters"), ("one\ntwo\n", "several lines")])
def test_passwd_refuses(text, message):
    result = cli("passwd", input=text)
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"password_hash": "plain-password"}, "steadyloop passwd"),
        ({"password_hash": f"scrypt.4194304.8.1.{'0' * 32}.{'0' * 64}"}, "out of bounds"),
        ({"password_hash": f"scrypt.1000.8.1.{'0' * 32}.{'0' * 64}"}, "out of bounds"),
        ({"name": "anonymous"}, "another name"),
        ({"name": "two\nlines"}, "printable"),
    ],
)
def test_a_wrong_user_is_an_error_in_the_file(configured, users, change, message):
    with pytest.raises(ConfigError, match=message) as error:
        configured(users=[users[0] | change])
    assert "plain-password" not in str(error.value)


@pytest.mark.parametrize("host", ["", "0", "127.1", "127.0.0.1:4840", "opc.tcp://plant", "*"])
def test_a_host_that_is_no_address_is_an_error_in_the_file(configured, host):
    with pytest.raises(ConfigError, match=r"opcua\.host"):
        configured(opcua={"host": host})
