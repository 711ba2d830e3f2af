"""What goes on the wire when all is well, or the device is merely particular."""

import math
import struct
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from steadyloop import Fault
from steadyloop_drivers.modbus.plan import Plan
from tests.drivers.devices import at, coil, good, holding


@pytest.fixture
def driver(gateway, opened):
    return opened(gateway.device(timeout=10))


def words(text):
    return [int(word, 16) for word in text.split()]


@pytest.mark.parametrize(
    ("kind", "value", "abcd", "cdab", "badc", "dcba"),
    [
        ("uint16", 0xA1B2, "A1B2", "A1B2", "B2A1", "B2A1"),
        ("int16", -2, "FFFE", "FFFE", "FEFF", "FEFF"),
        ("uint32", 0xA1B2C3D4, "A1B2 C3D4", "C3D4 A1B2", "B2A1 D4C3", "D4C3 B2A1"),
        ("int32", -123456789, "F8A4 32EB", "32EB F8A4", "A4F8 EB32", "EB32 A4F8"),
        ("float32", 123456.0, "47F1 2000", "2000 47F1", "F147 0020", "0020 F147"),
        (
            "float64",
            math.pi,
            "4009 21FB 5444 2D18",
            "2D18 5444 21FB 4009",
            "0940 FB21 4454 182D",
            "182D 4454 FB21 0940",
        ),
    ],
)
async def test_every_type_in_every_order(wire, unit, opened, kind, value, abcd, cdab, badc, dcba):
    size = len(words(abcd))
    points = [holding(size * i, kind, order=order) for i, order in enumerate(("ABCD", "CDAB", "BADC", "DCBA"))]
    driver = opened(wire.device(timeout=10))
    assert await driver.writer(points)([value] * 4) == [None] * 4
    assert unit.writes == [(0, words(f"{abcd} {cdab} {badc} {dcba}"))]
    assert await driver.reader(points)() == [value] * 4
    for point, spelling in zip(points, (abcd, cdab, badc, dcba), strict=True):  # alike, and listed backwards
        alike = [holding(size, kind, order=point.order), holding(0, kind, order=point.order)]
        assert await driver.writer(alike)([value, 0]) == [None] * 2
        assert unit.writes[-1] == (0, [0] * size + words(spelling)) and await driver.reader(alike)() == [value, 0]


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        *[("uint16", 65535.5), ("uint16", -1), ("int16", 32768), ("int32", 2**31), ("uint32", -1), ("float32", 1e39)],
        *[(kind, value) for kind in ("int16", "float64") for value in (math.nan, math.inf)],
    ],
)
async def test_a_value_that_does_not_fit_is_not_written(driver, unit, kind, value):
    misfit = holding(1, kind)
    (alone,) = await driver.writer([misfit])([value])
    first, fault, last = await driver.writer([holding(0), misfit, holding(1 + misfit.words)])([1, value, 2])
    assert first is last is None and alone == fault and "does not fit" in fault.cause
    assert unit.writes == [(0, [1]), (1 + misfit.words, [2])]


async def test_five_hundred_points_take_few_requests(driver, unit):
    points = [holding(2 * i, "float32") for i in reversed(range(500))]
    await driver.writer(points)(list(range(500)))
    assert await driver.reader(points)() == list(range(500))
    assert [function for function, *_ in unit.requests] == [16] * 9 + [3] * 9


async def test_tables_stay_apart_and_points_may_overlap(driver, unit):
    unit.tables[4][1] = 7
    points = [holding(1), at(register=30002), holding(0, "uint32"), holding(1), holding(30)]
    assert await driver.reader(points)() == [101, 7, (100 << 16) + 101, 101, 130]
    assert unit.requests == [(3, 0, 31), (4, 1, 1)]


@given(
    st.lists(st.tuples(st.integers(0, 300), st.sampled_from(["int16", "float32", "float64"])), max_size=40),
    st.integers(4, 125),
    st.integers(0, 123),
)
def test_a_plan_covers_each_point_once_within_the_limits(points, most, gap):
    blocks = Plan([holding(*point) for point in points], most, gap, overlap=True).stack(0)
    assert sorted(slot.position for block in blocks for slot in block.slots) == list(range(len(points)))
    for block in blocks:
        _, start, count = struct.unpack(">BHH", block.request)
        used = sorted({cell for slot in block.slots for cell in range(slot.start, slot.end)})
        assert count <= most and (used[0], used[-1]) == (start, start + count - 1)
        assert all(after - before - 1 <= gap for before, after in zip(used, used[1:], strict=False))  # noqa: RUF007


async def test_only_registers_with_a_value_are_written(driver, unit):
    write = driver.writer([holding(address) for address in (0, 1, 2, 3, 5)])
    assert await write([None] * 5) == await write([1, 2, None, 4, 6]) == [None] * 5
    assert unit.writes == [(0, [1, 2]), (3, [4]), (5, [6])]


async def test_a_refused_gap_is_learnt_once(driver, unit):
    unit.missing = {(3, 10)}
    read = driver.reader([holding(address) for address in (0, 2, 4, 20, 22)])
    assert await read() == [100, 102, 104, 120, 122]
    unit.requests.clear()
    await read()
    assert unit.requests == [(3, 0, 5), (3, 20, 3)]


async def test_a_device_with_a_small_buffer_is_found_out_or_told(gateway, opened, driver, unit):
    unit.most = 8
    points = [holding(address) for address in range(32)]
    assert await driver.reader(points)() == list(range(100, 132))
    unit.requests.clear()
    await opened(gateway.device(max_registers=8, timeout=10)).reader(points)()
    assert unit.requests == [(3, address, 8) for address in (0, 8, 16, 24)]


