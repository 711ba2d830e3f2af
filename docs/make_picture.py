"""Photograph the demo's operator page for the README. It runs the demo for nearly ten minutes, and needs Chromium."""

import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

PICTURE = Path(__file__).parent / "images/operator-page.png"
SHOWN = 590  # s: the design step, the surge, and the level's way home


def photograph(address: str) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1200, "height": 640})
        page.goto(address)
        page.get_by_text("10 min", exact=True).click()
        page.mouse.move(0, 0)
        page.wait_for_timeout(5000)
        page.screenshot(path=PICTURE)
        browser.close()


def main() -> None:
    command = [sys.executable, "-m", "steadyloop", "demo"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            assert demo.stdout
            found = next(filter(None, (re.search(r"Operator page +(\S+)", line) for line in demo.stdout)))
            end = time.monotonic() + SHOWN
            while time.monotonic() < end and demo.stdout.readline():
                pass
            photograph(found[1])
        finally:
            demo.terminate()


if __name__ == "__main__":
    main()
