import asyncio
import math
import re
import threading
from datetime import UTC, datetime

import pytest
from asyncua import ua
from asyncua.ua import AttributeIds, Variant, VariantType

from steadyloop.interfaces.opcua import serve_opcua
from steadyloop.interfaces.opcua.nodes import NODES
from steadyloop.station.station import Station
from steadyloop.tuning import tune
from tests.opcua.served import names, node_id, tanks
from tests.support import ROOT, until

pytestmark = pytest.mark.asyncio(loop_scope="module")

ODD = "Kessel.ü; <1>"
LAG = {"kind": "first_order", "gain": 1, "time_constant": 0.2}
COIL = {"device": "plc", "table": "holding", "address": 100, "type": "float32", "range": [0, 10], "safe": "hold"}
LOOPS = tanks(
    level={"setpoint_limits": [10, 90], "description": "Tank <1>"},
    operated={},
    tuned={},
    triggered={},
    faulty={},
    unknown={"model": None, "tuning": None, "mode": "manual", "simulation": {"plant": LAG}},
    flexible={
        "controller": "flexible",
        "model": LAG,
        "tuning": {"load_step": None, "limits": None, "lambda": 1},
        "auxiliary": {"low": {"output": COIL, "rest": 2, "model": LAG | {"gain": -1}}},
    },
    split={
        "controller": "flexible",
        "model": LAG,
        "tuning": {"load_step": None, "limits": None, "lambda": 1},
        "auxiliary": {"low": {"output": COIL | {"address": 104}, "rest": 2, "model": LAG | {"gain": -1}}},
    },
    typed={},
    untuned={"model": None, "tuning": None, "mode": "manual", "simulation": {"plant": LAG}},
    guarded={"output": {"max_rate": 50}},
    ratio={"remote_setpoint": {"device": "plc", "table": "input", "address": 102, "range": [0, 100], "ratio": 0.5}},
    Loops={},
    **{ODD: {"pv": {"unit": "<b>&m³"}}},
)


async def walk(node):
    """Every node below this one, by its browse path."""
    found = {}
    for reference in await node.get_children_descriptions():
        name, child = reference.BrowseName.Name, type(node)(node.session, reference.NodeId)
        found |= {name: child} | {f"{name}.{path}": below for path, below in (await walk(child)).items()}
    return found


async def test_the_loops_stand_under_objects_in_their_namespace(client):
    assert await client.get_namespace_index("urn:steadyloop") == 2
    folder = await client.nodes.objects.get_child("2:Loops")
    assert [loop.nodeid for loop in await folder.get_children()] == [node_id(name) for name in LOOPS]
    kp = await folder.get_child(["2:level", "2:Gains", "2:Kp"])
    assert await kp.get_path(as_string=True) == ["0:Root", "0:Objects", "2:Loops", "2:level", "2:Gains", "2:Kp"]


@pytest.mark.parametrize("loop", ["level", "flexible", "unknown", "Loops", ODD])
async def test_each_node_has_the_id_of_its_path_and_a_value_of_its_declared_type(client, loop):
    for path, node in (await walk(client.node(loop))).items():
        assert node.nodeid == node_id(f"{loop}.{path}")
        if await node.read_node_class() == ua.NodeClass.Variable:
            data = await node.read_data_value()
            assert data.Value.VariantType == await node.read_data_type_as_variant_type(), path
            assert data.SourceTimestamp


async def test_the_values_are_those_of_the_file(client, served):
    law = served.settings("level").law
    expected = {
        "State": "control", "Causes": [], "Description": "Tank <1>",
        "Status": "ok", "Setpoint": 50, "Mode": 1, "Gains.Kp": law.kp, "Gains.Ki": law.ki, "Gains.Kd": 0,
        "Model.Kind": "integrating", "Model.Gain": -0.1, "Model.TimeConstant": 0, "Model.DeadTime": 0.05,
        "Tuning.LoadStep": 10, "Tuning.SetpointStep": 0, "Tuning.Uncertainty": 0,
        "Limits.Deviation": 1, "Limits.Overshoot": math.inf, "Limits.Output": 15, "Limits.OutputRate": 12,
        "Limits.Sensitivity": math.inf, "RetuneRequest": False, "RetuneResult": "",
        "PV": pytest.approx(50, abs=0.1), "Output": pytest.approx(40, abs=0.5),
        "PV.EURange": ua.Range(0, 100), "Setpoint.EURange": ua.Range(10, 90),
    }  # fmt: skip
    assert {path: await client.get(f"level.{path}") for path in expected} == expected
    assert (await client.get("level.PV.EngineeringUnits")).UnitId == 20529  # the standard's table, for per cent
    assert (await client.get(f"{ODD}.PV.EngineeringUnits")).DisplayName.Text == "<b>&m³"
    names = await client.get_node(await client.node("level.Mode").read_data_type()).get_child("0:EnumStrings")
    assert [name.Text for name in await names.read_value()] == ["manual", "auto", "cascade"]


