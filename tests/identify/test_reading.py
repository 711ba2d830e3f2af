"""Every way of saving one record gives that record back, or a message that names the flag."""

import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

from steadyloop.trendfiles.options import Options, Unreadable
from steadyloop.trendfiles.record import read_record

TIME = np.arange(120) * 2.0
OUTPUT = np.where(TIME < 40, 40.5, 50.0)
PV = np.round(990 + TIME / 7 + np.sin(TIME), 2)
START = datetime(2025, 3, 4, 23, 58)
HEADER = "time,output,pv"


def lines(form="{t:g},{u},{y}", header=HEADER, start=START):
    rows = [
        form.format(t=t, ms=1000 * t, minutes=t / 60, i=i, u=u, y=y, at=start + timedelta(seconds=t), epoch=1.7e9 + t)
        for i, (t, u, y) in enumerate(zip(TIME, OUTPUT, PV, strict=True))
    ]
    return [header, *rows] if header else rows


def commas(rows):
    return [row.translate(str.maketrans(".,", ",.")) for row in rows]


def stamped(spelling, **more):
    return lines(f'"{{at:{spelling}}}",{{u}},{{y}}', **more)


@pytest.fixture
def read(tmp_path):
    def read(rows, saved_as="utf-8", **options):
        path = tmp_path / "record.csv"
        path.write_bytes(rows if isinstance(rows, bytes) else "\r\n".join(rows).encode(saved_as))
        return read_record(path, Options(**options))

    return read


def assert_clean(record, part=slice(None)):
    np.testing.assert_allclose([record.time, record.output, record.pv], [TIME[part], OUTPUT[part], PV[part]], atol=1e-4)


FORMS = {
    "no header": lines(header=None),
    "no header, pv first": lines("{t},{y},{u}", None),
    "names that say nothing": lines("{t},{y},{u}", "Čas,A,B"),
    "input and output of a process": lines(header="t,input,output"),
    "input and output of a controller": lines("{t},{y},{u}", "t,input,output"),
    "tags": lines("{t},7,{y},{u},AUTO", "Time,LIC101.SP,LIC101.PV,LIC101.OP,Mode"),
    "mv and cv": lines("{t},{y},{u}", "Time,CV,MV"),
    "empty loop column": lines("{t},,{y},{u}", "time,loop,pv,output"),
    "row numbers": lines("{i},{t},{u},{y}", ",time,output,pv"),
    "row numbers and tags": lines("{i},{t},{u},{y}", "No,Time,FV1,FT1"),
    "semicolons": commas(lines("{t};{u};{y:,}", "Zeit;Stellgröße;Istwert")),
    "three decimals": commas(lines("{at:%X};{u:.3f};{y:.3f}", "time;output;pv")),
    "quoted commas": [row.replace(".", ",") for row in lines('"{t}","{u}","{y}"')],
    "thousands": lines('{t},{u},"{y:,}"'),
    "tabs": lines("{t}\t{u}\t{y}\tall is well", "time\toutput\tpv\tremark"),
    "spaces": commas(lines("  {t:8} {u:8} {y:9}", "# Time (s)  Valve (%)  Level (mm)")),
    "spaces in names": lines("{t} {u} {y}", "Elapsed time  Valve position  Tank level"),
    "spaces and stamps": lines("{at:%m/%d/%Y %I:%M:%S %p} {u} {y}", "Timestamp OP PV"),
    "comma and space": lines("{t}, {u}, {y},", "time, output, pv,"),
    "units in cells": lines("{t} s,{u}%,{y} mm"),
    "title": ["Step test, tank 1", "Date,2025-03-04,23:58:00", "Range,0,100", "", *lines()],
    "title with three parts": ["Plant A,Tank 1,Morning", *lines("{t},{y},{u}", "time,pv,output")],
    "title and no header": ["Step test of 4 March", *lines(header=None)],
    "row of units": ["time,output,pv", *lines("{minutes},{u},{y}", "min,%,°C")],
    "unit in the name": lines("{ms},{u},{y}", "time_ms,output,pv"),
    "comments and footer": [*lines()[:50], "# valve moved, 1, 2", "", HEADER, *lines()[50:], "Average,45,1000"],
    "newest first": [HEADER, *lines(header=None)[::-1]],
    "newest first past midnight": stamped("%X", header=None)[::-1],
    "sorted by pv": [HEADER, *sorted(lines(header=None), key=lambda row: row.split(",")[2][::-1])],
    "rows twice": [HEADER, *np.repeat(lines(header=None), 2)],
    "unix seconds": lines("{epoch},{u},{y}"),
    "unix milliseconds": lines("{epoch:.0f}000,{u},{y}"),
    "date and time apart": lines("{at:%d.%m.%Y};{at:%X};{u};{y}", "Date;Time;OP;PV"),
    "end of summer time": [
        row.replace(" 03:", " 02:") for row in stamped("%F %X", start=datetime(2025, 10, 26, 2, 58))
    ],
    "changing offset": [
        row.replace("T03:", "T02:").replace("+02", "+01") if "T03:" in row else row
        for row in stamped("%FT%X+02:00", start=datetime(2025, 10, 26, 2, 58))
    ],
    "no am or pm": stamped("%I:%M:%S", start=datetime(2025, 1, 1, 12, 58)),
}
SPELLINGS = [
    *("%H:%M:%S", "%I:%M:%S %p", "%H:%M:%S,000", "%H:%M:%S:000", "%M:%S.0", "%FT%X.%fZ", "%F %X UTC", "%Y/%m/%d %X"),
    *("%d/%m/%Y %X", "%m/%d/%y %I:%M:%S %p", "%d.%m.%Y %X", "%d-%b-%y %X", "%b %d, %Y %X", "%a %b %d %X %Y"),
    *("%d %B %Y %X", "%Y%m%dT%H%M%S", "%Y%m%d %X", "%d.%m.%Y %H.%M.%S", "%F-%X"),
]


