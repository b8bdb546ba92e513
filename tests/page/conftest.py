"""One browser and one worker for all of the page's tests, and a new tab for each.

Playwright runs an event loop on the main thread, which would break other tests' `asyncio.run`. So
the fixtures last only for this package, whose tests run together in one process.
"""

import tomllib
from contextlib import ExitStack

import pytest

from tests.support.requirements import unavailable

from . import records
from .browser import Tab, chromium, find_chromium
from .worker import LiveWorker


@pytest.fixture(scope="package")
def browser():
    if find_chromium() is None:
        unavailable("needs Chromium: install chromium-headless-shell or chromium")
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="package")
def worker(browser, tmp_path_factory):
    """A worker that has counted all of `records`. Without a browser, it is not started."""
    with ExitStack() as stack:
        live = LiveWorker(stack, tmp_path_factory.mktemp("page"), records.CONFIG)
        records.send_all(live.producer)
        live.start()
        for sketch in tomllib.loads(records.CONFIG)["sketch"]:
            live.wait_until_counted(sketch)
        yield live


@pytest.fixture
def tab(browser, worker):
    """A tab for the worker's page. The test fails if the page has any fault meanwhile."""
    # The page's times must be in UTC, and its numbers the same, wherever the browser is.
    abroad = {"timezone_id": "Asia/Kolkata", "locale": "de-DE"}
    with browser.new_context(**abroad, reduced_motion="reduce") as context:
        opened = Tab(context.new_page(), worker.url)
        yield opened
        opened.page.unroute_all(behavior="ignoreErrors")
        assert opened.faults == []