async def test_the_manual_lists_every_node():
    named = set(re.findall(r"`([\w.]+)[`(]", (ROOT / "docs/opcua.md").read_text(encoding="utf-8")))
    paths = {node.path for node in NODES if hasattr(node, "role") and "Whether the alarm" not in node.description}
    assert {path for path in paths - named if not path.startswith("Health.States.")} == set()


@pytest.mark.parametrize(
    "name",
    [
        "level.",
        "level.Nothing",
        "level.Tuning.Lambda",
        "flexible.Limits.Output",
        "flexible.Guard",
        "level.Ratio",
        "x.PV",
    ],
)
async def test_a_node_that_a_loop_lacks_is_unknown(client, name):
    assert (await client.data(name)).StatusCode.name == await client.put(name, 1.0) == "BadNodeIdUnknown"


async def test_a_flexible_loop_has_its_own_drafts_and_outputs(client, served):
    assert await client.get("flexible.Auxiliary.Low.Output") == 2
    assert await client.get("flexible.Auxiliary.Low.Output.EURange") == ua.Range(0, 10)
    before = await client.get("flexible.Gains.Ki")
    assert await client.put("flexible.Tuning.Lambda", 2) == "Good"
    assert await client.put("flexible.Auxiliary.Low.Share", 2) == "BadOutOfRange"
    assert await client.put("flexible.Auxiliary.Low.Start", 101) == "BadOutOfRange"
    assert await client.put("flexible.Tuning.Uncertainty", 0.1) == "Good"
    assert (await client.call("flexible.Retune"))[0]
    assert await client.get("flexible.Gains.Ki") < 0.6 * before
    assert served.settings("flexible").problem.uncertainty == 0.1


async def test_each_output_of_a_split_range_is_set_by_itself_in_manual(client, served):
    assert await client.put("split.Auxiliary.Low.Output", 7.0) == "BadInvalidState"
    assert await client.put("split.Mode", 0) == "Good"
    assert await client.put("split.Auxiliary.Low.Output", 11.0) == "BadOutOfRange"
    for path, value in (("Output", 30.0), ("Auxiliary.Low.Output", 2.25)):
        assert await client.put(f"split.{path}", value) == "Good"
        assert await client.get(f"split.{path}") == value
    await until(lambda: (served.bench.sample("split").output, *served.bench.sample("split").auxiliary) == (30, 2.25))


async def test_a_start_that_is_not_set_reads_as_the_one_in_force_and_0_is_a_value(client, served):
    assert await client.get("flexible.Auxiliary.Low.Start") == served.settings("flexible").law.low.start == 50
    assert await client.put("flexible.Auxiliary.Low.Start", 0) == "Good"
    assert served.settings("flexible").draft["low.start"] == 0
    await client.call("flexible.Revert")


@pytest.mark.parametrize("loop", ["level", "flexible", "unknown"])
async def test_writing_back_what_was_read_changes_nothing(client, served, loop):
    before = served.settings(loop)
    outputs = {"Output", "Auxiliary.Low.Output"}  # which cannot be written in auto
    for path in {node.path for node in NODES if getattr(node, "write", None)} - outputs:
        if (data := await client.data(f"{loop}.{path}")).StatusCode.is_good():
            assert await client.put(f"{loop}.{path}", data) == "Good", path
    assert served.settings(loop) == before


async def test_a_bad_pv_has_a_bad_status_and_the_time_of_its_scan(client, served):
    served.fault("faulty", "nan")
    start = datetime.now(UTC)
    await client.becomes("faulty.PV", None)
    data = await client.data("faulty.PV")
    assert data.StatusCode.name == "BadDeviceFailure"
    assert (data.SourceTimestamp - start).total_seconds() > -1 and data.SourceTimestamp < data.ServerTimestamp
    assert await client.get("faulty.Causes") == [await client.get("faulty.Status")] != ["ok"]
    assert await client.get("faulty.State") == "hold"
    served.fault("faulty", "none")
    await client.becomes("faulty.Status", "ok")
    assert (await client.data("faulty.PV")).StatusCode.is_good()


