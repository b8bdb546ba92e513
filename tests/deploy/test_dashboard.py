"""The dashboard's conventions, and its queries across a move, with no worker."""

import json
import re
import subprocess
import sys

import pytest
import yaml

from tests.support import ROOT
from tests.support.prometheus import promtool

from .dashboard import BOARD, FILE, PANELS, VARIABLES, filled, targets_of

PROVISIONING = FILE.parent / "provisioning"


def test_the_committed_file_is_what_the_generator_prints():
    printed = subprocess.check_output([sys.executable, "-m", "scripts.dashboard"], cwd=ROOT)
    assert printed == FILE.read_bytes(), "run `make dashboard`"


def test_trust_and_the_top_keys_come_first_under_a_fixed_uid():
    rows = [panel["title"] for panel in BOARD["panels"] if panel["type"] == "row"]
    assert rows[:6] == ["Trust", "Top keys and sums", "Accuracy", "Flow", "State", "Queries"]
    assert BOARD["uid"] == "ksketch"


def test_panels_have_their_own_ids_and_fill_the_grid_once():
    ids = [panel["id"] for panel in BOARD["panels"]]
    assert len(set(ids)) == len(ids)
    cells = [
        (y, x)
        for place in (panel["gridPos"] for panel in BOARD["panels"])
        for y in range(place["y"], place["y"] + place["h"])
        for x in range(place["x"], place["x"] + place["w"])
    ]
    assert sorted(cells) == [(y, x) for y in range(max(cells)[0] + 1) for x in range(24)]


@pytest.mark.parametrize("panel", PANELS, ids=lambda panel: panel["title"])
def test_a_panel_is_explained_and_follows_the_variables(panel):
    assert panel["description"]
    assert panel["fieldConfig"]["defaults"]["unit"]
    for part in panel, *panel["targets"]:
        assert part["datasource"] == {"type": "prometheus", "uid": "${datasource}"}
    for query in (target["expr"] for target in panel["targets"]):
        assert set(re.findall(r"\$(\w+)", query)) <= {*VARIABLES, "__rate_interval"}
        assert set(re.findall(r"\[(.*?)\]", query)) <= {"$__rate_interval"}
        selectors = re.findall(r"\b(?:ksketch_\w+|up)\b(\{.*?\})?", query)
        assert selectors
        assert all('job="$job"' in selector for selector in selectors)


SHARD = 'sketch="s",topic="t",partition="0"'
# At 10 s a sample. Worker a reads 100 records a second, hands over at 60 s, and is not scraped
# again, so its last samples linger. Worker b takes over, and the key's total falls.
A_MOVE = {
    ("records_total", "a", SHARD): "5000+1000x6",
    ("records_total", "b", SHARD): "_x6 0+1000x6",
    ("lag_records", "a", SHARD): "40x6",
    ("lag_records", "b", SHARD): "_x6 40x6",
    ("view_updates", "a", 'sketch="s"'): "5000+1000x6",
    ("view_updates", "b", 'sketch="s"'): "4000+1000x5 11000+1000x6",
    ("watched_key_estimate", "a", 'sketch="s",key="k"'): "-50-10x6",
    ("watched_key_estimate", "b", 'sketch="s",key="k"'): "-40-10x5 -110-10x6",
    ("view_total", "a", 'sketch="s"'): "-500-100x6",
    ("view_total", "b", 'sketch="s"'): "-400-100x5 -1100-100x6",
}


@pytest.mark.parametrize(
    ("title", "labels", "by_second"),
    [
        ("Records read", 'sketch="s"', {40: 100, 120: 100}),
        ("Lag", 'sketch="s"', {40: 40, 80: 40}),
        ("Updates counted", 'sketch="s"', {40: 9000, 80: 13000}),
        ("Watched keys", 'sketch="s",key="k"', {40: -90, 80: -130}),
        ("Total", 'sketch="s"', {40: -900, 80: -1300}),
    ],
)
def test_a_panel_is_right_on_both_sides_of_a_move(tmp_path, title, labels, by_second):
    check_panel(tmp_path, title, A_MOVE, labels, by_second)


WELL = {
    ("checkpoints_total", "a", 'sketch="s"'): "0+1x12",
    ("checkpoint_interval_seconds", "a", ""): "10x12",
    ("view_age_seconds", "a", 'sketch="s"'): "9x12",
    ("lag_records", "a", SHARD): "40x12",
    ("records_total", "a", SHARD): "0+1000x12",
    ("plugin_up", "a", ""): "1x12",
}


@pytest.mark.parametrize(
    ("series", "values"),
    [
        (("records_total", "a", SHARD), "0+1000x5 5000x6"),
        (("view_age_seconds", "a", 'sketch="s"'), "9x5 81x6"),
        (("plugin_up", "a", ""), "1x5 0x6"),
    ],
    ids=["a stuck partition", "an overdue snapshot", "a stopped plugin"],
)
def test_the_first_line_shows_that_counting_has_stopped(tmp_path, series, values):
    check_panel(tmp_path, "Still counting", WELL | {series: values}, 'sketch="s"', {50: 1, 120: 0})


