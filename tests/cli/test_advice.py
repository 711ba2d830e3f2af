"""Whatever a refusal advises works when it is typed into the file just as it was printed."""

import re

from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tests.cli.files import PERCENT, command, level, strict_json, tank, write

FIGURE = r"(deviation|overshoot|output_rate|output|sensitivity) (\d+(?:\.\d+)?)"


@st.composite
def impossible_loops(draw):
    """The dead time alone lets the load take the PV further than the limit."""
    scale = draw(st.sampled_from([1, 1e-4, 3e3]))
    gain = scale * draw(st.floats(0.01, 0.1)) * draw(st.sampled_from([1, -1]))  # PV units a second, at first
    dead_time, lag = draw(st.floats(0.5, 5)), draw(st.floats(20, 200))
    vessel = {"area": 0.01 * scale / abs(gain), "span": 2, "max_flow": 72, "valve": "inlet" if gain > 0 else "outlet"}
    models = [
        {"kind": "integrating", "gain": gain},
        {"kind": "first_order", "gain": gain * lag, "time_constant": lag},
        {"kind": "tank", **vessel},
    ]
    others = {"output": st.floats(12, 30), "output_rate": st.floats(0.5, 10), "sensitivity": st.floats(1.3, 2.5)}
    limits = draw(st.fixed_dictionaries({}, optional=others))
    limits["deviation"] = draw(st.floats(0.2, 0.8)) * 10 * abs(gain) * dead_time
    return level(
        period=draw(st.sampled_from([0.1, 0.5])),
        pv=PERCENT | {"range": [0, 100 * scale]},
        setpoint=50 * scale,
        controller=draw(st.sampled_from(["ip", "smith"])),
        model=draw(st.sampled_from(models)) | {"dead_time": dead_time},
        tuning={"load_step": 10, "limits": limits, "uncertainty": draw(st.sampled_from([0, 0, 0.1]))},
    )


def advice_in(message):
    """Each piece as the changes to the limits and to the model, with its figures still text."""
    pieces = [({name: figure}, {}) for name, figure in re.findall(f"[Aa]llow {FIGURE}", message)]
    pieces += [
        (dict(re.findall(FIGURE, line)), {}) for line in re.findall("(?:Eased together|For a sound loop).*", message)
    ]
    return pieces + [({}, {"area": area}) for area in re.findall(r"at least (\S+) m²", message)]


@settings(max_examples=4, phases=[Phase.generate])  # each try is several searches, too slow to shrink
@given(impossible_loops())
def test_each_piece_of_advice_gives_gains(tmp_path_factory, loop):
    folder = tmp_path_factory.mktemp("advice")
    refused = command("tune", write(folder, level=loop))
    assert refused.exit_code == 1 and advice_in(refused.stderr), refused.output
    for limits, model in advice_in(refused.stderr):
        tuning = loop["tuning"] | {"limits": loop["tuning"]["limits"] | limits}
        path = write(folder, level=loop | {"tuning": tuning, "model": loop["model"] | model})
        path.write_text(re.sub(r"'([\d.e+-]+)'", r"\1", path.read_text()))  # as typed, with no quotes
        result = command("tune", path, "--json")
        assert result.exit_code == 0, (refused.stderr, limits, model, result.stderr)
        assert strict_json(result.stdout)["level"]["ki"]


def test_a_pid_s_advice_includes_its_default_sensitivity_and_the_least_area(tmp_path):
    loop = tank(0.3, controller="pid", period=1, tuning={"load_step": 10, "limits": {"deviation": 1}})
    found = strict_json(command("tune", write(tmp_path, level=loop), "--json").stdout)["level"]
    assert found["nearest"]["sensitivity"] == 1.6
    eased = loop | {"tuning": {"load_step": 10, "limits": found["nearest"]}}
    larger = loop | {"model": loop["model"] | {"area": found["tank"]["least_area"]}}
    assert command("check", write(tmp_path, eased=eased, larger=larger)).exit_code == 0
