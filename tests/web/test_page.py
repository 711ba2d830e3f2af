"""The page in Chromium, used as an operator and an engineer would."""

import contextlib
import os
import re
import time
from datetime import datetime

import numpy as np
import psutil
import pytest
import pytest_asyncio
import yaml
from aiohttp import test_utils, web
from playwright.async_api import expect

from steadyloop.config.scenario import Event
from steadyloop.learning.command import Learner
from steadyloop.terms.keys import KEYS
from tests.loop.station_machine import PUMPS, STAGING
from tests.records.bench import sample
from tests.rig import running, tank, write_config
from tests.simulation.past import inflow, under_pi
from tests.support import free_port, needs, until
from tests.web.browser import PANEL, drawn, open_tab, plotted, press, screen
from tests.web.server import MARKUP, PASSWORD, serving, users

pytestmark = [needs("chromium"), pytest.mark.asyncio(loop_scope="module")]  # one browser serves them all


@pytest_asyncio.fixture(loop_scope="module")
async def page(browser):
    async with screen(browser, PANEL) as page:
        yield page


@pytest_asyncio.fixture(loop_scope="module")
async def site(tmp_path):
    async with serving(tmp_path) as served:
        yield served


async def test_a_setpoint_is_refused_then_confirmed_and_a_mode_change_is_marked(site, page):
    await page.goto(site.url)
    await expect(page.get_by_text("Simulated plant")).to_be_visible()
    await expect(page.get_by_role("button", name="Output")).to_be_disabled()
    await press(page, "Setpoint")
    dialog = page.get_by_role("dialog")
    for typed, reason in [("150", "from 0 to 100 %"), ("5x", "must be a number"), ("1,000", "could be either")]:
        await dialog.get_by_label("New setpoint").fill(typed)
        await press(dialog, "Confirm")
        await expect(dialog.get_by_role("alert")).to_contain_text(reason)
    for key in "C52.5":
        await dialog.get_by_role("button", name=key, exact=True).tap()
    await expect(dialog).to_contain_text("up by 2.50 %")
    assert site.loop().setpoint == 50
    await press(dialog, "Confirm")
    await expect(page.get_by_role("button", name="Setpoint")).to_contain_text("52.50")
    assert site.loop().setpoint == 52.5

    await press(page, "Manual")
    await press(dialog, "Confirm")
    await until(lambda: drawn(page, "marks"))
    assert [mark["text"] for mark in await drawn(page, "marks")] == ["Manual by anonymous"]
    assert set(await plotted(page, "Setpoint")) - {None} == {50, 52.5}
    assert await page.evaluate("document.documentElement.scrollWidth") == 800

    async with page.expect_download() as download:
        await page.get_by_role("link", name="CSV").click()
    assert ",level,52.5," in (await (await download.value).path()).read_text()


async def test_a_refused_retune_then_the_nearest_limits_are_applied(site, page):
    law = site.loop().settings.law
    await open_tab(page, site, "tuning")
    await page.get_by_label("Deviation", exact=True).fill("0,1")
    await press(page, "Apply")
    await expect(page.locator(".result").get_by_role("alert")).to_contain_text("No gains keep deviation 0.1 %")
    assert site.loop().settings.law == law

    await press(page, "Use the nearest limits")
    new, present = await plotted(page, "New gains"), await plotted(page, "Present gains")
    assert max(map(abs, new)) <= site.loop().settings.draft["limits.deviation"] < max(map(abs, present))
    assert site.loop().settings.law == law

    await page.get_by_label("Uncertainty").fill("0%")
    await press(page, "Apply")
    promised = await page.get_by_role("dialog").get_by_role("row", name="Kp").locator("b").inner_text()
    await press(page.get_by_role("dialog"), "Retune")
    await expect(page.locator(".result")).to_contain_text("Accepted")
    assert site.loop().settings.law.kp == pytest.approx(float(promised), rel=1e-3) and float(promised) < law.kp

    await page.get_by_role("link", name="The tuning differs from the file").click()
    await expect(page.get_by_role("row", name="Deviation limit")).to_contain_text("1 %")
    async with page.expect_download() as download:
        await press(page, "Export the file")
    exported = yaml.safe_load((await (await download.value).path()).read_text())["loops"]["level"]
    assert exported["tuning"]["limits"]["deviation"] == pytest.approx(site.loop().settings.applied["limits.deviation"])

    await open_tab(page, site, "tuning")
    await page.get_by_label("Dead time").fill("9")
    await press(page, "Revert")
    await expect(page.get_by_label("Dead time")).to_have_value("0.05")


