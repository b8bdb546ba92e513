"""What becomes of each fenced block of the manual.

A new page needs no entry for `sh`, `toml` and `properties` blocks, JSON messages, or
Python that uses only sketch_core: `stage.py` has the topics and files that commands can use. Any
other block needs a test marked with `checks`, or a row in one of these two tables.
"""

import re

import pytest

from tests.support.manual import PAGES, fenced

# A pattern for the start of a shell command or of another kind of block, and why it is not run.
NOT_RUN = {
    r"make demo": "sets up .venv; tests/consumer/cli/test_main.py runs the demo",
    r"make (test|lint|clean)": "runs these very tests, or removes what they run on",
    r"make (accuracy|bench|soak)": "takes many minutes",
    r"pip install": "would change the tests' environment; tests/test_install.py installs",
    r"(acls=|\$acls)": "needs Kafka's shell tools; tests/integration/test_rights.py has the grants",
    r"promtool ": "tests/deploy/ runs it on the same files",
    r"(prometheus|docker|kubectl|cd deploy)\b": "needs fixed ports, or a cluster",
    r"flowchart": "needs a browser to draw it",
}

# A page, words of its block, and the test outside this package that runs it.
ELSEWHERE = [
    ("README.md", "scheduled in (UTC)", "tests/consumer/cli/test_main.py"),
    ("README.md", "ksketch.attach", "tests/integration/test_plugin.py"),
    (
        "docs/clusters.md",
        "sasl.jaas.config",
        "tests/consumer/settings/properties/test_property_file.py",
    ),
    ("docs/deployment.md", "scrape_configs", "tests/deploy/test_alerts.py"),
    ("docs/metrics.md", "topk by", "tests/deploy/test_monitoring.py"),
    ("docs/protocol.md", "import Client", "tests/integration/test_queries.py"),
    ("docs/runbook.md", "- alert:", "tests/deploy/test_alerts.py"),
]

BLOCKS = fenced(*PAGES)
checked = set()


def find(page, words):
    found = [block for block in BLOCKS if block.page == page and words in block.text]
    assert len(found) == 1, f"{len(found)} blocks of {page} have {words!r}"
    return found[0]


def is_listed(text):
    return any(re.match(start, text) for start in NOT_RUN)


def checks(page, words, argument="block"):
    """Gives a test the one block of the page that has these words."""
    return _giving(argument, [find(page, words)])


def checks_every(*languages, where=lambda text: True):
    """Gives a test each block of these languages that is in neither table."""
    elsewhere = {find(page, words) for page, words, _ in ELSEWHERE}
    own = (block for block in BLOCKS if block not in elsewhere and not is_listed(block.text))
    return _giving("block", [b for b in own if b.language in languages and where(b.text)])


def _giving(argument, blocks):
    checked.update(blocks)
    return pytest.mark.parametrize(argument, blocks, ids=str)


def commands(page):
    """Its shell commands in order, each with its continued lines and any here-document."""
    one = r"^(?!\s*(?:#|$))(?:.*<<-?\s*['\"]?(\w+)(?s:.*?)\n\1$|(?:.*[\\|&]\n)*.+)"
    return [
        found[0]
        for block in BLOCKS
        if (block.page, block.language) == (page, "sh")
        for found in re.finditer(one, block.text, re.MULTILINE)
    ]
