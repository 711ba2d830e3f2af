"""With users, against clients that do not cooperate."""

import asyncio
import time

import pytest
from asyncua import ua
from asyncua.crypto import security_policies as policies
from asyncua.crypto.uacrypto import der_from_x509, encrypt_rsa15, encrypt_rsa_oaep
from asyncua.ua import ObjectIds, uaerrors

from steadyloop.records.entries import Search
from steadyloop.station import access
from steadyloop.station.access.certificates import made_identity
from steadyloop.uaserver import limits
from tests.opcua.served import USERS, names, notified, tanks, values
from tests.support import until

pytestmark = pytest.mark.asyncio(loop_scope="module")

LOOPS = tanks(level={}, open={})
KEYS = {"users": USERS}
DENIED = "BadUserAccessDenied"


@pytest.fixture(autouse=True)
def _quick_failures(monkeypatch):
    monkeypatch.setattr(access, "FAILURE_DELAY", 0.1)


async def test_every_endpoint_encrypts(served):
    endpoints = await served.client().connect_and_get_server_endpoints()
    assert [endpoint.SecurityMode for endpoint in endpoints] == [ua.MessageSecurityMode.SignAndEncrypt] * 3


@pytest.mark.parametrize(
    "policy",
    [
        policies.SecurityPolicyBasic256Sha256,
        policies.SecurityPolicyAes128Sha256RsaOaep,
        policies.SecurityPolicyAes256Sha256RsaPss,
    ],
)
async def test_each_policy_logs_in_and_renews_its_channel(served, policy):
    async with await served.encrypted("operator", policy=policy) as client:
        await client.open_secure_channel(renew=True)
        client.uaclient.revolve_security_token()
        assert await client.put("open.Setpoint", 51.0) == "Good"


async def test_a_client_that_renews_and_then_only_listens_is_sent_no_expired_token(served):
    """open62541 closes the channel on one."""
    client = await served.encrypted()
    client.secure_channel_timeout = 1000
    async with client.session():
        await client.subscribe(interval=1300)
        waiting, keys = client.send("Publish"), client.uaclient.protocol._connection
        first = keys.security_token.TokenId
        await client.open_secure_channel(renew=True)
        assert notified(await waiting) == []
        assert keys.security_token.TokenId == first + 1  # asyncua changes over when it sends, or when the server does
        assert await client.get("level.Setpoint") == 50


@pytest.mark.parametrize(
    ("user", "operates", "tunes"), [(None, 0, 0), ("viewer", 0, 0), ("operator", 1, 0), ("engineer", 1, 1)]
)
async def test_each_role_may_do_its_own_part_and_is_shown_so(served, user, operates, tunes):
    async with await served.encrypted(user) as client:
        assert await client.get("open.Status") == "ok"
        writes = [
            ("Setpoint", 50.5, operates),
            ("Mode", 1, operates),
            ("Alarms.Acknowledged", False, operates),
            ("Limits.Output", 16.0, tunes),
            ("Gains.Kd", 0.0, tunes),
            ("RetuneRequest", False, tunes),
        ]
        for path, value, allowed in writes:
            assert await client.put(f"open.{path}", value) == ("Good" if allowed else DENIED)
            assert (ua.AccessLevel.CurrentWrite in await client.node(f"open.{path}").get_user_access_level()) == allowed
        calls = [
            *[(name, (), tunes) for name in ("Retune", "Preview", "Revert", "Gains.Restore")],
            ("BumpTest.Start", (0.0, 0.0, 0.0), tunes),
            *[(name, (), operates) for name in ("BumpTest.Stop", "Alarms.Acknowledge")],
        ]
        for path, arguments, allowed in calls:
            assert (await client.call(f"open.{path}", *arguments) != DENIED) == allowed
            shown = await client.node(f"open.{path}").read_attribute(ua.AttributeIds.UserExecutable)
            assert shown.Value.Value == allowed


