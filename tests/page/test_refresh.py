"""The page keeps itself current, and old figures never look live.

Where a test is about waiting, it moves the page's clock. Where a worker cannot be made to fail in
some way on demand, the test changes or holds back that worker's replies in the browser.
"""

from contextlib import ExitStack

import pytest
from playwright.sync_api import expect

from tests.support.waiting import wait_until

from .records import FLOWS, STOCK, leaders, totals
from .worker import LiveWorker

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("page")]

INTERVAL_MS = 2000
LONGEST_WAIT_MS = 30_000
SET_HIDDEN = """(hidden) => {
  Object.defineProperty(document, "hidden", {value: hidden, configurable: true});
  document.dispatchEvent(new Event("visibilitychange"));
}"""


def queries_sent_in(tab, milliseconds):
    before = len(tab.queries()["sent"])
    tab.page.clock.run_for(milliseconds)
    return len(tab.queries()["sent"]) - before


def hold_queries(tab, op):
    """Hold back the next query with this op. Return a function that waits for it."""
    held = []

    def hold(route):
        if not held and route.request.post_data_json["op"] == op:
            held.append(route)
        else:
            route.continue_()

    tab.page.route("**/query", hold)
    # Playwright calls `hold` only while it is running, as during `title`.
    return lambda: wait_until(lambda: tab.page.title() and held, f"the page asks for {op}")[0]


def test_it_updates_by_itself_without_disturbing_the_user(tab, worker):
    for key, delta in [("first", 300), ("second", 200), ("third", 100)]:
        worker.send("live", key, delta)
    tab.open(sketch="live", span="last-6h", key="second")
    assert tab.options("span")[:4] == ["All time", "Last hour", "Last 6 hours", "Last day"]
    tab["#key"].fill("half typed")
    third = tab["#largest li[data-id=third] a"]
    tab["#answer .key"].select_text()
    third.evaluate("(link) => link.focus()")

    worker.send("live", "third", 1000)
    expect(tab["#largest .estimate"]).to_have_text(["1,100", "300", "200"])
    assert tab.figure("total") == 1600
    assert third.evaluate("(link) => link === document.activeElement")
    assert tab.page.evaluate("() => getSelection().toString()") == "second"
    assert tab["#key"].input_value() == "half typed"

    tab["#span"].click()
    worker.send("live", "second", -5)
    expect(tab["#answer .estimate"]).to_have_text("195")
    assert tab["#span"].evaluate("(select) => select.matches(':open')")


def test_a_refresh_is_five_queries_and_at_most_two_at_once(stopped_tab):
    tab = stopped_tab.open(key="sku-1", span="newest-1d")
    before = len(tab.queries()["sent"])
    shown_at = tab["#updated"].text_content()
    assert queries_sent_in(tab, INTERVAL_MS - 1) == 0
    tab.page.clock.run_for(1)
    expect(tab["#updated"]).not_to_have_text(shown_at)
    queries = tab.queries()
    ops = [request["op"] for request in queries["sent"][before:]]
    assert ops == ["info", "top", "top", "movers", "point"]
    assert queries["mostAtOnce"] == 2


def test_it_asks_nothing_while_paused_or_hidden(stopped_tab):
    tab = stopped_tab.open()
    tab["#pause"].click()
    assert tab["#state"].text_content() == "Paused"
    assert queries_sent_in(tab, 2 * LONGEST_WAIT_MS) == 0
    tab.choose("sketch", "flows")  # a choice is still answered, once
    assert tab.ranking("largest") == leaders(totals(FLOWS))
    assert tab["#state"].text_content() == "Paused"
    assert queries_sent_in(tab, 2 * LONGEST_WAIT_MS) == 0
    tab["#pause"].click()
    tab.wait_for("live")

    tab.page.evaluate(SET_HIDDEN, True)  # a headless browser never hides a tab
    assert queries_sent_in(tab, 2 * LONGEST_WAIT_MS) == 0
    assert tab["#state"].text_content() == "Waiting"
    tab.page.evaluate(SET_HIDDEN, False)
    tab.wait_for("live")


def test_a_slow_reply_marks_the_figures_and_delays_the_next_refresh(stopped_tab):
    tab = stopped_tab.open()
    held = hold_queries(tab, "info")
    tab.page.clock.run_for(INTERVAL_MS)
    route = held()
    assert queries_sent_in(tab, 5000) == 0
    assert tab["#state"].text_content() == "Waiting"
    route.continue_()
    tab.wait_for("live")
    assert queries_sent_in(tab, 3 * 5000 - 1) == 0
    assert queries_sent_in(tab, 1) > 0


def test_a_late_reply_for_an_earlier_choice_is_dropped(tab):
    tab.open(sketch="idle")
    tab["#largest"].evaluate(
        "(panel) => new MutationObserver(() => (window.seen ??= []).push(panel.textContent))"
        ".observe(panel, {subtree: true, childList: true, characterData: true})"
    )
    held = hold_queries(tab, "movers")  # the last query of a refresh, which only `default` has
    tab["#sketch"].select_option("default")
    route = held()
    assert tab["#state"].text_content() == "Loading"
    with tab.choosing():
        tab["#sketch"].select_option("flows")
        tab.page.evaluate("() => window.changed")
        route.continue_()
    assert tab.ranking("largest") == leaders(totals(FLOWS))
    assert "sku-" not in "".join(tab.page.evaluate("() => window.seen"))