def top_key(worker, sketch, key, estimate, samples):
    """A key's three series, each with this many samples. Its interval is the estimate ± 1."""
    labels = f'sketch="{sketch}",order="largest",key="{key}"'
    return {
        (f"top_key_{field}", worker, labels): f"{value}x{samples - 1}"
        for field, value in interval(estimate).items()
    }


def interval(estimate):
    return {"estimate": estimate, "low": estimate - 1, "high": estimate + 1}


def leaders(*rows):
    return {
        f'sketch="{sketch}",key="{key}",field="{field}"': value
        for sketch, key, estimate in rows
        for field, value in interval(estimate).items()
    }


def test_the_leaders_of_each_sketch_are_the_latest_list_of_one_worker(tmp_path):
    # Worker a is frozen. In sketch s, worker b overtakes it at 50 s. The key "left" leaves b's list
    # after 60 s, with no mark of its end. In sketch t, worker a stays ahead.
    series = {
        ("view_updates", "a", 'sketch="s"'): "45x12",
        ("view_updates", "b", 'sketch="s"'): "0+10x12",
        ("view_updates", "a", 'sketch="t"'): "9x12",
        ("view_updates", "b", 'sketch="t"'): "8x12",
        **top_key("a", "s", "both", 90, 13),
        **top_key("a", "s", "old", 80, 13),
        **top_key("b", "s", "both", 70, 13),
        **top_key("b", "s", "left", 60, 7),
        **top_key("a", "t", "both", 20, 13),
        **top_key("b", "t", "both", 30, 13),
    }
    expected = {
        40: leaders(("s", "both", 90), ("s", "old", 80), ("t", "both", 20)),
        65: leaders(("s", "both", 70), ("s", "left", 60), ("t", "both", 20)),
        70: leaders(("s", "both", 70), ("t", "both", 20)),
    }
    check_samples(tmp_path, "Leaders", series, expected)


def test_the_span_is_a_length_or_a_word(tmp_path):
    series = {
        ("view_updates", "a", 'sketch="s"'): "5x3",
        ("watched_span_seconds", "a", 'sketch="s"'): "_ 300 300",
        ("watched_span_complete", "a", 'sketch="s"'): "_ 0 1",
    }
    (panel,) = (panel for panel in PANELS if panel["title"] == "Span of the keys")
    (mapping,) = panel["fieldConfig"]["defaults"]["mappings"]
    values = {result["text"]: int(value) for value, result in mapping["options"].items()}
    by_second = {0: values["all time"], 10: values["incomplete"], 20: 300}
    check_panel(tmp_path, panel["title"], series, 'sketch="s"', by_second)


@pytest.mark.parametrize("title", ["Leaders", "Laggards"])
def test_keys_are_shown_as_plain_text(title):
    (panel,) = (panel for panel in PANELS if panel["title"] == title)
    overrides = {
        o["matcher"]["options"]: o["properties"] for o in panel["fieldConfig"]["overrides"]
    }
    assert overrides["key"] == [{"id": "unit", "value": "string"}]
    assert not re.search('"links"|"cellOptions"', json.dumps(panel))


def check_panel(folder, title, series, labels, by_second):
    samples = {second: {labels: value} for second, value in by_second.items()}
    check_samples(folder, title, series, samples)


def check_samples(folder, title, series, by_second):
    query = filled(targets_of(title)[0]["expr"], __rate_interval="40s")
    case = {
        "interval": "10s",
        "input_series": [
            {"series": f'ksketch_{name}{{job="ksketch",instance="{worker}",{more}}}', "values": v}
            for (name, worker, more), v in series.items()
        ],
        "promql_expr_test": [
            {
                "expr": query,
                "eval_time": f"{second}s",
                "exp_samples": [
                    {"labels": f"{{{labels}}}", "value": value} for labels, value in samples.items()
                ],
            }
            for second, samples in by_second.items()
        ],
    }
    (folder / "case.yml").write_text(
        yaml.safe_dump({"evaluation_interval": "10s", "tests": [case]})
    )
    status, said = promtool("test", "rules", folder / "case.yml")
    assert status == 0, said


def test_grafana_is_told_the_scrape_interval_that_prometheus_has():
    (source,) = yaml.safe_load((PROVISIONING / "datasources/ksketch.yml").read_text())[
        "datasources"
    ]
    scraping = yaml.safe_load((ROOT / "deploy/prometheus/prometheus.yml").read_text())
    assert source["jsonData"]["timeInterval"] == scraping["global"]["scrape_interval"]
    assert source["type"] == VARIABLES["datasource"]["query"]
