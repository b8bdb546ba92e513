"""One browser, two tabs and one worker for all of the page's tests. Each is costly to start.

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


def _new_page(browser):
    # The page's times must be in UTC, and its numbers the same, wherever the browser is.
    return browser.new_page(timezone_id="Asia/Kolkata", locale="de-DE", reduced_motion="reduce")


@pytest.fixture(scope="package")
def shared_tab(browser, worker):
    return Tab(_new_page(browser), worker.url)


@pytest.fixture(scope="package")
def shared_stopped_tab(browser, worker):
    page = _new_page(browser)
    page.clock.install(time=0)
    page.clock.pause_at(3600)
    return Tab(page, worker.url)


@pytest.fixture
def tab(shared_tab):
    """A blank tab for the worker's page. The test fails if the page has any fault meanwhile."""
    with shared_tab.borrowed():
        yield shared_tab


@pytest.fixture
def stopped_tab(shared_stopped_tab):
    """Like `tab`, but the page's timers run only when the test moves its clock."""
    with shared_stopped_tab.borrowed():
        yield shared_stopped_tab
