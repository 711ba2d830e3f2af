"""`steadyloop identify` as a user runs it."""

import json

import numpy as np
import pytest
import yaml
from pydantic import TypeAdapter
from typer.testing import CliRunner

from steadyloop.config.process import ModelConfig
from steadyloop.control.models import FirstOrder, Integrating, SecondOrder
from steadyloop.interfaces.cli import build_app
from tests.identify.plants import parameters, record, steps
from tests.support import cli

LAG = FirstOrder(1.5, 20, 6)


def saved(folder, model=LAG, header="time,output,pv", samples=None, noise=1e-4):
    data = record(model, steps((40, 40), (50, 120), (30, 120), (40, 60))[:samples], 1, noise=noise)
    np.savetxt(folder / "test.csv", np.transpose(data), delimiter=",", header=header, comments="", encoding="utf-8")
    return folder / "test.csv"


def identify(*arguments):
    return CliRunner().invoke(build_app(), ["identify", *map(str, arguments)])


@pytest.mark.parametrize("model", [LAG, Integrating(-2e-5, 12), SecondOrder(1, (25, 10), 5)], ids=str)
def test_what_it_prints_is_a_model_section(tmp_path, model):
    path = saved(tmp_path, model)
    for section in (yaml.safe_load(identify(path).stdout), json.loads(identify(path, "--json").stdout)):
        built = TypeAdapter(ModelConfig).validate_python(section["model"]).build(100, 100)
        assert parameters(built) == pytest.approx(parameters(model), rel=0.02)


def test_a_step_in_the_first_row_needs_the_output_before_it(tmp_path):
    model = FirstOrder(0.6, 150, 20)
    data = np.transpose(record(model, steps((0, 1), (50, 800)), 1, noise=0.05))[1:]
    np.savetxt(path := tmp_path / "test.csv", data, delimiter=",", header="time,output,pv", comments="")
    assert "--output-before" in identify(path).stderr
    found = json.loads(identify(path, "--output-before", 0, "--json").stdout)["model"]
    assert list(found.values())[1:] == pytest.approx(parameters(model), rel=0.02)


def test_the_noise_is_in_the_text_the_json_and_the_report(tmp_path):
    path = saved(tmp_path, header="time,output,pv (°C)", noise=0.1)
    noise = json.loads(identify(path, "--json").stdout)["noise"]
    assert noise == pytest.approx(0.1, rel=0.1)
    assert f"set noise: {noise:.2g}\n" in identify(path, "--report", tmp_path / "fit.html").stdout
    assert f"{noise:.2g} °C" in (tmp_path / "fit.html").read_text(encoding="utf-8")


def test_json_stands_alone_and_the_report_keeps_names_as_text(tmp_path):
    path = saved(tmp_path, header="time,<script>ö</script>,pv", samples=80)
    done = cli("identify", path, "--json", "--report", tmp_path / "fit.html")
    result = json.loads(done.stdout)
    assert done.returncode == 0
    assert result["columns"]["output"] == {"number": 2, "name": "<script>ö</script>"}
    assert done.stderr == f"warning: {result['warnings'][0]}\n"
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;ö" in page and "<script>ö" not in page
    assert '"name":"residual"' in page and "<script src" not in page[: page.index("<script>")]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--to", "30"], "output never moved"),
        (["--pv", "level"], "no such column"),
        (["--period", "0"], "--period must be"),
        (["--period", "soon"], "--period must be"),
        (["--period", "1", "--time", "1"], "not both"),
        (["--kind", "tank"], "first_order"),
        (["--report", "test.csv"], "cannot write test.csv: it is the record"),
        (["--report", "nowhere/fit.html"], "cannot write nowhere/fit.html"),
    ],
)
def test_bad_input_is_status_2(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    result = identify(saved(tmp_path), *arguments)
    assert result.exit_code == 2
    assert message in result.stderr
