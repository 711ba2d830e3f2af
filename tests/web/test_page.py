"""The page in Chromium, used as an operator and an engineer would."""

import contextlib
import os
import re
from urllib.parse import urlencode

import psutil
import pytest
import pytest_asyncio
from aiohttp import test_utils, web
from playwright.async_api import expect

from steadyloop.config.scenario import Event
from tests.rig import running, tank, write_config
from tests.support import free_port, needs, until
from tests.web.server import MARKUP, PASSWORD, serving, users

pytestmark = [needs("chromium"), pytest.mark.asyncio(loop_scope="module")]  # one browser serves them all
expect.set_options(timeout=30_000)

ELSEWHERE = re.compile(r"^https?://(?!127\.0\.0\.1:)")


@pytest_asyncio.fixture(loop_scope="module")
async def page(browser):
    """An 800 x 480 touch panel. A script error, a breach of the page's policy or a foreign request fails the test."""
    faults = []
    page = await browser.new_page(
        viewport={"width": 800, "height": 480}, has_touch=True, ignore_https_errors=True, timezone_id="Asia/Kolkata"
    )
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
    page.on("request", lambda request: ELSEWHERE.match(request.url) and faults.append(request.url))
    yield page
    await page.close()
    assert not faults


@pytest_asyncio.fixture(loop_scope="module")
async def site(tmp_path):
    async with serving(tmp_path) as served:
        yield served


async def press(where, name):
    await where.get_by_role("button", name=name).click()


async def open_tab(page, site, tab, name="level"):
    await page.goto(f"{site.url}/#loop?{urlencode({'name': name, 'tab': tab})}")


async def plotted(page, name):
    """The points of the visible plot's trace with this name."""
    script = """name => [...document.querySelectorAll('.plot')]
        .find(plot => plot.offsetWidth)?.data?.find(trace => trace.name === name)?.y"""
    return await until(lambda: page.evaluate(script, name))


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
    await expect(page.locator(".plot")).to_contain_text("Manual")
    assert set(await plotted(page, "Setpoint")) - {None} == {50, 52.5}
    assert await page.evaluate("document.documentElement.scrollWidth") == 800

    async with page.expect_download() as download:
        await page.get_by_role("link", name="CSV").click()
    assert ",level,52.5," in (await (await download.value).path()).read_text()


async def test_a_refused_retune_then_the_nearest_limits_are_applied(site, page):
    law = site.loop().settings.law
    await open_tab(page, site, "tuning")
    await page.get_by_label("Deviation").fill("0,1")
    await press(page, "Apply")
    await press(page.get_by_role("dialog"), "Retune")
    await expect(page.locator(".result").get_by_role("alert")).to_contain_text("No gains keep deviation 0.1 %")
    assert site.loop().settings.law == law

    await press(page, "Use the nearest limits")
    new, present = await plotted(page, "New gains"), await plotted(page, "Present gains")
    assert max(map(abs, new)) <= site.loop().settings.draft["limits.deviation"] < max(map(abs, present))
    assert site.loop().settings.law == law

    await press(page, "Apply")
    await press(page.get_by_role("dialog"), "Retune")
    await expect(page.locator(".result")).to_contain_text("Accepted")
    assert abs(site.loop().settings.law.kp) > abs(law.kp)

    await page.get_by_label("Dead time").fill("9")
    await press(page, "Revert")
    await expect(page.get_by_label("Dead time")).to_have_value("0.05")


async def test_a_fault_comes_first_and_is_acknowledged_and_markup_stays_text(tmp_path, page):
    async with serving(tmp_path, {"level": tank(), MARKUP: tank(2, pv={"unit": "<b>%{y}"})}) as site:
        await page.goto(site.url)
        first = page.locator(".tile").first
        await expect(first).to_contain_text("level")
        site.bench.plant.apply(MARKUP, Event(at=0, fault="bad_pv"))
        await expect(first).to_contain_text("Bad PV")
        await first.click()
        await expect(page.get_by_role("heading")).to_have_text(MARKUP)
        await expect(page.locator(".plot")).to_contain_text("PV (<b>%{y})")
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
        await expect(page.locator("tbody tr")).to_contain_text(MARKUP + "Acknowledgebad_pvanonymous web")
        await expect(page.locator("main img, footer img")).to_have_count(0)

        site.bench.scanner.stop()
        await expect(page.locator("#stale")).to_contain_text("The scan is not running")


async def test_a_loop_with_no_model_goes_through_a_bump_test_to_auto(tmp_path, page):
    plant = {"kind": "first_order", "gain": 2, "time_constant": 0.25, "dead_time": 0.04}
    new = tank(period=0.02, mode="manual", model=None, tuning=None, simulation={"plant": plant})
    async with serving(tmp_path, {"level": new}) as site:
        await open_tab(page, site, "bump")
        await page.get_by_label("Output step").fill("5")
        await page.get_by_label("PV band").fill("25")
        await press(page, "Start")
        await press(page.get_by_role("dialog"), "Start")
        await expect(page.get_by_role("progressbar")).to_be_visible()
        assert max(await plotted(page, "Model")) == pytest.approx(60, abs=1)

        await page.get_by_role("link", name="Go on to tuning").click()
        await page.get_by_label("Load step").fill("10")
        assert float(await page.get_by_label("Gain", exact=True).input_value()) == pytest.approx(2, rel=0.1)
        await press(page, "Apply")
        await press(page.get_by_role("dialog"), "Retune")
        await expect(page.locator(".result")).to_contain_text("Accepted")
        await press(page, "Auto")
        await press(page.get_by_role("dialog"), "Confirm")
        await until(lambda: site.bench.sample().mode == "auto")

        await open_tab(page, site, "bump")
        await page.get_by_label("Output step").fill("0.001")  # too small to end by itself soon
        await press(page, "Start")
        await press(page.get_by_role("dialog"), "Start")
        await press(page, "Stop the test")
        await expect(page.locator(".bump")).to_contain_text("anonymous stopped it")


async def test_a_trend_has_the_range_and_unit_of_each_output_and_no_label_on_another(site, page):
    await page.goto(f"{site.url}/#alarms")
    drawn = await page.evaluate("""async () => {
        const scale = (high, unit) => ({range: [0, high], unit});
        const loop = {pv: scale(120, "°C"), output: scale(50, "kW"), auxiliary: {high: scale(100, "%")}, levels: {}};
        const series = {time: [0], pv: [60], setpoint: [60], output: [50], high: [75]};
        const marks = [1, 30, 31].map(time => ({time, what: "retune"}));
        const {figure} = await import("./static/trend-figure.js");
        const {traces, lower} = figure(loop, series, marks, [0, 60], null, true);
        return [lower.range, lower.unit, traces.at(-2).name, traces.at(-1).text];
    }""")
    assert drawn == [[0, 100], "kW, %", "High auxiliary (&#37;)", ["", "", "Retune"]]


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
            await press(page.get_by_role("dialog"), "Confirm")
            await expect(page.get_by_role("dialog")).to_contain_text("Nothing was sent")
        finally:
            with contextlib.suppress(psutil.NoSuchProcess):  # the scan ends a hung service by itself
                service.kill()

        await expect(stale).to_be_hidden()
        await expect(page.get_by_role("button", name="Setpoint")).to_contain_text("50.00")