@pytest.mark.parametrize(
    ("status", "code", "headline"),
    [(429, "busy", "The worker is busy"), (503, "unavailable", "The worker is not ready")],
)
def test_it_waits_as_long_as_the_worker_asks(stopped_tab, status, code, headline):
    tab = stopped_tab.open()
    refusal = {"ok": False, "error": {"code": code, "message": "try <b>later</b>"}}
    tab.page.route(
        "**/query",
        lambda route: route.fulfill(status=status, json=refusal, headers={"Retry-After": "20"}),
        times=1,
    )
    tab.page.clock.run_for(INTERVAL_MS)
    expect(tab["#problem h2"]).to_have_text(headline)
    assert "Try <b>later</b>. The figures below are old" in tab["#problem"].text_content()
    assert queries_sent_in(tab, 19_999) == 0
    tab.page.clock.run_for(1)
    tab.wait_for("live")
    expect(tab["#problem"]).to_be_hidden()


def test_missing_partitions_gaps_age_and_low_coverage_are_explained(tab):
    def damage(route):
        reply = route.fetch().json()
        if "positions" in reply:
            del reply["positions"]["stock"]["2"]
            gap = {"topic": "stock", "partition": 1, "cause": "retention"}
            reply |= {"complete": False, "missing": {"stock": [2]}, "gaps": [gap]}
            reply["age_seconds"] = 90.2
        if route.request.post_data_json["op"] == "info":
            reply["results"][0] |= {"audit_keys": 1000, "audit_coverage": 0.95}
        route.fulfill(json=reply)

    tab.page.route("**/query", damage)
    tab.open()
    assert tab["#verdict"].text_content() == "These answers are incomplete"
    assert tab["#coverage"].text_content() == "They cover 3 of 4 partitions."
    assert tab["#findings li"].all_text_contents() == [
        "Not counted so far: stock[2].",
        "The counts have gaps in stock[1] (retention).",
        "Only 95% of the audited keys are inside their intervals, which promise 99%.",
        "The counts of other workers are up to 90 s old.",
    ]
    assert "incomplete counts" in tab["#largest .caveat"].text_content()


def test_a_history_that_is_too_large_leaves_the_total(tab):
    def refuse_history(route):
        if route.request.post_data_json.get("history"):
            error = {"code": "too_large", "message": "too many buckets"}
            route.fulfill(status=413, json={"ok": False, "error": error})
        else:
            route.continue_()

    tab.page.route("**/query", refuse_history)
    tab.open(key="sku-7")
    assert tab.answer() == ("sku-7", totals(STOCK)["sku-7"])
    assert "too many buckets to chart" in tab["#answer"].text_content()
    expect(tab["#history"]).to_be_hidden()


@pytest.mark.parametrize("choice", [{"sketch": "<b>gone"}, {"span": "soon"}], ids=str)
def test_a_link_that_is_not_valid_leads_back_to_the_default_view(tab, choice):
    tab.open("failed", **choice)
    assert tab["#problem h2"].text_content() == "This view cannot be shown"
    expect(tab["#figures"]).to_be_hidden()
    with tab.choosing():
        tab["#problem a"].click()
    assert tab.ranking("largest") == leaders(totals(STOCK))


def test_a_token_is_asked_for_and_a_stopped_worker_leaves_its_figures_marked(tab, tmp_path):
    token = "correct-horse"
    with ExitStack() as stack:
        config = '[sketch.moves]\ntopics = ["moves"]\nwindow = "1h"\nkeep = 3'
        guarded = LiveWorker(stack, tmp_path, config, token)
        guarded.start()
        guarded.send("moves", "secret", 42)
        tab.url = guarded.url
        tab.open("locked")
        expect(tab["#token"]).to_be_focused()
        tab.page.keyboard.type("wrong\n")
        expect(tab["#token-error"]).to_have_text("The worker did not accept that token.")
        assert "secret" not in tab.page.content()
        tab.page.keyboard.type(f"{token}\n")
        tab.wait_for("live")
        tab.page.reload()
        tab.wait_for("live")
        assert tab.choosers() == ["span"]
        assert token not in tab.page.url + tab.page.content()
        assert tab.page.evaluate("() => localStorage.length + document.cookie.length") == 0

    expect(tab["#problem h2"]).to_have_text("The worker cannot be reached")
    assert tab["#state"].text_content() == "Not live"
    assert "The figures below are old" in tab["#problem"].text_content()
    assert tab["#verdict"].text_content() == "These answers are out of date"
    assert tab.ranking("largest") == [("secret", 42)]
    expect(tab["#figures"]).to_have_css("filter", "grayscale(1)")
    tab.choose("span", "Last hour")  # the old figures do not answer this
    expect(tab["#figures"]).to_be_hidden()