async def test_no_live_value_is_good_while_the_scan_is_silent_or_before_it_starts(client, served, monkeypatch):
    async def qualities():
        return {(await client.data(f"level.{path}")).StatusCode.name for path in ("PV", "Output", "WorkingSetpoint")}

    monkeypatch.setattr(Station, "scan_running", False)
    assert await qualities() == {"BadNoCommunication"}
    assert await client.get("level.Status") == "the scan is not running"
    assert await client.get("level.State") == "stopped"
    monkeypatch.setattr(Station, "take_samples", lambda *_: None)
    monkeypatch.setattr(served.bench.station.loops["level"], "sample", None)
    assert await qualities() == {"BadWaitingForInitialData"}


async def test_a_write_of_any_numeric_type_reads_back_at_once_and_reaches_the_plant(client, served):
    for value, kind in enumerate([VariantType.Double, VariantType.Float, VariantType.Int16, VariantType.Byte], 46):
        assert await client.put("operated.Setpoint", Variant(value, kind)) == "Good"
        assert await client.get("operated.Setpoint") == value
    assert await client.put("operated.Output", 30.0) == "BadInvalidState"
    for mode in (Variant(0, VariantType.Int32), Variant(1.0), Variant("manual")):
        assert await client.put("operated.Mode", mode) == "Good"
        assert await client.get("operated.Mode") == (mode.Value == 1)
    for output in (30.0, 41.0, 35.0):
        assert await client.put("operated.Output", output) == "Good"
        assert await client.get("operated.Output") == output
    await until(lambda: served.bench.sample("operated").output == 35)


WRONG = [
    *[
        (path, value, code)
        for path in ("Setpoint", "Mode", "Limits.Deviation", "Model.Gain")
        for value, code in [
            (math.nan, "BadOutOfRange"),
            (-math.inf, "BadOutOfRange"),
            ([1.0], "BadTypeMismatch"),
            (None, "BadTypeMismatch"),
            (True, "BadTypeMismatch"),
            (b"1", "BadTypeMismatch"),
            (ua.DataValue(1.0, ua.StatusCode(ua.StatusCodes.BadSensorFailure)), "BadWriteNotSupported"),
            (ua.DataValue(1.0, ua.StatusCode(ua.StatusCodes.Uncertain)), "BadWriteNotSupported"),
        ]
    ],
    ("Setpoint", 95.0, "BadOutOfRange"),
    ("Setpoint", "50", "BadTypeMismatch"),
    *[("Mode", value, "BadOutOfRange") for value in (3, -1, 0.5, "off")],
    ("Mode", 2, "BadInvalidState"),
    *[("Gains.Kp", value, "BadOutOfRange") for value in (1.0, math.nan)],
    *[("Gains.Kd", value, "BadTypeMismatch") for value in (None, False, "0")],
    ("Limits.Deviation", -1.0, "BadOutOfRange"),
    ("Model.Kind", "cubic", "BadOutOfRange"),
    ("RetuneRequest", [True], "BadTypeMismatch"),
    *[(path, 1.0, "BadNotWritable") for path in ("PV", "Status", "State", "Gains", "Retune", "PV.EURange")],
]


async def test_a_refused_write_has_its_code_and_changes_nothing(client, served):
    before, audit = served.settings("level"), []
    served.bench.station.on_change.append(audit.append)
    assert [(path, value, await client.put(f"level.{path}", value)) for path, value, _ in WRONG] == WRONG
    assert sum(entry.loop == "level" and bool(entry.refusal) for entry in audit) == len(WRONG)
    assert await client.put("level.Setpoint", 51.0, IndexRange="0") == "BadWriteNotSupported"
    assert (
        await client.put("level.Setpoint", Variant(3, VariantType.Byte), AttributeIds.AccessLevel) == "BadNotWritable"
    )
    assert await client.put("level.Setpoint", 51.0, 99) == "BadAttributeIdInvalid"
    assert await client.put(client.nodes.namespace_array.nodeid, ["urn:other"]) == "BadNotWritable"
    assert served.settings("level") == before


async def test_each_write_of_a_batch_has_its_own_result(client):
    nodes = [client.node(f"{ODD}.{path}") for path in ("Setpoint", "PV", "Limits.Output", "Tuning.LoadStep")]
    results = await client.write_values(nodes, [51.0, 1.0, -1.0, 9.0], raise_on_partial_error=False)
    assert [result.name for result in results] == ["Good", "BadNotWritable", "BadOutOfRange", "Good"]
    assert (await client.read_values(nodes))[2:] == [15, 9]