async def test_learn_fills_the_drafts_from_the_history(tmp_path, page):
    model = {"kind": "integrating", "gain": -0.002, "dead_time": 20}
    tuning = {"load_step": 2, "weights": "averaging", "limits": {"deviation": 15, "output": None, "output_rate": None}}
    async with serving(tmp_path, {"level": tank(period=20, model=model, tuning=tuning)}) as site:
        station, times = site.bench.station, time.time() + 20 * np.arange(-1500, 0)
        Learner(station, site.bench.commands.changes, site.records.history.flush)
        pvs, outputs, _ = under_pi(inflow(times - times[0]), 20, -5, -0.01)
        station.take_samples([sample(at, pv, output=u) for at, pv, u in zip(times, pvs, outputs, strict=True)])
        await open_tab(page, site, "tuning")
        await press(page, "Learn")
        await expect(page.locator(".result")).to_contain_text("in the drafts", timeout=60_000)
        settings = site.loop().settings
        await expect(page.get_by_label("Load step")).to_have_value(f"{settings.draft['load_step']:g}")
        assert settings.applied["load_step"] == 2 < settings.draft["load_step"]


async def test_a_fault_comes_first_and_is_acknowledged_and_markup_stays_text(tmp_path, page):
    async with serving(
        tmp_path, {"level": tank(), MARKUP: tank(2, description=MARKUP, pv={"unit": "<b>"}, output={"safe": 5})}
    ) as site:
        await page.goto(site.url)
        first = page.locator(".tile").first
        await expect(first).to_contain_text("level")
        site.bench.plant.apply(MARKUP, Event(at=0, fault="bad_pv"))
        await expect(first).to_contain_text("Bad PV")
        await first.click()
        await expect(page.get_by_role("heading")).to_have_text(MARKUP)
        await expect(page.locator(".title p")).to_have_text(MARKUP)
        await expect(page.locator(".account")).to_contain_text(re.compile(r"Safe.*fault has lasted.*PV: Modbus.*\(5"))
        await page.wait_for_function("() => document.querySelector('.plot')?.figure?.periods.at(-1)?.label === 'Safe'")
        assert [period["label"] for period in await drawn(page, "periods")] == ["Control", "Hold", "Safe"]
        pv = await plotted(page, "PV")
        assert 50 in pv and pv[-1] is None

        await page.get_by_role("link", name="Alarms").click()
        alarm = page.get_by_role("row").filter(has_text="Bad PV")
        await press(alarm, "Acknowledge")
        await expect(alarm).to_contain_text("Active, acknowledged")
        site.bench.plant.apply(MARKUP, Event(at=0, fault="none"))
        await expect(alarm).to_have_count(0)

        await page.get_by_role("link", name="Events").click()
        await press(page, "Changes")
        await expect(page.locator("tbody tr")).to_have_count(1)
        await expect(page.locator("tbody tr")).to_contain_text(MARKUP + "Acknowledged: “bad PV”.anonymous (web)")
        await expect(page.locator("main img, footer img")).to_have_count(0)

        site.bench.scanner.stop()
        await expect(page.locator("#stale")).to_contain_text("The scan is not running")


