"""The page's figures equal exact counts, for every kind of sketch, key and span."""

from operator import neg

import pytest
from playwright.sync_api import expect

from . import records
from .browser import number
from .records import MARKUP, STOCK, day_ms, leaders, totals

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("page")]


def changes(days, days_before):
    exact = totals(STOCK, days)
    exact.subtract(totals(STOCK, days_before))
    return exact


def test_the_sums_and_the_rankings_equal_exact_counts(tab):
    tab.open()
    exact = totals(STOCK)
    assert tab["#verdict"].text_content() == "These answers are complete"
    assert tab.figure("total") == exact.total()
    assert tab.figure("volume") == sum(abs(update.delta) for update in STOCK)
    assert tab.figure("updates") == len(STOCK)
    assert tab.figure("keys") == len(exact)
    assert tab.figure("error") == 0
    assert tab.ranking("largest") == leaders(exact)
    assert tab.ranking("smallest") == leaders(exact, neg)
    # The newest bucket may be filling, so the movers are those of the day before it.
    assert "9 Mar 2021" in tab["#movers header"].text_content()
    assert tab.ranking("movers") == leaders(changes([9], [8]), abs)


def test_bars_go_both_ways_from_zero_in_proportion_to_the_totals(tab):
    tab.open()
    values = [float(total) for _, total in tab.ranking("movers")]
    assert min(values) < 0 < max(values)
    track = tab["#movers .track"].first.bounding_box()
    pixels_per_unit = track["width"] / (max(values) - min(values))
    zero = track["x"] - min(values) * pixels_per_unit
    for value, bar in zip(values, tab["#movers rect:not(.track)"].all(), strict=True):
        box = bar.bounding_box()
        ends = sorted([zero, zero + value * pixels_per_unit])
        assert [box["x"], box["x"] + box["width"]] == pytest.approx(ends, abs=0.5)


def test_the_spans_of_old_data_end_at_its_newest_bucket(tab):
    tab.open()
    assert tab.options("span") == ["All time", "Newest day", "Newest 7 days", "Between two times…"]
    tab.choose("span", "Newest 7 days")
    exact = totals(STOCK, range(4, 11))
    assert tab["#covered"].text_content() == "4 Mar 2021 to 10 Mar 2021 UTC"
    assert tab.figure("total") == exact.total()
    assert tab.ranking("largest") == leaders(exact)
    assert (
        "The movers compare times that the buckets cover only in part"
        in tab["#findings"].text_content()
    )

    tab["#span"].select_option(label="Between two times…")
    tab["#since"].fill("2021-03-06T00:00")
    tab["#until"].fill("2021-03-08T00:00")
    with tab.choosing():
        tab["#until"].press("Enter")
    assert tab.ranking("largest") == leaders(totals(STOCK, [6, 7]))
    assert tab.ranking("movers") == leaders(changes([6, 7], [4, 5]), abs)


def test_a_history_has_zero_for_an_empty_bucket_and_unknown_for_a_dropped_one(tab):
    tab.open(span=f"{day_ms(1)}-{day_ms(11)}", key="sku-7")
    assert tab["#verdict"].text_content() == "These answers are incomplete"
    assert "Spans from 3 Mar 2021 UTC on are complete" in tab["#findings"].text_content()
    assert tab.answer() == ("sku-7", totals(STOCK, range(3, 11))["sku-7"])
    assert "This total is incomplete" in tab["#answer"].text_content()

    dropped, *kept = tab.history()
    assert dropped == ["1 Mar 2021 to 2 Mar 2021", "unknown", "not kept"]
    by_day = {day: totals(STOCK, [day])["sku-7"] for day in range(3, 11)}
    shown = [(time, number(total)) for time, total, _ in kept]
    assert shown == [(f"{day} Mar 2021", total) for day, total in by_day.items()]
    assert ["8 Mar 2021", "0", "no updates"] in kept

    # The chart has a column for each total that is not zero, and shades two days of the ten.
    for sign, kind in [(1, "positive"), (-1, "negative")]:
        columns = tab[f"#chart .{kind}"].get_attribute("d").count("M")
        assert columns == sum(sign * total > 0 for total in by_day.values())
    tab["#chart"].scroll_into_view_if_needed()
    shaded = tab["#chart .unknown"].bounding_box()
    tab.page.mouse.move(shaded["x"] + shaded["width"] * 1.75, shaded["y"] + 20)
    expect(tab["#readout"]).to_contain_text("4 Mar 2021: ")
    assert number(tab["#readout strong"].text_content()) == by_day[4]


def test_every_key_is_shown_as_text_and_choosing_it_looks_it_up(tab):
    tab.open(sketch="odd")
    exact = totals(records.ODD)
    expected = [(spelling, exact[key]) for key, spelling in records.SPELLINGS.items()]
    truncated = ("cut short" + "t" * 1024, exact[records.TRUNCATED])
    assert tab.ranking("largest") == [*expected, truncated]
    links = tab["#largest a[href]"].all()  # the start of a truncated key would be another key
    for link, (spelling, total) in zip(links, expected, strict=True):
        with tab.choosing():
            link.click()
        assert tab.answer() == (spelling, total)
        assert tab["#key"].input_value() == spelling
        assert tab["main img, main b"].count() == 0
    assert tab.page.title() == "odd · ksketch"


