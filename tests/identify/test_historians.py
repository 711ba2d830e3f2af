"""A historian's export of one step test gives that test's model, or says what the file does not show."""

import csv
import json
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

from steadyloop.control.models import FirstOrder
from steadyloop.identify.fit import fit
from steadyloop.trendfiles.options import Options, Unreadable
from steadyloop.trendfiles.record import read_record
from tests.identify.plants import parameters, record, steps
from tests.identify.test_command import identify

TRUTH = {"gain": 1.5, "time_constant": 5, "dead_time": 4}
TIMES = range(40)
CHANGES = (0, 10, 39)  # the times at which a historian stores the output
FROZEN = (15, 16, 17)
START = datetime(2026, 3, 4, 23, 59, 40)


def op(t):
    return 30 if t < 10 else 40


def pv(t):
    return round(40 - 15 * float(np.expm1(-max(t - 14, 0) / 5)), 3)


def frozen(t):
    return pv(14 if t in FROZEN else t)


def at(t):
    return START + timedelta(seconds=t)


def midnight(t):
    return at(t).replace(hour=0, minute=0, second=0, microsecond=0)


def quality(good, bad):
    return lambda t: bad if t in FROZEN else good


def wide(header, *cells):
    return [*([header.split(",")] if header else []), *([cell(t) for cell in cells] for t in TIMES)]


def beside(header, *tables):
    rows = [[cell for one in tables for cell in (one[i] if i < len(one) else [None] * len(one[0]))] for i in TIMES]
    return [*(line.split(",") for line in header.splitlines()), *rows]


def tagged(header="Tag,Time,Value", stamp=float, mark=None, outputs=TIMES, names=("TIC101.OP", "TIC101.PV")):
    rows = [[names[0], stamp(t), op(t), *([mark(0)] if mark else [])] for t in outputs]
    rows += [[names[1], stamp(t), *([frozen(t), mark(t)] if mark else [pv(t)])] for t in TIMES]
    return [*([header.split(",")] if header else []), *rows]


def by_time(rows, reverse=False):
    return [rows[0], *sorted(rows[1:], key=lambda row: row[1], reverse=reverse)]


