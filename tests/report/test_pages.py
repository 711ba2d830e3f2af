"""The reports as a browser shows them, with the network off."""

from contextlib import asynccontextmanager

import pytest

from steadyloop.report import loops
from tests.cli.files import OVEN, command, guarded, level, oven, strict_json, tank, write
from tests.support import ROOT, needs

pytestmark = [needs("chromium"), pytest.mark.asyncio(loop_scope="module")]

MARKUP = "</script><img src=x><b>&lt;"
# For each figure, its traces with the values as they were drawn.
TRACES = """() => [...document.querySelectorAll('.plotly-graph-div')].map(figure => figure._fullData.map(trace => (
    {name: trace.name, type: trace.type, axis: trace.yaxis, x: Array.from(trace.x), y: Array.from(trace.y)})))"""


@asynccontextmanager
async def opened(browser, report):
    """A script error, or a request for anything but the file itself, fails the test."""
    page, faults = await browser.new_page(offline=True), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("request", lambda request: request.url == report.as_uri() or faults.append(request.url))
    await page.goto(report.as_uri(), timeout=120_000)
    drawn = "[...document.querySelectorAll('.plotly-graph-div')].every(each => each.querySelector('.js-line'))"
    await page.wait_for_function(drawn, timeout=120_000)
    yield page
    await page.close()
    assert faults == []


def values(figure, name, axis="y"):
    traces = (trace for trace in figure if (trace["name"], trace["axis"]) == (name, axis))
    return [value for trace in traces for value in trace["y"] if value is not None and value == value]


async def test_a_tuning_report_shows_the_band_the_limits_and_the_chosen_point(browser, tmp_path):
    loop = level(pv={"range": [0, 100], "unit": MARKUP}, output={"range": [0, 100], "unit": MARKUP})
    loop["tuning"]["uncertainty"] = 0.2
    path, report = write(tmp_path, level=loop, small=tank(0.3), new=oven(mode="manual")), tmp_path / "report.html"
    result = command("tune", path.rename(tmp_path / "a&amp;b.yaml"), "--json", "--report", report)
    found = strict_json(result.stdout)["level"]
    assert result.exit_code == 1
    async with opened(browser, report) as page:
        steps, region, nearest, impossible = await page.evaluate(TRACES)
        assert values(steps, "limit") == [2, 2]
        band = max(values(steps, "within the uncertainty"))
        assert max(values(steps, "on the model")) < band == pytest.approx(found["peaks"]["deviation"], rel=0.01)
        (chosen,) = (trace for trace in region if trace["name"] == "chosen gains")
        assert (chosen["x"], chosen["y"]) == ([found["zeta"]], [found["tau_c"]])
        assert {"deviation", "output", "output_rate"} <= {trace["name"].split()[0] for trace in region}
        assert max(values(nearest, "on the model")) > 2 and values(impossible, "nearest gains")

        text = await page.inner_text("body")
        assert "at least 0.6" in text and "no gains yet" in text and "Tuning of a&amp;b.yaml" in text
        assert f"a load step of 10 {MARKUP}" in text
        assert MARKUP in await page.text_content("#figure-1 .ytitle")
        assert await page.locator("img, b").count() == 0


async def test_a_long_simulation_is_thinned_with_its_peaks_kept(browser, tmp_path):
    plant = {"kind": "integrating", "gain": -0.02, "dead_time": 3}
    scenario = {"plant": plant, "noise": 0.05, "duration": 3000, "events": [{"at": 1234, "load": 10}]}
    report = tmp_path / "report.html"
    result = command("simulate", write(tmp_path, level=level(simulation=scenario)), "--json", "--report", report)
    peaks = strict_json(result.stdout)["level"]["events"][0]["peaks"]
    async with opened(browser, report) as page:
        scenario = (await page.evaluate(TRACES))[0]
        assert max(len(trace["x"]) for trace in scenario) < 3000
        assert max(values(scenario, "PV")) - 50 == pytest.approx(peaks["deviation"], abs=0.05)
        (mark,) = values(scenario, "limit broken", "y3")
        assert abs(mark) == pytest.approx(peaks["output_rate"]) and mark in values(scenario, "output", "y3")


async def test_a_comparison_overlays_a_flexible_loop_s_designs_with_its_auxiliaries(browser, tmp_path):
    report = tmp_path / "report.html"
    assert command("tune", ROOT / "config/flexible.yaml", "--compare", "--report", report).exit_code == 0
    async with opened(browser, report) as page:
        steps, overlay = await page.evaluate(TRACES)
        assert max(values(steps, "auxiliary high", "y3")) > 0
        assert values(overlay, "flexible imc") != values(overlay, "flexible cancellation") != []


async def test_many_loops_share_plots_and_those_in_trouble_come_first(browser, tmp_path, monkeypatch):
    monkeypatch.setattr(loops, "MOST_PLOTTED", 2)
    many = {f"oven{number}": oven(model=OVEN, gains={"kp": 1 + number % 3, "ki": 0.02}) for number in range(60)}
    report = tmp_path / "report.html"
    command("tune", write(tmp_path, **many, small=tank(0.3)), "--report", report)
    async with opened(browser, report) as page:
        assert await page.locator(".plotly-graph-div").count() == 3  # two for the tank, and one for twenty ovens
        assert await page.locator("h2").count() == 61
        assert await page.locator("p a", has_text="oven0").count() == 19
        await page.locator("td a").first.click()
        assert (await page.inner_text(":target")).startswith("small")


async def test_the_noise_bands_and_the_guard_are_drawn(browser, tmp_path):
    path, report = write(tmp_path, level=guarded(guard={"high": 65})), tmp_path / "report.html"
    found = strict_json(command("tune", path, "--json").stdout)["level"]
    command("simulate", path, "--report", report)
    async with opened(browser, report) as page:
        scenario, steps, guard, _ = await page.evaluate(TRACES)
        assert values(scenario, "guard") == values(guard, "guard") == [65, 65]
        assert 60 < max(values(guard, "PV")) < 65
        width = max(values(steps, "with noise")) - max(values(steps, "on the model"))
        assert width == pytest.approx(found["bands"]["pv"])
