"""The page can be used on a phone, by keyboard and in either color scheme, and can be shared."""

import re

import pytest
from playwright.sync_api import expect

from .records import MARKUP, STOCK, day_ms, leaders, totals

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("page")]

# For each visible text: the text, its color, and the color behind it.
COLORS = """() => [...document.querySelectorAll("body *")]
  .filter((each) => each.checkVisibility() && !each.matches(".unseen"))
  .filter((each) => [...each.childNodes].some((node) => node instanceof Text && node.data.trim()))
  .map((each) => {
    let behind = each;
    const background = () => getComputedStyle(behind).backgroundColor;
    while (background() === "rgba(0, 0, 0, 0)") behind = behind.parentElement;
    const style = getComputedStyle(each);
    return [each.textContent, each instanceof SVGElement ? style.fill : style.color, background()];
  })"""


def luminance(color):
    """As WCAG 2 defines it."""
    channels = [int(text) / 255 for text in re.fullmatch(r"rgb\((.*)\)", color)[1].split(",")]
    linear = [c / 12.92 if c <= 0.04045 else ((c + 0.055) / 1.055) ** 2.4 for c in channels]
    return 0.2126 * linear[0] + 0.7152 * linear[1] + 0.0722 * linear[2]


def contrast(one, other):
    darker, lighter = sorted([luminance(one), luminance(other)])
    return (lighter + 0.05) / (darker + 0.05)


def test_nothing_is_wider_than_a_phone(tab):
    tab.page.set_viewport_size({"width": 360, "height": 740})
    views = [
        {"span": f"{day_ms(1)}-{day_ms(11)}", "key": "sku-7"},
        {"sketch": "odd", "key": "w" * 1000},
        {"sketch": "money", "key": 2**63 - 1},
        {"sketch": "shops", "group": MARKUP},
    ]
    for choices in views:
        tab.open(**choices)
        if "span" in choices:
            tab.history()
        assert tab.page.evaluate("() => document.documentElement.scrollWidth") == 360
        right_edges = tab[".estimate, .value, select:visible, button:visible"].evaluate_all(
            "(all) => all.map((each) => each.getBoundingClientRect().x + each.scrollWidth)"
        )
        assert max(right_edges) <= 360


def test_the_keyboard_reaches_everything_and_the_address_keeps_the_view(tab):
    keyboard = tab.open().page.keyboard
    for control in ("#pause", "#sketch", "#span"):
        keyboard.press("Tab")
        expect(tab[control]).to_be_focused()
    with tab.choosing():
        keyboard.press("ArrowDown")
    leader, runner_up, *_ = leaders(totals(STOCK, [10]))
    keyboard.press("Tab")
    with tab.choosing():
        keyboard.press("Enter")
    assert tab.answer() == leader
    assert leader[0] in tab["#announcement"].text_content()
    expect(tab["#largest a[aria-current]"]).to_be_focused()
    expect(tab["#largest a[aria-current]"]).to_have_css("outline-style", "solid")

    for _ in range(tab[".ranking a"].count()):
        keyboard.press("Tab")
    with tab.choosing():
        keyboard.type(f"{runner_up[0]}\n")
    assert tab.answer() == runner_up
    for key in ("Tab", "Tab", "Enter"):
        keyboard.press(key)
    expect(tab.page.get_by_role("rowheader")).to_have_text("10 Mar 2021")

    assert tab.page.url == f"{tab.url}#span=newest-1d&key={runner_up[0]}"
    with tab.choosing():
        tab.page.go_back()
    assert tab.answer() == leader
    tab.page.reload()
    tab.wait_for("live")
    assert tab.answer() == leader
    assert tab["#span"].input_value() == "newest-1d"


def test_all_text_has_enough_contrast_in_light_and_dark(tab):
    tab.open(span=f"{day_ms(1)}-{day_ms(11)}", key="sku-7")
    tab.history()
    pages = []
    for scheme in ("light", "dark"):
        tab.page.emulate_media(color_scheme=scheme)
        colors = tab.page.evaluate(COLORS)
        assert len(colors) > 100
        assert [text for text, color, behind in colors if contrast(color, behind) < 4.5] == []
        pages.append(tab["body"].evaluate("(body) => getComputedStyle(body).backgroundColor"))
    assert luminance(pages[1]) < 0.05 < 0.8 < luminance(pages[0])
