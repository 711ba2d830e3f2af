"""Messages on their way: to real servers through Apprise, and through outages with a stand-in for it."""

import asyncio
import email
import email.policy
import socket
import sqlite3
import subprocess
import time
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from pathlib import Path

import pytest
from aiohttp import web
from aiosmtpd.smtp import SMTP

from steadyloop.config.load import load_config
from steadyloop.process import delivery
from steadyloop.records import notify
from steadyloop.settings.export import without_secrets
from steadyloop.station.requests import SCAN, Change
from tests.records.bench import LOOP, make_station, recording, sample, write_config
from tests.support import cli, free_port, needs, until

NAME = '<b>Tänk</b> "1" $(x) {y}'
LEVELS = {"alarms": {"high": 80, "high_high": 90}}


@asynccontextmanager
async def webhook(delay=0):
    """Its URL and the messages. Only the path /hook takes them."""
    got = []

    async def take(request):
        got.append(await request.json())
        await asyncio.sleep(delay)
        return web.Response()

    app, port = web.Application(), free_port()
    app.router.add_post("/hook", take)
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    try:
        yield f"json://127.0.0.1:{port}/hook", got
    finally:
        await runner.cleanup()


@asynccontextmanager
async def mailbox(refused=()):
    got = []

    class Handler:
        async def handle_RCPT(self, server, session, envelope, address, options):
            if address in refused:
                return "550 no such user"
            envelope.rcpt_tos.append(address)
            return "250 OK"

        async def handle_DATA(self, server, session, envelope):
            got.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
            return "250 OK"

    loop = asyncio.get_running_loop()
    async with await loop.create_server(lambda: SMTP(Handler(), hostname="localhost"), "127.0.0.1", 0) as server:
        port = server.sockets[0].getsockname()[1]
        yield f"mailto://127.0.0.1:{port}?smtp=127.0.0.1&from=plant@example.com&to=duty@example.com", got


@asynccontextmanager
async def broker(folder, anonymous):
    port = free_port()
    (path := folder / f"{port}.conf").write_text(f"listener {port} 127.0.0.1\nallow_anonymous {anonymous}\n")

    def listening():
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True

    with subprocess.Popen(["mosquitto", "-c", path], stderr=subprocess.DEVNULL) as process:
        try:
            await until(listening)
            yield port
        finally:
            process.kill()


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(notify, "GATHER", 0.02)
    monkeypatch.setattr(notify, "RETRY", (0.02, 0.02))


async def test_an_alarm_reaches_a_webhook_and_a_mailbox_while_another_target_hangs(tmp_path, quick):
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        async with webhook() as (hook, posts), mailbox() as (mail, letters):
            urls = [f"json://127.0.0.1:{deaf.getsockname()[1]}/?rto=600", hook, mail]
            keys = {"names": (NAME,), "loop": LEVELS, "notify": [{"url": url} for url in urls]}
            async with recording(tmp_path, **keys) as (station, records):
                station.take_samples([sample(pv=95.0, loop=NAME)])
                await until(lambda: posts and letters)
                assert records.problems == [], "the first target has not even timed out"
    assert posts[0]["type"] == "failure"
    for title, body in ((posts[0]["title"], posts[0]["message"]), (letters[0]["subject"], letters[0].get_content())):
        assert title == f"steadyloop on {socket.gethostname()}: {NAME}: high_high"
        assert f"High alarm on {NAME}: high_high. The PV reached 95 %" in body and "Medium" not in body
    assert letters[0].get_content_type() == "text/plain"


@needs("mosquitto", "mosquitto_sub")
async def test_mqtt_counts_as_sent_only_when_the_broker_takes_it(tmp_path):
    async with broker(tmp_path, "true") as port, broker(tmp_path, "false") as closed:
        urls = f"mqtt://127.0.0.1:{port}/plant/alarms?retain=yes", f"mqtt://127.0.0.1:{closed}/plant/alarms?rto=0.5"
        taken, refused = await asyncio.gather(*(delivery.deliver(url, delivery.Message("tank", NAME)) for url in urls))
        command = ["mosquitto_sub", "-h", "127.0.0.1", "-p", str(port), "-t", "plant/alarms", "-C", "1", "-W", "10"]
        assert subprocess.check_output(command, encoding="utf-8").splitlines() == ["tank", NAME]
    assert taken.failure is None and "refuses" in refused.failure


