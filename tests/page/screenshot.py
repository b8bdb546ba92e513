"""Makes docs/live-page.png again, from `ksketch demo --stay`: `python -m tests.page.screenshot`."""

import re
import signal
import subprocess
from contextlib import contextmanager

from tests.support import ROOT
from tests.support.commands import KSKETCH

from .browser import Tab, chromium

IMAGE = ROOT / "docs/live-page.png"
_PAGE_URL = re.compile(r"http://127\.0\.0\.1:\d+/(?!\S)")


@contextmanager
def demo():
    """Run the demo, and yield the address of its page."""
    with subprocess.Popen([*KSKETCH, "demo", "--stay"], stdout=subprocess.PIPE, text=True) as run:
        try:
            yield next(filter(None, map(_PAGE_URL.search, run.stdout))).group()
        finally:
            run.send_signal(signal.SIGINT)
            run.communicate()


def main():
    with demo() as url, chromium() as browser:
        page = browser.new_page(viewport={"width": 1200, "height": 800}, reduced_motion="reduce")
        tab = Tab(page, url).open(sketch="small-table", span="last-5m")
        with tab.choosing():
            tab["#largest a"].first.click()
        page.mouse.move(0, 0)
        page.set_viewport_size({"width": 1200, "height": int(tab["body"].bounding_box()["height"])})
        page.screenshot(path=IMAGE)
    print(f"{IMAGE}: {IMAGE.stat().st_size:,} bytes")


if __name__ == "__main__":
    main()
