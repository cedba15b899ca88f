"""Start ``muse-empbh inspect``, and drive its page in headless Chromium."""

import contextlib
import re
import shutil
import subprocess
import sys

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
DISABLED = "gpu quic background-networking component-update sync lcd-text"


@contextlib.contextmanager
def served(*arguments):
    """Yield the server's process and the address that it prints."""
    command = [
        sys.executable,
        "-c",
        "from muse_empbh.cli import main; main()",
        "inspect",
        *map(str, arguments),
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            address = next(filter(None, (re.search(r"http://\S+", line) for line in process.stdout)), None)
            if address is None:
                raise RuntimeError("muse-empbh inspect ended without printing an address.")
            yield process, address[0]
        finally:
            process.kill()


@contextlib.contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = ["--no-first-run", *(f"--disable-{name}" for name in DISABLED.split())]
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=flags)


def opened(browser, address):
    """A new tab, once it shows a source."""
    page = browser.new_page(viewport={"width": 1440, "height": 900})
    page.goto(address)
    return settled(page)


def settled(page):
    """Wait until every key that was pressed has had its effect, and the list has been drawn again."""
    page.wait_for_selector("body[aria-busy=false]", timeout=120_000)
    page.evaluate("() => new Promise(requestAnimationFrame)")
    return page


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)
    return settled(page)
