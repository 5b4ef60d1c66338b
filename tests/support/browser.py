"""Real headless Chromium, which can reach nothing but loopback."""

import contextlib

from playwright.sync_api import sync_playwright

FLAGS = [
    "--disable-quic",
    "--disable-gpu",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextlib.contextmanager
def chromium(path):
    with (
        sync_playwright() as playwright,
        contextlib.closing(playwright.chromium.launch(executable_path=path, args=FLAGS)) as browser,
    ):
        context = browser.new_context(viewport={"width": 1366, "height": 768})
        context.set_default_timeout(90_000)
        yield context