async def test_a_denied_trigger_or_acknowledgement_is_audited_under_its_user(served):
    async with await served.encrypted("viewer") as client:
        assert await client.put("level.RetuneRequest", True) == DENIED
        acknowledge = ua.NodeId(ObjectIds.AcknowledgeableConditionType_Acknowledge)
        with pytest.raises(uaerrors.BadUserAccessDenied):
            await client.node("level.Alarms.BadPv").call_method(acknowledge, b"", ua.LocalizedText(""))
        with pytest.raises(uaerrors.BadUserAccessDenied):
            await client.node("level.Alarms.BadPv").call_method(
                ua.NodeId(ObjectIds.ShelvedStateMachineType_TimedShelve), 1e3
            )
    entries = await served.records.audit.query(Search("level", kinds=["refusal"]), 3)
    assert {(entry.who, entry.door, entry.what) for entry in entries} == {
        ("viewer", "opcua", "retune"),
        ("viewer", "opcua", "acknowledge"),
        ("viewer", "opcua", "shelve"),
    }


@pytest.mark.parametrize(("user", "password"), [("admin", "x"), ("Admin", "x"), ("engineer", "viewer password")])
async def test_a_wrong_login_is_slow_and_leaves_no_usable_session(served, user, password):
    async with (await served.encrypted()).channel() as client:
        await client.create_session()
        start = time.monotonic()
        with pytest.raises(uaerrors.BadUserAccessDenied):
            await client.activate_session(user, password)
        assert time.monotonic() - start > 0.09
        with pytest.raises(uaerrors.BadSessionNotActivated):
            await client.put("level.Setpoint", 51.0)


async def test_a_failed_change_of_user_keeps_the_old_role(served):
    async with await served.encrypted("viewer") as client:
        with pytest.raises(uaerrors.BadUserAccessDenied):
            await client.activate_session("engineer", "guess")
        assert await client.put("open.Setpoint", 50.0) == DENIED
        await client.activate_session("operator", "operator password")
        assert await client.put("open.Setpoint", 50.0) == "Good"


async def test_others_are_served_while_a_login_waits(served, monkeypatch):
    checking, go = asyncio.Event(), asyncio.Event()

    async def slow_check(*_):
        checking.set()
        return await go.wait()

    async with await served.encrypted() as reader:
        monkeypatch.setattr(served.access, "_check", slow_check)
        client = await served.encrypted("viewer")
        login = asyncio.create_task(client.connect())
        await checking.wait()
        assert await reader.get("level.Setpoint") == 50
        go.set()
        await login
        await client.disconnect()


@pytest.mark.parametrize("shows_a_certificate", [False, True])
async def test_a_plain_channel_gets_no_session(served, shows_a_certificate):
    client = served.client()
    if shows_a_certificate:  # which a plain channel may carry, and which proves nothing
        client.security_policy.host_certificate = der_from_x509(served.identities["web"].chain[0])
        client.security_policy.Mode = ua.MessageSecurityMode.Sign
        await client.connect_socket()
        await client.send_hello()
        asked = ua.OpenSecureChannelParameters(SecurityMode=ua.MessageSecurityMode.None_, RequestedLifetime=60_000)
        await client.uaclient.open_secure_channel(asked)
    else:
        await client.connect_sessionless()
    try:
        with pytest.raises(uaerrors.BadSecurityModeInsufficient):
            await client.uaclient.create_session(ua.CreateSessionParameters())
        with pytest.raises(uaerrors.BadSessionIdInvalid):
            await client.activate_session("engineer", "engineer password")
        with pytest.raises(uaerrors.BadSessionIdInvalid):
            await client.put("level.Setpoint", 51.0)
    finally:
        client.disconnect_socket()


async def test_a_channel_that_only_signs_is_refused(served):
    client = await served.encrypted("engineer", mode=ua.MessageSecurityMode.Sign)
    with pytest.raises((ua.UaError, ConnectionError)):
        await client.connect()


async def test_no_password_is_readable_on_the_wire(served, monkeypatch):
    received, feed = bytearray(), asyncio.StreamReader.feed_data
    monkeypatch.setattr(asyncio.StreamReader, "feed_data", lambda self, data: received.extend(data) or feed(self, data))
    async with await served.encrypted("engineer"):
        pass
    assert b"Basic256Sha256" in received and b"engineer" not in received