async def test_a_loop_with_no_model_goes_through_a_bump_test_to_auto(tmp_path, page):
    plant = {"kind": "first_order", "gain": 2, "time_constant": 0.25, "dead_time": 0.04}
    new = tank(period=0.02, mode="manual", model=None, tuning=None, simulation={"plant": plant})
    async with serving(tmp_path, {"level": new}) as site:
        await page.goto(site.url)
        await page.get_by_role("link", name="No gains yet").click()
        await expect(page.get_by_role("button", name="Auto")).to_be_disabled()
        await page.get_by_label("Output step").fill("5")
        await page.get_by_label("PV band").fill("25")
        await press(page, "Start")
        await press(page.get_by_role("dialog"), "Start")
        await expect(page.get_by_role("progressbar")).to_be_visible()
        assert max(await plotted(page, "Model")) == pytest.approx(60, abs=1)

        await expect(page.locator(".outcome")).to_contain_text(re.compile(r"time constant 0\.2\d*\ss"))
        await expect(page.locator(".conditions")).to_have_text("A model is ready: tune the loop")
        await page.get_by_role("link", name="Go on to tuning").click()
        await press(page, "Revert")
        await expect(page.get_by_label("Gain", exact=True)).to_have_value("")
        await open_tab(page, site, "bump")
        await press(page, "Put it in the drafts")
        await page.get_by_role("link", name="Go on to tuning").click()
        await page.get_by_label("Load step").fill("10")
        assert float(await page.get_by_label("Gain", exact=True).input_value()) == pytest.approx(2, rel=0.1)
        await press(page, "Apply")
        await press(page.get_by_role("dialog"), "Retune")
        await expect(page.locator(".result")).to_contain_text("Accepted")
        await press(page, "Auto")
        await press(page.get_by_role("dialog"), "Confirm")
        await until(lambda: site.bench.sample().mode == "auto")
        await expect(page.get_by_role("dialog")).to_have_count(0)  # behind it, nothing can be typed

        await open_tab(page, site, "bump")
        await page.get_by_label("Output step").fill("0.001")  # too small to end by itself soon
        await press(page, "Start")
        await press(page.get_by_role("dialog"), "Start")
        await press(page, "Stop the test")
        await expect(page.locator(".bump")).to_contain_text("anonymous stopped it")


async def test_raise_and_lower_step_at_once_but_ask_at_an_alarm_level(tmp_path, page):
    async with serving(tmp_path, {"level": tank(alarms={"high": 51, "low": 20})}) as site:
        await page.goto(site.url)
        await expect(page.locator(".gauge .number")).to_have_text(["20", "51"])
        await press(page, "Raise")
        await expect(page.get_by_role("button", name="Setpoint")).to_contain_text("50.50")
        await expect(page.locator(".nudges")).to_have_attribute("aria-busy", "false")
        await press(page, "Raise")
        await expect(page.get_by_role("dialog")).to_contain_text("at or past the high alarm at 51 %")
        await press(page, "Cancel")
        assert site.loop().setpoint == 50.5

        await site.post("mode", value="manual")
        await site.post("output", value=0.4)
        await expect(page.get_by_role("button", name="Output")).to_contain_text("0.40")
        await press(page, "Lower")
        await until(lambda: site.bench.sample().output == 0)

        await open_tab(page, site, "bump")
        await page.get_by_label("Output step").fill("5 %")
        await page.get_by_label("PV band").fill("45")
        await press(page, "Start")
        await expect(page.get_by_role("dialog")).to_contain_text("reaches the low alarm at 20 % and the high alarm")


