"""What the Modbus drivers do when the link or the device fails."""

import asyncio
import socket
import threading
import time

import pytest

from steadyloop import Fault
from steadyloop_drivers.outage import Outage
from tests.drivers.devices import Unit, causes, good, holding
from tests.support import until


@pytest.mark.parametrize(
    ("trouble", "words"),
    [
        ("silent", "no reply"),
        ("closing", "no "),
        ("garbage", "garbled"),
        ("cut", "garbled"),
        ("short", "garbled"),
        ("stranger", "garbled"),
        (4, "device failure"),
        (6, "busy"),
        (11, "does not answer the gateway"),
    ],
)
async def test_trouble_has_one_cause_and_ends_by_itself(wire, unit, opened, trouble, words):
    driver = opened(wire.device())
    read, write = driver.reader([holding(0, "uint32"), holding(2)]), driver.writer([holding(9)])
    before = await good(read)
    unit.trouble = trouble
    (cause,) = await causes(read, 0.1)
    assert words in cause
    assert await write([1]) == [Fault(cause, answered=trouble in (4, 6))]
    unit.trouble = None
    assert await good(read) == before


@pytest.mark.parametrize("code", [4, 5, 6, 10, 11])
async def test_a_refusal_costs_only_its_own_scan(wire, unit, opened, code):
    read = opened(wire.device(timeout=10)).reader([holding(0)])
    unit.troubles = pattern = [None, code, None, code, code, None, None]
    for trouble in list(pattern):
        (value,) = await read()
        assert isinstance(value, Fault) if trouble else value == 100
        await asyncio.sleep(0.05)


async def test_a_busy_device_is_asked_in_every_scan(gateway, unit, opened):
    read = opened(gateway.device(timeout=10)).reader([holding(0), holding(1)])
    unit.trouble = 6
    await causes(read, 0.3)
    unit.trouble, unit.requests = None, []
    assert await read() == [100, 101] and unit.requests == [(3, 0, 2)]


async def test_absent_at_start_then_gone_and_back(wire, opened):
    await wire.stop()
    read = opened(wire.device()).reader([holding(0)])
    for _ in range(2):
        (cause,) = await causes(read, 0.1)
        assert "no connection" in cause or "is missing" in cause
        await wire.start()
        assert await good(read) == [100]
        await wire.stop()


async def test_a_restart_between_two_scans_costs_a_fault_and_no_write(wire, unit, opened):
    driver = opened(wire.device())
    read = driver.reader([holding(0)])
    await good(read)
    await wire.stop()
    await wire.start()
    await asyncio.sleep(0.05)
    assert isinstance((await driver.writer([holding(0)])([5]))[0], Fault)
    assert await good(read) == [100] and not unit.writes


async def test_a_dead_device_costs_one_time_out_for_all_that_waits(wire, unit, opened):
    driver = opened(wire.device())
    points = [holding(1000 * i) for i in range(10)]
    await good(driver.reader(points))
    unit.trouble, unit.requests = "silent", []
    results = await asyncio.gather(driver.reader(points)(), driver.writer(points)([1] * 10))
    assert all(isinstance(fault, Fault) for faults in results for fault in faults)
    unit.trouble = None
    assert await good(driver.reader(points[:1])) == [100]
    assert not unit.writes and all(address == 0 for _, address, _ in unit.requests)


@pytest.mark.parametrize(
    ("delays", "neighbour"), [([0.15], False), ([0.4], True), ([0.3, 0.12, 0.05], True), ([0.12] * 3, False)]
)
async def test_a_late_reply_is_never_taken_for_the_next(wire, unit, opened, delays, neighbour):
    keys = {"timeout": 0.1} | ({"shared_connection": True} if hasattr(wire, "port") else {})
    wire.units[2] = Unit(7)
    driver = opened(wire.device(**keys))
    readers = {100 + address: driver.reader([holding(address)]) for address in range(3)}
    if neighbour:
        readers[7] = opened(wire.device(unit=2, **keys)).reader([holding(0)])
    for read in readers.values():
        await good(read)
    right = wrong = rounds = 0
    while unit.delays or right < 12 or not wrong:
        if not (wrong or unit.delays):  # on a busy computer, a late reply may still beat its time-out
            unit.delays, rounds = list(delays), rounds + 1
            assert rounds < 10
        for expected, read in readers.items():
            (value,) = await read()
            assert isinstance(value, Fault) or value == expected
            right, wrong = (right + 1, wrong) if value == expected else (0, wrong + 1)
        await asyncio.sleep(0.002)