async def test_a_stolen_token_gives_no_hold_on_the_session(served):
    async with await served.encrypted("engineer") as owner:
        token = owner.uaclient.protocol.authentication_token
        assert len(token.Identifier) == 32
        for thief in (served.client(), await served.encrypted()):
            async with thief.channel():
                with pytest.raises(uaerrors.BadSessionIdInvalid):
                    await thief.resume(owner)
                with pytest.raises(uaerrors.BadSecureChannelIdInvalid):
                    await thief.put("level.Setpoint", 51.0)
        assert await owner.get("level.Setpoint") == 50


async def test_a_certificate_or_a_weakly_encrypted_password_is_no_login(served, tmp_path):
    own = made_identity(tmp_path, "user", [])
    async with (await served.encrypted()).channel() as client:
        await client.create_session()
        client.user_private_key = own.key
        with pytest.raises(uaerrors.BadIdentityTokenRejected):
            await client.activate_session(certificate=own.chain[0])

        def weak(params, *_):
            secret = ua.ua_binary.Primitives.Bytes.pack(b"engineer password" + client._server_nonce)
            sealed = encrypt_rsa15(served.identities["opcua"].chain[0].public_key(), secret)
            algorithm = "http://www.w3.org/2001/04/xmlenc#rsa-1_5"
            params.UserIdentityToken = ua.UserNameIdentityToken("username", "engineer", sealed, algorithm)

        client._add_user_auth = weak
        with pytest.raises(uaerrors.BadUserAccessDenied):
            await client.activate_session("engineer")


async def test_not_even_an_engineer_changes_the_address_space(served):
    async with await served.encrypted("engineer") as client:
        with pytest.raises(uaerrors.BadUserAccessDenied):
            await client.nodes.objects.add_variable(2, "Planted", 1.0)
        with pytest.raises(uaerrors.BadUserAccessDenied):
            await client.delete_nodes([client.node("level.PV")])
    async with served.client().channel() as stranger:
        with pytest.raises(uaerrors.BadUserAccessDenied):
            await stranger.uaclient.register_server(ua.RegisteredServer("urn:x", ServerNames=[ua.LocalizedText("x")]))


async def test_a_subscription_belongs_to_its_session(served):
    async with await served.encrypted("operator") as owner, await served.encrypted() as other:
        number = (await owner.create_subscription(100, None)).subscription_id
        assert [code.name for code in await other.uaclient.delete_subscriptions([number])] == [
            "BadSubscriptionIdInvalid"
        ]
        (moved,) = await other.uaclient.transfer_subscriptions(ua.TransferSubscriptionsParameters([number]))
        assert moved.StatusCode.name == "BadSubscriptionIdInvalid"
        assert [code.name for code in await owner.uaclient.delete_subscriptions([number])] == ["Good"]


async def test_a_session_moves_to_a_new_channel_only_with_its_certificate_its_user_and_its_nonce(served, tmp_path):
    async with (await served.encrypted()).session("operator") as first:
        pass
    other = await served.encrypted()
    own, server = made_identity(tmp_path, "other", []), served.identities["opcua"]
    other.security_policy = type(other.security_policy)(
        server.chain[0], own.chain[0], own.key, other.security_policy.Mode
    )
    other.uaclient.set_security(other.security_policy)
    for client, user in ((other, "operator"), (await served.encrypted(), "engineer")):
        async with client.channel():
            with pytest.raises(uaerrors.BadSessionIdInvalid):
                await client.resume(first, user)
    async with (await served.encrypted()).channel() as second:
        await second.resume(first, "operator")
        assert await second.put("open.Setpoint", 50.0) == "Good"
        async with (await served.encrypted()).channel() as replay:
            with pytest.raises(uaerrors.BadSessionIdInvalid):
                await replay.resume(first, "operator")
        assert await second.send("ActivateSession") == "BadApplicationSignatureInvalid"