PVS, AHEAD = [[t, pv(t)] for t in TIMES], [[t + 3, op(t + 3)] for t in TIMES]
STAMPED_PVS, FEW = [[at(t), pv(t)] for t in TIMES], [[at(t), op(t)] for t in CHANGES]
QUALITY = "Tag,Time,Value,Quality"
FORMS = {
    "a time for each tag": beside("Time,PV,Time,OP", PVS, AHEAD),
    "numbered times": beside("t1,PV,t2,OP", PVS, AHEAD),
    "times and no header": beside("", PVS, AHEAD),
    "times in two units": beside("Time (s),PV,Time (ms),OP", PVS, [[1000 * t, u] for t, u in AHEAD]),
    "times after their values": beside("PV,Time,OP,Time", *([row[::-1] for row in one] for one in (PVS, AHEAD))),
    "times named for their tags": wide("OP_time,PV_time,PV,OP", lambda t: t + 3, float, pv, lambda t: op(t + 3)),
    "one time spelled twice": wide("Timestamp,Time,OP,PV", at, lambda t: at(t + 3600), op, pv),
    "few outputs": beside("Time,PV,Time,OP", STAMPED_PVS, FEW),
    "few outputs first": beside("OP Time,OP ValueY,PV Time,PV ValueY", FEW, STAMPED_PVS),
    "few outputs, counted": beside("Time,OP,Time,PV", [[t, op(t)] for t in CHANGES[:2]], PVS),
    "a blank column between": beside("Time,PV,,Time,OP", STAMPED_PVS, [[None]], FEW),
    "tags above pairs": beside("TIC101.OP,,TIC101.PV,\nTime,Value,Time,Value", FEW, STAMPED_PVS),
    "tags above values": beside(",TIC101.PV,,TIC101.OP", STAMPED_PVS, FEW),
    "time, value and quality for each tag": beside(
        "Time,PV,Quality,Time,OP,Quality",
        [[at(t), frozen(t), quality("Good", "Bad")(t)] for t in TIMES],
        [[*row, "Good"] for row in FEW],
    ),
    "output on change": wide("Time,OP,PV", float, lambda t: op(t) if t in (0, 10) else None, pv),
    "output on change, last": wide("Time,PV,OP", at, pv, lambda t: op(t) if t in (0, 10) else None),
    "output on change, no names": wide("", float, lambda t: op(t) if t in (0, 10) else None, pv),
    "a row when anything changes": [["Time", "OP", "PV"], *([t, op(t), pv(t)] for t in (0, 10, *range(15, 40)))],
    "each tag on change": [row for row in tagged(outputs=(0, 10)) if row[2] != 40 or row[1] == 0 or "OP" in row[0]],
    "quality of the row": wide("Time,OP,PV,Quality", float, op, frozen, quality("Good", "Bad")),
    "quality with no name": wide("", float, op, frozen, quality(192, 0)),
    "quality of each tag": wide(
        "Time,TIC101.OP,TIC101.OP.Quality,TIC101.PV,TIC101.PV.Quality",
        *(float, op, quality(192, 192), frozen, quality(192, 24)),
    ),
    "qualities at the end": wide("Time,OP,PV,PV Status,OP Status", at, op, frozen, quality(0, 1), quality(0, 0)),
    "the status of something else": wide("Time,OP,PV,Pump status", float, op, pv, lambda t: "Fault"),
    "a product's quality": wide("Time,OP,Quality", float, op, pv),
    "a row for each tag": tagged(),
    "tags and no header": tagged(header=""),
    "tags by time": by_time(tagged(stamp=at)),
    "tags, newest first": by_time(tagged(stamp=at, outputs=CHANGES), reverse=True),
    "tags and clock times": tagged(stamp=lambda t: at(t).time(), outputs=CHANGES),
    "tags that say nothing": tagged(names=("FT7", "FY7")[::-1]),
    "numbered tags": tagged("TagId,Time,Value", names=(17, 4)),
    "more tags": [*tagged(), ["TIC101.SP", 0, 45], ["TIC101.MODE", 0, "MAN"], ["TIC101.KP", 0, 2]],
    "tag and parameter": [
        ["Time", "Tag", "Parameter", "Value", "Unit"],
        *([t, *name.split("."), value, "%"] for name, t, value in tagged(header="")),
    ],
    "tags with milliseconds apart": [
        ["Date", "Time", "Millitm", "Tagname", "Value", "Status"],
        *(
            [at(t).date(), at(t).time(), 500 * ("OP" in name), name, value, None]
            for name, t, value in tagged(header="", outputs=(0, 10))
        ),
    ],
    "date and time": wide("Date,Time,OP,PV", midnight, lambda t: at(t).time(), op, pv),
    "time and date": wide("Time,Date,OP,PV", lambda t: at(t).time(), lambda t: at(t).date(), op, pv),
    "a data logger": wide("", lambda t: "Data", lambda t: f"3/{at(t).day}/2026", lambda t: f"{at(t):%X};000", pv, op),
    "own history": wide(
        "time,loop,setpoint,pv,output,mode,high,low,thinned,state",
        *(at, lambda t: "heat", op, pv, op, lambda t: "manual", *[lambda t: None] * 3, lambda t: "test"),
    ),
}
MARKS = [
    *(("Good", "Bad"), ("GOOD", "Uncertain"), ("Good: Non-specific", "Bad: Comm Failure"), ("OK", "Frozen")),
    *((192, 0), (216, 64), (192, 28), (128, 16), (0, 0x80310000), ("0x00000000", "0x40900000"), (0, -2147483648)),
    *((True, False), (1, 0), (0, 1), ("Good (192)", "Bad (0)"), (None, "Bad")),
]
FORMS |= {f"tags with {good} and {bad}": tagged(QUALITY, at, quality(good, bad)) for good, bad in MARKS}


def save(path, rows):
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    else:
        with path.open("w", newline="") as file:
            csv.writer(file).writerows(rows)
    return path


def result(path, rows, *flags):
    done = identify(save(path, rows), "--json", *flags)
    assert done.exit_code == 0, done.stderr or done.exception
    found = json.loads(done.stdout)
    assert found["model"].pop("kind") == "first_order"
    return found


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("name", FORMS)
def test_form(tmp_path, name, suffix):
    found = read_record(save(tmp_path / f"trend.{suffix}", FORMS[name]), Options())
    read, told = ~np.isnan(found.pv), ~np.isnan(found.output)
    assert read.sum() >= 26 and not len(found.gaps)
    np.testing.assert_allclose(found.pv[read], [pv(t) for t in found.time[read]], atol=1e-3)
    assert list(found.output[told]) == [op(t + 1e-6) for t in found.time[told]]
    assert found.time[found.output == 40][0] == pytest.approx(10.5 if "milliseconds" in name else 10)
    assert any("left out: 3" in warning for warning in found.warnings) == (read.sum() == 37)