async def test_typed_gains_show_their_margins_first_and_can_be_taken_back(site, page):
    law, dialog = site.loop().settings.law, page.get_by_role("dialog")
    await open_tab(page, site, "tuning")
    await expect(page.get_by_role("button", name="Previous gains")).to_be_disabled()
    for kp, seen in [("-900", "the new gains are unstable"), ("-4,5", "Phase margin")]:
        await press(page, "Type gains")
        await dialog.get_by_label("Kp").fill(kp)
        await press(dialog, "Check")
        await expect(page.get_by_role("dialog", name="Use these gains")).to_contain_text(seen)
        assert site.loop().settings.law == law
        await press(page.get_by_role("dialog", name="Use these gains"), "Cancel" if "unstable" in seen else "Apply")
    await expect(page.locator(".in-force-gains")).to_contain_text("Kp -4.5")
    assert (site.loop().settings.law.kp, site.loop().settings.law.ki) == (-4.5, law.ki)
    await press(page, "Previous gains")
    await press(dialog, "Apply")
    await until(lambda: site.loop().settings.law == law)


async def test_an_alarm_level_and_the_filter_are_typed_on_a_loop_with_fixed_gains_and_no_model(tmp_path, page):
    plant = {"plant": {"kind": "integrating", "gain": -0.1}}
    level = tank(model=None, tuning=None, gains={"kp": -1, "ki": -0.1}, alarms={"low": 20}, simulation=plant)
    async with serving(tmp_path, {"level": level}) as site:
        await open_tab(page, site, "tuning")
        await page.get_by_label("PV filter").fill("500 ms")
        await page.get_by_label("High alarm", exact=True).fill("15")
        await press(page, "Apply")
        await expect(page.locator(".result")).to_contain_text("“High alarm” must be above low, which is 20")
        await page.get_by_label("High alarm", exact=True).fill("45")
        await press(page, "Apply")
        await expect(page.get_by_role("dialog")).to_contain_text(re.compile(r"High alarm.*45\s%.*0.5\ss.*gains stay"))
        await press(page.get_by_role("dialog"), "Apply")
        await expect(page.locator(".gauge .number")).to_have_text(["20", "45"])
        await expect(page.locator("footer")).to_contain_text("above its high level of 45 %")
        assert (site.loop().settings.law.kp, site.loop().settings.law.pv_filter) == (-1, 0.5)


async def test_a_loop_that_only_measures_takes_every_field_that_it_shows(tmp_path, page):
    typed = {"Noise": 0.1, "PV filter": 2, "High high alarm": 90, "High alarm": 80, "Low alarm": 20}
    typed |= {"Low low alarm": 10, "Deviation alarm": 30}
    async with serving(tmp_path, {"level": {key: tank()[key] for key in ("period", "pv")}}) as site:
        await open_tab(page, site, "tuning")
        await expect(page.locator(".field > :first-child")).to_have_text(list(typed))
        await expect(page.locator(".foot button")).to_have_text(["Revert", "Apply…"])
        for label, value in typed.items():
            await page.get_by_label(label, exact=True).fill(str(value))
            await press(page, "Apply")
            await press(page.get_by_role("dialog"), "Apply")
            await expect(page.get_by_role("dialog")).to_have_count(0)
        applied = site.loop().settings.applied
        assert {row.label: applied[key] for key, row in KEYS.items() if row.label in typed} == typed
        for key in applied:
            if KEYS[key].label not in typed and not isinstance(KEYS[key].unset, str):
                assert (await site.post("draft", values={key: 1.5}))[0] == 422, key


async def test_health_lists_the_worst_first_and_its_offer_leads_to_a_retune(tmp_path, page, monkeypatch):
    async with serving(tmp_path, {"calm": tank(2), "level": tank()}) as site:
        watched = site.records.health.of
        noisy = {"score": 60, "noise_exceeded": True, "suggested": {"noise": 0.02}}
        monkeypatch.setattr(site.records.health, "of", lambda name: watched(name) | (noisy if name == "level" else {}))
        await page.goto(f"{site.url}/#health")
        await expect(page.locator("tbody td:first-child")).to_have_text(["level", "calm"])
        await page.get_by_role("link", name="See the retune").click()
        await expect(page.locator(".tuning")).to_contain_text("The noise is more than the design allowed for")
        await press(page, "Retune with this")
        await expect(page.get_by_role("dialog").get_by_role("row", name="Noise")).to_contain_text("0.02 %")
        await press(page.get_by_role("dialog"), "Cancel")
        assert site.loop().settings.applied["noise"] is site.loop().settings.draft["noise"] is None
        await press(page, "Retune with this")
        await press(page.get_by_role("dialog"), "Retune")
        await until(lambda: site.loop().settings.applied["noise"] == 0.02)