@pytest.mark.parametrize(("backlog", "delay"), [(3, 0.02), (2, 0.06)])
async def test_a_unit_that_wakes_and_answers_its_whole_backlog(bus, unit, opened, backlog, delay):
    driver = opened(bus.device(timeout=0.3))
    readers = {100 + address: driver.reader([holding(address)]) for address in (0, 2, 4)}
    await good(readers[100])
    bus.backlog, unit.delays = backlog, [delay] * 8
    while unit.delays:
        for expected, read in readers.items():
            (value,) = await read()
            assert value == expected or (isinstance(value, Fault) and not value.answered)
        await asyncio.sleep(0.002)


async def test_a_slow_unit_that_was_absent_is_found_among_quick_ones(bus, opened):
    quick, slow = (opened(bus.device(unit=n, timeout=0.3)).reader([holding(0)]) for n in (1, 2))
    await good(quick)
    await causes(slow, 0.1)
    late = bus.units[2] = Unit(7)
    late.delays = [0.1] * 20
    assert await good(slow) == [7] and len(late.requests) < 7


async def test_a_dead_unit_leaves_the_line_to_the_others(wire, unit, opened):
    keys = {"shared_connection": True} if hasattr(wire, "port") else {}
    dead = wire.units[2] = Unit(7)
    alive, other = (opened(wire.device(unit=n, **keys)).reader([holding(0)]) for n in (1, 2))
    await good(alive)
    dead.trouble = "silent"
    for _ in range(40):
        assert isinstance((await other())[0], Fault)
        await good(alive)
        await asyncio.sleep(0.01)
    assert len(dead.requests) < 20
    dead.trouble = None
    assert await good(other) == [7]


async def test_a_write_cancelled_in_the_queue_is_never_sent(wire, unit, opened):
    driver = opened(wire.device(timeout=10))
    read = driver.reader([holding(0)])
    unit.delays = [0.1]
    on_the_wire = asyncio.create_task(driver.reader([holding(1)])())
    await until(lambda: unit.requests)
    waiting = asyncio.create_task(driver.writer([holding(0)])([5]))
    await asyncio.sleep(0)
    for task in (waiting, on_the_wire):
        task.cancel()
    assert await read() == [100]
    assert waiting.cancelled() and on_the_wire.cancelled() and not unit.writes


async def test_a_cancel_that_lands_with_the_reply_is_not_lost(gateway, opened):
    read = opened(gateway.device(timeout=10)).reader([holding(0)])

    async def scan():
        while True:
            await read()

    for rounds in range(30):
        task = asyncio.create_task(scan())
        for _ in range(rounds):
            await asyncio.sleep(0)
        task.cancel()
        await asyncio.wait([task], timeout=10)
        assert task.cancelled()


async def test_closing_ends_a_wait_at_once(wire, unit, opened):
    unit.trouble = "silent"
    driver = opened(wire.device(timeout=600))
    read = driver.reader([holding(0)])
    waiting = [asyncio.create_task(read()) for _ in range(2)]
    await until(lambda: unit.requests)
    async with asyncio.timeout(10):
        await driver.close()
        assert all(isinstance(fault, Fault) for (fault,) in [*await asyncio.gather(*waiting), await read()])
    await until(lambda: all(thread.name != "steadyloop-driver" for thread in threading.enumerate()))


async def test_a_write_given_up_on_resets_the_connection(gateway, unit, opened):
    """A plain close would leave the kernel to deliver the write when the cable is back."""
    write = opened(gateway.device()).writer([holding(0)])
    await good(write, [1])
    unit.trouble, gateway.resets = "silent", 0
    assert isinstance((await write([2]))[0], Fault)
    await until(lambda: gateway.resets)


async def test_a_reply_that_waited_out_a_suspension_is_not_used(gateway, unit, opened):
    read = opened(gateway.device(timeout=0.05)).reader([holding(0)])
    await good(read)
    answer = unit.answer

    def answer_then_suspend(request):
        asyncio.get_running_loop().call_soon(time.sleep, 1.1)
        return answer(request)

    unit.answer = answer_then_suspend
    assert isinstance((await read())[0], Fault)