def test_large_amounts_and_integer_keys_keep_every_digit(tab):
    tab.open(sketch="money", key=2**63 - 2)
    exact = totals(records.MONEY)
    assert tab.ranking("largest") == leaders(exact)
    assert tab.figure("total") == exact.total()
    assert tab["#answer .key"].text_content() == str(2**63 - 2)
    assert tab["#answer .estimate"].text_content() == "12.50"

    # The worker writes very small amounts with an exponent.
    texts = ["1E-7", "0E-8", "-1.25E-9", "1.5e+16", "1234.5"]
    written = tab.page.evaluate(
        "async (texts) => texts.map((await import('./page/format.js')).amount)", texts
    )
    assert list(map(number, written)) == list(map(number, texts))


def test_addresses_are_ranked_by_block_and_looked_up_by_range(tab):
    tab.open(sketch="flows")
    assert tab.choosers() == ["sketch", "prefix"]
    tab.choose("prefix", "/16 blocks")
    blocks = [("10.1.0.0/16", 900), ("10.2.0.0/16", 700), ("192.0.0.0/16", 30)]
    assert tab.ranking("largest") == blocks
    with tab.choosing():
        tab["#largest a"].first.click()
    assert tab.answer() == blocks[0]
    tab.look_up("10.1.7.0:10.2.0.1")
    assert tab.answer() == ("10.1.7.0 to 10.2.0.1", 1100)

    tab.look_up("not an address")
    assert "not an address" in tab["#answer .error"].text_content()
    assert tab["#key"].get_attribute("aria-invalid") == "true"
    assert tab.ranking("largest") == blocks

    tab.choose("sketch", "ports")
    assert tab.choosers() == ["sketch"]
    tab.look_up("-10:80")
    assert tab.answer() == ("-10 to 80", 322)
    tab.look_up(f"80:{2**63 - 1}")
    assert tab.answer() == (f"80 to {2**63 - 1}", 4700)


def test_inside_a_group_keys_are_shown_and_typed_without_it(tab):
    tab.open(sketch="shops")
    assert tab.choosers() == ["sketch", "group"]
    assert tab.options("group") == ["All groups", MARKUP, "leeds", "york", "Another group…"]
    assert tab.ranking("largest")[0] == (
        "leeds \N{SINGLE RIGHT-POINTING ANGLE QUOTATION MARK} tea",
        9000,
    )
    tab.choose("group", "york")
    assert tab.ranking("largest") == [("pie", 800), ("tea", 700)]
    assert tab.figure("total") == 1500
    assert tab.figure("updates") == len(records.SALES)
    tab.look_up("tea")
    assert tab.answer() == ("tea", 700)
    tab.choose("group", MARKUP)
    assert tab.answer() == ("tea", 600)
    assert tab["main img, main b"].count() == 0

    tab["#group"].select_option(label="Another group…")
    tab["#group-name"].fill("hull")
    with tab.choosing():
        tab["#group-name"].press("Enter")
    assert tab["#verdict"].text_content() == "Read these answers with care"
    assert tab["#findings"].text_content().count("beyond the limit of 3 tracked groups") == 1


def test_a_composite_key_is_typed_as_an_array(tab):
    tab.open(sketch="pairs", key="leeds")
    assert 'like ["a", "b"]' in tab["#answer .error"].text_content()
    with tab.choosing():
        tab["#smallest a"].first.click()
    assert tab["#key"].input_value() == '["leeds", "jam"]'
    assert tab["#answer bdi"].all_text_contents() == ["leeds", "jam"]
    assert tab.answer()[1] == -400


def test_wide_intervals_are_drawn_and_warned_of_as_are_bad_records(tab, worker):
    tab.open(sketch="noisy", key="key-96")
    assert tab["#verdict"].text_content() == "Read these answers with care"
    findings = tab["#findings"].text_content()
    assert f"leave out {records.BAD_RECORDS} bad records" in findings
    assert "the rankings may be chance" in findings

    results = worker.ask(op="top", sketch="noisy")["results"]
    shown = [text.split(" to ") for text in tab["#largest .interval"].all_text_contents()]
    assert [list(map(number, ends)) for ends in shown] == [[r["low"], r["high"]] for r in results]
    first = results[0]
    bar = tab["#largest .positive"].first.bounding_box()
    bracket = tab["#largest .bracket"].first.bounding_box()
    width = bar["width"] * (first["high"] - first["low"]) / first["estimate"]
    assert bracket["width"] == pytest.approx(width, abs=2)

    (result,) = worker.ask(op="point", sketch="noisy", keys=["key-96"], history=True)["results"]
    (bucket,) = result["history"]
    ((_, _, interval),) = tab.history()
    assert list(map(number, interval.split(" to "))) == [bucket["low"], bucket["high"]]
    column, bracket = tab["#chart path[d^=M]"].evaluate_all(
        "(paths) => paths.map((path) => path.getBBox().height)"
    )
    height = column * (bucket["high"] - bucket["low"]) / abs(bucket["estimate"])
    assert bracket == pytest.approx(height, abs=1)


def test_the_smallest_counts_are_drawn_on_the_scale_of_the_largest(tab):
    tab.open(sketch="ports")
    widths = [bar.get_attribute("width") for bar in tab["#smallest .positive"].all()]
    smallest = leaders(totals(records.PORTS), neg)
    assert widths == [f"{total / 4000:.2%}" for _, total in smallest]


def test_a_sketch_or_a_span_with_no_updates_says_so(tab):
    tab.open(sketch="idle")
    assert tab["#verdict"].text_content() == "Nothing has been counted yet"
    expect(tab["#largest .empty"]).to_be_visible()
    expect(tab["#movers"]).to_be_hidden()
    tab.open(span="last-7d")
    assert tab["#verdict"].text_content() == "Nothing was counted in this span"
    assert (
        tab["#coverage"].text_content() == "The kept buckets cover 3 Mar 2021 to 10 Mar 2021 UTC."
    )
