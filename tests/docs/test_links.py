import ast
import re
from collections import Counter

import pytest

from tests.support import ROOT
from tests.support.manual import PAGES, prose, quoted, rows


def anchors(path):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(path), re.MULTILINE)
    slugs = Counter(re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings)
    return {f"{slug}-{n}" if n else slug for slug, count in slugs.items() for n in range(count)}


def links(page):
    return [link for link in re.findall(r"\]\(([^)\s]+)\)", prose(page)) if "://" not in link]


def leads_somewhere(page, link):
    file, _, anchor = link.partition("#")
    target = (ROOT / page).parent / file if file else ROOT / page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_a_file_and_a_heading(page):
    assert [link for link in links(page) if not leads_somewhere(page, link)] == []


@pytest.mark.parametrize("page", PAGES)
def test_the_paths_that_a_page_names_exist(page):
    own = r"(config|consumer|deploy|docs|scripts|sketch_core|tests)/[\w./-]*"
    paths = (text for text in quoted(prose(page)) if re.fullmatch(own, text))
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_readme_leads_to_every_page():
    assert set(PAGES) - {link.partition("#")[0] for link in links("README.md")} == {"README.md"}


def test_the_layout_has_every_package():
    files = [*ROOT.glob("consumer/*/__init__.py"), *ROOT.glob("sketch_core/*/__init__.py")]
    packages = {f"{file.parent.relative_to(ROOT)}/" for file in files}
    assert packages - set(quoted(prose("docs/architecture.md"))) == set()


def definitions(file):
    """Return the names of a file's classes and functions, and of its methods as Class.method."""
    names = set()
    for node in ast.parse((ROOT / file).read_text()).body:
        if isinstance(node, ast.ClassDef | ast.FunctionDef):
            names.add(node.name)
        if isinstance(node, ast.ClassDef):
            methods = (child for child in node.body if isinstance(child, ast.FunctionDef))
            names.update(f"{node.name}.{method.name}" for method in methods)
    return names


def test_each_step_of_a_path_through_the_code_is_in_the_file_that_it_names():
    for step, code, file in rows("docs/architecture.md", "step", "code", "file"):
        assert quoted(code), step
        assert set(quoted(code)) - definitions(file.strip("`")) == set(), step


def test_the_pages_and_headings_that_the_source_refers_to_exist():
    files = [*ROOT.glob("consumer/**/*.py"), *ROOT.glob("sketch_core/**/*.py")]
    source = "\n".join(file.read_text() for file in files)
    references = set(re.findall(r"docs/[\w-]+\.md(?:#[\w-]+)?", source))
    assert references
    assert [link for link in references if not leads_somewhere("README.md", link)] == []