@pytest.mark.parametrize("others", [",left@example.com", "&cc=left@example.com,duty@example.com"])
async def test_a_refused_recipient_is_tried_again_and_nobody_gets_an_alarm_twice(tmp_path, quick, others):
    refused = {"left@example.com"}
    async with mailbox(refused) as (url, letters):
        keys = {"loop": LEVELS, "notify": [{"url": url + others}]}
        async with recording(tmp_path, **keys) as (station, records):
            station.take_samples([sample(pv=95.0)])
            [problem] = await until(lambda: records.problems)
        assert problem.endswith("refuses a recipient, with status 550; the other recipients have the message")
        assert b"example" not in (tmp_path / "state/notify.db").read_bytes()
        refused.clear()
        async with recording(tmp_path, **keys):
            await until(lambda: len(letters) > 1)
    assert [letter["to"] for letter in letters] == ["duty@example.com", "left@example.com"]


async def test_a_refused_recipient_neither_delays_nor_crowds_out_the_alarms_of_the_others(tmp_path, monkeypatch):
    got = []

    async def deliver(url, message):
        got.extend([message.body] if message and not message.reached else [])
        return delivery.Outcome("one is refused", "duty")

    for name, value in {"deliver": deliver, "GATHER": 0.02, "RETRY": (600, 600), "MAX_WAITING": 1}.items():
        monkeypatch.setattr(notify, name, value)
    keys = {"loop": {"alarms": {"high_high": 90, "low": 20}}, "notify": [{"url": "json://a", "priority": "low"}]}
    async with recording(tmp_path, names=("level", "flow"), **keys) as (station, _):
        station.take_samples([sample(pv=95.0)])
        await until(lambda: got)
        station.take_samples([sample(pv=15.0, loop="flow")])
        await until(lambda: got[1:])
    assert "flow: low" in got[1] and "high_high" not in got[1] and "could not be kept" not in got[1]


async def test_a_slow_target_has_the_whole_time_limit_and_a_failure_names_its_cause():
    async with webhook(delay=4.3) as (hook, _):  # Apprise by itself waits for 4 s
        urls = hook, f"{hook}?rto=0.1", f"json://127.0.0.1:{free_port()}"
        outcomes = await asyncio.gather(*(delivery.deliver(url, delivery.Message("a", "timed out")) for url in urls))
    causes = [None, "it does not take the message in time", "it refuses the connection"]
    assert [outcome.failure for outcome in outcomes] == causes


async def test_check_sends_a_test_and_names_each_failing_target_but_no_url(tmp_path):
    async with webhook() as (hook, posts):
        urls = [hook, hook.replace("/hook", "/s3cret"), "nosuchkind://s3cret"]
        path = write_config(tmp_path, notify=[{"url": url} for url in urls])
        result = await asyncio.to_thread(cli, "check", path, "--notify")
    assert [post["title"] for post in posts] == [f"plant on {socket.gethostname()}: test"]
    assert result.returncode == 2 and "notify[0] (json): a test message was sent" in result.stdout
    assert "notify[1]: it answers with HTTP status 404" in result.stderr and "notify[2]: its URL" in result.stderr
    assert "s3cret" not in result.stdout + result.stderr


@pytest.mark.parametrize("value", ["json://h/s3cret", ["json://h/s3cret"], [{"url": "h/s3cret"}]])
def test_a_wrong_section_is_refused_without_its_url(tmp_path, value):
    with pytest.raises(Exception, match="notify") as error:
        make_station(tmp_path, notify=value)
    assert "s3cret" not in str(error.value)


class Network:
    def __init__(self):
        self.down, self.got = set(), []

    async def deliver(self, url, message):
        if url in self.down:
            return delivery.Outcome("it cannot be reached")
        self.got += [(url, message)] if message else []
        return delivery.Outcome()


@pytest.fixture
def network(monkeypatch, quick):
    network = Network()
    monkeypatch.setattr(notify, "deliver", network.deliver)
    return network


