"""For the whole suite: seeded property tests, no skips where every tool is installed, and a browser."""

import gc
import os
import shutil

import pytest
import pytest_asyncio
from hypothesis import HealthCheck, settings
from playwright.async_api import async_playwright

from tests.support import OFF_THE_NETWORK

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Or each full collection walks all that the suite has imported, and holds up the servers under test."""
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("STEADYLOOP_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"skipped, but STEADYLOOP_NO_SKIPS is set: {report.longrepr}"
    return report


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser():
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFF_THE_NETWORK)
        yield browser
        await browser.close()