@pytest.mark.parametrize("name", FORMS)
def test_form(read, name):
    record = read(FORMS[name])
    assert_clean(record)
    assert len(record.warnings) == ("footer" in name)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_stamps_past_midnight(read, spelling):
    assert_clean(read(stamped(spelling)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encoding(read, encoding):
    assert_clean(read(lines(header="Zeit,Öffnung,Füllstand (°)"), encoding, output="öffnung", pv="Füllstand"))


def on_local_time(day, hours, rows=120):
    """A row every 5 minutes from midnight, by a clock that moves by `hours` at two o'clock of winter time."""
    moved = [timedelta(minutes=5 * i, hours=hours * (i >= (24 if hours > 0 else 36))) for i in range(rows)]
    return [f"{day + at:%F %X},{u},{y}" for at, u, y in zip(moved, OUTPUT, PV, strict=True)]


@pytest.mark.parametrize(
    "rows",
    [
        on_local_time(datetime(2025, 3, 30), 1),
        on_local_time(datetime(2025, 10, 26), -1),
        on_local_time(datetime(2025, 10, 26), -1)[::-1],
        sorted(on_local_time(datetime(2025, 10, 26), -1), key=lambda row: row[:19]),
    ],
    ids=["spring", "autumn", "autumn, newest first", "autumn, sorted by the clock"],
)
def test_slow_rows_across_a_change_of_the_clock(read, rows):
    record = read([HEADER, *rows])
    np.testing.assert_allclose([record.time, record.pv], [150 * TIME, PV])
    assert "the clock" in str(record) and not record.warnings


def test_a_missing_hour_on_another_day_stays_and_is_named(read):
    record = read([HEADER, *on_local_time(datetime(2025, 6, 3), 1)])
    assert record.time[-1] == 150 * TIME[-1] + 3600 and "summer time" in record.warnings[0]


@pytest.mark.parametrize(("name", "manual", "auto"), [("Mode", "MAN", "Auto"), ("Auto", 0, 1), ("Manual", 1, 0)])
def test_the_mode(read, name, manual, auto):
    rows = [f"{row},{auto if i > 30 else manual}" for i, row in enumerate(lines(header=None))]
    assert read([f"{HEADER},{name}", *rows]).auto.tolist() == [i > 30 for i in range(120)]
    assert read([f"{HEADER},Mode", *(f"{row},3" for row in lines(header=None))]).auto is None


def test_other_code_page(read):
    assert_clean(read(lines(header="Время,Клапан,Уровень"), "cp1251", encoding="cp1251", pv="Уровень"))


def test_bad_cells_are_gaps_that_keep_their_place(read):
    rows = lines("{y};{u};7", "PV;CV;SP")
    rows[1], rows[2], rows[9], rows[10] = "Bad;Bad;7", ";40.5;7", "#N/A;40.5;7", "I/O Timeout;40.5;7"
    record = read([*rows[:30], rows[0], "paused", *rows[30:]], period=2)
    assert np.flatnonzero(np.isnan(record.pv)).tolist() == [0, 1, 8, 9]
    assert (record.time[-1], record.pv[-1]) == (TIME[-1], PV[-1])


def test_a_clock_coarser_than_the_log(read):
    assert_clean(read(stamped("%d/%m/%Y %H:%M")))
    late = read(stamped("%F %H:%M", start=START + timedelta(seconds=20)))
    np.testing.assert_allclose(late.time, TIME + 20)


@pytest.mark.parametrize(
    ("rows", "start", "end"),
    [
        (lines(), "20", "200"),
        (stamped("%F %X"), "20", "200 s"),
        (stamped("%F %X"), "23:58:20", "00:01:20"),
        (stamped("%d/%m/%Y %X"), "04/03/2025 23:58:20", "2025-03-05T00:01:20"),
        (FORMS["unix seconds"], "1700000020", "200"),
    ],
)
def test_part(read, rows, start, end):
    assert_clean(read(rows, start=start, end=end), slice(10, 101))


def test_own_export(read):
    ours = lines("{at:%FT%X.%f}Z,'-level,50,{y},{u},manual,,,", None)
    other = lines("{at:%FT%X.%f}Z,flow,1,,3,auto,,,", None)
    rows = ["time,loop,setpoint,pv,output,mode,high,low,thinned", "2025-03-01T00:00:00Z,'-level,50,1,2,auto,,,60"]
    rows += [row for pair in zip(other, ours, strict=True) for row in pair]
    record = read(rows, loop="-level")
    assert_clean(record)
    assert "thinned" in record.warnings[0]
    with pytest.raises(Unreadable, match="--loop one of: '-level', 'flow'"):
        read(rows)


DAILY = [HEADER, *(f"{day:02}/02/2025 08:00,{day // 5},{day}" for day in range(1, 13))]


@pytest.mark.parametrize(
    ("rows", "flag", "options", "last"),
    [
        (DAILY, "--date-order dmy or mdy", {"date_order": "dmy"}, 11 * 86400),
        (stamped("%M:%S", start=datetime(2025, 1, 1)), "--time-unit", {"time_unit": "s"}, 238),
        ([f"{45000 + i / 86400},{i // 9},{i}" for i in range(30)], "--time-unit d", {"time_unit": "d"}, 29),
        (commas(lines("{at:%X}\t{u:.3f}\t{y:.3f}", None))[:20], "--decimal", {"decimal": ","}, 38),
        (lines("{u},{y}", "output,pv"), "--period", {"period": 2}, 238),
        (lines("{i},{u},{y}", "sample,output,pv"), "--period", {"period": 2}, 238),
        (lines("{t},{u},0,{y},20", "Time,Q1,Q2,T1,T2"), "--output and --pv", {"output": "Q1", "pv": "4"}, 238),
        (lines("{t},{y},{y}", None), "--output and --pv", {"output": "2"}, 238),
        (lines("{t},{u},{y},{y}", "time,output,A.PV,B.PV"), "Give --pv", {"pv": "b.pv"}, 238),
    ],
)
def test_ambiguity_names_the_flag_that_settles_it(read, rows, flag, options, last):
    with pytest.raises(Unreadable, match=flag):
        read(rows)
    assert np.ptp(read(rows, **options).time) == pytest.approx(last, abs=1e-3)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (b"", {}, "empty"),
        ([HEADER], {}, "no table"),
        (bytes(range(256)) * 9, {}, "neither text"),
        (b"PK\x03\x04 cut short", {}, "not a readable xlsx"),
        (b"1," * 100_000, {}, "line is longer"),
        (b"\n" * 3_000_001, {}, "more than 3,000,000 lines"),
        ([*lines()[:9], '16,"40.5,991', *lines()[10:]], {}, "Line 10 opens a quotation"),
        ([row.replace(".", ",") for row in lines()], {}, "more cells than the header"),
        ([*lines()[:9], "16,40,5,991", *lines()[10:]], {}, "Line 10 has more numbers"),
        (lines() + lines(header=None), {}, "jumps back by 238 s at line 122"),
        (lines(), {"pv": "9"}, "no such column. The columns are 1 'time', 2 'output', 3 'pv'"),
        (lines(), {"pv": "2", "output": "output"}, "different columns"),
        (lines("x,{u},{y}"), {"time": "1"}, "cannot be read at line 2"),
        (lines(), {"start": "999"}, "runs from 0 s to 238 s"),
        (lines(), {"end": "noon"}, "--to noon"),
        (lines(), {"encoding": "nonesuch"}, "--encoding"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusal(read, rows, options, message):
    with pytest.raises(Unreadable, match=message):
        read(rows, **options)


def test_size_limits(tmp_path):
    path = tmp_path / "large"
    with path.open("wb") as file:
        file.truncate(200_000_001)
    with pytest.raises(Unreadable, match="larger than 200 MB"):
        read_record(path, Options())
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book, book.open("sheet", "w") as sheet:
        for _ in range(101):
            sheet.write(bytes(10**6))
    with pytest.raises(Unreadable, match="unpacks to more than 100 MB"):
        read_record(path, Options())


@pytest.mark.parametrize(
    "stamp",
    [
        float,
        lambda t: timedelta(seconds=t),
        lambda t: START + timedelta(seconds=t),
        lambda t: (START + timedelta(seconds=t)).time(),
    ],
)
def test_workbook(tmp_path, stamp):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the test"])
    sheet = book.create_sheet("Trend")
    sheet.append([None, "Time", "Valve", "Level"])
    for t, u, y in zip(TIME, OUTPUT, PV, strict=True):
        sheet.append([None, stamp(t), u / 100, y])
        sheet.cell(sheet.max_row, 3).number_format = "0.0%"
    book.save(path := tmp_path / "record.xlsx")
    assert_clean(read_record(path, Options()))

    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(Unreadable, match="--sheet one of: Trend, Trend Copy"):
        read_record(path, Options())
    assert_clean(read_record(path, Options(sheet="trend")))