async def test_messages_wait_through_an_outage_and_a_restart_and_come_once(tmp_path, network, caplog):
    keys = {"loop": LEVELS, "notify": [{"url": "json://s3cret"}, {"url": "json://all", "priority": "low"}]}
    network.down.add("json://s3cret")
    async with recording(tmp_path, **keys) as (station, records):
        station.take_samples([sample(pv=95.0)])
        [(_, message)] = await until(lambda: network.got)
        assert "High alarm" in message.body and "Medium alarm" in message.body
        assert records.problems == ["Messages cannot be sent to notify[0] (json): it cannot be reached"]
        assert b"steadyloop_notify_failing 1.0" in await records.metrics()
    network.down.clear(), network.got.clear()
    async with recording(tmp_path, **keys) as (station, records):
        station.take_samples([sample(pv=95.0)])
        await until(lambda: network.got)
        station.take_samples([sample(pv=85.0)] * 11)
        await until(lambda: len(network.got) == 3)
        assert records.problems == []
    assert sorted((url, message.kind) for url, message in network.got) == [
        ("json://all", "success"),
        ("json://s3cret", "failure"),
        ("json://s3cret", "success"),
    ]
    assert "s3cret" not in caplog.text and b"s3cret" not in (tmp_path / "state/notify.db").read_bytes()


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(
    ("names", "renamed", "expected"),
    [
        ("cb", {"c": "a"}, "c: high_high has cleared."),
        ("ab", {"a": "b", "b": "a"}, "b: high_high has cleared."),
        ("a", {"a": "b"}, "a (removed): high_high has been switched off."),
    ],
    ids=["new name", "swapped", "name of a removed loop"],
)
async def test_what_people_were_told_follows_a_loop_to_its_new_name(
    tmp_path, network, restart, names, renamed, expected
):
    async with AsyncExitStack() as stack:
        station, records = await stack.enter_async_context(recording(tmp_path, names="ab", **targets("x")))
        station.take_samples([sample(pv=95.0, loop="a")])
        await until(lambda: network.got)
        network.got.clear()
        if restart:
            await stack.aclose()
            station, records = await stack.enter_async_context(
                recording(tmp_path, renamed, names=names, **targets("x"))
            )
        else:
            edited, _ = make_station(tmp_path, names=names, **targets("x"))
            station.reload(edited.config, {name: edited.loops[name].settings for name in renamed}, renamed)
        for pv in (95.0, 50.0):
            station.take_samples([sample(pv=pv, loop=name) for name, then in renamed.items() if then == "a"] * 11)
            records.notifier._gather()
        await until(lambda: network.got)
    assert [line.split(" on ")[1] for _, got in network.got for line in got.body.splitlines()] == [expected]


async def test_what_waits_for_a_wrong_url_goes_to_the_mended_one(tmp_path, network):
    network.down.add("json://wrong")
    async with recording(tmp_path, loop=LEVELS, notify=[{"url": "json://wrong"}]) as (station, records):
        station.take_samples([sample(pv=95.0)])
        await until((tmp_path / "state/notify.db").exists)
        station.reload(make_station(tmp_path, loop=LEVELS, notify=[{"url": "json://right"}])[0].config, {})
        [(url, message)] = await until(lambda: network.got)
        assert (url, message.kind, records.problems) == ("json://right", "failure", [])


def targets(names):
    return {"loop": LEVELS, "notify": [{"url": f"json://{name}"} for name in names]}


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(
    ("before", "after", "told"),
    [
        ("aB", "B", "B"),
        ("B", "aB", "B"),
        ("aB", "Ba", "B"),
        ("aB", "ca", "c"),
        ("aBC", "dae", "de"),
        ("BC", "Cd", "Cd"),
    ],
)
async def test_what_waits_follows_its_target_through_an_edit_of_the_list(
    tmp_path, network, restart, before, after, told
):
    """Those in capitals are down until the edit."""

    async def alarms_told(station):
        network.down.clear(), network.got.clear()
        station.take_samples([sample(pv=50.0)] * 11)
        await until(lambda: sum("has cleared" in message.body for _, message in network.got) == len(after))
        return "".join(sorted(url[-1] * message.body.count("High alarm") for url, message in network.got))

    network.down = {"json://B", "json://C"}
    async with recording(tmp_path, **targets(before)) as (station, records):
        station.take_samples([sample(pv=95.0)])
        await until(lambda: (tmp_path / "state/notify.db").exists() and len(network.got) == before.count("a"))
        if not restart:
            station.reload(make_station(tmp_path, **targets(after))[0].config, {})
            assert "B" not in after or f"notify[{after.index('B')}]" in records.problems[0]
            assert await alarms_told(station) == told
            return
    async with recording(tmp_path, **targets(after)) as (station, _):
        assert await alarms_told(station) == told


