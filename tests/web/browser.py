"""Pages in Chromium, and what the tests do with them."""

import contextlib
import re
from urllib.parse import urlencode

from playwright.async_api import expect

from tests.support import until

expect.set_options(timeout=8_000)

PANEL, PHONE, DESKTOP = ({"width": width, "height": height} for width, height in [(800, 480), (390, 844), (1400, 900)])
_ELSEWHERE = re.compile(r"^https?://(?!127\.0\.0\.1:)")


@contextlib.asynccontextmanager
async def screen(browser, size):
    """A touch screen. A script error, a breach of the page's policy or a foreign request fails the test."""
    faults = []
    page = await browser.new_page(viewport=size, has_touch=True, ignore_https_errors=True, timezone_id="Asia/Kolkata")
    page.set_default_timeout(8000)
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
    page.on("request", lambda request: _ELSEWHERE.match(request.url) and faults.append(request.url))
    async with page:
        yield page
    assert not faults


@contextlib.asynccontextmanager
async def animations_stopped(page):
    """Stops the time for which a control takes no press. That is an animation's, which `page.clock` does not reach."""
    session = await page.context.new_cdp_session(page)
    await session.send("Animation.setPlaybackRate", {"playbackRate": 0})
    try:
        yield
    finally:
        await session.send("Animation.setPlaybackRate", {"playbackRate": 1})
        await session.detach()


async def press(where, name):
    await where.get_by_role("button", name=name).click()


async def open_tab(page, site, tab, name="level"):
    await page.goto(f"{site.url}/#loop?{urlencode({'name': name, 'tab': tab})}")


async def plotted(page, name):
    """The points of the visible plot's line with this name."""
    script = """name => [...document.querySelectorAll('.plot')]
        .find(plot => plot.offsetWidth)?.figure?.lines.find(line => line.name === name)?.y"""
    return await until(lambda: page.evaluate(script, name))


async def drawn(page, part):
    """A part of the figure in the only plot."""
    return await page.locator(".plot").evaluate("(plot, part) => plot.figure?.[part]", part)
