"""The manual's examples run, and its tables name what the code has."""

import re

import pytest

from ksketch.cli.run import run
from ksketch.settings.sources import load_settings
from tests.support import ROOT
from tests.support.manual import blocks, run_example
from tests.support.rig import Rig


@pytest.mark.parametrize("page", ["README.md", "docs/library.md"])
def test_the_librarys_examples_print_what_their_comments_say(page):
    (example,) = (code for code in blocks(page, "python") if "sketch_core" in code)
    printed, promised = run_example(example)
    assert printed == promised


def test_the_example_file_loads(tmp_path):
    (example,) = blocks("docs/configuration.md", "toml")
    (tmp_path / "example.toml").write_text(example)
    assert list(load_settings(tmp_path / "example.toml", {}).sketches) == ["stock", "balances"]


def first_cells(page):
    cells = re.findall(r"^\| (`.*?) \|", (ROOT / page).read_text(), re.MULTILINE)
    return set(re.findall(r"`(.*?)`", " ".join(cells)))


def test_every_flag_is_in_the_tables():
    flags = {name for parameter in run.params for name in parameter.opts} - {"--config"}
    assert flags == {name for name in first_cells("docs/configuration.md") if name[0] == "-"}


def test_every_metric_is_in_the_tables(tmp_path):
    families = Rig(tmp_path).registry.collect()
    names = {family.name + "_total" * (family.type == "counter") for family in families}
    assert names == first_cells("docs/metrics.md")


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