async def test_pumps_that_cannot_be_read_are_not_shown_as_running(tmp_path, page):
    output = {"range": [0, 100], "safe": 0, "pumps": PUMPS, "staging": STAGING}
    well = tank(tuning=None, gains={"kp": -1, "ki": -0.1}, simulation={"initial": {"output": 40}}) | {"output": output}
    async with serving(tmp_path, {"level": well}, devices={"plc": {"timeout": 0.3}}) as site:
        await open_tab(page, site, "trend")
        await expect(page.locator(".pumps")).to_contain_text("Running at")
        site.bench.plant.apply("level", Event(at=0, fault="timeout"))
        await expect(page.locator("[data-pump=unknown] div")).to_have_text(["Unknown"] * 3)


async def test_an_open_page_follows_a_reload_and_keeps_what_is_typed(site, page):
    await open_tab(page, site, "tuning")
    await page.get_by_label("Deviation", exact=True).fill("1.7")
    async with page.expect_response("**/page/plant*"):
        await site.reload({"level": tank(), "new": tank(2)})
    await page.wait_for_event("response", lambda response: "live" in response.url)
    await expect(page.get_by_label("Deviation", exact=True)).to_have_value("1.7")
    await site.reload({"level": tank(description="Tank 7", alarms={"high": 77}), "new": tank(2)})
    await expect(page.locator(".faceplate")).to_contain_text(re.compile("Tank 7.*77"))
    await page.get_by_role("link", name="Loops").click()
    await expect(page.locator(".tile")).to_have_count(2)
    await site.reload({"level": tank()})
    await expect(page.locator(".tile")).to_have_count(1)
    await open_tab(page, site, "trend", "new")
    await expect(page.locator("main")).to_contain_text("no such loop")


#: The texts of what is cut off by the side of the screen, or by its own box.
CUT_OFF = """() => [...document.querySelectorAll("button, a, input, select, td, footer b")].filter(each => {
    const {left, right, width} = each.getBoundingClientRect();
    const tooWide = each.clientWidth && each.scrollWidth > each.clientWidth + 1;
    const tooHigh = each.matches("button") && each.scrollHeight > each.clientHeight + 1;
    return width && (left < 0 || right > innerWidth || tooWide || tooHigh);
}).map(each => each.value || each.textContent)"""


async def test_nothing_is_cut_off_on_a_phone_a_panel_or_a_desktop_and_an_alarm_can_be_shelved(tmp_path, page):
    level = tank(model={"gain": -0.0500149}, alarms={"high": 40, "high_high": 45}, guard={"high": 90})
    level["output"]["max_rate"] = 20
    async with serving(tmp_path, {"level": level}) as site:
        await site.post("retune")
        views = {"loops": ".tile .mode", "alarms": "td", "health": "td", "events": "td"}
        tabs = {"trend": ".legend button", "tuning": ".field", "bump": ".legend button", "details": "dd"}
        for view, content in (views | {f"loop?name=level&tab={tab}": part for tab, part in tabs.items()}).items():
            await page.goto(f"{site.url}/#{view}")
            await page.locator(content).first.wait_for()
            for width, height in [(1400, 900), (1024, 600), (800, 480), (390, 844)]:
                await page.set_viewport_size({"width": width, "height": height})
                assert await page.evaluate(CUT_OFF) == [], (view, width)
        await expect(page.locator(".details")).to_contain_text(re.compile("Guard high90 %.*High high alarm45 %"))

        await page.get_by_role("link", name="Alarms").click()
        alarm = page.get_by_role("row").filter(has_text="High high")
        await press(alarm, "Shelve")
        await press(page.get_by_role("dialog"), "8 h")
        await press(page.get_by_role("dialog"), "Shelve")
        await expect(page.locator("footer b")).to_have_text("High")
        assert (await site.get("/api/alarms"))[-1]["shelved_until"] == pytest.approx(time.time() + 8 * 3600, abs=60)
        await press(alarm, "Unshelve")
        await expect(page.locator("footer b")).to_have_text("High high")