@pytest.mark.parametrize(
    "name",
    ["a time for each tag", "few outputs", "quality of the row", "each tag on change", "a row when anything changes"],
)
def test_the_model_is_the_true_one(tmp_path, name):
    assert result(tmp_path / "trend.csv", FORMS[name])["model"] == pytest.approx(TRUTH, rel=0.01)


def test_flags_name_tags_and_the_setpoint_is_that_of_the_same_loop(tmp_path):
    other = [[f"FIC7.{name}", t / 100, t] for name in ("SP", "OP", "PV") for t in range(300)]
    path = save(tmp_path / "trend.csv", [["Tag", "Time", "Value"], *other, *FORMS["more tags"][1:]])
    with pytest.raises(Unreadable, match=r"Give --output. The tags are 1 'FIC7.SP', .* 5 'TIC101.PV'"):
        read_record(path, Options())
    for output, measured in (("tic101.op", "TIC101.PV"), ("4", "5")):
        found = read_record(path, Options(output=output, pv=measured))
        assert (found.setpoint[0], found.output[-1], found.pv[-1]) == (45, 40, pv(39))


def test_a_quality_that_is_not_clear_is_settled_by_a_flag(tmp_path):
    path = save(tmp_path / "trend.csv", wide("Time,OP,PV,Quality", float, op, pv, lambda t: 3 + t % 2))
    unsure = read_record(path, Options())
    assert "which of 3, 4" in unsure.warnings[0] and not np.isnan(unsure.pv).any()
    assert np.isnan(read_record(path, Options(good="3")).pv).tolist() == [False, True] * 20
    assert not read_record(path, Options(good="any")).warnings


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (tagged(outputs=()), "numbers only for 'TIC101.PV'"),
        (wide("Time,OP,OP Quality,PV,PV Quality", float, op, lambda t: 192, pv, lambda t: 0), "'PV' has a good"),
    ],
)
def test_refusal(tmp_path, rows, message):
    with pytest.raises(Unreadable, match=message):
        read_record(save(tmp_path / "trend.csv", rows), Options())


def only(times):
    return [["Time", "OP", "PV"], *([t, op(t), pv(t)] for t in times)]


GAPS = {
    "rows only when the PV changes": only([0, *range(15, 40)]),
    "the logger was down": only([*range(6), *range(13, 40)]),
    "one row is missing": only(t for t in TIMES if t != 10),
    "the output was bad": wide("Time,OP,PV", float, lambda t: "Bad" if 7 < t < 13 else op(t), pv),
    "the rows were bad": wide("Time,OP,PV,Quality", float, op, pv, lambda t: "Bad" if 7 < t < 13 else "Good"),
    "the output is polled slowly": tagged(outputs=range(0, 40, 6)),
}


@pytest.mark.parametrize("name", GAPS)
def test_a_move_in_a_gap_is_named_and_leaves_the_dead_time_open(tmp_path, name):
    found = result(tmp_path / "trend.csv", GAPS[name])
    assert any("moved somewhere in a gap" in warning for warning in found["warnings"])
    assert found["model"] | {"dead_time": 4} == pytest.approx(TRUTH, rel=0.01)
    assert found["model"]["dead_time"] * found["uncertainty"] >= max(abs(found["model"]["dead_time"] - 4), 0.9)


def test_other_moves_give_the_time_of_one_in_a_gap():
    model = FirstOrder(1.5, 20, 6)
    time, output, measured = record(
        model, steps((40, 40), (50, 100), (30, 100), (40, 90)), 1, noise=0.05, resolution=0.02
    )
    kept = (time < 120) | (time > 170)
    found = fit(time[kept], output[kept], measured[kept], gaps=np.array([[119.0, 171.0]]))
    assert parameters(found.model) == pytest.approx(parameters(model), rel=found.uncertainty)
    assert found.uncertainty < 0.15


def test_rows_only_when_the_pv_changes_hide_every_move_of_a_longer_test(tmp_path):
    model = FirstOrder(1.5, 9, 8)
    data = record(model, steps((40, 40), (50, 110), (35, 130), (40, 90)), 1, resolution=0.1)
    rows = np.transpose(data)[np.diff(data[2], prepend=0) != 0].tolist()
    found = result(tmp_path / "trend.csv", [["Time", "OP", "PV"], *rows])
    assert parameters(model) == pytest.approx(list(found["model"].values()), rel=found["uncertainty"])
    assert (found["model"]["gain"], found["model"]["time_constant"]) == pytest.approx((1.5, 9), rel=0.05)
    assert "and in 2 more" in found["warnings"][0]