async def test_a_reply_in_pieces_is_put_together(gateway, opened):
    gateway.dribble = True
    assert await opened(gateway.device(timeout=10)).reader([holding(0), holding(1)])() == [100, 101]


@pytest.mark.parametrize(("shared", "connections"), [(False, 2), (True, 1)])
async def test_units_behind_a_gateway_share_a_connection_on_request(gateway, opened, shared, connections):
    gateway.units[2] = Unit(7)
    drivers = [opened(gateway.device(unit=n, shared_connection=shared, timeout=10)) for n in (1, 2)]
    assert await asyncio.gather(*(driver.reader([holding(0)])() for driver in drivers)) == [[100], [7]]
    await drivers[0].close()
    assert await drivers[1].reader([holding(0)])() == [7]
    assert gateway.connections == connections


async def test_a_hanging_name_server_blocks_nothing(gateway, opened, monkeypatch):
    release, lookups = threading.Event(), []

    def look_up(host, *_, **__):
        lookups.append(host)
        release.wait(30)
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", ("127.0.0.1", 0))]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    read = opened(gateway.device(host="localhost", timeout=0.1)).reader([holding(0)])
    (cause,) = await causes(read, 0.4)
    assert "is not found" in cause and len(lookups) == 1
    release.set()
    assert await good(read) == [100]


async def test_the_bus_is_left_silent_between_frames_and_noise_is_skipped(bus, opened):
    bus.noise = b"\x00\x01\xff"
    read = opened(bus.device(baudrate=2400, timeout=10)).reader([holding(0)])
    for _ in range(4):
        assert await read() == [100]
    assert min(bus.silences) >= 3.5 * 10 / 2400


async def test_a_pseudo_terminal_opens_again_and_again_with_parity(bus, opened):
    for _ in range(3):
        driver = opened(bus.device(parity="E"))
        assert await good(driver.reader([holding(0)])) == [100]
        await driver.close()


async def test_a_port_that_is_taken_says_so(bus, opened):
    await good(opened(bus.device()).reader([holding(0)]))
    second = bus.device().open({})
    assert "is in use" in (await second.reader([holding(0)])())[0].cause
    await second.close()


def test_a_cause_changes_only_when_the_new_one_has_lasted():
    outage, closed, silent = Outage(), Fault("closed"), Fault("silent")
    assert {outage.note([closed, silent][second % 2], second) for second in range(60)} == {closed}
    assert [outage.note(silent, second) for second in (65, 70)] == [closed, silent]


async def test_a_lost_read_is_asked_again_inside_its_time_out_and_a_lost_write_is_not(wire, unit, opened):
    driver = opened(wire.device(timeout=1))
    read = driver.reader([holding(0)])
    await good(read)
    unit.troubles = ["silent", None]
    assert await read() == [100]
    await good(driver.writer([holding(1)]), [1])
    unit.troubles, unit.requests = ["silent", None], []
    assert isinstance((await driver.writer([holding(1)])([2]))[0], Fault) and len(unit.requests) == 1


async def test_the_next_request_may_wait_behind_a_repeat_at_a_gateway_that_has_slowed(gateway, unit, opened):
    driver = opened(gateway.device(timeout=1))
    read = driver.reader([holding(0)])
    await good(read)
    unit.delays, unit.requests = [0.6] * 3, []
    assert await read() == [100] and await driver.writer([holding(1)])([7]) == [None]
    assert [function for function, *_ in unit.requests] == [3, 3, 16]


async def test_a_late_reply_that_is_cut_short_is_not_made_whole_by_the_next(gateway, unit, opened):
    read = opened(gateway.device(timeout=1)).reader([holding(0, "uint32")])
    (right,) = await good(read)
    unit.troubles, unit.delays = ["cut", None], [0.6]
    (value,) = await read()
    assert isinstance(value, Fault) or value == right


async def test_each_connection_has_its_own_time_out(gateway, unit, opened):
    unit.trouble = "silent"
    readers = [opened(gateway.device(timeout=timeout)).reader([holding(0)]) for timeout in (600, 0.3, 0.1)]
    patient, *hasty = (asyncio.create_task(read()) for read in readers)
    async with asyncio.timeout(30):
        assert all(isinstance(result, Fault) for (result,) in await asyncio.gather(*hasty))
    assert patient.cancel()
    await asyncio.wait([patient])
