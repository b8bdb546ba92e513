"""Headless Chromium, and a tab that reads the live page as a user sees it."""

import shutil
from contextlib import contextmanager
from decimal import Decimal
from urllib.parse import urlencode

from playwright.sync_api import expect, sync_playwright

# Debian's headless shell is the same engine without a window system, and starts sooner.
PROGRAMS = ("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome")
TIMEOUT_MS = 60_000
_FLAGS = ["--disable-gpu", "--disable-quic"]  # Playwright turns off the background networking

# Runs before the page does. It notes each query as it starts, and reports what the policy blocks.
_OBSERVER = """
window.queries = {sent: [], running: 0, mostAtOnce: 0};
const send = window.fetch;
window.fetch = (url, options) => {
  queries.sent.push(JSON.parse(options.body));
  queries.mostAtOnce = Math.max(queries.mostAtOnce, ++queries.running);
  return send(url, options).finally(() => queries.running--);
};
addEventListener("securitypolicyviolation", (event) => console.error(event.violatedDirective));
"""


def find_chromium():
    return next(filter(None, map(shutil.which, PROGRAMS)), None)


@contextmanager
def chromium():
    expect.set_options(timeout=TIMEOUT_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=_FLAGS)
        yield browser
        browser.close()


def number(text):
    """Read an amount as the page writes it."""
    return Decimal(text.replace(",", "").replace("\N{MINUS SIGN}", "-"))


class Tab:
    """A browser tab. `faults` has its console errors, exceptions and requests to other origins."""

    def __init__(self, page, url):
        self.page = page
        self.url = url
        self.faults = []
        page.set_default_timeout(TIMEOUT_MS)
        page.add_init_script(_OBSERVER)
        page.on("console", self._on_console)
        page.on("pageerror", lambda error: self.faults.append(f"exception: {error}"))
        page.on("request", self._on_request)

    def _on_console(self, message):
        # The browser itself logs each query that is refused or fails. The tests check those.
        is_of_a_query = message.location["url"] == self.url + "query"
        if message.type in {"error", "warning"} and not is_of_a_query:
            self.faults.append(f"console: {message.text}")

    def _on_request(self, request):
        if not request.url.startswith(self.url) and not request.url.startswith("data:"):
            self.faults.append(f"request: {request.url}")

    @contextmanager
    def borrowed(self):
        """Lend the tab to a test. Afterwards make it blank again, and fail if it had a fault."""
        url = self.url
        viewport = self.page.viewport_size
        yield
        self.page.goto("about:blank")
        self.page.unroute_all(behavior="ignoreErrors")
        self.page.set_viewport_size(viewport)
        self.page.emulate_media(color_scheme="light")
        self.url = url
        faults = self.faults
        self.faults = []
        assert faults == []

    def __getitem__(self, selector):
        return self.page.locator(selector)

    def open(self, state="live", **choices):
        """Load the page afresh with these choices, and wait until it is in this state."""
        if self.page.url.startswith(self.url):
            self.page.goto("about:blank")
        self.page.goto(f"{self.url}#{urlencode(choices)}")
        self.wait_for(state)
        return self

    def wait_for(self, state):
        expect(self["body"]).to_have_attribute("data-state", state)

    @contextmanager
    def choosing(self):
        """Wait, after the block has changed a choice, until the page shows the answer."""
        self.page.evaluate(
            "() => { window.changed = new Promise((resolve) => "
            "addEventListener('hashchange', () => resolve(), {once: true})) }"
        )
        yield
        self.page.evaluate("() => window.changed")
        expect(self["body[data-changing]"]).to_have_count(0)

    def choose(self, chooser, label):
        with self.choosing():
            self[f"#{chooser}"].select_option(label=label)

    def look_up(self, text):
        with self.choosing():
            self["#key"].fill(text)
            self["#key"].press("Enter")

    def options(self, chooser):
        return self[f"#{chooser} option"].all_text_contents()

    def choosers(self):
        return [select.get_attribute("id") for select in self["select:visible"].all()]

    def figure(self, name):
        return number(self[f"#sums [data-id={name}] .value"].text_content())

    def answer(self):
        return self["#answer .key"].text_content(), number(self["#answer .estimate"].text_content())

    def rows(self, selector, cells):
        """Return the texts of each row's cells, all from one moment."""
        return self[selector].evaluate_all(
            "(rows, cells) => rows.map((row) => "
            "[...row.querySelectorAll(cells)].map((cell) => cell.textContent))",
            cells,
        )

    def ranking(self, name):
        return [(key, number(text)) for key, text in self.rows(f"#{name} li", ".key, .estimate")]

    def history(self):
        """Open the history's table, and return its rows."""
        if self["#history-details"].get_attribute("open") is None:
            self["#history summary"].click()
        expect(self["#history tbody"]).to_be_visible()
        return self.rows("#history tbody tr", "th, td")

    def queries(self):
        return self.page.evaluate("() => window.queries")