async def test_one_bad_address_faults_only_its_point_and_merges_again(driver, unit):
    unit.missing = {(3, 5)}
    points = [holding(address) for address in range(16)]
    read, write = driver.reader(points), driver.writer(points)
    for results, expected in ((await write(list(range(16))), [None] * 15), (await read(), [*range(5), *range(6, 16)])):
        fault = results.pop(5)
        assert "illegal data address" in fault.cause and fault.answered and results == expected
    unit.missing = set()
    await good(read)
    await write([1] * 16)
    unit.requests.clear()
    await read()
    await write([1] * 16)
    assert unit.requests == [(3, 0, 16), (16, 0, 16)]


async def test_a_device_that_refuses_everything_is_not_flooded(driver, unit):
    unit.trouble = 4
    read = driver.reader([holding(address) for address in range(20)])
    for _ in range(50):
        assert all(isinstance(value, Fault) for value in await read())
    assert len(unit.requests) < 50 * 20 / 4


@pytest.mark.parametrize("only", [6, 16])
async def test_the_write_function_is_worked_out(wire, opened, unit, only):
    unit.functions = {3, only}
    write = opened(wire.device(timeout=10)).writer([holding(0), holding(1, "float32", order="CDAB")])
    assert await write([1, 2.5]) == [None, None]
    unit.requests.clear()
    assert await write([7, 123456]) == [None, None]
    assert [unit.holding[address] for address in range(3)] == [7, 0x2000, 0x47F1]
    # With function 6, the word with the exponent goes first.
    assert unit.requests == {6: [(6, 0, 1), (6, 2, 1), (6, 1, 1)], 16: [(16, 0, 3)]}[only]


async def test_a_long_integer_is_written_in_halves_only_on_request(gateway, opened, driver, unit):
    unit.functions = {3, 6}
    (fault,) = await driver.writer([holding(0, "int32")])([65536])
    assert "write_function: 6" in fault.cause and not unit.writes
    unit.requests.clear()
    assert await opened(gateway.device(write_function=6, timeout=10)).writer([holding(0, "int32")])([65536]) == [None]
    assert unit.requests == [(6, 0, 1), (6, 1, 1)]


async def test_a_passing_illegal_function_does_not_stick(driver, unit):
    write = driver.writer([holding(0)])
    unit.functions = {3}
    assert "illegal function" in (await write([1]))[0].cause
    unit.functions = {3, 16}
    assert await write([2]) == [None]


@pytest.mark.parametrize("trouble", ["refused", "ignored"])
async def test_function_16_is_tried_again_when_6_does_not_work(gateway, opened, unit, trouble):
    write, answer = opened(gateway.device()).writer([holding(0, "float32")]), unit.answer
    unit.functions = {3}
    half_a_float = {"refused": b"\x86\x02", "ignored": None}[trouble]
    unit.answer = lambda request: half_a_float if request[0] == 6 else answer(request)
    assert isinstance((await write([1]))[0], Fault)
    unit.functions = {3, 16}
    await good(write, [123456])
    assert unit.writes == [(0, [0x47F1, 0x2000])]


async def test_function_16_is_tried_again_after_a_while(driver, unit, monkeypatch):
    write = driver.writer([holding(0, "float32")])
    unit.functions = {3, 6}
    assert await write([1]) == [None]
    unit.functions, unit.requests = {3, 6, 16}, []
    monkeypatch.setattr("steadyloop_drivers.modbus.driver.monotonic", lambda: time.monotonic() + 10)
    assert await write([2]) == [None] and unit.requests == [(16, 0, 2)]


async def test_coils_discrete_inputs_and_bits_are_read(wire, unit, opened):
    unit.coils.update({3: 1, 11: 1, 19: 1})
    unit.tables[2][1] = 1
    unit.holding.update({0: 0x8002, 1: 0x0001})
    points = {
        **{coil(address): address in (3, 11, 19) for address in (3, 4, 10, 11, 19)},
        at(register=10001): 0,
        at(table="discrete", address=1): 1,
        **{holding(0, bit=bit): bit in (1, 15) for bit in (0, 1, 9, 15)},
        holding(0, "int16", bit=15): 1,
        holding(0, bit=9, order="BADC"): 1,
        holding(0, "uint32", bit=0): 1,
        holding(0, "uint32", bit=16, order="CDAB"): 1,
        holding(0): 0x8002,
    }
    values = await opened(wire.device(timeout=10)).reader(list(points))()
    assert values == list(points.values()) and set(map(type, values)) == {float}
    assert unit.requests == [(1, 3, 17), (2, 0, 2), (3, 0, 2)]


async def test_more_coils_than_one_request_holds(driver, unit):
    unit.coils.update({1900: 1, 2100: 1})
    assert await driver.reader([coil(100 * i) for i in range(22)])() == [0] * 19 + [1, 0, 1]
    assert unit.requests == [(1, 0, 1901), (1, 2000, 101)]


@pytest.mark.parametrize(("setting", "only"), [("auto", 5), ("auto", 15), (6, 5), (16, 15)])
async def test_coils_are_written_with_the_function_that_the_device_knows(wire, opened, unit, setting, only):
    unit.functions = {1, only}
    write = opened(wire.device(timeout=10, write_function=setting)).writer([coil(i) for i in range(11)])
    assert await write([1.0] * 11) == [None] * 11
    unit.requests.clear()
    *written, misfit = await write([0, 1, 1, 0, 0, 0, 0, 0, 1, 0, 0.5])
    assert written == [None] * 10 and "0 or 1" in misfit.cause
    assert [unit.coils[i] for i in range(11)] == [0, 1, 1, 0, 0, 0, 0, 0, 1, 0, 1]
    assert {function for function, *_ in unit.requests} == {only}