async def test_drafts_change_the_gains_only_through_an_accepted_retune(client):
    kp = await client.get("tuned.Gains.Kp")
    assert await client.put("tuned.Limits.Deviation", 1e-4) == "Good"
    accepted, message = await client.call("tuned.Retune")
    assert not accepted and "deviation" in message
    assert await client.get("tuned.RetuneResult") == f"Refused: {message}"
    assert (await client.call("tuned.Revert"))[0]
    assert await client.get("tuned.Limits.Deviation") == 1
    for path, value in [("Limits.OutputRate", math.inf), ("Limits.Deviation", 0.4)]:
        assert await client.put(f"tuned.{path}", value) == "Good"
        assert await client.get(f"tuned.{path}") == value
    accepted, preview = await client.call("tuned.Preview")
    assert accepted and await client.get("tuned.Gains.Kp") == kp
    assert await client.node("tuned").call_method("2:Retune") == [True, f"Accepted: {preview}"]
    assert await client.get("tuned.Gains.Kp") < kp < 0


async def gains(client, loop):
    return [await client.get(f"{loop}.Gains.{name}") for name in ("Kp", "Ki")]


async def write_gains(client, loop, *data):
    items = [
        ua.WriteValue(node_id(f"{loop}.Gains.{name}"), 13, Value=each)
        for name, each in zip(("Kp", "Ki"), data, strict=True)
    ]
    return names((await client.send("Write", items)).Results)


async def test_gains_can_be_typed_and_taken_back(client):
    tuned = await gains(client, "typed")
    assert await client.put("typed.Gains.Kp", -3) == "Good"
    assert await gains(client, "typed") == [-3, tuned[1]]
    assert [await client.get(f"typed.Gains.Previous.{name}") for name in ("Kp", "Ki")] == tuned
    accepted, message = await client.call("typed.Gains.Preview", -4.0, -0.5, 0)
    assert accepted and "Ms" in message and await gains(client, "typed") == [-3, tuned[1]]
    assert "no model" in (await client.call("unknown.Gains.Preview", 1.0, 0.5, 0))[1]
    assert (await client.call("typed.Gains.Restore"))[0]
    assert await gains(client, "typed") == tuned
    assert (await client.call("typed.Gains.Set", -4.0, -0.5, 0))[0]
    assert not (await client.call("typed.Gains.Set", -5.0, 0.5, 0))[0]
    assert await gains(client, "typed") == [-4, -0.5]
    assert await client.put("flexible.Gains.Kp", 7.0) == "BadInvalidState"


async def test_the_gains_of_one_request_are_one_change(client):
    assert await write_gains(client, "untuned", ua.DataValue(1.0), ua.DataValue(0.5)) == ["Good"] * 2
    assert await write_gains(client, "untuned", ua.DataValue(2.0), ua.DataValue(math.inf)) == ["BadOutOfRange"] * 2
    doubted = ua.DataValue(0.7, ua.StatusCode(ua.StatusCodes.Uncertain))
    assert await write_gains(client, "untuned", ua.DataValue(2.0), doubted) == [
        "BadOperationAbandoned",
        "BadWriteNotSupported",
    ]
    assert await gains(client, "untuned") == [1, 0.5]


async def test_the_guard_and_the_noise_are_drafts(client, served):
    drafts = {"Guard.Low": 10, "Guard.High": 90, "Tuning.Noise": 0.001}
    assert [await client.get(f"guarded.{path}") for path in drafts] == [-math.inf, math.inf, 0]
    assert {await client.put(f"guarded.{path}", value) for path, value in drafts.items()} == {"Good"}
    accepted, message = await client.call("guarded.Retune")
    assert accepted, message
    assert served.settings("guarded").applied["noise"] == 0.001
    assert [await client.put("guarded.Setpoint", value) for value in (95, 51)] == ["BadOutOfRange", "Good"]


async def test_a_remote_setpoint_has_a_ratio(client, served):
    assert await client.get("ratio.Ratio") == 0.5
    assert [await client.put("ratio.Ratio", value) for value in (0.8, math.inf)] == ["Good", "BadOutOfRange"]
    assert await client.get("ratio.Ratio") == served.settings("ratio").operating.ratio == 0.8