async def test_a_long_list_of_alarms_comes_whole(tmp_path, page, monkeypatch):
    async with serving(tmp_path, {"level": tank(alarms={"high": 40})}) as site:
        (alarm,) = await until(site.records.alarms.by_cause)
        monkeypatch.setattr(site.records.alarms, "by_cause", lambda: [alarm] * 230)
        await page.goto(f"{site.url}/#alarms")
        await expect(page.locator(".summary")).to_contain_text("230 unacknowledged; the 200 most urgent are shown")
        await expect(page.locator("tbody tr")).to_have_count(200)


async def test_the_ratio_of_a_remote_setpoint_can_be_changed(tmp_path, page):
    remote = {"device": "plc", "table": "input", "address": 8, "type": "float32", "range": [0, 100], "ratio": 0.5}
    async with serving(tmp_path, {"level": tank(mode="cascade", remote_setpoint=remote)}) as site:
        await page.goto(site.url)
        await expect(page.get_by_role("button", name="Cascade")).to_have_attribute("aria-pressed", "true")
        await press(page, "Ratio")
        await page.get_by_label("New ratio").fill("0.52")
        await press(page, "Confirm")
        await expect(page.get_by_role("button", name="Ratio")).to_contain_text("0.52")
        assert (await site.get("/api/loops"))["level"]["ratio"] == 0.52


async def test_a_plot_paints_its_values_where_its_axes_say_and_zooms(site, page):
    await page.goto(f"{site.url}/#alarms")
    await page.get_by_text("No alarms.").wait_for()
    await page.evaluate("""async () => {
        const plot = (await import("./static/plot.js")).createPlot("test");
        const cover = document.body.appendChild(document.createElement("main"));
        Object.assign(cover.style, {position: "fixed", inset: "46px 0 48px"});
        cover.append(plot.element);
        const x = [0, 25, 50, 51, 74, 75, 100];
        const lines = [{name: "Level", x, y: [2, 8, 8, null, null, 5, 5], ink: "#f00", width: 3, steps: true}];
        plot.draw({upper: {label: "PV", range: [0, 10]}, lower: {label: "Output"}, lines});
        await new Promise(requestAnimationFrame);  // which paints it
    }""")

    async def red():
        """For each column of pixels that has the line in it, the line's mean height from the top."""
        return np.array(
            await page.locator("canvas").evaluate("""canvas => {
            const {width, height} = canvas, {data} = canvas.getContext("2d").getImageData(0, 0, width, height);
            return Array.from({length: width}, (_, x) => [x, Array.from({length: height}, (_, y) => y).filter(
                y => data[4 * (y * width + x)] > 240 && data[4 * (y * width + x) + 1] < 60)]
            ).filter(([, ys]) => ys.length).map(([x, ys]) => [x, (ys[0] + ys.at(-1)) / 2]);
        }""")
        )

    x, y = (await red()).T
    times = 100 * (x - x[0]) / (x[-1] - x[0])
    two, eight, five = np.interp([10, 40, 90], times, y)
    assert eight < two and five == pytest.approx((two + eight) / 2, abs=1)
    assert not ((times > 51) & (times < 74)).any()

    box = await page.locator("canvas").bounding_box()
    start, end = box["x"] + np.interp([30, 45], times, x)
    await page.locator("canvas").hover(position={"x": start - box["x"], "y": 200 - box["y"]})
    await expect(page.locator(".under")).to_have_text(re.compile(r"(29|30)[.\d]* sLevel8"))
    await page.mouse.down()
    await page.mouse.move(end, 200)
    await page.mouse.up()
    assert (await red())[:, 1] == pytest.approx(eight, abs=1)
    await press(page, "Show all")
    assert len(await red()) == len(x)
    await page.get_by_role("switch", name="Level").click()
    assert not len(await red())


