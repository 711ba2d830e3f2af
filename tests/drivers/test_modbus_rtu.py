"""What only a serial bus does: echoes, wrong checksums, pauses, and replies that do not say what they answer."""

import asyncio

import pytest

from steadyloop import Fault
from tests.drivers.devices import Unit, at, causes, checksum, coil, good, holding


@pytest.mark.parametrize("function", [6, 16])
async def test_an_echo_is_dropped_and_never_taken_for_a_reply(rtu, unit, opened, function):
    rtu.echo = True
    driver = opened(rtu.device(write_function=function))
    # The echo of a read of 3 bytes of coils from 0x0300 is itself a valid reply, like that of any single write.
    read, write = driver.reader([coil(0x300), coil(0x310)]), driver.writer([holding(0), coil(0x300)])
    await good(write, [7, 1])
    assert await good(read) == [1, 0] and await good(driver.reader([holding(0)])) == [7]
    unit.trouble = 2
    assert all("exception 2" in fault.cause for fault in await write([8, 0]))
    for call in (lambda: write([8, 0]), read):
        unit.trouble = None
        await good(call)
        unit.trouble = "silent"
        assert all("no reply" in fault.cause for fault in await call())


async def test_a_first_write_to_a_dead_unit_is_not_answered_by_its_echo(bus, unit, opened):
    bus.echo, unit.trouble = True, "silent"
    assert isinstance((await opened(bus.device()).writer([coil(0)])([1]))[0], Fault)


async def test_a_reply_that_begins_like_its_request_is_no_echo(bus, unit, opened):
    request = bytes([1, 3, 4, 0, 0, 2])
    unit.holding.update({0x400: 0, 0x401: 0x200 + checksum(request)[0]})
    driver = opened(bus.device(timeout=10))
    await driver.reader([holding(0)])()
    assert await driver.reader([holding(0x400, "uint32")])() == [unit.holding[0x401]]


async def test_a_wrong_checksum_gets_one_retry_at_once(rtu, unit, opened):
    driver = opened(rtu.device(timeout=600))
    read = driver.reader([holding(0)])
    async with asyncio.timeout(30):
        unit.troubles = ["flipped", None]
        assert await read() == [100] and len(unit.requests) == 2
        unit.troubles = ["flipped", None]
        assert await driver.writer([holding(1)])([5]) == [None] and unit.holding[1] == 5
        unit.trouble, unit.requests = "flipped", []
        assert "garbled" in (await read())[0].cause and len(unit.requests) == 2


@pytest.mark.parametrize("trouble", ["silent", "garbage", "flipped"])
async def test_nothing_but_the_points_is_ever_read(rtu, unit, opened, trouble):
    driver = opened(rtu.device(max_gap=0, write_function=6))
    read, write = driver.reader([holding(0, "uint32"), holding(10, "uint32")]), driver.writer([holding(10, "uint32")])
    before = await good(read)
    unit.trouble = trouble
    await causes(read, 0.1)
    unit.trouble = None
    await good(write, [before[1]])
    assert await good(read) == before
    assert {request for request in unit.requests if request[0] == 3} == {(3, 0, 2), (3, 10, 2)}


@pytest.mark.parametrize("late", [None, 0.3])
async def test_one_missed_reply_costs_one_time_out_and_few_requests(bus, unit, opened, late):
    read = opened(bus.device(max_gap=0)).reader([holding(0), holding(10)])
    await good(read)
    unit.requests, unit.troubles, unit.delays = [], [] if late else ["silent", None], [late] if late else []
    assert await good(read) == [100, 110] and len(unit.requests) <= 7


async def test_a_late_reply_of_one_unit_does_not_disturb_the_next(bus, unit, opened):
    bus.units[2] = Unit(7)
    first, second = (opened(bus.device(unit=n, timeout=t)).reader([holding(0)]) for n, t in ((1, 0.1), (2, 10)))
    unit.delays = [0.2]
    assert isinstance((await first())[0], Fault) and await second() == [7]


async def test_the_pause_of_either_unit_is_kept(rtu, opened):
    rtu.units[2] = Unit(7)
    slow = opened(rtu.device(pause="30 ms", timeout=10)).reader([holding(0), at(register=30001)])
    quick = opened(rtu.device(unit=2, timeout=10)).reader([holding(0)])
    for _ in range(2):
        assert (await slow(), await quick()) == ([100, 0], [7])
    assert min(rtu.silences) >= 0.03


async def test_units_behind_a_serial_server_share_its_connection(serial_server, opened):
    serial_server.units[2] = Unit(7)
    readers = [opened(serial_server.device(unit=n, timeout=10)).reader([holding(0)]) for n in (1, 2)]
    assert await asyncio.gather(*(read() for read in readers)) == [[100], [7]]
    assert serial_server.connections == 1


async def test_edited_settings_take_effect_while_the_old_driver_has_the_port(bus, opened):
    import termios

    bus.only_at = (termios.B9600, False)
    old = opened(bus.device())
    await causes(old.reader([holding(0)]), 0.1)
    read = opened(bus.device(baudrate=9600, timeout=10)).reader([holding(0)])
    assert await read() == [100]
    await old.close()
    assert await read() == [100]


async def test_a_line_opens_again_while_its_last_user_is_leaving(rtu, opened):
    old = opened(rtu.device())
    await good(old.reader([holding(0)]))
    leaving = asyncio.create_task(old.close())
    await asyncio.sleep(0)
    assert await good(opened(rtu.device()).reader([holding(0)])) == [100]
    await leaving
