"""Rules for the whole suite: seeded property tests, and no skips where every tool is installed."""

import os

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("STEADYLOOP_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"skipped, but STEADYLOOP_NO_SKIPS is set: {report.longrepr}"
    return report
