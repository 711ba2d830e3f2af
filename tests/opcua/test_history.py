"""HistoryRead, against the scans that the station saw."""

from datetime import UTC, datetime, timedelta

import pytest
import pytest_asyncio
from asyncua import ua

from steadyloop.terms.signals import MODES
from steadyloop.uaserver import limits
from tests.opcua.served import BOTH, names, node_id, tanks, values
from tests.support import until

pytestmark = pytest.mark.asyncio(loop_scope="module")

LOOPS = tanks(level={"simulation": {"noise": 0.01}})
NEVER, TICK = ua.get_win_epoch(), timedelta(microseconds=1)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def scans(served):
    """Some on the disk and some not yet, with a bad PV in the middle. More scans stand before and after them."""
    seen = []
    served.bench.station.on_samples.append(seen.extend)
    for fault in ("none", "nan", "none", None):
        if fault:
            served.fault("level", fault)
        goal = len(seen) + 7
        await until(lambda: len(seen) >= goal)  # noqa: B023
        if fault:
            await served.records.history.flush()
    return seen[1:-1]


def at(sample):
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=round(sample.time * 1e6))


async def page(client, details, point=None, node="level.PV", timestamps=BOTH, release=False, **fields):
    item = ua.HistoryReadValueId(node_id(node), ContinuationPoint=point, **fields)
    answer = await client.send("HistoryRead", details, timestamps, release, [item])
    return answer if isinstance(answer, str) else answer.Results[0]


def raw(start=NEVER, end=NEVER, count=0, bounds=False):
    return ua.ReadRawModifiedDetails(False, start, end, count, bounds)


async def pages(client, details, **options):
    results = [await page(client, details, **options)]
    while point := results[-1].ContinuationPoint:
        results.append(await page(client, details, point, **options))
    return [result.HistoryData.DataValues for result in results]


async def times(client, *details):
    return [data.SourceTimestamp for each in await pages(client, raw(*details)) for data in each]


@pytest.mark.parametrize("path", ["PV", "Setpoint", "Output", "State", "Mode"])
async def test_each_scan_comes_once_in_either_direction_and_in_pages(client, scans, monkeypatch, path):
    monkeypatch.setattr(limits, "VALUES_PER_HISTORY_READ", 4)
    expected = [MODES.index(scan.mode) if path == "Mode" else getattr(scan, path.lower()) for scan in scans]
    for step in (1, -1):
        start, end = (at(scans[0]), at(scans[-1]))[::step]
        data = [each for page in await pages(client, raw(start, end), node=f"level.{path}") for each in page]
        assert values(data) == expected[::step]
        assert names(data) == ["BadDeviceFailure" if value is None else "Good" for value in values(data)]
    assert {"hold", "control"} <= {scan.state for scan in scans}


async def test_one_time_and_a_count_give_that_many_and_no_more(client, scans, monkeypatch):
    moments = list(map(at, scans))
    assert list(map(len, await pages(client, raw(end=moments[-1], count=5)))) == [5]
    monkeypatch.setattr(limits, "VALUES_PER_HISTORY_READ", 2)
    assert await times(client, NEVER, moments[-1], 5) == moments[::-1][:5]
    assert await times(client, moments[0], NEVER, 5) == moments[:5]


async def test_one_time_or_a_count_alone_is_enough(client, scans):
    moments = list(map(at, scans))
    assert (await times(client, moments[0]))[: len(moments)] == moments
    assert (await times(client, NEVER, moments[-1]))[: len(moments)] == moments[::-1]
    newest = [data.SourceTimestamp for data in await client.node("level.PV").read_raw_history(numvalues=3)]
    assert len(newest) == 3 and newest == sorted(newest, reverse=True) and newest[0] > moments[-1]


async def test_two_times_and_a_count_give_pages_of_that_size(client, scans):
    assert list(map(len, await pages(client, raw(at(scans[0]), at(scans[9]), 5)))) == [5, 5]


async def test_a_value_is_found_at_the_instant_that_a_read_gave(client, scans):
    moments = list(map(at, scans))
    for _ in range(30):
        await until(lambda: client.data("level.PV"))
        moments.append((await client.data("level.PV")).SourceTimestamp)
    for moment in set(moments):
        assert await times(client, moment, moment) == [moment]
        whole_milliseconds = moment - moment.microsecond % 1000 * TICK
        assert await times(client, whole_milliseconds, whole_milliseconds) == [moment]
        assert await times(client, moment + TICK, moment + TICK) == []


async def test_bounds_are_the_values_at_or_beyond_each_time(client, scans):
    moments = list(map(at, scans))
    assert await times(client, moments[2], moments[5], 0, True) == moments[2:6]
    assert await times(client, moments[2] + TICK, moments[5] + TICK, 0, True) == moments[2:7]
    assert await times(client, moments[5] - TICK, moments[2] - TICK, 0, True) == moments[5:0:-1]
    long_ago = await page(client, raw(datetime(2001, 1, 1, tzinfo=UTC), datetime(2002, 1, 1, tzinfo=UTC), 0, True))
    assert (long_ago.StatusCode.name, long_ago.HistoryData.DataValues) == ("GoodNoData", [])


async def test_pages_fit_the_clients_largest_message(served, scans):
    client = served.client()
    client.max_messagesize = 8192
    details, item = raw(at(scans[0]), at(scans[-1])), ua.HistoryReadValueId(node_id("level.State"))
    async with client:
        results = (await client.send("HistoryRead", details, BOTH, False, [item] * 50)).Results
        rest = await page(client, details, results[0].ContinuationPoint, "level.State")
    assert values(results[0].HistoryData.DataValues + rest.HistoryData.DataValues) == [s.state for s in scans]


async def test_a_continuation_point_is_for_one_use_on_its_node_in_its_session(client, served, scans):
    details = raw(at(scans[0]), at(scans[-1]), 2)
    used, released, misplaced, foreign = [(await page(client, details)).ContinuationPoint for _ in range(4)]
    assert (
        names([await page(client, details, used), await page(client, details, released, release=True)]) == ["Good"] * 2
    )
    async with served.client() as other:
        results = [await page(other, details, foreign), await page(client, details, misplaced, "level.Output")]
    results += [await page(client, details, point) for point in (used, released, b"x")]
    assert set(names(results)) == {"BadContinuationPointInvalid"}


async def test_what_cannot_be_read_has_its_code(client, scans):
    start, good = at(scans[0]), raw(at(scans[0]), count=1)
    for details in (raw(), None):
        assert (await page(client, details)).StatusCode.name == "BadHistoryOperationInvalid"
    for details in (
        ua.ReadProcessedDetails(),
        ua.ReadAtTimeDetails(),
        ua.ReadEventDetails(),
        ua.ReadRawModifiedDetails(True),
    ):
        assert (await page(client, details)).StatusCode.name == "BadHistoryOperationUnsupported"
    assert (await page(client, good, node="level.Gains.Kp")).StatusCode.name == "BadHistoryOperationUnsupported"
    assert (await page(client, good, node="nothing")).StatusCode.name == "BadNodeIdUnknown"
    assert (await page(client, good, IndexRange="x")).StatusCode.name == "BadIndexRangeInvalid"
    assert names((await page(client, good, IndexRange="0")).HistoryData.DataValues) == ["BadIndexRangeNoData"]
    assert {await page(client, good, timestamps=asked) for asked in (3, 4, 9)} == {"BadTimestampsToReturnInvalid"}
    (data,) = (await page(client, good, timestamps=ua.TimestampsToReturn.Server)).HistoryData.DataValues
    assert (data.SourceTimestamp, data.ServerTimestamp) == (None, start)