async def test_axes_typed_numbers_and_a_trend_s_scales(site, page):
    await page.goto(f"{site.url}/#alarms")

    async def call(module, name, *arguments):
        script = """async ([module, name, values]) => {
            const exported = await import(`./static/${module}.js`);
            try { return exported[name](...values) } catch (error) { return error.message }
        }"""
        return await page.evaluate(script, [module, name, arguments])

    async def labels(*arguments):
        return [label for _, label in await call("axes", *arguments)]

    assert await labels("numberTicks", [-0.11, 0.32], 5) == ["-0.1", "0", "0.1", "0.2", "0.3"]
    midnight = datetime.fromisoformat("2026-03-04T00:00+05:30").timestamp()  # in the page's zone
    assert await labels("clockTicks", [midnight - 4000, midnight + 4000], 3) == ["23:00", "2026-03-04", "01:00"]

    for typed, kind, value in [
        ("10%", {"fraction": True}, 0.1),
        ("7 %", {"fraction": True}, 0.07),
        ("0,1", {"fraction": True}, 0.1),
        ("52 °C", {"unit": "°C"}, 52),
        ("1.5 min", {"unit": "s"}, 90),
        ("−2e-3", {}, -0.002),
        ("10%", {"unit": "°C"}, "X must be a number, not “10%”"),
        ("1 000", {}, "X must be a number, not “1 000”"),
        ("%", {"unit": "%"}, "X must be a number, not “%”"),
    ]:
        assert await call("format", "parseNumber", typed, "X", kind) == value

    scales = {"pv": (120, "°C"), "output": (50, "kW"), "high": (100, "%")}
    loop = {name: {"range": [0, top], "unit": unit} for name, (top, unit) in scales.items()}
    loop |= {"auxiliary": {"high": loop.pop("high")}}
    series = {"time": [0, 1], "pv": [60, 81], "setpoint": [60, 60], "output": [50, 50], "high": [75, 75], "state": []}
    values = {"applied": {}, "levels": {}, "guard": {"low": 10, "high": 100}}
    full, fitted = [
        await call("trend-figure", "figure", loop, series, values, {"marks": [], "full": full})
        for full in (True, False)
    ]
    assert (full["lower"], full["lines"][-1]["name"]) == (
        {"label": "Output", "unit": "kW, %", "range": [0, 100]},
        "High auxiliary (%)",
    )
    assert 10 < fitted["upper"]["range"][0] < 60 and fitted["upper"]["range"][1] > 100  # only the bound that is near


async def test_a_login_opens_the_controls_of_its_role(tmp_path, page):
    name = "<i>operator1"
    async with serving(tmp_path, users=users(**{name: "operator"}), web={"require_login": True}) as site:
        await open_tab(page, site, "tuning")
        await press(page.locator("main"), "Log in")
        dialog = page.get_by_role("dialog")
        await dialog.get_by_label("Name").fill(name)
        await dialog.get_by_label("Password").fill(PASSWORD)
        await press(dialog, "Log in")
        await expect(page.locator("#user")).to_have_text(f"{name} (operator)")
        await expect(page.get_by_role("button", name="Setpoint")).to_be_enabled()
        await expect(page.get_by_role("button", name="Apply")).to_be_disabled()
        await press(page, "Log out")
        await expect(page.locator(".faceplate")).to_have_count(0)
        await expect(page.locator("#problems")).to_be_hidden()

        await press(page.locator("main"), "Log in")
        await dialog.get_by_label("Name").fill(name)
        await dialog.get_by_label("Password").fill(PASSWORD)
        await press(dialog, "Log in")
        await open_tab(page, site, "trend")
        await page.get_by_role("link", name="Events").first.click()
        await press(page, "Routine")
        await expect(page.locator(".sentence").nth(1)).to_contain_text("Logged out")
        await site.reload(users=users(other="operator"), web={"require_login": True})
        await expect(page.locator("#problems")).to_contain_text(f"The login of {name} has ended")