async def test_what_waits_in_format_1_names_no_target_and_goes_to_all(tmp_path, network):
    (tmp_path / "state").mkdir()
    with closing(sqlite3.connect(tmp_path / "state/notify.db")) as db:
        db.executescript((Path(__file__).parent / "format1/notify.sql").read_text())
    async with recording(tmp_path, **targets("ab")):
        await until(lambda: sum("has cleared" in message.body for _, message in network.got) == 2)
    for url in ("json://a", "json://b"):
        text = "".join(message.body for to, message in network.got if to == url)
        assert text.count("High alarm on level") == text.count("3 more could not be kept") == 1


async def test_a_long_outage_keeps_a_bounded_number_and_the_urgent_first(tmp_path, network):
    names = [f"tank{number}" for number in range(150)]
    async with recording(tmp_path, names=names, loop=LEVELS, notify=[{"url": "json://a", "priority": "low"}]) as rig:
        rig[0].take_samples([sample(pv=95.0, loop=name) for name in names])
        [(_, message)] = await until(lambda: network.got)
    assert message.body.count("High alarm") == notify.MAX_LINES and "Medium alarm" not in message.body
    assert "And 180 more" in message.body and "100 more could not be kept" in message.body


async def test_a_flood_is_summed_up(tmp_path, network, monkeypatch):
    monkeypatch.setattr(notify, "FLOOD_PAUSE", 0.5)
    names = [f"tank{number}" for number in range(15)]
    async with recording(tmp_path, names=names, loop=LEVELS, notify=[{"url": "json://a"}]) as (station, _):
        for count, name in enumerate(names, 1):
            station.take_samples([sample(pv=95.0, loop=name)])
            await (until(lambda n=count: len(network.got) == n) if count <= notify.FLOOD else asyncio.sleep(0.03))
        await until(lambda: "tank14" in network.got[-1][1].body)
    assert len(network.got) < 14 and sum(message.body.count("High alarm") for _, message in network.got) == 15


@pytest.mark.parametrize(("stop", "told"), [(None, True), ("unplanned, with no last write", True), ("", False)])
async def test_only_a_restart_that_was_not_planned_is_told(tmp_path, network, stop, told):
    for run in range(2):
        async with recording(tmp_path, loop=LEVELS, notify=[{"url": "json://a"}]) as (station, _):
            station.record(Change(time.time(), SCAN, "", "start"))
            if run:
                station.take_samples([sample(pv=95.0)])
                await until(lambda: any("high_high" in message.body for _, message in network.got))
            elif stop is not None:
                station.record(Change(time.time(), SCAN, "", "stop", new=stop))
    assert sum("not planned" in message.body for _, message in network.got) == told


def test_an_export_holds_no_url_of_a_target_but_that_of_a_device(tmp_path):
    points = {key: LOOP[key] | {"device": "plc", "node": f"ns=2;s={key}"} for key in ("pv", "output")}
    path = write_config(tmp_path, loop=points)
    text = path.read_text() + (
        "devices: {plc: {driver: opcua, url: 'opc.tcp://127.0.0.1:4841'}}\n"
        "notify:\n  - url: json://h/s3cret\n  # - {url: 'ntfy://s3cret-too'}\n"
    )
    path.write_text(text)
    exported = without_secrets(text, load_config(path).config)
    assert "s3cret" not in exported and "opc.tcp://127.0.0.1:4841" in exported and "NOTIFY_0_URL" in exported