async def test_health_is_what_the_station_has_found(client, served, monkeypatch):
    await client.becomes("level.Health.States.Control", 1)
    await client.becomes("untuned.Health.States.Manual", 1)
    healthy = {"Score": 0, "Summary": "Healthy", "Oscillating": False, "Period": 0, "Cause": "", "Model": "unchecked"}
    assert {name: await client.get(f"level.Health.{name}") for name in healthy} == healthy
    assert await client.call("level.Health.Draft") == (False, "no better model or noise has been measured")

    found = {"oscillating": True, "period": 31.0, "cause": "stiction", "band": 2.5, "suggested": {"model.gain": -0.2}}
    entry = served.records.health.of("level") | found | {"noise": None}
    monkeypatch.setattr(served.records.health, "of", lambda loop: entry)
    cycle = [await client.get(f"level.Health.{name}") for name in ("Oscillating", "Period", "Cause", "Band")]
    assert cycle == [True, 31, "stiction", 2.5]
    assert await client.get("level.Health.Noise") == 0
    assert (await client.call("level.Health.Draft"))[0]
    assert (await client.get("level.Model.Gain"), served.settings("level").applied["model.gain"]) == (-0.2, -0.1)
    await client.call("level.Revert")


async def test_a_call_must_name_its_own_loop_and_bring_its_arguments(client):
    assert await client.call("level.Retune", on="tuned") == "BadMethodInvalid"
    assert await client.call("level.PV") == "BadMethodInvalid"
    assert await client.call("level.Retune", 1.0) == "BadTooManyArguments"
    assert await client.call("level.BumpTest.Start", 1.0) == "BadArgumentsMissing"
    accepted, message = await client.call("level.BumpTest.Start", math.nan, 1.0, 0)
    assert not accepted and "step" in message


@pytest.mark.parametrize("wrong", ["high", [1.0], True, None])
async def test_an_argument_of_the_wrong_type_is_a_bad_call_that_says_which(client, served, wrong):
    before = served.settings("level")
    request = ua.CallMethodRequest(
        node_id("level.Gains"), node_id("level.Gains.Set"), [*map(Variant, (wrong, -0.1, 0))]
    )
    (result,) = await client.uaclient.call([request])
    assert names([result, *result.InputArgumentResults]) == ["BadInvalidArgument", "BadTypeMismatch", "Good", "Good"]
    assert served.settings("level") == before


@pytest.fixture
def slow_tuner(monkeypatch):
    """The tuner waits until this is set."""
    go, solve = threading.Event(), tune.solve
    monkeypatch.setattr(tune, "solve", lambda problem: go.wait(60) and solve(problem))
    yield go
    go.set()


async def test_reads_and_writes_go_on_while_a_method_runs(client, slow_tuner):
    preview = asyncio.create_task(client.call("Loops.Preview"))
    for setpoint in (51, 52):
        assert await client.put("Loops.Setpoint", setpoint) == "Good"
        assert await client.get("Loops.Setpoint") == setpoint
    assert not preview.done()
    slow_tuner.set()
    assert (await preview)[0]


@pytest.mark.parametrize(("deviation", "result"), [(1e-4, "Refused: "), (0.9, "Accepted: ")])
async def test_the_trigger_is_true_until_the_result_is_there(client, slow_tuner, deviation, result):
    assert await client.put("triggered.Limits.Deviation", deviation) == "Good"
    assert await client.put("triggered.RetuneRequest", False) == "Good"
    assert await client.get("triggered.RetuneRequest") is False
    assert await client.put("triggered.RetuneRequest", True) == "Good"
    assert await client.get("triggered.RetuneRequest") is True
    assert await client.put("triggered.RetuneRequest", True) == "BadInvalidState"
    slow_tuner.set()
    await client.becomes("triggered.RetuneRequest", False)
    assert (await client.get("triggered.RetuneResult")).startswith(result)


async def test_a_bump_test_starts_shows_its_phase_and_stops(client):
    assert await client.get("unknown.Model.Kind") == ""
    assert (await client.call("unknown.BumpTest.Start", 5, 20.0, 0))[0]
    assert await client.get("unknown.BumpTest.Running") and await client.get("unknown.BumpTest.Message")
    await until(lambda: client.get("unknown.BumpTest.Progress"))
    assert (await client.call("unknown.BumpTest.Stop", on="unknown"))[0]
    await client.becomes("unknown.BumpTest.Running", False)
    assert "anonymous stopped it" in await client.get("unknown.BumpTest.Message")


async def test_a_taken_port_is_a_plain_error(served):
    config, port = served.bench.station.config, int(served.url.rpartition(":")[2])
    config = config.model_copy(update={"loops": {}, "opcua": config.opcua.model_copy(update={"port": port})})
    with pytest.raises(OSError, match=f"^cannot listen for OPC UA on 127.0.0.1:{port}: the port is in use"):
        await serve_opcua(Station(config, {}), None, None, None).__aenter__()