async def test_an_upgrade_reloads_a_page_that_has_to_log_in_again(tmp_path, page):
    async def log_in():
        await press(page.locator("main"), "Log in")
        await page.get_by_label("Name").fill("viewer1")
        await page.get_by_label("Password").fill(PASSWORD)
        await press(page.get_by_role("dialog"), "Log in")

    async def upgraded(route):
        answer = await route.fetch()
        await route.fulfill(response=answer, json=await answer.json() | {"version": "the next"})

    async with serving(tmp_path, users=users(viewer1="viewer"), web={"require_login": True}) as site:
        await page.goto(site.url)
        await log_in()
        await expect(page.locator("#pv")).to_be_visible()
        await site.reload(users=users(viewer1="viewer"), web={"require_login": True})  # ends the session, as a restart
        await expect(page.locator("#problems")).to_contain_text("has ended")
        await page.route("**/page/plant*", upgraded)
        async with page.expect_event("load"):
            await log_in()
        await expect(page.locator("#pv")).to_be_visible()


async def test_a_page_from_another_origin_can_neither_change_nor_frame(site, browser):
    async def other_page(request):
        return web.Response(text=f'<iframe src="{site.url}/"></iframe>', content_type="text/html")

    tries = """url => Promise.allSettled(["no-cors", "cors"].map(mode => fetch(url, {mode, method: "POST",
        headers: {"Content-Type": "application/json"}, body: '{"loop": "level", "value": 60}'})))"""
    async with test_utils.RawTestServer(other_page) as other, await browser.new_page() as page:
        await page.goto(str(other.make_url("/")))
        await page.evaluate(tries, f"{site.url}/api/setpoint")
        assert await page.frames[1].locator("#clock").count() == 0
    assert site.loop().setpoint == 50


@pytest.mark.skipif(os.name != "posix", reason="needs SIGSTOP")
async def test_a_frozen_server_shows_as_stale_within_2_s_and_the_page_reconnects(tmp_path, page):
    path = write_config(tmp_path, opcua=False, web={"port": free_port()})
    async with running("run", path, "--simulate", servers=["web"]) as run:
        await page.clock.install()
        await page.goto(f"{run.web}/#loop?name=level&tab=events")
        await press(page, "Setpoint")
        await page.get_by_label("New setpoint").fill("60")
        stale = page.locator("#stale")
        (service,) = (c for c in psutil.Process(run.process.pid).children() if "steadyloop.service" in c.cmdline())

        service.suspend()
        try:
            await page.wait_for_event("request", lambda request: "live" in request.url)  # the last answer is in
            await page.clock.run_for(1700)  # the page's own time, which a loaded machine does not stretch
            assert await stale.is_visible()
            assert "line-through" in await page.get_by_text("Auto").evaluate(
                "mode => getComputedStyle(mode).textDecoration"
            )
            await press(page.get_by_role("dialog"), "Confirm")
            await expect(page.get_by_role("dialog")).to_contain_text("Nothing was sent")
        finally:
            with contextlib.suppress(psutil.NoSuchProcess):  # the scan ends a hung service by itself
                service.kill()

        await expect(stale).to_be_hidden()
        await expect(page.get_by_role("button", name="Setpoint")).to_contain_text("50.00")