async def test_a_user_takes_a_subscription_over_from_another_session(served):
    async with (await served.encrypted()).session("operator") as old:
        number = await old.subscribe()
        await old.monitor(number, "level.Setpoint")
        await old.news()
        async with await served.encrypted("operator") as new:
            (moved,) = (await new.send("TransferSubscriptions", [number], True)).Results
            assert (moved.StatusCode.name, moved.AvailableSequenceNumbers) == ("Good", [1])
            assert values(notified(await new.news())) == [50]
            (change,) = (await old.news()).NotificationMessage.NotificationData
            assert change.Status.name == "GoodSubscriptionTransferred"


async def test_a_transfer_keeps_to_the_bound_on_event_items(served, monkeypatch):
    monkeypatch.setattr(limits, "EVENT_ITEMS_PER_SESSION", 1)
    async with await served.encrypted("operator") as old, await served.encrypted("operator") as new:
        subscriptions = [await client.create_subscription(1000, None) for client in (old, new)]
        for subscription in subscriptions:
            await subscription.subscribe_events(evtypes=ObjectIds.AlarmConditionType)
        moved = await new.send("TransferSubscriptions", [each.subscription_id for each in subscriptions], False)
        assert names(moved.Results) == ["BadTooManyMonitoredItems", "Good"]


@pytest.mark.parametrize(("delete", "code"), [(False, "Good"), (True, "BadSubscriptionIdInvalid")])
async def test_a_closed_session_leaves_its_subscriptions_if_it_asks_to(served, delete, code):
    async with (await served.encrypted()).session("operator") as old:
        number = await old.subscribe()
        await old.send("CloseSession", DeleteSubscriptions=delete)
    async with await served.encrypted("operator") as new:
        assert names((await new.send("TransferSubscriptions", [number], False)).Results) == [code]


async def test_a_session_needs_a_nonce_and_the_certificate_of_its_channel(served):
    async with (await served.encrypted()).channel() as client:
        own, foreign = client.security_policy.host_certificate, client.security_policy.peer_certificate
        assert await client.send("CreateSession", ClientNonce=b"1", ClientCertificate=own) == "BadNonceInvalid"
        assert (
            await client.send("CreateSession", ClientNonce=bytes(32), ClientCertificate=foreign)
            == "BadSecurityChecksFailed"
        )


async def test_an_encrypted_password_must_carry_the_last_nonce(served):
    async with (await served.encrypted()).channel() as client:
        await client.create_session()

        def seal_with(nonce):
            secret = ua.ua_binary.Primitives.Bytes.pack(b"engineer password" + nonce)
            sealed = encrypt_rsa_oaep(served.identities["opcua"].chain[0].public_key(), secret)
            token = ua.UserNameIdentityToken(
                "username", "engineer", sealed, "http://www.w3.org/2001/04/xmlenc#rsa-oaep"
            )
            client._add_user_auth = lambda params, *_: setattr(params, "UserIdentityToken", token)

        seal_with(bytes(32))
        with pytest.raises(uaerrors.BadUserAccessDenied):
            await client.activate_session("engineer")
        seal_with(client._server_nonce)
        await client.activate_session("engineer")
        assert await client.put("open.Limits.Output", 17.0) == "Good"


async def test_onlookers_cannot_keep_a_user_out(served, monkeypatch):
    monkeypatch.setattr(limits, "ANONYMOUS_SESSIONS", 1)
    async with await served.encrypted():
        with pytest.raises(uaerrors.BadTooManySessions):
            await (await served.encrypted()).connect()
        async with await served.encrypted("operator") as operator:
            await until(lambda: operator.get("level.PV"))


async def test_where_a_login_is_required_anonymous_gets_no_session(served, monkeypatch):
    required = served.bench.station.config.opcua.model_copy(update={"require_login": True})
    monkeypatch.setattr(served.access, "_server", lambda door: required)
    client = await served.encrypted()
    with pytest.raises(uaerrors.BadIdentityTokenRejected):
        await client.connect()
