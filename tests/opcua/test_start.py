import pytest
from asyncua import ua

from tests.opcua.served import USERS, serving, tanks

LOOPS = tanks(level={"tuning": None, "gains": {"kp": -1, "ki": -0.1}})


async def test_without_a_certificate_only_a_server_with_no_users_starts(tmp_path):
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "certificates").write_text("in the way")
    async with serving(tmp_path, LOOPS) as served, served.client() as client:
        assert [endpoint.SecurityMode for endpoint in await client.get_endpoints()] == [ua.MessageSecurityMode.None_]
    with pytest.raises(OSError, match=r"cannot write .*opcua\.key"):
        await serving(tmp_path, LOOPS, users=USERS).__aenter__()


async def test_stopping_ends_every_connection_subscription_and_request(tmp_path):
    async with serving(tmp_path, LOOPS) as served:  # which checks that no task is left
        client = served.client()
        await client.connect_sessionless()
        await client.create_session()
        await client.activate_session()
        asked = ua.CreateSubscriptionRequest()
        await client.uaclient.protocol.send_request(asked, 30)
        assert await client.put("level.RetuneRequest", True) == "Good"
    with pytest.raises((ConnectionError, ua.UaError)):
        await client.get("level.PV")
    await client.disconnect()
